"""Writes the lifted problem, and the programs that lead to it and back."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._analysis import graph
from rhpe_jax._analysis.constants import Program
from rhpe_jax._analysis.expressions import Values
from rhpe_jax._analysis.graph import Block, Node, Override
from rhpe_jax._analysis.known import Known
from rhpe_jax._analysis.lifting.ranks import is_ordered, lines_of
from rhpe_jax._analysis.lifting.selection import Lifts, Selection, select
from rhpe_jax._analysis.lifting.sites import Site
from rhpe_jax._core.cones.cone import Cone
from rhpe_jax._core.cones.membership import batched
from rhpe_jax._core.cones.semidefinite import real_form
from rhpe_jax._core.control_flow import alike
from rhpe_jax._core.layout import Layout, flatten
from rhpe_jax._core.lifting import Suspect


class Rewritten(NamedTuple):
    """Each program has its own constants as its data. Its further inputs are the user's data, and then as listed."""

    objective: Program  # Of x and the lifted variables.
    rows: Program  # Likewise: those of g, the lifted plain ones, the user's others, and the lifted cones'.
    start: Any  # A closed jaxpr, from x to the lifted variables.
    original: Any  # Another, from a nudge to each suspect, and x, to f, the user's rows and the suspects' arguments.
    inequalities: int
    cones: tuple[Cone, ...]
    suspects: tuple[Suspect, ...]


class Found(NamedTuple):
    rewritten: Rewritten | None  # None if there is nothing to lift or to examine.
    fallbacks: tuple[Lifts, ...] = ()  # What to try in turn, if the solve fails.


def rewrite(
    objective: Any, rows: Any, data: Sequence[Known], inequalities: int, lifts: Lifts, has_bounds: bool
) -> Found:
    """`data` is that of both jaxprs, in turn."""
    own = len(objective.invars) - 1
    blocks = graph.build(objective, data[:own]), graph.build(rows, data[own:])
    selections = select(blocks[0], None, lifts, has_bounds), select(blocks[1], inequalities, lifts, has_bounds)
    fallbacks = [Lifts.SMOOTH, Lifts.ALL] * any(each.could_lift_more for each in selections)
    fallbacks += sorted(each.fallback for each in selections if each.fallback is not None)[:1]
    is_changed = any(each.lifted or each.suspects for each in selections)
    return Found(_Writer(blocks, selections, inequalities).write() if is_changed else None, tuple(fallbacks))


def _passed_on(node: Node, values: Values, _: None) -> tuple[Array, Array]:
    value = next(values[source] for source in node.inputs if source.varies)
    return value, value


def _is_complex(ordered: Node) -> bool:
    return ordered.inputs[0].aval.dtype.kind == "c"


def _by_real_form(node: Node, values: Values, _: None) -> tuple[Array, Array]:
    """The interpreter decomposes only real matrices."""
    lines = np.arange(math.prod(node.aval.shape[:-1])).reshape(node.aval.shape[:-1])
    matrices = jnp.moveaxis(real_form(lines_of(node, values, lines)), (0, 1), (-2, -1))
    value = (jnp.linalg.eigvalsh if node.name == "eigh" else jnp.linalg.svdvals)(matrices)[..., ::2]
    return value, value


class _Writer:
    def __init__(self, blocks: Sequence[Block], selections: Sequence[Selection], inequalities: int):
        self.blocks, self.selections, self.inequalities = blocks, selections, inequalities
        self.sites = [site for each in selections for site in each.lifted]
        self.suspects = [site for each in selections for site in each.suspects]
        self.x = blocks[0].inputs[-1].aval
        self.data = [node.aval for block in blocks for node in block.inputs[:-1]]

    def write(self) -> Rewritten:
        start = graph.closed(self._start, self.data, self.x)
        z = self.x.update(shape=(self.x.size + self.variables.size,))
        shapes = [site.node.repeats + site.node.aval.shape for site in self.suspects]
        objective, rows = (graph.traced(functools.partial(self._lifted, part), self.data, z) for part in (0, 1))
        return Rewritten(
            objective=objective,
            rows=rows,
            start=start,
            original=graph.closed(self._original, self.data, [self.x.update(shape=s) for s in shapes], self.x),
            inequalities=self.added_rows,
            cones=self.cones,
            suspects=tuple(
                Suspect(s.atom, s.sign, s.is_guess, shape) for s, shape in zip(self.suspects, shapes, strict=True)
            ),
        )

    def _run(
        self, data: list[Array], x: Array, overrides: dict[Node, Override], extras: dict[Node, Any]
    ) -> tuple[Array, Array, dict[Node, Any]]:
        own = len(self.blocks[0].inputs) - 1
        complex_spectra = (n for b in self.blocks for n in b.nodes() if n.varies and is_ordered(n) and _is_complex(n))
        overrides = {node: functools.partial(_by_real_form, node) for node in complex_spectra} | overrides
        (value,), of_f = graph.run(self.blocks[0], [*data[:own], x], overrides, extras)
        (rows,), of_rows = graph.run(self.blocks[1], [*data[own:], x], overrides, extras)
        return value, rows, of_f | of_rows

    def _argument(self, site: Site, values: Values) -> Any:
        def widened(part: Any) -> Any:
            dtype = jnp.result_type(part)
            return jnp.asarray(part, jnp.promote_types(dtype, self.x.dtype)) if dtype.kind in "fc" else part

        return jax.tree.map(widened, site.argument(values))

    def _lifted(self, part: int, data: list[Array], z: Array) -> Array:
        """The objective or the rows. It notes the cones that it meets."""

        def lift(site: Site, values: Values, variables: Any) -> tuple[Array, Any]:
            value, rows = site.atom.lift(self._argument(site, values), variables)
            return site.value(value, values), rows

        x, variables = jnp.split(z, [self.x.size])
        extras = dict(zip((site.node for site in self.sites), self.variables.unflatten(variables), strict=True))
        overrides: dict[Node, Override] = {site.node: functools.partial(lift, site) for site in self.sites}
        overrides |= {node: functools.partial(_passed_on, node) for each in self.selections for node in each.idle}
        value, rows, added = self._run(data, x, overrides, extras)
        plain, self.cones, in_cones = batched([each for site in self.sites for each in added[site.node]])
        (g, others), self.added_rows = jnp.split(rows, [self.inequalities]), 0 if plain is None else plain.size
        return alike(flatten([g, plain, others, in_cones], z.dtype) if part else value, z)

    def _start(self, data: list[Array], x: Array) -> Array:
        """It notes the shapes of the lifted variables."""

        def start(site: Site, values: Values, _: None) -> tuple[Array, Any]:
            return values[site.node], site.atom.start(self._argument(site, values))

        found = self._run(data, x, {s.node: functools.partial(start, s) for s in self.sites}, {})[2]
        self.variables = Layout.of(variables := [found[site.node] for site in self.sites])
        return flatten(variables, x.dtype)

    def _original(self, data: list[Array], nudges: list[Array], x: Array) -> tuple[Array, Array, list[Array]]:
        def nudged(site: Site, values: Values, nudge: Array) -> tuple[Array, Array]:
            return values[site.node] + nudge, site.argument(values).real.astype(x.dtype)

        extras = {site.node: nudge for site, nudge in zip(self.suspects, nudges, strict=True)}
        value, rows, found = self._run(data, x, {s.node: functools.partial(nudged, s) for s in self.suspects}, extras)
        return value, rows, [jnp.moveaxis(found[s.node], len(s.node.repeats), 0) for s in self.suspects]
