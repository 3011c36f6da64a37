// As much of CUDA as the kernels use, for a host compiler. `driver.cpp` runs the threads.
#include <math.h>
#include <string.h>

#include <chrono>

#define nanoseconds() std::chrono::steady_clock::now().time_since_epoch().count()

#define __device__
#define __global__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define __builtin_assume(claim) ((claim) ? (void)0 : __builtin_trap())
#define __shared__ static __attribute__((section("block_memory"), used))

struct Index {
  unsigned x;
};
extern Index threadIdx, blockIdx, gridDim;

// Waits for the block or the warp, all of which must come from the same line, and gives each one's value.
const double *meet(bool whole_block, int line, double value);

#define __syncthreads() ((void)meet(true, __LINE__, 0))
#define __syncwarp() ((void)meet(false, __LINE__, 0))
#define __syncthreads_or(flag) any_of(meet(true, __LINE__, flag))
#define __shfl_sync(mask, value, from) shuffled(__LINE__, value, from)
#define __shfl_down_sync(mask, value, apart) \
  shuffled(__LINE__, value, threadIdx.x % 32 + (threadIdx.x % 32 + (apart) < 32 ? (apart) : 0))

template <class To, class From> inline To with_bits_of(From from) {
  To to = {};
  memcpy(&to, &from, sizeof to < sizeof from ? sizeof to : sizeof from);
  return to;
}

template <class Type> inline Type shuffled(int line, Type value, int from) {
  return with_bits_of<Type>(meet(false, line, with_bits_of<double>(value))[from]);
}

bool any_of(const double *values);

#define __double_as_longlong with_bits_of<long long>
#define __float_as_int with_bits_of<int>
#define __longlong_as_double with_bits_of<double>
#define __int_as_float with_bits_of<float>

template <class Type> inline Type rsqrt(Type a) { return 1 / sqrt(a); }

// For the end of a kernel's file.
#define ENTRY(kernel) \
  extern "C" void enter_##kernel(void *arrays) { kernel(*(Arrays *)arrays); }
extern char __start_block_memory[] __attribute__((visibility("hidden")));
extern char __stop_block_memory[] __attribute__((visibility("hidden")));
#define BLOCK_MEMORY \
  extern "C" void fill_block_memory(int byte) { memset(__start_block_memory, byte, __stop_block_memory - __start_block_memory); }
