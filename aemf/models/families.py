"""The map from faults to linear plants, however the model was given.

Every plant here has the inputs ``[u; d; w]``: known inputs, disturbances, and unit white noise.
Equations are ``M(q) [x; d; y; u; w] = 0``, as arrays ``(degree + 1, rows, columns)``.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import control
import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.base.functions import Portable
from aemf.base.types import TINY, Array
from aemf.models import boundary
from aemf.models.nominal import Ranges
from aemf.models.ports import Ports, Sizes
from aemf.models.sampler import Sampler
from aemf.numerics.lti import LTI, STEP, blocks, concatenated, stack, unpack
from aemf.numerics.realisation import Group, in_states_of, realise, shared_denominators

Build = Callable[..., control.StateSpace | control.TransferFunction]

#: A transfer function whose gain is exactly zero loses its denominator, and so its states.
_ALMOST_ZERO = 1e-30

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
        plant, derivatives = self.linearise(faults)
        E = np.eye(plant.order)
        return (
            state_equations(plant, E, self.sizes),
            state_equations(derivatives, 0 * E, self.sizes, measured=0),
        )


@dataclass(frozen=True)
class AffineStateSpace(StateSpaceFamily):
    """State-space matrices that are affine in the faults."""

    nominal: LTI
    derivatives: LTI
    sizes: Sizes

    def plants(self, faults: Array) -> LTI:
        return LTI(
            *(M + np.tensordot(faults, dM, 1) for M, dM in zip(self.nominal, self.derivatives))
        )

    def linearise(self, faults: Array) -> tuple[LTI, LTI]:
        return self.plants(faults), self.derivatives


@dataclass(frozen=True)
class AffineEquations:
    """Equation (1): polynomial matrices that are affine in the faults."""

    nominal: Array
    derivatives: Array
    sizes: Sizes

    def plants(self, faults: Array) -> LTI:
        return LTI(*(matrix.real for matrix in self._solved(faults)))

    def linearise(self, faults: Array) -> tuple[LTI, LTI]:
        # Complex-step differentiation: the plant itself, and then one with a step in each fault.
        moved = self._solved(faults + 1j * STEP * np.eye(len(faults) + 1, len(faults), k=-1))
        return LTI(*(M[0].real for M in moved)), LTI(*(M[1:].imag / STEP for M in moved))

    def equations(self, faults: Array) -> tuple[Array, Array]:
        return self.nominal + np.tensordot(faults, self.derivatives, 1), self.derivatives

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
        return self.sampler.plant_and_derivatives(
            *self.original.linearise(faults), self.delays, unmoved
        )


@dataclass(frozen=True)
class Extended(StateSpaceFamily):
    """A family with one more fault f, which makes time pass ``(1 + f)**power`` times as fast."""

    original: Family
    sizes: Sizes
    power: int  # 0 for a fault that the matrices do not feel

    def plants(self, faults: Array) -> LTI:
        return self._hastened(self.original.plants(faults[:, :-1]), faults[:, -1:, None])

    def linearise(self, faults: Array) -> tuple[LTI, LTI]:
        plant, derivatives = (
            self._hastened(x, faults[-1]) for x in self.original.linearise(faults[:-1])
        )
        rate = self.power / (1 + faults[-1])
        last = LTI(rate * plant.A, rate * plant.B, 0 * plant.C, 0 * plant.D)
        return plant, concatenated(derivatives, stack([last]))

    def _hastened(self, plant: LTI, fault: Array) -> LTI:
        speed = (1 + fault) ** self.power
        return plant._replace(A=speed * plant.A, B=speed * plant.B)


@dataclass(frozen=True)
class Amplified(StateSpaceFamily):
    """A family with one more fault f for each of ``[y; u]``, whose gain is ``1 + f``.

    A sensor's own noise stays as it is.
    """

    original: Family
    sizes: Sizes

    def plants(self, faults: Array) -> LTI:
        own, gains = np.split(faults, [-self.sizes.y - self.sizes.u], axis=-1)
        return self._amplified(self.original.plants(own), gains)

    def linearise(self, faults: Array) -> tuple[LTI, LTI]:
        own, gains = np.split(faults, [-self.sizes.y - self.sizes.u])
        plant, derivatives = self.original.linearise(own)
        here = self._amplified(plant, gains)
        # The matrices are affine in each gain, so a difference is the derivative.
        moved = [self._amplified(plant, gains + step) for step in np.eye(len(gains))]
        by_gains = LTI(*map(np.subtract, stack(moved), here))
        return here, concatenated(self._amplified(derivatives, gains), by_gains)

    def _amplified(self, plant: LTI, gains: Array) -> LTI:
        of_outputs, of_inputs = np.split(1 + gains, [self.sizes.y], axis=-1)
        rows, columns = of_outputs[..., :, None], of_inputs[..., None, :]
        B, D = plant.B.copy(), plant.D.copy()
        B[..., self.sizes.known_columns] *= columns
        D[..., self.sizes.known_columns] *= columns
        D[..., self.sizes.signal_columns] *= rows
        return LTI(plant.A, B, rows * plant.C, D)


@dataclass(frozen=True)
class Builder:
    """Calls `build`, and gives its plant as a `control.StateSpace` or as plain matrices."""

    build: Build
    #: What `build` is passed when nothing has changed.
    nominal: dict[str, Any]
    #: The parameter behind each fault. A delay is none of `build`'s, and is left out of `nominal`.
    names: tuple[str, ...]
    #: What a fault of 1 adds to each.
    steps: Array
    #: How a transfer matrix is realised. It is the same at all values, so its states never jump.
    groups: tuple[Group, ...] | None = None

    @classmethod
    def of(
        cls,
        build: Build,
        nominal: Mapping[str, Any],
        names: Sequence[str],
        steps: Array,
        *,
        inward: Array,
    ) -> "Builder":
        """`inward` is 1 for each fault that may rise from 0, and −1 for one that may only fall."""
        builder = cls(Portable(build), dict(nominal), tuple(names), steps)
        plant = builder._called(0 * inward)
        if not isinstance(plant, control.TransferFunction):
            return builder
        nearby = builder._called(inward * small_generic_faults(len(names)))
        denominators = [boundary.polynomials(system)[1] for system in (plant, nearby)]
        return replace(builder, groups=shared_denominators(denominators))

    def system(self, faults: Array) -> control.StateSpace:
        """With its labels."""
        plant = self._called(faults)
        if not isinstance(plant, control.TransferFunction):
            return plant
        realised = boundary.realised(plant, "build(...)", self.groups)
        return boundary.state_space(realised, plant.dt, plant.input_labels, plant.output_labels)

    def matrices(self, faults: Array) -> LTI:
        plant = self._called(faults)
        if isinstance(plant, control.TransferFunction):
            return boundary.realised(plant, "build(...)", self.groups)
        return boundary.matrices(plant, "build(...)")

    def changed(self, faults: Array) -> dict[str, float]:
        """The parameters that these faults move."""
        at_zero = 0.0 if self.groups is None else _ALMOST_ZERO
        return {
            name: step * (self.nominal[name] / step + float(fault) or at_zero)
            for name, step, fault in zip(self.names, self.steps.tolist(), faults)
            if name in self.nominal
        }

    def _called(self, faults: Array) -> control.StateSpace | control.TransferFunction:
        parameters = {**self.nominal, **self.changed(faults)}
        try:
            return self.build(**parameters)
        except (TypeError, ValueError, ArithmeticError, NotImplementedError) as error:
            raise AemfError(
                f"build failed at {parameters}: {error}. It must take {quoted(parameters)} by "
                "keyword and return a control.StateSpace or control.TransferFunction."
            ) from error


@dataclass(frozen=True)
class WiredBuilder:
    """From faults to the plant with the inputs ``[u; d; w]``."""

    builder: Builder
    wiring: boundary.Wiring

    def __call__(self, faults: Array) -> LTI:
        plant, wiring = self.builder.matrices(faults), self.wiring
        if (*plant.B.shape, len(plant.C)) != (wiring.order, len(wiring.gain), len(wiring.outputs)):
            raise AemfError(
                f"build gives a plant of another size at {self.builder.changed(faults)}. Keep it "
                "the same: leave out minreal, and return a transfer function as it is."
            )
        return wiring.wired(plant)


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
        derivatives = np.zeros((len(faults), *plant.packed().shape))
        for i in range(len(faults)):
            near, weights = self._stencil(faults, plant, i)
            if _roughness(near) > _SMOOTH:
                near = self._smoothed(near, plant, i)
            derivatives[i] = np.tensordot(weights, near - plant.packed(), 1)
        return plant, unpack(derivatives, plant.order)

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
