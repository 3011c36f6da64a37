import contextlib
import gc
import re
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import rhpe_jax as rhpe
from rhpe_jax import Status
from rhpe_jax._api.solve import _compiled
from rhpe_jax._native.common.batches import side_by_side
from tests.helpers import ball, compilations, lane

COLLECTIVES = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"


def distance(x, target, *_):
    return jnp.sum((x - target) ** 2)


def in_ball(x, target, radius):
    return x @ x - radius


def project(target, radius=1.0, x0=(0.0, 0.0), upper=5.0, **settings):
    return rhpe.solve(distance, in_ball, jnp.asarray(x0), (target, radius), bounds=(None, upper), **settings)


def answers(sol):
    return sol.x, sol.y, sol.y_bounds, sol.status, sol.stats


TARGETS = np.array([[3.0, 4.0], [0.1, 0.2], [1.0, 1.0], [np.nan, 0.0], [-9.0, 2.0], [0.0, 2.0], [5.0, 5.0], [2.0, 0.0]])
RADII = np.array([1.0, 1.0, -1.0, 1.0, 4.0, 1.0, 100.0, 0.25])


def test_each_lane_gets_the_answer_that_it_would_get_alone():
    starts, uppers = np.arange(16.0).reshape(8, 2), np.linspace(0.5, 4, 8)
    batch = jax.jit(jax.vmap(project))(TARGETS, RADII, starts, uppers)
    assert batch.status.tolist() == [0, 0, Status.INFEASIBLE, Status.NON_FINITE, 0, 0, 0, 0]
    for index in np.flatnonzero(batch.success):
        alone = project(TARGETS[index], RADII[index], starts[index], uppers[index])
        chex.assert_trees_all_close(answers(lane(batch, index)), answers(alone), atol=1e-10)
    warm = jax.vmap(lambda t, r, u, earlier: project(t, r, upper=u, warm_start=earlier))(TARGETS, RADII, uppers, batch)
    assert_array_equal(warm.status, batch.status)
    assert not warm.stats.newton_steps[warm.success].any()


def test_nested_vmap():
    targets, radii = TARGETS[[0, 4]], np.array([0.25, 1.0, 4.0])
    grid = jax.vmap(jax.vmap(project, (None, 0)), (0, None))(targets, radii)
    directions = targets / np.linalg.norm(targets, axis=1, keepdims=True)
    assert_allclose(grid.x, directions[:, None] * np.sqrt(radii)[:, None], atol=1e-8)


def test_lanes_in_turn_as_xla_runs_them_on_cpu(request):
    expected = jax.vmap(project)(TARGETS, RADII)
    request.getfixturevalue("without_interpreter")
    lanes = jax.vmap(project)(TARGETS, RADII)
    assert_array_equal(lanes.status, expected.status)
    assert_allclose(lanes.x[expected.success], expected.x[expected.success], atol=1e-9)


def test_lanes_that_have_ended_start_no_loop():
    """Each pass of the outer loop has an inner one, which a lane that has ended would fill with its 50 steps."""
    passes = []

    def inner(count):
        jax.debug.callback(lambda: passes.append(None))
        return count - 1

    def nested(rounds, steps):
        outer = lambda left: left - 1 + lax.while_loop(lambda count: count > 0, inner, steps)  # noqa: E731
        return lax.while_loop(lambda left: left > 0, outer, rounds)

    program = jax.make_jaxpr(nested)(0, 0)
    (left,) = side_by_side(program, ((True, True),), np.array([1, 10]), np.array([50, 2]))
    jax.effects_barrier()
    assert not left.any() and len(passes) == 50 + 9 * 2


@pytest.mark.parametrize("how", ["one device", "shard_map"])
def test_a_batch_and_its_gradient_as_xla_runs_them_on_accelerators(how, as_on_accelerators):
    batched, split = jax.vmap(project), PartitionSpec("batch")
    if how == "shard_map":
        batched = jax.shard_map(batched, mesh=_mesh(AxisType.Auto), in_specs=split, out_specs=split)

    def loss(radii):
        sol = batched(TARGETS, radii)
        return jnp.where(sol.success, jnp.sum(sol.x**2, 1), 0).sum(), sol.status

    slopes, statuses = jax.jit(jax.grad(loss, has_aux=True))(RADII)
    assert statuses.tolist() == [0, 0, Status.INFEASIBLE, Status.NON_FINITE, 0, 0, 0, 0]
    assert_allclose(slopes, [1, 0, 0, 0, 1, 1, 0, 1], atol=1e-7)


def test_a_batch_of_any_size_can_be_exported():
    batched, anything = jax.jit(jax.vmap(lambda target: project(target).x)), jax.export.symbolic_shape("lanes, 2")
    exported = jax.export.export(batched)(jax.ShapeDtypeStruct(anything, float))
    assert_allclose(exported.call(TARGETS[[0, 1, 5]]), [[0.6, 0.8], [0.1, 0.2], [0, 1]], atol=1e-8)


