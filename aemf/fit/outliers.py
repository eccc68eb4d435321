"""Leave out the readings that neither their neighbours nor the fitted model can account for.

Suspects are left out of the first fit, so that they cannot lead it astray. The model then predicts
each reading from all the others. That clears some suspects, and finds what was too small to see.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base.types import Array
from aemf.data import outliers
from aemf.data.outliers import MEDIAN_SIZE, Outlier, Repeats
from aemf.fit.descent import Fit
from aemf.generators.scheme import Scheme
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.linearization import RunLinearization
from aemf.likelihood.run import Run

#: No sensor is finer than this share of its signal's size. Less is the error of the arithmetic.
_FINEST = 1e-5
#: The readings before a sensor stands still that show whether the model was following it.
_BEFORE = 4
#: A fine sensor that stands still is right only if the model is this near, in standard deviations.
_AT_REST = 0.3
#: The share of the threshold that a residual must reach before its readings are looked at.
_WORTH_JUDGING = 0.9
#: The share of it by which a marker's readings must typically miss the model, to stay left out.
_FAR_FOR_A_MARKER = 0.5


class _Sensor(NamedTuple):
    """One output of one run, without its lost values."""

    rows: Array
    readings: Array
    markers: Array  # and bursts of nonsense
    repeats: Repeats  # among the readings that are no markers
    least_noise: float
    #: Whether the model's states follow its readings, as they do under any unknown input.
    followed: bool

    @classmethod
    def of(cls, run: Run, output: int, followed: bool) -> "_Sensor":
        (rows,) = np.nonzero(~run.lost[output])
        readings = run.outputs[output] if len(rows) == len(run) else run.outputs[output][rows]
        markers = outliers.markers(readings)
        markers[~markers] = outliers.bursts(readings[~markers])
        others = readings[~markers] if markers.any() else readings
        repeats = outliers.repeats(others)
        step = 0.0 if repeats.regular else outliers.resolution(others)
        size = outliers.typical_size(others) or outliers.typical_size(others[others != 0])
        return cls(rows, readings, markers, repeats, max(step / 2, _FINEST * size), followed)

    def stuck(self, chosen: Array | slice = slice(None)) -> Array:
        mask = np.zeros(len(self.rows), bool)
        if len(self.repeats.starts):
            mask[~self.markers] = self.repeats.mask(int((~self.markers).sum()), chosen)
        return mask

    def suspects(self, stuck: bool) -> Array:
        found = self.markers.copy()
        if stuck:
            found |= self.stuck()
        found[~found] = outliers.spikes(self.readings[~found], self.least_noise) > 0
        return found


class Screen:
    """The sensors of some runs, and what their readings alone say."""

    def __init__(self, scheme: Scheme, runs: Sequence[Run]) -> None:
        process_noise = scheme.model.has_process_noise
        learnt = scheme.noise.on_states.any() or scheme.noise.colours
        followed = bool(scheme.sizes.d or process_noise or learnt or not scheme.optimal)
        self._sensors = [
            [_Sensor.of(run, j, followed) for j in range(scheme.sizes.y)] for run in runs
        ]

    def without_suspects(self, runs: Sequence[Run], *, stuck: bool = True) -> list[Run]:
        """Without `stuck`, a sensor that stands still keeps its readings."""
        screened = []
        for run, sensors in zip(runs, self._sensors):
            suspects = np.zeros((len(sensors), len(run)), bool)
            for row, sensor in zip(suspects, sensors):
                row[sensor.rows[sensor.suspects(stuck)]] = True
            screened.append(run.without(suspects))
        return screened

    def wrong_readings(self, solved: Sequence[RunLinearization]) -> list[Array | None]:
        """For each run, by the model's errors in predicting them."""
        return [_wrong(*each) for each in zip(solved, self._sensors)]

    def revised(self, fit: Fit) -> Fit:
        """Without the readings that it finds wrong, and with all others."""
        before, solved = fit.likelihood.runs, fit.linearization.runs
        runs = [run.without(wrong) for run, wrong in zip(before, self.wrong_readings(solved))]
        if all(np.array_equal(new.wrong, old.wrong) for new, old in zip(runs, before)):
            return fit
        return fit.under(fit.likelihood.with_runs(runs)).descended()


def with_all_if_they_fit(fit: Fit) -> Fit:
    """The readings that were left out may be the only ones to show some parameter."""
    runs, screened = fit.likelihood.runs, fit.linearization
    count = sum(int(run.left_out.sum()) for run in runs if run.left_out is not None)
    if not count:
        return fit
    most_cost = screened.least_cost + special.chdtri(count, outliers.FALSE_RATE) * screened.variance
    whole = fit.moved(likelihood=fit.likelihood.with_runs(run.without(None) for run in runs))
    if whole is None or whole.linearization.least_cost > most_cost:
        return fit
    whole = whole.descended()
    return whole if whole.linearization.least_cost <= most_cost else fit


