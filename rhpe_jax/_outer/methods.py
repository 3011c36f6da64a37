"""The user's choice of step rule."""

import dataclasses
from typing import Any, Literal

import jax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Adaptive:
    """The default step rule. It measures the error of each step, so it needs no constants.

    Attributes:
        linear_solver: "dense" forms and factors the Newton matrix. "sparse" finds its pattern in the functions' code,
            and factors only that. "cg" uses only Hessian-vector and Jacobian-vector products. "auto" chooses by
            estimated cost, and `Solution.structure` shows what it chose.
    """

    linear_solver: Literal["auto", "dense", "sparse", "cg"] = "auto"

    def __post_init__(self) -> None:
        if self.linear_solver not in ("auto", "dense", "sparse", "cg"):
            raise ValueError(
                f'`linear_solver` must be "auto", "dense", "sparse" or "cg", but is {self.linear_solver!r}.'
            )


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