def test_lanes_under_xla_with_no_constraints(without_interpreter):
    targets = np.arange(32.0).reshape(16, 2)
    solve = jax.vmap(lambda target: rhpe.solve(distance, None, np.zeros(2), (target,), history=True))
    assert_allclose(solve(targets).x, targets, atol=1e-8)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_new_values_never_recompile(wrap):
    call = wrap(lambda target, radius, x0, upper, atol: project(target, radius, x0, upper, atol=atol, max_steps=40))
    with compilations() as first:
        call(TARGETS[0], 1.0, np.zeros(2), 5.0, 1e-8)
    with compilations() as later:
        sol = call(TARGETS[4], 4.0, np.ones(2), 7.0, 1e-9)
    assert not later and (first or wrap is not jax.jit)
    assert_allclose(sol.x, 2 * TARGETS[4] / np.linalg.norm(TARGETS[4]), atol=1e-8)


def test_a_changed_closure_is_never_stale():
    box = {"target": np.ones(1), "scale": 1.0}

    def f(x):
        return jnp.sum((x - box["scale"] * jnp.asarray(box["target"])) ** 2)

    assert_allclose(rhpe.solve(f, None, [0.0]).x, 1)
    box["target"] = np.full(1, 2.0)
    with compilations() as seen:
        sol = rhpe.solve(lambda x: f(x), None, [0.0])
    assert not seen
    assert_allclose(sol.x, 2)
    box["scale"] = 3.0
    assert_allclose(rhpe.solve(f, None, [0.0]).x, 6)


def test_old_solvers_and_closures_are_released():
    target = jnp.arange(7.0)
    watch = weakref.ref(target)
    rhpe.solve(lambda x, target=target: distance(x, target), None, np.zeros(7))
    del target
    gc.collect()
    assert watch() is None
    assert _compiled.cache_info().maxsize <= 64


@pytest.mark.parametrize("linear_solver", ["dense", "cg"])
def test_export_for_accelerators(linear_solver):
    def loss(targets):
        return jax.vmap(lambda target: project(target, method=rhpe.Adaptive(linear_solver)).x)(targets).sum()

    for platform in ("cuda", "tpu"):
        exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=[platform])(
            TARGETS.astype(np.float32)
        )
        text = exported.mlir_module()
        assert "stablehlo.while" in text
        assert not re.search("callback|lapack", text)
        assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def _mesh(kind):
    return jax.make_mesh((4,), ("batch",), axis_types=(kind,))


@pytest.mark.parametrize("how", ["shard_map", "auto", "explicit"])
def test_sharded_batches_agree_and_do_not_communicate(how):
    mesh = _mesh(AxisType.Explicit if how == "explicit" else AxisType.Auto)
    batched = jax.vmap(project)
    if how == "shard_map":
        batched = jax.shard_map(batched, mesh=mesh, in_specs=PartitionSpec("batch"), out_specs=PartitionSpec("batch"))
    inputs = jax.device_put((TARGETS, RADII), NamedSharding(mesh, PartitionSpec("batch")))
    compiled = jax.jit(batched).lower(*inputs).compile()
    sharded = compiled(*inputs)
    assert not re.search(COLLECTIVES, compiled.as_text())
    assert len(sharded.x.addressable_shards[0].data) == 2
    chex.assert_trees_all_close(
        jax.device_get(answers(sharded)), answers(jax.vmap(project)(TARGETS, RADII)), atol=1e-12
    )


@pytest.mark.parametrize("how", ["shard_map", "auto", "explicit", "explicit on one of two axes"])
def test_sharded_gradient_of_a_shared_parameter(how):
    mesh, targets = _mesh(AxisType.Explicit if how == "explicit" else AxisType.Auto), np.abs(TARGETS[[0, 2, 4, 6]])
    context = jax.set_mesh
    if "two axes" in how:
        mesh, context = jax.make_mesh((2, 2), ("other", "batch"), (AxisType.Explicit,) * 2), contextlib.nullcontext

    def soft_distance(x, target):
        """Its inner `jit` and its derivative rule each hold types of their own, which name a mesh."""
        return jnp.logaddexp(jnp.where(target[0] > -9, distance(x, target), 0), 0)

    def lanes(scale, targets):
        return jax.vmap(lambda t: rhpe.solve(soft_distance, lambda x, _: ball(x / scale), jnp.zeros(2), (t,)).x)(
            targets
        )

    if how == "shard_map":
        lanes = jax.shard_map(
            lanes, mesh=mesh, in_specs=(PartitionSpec(), PartitionSpec("batch")), out_specs=PartitionSpec("batch")
        )
    with context(mesh):
        found = jax.jit(jax.grad(lambda *inputs: lanes(*inputs).sum()))(
            0.5, jax.device_put(targets, NamedSharding(mesh, PartitionSpec("batch")))
        )
    assert_allclose(found, np.sum(targets / np.linalg.norm(targets, axis=1, keepdims=True)), atol=1e-7)


def test_no_host_callback_and_no_change_to_the_configuration():
    before = dict(jax.config.values)
    assert "callback" not in str(jax.make_jaxpr(project)(TARGETS[0]))
    assert jax.config.values == before
