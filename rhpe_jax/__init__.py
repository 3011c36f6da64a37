"""A convex solver for JAX. Start with `solve`."""

from typing import TYPE_CHECKING, Any

from rhpe_jax._api.cones import Cone
from rhpe_jax._api.cvxpy.function import from_cvxpy
from rhpe_jax._api.iteration_bounds import iteration_bounds
from rhpe_jax._api.minimize import minimize
from rhpe_jax._api.plot import plot
from rhpe_jax._api.projection import projection
from rhpe_jax._api.solution import Solution
from rhpe_jax._api.solve import solve
from rhpe_jax._outer.methods import Adaptive, Certified
from rhpe_jax._verdict.status import Status

if TYPE_CHECKING:
    from rhpe_jax._api.cvxpy.solver import CvxpySolver as CvxpySolver

__all__ = [
    "Adaptive",
    "Certified",
    "Cone",
    "Solution",
    "Status",
    "from_cvxpy",
    "iteration_bounds",
    "minimize",
    "plot",
    "projection",
    "solve",
]


def __getattr__(name: str) -> Any:
    """`CvxpySolver` derives from a class of CVXPY's, which is an extra. So it is imported on first use."""
    if name != "CvxpySolver":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from rhpe_jax._api.cvxpy.solver import CvxpySolver

    return CvxpySolver
