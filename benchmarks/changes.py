"""Abrupt faults of every size: live intervals, alarms, and change times."""

import numpy as np

import aemf
from benchmarks.common import cart_pipeline, table
from tests.support import rigs

RUNS, LOCATED_RUNS, SIZES = 40, 10, (-0.5, -0.1, 0.3, 1.0)


def main():
    pipeline, rng = cart_pipeline(), np.random.default_rng(0)
    spring = aemf.FaultEstimator(rigs.spring_model(), dt=rigs.SPRING_DT, window=1000)

    def cart_record(rng, samples, changes):
        return rigs.cart_record(rng, pipeline.design.signal(samples), changes)

    rows = []
    for plant, estimator, make in (
        ("spring", spring, rigs.spring_record),
        ("cart", pipeline.estimator, cart_record),
    ):
        rows += [[plant, f"{size:+.0%}", *trial(estimator, make, size, rng)] for size in SIZES]
    header = ["plant", "fault", "95 % coverage", "of the worst fault", "named right %"]
    header += ["median s to alarm", "`locate` covers %", "its median width, s"]
    table("Abrupt faults", header, rows)

    records = [cart_record(rng, 1600, {1000 + k: [0, 0, -0.1]}) for k in range(200)]
    onsets = [pipeline.estimator.track(record).alarms(1e-6)[0].onset for record in records]
    delays = np.array(onsets) - (1000 + np.arange(200)) * pipeline.estimator.dt
    print(
        f"\nThe cart's −10 % motor fault alarms after {np.median(delays):.1f} s (median),", end=" "
    )
    print(f"and within 4 s in {np.mean(delays < 4):.0%} of 200 runs.")


def trial(estimator, make, size, rng):
    """Each fault in turn. A stream gives what `track` gives, as the tests check."""
    window, dt = estimator.window, estimator.dt
    covered, named, delays, located, widths = [], [], [], [], []
    for j, name in enumerate(estimator.names):
        truth = size * np.eye(len(estimator.names))[j]
        for run in range(RUNS):
            change = window + int(rng.integers(window // 2, 3 * window // 2))
            record = make(rng, change + 4 * window, {change: truth})
            track, later = estimator.track(record), slice(change + 2 * window, None)
            errors = np.abs(track.faults[:, later].T - truth)
            covered.append((errors < 1.96 * track.stderr[:, later].T).mean(0))
            alarms = track.alarms(1e-6)
            named.append([alarm.faults for alarm in alarms] == [(name,)])
            delays.append(alarms[0].onset - change * dt if alarms else np.inf)
            if run < LOCATED_RUNS:
                intervals = [found.interval for found in estimator.locate(record)]
                located.append(
                    len(intervals) == 1 and intervals[0][0] <= change * dt <= intervals[0][1]
                )
                widths += [latest - earliest for earliest, latest in intervals]
    coverage = 100 * np.mean(covered, 0)
    shares = 100 * np.mean(named), np.median(delays), 100 * np.mean(located), np.median(widths)
    return [coverage.mean(), coverage.min(), *shares]
