/* The instructions that compute entry by entry: a name, the type of the operands, and the value. */
#pragma once

#include "elementary.h"

/* XLA's answers where C has none. They matter for the slots past an array's end too, which hold anything. */
INLINE integer quotient(integer a, integer b) { return b == 0 ? -1 : b == -1 ? -a : a / b; }
INLINE integer leftover(integer a, integer b) { return b == 0 ? a : b == -1 ? 0 : a % b; }
INLINE integer truncated(real a) {
  const integer most = BY_WIDTH(INT64_MAX, INT32_MAX);
  return a != a ? 0 : a >= (real)most ? most : a <= -(real)most ? -most - 1 : (integer)a;
}

typedef union {
  float value;
  int32_t bits;
} Single;

#define UNARY(X)                                                                                           \
  X(move, reals, a)                                                                                        \
  X(splat, reals, splat(a[0]))                                                                             \
  X(neg, reals, -a)                                                                                        \
  X(abs, reals, magnitude(a))                                                                              \
  X(sign, reals, WHERE(magnitude(a) > 0, either(splat(1), both(a, splat(-0.0))), a))                       \
  X(sqrt, reals, root(a))                                                                                  \
  X(exp, reals, exponential(a))                                                                            \
  X(expm1, reals, exponential_less_one(a))                                                                 \
  X(log, reals, logarithm(a))                                                                              \
  X(log1p, reals, logarithm_of_one_plus(a))                                                                \
  X(tanh, reals, hyperbolic_tangent(a))                                                                    \
  X(is_finite, reals, magnitude(a) < (real)INFINITY)                                                       \
  X(to_single, reals, EACH_SLOT(reals, (float)a[slot]))                                                    \
  X(bits_of_single, reals, EACH_SLOT(integers, ((Single){.value = a[slot]}).bits))                         \
  X(single_of_bits, integers, EACH_SLOT(reals, ((Single){.bits = a[slot]}).value))                         \
  X(to_integer, reals, EACH_SLOT(integers, truncated(a[slot])))                                            \
  X(integer_to_real, integers, __builtin_convertvector(a, reals))                                          \
  X(integer_to_32_bits, integers, ((a & (integer)0xffffffff) ^ (integer)0x80000000) - (integer)0x80000000) \
  X(integer_neg, integers, -a)                                                                             \
  X(integer_not, integers, ~a)

#define BINARY(X)                                                            \
  X(add, reals, a + b)                                                       \
  X(sub, reals, a - b)                                                       \
  X(mul, reals, a *b)                                                        \
  X(div, reals, a / b)                                                       \
  X(max, reals, larger(a, b))                                                \
  X(min, reals, smaller(a, b))                                               \
  X(eq, reals, a == b)                                                       \
  X(ne, reals, a != b)                                                       \
  X(lt, reals, a < b)                                                        \
  X(le, reals, a <= b)                                                       \
  X(integer_add, integers, a + b)                                            \
  X(integer_sub, integers, a - b)                                            \
  X(integer_mul, integers, a *b)                                             \
  X(integer_div, integers, EACH_SLOT(integers, quotient(a[slot], b[slot])))  \
  X(integer_rem, integers, EACH_SLOT(integers, leftover(a[slot], b[slot])))  \
  X(integer_max, reals, integer_larger(a, b))                                \
  X(integer_min, reals, integer_smaller(a, b))                               \
  X(integer_eq, integers, a == b)                                            \
  X(integer_ne, integers, a != b)                                            \
  X(integer_lt, integers, a < b)                                             \
  X(integer_le, integers, a <= b)                                            \
  X(integer_and, integers, a &b)                                             \
  X(integer_or, integers, a | b)                                             \
  X(integer_shift_left, integers, (naturals)a << (naturals)(b & (BITS - 1))) \
  X(integer_shift_right, integers, a >> (b & (BITS - 1)))                    \
  X(integer_xor, integers, a ^ b)

/* Two binary instructions in one. The first gives the second its left operand for `then`, and its right for `into`. */
#define ARITHMETIC_AFTER(X, first, value)        \
  X(first##_then_add, reals, (value) + c)        \
  X(first##_then_mul, reals, (value) * c)        \
  X(first##_then_sub, reals, (value) - c)        \
  X(first##_into_sub, reals, c - (value))        \
  X(first##_then_div, reals, (value) / c)        \
  X(first##_into_div, reals, c / (value))        \
  X(first##_then_max, reals, larger(value, c))   \
  X(first##_into_max, reals, larger(c, value))   \
  X(first##_then_min, reals, smaller(value, c))  \
  X(first##_into_min, reals, smaller(c, value))
#define LOGIC_AFTER(X, first, type, value)                           \
  X(first##_then_integer_and, type, (integers)(value) & (integers)c) \
  X(first##_then_integer_or, type, (integers)(value) | (integers)c)

#define TERNARY(X)                              \
  X(select, reals, choice((integers)a, b, c))   \
  ARITHMETIC_AFTER(X, add, a + b)               \
  ARITHMETIC_AFTER(X, sub, a - b)               \
  ARITHMETIC_AFTER(X, mul, a *b)                \
  ARITHMETIC_AFTER(X, div, a / b)               \
  ARITHMETIC_AFTER(X, max, larger(a, b))        \
  ARITHMETIC_AFTER(X, min, smaller(a, b))       \
  LOGIC_AFTER(X, lt, reals, a < b)              \
  LOGIC_AFTER(X, le, reals, a <= b)             \
  LOGIC_AFTER(X, integer_eq, integers, a == b)  \
  LOGIC_AFTER(X, integer_lt, integers, a < b)   \
  LOGIC_AFTER(X, integer_and, integers, a &b)   \
  LOGIC_AFTER(X, integer_or, integers, a | b)

/* For tables whose rows need not be adjacent. One operand may have just a number for each row.

   It may write a vector past its result. */
#define DEFINE_BY_ROWS(name, operator)                                                                                 \
  ROUTINE(name, a, b, rows, columns, a_row, b_row, a_column, b_column) {                                               \
    for (ptrdiff_t i = 0, columns = given.columns; i < given.rows; i++) {                                              \
      real *to = memory + given.result + i * columns;                                                                  \
      const real *a = memory + given.a + i * given.a_row, *b = memory + given.b + i * given.b_row, a_0 = *a, b_0 = *b; \
      if (!given.a_column)                                                                                             \
        for (ptrdiff_t j = 0; j < columns; j += SLOTS) VECTOR(to + j) = a_0 operator VECTOR(b + j);                    \
      else if (!given.b_column)                                                                                        \
        for (ptrdiff_t j = 0; j < columns; j += SLOTS) VECTOR(to + j) = VECTOR(a + j) operator b_0;                    \
      else                                                                                                             \
        for (ptrdiff_t j = 0; j < columns; j += SLOTS) VECTOR(to + j) = VECTOR(a + j) operator VECTOR(b + j);          \
    }                                                                                                                  \
  }
#define BY_ROWS(X) X(add_by_rows, +) X(sub_by_rows, -) X(mul_by_rows, *) X(div_by_rows, /)
BY_ROWS(DEFINE_BY_ROWS)
