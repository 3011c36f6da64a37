"""Products of arrays with labelled axes, multiplied out late and without moving the largest factor in memory."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_STORED = 2**19  # Entries. A product of no more may be kept in memory to save time.


class Unreadable(Exception):
    """An array would have more entries than the budget allows, or the program has effects."""


class Factor(NamedTuple):
    array: Array
    labels: tuple[int, ...]

    @classmethod
    def of(cls, array: Array, labels: Sequence[int]) -> "Factor":
        """Drops the axes of length 1, which may be broadcast later."""
        kept = tuple(int(label) for label, length in zip(labels, jnp.shape(array), strict=True) if length != 1)
        return cls(jnp.asarray(array) if len(kept) == len(labels) else jnp.squeeze(array), kept)

    def renamed(self, names: dict[int, int]) -> "Factor":
        """Two axes that get the same name become their diagonal."""
        array, labels = self.array, [names.get(label, label) for label in self.labels]
        for twice in {label for label in labels if labels.count(label) == 2}:
            first, second = (axis for axis, label in enumerate(labels) if label == twice)
            array = jnp.diagonal(array, axis1=first, axis2=second)
            labels = [label for label in labels if label != twice] + [twice]
        return Factor(array, tuple(labels))

    def spread(self, order: Sequence[int]) -> Array:
        """With its axes in the given order, and one of length 1 for each label that it lacks."""
        present = jnp.transpose(self.array, [self.labels.index(label) for label in order if label in self.labels])
        return lax.expand_dims(present, [axis for axis, label in enumerate(order) if label not in self.labels])


class Product:
    """Up to three factors, summed over each label that is not kept. If there are three, the first is a weight."""

    def __init__(self, factors: Sequence[Factor], kept: Iterable[int], budget: float = math.inf):
        self._factors, self._budget = factors, budget
        self._lengths = {
            label: length for array, labels in factors for label, length in zip(labels, array.shape, strict=True)
        }
        self.labels = tuple(label for label in kept if label in self._lengths)

    @property
    def rank(self) -> float:
        """A bound on that of the matrix, if it keeps no more than two labels."""
        if len(self.labels) == 2 and any(set(self.labels) <= set(factor.labels) for factor in self._factors):
            return math.inf
        return math.prod(length for label, length in self._lengths.items() if label not in self.labels)

    def renamed(self, names: dict[int, int]) -> "Product":
        kept = dict.fromkeys(names.get(label, label) for label in self.labels)
        return Product([factor.renamed(names) for factor in self._factors], kept, self._budget)

    @functools.cached_property
    def value(self) -> Factor:
        factors = sorted(self._factors, key=lambda factor: factor.array.size)
        largest = factors[-1]
        if len(factors) == 1 and len(largest.labels) == len(self.labels):
            return largest
        if math.prod(self._lengths[label] for label in self.labels) > self._budget:
            raise Unreadable
        nested = len(largest.labels) == len(self._lengths)
        if len(factors) == 1 or (nested and set(factors[-2].labels) == set(largest.labels)):
            if len(factors) < 3 or factors[0].array.size == largest.array.size or largest.array.size > _STORED:
                return self._elementwise(factors)
            # The two large factors are mostly data, so their product can be made once, outside the loop.
            return Product([factors[0], Product(factors[1:], largest.labels).value], self.labels).value
        if len(factors) == 2:
            return self._pair(*factors)
        weight, *others = self._factors
        # The weight goes into the smaller of the factors that have all its axes.
        partner, last = sorted(others, key=lambda f: (not set(weight.labels) <= set(f.labels), f.array.size))
        weighted = Product([weight, partner], dict.fromkeys([*last.labels, *self.labels]), self._budget)
        return Product([weighted.value, last], self.labels, self._budget).value

    def _elementwise(self, factors: Sequence[Factor]) -> Factor:
        """The last factor has every label."""
        order = factors[-1].labels
        product = functools.reduce(jnp.multiply, [factor.spread(order) for factor in factors])
        summed = [axis for axis, label in enumerate(order) if label not in self.labels]
        return Factor(product.sum(summed), tuple(label for label in order if label in self.labels))

    def _pair(self, small: Factor, large: Factor) -> Factor:
        summed = [label for label in self._lengths if label not in self.labels]
        if not summed:
            order = tuple(dict.fromkeys(large.labels + small.labels))
            return Factor(small.spread(order) * large.spread(order), order)
        if not all(label in small.labels and label in large.labels for label in summed):
            small, large = (
                Product([a], dict.fromkeys(b.labels + self.labels)).value for a, b in [(small, large), (large, small)]
            )
            return Product([small, large], self.labels).value
        summed.sort(key=large.labels.index)
        if large.labels[-1] not in summed and set(small.labels) <= set(large.labels):
            # XLA would transpose the large factor to sum over a middle axis. As a batch, the axes before it can stay.
            order = tuple(dict.fromkeys(large.labels[: large.labels.index(summed[0])] + small.labels))
            small = Factor(jnp.broadcast_to(small.spread(order), [self._lengths[label] for label in order]), order)
        left, right = (large, small) if large.labels[-1] in summed else (small, large)
        batch = [label for label in large.labels if label in small.labels and label not in summed]
        axes = [([*map(left.labels.index, group)], [*map(right.labels.index, group)]) for group in (summed, batch)]
        free = [label for label in left.labels + right.labels if label not in summed + batch]
        return Factor(lax.dot_general(left.array, right.array, (axes[0], axes[1])), (*batch, *free))
