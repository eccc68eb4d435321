"""The signals that the healthy runs covered, and whether a run's are beyond them.

A baseline has learnt the model's error only for inputs like its own. Each signal is summed up by
its range, and by its strength below and above some frequencies an octave apart.

A fault must not make a run unfamiliar. In open loop it leaves the inputs as they were, and under
feedback the outputs. So a run is another experiment only if both differ from the healthy runs'.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from aemf.base.types import TINY, Array
from aemf.baseline.conditions import in_a_range

#: A signal's range leaves out this share of its values at each end.
_TAILS = 0.01
#: The cosines on each side of a frequency, at least. Fewer would show a strength too roughly.
_LEAST_COSINES = 16
#: A part of a signal counts as having this share of the whole's strength, at least.
_FLOOR = 0.1
#: A constant signal counts as having a range of this share of its value.
_RANGE_OF_A_CONSTANT = 0.5
#: A range below this share of a signal's value is rounding.
_ROUNDING = 1e-9


class _Limits(NamedTuple):
    #: How far a signal may pass the healthy range, as a share of that.
    beyond: float
    #: How many times stronger than in all healthy runs it may be, or weaker.
    factor: float


#: The outputs need only bear out that the inputs have changed.
_FOR_INPUTS, _FOR_OUTPUTS = _Limits(0.4, 2.0), _Limits(0.25, 1.5)


class Logged(NamedTuple):
    """One run: ``[y; u]``, and its sample time."""

    signals: Sequence[Array]
    dt: float


class Coverage(NamedTuple):
    """Each array but the first has a row for each of ``[y; u]``."""

    frequencies: Array  # in Hz
    #: Of the shortest run. A longer one is cut into parts as long.
    seconds: float
    ranges: Array  # the lowest and the highest
    #: Root mean squares about the mean: of all, below each frequency, and above each.
    weakest: Array
    strongest: Array

    @classmethod
    def of(cls, runs: Sequence[Logged]) -> "Coverage":
        seconds = min(len(run.signals[0]) * run.dt for run in runs)
        cosines = seconds / max(run.dt for run in runs)
        octaves = np.arange(max(np.log2(cosines / _LEAST_COSINES) // 1, 0))
        frequencies = _LEAST_COSINES * 2**octaves / (2 * seconds)
        strengths = np.array([_strengths(run, frequencies, seconds)[0] for run in runs])
        ranges = np.array([_ranges(run) for run in runs])
        widest = np.c_[ranges[..., 0].min(0), ranges[..., 1].max(0)]
        return cls(frequencies, seconds, widest, strengths.min(0), strengths.max(0))

    def outside(
        self, run: Logged, labels: Sequence[str], outputs: int, with_offsets: Collection[str]
    ) -> list[str]:
        """A clause on each input that is unlike the healthy runs'; none unless an output is too."""
        strengths, cosines = _strengths(run, self.frequencies, self.seconds)
        clauses = []
        for j, (label, own_range) in enumerate(zip(labels, _ranges(run))):
            limits = _FOR_OUTPUTS if j < outputs else _FOR_INPUTS
            of_range = "" if label in with_offsets else self._of_range(j, own_range, limits)
            clauses.append(of_range or self._of_strength(j, strengths[j], cosines, limits))
        if not any(clauses[:outputs]):
            return []
        inputs = zip(labels[outputs:], clauses[outputs:])
        return [f"its input {label!r} {clause}" for label, clause in inputs if clause]

    def _of_range(self, j: int, own: Array, limits: _Limits) -> str:
        (least, most), (lowest, highest) = own, self.ranges[j]
        margin = limits.beyond * (highest - lowest)
        if highest - lowest <= _ROUNDING * abs(highest):
            margin = limits.beyond * _RANGE_OF_A_CONSTANT * abs(highest)
        if lowest - margin <= least and most <= highest + margin:
            return ""
        return f"is {in_a_range(least, most)}, where theirs was {in_a_range(lowest, highest)}"

    def _of_strength(self, j: int, own: Array, cosines: Array, limits: _Limits) -> str:
        weakest, strongest = self.weakest[j], self.strongest[j]
        rounding = _ROUNDING * np.abs(self.ranges[j]).max() + TINY

        def ratios(larger: Array, smaller: Array) -> Array:
            floor = _FLOOR * larger[0] + rounding
            return np.asarray(np.hypot(larger, floor) / np.hypot(smaller, floor))

        # A strength from few cosines scatters by itself.
        allowed = np.where(cosines >= _LEAST_COSINES / 2, limits.factor, np.inf)
        allowed = allowed * np.exp(1 / np.sqrt(np.maximum(cosines, 1)))
        excesses = np.array([ratios(own, strongest), ratios(weakest, own)]) / allowed
        if excesses.max() <= 1:
            return ""
        is_weaker, k = np.unravel_index(excesses.argmax(), excesses.shape)
        sides = [f" {side} {hz:.2g} Hz" for side in ("below", "above") for hz in self.frequencies]
        where = "" if excesses[is_weaker, 0] > 1 else ["", *sides][k]
        return f"is far {'weaker' if is_weaker else 'stronger'}{where} than any of theirs"


def _ranges(run: Logged) -> Array:
    return np.array([np.quantile(row, [_TAILS, 1 - _TAILS]) for row in run.signals])


def _strengths(run: Logged, frequencies: Array, seconds: float) -> tuple[Array, Array]:
    """As `Coverage` has them; and for each column, the cosines on its poorer side.

    The cosine transform takes a signal as mirrored at its ends, which adds no jump there.
    """
    rows = len(run.signals[0])
    length = min(max(round(seconds / run.dt), 1), rows)
    starts = np.linspace(0, rows - length, -(-rows // length)).astype(int)
    powers = np.zeros((len(run.signals), length))
    for start in starts:
        part = np.array([row[start : start + length] for row in run.signals])
        powers += fft.dct(part - part.mean(1, keepdims=True), norm="ortho") ** 2
    counts = np.minimum(np.round(2 * length * run.dt * frequencies).astype(int), length)
    cumulative = np.pad(np.cumsum(powers, axis=1), ((0, 0), (1, 0))) / (length * len(starts))
    total, below = cumulative[:, -1:], cumulative[:, counts]
    poorer = np.minimum(counts, length - counts)
    return np.sqrt(np.hstack([total, below, total - below])), np.r_[length, poorer, poorer]
