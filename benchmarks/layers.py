"""Gradients through a batch of CVXPY problems, beside cvxpylayers with diffcp and with Moreau."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import rhpe_jax as rhpe
from benchmarks.timing import figure, interleaved, print_header, print_row, timed

LANES, SIZE = 256, 10
PEERS = {"DIFFCP": {"eps": 1e-8}, "MOREAU": {"device": "cpu"}}


def problems(rng):
    x, target, G = cp.Variable(SIZE), cp.Parameter(SIZE), rng.normal(size=(2 * SIZE, SIZE))
    stated = {
        "quadratic": (cp.sum_squares(x) / 2 - target @ x, [G @ x <= 1]),
        "second-order": (cp.norm(x - target) + cp.norm(G @ x) / 10 + cp.sum_squares(x), [cp.norm(x) <= 1]),
        "exponential": (-target @ x - cp.sum(cp.entr(x)), [cp.sum(x) == 1, x <= 0.3]),
    }
    return {name: (cp.Problem(cp.Minimize(f), rows), [target], [x]) for name, (f, rows) in stated.items()}


def main():
    rng = np.random.default_rng(0)
    columns = "rhpe", "diffcp", "speed-up", "Moreau", "speed-up", "difference from Moreau"
    print_header(f"Gradients through {LANES} problems from CVXPY, in milliseconds", "problem", *columns)
    for name, arguments in problems(rng).items():
        targets, ours = jnp.asarray(rng.normal(size=(LANES, SIZE))), jax.vmap(rhpe.from_cvxpy(*arguments))
        assert np.all(ours(targets)[1] == rhpe.Status.SOLVED)

        def gradient(layer):
            return jax.grad(lambda batch: jnp.sum(layer(batch)[0] ** 2))

        losses = {"rhpe": jax.jit(gradient(lambda targets, ours=ours: ours(targets)[0]))}
        losses |= {peer: gradient(CvxpyLayer(*arguments, solver=peer, solver_args=own)) for peer, own in PEERS.items()}
        losses["MOREAU"] = jax.jit(losses["MOREAU"])
        runs = {who: functools.partial(timed, loss, targets) for who, loss in losses.items()}
        for run in runs.values():
            run()
        results, seconds = interleaved(runs)
        cells = [
            cell for peer in PEERS for cell in (figure(1e3 * seconds[peer]), f"{seconds[peer] / seconds['rhpe']:.1f}")
        ]
        difference = np.median(abs(results["rhpe"] - results["MOREAU"]).max(axis=1))
        print_row(name, figure(1e3 * seconds["rhpe"]), *cells, f"{difference:.0e}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
