/* Calls SciPy's BLAS and LAPACK, whose arguments are all pointers. */
#pragma once

#include "vectors.h"

enum { MOST_ARGUMENTS = 14 };
typedef void *P;

void (*rhpe_fortran[16])(P, P, P, P, P, P, P, P, P, P, P, P, P,
                         P); /* Python fills it. A callee ignores the extra ones. */

/* Each argument is a place in memory. But by its bit in one of the masks, it is the number itself or a place in the
   result. On a little-endian processor, a pointer to a number is also one to that character. */
ROUTINE(fortran, function, numbers, in_result, a_0, a_1, a_2, a_3, a_4, a_5, a_6, a_7, a_8, a_9, a_10, a_11, a_12,
        a_13) {
  int32_t words[MOST_ARGUMENTS];
  P p[MOST_ARGUMENTS];
  memcpy(words, (const char *)&given + offsetof(fortran_words, a_0), sizeof words);
  for (int i = 0; i < MOST_ARGUMENTS; i++)
    p[i] = given.numbers >> i & 1 ? (P)(words + i) : memory + words[i] + (given.in_result >> i & 1) * given.result;
  rhpe_fortran[given.function](p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8], p[9], p[10], p[11], p[12], p[13]);
}
