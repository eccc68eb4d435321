"""Time and memory of tracking, streaming, estimating and importing."""

import subprocess
import sys

import control
import numpy as np
import padasip
from statsmodels.regression.rolling import RollingOLS

import aemf
from benchmarks.common import TRUTH, WINDOW, cart_pipeline, megabytes, seconds, table
from benchmarks.rivals import AugmentedFilter


def main():
    pipeline = cart_pipeline()
    estimator = pipeline.estimator
    record = estimator.simulate(pipeline.design.signal(10**7), faults=TRUTH, rng=0)
    per_sample(estimator, record)
    growth(estimator, record)
    importing()


def per_sample(estimator, record):
    """Half-way through each record, the pendulum's mass rises by half."""
    length = 100_000
    part, long = (with_a_fault(estimator, record, samples) for samples in (length, 10 * length))
    z = np.vstack([part.outputs, part.inputs])
    generators = estimator.regressor_generator.sys, estimator.residual_generator.sys
    both = control.append(*generators) * np.vstack([np.eye(4)] * 2)
    columns = control.forced_response(both, part.time, z).outputs
    E, r = columns[:3].T.copy(), columns[3]
    samples = list(zip(part.outputs.T.copy(), part.inputs.T.copy()))

    def live(step):
        return [step(*sample) for sample in samples]

    jobs = {
        "`track`, a million samples": lambda: estimator.track(long),
        "`track`": lambda: estimator.track(part),
        "`control.forced_response`": lambda: control.forced_response(both, part.time, z),
        "statsmodels `RollingOLS`": lambda: RollingOLS(r, E, WINDOW).fit(params_only=True),
        "padasip RLS": lambda: padasip.filters.FilterRLS(3, mu=0.995).run(r, E),
        "`stream.update`": lambda: live(estimator.stream().update),
        "the same, with alarms": lambda: live(estimator.stream(false_alarm_rate=1e-6).update),
        "filterpy EKF step": lambda: live(AugmentedFilter(0).step),
    }
    rounds = [[seconds(job, 1) / length * 1e6 for job in jobs.values()] for _ in range(3)]
    times = np.min(rounds, 0) / np.r_[10, np.ones(len(jobs) - 1)]
    table("Time per sample", ["", "µs"], zip(jobs, times))
    long_track, track, filtering, rolling, recursive, stream, alarms, ekf = times
    rival = filtering + min(rolling, recursive)
    print(f"\n`track` is {rival / long_track:.0f} and {rival / track:.0f} times as fast", end=" ")
    print("as `forced_response` plus the faster regression;", end=" ")
    print(f"`stream.update` is {ekf / stream:.2f} and {ekf / alarms:.2f} times as fast as the EKF.")
    update = estimator.stream(false_alarm_rate=1e-6).update
    slowest = max(seconds(lambda sample=sample: update(*sample), 1) for sample in samples)
    print(f"The slowest single update takes {1e3 * slowest:.0f} ms.")


def with_a_fault(estimator, record, length):
    half = record.inputs[:, : length // 2]
    parts = [estimator.simulate(half, faults={"mass": f}, rng=0).outputs for f in (0, 0.5)]
    return aemf.Record(np.hstack(parts), np.hstack([half, half]), record.dt)


def growth(estimator, record):
    rows = []
    for length in (10**4, 10**5, 10**6, 10**7):
        part, repeats = record[:length], 3 if length < 10**7 else 1
        track, estimate = (lambda f=f, p=part: f(p) for f in (estimator.track, estimator.estimate))
        result = (7 * 8 + 2) * length / 1e6  # faults, errors, statistic and two flags
        peak = megabytes(track)
        rows.append([f"{length:,}", seconds(track, repeats), peak, peak - result])
        rows[-1] += [seconds(estimate, repeats), megabytes(estimate)]
    header = ["samples", "track s", "track MB", "beyond its result", "estimate s", "estimate MB"]
    table("Growth with the record", header, rows)
    last, fresh = (estimator.track(r).faults[:, -1] for r in (record, record[-20_000:]))
    drift = np.abs(last - fresh).max()
    print(f"\nAfter ten million samples, `track` differs from a fresh solve by {drift:.0e}.")


def importing():
    code = (
        "import control, time; t = time.perf_counter(); import aemf; print(time.perf_counter() - t)"
    )
    best = min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))
    print(f"\n`import aemf` adds {best:.2f} s to `import control`.")
