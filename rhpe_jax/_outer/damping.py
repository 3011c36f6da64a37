"""Curvature that the objective's Hessian does not show.

A loss such as Huber's is flat between its bends, so its model runs far past them and the search keeps only a sliver of
each step. The change of the gradient over that sliver shows the bends. Its secant damps the next models, as in the
method of Levenberg and Marquardt, and fades once their steps serve.
"""

import jax.numpy as jnp
from jax import Array

from rhpe_jax._core.arrays import finite_or, inner
from rhpe_jax._outer.step_rule import BStep

_SHORT = 0.3  # A step that the search cuts to less than this adds its secant.
_KEPT_IF_SHORT, _KEPT_IF_CUT, _KEPT_IF_WHOLE = 0.8, 0.9, 0.3  # The share of the old damping that outlasts a step.


def learned(damping: Array, b_step: BStep) -> Array:
    """For each variable, after an interior-point step."""
    start, model, trial = b_step.start, b_step.solution.point, b_step.trial
    missed = trial.point.gradient - start.gradient - trial.length * (model.gradient - start.gradient)
    secant = jnp.maximum(finite_or(missed * (missed / inner(missed, trial.point.x - start.x)), 0.0), 0.0)
    is_short = trial.accepted & (trial.length < _SHORT)
    kept = jnp.where(trial.length >= 1, _KEPT_IF_WHOLE, _KEPT_IF_CUT)
    return jnp.where(is_short, _KEPT_IF_SHORT * damping + secant, kept * damping)
