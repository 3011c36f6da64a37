/* Products of matrices and vectors. */
#pragma once

#include "vectors.h"

enum { HEIGHT = 4, WIDTH = 3 }; /* A tile's rows, and its vectors in each. Its sums fill the registers. */
enum { DEPTH = 160 }; /* Terms that are summed at once, so that a strip of the right side stays in the cache. */
enum { AT_ONCE = 8 }; /* Rows that are added in one pass. */

typedef struct {
  const real *at;
  ptrdiff_t by_line, by_term;
} Side; /* Of a product. Its lines are the rows on the left, and the columns on the right. */

typedef struct {
  real *at;
  ptrdiff_t by_row;
} Rows; /* The entries of each are adjacent. */

typedef enum { SET, ADD, SUBTRACT } Update;

INLINE Side moved(Side side, ptrdiff_t lines, ptrdiff_t terms) {
  return (Side){side.at + lines * side.by_line + terms * side.by_term, side.by_line, side.by_term};
}

INLINE void tile(int width, Rows result, Side left, Rows right, int rows, int columns, ptrdiff_t terms, Update update) {
  reals sums[HEIGHT][WIDTH] = {0};
  ptrdiff_t starts[HEIGHT];
  UNROLLED for (int i = 0; i < HEIGHT; i++)
    starts[i] = least(i, rows - 1) * left.by_line;
  for (; terms; terms--, left.at += left.by_term, right.at += right.by_row) {
    UNROLLED for (int i = 0; i < HEIGHT; i++) {
      reals weight = splat(left.at[starts[i]]);
      UNROLLED for (int j = 0; j < width; j++)
        sums[i][j] = fused(weight, VECTOR(right.at + j * SLOTS), sums[i][j]);
    }
  }
  integers inside = first_slots(columns - (width - 1) * SLOTS);
  UNROLLED for (int i = 0; i < HEIGHT; i++) {
    if (i >= rows) break;
    UNROLLED for (int j = 0; j < width; j++) {
      real *to = result.at + i * result.by_row + j * SLOTS;
      reals value = update == SET ? sums[i][j] : update == ADD ? VECTOR(to) + sums[i][j] : VECTOR(to) - sums[i][j];
      VECTOR(to) = j == width - 1 && columns % SLOTS ? choice(inside, value, VECTOR(to)) : value;
    }
  }
}

/* At most HEIGHT rows of a product. */
static void panel_product(Rows result, Side left, Rows right, int rows, int columns, int terms, Update update) {
  for (; columns > 0; columns -= WIDTH * SLOTS, result.at += WIDTH * SLOTS, right.at += WIDTH * SLOTS) {
    if (columns > 2 * SLOTS) tile(3, result, left, right, rows, least(columns, 3 * SLOTS), terms, update);
    else if (columns > SLOTS) tile(2, result, left, right, rows, columns, terms, update);
    else tile(1, result, left, right, rows, columns, terms, update);
  }
}

/* A strip of the right side with no gaps, and with each term times its weight. */
INLINE void pack(real strip[][WIDTH * SLOTS], Side right, Side weights, ptrdiff_t columns, ptrdiff_t terms) {
  for (ptrdiff_t k = 0; k < terms; k++, right.at += right.by_term) {
    real weight = weights.at[k * weights.by_term];
    if (right.by_line == 1)
      for (ptrdiff_t j = 0; j < columns; j += SLOTS) VECTOR(strip[k] + j) = weight * VECTOR(right.at + j);
    else
      for (ptrdiff_t j = 0; j < columns; j++) strip[k][j] = weight * right.at[j * right.by_line];
  }
}

/* From column `first` on. If only the `upper` triangle is wanted, the tiles below it are left as they are. */
static void multiply(Rows result, Side left, Side weights, Side right, int rows, int first, int columns, int terms,
                     bool upper) {
  _Alignas(64) real strip[DEPTH][WIDTH * SLOTS];
  for (ptrdiff_t done = 0, parts = (terms + DEPTH - 1) / DEPTH, depth; parts; done += depth, parts--) {
    depth = (terms - done) / parts;
    for (ptrdiff_t start = first; start < columns; start += WIDTH * SLOTS) {
      ptrdiff_t end = least(start + WIDTH * SLOTS, columns);
      pack(strip, moved(right, start, done), moved(weights, 0, done), end - start, depth);
      for (ptrdiff_t i = 0; i < (upper ? end : rows); i += HEIGHT) {
        ptrdiff_t j = upper && i > start ? i & -SLOTS : start;
        Rows to = {result.at + i * result.by_row + j, result.by_row}, from = {strip[0] + j - start, WIDTH * SLOTS};
        panel_product(to, moved(left, i, done), from, least(HEIGHT, rows - i), end - j, depth, done ? ADD : SET);
      }
    }
  }
}

/* Adds a few rows with their weights, in one pass. It writes to the end of the last vector. */
INLINE void add_rows(int count, real *sum, const reals *weights, Rows rows, ptrdiff_t columns) {
  for (ptrdiff_t j = 0; j < columns; j += SLOTS) {
    reals total = VECTOR(sum + j);
    UNROLLED for (int k = 0; k < count; k++)
      total = fused(weights[k], VECTOR(rows.at + k * rows.by_row + j), total);
    VECTOR(sum + j) = total;
  }
}

