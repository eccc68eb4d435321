"""Errors beside the Cramér–Rao bound and two rivals, on data from the tests' own simulator."""

import time

import numpy as np

import aemf
from benchmarks.common import DT, TRUTH, WINDOW, cart_pipeline, table
from benchmarks.rivals import kalman, output_error
from tests.support.reference import cart_bound, cart_outputs
from tests.support.rigs import drifting_cart

RUNS, TUNING_RUNS = 300, 30
SLOPES = ("none", 0, 1), ("5° sin πt", 5, np.pi), ("5° sin 0.1t", 5, 0.1)


def trial(method, clean, seed, runs):
    """The mean squared error, and milliseconds a run."""
    noises, start = (
        np.random.default_rng(seed).standard_normal((runs, *clean.shape)),
        time.perf_counter(),
    )
    errors = [method(clean + noise) - TRUTH for noise in noises]
    return np.square(errors).sum(1).mean(), (time.perf_counter() - start) / runs * 1e3


def main():
    pipeline = cart_pipeline()
    estimator, u = pipeline.estimator, pipeline.design.signal(WINDOW)
    rows, coverages = [], []
    for label, degrees, omega in SLOPES:
        clean = cart_outputs(TRUTH, u, slope=np.radians(degrees), omega=omega)
        bound = np.trace(cart_bound(TRUTH, u, slope=np.radians(degrees), omega=omega))
        methods = {
            "`estimate`": lambda y: estimator.estimate(aemf.Record(y, u, DT)).faults,
            "`track`": lambda y: estimator.track(aemf.Record(y, u, DT)).faults[:, -1],
        }
        drift = aemf.FaultEstimator(drifting_cart(), dt=DT, fit_noise=True)
        found = []

        def with_drift(y, drift=drift, found=found):
            found.append(drift.estimate(aemf.Record(y, u, DT)))
            return found[-1].faults

        methods["`estimate`, `Drift` and `fit_noise`"] = with_drift
        for name, rival, settings in (
            ("EKF, slope step", kalman, (0, 3e-4, 1e-3, 3e-3, 0.01, 0.03)),
            ("output error, knot spacing", output_error, (0, 200, 100, 40, 10)),
        ):
            tuned = {s: lambda y, s=s, rival=rival: rival(y, u, s) for s in settings}
            best = min(settings, key=lambda s, t=tuned, c=clean: trial(t[s], c, 0, TUNING_RUNS)[0])
            methods |= {f"{name} {s}{' (best)' * (s == best)}": tuned[s] for s in sorted({0, best})}
        for name, method in methods.items():
            error, milliseconds = trial(method, clean, 1, RUNS)
            rows.append([label, name, f"{error:.2e}", error / bound, milliseconds])
        covered = [np.abs(x.faults - TRUTH) < 1.96 * x.stderr for x in found]
        coverages.append(f"{100 * np.mean(covered):.1f}")
    header = ["slope", "method", "mean squared error", "over the bound", "ms a run"]
    table(f"Accuracy over {RUNS} runs of {WINDOW} samples", header, rows)
    print(f"\nWith the drift, 95 % intervals cover {', '.join(coverages)} %.")
