"""The work that a solve did: its totals, the opt-in record of each pass, and the live printout."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Stats(NamedTuple):
    """The work done: the paper's A-steps and B-steps, and the Newton steps within the latter."""

    extragradient_steps: Array
    model_solves: Array
    newton_steps: Array


class History(NamedTuple):
    """One entry for each pass of the loop, `max_steps` in all. Entries after the last pass are NaN, False or 0.

    Attributes:
        stationarity, feasibility, complementarity: the residuals after the pass, in the user's units.
        step_size: the paper's lambda. `Adaptive` gives it in the problem's own scales.
        extragradient: whether the pass took an A-step.
        model_solve: whether it took a B-step.
        newton_steps: the Newton steps of that B-step.
    """

    stationarity: Array
    feasibility: Array
    complementarity: Array
    step_size: Array
    extragradient: Array
    model_solve: Array
    newton_steps: Array


def blank(length: int, dtype: Any) -> History:
    missing, no = jnp.full(length, jnp.nan, dtype), jnp.zeros(length, bool)
    return History(missing, missing, missing, missing, no, no, jnp.zeros(length, jnp.int32))


def record(history: History, index: Array, entry: History) -> History:
    return jax.tree.map(lambda column, value: column.at[index].set(value), history, entry)


def show(index: Array, entry: History) -> None:
    jax.debug.callback(_print, index, entry)


def show_all(history: History) -> None:
    for index in np.flatnonzero(~np.isnan(history.step_size)):
        _print(index, History(*(column[index] for column in history)))


def _print(index: Any, entry: Any) -> None:
    kind = "B" * bool(entry.model_solve) + "A" * bool(entry.extragradient)
    print(
        f"pass {int(index) + 1:4d} {kind:2s}  stationarity {float(entry.stationarity):.1e}  "
        f"feasibility {float(entry.feasibility):.1e}  complementarity {float(entry.complementarity):.1e}  "
        f"lambda {float(entry.step_size):.1e}  Newton steps {int(entry.newton_steps)}",
        flush=True,
    )
