/* Runs a program: a list of 32-bit words, in which each instruction is its number and then its own words. */
#pragma once

#include <time.h>

#include "bands.h"
#include "entrywise.h"
#include "factors.h"
#include "moves.h"
#include "reductions.h"
#include "spectra.h"
#include "sparse.h"
#include "threads.h"
#include "transfers.h"

/* In ticks of 65,536 nanoseconds. */
ROUTINE(read_clock, unused) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  VECTOR(memory + given.result) = INTEGERS((int32_t)((now.tv_sec * 1000000000LL + now.tv_nsec) >> 16));
}

#define ROUTINES(X)                                                                                       \
  X(copy) X(take) X(put) X(put_sum) X(put_integer_sum) X(cumsum) X(integer_cumsum) X(order) X(read_clock) \
  X(to_indices) X(unpack)                                                                                 \
  X(product) X(rows_times) X(times_rows) X(inner) X(cholesky) X(solve_triangle) X(diagonalise) X(fortran) \
  X(band_gram) X(band_factor) X(band_forward) X(band_backward)                                            \
  X(sparse_factor) X(sparse_solve) X(padded_rows_times) X(triplets_times)                                 \
  BY_ROWS(X) REDUCTIONS(X) LIBRARY_FUNCTIONS(X##_IN_LIBRARY)

/* The instructions in the order of their numbers. */
#define INSTRUCTIONS(CONTROL, ONE, TWO, THREE, TRANSFER, CALL)           \
  CONTROL(claim_lane, "")                                                \
  CONTROL(leave_unless, ", flag, jump")                                  \
  CONTROL(repeat, ", jump")                                              \
  CONTROL(share, ", parts, jump")                                        \
  CONTROL(chain, ", parts, count, strip, length, scratch, scratch_size") \
  CONTROL(call, ", argument, table, results, frame")                     \
  CONTROL(end_part, "")                                                  \
  UNARY(ONE)                                                             \
  BINARY(TWO)                                                            \
  TERNARY(THREE)                                                         \
  TYPES(TRANSFER)                                                        \
  ROUTINES(CALL)

#define DESCRIBE(name, words) #name words,
#define DESCRIBE_ENTRYWISE(name, operands, moves) #name "_once" operands, #name operands ", count" moves,
#define DESCRIBE_UNARY(name, ...) DESCRIBE_ENTRYWISE(name, ", a", ", a_moves")
#define DESCRIBE_BINARY(name, ...) DESCRIBE_ENTRYWISE(name, ", a, b", ", a_moves, b_moves")
#define DESCRIBE_TERNARY(name, ...) DESCRIBE_ENTRYWISE(name, ", a, b, c", ", a_moves, b_moves, c_moves")
#define DESCRIBE_TRANSFER(name, ...) \
  "load_" #name ", array, count, lane_stride", "store_" #name ", source, array, count, lane_stride",
#define DESCRIBE_ROUTINE(name, ...) name##_description,
#define DESCRIBE_ROUTINE_IN_LIBRARY(name, ...) DESCRIBE_ROUTINE(library_##name)

const int rhpe_slots = SLOTS;

/* For Python: each instruction's name and words. If it has a result, the place of that comes before them. */
const char *const rhpe_instructions[] = {INSTRUCTIONS(DESCRIBE, DESCRIBE_UNARY, DESCRIBE_BINARY, DESCRIBE_TERNARY,
                                                      DESCRIBE_TRANSFER, DESCRIBE_ROUTINE) NULL};

#define LABEL(name, ...) &&name,
#define LABEL_ENTRYWISE(name, ...) &&name##_once, &&name##_throughout,
#define LABEL_TRANSFER(name, ...) &&load_##name, &&store_##name,
#define LABEL_IN_LIBRARY(name, ...) LABEL(library_##name)

#define ADVANCE(words) goto *labels[*(next += (words))];

/* A number is kept in every slot of a vector. So it can stand for an array, with `moves` 0 in place of -1. */
#define ENTRYWISE(operands, name, type, value)                                                             \
  name##_once : {                                                                                          \
    __attribute__((unused)) type a = (type)VECTOR(memory + next[2]),                                       \
                                 b = (type)VECTOR(memory + next[2 + (operands > 1)]),                      \
                                 c = (type)VECTOR(memory + next[1 + operands]);                            \
    VECTOR(memory + next[1]) = (reals)(value);                                                             \
    ADVANCE(2 + operands)                                                                                  \
  }                                                                                                        \
  name##_throughout : {                                                                                    \
    real *to = memory + next[1], *from[3] = {memory, memory, memory};                                      \
    ptrdiff_t count = next[2 + operands], moves[3] = {0}, i = 0;                                           \
    UNROLLED for (int k = 0; k < operands; k++) from[k] += next[2 + k], moves[k] = next[3 + operands + k]; \
    do {                                                                                                   \
      __attribute__((unused)) type a = (type)VECTOR(from[0] + (i & moves[0])),                             \
                                   b = (type)VECTOR(from[1] + (i & moves[1])),                             \
                                   c = (type)VECTOR(from[2] + (i & moves[2]));                             \
      VECTOR(to + i) = (reals)(value);                                                                     \
    } while ((i += SLOTS) < count);                                                                        \
    ADVANCE(3 + 2 * operands)                                                                              \
  }
#define RUN_UNARY(...) ENTRYWISE(1, __VA_ARGS__)
#define RUN_BINARY(...) ENTRYWISE(2, __VA_ARGS__)
#define RUN_TERNARY(...) ENTRYWISE(3, __VA_ARGS__)

#define RUN_TRANSFER(name, ...)                                                                     \
  load_##name : load_##name(memory, *(const Transfer *)(next + 1), inputs[next[2]], lane);          \
  ADVANCE(5)                                                                                        \
  store_##name : store_##name(memory, *(const Transfer *)(next + 1), outputs[next[2]], lane);       \
  ADVANCE(5)

#define RUN_ROUTINE(name, ...)                           \
  name:                                                  \
  run_##name(memory, *(const name##_words *)(next + 1)); \
  ADVANCE(1 + sizeof(name##_words) / sizeof *next)
#define RUN_ROUTINE_IN_LIBRARY(name, ...) RUN_ROUTINE(library_##name)

static void run(Work *work, real *memory, const int32_t *next, void **inputs, void **outputs) {
  static const void *const labels[] = {
      INSTRUCTIONS(LABEL, LABEL_ENTRYWISE, LABEL_ENTRYWISE, LABEL_ENTRYWISE, LABEL_TRANSFER, LABEL)};
  int64_t lane = 0;
  ADVANCE(0)

claim_lane:
  if ((lane = atomic_fetch_add(&work->next_lane, 1)) >= work->program->lanes) return;
  ADVANCE(1)
leave_unless:
  if (INTEGER(memory + next[1])) ADVANCE(3)
  ADVANCE(next[2])
repeat:
  ADVANCE(next[1])
share:
  share_parts(work, run_listed, memory, next + 1);
  ADVANCE(next[2])
chain:
  share_parts(work, run_strips, memory, next + 1);
  ADVANCE(1 + sizeof(Chain) / sizeof *next + 2 * ((const Chain *)(next + 1))->length)
call:
  run_call(work, memory, *(const Call *)(next + 1));
  ADVANCE(1 + sizeof(Call) / sizeof *next)
end_part:
  return;

  UNARY(RUN_UNARY)
  BINARY(RUN_BINARY)
  TERNARY(RUN_TERNARY)
  TYPES(RUN_TRANSFER)
  ROUTINES(RUN_ROUTINE)
}
