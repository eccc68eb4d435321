"""The map from faults to plants, however the model was given.

Every plant here has the inputs ``[u; d; w]``: known inputs, disturbances, and unit white noise.
Equations are ``M(q) [x; d; y; u; w] = 0``, as arrays ``(degree + 1, rows, columns)``.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from aemf.base.types import Array
from aemf.models.ports import Sizes
from aemf.models.sampler import Sampler
from aemf.numerics.descriptor import realise
from aemf.numerics.lti import LTI, STEP, blocks, concatenated, stack


def small_generic_faults(count: int) -> Array:
    """Small faults in irrational ratios, so that every one shows and no two cancel."""
    return 1e-3 / np.sqrt(np.arange(2, count + 2))


class Family(Protocol):
    """A plant for each value of the faults."""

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
    internal = rows - sizes.y
    x, d, y, u, w = np.split(np.arange(columns), np.cumsum([internal, sizes.d, sizes.y, sizes.u]))
    unknowns_first = np.concatenate([x, y, u, d, w])
    outputs = list(range(0 if latent else internal, rows))
    return realise(equations[..., unknowns_first], unknown=rows, outputs=outputs)


class StateSpaceFamily:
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
class AffineStateSpace(StateSpaceFamily):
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
        # Complex-step differentiation: the plant itself, and then one with a step in each fault.
        moved = self._solved(faults + 1j * STEP * np.eye(len(faults) + 1, len(faults), k=-1))
        return LTI(*(M[0].real for M in moved)), LTI(*(M[1:].imag / STEP for M in moved))

    def equations(self, faults: Array) -> tuple[Array, Array]:
        return self.nominal + np.tensordot(faults, self.slopes, 1), self.slopes

    def _solved(self, faults: Array) -> LTI:
        # The healthy plant fixes the states; one with every fault shows every power of q.
        m = faults.shape[1]
        points = np.vstack([np.zeros(m), small_generic_faults(m), faults])
        return solved_for(self.equations(points)[0], self.sizes).pick(slice(2, None))


@dataclass(frozen=True)
class Sampled(StateSpaceFamily):
    """A family at its samples, with its known delays as states."""

    original: Family
    sizes: Sizes
    sampler: Sampler
    delays: Array

    def plants(self, faults: Array) -> LTI:
        plants = self.original.plants(faults)
        if not self.delays.any():
            return self.sampler.plant(plants, self.delays)
        return stack([self.sampler.plant(plants.pick(i), self.delays) for i in range(len(faults))])

    def linearise(self, faults: Array) -> tuple[LTI, LTI]:
        unmoved = np.zeros((len(faults), len(self.delays)))
        return self.sampler.plant_and_slopes(*self.original.linearise(faults), self.delays, unmoved)


@dataclass(frozen=True)
class Extended(StateSpaceFamily):
    """A family with one more fault f, which makes time pass ``(1 + f)**power`` times as fast."""

    original: Family
    sizes: Sizes
    power: int  # 0 for a fault that the matrices do not feel

    def plants(self, faults: Array) -> LTI:
        return self._hastened(self.original.plants(faults[:, :-1]), faults[:, -1:, None])

    def linearise(self, faults: Array) -> tuple[LTI, LTI]:
        plant, slopes = (
            self._hastened(x, faults[-1]) for x in self.original.linearise(faults[:-1])
        )
        rate = self.power / (1 + faults[-1])
        last = LTI(rate * plant.A, rate * plant.B, 0 * plant.C, 0 * plant.D)
        return plant, concatenated(slopes, stack([last]))

    def _hastened(self, plant: LTI, fault: Array) -> LTI:
        speed = (1 + fault) ** self.power
        return plant._replace(A=speed * plant.A, B=speed * plant.B)
