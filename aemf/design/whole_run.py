"""The errors after a long run of a nonlinear plant, whose later periods need not be like its first.

A batch reactor, say, tells nothing more once its charge is used up. So the run is simulated.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from aemf.base import digits
from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.design import criteria
from aemf.design.trajectories import PERIODS, PlannedRuns
from aemf.generators.scheme import Scheme
from aemf.likelihood.timeline import Segment, split_for_a_band
from aemf.numerics.lti import is_definite

#: Samples that are simulated at most. A longer run is taken to go on as their second half did...
_MOST_SAMPLES = 4096
#: ...but for faults on which that half adds under this share: those have had all that they will.
_SPENT = 0.01
#: A duration is found to this share.
_NEAR = 0.02


@dataclass(frozen=True, eq=False)
class WholeRun:
    """Of a plant under one period of inputs, again and again."""

    scheme: Scheme
    inputs: Array
    with_offsets: bool = False
    _simulated: dict[int, Array] = field(default_factory=dict)

    def information(self, samples: float) -> Array:
        if samples <= self._longest:
            return self._information(max(round(samples), 1))
        whole, half = (self._information(self._longest // parts) for parts in (1, 2))
        return whole + (whole - half) * 2 * (samples / self._longest - 1)

    def stderr(self, samples: float) -> Array:
        information = self.information(samples)
        if not is_definite(information):
            return np.full(len(information), np.inf)
        return np.sqrt(criteria.inverse(information).diagonal())

    def samples_until(self, wanted: Array) -> float:
        """One period at least. Raises an `AemfError` if no run is long enough."""
        low = high = float(self.inputs.shape[1])
        while (self.stderr(high) > wanted).any():
            if high >= self._longest:
                self._require_progress(wanted)
            low, high = high, 2 * high
        return bisected(
            lambda samples: bool((self.stderr(samples) > wanted).any()), low, high, _NEAR
        )

    def _require_progress(self, wanted: Array) -> None:
        half, whole = self.stderr(self._longest // 2), self.stderr(self._longest)
        is_spent = (whole > wanted) & ~(whole < (1 - _SPENT) * half)
        if is_spent.any():
            names = [self.scheme.ports.faults[i] for i in np.flatnonzero(is_spent)]
            raise AemfError(
                "That precision is out of reach: the plant stops showing its faults, and the "
                f"errors level off at {digits.sizes_by_name(names, whole[is_spent])}. Repeat the "
                "experiment from its start and estimate from all runs, or ask for less."
            )

    @property
    def _longest(self) -> int:
        """An even number of periods, which fits one band."""
        block = 2 * self.scheme.model.order + self.scheme.sizes.y + self.scheme.sizes.u
        most = split_for_a_band(Segment(0, _MOST_SAMPLES), block=block)[0].stop
        two_periods = 2 * self.inputs.shape[1]
        return max(most // two_periods, 1) * two_periods

    def _information(self, samples: int) -> Array:
        if samples not in self._simulated:
            period = self.inputs.shape[1]
            runs = PlannedRuns(self.scheme, period, samples, with_offsets=self.with_offsets)
            self._simulated[samples] = PERIODS * runs.matrix(self.inputs)
        return self._simulated[samples]


def bisected(is_too_short: Callable[[float], bool], low: float, high: float, share: float) -> float:
    """The least length that will do, to that share of it. `high` does."""
    while high > (1 + share) * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if is_too_short(middle) else (low, middle)
    return high
