/* A sparse LDL' and its solves. `_linalg/sparse/ldl.py` says what each does, and `supernodes.py` what the tables are.
 */
#pragma once

#include "products.h"

enum { WIDEST = 32 };
enum { NARROW = 4, SHORT = 24 }; /* The columns of a small node, and its rows below those. */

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

/* Most nodes are small, and vectors would not repay their set-up. There the width is made a constant. */
#define BY_SIZE(width, below, small, large, ...)            \
  switch ((width) == 1 || (below) <= SHORT ? (width) : 0) { \
    case 1: small(1, __VA_ARGS__); break;                   \
    case 2: small(2, __VA_ARGS__); break;                   \
    case 3: small(3, __VA_ARGS__); break;                   \
    case 4: small(4, __VA_ARGS__); break;                   \
    default: large(width, __VA_ARGS__);                     \
  }

/* The source's rows lie at these places in the target, whose own columns are its first rows. */
INLINE void update_by_entries(int width, Rows target, Rows source, Source part, const int32_t *places) {
  const ptrdiff_t height = source.by_row;
  for (ptrdiff_t i = part.first; i < part.end; i++) {
    real *column = target.at + places[i] * target.by_row, weights[NARROW];
    UNROLLED for (int k = 0; k < width; k++) weights[k] = 1 / source.at[k * (height + 1)] * source.at[k * height + i];
    for (ptrdiff_t j = i; j < height; j++) {
      real amount = weights[0] * source.at[j];
      UNROLLED for (int k = 1; k < width; k++) amount += weights[k] * source.at[k * height + j];
      column[places[j]] -= amount;
    }
  }
}