def listed(likelihood: Likelihood) -> tuple[Outlier, ...]:
    """The readings that were left out, in the order of time."""
    found, labels = [], likelihood.scheme.ports.outputs
    for index, run in enumerate(likelihood.runs):
        if run.left_out is None:
            continue
        rows, outputs = np.nonzero(run.left_out.T)
        values, times = np.array(run.outputs), run.seconds[rows]
        repeated = np.zeros(values.shape, bool)
        for j, row in enumerate(values):
            (present,) = np.nonzero(~run.lost[j])
            same = np.r_[False, np.diff(row[present]) == 0]
            # A marker that comes twice in a row is not stuck: its first reading is left out too.
            first = np.maximum.accumulate(np.where(same, 0, present))
            repeated[j, present] = same & ~run.left_out[j, first]
        found += [
            Outlier(
                signal=labels[j],
                sample=round(time / run.dt),
                time=time,
                value=float(values[j, row]),
                stuck=bool(repeated[j, row]),
                record=index,
            )
            for j, row, time in zip(outputs, rows, times.tolist())
        ]
    return tuple(found)


def _wrong(solved: RunLinearization, sensors: list[_Sensor]) -> Array | None:
    run = solved.run
    if run.left_out is None and not _has_peaks(solved):
        return None
    errors = np.array(run.outputs) - solved.predictions().from_the_others
    left_out = run.wrong
    wrong = np.zeros(errors.shape, bool)
    for j, sensor in enumerate(sensors):
        rows = sensor.rows
        wrong[j, rows] = _judged(sensor, errors[j, rows], left_out[j, rows])
    return wrong


def _judged(sensor: _Sensor, errors: Array, left_out: Array) -> Array:
    """Which readings are stuck, markers or spikes, by the model's errors in predicting them."""
    unpredicted = np.isnan(errors)
    counted = ~left_out & ~unpredicted
    if not counted.any():
        return left_out
    noise = max(outliers.typical_size(errors[counted]) / MEDIAN_SIZE, sensor.least_noise)
    limit = outliers.threshold(int(counted.sum())) * noise
    sizes = np.where(unpredicted, np.inf, np.abs(errors))
    wrong = sensor.stuck(_really_stuck(sensor.repeats, sizes[~sensor.markers], noise, limit))
    if outliers.typical_size(sizes[sensor.markers]) > _FAR_FOR_A_MARKER * limit:
        wrong |= sensor.markers
    wrong |= unpredicted & left_out
    rest = ~wrong & ~unpredicted
    spikes = outliers.spikes(errors[rest], sensor.least_noise)
    (found,), readings = np.nonzero(spikes), sensor.readings[rest]
    if sensor.followed:  # a real step then leaves a spike in the errors too
        is_real = outliers.is_beside_a_step(readings, found, errors[rest][found])
    else:  # and else the model's own error is a smooth curve, which can be steep
        roughness = outliers.typical_size(np.diff(errors[rest])) / outliers.MEDIAN_CHANGE
        is_real = outliers.on_a_slope(errors[rest], found, max(roughness, sensor.least_noise))
        is_real |= outliers.on_a_tip(readings, found, noise)
    spikes[found[is_real]] = 0
    wrong[rest] = (spikes > 0) & (sizes[rest] > limit)
    return wrong


def _really_stuck(repeats: Repeats, sizes: Array, noise: float, limit: float) -> Array:
    """The model moved on, or was elsewhere; and yet it had followed the sensor until then.

    Otherwise the plant has changed and come to rest, as it does when an actuator dies.
    """
    if repeats.regular:
        return np.ones(len(repeats.starts), bool)
    stuck = np.zeros(len(repeats.starts), bool)
    stretches = zip(repeats.starts, repeats.stops, repeats.resolutions)
    for i, (start, stop, step) in enumerate(stretches):
        during, before = sizes[start:stop], sizes[max(start - 1 - _BEFORE, 0) : start - 1]
        disagrees = during.max() > limit + step if step else during.mean() > _AT_REST * noise
        stuck[i] = disagrees and outliers.typical_size(before[np.isfinite(before)]) <= limit
    return stuck


def _has_peaks(solved: RunLinearization) -> bool:
    """Whether the residual or its changes stand out anywhere."""
    for segment in solved.innovations:
        for channel in segment.columns[-1]:
            values = channel[~np.isnan(channel)] if np.isnan(channel.sum()) else channel
            for series in (values, np.diff(values)):
                limit = (
                    outliers.threshold(len(series)) * outliers.typical_size(series) / MEDIAN_SIZE
                )
                if len(series) and max(series.max(), -series.min()) > _WORTH_JUDGING * limit:
                    return True
    return False
