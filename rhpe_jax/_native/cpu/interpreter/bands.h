/* Cholesky's method for a band. `_linalg/sparse/band.py` says what each does, and how a band is stored. */
#pragma once

#include "products.h"

enum { NARROW = 8 }; /* Shorter columns are faster entry by entry. */

/* It may write a vector past its result. */
ROUTINE(band_gram, band, windows, weights, places, columns, size, width, chunks, terms) {
  const integer *places = (integer *)memory + given.places;
  const real *windows = memory + given.windows;
  memcpy(memory + given.result, memory + given.band, (size_t)given.size * given.width * sizeof(real));
  for (ptrdiff_t chunk = 0; chunk < given.chunks; chunk++) {
    real *column = memory + given.result + INTEGER(memory + given.columns + chunk) * given.width, weights[AT_ONCE];
    for (ptrdiff_t left = given.terms, terms; (terms = least(left, AT_ONCE)); left -= terms, places += terms) {
      for (ptrdiff_t k = 0; k < terms; k++)
        weights[k] = memory[given.weights + (uint32_t)places[k] / (2 * given.width)] * windows[places[k]];
      for (ptrdiff_t j = 0; j < given.width; j += SLOTS) {
        reals sum = splat(0);
        for (ptrdiff_t k = 0; k < terms; k++) sum = fused(splat(weights[k]), VECTOR(windows + places[k] + j), sum);
        VECTOR(column + j) += masked(first_slots(given.width - j), sum);
      }
    }
  }
}

/* That many vectors of a column, from entry `first` on. The latest columns come last, so most terms need not wait. */
INLINE void band_entries(int vectors, real *column, const real *source, real scale, ptrdiff_t first, ptrdiff_t reach,
                         ptrdiff_t width, ptrdiff_t stride) {
  reals sums[HEIGHT];
  UNROLLED for (int j = 0; j < vectors; j++)
    sums[j] = VECTOR(source + first + j * SLOTS);
  if (!first) sums[0][0] *= scale;
  for (ptrdiff_t back = least(reach, width - 1 - first); back; back--) {
    const real *earlier = column - back * (stride - 1);
    UNROLLED for (int j = 0; j < vectors; j++)
      sums[j] = fused(splat(-*earlier), VECTOR(earlier + first + j * SLOTS), sums[j]);
  }
  real inverse = first ? *column : 1 / BY_WIDTH(sqrt, sqrtf)(sums[0][0]);
  if (!first) sums[0][0] = 1;
  UNROLLED for (int j = 0; j < vectors; j++)
    VECTOR(column + first + j * SLOTS) = masked(first_slots(width - first - j * SLOTS), sums[j] * inverse);
}

/* The columns of the result are `stride` apart. The zeros between them must reach as far as one pass reads. */
ROUTINE(band_factor, band, scale, size, width, stride) {
  const ptrdiff_t width = given.width, stride = given.stride, end = rounded_up(width);
  for (ptrdiff_t index = 0; index < given.size; index++) {
    real *column = memory + given.result + index * stride, *source = memory + given.band + index * width;
    ptrdiff_t j = 0;
    UNROLLED for (int vectors = HEIGHT; vectors; vectors /= 2)
      for (; j + vectors * SLOTS <= end; j += vectors * SLOTS)
        band_entries(vectors, column, source, memory[given.scale], j, index, width, stride);
    for (; j < stride; j += SLOTS) VECTOR(column + j) = splat(0);
  }
}

INLINE void subtract_multiple(real *from, real factor, const real *entries, ptrdiff_t count) {
  for (ptrdiff_t j = 0; j < count; j += SLOTS)
    VECTOR(from + j) -= masked(first_slots(count - j), factor * VECTOR(entries + j));
}

/* For a right side with `count` columns. It may write a vector past its result. */
ROUTINE(band_forward, lower, right_side, size, width, stride, count) {
  const ptrdiff_t count = given.count;
  real *x = memory + given.result;
  memcpy(x, memory + given.right_side, given.size * count * sizeof(real));
  for (ptrdiff_t index = 0; index < given.size; index++, x += count) {
    const real *column = memory + given.lower + index * given.stride;
    ptrdiff_t below = least(given.size - index, given.width) - 1;
    for (ptrdiff_t k = 0; k < count; k++) x[k] *= *column;
    if (count == 1 && below >= NARROW) subtract_multiple(x + 1, *x, column + 1, below);
    else if (count == 1)
      for (ptrdiff_t j = 1; j <= below; j++) x[j] -= column[j] * *x;
    else
      for (ptrdiff_t j = 1; j <= below; j++) subtract_multiple(x + j * count, column[j], x, count);
  }
}

ROUTINE(band_backward, lower, right_side, size, width, stride) {
  for (ptrdiff_t index = given.size - 1; index >= 0; index--) {
    real *column = memory + given.lower + index * given.stride, *x = memory + given.result + index, far = 0;
    ptrdiff_t below = least(given.size - index, given.width) - 1, near = below < NARROW ? below : NARROW / 2;
    /* A vector cannot be read soon after its entries were written one by one. */
    if (below > near) inner_products(1, &far, (Rows){column + near + 1, 0}, x + near + 1, below - near);
    real rest = memory[given.right_side + index] - far;
    for (; near; near--) rest -= column[near] * x[near];
    *x = rest * *column;
  }
}
