
// A sparse LDL' and its solves. `_linalg/sparse/ldl.py` says what each does, and `supernodes.py` what the tables are.

struct Node {
  int column, row, panel, update, width, height, updates;
};

INLINE Node node_at(const real *nodes, int index) {
  const auto at = [=](int k) { return position(nodes[4 * index + k]); };
  return {at(0), at(1), at(2), at(3), at(4) - at(0), at(5) - at(1), at(7) - at(3)};
}

// Another node updates all its columns here at once. A node's own columns must take turns.
ROUTINE sparse_factor(real *result, const real *nodes, const real *rows, const real *updates) {
  real *where = result + Sizes::size;
  ROLLED for (int index = 0; index < Sizes::count; index++) {
    const Node target = node_at(nodes, index);
    if (target.updates == 1 && target.width == 1) continue;
    barrier();
    EACH(i, target.height) where[position(rows[target.row + i])] = real_of(i);
    ROLLED for (int number = target.update; number < target.update + target.updates; number++) {
      const int other = position(updates[3 * number]), end = position(updates[3 * number + 2]);
      const Node source = node_at(nodes, other);
      const auto place = [&](int row) { return position(where[position(rows[source.row + row])]); };
      int first = other == index ? 1 : position(updates[3 * number + 1]);
      ROLLED for (const int count = other == index ? 1 : end - first; first < end; first += count) {
        barrier();
        EACH(i, count * (source.height - first)) {
          const int column = first + i / (source.height - first), row = first + i % (source.height - first);
          if (row < column) continue;
          real sum = 0;
          const real *term = result + source.panel;
          for (int k = 0; k < least(source.width, column); k++, term += source.height)
            sum = fma(op_div(term[column], term[k]), term[row], sum);
          result[target.panel + place(column) * target.height + place(row)] -= sum;
        }
      }
    }
  }
}

// One warp does it all, since each column waits for the last and few are longer.
ROUTINE sparse_solve(real *x, const real *factor, const real *nodes, const real *right_side, const real *rows) {
  EACH(i, Sizes::order) x[i] = right_side[i];
  barrier();
  if (thread() >= WARP) return;
  ROLLED for (int index = 0; index < Sizes::count; index++) {
    const Node node = node_at(nodes, index);
    ROLLED for (int k = 0; k < node.width; k++) {
      const real *column = factor + node.panel + k * node.height, known = op_div(x[node.column + k], column[k]);
      for (int i = k + 1 + thread(); i < node.height; i += WARP) x[position(rows[node.row + i])] -= known * column[i];
      __syncwarp();
    }
  }
  ROLLED for (int index = Sizes::count - 1; index >= 0; index--) {
    const Node node = node_at(nodes, index);
    ROLLED for (int k = node.width - 1; k >= 0; k--) {
      const real *column = factor + node.panel + k * node.height;
      real sum = 0;
      for (int i = k + 1 + thread(); i < node.height; i += WARP)
        sum = fma(column[i], x[position(rows[node.row + i])], sum);
      UNROLLED for (int gap = WARP / 2; gap; gap /= 2) sum += __shfl_down_sync(WHOLE_WARP, sum, gap);
      if (!thread()) x[node.column + k] = op_div(x[node.column + k] - sum, column[k]);
      __syncwarp();
    }
  }
}

ROUTINE padded_rows_times(real *result, const real *columns, const real *values, const real *x) {
  EACH(i, Sizes::count) {
    real sum = 0;
    PARTLY_UNROLLED for (int k = i; k < Sizes::terms * Sizes::count; k += Sizes::count)
      sum = fma(Sizes::in_magnitude ? op_abs(values[k]) : values[k], x[position(columns[k])], sum);
    result[i] = sum;
  }
}
