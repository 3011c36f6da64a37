/* Cholesky's method for a band. `_linalg/sparse/band.py` says what each does, and how a band is stored.

   Each column must wait for the one before it, so they go in blocks, within which that wait is in registers. */
#pragma once

#include "products.h"

enum { BATCH = 128 }; /* Columns. */

typedef struct {
  const real *window;
  real weight;
  ptrdiff_t length; /* To the end of its row. */
} Term;

/* Adds a chunk's terms to that many vectors of a column, from entry `first` on. */
INLINE void add_terms(int vectors, real *column, ptrdiff_t first, const Term *terms, ptrdiff_t count) {
  static const integer flags[2 * AT_ONCE * SLOTS] = {[0 ... AT_ONCE * SLOTS - 1] = -1};
  reals sums[AT_ONCE];
  UNROLLED for (int j = 0; j < vectors; j++) sums[j] = splat(0);
  for (const Term *term = terms; term < terms + count; term++) {
    if (term->length <= first) continue;
    const integer *inside = flags + AT_ONCE * SLOTS - least(term->length - first, AT_ONCE * SLOTS);
    UNROLLED for (int j = 0; j < vectors; j++) {
      const reals entries = both(VECTOR(inside + j * SLOTS), VECTOR(term->window + first + j * SLOTS));
      sums[j] = fused(splat(term->weight), entries, sums[j]);
    }
  }
  UNROLLED for (int j = 0; j < vectors; j++) VECTOR(column + first + j * SLOTS) += sums[j];
}

/* It adds to its result, and may write a vector past that. */
ROUTINE(band_gram, windows, weights, places, columns, width, chunks, terms) {
  const int32_t *places = INDICES(given.places);
  const real *windows = memory + given.windows;
  const ptrdiff_t width = given.width;
  const double reciprocal = 1.0 / width;
  Term terms[given.terms];
  for (ptrdiff_t chunk = 0; chunk < given.chunks; chunk++, places += given.terms) {
    ptrdiff_t longest = 0;
    for (ptrdiff_t k = 0; k < given.terms; k++) {
      const ptrdiff_t place = places[k], row = (place + 0.5) * reciprocal;
      terms[k] = (Term){windows + place, memory[given.weights + row] * windows[place], (row + 1) * width - place};
      if (terms[k].length > longest) longest = terms[k].length;
    }
    real *column = memory + given.result + INDICES(given.columns)[chunk] * width;
    for (ptrdiff_t j = 0; j < longest; j += AT_ONCE * SLOTS) {
      const int left = least(rounded_up(longest - j) / SLOTS, AT_ONCE);
      UNROLLED for (int vectors = 1; vectors <= AT_ONCE; vectors++)
        if (vectors == left) add_terms(vectors, column, j, terms, given.terms);
    }
  }
}

typedef struct {
  reals multiples[HEIGHT][HEIGHT]; /* Of each of a block's columns, to take from a later one. */
  reals scales[HEIGHT];
} Pivots;

/* That many vectors of the columns of a block, from `first` rows below its corner on. The first tile finds the pivots. */
INLINE void band_tile(int vectors, bool is_first, real *corner, const real *const *sources, real scale, Pivots *pivots,
                      ptrdiff_t first, ptrdiff_t earlier, ptrdiff_t width, ptrdiff_t stride) {
  reals sums[HEIGHT][WIDTH];
  UNROLLED for (int i = 0; i < HEIGHT; i++) {
    UNROLLED for (int j = 0; j < vectors; j++) {
      const ptrdiff_t below = least(first + j * SLOTS - i, width);
      sums[i][j] = masked(first_slots(width - below), VECTOR(sources[i] + below));
    }
    if (is_first) sums[i][i / SLOTS] *= WHERE(only_slot(i % SLOTS), splat(scale), splat(1));
  }
  /* The latest columns come last, so most terms need not wait. */
  for (ptrdiff_t back = least(earlier, width - 1 - first); back > 0; back--) {
    const real *column = corner - back * (stride - 1);
    UNROLLED for (int i = 0; i < HEIGHT; i++) {
      UNROLLED for (int j = 0; j < vectors; j++)
        sums[i][j] = fused(-splat(column[i]), VECTOR(column + first + j * SLOTS), sums[i][j]);
    }
  }
  UNROLLED for (int i = 0; i < HEIGHT; i++) {
    const real pivot = is_first ? sums[i][i / SLOTS][i % SLOTS] : 1;
    UNROLLED for (int later = i + 1; later < HEIGHT; later++) {
      if (is_first) pivots->multiples[i][later] = splat(sums[i][later / SLOTS][later % SLOTS]) / splat(pivot);
      UNROLLED for (int j = 0; j < vectors; j++)
        sums[later][j] = fused(-pivots->multiples[i][later], sums[i][j], sums[later][j]);
    }
    if (is_first) pivots->scales[i] = splat(1 / BY_WIDTH(sqrt, sqrtf)(pivot));
    UNROLLED for (int j = 0; j < vectors; j++) {
      reals entries = sums[i][j];
      if (is_first && j * SLOTS <= i) /* What lies above the diagonal falls among the last column's zeros. */
        entries = WHERE(only_slot(i - j * SLOTS), splat(1), masked(~first_slots(i - j * SLOTS), entries));
      VECTOR(corner + i * (stride - 1) + first + j * SLOTS) = entries * pivots->scales[i];
    }
  }
}

/* It writes nothing past the last. */
INLINE void store_columns(real *to, const real *from, ptrdiff_t count, ptrdiff_t width, ptrdiff_t stride) {
  for (; count * width >= rounded_up(width); count--, to += width, from += stride)
    for (ptrdiff_t j = 0; j < width; j += SLOTS) VECTOR(to + j) = VECTOR(from + j);
  for (; count; count--, to += width, from += stride) memcpy(to, from, width * sizeof(real));
}

