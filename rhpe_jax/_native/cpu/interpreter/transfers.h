/* Between XLA's arrays and the interpreter's memory. */
#pragma once

#include "vectors.h"

/* Each of XLA's types: its name in NumPy and in C, the interpreter's type for it, and the sign that it has there. */
#define TYPES(X)                \
  X(bool, uint8_t, integer, -)    \
  X(int8, int8_t, integer, +)     \
  X(uint8, uint8_t, integer, +)   \
  X(int16, int16_t, integer, +)   \
  X(uint16, uint16_t, integer, +) \
  X(int32, int32_t, integer, +)   \
  X(uint32, uint32_t, integer, +) \
  X(int64, int64_t, integer, +)   \
  X(float32, float, real, +)    \
  X(float64, double, real, +)

typedef struct {
  int32_t place, array, count, lane_stride;
} Transfer;

#define DEFINE_TRANSFERS(name, outside, inside, sign)                                       \
  static void load_##name(real *memory, Transfer given, const void *array, int64_t lane) {  \
    inside *restrict to = (inside *)memory + given.place;                                   \
    const outside *restrict from = (const outside *)array + lane * given.lane_stride;       \
    for (ptrdiff_t i = 0; i < given.count; i++) to[i] = sign(inside) from[i];               \
  }                                                                                         \
  static void store_##name(const real *memory, Transfer given, void *array, int64_t lane) { \
    outside *restrict to = (outside *)array + lane * given.lane_stride;                     \
    const inside *restrict from = (const inside *)memory + given.place;                     \
    for (ptrdiff_t i = 0; i < given.count; i++) to[i] = sign from[i];                       \
  }
TYPES(DEFINE_TRANSFERS)
