"""The self-dual cones, of the squares in a Jordan algebra. What holds for a plain row holds for each eigenvalue."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpe_jax._core.arrays import tiny
from rhpe_jax._core.cones.cone import Centred, Frame, Pace
from rhpe_jax._core.cones.plain import split


class Spectrum(NamedTuple):
    """In this basis a vector has only its eigenvalues. Each other coordinate lies between two of them."""

    frame: Frame
    first: Array  # For each coordinate, those two eigenvalues, or its own one twice.
    second: Array


class Jordan(abc.ABC):
    count: int
    pace = Pace()

    @property
    @abc.abstractmethod
    def is_eigenvalue(self) -> np.ndarray:
        """For each coordinate of a basis."""

    @abc.abstractmethod
    def spectrum(self, vector: Array) -> Spectrum: ...

    @abc.abstractmethod
    def out_of(self, frame: Frame, rows: Array) -> Array: ...

    def assemble(self, frame: Frame, eigenvalues: Array) -> Array:
        return self.out_of(frame, jnp.where(self.is_eigenvalue, eigenvalues, 0.0))

    def project(self, vector: Array) -> Array:
        frame, eigenvalues, _ = self.spectrum(vector)
        return self.assemble(frame, jnp.maximum(eigenvalues, 0.0))

    def face(self, vector: Array) -> tuple[Frame, Array]:
        """Between an active eigenvalue and a slack one, the derivative is the projection's divided difference."""
        frame, first, second = self.spectrum(vector)
        high, low = jnp.maximum(first, second), jnp.minimum(first, second)
        return frame, jnp.where(high > 0, jnp.maximum(-low, 0.0) / jnp.where(high > 0, high, 1.0), jnp.inf)

    def centred(self, shifted: Array, step: Array, barrier: Array) -> Centred:
        frame, eigenvalues, _ = self.spectrum(shifted)
        y, slacks = split(eigenvalues, step, barrier)
        logarithms = jnp.where(self.is_eigenvalue, jnp.log(y + tiny(y)), 0.0)
        return Centred(self.assemble(frame, y), self.assemble(frame, slacks), logarithms)
