"""What a jaxpr tells about a user's function, exactly and at trace time."""

import functools
import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# Degrees as a polynomial in x. GENERAL stands for everything else.
CONSTANT, AFFINE, QUADRATIC, GENERAL = range(4)

MATRIX_SPEED = 4

# An index or a predicate that depends on x is GENERAL, so the largest degree is right for these too.
_LINEAR = frozenset(
    [
        "add",
        "add_any",
        "sub",
        "neg",
        "reduce_sum",
        "cumsum",
        "copy",
        "copy_p",
        "reshape",
        "squeeze",
        "transpose",
        "broadcast_in_dim",
        "rev",
        "pad",
        "tile",
        "concatenate",
        "stack",
        "unstack",
        "split",
        "slice",
        "dynamic_slice",
        "dynamic_update_slice",
        "gather",
        "scatter",
        "scatter-add",
        "select_n",
        "pvary",
        "reshard",
        "sharding_constraint",
    ]
)
_BILINEAR = frozenset({"mul", "dot_general", "conv_general_dilated"})
_CALLS = frozenset({"jit", "pjit", "closed_call", "checkpoint", "remat2"})
_CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_RULE_PARAMETERS = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})


def degree(jaxpr: Any) -> int:
    """An upper bound on the degree of the outputs in the last input."""
    inputs = [CONSTANT] * (len(jaxpr.invars) - 1) + [AFFINE]
    return max(_degrees(jaxpr, inputs), default=CONSTANT)


