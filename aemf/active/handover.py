"""From one periodic input to the next, within the input limits on every sample.

Each design meets the limits by itself. Where two meet, the step between them may be too steep, and
a period that spans both may hold too much energy. So the new one is cut back until it has taken
over.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from aemf.base.types import TINY, Array
from aemf.design import limits as lim
from aemf.design.constraints import Constraints
from aemf.models.ports import Ports

#: Relative room for rounding at the edge of a limit.
_ROUNDING = 1e-11
#: A new input that has not taken over after so many periods starts from rest instead.
_MOST_PERIODS = 4
#: Turns of removing a period's mean, and of limiting it again.
_MOST_TURNS = 30


class Plan(NamedTuple):
    """From sample `start` on: the `lead_in` once, and then the `cycle` for ever."""

    start: int
    lead_in: Array  # (inputs, a whole number of periods)
    cycle: Array  # (inputs, period)

    @property
    def steady_from(self) -> int:
        """The first sample that follows a whole cycle."""
        return self.start + self.lead_in.shape[1] + self.cycle.shape[1]

    def at(self, sample: int) -> Array:
        since = sample - self.start
        if since < self.lead_in.shape[1]:
            return self.lead_in[:, since]
        return self.cycle[:, since % self.cycle.shape[1]]

    def during(self, samples: range) -> Array:
        since = np.arange(samples.start, samples.stop) - self.start
        values, leading = self.cycle[:, since % self.cycle.shape[1]], since < self.lead_in.shape[1]
        values[:, leading] = self.lead_in[:, since[leading]]
        return values


@dataclass(frozen=True)
class InputRules:
    """The input limits, as they apply from sample to sample. Arrays have an entry per input."""

    period: int
    lower: Array
    upper: Array
    largest_step: Array
    energy: Array
    total_energy: float
    zero_mean: bool

    @classmethod
    def of(cls, constraints: Constraints, ports: Ports, dt: float) -> "InputRules":
        count, limits = len(ports.inputs), constraints.limits
        lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
        lower[constraints.used], upper[constraints.used] = constraints.box()
        step, energy, total_energy = np.full(count, np.inf), np.full(count, np.inf), np.inf
        for limit in limits:
            if isinstance(limit, lim.SlewLimit):
                step = np.minimum(step, lim.levels(limit.rate, limit, ports.inputs) * dt)
            if isinstance(limit, lim.EnergyLimit):
                energy = np.minimum(energy, lim.levels(limit.energy, limit, ports.inputs))
            if isinstance(limit, lim.TotalEnergyLimit):
                total_energy = min(total_energy, limit.energy)
        zero_mean = not constraints.allowed[0]
        return cls(constraints.period, lower, upper, step, energy, total_energy, zero_mean)

    @property
    def rest(self) -> Array:
        """The allowed input that is nearest to zero."""
        return np.clip(0.0, self.lower, self.upper)

    def resting(self, start: int) -> Plan:
        cycle = np.repeat(self.rest[:, None], self.period, axis=1)
        return Plan(start, cycle[:, :0], cycle)

    def scaled(self, inputs: Array, size: float) -> Array:
        """Toward rest, which keeps every limit."""
        return self.rest[:, None] + size * (inputs - self.rest[:, None])

    def limited(self, wanted: Array, last: Array) -> Array:
        """The nearest sample that the amplitude and slew limits allow after `last`."""
        lowest = np.maximum(self.lower, last - self.largest_step)
        highest = np.minimum(self.upper, last + self.largest_step)
        return np.minimum(np.maximum(wanted, lowest), highest)

    def handover(self, before: Array, cycle: Array, start: int) -> Plan:
        """To `cycle`, at sample `start`. `before` is the period that ends there."""
        cycle, periods = _in_step_with(before, cycle), [before]
        for _ in range(_MOST_PERIODS):
            periods.append(self._balanced(periods[-1], cycle))
            if np.abs(periods[-1] - cycle).max() <= _ROUNDING * np.abs(cycle).max():
                if self._within_energy(np.hstack(periods)):
                    return Plan(start, np.hstack(periods)[:, self.period : -self.period], cycle)
                break
        return self._through_rest(before, cycle, start)

    def _through_rest(self, before: Array, cycle: Array, start: int) -> Plan:
        """Down as fast as allowed, a period at rest, and up.

        On both ramps each sample is nearer to rest than the design's own, so the energies hold.
        """
        periods = [before]
        for goal in (self.resting(start).cycle, cycle):
            periods.append(self._slewed(periods[-1], goal))
            while np.abs(periods[-1] - goal).max() > _ROUNDING * np.abs([before, cycle]).max():
                periods.append(self._slewed(periods[-1], goal))
        return Plan(start, np.hstack(periods)[:, self.period : -self.period], cycle)

    def _balanced(self, before: Array, wanted: Array) -> Array:
        """Where the mean must be zero, the side that outweighs the other is lowered too."""
        inputs = self._slewed(before, self._within_budget(before, wanted))
        taper = np.sin(np.linspace(0, np.pi, self.period)) ** 2  # leaves both ends as they are
        for _ in range(_MOST_TURNS if self.zero_mean else 0):
            excess = inputs.sum(1, keepdims=True)
            if np.abs(excess).max() <= _ROUNDING * np.abs(inputs).max():
                break
            heavier = np.where(inputs * excess > 0, inputs, 0.0) * taper
            share = np.abs(excess) / np.maximum(np.abs(heavier).sum(1, keepdims=True), TINY)
            inputs = self._slewed(before, inputs - np.minimum(share, 1) * heavier)
        return inputs

    def _slewed(self, before: Array, wanted: Array) -> Array:
        if np.isinf(self.largest_step).all():
            return wanted
        inputs, last = np.empty(wanted.shape), before[:, -1]
        for k in range(self.period):
            inputs[:, k] = last = self.limited(wanted[:, k], last)
        return inputs

    def _within_budget(self, before: Array, wanted: Array) -> Array:
        """Each sample gets the energy that the rest of the period before it has left."""
        if self._within_energy(np.hstack([before, wanted])):
            return wanted
        inputs, spent = np.empty(wanted.shape), (before**2).sum(1)
        for k in range(self.period):
            spent = spent - before[:, k] ** 2
            most = np.sqrt(np.maximum(self.energy - spent, 0))
            sample = np.clip(wanted[:, k], -most, most)
            left = max(self.total_energy - spent.sum(), 0)
            if sample @ sample > left:
                sample *= np.sqrt(left / (sample @ sample))
            inputs[:, k] = np.clip(sample, self.lower, self.upper)
            spent = spent + inputs[:, k] ** 2
        return inputs

    def _within_energy(self, inputs: Array) -> bool:
        """Over any stretch of one period."""
        energies = energy_of_periods(inputs, self.period) * (1 - _ROUNDING)
        each_holds = (energies.max(1) <= self.energy).all()
        return bool(each_holds and energies.sum(0).max() <= self.total_energy)


def energy_of_periods(signals: Array, period: int) -> Array:
    """Each signal's sum of squares over every stretch of `period` samples."""
    sums = np.pad(np.cumsum(signals**2, axis=1), ((0, 0), (1, 0)))
    return np.maximum(sums[:, period:] - sums[:, :-period], 0)


def _in_step_with(before: Array, cycle: Array) -> Array:
    """The cycle, shifted in time to resemble the last one. A resonance then goes on swinging."""
    sizes = np.maximum((cycle**2).mean(1, keepdims=True), TINY)
    likeness = fft.irfft(fft.rfft(before) * fft.rfft(cycle).conj() / sizes, cycle.shape[1]).sum(0)
    return np.roll(cycle, int(likeness.argmax()), axis=1)
