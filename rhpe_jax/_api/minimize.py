"""A front for people who know `scipy.optimize.minimize`. It only translates: `solve` does the work."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._api.arguments import adapted, is_pandas, is_scipy_sparse, map_in_order
from rhpe_jax._api.preparation import Settings
from rhpe_jax._api.solution import Solution
from rhpe_jax._api.solve import solve_by_passes, solve_statement
from rhpe_jax._api.tracing import Statement
from rhpe_jax._core.settings import own_settings
from rhpe_jax._outer.methods import Adaptive
from rhpe_jax._verdict.status import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class _Range(NamedTuple):
    """A SciPy constraint, `lower <= function(x) <= upper`."""

    function: Callable[[Array], Any]
    lower: Any
    upper: Any

    def values(self, x: Array) -> Array:
        return jnp.ravel(jnp.asarray(self.function(x)))

    def kinds(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The indices that have an upper limit, a lower limit, and both at one value."""
        if not {np.size(self.lower), np.size(self.upper)} <= {1, size}:
            raise ValueError(f"A constraint gives {size} values, so its `lb` and `ub` must each have 1 or {size}.")
        lower, upper = np.broadcast_to(self.lower, size), np.broadcast_to(self.upper, size)
        equal = lower == upper
        above, below = ~equal & (upper != np.inf), ~equal & (lower != -np.inf)
        return np.flatnonzero(above), np.flatnonzero(below), np.flatnonzero(equal)

    def rows(self, values: Array) -> tuple[tuple[Array, Array], Array]:
        if values.dtype == bool:
            raise TypeError("A constraint returned booleans. Return `1 - x` to mean x <= 1, not a comparison.")
        above, below, equal = self.kinds(values.size)
        with own_settings():
            over, under = values - self.upper, self.lower - values
        return (over[above], under[below]), over[equal]


class _Rows:
    """The constraints as `g` and `eq`. `solve` gives both the same x, so one evaluation serves the two."""

    def __init__(self, ranges: list[_Range]):
        self.ranges = ranges
        self._x: Array | None = None

    def _at(self, x: Array) -> list[tuple[tuple[Array, Array], Array]]:
        if x is not self._x:
            values = [item.values(x) for item in self.ranges]
            self._x, self.sizes = x, [each.size for each in values]
            self._rows = list(map(_Range.rows, self.ranges, values))
        return self._rows

    def inequalities(self, x: Array, *_: Any) -> list[tuple[Array, Array]]:
        return [limited for limited, _ in self._at(x)]

    def equalities(self, x: Array, *_: Any) -> list[Array]:
        return [equal for _, equal in self._at(x)]


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Any = None,
    options: dict[str, Any] | None = None,
    **more_options: Any,
) -> "OptimizeResult":
    """Minimises a convex function written with `jax.numpy`, with the arguments of `scipy.optimize.minimize`.

    It also serves as SciPy's `method`. Whatever it cannot honour, such as `jac`, draws an
    `OptimizeWarning`.

    Args:
        fun: the objective, `fun(x, *args)`.
        x0: the start, a vector.
        args: further arguments for `fun`.
        bounds: a `Bounds`, or one pair `(lower, upper)` for each variable, with None for no limit.
        constraints: a `LinearConstraint`, a `NonlinearConstraint` or a dict, or a list of them. As in SciPy, a dict of
            type "ineq" means `fun(x) >= 0`.
        tol: both `atol` and `rtol` of `solve`.
        callback: called after each pass with the best point so far, as `callback(xk)` or as
            `callback(intermediate_result)`. It may raise `StopIteration` to end the solve.
        options: "maxiter" caps the passes, and "disp" prints a line for each.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `success`, `status`, `message`, `nit` and `maxcv`, and with `multipliers`
        (an array for each constraint) and `bound_multipliers`. Those are positive at an upper limit and negative at a
        lower one, as trust-constr's are. SLSQP's `multipliers` have the opposite sign.

    Examples:
        >>> import rhpe_jax as rhpe
        >>> at_least_two = {"type": "ineq", "fun": lambda x: x.sum() - 2}
        >>> result = rhpe.minimize(lambda x: x @ x, [3.0, 0.0], constraints=at_least_two)
        >>> print(result.success, result.x.round(3), result.multipliers[0].round(3))
        True [1. 1.] [-2.]
    """
    from scipy import optimize  # Slow to import, so left until it is needed.

    settings = {**(options or {}), **more_options}
    max_steps, progress = settings.pop("maxiter", None), settings.pop("disp", False)
    several = isinstance(constraints, Iterable) and not isinstance(constraints, dict)
    listed = list(constraints) if several else [constraints] * (constraints is not None)
    unused = {"method": method, "jac": jac, "hess": hess, "hessp": hessp}
    ignored = [name for name, value in unused.items() if value is not None and value is not False]
    if ignored := [*ignored, *settings, *sorted({name for item in listed for name in _unused_parts(item)})]:
        warnings.warn(
            f"rhpe.minimize ignores {', '.join(ignored)}. It takes all derivatives from JAX, and its options are "
            "maxiter and disp.",
            optimize.OptimizeWarning,
            stacklevel=2,
        )

    start = np.atleast_1d(x0)
    if start.ndim != 1:
        raise ValueError(f"`x0` must be a vector, but has shape {start.shape}. For other shapes, use rhpe.solve.")
    ranges = [_as_range(item) for item in listed]
    paired = jac is True or _is_scipys_wrapper(fun)
    function = fun.fun if _is_scipys_wrapper(fun) else fun  # type: ignore[attr-defined]

    def objective(x: Array, *args: Any) -> Array:
        value = function(x, *args)
        return jnp.squeeze(value[0] if paired else value)

    rows, args = _Rows(ranges), args if isinstance(args, tuple) else (args,)
    statement = Statement(objective, rows.inequalities, rows.equalities, args, start, _as_pair(bounds, start.size))
    chosen = Settings(Adaptive(), atol=tol, rtol=tol, max_steps=max_steps, progress=bool(progress))
    if callback is None:
        return _result(solve_statement(statement, chosen), rows)
    for solution in solve_by_passes(statement, chosen):
        try:
            _report(callback, _result(solution, rows))
        except StopIteration:
            stopped = {"success": False, "status": Status.MAX_STEPS, "message": "`callback` raised `StopIteration`."}
            return optimize.OptimizeResult(_result(solution, rows) | stopped)
    return _result(solution, rows)


