"""The sources of a plant's noise, and their levels as stated or as learnt."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from aemf.base import checks
from aemf.base.types import Array
from aemf.models.ports import Sizes
from aemf.numerics.lti import LTI, blocks, stack
from aemf.numerics.realisation import change_of_states


@dataclass(frozen=True)
class Drift:
    """An unmeasured input that is known to be smooth: a random walk from an unknown start.

    Give it in `process_noise`, as ``{"slope": Drift(0.01)}``. Unlike a disturbance it uses up no
    output, and costs less accuracy. With `fit_noise`, a rough guess of the rate is enough.

    Parameters
    ----------
    rate : float
        The standard deviation of its change over one second. Over t seconds it is ``rate √t``.
    """

    rate: float

    def __post_init__(self) -> None:
        checks.positive(self.rate, "Drift's rate")


class NoiseSource(NamedTuple):
    """One entry of w. The plant's matrices already hold its level as a factor."""

    name: str
    kind: Literal["sensor", "process", "drift"]
    level: float  # a standard deviation, or a drift's rate


def unlabelled_sources(noise: LTI, outputs: tuple[str, ...]) -> tuple[NoiseSource, ...]:
    """Names for the inputs of `noise`: that of an output for its own noise, and else ``w[j]``."""
    sources: list[NoiseSource] = []
    for j, (on_states, on_outputs) in enumerate(zip(noise.B.T, noise.D.T)):
        reached = np.flatnonzero(on_outputs)
        source = NoiseSource(f"w[{j}]", "process" if on_states.any() else "sensor", 1.0)
        if source.kind == "sensor" and len(reached) == 1:
            output = outputs[reached[0]]
            if all(output != other.name for other in sources):
                source = NoiseSource(output, "sensor", float(abs(on_outputs[reached[0]])))
        sources.append(source)
    return tuple(sources)


class Colour(NamedTuple):
    """What is left of one residual's colour: ``a₀ r[k] + a₁ r[k − 1] + ...`` has unit variance."""

    coefficients: tuple[float, ...]


class Realisation(NamedTuple):
    """One choice of a linear plant's states."""

    A: Array
    C: Array
    discrete: bool

    def directions(self, plant: LTI, derivatives: LTI) -> tuple[Array, Array]:
        """Of each of these states among those of `plant`, and their derivatives."""
        reference = LTI(self.A, self.A[:, :0], self.C, self.C[:, :0])
        return change_of_states(reference, plant, derivatives, discrete=self.discrete)


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """Levels for the model's sources and for noise on its states, and a colour for the rest."""

    sources: tuple[NoiseSource, ...]
    #: Times each source's stated level. A drift at 0 is an unknown constant.
    factors: Array
    #: The standard deviation of white noise added to each state's equation; empty if there is none.
    on_states: Array
    #: The positions of the drifts that are not there at all, not even as a constant.
    absent: frozenset[int] = frozenset()
    #: For each residual; empty if they are white as they come.
    colours: tuple[Colour, ...] = ()
    #: Whether the noise on a nonlinear plant's states stands for pushes that the model lacks.
    pushed: bool = False
    #: Whether the rates of those and of its disturbances were set below the likeliest.
    slowed: bool = False
    #: Whose states `on_states` is for, if not for the model's own.
    realisation: Realisation | None = None

    @classmethod
    def stated(cls, sources: tuple[NoiseSource, ...]) -> "NoiseModel":
        return cls(sources, factors=np.ones(len(sources)), on_states=np.zeros(0))

    @property
    def drifts(self) -> list[int]:
        """The positions of the drifts among the sources."""
        return [j for j, source in enumerate(self.sources) if source.kind == "drift"]

    @property
    def gains(self) -> Array:
        """On each source, and then on each state's noise."""
        return np.r_[self.factors, self.on_states]

    def with_gains(self, gains: Array) -> "NoiseModel":
        factors, on_states = np.split(gains, [len(self.sources)])
        return replace(self, factors=factors, on_states=on_states)

    def held_for(self, samples: float) -> "NoiseModel":
        """For a sample time so many times as long. Process noise keeps its power when slow.

        A colour is that of neighbouring samples, and holds for no other sample time.
        """
        if samples == 1:
            return self
        is_process = np.array([source.kind == "process" for source in self.sources], bool)
        factors = np.where(is_process, self.factors / samples**0.5, self.factors)
        return replace(self, factors=factors, on_states=self.on_states / samples**0.5, colours=())

    def with_state_inputs(self, plant: LTI) -> LTI:
        """The plant with a last input for each noisy state."""
        return self.with_state_inputs_and_derivatives(plant, stack([plant]).pick(slice(0)))[0]

    def with_state_inputs_and_derivatives(self, plant: LTI, derivatives: LTI) -> tuple[LTI, LTI]:
        """The same, and a stack of its derivatives."""
        count = len(self.on_states)
        directions, changes = np.eye(plant.order, count), np.zeros((plant.order, count))
        if count and self.realisation is not None:
            directions, changes = self.realisation.directions(plant, derivatives)

        def widened(system: LTI, to_states: Array) -> LTI:
            B, to_outputs = blocks([[system.B, to_states]]), np.zeros((len(plant.C), count))
            return system._replace(B=B, D=blocks([[system.D, to_outputs]]))

        return widened(plant, directions), widened(derivatives, changes)

    def from_white(self, plant: LTI, sizes: Sizes, dt: float, *, derivative: bool = False) -> LTI:
        """A sampled plant, or a stack of its derivatives, driven by unit white noise alone.

        Each drift becomes a state, ``s⁺ = s + factor √dt w``, that feeds the drift's input.
        """
        first = sizes.u + sizes.d
        present = [j for j in self.drifts if j not in self.absent]
        gains = self.gains
        gains[self.drifts] = 0
        scaled = plant.after(np.diag(np.r_[np.ones(first), gains]))
        if not present:
            return scaled
        fed = plant.inputs(first + np.array(present))
        stay, steps = np.eye(len(present)), np.zeros((len(present), plant.B.shape[-1]))
        steps[np.arange(len(present)), first + np.array(present)] = self.factors[present] * dt**0.5
        if derivative:
            stay, steps = np.zeros_like(stay), np.zeros_like(steps)
        return LTI(
            A=blocks([[plant.A, fed.B], [np.zeros((len(present), plant.order)), stay]]),
            B=blocks([[scaled.B], [steps]]),
            C=blocks([[plant.C, fed.D]]),
            D=scaled.D,
        )

    def shaping(self, points: Array, dt: float) -> Array:
        """From unit white noise to each noise input at a gain of 1, ``(points, inputs)``."""
        shaping = np.ones((len(points), len(self.gains)), complex)
        for drift in self.drifts:
            shaping[:, drift] = dt**0.5 / (points - 1)
        return shaping

    def colour_filter(self) -> LTI:
        """The filter that takes `colours` out. Its states are the residuals' last values."""
        orders = [len(colour.coefficients) - 1 for colour in self.colours]
        channels, states = len(orders), sum(orders)
        A, B = np.zeros((states, states)), np.zeros((states, channels))
        C, D = np.zeros((channels, states)), np.zeros((channels, channels))
        for channel, (colour, stop) in enumerate(zip(self.colours, np.cumsum(orders))):
            own = slice(stop - orders[channel], stop)
            A[own, own] = np.eye(orders[channel], k=-1)
            B[own, channel] = np.arange(orders[channel]) == 0
            D[channel, channel], *C[channel, own] = colour.coefficients
        return LTI(A, B, C, D)
