"""The paper's worst-case iteration bounds for `Certified`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rhpe_jax._api import checks
from rhpe_jax._api.preparation import Settings, flat_inputs, prepare
from rhpe_jax._api.solution import Solution
from rhpe_jax._api.tracing import Statement, UserFunction
from rhpe_jax._core.problem import Data, Problem, Structure
from rhpe_jax._core.settings import own_settings
from rhpe_jax._outer.certified import CertifiedRule
from rhpe_jax._outer.controls import Controls
from rhpe_jax._outer.methods import Certified
from rhpe_jax._outer.start import finite_start


class IterationBounds(NamedTuple):
    """Whole numbers held as floats, since they can pass the range of an integer."""

    pointwise: Array
    ergodic: Array


def iteration_bounds(
    f: UserFunction,
    g: UserFunction | None,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    method: Certified,
    distance: ArrayLike,
    delta: ArrayLike,
    eps: ArrayLike,
    eq: UserFunction | None = None,
    bounds: tuple[Any, Any] | None = None,
    warm_start: Solution | None = None,
) -> IterationBounds:
    """The iterations within which `Certified` meets |(p, q)| <= `delta` with a certificate's eps at most `eps`.

    The problem and `warm_start` are given as for `solve`. They fix the first step size.

    Args:
        method: the `Certified` rule, with its constants.
        distance: an upper bound on d0, the distance from the first (x, y) to the nearest solution with its multipliers.
        delta: the tolerance on the norm of (p, q).
        eps: the tolerance on eps.

    Returns:
        The paper's M as `.pointwise` and its M-tilde as `.ergodic`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import rhpe_jax as rhpe
        >>> most = rhpe.iteration_bounds(
        ...     lambda x: jnp.logaddexp(x, -x), lambda x: 1 - x, 0.0,
        ...     method=rhpe.Certified(0.8, 0.0), distance=2.0, delta=1e-3, eps=1e-3,
        ... )
        >>> print(most.ergodic < most.pointwise)
        True
    """
    if not isinstance(method, Certified):
        raise TypeError("`method` must be rhpe.Certified(...): `Adaptive` has no proved iteration bound.")
    plan, layouts, inputs, *_ = prepare(Statement(f, g, eq, args, x0, bounds), Settings(method, warm_start=warm_start))
    with own_settings():
        return _bounds(plan.structure, *flat_inputs(plan, layouts, inputs), distance, delta, eps)


def _bounds(
    structure: Structure, data: Data, controls: Controls, distance: Any, delta: Any, eps: Any
) -> IterationBounds:
    d0, delta, eps = (
        jnp.asarray(checks.non_negative(name, value, controls.x.dtype))
        for name, value in (("distance", distance), ("delta", delta), ("eps", eps))
    )
    assert isinstance(controls.method, Certified)
    problem = Problem(structure, data)
    rule, start = CertifiedRule(problem, controls.method), finite_start(problem, controls.x, controls.y)
    sigma, tau, step = rule.sigma, rule.tau, rule.first_step(start)

    reach = 0.5 + (0.5 + 2 * sigma / 3) / (1 - sigma**2) ** 0.5
    eta = rule.theta**2 / (sigma * (rule.curvature_bound(start.y) + reach * d0 * rule.lipschitz_norm))
    rho = rule.rho(jnp.zeros_like(start.y), step)
    growth = jnp.maximum((1 + 1 / sigma) * rho / (delta * step), rho**2 / (2 * eps * step))
    tail = jnp.ceil(jnp.log(jnp.maximum(growth, 1.0)) / -jnp.log1p(-tau))

    pointwise = jnp.maximum(
        d0**2 / (delta * (1 - sigma) * eta), d0**2 * (sigma**2 / (2 * eps * eta)) ** (2 / 3) / (1 - sigma**2)
    )
    ergodic = (2 * d0**2 / eta * jnp.maximum(1 / (delta * (1 - sigma) ** 0.5), d0 / (eps * (1 - sigma**2)))) ** (2 / 3)
    return IterationBounds(2 * jnp.ceil(pointwise / tau) + tail, 2 * jnp.ceil(ergodic / tau) + tail)
