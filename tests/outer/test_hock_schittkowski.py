"""Convex problems with their published starts and optima.

From W. Hock and K. Schittkowski, Test Examples for Nonlinear Programming Codes, Springer, 1981.
"""

import jax.numpy as jnp
import numpy as np
import pytest

import rhpe_jax as rhpe
from benchmarks import kkt

INF = np.inf


def problem(optimum, x0, f, g=None, eq=None, bounds=None):
    def unpacked(function):
        return function and (lambda x: function(*x))

    return optimum, x0, unpacked(f), unpacked(g), unpacked(eq), bounds and tuple(map(np.array, bounds))


PROBLEMS = {
    11: problem(-8.498464223, [4.9, 0.1], lambda a, b: (a - 5) ** 2 + b**2 - 25, lambda a, b: a**2 - b),
    12: problem(-30, [0, 0], lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, lambda a, b: 4 * a**2 + b**2 - 25),
    14: problem(
        9 - 2.875 * 7**0.5, [2, 2], lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, lambda a, b: a**2 / 4 + b**2 - 1,
        eq=lambda a, b: a - 2 * b + 1,
    ),
    21: problem(
        -99.96, [-1, -1], lambda a, b: a**2 / 100 + b**2 - 100, lambda a, b: 10 - 10 * a + b,
        bounds=([2, -50], [50, 50])
    ),
    22: problem(1, [2, 2], lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, lambda a, b: [a + b - 2, a**2 - b]),
    28: problem(0, [-4, 1, 1], lambda a, b, c: (a + b) ** 2 + (b + c) ** 2, eq=lambda a, b, c: a + 2 * b + 3 * c - 1),
    34: problem(
        -np.log(np.log(10)), [0, 1.05, 2.9], lambda a, b, c: -a, lambda a, b, c: [jnp.exp(a) - b, jnp.exp(b) - c],
        bounds=(0, [100, 100, 10]),
    ),
    35: problem(
        1 / 9, [0.5] * 3, lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * (b + c),
        lambda a, b, c: a + b + 2 * c - 3, bounds=(0, INF),
    ),
    43: problem(
        -44, [0] * 4, lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        lambda a, b, c, d: [
            a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
            a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
            2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
        ],
    ),
    49: problem(
        0, [10, 7, 2, -3, 0.8], lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
        eq=lambda a, b, c, d, e: [a + b + c + 4 * d - 7, c + 5 * e - 6],
    ),
    64: problem(
        6299.842428, [1, 1, 1], lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
        lambda a, b, c: 4 / a + 32 / b + 120 / c - 1, bounds=(1e-5, INF),
    ),
    65: problem(
        0.9535288567, [-5, 5, 0], lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
        lambda a, b, c: a**2 + b**2 + c**2 - 48, bounds=([-4.5, -4.5, -5], [4.5, 4.5, 5]),
    ),
    66: problem(
        0.5181632741, [0, 1.05, 2.9], lambda a, b, c: 0.2 * c - 0.8 * a,
        lambda a, b, c: [jnp.exp(a) - b, jnp.exp(b) - c], bounds=(0, [100, 100, 10]),
    ),
}  # fmt: skip


@pytest.mark.parametrize("number", PROBLEMS)
def test_published_optimum(number):
    optimum, x0, f, g, eq, bounds = PROBLEMS[number]
    sol = rhpe.solve(f, g, x0, eq=eq, bounds=bounds)
    assert sol.success and kkt.residual(sol, f, g, (), eq, bounds) <= 1e-6
    assert sol.value == pytest.approx(optimum, rel=1e-8, abs=1e-8)
