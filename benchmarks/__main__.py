"""Prints every table that needs no outside data, and redraws the chart in the docs."""

from pathlib import Path

import jax
from matplotlib import pyplot

from benchmarks import (
    atoms,
    batched,
    busy,
    choice,
    closed_loop,
    counts,
    fresh,
    fuzz,
    kinks,
    layers,
    nearly_linear,
    robustness,
    semidefinite,
    single,
    sparse,
    steps,
)


def draw(speed_ups):
    figure, ax = pyplot.subplots(figsize=(6.5, 4), layout="constrained")
    ratios = list(speed_ups.values())
    bars = ax.barh(
        list(map(str, speed_ups)), [r - 1 for r in ratios], left=1, color=["C0" if r >= 1 else "C3" for r in ratios]
    )
    ax.bar_label(bars, [f"{ratio:.1f}" for ratio in ratios], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(0.5, 130), xlabel="speed-up over the fastest of IPOPT, Clarabel and SLSQP")
    ax.set_xticks([0.5, 1, 2, 5, 10, 20, 50, 100], ["0.5", "1", "2", "5", "10", "20", "50", "100"])
    ax.invert_yaxis()
    figure.savefig(Path(__file__).parents[1] / "docs" / "speed.png", dpi=110)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(single.main())
    timings = counts, batched, sparse, kinks, semidefinite, layers, choice, busy, fresh
    for benchmark in (*timings, steps, closed_loop, nearly_linear, robustness, fuzz, atoms):
        jax.clear_caches()
        benchmark.main()
