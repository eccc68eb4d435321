"""Time and memory of tracking, streaming, estimating and importing."""

import subprocess
import sys

import control
import numpy as np
import padasip
from statsmodels.regression.rolling import RollingOLS

import aemf
from benchmarks.common import WINDOW, cart_pipeline, megabytes, seconds, table
from benchmarks.rivals import AugmentedFilter


def main():
    pipeline = cart_pipeline()
    estimator = pipeline.estimator
    record = estimator.simulate(pipeline.design.signal(10**7), rng=0)
    per_sample(estimator, record)
    growth(estimator, record)
    importing()


def per_sample(estimator, record):
    length = 100_000
    part, clean, faulty = (
        record[:length],
        record[: 10 * length],
        with_a_fault(estimator, record, 10 * length),
    )
    z = np.vstack([part.outputs, part.inputs])
    generators = estimator.regressor_generator.sys, estimator.residual_generator.sys
    both = control.append(*generators) * np.vstack([np.eye(4)] * 2)
    columns = control.forced_response(both, part.time, z).outputs
    E, r = columns[:3].T.copy(), columns[3]
    samples = list(zip(part.outputs.T.copy(), part.inputs.T.copy()))[:20_000]
    many = spliced(estimator, record.inputs[:, :20_000], 50)

    def live(step):
        for sample in samples:
            step(*sample)

    def watching():
        return estimator.stream(false_alarm_rate=1e-6)

    def read(stream):
        live(lambda y, u: stream.update(y, u).faults)

    def fed(stream, size):
        for k in range(0, length, size):
            stream.feed(part.outputs[:, k : k + size], part.inputs[:, k : k + size])

    jobs = {
        "`track`, a million clean samples": (lambda: estimator.track(clean), len(clean)),
        "the same, with a fault half-way": (lambda: estimator.track(faulty), len(faulty)),
        "fifty logs spliced end to end": (lambda: estimator.track(many), len(many)),
        "`track.alarms`": (estimator.track(clean).alarms, len(clean)),
        "`control.forced_response`": (lambda: control.forced_response(both, part.time, z), length),
        "statsmodels `RollingOLS`": (
            lambda: RollingOLS(r, E, WINDOW).fit(params_only=True),
            length,
        ),
        "padasip RLS": (lambda: padasip.filters.FilterRLS(3, mu=0.995).run(r, E), length),
        "`stream.update`, with alarms": (lambda: live(watching().update), len(samples)),
        "the same, reading every estimate": (lambda: read(watching()), len(samples)),
        "`stream.feed`, with alarms, 1,000 at a time": (lambda: fed(watching(), 1000), length),
        "the same, 10,000 at a time": (lambda: fed(watching(), 10_000), length),
        "filterpy EKF step": (lambda: live(AugmentedFilter(0).step), len(samples)),
    }
    rounds = [[seconds(job, 1) / count * 1e6 for job, count in jobs.values()] for _ in range(5)]
    times = np.min(rounds, 0)
    rivals = np.r_[np.full(7, times[4] + min(times[5:7])), np.full(5, times[-1])]
    gains = [*(rivals / times)[:3], *[""] * 4, *(rivals / times)[7:11], ""]
    table("Time per sample", ["", "µs", "times as fast as its rival"], zip(jobs, times, gains))
    update = watching().update
    changing = with_a_fault(estimator, record, 4000)
    each = zip(changing.outputs.T, changing.inputs.T)
    slowest = max(seconds(lambda sample=sample: update(*sample), 1) for sample in each)
    print(f"\nThe slowest single update takes {1e3 * slowest:.0f} ms.")


def spliced(estimator, inputs, count):
    """Each log starts in a state of its own."""
    rng = np.random.default_rng(0)
    logs = [
        estimator.simulate(inputs, rng=rng, initial_state=rng.normal(0, 20, 3))
        for _ in range(count)
    ]
    return aemf.Record(np.hstack([x.outputs for x in logs]), np.tile(inputs, count), estimator.dt)


def with_a_fault(estimator, record, length):
    """Half-way through, the pendulum's mass rises by half."""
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
    code = "import control, time; t = time.perf_counter(); from aemf import *; "
    code += "print(time.perf_counter() - t)"
    best = min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))
    print(f"\nImporting all of aemf adds {best:.2f} s to `import control`.")
