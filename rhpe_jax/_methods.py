"""The user's choice of step rule."""

import dataclasses
from typing import Any, Literal

import jax

from rhpe_jax import _checks
from rhpe_jax._layout import Layout


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Adaptive:
    """The default step rule. It measures the error of each step, so it needs no constants.

    Attributes:
        linear_solver: "dense" forms and factors the Newton matrix. "cg" uses only Hessian-vector and Jacobian-vector
            products. "auto" takes "dense" up to 3,000 variables, if the problem is within that solver's size limit.
    """

    linear_solver: Literal["auto", "dense", "cg"] = "auto"

    def __post_init__(self) -> None:
        if self.linear_solver not in ("auto", "dense", "cg"):
            raise ValueError(f'`linear_solver` must be "auto", "dense" or "cg", but is {self.linear_solver!r}.')


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Certified:
    """Algorithm 1 of Alves, Monteiro and Svaiter. It is slower than `Adaptive`, and has proved iteration bounds.

    Attributes:
        lipschitz_f: L_0, a Lipschitz constant of the Hessian of f.
        lipschitz_g: L_i, the same for each row of g: a scalar for all rows, shaped like g, or flat.
        sigma: the relative error allowed in an extragradient step, in (0, 1).
        theta: the size of the region in which Newton's method converges fast, in (0, 1/4].
    """

    lipschitz_f: Any
    lipschitz_g: Any
    sigma: float = dataclasses.field(default=0.9, metadata={"static": True})
    theta: float = dataclasses.field(default=0.25, metadata={"static": True})

    def __post_init__(self) -> None:
        if not 0 < self.sigma < 1:
            raise ValueError(f"`sigma` must lie strictly between 0 and 1, but is {self.sigma}.")
        if not 0 < self.theta <= 0.25:
            raise ValueError(f"`theta` must be above 0 and at most 0.25, but is {self.theta}.")


Method = Adaptive | Certified


def checked(method: Any, g: Layout, dtype: Any) -> Method:
    """The method with its constants as arrays: `lipschitz_g` becomes a list that flattens to one entry for each row."""
    if isinstance(method, Adaptive):
        return method
    if not isinstance(method, Certified):
        raise TypeError(f"`method` must be rhpe.Adaptive() or rhpe.Certified(...), but is {method!r}.")
    given = 0.0 if method.lipschitz_g is None and not g.size else method.lipschitz_g
    try:
        parts = list(zip(g.tree.flatten_up_to(given), g.shapes, strict=True))
    except (ValueError, TypeError):
        parts = [(given, (g.size,))]
    if any(isinstance(part, dict) or part is None for part, _ in parts):
        raise ValueError(f"`lipschitz_g` must be a scalar or shaped like g, which has shape {g}.")
    rows = [
        jax.numpy.broadcast_to(_checks.non_negative("lipschitz_g", part, dtype, shape), shape) for part, shape in parts
    ]
    return dataclasses.replace(
        method, lipschitz_f=_checks.non_negative("lipschitz_f", method.lipschitz_f, dtype), lipschitz_g=rows
    )
