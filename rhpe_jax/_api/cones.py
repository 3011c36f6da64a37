"""Cones that `g` states outright, and the way between them and the solver's rows."""

import dataclasses
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rhpe_jax._core.cones import cone, membership
from rhpe_jax._core.layout import Layout, flatten


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cone:
    """A constraint that affine functions of x lie in a cone. `g` may return it in place of an array.

    Make one with the four methods below. Their arguments broadcast, and leading axes are a batch of cones. In
    `Solution.y` its place holds the multiplier, which lies in the dual cone: a matrix for `semidefinite`, and otherwise
    a tuple with an array for each argument. The Lagrangian subtracts its inner product with the arguments.

    Examples:
        >>> import jax.numpy as jnp
        >>> import rhpe_jax as rhpe
        >>> A = jnp.array([[2.0, 1.0], [1.0, 2.0]])
        >>> sol = rhpe.solve(lambda t: t, lambda t: rhpe.Cone.semidefinite(t * jnp.eye(2) - A), 0.0)
        >>> print(f"{sol.x:.3f}", sol.y.round(3).tolist())
        3.000 [[0.5, 0.5], [0.5, 0.5]]
    """

    _arguments: Any
    _kind: str = dataclasses.field(metadata={"static": True})
    _exponents: Any = dataclasses.field(default=None, metadata={"static": True})

    @staticmethod
    def second_order(t: ArrayLike, u: ArrayLike) -> "Cone":
        """`norm(u, axis=-1) <= t`."""
        radius, vector = _real(t)[0], jnp.atleast_1d(_real(u)[0])
        batch = jnp.broadcast_shapes(radius.shape, vector.shape[:-1])
        return Cone(
            (jnp.broadcast_to(radius, batch), jnp.broadcast_to(vector, (*batch, vector.shape[-1]))), "second_order"
        )

    @staticmethod
    def semidefinite(matrix: ArrayLike) -> "Cone":
        """The symmetric or Hermitian part of the matrix, in the last two axes, has no negative eigenvalue."""
        matrix = jnp.asarray(matrix)
        order, message = matrix.shape[-1:] or (1,), "`Cone.semidefinite` takes a square matrix or a batch of them."
        chex.assert_shape(matrix, (..., *order, *order), custom_message=message, exception_type=ValueError)
        return Cone(matrix, "semidefinite")

    @staticmethod
    def exponential(x: ArrayLike, y: ArrayLike, z: ArrayLike) -> "Cone":
        """`y * exp(x / y) <= z` with `y > 0`, or a limit of such points."""
        return Cone(_real(x, y, z), "exponential")

    @staticmethod
    def power(x: ArrayLike, y: ArrayLike, z: ArrayLike, exponent: ArrayLike) -> "Cone":
        """`abs(z) <= x**exponent * y**(1 - exponent)` with `x, y >= 0`. The exponent is known, and between 0 and 1."""
        if isinstance(exponent, jax.core.Tracer):
            raise TypeError("The exponent of `Cone.power` is traced. Pass a Python number or a NumPy array.")
        if not np.all(((known := np.asarray(exponent, float)) > 0) & (known < 1)):
            raise ValueError(f"The exponent of `Cone.power` must lie strictly between 0 and 1, but is {exponent}.")
        return Cone(_real(x, y, z, known)[:3], "power", (known.shape, tuple(known.ravel().tolist())))

    def _membership(self) -> membership.Membership:
        parts = self._arguments
        if self._kind == "semidefinite":
            return membership.semidefinite(jnp.moveaxis(parts + parts.mT.conj(), (-2, -1), (0, 1)) / 2)
        if self._kind == "second_order":
            return membership.second_order(parts[0], jnp.moveaxis(parts[1], -1, 0))
        if self._kind == "exponential":
            return membership.exponential(*parts)
        return membership.power(parts[0], parts[1], parts[2], np.reshape(self._exponents[1], self._exponents[0]))


def _real(*arguments: ArrayLike) -> tuple[Array, ...]:
    arrays = tuple(map(jnp.asarray, arguments))
    if any(map(jnp.iscomplexobj, arrays)):
        raise TypeError("Only `Cone.semidefinite` takes complex values. Pass their `.real` and `.imag`.")
    shape = jnp.broadcast_shapes(*(array.shape for array in arrays))
    return tuple(jnp.broadcast_to(array, shape) for array in arrays)


def _is_cone(node: Any) -> bool:
    return isinstance(node, Cone)


def stated(tree: Any) -> list[Cone]:
    return list(filter(_is_cone, jax.tree.leaves(tree, is_leaf=_is_cone)))


def as_rows(tree: Any, dtype: Any) -> tuple[Array, tuple[cone.Cone, ...], Array]:
    """The plain rows in a result of g, its cones, and their rows. The map keeps inner products."""
    plain = [leaf for leaf in jax.tree.leaves(tree, is_leaf=_is_cone) if not _is_cone(leaf)]
    half_lines, cones, rows = membership.batched([each._membership() for each in stated(tree)])
    return flatten([plain, half_lines], dtype), cones, flatten(rows, dtype)


def multiplier_rows(layout: Layout, y: Any, dtype: Any) -> tuple[Array, Array]:
    """From `Solution.y`, for a result of g that has this layout."""
    return as_rows(_opposed(layout.unflatten(flatten(y, dtype))), dtype)[::2]


def multipliers(layout: Layout, plain: Array, in_cones: Array) -> Any:
    """The inverse of that, which is its transpose."""
    like = jnp.zeros_like(in_cones, shape=layout.size)
    (flat,) = jax.vjp(lambda flat: multiplier_rows(layout, flat, like.dtype), like)[1]((plain, in_cones))
    return bare(layout.unflatten(flat))


def bare(tree: Any) -> Any:
    """With each cone's arguments in its place."""
    return jax.tree.map(lambda node: node._arguments if _is_cone(node) else node, tree, is_leaf=_is_cone)


def _opposed(tree: Any) -> Any:
    """A cone's rows are the negatives of its arguments, and their multipliers are not."""
    return jax.tree.map(
        lambda node: jax.tree.map(jnp.negative, node) if _is_cone(node) else node, tree, is_leaf=_is_cone
    )
