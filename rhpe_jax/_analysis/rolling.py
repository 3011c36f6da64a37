"""Turns what a Python loop has traced many times over into one batch.

Two equations are of a kind if they do the same to inputs of a kind. Neither can then depend on the other, so a kind
runs as one `vmap`. Every later stage takes time in proportion to the equations that are left.
"""

import collections
import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core, source_info_util

from rhpe_jax._analysis.definitions import kind
from rhpe_jax._analysis.entrywise import PRIMITIVES
from rhpe_jax._analysis.fingerprint import digest
from rhpe_jax._analysis.walker import CALLS, equations, evaluate, inner_jaxprs, variables

_LONG = 200  # Equations. A shorter function is left as it was written.
_MANY = 8  # Equations of a kind, or terms of a sum.
# Any other may have no rule for `vmap`, or one that hides something from the analyses.
_BATCHED = {*PRIMITIVES, *CALLS, "custom_jvp_call"} | set(
    """broadcast_in_dim squeeze reshape transpose rev slice dynamic_slice gather concatenate stack unstack split pad
    iota dot_general cumsum reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or""".split()
)


class _Lane(NamedTuple):
    batch: Array
    number: int


def rolled(closed: Any) -> Any:
    if len(closed.jaxpr.eqns) < _LONG or closed.effects:
        return closed
    return jax.make_jaxpr(lambda *inputs: _Run(closed, inputs).results())(*closed.in_avals)


def _with_sums_joined(jaxpr: Any) -> list[Any]:
    """The additions of Python's `sum` become one `add` with many inputs."""
    uses = collections.Counter(variables([*(atom for each in jaxpr.eqns for atom in each.invars), *jaxpr.outvars]))
    chains = dict[Any, list[Any]]()  # By their last result.
    for each in jaxpr.eqns:
        if each.primitive.name == "add":
            left, result = each.invars[0], each.outvars[0]
            goes_on = isinstance(left, core.Var) and left in chains and uses[left] == 1 and left.aval == result.aval
            chains[result] = chains.pop(left) if goes_on else []
            chains[result].append(each)
    long = {result: chain for result, chain in chains.items() if len(chain) >= _MANY}
    inner = {id(each) for chain in long.values() for each in chain[:-1]}

    def joined(each: Any) -> Any:
        chain = long.get(each.outvars[0]) if each.outvars else None
        return each.replace(invars=[chain[0].invars[0], *(link.invars[1] for link in chain)]) if chain else each

    return [joined(each) for each in jaxpr.eqns if id(each) not in inner]


