"""The family of plants that any function of the faults gives, differentiated numerically."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.model.families import StateSpaceFamily
from aemf.model.ports import Ports, Sizes
from aemf.model.ranges import Ranges
from aemf.numerics.lti import LTI, stack, unpack
from aemf.numerics.transfer import in_states_of

#: The step of the differences, relative to the parameter. It balances their error, of the order of
#: its fourth power, against rounding.
_DIFFERENCE_STEP = 1e-3
#: The least size supposed of a parameter, relative to its nominal value, so that a step remains.
_LEAST_PARAMETER = 1e-6
#: Five points give a derivative. They are shifted to one side where a bound is in the way.
_STENCIL = np.arange(-2, 3)
_WEIGHTS = {
    shift: np.linalg.inv(np.vander(_STENCIL + shift, increasing=True))[1] for shift in (-2, 0, 2)
}
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
#: The fourth difference beside the entries: about 1e-12 if they are smooth, 1e-3 at a kink, as in a
#: table, and 1 at a jump.
_SMOOTH, _JUMP = 1e-6, 2e-2
#: An entry this small beside the largest of its row and of its column is rounding.
_NEGLIGIBLE = 1e-6
#: Derivatives that are remembered, since a fit comes back to its start and to its best point.
_REMEMBERED = 4


@dataclass(frozen=True)
class Parametric(StateSpaceFamily):
    """Any smooth function from relative parameter changes to a plant.

    Its transfer matrix must be smooth. Its states may jump, as those of a minimal realisation do:
    each plant is then put into the states of its neighbour.
    """

    plant_at: Callable[[Array], LTI]
    ports: Ports
    ranges: Ranges
    #: The healthy plant, if the states jump even there. Every plant is then put into its states.
    reference: LTI | None = None
    _recent: dict[bytes, tuple[LTI, LTI]] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, plant_at: Callable[[Array], LTI], ports: Ports, ranges: Ranges) -> "Parametric":
        family, healthy = cls(plant_at, ports, ranges), np.zeros(len(ports.faults))
        plant = plant_at(healthy)
        stencils = (family._stencil(healthy, plant, i)[0] for i in range(len(healthy)))
        if any(_roughness(near) > _JUMP for near in stencils):
            return replace(family, reference=plant)
        return family

    @property
    def sizes(self) -> Sizes:  # type: ignore[override]
        return self.ports.sizes

    def plants(self, faults: Array) -> LTI:
        return stack([self._plant(row) for row in faults])

    def linearise(self, faults: Array) -> tuple[LTI, LTI]:
        """Differences of fourth order, good to about 1e-12."""
        key = faults.tobytes()
        found = self._recent.pop(key, None) or self._differentiated(faults)
        self._recent[key] = found
        for old in list(self._recent)[:-_REMEMBERED]:
            self._recent.pop(old, None)
        return found

    def _differentiated(self, faults: Array) -> tuple[LTI, LTI]:
        plant = self._plant(faults)
        slopes = np.zeros((len(faults), *plant.packed().shape))
        for i in range(len(faults)):
            near, weights = self._stencil(faults, plant, i)
            if _roughness(near) > _SMOOTH:
                near = self._smoothed(near, plant, i)
            slopes[i] = np.tensordot(weights, near - plant.packed(), 1)
        return plant, unpack(slopes, plant.order)

    def _plant(self, faults: Array) -> LTI:
        plant = self.plant_at(faults)
        return plant if self.reference is None else self._aligned(self.reference, plant)

    def _stencil(self, faults: Array, plant: LTI, i: int) -> tuple[Array, Array]:
        """Five packed plants along fault i, and the weights that give their derivative."""
        lower, upper = self.ranges.lower[i], self.ranges.upper[i]
        step = _DIFFERENCE_STEP * max(abs(1 + faults[i]), _LEAST_PARAMETER)
        step, shift = min(step, (upper - lower) / 8), 0
        if faults[i] - 2 * step < lower:
            shift = 2
        elif faults[i] + 2 * step > upper:
            shift = -2
        stride = step * np.eye(len(faults))[i]
        near = [self._plant(faults + k * stride) if k else plant for k in _STENCIL + shift]
        return np.array([neighbour.packed() for neighbour in near]), _WEIGHTS[shift] / step

    def _smoothed(self, near: Array, plant: LTI, i: int) -> Array:
        aligned = np.array([self._aligned(plant, unpack(x, plant.order)).packed() for x in near])
        smoothest = min(near, aligned, key=_roughness)
        if _roughness(smoothest) > _JUMP:
            raise AemfError(
                f"build's matrices jump when {self.ports.faults[i]!r} changes slightly, so they "
                "have no derivative. Make them smooth in it; or, if the jump is in the choice of "
                "states, return the transfer function itself."
            )
        return smoothest

    def _aligned(self, reference: LTI, plant: LTI) -> LTI:
        if not plant.order:
            return plant
        return in_states_of(reference, plant, discrete=bool(self.ports.dt)) or plant


def _roughness(near: Array) -> float:
    sizes = np.abs(near).max(0)
    rounding = _NEGLIGIBLE * np.sqrt(np.outer(sizes.max(1), sizes.max(0)))
    fourth = np.tensordot(_FOURTH_DIFFERENCE, near, 1)
    return float((np.abs(fourth) / (sizes + rounding + TINY)).max())