/* It needs room after the places. */
INLINE void update_by_tiles(int width, Rows target, Rows source, Source part, const int32_t *places) {
  const ptrdiff_t height = source.by_row;
  real *scratch = (real *)places + rounded_up(height);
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

INLINE void finish_by_entries(int width, real *panel, ptrdiff_t height) {
  real weights[NARROW][NARROW];
  UNROLLED for (int k = 0; k < width; k++)
    UNROLLED for (int i = k + 1; i < width; i++) {
      weights[k][i] = panel[k * height + i] / panel[k * (height + 1)];
      UNROLLED for (int j = i; j < width; j++) panel[i * height + j] -= weights[k][i] * panel[k * height + j];
    }
  for (ptrdiff_t j = width; j < height; j++)
    UNROLLED for (int k = 0; k < width; k++)
      UNROLLED for (int i = k + 1; i < width; i++) panel[i * height + j] -= weights[k][i] * panel[k * height + j];
}

INLINE void finish_by_tiles(int width, real *panel, ptrdiff_t height) {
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
  real *factor = memory + given.result;
  int32_t *where = (int32_t *)(factor + given.size);
  int32_t *places = (int32_t *)(factor + given.size + nodes[given.count].column);
  for (const Node *node = nodes; node < nodes + given.count; node++) {
    const Rows target = {factor + node->panel, node[1].row - node->row};
    const Source *part = updates + node->update, *own = updates + node[1].update - 1;
    if (part < own)
      for (ptrdiff_t i = 0; i < target.by_row; i++) where[rows[node->row + i]] = i;
    for (; part < own; part++) {
      const Node *other = nodes + part->node;
      const Rows source = {factor + other->panel, other[1].row - other->row};
      for (ptrdiff_t j = part->first; j < source.by_row; j++) places[j] = where[rows[other->row + j]];
      BY_SIZE(other[1].column - other->column, source.by_row - part->first, update_by_entries, update_by_tiles, target,
              source, *part, places)
    }
    BY_SIZE(own->end, target.by_row - own->end, finish_by_entries, finish_by_tiles, target.at, target.by_row)
  }
}

typedef struct {
  real *panel;
  real *own, *copy; /* Its columns' part of x, and room for the part of its other rows. */
  const int32_t *rows;
  ptrdiff_t height;
} Opened;

INLINE void forward_by_entries(int width, Opened node, real *x) {
  real known[NARROW];
  UNROLLED for (int k = 0; k < width; k++) {
    real rest = node.own[k];
    UNROLLED for (int i = 0; i < k; i++) rest -= known[i] * node.panel[i * node.height + k];
    known[k] = (node.own[k] = rest) * (1 / node.panel[k * (node.height + 1)]);
  }
  for (ptrdiff_t i = width; i < node.height; i++) {
    real amount = known[0] * node.panel[i];
    UNROLLED for (int k = 1; k < width; k++) amount += known[k] * node.panel[k * node.height + i];
    x[node.rows[i]] -= amount;
  }
}

INLINE void forward_by_vectors(int width, Opened node, real *x) {
  real known[WIDEST];
  for (ptrdiff_t k = 0; k < width; k++) {
    known[k] = node.own[k] * (1 / node.panel[k * (node.height + 1)]);
    for (ptrdiff_t i = k + 1; i < width; i++) node.own[i] -= known[k] * node.panel[k * node.height + i];
  }
  weigh_rows(node.copy, (Side){known, 0, 1}, (Rows){node.panel + width, node.height}, node.height - width, width);
  for (ptrdiff_t i = width; i < node.height; i++) x[node.rows[i]] -= node.copy[i - width];
}

INLINE void backward_by_entries(int width, Opened node, real *x) {
  real rest[NARROW];
  UNROLLED for (int k = 0; k < width; k++) rest[k] = node.own[k];
  for (ptrdiff_t i = node.height - 1; i >= width; i--)
    UNROLLED for (int k = 0; k < width; k++) rest[k] -= node.panel[k * node.height + i] * x[node.rows[i]];
  UNROLLED for (int k = width - 1; k >= 0; k--) {
    UNROLLED for (int i = width - 1; i > k; i--) rest[k] -= node.panel[k * node.height + i] * rest[i];
    node.own[k] = rest[k] *= 1 / node.panel[k * (node.height + 1)];
  }
}

INLINE void backward_by_vectors(int width, Opened node, real *x) {
  real below[WIDEST] = {0}, *lower = node.panel + width;
  const ptrdiff_t length = node.height - width;
  for (ptrdiff_t i = 0; i < length; i++) node.copy[i] = x[node.rows[width + i]];
  ptrdiff_t done = length ? 0 : width;
  UNROLLED for (int count = HEIGHT; count; count /= 2)
    for (; done + count <= width; done += count)
      inner_products(count, below + done, (Rows){lower + done * node.height, node.height}, node.copy, length);
  for (ptrdiff_t k = width - 1; k >= 0; k--) {
    const real *column = node.panel + k * node.height;
    real rest = node.own[k] - below[k];
    for (ptrdiff_t i = width - 1; i > k; i--) rest -= column[i] * node.own[i];
    node.own[k] = rest * (1 / column[k]);
  }
}

/* A large node works on a copy of its entries of x. That needs as much room again after the result, and a vector. */
ROUTINE(sparse_solve, factor, nodes, rows, right_side, count, order) {
  const Node *nodes = (Node *)INDICES(given.nodes);
  real *x = memory + given.result;
  memcpy(x, memory + given.right_side, given.order * sizeof(real));
#define SWEEP(small, large)                                                                      \
  const Opened opened = {memory + given.factor + node->panel, x + node->column, x + given.order, \
                         INDICES(given.rows) + node->row, node[1].row - node->row};              \
  const int width = node[1].column - node->column;                                               \
  BY_SIZE(width, opened.height - width, small, large, opened, x)
  for (const Node *node = nodes; node < nodes + given.count; node++) {
    SWEEP(forward_by_entries, forward_by_vectors)
  }
  for (const Node *node = nodes + given.count; node-- > nodes;) {
    SWEEP(backward_by_entries, backward_by_vectors)
  }
#undef SWEEP
}
