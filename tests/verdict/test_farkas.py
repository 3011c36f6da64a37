import jax
import jax.numpy as jnp
import pytest

from rhpe_jax._measures.residuals import rough_allowance
from rhpe_jax._measures.scales import unmeasured
from rhpe_jax._verdict import farkas
from tests.helpers import flattened


@pytest.mark.parametrize(("start", "half_width", "expected"), [(0.0, -1, True), (0.0, 1, False), (1e130, 1, False)])
def test_two_rows_conflict_only_if_they_cross_however_slack_one_is(start, half_width, expected):
    """Far out, one row's violation outweighs the value at which the other's slack is capped."""

    @jax.jit
    def holds(x):
        problem, model_at, _ = flattened(jnp.sum, lambda x: jnp.append(x, -x) - half_width, x)
        scales = unmeasured(point := problem.evaluate(x, jnp.ones(2)))
        return farkas.infeasibility(model_at(x, scales.length), point, scales, rough_allowance(scales)).holds

    assert holds(jnp.array([start])) == expected
