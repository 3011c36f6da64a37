"""A convex solver for JAX. Start with `solve`."""

from rhpe_jax._complexity import iteration_bounds
from rhpe_jax._methods import Adaptive, Certified
from rhpe_jax._optax import projection
from rhpe_jax._plot import plot
from rhpe_jax._scipy import minimize
from rhpe_jax._solution import Solution
from rhpe_jax._solve import solve
from rhpe_jax._status import Status

__all__ = ["Adaptive", "Certified", "Solution", "Status", "iteration_bounds", "minimize", "plot", "projection", "solve"]
