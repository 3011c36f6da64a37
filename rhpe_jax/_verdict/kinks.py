"""Holds an answer to the user's own functions, where they have kinks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._core.arrays import appended, epsilon, every, finite_or, inner, largest, scramble, tiny
from rhpe_jax._core.box import Box
from rhpe_jax._core.lifting import Lifting
from rhpe_jax._core.problem import Problem
from rhpe_jax._measures.scales import Scales

_TOLERANCES = 10  # How many a lifted value may be from the true one.
_APPROACHES = 3  # Newton steps towards a kink. One is enough for an affine argument that no bound stops.
_ROUNDINGS = 100
_NEARBY = 1e-2  # In lengths.


class Original(NamedTuple):
    """The user's functions of x."""

    lifting: Lifting
    data: list[Array]
    box: Box

    def __call__(self, x: Array, nudges: list[Array] | None = None) -> tuple[Array, Array, list[Array]]:
        return self.lifting.evaluate(self.data, self.no_nudges(x) if nudges is None else nudges, x)

    def no_nudges(self, x: Array) -> list[Array]:
        return [jnp.zeros_like(x, shape=suspect.shape) for suspect in self.lifting.suspects]

    def lagrangian(self, x: Array, y: Array, nudges: list[Array] | None = None) -> Array:
        value, rows, _ = self(x, nudges)
        return value + inner(y, jnp.where(y == 0, 0.0, rows))


class Excess(NamedTuple):
    """How far the user's functions are from the lifted ones, in allowances. At most 1 passes."""

    value: Array  # A kink with the wrong sign puts them above.
    rows: Array
    below: Array  # Of the Lagrangian. It is never lower if the lifted problem is a relaxation.


def excess(problem: Problem, original: Original, z: Array, y: Array, scales: Scales, tolerance: Array) -> Excess:
    """`y` has the multipliers of all the lifted problem's rows."""
    lifting, is_users = original.lifting, jnp.arange(z.size) < original.lifting.variables

    def outputs(value: Array, rows: Array) -> Array:
        return appended(value, lifting.split_rows(rows)[0])

    relaxed, slope = problem.value_and_linearize(lambda z: outputs(problem.objective(z), problem.rows(z)), z)
    moves = jnp.where(is_users, 0.0, scales.length), jnp.where(is_users, 0.0, jnp.abs(z)), scramble(z) * z
    effect, kinked, blur = finite_or(jnp.abs(jax.vmap(slope)(jnp.stack(moves))), 0.0)
    x, size = z[: lifting.variables], finite_or(jnp.abs(relaxed), 0.0)
    beside = original.box.nudged(x, _NEARBY * scramble(x) * scales.length[: x.size])
    true, nearby = lax.map(lambda x: appended(*original(x)[:2]), jnp.stack([x, beside]))
    # The lifted variables' lengths are guesses, so the user's own functions must show terms that are as large.
    terms = 1 + size + kinked + finite_or(jnp.abs(nearby - true) / _NEARBY, 0.0)
    allowed = _TOLERANCES * tolerance * jnp.minimum(effect + outputs(scales.value, scales.row), terms)
    allowed += _ROUNDINGS * epsilon(z) * (blur + size)

    above = (true - jnp.where(jnp.arange(true.size) == 0, relaxed, jnp.maximum(relaxed, 0.0))) / allowed
    weights = jnp.abs(outputs(jnp.ones_like(scales.value), y))
    gap = jnp.abs(inner(y, jnp.where(y == 0, 0.0, problem.rows(z))))
    below = inner(weights, jnp.where(weights == 0, 0.0, relaxed - true)) / (inner(weights, allowed) + gap)
    return Excess(above[0], jnp.max(above[1:], initial=0.0), below)


def far_along(z: Array, ray: Array) -> Array:
    """A step along the ray that dwarfs z."""
    return ray * (1 + largest(z)) / (largest(ray) + tiny(ray)) * epsilon(z) ** -0.3


