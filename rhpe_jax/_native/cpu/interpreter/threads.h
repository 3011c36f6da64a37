/* How threads share one call: by the lanes of a batch, or else by the parts of a large product or a chain.

   No thread waits for work that another has not begun, and no result depends on which thread does what. */
#pragma once

#include <sched.h>
#include <stdatomic.h>
#include <sys/mman.h>

#include "vectors.h"

enum { MOST_PARTS = 8 };
enum { SPINS = 32 };     /* Between two offers of the core to other threads. */
enum { PATIENCE = 1000 }; /* Such offers, after which an idle helper leaves. They take about a millisecond. */

typedef struct {
  int32_t lanes, memory_size, constants_size; /* The constants follow, and then the instructions. */
} Header;

typedef struct Work Work;
typedef void (*Part)(Work *, real *memory, const int32_t *words, int part, int thread);

struct Work {
  const Header *program;
  void **inputs, **outputs;
  void (*call_helpers)(struct Work *, int most);
  atomic_int helpers; /* Called, and not yet gone. */
  atomic_bool is_over;
  atomic_int_fast64_t next_lane;
  Part part; /* The shared work, with its memory and its words. */
  real *memory;
  const int32_t *words;
  atomic_int offer; /* A byte for its first unclaimed part, above one for their end. */
  atomic_int unfinished, arrived;
};

static void run(Work *work, real *memory, const int32_t *next, void **inputs, void **outputs);

static void run_program(Work *work, const Header *program, real *memory, void **inputs, void **outputs) {
  const real *constants = (const real *)(program + 1);
  memcpy(memory, constants, program->constants_size * sizeof(real));
  run(work, memory, (const int32_t *)(constants + program->constants_size), inputs, outputs);
}

/* Each thread that runs lanes has its own memory. */
static void run_lanes(Work *work, real *memory) {
#ifdef MADV_HUGEPAGE /* A large memory is mapped anew for each call, and faults in small pages can outlast the work. */
  const uintptr_t page = 2 << 20, first = ((uintptr_t)memory + page - 1) & -page;
  const uintptr_t end = (uintptr_t)(memory + work->program->memory_size) & -page;
  if (first + 4 * page < end) madvise((void *)first, end - first, MADV_HUGEPAGE);
#endif
  run_program(work, work->program, memory, work->inputs, work->outputs);
}

typedef struct {
  int32_t result, argument, table, results, frame;
} Call;

/* The table has where each result begins, and then the subroutine, whose memory follows its results. */
static void run_call(Work *work, real *memory, Call given) {
  const int32_t *starts = INDICES(given.table);
  void *argument = memory + given.argument, *results[given.results];
  for (int i = 0; i < given.results; i++) results[i] = memory + given.result + starts[i];
  run_program(work, (const Header *)(starts + given.results), memory + given.result + given.frame, &argument, results);
}

/* The words are the count of parts, and the length of the instruction with its parts, which are equally long. */
static void run_listed(Work *work, real *memory, const int32_t *words, int part, __attribute__((unused)) int thread) {
  run(work, memory, words + 2 + part * (words[1] - 3) / words[0], NULL, NULL);
}

typedef struct {
  int32_t parts, count, strip, length, scratch, scratch_size;
  int32_t words[]; /* The instructions, and then for each of their words, which addend it takes. */
} Chain;

static void run_strips(Work *work, real *memory, const int32_t *words, int part, int thread) {
  const Chain *chain = (const Chain *)words;
  const int64_t strips = (chain->count - 1) / chain->strip + 1;
  int32_t own[chain->length];
  for (int64_t strip = part * strips / chain->parts; strip < (part + 1) * strips / chain->parts; strip++) {
    const int32_t start = strip * chain->strip, scratch = chain->scratch + thread * chain->scratch_size;
    const int32_t addends[] = {0, least(chain->strip, chain->count - start), start, scratch, strip * SLOTS};
    for (int i = 0; i < chain->length; i++) own[i] = chain->words[i] + addends[chain->words[chain->length + i]];
    run(work, memory, own, NULL, NULL);
  }
}

/* False if there was none to claim. The caller starts at one end and the helpers at the other, so that from one
   instruction to the next each core mostly meets what is in its own cache. */
static bool claim_part(Work *work, int thread) {
  int offer = atomic_load(&work->offer);
  do
    if (offer >> 8 == (offer & 255)) return false;
  while (!atomic_compare_exchange_weak(&work->offer, &offer, thread ? offer - 1 : offer + 256));
  work->part(work, work->memory, work->words, thread ? (offer & 255) - 1 : offer >> 8, thread);
  atomic_fetch_sub(&work->unfinished, 1);
  return true;
}

/* A short wait is over before a system call would be. A long one must leave the core to whoever needs it. */
INLINE void wait_a_moment(int turn) {
  if (turn % SPINS == SPINS - 1) sched_yield();
#ifdef __AVX2__
  _mm_pause();
#endif
}

static void share_parts(Work *work, Part part, real *memory, const int32_t *words) {
  if (words[0] == 1 || work->program->lanes > 1) { /* In a batch, the other threads are busy. */
    for (int each = 0; each < words[0]; each++) part(work, memory, words, each, 0);
    return;
  }
  work->part = part, work->memory = memory, work->words = words;
  atomic_store(&work->unfinished, words[0]);
  atomic_store(&work->offer, words[0]);
  if (!atomic_load(&work->helpers)) {
    atomic_store(&work->arrived, 0);
    work->call_helpers(work, MOST_PARTS - 1);
  }
  for (int turn = 0; atomic_load(&work->unfinished); turn++)
    if (!claim_part(work, 0)) wait_a_moment(turn);
}

static void help_with_parts(Work *work) {
  const int thread = atomic_fetch_add(&work->arrived, 1) + 1;
  for (int idle = 0; idle < PATIENCE * SPINS && !atomic_load(&work->is_over); idle++) {
    if (claim_part(work, thread)) idle = 0;
    else wait_a_moment(idle);
  }
}
