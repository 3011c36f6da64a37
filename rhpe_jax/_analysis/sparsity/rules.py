"""How dependences pass through each primitive. One that is not listed couples all its inputs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from rhpe_jax._analysis.entrywise import Form, named
from rhpe_jax._analysis.known import UNKNOWN, Known
from rhpe_jax._analysis.moves import MOVES, moved, operand_count
from rhpe_jax._analysis.sparsity.dependence import Dependence, ones_at
from rhpe_jax._analysis.sparsity.tracker import RULES, Tracker, Value, spread
from rhpe_jax._analysis.walker import inner_jaxprs
from rhpe_jax._numpy.indexing import scatter_targets

_LARGE, _MOSTLY_ZERO = 1024, 0.25  # Only such a matrix has its zeros used, or new data would often mean a new pattern.


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _array(value: Value) -> np.ndarray | None:
    return value.array if isinstance(value, Known) else None


def _nonzeros(value: Value, atom: Any) -> np.ndarray | None:
    """Of a large matrix that is known and mostly zero."""
    array = _array(value) if atom.aval.ndim >= 2 and atom.aval.size >= _LARGE else None
    return array != 0 if array is not None and np.count_nonzero(array) <= _MOSTLY_ZERO * array.size else None


def _masked(value: Dependence, kept: np.ndarray) -> Dependence:
    return value._replace(labels=np.where(kept, value.labels, 0))


@RULES.of(*named(Form.LINEAR))
def _linear(tracker: Tracker, equation: Any, inputs: list[Value]) -> list[Value]:
    return [tracker.algebra.union(tracker.dependences(equation.invars, inputs), _shape(equation))]


@RULES.of(*named(Form.CURVED))
def _curved(tracker: Tracker, equation: Any, inputs: list[Value]) -> list[Value]:
    (result,) = _linear(tracker, equation, inputs)
    tracker.algebra.couple(result, result)
    return [result]


@RULES.of("bitcast_convert_type")
def _bits(tracker: Tracker, equation: Any, inputs: list[Value]) -> list[Value] | None:
    return _curved(tracker, equation, inputs) if equation.invars[0].aval.shape == _shape(equation) else None


@RULES.of(*named(Form.KINKED))
def _kinked(tracker: Tracker, equation: Any, inputs: list[Value]) -> list[Value]:
    if tracker.in_custom_rule or equation.invars[-1].aval.dtype.kind == "c":
        return _curved(tracker, equation, inputs)
    if (
        equation.primitive.name == "select_n"
        and equation.invars[0].aval.size > 1
        and (which := _array(inputs[0])) is not None
    ):
        cases = enumerate(tracker.dependences(equation.invars[1:], inputs[1:]))
        return [tracker.algebra.union([_masked(case, which == number) for number, case in cases], _shape(equation))]
    return _linear(tracker, equation, inputs)


@RULES.of(*named(Form.FLAT))
def _flat(tracker: Tracker, equation: Any, inputs: list[Value]) -> list[Value]:
    is_complex = equation.invars[0].aval.dtype.kind == "c"
    return _curved(tracker, equation, inputs) if tracker.in_custom_rule or is_complex else [UNKNOWN]


@RULES.of(*named(Form.PRODUCT))
def _product(tracker: Tracker, equation: Any, inputs: list[Value]) -> list[Value]:
    (left, right), (result,) = inputs, _linear(tracker, equation, inputs)
    if equation.primitive.name == "div":
        if isinstance(right, Dependence):
            tracker.algebra.couple(result, right)
    elif isinstance(left, Dependence) and isinstance(right, Dependence):
        tracker.algebra.couple(left, right)
    elif result.labels.size > 4 * result.sets.shape[0]:  # As in (D * x).sum(1), a matrix product by hand.
        side = int(isinstance(right, Known))
        kept = _nonzeros(inputs[side], equation.invars[side])
        return [result if kept is None else _masked(result, kept)]
    return [result]


@RULES.of(*MOVES)
def _move(tracker: Tracker, equation: Any, inputs: list[Value]) -> list[Value]:
    count, algebra = operand_count(equation), tracker.algebra
    operands, indices = tracker.dependences(equation.invars[:count], inputs), list(map(_array, inputs[count:]))
    if any(index is None for index in indices):
        tracker.guessed = True
        if equation.primitive.name == "dynamic_update_slice":
            return [_anywhere(tracker, *operands)]
        # The union along each indexed axis is right for any index, and so 0 will do.
        (operand,), numbers = operands, equation.params.get("dimension_numbers")
        sizes, shape = equation.params["slice_sizes"], operand.labels.shape
        axes = [
            axis for axis in (numbers.start_index_map if numbers else range(len(shape))) if sizes[axis] < shape[axis]
        ]
        operands = [spread(algebra.merged(operand, axes), range(len(shape)), shape)]
        indices = [np.zeros(atom.aval.shape, atom.aval.dtype) for atom in equation.invars[count:]]
    sets, labels = algebra.pooled(operands)
    return [Dependence(sets, output) for output in moved(equation, labels, indices)]


def _anywhere(tracker: Tracker, operand: Dependence, updates: Dependence) -> Dependence:
    everything = spread(tracker.algebra.gathered(updates, np.array(0), ()), (), operand.labels.shape)
    return tracker.algebra.union([operand, everything], operand.labels.shape)


@RULES.of("scatter scatter-add scatter-sub scatter-max scatter-min")
def _scatter(tracker: Tracker, equation: Any, inputs: list[Value]) -> list[Value] | None:
    if tracker.in_custom_rule:
        return None
    (operand, _, updates), indices = tracker.dependences(equation.invars, inputs), _array(inputs[1])
    if indices is None:
        tracker.guessed = True
        return [_anywhere(tracker, operand, updates)]
    added = tracker.algebra.gathered(updates, scatter_targets(indices, equation), _shape(equation))
    return [tracker.algebra.union([operand, added], _shape(equation))]


@RULES.of("reduce_sum reduce_max reduce_min reduce_prod reduce_and reduce_or argmax argmin")
def _reduce(tracker: Tracker, equation: Any, inputs: list[Dependence]) -> list[Value]:
    result = tracker.algebra.merged(inputs[0], equation.params["axes"])
    name = equation.primitive.name
    if name == "reduce_prod" or (tracker.in_custom_rule and name != "reduce_sum"):
        tracker.algebra.couple(result, result)
    return [result._replace(labels=result.labels.reshape(_shape(equation)))]


@RULES.of("cumsum cummax cummin cumprod cumlogsumexp sort top_k")
def _along_an_axis(tracker: Tracker, equation: Any, inputs: list[Value]) -> list[Value]:
    axis = equation.params.get("axis", equation.params.get("dimension", -1)) % len(_shape(equation))
    operands = tracker.algebra.union(tracker.dependences(equation.invars, inputs), equation.invars[0].aval.shape)
    line = tracker.algebra.merged(operands, [axis])
    if equation.primitive.name in ("cumprod", "cumlogsumexp") or tracker.in_custom_rule:
        tracker.algebra.couple(line, line)
    return [line._replace(labels=np.broadcast_to(line.labels, output.aval.shape)) for output in equation.outvars]


@RULES.of("cholesky eigh lu qr svd triangular_solve")
def _matrix_function(tracker: Tracker, equation: Any, inputs: list[Value]) -> list[Value]:
    return tracker.mixed(equation, inputs, batch_rank=equation.invars[0].aval.ndim - 2)


@RULES.of("dot_general")
def _dot(tracker: Tracker, equation: Any, inputs: list[Value]) -> list[Value]:
    algebra, shape, (summed, batch) = tracker.algebra, _shape(equation), equation.params["dimension_numbers"]
    ranks = [atom.aval.ndim for atom in equation.invars]
    free = [[axis for axis in range(ranks[i]) if axis not in (*summed[i], *batch[i])] for i in (0, 1)]
    starts = len(batch[0]), len(batch[0]) + len(free[0])
    places = [list(range(starts[i], starts[i] + len(free[i]))) for i in (0, 1)]

    def grouped(array: np.ndarray, side: int) -> np.ndarray:
        """With three axes: batch, summed and free."""
        groups = batch[side], summed[side], free[side]
        lengths = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([axis for group in groups for axis in group]).reshape(lengths)

    moving = {i: v._replace(labels=grouped(v.labels, i)) for i, v in enumerate(inputs) if isinstance(v, Dependence)}
    if len(moving) == 2:
        algebra.couple(algebra.merged(moving[0], [2]), algebra.merged(moving[1], [2]))
    parts = []
    for side, value in moving.items():
        other, lanes = 1 - side, list(range(len(batch[0])))
        kept = None if lanes else _nonzeros(inputs[other], equation.invars[other])
        if kept is None:
            part, axes = algebra.merged(value, [1]), lanes + places[side]
        else:
            part, axes = (
                algebra.along(value, 1, sparse.coo_array(grouped(kept, other)[0].T)),
                places[other] + places[side],
            )
        parts.append(spread(part._replace(labels=part.labels.reshape([shape[axis] for axis in axes])), axes, shape))
    return [algebra.union(parts, shape)]


@RULES.of("bcoo_dot_general bcsr_dot_general")
def _sparse_dot(tracker: Tracker, equation: Any, inputs: list[Value]) -> list[Value] | None:
    (values, *indices, operand), shape = inputs, equation.params["lhs_spinfo"].shape
    (summed, summed_operand), (batch, _) = equation.params["dimension_numbers"]
    plain = len(shape) == 2 and len(summed) == 1 and not batch and equation.invars[0].aval.ndim == 1
    if not isinstance(operand, Dependence) or isinstance(values, Dependence) or not plain:
        return None
    arrays = [array for array in map(_array, indices) if array is not None]
    if len(arrays) < len(indices):
        tracker.guessed = True
        return [spread(tracker.algebra.gathered(operand, np.array(0), ()), (), _shape(equation))]
    first, *pointers = arrays
    rows, columns = (np.searchsorted(pointers[0], np.arange(first.size), "right") - 1, first) if pointers else first.T
    stored = (rows < shape[0]) & (columns < shape[1])  # The rest is padding.
    matrix = ones_at(rows[stored] % shape[0], columns[stored] % shape[1], shape)
    result = tracker.algebra.along(operand, summed_operand[0], matrix if summed[0] == 1 else matrix.T)
    return [result._replace(labels=np.moveaxis(result.labels, summed_operand[0], 0))]


def _windows(length: int, outputs: int, window: int, geometry: Sequence[Any]) -> sparse.csr_array:
    """Which inputs each output's window covers, along one axis."""
    stride, (padding, _), gaps, window_gaps = geometry
    places = np.arange(outputs)[:, None] * stride + np.arange(window) * window_gaps - padding
    real = (places >= 0) & (places % gaps == 0) & (places < length * gaps)
    return ones_at(np.nonzero(real)[0], places[real] // gaps, (outputs, length))


@RULES.of("conv_general_dilated")
def _convolution(tracker: Tracker, equation: Any, inputs: list[Value]) -> list[Value] | None:
    (image, kernel), parameters, shape = inputs, equation.params, _shape(equation)
    if not isinstance(image, Dependence) or isinstance(kernel, Dependence) or parameters["batch_group_count"] > 1:
        return None
    image_axes, kernel_axes, output_axes = parameters["dimension_numbers"]
    result = tracker.algebra.merged(image._replace(labels=image.labels.transpose(image_axes)), [1])
    names = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
    for axis, geometry in enumerate(zip(*(parameters[name] for name in names), strict=True), 2):
        window = equation.invars[1].aval.shape[kernel_axes[axis]]
        result = tracker.algebra.along(
            result, axis, _windows(result.labels.shape[axis], shape[output_axes[axis]], window, geometry)
        )
    return [spread(result, output_axes, shape)]


@RULES.of("reduce_window_sum")
def _moving_sum(tracker: Tracker, equation: Any, inputs: list[Dependence]) -> list[Value]:
    result, names = inputs[0], ("window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation")
    for axis, (window, *geometry) in enumerate(zip(*(equation.params[name] for name in names), strict=True)):
        result = tracker.algebra.along(
            result, axis, _windows(result.labels.shape[axis], _shape(equation)[axis], window, geometry)
        )
    return [result]


@RULES.of("cond")
def _cond(tracker: Tracker, equation: Any, inputs: list[Value]) -> list[Value]:
    branches = [tracker.dependences(equation.outvars, tracker.run(b, inputs[1:])) for b in equation.params["branches"]]
    return [tracker.chosen(inputs[0], cases) for cases in zip(*branches, strict=True)]


@RULES.of("custom_jvp_call custom_vjp_call")
def _custom(tracker: Tracker, equation: Any, inputs: list[Value]) -> list[Value]:
    """A rule is taken to join only what its function's body joins."""
    body, outside = inner_jaxprs(equation)[0], tracker.in_custom_rule
    tracker.in_custom_rule = True
    outputs = tracker.dependences(equation.outvars, tracker.run(body, inputs))
    tracker.in_custom_rule = outside
    return list(outputs)