def _is_scipys_wrapper(fun: Any) -> bool:
    """SciPy turns jac=True into a caching wrapper that needs concrete numbers."""
    return type(fun).__name__ == "MemoizeJac" and type(fun).__module__.startswith("scipy.")


def _report(callback: Callable[..., Any], result: "OptimizeResult") -> None:
    """As in SciPy, the name of its parameter says what a callback wants."""
    try:
        names = set(inspect.signature(callback).parameters)
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        names = set()
    if names == {"intermediate_result"}:
        callback(intermediate_result=result)
    else:
        callback(result.x)


def _result(solution: Solution, rows: _Rows) -> "OptimizeResult":
    from scipy import optimize

    multipliers = []
    for item, size, (y_above, y_below), y_equal in zip(rows.ranges, rows.sizes, solution.y, solution.y_eq, strict=True):
        signed = np.zeros(size, solution.x.dtype)
        for indices, y in zip(item.kinds(signed.size), (y_above, -np.asarray(y_below), y_equal), strict=True):
            signed[indices] += y
        multipliers.append(signed)
    status = Status(int(solution.status))
    return optimize.OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.value),
        success=status == Status.SOLVED,
        status=status,
        message=f"{status.name}. {status.message}",
        nit=int(solution.stats.model_solves),
        maxcv=float(solution.residuals.feasibility),
        multipliers=multipliers,
        bound_multipliers=np.zeros(solution.x.size) if solution.y_bounds is None else np.array(solution.y_bounds),
    )


def _unused_parts(constraint: Any) -> list[str]:
    if isinstance(constraint, dict):
        return [f"a constraint's {key}" for key in constraint if key not in ("type", "fun", "args")]
    given = [name for name in ("jac", "hess") if callable(getattr(constraint, name, None))]
    given += ["keep_feasible"] * bool(np.any(getattr(constraint, "keep_feasible", False)))
    return [f"a constraint's {name}" for name in given]


def _as_range(constraint: Any) -> _Range:
    from scipy import optimize

    if isinstance(constraint, optimize.LinearConstraint):
        return _Range(_product_with(constraint.A), constraint.lb, constraint.ub)
    if isinstance(constraint, optimize.NonlinearConstraint):
        return _Range(constraint.fun, np.ravel(constraint.lb), np.ravel(constraint.ub))
    kind = str(constraint.get("type")).lower() if isinstance(constraint, dict) else None
    if kind not in ("eq", "ineq") or "fun" not in constraint:
        raise TypeError(
            "Each of `constraints` must be a LinearConstraint, a NonlinearConstraint, or a dict with a "
            f'"fun" and the "type" "eq" or "ineq". Got {constraint!r}.'
        )
    return _Range(
        lambda x: constraint["fun"](x, *map_in_order(adapted, constraint.get("args", ()))),
        0.0,
        0.0 if kind == "eq" else np.inf,
    )


def _product_with(matrix: Any) -> Callable[[Array], Array]:
    def product(x: Array) -> Array:
        if matrix.shape[1] != x.size:
            raise ValueError(f"A LinearConstraint has {matrix.shape[1]} columns, but `x0` has {x.size} entries.")
        with own_settings():
            return (adapted(matrix) if is_scipy_sparse(matrix) else np.asarray(matrix)) @ x

    return product


def _as_pair(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        lower, upper = np.asarray(bounds.lb, float), np.asarray(bounds.ub, float)
    else:
        pairs = list(bounds.to_numpy() if is_pandas(bounds) else bounds)
        if not pairs:
            return None
        try:
            lower, upper = np.array([[np.asarray(limit, float).item() for limit in pair] for pair in pairs]).T
        except (TypeError, ValueError) as error:
            raise ValueError("`bounds` must be a Bounds, or one pair (lower, upper) for each variable.") from error
    # None has become NaN, which SciPy also reads as no limit.
    lower, upper = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    if np.size(lower) not in (1, size):
        raise ValueError(f"`bounds` has {np.size(lower)} pairs, but `x0` has {size} entries.")
    return np.broadcast_to(np.ravel(lower), size), np.broadcast_to(np.ravel(upper), size)
