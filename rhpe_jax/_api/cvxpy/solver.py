"""A solver that CVXPY can call."""

import functools
import time
from typing import Any, NamedTuple

import cvxpy as cp
import cvxpy.settings as s
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
from cvxpy.reductions import solution as reduced
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from rhpe_jax._api.cvxpy.program import Numbers, Program, canonical, parameter_vector
from rhpe_jax._api.solution import Solution
from rhpe_jax._outer import history
from rhpe_jax._outer.methods import Adaptive
from rhpe_jax._verdict.status import Status

_STATUSES = {
    Status.SOLVED: s.OPTIMAL,
    Status.INFEASIBLE: s.INFEASIBLE,
    Status.UNBOUNDED: s.UNBOUNDED,
    Status.MAX_STEPS: s.USER_LIMIT,
    Status.TIME_LIMIT: s.USER_LIMIT,
}
_NUMBERS = {"atol": 1e-8, "rtol": 1e-8, "time_limit": None}
_INACCURATE = 1e-5  # A solve that stalls with residuals below this is "optimal_inaccurate".
_CITATION = """@article{alves2019iteration,
  author = {Marques Alves, M. and Monteiro, R. D. C. and Svaiter, B. F.},
  title = {Iteration-complexity of a {R}ockafellar's proximal method of multipliers for convex programming based on
           second-order approximations},
  journal = {Optimization},
  year = {2019},
}"""


class _Start(NamedTuple):
    """Every solve takes one, so that the first warm start compiles nothing."""

    x: Any
    y_eq: Any
    y: Any  # In the order of the rows.
    y_bounds: Any
    status: Any


class _Result(NamedTuple):
    solution: Solution
    start: _Start
    setup_time: float
    solve_time: float


class CvxpySolver(ConicSolver):
    """For `problem.solve(solver=rhpe.CvxpySolver())`. It computes in float64, whatever JAX's configuration.

    Beside CVXPY's `warm_start` and `verbose`, that call takes the `atol`, `rtol`, `max_steps`, `time_limit` and
    `method` of `solve`. In `problem.solver_stats`, `num_iters` counts Newton steps, `setup_time` is that of compiling,
    and `extra_stats` is the `Solution` of the canonical problem.

    Examples:
        >>> import cvxpy as cp
        >>> import rhpe_jax as rhpe
        >>> x = cp.Variable(2)
        >>> problem = cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [cp.norm(x) <= 1])
        >>> print(f"{problem.solve(solver=rhpe.CvxpySolver()):.6f}", problem.status)
        -0.693147 optimal
    """

    SUPPORTED_CONSTRAINTS = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD, ExpCone, PowCone3D]  # noqa: RUF012
    EXP_CONE_ORDER = [0, 1, 2]  # noqa: RUF012
    PSD_TRIANGLE_KIND, PSD_SQRT2_SCALING = TriangleKind.UPPER, True
    BOUNDED_VARIABLES = REQUIRES_PARAM_TENSORS = True

    # CVXPY keeps a problem's canonical form for as long as its solver stays equal.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return "RHPE"

    def import_solver(self) -> None:
        pass

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return _CITATION

    def apply(self, problem: Any) -> tuple[Any, Any]:
        """With the count of inequalities, which CVXPY's interface for quadratic programs gives too."""
        data, inverse_data = super().apply(problem)
        return data | {"n_ineq": problem.cone_dims.nonneg}, inverse_data

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: dict[str, Any], solver_cache: Any = None
    ) -> _Result:
        options = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        if unknown := options.keys() - {*_NUMBERS, "max_steps", "method"}:
            raise TypeError(f"Unknown options {sorted(unknown)}. Use atol, rtol, max_steps, time_limit or method.")
        controls = {name: options.get(name, default) for name, default in _NUMBERS.items()}
        if not all(value is None or value >= 0 for value in controls.values()):
            raise ValueError(f"The tolerances and the time limit must be zero or more, but are {controls}.")
        problem, cache = data[s.PARAM_PROB], {} if solver_cache is None else solver_cache
        known, program, maps, start = cache.get(self.name(), (None,) * 4)
        if known is not problem:
            old, (program, maps) = program, canonical(problem)
            start = start if program == old else None
        vector = parameter_vector(problem, {each.id: each.value for each in problem.parameters})
        numbers = Numbers(*(None if each is None else each @ vector for each in maps))
        if start is None or not warm_start:
            zeros = map(np.zeros_like, (numbers.q, numbers.b_eq, numbers.b, numbers.q))
            start = _Start(*zeros, np.int32(Status.NON_FINITE))  # type: ignore[call-arg]
        arguments = numbers, start, jax.tree.map(np.float64, controls)
        with jax.enable_x64(True):
            began, types = (
                time.perf_counter(),
                jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments),
            )
            leaves, tree = jax.tree.flatten(types)
            compiled = _compiled(
                program, options.get("method", Adaptive()), options.get("max_steps"), verbose, tree, *leaves
            )
            ready = time.perf_counter()
            solution, start = jax.device_get(compiled(*arguments))
        cache[self.name()], ended = (problem, program, maps, start), time.perf_counter()
        if verbose:
            history.show_all(solution.history)
            print(solution)
        return _Result(solution, start, ready - began, ended - ready)

    def invert(self, solution: _Result, inverse_data: Any) -> Any:
        found, start = solution[:2]
        status = _STATUSES.get(Status(int(found.status)), s.SOLVER_ERROR)
        if found.status == Status.STALLED and max(found.residuals) <= _INACCURATE:
            status = s.OPTIMAL_INACCURATE
        stats = {
            s.NUM_ITERS: int(found.stats.newton_steps),
            s.SETUP_TIME: solution.setup_time,
            s.SOLVE_TIME: solution.solve_time,
            s.EXTRA_STATS: found,
        }
        duals = dict[int, Any]()
        for y, constraints in (start.y_eq, self.EQ_CONSTR), (start.y, self.NEQ_CONSTR):
            duals |= utilities.get_dual_values(np.array(y), utilities.extract_dual_value, inverse_data[constraints])
        if status not in s.SOLUTION_PRESENT:
            return reduced.failure_solution(status, stats, duals if status == cp.INFEASIBLE else {})
        value, x = float(found.value) + inverse_data[s.OFFSET], {inverse_data[self.VAR_ID]: np.array(found.x)}
        return reduced.Solution(status, value, x, duals, stats)


class Canonicaliser(CvxpySolver):
    """It stops at the canonical form, so the parameters need no values."""

    def apply(self, problem: Any) -> tuple[Any, dict[str, Any]]:
        return {s.PARAM_PROB: problem}, {}


@functools.lru_cache(maxsize=32)
def _compiled(program: Program, method: Adaptive, max_steps: Any, verbose: bool, tree: Any, *types: Any) -> Any:
    def run(numbers: Numbers, start: _Start, controls: dict[str, Any]) -> tuple[Solution, _Start]:
        y, nothing = program.multipliers(start.y), jnp.zeros(0)
        warm = Solution(start.x, nothing, y, start.y_eq, start.y_bounds, start.status, None, *[nothing] * 3, None, None)  # type: ignore[arg-type,call-arg]
        found = program.solve(numbers, warm_start=warm, method=method, max_steps=max_steps, history=verbose, **controls)
        pushes = jnp.zeros_like(found.x) if found.y_bounds is None else found.y_bounds
        return found, _Start(found.x, found.y_eq, program.duals(found), pushes, found.status)

    return jax.jit(run).lower(*jax.tree.unflatten(tree, types)).compile()
