"""Printing, the history, the plot and live progress."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import rhpe_jax as rhpe
from tests.helpers import lane, to_twos


def solve(radius, **settings):
    return rhpe.solve(to_twos, lambda x: x @ x - radius, jnp.zeros(2), **settings)


@pytest.fixture(scope="module")
def batch():
    return jax.jit(jax.vmap(lambda radius: solve(radius, history=True, max_steps=40)))(jnp.array([2.0, -1.0, 9.0]))


def test_printing_one(batch):
    lines = str(lane(batch, 0)).splitlines()
    assert len(lines) == 4 and "SOLVED" in lines[0] and float(lines[1].split()[-1]) == pytest.approx(2)
    assert "stationarity" in lines[2] and f"{batch.stats.newton_steps[0]} Newton" in lines[3]
    assert rhpe.Status.INFEASIBLE.message in str(lane(batch, 1))


def test_printing_a_batch_or_shapes(batch):
    assert "2 SOLVED" in str(batch) and "1 INFEASIBLE, first at [1]" in str(batch)
    assert "x=(3, 2)" in str(jax.tree.map(jnp.shape, batch))


def test_raise_unless_solved(batch):
    solved = lane(batch, np.array([0, 2]))
    assert solved.raise_unless_solved() is solved
    with pytest.raises(RuntimeError, match="1 INFEASIBLE"):
        batch.raise_unless_solved()
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(rhpe.Solution.raise_unless_solved)(solved)


def test_history_adds_up_to_the_stats(batch):
    history = batch.history
    assert history.step_size.shape == (3, 40)
    assert_array_equal(np.sum([history.extragradient, history.model_solve, history.newton_steps], axis=2), batch.stats)
    last = np.isfinite(history.step_size[0]).sum() - 1
    assert history.stationarity[0, last] == batch.residuals.stationarity[0]
    assert_allclose(solve(2.0).x, batch.x[0], atol=1e-14)


def test_plot(batch):
    lines = rhpe.plot(lane(batch, 0)).get_lines()
    assert lines[0].get_label() == "stationarity" and lines[0].get_ydata()[0] == batch.history.stationarity[0, 0]
    with pytest.raises(ValueError, match="one lane"):
        rhpe.plot(batch)
    with pytest.raises(ValueError, match="history=True"):
        rhpe.plot(solve(2.0))


def test_progress_prints_each_pass(capsys):
    sol = solve(2.0, progress=True)
    jax.effects_barrier()
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == sol.stats.model_solves and all("stationarity" in line for line in lines)


@pytest.mark.parametrize("settings", [{"xscale": "log"}, {"xticks": [1, 3]}])
def test_plot_keeps_the_users_ticks(batch, settings):
    ax = pyplot.subplots(subplot_kw=settings)[1]
    locator = ax.xaxis.get_major_locator()
    assert rhpe.plot(lane(batch, 0), ax).xaxis.get_major_locator() is locator
