"""The other solvers. Each set-up takes a case and its data, and returns a function that gives (x, seconds).

Building, canonicalising and compiling happen in the set-up, so the seconds are those of the solve alone.
"""

import functools
import warnings

import casadi
import cvxpy
import jax
import numpy as np
import piqp
import qpax
import scipy.optimize
import slsqp_jax

from benchmarks.timing import timed


def ipopt(case, d):
    """Exact Hessians. Small problems are expanded to scalar expressions, which CasADi evaluates faster."""
    x, dense = casadi.MX.sym("x", case.n), casadi.DM

    def softplus(u):
        return casadi.log1p(casadi.exp(u))

    if case.name == "logistic":
        f = casadi.sum1(softplus(dense(-d["Z"]) @ x)) / len(d["Z"])
        g = casadi.vertcat(casadi.sumsqr(x) - 4, softplus(dense(d["C"]) @ x) - 0.7)
    elif case.name == "geometric":
        f = casadi.log(casadi.sum1(casadi.exp(dense(d["A0"]) @ x + d["b0"])))
        terms = casadi.exp(dense(d["A"].reshape(-1, case.n)) @ x + d["b"].ravel())
        g = casadi.log(casadi.sum1(casadi.reshape(terms, 5, case.m))).T
    else:
        f = casadi.dot(x, casadi.log(x)) if case.name == "entropy" else casadi.dot(dense(d["q"]), x)
        f += casadi.bilin(dense(d["P"]), x, x) / 2 if "P" in d else 0
        g = dense(d["A"]) @ x - d["b"]
        g += casadi.vertcat(*(casadi.bilin(dense(Q), x, x) / 2 for Q in d["Q"])) if "Q" in d else 0
    limits = {"lbg": np.full(case.m, -np.inf), "ubg": 0}
    if case.family.on_simplex:
        g, limits = casadi.vertcat(g, casadi.sum1(x) - 1), {"lbg": np.append(limits["lbg"], 0), "ubg": 0, "lbx": 0}
    options = {"print_time": False, "expand": case.n <= 20, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("peer", "ipopt", {"x": x, "f": f, "g": g}, options)

    def run():
        result, seconds = timed(lambda: solver(x0=case.x0, **limits))
        return result["x"].full().ravel(), seconds

    return run


def clarabel(case, d):
    """Through CVXPY, counting only the time that Clarabel reports."""
    x = cvxpy.Variable(case.n)
    if case.name == "logistic":
        f = cvxpy.sum(cvxpy.logistic(-d["Z"] @ x)) / len(d["Z"])
        rows = [cvxpy.norm(x) <= 2, cvxpy.logistic(d["C"] @ x) <= 0.7]
    elif case.name == "geometric":
        f = cvxpy.log_sum_exp(d["A0"] @ x + d["b0"])
        terms = cvxpy.reshape(d["A"].reshape(-1, case.n) @ x + d["b"].ravel(), (case.m, 5), order="C")
        rows = [cvxpy.log_sum_exp(terms, axis=1) <= 0]
    elif case.name == "entropy":
        f, rows = -cvxpy.sum(cvxpy.entr(x)), [d["A"] @ x <= d["b"], cvxpy.sum(x) == 1]
    else:
        f = d["q"] @ x + (cvxpy.quad_form(x, d["P"], assume_PSD=True) / 2 if "P" in d else 0)
        bends = cvxpy.hstack([cvxpy.sum_squares(_root(Q) @ x) / 2 for Q in d["Q"]]) if "Q" in d else 0
        rows = [bends + d["A"] @ x <= d["b"]]
    problem = cvxpy.Problem(cvxpy.Minimize(f), rows)
    problem.get_problem_data(cvxpy.CLARABEL)

    def run():
        try:
            with warnings.catch_warnings(action="ignore"):  # Accuracy is judged from outside.
                problem.solve(cvxpy.CLARABEL, warm_start=False)
        except cvxpy.SolverError:
            return np.full(case.n, np.nan), np.inf
        return x.value, problem.solver_stats.solve_time

    return run


def _root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-10
    return (vectors[:, kept] * np.sqrt(values[kept])).T


def _scipy_form(case):
    """The objective, the constraints with SciPy's sign, and bounds that keep the logarithm finite."""
    family = case.family
    rows = {"ineq": lambda x, d: -family.g(x, d)} | ({"eq": family.eq} if family.on_simplex else {})
    return family.f, rows, scipy.optimize.Bounds(np.full(case.n, 1e-15), np.inf) if family.on_simplex else None


@functools.cache
def _jitted_derivatives(case):
    f, rows, _ = _scipy_form(case)
    return jax.jit(jax.value_and_grad(f)), {k: (jax.jit(row), jax.jit(jax.jacrev(row))) for k, row in rows.items()}


def slsqp(case, data):
    data, (objective, rows), bounds = jax.device_put(data), _jitted_derivatives(case), _scipy_form(case)[2]

    def on_host(function):
        return lambda x: np.asarray(function(x, data))

    def both(x):
        value, gradient = objective(x, data)
        return float(value), np.array(gradient)

    constraints = [{"type": kind, "fun": on_host(row), "jac": on_host(slope)} for kind, (row, slope) in rows.items()]
    settings = {"jac": True, "bounds": bounds, "constraints": constraints, "options": {"ftol": 1e-8, "maxiter": 1000}}
    return _warmed(lambda: scipy.optimize.minimize(both, case.x0, method="SLSQP", **settings).x)


@functools.cache
def _jitted_slsqp_jax(case):
    f, rows, bounds = _scipy_form(case)

    def solve(d):
        constraints = [{"type": kind, "fun": functools.partial(row, d=d)} for kind, row in rows.items()]
        settings = {"bounds": bounds, "constraints": constraints, "options": {"maxiter": 200}, "auto_scale": False}
        with jax.ensure_compile_time_eval():  # It checks its bounds with NumPy.
            return slsqp_jax.minimize_like_scipy(functools.partial(f, d=d), case.x0, **settings).value

    return jax.jit(solve)


def slsqp_in_jax(case, data):
    return _warmed(functools.partial(_jitted_slsqp_jax(case), jax.device_put(data)))


def piqp_result(d):
    """With the set-up, which scales the data, as each of our solves does."""
    solver = piqp.DenseSolver()
    solver.setup(d["P"], d["q"], G=d["A"], h_u=d["b"])
    solver.solve()
    return solver.result.x.copy(), solver.result.info.iter


def for_piqp(case, d):
    return d | {"P": np.asfortranarray(d.get("P", np.zeros((case.n, case.n)))), "A": np.asfortranarray(d["A"])}


def dense_piqp(case, data):
    data = for_piqp(case, data)
    return _warmed(lambda: piqp_result(data)[0])


def qpax_solve(d, **settings):
    size = d["q"].size
    hessian = d.get("P", np.zeros((size, size)))
    return qpax.solve_qp(hessian, d["q"], np.zeros((0, size)), np.zeros(0), d["A"], d["b"], **settings)[0]


_jitted_qpax = jax.jit(functools.partial(qpax_solve, solver_tol=1e-6))


def single_qpax(case, data):
    return _warmed(functools.partial(_jitted_qpax, jax.device_put(data)))


def _warmed(solve):
    timed(solve)
    return functools.partial(timed, solve)


GENERAL = {"IPOPT": ipopt, "Clarabel": clarabel, "SLSQP": slsqp}
QUADRATIC = {"PIQP": dense_piqp, "qpax": single_qpax}