INLINE void weigh_rows(real *sum, Side weights, Rows rows, ptrdiff_t columns, ptrdiff_t terms) {
  reals some[AT_ONCE];
  for (ptrdiff_t j = 0; j < columns; j += SLOTS) VECTOR(sum + j) = splat(0);
  UNROLLED for (int count = AT_ONCE; count; count /= 2) {
    ptrdiff_t apart = terms / count; /* Each of the rows in a pass then belongs to one long stream through memory. */
    for (ptrdiff_t i = 0; i < apart; i++) {
      UNROLLED for (int k = 0; k < count; k++)
        some[k] = splat(weights.at[(i + k * apart) * weights.by_term]);
      add_rows(count, sum, some, (Rows){rows.at + i * rows.by_row, apart * rows.by_row}, columns);
    }
    terms -= apart * count, weights.at += apart * count * weights.by_term, rows.at += apart * count * rows.by_row;
  }
}

INLINE void subtract_exactly(real *restrict from, real factor, const real *restrict entries, ptrdiff_t count) {
  ptrdiff_t j = 0;
  for (; j + SLOTS <= count; j += SLOTS)
    VECTOR(from + j) = fused(splat(-factor), VECTOR(entries + j), VECTOR(from + j));
  for (; j < count; j++) from[j] -= factor * entries[j];
}

enum { WHOLE_PRODUCT, UPPER_TRIANGLE, SYMMETRIC };

/* A batch of left times diag(weights) times right. It may write a vector past its result. */
ROUTINE(product, left, weights, right, batch, rows, columns, terms, left_batch, left_row, left_term, weights_term,
        right_batch, right_term, right_column, part, first, stride) {
  for (ptrdiff_t k = 0, columns = given.columns; k < given.batch; k++) {
    real *result = memory + given.result + k * given.rows * columns;
    Side left = {memory + given.left + k * given.left_batch, given.left_row, given.left_term};
    Side right = {memory + given.right + k * given.right_batch, given.right_column, given.right_term};
    Side weights = {memory + given.weights, 0, given.weights_term};
    multiply((Rows){result, given.stride}, left, weights, right, given.rows, given.first, columns, given.terms,
             given.part != WHOLE_PRODUCT);
    if (given.part == SYMMETRIC)
      for (ptrdiff_t i = 1; i < columns; i++)
        for (ptrdiff_t j = 0; j < i; j++) result[i * columns + j] = result[j * columns + i];
  }
}

/* A batch of a vector times a matrix that is stored by rows. It may write a vector past its result. */
ROUTINE(times_rows, matrix, vector, batch, columns, terms, matrix_batch, matrix_row, vector_batch, vector_term) {
  for (ptrdiff_t k = 0; k < given.batch; k++) {
    Side weights = {memory + given.vector + k * given.vector_batch, 0, given.vector_term};
    Rows rows = {memory + given.matrix + k * given.matrix_batch, given.matrix_row};
    weigh_rows(memory + given.result + k * given.columns, weights, rows, given.columns, given.terms);
  }
}

/* The inner products of a few rows with one vector. */
INLINE void inner_products(int count, real *results, Rows rows, const real *vector, ptrdiff_t terms) {
  ptrdiff_t last = (terms - 1) & -SLOTS, j = 0;
  integers inside = first_slots(terms - last);
  reals sums[HEIGHT], others[HEIGHT] = {0};
  UNROLLED for (int i = 0; i < count; i++)
    sums[i] = masked(inside, VECTOR(rows.at + i * rows.by_row + last) * VECTOR(vector + last));
  for (; j + 2 * SLOTS <= last; j += 2 * SLOTS) {
    UNROLLED for (int i = 0; i < count; i++) {
      const real *row = rows.at + i * rows.by_row + j;
      sums[i] = fused(VECTOR(row), VECTOR(vector + j), sums[i]);
      others[i] = fused(VECTOR(row + SLOTS), VECTOR(vector + j + SLOTS), others[i]);
    }
  }
  if (j < last) UNROLLED
    for (int i = 0; i < count; i++)
      others[i] = fused(VECTOR(rows.at + i * rows.by_row + j), VECTOR(vector + j), others[i]);
  UNROLLED for (int i = 0; i < count; i++)
    results[i] = across(plus, sums[i] + others[i])[0];
}

/* A batch of a matrix times a vector, for a matrix that is stored by rows. */
ROUTINE(rows_times, matrix, vector, batch, rows, terms, matrix_batch, matrix_row, vector_batch) {
  for (ptrdiff_t k = 0; k < given.batch; k++) {
    real *result = memory + given.result + k * given.rows;
    const real *vector = memory + given.vector + k * given.vector_batch;
    Rows rows = {memory + given.matrix + k * given.matrix_batch, given.matrix_row};
    ptrdiff_t apart = given.rows / HEIGHT;
    for (ptrdiff_t i = 0; i < apart; i++) {
      real some[HEIGHT];
      inner_products(HEIGHT, some, (Rows){rows.at + i * rows.by_row, apart * rows.by_row}, vector, given.terms);
      UNROLLED for (int j = 0; j < HEIGHT; j++)
        result[i + j * apart] = some[j];
    }
    for (ptrdiff_t i = apart * HEIGHT; i < given.rows; i++)
      inner_products(1, result + i, (Rows){rows.at + i * rows.by_row, 0}, vector, given.terms);
  }
}

/* It fills a vector with the result. */
ROUTINE(inner, a, b, count) {
  real total;
  inner_products(1, &total, (Rows){memory + given.a, 0}, memory + given.b, given.count);
  VECTOR(memory + given.result) = splat(total);
}
