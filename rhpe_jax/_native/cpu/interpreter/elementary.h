/* Elementary functions on whole vectors, good to a few roundings. A subnormal number counts as 0, as it does in XLA. */
#pragma once

#include "vectors.h"

enum { FRACTION_BITS = BY_WIDTH(52, 23), BIAS = BY_WIDTH(1023, 127) };

/* Adding this rounds a number to an integer, and leaves that integer in the last bits. */
#define ROUNDER ((real)BY_WIDTH(0x1.8p52, 0x1.8p23))
/* The first part of log 2 is short, so that its product with an exponent is exact. */
#define LOG_2_HIGH ((real)BY_WIDTH(0x1.62e42feep-1, 0x1.62ep-1))
#define LOG_2_LOW ((real)BY_WIDTH(0x1.a39ef35793c76p-33, 0x1.0bfbe8p-15))

INLINE reals two_to_the(reals power) { return (reals)(((integers)(power + ROUNDER) + BIAS) << FRACTION_BITS); }

/* exp(x) = (1 + excess) * half * other_half. One power of 2 alone could overflow where exp(x) does not. */
typedef struct {
  reals excess, half, other_half;
} Power;

INLINE Power power_of_e(reals x) {
  static const real inverse_factorials[] = {
      1.0 / 2,     1.0 / 6,      1.0 / 24,      1.0 / 120,      1.0 / 720,       1.0 / 5040,
      1.0 / 40320, 1.0 / 362880, 1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600, 1.0 / 6227020800,
  };
  const real limit = BY_WIDTH(750, 105);
  x = WHERE(x > limit, splat(limit), WHERE(x < -limit, splat(-limit), x));
  reals power = (x * (real)1.4426950408889634 + ROUNDER) - ROUNDER, half = (power * (real)0.5 + ROUNDER) - ROUNDER;
  reals rest = fused(power, splat(-LOG_2_LOW), fused(power, splat(-LOG_2_HIGH), x)), square = rest * rest;
  /* Odd and even terms apart, since each step must wait for the one before it. */
  enum { LAST = BY_WIDTH(10, 4) };
  reals even = splat(inverse_factorials[LAST]), odd = splat(inverse_factorials[LAST + 1]);
  UNROLLED for (int k = LAST - 2; k >= 0; k -= 2) {
    even = fused(even, square, splat(inverse_factorials[k]));
    odd = fused(odd, square, splat(inverse_factorials[k + 1]));
  }
  return (Power){fused(fused(odd, rest, even), square, rest), two_to_the(half), two_to_the(power - half)};
}

INLINE reals exponential(reals x) {
  Power found = power_of_e(x);
  return (1 + found.excess) * found.half * found.other_half;
}

INLINE reals exponential_less_one(reals x) {
  Power found = power_of_e(x);
  reals scale = found.half * found.other_half, large = (1 + found.excess) * found.half * found.other_half;
  return either(WHERE(x > 40, large, fused(scale, found.excess, scale - 1)), both(x, splat(-0.0)));
}

INLINE reals hyperbolic_tangent(reals x) {
  reals fall = exponential_less_one(-2 * magnitude(x));
  return either(magnitude(fall / (fall + 2)), both(x, splat(-0.0)));
}

/* With x = 2^power (1 + f) and s = f / (2 + f), log(1 + f) = 2 atanh(s) = f - s (f - 2 s^2 / 3 - 2 s^4 / 5 - ...). */
INLINE reals logarithm(reals x) {
  const naturals lowest = (naturals)splat(0.7071067811865476),
                 fraction = (naturals)splat(BY_WIDTH(DBL_MIN, FLT_MIN)) - 1;
  naturals shifted = (naturals)x - lowest + (naturals)splat(1);
  reals power = (reals)((shifted >> FRACTION_BITS) + (naturals)splat(ROUNDER)) - (ROUNDER + BIAS);
  reals f = (reals)((shifted & fraction) + lowest) - 1, s = f / (2 + f), square = s * s, fourth = square * square;
  enum { LAST = BY_WIDTH(19, 7) };
  reals even = splat(2.0 / LAST), odd = splat(2.0 / (LAST + 2));
  UNROLLED for (int k = LAST - 4; k >= 3; k -= 4) {
    even = fused(even, fourth, splat(2.0 / k));
    odd = fused(odd, fourth, splat(2.0 / (k + 2)));
  }
  reals small = fused(s, fused(fused(odd, square, even), square, -f), power * LOG_2_LOW);
  reals usual = WHERE(x < (real)INFINITY, fused(power, splat(LOG_2_HIGH), f + small), x);
  return WHERE(x < BY_WIDTH(DBL_MIN, FLT_MIN), WHERE(x < 0, splat(NAN), splat(-INFINITY)), usual);
}

/* The second term puts back what rounding took from 1 + x. */
INLINE reals logarithm_of_one_plus(reals x) {
  reals sum = 1 + x;
  reals value = logarithm(sum) + masked((integers)((sum > 0) & (sum < (real)INFINITY)), (x - (sum - 1)) / sum);
  return either(value, both(x, splat(-0.0)));
}

/* The rarer functions come from C's own library, one entry at a time. */
#define LIBRARY_FUNCTIONS(X)                                                               \
  X(sin, sin(a)) X(cos, cos(a)) X(tan, tan(a)) X(asin, asin(a)) X(acos, acos(a))           \
  X(atan, atan(a)) X(sinh, sinh(a)) X(cosh, cosh(a)) X(asinh, asinh(a)) X(acosh, acosh(a)) \
  X(atanh, atanh(a)) X(erf, erf(a)) X(erfc, erfc(a)) X(cbrt, cbrt(a)) X(exp2, exp2(a))     \
  X(lgamma, lgamma(a)) X(round, round(a)) X(rint, rint(a))                                 \
  X(floor, floor(a)) X(ceil, ceil(a)) X(pow, pow(a, b)) X(rem, fmod(a, b)) X(atan2, atan2(a, b))

#define DEFINE_LIBRARY_FUNCTION(name, value)                                    \
  ROUTINE(library_##name, a, b, count, a_moves, b_moves) {                      \
    for (ptrdiff_t i = 0; i < given.count; i++) {                               \
      __attribute__((unused)) double a = memory[given.a + (i & given.a_moves)], \
                                     b = memory[given.b + (i & given.b_moves)]; \
      memory[given.result + i] = value;                                         \
    }                                                                           \
  }
LIBRARY_FUNCTIONS(DEFINE_LIBRARY_FUNCTION)
