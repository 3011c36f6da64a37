"""The problem's own scales. They scale with f, each row and each variable, so the iterates do too."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rhpe_jax._core.arrays import choose, epsilon, every, finite_or, inner, spread, tiny, total
from rhpe_jax._core.control_flow import alike, while_loop
from rhpe_jax._core.problem import Point, Problem
from rhpe_jax._linalg.linear_maps import probes
from rhpe_jax._linalg.model import Model

_DRIFT = 100.0  # Scales that are off by less than this cost fewer steps than measuring them again.
_STRETCH = 1e3  # The most that one blocked model solve adds to a length.
_DUST = 1e-12  # A right-hand side this small beside its row's coefficients is round-off, and sets no scale.
_ROUNDINGS_IN_A_CONSTANT = 1e10  # The size of a row that does not depend on x, so that its round-off passes.
_ROUNDINGS_IN_A_SLOPE = 16
_NESTING = 4  # Of kinks within kinks. Deeper ones are measured as the user's variables are.


class Scales(NamedTuple):
    length: Array  # A typical change in each variable.
    row: Array  # The change that it makes in each row.
    value: Array  # The change that one variable makes in the Lagrangian.
    overstatement: Array  # Of `row`, which has all the variables push one way, beside a typical step's effect.
    first_length: Array  # As measured at the start. Diverging iterates inflate the others, but not these.
    floor: Array  # Of the lengths. A user's variable may well be of order 1, but a lifted one has its argument's units.
    first_row: Array
    first_value: Array
    slope_noise: Array  # In f's gradient, wherever the terms that made it up at the start cancel.
    least_length: Array  # Raised while Newton's steps are cut short on their way much further.
    least_value: Array  # Raised far above the objective's effect when only a feasible point is wanted.

    @property
    def measured(self) -> Array:
        return self.first_length[0] > 0

    @property
    def metric_x(self) -> Array:
        return self.length * (self.length / self.value)

    @property
    def metric_y(self) -> Array:
        return jnp.maximum(self.value / self.row / self.row, tiny(self.row))

    def extent(self, x: Array) -> Array:
        """|x| with a floor, without which an answer at 0 would have no scale."""
        return jnp.maximum(jnp.abs(x), min(1.0, 1e2 * epsilon(x) ** (1 / 3)) * self.floor)


def unmeasured(point: Point, least_value: Array | float = 0.0) -> Scales:
    one, ones = jnp.ones_like(point.value), jnp.ones_like(point.x)
    return Scales(
        length=ones,
        row=jnp.ones_like(point.y),
        value=one,
        overstatement=one,
        first_length=0 * ones,
        floor=0 * ones,
        first_row=jnp.ones_like(point.y),
        first_value=one,
        slope_noise=0 * ones,
        least_length=0 * ones,
        least_value=least_value * one,
    )


def dwarfing(value: Array) -> Array:
    """A size beside which the given one is negligible, and yet not lost to round-off."""
    return value * epsilon(value) ** -0.7


def stretched(scales: Scales, wanted: Array, blocked: Array) -> Scales:
    """Rows that are nearly tight at the start give lengths that are far too short. A blocked step shows the need."""
    return scales._replace(least_length=jnp.where(blocked, jnp.fmin(jnp.abs(wanted), _STRETCH * scales.length), 0.0))


def grown(scales: Scales, primal: Array, dual: Array) -> Scales:
    """For variables and multipliers that are larger by these factors."""
    return scales._replace(length=primal * scales.length, row=primal * scales.row, value=primal * dual * scales.value)


def balanced(model: Model, point: Point, scales: Scales) -> Scales:
    """One step of Sinkhorn's equilibration, which lengthens the variables that hardly matter to any of their rows.

    Rows that are tight at the start make their variables' lengths far too short beside the others.
    """
    problem, length = model.problem, scales.length
    sizes = problem.cones.pooled(model.jacobian.row_sizes(length))
    shares = model.jacobian.column_sizes(jnp.where(sizes > 0, 1 / sizes, 0.0)) * length
    wanted = jnp.minimum(finite_or(length * (jnp.mean(shares) / shares), 0.0), _positive_or(problem.box.width, jnp.inf))
    length = jnp.maximum(length, wanted)
    value = jnp.maximum(scales.value, jnp.mean(_Objective.of(model, point).change_over(length)))
    row = _row(problem, point, model.jacobian.row_sizes(length))
    floor = jnp.where(problem.structure.is_lifted_variable, length, jnp.minimum(length, 1.0))
    return scales._replace(
        length=length, row=row, value=value, first_length=length, floor=floor, first_row=row, first_value=value
    )


def _positive_or(values: Array, fallback: Array | float) -> Array:
    return jnp.where((values > 0) & (values < jnp.inf), values, fallback)


def _curvature_range(problem: Problem, x: Array) -> Array | float:
    """How far the objective's curvature can be trusted: that of x log x lasts only as far as the bound is."""
    if problem.structure.constant_hessian or not problem.box.sides:
        return jnp.inf
    distance = problem.box.distance(x)
    return jnp.min(jnp.where(distance > 0, distance, jnp.inf), axis=0)


