"""Time and memory of tracking, streaming, estimating and importing."""

import subprocess
import sys

import control
import numpy as np
import padasip
from statsmodels.regression.rolling import RollingOLS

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
    length = 100_000
    part = record[:length]
    z = np.vstack([part.outputs, part.inputs])
    generators = estimator.regressor_generator.sys, estimator.residual_generator.sys
    both = control.append(*generators) * np.vstack([np.eye(4)] * 2)
    columns = control.forced_response(both, part.time, z).outputs
    E, r = columns[:3].T.copy(), columns[3]
    stream, ekf = estimator.stream(), AugmentedFilter(0)
    samples = list(zip(part.outputs.T.copy(), part.inputs.T.copy()))
    jobs = {
        "`track`": lambda: estimator.track(part),
        "`control.forced_response`": lambda: control.forced_response(both, part.time, z),
        "statsmodels `RollingOLS`": lambda: RollingOLS(r, E, WINDOW).fit(params_only=True),
        "padasip RLS": lambda: padasip.filters.FilterRLS(3, mu=0.995).run(r, E),
        "`stream.update`": lambda: [stream.update(*sample) for sample in samples],
        "filterpy EKF step": lambda: [ekf.step(*sample) for sample in samples],
    }
    rounds = [[seconds(job, 1) / length * 1e6 for job in jobs.values()] for _ in range(3)]
    times = np.min(rounds, 0)
    table("Time per sample", ["", "µs"], zip(jobs, times))
    print(f"\n`track` is {(times[1] + min(times[2:4])) / times[0]:.0f} times as fast as", end=" ")
    print("`forced_response` plus the faster regression;", end=" ")
    print(f"`stream.update` is {times[5] / times[4]:.1f} times as fast as the EKF.")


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
