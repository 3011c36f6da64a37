"""The numbers that steer the default method. None of them affects what a status promises."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Parameters:
    """Each is in the problem's own scales, where x, y and the Lagrangian are of order 1.

    A name that ends in `_power` is an exponent of the precision's epsilon. Those that differ by cone are its `Pace`.
    """

    # The A-step, by the paper's eq:rhpe and lm:rhpe2.
    sigma: float = 0.9  # The relative error that it allows.
    eta: float = 1e-3  # The least lambda |z~ - z| that it allows.

    # Lambda.
    first_step: float = 1e6  # So the first subproblem is nearly the problem.
    largest_step_power: float = -1.3
    step_times_barrier: float = 1e4  # Lambda keeps up with this over mu. Costless variables drift by its root.
    growth: float = 30.0  # After a subproblem is solved,
    retreat: float = 0.3  # and after one proves too hard,
    hard_solves: int = 8  # as it does by taking this many models.
    cautious_step: float = 4000.0  # The most after the first failed step, or after a stall.

    # The barrier parameter mu.
    cold_barrier: float = 1.5  # This puts the start well inside the cones.
    warm_barrier: float = 3e-3  # A start's residuals raise either one if they are large,
    largest_barrier: float = 100.0  # but not beyond this multiple of the objective's size.
    model_cut: float = 0.05  # A model that is not exact is renewed when mu has fallen to this share.
    regrowth: float = 3.0  # A new model that is not exact may start with this much more.

    # The mean curvature of entrywise losses.
    averaged_below: float = 0.3  # Models take it once the search has cut a step to less than this.
    way_kept: float = 0.2  # Its range is the last step, or this share of its last range if that is more.

    # Newton steps.
    newton_steps: int = 50  # For one model.
    good_enough: float = 0.3  # The share of the tolerances at which a model counts as solved.
    long_step: float = 0.8  # After this length, little is left of the residuals that the step set out from.
    short_step: float = 0.1  # Steps that stay this short are too near the boundary to go on with.
    latest_weight: float = 0.4  # Of a step's length in their running mean.
    blocked_start: float = 0.3  # If the first predictor is shorter than this, the start moves inwards.

    # The linear system.
    rho_power: float = 0.75
    delta_power: float = 0.5  # At first. Delta then adapts,
    delta_range: tuple[float, float] = (1e-6, 10.0)  # within these multiples. The second also limits each change.
    solves: int = 4  # With one factor. Those after the predictor and the corrector only refine,
    refined_share: float = 0.01  # until the direction's errors add this share to the duality gap.
    unchecked_steps: int = 10  # Those are not measured before this many Newton steps, by which easy solves end.

    # Active-set steps.
    polish_from: float = 0.02  # The merit, for each variable, at which they are first tried.
    polish_variables: int = 20  # No more are counted: one wrong guess spoils a large problem's step as a small one's.
    polish_retry: float = 0.01  # After each try, the merit must fall to this share before the next.
    polish_steps: int = 3  # For one model. More would mean that the active set was guessed wrong,
    wild_step: tuple[float, float] = (10.0, 1e4)  # as does a step this long in x or in y.
    misfit: float = 0.03  # The share of its first error that a model gets wrong, for each length moved.
    farkas_step: float = 100.0  # Lambda for y, if they seek a proof of infeasibility.


PARAMETERS = Parameters()
