"""A jaxpr as a graph of values, with its calls inlined. A kink is a pattern in it, however the code was divided."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core, source_info_util
from jax.interpreters.partial_eval import dce_jaxpr

from rhpe_jax._analysis import known
from rhpe_jax._analysis.constants import Program, rebuild_scan, with_arrays_as_inputs
from rhpe_jax._analysis.definitions import definition, kind
from rhpe_jax._analysis.degree import output_degrees
from rhpe_jax._analysis.entrywise import FUNCTIONS, Form, named
from rhpe_jax._analysis.known import UNKNOWN, Known
from rhpe_jax._analysis.moves import MOVES
from rhpe_jax._analysis.walker import (
    CALLS,
    Rules,
    Walker,
    equations,
    evaluate,
    inner_jaxprs,
    is_from_jax,
    library_name,
    opened,
    portable_branch,
    scan_carry,
)
from rhpe_jax._core.problem import AFFINE, CONSTANT

LINK = "link"  # The name of a node that stands for any one of its inputs, as a scan's carry does.

# A custom rule on a body made of these is only a choice of slope at a kink, so the body may stand in for it.
_PIECEWISE_LINEAR = frozenset(
    [*named(Form.LINEAR), *named(Form.KINKED), *CALLS, *"custom_jvp_call mul lt le gt ge broadcast_in_dim".split()]
)
_FINITE = _PIECEWISE_LINEAR | MOVES | {*"reduce_sum reduce_max reduce_min cumsum dot_general square iota".split()}
_BY_NAME = frozenset([*FUNCTIONS, *"slogdet det _pinv inv solve _solve _interp".split()])


@dataclasses.dataclass(eq=False)
class Node:
    name: str
    aval: Any
    inputs: list["Node"]
    known: Known | None  # None if it depends on x.
    equation: Any = None
    output: int = 0  # Which of the equation's.
    repeats: tuple[int, ...] = ()  # The lengths of the scans around it.
    source: Any = None  # Where the user's code made it.
    users: list["Node"] = dataclasses.field(default_factory=list)
    serial: int = dataclasses.field(default_factory=itertools.count().__next__)  # Later nodes have larger ones.

    @property
    def varies(self) -> bool:
        return self.known is None

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def line(self) -> str:
        return source_info_util.summarize(self.source)


@dataclasses.dataclass(eq=False)
class Step:
    """One equation. A step with none passes its inputs on."""

    equation: Any
    inputs: list[Node]
    outputs: list[Node]
    body: "Block | None" = None


@dataclasses.dataclass(eq=False)
class Block:
    inputs: list[Node]
    constants: dict[Node, Any] = dataclasses.field(default_factory=dict)
    steps: list[Step] = dataclasses.field(default_factory=list)
    outputs: list[Node] = dataclasses.field(default_factory=list)

    def nodes(self) -> Iterator[Node]:
        """Those of scans' bodies too. Each comes after its inputs, but for a carry."""
        yield from (*self.inputs, *self.constants)
        for step in self.steps:
            yield from (*(step.body.nodes() if step.body else ()), *step.outputs)


def build(jaxpr: Any, data: Sequence[Known]) -> Block:
    """The last input is x."""
    block = Block([Node("input", v.aval, [], value) for v, value in zip(jaxpr.invars, [*data, None], strict=True)])
    builder = _Builder(block, ())
    block.outputs = list(map(builder.own_copy, builder.run(jaxpr, block.inputs)))
    for node in block.nodes():
        for source in node.inputs:
            source.users.append(node)
    return block


