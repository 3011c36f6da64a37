"""The matrix of a linear map, read from its jaxpr.

Pushing unit vectors through the map multiplies the user's data by an identity matrix, and carries one copy of each
intermediate array for each variable. Here each intermediate stays a sum of products, and a product is multiplied out
only where the map sums over it. So the Hessian of y'g, for quadratic rows Q, costs one pass over Q in place of n.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rhpe_jax._analysis.contractions import Factor, Product, Unreadable
from rhpe_jax._analysis.cost import largest_output
from rhpe_jax._analysis.walker import Rules, Walker, equations, evaluate, has_hidden_effects
from rhpe_jax._core.arrays import LinearMap
from rhpe_jax._core.control_flow import vary

_INPUT = -1  # Labels the axis that runs over the map's inputs. The other labels are axes of the intermediate array.


class _Term(NamedTuple):
    """The derivative `scale * base`."""

    scale: Array  # It has the rank of the intermediate array, and broadcasts to its shape.
    base: Product | None  # None is the identity.
    labels: tuple[int, ...]  # The axes that those of the base run along now. None of them has length 1.

    def factor(self) -> Factor:
        assert self.base is not None
        return self.base.value.renamed(dict(zip(self.base.labels, self.labels, strict=True)))


_Sum = list[_Term]
_RULES = Rules()


def unit_images(linear: LinearMap, like: Array, budget: int) -> Array:
    """The images of the unit vectors, as rows. It raises Unreadable rather than form more than `budget` entries."""
    reader = _Reader(like.size, budget)
    return reader.dense(*reader.read(linear, like))


def diagonal(linear: LinearMap, like: Array, budget: int) -> Array:
    """Of a square matrix, which is not formed. The budget is as above."""

    def entries(term: _Term) -> Array:
        if term.base is None:
            return term.scale
        # Any label but the input's could be one that the base sums over.
        return term.scale * term.base.renamed(dict.fromkeys(term.base.labels, _INPUT)).value.spread([_INPUT])

    terms = _Reader(like.size, budget).read(linear, like)[0]
    return sum(map(entries, terms if isinstance(terms, list) else []), jnp.zeros_like(like))


def diagonal_and_rank(linear: LinearMap, like: Array, budget: int) -> tuple[Array, float]:
    """Of a square matrix as a sum: its diagonal term, and a bound on the rank of the rest."""
    terms = _Reader(like.size, budget).read(linear, like)[0]
    terms = terms if _moves(terms) else []
    own = sum((term.scale for term in terms if term.base is None), jnp.zeros_like(like))
    return own, sum(term.base.rank for term in terms if term.base is not None)


class _Reader(Walker[Any]):
    """Runs a jaxpr. A value is an array if it does not depend on the input, or else a list of terms."""

    rules = _RULES

    def __init__(self, inputs: int, budget: int):
        self.inputs, self.budget = inputs, budget

    def read(self, linear: LinearMap, like: Array) -> tuple[Any, Any]:
        """The value of the map's output, and its type."""
        program, identity = jax.make_jaxpr(linear)(like), _Term(jnp.ones(1, like.dtype), None, (_INPUT, 0))
        if any(map(has_hidden_effects, equations(program))):
            raise Unreadable
        start = [identity] if like.size > 1 else _whole(jnp.ones((1, 1), like.dtype))
        return self.run(program, [start])[0], program.out_avals[0]

    def constant(self, value: Any) -> Any:
        return value

    def apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        if not any(map(_moves, inputs)):
            return evaluate(equation, inputs)
        return [_merged(output) if _moves(output) else output for output in super().apply(equation, inputs)]

    def default(self, equation: Any, inputs: list[Any]) -> list[Any]:
        """Multiplies the inputs out, and pushes each unit vector through."""
        self._afford(self.inputs * largest_output(equation))
        dense = [self.dense(x, v.aval) if _moves(x) else x for x, v in zip(inputs, equation.invars, strict=True)]
        each = jax.vmap(lambda *lane: evaluate(equation, lane), [0 if _moves(value) else None for value in inputs])
        return [_whole(output) for output in each(*dense)]

    def contract(
        self, term: _Term, labels: list[int], source: Sequence[int], others: list[Factor], shape: Sequence[int]
    ) -> _Term:
        """Multiplies by the others and sums. `labels` renames the term's axes; those past the result's are summed."""
        axes, names = range(len(shape)), dict(enumerate(labels))
        own, scale = tuple(names.get(label, _INPUT) for label in term.labels), Factor.of(term.scale, labels)
        # Summing along an axis that nothing varies along multiplies by its length.
        varied = {*axes, *own, *scale.labels, *(label for other in others for label in other.labels)}
        copies = math.prod(length for label, length in zip(labels, source, strict=True) if label not in varied)
        scale = scale if copies == 1 else scale._replace(array=scale.array * copies)
        if max(own) < len(shape):
            return _Term(Product([scale, *others], axes).value.spread(axes), term.base, own)

        inside = any(label not in axes for label in scale.labels)
        factors = [scale] * inside + others
        if term.base is not None:
            factors.append(term.factor().renamed(names))
        else:  # Summing along the identity only renames an axis.
            factors = [factor.renamed({max(own): _INPUT}) for factor in factors]
            if not any(_INPUT in factor.labels for factor in factors):
                factors.append(Factor(jnp.ones(self.inputs, term.scale.dtype), (_INPUT,)))
        base = Product(factors, [_INPUT, *axes], self.budget)
        return _Term(jnp.ones((1,) * len(shape), term.scale.dtype) if inside else scale.spread(axes), base, base.labels)

    def dense(self, value: Any, aval: Any) -> Array:
        """Multiplies out, with the input's axis first."""
        shape, order = (self.inputs, *aval.shape), (_INPUT, *range(aval.ndim))
        self._afford(math.prod(shape))

        def entries(term: _Term) -> Array:
            if term.base is None:
                return jnp.where(Factor(jnp.eye(self.inputs, dtype=bool), term.labels).spread(order), term.scale, 0)
            return (term.scale * term.factor().spread(order)).astype(aval.dtype)

        parts = list(map(entries, value)) if isinstance(value, list) else [value]
        return vary(jnp.broadcast_to(sum(parts[1:], parts[0]), shape), aval.manual_axis_type.varying)

    def _afford(self, entries: int) -> None:
        if entries > self.budget:
            raise Unreadable


