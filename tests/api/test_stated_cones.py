import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from rhpe_jax import Cone

TARGET = np.array([-1.0, 2.0, 0.5, 1.5, -0.5, 0.2, 0.3, -0.4, 2.0, 1.0, 2.0, -1.0])
EXPONENT = 0.3


def constraints(x, _):
    return {
        "ball": Cone.second_order(x[0], x[1:3]),
        "plain": x[1] - 0.4,
        "more": [Cone.exponential(*x[3:6]), Cone.power(*x[6:9], EXPONENT)],
        "matrix": Cone.semidefinite(jnp.array([[x[9], x[10]], [x[10], x[11]]])),
    }


def project(target, **settings):
    return rhpe.solve(lambda x, t: jnp.sum((x - t) ** 2) / 2, constraints, jnp.zeros(12), (target,), **settings)


def test_each_cone_gives_its_multiplier_and_its_derivative():
    v = cp.Variable(12)
    rows = [cp.SOC(v[0], v[1:3]), v[1] <= 0.4, cp.ExpCone(v[3], v[4], v[5]), cp.PowCone3D(v[6], v[7], v[8], EXPONENT)]
    rows.append(cp.bmat([[v[9], v[10]], [v[10], v[11]]]) >> 0)
    cp.Problem(cp.Minimize(cp.sum_squares(v - TARGET) / 2), rows).solve(
        cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )
    solve, direction = jax.jit(project), np.cos(np.arange(12.0))
    sol, slope = jax.jvp(solve, (TARGET,), (direction,))
    assert sol.success and sol.structure.convexity == "proved"
    assert_allclose(sol.x, v.value, atol=1e-4)
    (t, u), (exponential, power), matrix = sol.y["ball"], sol.y["more"], sol.y["matrix"]
    pushes = np.r_[
        t, u - np.array([sol.y["plain"], 0]), exponential, power, matrix[0, 0], 2 * matrix[0, 1], matrix[1, 1]
    ]
    assert_allclose(sol.x - TARGET, pushes, atol=1e-7)
    assert_allclose(matrix, rows[-1].dual_value, atol=1e-4)
    differences = (solve(TARGET + 1e-4 * direction).x - solve(TARGET - 1e-4 * direction).x) / 2e-4
    assert_allclose(slope.x, differences, atol=1e-4)
    warm = project(TARGET, warm_start=sol)
    assert warm.success and warm.stats.newton_steps == 0


def test_float32(float32):
    sol = rhpe.solve(
        lambda x: x[1] - x[0], lambda x: [Cone.exponential(x[0], 1, x[1]), Cone.power(x[1], 4, 1, 0.5)], [0, 0]
    )
    assert sol.success and sol.x.dtype == np.float32
    assert_allclose(sol.value, 1.0, atol=1e-4)


def test_a_complex_matrix_beside_a_kink_has_a_hermitian_multiplier():
    A = np.array([[1, 2j], [-2j, 1]])
    sol = rhpe.solve(jnp.abs, lambda t: Cone.semidefinite(t * np.eye(2) - A), 0.0)
    assert sol.success
    assert_allclose(sol.x, 3)
    assert_allclose(sol.y, [[0.5, 0.5j], [-0.5j, 0.5]], atol=1e-7)


def test_an_empty_set_and_a_ray_are_proved():
    solve = jax.vmap(lambda cap: rhpe.solve(lambda x: x[0], lambda x: [Cone.exponential(*x), x[2] - cap], np.zeros(3)))
    sol = solve(np.array([-1.0, 1.0]))
    assert sol.status.tolist() == [rhpe.Status.INFEASIBLE, rhpe.Status.UNBOUNDED]
    assert_allclose(sol.direction[1, ::2], [-1, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"g": lambda x: Cone.second_order(x[0] ** 2, x)}, "must be affine"),
        ({"g": lambda x: [x @ x - 1, Cone.exponential(*jnp.exp(x))], "eq": jnp.sum}, "must be affine"),
        ({"g": None, "eq": lambda x: Cone.exponential(*x)}, "only `g`"),
        ({"g": Cone.semidefinite}, "square matrix"),
        ({"g": lambda x: Cone.power(*x, 1.0)}, "strictly between"),
        ({"g": lambda x: Cone.power(*x, x[0])}, "traced"),
        ({"g": lambda x: Cone.exponential(*x), "method": rhpe.Certified(1.0, 1.0)}, "Adaptive"),
    ],
)
def test_mistakes_raise(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rhpe.solve(jnp.sum, x0=np.ones(3), **arguments)
