/* Instructions that move entries about. They write no entry but their own. */
#pragma once

#include "vectors.h"

INLINE void copy_run(real *to, ptrdiff_t to_stride, const real *from, ptrdiff_t from_stride, ptrdiff_t count) {
  if (to_stride == 1 && from_stride == 1 && count >= SLOTS) {
    for (ptrdiff_t i = 0; i < count - SLOTS; i += SLOTS) VECTOR(to + i) = VECTOR(from + i);
    VECTOR(to + count - SLOTS) = VECTOR(from + count - SLOTS);
  } else if (to_stride == 1 && from_stride == 0 && count >= SLOTS) {
    reals value = splat(*from);
    for (ptrdiff_t i = 0; i < count - SLOTS; i += SLOTS) VECTOR(to + i) = value;
    VECTOR(to + count - SLOTS) = value;
  } else {
    for (ptrdiff_t i = 0; i < count; i++) to[i * to_stride] = from[i * from_stride];
  }
}

/* Three axes, each with a length and a stride on either side. The shifts are places that hold further offsets. */
ROUTINE(copy, source, result_shift, source_shift, length_0, to_0, from_0, length_1, to_1, from_1, length_2, to_2,
        from_2) {
  real *to = memory + given.result + INTEGER(memory + given.result_shift);
  const real *from = memory + given.source + INTEGER(memory + given.source_shift);
  for (ptrdiff_t i = 0; i < given.length_0; i++)
    for (ptrdiff_t j = 0; j < given.length_1; j++)
      copy_run(to + i * given.to_0 + j * given.to_1, given.to_2, from + i * given.from_0 + j * given.from_1,
               given.from_2, given.length_2);
}

/* Integers as a table of indices. */
ROUTINE(to_indices, source, count) {
  for (ptrdiff_t i = 0; i < given.count; i++)
    ((int32_t *)(memory + given.result))[i] = INTEGER(memory + given.source + i);
}

INLINE void foresee(uint32_t *restrict to, const uint32_t *last, const uint32_t *before, ptrdiff_t count) {
  for (ptrdiff_t i = 0; i < count; i++) to[i] = 2 * last[i] - before[i];
}

/* `packing.py` says what the pieces are. */
ROUTINE(unpack, source, pieces, period) {
  uint32_t *to = (uint32_t *)(memory + given.result);
  const int32_t *piece = INDICES(given.source);
  for (ptrdiff_t i = 0; i < given.pieces; i++, piece += 2 + piece[0]) {
    memcpy(to, piece + 2, piece[0] * sizeof *to);
    to += piece[0];
    for (ptrdiff_t left = piece[1], count; left; left -= count, to += count)
      foresee(to, to - given.period, to - 2 * given.period, count = least(left, given.period));
  }
}

/* Runs of adjacent entries, each from its position. For a run of one, a negative position takes the filling. */
ROUTINE(take, source, positions, filling, count, run) {
  const int32_t *positions = INDICES(given.positions);
  real *to = memory + given.result;
  if (given.run == 1)
    for (ptrdiff_t i = 0; i < given.count; i++)
      to[i] = memory[positions[i] < 0 ? given.filling : given.source + positions[i]];
  else
    for (ptrdiff_t i = 0; i < given.count; i++)
      copy_run(to + i * given.run, 1, memory + given.source + positions[i], 1, given.run);
}

/* An update with a negative position is dropped. */
#define DEFINE_PUT(name, type, assign)                                                                        \
  ROUTINE(name, updates, positions, count) {                                                                  \
    for (ptrdiff_t i = 0; i < given.count; i++) {                                                             \
      ptrdiff_t position = INDICES(given.positions)[i];                                                       \
      if (position >= 0) ((type *)memory)[given.result + position] assign((type *)memory)[given.updates + i]; \
    }                                                                                                         \
  }
DEFINE_PUT(put, integer, =)
DEFINE_PUT(put_sum, real, +=)
DEFINE_PUT(put_integer_sum, integer, +=)
