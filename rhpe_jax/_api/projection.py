"""Projection onto a convex set, as an optax transformation."""

from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from rhpe_jax._api.solution import Solution
from rhpe_jax._api.solve import solve
from rhpe_jax._api.tracing import UserFunction
from rhpe_jax._core.arrays import choose
from rhpe_jax._core.layout import Layout, flatten
from rhpe_jax._core.settings import own_settings
from rhpe_jax._outer.methods import Adaptive

if TYPE_CHECKING:
    import optax

_NOT_PARAMETERS = object()


class ProjectionState(NamedTuple):
    """The last projection, which warm-starts the next."""

    solution: Solution

    @property
    def status(self) -> Array:
        return self.solution.status


def _move(new: Array, old: Array, push: Array) -> Array:
    """Rounding must not leave `old + move` beyond a bound that `new` is on. `push` is the bounds' net multiplier."""
    move = (new - old).astype(jnp.result_type(old))
    if jnp.iscomplexobj(move):
        return lax.complex(*(_move(*map(part, (new, old, push))) for part in (jnp.real, jnp.imag)))
    fixed, new, old, push = lax.stop_gradient((move, new, old, push))
    outward = jnp.sign(jnp.where(push == 0, fixed, push)).astype(move.dtype)
    beyond = outward * (old + lax.optimization_barrier(fixed) - new) > 0  # XLA would simplify the sum.
    return move + jnp.where(beyond, jnp.nextafter(fixed, -outward * jnp.inf) - fixed, 0)


def projection(
    g: UserFunction | None = None,
    args: tuple[Any, ...] = (),
    *,
    eq: UserFunction | None = None,
    bounds: tuple[Any, Any] | None = None,
    method: Adaptive = Adaptive(),
    atol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    time_limit: ArrayLike | None = None,
) -> "optax.GradientTransformation":
    """Changes each update so that `params + update` is the nearest point of a convex set. Put it last in a chain.

    The arguments are those of `solve`, with the parameters as `x`. The state has the last `.status` and `.solution`.
    If a projection fails, the update is zero, so feasible parameters stay feasible.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import rhpe_jax as rhpe
        >>> optimiser = optax.chain(optax.sgd(1.0), rhpe.projection(lambda w: w @ w - 1))
        >>> params = jnp.zeros(2)
        >>> updates, state = optimiser.update(jnp.array([-3.0, -4.0]), optimiser.init(params), params)
        >>> print(*(f"{w:.2f}" for w in optax.apply_updates(params, updates)), state[-1].status == rhpe.Status.SOLVED)
        0.60 0.80 True
    """
    import optax  # It takes a good part of a second to import, which users of `solve` need not pay.

    def project(target: Any, earlier: Solution | None) -> Solution:
        def squares(x: Any, *_: Any) -> Any:
            dtype = jnp.finfo(jax.tree.leaves(x)[0].dtype).dtype
            with own_settings():
                return jnp.sum((flatten(x, dtype) - flatten(target, dtype)) ** 2) / 2

        return solve(
            squares, g, target, args, eq=eq, bounds=bounds, method=method, atol=atol, rtol=rtol, max_steps=max_steps,
            time_limit=time_limit,
            warm_start=earlier,
        )  # fmt: skip

    def init(params: Any) -> ProjectionState:
        # `tree_map_params` passes a stand-in with no leaves, to learn which parts of the state mirror the parameters.
        return ProjectionState(project(params, None) if jax.tree.leaves(params) else cast(Solution, _NOT_PARAMETERS))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, ProjectionState]:
        if params is None:
            raise ValueError("The projection needs the parameters. Call `update(gradients, state, params)`.")
        solution = project(optax.apply_updates(params, updates), state.solution)
        with own_settings():
            # `solve` reads a list of scalars as one array.
            layout, pushes = Layout.of(params), jax.tree.map(jnp.zeros_like, solution.x)
            landed, pushes = (
                layout.unflatten(flatten(part, solution.value.dtype))
                for part in (solution.x, pushes if solution.y_bounds is None else solution.y_bounds)
            )
            moves = jax.tree.map(_move, landed, params, pushes)
        return choose(solution.success, moves, jax.tree.map(jnp.zeros_like, moves)), ProjectionState(solution)

    return optax.GradientTransformation(init, update)
