// A block of threads, and the one type in which it keeps every entry. `source.py` joins these files, after it has
// defined BITS and THREADS.
//
// Every thread of a block calls a routine. Its sizes are a template's, and its pointers follow the result in the order
// of their names. The caller puts a barrier before and after it.

#if BITS == 64
typedef double real;
typedef long long integer;
typedef unsigned long long modular;  // Its arithmetic wraps, as XLA's does.
#define BY_WIDTH(wide, narrow) wide
#else
typedef float real;
typedef int integer;
typedef unsigned modular;
#define BY_WIDTH(wide, narrow) narrow
#endif

#define INLINE static __device__ __forceinline__
#define OUT_OF_LINE static __device__ __noinline__
#define ROUTINE template <class Sizes> OUT_OF_LINE void
#define UNROLLED _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define PARTLY_UNROLLED _Pragma("unroll 4")

constexpr int WARP = 32, WARPS = THREADS / WARP;
constexpr unsigned WHOLE_WARP = 0xffffffff;

// Room for 512 threads on a multiprocessor, which leaves each 128 registers.
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 512 / THREADS)

INLINE int thread() {
  const int number = threadIdx.x;
  __builtin_assume(number >= 0 && number < THREADS);
  return number;
}

#ifndef nanoseconds
INLINE unsigned long long nanoseconds() {
  unsigned long long now;
  asm volatile("mov.u64 %0, %%globaltimer;" : "=l"(now));
  return now;
}
#endif

INLINE void barrier() { WARPS == 1 ? __syncwarp() : __syncthreads(); }

// Shares out the values of `i`. The compiler drops the loop if one round is enough.
#define EACH(i, count)                                                 \
  ROLLED for (int first_ = 0; first_ < (count); first_ += THREADS) \
    if (const int i = first_ + thread(); i < (count))

// The index along an axis of that length, if `i` counts through `count` entries and `after` of them fill the later axes.
template <unsigned count, unsigned length, unsigned after> INLINE int along(unsigned i) {
  return length * after == count ? i / after : i / after % length;
}

INLINE integer integer_of(real a) { return BY_WIDTH(__double_as_longlong, __float_as_int)(a); }
INLINE real real_of(modular bits) { return BY_WIDTH(__longlong_as_double, __int_as_float)((integer)bits); }
INLINE real truth(bool flag) { return real_of(flag ? -1 : 0); }
INLINE int position(real a) { return (int)integer_of(a); }
INLINE real infinite() { return real_of(BY_WIDTH(0x7ff0000000000000, 0x7f800000)); }
INLINE real not_a_number() { return real_of(BY_WIDTH(0x7ff8000000000000, 0x7fc00000)); }
constexpr integer MOST = (integer)(~(modular)0 >> 1), LEAST = -MOST - 1;

// Between XLA's types and this one.
template <class Type> INLINE const real *reals(const Type *array) { return (const real *)array; }
template <class Type> INLINE real load(Type entry) { return real_of((integer)entry); }
INLINE real load(bool entry) { return truth(entry); }
INLINE real load(float entry) { return entry; }
template <class Type> INLINE void store(Type &to, real entry) { to = (Type)integer_of(entry); }
INLINE void store(float &to, real entry) { to = (float)entry; }
INLINE void store(double &to, real entry) { to = entry; }

static __device__ constexpr int least(int a, int b) { return a < b ? a : b; }
static __device__ constexpr int parts(int count, int each) { return (count + each - 1) / each; }
