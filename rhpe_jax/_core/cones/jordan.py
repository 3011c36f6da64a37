"""The scaling of Y. Nesterov and M. Todd for any cone, from its bases and its product."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import LinearMap, epsilon, tiny
from rhpe_jax._core.cones.cone import Basis, Cone, Scaling


def nesterov_todd(cone: Cone, product: Callable[[Array, Array], Array], y: Array, slacks: Array) -> Scaling:
    def basis_of(vector: Array) -> Basis:
        basis = cone.basis(vector)
        return Basis(*floored(cone, basis.first, basis.second), basis.into, basis.out_of)

    def root(basis: Basis) -> Array:
        return basis.out_of(jnp.where(cone.is_eigenvalue, jnp.sqrt(basis.first), 0.0))

    def sandwich(basis: Basis, inverse: bool = False) -> LinearMap:
        """For matrices, b between two roots of a, or of its inverse."""
        factors = jnp.sqrt(basis.first) * jnp.sqrt(basis.second)
        return lambda vector: basis.out_of(basis.into(vector) / factors if inverse else basis.into(vector) * factors)

    of_y = basis_of(y)
    # The point g with g y g = s. Both y and s are then one point v, seen from either side.
    g = sandwich(of_y, inverse=True)(root(basis_of(sandwich(of_y)(slacks))))
    of_g = basis_of(g)
    grow, shrink = sandwich(of_g), sandwich(of_g, inverse=True)
    of_v = basis_of(grow(y))
    relative = sandwich(of_v, inverse=True)

    def slack_for(target: Array) -> Array:
        return grow(of_v.out_of(2 * of_v.into(target) / (of_v.first + of_v.second)))

    def shrinkage(dy: Array, ds: Array) -> tuple[Array, Array]:
        return cone.basis(relative(grow(dy))).first, cone.basis(relative(shrink(ds))).first

    inverse_weights = of_g.first * of_g.second
    return Scaling(g, lambda *_: inverse_weights, slack_for, lambda dy, ds: product(grow(dy), shrink(ds)), shrinkage)


def floored(cone: Cone, first: Array, second: Array) -> tuple[Array, Array]:
    """The eigenvalues of a point inside the cone. Round-off must not take one to 0."""
    largest = jnp.abs(first).reshape(-1, cone.count).max(0)
    floor = jnp.tile(epsilon(first) * largest + tiny(first) ** 0.5, cone.size // cone.count)
    return jnp.maximum(first, floor), jnp.maximum(second, floor)
