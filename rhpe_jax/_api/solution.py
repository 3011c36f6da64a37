"""What a solve returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from rhpe_jax._analysis.convexity import Diagnosis
from rhpe_jax._core.layout import Layout
from rhpe_jax._linalg.model import Summary
from rhpe_jax._measures.residuals import Residuals
from rhpe_jax._outer.certificate import Certificate
from rhpe_jax._outer.history import History, Stats
from rhpe_jax._verdict.status import Status

_FAULTS = 3  # The most that are printed.


class Report(NamedTuple):
    residuals: Residuals
    direction: Any
    certificate: Certificate
    ergodic_certificate: Certificate


@dataclasses.dataclass(frozen=True)
class Note:
    """All notes are equal, so that solutions stay one kind of pytree however each was found."""

    summary: Summary = dataclasses.field(compare=False)
    diagnose: Callable[[], Diagnosis] = dataclasses.field(
        compare=False, default=functools.partial(Diagnosis, False, ())
    )

    @functools.cached_property
    def diagnosis(self) -> Diagnosis:
        """It reads all the data, so it waits until it is asked for."""
        return self.diagnose()

    def __reduce__(self) -> tuple[Any, ...]:
        return Note, (self.summary, functools.partial(Diagnosis, *self.diagnosis))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of `solve`. It is a pytree, so under `vmap` every field gains a leading axis.

    Attributes:
        x: the point, shaped like `x0`.
        value: f at `x`.
        y, y_eq, y_bounds: multipliers shaped like g, eq and `x`, or None where that constraint is absent. They satisfy
            grad f + Jg' y + Jeq' y_eq + y_bounds = 0.
        status: an integer array that compares with `Status`.
        history: a `History` if one was asked for, or else None.
    """

    x: Any
    value: Array
    y: Any
    y_eq: Any
    y_bounds: Any
    status: Array
    history: History | None
    # Each array that leaves `jit` costs microseconds, so the fields that are seldom read travel packed.
    _counts: Array
    _packed_report: Array
    _memory: Array  # For a warm start.
    _report_layout: Layout = dataclasses.field(metadata={"static": True})
    _note: Note = dataclasses.field(metadata={"static": True})

    @property
    def structure(self) -> Summary:
        """The back end that solved the Newton systems, the sparsity that it found, and whether convexity is proved."""
        return self._note.summary._replace(convexity="proved" if self._note.diagnosis.is_proved else "checked")

    @property
    def _report(self) -> Report:
        return self._report_layout.unflatten(self._packed_report)

    @property
    def success(self) -> Array:
        """Whether `status` is `SOLVED`."""
        return self.status == int(Status.SOLVED)

    @property
    def residuals(self) -> Residuals:
        """`.stationarity`, `.feasibility` and `.complementarity`, in the user's units."""
        return self._report.residuals

    @property
    def stats(self) -> Stats:
        """`.extragradient_steps`, `.model_solves` and `.newton_steps`."""
        return Stats(*(self._counts[..., i] for i in range(len(Stats._fields))))

    @property
    def direction(self) -> Any:
        """If `UNBOUNDED`, a ray from `x`, shaped like it, that stays feasible while f falls. Otherwise zeros."""
        return self._report.direction

    @property
    def certificate(self) -> Certificate:
        """The pointwise triple, as flat `.x`, `.y`, `.p`, `.q` and `.eps`."""
        return self._report.certificate

    @property
    def ergodic_certificate(self) -> Certificate:
        """The triple averaged over the A-steps. If there were none, it is the pointwise one."""
        return self._report.ergodic_certificate

    def raise_unless_solved(self) -> "Solution":
        """Returns the solution if every problem in it is solved, and raises `RuntimeError` if not."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("The status is not known inside jit, vmap or grad. Call this outside, or use `success`.")
        if not np.all(self.success):
            raise RuntimeError(f"Not solved. {self!r}")
        return self

    def __repr__(self) -> str:
        if isinstance(self.status, jax.core.Tracer) or not isinstance(self.status, jax.Array | np.ndarray | np.integer):
            return f"Solution(x={self.x!r}, status={self.status!r}, ...)"
        if not getattr(self.status, "is_fully_addressable", True):
            return f"Solution: a batch of shape {self.status.shape}, held by several processes"
        host = jax.device_get(self)
        return "\n  ".join(_describe_batch(host) if np.ndim(host.status) else _describe_one(host))


def _describe_one(solution: Solution) -> list[str]:
    status, residuals, stats = Status(int(solution.status)), solution.residuals, solution.stats
    note = solution._note
    return [
        f"Solution: {status.name}. {status.message}",
        f"value      {solution.value:.8g}",
        "residuals  " + ", ".join(f"{name} {size:.1e}" for name, size in residuals._asdict().items()),
        f"steps      {stats.extragradient_steps} extragradient, {stats.model_solves} model solves, "
        f"{stats.newton_steps} Newton",
        *([] if note.summary.factorisation is None else [f"structure  {note.summary}"]),
        *_advice(solution, status),
    ]


def _advice(solution: Solution, *statuses: Status) -> list[str]:
    has_failed = not {Status.STALLED, Status.NONCONVEX, Status.MAX_STEPS}.isdisjoint(statuses)
    lines = [f"look at    {fault}." for fault in solution._note.diagnosis.faults[:_FAULTS]] if has_failed else []
    if Status.STALLED in statuses and solution.value.dtype == np.float32:
        lines.append(
            'precision  This solve was in float32. For float64, call jax.config.update("jax_enable_x64", True).'
        )
    return lines


def _describe_batch(solution: Solution) -> list[str]:
    statuses = solution.status
    lines = [f"Solution: a batch of {' x '.join(map(str, statuses.shape))}"]
    for code, total in zip(*np.unique(statuses, return_counts=True), strict=True):
        status, first = Status(code), ", ".join(map(str, np.argwhere(statuses == code)[0]))
        lines.append(f"{total} {status.name}" + (f", first at [{first}]. {status.message}" if status else ""))
    return lines + _advice(solution, *map(Status, np.unique(statuses)))
