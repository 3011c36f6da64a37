"""Entrywise losses, and their curvature averaged over a range.

A loss such as Huber's is nearly linear between its bends. Its Hessian shows only the bends that the point is on, so a
Newton step runs far past the others. The secant of its slope over a range shows every bend within that range.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rhpe_jax._analysis import graph
from rhpe_jax._analysis.definitions import kind
from rhpe_jax._analysis.degree import output_degrees
from rhpe_jax._analysis.entrywise import Form, facts
from rhpe_jax._analysis.expressions import Values
from rhpe_jax._analysis.graph import Block, Node, Step
from rhpe_jax._analysis.known import UNKNOWN
from rhpe_jax._analysis.walker import CALLS, equations, evaluate, inner_jaxprs, is_hidden
from rhpe_jax._core.arrays import epsilon
from rhpe_jax._core.control_flow import when
from rhpe_jax._core.problem import AFFINE, CONSTANT, GENERAL, Averaged

_RANGES = np.array([0.5, 2.0, 8.0])  # In multiples of the arguments' typical change. The nearer bends count more.
_WEIGHTS = np.tile(1 / _RANGES / np.sum(1 / _RANGES), 2)
_EXPONENTIALS, _LOGARITHMS = {"exp", "cosh"}, {"log", "log1p"}


class _Chain(NamedTuple):
    """Entrywise steps from one array."""

    argument: Node
    steps: tuple[Step, ...]
    degree: int

    def function(self, values: Values) -> Callable[[Array], Array]:
        def at(argument: Array) -> Array:
            local = {**values, self.argument: argument}
            for step in self.steps:
                local[step.outputs[0]] = evaluate(step.equation, [local[node] for node in step.inputs])[0]
            return local[self.steps[-1].outputs[0]]

        return at

    def slope(self, values: Values) -> Callable[[Array], Array]:
        return jax.grad(lambda argument: jnp.sum(self.function(values)(argument)))


def averaged(jaxpr: Any) -> Averaged | None:
    """None if the function has no such loss."""
    block = graph.build(jaxpr, [UNKNOWN] * (len(jaxpr.invars) - 1))
    if any(map(is_hidden, jaxpr.effects)) or not (losses := _losses(block)):
        return None

    def around(data: list[Array], x: Array, way: Array) -> Callable[[Array], Array]:
        def run(x: Array, visit: Callable[..., tuple[Any, Any]], extras: list[Array]) -> tuple[Array, list[Array]]:
            overrides = {node: functools.partial(visit, node, chain) for node, chain in losses.items()}
            (value,), handed = graph.run(block, [*data, x], overrides, dict(zip(losses, extras, strict=False)))
            return value, [handed[node] for node in losses]

        unknown = [jnp.full_like(each, jnp.nan) for each in run(x, _argument, [])[1]]  # Only their types are used.
        secants = when(jnp.any(way != 0), lambda: run(x, _secant, run(x - way, _argument, [])[1])[1], unknown)
        return lambda other: run(other, _parabola, secants)[0]

    return around


def _argument(node: Node, chain: _Chain, values: Values, _: None) -> tuple[Array, Array]:
    return values[node], values[chain.argument]


def _secant(node: Node, chain: _Chain, values: Values, before: Array) -> tuple[Array, Array]:
    here = values[chain.argument]
    change = jnp.sqrt(jnp.mean((here - before) ** 2))
    shifts = np.append(_RANGES, -_RANGES).astype(here.dtype) * change
    halves = jax.vmap(lambda shift: chain.slope(values)(here + shift) / (2 * shift))(shifts)
    secant = jnp.tensordot(_WEIGHTS.astype(here.dtype), halves, 1)
    return values[node], jnp.where(change > epsilon(here) ** 0.5 * jnp.abs(here), secant, jnp.nan)


def _parabola(_: Node, chain: _Chain, values: Values, secant: Array) -> tuple[Array, Array]:
    """With the loss's own value and slope. Its own curvature stays where a range leaves its domain or its branch."""
    here = lax.stop_gradient(values[chain.argument])
    slope, curvature = jax.jvp(chain.slope(values), (here,), (jnp.ones_like(here),))
    curvature = jnp.where(jnp.isfinite(secant) & (secant * curvature >= 0), secant, curvature)
    change = values[chain.argument] - here
    return chain.function(values)(here) + change * (slope + curvature / 2 * change), secant


def _losses(block: Block) -> dict[Node, _Chain]:
    """The longest chains that bend, and then run straight. An exponential's mean curvature would be far too large."""
    chains, found = dict[Node, _Chain](), dict[Node, _Chain]()
    for step in block.steps:
        found |= _losses(step.body) if step.body else {}
        parts = {node: chains.get(node) or _Chain(node, (), AFFINE) for node in step.inputs if node.varies}
        if len(arguments := {part.argument for part in parts.values()}) == 1 and _is_entrywise(step):
            (argument,), (result,) = arguments, step.outputs
            degrees = [parts[node].degree if node.varies else CONSTANT for node in step.inputs]
            earlier = dict.fromkeys(each for part in parts.values() for each in part.steps)
            if argument.aval.shape == result.aval.shape and jnp.issubdtype(argument.aval.dtype, jnp.floating):
                chains[result] = _Chain(argument, (*earlier, step), *output_degrees(step.equation, degrees))
    for node, chain in chains.items():
        is_last = node in block.outputs or any(user not in chains for user in node.users)
        is_real = node.aval.dtype == chain.argument.aval.dtype
        if is_last and is_real and chain.degree == GENERAL and _levels_off(chain):
            found[node] = chain
    return found


def _is_entrywise(step: Step) -> bool:
    return len(step.outputs) == 1 and step.equation is not None and all(facts(name).form for name in _names(step))


def _names(step: Step) -> set[str]:
    """Of what the step computes. A product of the argument with itself is a square, and a quotient by it a power."""
    name, varies = step.outputs[0].name, [node.varies for node in step.inputs]
    if name == "custom_jvp_call":
        inside = {kind(each) for body in inner_jaxprs(step.equation) for each in equations(body)}
        return inside - {*CALLS, name, "broadcast_in_dim"}
    if (name == "mul" and all(varies)) or (name == "integer_pow" and step.equation.params["y"] == 2):
        return {"square"}
    return {"pow" if name == "div" and varies[1] else name}


def _levels_off(chain: _Chain) -> bool:
    """Whether its slope looks bounded: a logarithm undoes each exponential, and a root or a kink each square."""
    curved = {name for step in chain.steps for name in _names(step) if facts(name).form is Form.CURVED}
    pairs = bool(curved & _EXPONENTIALS) == bool(curved & _LOGARITHMS) and ("sqrt" in curved) <= ("square" in curved)
    return bool(curved) and pairs and curved <= {*_EXPONENTIALS, *_LOGARITHMS, "square", "sqrt", "hypot", "logaddexp"}
