"""A convex solver for JAX. Start with `solve`."""

from rhpe_jax._api.cones import Cone
from rhpe_jax._api.iteration_bounds import iteration_bounds
from rhpe_jax._api.minimize import minimize
from rhpe_jax._api.plot import plot
from rhpe_jax._api.projection import projection
from rhpe_jax._api.solution import Solution
from rhpe_jax._api.solve import solve
from rhpe_jax._outer.methods import Adaptive, Certified
from rhpe_jax._verdict.status import Status

__all__ = [
    "Adaptive",
    "Certified",
    "Cone",
    "Solution",
    "Status",
    "iteration_bounds",
    "minimize",
    "plot",
    "projection",
    "solve",
]
