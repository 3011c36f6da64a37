"""Holds `Certified` to the paper."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from benchmarks import kkt
from tests.helpers import HALF, ball, lane, simplex, to_twos

# Each function is softplus(a'x) + c |x|^2 / 2 + b'x + k. The first is the objective.
A = np.array([[1.0, -2.0, 0.5], [0.5, 1.0, 1.0], [0.0, 0.0, 0.0], [-1.0, 0.3, 0.0]])
B = np.array([[-1.0, 0.2, -0.8], [0.0, 0.0, 0.0], [0.0, 0.1, 0.0], [0.0, 0.0, 0.0]])
C, K = np.array([0.2, 0.0, 1.0, 0.0]), np.array([0.0, -0.9, -1.3, -2.0])
LIPSCHITZ = np.linalg.norm(A, axis=1) ** 3 / (6 * np.sqrt(3))  # The largest third derivative of softplus.
X0, SIGMA, THETA, ITERATIONS = np.array([1.0, 1.0, -0.5]), 0.9, 0.25, 150
METHOD = rhpe.Certified(LIPSCHITZ[0], LIPSCHITZ[1:])


def values(x, xp=np):
    return xp.logaddexp(0, A @ x) + C * (x @ x) / 2 + B @ x + K


def f(x):
    return values(x, jnp)[0]


def g(x):
    return values(x, jnp)[1:]


def derivatives(x):
    s = 1 / (1 + np.exp(-A @ x))
    return s[:, None] * A + np.outer(C, x) + B, np.einsum("i,ij,ik->ijk", s * (1 - s), A, A) + C[
        :, None, None
    ] * np.eye(3)


def lagrangian_gradient(z):
    return np.append(1, z[3:]) @ derivatives(z[:3])[0]


def rho(y, alpha):
    a = (LIPSCHITZ[0] + LIPSCHITZ[1:] @ abs(y)) / 2
    return 2 * alpha / (a + np.sqrt(a * a + 8 * np.linalg.norm(LIPSCHITZ[1:]) * alpha / 3))


def model_saddle_point(trial, centre, step):
    at, (slopes, hessians) = values(trial[:3]), derivatives(trial[:3])

    def residual(z):
        d = z[:3] - trial[:3]
        rows = (at + slopes @ d + hessians @ d @ d / 2)[1:]
        primal = step * np.append(1, z[3:]) @ (slopes + hessians @ d) + z[:3] - centre[:3]
        return np.append(primal, z[3:] - np.maximum(centre[3:] + step * rows, 0))

    z = scipy.optimize.root(residual, trial, tol=1e-14).x
    assert abs(residual(z)).max() < 1e-12 * max(1, step)
    return z


@functools.cache
def algorithm_1():
    """Returns tau, and for each iteration k what the paper names in it."""
    h = scipy.optimize.brentq(lambda h: THETA * (1 + h) * (1 + h * (1 + 1 / SIGMA)) ** 2 - 1, 0, 9, xtol=1e-15)
    tau, centre = h / (1 + h), np.append(X0, np.zeros(3))
    size = np.linalg.norm(np.append(lagrangian_gradient(centre), values(X0)[1:]))
    step = np.roots(
        [2 * np.linalg.norm(LIPSCHITZ[1:]) * size**2 / 3, LIPSCHITZ[0] / 2 * size, 0, -(THETA**2)]
    ).real.max()
    trial, trace = centre, []
    for _ in range(ITERATIONS):
        rows, slope, radius = values(trial[:3])[1:], lagrangian_gradient(trial), rho(trial[3:], THETA**2 / step)
        w = np.maximum(-(rows + centre[3:] / step), 0)
        is_a = radius <= SIGMA * np.linalg.norm(trial - centre)
        v = np.append(slope, -rows - w)
        trace.append(
            SimpleNamespace(centre=centre, trial=trial, step=step, rho=radius, is_a=is_a, v=v, eps=trial[3:] @ w)
        )
        if is_a:
            centre, step = centre - tau * step * v, (1 - tau) * step
        else:
            step /= 1 - tau
            trial = model_saddle_point(trial, centre, step)
    return tau, trace


@pytest.fixture(scope="module")
def run():
    """What the solver holds at the start of each iteration, from its public outputs alone."""
    solve = functools.partial(rhpe.solve, f, g, X0, method=METHOD, atol=0, rtol=0)
    after = jax.device_get(jax.vmap(lambda steps: solve(max_steps=steps))(jnp.arange(ITERATIONS + 1)))
    history = jax.device_get(solve(max_steps=ITERATIONS, history=True).history)
    triples, tau = after.certificate, algorithm_1()[0]
    v = np.hstack([triples.p, triples.q])
    moves = -tau * (history.step_size * history.extragradient)[:, None] * v[:-1]
    centres = np.cumsum(np.vstack([np.append(X0, np.zeros(3)), moves]), axis=0)
    answer = rhpe.solve(f, g, X0, atol=1e-13, rtol=0)
    assert kkt.residual(answer, f, g) < 1e-12
    d0 = np.linalg.norm(np.append(answer.x, answer.y) - centres[0])
    c = LIPSCHITZ[0] / 2 + (0.5 + (0.5 + 2 * SIGMA / 3) / np.sqrt(1 - SIGMA**2)) * d0 * np.linalg.norm(LIPSCHITZ[1:])
    return SimpleNamespace(
        after=after, steps=history.step_size, is_a=history.extragradient, trials=np.hstack([triples.x, triples.y]), v=v,
        centres=centres, answer=np.append(answer.x, answer.y), d0=d0, eta=THETA**2 / (SIGMA * c), tau=tau,
    )  # fmt: skip


def test_iterates_match_the_transcription(run):
    trace = algorithm_1()[1]
    assert run.is_a.tolist() == [k.is_a for k in trace] and 20 < run.is_a.sum() < ITERATIONS - 20
    assert_allclose(run.steps, [k.step for k in trace], rtol=1e-11)
    assert_allclose(run.trials[:-1], [k.trial for k in trace], atol=1e-9)
    assert_allclose(run.centres[:-1], [k.centre for k in trace], atol=1e-9)
    assert_allclose(run.after.certificate.eps[:-1], [k.eps for k in trace], atol=1e-9)
    assert_allclose(run.after.stats.extragradient_steps + run.after.stats.model_solves, np.arange(ITERATIONS + 1))


def test_ergodic_triple_matches_its_definition(run):
    a_steps = [k for k in algorithm_1()[1] if k.is_a]
    weights = np.array([k.step for k in a_steps]) / sum(k.step for k in a_steps)
    z, v = weights @ [k.trial for k in a_steps], weights @ [k.v for k in a_steps]
    eps = weights @ [k.eps + (k.trial - z) @ (k.v - v) for k in a_steps]
    assert_allclose(np.hstack(lane(run.after.ergodic_certificate, -1)), np.hstack([z, v, eps]), atol=1e-10)


def test_invariants_hold_at_every_iteration(run):
    for trial, centre, step, is_a in zip(run.trials, run.centres, run.steps, run.is_a, strict=False):
        shifted = step * values(trial[:3])[1:] + centre[3:]
        primal, dual = step * lagrangian_gradient(trial) + trial[:3] - centre[:3], trial[3:] - np.maximum(shifted, 0)
        psi = primal @ primal + dual @ dual + 2 * trial[3:] @ np.maximum(-shifted, 0)
        assert np.sqrt(psi) <= rho(trial[3:], THETA**2 / step)
        assert not is_a or step * np.linalg.norm(trial - centre) >= run.eta
    assert np.all(np.diff(np.linalg.norm(run.centres - run.answer, axis=1)) <= 0)


def test_rates(run):
    a_steps, d0, eta = np.flatnonzero(run.is_a), run.d0, run.eta
    progress = run.tau * np.arange(1, len(a_steps) + 1)
    sizes, eps = np.linalg.norm(run.v[a_steps], axis=1), run.after.certificate.eps[a_steps]
    for i, t in enumerate(progress, 1):
        small = sizes[:i] <= d0**2 / (t * (1 - SIGMA) * eta)
        assert np.any(small & (eps[:i] <= SIGMA**2 * d0**3 / (t**1.5 * (1 - SIGMA**2) ** 1.5 * 2 * eta)))
    mean = lane(run.after.ergodic_certificate, a_steps + 1)
    assert np.all(
        np.linalg.norm(np.hstack([mean.p, mean.q]), axis=1) <= 2 * d0**2 / (progress**1.5 * np.sqrt(1 - SIGMA**2) * eta)
    )
    assert np.all(mean.eps <= 2 * d0**3 / (progress**1.5 * (1 - SIGMA**2) * eta))


@pytest.mark.parametrize(("delta", "eps"), [(1e-2, 1e-1), (1e-1, 1e-3)])
def test_iteration_bounds(run, delta, eps):
    most = rhpe.iteration_bounds(f, g, X0, method=METHOD, distance=run.d0, delta=delta, eps=eps)
    for triples, bound in zip((run.after.certificate, run.after.ergodic_certificate), most, strict=True):
        met = (np.linalg.norm(np.hstack([triples.p, triples.q]), axis=1) <= delta) & (triples.eps <= eps)
        assert met.any() and 0 < met.argmax() <= bound

    d0, tau, eta, step, s = run.d0, run.tau, run.eta, run.steps[0], SIGMA
    top = rho(np.zeros(3), THETA**2 / step)
    tail = np.ceil(
        np.log(max(1, (1 + 1 / s) * top / (delta * step), top**2 / (2 * eps * step))) / np.log(1 / (1 - tau))
    )
    m = max(
        d0**2 / (delta * tau * (1 - s) * eta),
        s ** (4 / 3) * d0**2 / (eps ** (2 / 3) * tau * (1 - s * s) * (2 * eta) ** (2 / 3)),
    )
    by_v = d0 ** (4 / 3) / (delta ** (2 / 3) * tau * (eta * np.sqrt(1 - s)) ** (2 / 3))
    m_tilde = 2 ** (2 / 3) * max(by_v, d0**2 / (eps ** (2 / 3) * tau * (eta * (1 - s * s)) ** (2 / 3)))
    assert tuple(most) == (2 * np.ceil(m) + tail, 2 * np.ceil(m_tilde) + tail)


def check_pointwise(triple, f, rows):
    x, y, p, q, eps = triple
    assert_allclose(p, jax.grad(lambda x: f(x) + y @ rows(x))(x), atol=1e-12)
    assert np.all(rows(x) + q <= 1e-14) and np.all(y >= 0)
    assert_allclose(y @ (rows(x) + q), -eps, atol=1e-12)


def test_certificates_from_outside(run):
    rng = np.random.default_rng(0)
    for k in (0, 7, 30, 80, ITERATIONS):
        check_pointwise(lane(run.after.certificate, k), f, g)
        x, y, p, q, eps = lane(run.after.ergodic_certificate, k)
        assert np.all(values(x)[1:] + q <= 1e-14) and np.all(y >= 0) and y @ (values(x)[1:] + q) >= -eps - 1e-14
        for spread in np.geomspace(1e-3, 10, 300):
            other_x, other_y = x + spread * rng.normal(size=3), np.maximum(y + spread * rng.normal(size=3), 0)
            gap = np.append(1, y) @ values(other_x) - np.append(1, other_y) @ values(x)
            assert gap >= p @ (other_x - x) + q @ (other_y - y) - eps - 1e-13


@pytest.mark.parametrize("max_steps", [1, 50])
def test_adaptive_certificate_counts_bounds_as_rows(max_steps):
    sol = rhpe.solve(f, g, X0, bounds=(-0.2, 0.5), max_steps=max_steps)
    check_pointwise(sol.certificate, f, lambda x: jnp.concatenate([g(x), -0.2 - x, x - 0.5]))


def test_reaches_the_default_tolerance():
    sol = rhpe.solve(f, g, X0, method=METHOD)
    assert sol.success and kkt.residual(sol, f, g) < 1e-7


def test_zero_constants_with_equalities_bounds_and_a_warm_start():
    problem = {"eq": simplex, "bounds": (np.array([0.7, -np.inf]), np.inf), "method": rhpe.Certified(0, 0)}
    sol = rhpe.solve(to_twos, ball, np.zeros(2), **problem)
    assert sol.success and kkt.residual(sol, to_twos, ball, (), simplex, problem["bounds"]) < 1e-7
    assert_allclose(sol.x, [0.7, 0.3], atol=1e-7)
    again = rhpe.solve(to_twos, ball, np.zeros(2), warm_start=sol, **problem)
    assert again.success and again.stats.newton_steps == 0


def test_float32(float32):
    sol = rhpe.solve(to_twos, ball, np.zeros(2), method=rhpe.Certified(1.0, 1.0))
    assert sol.success
    assert_allclose(sol.x, HALF, atol=1e-4)


def test_an_unfinished_solve_gives_its_best_point_and_the_last_ones_certificate():
    def swinging(x):  # With a constant that is far too small, Newton's steps overshoot.
        return jnp.sqrt(1 + x**2)

    sol = jax.vmap(lambda k: rhpe.solve(swinging, None, 2.0, method=rhpe.Certified(1e-6, 0), max_steps=k))(
        np.arange(1, 9)
    )
    assert np.all(np.diff(sol.residuals.stationarity) <= 0) and np.any(sol.x != sol.certificate.x[:, 0])
    assert_allclose(sol.value, swinging(sol.x))
    assert_allclose(sol.certificate.p, sol.certificate.x / swinging(sol.certificate.x))
