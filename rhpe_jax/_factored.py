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
from jax.extend import core

from rhpe_jax import _jaxprs
from rhpe_jax._arrays import LinearMap
from rhpe_jax._control import vary
from rhpe_jax._products import Factor, Product, TooLarge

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


def unit_images(linear: LinearMap, like: Array, budget: int) -> Array:
    """The images of the unit vectors, as rows. It forms no array of more than `budget` entries, or raises TooLarge."""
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


class _Reader:
    """Runs a jaxpr. A value is an array if it does not depend on the input, or else a list of terms."""

    def __init__(self, inputs: int, budget: int):
        self.inputs, self.budget = inputs, budget

    def read(self, linear: LinearMap, like: Array) -> tuple[Any, Any]:
        """The value of the map's output, and its type."""
        program, identity = jax.make_jaxpr(linear)(like), _Term(jnp.ones(1, like.dtype), None, (_INPUT, 0))
        start = [identity] if like.size > 1 else _whole(jnp.ones((1, 1), like.dtype))
        return self._run(program, [start])[0], program.out_avals[0]

    def _run(self, program: Any, inputs: Sequence[Any]) -> list[Any]:
        jaxpr = program.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

        def read(variables: Sequence[Any]) -> list[Any]:
            return [v.val if isinstance(v, core.Literal) else values[v] for v in variables]

        for equation in jaxpr.eqns:
            values.update(zip(equation.outvars, self._apply(jaxpr, equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def _apply(self, jaxpr: Any, equation: Any, inputs: list[Any]) -> list[Any]:
        moving = [isinstance(value, list) for value in inputs]
        if not any(moving):
            return _jaxprs.evaluate(jaxpr, equation, inputs)
        if equation.primitive.name == "jit":
            return self._run(equation.params["jaxpr"], inputs)
        if (terms := self._keep_factored(equation, inputs, moving)) is not None:
            return [_merged(terms)]
        self._afford(self.inputs * _jaxprs.largest_output(equation))
        dense = [self.dense(x, v.aval) if m else x for x, v, m in zip(inputs, equation.invars, moving, strict=True)]
        each = jax.vmap(lambda *lane: _jaxprs.evaluate(jaxpr, equation, lane), [0 if m else None for m in moving])
        return [_whole(output) for output in each(*dense)]

    def _keep_factored(self, equation: Any, inputs: list[Any], moving: list[bool]) -> _Sum | None:
        """None where no rule applies. The map is linear, so a fixed array that is added or selected counts as 0."""
        name, parameters, shape = equation.primitive.name, equation.params, equation.outvars[0].aval.shape
        sums = [_promoted(value, len(shape)) if m else [] for value, m in zip(inputs, moving, strict=True)]
        first, source = inputs[0], equation.invars[0].aval.shape
        if name in ("add", "add_any"):
            return sums[0] + sums[1]
        if name in ("sub", "neg"):
            return (sums[0] if name == "sub" else []) + [term._replace(scale=-term.scale) for term in sums[-1]]
        if name == "mul" and sum(moving) == 1:
            return [term._replace(scale=term.scale * inputs[moving[0]]) for term in sums[0] + sums[1]]
        if name == "div" and not moving[1]:
            return [term._replace(scale=term.scale / inputs[1]) for term in sums[0]]
        if name == "select_n" and not moving[0]:
            cases = enumerate(sums[1:])
            return [t._replace(scale=jnp.where(first == case, t.scale, 0)) for case, terms in cases for t in terms]
        if name == "broadcast_in_dim":
            return _moved(first, dict(enumerate(parameters["broadcast_dimensions"])), len(shape))
        if name == "transpose":
            return _moved(first, {old: new for new, old in enumerate(parameters["permutation"])}, len(shape))
        if name in ("squeeze", "reshape") and (name == "squeeze" or parameters["dimensions"] is None):
            old, new = ([axis for axis, length in enumerate(s) if length != 1] for s in (source, shape))
            same = [source[axis] for axis in old] == [shape[axis] for axis in new]
            return _moved(first, dict(zip(old, new, strict=True)), len(shape)) if same else None
        if name == "reduce_sum":
            labels = _labels(len(source), parameters["axes"], (), 0, len(shape))
            return [self._contract(term, labels, source, [], shape) for term in first]
        if name == "dot_general" and sum(moving) == 1:
            return self._dot(equation, inputs, moving.index(True))
        return None

    def _dot(self, equation: Any, inputs: list[Any], side: int) -> _Sum | None:
        (summed, batch), output = equation.params["dimension_numbers"], equation.outvars[0].aval
        avals = [variable.aval for variable in equation.invars]
        if any(aval.dtype != output.dtype for aval in avals):
            return None
        starts = len(batch[0]), avals[0].ndim - len(summed[0])
        labels = [_labels(avals[i].ndim, summed[i], batch[i], starts[i], output.ndim) for i in (0, 1)]
        other = Factor.of(inputs[1 - side], labels[1 - side])
        return [self._contract(term, labels[side], avals[side].shape, [other], output.shape) for term in inputs[side]]

    def _contract(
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
            raise TooLarge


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
