/* Products with sparse matrices. */
#pragma once

#include "supernodes.h"

/* For each of `count` rows, the sum of its values times the entries of x in its columns. Both are stored by term.

   It may take the values' magnitudes. */
ROUTINE(padded_rows_times, values, columns, x, terms, stride, count, in_magnitude) {
  const ptrdiff_t count = given.count, whole = count & -SLOTS, stride = given.stride;
  const real *x = memory + given.x, *values = memory + given.values;
  const int32_t *columns = INDICES(given.columns);
  const integers kept = ~(integers)splat(given.in_magnitude ? -0.0 : 0.0);
  real *sums = memory + given.result;
  for (ptrdiff_t i = 0; i < count; i += SLOTS) VECTOR(sums + i) = splat(0);
  ptrdiff_t left = given.terms;
  UNROLLED for (int terms = HEIGHT; terms; terms /= 2) /* More at once would be too many streams to prefetch. */
    for (; left >= terms; left -= terms, values += terms * stride, columns += terms * stride) {
      for (ptrdiff_t i = 0; i < whole; i += SLOTS) {
        reals sum = VECTOR(sums + i);
        UNROLLED for (int k = 0; k < terms; k++)
          sum = fused(masked(kept, VECTOR(values + k * stride + i)),
                      EACH_SLOT(reals, x[columns[k * stride + i + slot]]), sum);
        VECTOR(sums + i) = sum;
      }
      for (ptrdiff_t k = 0; k < terms * stride; k += stride)
        for (ptrdiff_t i = whole; i < count; i++) sums[i] += masked(kept, splat(values[k + i]))[0] * x[columns[k + i]];
    }
}

/* A matrix, given as the row, the column and the value of each entry, times one that is stored by rows. */
ROUTINE(triplets_times, rows, columns, values, operand, entries, height, terms, width) {
  const ptrdiff_t width = given.width;
  real *result = memory + given.result;
  memset(result, 0, given.height * width * sizeof(real));
  for (ptrdiff_t k = 0; k < given.entries; k++) {
    const integer row = INTEGER(memory + given.rows + k), column = INTEGER(memory + given.columns + k);
    if ((natural)row >= (natural)given.height || (natural)column >= (natural)given.terms) continue;
    if (width == 1) result[row] += memory[given.values + k] * memory[given.operand + column];
    else
      subtract_exactly(result + row * width, -memory[given.values + k], memory + given.operand + column * width, width);
  }
}
