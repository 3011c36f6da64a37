"""Cones of three rows that are not their own duals. All that the solver asks follows from the barrier.

A batch of vectors is an array of shape (3, count), and a batch of matrices is a stack of their columns.
The scaling and the correction are those of J. Dahl and E. Andersen, Mathematical Programming 194 (2022).
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpe_jax._core.arrays import count, epsilon, summed, tiny
from rhpe_jax._core.cones.cone import Centred, Pace, Scaling, traced_once
from rhpe_jax._core.control_flow import alike, while_loop

_ROOT_STEPS = 100
_SWEEPS = 8  # Of Jacobi's method, at most. It usually takes three.
_LONGEST, _BACKTRACK = 1.06, 0.85  # The first length that is tried leaves room for a whole step.


class Inside(NamedTuple):
    """A point in the cone, with the argument of its barrier's main logarithm, which subtraction would lose."""

    point: Array
    gap: Array


class _Bracket(NamedTuple):
    t: Array
    low: Array
    high: Array
    last_move: Array
    found: Array
    steps: Array


def root(function: Callable[[Array], tuple[Array, Array]], first: Array) -> Array:
    """Where each entry turns from negative to positive, by Newton's method, with bisection.

    The unknown t is the logarithm of a ratio. The function also gives the size of the terms that cancel in its value.
    An entry that starts at an infinity stays there, or as near as the least barrier allows.
    """
    reach, is_known = -2.2 * float(np.log(epsilon(first))), jnp.isinf(first)
    first = jnp.clip(first, -reach, reach)

    def narrow(old: _Bracket) -> _Bracket:
        value, slope, terms = jax.jvp(function, (old.t,), (jnp.ones_like(old.t),), has_aux=True)
        low, high = jnp.where(value < 0, old.t, old.low), jnp.where(value < 0, old.high, old.t)
        # Most roots lie near the first guess, so the search leaves it in strides that double.
        step, stride, noise = -value / slope, 2 + jnp.abs(old.t - first), epsilon(value)
        outward = jnp.sign(jnp.where(old.t == 0, step, old.t))
        # Near a boundary the function is linear in the ratio or in its inverse, whichever is small.
        guess = old.t + outward * jnp.where(outward * step < 1, -jnp.log1p(-outward * step), stride)
        move, is_open = jnp.abs(guess - old.t), jnp.where(outward > 0, high, -low) >= reach
        serves = jnp.isfinite(slope) & (guess >= low) & (guess <= high) & ((move < 0.7 * old.last_move) | is_open)
        t = jnp.where(serves, guess, jnp.clip((low + high) / 2, old.t - stride, old.t + stride))
        stays = old.found | (jnp.abs(value) <= noise * terms)
        found = (serves & (move < noise**0.55)) | (high - low <= noise * (2 + jnp.abs(t))) | jnp.isnan(value)
        return _Bracket(jnp.where(stays, old.t, t), low, high, jnp.abs(t - old.t), stays | found, old.steps + 1)

    far = jnp.full_like(first, reach)
    start = _Bracket(first, -far, far, far, is_known, count())
    return while_loop(lambda old: ~jnp.all(old.found) & (old.steps < _ROOT_STEPS), narrow, alike(start, first)).t


def positive_root(linear: Array, constant: Array) -> Array:
    """Of t^2 = linear t + constant, for a constant above 0."""
    large = jnp.abs(linear) / 2 + jnp.sqrt(linear**2 / 4 + constant)
    return jnp.where(linear >= 0, large, constant / large)


def _dot(a: Array, b: Array) -> Array:
    return summed(a * b)


def _cross(a: Array, b: Array) -> Array:
    return jnp.stack([a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))])


def _times(columns: Array, vector: Array) -> Array:
    return summed(columns * vector[:, None])


def _transposed_times(columns: Array, vector: Array) -> Array:
    return _times(columns.swapaxes(0, 1), vector)


@jax.jit
def _diagonalised(columns: Array) -> tuple[Array, Array]:
    """The eigenvectors and eigenvalues of B B'. Jacobi's rotations of B's columns find even the least ones exactly."""

    def rotate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (a, b, c), idle, steps = state
        left, right, mixed = _dot(a, a), _dot(b, b), _dot(a, b)
        size = jnp.maximum(left, right)
        half, share = (right - left) / size / 2, mixed / size
        tangent = jnp.where(half < 0, -share, share) / (jnp.abs(half) + jnp.sqrt(half**2 + share**2) + tiny(half))
        turned = jnp.stack([b + tangent * a, a - tangent * b]) * lax.rsqrt(1 + tangent**2)
        # The method converges quadratically, so a rotation by the root of the precision is the last that matters.
        matters = jnp.any(jnp.abs(mixed) > epsilon(a) ** 0.6 * jnp.sqrt(left) * jnp.sqrt(right))
        return jnp.stack([turned[0], c, turned[1]]), jnp.where(matters, 0, idle + 1), steps + 1

    first = alike((columns, count(), count()), columns)
    columns = while_loop(lambda state: (state[1] < 3) & (state[2] < 3 * _SWEEPS), rotate, first)[0]
    values = summed(columns.swapaxes(0, 1) ** 2) + tiny(columns)
    return columns * lax.rsqrt(values)[:, None], values


