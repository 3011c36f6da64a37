"""Values that are known while tracing. Each is computed only if an analysis asks for it."""

import collections
import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh

from rhpe_jax._analysis.fingerprint import digest
from rhpe_jax._analysis.walker import evaluate
from rhpe_jax._numpy import arithmetic, moves

Finding = TypeVar("Finding")

_IN_NUMPY = arithmetic.RULES | moves.RULES


@contextlib.contextmanager
def on_the_spot() -> Iterator[None]:
    """JAX operations run at once in this block, whatever is being traced around it."""
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        yield


class Known:
    """A value that does not depend on x. Its `array` is None if it is traced, or cannot be computed here."""

    def __init__(self, compute: Callable[[], Any]):
        self._compute = compute

    @classmethod
    def of(cls, value: Any) -> "Known":
        return cls(lambda: value if _is_concrete(value) else None)

    @functools.cached_property
    def array(self) -> np.ndarray | None:
        value = self._compute()
        return None if value is None else np.asarray(value)


UNKNOWN = Known(lambda: None)


def _is_concrete(value: Any) -> bool:
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return not isinstance(value, jax.core.Tracer | jax.ref.Ref) and not is_key


def computed(equation: Any, arrays: Sequence[Any]) -> Sequence[Any]:
    """NumPy serves where it can, since JAX would compile the equation for each shape."""
    arrays = [np.asarray(array, atom.aval.dtype) for array, atom in zip(arrays, equation.invars, strict=True)]
    are_plain = all(atom.aval.dtype.kind in "biuf" for atom in (*equation.invars, *equation.outvars))
    if not (are_plain and (rule := _IN_NUMPY.get(equation.primitive.name)) and (function := rule(equation))):
        return evaluate(equation, arrays)
    with np.errstate(all="ignore"):
        return function(*arrays) if equation.primitive.multiple_results else [function(*arrays)]


def results(equation: Any, inputs: Sequence[Known]) -> list[Known]:
    if equation.primitive.name == "pvary":
        return list(inputs)

    @functools.cache
    def compute() -> Sequence[Any]:
        # Whatever goes wrong, from a callback's error to a chain too long to follow, only costs knowledge.
        with contextlib.suppress(Exception), on_the_spot():
            arrays = [each.array for each in inputs]
            if not equation.effects and not any(array is None for array in arrays):
                return [output if _is_concrete(output) else None for output in computed(equation, arrays)]
        return [None] * len(equation.outvars)

    return [Known(functools.partial(lambda i: compute()[i], i)) for i in range(len(equation.outvars))]


class Findings(Generic[Finding]):
    """Remembers what an analysis found for a program, for as long as the data that it read stay the same."""

    def __init__(self, most: int):
        self._most = most
        self._kept: collections.OrderedDict[Hashable, tuple[dict[int, Hashable], Finding]] = collections.OrderedDict()

    def get(self, key: Hashable, data: Sequence[Any], analyse: Callable[[list[Known]], Finding]) -> Finding:
        def summary(index: int) -> Hashable:
            return digest(data[index]) if _is_concrete(data[index]) else None

        def watched(index: int) -> Any:
            read[index] = summary(index)
            return Known.of(data[index]).array

        kept = self._kept.pop(key, None)
        if kept is None or any(summary(index) != seen for index, seen in kept[0].items()):
            read: dict[int, Hashable] = {}
            kept = read, analyse([Known(functools.partial(watched, index)) for index in range(len(data))])
        self._kept[key] = kept
        while len(self._kept) > self._most:
            self._kept.popitem(last=False)
        return kept[1]
