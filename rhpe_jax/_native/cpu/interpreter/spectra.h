/* Eigenvalues of symmetric matrices: Householder's reflections make one tridiagonal, and QR steps with Wilkinson's
   shift finish it. Every row is padded with zeros to whole vectors. */
#pragma once

#include "factors.h"

#define EPSILON BY_WIDTH(DBL_EPSILON, FLT_EPSILON)

/* Brings the largest entry near 1, so that no square overflows. Returns the power of two that was taken out. */
static int normalise(real *entries, ptrdiff_t count) {
  reals largest = splat(0);
  for (ptrdiff_t j = 0; j < count; j += SLOTS) largest = larger(largest, magnitude(VECTOR(entries + j)));
  int power = 0;
  frexp(across(larger, largest)[0], &power);
  real first = ldexp(1, -power / 2), second = ldexp(1, power / 2 - power); /* Their product might not be a float. */
  for (ptrdiff_t j = 0; j < count; j += SLOTS) VECTOR(entries + j) = VECTOR(entries + j) * first * second;
  return power;
}

/* Applies I - normal normal' to both sides of the matrix, and to the rows of the basis, from row `first` on. */
INLINE void reflect(real *matrix, real *basis, const real *normal, ptrdiff_t first, ptrdiff_t order) {
  const ptrdiff_t stride = rounded_up(order), start = first & -SLOTS;
  real image[stride], mixture[stride], along;
  Side weights = {normal + first, 0, 1};
  weigh_rows(image + start, weights, (Rows){matrix + first * stride + start, stride}, stride - start, order - first);
  weigh_rows(mixture, weights, (Rows){basis + first * stride, stride}, stride, order - first);
  inner_products(1, &along, (Rows){image + start, 0}, normal + start, stride - start);
  for (ptrdiff_t j = start; j < stride; j += SLOTS) VECTOR(image + j) -= along / 2 * VECTOR(normal + j);
  for (ptrdiff_t i = first; i < order; i++) {
    for (ptrdiff_t j = start; j < stride; j += SLOTS)
      VECTOR(matrix + i * stride + j) -= normal[i] * VECTOR(image + j) + image[i] * VECTOR(normal + j);
    for (ptrdiff_t j = 0; j < stride; j += SLOTS) VECTOR(basis + i * stride + j) -= normal[i] * VECTOR(mixture + j);
  }
}

/* A link joins a diagonal entry to the next. Each finished row of the matrix holds its reflection's normal. */
static void make_tridiagonal(real *matrix, real *basis, double *diagonal, double *links, ptrdiff_t order) {
  for (ptrdiff_t k = 0; k < order; k++) {
    real *row = matrix + k * rounded_up(order);
    double beyond = 0, link = k + 1 < order ? row[k + 1] : 0;
    for (ptrdiff_t j = k + 2; j < order; j++) beyond += (double)row[j] * row[j];
    diagonal[k] = row[k], links[k] = link;
    if (!(beyond > BY_WIDTH(DBL_MIN, FLT_MIN) / EPSILON)) continue; /* Less could have lost terms to underflow. */
    double length = sqrt(link * link + beyond), scale = 1 / sqrt(length * (length + fabs(link)));
    links[k] = -copysign(length, link);
    for (ptrdiff_t j = 0; j < order; j++) row[j] = j <= k ? 0 : scale * row[j];
    row[k + 1] = scale * (link - links[k]);
    reflect(matrix, basis, row, k + 1, order);
  }
}

/* One QR step on the entries from `first` to `last`, as rotations that chase a bulge down the diagonal. */
static void chase(real *basis, double *diagonal, double *links, ptrdiff_t first, ptrdiff_t last, ptrdiff_t stride) {
  double gap = (diagonal[last - 1] - diagonal[last]) / 2, square = links[last - 1] * links[last - 1];
  double shift = diagonal[last] - square / (gap + copysign(sqrt(gap * gap + square), gap));
  double kept = diagonal[first] - shift, bulge = links[first];
  for (ptrdiff_t k = first; k < last; k++) {
    double length = sqrt(kept * kept + bulge * bulge), cosine = kept / length, sine = bulge / length;
    if (k > first) links[k - 1] = length;
    double turn = sine * (diagonal[k + 1] - diagonal[k]) + 2 * cosine * links[k];
    diagonal[k] += sine * turn, diagonal[k + 1] -= sine * turn;
    kept = links[k] = cosine * turn - links[k];
    if (k + 1 < last) bulge = sine * links[k + 1], links[k + 1] *= cosine;
    for (real *above = basis + k * stride, *end = above + stride; above < end; above += SLOTS) {
      reals upper = VECTOR(above), lower = VECTOR(above + stride);
      VECTOR(above) = (real)cosine * upper + (real)sine * lower;
      VECTOR(above + stride) = (real)cosine * lower - (real)sine * upper;
    }
  }
}

/* Beside its neighbours, or far below the rounding of the largest entry. The floor keeps a bulge from underflowing. */
INLINE bool is_negligible(const double *diagonal, const double *links, ptrdiff_t k) {
  return !(fabs(links[k]) > EPSILON / 4 * (fabs(diagonal[k]) + fabs(diagonal[k + 1]) + EPSILON));
}

/* False if the steps do not converge. They need about two for each eigenvalue. */
static bool remove_links(real *basis, double *diagonal, double *links, ptrdiff_t order) {
  for (ptrdiff_t last = order - 1, allowed = 30 * order; last > 0;) {
    ptrdiff_t first = last;
    while (first && !is_negligible(diagonal, links, first - 1)) first--;
    if (first) links[first - 1] = 0;
    if (first == last) last--;
    else if (allowed--) chase(basis, diagonal, links, first, last, rounded_up(order));
    else return false;
  }
  return true;
}

/* For each of a batch, a square whose first row is the eigenvalues, and then the eigenvectors as rows, in no order. */
ROUTINE(diagonalise, matrices, batch, order) {
  const ptrdiff_t order = given.order, stride = rounded_up(order), size = order * stride;
  double diagonal[order], links[order];
  for (ptrdiff_t k = 0; k < given.batch; k++) {
    real *matrix = memory + given.result + 2 * k * size, *basis = matrix + size;
    memcpy(matrix, memory + given.matrices + k * size, size * sizeof(real));
    memset(basis, 0, size * sizeof(real));
    for (ptrdiff_t i = 0; i < order; i++) basis[i * stride + i] = 1;
    int power = normalise(matrix, size);
    make_tridiagonal(matrix, basis, diagonal, links, order);
    bool converged = remove_links(basis, diagonal, links, order);
    for (ptrdiff_t i = 0; i < order; i++) matrix[i] = ldexp(diagonal[i], power);
    if (!converged) spoil(matrix, 2 * size);
  }
}
