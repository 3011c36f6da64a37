"""What is known of each primitive that computes entry by entry. Every analysis reads this one table."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array


class Form(enum.Enum):
    LINEAR = enum.auto()
    KINKED = enum.auto()  # Piecewise linear.
    FLAT = enum.auto()  # Its derivative is 0.
    PRODUCT = enum.auto()
    CURVED = enum.auto()


@dataclasses.dataclass(frozen=True)
class Facts:
    form: Form | None  # None if the primitive is not entrywise, or is not known.
    rises_convexly: bool = False  # In each input, over all its domain.
    rises_concavely: bool = False
    is_non_negative: bool = False
    keeps_sign: bool = False  # It is not negative unless an input is.
    needs_domain: bool = False  # It is not finite, or not real, for some inputs.


_GROUPS = {
    "add add_any sub neg convert_element_type copy real imag complex conj pvary reshard sharding_constraint name": (
        Facts(Form.LINEAR)
    ),
    "abs": Facts(Form.KINKED, is_non_negative=True),
    "max min clamp": Facts(Form.KINKED, keeps_sign=True),
    "select_n": Facts(Form.KINKED),
    "stop_gradient sign floor ceil round": Facts(Form.FLAT, keeps_sign=True),
    "is_finite eq ne lt le gt ge eq_to lt_to le_to and or xor not shift_left shift_right_arithmetic shift_right_logical"
    " clz population_count mulhi": Facts(Form.FLAT),
    "mul div": Facts(Form.PRODUCT, keeps_sign=True),
    "exp exp2": Facts(Form.CURVED, rises_convexly=True, is_non_negative=True),
    "expm1": Facts(Form.CURVED, rises_convexly=True, keeps_sign=True),
    "log": Facts(Form.CURVED, rises_concavely=True, needs_domain=True),
    "log1p": Facts(Form.CURVED, rises_concavely=True, keeps_sign=True, needs_domain=True),
    "sqrt rsqrt": Facts(Form.CURVED, is_non_negative=True, needs_domain=True),
    "pow": Facts(Form.CURVED, needs_domain=True),
    "square cosh logistic erfc bessel_i0e": Facts(Form.CURVED, is_non_negative=True),
    "integer_pow cbrt sinh tanh asinh atan erf": Facts(Form.CURVED, keeps_sign=True),
    "sin cos tan asin acos atan2 acosh atanh sinpi cospi rem nextafter reduce_precision erf_inv lgamma digamma"
    " polygamma zeta igamma igammac igamma_grad_a regularized_incomplete_beta bessel_i1e": Facts(Form.CURVED),
}
PRIMITIVES = {name: known for names, known in _GROUPS.items() for name in names.split()}

# Functions of JAX's that are better known by name than by their bodies.
FUNCTIONS = {
    "logaddexp": Facts(Form.CURVED, rises_convexly=True),
    "logaddexp2": Facts(Form.CURVED, rises_convexly=True),
    "hypot": Facts(Form.CURVED, is_non_negative=True),
    "xlogy": Facts(Form.CURVED, needs_domain=True),
    "_xlogx": Facts(Form.CURVED, needs_domain=True),
    "_rel_entr": Facts(Form.CURVED, needs_domain=True),
    "xlog1py": Facts(Form.CURVED, needs_domain=True),
}


def facts(name: str) -> Facts:
    return PRIMITIVES.get(name) or FUNCTIONS.get(name) or Facts(None)


def named(form: Form) -> list[str]:
    return [name for name, known in PRIMITIVES.items() if known.form is form]


def polynomial(x: Array, *coefficients: Array | float, unroll: Any = None) -> Array:
    return jnp.asarray(functools.reduce(lambda higher, each: higher * x + each, reversed(coefficients)))


# These are known by their definitions, which each analysis and the translation follow in their place.
DEFINITIONS: dict[str, Callable[..., Array]] = {
    "polynomial": polynomial,
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "log2": lambda x, accuracy=None: jnp.log(x) / math.log(2),
    "log2p1": lambda x, accuracy=None: jnp.log1p(x) / math.log(2),
    "exp2m1": lambda x, accuracy=None: jnp.expm1(x * math.log(2)),
    "asinpi": lambda x: jnp.asin(x) / math.pi,
    "acospi": lambda x: jnp.acos(x) / math.pi,
    "atanpi": lambda x: jnp.atan(x) / math.pi,
    "atan2pi": lambda y, x: jnp.atan2(y, x) / math.pi,
}