class _Builder(Walker[Node]):
    rules = Rules()

    def __init__(self, block: Block, repeats: tuple[int, ...]):
        self.block, self.repeats, self.source = block, repeats, None

    def constant(self, value: Any) -> Node:
        self.block.constants[node := Node("constant", jax.typeof(value), [], Known.of(value))] = value
        return node

    def apply(self, equation: Any, inputs: list[Node]) -> list[Node]:
        name = kind(equation)
        if (equation.effects and name not in CALLS) or not any(node.varies for node in inputs):
            return self.default(equation, inputs)
        if (branch := portable_branch(equation)) is not None:
            return self.run(branch, inputs[1:])
        if name == "scan":
            return self._scan(equation, inputs)
        if name == "cond" and all(kind(e) in _FINITE for body in inner_jaxprs(equation) for e in equations(body)):
            return self._selected(equation, inputs)
        if (body := definition(equation)) is not None:
            return self.run(body, inputs)
        if name not in (*CALLS, "custom_jvp_call") or _known_name(equation):
            return self.default(equation, inputs)
        body = inner_jaxprs(equation)[0]
        is_plain = name in CALLS or library_name(equation) == "_logsumexp_impl"  # JAX 0.12 gives that a rule.
        if not is_plain and not all(kind(each) in _PIECEWISE_LINEAR for each in equations(body)):
            return self.default(equation, inputs)
        # JAX traces its own functions once, so their lines are those of whoever called them first.
        outside, self.source = self.source, self.source or (equation.source_info if is_from_jax(body) else None)
        outputs, self.source = self.run(body, inputs), outside
        return outputs

    def default(self, equation: Any, inputs: list[Node]) -> list[Node]:
        inputs = list(map(self.own_copy, inputs))
        fixed = [node.known for node in inputs if node.known is not None]
        values: Sequence[Known | None] = [None] * len(equation.outvars)
        if len(fixed) == len(inputs):
            values = known.results(equation, fixed)
        name, source = _known_name(equation) or equation.primitive.name, self.source or equation.source_info
        pairs = enumerate(zip(equation.outvars, values, strict=True))
        outputs = [Node(name, v.aval, inputs, value, equation, i, self.repeats, source) for i, (v, value) in pairs]
        self.block.steps.append(Step(equation, inputs, outputs))
        return outputs

    def own_copy(self, node: Node) -> Node:
        """Eigenvalues may be bounded above in one place and below in another, so each use is a kink of its own."""
        if node.name not in ("eigh", "svd") or not node.varies:
            return node
        copy = Node("spectrum", node.aval, [node], None, node.equation, node.output, node.repeats, node.source)
        self.block.steps.append(Step(None, [node], [copy]))
        return copy

    def _selected(self, equation: Any, inputs: list[Node]) -> list[Node]:
        """Branches that are finite everywhere may all be computed."""
        results = []
        for cases in zip(*(self.run(body, inputs[1:]) for body in equation.params["branches"]), strict=True):
            operands = [inputs[0], *cases]
            choice = jax.make_jaxpr(lax.select_n)(*(node.aval for node in operands)).eqns[-1]
            results += self.default(choice.replace(source_info=equation.source_info), operands)
        return results

    def _scan(self, equation: Any, inputs: list[Node]) -> list[Node]:
        body, carry = equation.params["jaxpr"], scan_carry(equation)
        degrees = output_degrees(equation, [AFFINE if node.varies else CONSTANT for node in inputs])
        states = [UNKNOWN if degree == CONSTANT else None for degree in degrees]
        values = [node.known if i < carry.start or node.varies else UNKNOWN for i, node in enumerate(inputs)]
        values[carry] = states[: carry.stop - carry.start]
        inner = Block(
            [Node(LINK, v.aval, [n], value) for v, n, value in zip(opened(body).invars, inputs, values, strict=True)]
        )
        inner.outputs = _Builder(inner, (*self.repeats, equation.params["length"])).run(body, inner.inputs)
        for link, result in zip(inner.inputs[carry], inner.outputs, strict=False):
            link.inputs.append(result)
        ends = zip(equation.outvars, inner.outputs, states, strict=True)
        outputs = [Node(LINK, v.aval, [result], value) for v, result, value in ends]
        self.block.steps.append(Step(equation, inputs, outputs, inner))
        return outputs


def _known_name(equation: Any) -> str | None:
    """For the functions of JAX's that are better known by name than by their bodies."""
    return name if (name := library_name(equation)) in _BY_NAME else None


# Takes the values so far and the node's own extra input. Returns the node's new value and something to hand out.
Override = Callable[[Mapping[Node, Any], Any], tuple[Any, Any]]


def run(
    block: Block, inputs: Sequence[Any], overrides: Mapping[Node, Override], extras: Mapping[Node, Any]
) -> tuple[list[Any], dict[Node, Any]]:
    """Evaluates the block. Within scans, extra inputs and what is handed out have the steps as leading axes."""
    values, handed = dict(zip(block.inputs, inputs, strict=True)) | block.constants, dict[Node, Any]()
    for step in block.steps:
        operands = [values[node] for node in step.inputs]
        inside = [node for node in step.body.nodes() if node in overrides] if step.body else []
        if inside:
            results, more = _run_scan(step, operands, {node: overrides[node] for node in inside}, extras)
            handed |= more
        else:
            results = operands if step.equation is None else evaluate(step.equation, operands)
        values.update(zip(step.outputs, results, strict=True))
        for node in step.outputs:
            if node in overrides:
                new, handed[node] = overrides[node](values, extras.get(node))
                values[node] = jnp.broadcast_to(new, node.aval.shape).astype(node.aval.dtype)
    return [values[node] for node in block.outputs], handed


def traced(function: Callable[..., Any], *avals: Any) -> Program:
    """For a function that runs a block. What it overrode is dropped, or would count in the degree and the patterns."""
    jaxpr, constants = with_arrays_as_inputs(jax.make_jaxpr(function)(*avals))
    return Program(dce_jaxpr(jaxpr, True, instantiate=True)[0], constants)


def closed(function: Callable[..., Any], *avals: Any) -> Any:
    jaxpr, constants = traced(function, *avals)
    count = len(constants)
    return core.ClosedJaxpr(jaxpr.replace(constvars=jaxpr.invars[:count], invars=jaxpr.invars[count:]), constants)


def _run_scan(
    step: Step, operands: list[Any], overrides: Mapping[Node, Override], extras: Mapping[Node, Any]
) -> tuple[list[Any], dict[Node, Any]]:
    def body(*inputs: Any) -> list[Any]:
        assert step.body is not None
        own = dict(zip(overrides, inputs[len(operands) :], strict=True))
        outputs, handed = run(step.body, inputs[: len(operands)], overrides, own)
        return [*outputs, *(handed[node] for node in overrides)]

    results = rebuild_scan(step.equation, [body], [*operands, *map(extras.get, overrides)])
    return results[: len(step.outputs)], dict(zip(overrides, results[len(step.outputs) :], strict=True))
