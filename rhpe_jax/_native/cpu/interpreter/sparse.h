/* Products with sparse matrices. */
#pragma once

#include "supernodes.h"

/* For each of `count` rows, the sum of its values times the entries of x in its columns. Both are stored by term. */
ROUTINE(padded_rows_times, values, columns, x, terms, stride, count) {
  const ptrdiff_t count = given.count, stride = given.stride, last = given.terms * stride;
  const real *x = memory + given.x, *values = memory + given.values;
  const integer *columns = (integer *)memory + given.columns;
  real *sums = memory + given.result;
  ptrdiff_t i = 0;
  for (; i + 2 * SLOTS <= count; i += 2 * SLOTS) {
    reals first = splat(0), second = first;
    for (ptrdiff_t k = i; k < last; k += stride) {
      first = fused(VECTOR(values + k), EACH_SLOT(reals, x[columns[k + slot]]), first);
      second = fused(VECTOR(values + k + SLOTS), EACH_SLOT(reals, x[columns[k + SLOTS + slot]]), second);
    }
    VECTOR(sums + i) = first, VECTOR(sums + i + SLOTS) = second;
  }
  for (; i < count; i++) {
    real sum = 0;
    for (ptrdiff_t k = i; k < last; k += stride) sum += values[k] * x[columns[k]];
    sums[i] = sum;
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