class Nonsymmetric(abc.ABC):
    count: int
    is_costly = True
    pace = Pace()

    @abc.abstractmethod
    def _gap(self, slacks: Array) -> Array:
        """Positive just where the point is inside the cone. Elsewhere it may be NaN."""

    @abc.abstractmethod
    def _from_dual(self, y: Array) -> Array:
        """A linear map that takes the dual cone onto the cone."""

    @abc.abstractmethod
    def _barrier(self, inside: Inside) -> Array:
        """Three terms that add up to F."""

    @abc.abstractmethod
    def _mirror(self, inside: Inside) -> Array:
        """-F', which lies in the dual cone."""

    @abc.abstractmethod
    def _conjugate(self, y: Array) -> Array:
        """The point whose mirror image is y."""

    @abc.abstractmethod
    def _hessian_root(self, inside: Inside) -> Array:
        """The columns of a B with B B' = F''."""

    @abc.abstractmethod
    def _smoothed(self, vector: Array, barrier: Array, side: Array) -> Inside:
        """The s with barrier * mirror(s) - s = vector, for a vector whose entries are at most 1.

        `side` is a guess at the logarithm of the multiplier over s. It is infinite where either is known to be 0.
        """

    def _side(self, vector: Array) -> Array:
        """That guess, for a projection."""
        return jnp.zeros_like(vector[0])

    @property
    def size(self) -> int:
        return 3 * self.count

    @traced_once
    def into(self, frame: Array, rows: Array) -> Array:
        return _transposed_times(frame[..., None], rows.reshape(3, self.count, -1)).reshape(rows.shape)

    @traced_once
    def out_of(self, frame: Array, rows: Array) -> Array:
        return _times(frame[..., None], rows.reshape(3, self.count, -1)).reshape(rows.shape)

    def _inside(self, slacks: Array) -> Inside:
        """For a point that only round-off could have taken out of the cone."""
        gap = self._gap(slacks)
        return Inside(slacks, jnp.where(gap > 0, gap, epsilon(gap) * jnp.abs(slacks).max(0)))

    def _sides(self, vector: Array) -> tuple[Array, Array, Array]:
        """The vector with entries of at most 1, its size, and its `side`.

        On a boundary XLA may round two copies of this test apart, so each use must be right for either outcome.
        """
        size = jnp.abs(vector := vector.reshape(3, -1)).max(0)
        unit = vector / jnp.where(size > 0, size, 1.0)
        is_active, is_slack = self._gap(self._from_dual(unit)) > 0, (self._gap(-unit) > 0) | (size == 0)
        return unit, size, jnp.where(is_slack, -jnp.inf, jnp.where(is_active, jnp.inf, self._side(unit)))

    @traced_once
    def project(self, vector: Array) -> Array:
        unit, size, side = self._sides(vector)
        slacks = self._smoothed(unit, _least_barrier(size), side).point
        y = vector.reshape(3, -1) + jnp.where(side == jnp.inf, 0.0, size * slacks)
        return jnp.where(side == -jnp.inf, 0.0, y).ravel()

    @traced_once
    def face(self, vector: Array) -> tuple[Array, Array]:
        unit, size, side = self._sides(vector)
        barrier = _least_barrier(size)
        columns = self._hessian_root(self._smoothed(unit, barrier, side)) * jnp.sqrt(barrier)
        frame, weights = _diagonalised(jnp.where(jnp.isinf(side), np.eye(3, dtype=size.dtype)[..., None], columns))
        # The barrier's share gives weights of about itself and of its inverse, where 0 and infinity are meant.
        limit = epsilon(size) ** 0.8
        inverse = jnp.where(weights < limit, jnp.inf, jnp.where(weights > 1 / limit, 0.0, 1 / weights))
        return frame, jnp.where(side == -jnp.inf, jnp.inf, jnp.where(side == jnp.inf, 0.0, inverse)).ravel()

    @traced_once
    def centred(self, shifted: Array, step: Array, barrier: Array) -> Centred:
        shifted, step = shifted.reshape(3, -1), step[: self.count]
        floor = jnp.sqrt(step) * jnp.sqrt(barrier)
        size = jnp.abs(shifted).max(0) + floor + tiny(floor)
        share = jnp.maximum((floor / size) ** 2, _least_barrier(size))
        inside = self._smoothed(shifted / size, share, jnp.zeros_like(size))
        y, slacks = size * share * self._mirror(inside), size / step * inside.point
        return Centred(y.ravel(), slacks.ravel(), (self._barrier(inside) - jnp.log(size / step)).ravel())

    def scaling(self, y: Array, slacks: Array) -> Scaling:
        y, slacks = y.reshape(3, -1), slacks.reshape(3, -1)
        frame, inverse_weights, centre, inverse_root = self._linearised(y, slacks)

        def correction(dy: Array, ds: Array) -> Array:
            matched = _times(inverse_root, _transposed_times(inverse_root, dy.reshape(3, -1)))
            third = self._third_derivative(slacks, ds.reshape(3, -1), matched)
            return _times(frame, inverse_weights * _transposed_times(frame, third / 2)).ravel()

        def shrinkage(dy: Array, ds: Array) -> tuple[Array, Array]:
            of_y, of_slacks = -1 / self._longest(y, slacks, dy.reshape(3, -1), ds.reshape(3, -1))
            return jnp.full(self.size, of_y), jnp.full(self.size, of_slacks)

        return Scaling(frame, inverse_weights.ravel(), centre.ravel(), correction, shrinkage)

    @traced_once
    def _linearised(self, y: Array, slacks: Array) -> tuple[Array, Array, Array, Array]:
        """C takes y to s, and the mirror image of s to the conjugate of y. Across those two it is F'' inverted."""
        mu = jnp.maximum(_dot(y, slacks), epsilon(y) * _dot(jnp.abs(y), jnp.abs(slacks))) / 3
        inside, centre = self._inside(slacks), self._conjugate(y)
        a, b, c = root = self._hessian_root(inside)
        inverse_root = jnp.stack([_cross(b, c), _cross(c, a), _cross(a, b)]) / _dot(a, _cross(b, c))
        # In the coordinates where F'' is the identity, s has the length of the root of 3, and is its own mirror image.
        along = _transposed_times(root, slacks) / 3**0.5
        of_y, of_s = _transposed_times(inverse_root, y) / mu, _transposed_times(root, slacks - mu * centre)
        of_y -= 3**0.5 * along
        product, normal = _dot(of_y, of_s), _cross(along, of_y)
        across = normal * lax.rsqrt(_dot(normal, normal))
        both = jnp.stack([slacks / 3**0.5, (slacks - mu * centre) * lax.rsqrt(product), _times(inverse_root, across)])
        # On the central path the two conditions are one, and round-off would decide the second.
        columns = jnp.where(product > epsilon(y) ** 0.4, both, inverse_root)
        frame, inverse_weights = _diagonalised(columns * lax.rsqrt(mu))
        return frame, inverse_weights, centre, inverse_root

    @traced_once
    def _third_derivative(self, slacks: Array, first: Array, second: Array) -> Array:
        """Of -F, along two directions."""

        def rate(slacks: Array) -> Array:
            return jax.jvp(lambda slacks: self._mirror(self._inside(slacks)), (slacks,), (first,))[1]

        return jax.jvp(rate, (slacks,), (second,))[1]

    @traced_once
    def _longest(self, y: Array, slacks: Array, dy: Array, ds: Array) -> Array:
        """Lengths that keep all the multipliers inside, and all the slacks."""
        points, steps = (jnp.stack([self._from_dual(dual), primal], 1) for dual, primal in ((y, slacks), (dy, ds)))

        def shortened(old: tuple[Array, Array]) -> tuple[Array, Array]:
            lengths = old[0]
            leaves = ~jnp.all(self._gap(points + lengths[:, None] * steps) > 0, 1) & (lengths > epsilon(y) ** 0.5)
            return lengths * jnp.where(leaves, jnp.where(lengths > 0.1, _BACKTRACK, _BACKTRACK**4), 1), leaves.any()

        first = alike((jnp.full(2, _LONGEST, y.dtype), jnp.array(True)), (y, dy))
        return while_loop(lambda state: state[1], shortened, first)[0]


def _least_barrier(like: Array) -> Array:
    """It moves the projection of a unit vector by no more than a rounding."""
    return jnp.full_like(like, epsilon(like) ** 2)
