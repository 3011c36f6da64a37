"""Decides which kinks to lift, and which of the others might bend the wrong way."""

import enum
from typing import NamedTuple

from rhpe_jax._analysis.degree import output_degrees
from rhpe_jax._analysis.entrywise import facts
from rhpe_jax._analysis.graph import LINK, Block, Node
from rhpe_jax._analysis.lifting.atoms import Kink, Norm
from rhpe_jax._analysis.lifting.ranks import all_bounded
from rhpe_jax._analysis.lifting.recognition import recognise
from rhpe_jax._analysis.lifting.senses import Sense, bends_with, passed_back
from rhpe_jax._analysis.lifting.sites import Site
from rhpe_jax._analysis.lifting.smooth_atoms import Mean, PowerOver, RelativeEntropy
from rhpe_jax._analysis.moves import MOVES
from rhpe_jax._analysis.signs import SAME_VALUES, Signs, array, carried
from rhpe_jax._core.problem import AFFINE, CONSTANT

_ARITHMETIC = frozenset({"add", "sub", "neg", "mul", "div"})
_ELEMENTWISE_KINKS = frozenset({"abs", "max", "min", "select_n"})


class Lifts(enum.IntEnum):
    NONE = 0
    PROVED = 1  # The kinks whose signs are known while tracing.
    ALL = 2  # The others too, on the guess that their signs make the problem convex.
    SMOOTH = 3  # And the terms that are smooth but for an apex, or the edge of their domain.


class Selection(NamedTuple):
    lifted: list[Site]
    suspects: list[Site]  # To be examined at the answer.
    idle: list[Node]  # Kinks that do nothing to a true value, but would bend the variable that stands in for it.
    fallback: Lifts | None  # What to try next, if lifting might spoil a problem that is convex only as a whole.
    could_lift_more: bool = False  # Whether `Lifts.SMOOTH` would.


def select(block: Block, inequalities: int | None, lifts: Lifts, has_bounds: bool) -> Selection:
    """`inequalities` is how many of the outputs are rows of g, or None for the objective."""
    signs = Signs()
    sites = recognise([node for node in block.nodes() if node.varies], signs)
    sites = {node: site for node, site in sites.items() if not (has_bounds and _is_on_bounds(site))}

    def at(lifts: Lifts) -> Selection:
        return _Selector(block, inequalities, lifts, sites, signs).select(has_bounds)

    found = at(lifts)
    if lifts == Lifts.ALL and any(site.is_smooth for site in sites.values()):
        return found._replace(could_lift_more=any(site.is_smooth for site in at(Lifts.SMOOTH).lifted))
    return found


def _is_on_bounds(site: Site) -> bool:
    """A smooth function of single variables meets the edge of its domain on a bound, where it needs no cone."""
    if not site.is_smooth or len(site.operands) != 1 or not isinstance(site.atom, Mean | PowerOver | RelativeEntropy):
        return False
    node = site.operands[0]
    while node.name in MOVES or node.name in SAME_VALUES:
        node = node.inputs[0]
    is_entrywise = site.node.aval.shape == site.operands[0].aval.shape or site.node.name == "dot_general"
    return node.name == "input" and is_entrywise


