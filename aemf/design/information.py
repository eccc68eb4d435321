"""The regressors of one period in steady state, as a linear function of the input."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from aemf.base.types import Array
from aemf.design.constraints import filtered


def bin_weights(period: int) -> Array:
    """Factors that make the real FFT orthonormal: frequencies but 0 and Nyquist count twice."""
    weights = np.full(period // 2 + 1, 2.0)
    weights[0] = 1
    if period % 2 == 0:
        weights[-1] = 1
    return np.sqrt(weights / period)


@dataclass(frozen=True)
class Spectral:
    """Constant faults: (18) is block-circulant, so each frequency stands alone."""

    gain: Array  # (frequencies, faults, residuals, inputs)
    period: int

    def regressors(self, inputs: Array) -> Array:
        """``(..., faults, residuals, period)`` from ``(..., inputs, period)``."""
        flat = filtered(self.gain.reshape(len(self.gain), -1, self.gain.shape[3]), inputs)
        return flat.reshape(*inputs.shape[:-2], *self.gain.shape[1:3], self.period)

    def features(self, inputs: Array) -> Array:
        """A real row for each fault, whose Gramian is the information Q."""
        spectra = fft.rfft(inputs) * bin_weights(self.period)
        values = np.einsum("kipu,uk->ipk", self.gain, spectra)
        return np.ascontiguousarray(values).reshape(len(values), -1).view(float)

    def adjoint(self, features: Array) -> Array:
        """The transpose of `features`."""
        values = (
            np.ascontiguousarray(features).view(complex).reshape(len(features), -1, len(self.gain))
        )
        spectra = np.einsum("kipu,ipk->uk", self.gain, values.conj()).conj()
        return fft.irfft(spectra / bin_weights(self.period), self.period)

    def restricted(self, used: Array, weights: Array) -> "Spectral":
        """For some of the inputs, and faults multiplied by their weights."""
        return Spectral(self.gain[..., used] / weights[:, None, None], self.period)


@dataclass(frozen=True)
class Dense:
    """Periodic signatures mix the frequencies, so (18) is kept whole."""

    gain: Array  # (faults, residuals, period, inputs, period)
    period: int

    def regressors(self, inputs: Array) -> Array:
        """See `Spectral`."""
        return np.tensordot(inputs, self.gain, ((-2, -1), (3, 4)))

    def features(self, inputs: Array) -> Array:
        """See `Spectral`."""
        return (self.gain.reshape(-1, inputs.size) @ inputs.ravel()).reshape(len(self.gain), -1)

    def adjoint(self, features: Array) -> Array:
        """See `Spectral`."""
        return (features.ravel() @ self.gain.reshape(features.size, -1)).reshape(-1, self.period)

    def restricted(self, used: Array, weights: Array) -> "Dense":
        """See `Spectral`."""
        gain = self.gain[:, :, :, used] / weights[:, None, None, None, None]
        return Dense(np.ascontiguousarray(gain), self.period)


Information = Spectral | Dense


def side_by_side(plants: Sequence[Information]) -> Information:
    """Several plants' information as one, in which each has faults of its own."""
    fault_axis = 1 if isinstance(plants[0], Spectral) else 0
    return replace(plants[0], gain=np.concatenate([plant.gain for plant in plants], fault_axis))


@dataclass(frozen=True)
class Pooling:
    """From the Gramian of plants `side_by_side` to the matrix that a criterion judges.

    That has one block on its diagonal for each plant: ``Q + known``. So E is that of the worst
    plant, and A and D are means over the plants.
    """

    plants: int
    known: Array  # (faults, faults)

    @cached_property
    def same_plant(self) -> Array:
        """True within the blocks."""
        return np.kron(np.eye(self.plants), np.ones(self.known.shape)) > 0

    @cached_property
    def known_to_each(self) -> Array:
        return np.kron(np.eye(self.plants), self.known)

    def total(self, gramian: Array) -> Array:
        return gramian * self.same_plant + self.known_to_each


def matrix(information: Information, inputs: Array) -> Array:
    """Q: ``EᵀE`` over one period."""
    features = information.features(inputs)
    return features @ features.T
