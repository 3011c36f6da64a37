"""Mistakes raise while tracing, and the message names the argument and the fix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rhpe_jax as rhpe
from tests.helpers import ball, to_twos

MISTAKES = [
    ({"f": lambda x: x}, ValueError, "`f` must return a scalar.*jnp.sum"),
    ({"f": lambda x: None}, TypeError, "`f` returned None"),
    ({"f": lambda x: np.sum(np.exp(x))}, TypeError, "`f`.*jax.numpy"),
    ({"g": lambda x: np.array([x[0], x[1]])}, TypeError, "`g`.*jax.numpy"),
    ({"f": lambda x: max(x[0], x[1])}, TypeError, "`f` branches.*jnp.where"),
    ({"f": lambda x: 1j * x.sum()}, TypeError, "`f` is complex"),
    ({"g": lambda x: x <= 1}, TypeError, "`g` returned booleans.*x - 1"),
    ({"eq": lambda x: x[0] == 1}, TypeError, "`eq` returned booleans"),
    ({"g": [ball, ball]}, TypeError, "`g` must be None or one function"),
    ({"args": np.ones(2)}, TypeError, r"`args` must be a tuple.*\(value,\)"),
    ({"x0": np.zeros(2, np.float16)}, TypeError, "`x0` is float16.*float32"),
    ({"x0": jnp.zeros(2, jnp.bfloat16)}, TypeError, "half precision"),
    (
        {"x0": np.zeros(2, complex), "f": lambda z: abs(z[0]), "g": None, "bounds": (0, 1)},
        TypeError,
        "complex variable",
    ),
    ({"x0": []}, ValueError, "`x0` is empty"),
    ({"bounds": (np.zeros(3), None)}, ValueError, r"lower limit in `bounds` has shape \(3,\)"),
    ({"bounds": (0, {"a": 1})}, ValueError, "upper limit in `bounds`"),
    ({"bounds": [(0, 1), (0, 1)]}, ValueError, "`bounds` must be one pair.*minimize"),
    ({"bounds": 0.0}, ValueError, "`bounds` must be one pair"),
    ({"atol": -1e-3}, ValueError, "`atol` must be zero or more"),
    ({"rtol": np.nan}, ValueError, "`rtol` must be zero or more"),
    ({"max_steps": -1}, ValueError, "`max_steps` must be zero or more"),
    ({"warm_start": np.zeros(2)}, TypeError, "`warm_start` must be a Solution"),
    ({"method": "cg"}, TypeError, "`method` must be"),
    ({"method": rhpe.Certified(1.0, np.ones(3))}, ValueError, "`lipschitz_g` must be a scalar"),
    ({"method": rhpe.Certified(np.ones(2), 1.0)}, ValueError, "`lipschitz_f` must be a scalar"),
    ({"method": rhpe.Certified(-1.0, 1.0)}, ValueError, "`lipschitz_f` must be zero or more"),
    ({"x0": np.zeros(20_000), "method": rhpe.Adaptive("dense")}, ValueError, 'too large.*limit.*linear_solver="cg"'),
]


@pytest.mark.parametrize(("mistake", "error", "message"), MISTAKES, ids=[message for *_, message in MISTAKES])
def test_mistakes(mistake, error, message):
    with pytest.raises(error, match=message):
        jax.eval_shape(lambda: rhpe.solve(**{"f": to_twos, "g": ball, "x0": np.zeros(2), **mistake}))


def test_warm_start_of_another_shape():
    earlier = jax.eval_shape(lambda: rhpe.solve(to_twos, ball, np.zeros(2)))
    with pytest.raises(ValueError, match=r"`warm_start.x` has shape \(2,\), but this problem needs \(3,\)"):
        rhpe.solve(to_twos, ball, np.zeros(3), warm_start=earlier)
    with pytest.raises(ValueError, match=r"`warm_start\.y`"):
        rhpe.solve(to_twos, lambda x: x, np.zeros(2), warm_start=earlier)


def test_bad_method_settings():
    with pytest.raises(ValueError, match="`linear_solver`"):
        rhpe.Adaptive("lu")
    with pytest.raises(ValueError, match="`sigma`"):
        rhpe.Certified(1, 1, sigma=1.0)
    with pytest.raises(ValueError, match="`theta`"):
        rhpe.Certified(1, 1, theta=0.3)