def _degrees(jaxpr: Any, inputs: Sequence[int]) -> list[int]:
    jaxpr = _opened(jaxpr)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[int]:
        return [CONSTANT if isinstance(v, core.Literal) else known.get(v, CONSTANT) for v in variables]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _equation_degrees(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _equation_degrees(equation: Any, inputs: list[int]) -> list[int]:
    name, parameters, highest = equation.primitive.name, equation.params, max(inputs, default=CONSTANT)
    if highest == CONSTANT:
        result = CONSTANT
    elif name in _CALLS:
        return _degrees(next(core.jaxprs_in_params(parameters)), inputs)
    elif name == "scan":
        return _scan_degrees(equation, inputs)
    elif name == "cond" and inputs[0] == CONSTANT:
        branches = [_degrees(branch, inputs[1:]) for branch in parameters["branches"]]
        return [max(output) for output in zip(*branches, strict=True)]
    elif not all(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.outvars):
        result = GENERAL
    elif name in _LINEAR or name == "convert_element_type" or (name == "div" and inputs[1] == CONSTANT):
        result = highest
    elif name in _BILINEAR:
        result = sum(inputs)
    elif name == "square":
        result = 2 * highest
    elif name == "integer_pow" and parameters["y"] >= 0:
        result = parameters["y"] * highest
    else:
        result = GENERAL
    return [min(result, GENERAL)] * len(equation.outvars)


def _scan_degrees(equation: Any, inputs: list[int]) -> list[int]:
    # Scanned inputs and outputs have one more axis outside the body than inside; the carry has not.
    body = _opened(equation.params["jaxpr"])
    unscanned = sum(a.aval.ndim == b.aval.ndim for a, b in zip(equation.invars, body.invars, strict=True))
    carried = sum(a.aval.ndim == b.aval.ndim for a, b in zip(equation.outvars, body.outvars, strict=True))
    carry, inputs = slice(unscanned - carried, unscanned), list(inputs)
    while True:
        outputs = _degrees(body, inputs)
        raised = [max(pair) for pair in zip(inputs[carry], outputs[:carried], strict=True)]
        if raised == inputs[carry]:
            return raised + outputs[carried:]
        inputs[carry] = raised


def _opened(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def equations(jaxpr: Any) -> Iterator[Any]:
    for equation in _opened(jaxpr).eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def needs_reverse_mode(jaxpr: Any) -> bool:
    """Whether a `custom_vjp` inside rules forward mode out."""
    return any(equation.primitive.name == "custom_vjp_call" for equation in equations(jaxpr))


def widest(jaxpr: Any) -> int:
    """The size of the largest intermediate array that depends on the last input."""
    reached, size = {jaxpr.invars[-1]}, 1
    for equation in jaxpr.eqns:
        if reached.intersection(_variables(equation.invars)):
            reached.update(equation.outvars)
            size = max(size, largest_output(equation))
    return size


def largest_output(equation: Any) -> int:
    """Of the equation or of any inside it."""
    inner = [e for sub in core.jaxprs_in_params(equation.params) for e in equations(sub)]
    return max((getattr(v.aval, "size", 1) for e in [equation, *inner] for v in e.outvars), default=1)


def work(jaxpr: Any) -> float:
    """A rough cost, in entries read. A product of two matrices gets `MATRIX_SPEED` multiplications for each."""
    total = 0.0
    for equation in _opened(jaxpr).eqns:
        sizes = [getattr(v.aval, "size", 1) for v in (*equation.invars, *equation.outvars)]
        if inner := list(core.jaxprs_in_params(equation.params)):
            total += equation.params.get("length", 1) * sum(map(work, inner))
        elif equation.primitive.name == "dot_general":
            summed = equation.params["dimension_numbers"][0][0]
            depth = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
            total += max(*sizes, sizes[-1] * depth / MATRIX_SPEED)
        else:
            total += max(sizes, default=0)
    return total


def evaluate(jaxpr: Any, equation: Any, inputs: Sequence[Any]) -> list[Any]:
    """Runs one of the jaxpr's equations."""
    given = {v: value for v, value in zip(equation.invars, inputs, strict=True) if not isinstance(v, core.Literal)}
    alone = jaxpr.replace(constvars=[], invars=list(given), outvars=equation.outvars, eqns=[equation])
    return jax.core.eval_jaxpr(alone, [], *given.values())


def split(jaxpr: Any) -> tuple[Any, Any]:
    """Separates the work that does not depend on the last input, so that it can run once, before the loop.

    The first jaxpr maps the constants and the other inputs to what the second needs beside the last input.
    """
    data = [*jaxpr.constvars, *jaxpr.invars[:-1]]
    ready, before, after = set(data), [], []
    for equation in jaxpr.eqns:
        inputs = _variables(equation.invars)
        # A broadcast costs nothing where it is fused, and memory where it is stored.
        stays = equation.effects or equation.primitive.name in ("broadcast_in_dim", "iota")
        if stays or not ready.issuperset(inputs):
            after.append(equation)
        else:
            before.append(equation)
            ready.update(equation.outvars)
    used = _variables([v for equation in after for v in equation.invars] + list(jaxpr.outvars))
    passed = [v for v in dict.fromkeys(used) if v in ready]
    return (
        jaxpr.replace(constvars=[], invars=data, outvars=passed, eqns=before),
        jaxpr.replace(constvars=[], invars=[*passed, jaxpr.invars[-1]], eqns=after),
    )


def substitute(jaxpr: Any, stand_in: Callable[[Any], Callable[..., Any] | None]) -> Any:
    """Replaces each equation, at any depth, for which `stand_in` gives a function of its inputs and parameters."""

    @functools.cache
    def call_of(function: Callable[..., Any], parameters: Any, avals: Any) -> Any:
        inputs = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
        return _opened(jax.make_jaxpr(jax.jit(functools.partial(function, **dict(parameters))))(*inputs)).eqns[-1]

    def replaced(equation: Any) -> Any:
        if function := stand_in(equation):
            call = call_of(function, tuple(equation.params.items()), tuple(v.aval for v in equation.invars))
            return call.replace(invars=equation.invars, outvars=equation.outvars)
        inner = {k: visit(v) for k, v in equation.params.items() if any(core.jaxprs_in_params({k: v}))}
        return equation.replace(params=equation.params | inner) if inner else equation

    @functools.cache  # A jaxpr that is called twice stays one jaxpr, and is lowered once.
    def visit(jaxpr: Any) -> Any:
        if isinstance(jaxpr, tuple):
            return tuple(map(visit, jaxpr))
        if not isinstance(jaxpr, core.Jaxpr):
            return jaxpr.replace(jaxpr=visit(jaxpr.jaxpr))
        return jaxpr.replace(eqns=[replaced(equation) for equation in jaxpr.eqns])

    return visit(jaxpr)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def fingerprint(jaxpr: Any, constants: Sequence[Any]) -> Hashable:
    """A key that two traces share only if they compute the same thing from the same inputs."""
    # A custom rule keeps its own reference to the arrays it closes over, so their values are part of the program.
    rules_hold_data = any(e.primitive.name in _CUSTOM_RULES and e.params.get("num_consts") for e in equations(jaxpr))
    return _describe_jaxpr(jaxpr), _describe(constants) if rules_hold_data else None


def _describe_jaxpr(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def names(variables: Sequence[Any]) -> Hashable:
        return tuple(
            (v.aval, _describe(v.val) if isinstance(v, core.Literal) else numbers.setdefault(v, len(numbers)))
            for v in variables
        )

    def line(equation: Any) -> Hashable:
        parameters = [item for item in equation.params.items() if item[0] not in _RULE_PARAMETERS]
        return equation.primitive, _describe(parameters), names(equation.invars), names(equation.outvars)

    return names(jaxpr.constvars), names(jaxpr.invars), tuple(map(line, jaxpr.eqns)), names(jaxpr.outvars)


def _describe(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        return _describe_jaxpr(_opened(value)), _describe(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, jax.core.Tracer):
        return object()  # Equal to nothing, so never reused.
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, float) or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return object()
    return value
