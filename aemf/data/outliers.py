"""Readings that no plant gave: spikes, error markers and a sensor that sticks.

The functions take one sensor's readings in the order of time, and know no model. So they only name
suspects. A model's errors can be searched for spikes in the same way.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from aemf.base.errors import quoted
from aemf.base.types import TINY, Array

#: The chance of finding anything in a record of normal noise.
FALSE_RATE = 1e-4
#: The median size of unit normal noise, and of its changes from one sample to the next.
MEDIAN_SIZE, MEDIAN_CHANGE = 0.6745, 0.954
#: A spike is this many readings long at most. What lasts longer is taken to be real.
LONGEST_SPIKE = 4

#: No reading nearer than this many standard deviations is a spike, however short the record.
_LEAST_THRESHOLD = 5.5
#: A median of n values judges a spread as well as this share of n would by their mean square.
_MEDIAN_EFFICIENCY = 0.37
#: The changes on each side of a reading that say how rough the signal is just there.
_NEIGHBOURS = 10
#: They count if they are this many times as large as usual, which is seldom chance.
_ROUGHER = 2
#: A step of so many times the noise counts: toward a tip of the readings, and on a slope of errors.
_LEAST_STEP_TO_A_TIP, _LEAST_STEP_ON_A_SLOPE = 3.0, 6.0
#: A curve steepens if its slope grows by a factor between these from one sample to the next.
_LEAST_GROWTH, _MOST_GROWTH = 1.1, 4.0
#: Its last step is at most this many times what that growth foretells.
_AS_BEFORE = 1.3
#: Values enough for any median or count.
_ENOUGH = 8192
#: A marker comes this often at least, and is one of so many most frequent values.
_LEAST_MARKERS, _MOST_MARKER_VALUES = 3, 3
#: A sensor that repeats a larger share of its readings is coarse, and so may well stand still.
_COARSE = 0.2
#: One that repeats a smaller share of its values is fine, and stands still only when it is stuck.
_SELDOM = 0.1
#: Any other has missed something if it ends its rest with a jump of so many usual steps.
_JUMP = 3
#: A slow sensor's readings repeat regularly: this share of them for as long, give or take one. Its
#: steps also differ in size, as those of a coarse one do not: by this ratio between the quartiles.
_REGULAR, _VARIED_STEPS = 0.8, 1.5
#: One that updates at random times shows it by this many steps at least. This share of them differ,
#: and the largest are so many times the upper quartile: a coarse sensor's stop at its resolution.
_LEAST_STEPS, _DISTINCT, _LONG_TAIL = 50, 0.8, 1.6
#: A burst lies this many ranges outside the signal's, which leaves out this share at each end. Its
#: changes are this share of its distance, or more.
_FAR_OUTSIDE, _TAIL, _ROUGH = 3.0, 0.05, 0.15
#: A reading beside a step is within this share of the model's error from the median of one side,
#: and within this share from the next reading on that side.
_NEAR_A_SIDE, _NEAR_THE_NEXT = 0.5, 0.25


class Outlier(NamedTuple):
    """One reading that was left out.

    Attributes
    ----------
    signal : str
    sample : int
    time : float
    value : float
    stuck : bool
        Whether it only repeated the reading before it.
    record : int
        The position of its record in the list that was given.
    """

    signal: str
    sample: int
    time: float
    value: float
    stuck: bool
    record: int = 0


class Repeats(NamedTuple):
    """Stretches of readings that repeat the one before, and are too long for chance."""

    starts: Array
    stops: Array
    #: For each, the sensor's resolution if it is coarse there; else 0.
    resolutions: Array
    #: Whether they are all of a kind: those of a sensor that is slower than the log.
    regular: bool

    def mask(self, length: int, chosen: Array | slice = slice(None)) -> Array:
        edges = np.zeros(length + 1, int)
        edges[self.starts[chosen]], edges[self.stops[chosen]] = 1, -1
        return np.cumsum(edges[:-1]) > 0


def threshold(count: int) -> float:
    """In standard deviations, for so many readings, whose spread is judged from themselves."""
    quantile = -special.stdtrit(max(_MEDIAN_EFFICIENCY * count, 1), FALSE_RATE / (2 * count + 1))
    return max(_LEAST_THRESHOLD, float(quantile))


def typical_size(values: Array) -> float:
    """The median size, from a sample of them."""
    some = values[:: 1 + 2 * (len(values) // (2 * _ENOUGH))]
    return float(np.median(np.abs(some))) if len(some) else 0.0


def resolution(readings: Array) -> float:
    """The usual step of a coarse sensor; 0 for one that seldom repeats itself."""
    changes = np.diff(readings)
    moving = changes != 0
    return typical_size(changes[moving]) if moving.sum() < (1 - _COARSE) * len(changes) else 0.0


def spikes(values: Array, least_noise: float) -> Array:
    """How many standard deviations each value is from its neighbours, if it is a spike; else 0.

    The running median follows any step or ramp, so those are never spikes. The noise is judged
    from the changes between values, over all, or nearby if it is rougher there.
    """
    heights, changes = np.zeros(len(values)), np.abs(np.diff(values))
    if len(values) <= 2 * _NEIGHBOURS:
        return heights
    noise, limit = max(typical_size(changes) / MEDIAN_CHANGE, least_noise), threshold(len(values))
    if not changes.max() > limit * noise:
        return heights
    distances = np.abs(values - ndimage.median_filter(values, 2 * LONGEST_SPIKE + 1, mode="mirror"))
    (far,) = np.nonzero(distances > limit * noise)
    first = np.clip(far - _NEIGHBOURS, 0, len(changes) - 2 * _NEIGHBOURS)
    nearby = np.median(changes[first[:, None] + np.arange(2 * _NEIGHBOURS)], axis=1)
    local_noise = np.where(nearby > _ROUGHER * MEDIAN_CHANGE * noise, nearby / MEDIAN_CHANGE, noise)
    heights[far] = np.where(distances[far] > limit * local_noise, distances[far] / local_noise, 0)
    return heights


def on_a_slope(values: Array, suspects: Array, noise: float) -> Array:
    """Which suspects go on about as fast as the sound values beside them move, on either side."""
    is_suspect = np.isin(np.arange(len(values)), suspects)
    for curve, flags in ((values, is_suspect), (values[::-1], is_suspect[::-1])):
        for k in np.flatnonzero(flags[LONGEST_SPIKE:]) + LONGEST_SPIKE:
            *before, step = np.abs(np.diff(curve[k - LONGEST_SPIKE : k + 1]))
            is_steep = max(before) > _LEAST_STEP_ON_A_SLOPE * noise
            goes_on = is_steep and step <= _MOST_GROWTH * max(before)
            flags[k] = not goes_on or flags[k - LONGEST_SPIKE : k].any()
    return np.asarray(~is_suspect[suspects])


def on_a_tip(readings: Array, suspects: Array, noise: float) -> Array:
    """Which suspects lie on a curve that steepens until it turns back, or until the record ends.

    A running median cuts off such a tip, and a model is at its worst there.
    """
    found, last = np.zeros(len(suspects), bool), len(readings) - 1
    for values, places in ((readings, suspects), (readings[::-1], last - suspects)):
        around = places[:, None] + np.arange(-LONGEST_SPIKE, LONGEST_SPIKE + 1)
        steps = np.diff(values[np.clip(around, 0, last)])
        steps = (steps * np.sign(steps[:, :1])).T
        *before, into = np.maximum(steps[:LONGEST_SPIKE], _LEAST_STEP_TO_A_TIP * noise + TINY)
        growth = np.divide(before[1:], before[:-1])
        steepens = ((growth > _LEAST_GROWTH) & (growth < _MOST_GROWTH)).all(0)
        goes_on = (into >= before[-1]) & (into < _AS_BEFORE * before[-1] * growth[-1])
        found |= steepens & goes_on & (steps[LONGEST_SPIKE:] <= 0).any(0)
    return found


def markers(readings: Array) -> Array:
    """The readings with a value that comes often, and mostly far from the other readings."""
    found = np.zeros(len(readings), bool)
    values, counts = np.unique(readings[:: 1 + len(readings) // _ENOUGH], return_counts=True)
    for i in np.argsort(-counts)[:_MOST_MARKER_VALUES]:
        if counts[i] < _LEAST_MARKERS:
            break
        same = readings == values[i]
        (others,) = np.nonzero(~same & ~found)
        if len(others) <= 2 * _NEIGHBOURS:
            break
        # Only where it begins does a reading's distance from the last one tell.
        (onsets,) = np.nonzero(same & ~np.r_[False, same[:-1]])
        distances = values[i] - np.interp(onsets, others, readings[others])
        changes = np.diff(readings[others], prepend=readings[others[0]])
        leading_up = changes[np.maximum(np.searchsorted(others, onsets) - 1, 0)]
        usual = max(typical_size(changes), typical_size(leading_up), resolution(readings[others]))
        if len(onsets) >= _LEAST_MARKERS and typical_size(distances) > _JUMP * usual:
            found |= same
    return found


def bursts(readings: Array) -> Array:
    """Stretches of nonsense: suddenly far outside the signal's range, and as rough as that.

    A plant that is kicked moves smoothly, however far it goes.
    """
    found = np.zeros(len(readings), bool)
    some = readings[:: 1 + len(readings) // _ENOUGH]
    low, middle, high = np.quantile(some, [_TAIL, 0.5, 1 - _TAIL]) if len(some) else (0, 0, 0)
    reach = _FAR_OUTSIDE * (high - low)
    if not reach or (readings.max() < high + reach and readings.min() > low - reach):
        return found
    (far,) = np.nonzero((readings > high + reach) | (readings < low - reach))
    for cluster in np.split(far, np.flatnonzero(np.diff(far) > LONGEST_SPIKE) + 1):
        stretch = readings[cluster[0] : cluster[-1] + 1]
        rough = typical_size(np.diff(stretch)) > _ROUGH * typical_size(stretch - middle)
        sudden = abs(stretch[0] - readings[cluster[0] - 1]) > reach / 2
        found[cluster[0] : cluster[-1] + 1] = rough and sudden and len(stretch) > LONGEST_SPIKE
    return found


def is_beside_a_step(readings: Array, positions: Array, errors: Array) -> Array:
    """Whether readings agree, far better than with a model, with those on one side of them."""
    offsets = np.arange(1, 2 * LONGEST_SPIKE)
    sides = np.clip(positions[:, None, None] + [-offsets, offsets], 0, len(readings) - 1)
    distances = np.abs(readings[positions, None] - np.median(readings[sides], axis=2))
    inside = (positions >= len(offsets)) & (positions < len(readings) - len(offsets))
    near, very_near = _NEAR_A_SIDE * np.abs(errors), _NEAR_THE_NEXT * np.abs(errors)
    smooth = len(offsets) * typical_size(np.diff(readings)) < near
    from_the_next = np.abs(readings[positions, None] - readings[sides[:, :, 0]])
    agrees = (distances < near[:, None]) & (from_the_next < very_near[:, None])
    return inside & smooth & agrees.any(1)


def repeats(readings: Array) -> Repeats:
    """A stretch is too long if the readings around it seldom repeat so often."""
    changes = np.diff(readings)
    if changes.all():
        return Repeats(np.zeros(0, int), np.zeros(0, int), np.zeros(0), regular=False)
    edges = np.r_[0, np.flatnonzero(changes) + 1, len(readings)]
    lengths, steps = np.diff(edges), np.abs(changes[changes != 0])
    if is_slow(lengths, steps) or _updates_at_random(lengths, steps):
        held = lengths > 1
        return Repeats(edges[:-1][held] + 1, edges[1:][held], np.zeros(held.sum()), regular=True)

    long_ones = np.mean(lengths > 1)
    if long_ones < _SELDOM:
        return _of_a_fine_sensor(readings, edges, steps, chance_of_a_repeat=long_ones)

    near = np.arange(len(lengths))[:, None] + [-_NEIGHBOURS, _NEIGHBOURS + 1]
    near = np.clip(near, 0, len(lengths))
    readings_near = np.diff(edges[near])[:, 0] - lengths
    repeats_near = readings_near - (np.diff(near)[:, 0] - 1)
    too_long = _too_long(lengths, chance_of_a_repeat=(repeats_near + 0.5) / (readings_near + 1))
    usual_step = typical_size(steps)
    jumps = np.r_[0, steps, np.inf] > _JUMP * usual_step
    chosen = too_long & (jumps[:-1] | jumps[1:])
    resolutions = np.full(chosen.sum(), usual_step)
    return Repeats(edges[:-1][chosen] + 1, edges[1:][chosen], resolutions, regular=False)


def _too_long(lengths: Array, *, chance_of_a_repeat: Array | float) -> Array:
    return (lengths - 1) * np.log(chance_of_a_repeat) < np.log(FALSE_RATE / len(lengths))


def _of_a_fine_sensor(
    readings: Array, edges: Array, steps: Array, *, chance_of_a_repeat: float
) -> Repeats:
    """A spike may interrupt a stretch, which goes on as long as its value keeps coming back.

    An encoder is fine, but comes to rest and leaves it by its smallest steps. That is no sticking.
    """
    too_long = _too_long(np.diff(edges), chance_of_a_repeat=chance_of_a_repeat)
    starts, stops = [], [0]
    for run in np.flatnonzero(too_long):
        first, beside = edges[run], steps[max(run - 1, 0) : run + 1]
        if first < stops[-1] or beside.max() < _JUMP * steps.min():
            continue
        same = stops[-1] + np.flatnonzero(readings[stops[-1] :] == readings[first])
        clusters = np.split(same, np.flatnonzero(np.diff(same) > LONGEST_SPIKE + 1) + 1)
        cluster = next(cluster for cluster in clusters if cluster[-1] >= first)
        starts.append(cluster[0] + 1)
        stops.append(cluster[-1] + 1)
    return Repeats(np.array(starts, int), np.array(stops[1:], int), np.zeros(len(starts)), False)


def summary(outliers: Sequence[Outlier]) -> list[str]:
    """A sentence on each kind that was left out."""
    stuck, others = [x for x in outliers if x.stuck], [x for x in outliers if not x.stuck]
    kinds = {
        "were left out as outliers": others,
        "that only repeated the one before were left out as stuck": stuck,
    }
    sentences = []
    for what_happened, some in kinds.items():
        if some:
            signals, first = quoted(dict.fromkeys(x.signal for x in some)), some[0]
            sentences.append(
                f"{len(some)} reading(s) of {signals} {what_happened}, the first being "
                f"{first.value:.5g} at t = {first.time:g}: see outliers."
            )
    return sentences


def is_slow(lengths: Array, steps: Array) -> bool:
    """Whether readings that last so long and change so much are a slow sensor's."""
    if len(steps) < _NEIGHBOURS:
        return False
    regular = (lengths > 1) & (np.abs(lengths - np.median(lengths)) <= 1)
    lower, upper = np.quantile(steps, [0.25, 0.75])
    return bool(regular.mean() > _REGULAR and upper > _VARIED_STEPS * lower)


def _updates_at_random(lengths: Array, steps: Array) -> bool:
    if len(steps) < _LEAST_STEPS or np.mean(lengths > 1) < _COARSE:
        return False
    quartile, largest = np.quantile(steps, [0.75, 0.99])
    return len(np.unique(steps)) > _DISTINCT * len(steps) and bool(largest > _LONG_TAIL * quartile)