def _lagrangian_size(model: Model, point: Point, by_variable: Array) -> Array:
    """For each variable. The violations count too, so that the multipliers of an infeasible problem grow fast."""
    return total(by_variable, jnp.abs(point.y * model.problem.project_dual(point.rows))) / by_variable.size


def measure(model: Model, point: Point, old: Scales, is_guess: Array | bool = False) -> Scales:
    """Takes each length as the shortest over which the variable matters to a row, the box or the objective."""
    extent, first = jnp.maximum(old.extent(point.x), old.least_length), ~old.measured
    objective = _Objective.of(model, point)
    width = _positive_or(model.problem.box.width, jnp.inf)

    span = jnp.minimum(_span_in_rows(model, point, extent, first, is_guess), width)
    # The start may be 0 or arbitrary, so the first measure looks as far as the problem lets x go.
    ahead = jnp.where(first, finite_or(jnp.fmin(span, objective.slope / objective.curvature), 0.0), 0.0)
    value = _value(model, point, objective, jnp.maximum(extent, _before_it_rises(model.problem, point, ahead)), old)
    free, lifted = jnp.minimum(width, objective.distance_to_change(value)), model.problem.structure.is_lifted_variable
    length = _length(span, free, extent, old)
    if lifted.any():
        needed = _lifted_span(model, point, length)
        own = finite_or(jnp.minimum(jnp.maximum(span, needed), free), needed)
        length = jnp.where(lifted, _positive_or(jnp.maximum(own, jnp.maximum(extent, old.floor)), length), length)
    sizes = model.jacobian.row_sizes(length)
    row = _row(model.problem, point, sizes)
    if (in_cone := model.problem.cones.is_turned).any():
        # A cone has one scale. If its largest rows have the least multipliers, it must still let the others move.
        row = jnp.where(in_cone, jnp.fmin(row, _DRIFT * value / model.problem.cones.pooled(jnp.abs(point.y))), row)
    floor = jnp.where(lifted, length, jnp.minimum(length, 1.0))
    now = length, floor, row, value, _ROUNDINGS_IN_A_SLOPE * epsilon(value) * objective.slope
    firsts = choose(first, now, (old.first_length, old.floor, old.first_row, old.first_value, old.slope_noise))
    overstatement = _overstatement(model, length, sizes, row)
    return Scales(length, row, value, overstatement, *firsts, old.least_length, old.least_value)


class _Objective(NamedTuple):
    """The objective as each variable sees it alone."""

    slope: Array
    curvature: Array
    lasting: Array | float  # How far the curvature can be trusted.

    @classmethod
    def of(cls, model: Model, point: Point) -> "_Objective":
        return cls(jnp.abs(point.gradient), model.hessian.diagonal(), _curvature_range(model.problem, point.x))

    def change_over(self, distance: Array) -> Array:
        return (self.slope + self.curvature * jnp.minimum(distance, self.lasting)) * distance

    def distance_to_change(self, value: Array) -> Array:
        bend = jnp.fmin(jnp.sqrt(self.curvature / value), self.curvature * self.lasting / value)
        return 1 / (self.slope / value + bend)


def _before_it_rises(problem: Problem, point: Point, ahead: Array) -> Array:
    """On a tail such as softplus's the curvature all but vanishes, and puts the minimum absurdly far ahead."""
    if problem.structure.constant_hessian:
        return ahead
    box, near = problem.box, _DRIFT * jnp.maximum(jnp.abs(point.x), 1.0)
    room = jnp.min(jnp.where(box.outward * point.gradient < 0, box.distance(point.x), jnp.inf), 0, initial=jnp.inf)
    ahead = jnp.minimum(ahead, jnp.maximum(room, near))

    def shorten(old: tuple[Array, Array]) -> tuple[Array, Array]:
        # If each variable gains by its own move, a convex function gains by the mean of those moves.
        x = box.clip(point.x - jnp.sign(point.gradient) * old[0] / ahead.size)
        rises = problem.objective(x) > point.value + epsilon(x) ** 0.5 * jnp.abs(point.value)
        return (new := jnp.where(rises, old[0] / 10, old[0])), rises & jnp.any(new > near)

    return while_loop(lambda state: state[1], shorten, alike((ahead, jnp.any(ahead > near)), point))[0]