def _moves(value: Any) -> bool:
    return isinstance(value, list)


def _sums(equation: Any, inputs: list[Any]) -> list[_Sum]:
    """For an elementwise operation. The map is linear, so a fixed array that is added or selected counts as 0."""
    return [_promoted(value, equation.outvars[0].aval.ndim) if _moves(value) else [] for value in inputs]


@_RULES.of("add add_any")
def _add(_: _Reader, equation: Any, inputs: list[Any]) -> list[_Sum]:
    left, right = _sums(equation, inputs)
    return [left + right]


@_RULES.of("sub neg")
def _subtract(_: _Reader, equation: Any, inputs: list[Any]) -> list[_Sum]:
    *added, taken = _sums(equation, inputs)
    return [[term for terms in added for term in terms] + [term._replace(scale=-term.scale) for term in taken]]


@_RULES.of("mul")
def _multiply(_: _Reader, equation: Any, inputs: list[Any]) -> list[_Sum] | None:
    (left, right), fixed = _sums(equation, inputs), [value for value in inputs if not _moves(value)]
    return [[term._replace(scale=term.scale * fixed[0]) for term in left + right]] if fixed else None


@_RULES.of("div")
def _divide(_: _Reader, equation: Any, inputs: list[Any]) -> list[_Sum] | None:
    terms, divisor = _sums(equation, inputs)[0], inputs[1]
    return None if _moves(divisor) else [[term._replace(scale=term.scale / divisor) for term in terms]]


@_RULES.of("select_n")
def _select(_: _Reader, equation: Any, inputs: list[Any]) -> list[_Sum] | None:
    which, cases = inputs[0], enumerate(_sums(equation, inputs)[1:])
    if _moves(which):
        return None
    return [[t._replace(scale=jnp.where(which == case, t.scale, 0)) for case, terms in cases for t in terms]]


