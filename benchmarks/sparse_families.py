"""Sparse problems as their users write them, with slices and index arrays. Each has a twin for the peers.

A twin takes a modelling language and a variable of it, and returns the objective and the rows of g and eq.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse

from benchmarks.problem import Problem


class Sparse(NamedTuple):
    problem: Problem
    twin: Callable


def _picks(indices, size):
    """The matrix that takes those entries of a vector. An index of -1 takes 0."""
    indices = np.ravel(indices)
    rows = np.flatnonzero(indices >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, indices[rows])), shape=(len(indices), size))


def _plant(rng, masses):
    """Masses joined by springs, each with a force on it, sampled every half second."""
    one, none = np.eye(masses), np.zeros((masses, masses))
    springs = np.eye(masses, k=-1) - 2 * one + np.eye(masses, k=1)
    step = linalg.expm(np.block([[none, one, none], [springs, none, one], [none, none, none]]) / 2)[: 2 * masses]
    return {"A": step[:, : 2 * masses], "B": step[:, 2 * masses :], "start": rng.uniform(-1.5, 1.5, 2 * masses)}


def _states_and_forces(x, plant):
    stages = x.reshape(-1, sum(plant["B"].shape))
    return stages[:, : len(plant["B"])], stages[:, len(plant["B"]) :]


def _motion(x, plant):
    states, forces = _states_and_forces(x, plant)
    before = jnp.vstack([plant["start"], states[:-1]])
    return jnp.ravel(before @ plant["A"].T + forces @ plant["B"].T - states)


def motion_matrix(plant, horizon):
    """The rows of `eq` are this matrix times x, plus this vector."""
    (states, forces), A = plant["B"].shape, plant["A"]
    now, before = np.c_[-np.eye(states), plant["B"]], np.c_[A, np.zeros((states, forces))]
    matrix = sparse.kron(sparse.eye_array(horizon), now) + sparse.kron(sparse.eye_array(horizon, k=-1), before)
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    return matrix, np.r_[A @ plant["start"], np.zeros((horizon - 1) * states)]


def mpc(rng, horizon, masses=6):
    """Limits on the states and the forces: a banded quadratic program."""
    plant, limit = _plant(rng, masses), np.tile(np.repeat([4.0, 4.0, 0.5], masses), horizon)

    def twin(m, x):
        matrix, offset = motion_matrix(plant, horizon)
        return m.squares(x), [], [m.times(matrix, x) + offset]

    return Sparse(Problem(lambda x, _: x @ x, None, 0 * limit, (plant,), _motion, (-limit, limit)), twin)


def curved_mpc(rng, horizon, masses=6):
    """A soft cost on the states, and a ball on the forces."""
    plant, size = _plant(rng, masses), 3 * masses * horizon

    def cost(x, plant):
        states, forces = _states_and_forces(x, plant)
        return jnp.sqrt(1 + states**2).sum() + jnp.sum(forces**2) / 10

    def balls(x, plant):
        return jnp.sum(_states_and_forces(x, plant)[1] ** 2, axis=1) - 0.25

    def twin(m, x):
        (states, forces), (matrix, offset) = _states_and_forces(np.arange(size), plant), motion_matrix(plant, horizon)
        state, force = m.times(_picks(states, size), x), [m.times(_picks(column, size), x) for column in forces.T]
        value = m.total(m.hypot(np.ones(states.size), state)) + sum(map(m.squares, force)) / 10
        return value, [m.in_ball(force, 0.5)], [m.times(matrix, x) + offset]

    return Sparse(Problem(cost, balls, np.zeros(size), (plant,), _motion), twin)


def convex_fit(rng, points):
    """The nearest convex sequence with the same mean: a band and one dense row."""
    y = 4 * np.linspace(-1, 1, points) ** 2 + 0.3 * rng.normal(size=points)

    def twin(m, x):
        bends = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[0, 1, 2], shape=(points - 2, points))
        return m.squares(x - y), [m.times(bends, x)], [m.total(x - y) / points]

    problem = Problem(
        lambda x, y: jnp.sum((x - y) ** 2), lambda x, _: -jnp.diff(x, 2), 0 * y, (y,), lambda x, y: jnp.mean(x - y)
    )
    return Sparse(problem, twin)


def obstacle(rng, side):
    """A minimal surface over a bump, on a square grid."""
    axis, gap = np.linspace(-1, 1, side), 2 / side
    bump = 0.5 - 2 * np.add.outer((axis - 0.1 * rng.normal()) ** 2, axis**2)

    def area(x):
        height = jnp.pad(x.reshape(side, side), 1)
        return gap * jnp.sqrt(gap**2 + jnp.diff(height, axis=0)[:, 1:] ** 2 + jnp.diff(height, axis=1)[1:] ** 2).sum()

    def twin(m, x):
        index = np.pad(np.arange(side**2).reshape(side, side), 1, constant_values=-1)
        here, above, left = (_picks(part, side**2) for part in (index[1:, 1:], index[:-1, 1:], index[1:, :-1]))
        return (
            gap * m.total(m.hypot(np.full(here.shape[0], gap), m.times(here - above, x), m.times(here - left, x))),
            [],
            [],
        )

    return Sparse(Problem(area, None, np.zeros(side**2), bounds=(bump.ravel(), np.inf)), twin)


def traffic(rng, side):
    """Flows on a grid of two-way roads, whose delays grow with the fourth power of their loads."""
    towns = np.arange(side**2).reshape(side, side)
    ends = np.hstack([[towns[:-1].ravel(), towns[1:].ravel()], [towns[:, :-1].ravel(), towns[:, 1:].ravel()]])
    (tails, heads), supply = np.hstack([ends, ends[::-1]]), rng.normal(size=side**2)
    roads = {
        "time": rng.uniform(1, 2, tails.size),
        "capacity": rng.uniform(0.5, 1.5, tails.size),
        "supply": supply - supply.mean(),
    }

    def delay(x, roads):
        return roads["time"] @ (x + 0.03 * roads["capacity"] * (x / roads["capacity"]) ** 5)

    def balance(x, roads):
        return jax.ops.segment_sum(x, tails, side**2) - jax.ops.segment_sum(x, heads, side**2) - roads["supply"]

    def twin(m, x):
        weights, outflow = (
            0.03 * roads["time"] / roads["capacity"] ** 4,
            (_picks(tails, side**2) - _picks(heads, side**2)).T,
        )
        return (
            m.times(roads["time"][None], x) + m.times(weights[None], x**5),
            [],
            [m.times(outflow, x) - roads["supply"]],
        )

    return Sparse(Problem(delay, None, np.ones(tails.size), (roads,), balance, (0.0, np.inf)), twin)


def scenarios(rng, count, assets=30):
    """A portfolio with a limit on its conditional value at risk, and a variable for each scenario: an arrow."""
    returns = rng.uniform(0, 0.1, assets) + rng.normal(size=(count, assets)) * rng.uniform(0.05, 0.3, assets)

    def risk(x, returns):
        weights, (level,), excess = jnp.split(x, [assets, assets + 1])
        return jnp.append(-returns @ weights - level - excess, level + 20 * excess.mean() - 0.05)

    def twin(m, x):
        weights, level, excess = x[:assets], x[assets], x[assets + 1 :]
        rows = [-m.times(returns, weights) - level - excess, level + 20 / count * m.total(excess) - 0.05]
        return -m.times(returns.mean(0)[None], weights), rows, [m.total(weights) - 1]

    lower = np.where(np.arange(assets + 1 + count) == assets, -np.inf, 0.0)
    problem = Problem(
        lambda x, returns: -returns.mean(0) @ x[:assets], risk, np.zeros(lower.size), (returns,),
        lambda x, _: x[:assets].sum() - 1, (lower, np.inf),
    )  # fmt: skip
    return Sparse(problem, twin)


SIZES = {
    mpc: (50, 500),
    curved_mpc: (50, 500),
    convex_fit: (500, 5000),
    obstacle: (32, 100),
    traffic: (12, 40),
    scenarios: (500, 5000),
}
QUADRATIC = (mpc, convex_fit, scenarios)
