"""Complex arithmetic, written in JAX on pairs of real arrays."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# These treat the two parts alike, and apart. Any real input is an index or a flag.
_BY_PARTS = frozenset(
    """add add_any sub neg copy stop_gradient pvary reshard name optimization_barrier broadcast_in_dim squeeze reshape
    transpose slice rev split stack unstack tile concatenate pad select_n dynamic_slice dynamic_update_slice gather
    scatter scatter-add reduce_sum cumsum""".split()
)
_DIRECT = 32  # A Fourier transform this short is a product with its matrix.


class Pair(NamedTuple):
    real: Any
    imag: Any


def on_pairs(equation: Any) -> Callable[..., Any] | None:
    """The equation as a function that takes and gives a `Pair` for each complex array. None if there is none."""
    name, given, result = equation.primitive.name, equation.params, equation.outvars[0].aval
    if name in _BY_PARTS:
        return functools.partial(_by_parts, equation)
    if name in ("dot_general", "conv_general_dilated"):
        real = functools.partial(equation.primitive.bind, **given | {"preferred_element_type": None})
        return lambda a, b: _product(_converted(a, result.dtype), _converted(b, result.dtype), real)
    if name == "eigh" and given["subset_by_index"] in (None, (0, result.shape[-1])):
        each = jnp.vectorize(_hermitian, signature="(n,n)->(n,n),(n)")
        return lambda z: each(lax.complex(*z) if given["lower"] else lax.complex(*_conjugate(z)).mT)
    functions: dict[str, Callable[..., Any]] = {
        "real": lambda z: z.real,
        "imag": lambda z: z.imag,
        "complex": lambda *parts: Pair(*jnp.broadcast_arrays(*parts)),
        "conj": lambda z: _conjugate(_converted(z, result.dtype)),
        "abs": lambda z: jnp.hypot(*z),
        "convert_element_type": lambda z: _converted(z, result.dtype),
        "eq": lambda a, b: (a.real == b.real) & (a.imag == b.imag),
        "ne": lambda a, b: (a.real != b.real) | (a.imag != b.imag),
        "mul": _product,
        "div": _quotient,
        "square": lambda z: _product(z, z),
        "integer_pow": lambda z: _power(z, given["y"]),
        "exp": lambda z: Pair(jnp.exp(z.real) * jnp.cos(z.imag), jnp.exp(z.real) * jnp.sin(z.imag)),
        "fft": lambda z: _fourier(z, given["fft_type"], given["fft_lengths"]),
    }
    return functions.get(name)


def _by_parts(equation: Any, *inputs: Any) -> list[Any]:
    def part(index: int) -> list[Array]:
        arrays, given = [each[index] if isinstance(each, Pair) else each for each in inputs], equation.params
        if equation.primitive.name in ("scatter", "scatter-add"):  # Their `update_jaxpr` has the complex type.
            scatter = lax.scatter if equation.primitive.name == "scatter" else lax.scatter_add
            return [scatter(*arrays, given["dimension_numbers"], mode=given["mode"])]  # type: ignore[call-arg]
        if given.get("fill_value") is not None:
            given = given | {"fill_value": (np.real, np.imag)[index](given["fill_value"])}
        found = equation.primitive.bind(*arrays, **given)
        return found if equation.primitive.multiple_results else [found]

    both = zip(equation.outvars, part(0), part(1), strict=True)
    return [Pair(real, imag) if result.aval.dtype.kind == "c" else real for result, real, imag in both]


def _converted(z: Any, dtype: np.dtype) -> Any:
    real, imag = z if isinstance(z, Pair) else (z, jnp.zeros_like(z))
    if dtype.kind == "c":
        return Pair(real.astype(np.finfo(dtype).dtype), imag.astype(np.finfo(dtype).dtype))
    return (real != 0) | (imag != 0) if dtype.kind == "b" else real.astype(dtype)


def _conjugate(z: Pair) -> Pair:
    return Pair(z.real, -z.imag)


def _product(a: Pair, b: Pair, times: Callable[[Any, Any], Any] = jnp.multiply) -> Pair:
    return Pair(times(a.real, b.real) - times(a.imag, b.imag), times(a.real, b.imag) + times(a.imag, b.real))


def _quotient(a: Pair, b: Pair) -> Pair:
    size = jnp.hypot(*b)
    return Pair(*(part / size for part in _product(a, Pair(b.real / size, -b.imag / size))))


def _power(z: Pair, exponent: int) -> Pair:
    one = Pair(jnp.ones_like(z.real), jnp.zeros_like(z.real))
    power = functools.reduce(_product, [z] * abs(exponent) or [one])
    return _quotient(one, power) if exponent < 0 else power


def _hermitian(matrix: Array) -> tuple[Array, Array]:
    """Its eigenvectors and eigenvalues, from its lower triangle. Householder's reflections leave it real."""
    rows, identity = np.arange(len(matrix), dtype=np.int32), np.eye(len(matrix), dtype=matrix.dtype)
    matrix = jnp.where(rows[:, None] > rows, matrix, jnp.where(identity == 1, matrix.real, matrix.T.conj()))
    precision = jnp.finfo(matrix.dtype)
    scale = jnp.abs(matrix).max() + precision.tiny

    def reflect(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        column = jnp.where(rows > k, state[0][:, k], 0)
        length = jnp.linalg.norm(column)
        image = jnp.where(column[k + 1].real < 0, length, -length)
        normal = jnp.where(rows == k + 1, column - image, column)
        weights = jnp.where(length > precision.eps**2, normal / (image * normal[k + 1]), 0).conj()

        def reflected(square: Array) -> Array:
            return square + jnp.outer(square @ normal, weights)

        return (reflected(reflected(state[0]).T.conj()), reflected(state[1])), None

    (tridiagonal, basis), _ = lax.scan(reflect, (matrix / scale, jnp.asarray(identity)), jnp.asarray(rows[:-1]))
    vectors, values = lax.linalg.eigh(tridiagonal.real, symmetrize_input=False)
    return basis @ vectors.astype(basis.dtype), scale * values


def _fourier(z: Any, kind: lax.FftType, lengths: tuple[int, ...]) -> Any:
    def along(z: Pair, axis: int, transform: Callable[[Pair], Pair]) -> Pair:
        return Pair(
            *(jnp.moveaxis(part, -1, axis) for part in transform(Pair(*(jnp.moveaxis(p, axis, -1) for p in z))))
        )

    half, z = lengths[-1] // 2 + 1, z if isinstance(z, Pair) else Pair(z, jnp.zeros_like(z))
    transform = _inverse if kind in (lax.FftType.IFFT, lax.FftType.IRFFT) else _transform
    for axis in range(-len(lengths), -1):
        z = along(z, axis, transform)
    if kind == lax.FftType.IRFFT:
        mirrored = _conjugate(Pair(*(part[..., lengths[-1] - half : 0 : -1] for part in z)))
        return transform(Pair(*(jnp.concatenate(parts, -1) for parts in zip(z, mirrored, strict=True)))).real
    return Pair(*(part[..., :half] for part in transform(z))) if kind == lax.FftType.RFFT else transform(z)


def _inverse(z: Pair) -> Pair:
    return Pair(*(part / part.shape[-1] for part in _conjugate(_transform(_conjugate(z)))))


def _transform(z: Pair) -> Pair:
    """Along the last axis, by Cooley and Tukey's splitting. A long prime length takes Bluestein's convolution."""
    *batch, length = z.real.shape

    def turns(numerators: np.ndarray, period: int) -> Pair:
        angles = 2 * np.pi * (numerators % period) / period
        return Pair(np.cos(angles).astype(z.real.dtype), -np.sin(angles).astype(z.real.dtype))

    if length <= _DIRECT:
        return _product(z, turns(np.outer(*[np.arange(length)] * 2), length), jnp.matmul)
    if (rows := max(k for k in range(1, math.isqrt(length) + 1) if length % k == 0)) > 1:
        inner = _transform(Pair(*(part.reshape(*batch, rows, -1).mT for part in z)))
        turned = _product(inner, turns(np.outer(np.arange(length // rows), np.arange(rows)), length))
        return Pair(*(part.mT.reshape(*batch, length) for part in _transform(Pair(*(part.mT for part in turned)))))
    size, chirp = 2 ** (2 * length).bit_length(), turns(np.arange(length) ** 2, 2 * length)
    lags = np.minimum(np.arange(size), size - np.arange(size))
    spectrum = np.fft.fft(np.exp(1j * np.pi * (lags**2 % (2 * length)) / length))
    padded = Pair(*(jnp.pad(part, [(0, 0)] * len(batch) + [(0, size - length)]) for part in _product(z, chirp)))
    found = _inverse(
        _product(_transform(padded), Pair(*(p.astype(z.real.dtype) for p in (spectrum.real, spectrum.imag))))
    )
    return _product(Pair(*(part[..., :length] for part in found)), chirp)