def falls_along(original: Original, x: Array, ray: Array) -> Array:
    """Whether the user's f keeps falling along a ray of the lifted problem, and none of their inequalities rises."""
    step = far_along(x, ray)
    values, rows, _ = jax.vmap(lambda multiple: original(x + multiple * step))(jnp.arange(3.0, dtype=x.dtype))
    rows = rows[:, : original.lifting.inequalities]
    noise = epsilon(x) ** 0.5 * (1 + jnp.abs(rows[0]) + largest(step))
    return every(values[1:] < values[:-1], rows[2] <= jnp.maximum(rows[0], 0.0) + noise)


def bends_down(on_branch: Problem, original: Original, z: Array, y: Array) -> Array:
    """Whether the Lagrangian's slope falls across a suspect kink, which proves that the problem is not convex.

    A kink that counts against its own shape may be cancelled by another, as in a softplus. So the slopes decide.
    A kink beyond a pole says nothing of the answer's own branch.
    """
    x = z[: original.lifting.variables]
    multipliers = jax.grad(lambda nudges: original.lagrangian(x, y, nudges))(original.no_nudges(x))
    found = jnp.array(False)
    for index, (suspect, weight, u) in enumerate(
        zip(original.lifting.suspects, multipliers, original(x)[2], strict=True)
    ):
        against = jnp.abs(weight) if suspect.is_guess else -suspect.sign * weight
        if (weights := suspect.atom.switch(u)) is None:
            found |= jnp.any(against > 0)
        else:
            falls, kink = _falls_across(original, x, y, *_switch(original, index, u, weights, against))
            there = z.at[: x.size].set(kink)
            found |= falls & ~jnp.isnan(appended(on_branch.objective(there), on_branch.rows(there))).any()
    return found


def _switch(
    original: Original, index: int, u: Array, weights: Array, against: Array
) -> tuple[Callable[[Array], Array], Array, Array]:
    """For the entry most likely to show a fault: a function that is 0 at its kink, its scale, and its multiplier."""
    distances = finite_or(jnp.abs(jnp.sum(weights * u, axis=0)), 0.0)
    typical = jnp.mean(distances) + tiny(u)
    score = against / (1 + distances / typical)
    chosen = jnp.arange(score.size).reshape(score.shape) == jnp.argmax(score)

    def switch(x: Array) -> Array:
        return jnp.sum(jnp.where(chosen & (weights != 0), weights * original(x)[2][index], 0.0))

    return switch, typical, jnp.max(against)


def _falls_across(
    original: Original, x: Array, y: Array, switch: Callable[[Array], Array], scale: Array, against: Array
) -> tuple[Array, Array]:
    box = original.box

    def approach(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, unit = state
        value, slope = jax.value_and_grad(switch)(x)
        slope = jnp.where(box.either((box.distance(x) <= 0) & (box.outward * slope * value < 0)), 0.0, slope)
        unit = finite_or(slope / inner(slope, slope), unit)
        return box.clip(x - value * unit), unit

    kink, unit = lax.fori_loop(0, _APPROACHES, approach, (x, jnp.zeros_like(x)))
    gap = epsilon(x) ** (1 / 3) * jnp.maximum(scale, inner(jnp.abs(unit), jnp.abs(x)) / (inner(unit, unit) + tiny(x)))
    gap = jnp.where(gap > tiny(x) ** 0.5, gap, epsilon(x) ** (1 / 3))
    sides = jax.vmap(box.clip)(jnp.stack([kink - gap * unit, kink + gap * unit]))
    slopes, across = lax.map(lambda x: jax.grad(original.lagrangian)(x, y), sides), sides[1] - sides[0]
    noise = _ROUNDINGS * epsilon(x) * inner(jnp.abs(slopes).sum(0), jnp.abs(across))
    # On a bound, a kink has only one side, and the slope that JAX gives there means nothing.
    crosses = jnp.prod(jnp.sign(lax.map(switch, sides))) < 0
    return (against > 0) & crosses & (inner(slopes[1] - slopes[0], across) < -noise - 1e-3 * against * gap), kink
