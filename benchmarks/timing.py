"""Clocks and tables that the benchmarks share."""

import time

import jax
import numpy as np

# After its work, a thread of OpenBLAS spins for about 0.1 s, on a core that the next run may want.
REST = 0.15


def timed(function, *args):
    """Returns the result and the seconds that it took."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, time.perf_counter() - start


def interleaved(runs, rounds=3, burst=0.05):
    """Median seconds of each run, a function that returns (result, seconds). The runs take turns in short bursts."""
    seconds, results = {name: [] for name in runs}, {}
    for _ in range(rounds):
        for name, run in runs.items():
            if sum(seconds[name]) > 2:  # Noise cannot matter to a run this slow.
                continue
            time.sleep(REST)
            end = time.perf_counter() + burst
            while time.perf_counter() < end:
                results[name], took = run()
                seconds[name].append(took)
    return results, {name: float(np.median(taken)) for name, taken in seconds.items()}


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def figure(value):
    """Three significant digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,g}"


def print_header(title, *columns):
    print(f"\n### {title}\n")
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
