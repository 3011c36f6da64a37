"""The problem as the solver sees it: a flat vector, an objective, rows and a box."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._arrays import LinearMap, epsilon, every, tiny
from rhpe_jax._jaxprs import AFFINE, QUADRATIC


@dataclasses.dataclass(frozen=True)
class Function:
    """A traced function of flat `x`, apart from its data. Equal functions can share compiled code."""

    key: Hashable
    prelude: Any = dataclasses.field(compare=False)  # The part that does not depend on x.
    body: Any = dataclasses.field(compare=False)
    degree: int
    widest: int
    reverse_only: bool

    def with_data(self, data: list[Array]) -> Callable[[Array], Array]:
        prepared = jax.core.eval_jaxpr(self.prelude, [], *data)
        return lambda x: jax.core.eval_jaxpr(self.body, [], *prepared, x)[0]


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

    @property
    def curved_rows(self) -> bool:
        return self.rows.degree > AFFINE

    @property
    def is_quadratic(self) -> bool:
        return max(self.objective.degree, self.rows.degree) <= QUADRATIC

    @property
    def row_count(self) -> int:
        return self.inequalities + self.equalities + self.bounds_are_rows * len(self.sides) * self.variables


class Data(NamedTuple):
    """Everything that the answer depends on, and so can be differentiated by."""

    objective: list[Array]
    rows: list[Array]
    limits: Array


class Box(NamedTuple):
    """Bounds, one row for each side that exists."""

    limits: Array
    sides: tuple[int, ...]

    @property
    def outward(self) -> np.ndarray:
        return np.array(self.sides, self.limits.dtype).reshape(-1, 1)

    @property
    def width(self) -> Array:
        return self.limits[1] - self.limits[0] if len(self.sides) == 2 else self.both(self.limits[:0]) + jnp.inf

    @property
    def fixed(self) -> Array:
        return self.width <= 0

    @property
    def walls(self) -> Array:
        """The bounds that a variable can move away from."""
        return jnp.isfinite(self.limits) & ~self.fixed

    def distance(self, x: Array) -> Array:
        return self.outward * (self.limits - x)

    def room(self, x: Array) -> Array:
        """The distance to each wall, kept from rounding to 0; and 1 where there is no wall."""
        return jnp.where(self.walls, jnp.maximum(self.distance(x), epsilon(x) * jnp.abs(x) + tiny(x) ** 0.5), 1.0)

    def both(self, by_side: Array) -> Array:
        return sum(by_side, jnp.zeros(self.limits.shape[1], self.limits.dtype))

    def net(self, by_side: Array) -> Array:
        """Upper minus lower."""
        return self.both(self.outward * by_side)

    def either(self, by_side: Array) -> Array:
        return self.both(by_side) > 0

    def blocks(self, direction: Array) -> Array:
        """The variables that would meet a bound in this direction."""
        return self.either(jnp.isfinite(self.limits) & (self.outward * direction > 0))

    def snap(self, x: Array, chosen: Array) -> Array:
        """Puts x on the chosen bounds."""
        for choice, limit in zip(chosen, self.limits, strict=True):
            x = jnp.where(choice, limit, x)
        return x

    def clip(self, x: Array) -> Array:
        for side, limit in zip(self.sides, self.limits, strict=True):
            x = jnp.maximum(x, limit) if side < 0 else jnp.minimum(x, limit)
        return x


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


class Problem:
    """Minimise `objective` over `box`, with `rows` <= 0, or = 0 where `is_equality`.

    The rows are those of g, then those of eq, then the bounds if the method takes them as rows.
    """

    def __init__(self, structure: Structure, data: Data):
        self.structure, self.limits = structure, data.limits
        self.objective = structure.objective.with_data(data.objective)
        self._constraints = structure.rows.with_data(data.rows)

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
        return jnp.append(rows, -self.bounds.distance(x)) if self.structure.bounds_are_rows else rows

    def pull_back(self, x: Array, y: Array) -> Array:
        """J(x)' y."""
        return jax.vjp(self.rows, x)[1](y)[0]

    def linearize(self, function: Callable[[Any], Any], at: Any) -> Callable[[Any], Any]:
        """The derivative of something built from the user's functions, as a linear map."""
        if not (self.structure.objective.reverse_only or self.structure.rows.reverse_only):
            return jax.linearize(function, at)[1]
        value, pull = jax.vjp(function, at)
        push = jax.linear_transpose(pull, value)
        return lambda tangent: push((tangent,))[0]

    def objective_hessian(self, x: Array) -> LinearMap:
        return self.linearize(jax.grad(self.objective), x)

    def row_hessian(self, x: Array, y: Array) -> LinearMap:
        """Of y'g."""
        return self.linearize(lambda x: self.pull_back(x, y), x) if self.structure.curved_rows else jnp.zeros_like

    def project_dual(self, y: Array) -> Array:
        """The nearest valid multipliers. Applied to the rows' values, it gives their violations."""
        return jnp.where(self.is_equality, y, jnp.maximum(y, 0.0))

    def evaluate(self, x: Array, y: Array) -> Point:
        value, gradient = jax.value_and_grad(self.objective)(x)
        rows, pull = jax.vjp(self.rows, x)
        rows = jnp.where(self.is_equality, rows, jnp.maximum(rows, -self.far))
        return Point(x, y, value, gradient, rows, gradient + pull(y)[0])
