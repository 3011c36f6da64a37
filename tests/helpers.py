import contextlib

import jax
import jax.numpy as jnp
import numpy as np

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
