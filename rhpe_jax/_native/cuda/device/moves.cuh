
// Updates at given positions. One thread makes all the updates to an entry, in order, so that sums repeat exactly.

INLINE real op_second(real, real b) { return b; }

#define PUT(name, operation)                                                                            \
  ROUTINE name(real *result, const real *positions, const real *updates) {                              \
    for (int k = 0; k < Sizes::count; k++)                                                              \
      if (const int to = position(positions[k]); to >= 0 && to % THREADS == thread())                   \
        result[to] = op_##operation(result[to], updates[k]);                                            \
  }                                                                                                     \
  /* The table has each run's position, where each run starts and the last ends, and the updates' order. */ \
  ROUTINE name##_in_runs(real *result, const real *table, const real *updates) {                        \
    const real *starts = table + Sizes::runs, *sources = starts + Sizes::runs + 1;                      \
    EACH(run, Sizes::runs) {                                                                            \
      real &entry = result[position(table[run])], value = entry;                                        \
      for (int k = position(starts[run]), end = position(starts[run + 1]); k < end; k++)                \
        value = op_##operation(value, updates[position(sources[k])]);                                   \
      entry = value;                                                                                    \
    }                                                                                                   \
  }
PUT(put, second)
PUT(put_sum, add)
PUT(put_integer_sum, integer_add)

// In ticks of 65,536 nanoseconds. One thread reads it, so that all of them go the same way.
ROUTINE read_clock(real *result) {
  if (!thread()) *result = real_of((integer)(int)(nanoseconds() >> 16));
}
