"""A limit of 0 has always passed and one of an hour never has, so none of these depends on the computer's speed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from rhpe_jax import Status
from rhpe_jax._native import clock
from rhpe_jax._native.call import natively
from tests.helpers import HALF, ball, to_twos
from tests.native.conftest import engine  # noqa: F401


def limited(seconds, f=to_twos, **settings):
    return rhpe.solve(f, ball, jnp.zeros(2), time_limit=seconds, **settings)


@pytest.mark.parametrize(
    "f", [to_twos, lambda x: to_twos(x) + 0 * lax.igamma(1.0, 9 + x[0])], ids=["interpreter", "xla"]
)
def test_each_lane_has_its_own_limit(f):
    sol = jax.jit(jax.vmap(lambda seconds: limited(seconds, f)))(np.array([0, 3600, np.inf]))
    assert sol.status.tolist() == [Status.TIME_LIMIT, Status.SOLVED, Status.SOLVED]
    assert sol.stats.newton_steps[0] == 0 and np.isfinite(sol.x).all()
    assert_allclose(sol.x[1:], np.full((2, 2), HALF), atol=1e-8)


def test_a_solve_that_ran_out_of_time_says_so_and_can_go_on():
    first = limited(0.0)
    assert "time_limit" in str(first) and limited(3600.0, warm_start=first).success


def test_the_clock_moves_on(engine):  # noqa: F811
    def turns_until(seconds):
        deadline = clock.deadline(seconds, seconds)
        return lax.while_loop(lambda turns: ~clock.has_passed(deadline, turns), lambda turns: turns + 1, 0)

    wait = jax.jit(natively(turns_until))
    assert wait(0.0) == 0 and max(wait(0.2) for _ in range(2)) > 0


def test_each_device_has_its_own_limit_unless_they_share_a_solve():
    def sharded(function, result):
        mesh = jax.sharding.Mesh(jax.devices()[:2], ("d",))
        return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=PartitionSpec("d"), out_specs=result))

    apart = sharded(lambda seconds: limited(seconds[0]).status[None], PartitionSpec("d"))
    assert apart(np.array([0.0, 3600])).tolist() == [Status.TIME_LIMIT, Status.SOLVED]
    together = sharded(lambda part: limited(1.0, lambda x: lax.psum(to_twos(x - part), "d")).x, PartitionSpec())
    with pytest.raises(ValueError, match="devices share one solve"):
        together(np.ones(2))


def test_where_there_is_no_clock_it_raises(without_interpreter):
    with pytest.raises(ValueError, match=r"`time_limit` cannot be honoured.*max_steps"):
        limited(1.0)
