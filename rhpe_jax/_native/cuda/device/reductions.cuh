
// Instructions that work along an axis. The order of every sum is fixed by the sizes alone.

// The first of each `team` neighbours gets the total of their values. The whole warp must call it.
template <class By, int team> INLINE real team_total(real value) {
  UNROLLED for (int apart = team / 2; apart; apart /= 2)
    value = By::combine(value, __shfl_down_sync(WHOLE_WARP, value, apart));
  return value;
}

static __device__ constexpr int power_of_two_from(int count) { return count > 1 ? 2 * power_of_two_from(parts(count, 2)) : 1; }

template <class By, int team> OUT_OF_LINE real warp_total(real value) { return team_total<By, team>(value); }

// After a loop over `count` entries: a total for each warp that had any.
template <class By, int count> INLINE void warp_totals(real *totals, real value) {
  if (thread() / WARP >= parts(count, WARP)) return;
  value = warp_total<By, least(power_of_two_from(count), WARP)>(value);
  if (thread() % WARP == 0) totals[thread() / WARP] = value;
}

template <class By, int count> INLINE real combined(const real *totals) {
  real total = totals[0];
  UNROLLED for (int k = 1; k < count; k++) total = By::combine(total, totals[k]);
  return total;
}

// A team takes threads that would be idle. If the terms are adjacent, four or more read whole sectors of memory.
static __device__ constexpr int team_for(int results, int terms, bool are_adjacent) {
  int team = 1;
  while (team < WARP && 8 * team <= terms && (2 * team * results <= THREADS || (are_adjacent && team < 4))) team *= 2;
  return team;
}

// `add(total, i, k)` takes in term k of result i.
template <class By, int results, int terms, bool are_adjacent, class Add> INLINE void reduce_each(real *result, Add add) {
  constexpr int team = team_for(results, terms, are_adjacent);
  ROLLED for (int first = 0; first < results; first += THREADS / team) {
    const int i = first + thread() / team, member = thread() % team;
    real total = By::identity();
    if (i < results) {
      PARTLY_UNROLLED for (int k = member; k < terms; k += team) total = add(total, i, k);
    }
    total = team_total<By, team>(total);
    if (i < results && member == 0) result[i] = total;
  }
}

// Over the middle of three axes.
#define REDUCTION(name, operation, neutral)                                                                  \
  struct by_##name {                                                                                         \
    INLINE real identity() { return neutral; }                                                               \
    INLINE real combine(real a, real b) { return op_##operation(a, b); }                                     \
  };                                                                                                         \
  ROUTINE name(real *result, const real *source) {                                                           \
    constexpr int count = Sizes::count, inner = Sizes::inner;                                                \
    reduce_each<by_##name, Sizes::outer * inner, count, inner == 1>(result, [=](real total, int i, int k) { \
      return op_##operation(total, source[(i / inner * count + k) * inner + i % inner]);                     \
    });                                                                                                      \
  }
REDUCTION(reduce_sum, add, 0)
REDUCTION(reduce_prod, mul, 1)
REDUCTION(reduce_max, max, -infinite())
REDUCTION(reduce_min, min, infinite())
REDUCTION(integer_reduce_sum, integer_add, real_of(0))
REDUCTION(integer_reduce_and, integer_and, truth(true))
REDUCTION(integer_reduce_or, integer_or, truth(false))
REDUCTION(integer_reduce_max, integer_max, real_of(LEAST))
REDUCTION(integer_reduce_min, integer_min, real_of(MOST))

#define RUNNING_SUM(name, By)                                                \
  ROUTINE name(real *result, const real *source) {                           \
    EACH(row, Sizes::rows) {                                                 \
      real total = By::identity();                                           \
      for (int i = row * Sizes::count; i < (row + 1) * Sizes::count; i++)    \
        result[i] = total = By::combine(total, source[i]);                   \
    }                                                                        \
  }
RUNNING_SUM(cumsum, by_reduce_sum)
RUNNING_SUM(integer_cumsum, by_integer_reduce_sum)

// The positions that put each row of integer keys in order, by a stable merge. In each round an entry finds its rank in
// the neighbouring run by bisection. The result has room for a second copy.
ROUTINE order(real *result, const real *keys) {
  constexpr int count = Sizes::count, size = Sizes::rows * count;
  int from = 0;  // Chosen so that the last round writes the first copy.
  for (int run = 1; run < count; run *= 2) from = size - from;
  EACH(i, size) result[from + i] = real_of(i);
  for (int run = 1; run < count; run *= 2, from = size - from) {
    barrier();
    EACH(flat, size) {
      const int i = flat % count, start = i & -run, other = start ^ run;
      const real *row = result + from + flat - i;
      const integer key = integer_of(keys[position(row[i])]);
      int low = other, high = least(other + run, count);
      while (low < high) {
        const int middle = (low + high) / 2;
        const integer theirs = integer_of(keys[position(row[middle])]);
        if (theirs < key || (theirs == key && other < start)) low = middle + 1;
        else high = middle;
      }
      result[size - from + flat - start + least(start, other) + low - other] = row[i];
    }
  }
}
