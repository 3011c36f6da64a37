"""Turns what a traced function closes over into inputs, so that new values need no new compilation."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend import core

from rhpe_jax._analysis.walker import CALLS, call_equation, inner_jaxprs, is_from_jax, opened, scan_carry

Functions = Sequence[Callable[..., list[Any]]]


class Program(NamedTuple):
    """A jaxpr that closes over nothing, and the values of its first inputs."""

    jaxpr: Any
    data: list[Any]


def with_arrays_as_inputs(closed: Any) -> Program:
    jaxpr = opened(closed)
    explicit = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return Program(explicit, list(getattr(closed, "consts", ())))


def with_numbers_as_inputs(closed: Any) -> Program:
    """Python numbers too, and whatever the user's own loops, branches and jitted functions close over."""
    jaxpr, data = with_arrays_as_inputs(closed)
    added: dict[Any, Any] = {}

    def new_input(aval: Any, value: Any) -> Any:
        added[variable := core.Var(aval)] = value
        return variable

    def freed(atom: Any) -> Any:
        return new_input(atom.aval, atom.val) if isinstance(atom, core.Literal) else atom

    def rebuilt(equation: Any) -> Any:
        inputs, rebuild = list(map(freed, equation.invars)), _REBUILDERS.get(equation.primitive.name)
        programs = inner_jaxprs(equation)
        is_fixed = (
            rebuild is None
            or (rebuild is _call and is_from_jax(programs[0]))
            or equation.effects
            or equation.params.get("branches_platforms")
        )
        inner = [] if is_fixed else list(map(with_numbers_as_inputs, programs))
        if rebuild is None or not any(program.data for program in inner):
            return equation.replace(invars=inputs)
        extra = [[new_input(v.aval, value) for v, value in zip(p.jaxpr.invars, p.data, strict=False)] for p in inner]

        def function(extra: list[list[Any]], *operands: Any) -> Any:
            parts = [functools.partial(jax.core.eval_jaxpr, p.jaxpr, [], *e) for p, e in zip(inner, extra, strict=True)]
            return rebuild(equation, parts, operands)

        return call_equation(function, (extra, *inputs), equation.outvars)

    equations, outputs = list(map(rebuilt, jaxpr.eqns)), list(map(freed, jaxpr.outvars))
    return Program(
        jaxpr.replace(invars=[*added, *jaxpr.invars], outvars=outputs, eqns=equations), [*added.values(), *data]
    )


def _call(equation: Any, functions: Functions, operands: Sequence[Any]) -> Any:
    (function,) = functions
    return (jax.checkpoint(function) if equation.primitive.name in ("checkpoint", "remat2") else function)(*operands)


def _cond(equation: Any, branches: Functions, operands: Sequence[Any]) -> Any:
    index, *rest = operands
    return lax.switch(index, branches, *rest)


def rebuild_scan(equation: Any, functions: Functions, operands: Sequence[Any]) -> Any:
    """The scan again, with another body. That may return more scanned outputs than the old one."""
    (body,), carry = functions, scan_carry(equation)
    fixed, first, scanned = operands[: carry.start], list(operands[carry]), list(operands[carry.stop :])

    def step(state: list[Any], entries: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(*fixed, *state, *entries)
        return outputs[: len(state)], outputs[len(state) :]

    last, stacked = lax.scan(step, first, scanned, **{k: equation.params[k] for k in ("length", "reverse", "unroll")})
    return [*last, *stacked]


_REBUILDERS = dict.fromkeys(CALLS, _call) | {"cond": _cond, "scan": rebuild_scan}
