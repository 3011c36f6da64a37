import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import rhpe_jax as rhpe

TARGET, X0 = np.array([2.0, -1.0, 0.5]), np.array([0.3, 0.3, 0.3])
ROWS = np.array([[1.0, 1.0, 1.0], [1.0, -1.0, 0.0], [0.0, 1.0, -1.0]])


def fun(x, target):
    return jnp.sum((x - target) ** 2) + jnp.exp(x[2])


FORMS = {
    "pairs": {"bounds": [(None, 1), (0, None), (None, None)]},
    "dense": {"constraints": LinearConstraint(ROWS, [1, -1, -0.2], [1, 2, np.inf]), "bounds": Bounds(-2, [1.2, 5, 5])},
    "sparse": {"constraints": [LinearConstraint(scipy.sparse.csr_array(ROWS), [2, -1, -np.inf], [3, 1, 0])]},
    "nonlinear": {
        "constraints": (
            NonlinearConstraint(lambda x: x @ x, -np.inf, 1),
            NonlinearConstraint(lambda x: -jnp.exp(-x), -1.2, np.inf),
        )
    },
    "dicts": {
        "constraints": [
            {"type": "ineq", "fun": lambda x, radius: radius - x @ x, "args": (1.0,)},
            {"type": "eq", "fun": lambda x: x[1] + x[2]},
        ]
    },
}


@pytest.mark.filterwarnings("ignore:delta_grad", "ignore:Equality and inequality")
@pytest.mark.parametrize("form", FORMS)
def test_agrees_with_scipy(form):
    result = rhpe.minimize(fun, X0, args=(TARGET,), **FORMS[form])
    assert isinstance(result, optimize.OptimizeResult) and result.success and result.maxcv <= 1e-8
    for method in ("SLSQP", "trust-constr"):
        # Its barrier starts small, since trust-constr can stop before the barrier has reached its tolerance.
        barrier = {"gtol": 1e-12, "initial_barrier_parameter": 1e-7, "initial_barrier_tolerance": 1e-7}
        options = barrier if method == "trust-constr" else {"ftol": 1e-13}
        peer = optimize.minimize(fun, X0, (TARGET,), method, jax.jit(jax.grad(fun)), options=options, **FORMS[form])
        assert_allclose(result.x, peer.x, atol=1e-5)
        assert_allclose(result.fun, peer.fun, atol=1e-6)
    ours = [*result.multipliers, *([result.bound_multipliers] if "bounds" in FORMS[form] else [])]
    assert_allclose(np.concatenate(ours), np.concatenate(peer.v), atol=1e-4)
    as_method = optimize.minimize(fun, X0, args=(TARGET,), method=rhpe.minimize, **FORMS[form])
    assert_allclose(as_method.x, result.x)


def test_options_are_honoured_or_reported(capsys):
    problem = {"fun": fun, "x0": X0, "args": TARGET, **FORMS["pairs"]}
    stopped = optimize.minimize(**problem, method=rhpe.minimize, options={"maxiter": 1})
    assert stopped.status == rhpe.Status.MAX_STEPS and stopped.nit == 1 and "MAX_STEPS" in stopped.message
    assert rhpe.minimize(**problem, tol=0.1).nit < rhpe.minimize(**problem, tol=1e-14).nit
    with pytest.warns(OptimizeWarning, match="ignores jac, ftol"):
        rhpe.minimize(**problem, jac=np.sin, options={"ftol": 1})
    with pytest.warns(OptimizeWarning, match="keep_feasible"):
        rhpe.minimize(**problem | {"bounds": None}, constraints=LinearConstraint(ROWS, 0, 1, keep_feasible=True))


def test_a_function_that_also_returns_its_gradient():
    with pytest.warns(OptimizeWarning, match="jac"):
        result = optimize.minimize(jax.value_and_grad(fun), X0, TARGET, rhpe.minimize, jac=True, **FORMS["pairs"])
    assert_allclose(result.x[:2], [1, 0], atol=1e-8)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"fun": lambda x, _: np.linalg.norm(x)}, "jax.numpy"),
        ({"constraints": {"type": "ineq", "fun": lambda x: np.log(x)}}, "jax.numpy"),
        ({"constraints": {"type": "ineq", "fun": lambda x: x >= 0}}, "booleans"),
        ({"constraints": {"type": "leq", "fun": jnp.sum}}, '"eq" or "ineq"'),
        ({"constraints": LinearConstraint(np.ones((1, 2)), 0, 1)}, "2 columns"),
        ({"constraints": NonlinearConstraint(jnp.exp, [0, 0], 1)}, "3 values"),
        ({"bounds": [(0, 1)] * 2}, "2 pairs"),
        ({"bounds": (0, 1)}, "one pair"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rhpe.minimize(**{"fun": fun, "x0": X0, "args": (TARGET,), **mistake})


class Model:
    def __call__(self, x, target):
        return fun(x, target)

    def fun(self, x, target):
        return 0.0

    def jac(self, x, target):
        return jax.grad(fun)(x, target)


MODEL = Model()


@pytest.mark.filterwarnings("ignore:rhpe.minimize ignores jac")
@pytest.mark.parametrize(
    "spelling",
    [
        {"bounds": zip([None, 0, None], [1, None, None], strict=True)},
        {"bounds": [(-np.inf, np.array([1.0])), (np.zeros(1), np.nan), (np.nan, None)]},
        {"bounds": Bounds([np.nan, 0, np.nan], [1, np.nan, np.nan])},
        {"constraints": (item for item in [{"type": "ineq", "fun": lambda x: x[2] + 9}])},
        {"constraints": {"floor": {"type": "ineq", "fun": lambda x: x[2] + 9}}.values()},
        {"options": {"maxiter": 1e10}},
        {"options": {"maxiter": np.inf}},
        {"fun": MODEL, "jac": MODEL.jac},
    ],
)
def test_spellings_that_scipy_takes(spelling):
    result = rhpe.minimize(**{"fun": fun, "x0": X0, "args": (TARGET,), **FORMS["pairs"], **spelling})
    assert result.success
    assert_allclose(result.x, [1, 0, 0], atol=1e-8)


def test_callbacks_see_each_pass_and_can_stop_the_solve():
    problem, points, results = {"fun": fun, "x0": X0, "args": (TARGET,), **FORMS["nonlinear"]}, [], []
    plain, watched = rhpe.minimize(**problem), rhpe.minimize(**problem, callback=points.append)
    assert watched.success and len(points) == watched.nit == plain.nit
    assert_allclose([points[-1], watched.x], [plain.x] * 2, atol=1e-10)

    def stop(intermediate_result):
        results.append(intermediate_result)
        assert_allclose(intermediate_result.fun, fun(intermediate_result.x, TARGET))
        if len(results) == 2:
            raise StopIteration

    stopped = optimize.minimize(**problem, method=rhpe.minimize, callback=stop)
    assert not stopped.success and "StopIteration" in stopped.message
    assert_allclose(stopped.x, points[1])


def test_a_constraint_with_both_kinds_of_rows_is_traced_once():
    calls = []
    both = NonlinearConstraint(lambda x: calls.append(x) or x[:2], [0, -1], [0, 1])
    assert rhpe.minimize(fun, X0, (TARGET,), constraints=both).success
    assert len(calls) == 1
