
// The instructions that compute entry by entry. Long ones are out of line, which keeps a kernel short.

#define UNARY(linkage, name, value) linkage real op_##name(real a) { return value; }
#define BINARY(linkage, name, value) linkage real op_##name(real a, real b) { return value; }
#define OF_WHOLES(name, value)                                                                     \
  INLINE real op_integer_##name(real first, real second) {                                           \
    const integer a = integer_of(first), b = integer_of(second);                                         \
    return real_of(value);                                                                         \
  }

UNARY(INLINE, move, a)
UNARY(INLINE, splat, a)
UNARY(INLINE, neg, -a)
UNARY(INLINE, abs, fabs(a))
UNARY(INLINE, sign, fabs(a) > 0 ? copysign((real)1, a) : a)
UNARY(INLINE, is_finite, truth(fabs(a) < infinite()))
UNARY(INLINE, to_single, (float)a)
UNARY(INLINE, bits_of_single, real_of((integer)__float_as_int((float)a)))
UNARY(INLINE, single_of_bits, __int_as_float((int)integer_of(a)))
UNARY(INLINE, to_integer, real_of(a != a ? 0 : a >= (real)MOST ? MOST : a <= (real)LEAST ? LEAST : (integer)a))
UNARY(INLINE, integer_to_real, (real)integer_of(a))
UNARY(INLINE, integer_to_32_bits, real_of((integer)(int)integer_of(a)))
UNARY(INLINE, integer_neg, real_of(0 - (modular)integer_of(a)))
UNARY(INLINE, integer_not, real_of(~integer_of(a)))
UNARY(OUT_OF_LINE, sqrt, sqrt(a))
UNARY(OUT_OF_LINE, exp, exp(a))
UNARY(OUT_OF_LINE, expm1, expm1(a))
UNARY(OUT_OF_LINE, log, log(a))
UNARY(OUT_OF_LINE, log1p, log1p(a))
UNARY(OUT_OF_LINE, tanh, tanh(a))

BINARY(INLINE, add, a + b)
BINARY(INLINE, sub, a - b)
BINARY(INLINE, mul, a * b)
BINARY(OUT_OF_LINE, div, a / b)
BINARY(INLINE, max, (a > b) | (a != a) ? a : a == b ? real_of(integer_of(a) & integer_of(b)) : b)  // As in XLA, -0 < 0.
BINARY(INLINE, min, (a < b) | (a != a) ? a : a == b ? real_of(integer_of(a) | integer_of(b)) : b)
BINARY(INLINE, eq, truth(a == b))
BINARY(INLINE, ne, truth(a != b))
BINARY(INLINE, lt, truth(a < b))
BINARY(INLINE, le, truth(a <= b))

OF_WHOLES(add, (modular)a + b)
OF_WHOLES(sub, (modular)a - b)
OF_WHOLES(mul, (modular)a * b)
OF_WHOLES(div, b == 0 ? -1 : b == -1 ? 0 - (modular)a : a / b)  // XLA's answers where C has none.
OF_WHOLES(rem, b == 0 ? a : b == -1 ? 0 : a % b)
OF_WHOLES(max, a > b ? a : b)
OF_WHOLES(min, a < b ? a : b)
OF_WHOLES(eq, a == b ? -1 : 0)
OF_WHOLES(ne, a != b ? -1 : 0)
OF_WHOLES(lt, a < b ? -1 : 0)
OF_WHOLES(le, a <= b ? -1 : 0)
OF_WHOLES(and, a & b)
OF_WHOLES(or, a | b)
OF_WHOLES(xor, a ^ b)
OF_WHOLES(shift_left, (modular)a << (b & (BITS - 1)))
OF_WHOLES(shift_right, a >> (b & (BITS - 1)))

INLINE real op_select(real flag, real a, real b) { return integer_of(flag) ? a : b; }

#define LIBRARY(name) OUT_OF_LINE real op_library_##name(real a, real) { return name(a); }
LIBRARY(sin) LIBRARY(cos) LIBRARY(tan) LIBRARY(asin) LIBRARY(acos) LIBRARY(atan) LIBRARY(sinh) LIBRARY(cosh)
LIBRARY(asinh) LIBRARY(acosh) LIBRARY(atanh) LIBRARY(erf) LIBRARY(erfc) LIBRARY(cbrt) LIBRARY(exp2) LIBRARY(floor)
LIBRARY(ceil) LIBRARY(round) LIBRARY(rint) LIBRARY(lgamma)
BINARY(OUT_OF_LINE, library_pow, pow(a, b))
BINARY(OUT_OF_LINE, library_rem, fmod(a, b))
BINARY(OUT_OF_LINE, library_atan2, atan2(a, b))
