"""The convergence plot. It needs matplotlib, which is an extra."""

from typing import Any

import numpy as np

from rhpe_jax._api.solution import Solution
from rhpe_jax._measures.residuals import Residuals


def plot(solution: Solution, ax: Any = None) -> Any:
    """Draws the residuals at each pass of a solve that ran with `history=True`, and marks its A-steps.

    Args:
        solution: one solution. For a lane of a batch, pass `jax.tree.map(lambda a: a[lane], batch)`.
        ax: the matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import rhpe_jax as rhpe
        >>> ax = rhpe.plot(rhpe.solve(lambda x: x**2, lambda x: 1 - x, 0.0, history=True))
        >>> ax.get_xlabel()
        'pass'
    """
    history = solution.history
    if history is None:
        raise ValueError("This solution has no history. Solve again with history=True.")
    if np.ndim(solution.status):
        raise ValueError("This is a batch. Pick one lane with jax.tree.map(lambda a: a[lane], solution).")
    try:
        from matplotlib import ticker
    except ImportError as error:
        raise ImportError("Plotting needs matplotlib: pip install matplotlib") from error
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6, 3.5), layout="constrained")[1]

    passes = np.flatnonzero(~np.isnan(history.step_size))
    marker = "o" if len(passes) <= 50 else None
    for name in Residuals._fields:
        sizes = np.asarray(getattr(history, name))[passes]
        if sizes.any():
            ax.plot(passes + 1, np.where(sizes > 0, sizes, np.nan), marker=marker, markersize=4, label=name)
        else:
            ax.plot([], [], label=f"{name} (0 throughout)")
    a_steps = np.flatnonzero(history.extragradient) + 1
    ax.plot(a_steps, np.full(len(a_steps), 0.02), "k|", transform=ax.get_xaxis_transform(), label="A-step")
    ax.set(xlabel="pass", ylabel="residual", yscale="log")
    if isinstance(locator := ax.xaxis.get_major_locator(), ticker.MaxNLocator):  # Any other is the user's choice.
        locator.set_params(integer=True)
    ax.legend()
    return ax