@_RULES.of("broadcast_in_dim")
def _broadcast(_: _Reader, equation: Any, inputs: list[Any]) -> list[_Sum]:
    places = dict(enumerate(equation.params["broadcast_dimensions"]))
    return [_moved(inputs[0], places, equation.outvars[0].aval.ndim)]


@_RULES.of("transpose")
def _transpose(_: _Reader, equation: Any, inputs: list[Any]) -> list[_Sum]:
    places = {old: new for new, old in enumerate(equation.params["permutation"])}
    return [_moved(inputs[0], places, len(places))]


@_RULES.of("squeeze reshape")
def _reshape(_: _Reader, equation: Any, inputs: list[Any]) -> list[_Sum] | None:
    """Only where axes of length 1 come or go."""
    source, shape = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    old, new = ([axis for axis, length in enumerate(s) if length != 1] for s in (source, shape))
    transposes = equation.primitive.name == "reshape" and equation.params["dimensions"] is not None
    if transposes or [source[axis] for axis in old] != [shape[axis] for axis in new]:
        return None
    return [_moved(inputs[0], dict(zip(old, new, strict=True)), len(shape))]


@_RULES.of("reduce_sum")
def _sum(reader: _Reader, equation: Any, inputs: list[Any]) -> list[_Sum]:
    source, shape = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    labels = _labels(len(source), equation.params["axes"], (), 0, len(shape))
    return [[reader.contract(term, labels, source, [], shape) for term in inputs[0]]]


@_RULES.of("dot_general")
def _dot(reader: _Reader, equation: Any, inputs: list[Any]) -> list[_Sum] | None:
    (summed, batch), output = equation.params["dimension_numbers"], equation.outvars[0].aval
    avals, side = [variable.aval for variable in equation.invars], int(_moves(inputs[1]))
    if all(map(_moves, inputs)) or any(aval.dtype != output.dtype for aval in avals):
        return None
    starts = len(batch[0]), avals[0].ndim - len(summed[0])
    labels = [_labels(avals[i].ndim, summed[i], batch[i], starts[i], output.ndim) for i in (0, 1)]
    other = Factor.of(inputs[1 - side], labels[1 - side])
    return [[reader.contract(term, labels[side], avals[side].shape, [other], output.shape) for term in inputs[side]]]


def _whole(dense: Array) -> _Sum:
    labels = _INPUT, *(axis for axis, length in enumerate(dense.shape[1:]) if length != 1)
    base = dense.reshape([dense.shape[1 + axis] for axis in labels])
    return [_Term(jnp.ones((1,) * (dense.ndim - 1), dense.dtype), Product([Factor(base, labels)], labels), labels)]


def _merged(terms: _Sum) -> _Sum:
    merged: dict[Any, _Term] = {}
    for term in terms:
        key = id(term.base), term.labels
        merged[key] = term._replace(scale=merged[key].scale + term.scale) if key in merged else term
    return list(merged.values())


def _promoted(terms: _Sum, rank: int) -> _Sum:
    """A scalar may stand beside an array in an elementwise operation."""
    return [term if term.scale.ndim else term._replace(scale=term.scale.reshape((1,) * rank)) for term in terms]


def _moved(terms: _Sum, places: dict[int, int], rank: int) -> _Sum:
    """`places` gives the new position of each axis that is longer than 1."""

    def move(term: _Term) -> _Term:
        scale = Factor.of(term.scale, [places.get(axis, 0) for axis in range(term.scale.ndim)]).spread(range(rank))
        return _Term(scale, term.base, tuple(places.get(label, _INPUT) for label in term.labels))

    return list(map(move, terms))


def _labels(rank: int, summed: Sequence[int], batch: Sequence[int], first_free: int, first_summed: int) -> list[int]:
    """Where each axis of an operand goes in a `dot_general`."""
    free = [axis for axis in range(rank) if axis not in (*summed, *batch)]
    groups = (batch, 0), (free, first_free), (summed, first_summed)
    places = {axis: first + offset for axes, first in groups for offset, axis in enumerate(axes)}
    return [places[axis] for axis in range(rank)]
