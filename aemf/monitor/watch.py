"""Watch one sensor's readings as they come, for spikes, error markers and sticking.

A reading that jumps is held back. It is a spike if the signal comes back within a few readings, and
real if it does not. So an abrupt fault is late by those few, and never lost. No fit is involved, so
the faults do not matter, and a track and a stream decide alike.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.data.outliers import LONGEST_SPIKE, MEDIAN_CHANGE, is_slow

#: A sensor's statistics are learnt from this many readings, and again after each so many.
LEARNT_FROM, LEARNT_EVERY = 128, 256
#: Fewer readings show no statistics, and fewer changes among them nothing new.
LEAST_READINGS, _LEAST_CHANGES = 12, 4
#: A doubt is given up after this many samples, however slow the sensor.
LONGEST_DOUBT = 64

#: A jump is this many times the noise that the usual change suggests: over six standard deviations
#: of a change, so that chance gives none even where that noise was judged too low.
_JUMP = 9.0
#: One in so many of a coarse sensor's changes is at least a whole step, even after interpolation.
_LARGE_STEPS = 5
#: A known marker needs only this share of a jump. A value is known as one from so many spikes on.
_MARKER_SHARE, _MARKER_SPIKES = 0.4, 2
#: After a real jump, the next must be this many times as large, until the statistics catch up.
_AFTER_A_JUMP = 2.0
#: A sensor is fine and noisy if this share of its readings change, this share of the changes turn
#: back, and one is below this share of the stated noise. It repeats itself this often at most.
_CHANGING, _TURNING, _SMALL_CHANGE, _MOST_REPEATS = 0.9, 0.2, 0.5, 3


class NoiseStatistics(NamedTuple):
    """Numbers, or an array of each."""

    jump: Array  # the change beyond which a reading is in doubt
    repeats: Array  # how often in a row one may be repeated; NaN if the readings did not show


class Verdict(NamedTuple):
    """On a reading that is left out."""

    sample: int
    value: float
    stuck: bool
    stand_in: float  # the last reading that was right


class _Reading(NamedTuple):
    sample: int
    value: float
    reach: float  # how far the inputs could have moved it


def statistics(readings: Array, noise_std: float) -> NoiseStatistics:
    """From each row of readings. `noise_std` is the stated one, which may be far off."""
    changes = np.diff(readings)
    sizes, count = np.abs(changes), np.count_nonzero(changes, axis=1)
    ordered, last = np.sort(sizes), sizes.shape[1] - 1
    each = np.arange(len(readings))
    usual = ordered[:, last // 2] / MEDIAN_CHANGE
    step = ordered[each, last - count // _LARGE_STEPS]
    coarse = np.maximum(step / 2, np.where(usual > 0, usual, noise_std or np.inf))
    noise = np.where(count > _CHANGING * last, usual, coarse)
    smallest = ordered[each, np.minimum(last + 1 - count, last)]
    turning = (changes[:, 1:] * changes[:, :-1] < 0).mean(1) > _TURNING
    fine = (count > _CHANGING * last) & turning & (smallest < _SMALL_CHANGE * noise_std)
    repeats = np.where(fine, _MOST_REPEATS, np.inf)
    always_repeats = ~((sizes[:, 1:] > 0) & (sizes[:, :-1] > 0)).any(1)
    for i in np.flatnonzero(always_repeats & (count > _LEAST_CHANGES)):
        (moments,) = np.nonzero(sizes[i])
        if is_slow(np.diff(moments), sizes[i, moments]):
            repeats[i] = 0
    return NoiseStatistics(_JUMP * noise, np.where(count < _LEAST_CHANGES, np.nan, repeats))


class Watch:
    """Set `jump` and `repeats` from the sensor's `statistics` before the readings they apply to.

    Attributes
    ----------
    verdicts : the readings that were left out so far
    markers : the values that are known to be error markers
    last : the last reading that was right
    """

    def __init__(self, first_readings: Array) -> None:
        self.jump, self.repeats = np.inf, np.inf
        self.verdicts: list[Verdict] = []
        self.markers: set[float] = set()
        # The first reading is judged as any other: beside those that follow it.
        some = first_readings[: 2 * LONGEST_SPIKE + 1]
        self.last = float(np.median(some)) if len(some) else 0.0
        self._previous, self._repeated, self._stuck = np.nan, 0, False
        self._in_doubt: list[_Reading] = []
        self._repeats_in_doubt: list[int] = []  # their samples
        self._spike_values: Counter[float] = Counter()
        self._raised_jump = (
            _JUMP * float(np.median(np.abs(np.diff(some)))) if len(some) > 1 else 0.0
        )
        self._raised_until = LONGEST_SPIKE

    @property
    def oldest_doubt(self) -> int | None:
        """The first sample that is held back."""
        samples = [*self._repeats_in_doubt, *(reading.sample for reading in self._in_doubt)]
        return min(samples, default=None)

    @property
    def calm(self) -> bool:
        """Whether the latest reading was right, and new."""
        return not self._in_doubt and not self._repeated and self._previous == self.last

    def pass_over(self, value: float) -> None:
        """Take a reading that is known to be ordinary, while `calm`."""
        self.last = self._previous = value

    def is_ordinary(self, value: float) -> bool:
        """Whether a reading needs no more than `pass_over`."""
        if self._in_doubt or self._repeated or self._previous != self.last or value in self.markers:
            return False
        change = abs(value - self.last)
        return change <= self.jump and (change > 0 or self.repeats == np.inf)

    def take(self, sample: int, value: float, reach: float) -> None:
        """`reach` is how far the recent inputs could have moved the reading."""
        self.give_up_doubts(before=sample - LONGEST_DOUBT)
        same = value == self._previous and (self._stuck or self.repeats < np.inf)
        self._repeated = self._repeated + 1 if same else 0
        self._previous, self._stuck = value, same and (self._stuck or self._repeated > self.repeats)
        if not self._stuck:
            if same and value == self.last and not self._in_doubt:
                self._repeats_in_doubt.append(sample)
            else:
                self._repeats_in_doubt = []
                self._judge(_Reading(sample, value, reach))
            return
        self.verdicts += [
            Verdict(earlier, value, True, value) for earlier in self._repeats_in_doubt
        ]
        if all(reading.value == value for reading in self._in_doubt):  # a burst of a marker
            self._leave_out_doubts()
        self.give_up_doubts(before=sample)
        self.verdicts.append(Verdict(sample, value, value == self.last, self.last))

    def give_up_doubts(self, *, before: float) -> None:
        """Take as real what has been in doubt since before this sample."""
        self._repeats_in_doubt = [sample for sample in self._repeats_in_doubt if sample >= before]
        while self._in_doubt and self._in_doubt[0].sample < before:
            self._accept_the_jump()

    def _judge(self, reading: _Reading) -> None:
        jump = self.jump
        if reading.sample < self._raised_until:
            jump = max(jump, self._raised_jump)
        distance = abs(reading.value - self.last)
        if (
            reading.value in self.markers
            and distance > _MARKER_SHARE * self.jump
            and not self._in_doubt
        ):
            self.verdicts.append(Verdict(reading.sample, reading.value, False, self.last))
        elif not self._in_doubt:
            if distance > jump + reading.reach:
                self._in_doubt.append(reading)
            else:
                self.last = reading.value
        elif distance < min(jump + reading.reach, abs(self._in_doubt[0].value - self.last) / 2):
            self._leave_out_doubts()
            self.last = reading.value
        else:
            self._in_doubt.append(reading)
            if len(self._in_doubt) > LONGEST_SPIKE:
                self._accept_the_jump()

    def _leave_out_doubts(self) -> None:
        for sample, value, _ in self._in_doubt:
            self.verdicts.append(Verdict(sample, value, False, self.last))
        self._spike_values.update({reading.value for reading in self._in_doubt})
        self.markers |= {
            x.value for x in self._in_doubt if self._spike_values[x.value] >= _MARKER_SPIKES
        }
        if len(self._spike_values) > LEARNT_EVERY:  # spikes of all sizes must not fill the memory
            self._spike_values.clear()
        self._in_doubt = []

    def _accept_the_jump(self) -> None:
        first, *later = self._in_doubt
        self._raised_jump = _AFTER_A_JUMP * abs(first.value - self.last)
        self._raised_until, self.last, self._in_doubt = first.sample + LEARNT_EVERY, first.value, []
        for reading in later:
            self._judge(reading)
