"""One problem, as the arguments of `solve`, and what is needed to judge an answer to it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.flatten_util import ravel_pytree

import rhpe_jax as rhpe
from benchmarks import kkt


class Problem(NamedTuple):
    f: Callable
    g: Callable | None
    x0: Any
    args: tuple = ()
    eq: Callable | None = None
    bounds: tuple | None = None

    def solve(self, args=None, **settings):
        args = self.args if args is None else args
        return rhpe.solve(self.f, self.g, self.x0, args, eq=self.eq, bounds=self.bounds, **settings)

    def residual(self, sol):
        """For smooth functions."""
        return float(kkt.residual(sol, self.f, self.g, self.args, self.eq, self.bounds))

    def error(self, x, least):
        """The larger of the violation and the value's relative distance from the least."""
        flat, parts = ravel_pytree(x)[0], [abs(self.f(x, *self.args) - least) / (1 + abs(least))]
        parts += [ravel_pytree(self.g(x, *self.args))[0].max()] if self.g else []
        parts += [abs(ravel_pytree(self.eq(x, *self.args))[0]).max()] if self.eq else []
        sides = zip((-1, 1), self.bounds or (), strict=False)
        return float(np.max(parts + [np.max(side * (flat - limit)) for side, limit in sides if limit is not None]))
