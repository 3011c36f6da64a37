"""The problem as the solver sees it: a flat vector, an objective, rows and a box."""

import copy
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from rhpe_jax._core.arrays import LinearMap, appended, every
from rhpe_jax._core.box import Box
from rhpe_jax._core.cones.cone import Cone
from rhpe_jax._core.cones.plain import Plain
from rhpe_jax._core.cones.product import Cones, Weights
from rhpe_jax._core.control_flow import shared
from rhpe_jax._core.domain import Domain

# Degrees as a polynomial in x. GENERAL stands for everything else.
CONSTANT, AFFINE, QUADRATIC, GENERAL = range(4)

# From a function's prepared data, a point and a way, a function with the same slope there and a mean curvature.
Averaged = Callable[[list[Array], Array, Array], Callable[[Array], Array]]


@dataclasses.dataclass(frozen=True)
class Function:
    """A traced function of flat `x`, apart from its data. Equal functions can share compiled code."""

    key: Hashable
    prelude: Any = dataclasses.field(compare=False)  # The part that does not depend on x.
    body: Any = dataclasses.field(compare=False)
    poles: Any = dataclasses.field(compare=False)  # See `pole_arguments`. None if it has none.
    domain: Domain | None = dataclasses.field(compare=False)
    averaged: Callable[[], Averaged | None] = dataclasses.field(compare=False)  # Found when it is first asked for.
    degree: int
    widest: int

    def prepared(self, data: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(self.prelude, [], *data)

    def with_data(self, data: list[Array], prepared: list[Array] | None = None) -> Callable[[Array], Array]:
        prepared = self.prepared(data) if prepared is None else prepared
        # With `jit`, JAX derives each derivative once, however many places ask for it.
        body = jax.jit(lambda *inputs: jax.core.eval_jaxpr(self.body, [], *inputs)[0])
        return lambda x: body(*prepared, x)

    def pole_arguments(self, data: list[Array], x: Array) -> Array:
        """Two rows. A pole lies between two points if an entry of the first changes sign, but not the one below it."""
        return core.jaxpr_as_fun(self.poles)(*data, x)[0]

    def on_branch(self, data: list[Array], prepared: list[Array], anchor: Array | None) -> Callable[[Array], Array]:
        """The function, with NaN for its values and derivatives wherever a pole lies between x and the anchor."""
        function = self.with_data(data, prepared)
        if self.poles is None or anchor is None:
            return function
        signs = jnp.sign(self.pole_arguments(data, anchor))

        @jax.jit
        def factor(x: Array) -> Array:
            crossed, cancelled = self.pole_arguments(data, x) * signs < 0
            return jnp.where(shared(lax.psum, jnp.sum(crossed & ~cancelled), x) > 0, jnp.nan, 1).astype(x.dtype)

        return lambda x: function(x) * factor(lax.stop_gradient(x))


@dataclasses.dataclass(frozen=True)
class Structure:
    """Everything about a problem that is fixed at trace time."""

    objective: Function
    rows: Function
    variables: int
    inequalities: int
    equalities: int
    sides: tuple[int, ...]  # Which bounds exist: -1 for lower, +1 for upper.
    bounds_are_rows: bool
    reverse_only: bool  # Whether a `custom_vjp` rules forward mode out.
    axes: frozenset[Any]  # Those of an enclosing `shard_map` over which the answer varies.
    further_cones: tuple[Cone, ...] = ()  # Their rows come last,
    stated_rows: int = 0  # and the first of those are the user's.
    lifted_variables: int = 0  # These come last too,
    lifted_inequalities: int = 0  # and these are the last of the inequalities.

    @property
    def is_lifted_variable(self) -> np.ndarray:
        return np.arange(self.variables) >= self.variables - self.lifted_variables

    @property
    def is_lifted_row(self) -> np.ndarray:
        place = self.inequalities - np.arange(self.row_count)
        in_lifted_cone = (-place >= self.equalities + self.stated_rows) & (not self.bounds_are_rows)
        return ((place > 0) & (place <= self.lifted_inequalities)) | in_lifted_cone

    @property
    def cones(self) -> Cones:
        bound_rows = self.bounds_are_rows * len(self.sides) * self.variables
        return Cones((Plain(self.inequalities + self.equalities + bound_rows), *self.further_cones))

    @property
    def curved_rows(self) -> bool:
        return self.rows.degree > AFFINE

    @property
    def constant_hessian(self) -> bool:
        """Of the objective."""
        return self.objective.degree <= QUADRATIC

    @property
    def is_quadratic(self) -> bool:
        """Whether the model is the problem itself."""
        return max(self.objective.degree, self.rows.degree) <= QUADRATIC

    @property
    def row_count(self) -> int:
        return sum(block.size for block in self.cones.blocks)

    def join_multipliers(self, y: Array, y_bounds: Array) -> Array:
        """The multipliers of all the rows, from those of g and eq and the net ones of the bounds."""
        return appended(y, self._sides(y).by_side(y_bounds)) if self.bounds_are_rows else y

    def split_multipliers(self, y: Array, y_bounds: Array) -> tuple[Array, Array, Array]:
        """Those of g, of eq and, net, of the bounds. `y_bounds` serves unless the bounds are rows."""
        y, y_eq, bound_rows = jnp.split(y, np.cumsum([self.inequalities, self.equalities]))
        if self.bounds_are_rows:
            y_bounds = self._sides(y).net(bound_rows.reshape(len(self.sides), self.variables))
        return y, y_eq, y_bounds

    def _sides(self, like: Array) -> Box:
        return Box(jnp.zeros((len(self.sides), self.variables), like.dtype), self.sides)


class Data(NamedTuple):
    """Everything that the answer depends on, and so can be differentiated by."""

    objective: list[Array]
    rows: list[Array]
    limits: Array


class Point(NamedTuple):
    """A primal-dual pair with the first-order information there."""

    x: Array
    y: Array
    value: Array
    gradient: Array
    rows: Array
    lagrangian_gradient: Array

    @property
    def is_finite(self) -> Array:
        return every(*map(jnp.isfinite, (self.value, self.rows, self.lagrangian_gradient)))


def value_and_linearize(
    function: Callable[[Any], Any], at: Any, reverse_only: bool
) -> tuple[Any, Callable[[Any], Any]]:
    """Like `jax.linearize`, which refuses a function that holds a `custom_vjp`."""
    if not reverse_only:
        return jax.linearize(function, at)
    value, pull = jax.vjp(function, at)
    push = jax.linear_transpose(pull, value)
    return value, lambda tangent: push((tangent,))[0]


class Problem:
    """Minimise `objective` over `box`, with `rows` <= 0, or = 0 where `is_equality`.

    The rows are those of g, then those of eq, then the bounds if the method takes them as rows, or else those of
    any cones, which must lie in the cone's negative. Given an anchor, the functions are NaN beyond their poles.
    """

    def __init__(self, structure: Structure, data: Data, anchor: Array | None = None):
        self.structure, self.limits, self.cones = structure, data.limits, structure.cones
        self._prepared = structure.objective.prepared(data.objective)
        self.objective = structure.objective.on_branch(data.objective, self._prepared, anchor)
        self._seen: Callable[[Array], Array] = lambda x: x
        self._constraints = structure.rows.on_branch(data.rows, structure.rows.prepared(data.rows), anchor)

    def frozen(self, flag: Array, x: Array) -> "Problem":
        """If the flag is set, the objective keeps its value at x, wherever it is asked."""
        problem = copy.copy(self)
        problem._seen = lambda other: jnp.where(flag, x, other)
        problem.objective = lambda other: self.objective(problem._seen(other))
        return problem

    @property
    def bounds(self) -> Box:
        return Box(self.limits, self.structure.sides)

    @property
    def box(self) -> Box:
        return Box(self.limits[:0], ()) if self.structure.bounds_are_rows else self.bounds

    @property
    def is_equality(self) -> np.ndarray:
        index = np.arange(self.structure.row_count) - self.structure.inequalities
        return (index >= 0) & (index < self.structure.equalities)

    @property
    def far(self) -> float:
        """How slack a row can be. It stands in for an infinite right-hand side, whose products would be NaN."""
        return float(jnp.finfo(self.limits.dtype).max) ** 0.4

    def rows(self, x: Array) -> Array:
        rows = self._constraints(x)
        return appended(rows, -self.bounds.distance(x)) if self.structure.bounds_are_rows else rows

    def pull_back(self, x: Array, y: Array) -> Array:
        """J(x)' y."""
        return jax.vjp(self.rows, x)[1](y)[0]

    def value_and_linearize(self, function: Callable[[Any], Any], at: Any) -> tuple[Any, Callable[[Any], Any]]:
        """Something built from the user's functions, and its derivative as a linear map."""
        return value_and_linearize(function, at, self.structure.reverse_only)

    def linearize(self, function: Callable[[Any], Any], at: Any) -> Callable[[Any], Any]:
        return self.value_and_linearize(function, at)[1]

    def objective_hessian(self, x: Array, way: Array | None = None) -> LinearMap:
        """Given a way, entrywise losses have their mean curvature over about as much as it changes their arguments."""
        if way is None or (averaged := self.structure.objective.averaged()) is None:
            return self.linearize(jax.grad(self.objective), x)
        near = averaged(self._prepared, x, way)
        return self.linearize(jax.grad(lambda other: near(self._seen(other))), x)

    def row_hessian(self, x: Array, y: Array) -> LinearMap:
        """Of y'g."""
        return self.linearize(lambda x: self.pull_back(x, y), x) if self.structure.curved_rows else jnp.zeros_like

    def project_dual(self, y: Array) -> Array:
        """The nearest valid multipliers. Applied to the rows' values, it gives their violations."""
        return jnp.where(self.is_equality, y, self.cones.project(y))

    def excess(self, rows: Array, slacks: Array | None) -> Array:
        """The rows' violations, or with slacks that lie in the cones, a bound on them that is quicker to find."""
        if slacks is None:
            return self.project_dual(rows)
        return jnp.where(self.is_equality, rows, self.cones.violations(rows, slacks))

    def face(self, shifted: Array, metric: Array) -> Weights:
        """Near an answer, where `shifted` is y + metric * rows: how far the rows give way to a change in y.

        That inverse weight is 0 for an active row and infinite for a slack one. It is finite where a cone is curved.
        """
        inverse_weights, basis = self.cones.face(shifted)
        return Weights(jnp.where(self.is_equality, 0.0, inverse_weights / metric), basis)

    def face_at_answer(self, y: Array, rows: Array, metric: Array) -> Weights:
        """A row with no multiplier is slack, even if round-off has broken it."""
        return self.face(y + metric * jnp.where(self.released(rows > 0), -rows, rows), metric)

    def released(self, holds: Array) -> Array:
        """Of the rows for which a test holds, the inequalities that can leave the active set alone."""
        return self.cones.released(holds & ~self.is_equality)

    def hessian_weights(self, y: Array) -> Array:
        """The rows' weights in the Hessian. An equality is affine, so it has none."""
        return jnp.where(self.is_equality, 0.0, y)

    def evaluate(self, x: Array, y: Array) -> Point:
        value, gradient = jax.value_and_grad(self.objective)(x)
        rows, pull = jax.vjp(self.rows, x)
        rows = jnp.where(self.is_equality, rows, jnp.maximum(rows, -self.far))
        return Point(x, y, value, gradient, rows, gradient + pull(y)[0])
