/* Cholesky's method for a band. `_linalg/sparse/band.py` says what each does, and how a band is stored. */
#pragma once

#include "products.h"

enum { BAND_GROWTH = 8 };

/* It may write a vector past its result. */
ROUTINE(band_gram, band, windows, weights, places, columns, size, width, chunks, terms) {
  const real *windows = memory + given.windows;
  memcpy(memory + given.result, memory + given.band, (size_t)given.size * given.width * sizeof(real));
  for (ptrdiff_t chunk = 0; chunk < given.chunks; chunk++) {
    real *column = memory + given.result + WHOLE(memory + given.columns + chunk) * given.width;
    for (ptrdiff_t k = 0; k < given.terms; k++) {
      uint32_t place = WHOLE(memory + given.places + chunk * given.terms + k);
      reals weight = splat(memory[given.weights + place / (2 * given.width)] * windows[place]);
      for (ptrdiff_t j = 0; j < given.width; j += LANES)
        VECTOR(column + j) += masked(first_lanes(given.width - j), weight * VECTOR(windows + place + j));
    }
  }
}

/* Each column of the result is padded with zeros, to whole vectors and one more. */
ROUTINE(band_factor, band, size, width) {
  const ptrdiff_t width = given.width, stride = rounded_up(width) + LANES;
  for (ptrdiff_t index = 0; index < given.size; index++) {
    real *column = memory + given.result + index * stride, inverse = 0;
    const real *source = memory + given.band + index * width;
    for (ptrdiff_t j = 0; j < width; j += LANES) {
      reals sums[2] = {VECTOR(source + j), splat(0)};
      if (!j) sums[0][0] *= 1 + BAND_GROWTH * BY_WIDTH(DBL_EPSILON, FLT_EPSILON);
      /* The latest columns come last, so most of the sum need not wait for them. */
      for (ptrdiff_t back = least(index, width - 1 - j); back; back--) {
        const real *earlier = column - back * (stride - 1);
        reals sum = fused(splat(-*earlier), VECTOR(earlier + j), sums[0]);
        sums[0] = sums[1], sums[1] = sum;
      }
      reals rest = sums[0] + sums[1];
      if (!j) inverse = 1 / BY_WIDTH(sqrt, sqrtf)(rest[0]), rest[0] = 1;
      VECTOR(column + j) = masked(first_lanes(width - j), rest * inverse);
    }
    VECTOR(column + stride - LANES) = splat(0);
  }
}

ROUTINE(band_forward, lower, right_side, size, width, stride, count) {
  const ptrdiff_t count = given.count;
  for (ptrdiff_t index = 0; index < given.size; index++) {
    const real *diagonal = memory + given.lower + index * given.stride;
    for (ptrdiff_t at = index * count; at < (index + 1) * count; at++) {
      real *x = memory + given.result + at, rest = memory[given.right_side + at];
      for (ptrdiff_t back = least(index, given.width - 1); back; back--)
        rest -= diagonal[back * (1 - given.stride)] * x[-back * count];
      *x = rest * *diagonal;
    }
  }
}

ROUTINE(band_backward, lower, right_side, size, width, stride, count) {
  for (ptrdiff_t index = given.size - 1; index >= 0; index--) {
    const real *column = memory + given.lower + index * given.stride;
    real *x = memory + given.result + index, rest = memory[given.right_side + index];
    for (ptrdiff_t ahead = least(given.size - 1 - index, given.width - 1); ahead; ahead--) rest -= column[ahead] * x[ahead];
    *x = rest * *column;
  }
}
