"""Watch one sensor's readings as they come, for spikes, error markers and repeats.

A reading that jumps is left out. If the next one goes on from there, the jump was real, and it has
cost one reading: a run of large residuals is evidence. If the signal comes back, it was a spike.
Nothing is held back and no fit is involved, so the faults do not matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.data.outliers import LONGEST_SPIKE, MEDIAN_CHANGE, is_slow

#: A sensor's statistics are learnt from this many readings, and again after each so many. Until
#: the first time, they are learnt after each few, from those that there are.
_LEARNT_FROM, _LEARNT_EVERY, _FEW = 128, 256, 32
#: Fewer readings show no statistics, and fewer changes among them nothing new.
_LEAST_READINGS, _LEAST_CHANGES = 12, 3

#: A jump is this many times the noise that the usual change suggests: over six standard deviations
#: of a change, so that chance gives none even where that noise was judged too low.
_JUMP = 9.0
#: One in so many of a coarse sensor's changes is at least a whole step, even after interpolation.
_LARGE_STEPS = 5
#: A value that has been a spike twice is a marker, and needs only this share of a jump.
_MARKER_SHARE = 0.4
#: After a real jump, the next must be this many times as large, until the statistics catch up.
_AFTER_A_JUMP = 2.0
#: A signal that gathers speed may change by this many times its last change.
_SPEEDING_UP = 3.0
#: A sensor is fine and noisy if this share of its readings change, this share of the changes turn
#: back, and one is below this share of the stated noise. It repeats itself this often by chance.
_CHANGING, _TURNING, _SMALL_CHANGE, _MOST_REPEATS = 0.9, 0.2, 0.5, 3
#: A slow sensor's changes mostly follow a repeat: this share. A coarse sensor's do too, but then
#: they are as often a few of its least step, to within this share of one.
_AFTER_A_REPEAT, _FEW_STEPS, _NEARLY = 0.8, 3, 0.05


class NoiseStatistics(NamedTuple):
    """Numbers, or an array of each."""

    jump: Array  # the change beyond which a reading is in doubt
    #: How often in a row one may be repeated by chance: 0 for a slow sensor, inf for a coarse one,
    #: and NaN if the readings did not show. Only a coarse sensor's repeats count as readings.
    repeats: Array


class WrongReading(NamedTuple):
    """One that was left out."""

    sample: int
    value: float
    stuck: bool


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
    for i in np.flatnonzero((count >= _LEAST_CHANGES) & (count < _CHANGING * last)):
        (moments,) = np.nonzero(sizes[i])
        lengths, steps = np.diff(moments), sizes[i, moments]
        multiples = steps / smallest[i]
        is_whole = np.abs(multiples - np.minimum(multiples.round(), _FEW_STEPS)) < _NEARLY
        are_varied = is_whole.mean() < _AFTER_A_REPEAT
        if np.mean(lengths > 1) >= _AFTER_A_REPEAT and (are_varied or is_slow(lengths, steps)):
            repeats[i] = 0
    return NoiseStatistics(_JUMP * noise, np.where(count < _LEAST_CHANGES, np.nan, repeats))


class Watch:
    """It begins with the statistics of some first readings, which it must then be given again.

    Attributes
    ----------
    wrong_readings : on the readings that proved wrong; whoever lists them may clear them
    last : the last reading that was right
    """

    def __init__(self, first_readings: Array, noise_std: float) -> None:
        self._noise_std, self._jump, self._repeats = noise_std, np.inf, np.inf
        self._adopt(first_readings)
        self.wrong_readings: list[WrongReading] = []
        # The first reading is judged as any other: beside those that follow it.
        some = first_readings[: 2 * LONGEST_SPIKE + 1]
        self.last = float(np.median(some)) if len(some) else 0.0
        usual = float(np.median(np.abs(np.diff(some)))) if len(some) > 1 else 0.0
        self._raised_jump, self._raised_until = _JUMP * usual, LONGEST_SPIKE
        self._previous = self._spike = self._marker = np.nan
        #: The readings that were left out since the last that was right, and may yet prove wrong.
        self._doubts: list[WrongReading] = []
        self._repeated, self._calm, self._change = 0, False, 0.0
        #: The readings since the statistics were last learnt, and whether that has happened.
        self._readings: list[float] = []
        self._is_new = True

    def is_ordinary(self, value: float) -> bool:
        """Whether a reading needs no more than `pass_over`."""
        change = abs(value - self.last)
        is_news = change > 0 or self._repeats == np.inf
        return self._calm and change <= self._jump and is_news and value != self._marker

    def pass_over(self, value: float) -> None:
        self._change, self.last, self._previous = abs(value - self.last), value, value
        self._readings.append(value)
        if len(self._readings) % _FEW == 0:
            self._learn()

    def take(
        self, samples: range | Array, readings: Array, reach: Callable[[int], float]
    ) -> list[int]:
        """Gives the samples whose readings are left out.

        `reach` says how far the inputs could have moved a sample's reading.
        """
        left_out, done = list[int](), 0
        while done < len(readings):
            hop = _FEW if self._is_new else _LEARNT_EVERY
            count, rest = hop - len(self._readings) % hop, len(readings) - done
            if count == _LEARNT_EVERY and rest >= count:
                count = rest // count * count
            some = readings[done : done + count]
            jumps, repeats = self._schedule(some)
            left_out += self._take_under(jumps, repeats, samples[done : done + count], some, reach)
            self._jump, self._repeats, done = float(jumps[-1]), float(repeats[-1]), done + count
            if len(jumps) == 1:
                self._readings += some.tolist()
                self._learn()
        return left_out

    def _schedule(self, readings: Array) -> NoiseStatistics:
        """The present statistics; and for whole periods of learning, those after each."""
        present = NoiseStatistics(np.array([self._jump]), np.array([self._repeats]))
        if len(readings) < _LEARNT_EVERY:
            return present
        later = statistics(readings.reshape(-1, _LEARNT_EVERY)[:, -_LEARNT_FROM:], self._noise_std)
        jumps, repeats = map(np.concatenate, zip(present, later))
        shown = np.where(np.isnan(repeats), 0, np.arange(len(repeats)))
        return NoiseStatistics(jumps, repeats[np.maximum.accumulate(shown)])

    def _take_under(
        self,
        jumps: Array,
        repeats: Array,
        samples: range | Array,
        readings: Array,
        reach: Callable[[int], float],
    ) -> list[int]:
        """The watch is woken only at the readings that are not ordinary."""
        periods = max(len(jumps) - 1, 1)
        changes = np.abs(np.diff(readings, prepend=self.last)).reshape(periods, -1)
        is_repeat = (changes == 0) & (repeats[:periods, None] < np.inf)
        unusual = ((changes > jumps[:periods, None]) | is_repeat).ravel()
        left_out, i, marker, woken = [], 0, None, np.zeros(0, int)
        while i < len(readings):
            if self._calm:
                if marker is not self._marker:
                    marker = self._marker
                    woken = np.append(np.flatnonzero(unusual | (readings == marker)), len(readings))
                upcoming = int(woken[woken.searchsorted(i)])
                if upcoming > i:
                    self.last = self._previous = float(readings[upcoming - 1])
                    self._change = float(changes.flat[upcoming - 1])
                    i = upcoming
                    continue
            self._jump, self._repeats = jumps[i // _LEARNT_EVERY], repeats[i // _LEARNT_EVERY]
            if not self._counts(int(samples[i]), float(readings[i]), reach):
                left_out.append(int(samples[i]))
            i += 1
        return left_out

    def _counts(self, sample: int, value: float, reach: Callable[[int], float]) -> bool:
        previous, self._previous, self._calm = self._previous, value, False
        if value == previous and (value != self.last or self._repeats < np.inf or self._repeated):
            self._repeated += 1
            self._doubts.append(WrongReading(sample, value, stuck=value == self.last))
            if value != self.last or self._repeated > min(self._repeats, _MOST_REPEATS):
                self._condemn()
            return False
        if self._repeated:  # what is still in doubt was chance
            self._repeated, self._doubts = 0, []
        distance, jump = abs(value - self.last), self._jump
        if value == self._marker and distance > _MARKER_SHARE * jump:
            self._doubts.append(WrongReading(sample, value, stuck=False))
            self._condemn()
            return False
        if sample < self._raised_until:
            jump = max(jump, self._raised_jump)
        if distance > jump:
            jump = max(jump + reach(sample), _SPEEDING_UP * self._change)
        goes_on = abs(value - previous) < min(distance, 2 * abs(previous - self.last))
        if goes_on and previous != self._marker or len(self._doubts) >= LONGEST_SPIKE:
            self._raised_jump = max(_AFTER_A_JUMP * min(distance, abs(previous - self.last)), jump)
            self._raised_until, self._doubts = sample + _LEARNT_EVERY, []
        elif distance > jump:
            self._doubts.append(WrongReading(sample, value, stuck=False))
            return False
        self._condemn()
        self.last, self._calm, self._change = value, True, min(distance, abs(value - previous))
        return True

    def _condemn(self) -> None:
        """The readings in doubt were wrong."""
        for reading in self._doubts:
            if not reading.stuck:
                self._marker = reading.value if reading.value == self._spike else self._marker
                self._spike = reading.value
        self.wrong_readings += self._doubts
        self._doubts = []

    def _learn(self) -> None:
        count = len(self._readings)
        if count % (_FEW if self._is_new else _LEARNT_EVERY) == 0:
            self._adopt(np.array(self._readings[-_LEARNT_FROM:]))
        if count == _LEARNT_EVERY:
            self._readings, self._is_new = [], False

    def _adopt(self, readings: Array) -> None:
        if len(readings) >= _LEAST_READINGS:
            jump, repeats = (x.item() for x in statistics(readings[None], self._noise_std))
            self._jump, self._repeats = jump, self._repeats if np.isnan(repeats) else repeats