def _span_in_rows(model: Model, point: Point, extent: Array, first: Array, is_guess: Array | bool) -> Array:
    """How far each variable can go before it changes its rows by their own size.

    A row with no constant is only as large as x. That says nothing if x is a guess, which may be 0 or tiny.
    """
    pooled, jacobian = model.problem.cones.pooled, model.jacobian
    terms = pooled(jnp.abs(point.rows) + jacobian.row_sizes(extent))
    constants = pooled(jnp.abs(point.rows - jacobian.times(point.x))) - _DRIFT * epsilon(terms) * terms
    has_size = jnp.where(is_guess, constants, terms) > _DUST * first * jacobian.row_sizes(jnp.ones_like(extent))
    weights = jnp.where(has_size & (terms < model.problem.far), 1 / terms, 0.0)
    crowd = jnp.maximum(1.0, jnp.sum(weights > 0) / extent.size).astype(extent.dtype)
    return crowd / (model.jacobian.column_sizes(weights) + jnp.sqrt(crowd * model.row_hessian_diagonal(weights)))


def _lifted_span(model: Model, point: Point, length: Array) -> Array:
    """How far each lifted variable must go to keep up with its rows, as the user's variables move by their lengths."""
    problem, lifted = model.problem, model.problem.structure.is_lifted_variable
    users = jnp.where(lifted, 0.0, length)
    bent = finite_or(
        jnp.abs(model.jacobian.curvature(model.jacobian.derivative(step := users * spread(users)), step)), 0.0
    )

    def reach_further(_: Array, known: Array) -> Array:
        moved = problem.cones.pooled(model.jacobian.row_sizes(known) + bent)
        weights = jnp.where(moved > 0, 1 / (moved + problem.cones.pooled(jnp.abs(point.rows))), 0.0)
        return jnp.where(known > 0, known, finite_or(1 / model.jacobian.column_sizes(weights), 0.0))

    return _positive_or(lax.fori_loop(0, _NESTING, reach_further, users), jnp.inf)


def _value(model: Model, point: Point, objective: _Objective, reach: Array, old: Scales) -> Array:
    effect = objective.change_over(reach)
    value = _lagrangian_size(model, point, effect + model.jacobian.column_sizes(jnp.abs(point.y)) * reach)
    value = jnp.where(jnp.any(effect > 0), value, jnp.maximum(value, old.value))
    return jnp.maximum(_positive_or(value, old.value), old.least_value)


def _length(span: Array, free: Array, extent: Array, old: Scales) -> Array:
    """`span` is as far as the rows let each variable go, and `free` as far as the objective and the box do."""
    # A row that happens to be nearly tight at the start, such as x >= 1e-8, must not freeze its variables.
    stretched = jnp.minimum(jnp.minimum(free, 1.0) / _DRIFT, epsilon(span) ** -0.25 * span)
    length = jnp.minimum(jnp.maximum(span, ~old.measured * stretched), free)
    # A variable that is forced to 0 keeps its length, or the multipliers of its rows would grow without need.
    return _positive_or(jnp.maximum(length, jnp.maximum(extent, old.floor)), old.length)


def _row(problem: Problem, point: Point, sizes: Array) -> Array:
    # A row such as 0 * x + (0.1 + 0.2 - 0.3) shows no scale to tell round-off from a violation.
    constant = (sizes == 0) & (problem.project_dual(point.rows) != 0)
    stand_in = constant * min(1.0, _ROUNDINGS_IN_A_CONSTANT * epsilon(sizes))
    return _positive_or(problem.cones.pooled(sizes + jnp.minimum(jnp.abs(point.rows), problem.far) + stand_in), 1.0)


def _overstatement(model: Model, length: Array, sizes: Array, row: Array) -> Array:
    """About the root of the entries in a row. It counts only where inequalities, and no bounds, limit the steps."""
    if model.problem.box.sides or model.problem.is_equality.all():
        return jnp.ones((), length.dtype)
    aligned = sizes / row
    typical = model.jacobian.times(jnp.sign(probes(length)[0]) * length) / row
    return jnp.sqrt(jnp.fmin(jnp.fmax(inner(aligned, aligned) / inner(typical, typical), 1.0), length.size))


def are_stale(model: Model, scales: Scales, point: Point, reactions: Array) -> Array:
    """Whether the point has left the scales that were measured. `reactions` is |J|'|y|."""
    extent = scales.extent(point.x)
    spring = model.hessian.sizes(jnp.minimum(extent, _curvature_range(model.problem, point.x)))
    force, row_terms = jnp.abs(point.gradient) + reactions + spring, model.jacobian.row_sizes(extent)
    value = jnp.maximum(_lagrangian_size(model, point, force * extent), scales.least_value)
    # A curved row flattens as its small set comes near, and its multiplier cannot grow to match in the old scales.
    shrinkage = jnp.where(model.problem.structure.curved_rows & (point.rows > 0), _DRIFT / 10, _DRIFT**2)
    shrunk_rows = model.problem.cones.pooled(row_terms + jnp.abs(point.rows)) < scales.row / shrinkage
    drifted = (value > _DRIFT * scales.value) | (value < scales.value / _DRIFT)
    return drifted | ~every(extent <= _DRIFT * scales.length, ~shrunk_rows)
