"""The map from faults to plants, however the model was given.

Every plant here has the inputs ``[u; d; w]``: known inputs, disturbances, and unit white noise.
Equations are ``M(q) [x; d; y; u; w] = 0``, as arrays ``(degree + 1, rows, columns)``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from aemf.base.checks import Array
from aemf.numerics.descriptor import realise
from aemf.numerics.lti import LTI, STEP, blocks, stack, unpack
from aemf.numerics.sampling import sample, sample_slopes


class Sizes(NamedTuple):
    """How many outputs, known inputs and disturbances a model has."""

    y: int
    u: int
    d: int


class Family(Protocol):
    """What a `DAESystem` asks of its model."""

    def plants(self, faults: Array) -> LTI:
        """The plant at each row of `faults`, all in the same states."""

    def linearise(self, faults: Array) -> tuple[LTI, LTI]:
        """The plant at these faults, and its derivative by each."""

    def equations(self, faults: Array) -> tuple[Array, Array]:
        """M(q) at these faults, and its derivative by each."""


def state_equations(plant: LTI, E: Array, sizes: Sizes, *, measured: float = 1.0) -> Array:
    """Remark 2.1. `measured` is 0 for a derivative, where the −I on the outputs drops out."""
    n, inputs = plant.order, blocks([[plant.B], [plant.D]])
    u, d, w = np.split(inputs, [sizes.u, sizes.u + sizes.d], -1)
    y = -measured * np.eye(n + sizes.y, sizes.y, k=-n)
    constant = blocks([[blocks([[plant.A], [plant.C]]), d, y, u, w]])
    linear = np.zeros(constant.shape)
    linear[..., :n, :n] = -E
    return np.stack([constant, linear], -3)


def solved_for(equations: Array, sizes: Sizes, *, latent: bool = False) -> LTI:
    """A stack of equations in state space. With `latent`, the outputs are ``[x; y]``."""
    rows, columns = equations.shape[-2:]
    x = rows - sizes.y
    y, u, w = x + sizes.d, rows + sizes.d, rows + sizes.d + sizes.u
    order = np.r_[:x, y:u, u:w, x:y, w:columns]
    return realise(equations[..., order], rows, list(range(0 if latent else x, rows)))


class _StateSpaceFamily:
    """A family whose equations follow from its state-space matrices."""

    sizes: Sizes

    def linearise(self, faults: Array) -> tuple[LTI, LTI]:
        raise NotImplementedError

    def equations(self, faults: Array) -> tuple[Array, Array]:
        plant, slopes = self.linearise(faults)
        E = np.eye(plant.order)
        return (
            state_equations(plant, E, self.sizes),
            state_equations(slopes, 0 * E, self.sizes, measured=0),
        )


@dataclass(frozen=True)
class AffineStateSpace(_StateSpaceFamily):
    """State-space matrices that are affine in the faults."""

    nominal: LTI
    slopes: LTI
    sizes: Sizes

    def plants(self, faults: Array) -> LTI:
        return LTI(*(M + np.tensordot(faults, dM, 1) for M, dM in zip(self.nominal, self.slopes)))

    def linearise(self, faults: Array) -> tuple[LTI, LTI]:
        return self.plants(faults), self.slopes


@dataclass(frozen=True)
class AffineEquations:
    """Equation (1): polynomial matrices that are affine in the faults."""

    nominal: Array
    slopes: Array
    sizes: Sizes

    def plants(self, faults: Array) -> LTI:
        return LTI(*(matrix.real for matrix in self._solved(faults)))

    def linearise(self, faults: Array) -> tuple[LTI, LTI]:
        moved = self._solved(faults + 1j * STEP * np.eye(len(faults) + 1, len(faults), k=-1))
        return LTI(*(M[0].real for M in moved)), LTI(*(M[1:].imag / STEP for M in moved))

    def equations(self, faults: Array) -> tuple[Array, Array]:
        return self.nominal + np.tensordot(faults, self.slopes, 1), self.slopes

    def _solved(self, faults: Array) -> LTI:
        # The healthy plant fixes the states; one with every fault shows every power of q.
        m = faults.shape[1]
        points = np.vstack([np.zeros(m), 1e-3 / np.sqrt(np.arange(2, m + 2)), faults])
        return solved_for(self.equations(points)[0], self.sizes).pick(slice(2, None))


@dataclass(frozen=True)
class Parametric(_StateSpaceFamily):
    """Any smooth function from relative parameter changes to a plant."""

    plant_at: Callable[[Array], LTI]
    sizes: Sizes

    def plants(self, faults: Array) -> LTI:
        return stack([self.plant_at(row) for row in faults])

    def linearise(self, faults: Array) -> tuple[LTI, LTI]:
        """Central differences of fourth order, good to about 1e-12."""
        plant = self.plant_at(faults)
        slopes = np.zeros((len(faults), *plant.packed().shape))
        for i, direction in enumerate(np.eye(len(faults))):
            step = 1e-3 * max(abs(1 + faults[i]), 1e-6)
            near = self.plants(faults + np.outer([-2, -1, 1, 2], step * direction)).packed()
            slopes[i] = (8 * (near[2] - near[1]) - (near[3] - near[0])) / (12 * step)
        return plant, unpack(slopes, plant.order)


@dataclass(frozen=True)
class Sampled(_StateSpaceFamily):
    """A continuous family at its samples: noise held, disturbances piecewise linear."""

    continuous: Family
    sizes: Sizes
    dt: float
    input_hold: str

    def plants(self, faults: Array) -> LTI:
        plants = self.continuous.plants(faults)
        return sample(plants, self.dt, self.linear(plants))

    def linearise(self, faults: Array) -> tuple[LTI, LTI]:
        plant, slopes = self.continuous.linearise(faults)
        linear = self.linear(plant)
        return sample(plant, self.dt, linear), sample_slopes(plant, slopes, self.dt, linear)

    def linear(self, plant: LTI) -> Array:
        """Which inputs are joined by straight lines."""
        column = np.arange(plant.B.shape[-1])
        first = 0 if self.input_hold == "foh" else self.sizes.u
        return (first <= column) & (column < self.sizes.u + self.sizes.d)
