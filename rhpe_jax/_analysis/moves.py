"""Follows the entries of arrays through the primitives that only move them about."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rhpe_jax._analysis.known import on_the_spot
from rhpe_jax._numpy.moves import RULES

_FIRST_INDEX = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}

MOVES = frozenset(RULES)


def operand_count(equation: Any) -> int:
    """How many of a move's inputs hold entries. The rest are indices."""
    return _FIRST_INDEX.get(equation.primitive.name, len(equation.invars))


def moved(equation: Any, labels: Sequence[np.ndarray], indices: Sequence[Any] = ()) -> list[np.ndarray]:
    """Applies the move to integer labels in place of its operands. An entry that comes from none of them gets 0."""
    if equation.primitive.name == "gather":
        equation = equation.replace(params=equation.params | {"fill_value": 0})
    if in_numpy := RULES[equation.primitive.name](equation):  # JAX would compile the move for each shape.
        outputs = in_numpy(*labels, *map(np.asarray, indices))
    else:
        with on_the_spot():
            labels = [np.asarray(part, np.int32) for part in labels]
            outputs = equation.primitive.bind(*labels, *indices, **equation.params)
    return list(map(np.asarray, outputs if equation.primitive.multiple_results else [outputs]))
