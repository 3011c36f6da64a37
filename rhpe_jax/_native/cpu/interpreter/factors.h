/* Factors of matrices, and solves with triangles. As in JAX, a factorisation that fails is NaN throughout. */
#pragma once

#include "fortran.h"
#include "products.h"

static void spoil(real *entries, ptrdiff_t count) {
  for (ptrdiff_t i = 0; i < count; i++) entries[i] = NAN;
}

/* Finishes a panel's rows, from which the earlier panels have been taken off. False if a pivot is not positive. */
INLINE bool eliminate(Rows panel, ptrdiff_t rows, ptrdiff_t first_pivot, ptrdiff_t columns) {
  UNROLLED for (int i = 0; i < HEIGHT; i++) {
    if (i >= rows) break;
    real *row = panel.at + i * panel.by_row, pivot = row[first_pivot + i];
    reals weights[HEIGHT];
    UNROLLED for (int k = 0; k < i; k++) {
      real above = panel.at[k * panel.by_row + first_pivot + i];
      weights[k] = splat(-above);
      pivot = BY_WIDTH(fma, fmaf)(-above, above, pivot);
    }
    if (pivot <= 0) return false;
    reals scale = splat(1 / BY_WIDTH(sqrt, sqrtf)(pivot));
    for (ptrdiff_t j = 0; j < columns; j += SLOTS) {
      reals total = VECTOR(row + j);
      UNROLLED for (int k = 0; k < i; k++)
        total = fused(weights[k], VECTOR(panel.at + k * panel.by_row + j), total);
      VECTOR(row + j) = j < HEIGHT ? masked(~first_slots(first_pivot + i - j), total * scale) : total * scale;
    }
  }
  return true;
}

/* The upper factor, from the upper triangle. Each diagonal entry is multiplied by `scale`, and gains its `shift`.

   The rows of the result are padded to whole vectors. Unless it is negative, `function` is LAPACK's. */
ROUTINE(cholesky, matrix, scale, shift, order, matrix_row, shift_stride, function) {
  const ptrdiff_t order = given.order, stride = rounded_up(order);
  real *factor = memory + given.result;
  for (ptrdiff_t first = 0; first < order; first += HEIGHT) {
    ptrdiff_t rows = least(HEIGHT, order - first), start = first & -SLOTS;
    for (ptrdiff_t i = first; i < first + rows; i++) {
      real *row = factor + i * stride;
      const real *source = memory + given.matrix + i * given.matrix_row;
      reals diagonal = splat(memory[given.scale] * source[i] + memory[given.shift + i * given.shift_stride]);
      ptrdiff_t own = i & -SLOTS;
      for (ptrdiff_t j = 0; j < own; j += SLOTS) VECTOR(row + j) = splat(0);
      VECTOR(row + own) = choice(first_slots(i - own + 1), diagonal, VECTOR(source + own));
      for (ptrdiff_t j = own + SLOTS; j < order; j += SLOTS) VECTOR(row + j) = VECTOR(source + j);
    }
    if (given.function >= 0) continue;
    Rows panel = {factor + first * stride + start, stride}, above = {factor + start, stride};
    if (first) panel_product(panel, (Side){factor + first, 1, stride}, above, rows, stride - start, first, SUBTRACT);
    if (!eliminate(panel, rows, first - start, stride - start)) {
      spoil(factor, order * stride);
      return;
    }
  }
  if (given.function < 0) return;
  for (ptrdiff_t i = 0; i < order; i++) memset(factor + i * stride + (i & -SLOTS), 0, i % SLOTS * sizeof(real));
  int sizes[] = {order, stride}, info;
  rhpe_fortran[given.function]("L", sizes, factor, sizes + 1, &info, 0, 0, 0, 0, 0, 0, 0, 0, 0);
  if (info) spoil(factor, order * stride);
}

/* Both solves go by blocks. Only the small triangle of each must be done one unknown after another. */
INLINE void forward_block(int size, real *x, Rows upper, ptrdiff_t later) {
  real known[HEIGHT];
  reals weights[HEIGHT];
  UNROLLED for (int i = 0; i < size; i++) {
    real rest = x[i];
    UNROLLED for (int k = 0; k < i; k++)
      rest = BY_WIDTH(fma, fmaf)(-known[k], upper.at[k * upper.by_row + i], rest);
    x[i] = known[i] = rest * (1 / upper.at[i * upper.by_row + i]);
    weights[i] = splat(-known[i]);
  }
  add_rows(size, x + size, weights, (Rows){upper.at + size, upper.by_row}, later);
}

INLINE void backward_block(int size, real *x, Rows upper, ptrdiff_t later) {
  real known[HEIGHT] = {0};
  if (later) inner_products(size, known, (Rows){upper.at + size, upper.by_row}, x + size, later);
  UNROLLED for (int i = size - 1; i >= 0; i--) {
    const real *row = upper.at + i * upper.by_row;
    real rest = x[i] - known[i];
    UNROLLED for (int k = size - 1; k > i; k--)
      rest = BY_WIDTH(fma, fmaf)(-known[k], row[k], rest);
    x[i] = known[i] = rest * (1 / row[i]);
  }
}

/* With an upper triangle or its transpose, for each row of the right side. It may write two vectors past its result. */
ROUTINE(solve_triangle, triangle, right_side, rows, order, triangle_row, transposed) {
  const ptrdiff_t order = given.order, blocked = order & -HEIGHT;
  for (ptrdiff_t row = 0; row < given.rows; row++) {
    real *x = memory + given.result + row * order;
    for (ptrdiff_t j = 0; j < order; j += SLOTS) VECTOR(x + j) = VECTOR(memory + given.right_side + row * order + j);
#define FROM(i) \
  x + i, (Rows) { memory + given.triangle + i *(given.triangle_row + 1), given.triangle_row }
    if (given.transposed) {
      for (ptrdiff_t i = 0; i < blocked; i += HEIGHT) forward_block(HEIGHT, FROM(i), order - i - HEIGHT);
      for (ptrdiff_t i = blocked; i < order; i++) forward_block(1, FROM(i), order - i - 1);
    } else {
      for (ptrdiff_t i = order - 1; i >= blocked; i--) backward_block(1, FROM(i), order - i - 1);
      for (ptrdiff_t i = blocked - HEIGHT; i >= 0; i -= HEIGHT) backward_block(HEIGHT, FROM(i), order - i - HEIGHT);
    }
#undef FROM
  }
}
