"""Lifts the kinks in a traced problem, if it has any."""

from typing import Any, NamedTuple

from jax.extend import core

from rhpe_jax._analysis.constants import Program
from rhpe_jax._analysis.fingerprint import fingerprint
from rhpe_jax._analysis.graph import KINKS
from rhpe_jax._analysis.known import Findings
from rhpe_jax._analysis.lifting.rewrite import Rewritten, rewrite
from rhpe_jax._analysis.lifting.selection import Lifts
from rhpe_jax._analysis.walker import equations
from rhpe_jax._api.tracing import Trace, Traced
from rhpe_jax._core.cones.cone import Cone
from rhpe_jax._core.lifting import Lifting
from rhpe_jax._core.settings import own_settings

_FOUND = Findings[Rewritten | None](most=32)


class Lifted(NamedTuple):
    """The problem that the loop solves."""

    objective: Trace
    rows: Trace
    lifting: Lifting | None = None
    cones: tuple[Cone, ...] = ()
    fallback: Lifts | None = None
    lines: tuple[str, ...] = ()


def lifted(traced: Traced, lifts: Lifts, has_bounds: bool) -> Lifted:
    """The kinks that are not lifted are only marked, to be examined at the answer."""
    objective, rows, layouts = traced.objective, traced.rows, traced.layouts
    jaxprs, data = [each.program.jaxpr for each in (objective, rows)], [*objective.program.data, *rows.program.data]
    if not any(equation.primitive.name in KINKS for jaxpr in jaxprs for equation in equations(jaxpr)):
        return Lifted(objective, rows)
    rules = objective.rules, rows.rules
    key = *map(fingerprint, jaxprs), rules, layouts.g.size, lifts, has_bounds
    with own_settings():
        found = _FOUND.get(
            key, data, lambda known: rewrite(jaxprs[0], jaxprs[1], known, layouts.g.size, lifts, has_bounds)
        )
    if found is None:
        return Lifted(objective, rows)

    def closed(program: Program) -> Any:
        own = len(program.data)
        return core.ClosedJaxpr(
            program.jaxpr.replace(constvars=program.jaxpr.invars[:own], invars=program.jaxpr.invars[own:]), program.data
        )

    lifting = Lifting(
        key=(key, fingerprint(closed(found.start)), fingerprint(closed(found.original))),
        start=closed(found.start),
        original=closed(found.original),
        data_count=len(data),
        variables=layouts.x.size,
        inequalities=layouts.g.size,
        other_rows=jaxprs[1].outvars[0].aval.size - layouts.g.size,
        added_rows=found.inequalities,
        suspects=found.suspects,
    )
    objective, rows = (Trace(Program(part.jaxpr, [*part.data, *data]), rules) for part in (found.objective, found.rows))
    return Lifted(objective, rows, lifting, found.cones, found.fallback, found.lines)
