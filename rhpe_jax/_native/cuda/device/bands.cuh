
// Cholesky's method for a band. `_linalg/sparse/band.py` says what each does, and how a band is stored.
// A finished column is not scaled until the end, so each takes one barrier.

// The chunks of a column are adjacent, and the threads of its first chunk sum them all.
ROUTINE band_gram(real *result, const real *columns, const real *places, const real *weights, const real *windows) {
  constexpr int width = Sizes::width, chunks = Sizes::chunks, terms = Sizes::terms;
  EACH(i, chunks * width) {
    const int first = i / width, below = i % width, column = position(columns[first]);
    if (first && position(columns[first - 1]) == column) continue;
    real sum = 0;
    for (int chunk = first; chunk < chunks && position(columns[chunk]) == column; chunk++) {
      PARTLY_UNROLLED for (int k = 0; k < terms; k++) {
        const unsigned place = position(places[chunk * terms + k]);
        if (place % width + below < width)
          sum = fma(weights[place / width] * windows[place], windows[place + below], sum);
      }
    }
    result[column * width + below] += sum;
  }
}

ROUTINE band_factor(real *result, const real *scale) {
  constexpr int size = Sizes::size, width = Sizes::width;
  EACH(index, size) result[index * width] *= *scale;
  ROLLED for (int index = 0; index < size - 1; index++) {
    barrier();
    real *column = result + index * width;
    EACH(i, triangle(width - 1)) {
      const Pair pair = in_triangle<width - 1>(i);
      if (index + pair.row + 1 >= size) continue;
      real &entry = column[(pair.row + 1) * width + pair.column - pair.row];
      entry = fma(-column[pair.row + 1] / column[0], column[pair.column + 1], entry);
    }
  }
  barrier();
  EACH(index, size) result[index * width] = rsqrt(result[index * width]);
  barrier();
  EACH(i, size * width) {
    if (i % width) result[i] *= result[i / width * width];
  }
}

template <class Sizes, bool is_forward> INLINE void band_solve(real *x, const real *lower, const real *right_side) {
  constexpr int size = Sizes::size, width = Sizes::width, count = Sizes::count;
  EACH(i, size * count) x[i] = right_side[i];
  ROLLED for (int step = 0; step < size - 1; step++) {
    barrier();
    const int known = is_forward ? step : size - 1 - step;
    EACH(i, (width - 1) * count) {
      const int apart = 1 + i / count, side = i % count, unknown = is_forward ? known + apart : known - apart;
      if (step + apart >= size) continue;
      const real weight = lower[least(known, unknown) * width + apart] * lower[known * width];
      x[unknown * count + side] = fma(-weight, x[known * count + side], x[unknown * count + side]);
    }
  }
  barrier();
  EACH(i, size * count) x[i] *= lower[i / count * width];
}

ROUTINE band_forward(real *result, const real *lower, const real *right_side) {
  band_solve<Sizes, true>(result, lower, right_side);
}

ROUTINE band_backward(real *result, const real *lower, const real *right_side) {
  band_solve<Sizes, false>(result, lower, right_side);
}
