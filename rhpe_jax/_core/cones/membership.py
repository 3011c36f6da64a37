"""Statements that arrays lie in cones, as rows. The vector's own axes come first, and the others are a batch."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rhpe_jax._core.cones.cone import Cone
from rhpe_jax._core.cones.exponential import Exponential
from rhpe_jax._core.cones.plain import Plain
from rhpe_jax._core.cones.power import Power
from rhpe_jax._core.cones.second_order import SecondOrder
from rhpe_jax._core.cones.semidefinite import LARGEST_ORDER, Semidefinite, real_form, to_rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Membership:
    cone: Cone = dataclasses.field(metadata={"static": True})
    rows: Array  # A column for each cone. A scan adds leading axes, with the same cones at each of its steps.


def _columns(vectors: Array) -> Array:
    return -vectors.reshape(len(vectors), math.prod(vectors.shape[1:]))


def at_most_zero(rows: Array) -> Membership:
    return Membership(Plain(rows.size), rows.reshape(1, rows.size))


def second_order(t: Array, u: Array) -> Membership:
    if not len(u):
        return at_most_zero(-t)
    return Membership(SecondOrder(t.size, 1 + len(u)), _columns(jnp.concatenate([t[None], u])))


def semidefinite(matrices: Array) -> Membership:
    """They must be symmetric or Hermitian. The rows keep their inner products."""
    real = real_form(matrices) * 0.5**0.5 if jnp.iscomplexobj(matrices) else matrices
    if len(real) > LARGEST_ORDER:
        raise ValueError(
            f"A semidefinite cone has the order {len(real)}, and the limit is {LARGEST_ORDER}. Singular values need "
            "the matrix's rows plus its columns, and a complex matrix twice its order. Split the matrix into blocks, "
            "or use a first-order solver such as SCS."
        )
    rows = _columns(to_rows(real))
    return Membership(Semidefinite(rows.shape[1], len(real)), rows) if len(rows) > 1 else at_most_zero(rows)


def exponential(x: ArrayLike, y: ArrayLike, z: ArrayLike) -> Membership:
    rows = _columns(jnp.stack(jnp.broadcast_arrays(x, y, z)))
    return Membership(Exponential(rows.shape[1]), rows)


def power(x: ArrayLike, y: ArrayLike, z: ArrayLike, exponents: np.ndarray | float) -> Membership:
    vectors = jnp.stack(jnp.broadcast_arrays(x, y, z))
    return Membership(Power(tuple(np.broadcast_to(exponents, vectors.shape[1:]).ravel().tolist())), _columns(vectors))


def batched(memberships: Sequence[Membership]) -> tuple[Array | None, tuple[Cone, ...], list[Array]]:
    """The plain rows, the other cones, and their rows. Those of one kind and size are one batch, compiled once."""
    groups: dict[tuple[type, int], list[Membership]] = {}
    for each in memberships:
        if each.rows.size:
            groups.setdefault((type(each.cone), each.rows.shape[-2]), []).append(each)
    plain = groups.pop((Plain, 1), None)
    return plain and _rows(plain), tuple(map(_cone, groups.values())), list(map(_rows, groups.values()))  # type: ignore[return-value]


def _rows(group: list[Membership]) -> Array:
    return jnp.hstack([jnp.moveaxis(each.rows, -2, 0).reshape(each.rows.shape[-2], -1) for each in group]).ravel()


def _cone(group: list[Membership]) -> Cone:
    cones = [each.cone for each in group for _ in range(math.prod(each.rows.shape[:-2]))]
    if isinstance(cones[0], Power):
        return Power(tuple(a for cone in cones if isinstance(cone, Power) for a in cone.exponents))
    return dataclasses.replace(cones[0], count=sum(cone.count for cone in cones))  # type: ignore[type-var]
