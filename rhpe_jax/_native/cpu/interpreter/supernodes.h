/* A sparse LDL' and its solves. `_linalg/sparse/ldl.py` says what each does, and `supernodes.py` what the tables are.
 */
#pragma once

#include "products.h"

enum { WIDEST = 32 };

typedef struct {
  int32_t column, row, panel, update;
} Node;

typedef struct {
  int32_t node, first, end;
} Source;

/* For a few rows of a panel from `row` on, its entries over their columns' pivots. */
INLINE Side weigh_columns(real weights[][HEIGHT], const real *panel, ptrdiff_t height, ptrdiff_t terms, ptrdiff_t row) {
  for (ptrdiff_t k = 0; k < terms; k++, panel += height) {
    real inverse = 1 / panel[k];
    UNROLLED for (int i = 0; i < HEIGHT; i++) weights[k][i] = inverse * panel[least(row + i, height - 1)];
  }
  return (Side){weights[0], 1, HEIGHT};
}

/* The source's `rows` lie at `where` in the target, whose own columns are its first rows. */
INLINE void update_panel(Rows target, Rows source, ptrdiff_t width, const int32_t *rows, Source part,
                         const int32_t *where, real *scratch) {
  const ptrdiff_t height = source.by_row;
  int32_t *restrict places = (int32_t *)scratch;
  scratch += rounded_up(height);
  for (ptrdiff_t j = part.first; j < height; j++) places[j] = where[rows[j]];
  if (width == 1) {
    const real inverse = 1 / *source.at;
    for (ptrdiff_t i = part.first; i < part.end; i++) {
      real *column = target.at + places[i] * target.by_row, weight = inverse * source.at[i];
      for (ptrdiff_t j = i; j < height; j++) column[places[j]] -= weight * source.at[j];
    }
    return;
  }
  real weights[WIDEST][HEIGHT];
  for (ptrdiff_t i = part.first; i < part.end; i += HEIGHT) {
    const ptrdiff_t count = least(HEIGHT, part.end - i), length = height - i, first = places[i];
    const Side left = weigh_columns(weights, source.at, height, width, i);
    const Rows right = {source.at + i, height};
    if (places[height - 1] - first == length - 1) {
      panel_product((Rows){target.at + first * (target.by_row + 1), target.by_row}, left, right, count, length, width,
                    SUBTRACT);
      continue;
    }
    panel_product((Rows){scratch, rounded_up(length)}, left, right, count, length, width, SET);
    for (ptrdiff_t k = 0; k < count; k++) {
      real *column = target.at + places[i + k] * target.by_row;
      const real *amounts = scratch + k * rounded_up(length);
      for (ptrdiff_t j = k; j < length; j++) column[places[i + j]] -= amounts[j];
    }
  }
}

INLINE void finish_panel(real *panel, ptrdiff_t width, ptrdiff_t height) {
  real weights[WIDEST][HEIGHT];
  for (ptrdiff_t first = 0; first < width; first += HEIGHT) {
    const ptrdiff_t end = least(first + HEIGHT, width);
    if (first)
      panel_product((Rows){panel + first * (height + 1), height}, weigh_columns(weights, panel, height, first, first),
                    (Rows){panel + first, height}, end - first, height - first, first, SUBTRACT);
    for (ptrdiff_t k = first; k < end; k++) {
      const real *column = panel + k * height;
      for (ptrdiff_t i = k + 1; i < end; i++)
        subtract_exactly(panel + i * (height + 1), column[i] / column[k], column + i, height - i);
    }
  }
}

/* It works in place. After its result it needs room for the matrix's order, rounded up to vectors, 2 + HEIGHT times. */
ROUTINE(sparse_factor, nodes, rows, updates, count, size) {
  const Node *nodes = (Node *)INDICES(given.nodes);
  const Source *updates = (Source *)INDICES(given.updates);
  const int32_t *rows = INDICES(given.rows);
  real *factor = memory + given.result, *scratch = factor + given.size + nodes[given.count].column;
  int32_t *where = (int32_t *)(factor + given.size);
  for (const Node *node = nodes; node < nodes + given.count; node++) {
    const Rows target = {factor + node->panel, node[1].row - node->row};
    const Source *part = updates + node->update, *own = updates + node[1].update - 1;
    if (part < own)
      for (ptrdiff_t i = 0; i < target.by_row; i++) where[rows[node->row + i]] = i;
    for (; part < own; part++) {
      const Node *other = nodes + part->node;
      update_panel(target, (Rows){factor + other->panel, other[1].row - other->row}, other[1].column - other->column,
                   rows + other->row, *part, where, scratch);
    }
    if (own->end > 1) finish_panel(target.at, own->end, target.by_row);
  }
}

/* A wide node works on a copy of its entries of x. That needs as much room again after the result, and a vector. */
ROUTINE(sparse_solve, factor, nodes, rows, right_side, count, order) {
  const Node *nodes = (Node *)INDICES(given.nodes);
  real *x = memory + given.result, *copy = x + given.order;
  memcpy(x, memory + given.right_side, given.order * sizeof(real));
#define OPEN(node)                                                                         \
  const ptrdiff_t width = node[1].column - node->column, height = node[1].row - node->row; \
  const int32_t *rows = INDICES(given.rows) + node->row;                                   \
  real *panel = memory + given.factor + node->panel, *own = x + node->column
  for (const Node *node = nodes; node < nodes + given.count; node++) {
    OPEN(node);
    real known[WIDEST];
    if (width == 1) {
      *known = *own * (1 / *panel);
      for (ptrdiff_t i = 1; i < height; i++) x[rows[i]] -= *known * panel[i];
      continue;
    }
    for (ptrdiff_t k = 0; k < width; k++) {
      known[k] = own[k] * (1 / panel[k * (height + 1)]);
      for (ptrdiff_t i = k + 1; i < width; i++) own[i] -= known[k] * panel[k * height + i];
    }
    weigh_rows(copy, (Side){known, 0, 1}, (Rows){panel + width, height}, height - width, width);
    for (ptrdiff_t i = width; i < height; i++) x[rows[i]] -= copy[i - width];
  }
  for (const Node *node = nodes + given.count; node-- > nodes;) {
    OPEN(node);
    if (width == 1) {
      real rest = *own;
      for (ptrdiff_t i = height - 1; i; i--) rest -= panel[i] * x[rows[i]];
      *own = rest * (1 / *panel);
      continue;
    }
    for (ptrdiff_t i = width; i < height; i++) copy[i - width] = x[rows[i]];
    for (ptrdiff_t k = width - 1; k >= 0; k--) {
      real *column = panel + k * height, below = 0;
      if (height > width) inner_products(1, &below, (Rows){column + width, 0}, copy, height - width);
      real rest = own[k] - below;
      for (ptrdiff_t i = width - 1; i > k; i--) rest -= column[i] * own[i];
      own[k] = rest * (1 / column[k]);
    }
  }
#undef OPEN
}
