/* The interpreter as a target of XLA's foreign function interface. Its helpers are XLA's own threads. */

#include <stdlib.h>

#include "../../common/handlers.h"
#include "interpreter.h"

enum { CACHE_LINE = 64 };

/* It outlives the call, since a helper's turn may come only after all the work is done. */
typedef struct {
  Work work;
  XLA_FFI_CallFrame *frame;
  atomic_int owners, in_lanes; /* The second counts the helpers that may be touching XLA's arrays. */
  void *arrays[];
} Job;

static void release(Job *job) {
  if (atomic_fetch_sub(&job->owners, 1) == 1) free(job);
}

static void dismiss(Job *job) {
  atomic_fetch_sub(&job->work.helpers, 1);
  release(job);
}

/* A helper that gets no memory leaves its share to the others. */
static void lane_helper(void *given) {
  Job *job = given;
  void *memory;
  atomic_fetch_add(&job->in_lanes, 1);
  if (!atomic_load(&job->work.is_over) &&
      !posix_memalign(&memory, CACHE_LINE, job->work.program->memory_size * sizeof(real))) {
    run_lanes(&job->work, memory);
    free(memory);
  }
  atomic_fetch_sub(&job->in_lanes, 1);
  dismiss(job);
}

static void part_helper(void *job) {
  help_with_parts(job);
  dismiss(job);
}

static bool succeeds(const XLA_FFI_Api *api, XLA_FFI_Error *error) {
  if (error)
    api->XLA_FFI_Error_Destroy(&(XLA_FFI_Error_Destroy_Args){XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, NULL, error});
  return !error;
}

static void call_helpers(Work *work, int most) {
  Job *job = (Job *)work;
  const XLA_FFI_Api *api = job->frame->api;
  int64_t threads = 0;
  XLA_FFI_ThreadPool_NumThreads_Args count = {XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE, NULL, job->frame->ctx,
                                              &threads};
  XLA_FFI_ThreadPool_Schedule_Args task = {XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, NULL, job->frame->ctx,
                                           work->program->lanes > 1 ? lane_helper : part_helper, job};
  if (!succeeds(api, api->XLA_FFI_ThreadPool_NumThreads(&count))) return;
  for (int64_t called = 0; called < least(threads - 1, most); called++) {
    atomic_fetch_add(&job->owners, 1);
    atomic_fetch_add(&work->helpers, 1);
    if (!succeeds(api, api->XLA_FFI_ThreadPool_Schedule(&task))) dismiss(job);
  }
}

/* The first argument is the program, and the last result is this thread's memory. */
static bool execute(XLA_FFI_CallFrame *frame) {
  int64_t inputs = frame->args.size - 1, outputs = frame->rets.size;
  Job *job = malloc(sizeof(Job) + (inputs + outputs) * sizeof(void *));
  if (!job) return false;
  const Header *program = ((XLA_FFI_Buffer *)frame->args.args[0])->data;
  *job = (Job){.work = {.program = program, .call_helpers = call_helpers}, .frame = frame, .owners = 1};
  job->work.inputs = job->arrays, job->work.outputs = job->arrays + inputs;
  for (int64_t i = 0; i < inputs; i++) job->work.inputs[i] = ((XLA_FFI_Buffer *)frame->args.args[i + 1])->data;
  for (int64_t i = 0; i < outputs; i++) job->work.outputs[i] = ((XLA_FFI_Buffer *)frame->rets.rets[i])->data;

  if (program->lanes > 1) call_helpers(&job->work, program->lanes - 1);
  run_lanes(&job->work, job->work.outputs[outputs - 1]);
  atomic_store(&job->work.is_over, true);
  while (atomic_load(&job->in_lanes)) sched_yield();
  release(job);
  return true;
}

XLA_FFI_Error *rhpe_handler(XLA_FFI_CallFrame *frame) {
  if (is_inquiry(frame) || execute(frame)) return NULL;
  return failure(frame, "rhpe_jax is out of memory", XLA_FFI_Error_Code_RESOURCE_EXHAUSTED);
}

/* This alone is compiled for any processor. */
#ifdef __AVX2__
__attribute__((target("arch=x86-64"))) bool rhpe_runs_here(void) {
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
#else
bool rhpe_runs_here(void) { return true; }
#endif
