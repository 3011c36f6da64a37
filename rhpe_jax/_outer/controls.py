"""The inputs of the loop that are not part of the problem."""

from typing import NamedTuple

from jax import Array

from rhpe_jax._core.arrays import choose
from rhpe_jax._outer.methods import Method
from rhpe_jax._outer.warm import Warm
from rhpe_jax._verdict.stopping import Tolerances


class Controls(NamedTuple):
    """What steers a solve without changing its answer."""

    x: Array
    y: Array
    warm: Warm | None
    method: Method
    tolerances: Tolerances
    max_steps: Array
    time_limit: Array | None

    def first_point(self, is_warm: Array | bool = True) -> tuple[Array, Array]:
        warm, cold = self.warm, (self.x, self.y)
        return cold if warm is None else choose(is_warm & warm.is_usable, (warm.x, warm.y), cold)
