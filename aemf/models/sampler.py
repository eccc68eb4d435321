"""A plant as its samples see it: sampled exactly, and with its delays turned into states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aemf.base.types import Array
from aemf.models.noise import NoiseSource
from aemf.models.ports import Ports
from aemf.numerics.lti import LTI, STEP, stack, unpack
from aemf.numerics.sampling import (
    DelayedSamples,
    Registers,
    sample,
    sample_delayed,
    sample_with_derivatives,
)


@dataclass(frozen=True)
class Sampler:
    """For plants with the inputs ``[u; d; w]``. Delays are in seconds, for each of ``[y; u]``."""

    ports: Ports
    dt: float
    joined: Array  # which inputs follow straight lines between samples; the others are held
    sensor_noise: Array  # which inputs are that

    @classmethod
    def of(
        cls,
        ports: Ports,
        sources: Sequence[NoiseSource],
        dt: float,
        input_hold: str,
        *,
        noisy_states: int = 0,
    ) -> "Sampler":
        """`noisy_states` counts further inputs of white process noise, after those of w."""
        kinds = ["input"] * ports.sizes.u + ["disturbance"] * ports.sizes.d
        kinds += [source.kind for source in sources] + ["process"] * noisy_states
        straight = {"disturbance", "drift"} | ({"input"} if input_hold == "foh" else set())
        joined = np.array([kind in straight and not ports.dt for kind in kinds], bool)
        return cls(ports, dt, joined, np.array([kind == "sensor" for kind in kinds], bool))

    def registers(self, delays: Array) -> Registers:
        """Enough for these delays, or for each row of them."""
        outputs, discrete = self.ports.sizes.y, bool(self.ports.dt)
        return Registers.for_delays(delays / self.dt, outputs, discrete=discrete)

    def plant(self, plant: LTI, delays: Array) -> LTI:
        """One plant; without delays, also a stack of them."""
        if delays.any():
            return self.delayed(plant, delays, self.registers(delays)).system
        return plant if self.ports.dt else sample(plant, self.dt, self.joined)

    def plants(self, plants: LTI, delays: Array, registers: Registers) -> LTI:
        """A stack of delayed plants, each with its row of delays, all in the same states."""
        return stack(
            [self.delayed(plants.pick(i), row, registers).system for i, row in enumerate(delays)]
        )

    def plant_and_derivatives(
        self, plant: LTI, derivatives: LTI, delays: Array, delay_derivatives: Array
    ) -> tuple[LTI, LTI]:
        """With the derivatives, which follow from those of the plant and of its delays."""
        if not delays.any():
            if self.ports.dt:
                return plant, derivatives
            return sample_with_derivatives(plant, derivatives, self.dt, self.joined)
        # The stack begins with the plant itself, so that it is never empty.
        changes = np.pad(derivatives.packed(), ((1, 0), (0, 0), (0, 0)))
        moved = unpack(plant.packed() + 1j * STEP * changes, plant.order)
        later = delays + 1j * STEP * np.pad(delay_derivatives, ((1, 0), (0, 0)))
        sampled = self.delayed(moved, later, self.registers(delays)).system
        return LTI(*(M[0].real for M in sampled)), LTI(*(M[1:].imag / STEP for M in sampled))

    def delayed(self, plant: LTI, delays: Array, registers: Registers) -> DelayedSamples:
        return sample_delayed(
            plant,
            delays / self.dt,
            registers,
            dt=None if self.ports.dt else self.dt,
            joined=self.joined,
            undelayed=self.sensor_noise,
        )
