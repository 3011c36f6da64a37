/* The interpreter's numbers. Every entry has one width: a float, an integer, or a truth value with all its bits alike.
 */
#pragma once

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#ifdef __AVX2__
#include <immintrin.h>
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#ifdef __aarch64__
#include <arm_neon.h>
#endif

#if BITS == 64
typedef double real;
typedef int64_t integer;
typedef uint64_t natural;
#define BY_WIDTH(wide, narrow) wide
#else
typedef float real;
typedef int32_t integer;
typedef uint32_t natural;
#define BY_WIDTH(wide, narrow) narrow
#endif

/* An array may be read to the end of its last vector. One that starts its own buffer may be written that far too. */
enum { SLOTS = VECTOR_BYTES / sizeof(real) };
typedef real reals __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real))));
typedef integer integers __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real))));
typedef natural naturals __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real))));

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define VECTOR(address) (*(reals *)(address))
#define INTEGER(address) (*(integer *)(address))
/* A table of indices has 32 bits for each in either width, and its place counts in those. */
#define INDICES(place) ((const int32_t *)memory + (uint32_t)(place))
#define EACH_SLOT(type, value)                                              \
  ({                                                                        \
    type each;                                                              \
    UNROLLED for (int slot = 0; slot < SLOTS; slot++) each[slot] = (value); \
    each;                                                                   \
  })

/* An instruction that is a function. Its words are places in memory or counts, and Python gives them by name. */
#define ROUTINE(name, ...)                                          \
  typedef struct {                                                  \
    int32_t result, __VA_ARGS__;                                    \
  } name##_words;                                                   \
  static const char name##_description[] = #name ", " #__VA_ARGS__; \
  static __attribute__((noinline)) void run_##name(real *memory, const name##_words given)

INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }
INLINE ptrdiff_t rounded_up(ptrdiff_t count) { return (count + SLOTS - 1) & -SLOTS; }
#ifdef __AVX2__ /* GCC may build the other in two halves. */
INLINE reals splat(real value) { return BY_WIDTH(_mm256_set1_pd, _mm256_set1_ps)(value); }
#else
INLINE reals splat(real value) { return EACH_SLOT(reals, value); }
#endif
INLINE integers first_slots(ptrdiff_t count) { return (integers)(EACH_SLOT(integers, slot) < (integer)count); }
INLINE integers only_slot(ptrdiff_t which) { return (integers)(EACH_SLOT(integers, slot) == (integer)which); }
INLINE reals masked(integers mask, reals a) { return (reals)(mask & (integers)a); }
INLINE reals magnitude(reals a) { return masked(~(integers)splat(-0.0), a); }

#ifdef __AVX2__
INLINE reals choice(integers mask, reals a, reals b) {
  return BY_WIDTH(_mm256_blendv_pd, _mm256_blendv_ps)(b, a, (reals)mask);
}
#else
INLINE reals choice(integers mask, reals a, reals b) { return (reals)((mask & (integers)a) | (~mask & (integers)b)); }
#endif

/* a b + c, with one rounding. */
INLINE reals fused(reals a, reals b, reals c) {
#if defined(__AVX2__)
  return BY_WIDTH(_mm256_fmadd_pd, _mm256_fmadd_ps)(a, b, c);
#elif defined(__aarch64__)
  return BY_WIDTH(vfmaq_f64, vfmaq_f32)(c, a, b);
#else
  return EACH_SLOT(reals, BY_WIDTH(fma, fmaf)(a[slot], b[slot], c[slot]));
#endif
}

INLINE reals root(reals a) {
#ifdef __AVX2__
  return BY_WIDTH(_mm256_sqrt_pd, _mm256_sqrt_ps)(a);
#else
  return EACH_SLOT(reals, BY_WIDTH(sqrt, sqrtf)(a[slot]));
#endif
}

#define WHERE(test, a, b) choice((integers)(test), a, b)

/* As in XLA, these pass on a NaN from either side, and take -0 to be below 0. */
INLINE reals larger(reals a, reals b) {
  return masked((integers)a | (integers)(a != b), WHERE((a > b) | (a != a), a, b));
}
INLINE reals smaller(reals a, reals b) {
  return (reals)(((integers)a & (integers)(a == b)) | (integers)WHERE((a < b) | (a != a), a, b));
}

INLINE reals plus(reals a, reals b) { return a + b; }
INLINE reals times(reals a, reals b) { return a * b; }
INLINE reals both(reals a, reals b) { return (reals)((integers)a & (integers)b); }
INLINE reals either(reals a, reals b) { return (reals)((integers)a | (integers)b); }
INLINE reals integer_plus(reals a, reals b) { return (reals)((integers)a + (integers)b); }
INLINE reals integer_larger(reals a, reals b) { return WHERE((integers)a > (integers)b, a, b); }
INLINE reals integer_smaller(reals a, reals b) { return WHERE((integers)a < (integers)b, a, b); }

/* Combines the slots. The result is in the first. */
INLINE reals across(reals (*combine)(reals, reals), reals a) {
  UNROLLED for (int gap = SLOTS / 2; gap; gap /= 2) a = combine(a, EACH_SLOT(reals, a[slot ^ gap]));
  return a;
}