def _kinds(listed: list[Any]) -> list[list[Any]]:
    """Each comes after the kinds that it reads. A value that many equations read is a kind of its own."""
    readers = collections.Counter(atom for each in listed for atom in set(variables(each.invars)))
    found, kind_of = dict[Hashable, list[Any]](), dict[Any, Hashable]()

    def of_input(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval
        return atom if readers[atom] >= _MANY else kind_of.get(atom, atom.aval)

    for each in listed:
        inputs, parameters = tuple(map(of_input, each.invars)), tuple(each.params.items())
        if each.primitive.name == "slice" and inputs[0] is each.invars[0]:  # A gather serves for any starts.
            parameters = each.params["strides"], each.outvars[0].aval
        key = (each.primitive, parameters, inputs) if _may_batch(each) and _is_hashable(parameters) else id(each)
        (members := found.setdefault(key, [])).append(each)
        kind_of.update({result: (id(members), place) for place, result in enumerate(each.outvars)})
    return list(found.values())


def _may_batch(equation: Any) -> bool:
    inner = (each for program in inner_jaxprs(equation) for each in equations(program))
    return all(kind(each) in _BATCHED for each in (equation, *inner))


def _is_hashable(value: Any) -> bool:
    return all(map(_is_hashable, value)) if isinstance(value, tuple) else isinstance(value, Hashable)


class _Run:
    def __init__(self, closed: Any, inputs: Sequence[Array]):
        self._jaxpr = closed.jaxpr
        self._values = dict(
            zip([*closed.jaxpr.constvars, *closed.jaxpr.invars], [*closed.consts, *inputs], strict=True)
        )

    def results(self) -> list[Array]:
        for members in _kinds(_with_sums_joined(self._jaxpr)):
            with source_info_util.user_context(members[0].source_info.traceback):
                if len(members) >= _MANY and any(_is_traced(self._raw(atom)) for atom in members[0].invars):
                    self._together(members)
                else:
                    for each in members:
                        self._values.update(zip(each.outvars, self._alone(each), strict=True))
        return list(map(self._one, self._jaxpr.outvars))

    def _raw(self, atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else self._values[atom]

    def _one(self, atom: Any) -> Array:
        value = self._raw(atom)
        return value.batch[value.number] if isinstance(value, _Lane) else value

    def _stacked(self, atoms: Sequence[Any]) -> Array:
        values = list(map(self._raw, atoms))
        if all(isinstance(value, _Lane) and value.batch is values[0].batch for value in values):
            numbers = np.array([value.number for value in values])
            return (
                values[0].batch
                if np.array_equal(numbers, np.arange(len(values[0].batch)))
                else values[0].batch[numbers]
            )
        if any(map(_is_traced, values)):
            return jnp.stack(list(map(self._one, atoms)))
        return jnp.asarray(np.stack(values), atoms[0].aval.dtype)

    def _sources(self, atoms: Sequence[Any]) -> list[list[int]]:
        """The atoms' places, in groups that come from one batch."""
        groups = collections.defaultdict[Hashable, list[int]](list)
        for place, value in enumerate(map(self._raw, atoms)):
            groups[id(value.batch) if isinstance(value, _Lane) else (place,)].append(place)
        return list(groups.values())

    def _alone(self, each: Any) -> list[Array]:
        name, atoms = each.primitive.name, each.invars
        if name == "add" and len(atoms) > 2:
            sums = (self._stacked([atoms[place] for place in group]).sum(0) for group in self._sources(atoms))
            return [functools.reduce(jnp.add, sums)]
        if name in ("concatenate", "stack") and len(atoms) >= _MANY:
            order = np.concatenate(groups := self._sources(atoms))
            entries = jnp.concatenate([self._stacked([atoms[place] for place in group]).ravel() for group in groups])
            ends = np.cumsum([atoms[place].aval.size for place in order])
            parts = np.split(np.arange(entries.size), ends[:-1])
            places = [parts[at].reshape(atom.aval.shape) for at, atom in zip(np.argsort(order), atoms, strict=True)]
            return [entries[getattr(np, name)(places, each.params.get("dimension", each.params.get("axis")))]]
        return evaluate(each, list(map(self._one, atoms)))

    def _together(self, members: list[Any]) -> None:
        first, columns = members[0], list(zip(*(each.invars for each in members), strict=True))
        if first.primitive.name == "slice" and all(atom is first.invars[0] for atom in columns[0]):
            array, fields = self._one(first.invars[0]), ("start_indices", "limit_indices", "strides")
            places = np.arange(array.size).reshape(array.shape)
            bounds = ([each.params[field] or [None] * array.ndim for field in fields] for each in members)
            results = [array.ravel()[np.stack([places[tuple(map(slice, *each))] for each in bounds])]]
        else:
            shared = [all(_is_same(atom, column[0]) for atom in column) for column in columns]
            inputs = [
                self._one(c[0]) if is_shared else self._stacked(c) for c, is_shared in zip(columns, shared, strict=True)
            ]
            # A literal of the first member's must give way to each lane's own.
            atoms = [
                atom if is_shared else core.Var(atom.aval) for atom, is_shared in zip(first.invars, shared, strict=True)
            ]
            lane = functools.partial(_evaluated, first.replace(invars=atoms))
            results = jax.vmap(lane, [None if flag else 0 for flag in shared], axis_size=len(members))(*inputs)
        for number, each in enumerate(members):
            self._values.update(
                {result: _Lane(batch, number) for result, batch in zip(each.outvars, results, strict=True)}
            )


def _is_traced(value: Any) -> bool:
    return isinstance(value, _Lane | jax.core.Tracer)


def _is_same(a: Any, b: Any) -> bool:
    """Literals are compared by their bits, since 0 and -0 are equal numbers."""
    return a is b or (isinstance(a, core.Literal) and isinstance(b, core.Literal) and digest(a.val) == digest(b.val))


def _evaluated(equation: Any, *inputs: Array) -> list[Array]:
    return [functools.reduce(jnp.add, inputs)] if equation.primitive.name == "add" else evaluate(equation, inputs)