class _Selector:
    def __init__(self, block: Block, inequalities: int | None, lifts: Lifts, sites: dict[Node, Site], signs: Signs):
        self.nodes, self.root, self.inequalities = (
            [n for n in block.nodes() if n.varies],
            block.outputs[0],
            inequalities,
        )
        self.signs, self.lifts = signs, lifts
        self.sites = {node: site for node, site in sites.items() if lifts == Lifts.SMOOTH or not site.is_smooth}
        self.wanted = _downstream({*self.sites, *(node for node in self.nodes if node.name == "spectrum")})

    def select(self, has_bounds: bool) -> Selection:
        refused = set[Node]()
        while True:
            senses = self._senses(refused)
            reached = [site for node, site in self.sites.items() if senses.get(node)]
            lifted = [site for site in reached if self._is_liftable(site, senses[site.node], refused)]
            reached = [site for site in reached if site in lifted or not site.is_smooth]
            if not (more := self._refusals(lifted, [site for site in reached if site not in lifted], senses)):
                break
            refused |= more
        lifted = [site for site in lifted if self.lifts and not self._is_fixed_radius(site)]
        wrong = [site for site in reached if site not in lifted and not is_right(site, senses[site.node])]
        idle = [
            node
            for node in _downstream({site.node for site in lifted})
            if self.signs.is_idle(node) and senses.get(node)
        ]
        suspects = [site for site in wrong if isinstance(site.atom, Kink) and not _is_guard(site)]
        return Selection(lifted, suspects, idle, self._fallback(lifted, wrong, senses, has_bounds))

    def _fallback(
        self, lifted: list[Site], wrong: list[Site], senses: dict[Node, Sense], has_bounds: bool
    ) -> Lifts | None:
        """A kink with the wrong sign does no harm if another cancels it, or if the bounds keep x from it."""

        def may_cancel(rivals: list[Site]) -> bool:
            return any(a is not b and _origins(a) & _origins(b) for a in lifted for b in rivals)

        if may_cancel(wrong) or not self._keep_curvature(lifted) or any(s.may_fail for s in lifted):
            return Lifts.NONE
        guessed = [site for site in lifted if not is_right(site, senses[site.node])]
        return Lifts.PROVED if guessed and (has_bounds or may_cancel(guessed)) else None

    def _keep_curvature(self, lifted: list[Site]) -> bool:
        """False if a piece might be convex only where it is the largest, as x**3 is beside 0."""
        degrees, seen = degrees_of(self.nodes, {site.node for site in lifted}) if lifted else {}, set()
        waiting = [
            (source, operand_sense(site, source, self.signs, self.wanted))
            for site in lifted
            for source in site.operands
        ]
        while waiting:
            node, sense = step = waiting.pop()
            if step in seen or degrees.get(node, CONSTANT) <= AFFINE:
                continue
            seen.add(step)
            if (site := self.sites.get(node)) and is_right(site, sense.direction):
                waiting += [(source, operand_sense(site, source, self.signs, self.wanted)) for source in site.operands]
            elif sense.direction in (Sense.UP, Sense.DOWN, Sense.LOG) and bends_with(node, sense, self.signs):
                waiting += passed_back(node, sense, self.signs, {source for source in node.inputs if source.varies})
            else:
                return False
        return True

    def _is_liftable(self, site: Site, sense: Sense, refused: set[Node]) -> bool:
        # The sign of a traced weight is not known, so it is taken to be the one that makes the problem convex.
        guessed = (Sense.GUESS in sense or site.is_guess) and sense.direction in (Sense.UP, Sense.DOWN)
        return site.node not in refused and ((guessed and self.lifts >= Lifts.ALL) or is_right(site, sense))

    def _senses(self, refused: set[Node]) -> dict[Node, Sense]:
        senses = root_senses(self.root, self.inequalities)
        while True:  # Only a scan's carry needs a second round.
            before = dict(senses)
            for node in reversed(self.nodes):
                for source, sense in self._passed_back(node, senses[node], refused) if senses.get(node) else []:
                    senses[source] = senses.get(source, Sense.NONE) | sense
            if senses == before:
                return senses

    def _passed_back(self, node: Node, sense: Sense, refused: set[Node]) -> list[tuple[Node, Sense]]:
        is_new = node.name == "spectrum" and node not in self.sites and sense.direction in (Sense.UP, Sense.DOWN)
        if is_new and (site := all_bounded(node, 1 if sense.direction == Sense.UP else -1, self.root)):
            self.sites[node] = site
        if (site := self.sites.get(node)) is None or (site.is_smooth and not self._is_liftable(site, sense, refused)):
            return list(passed_back(node, sense, self.signs, self.wanted))
        # Left as it is, a kink whose sense is right is one more convex function on the way.
        passes = self._is_liftable(site, sense, refused) or is_right(site, sense)
        if passes and site.is_guess and site.slope:
            return [(source, sense | Sense.GUESS) for source in site.operands]
        return [
            (source, operand_sense(site, source, self.signs, self.wanted) if passes else Sense.OTHER)
            for source in site.operands
        ]

    def _refusals(self, lifted: list[Site], left: list[Site], senses: dict[Node, Sense]) -> set[Node]:
        """A kink stays if its rows would not be convex, or if another may cancel it, as in a softplus."""
        degrees = degrees_of(self.nodes, {site.node for site in lifted})
        cancelling = [site for site in left if not is_right(site, senses[site.node])]
        cancelling += [
            site for site in lifted if senses[site.node].direction != _right_sense(site) and not site.is_smooth
        ]

        def stays(site: Site) -> bool:
            if not site.slope and any(
                degrees.get(source, CONSTANT) > AFFINE for source in site.operands if source not in site.concave
            ):
                return True
            if site.is_smooth:  # A traced weight on sqrt(1 + x^2) is not to be taken for a negative one.
                return not (is_right(site, senses[site.node]) or self._keep_curvature([site]))
            if any(
                other.node in site.operands and other.sign != site.sign * site.slope for other in left if site.slope
            ):
                return True  # As in a two-sided clip.
            rivals = (other for other in cancelling if other is not site and not _is_guard(other))
            return any(
                _switches(site) & _switches(other) and (other in left or site not in cancelling) for other in rivals
            )

        return {site.node for site in lifted if stays(site)}

    def _is_fixed_radius(self, site: Site) -> bool:
        """In `norm(u) - r <= 0` with r known and positive, the apex is slack, and the smooth form is faster."""
        node = site.node
        while len(node.users) == 1 and (node.users[0].name in SAME_VALUES or node.users[0].name == "reshape"):
            (node,) = node.users
        if (
            not isinstance(site.atom, Norm)
            or site.is_smooth
            or self.inequalities is None
            or len(node.users) != 1
            or site.node.aval.size > 1
        ):
            return False
        (node,) = node.users
        radius = array(node.inputs[1]) if node.name == "sub" else None
        is_row = all(
            later.name in ("reshape", "broadcast_in_dim", "concatenate", *SAME_VALUES)
            for later in _downstream({node}) - {node}
        )
        return (
            is_row
            and radius is not None
            and bool((radius > 0).all())
            and not any(s in self.wanted for s in site.operands)
        )


