"""The outcomes of a solve, each with what to do about it."""

import enum

from jax import Array


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` compares with these."""

    SOLVED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    MAX_STEPS = 3
    STALLED = 4
    NONCONVEX = 5
    NON_FINITE = 6
    TIME_LIMIT = 7

    @property
    def message(self) -> str:
        """The likely cause, and what to do."""
        return _MESSAGES[self]


RUNNING = -1
# These call for an attempt: the first, one after a failed audit, and a more careful one after a stall.
UNSTARTED, AFTER_AUDIT, AFTER_STALL = -2, -3, -4


def was_cut_off(status: Array) -> Array:
    return (status == Status.MAX_STEPS) | (status == Status.TIME_LIMIT)


_MESSAGES = {
    Status.SOLVED: "The KKT residuals are within the tolerances, and the value cannot fall further.",
    Status.INFEASIBLE: (
        "No point meets the constraints. The rows with nonzero `y`, `y_eq` or `y_bounds` conflict, or a lower bound "
        "is above its upper bound: relax one, and check that g is written as g(x) <= 0."
    ),
    Status.UNBOUNDED: (
        "The objective falls without limit along `direction`. Add the missing constraint or bound, and check the "
        "sign of f, which is minimised."
    ),
    Status.MAX_STEPS: (
        "The step limit came first. Raise `max_steps`, or pass this solution as `warm_start`. If the residuals have "
        "stopped falling, look for a minimum that is never attained."
    ),
    Status.STALLED: (
        "Progress stopped short of the tolerances. Most often round-off hides the answer: the problem is too "
        "ill-conditioned or too far from the origin for this precision, or the tolerances are too tight. Centre and "
        "scale the data, or loosen the tolerances. If the answer lies on a kink that the solver does not recognise, or "
        "the method is Certified, use a smooth reformulation: a new variable t, with each piece <= t."
    ),
    Status.NONCONVEX: (
        "f or a row of g has negative curvature or a kink with the wrong sign, or eq is not affine. Check the signs "
        "(f is minimised, g <= 0), and pass `bounds` if a function is convex only within them. Otherwise use a "
        "nonconvex solver."
    ),
    Status.NON_FINITE: (
        "f, g or eq gave NaN or infinity at x0 and at the points tried around it. Check the data and the bounds for "
        "NaN, and start inside the functions' domain."
    ),
    Status.TIME_LIMIT: (
        "The time limit came first, and this is the best point so far. Raise `time_limit`, or pass this solution as "
        "`warm_start`."
    ),
}
