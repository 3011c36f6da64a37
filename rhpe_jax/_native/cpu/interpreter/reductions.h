/* Instructions that work along an axis. */
#pragma once

#include "vectors.h"

typedef reals (*Combine)(reals, reals);

INLINE reals reduced_run(Combine combine, reals identity, const real *run, ptrdiff_t count) {
  ptrdiff_t last = (count - 1) & -SLOTS, i = 0;
  reals total = choice(first_slots(count - last), VECTOR(run + last), identity);
  if (last >= 4 * SLOTS) { /* Several chains, since each step must wait for the one before it. */
    reals chains[4] = {total, identity, identity, identity};
    for (; i + 4 * SLOTS <= last; i += 4 * SLOTS) {
      UNROLLED for (int k = 0; k < 4; k++) chains[k] = combine(chains[k], VECTOR(run + i + k * SLOTS));
    }
    total = combine(combine(chains[0], chains[1]), combine(chains[2], chains[3]));
  }
  for (; i < last; i += SLOTS) total = combine(total, VECTOR(run + i));
  return across(combine, total);
}

/* Over the middle of three axes. It may write a vector past its result, and it fills one with a single total. */
#define DEFINE_REDUCTION(name, combine, identity)                                           \
  ROUTINE(name, source, outer, count, inner) {                                              \
    for (ptrdiff_t block = 0; block < given.outer; block++) {                               \
      real *to = memory + given.result + block * given.inner;                               \
      const real *from = memory + given.source + block * given.count * given.inner;         \
      if (given.inner == 1) {                                                               \
        VECTOR(to) = splat(reduced_run(combine, identity, from, given.count)[0]);           \
        continue;                                                                           \
      }                                                                                     \
      for (ptrdiff_t i = 0; i < given.inner; i += SLOTS) VECTOR(to + i) = VECTOR(from + i); \
      for (ptrdiff_t k = 1; k < given.count; k++)                                           \
        for (ptrdiff_t i = 0; i < given.inner; i += SLOTS)                                  \
          VECTOR(to + i) = combine(VECTOR(to + i), VECTOR(from + k * given.inner + i));     \
    }                                                                                       \
  }

#define INTEGERS(value) ((reals)EACH_SLOT(integers, value))
#define REDUCTIONS(X)                                                             \
  X(reduce_sum, plus, splat(0))                                                   \
  X(reduce_prod, times, splat(1))                                                 \
  X(reduce_max, larger, splat(-INFINITY))                                         \
  X(reduce_min, smaller, splat(INFINITY))                                         \
  X(integer_reduce_sum, integer_plus, INTEGERS(0))                                \
  X(integer_reduce_and, both, INTEGERS(-1))                                       \
  X(integer_reduce_or, either, INTEGERS(0))                                       \
  X(integer_reduce_max, integer_larger, INTEGERS(BY_WIDTH(INT64_MIN, INT32_MIN))) \
  X(integer_reduce_min, integer_smaller, INTEGERS(BY_WIDTH(INT64_MAX, INT32_MAX)))
REDUCTIONS(DEFINE_REDUCTION)

#define DEFINE_RUNNING_SUM(name, type)                                                    \
  ROUTINE(name, source, rows, count) {                                                    \
    for (ptrdiff_t row = 0; row < given.rows; row++) {                                    \
      type total = 0;                                                                     \
      for (ptrdiff_t i = row * given.count; i < (row + 1) * given.count; i++)             \
        ((type *)memory)[given.result + i] = total += ((type *)memory)[given.source + i]; \
    }                                                                                     \
  }
DEFINE_RUNNING_SUM(cumsum, real)
DEFINE_RUNNING_SUM(integer_cumsum, integer)

/* The positions that put each row of integer keys in order, by a stable merge. The result has room for one more row. */
ROUTINE(order, keys, rows, count) {
  const integer *keys = (integer *)memory + given.keys;
  const ptrdiff_t count = given.count;
  integer *merged = (integer *)memory + given.result + given.rows * count;
  for (ptrdiff_t row = 0; row < given.rows; row++) {
    integer *order = (integer *)memory + given.result + row * count;
    for (ptrdiff_t i = 0; i < count; i++) order[i] = row * count + i;
    for (ptrdiff_t run = 1; run < count; run *= 2) {
      for (ptrdiff_t start = 0; start < count; start += 2 * run) {
        ptrdiff_t middle = least(start + run, count), end = least(middle + run, count), left = start, right = middle;
        for (ptrdiff_t i = start; i < end; i++) {
          bool from_left = right == end || (left < middle && keys[order[left]] <= keys[order[right]]);
          merged[i] = order[from_left ? left++ : right++];
        }
      }
      memcpy(order, merged, count * sizeof(integer));
    }
  }
}
