"""Ordinary JAX in the user's functions, on any version and under any of its settings."""

import contextlib
import logging
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from jax.interpreters import mlir
from numpy.testing import assert_allclose

import rhpe_jax as rhpe
from rhpe_jax._native import versions
from rhpe_jax._native.common import parameters

KNOTS = np.array([0.0, 1.0, 4.0])


def nearest(target, **options):
    sol = rhpe.solve(lambda x: jnp.sum((x - target()) ** 2), None, jnp.zeros(jax.eval_shape(target).shape), **options)
    assert sol.success
    return sol.x


def is_on_interpreter(f):
    return "stablehlo.while" not in jax.jit(lambda x: rhpe.solve(f, None, x).x).lower(jnp.ones(3)).as_text()


def test_indices_and_data_that_jax_computes():
    def f(x):
        table = jnp.interp(jnp.arange(3.0) + 0.5, KNOTS, KNOTS**2)
        return jnp.sum((jnp.zeros((2, 2)).at[jnp.triu_indices(2)].set(x - table)) ** 2)

    assert_allclose(rhpe.solve(f, None, jnp.zeros(3)).x, [0.5, 3.5, 8.5])


@pytest.mark.parametrize("name", ["forward", "rhpe_forward", "shifted_cholesky", "upper_gram", "slogdet", "logaddexp"])
def test_a_function_may_have_the_name_of_one_of_ours(name):
    def product(a, b, c):
        return a @ b + c

    product.__name__ = name
    A = np.array([[2.0, 1], [1, 3]])
    sol = rhpe.solve(lambda X: jnp.sum((jax.jit(product)(X, A, -A @ A)) ** 2), None, jnp.zeros((2, 2)))
    assert_allclose(sol.x, A)


def test_a_setting_that_changes_a_primitive_is_not_served_from_the_cache():
    def noise():
        return jax.random.uniform(jax.random.key(1), (3,))

    found = []
    for flag in (True, False):
        with jax.threefry_partitionable(flag):
            found.append(nearest(noise))
            assert_allclose(found[-1], noise())
    assert not np.allclose(*found)


def test_a_limit_that_divides_by_a_clipped_negative_zero(each_engine):
    sol = rhpe.solve(
        lambda x, _: jnp.sum((x - 3) ** 2), lambda x, d: x - 2 / jnp.maximum(d, 0), np.zeros(2), (np.array([-0.0, 1]),)
    )
    assert sol.success
    assert_allclose(sol.x, [3, 2])


@contextlib.contextmanager
def turned_on(flag):
    old = getattr(jax.config, flag)
    jax.config.update(flag, True)
    jax.clear_caches()
    try:
        yield
    finally:
        jax.config.update(flag, old)
        jax.clear_caches()


@pytest.mark.parametrize("flag", ["jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3"])
def test_the_coming_forms_of_custom_rules_and_checkpoints(flag):
    if not hasattr(jax.config, flag):
        pytest.skip("This JAX lacks the flag.")
    with turned_on(flag):
        square, quartic = jax.custom_jvp(lambda u: u * u), jax.custom_vjp(lambda u: u**4)
        square.defjvp(lambda u, du: (u[0] * u[0], 2 * u[0] * du[0]))
        quartic.defvjp(lambda u: (u**4, u), lambda u, g: (4 * u**3 * g,))

        def answer(p):
            def f(x):
                smooth = square(x - p) / 2 + quartic(x) / 4 + jax.nn.softplus(x - 1) - x / 2
                return jax.checkpoint(lambda x: jax.nn.relu(x).sum())(x) + smooth.sum()

            return rhpe.solve(f, None, jnp.zeros(2)).x

        p = jnp.array([3.0, 0.5])
        assert_allclose(answer(p), [1, 0], atol=1e-7)
        assert is_on_interpreter(lambda x: jax.checkpoint(jax.nn.softplus)(x).sum() + jax.nn.relu(-x).sum())
        assert_allclose(jax.jit(jax.grad(lambda p: answer(p).sum()))(p), [1 / 4.25, 0], atol=1e-6)


def test_a_primitive_that_no_analysis_knows():
    unknown = core.Primitive("unheard_of")
    unknown.def_impl(jnp.exp)
    unknown.def_abstract_eval(lambda aval: aval)
    jax.interpreters.ad.defjvp(unknown, lambda change, u: change * unknown.bind(u))
    jax.interpreters.batching.defvectorized(unknown)
    mlir.register_lowering(unknown, mlir.lower_fun(jnp.exp, multiple_results=False))
    sol = rhpe.solve(lambda x: jnp.sum(unknown.bind(x) - 3 * x + jnp.abs(x)), None, jnp.zeros(2))
    assert sol.success
    assert_allclose(sol.x, np.log(2))


def test_a_later_jax_keeps_the_interpreter_or_says_once_that_it_lost_it(monkeypatch, caplog):
    monkeypatch.setattr(jax, "__version_info__", (0, 99, 0))
    versions.warn_of_new_jax.cache_clear()
    with caplog.at_level(logging.WARNING, "rhpe_jax"):
        assert is_on_interpreter(lambda x: jnp.sum(jnp.cosh(x - 1))) and not caplog.records
        monkeypatch.delitem(parameters._KNOWN, "cumsum")  # As if it had gained a parameter.
        for power in (4, 6):
            assert not is_on_interpreter(lambda x, power=power: jnp.sum(x.cumsum() ** power))
    assert len(caplog.records) == 1 and "cumsum" in caplog.text


def test_ctrl_c_reaches_python_during_a_long_batch():
    script = """
import signal, jax, jax.numpy as jnp, numpy as np, rhpe_jax as rhpe
signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background inherits none.
A = np.random.default_rng(0).normal(size=(150, 80))
value = lambda c: rhpe.solve(lambda x: jnp.sum((x - c) ** 2), lambda x: A @ x - 1, jnp.zeros(80)).value
centres = jnp.linspace(1, 2, 20_000)
pending = jax.jit(jax.vmap(value))(centres)
try:
    print(pending.is_ready(), flush=True)
    pending.block_until_ready()
except KeyboardInterrupt:
    print(pending.is_ready(), flush=True)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as child:
        try:
            before = child.stdout.readline()
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert (before, child.stdout.readline()) == ("False\n", "False\n")
        finally:
            child.kill()