/* It works in place, on copies of a batch of columns and of the `width` before them. Those follow the result, `stride`
   apart. The zeros between them must be as long as the first tile. */
ROUTINE(band_factor, scale, size, width, stride) {
  const ptrdiff_t size = given.size, width = given.width, stride = given.stride, rows = width + HEIGHT - 1;
  real *band = memory + given.result, *copies = band + size * width, *batch = copies + width * stride;
  for (ptrdiff_t index = 0; index < size; index += HEIGHT) {
    real *corner = batch + index % BATCH * stride;
    const real *sources[HEIGHT];
    UNROLLED for (int i = 0; i < HEIGHT; i++) {
      sources[i] = band + least(index + i, size - 1) * width;
      for (ptrdiff_t j = stride - SLOTS; j + SLOTS > width; j -= SLOTS) VECTOR(corner + i * stride + j) = splat(0);
    }
    Pivots pivots;
#define TILE(vectors, is_first, first) \
  band_tile(vectors, is_first, corner, sources, memory[given.scale], &pivots, first, index, width, stride)
    if (rows > 2 * SLOTS) TILE(3, true, 0);
    else if (rows > SLOTS) TILE(2, true, 0);
    else TILE(1, true, 0);
    for (ptrdiff_t first = WIDTH * SLOTS; first < rows; first += WIDTH * SLOTS) {
      if (rows - first > 2 * SLOTS) TILE(3, false, first);
      else if (rows - first > SLOTS) TILE(2, false, first);
      else TILE(1, false, first);
    }
#undef TILE
    if ((index + HEIGHT) % BATCH && index + HEIGHT < size) continue;
    const ptrdiff_t first = index - index % BATCH;
    store_columns(band + first * width, batch, least(BATCH, size - first), width, stride);
    if (index + HEIGHT < size) memmove(copies, copies + BATCH * stride, width * stride * sizeof(real));
  }
}

/* A vector of the factor's column, from that far below the diagonal. */
INLINE reals band_entries(const real *column, ptrdiff_t below, ptrdiff_t width) {
  return masked(first_slots(width - below), VECTOR(column + least(below, width)));
}

INLINE void forward_columns(real *x, const real *corner, ptrdiff_t width) {
  reals rest = VECTOR(x), known[SLOTS];
  UNROLLED for (int i = 0; i < SLOTS; i++) {
    const real *column = corner + i * width;
    known[i] = splat(rest[i]) * *column;
    x[i] = known[i][0];
    rest = fused(-splat(rest[i]), band_entries(column, -i, width) * *column, rest);
  }
  for (ptrdiff_t j = SLOTS; j < width + SLOTS - 1; j += SLOTS) {
    rest = VECTOR(x + j);
    UNROLLED for (int i = 0; i < SLOTS; i++)
      rest = fused(-known[i], band_entries(corner + i * width, j - i, width), rest);
    VECTOR(x + j) = rest;
  }
}

/* For a right side with `count` columns. It may write a band's width and two vectors past its result. */
ROUTINE(band_forward, lower, right_side, size, width, count) {
  const ptrdiff_t count = given.count, blocked = count == 1 ? given.size & -SLOTS : 0;
  real *x = memory + given.result;
  const real *column = memory + given.lower;
  memcpy(x, memory + given.right_side, given.size * count * sizeof(real));
  for (ptrdiff_t index = 0; index < blocked; index += SLOTS, x += SLOTS, column += SLOTS * given.width)
    forward_columns(x, column, given.width);
  for (ptrdiff_t index = blocked; index < given.size; index++, x += count, column += given.width) {
    for (ptrdiff_t k = 0; k < count; k++) x[k] *= *column;
    for (ptrdiff_t j = 1; j < least(given.size - index, given.width); j++)
      subtract_exactly(x + j * count, column[j], x, count);
  }
}

INLINE void backward_columns(real *x, const real *right_side, const real *corner, ptrdiff_t width) {
  reals sums[SLOTS] = {0};
  for (ptrdiff_t j = rounded_up(width - 1); j; j -= SLOTS) {
    UNROLLED for (int i = 0; i < SLOTS; i++)
      sums[i] = fused(band_entries(corner + i * width, j - i, width), VECTOR(x + j), sums[i]);
  }
  real known[SLOTS];
  UNROLLED for (int i = SLOTS - 1; i >= 0; i--) {
    const real *column = corner + i * width;
    known[i] = (right_side[i] - across(plus, sums[i])[0]) * *column;
    UNROLLED for (int later = SLOTS - 1; later > i; later--)
      if (later - i < width) known[i] = BY_WIDTH(fma, fmaf)(-column[later - i] * *column, known[later], known[i]);
  }
  VECTOR(x) = EACH_SLOT(reals, known[slot]);
}

/* It may write as far past its result as `band_forward`. */
ROUTINE(band_backward, lower, right_side, size, width) {
  const real *lower = memory + given.lower, *right_side = memory + given.right_side;
  real *x = memory + given.result;
  ptrdiff_t index = given.size;
  memset(x + index, 0, rounded_up(given.width) * sizeof(real));
  while (index % SLOTS) {
    const real *column = lower + --index * given.width;
    real rest = right_side[index];
    for (ptrdiff_t j = 1; j < given.width; j++) rest -= column[j] * x[index + j];
    x[index] = rest * *column;
  }
  while ((index -= SLOTS) >= 0)
    backward_columns(x + index, right_side + index, lower + index * given.width, given.width);
}
