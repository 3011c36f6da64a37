"""How a solve runs outside every transformation: a small one is compiled only once it has been used enough."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rhpe_jax._analysis.interpreter import Budget, OverBudget, Unsupported, interpreted
from rhpe_jax._analysis.walker import equations
from rhpe_jax._kernel.call import is_tested_version, qualifies
from rhpe_jax._outer.loop import Result
from rhpe_jax._verdict.status import Status

_STEPS_PER_EQUATION = 500  # NumPy takes this many in about the time that XLA needs to compile one equation.
_QUICK_CALLS = 1000  # By then unoptimised code may have lost as much time as optimising it takes.
# Each piece of work that is moved out of a loop would be one more kernel to compile.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_disable_hlo_passes": "while-loop-invariant-code-motion"}


def quick_when_called_plainly(solve: Callable[..., Result], compiled: Callable[..., Result]) -> Callable[..., Result]:
    """`compiled`, but for the first plain calls of a small problem.

    Those run `solve` in NumPy, and the next ones compile it without optimisation. Each stage is slower than the one
    after it, and lasts until it has lost about as much time as the next takes to compile.
    """
    older_emitters = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
    unoptimised = jax.jit(solve, compiler_options=_UNOPTIMISED | older_emitters)
    calls = itertools.count()

    @functools.cache
    def traced(tree: Any, *types: Any) -> _Traced:
        return _Traced(*jax.make_jaxpr(solve, return_shape=True)(*jax.tree.unflatten(tree, types)))

    def call(*arguments: Any) -> Result:
        leaves, tree = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return compiled(*arguments)
        program = traced(tree, *map(jax.typeof, leaves))
        if (result := program.in_numpy(leaves)) is not None:
            return result
        return (unoptimised if program.is_modest and next(calls) < _QUICK_CALLS else compiled)(*arguments)

    return call


class _Traced:
    def __init__(self, program: Any, shapes: Result):
        self._program, self._tree = program, jax.tree.structure(shapes)
        self._routine: Callable[..., Any] | None = None
        if is_tested_version():  # Another could give a primitive a parameter that its rule does not read.
            with contextlib.suppress(Unsupported):
                self._routine = interpreted(program, Budget(_STEPS_PER_EQUATION * sum(1 for _ in equations(program))))

    @functools.cached_property
    def is_modest(self) -> bool:
        return qualifies(self._program)

    def in_numpy(self, leaves: list[Any]) -> Result | None:
        """None if compiled code must do the solve."""
        if (routine := self._routine) is None or not _are_on_one_cpu(leaves):
            return None
        with contextlib.suppress(OverBudget):
            result = jax.tree.unflatten(self._tree, [np.array(part) for part in routine(*map(np.asarray, leaves))])
            # XLA simplifies formulas such as log(exp(x)) and mask * NaN, and so may succeed where NumPy has failed.
            if result.status != Status.STALLED and result.status != Status.NON_FINITE:
                return jax.device_put(result, next((leaf.device for leaf in leaves if leaf.committed), None))
        self._routine = None
        return None


def _are_on_one_cpu(leaves: list[Any]) -> bool:
    place, *others = {getattr(leaf, "device", None) for leaf in leaves}  # A sharding, for an array on a mesh.
    return not others and isinstance(place, jax.Device) and place.platform == "cpu"
