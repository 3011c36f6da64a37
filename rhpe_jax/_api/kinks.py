"""Lifts the kinks in a traced problem, if it has any."""

from typing import NamedTuple

from rhpe_jax._analysis.constants import Program
from rhpe_jax._analysis.degree import degree
from rhpe_jax._analysis.domains import domain
from rhpe_jax._analysis.fingerprint import fingerprint
from rhpe_jax._analysis.known import Findings
from rhpe_jax._analysis.lifting.rewrite import Found, rewrite
from rhpe_jax._analysis.lifting.selection import Lifts
from rhpe_jax._api.tracing import Trace, Traced
from rhpe_jax._core.cones.cone import Cone
from rhpe_jax._core.lifting import Lifting
from rhpe_jax._core.problem import GENERAL
from rhpe_jax._core.settings import own_settings

_FOUND = Findings[Found](most=32)


class Lifted(NamedTuple):
    """The problem that the loop solves."""

    objective: Trace
    rows: Trace
    fallbacks: tuple[Lifts, ...] = ()
    lifting: Lifting | None = None
    cones: tuple[Cone, ...] = ()


def lifted(traced: Traced, lifts: Lifts, has_bounds: bool) -> Lifted:
    """The kinks that are not lifted are only marked, to be examined at the answer."""
    objective, rows, layouts = traced.objective, traced.rows, traced.layouts
    jaxprs, data = [each.program.jaxpr for each in (objective, rows)], [*objective.program.data, *rows.program.data]
    if max(map(degree, jaxprs)) < GENERAL:
        return Lifted(objective, rows)
    rules = objective.rules, rows.rules
    key = *map(fingerprint, jaxprs), rules, layouts.g.size, lifts, has_bounds
    with own_settings():
        found, fallbacks = _FOUND.get(
            key, data, lambda known: rewrite(jaxprs[0], jaxprs[1], known, layouts.g.size, lifts, has_bounds)
        )
        if found is None:
            return Lifted(objective, rows, fallbacks)
        parts = enumerate((objective, rows) if lifts == Lifts.SMOOTH else ())
        domains = tuple((own := domain(each.program, (key, place))) and own.arguments for place, each in parts)
    lifting = Lifting(
        key=(key, *(each and fingerprint(each) for each in (found.start, found.original, *domains))),
        start=found.start,
        original=found.original,
        domains=domains,
        data_counts=(len(objective.program.data), len(rows.program.data)),
        variables=layouts.x.size,
        inequalities=layouts.g.size,
        other_rows=jaxprs[1].outvars[0].aval.size - layouts.g.size,
        added_rows=found.inequalities,
        suspects=found.suspects,
    )
    objective, rows = (Trace(Program(part.jaxpr, [*part.data, *data]), rules) for part in (found.objective, found.rows))
    return Lifted(objective, rows, fallbacks, lifting, found.cones)