def root_senses(root: Node, count: int | None) -> dict[Node, Sense]:
    """`count` is how many of its entries are rows of g, or None for the objective."""
    if count is None or count in (0, root.aval.size):
        return {root: Sense.OTHER if count == 0 else Sense.UP}
    while root.name in SAME_VALUES:
        root = root.inputs[0]
    g, eq = root.inputs if root.name == "concatenate" else (root, root)
    return {g: Sense.UP} | {eq: Sense.OTHER}


def operand_sense(site: Site, source: Node, signs: Signs, wanted: set[Node] | None = None) -> Sense:
    if source in site.concave:
        return Sense.DOWN
    if site.slope:
        return Sense.UP if site.slope * site.sign > 0 else Sense.DOWN
    # An affine operand is asked for nothing, so its data need not be read.
    rises = site.is_magnitude and (wanted is None or source in wanted) and signs.is_non_negative(source)
    return Sense.UP if rises else Sense.OTHER


def _right_sense(site: Site) -> Sense:
    return Sense.UP if site.sign > 0 else Sense.DOWN


def is_right(site: Site, sense: Sense) -> bool:
    """Whether the kink is known to bend the way that keeps the result convex."""
    return (sense == _right_sense(site) or not site.sign) and not site.is_guess


def _downstream(nodes: set[Node]) -> set[Node]:
    waiting, reached = list(nodes), set(nodes)
    while waiting:
        new = set(waiting.pop().users) - reached
        waiting, reached = [*waiting, *new], reached | new
    return reached


def degrees_of(nodes: list[Node], lifted: set[Node]) -> dict[Node, int]:
    degrees: dict[Node, int] = {}
    while True:
        before = dict(degrees)
        for node in nodes:
            inputs = [degrees.get(source, CONSTANT) for source in node.inputs]
            if node in lifted or node.name == "input":
                degrees[node] = AFFINE
            else:
                degrees[node] = (
                    max(inputs)
                    if node.name in (LINK, "spectrum")
                    else output_degrees(node.equation, inputs)[node.output]
                )
        if degrees == before:
            return degrees


def _switches(site: Site) -> set[Node]:
    """What decides the kink's side, but for signs and factors."""

    def peeled(node: Node) -> set[Node]:
        moving = [source for source in node.inputs if source.varies]
        if node.name in ("neg", "abs", "mul", "div", *SAME_VALUES) and len(moving) == 1:
            return peeled(moving[0])
        return {node, *moving} if node.name == "sub" and len(moving) == 2 else {node}

    return set().union(*(peeled(source) for source in site.operands if source.varies))


def _origins(site: Site) -> set[tuple[str, tuple[int, ...]]]:
    """The kinds of mixture of x that the kink's operands come from, entry by entry."""
    waiting, seen, origins = [source for source in site.operands if source.varies], set(), set()
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            if node.name in _ARITHMETIC | _ELEMENTWISE_KINKS or carried(node):
                waiting += [source for source in node.inputs if source.varies]
            else:
                origins.add((node.name, node.aval.shape))
    return origins


def _is_guard(site: Site) -> bool:
    """A constant floor or cap that keeps the argument of a logarithm, a root or a quotient in its domain."""

    def feeds_a_domain(node: Node) -> bool:
        return (
            bool(node.users)
            and all(
                facts(user.name).needs_domain
                or (user.name == "div" and node is user.inputs[1])
                or (user.name in ("add", "sub", "neg", "max", "min", *SAME_VALUES) and feeds_a_domain(user))
                for user in node.users
            )
        ) or any(user.name in ("log", "log1p", "xlogy") for user in node.users)

    has_constant = len(site.operands) == 2 and sum(source.varies for source in site.operands) == 1
    return has_constant and feeds_a_domain(site.node)
