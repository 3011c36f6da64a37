import contextlib

import jax
import jax.numpy as jnp
import numpy as np

from rhpe_jax import Adaptive
from rhpe_jax._api.preparation import Settings, flat_inputs, prepare
from rhpe_jax._api.tracing import Statement
from rhpe_jax._core.problem import Problem

HALF = np.sqrt(0.5)


def to_twos(x):
    return jnp.sum((x - 2.0) ** 2)


def ball(x):
    return x @ x - 1.0


def simplex(x):
    return x.sum() - 1.0


def lane(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def flattened(f, g, x0, args=(), eq=None, bounds=None):
    """The problem, its models and the controls, as the loop sees them."""
    statement = Statement(f=f, g=g, eq=eq, args=args, x0=x0, bounds=bounds)
    plan, layouts, inputs, *_ = prepare(statement, Settings(Adaptive()))
    data, controls = flat_inputs(plan, layouts, inputs)
    problem = Problem(plan.structure, data)
    return problem, plan.backend.models(problem, controls.x), controls
