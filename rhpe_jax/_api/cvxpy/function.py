"""A parametrised CVXPY problem as a JAX function."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import sparse

from rhpe_jax._api.cvxpy.program import Numbers, canonical, parameter_vector
from rhpe_jax._core.layout import flatten

if TYPE_CHECKING:
    import cvxpy as cp


def from_cvxpy(
    problem: "cp.Problem",
    parameters: "Sequence[cp.Parameter] | None" = None,
    variables: "Sequence[cp.Variable] | None" = None,
    **settings: Any,
) -> Callable[..., tuple[tuple[Array, ...], Array]]:
    """A function from the values of the parameters to those of the variables, and a `Status`.

    It works under `jit`, `vmap` and `grad`, and never calls CVXPY. It computes in the precision of its arguments.

    Args:
        problem: it must follow CVXPY's rules for parameters, as `problem.is_dpp()` tells.
        parameters: in the order in which the function takes them, by default that of `problem.parameters()`.
            Any other keeps the value that it has now.
        variables: those to return, by default `problem.variables()`.
        **settings: the `atol`, `rtol`, `max_steps`, `time_limit` or `method` of `solve`.

    Examples:
        >>> import cvxpy as cp
        >>> import jax
        >>> import rhpe_jax as rhpe
        >>> x, target = cp.Variable(), cp.Parameter()
        >>> nearest = rhpe.from_cvxpy(cp.Problem(cp.Minimize((x - target) ** 2 + cp.abs(x))), [target], [x])
        >>> print(f"{nearest(2.0)[0][0]:.3f} {jax.grad(lambda t: nearest(t)[0][0])(2.0):.3f}")
        1.500 1.000
    """
    from cvxpy.settings import PARAM_PROB

    from rhpe_jax._api.cvxpy.solver import Canonicaliser

    parameters = problem.parameters() if parameters is None else list(parameters)
    variables = problem.variables() if variables is None else list(variables)
    for given, own in (parameters, problem.parameters()), (variables, problem.variables()):
        if strangers := [each.name() for each in given if each.id not in {leaf.id for leaf in own}]:
            raise ValueError(f"The problem does not hold {', '.join(strangers)}.")
    fixed = [each for each in problem.parameters() if each.id not in {given.id for given in parameters}]
    if missing := [each.name() for each in fixed if each.value is None]:
        raise ValueError(f"Give a value to {', '.join(missing)}, or list it in `parameters`.")
    data, chain, _ = problem.get_problem_data(Canonicaliser(), enforce_dpp=True)
    form = data[PARAM_PROB]
    (program, maps), leaves = canonical(form), [*parameters, *fixed]
    # CVXPY's reductions only pick entries and change signs, so numbered entries show where each one goes.
    labels, last = _numbered(leaves)
    for reduction in chain.reductions:
        labels = reduction.param_forward(labels)
    sources = np.append(parameter_vector(form, labels)[:-1], last + 1)
    labels = form.split_solution(1.0 + np.arange(form.x.size))
    for reduction in reversed(chain.reductions):
        labels = reduction.var_forward(labels)
    kept = [_dense(each.value) for each in fixed]

    @jax.jit
    def solve(*values: ArrayLike) -> tuple[tuple[Array, ...], Array]:
        if len(values) != len(parameters):
            raise TypeError(f"Pass a value for each of {[each.name() for each in parameters]}, not {len(values)}.")
        chex.assert_shape(
            list(map(jnp.asarray, values)), [each.shape for each in parameters], exception_type=ValueError
        )
        dtype = jnp.finfo(jnp.result_type(float, *values)).dtype
        parts = [
            (jnp.real(v), jnp.imag(v)) if p.is_complex() else v for p, v in zip(leaves, [*values, *kept], strict=True)
        ]
        vector = _picked(flatten([parts, 1.0], dtype), sources)
        solution = program.solve(
            Numbers(*(None if each is None else _times(each, vector) for each in maps)), **settings
        )
        return tuple(
            _picked(solution.x, _dense(labels[each.id]).reshape(each.shape)) for each in variables
        ), solution.status

    return solve


def _dense(value: Any) -> np.ndarray:
    return value.toarray() if sparse.issparse(value) else np.asarray(value)


def _numbered(leaves: list[Any]) -> tuple[dict[int, np.ndarray], int]:
    """From 1, with real parts before imaginary ones. Also the last number."""
    labels, last = {}, 0
    for leaf in leaves:
        own = last + 1.0 + np.arange(leaf.size).reshape(leaf.shape)
        labels[leaf.id] = own + 1j * (own + leaf.size) if leaf.is_complex() else own
        last += leaf.size * (1 + leaf.is_complex())
    return labels, last


def _picked(values: Array, labels: np.ndarray) -> Array:
    if np.iscomplexobj(labels):
        return _picked(values, labels.real) + 1j * _picked(values, labels.imag)
    return np.sign(labels).astype(values.dtype) * values[np.maximum(np.abs(labels), 1).astype(int) - 1]


def _times(matrix: sparse.csr_array, vector: Array) -> Array | np.ndarray:
    """What no parameter changes stays a constant, which a batch shares."""
    entries = matrix.tocoo()
    if np.all(entries.col == len(vector) - 1):
        return matrix[:, -1].toarray().ravel().astype(vector.dtype)
    terms = entries.data.astype(vector.dtype) * vector[entries.col]
    if np.array_equal(entries.row, np.arange(matrix.shape[0])):
        return terms
    return jax.ops.segment_sum(terms, entries.row, matrix.shape[0], indices_are_sorted=True)
