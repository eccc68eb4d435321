"""Baselines: false alarms and detections, on measured rigs and on simulated rough ones."""

import warnings

import numpy as np
import pytest

import aemf
from aemf.baseline.spread import Spread, rate_for_each
from benchmarks.common import table
from tests.support import rigs

CALIBRATIONS, RUNS_EACH = 100, 8


def main():
    try:
        heater("README's model", rigs.heater_model())
        heater("examples.tclab()", aemf.examples.tclab())
        drive()
    except pytest.skip.Exception as reason:
        print(reason)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aemf.AemfWarning)  # one set in a hundred has a stray run
        rough_rigs()
        three_runs()
        exact_model()


def heater(name, model):
    runs, rows = rigs.heater_runs(), []
    plain = aemf.FaultEstimator(model, dt=1, window=300)
    for i, run in enumerate(runs):
        estimator = plain.calibrate(runs[:i] + runs[i + 1 :])
        track = estimator.track(run)
        row = [i, f"{estimator.estimate(run).diagnose().p_value:.2f}"]
        row.append(f"{len(track.alarms(1e-4))}, {len(track.alarms(1e-3))}")
        row.append(len(estimator.locate(run)))
        for power in (0.9, 0.8, 0.7):
            weak = estimator.estimate(rigs.with_input_scaled(run, power)).diagnose()
            named = weak.changed or (
                weak.ranking[0].causes if weak.detected and weak.ranking else ()
            )
            row.append(", ".join(named) or ("no name" if weak.detected else "missed"))
        halved = rigs.with_input_scaled(run, 0.5, start=450)
        alarms = estimator.track(halved).alarms(1e-4)
        row.append(alarms[0].onset - 450 if alarms else "missed")
        row.append(", ".join(alarms[0].causes) if alarms and alarms[0].causes else "no name")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", aemf.AemfWarning)  # of a change that is not listed
            dated = [change.interval for change in estimator.locate(halved)]
        row.append("; ".join(f"{early:g} to {late:g}" for early, late in dated) or "not listed")
        rows.append(row)
    header = ["run", "healthy: p", "false alarms", "false changes", "−10 %", "−20 %", "−30 %"]
    header += ["halved: s to alarm", "it names", "dated, s"]
    table(f"The measured heater, with {name}", header, rows)


def drive():
    record, rows = rigs.drive_record(), []
    first, second = record[: len(record) // 2], record[len(record) // 2 :]
    for window in (500, 2000):
        estimator = aemf.FaultEstimator(rigs.drive_model(), dt=1e-3, window=window).calibrate(first)
        row = [window, len(estimator.track(second).alarms(1e-3))]
        for factor in (0.8, 1.2):
            alarms = estimator.track(rigs.with_input_scaled(second, factor, 6000)).alarms(1e-3)
            row.append(alarms[0].onset - 6 if alarms else "missed")
        rows.append(row)
    header = ["window", "healthy: alarms", "force −20 %: s to alarm", "+20 %: s to alarm"]
    table("The measured drive", header, rows)


def rough_rigs():
    plain, rows = aemf.FaultEstimator(rigs.lag_model(), dt=rigs.LAG_DT, window=250), []
    for count in (3, 8, 30):
        rng, found = np.random.default_rng(count), []
        for _ in range(CALIBRATIONS):
            estimator = plain.calibrate([rigs.rough_lag_record(rng) for _ in range(count)])
            records = [rigs.rough_lag_record(rng) for _ in range(RUNS_EACH)]
            p_values = np.array([estimator.estimate(r).diagnose().p_value for r in records])
            tracks = [estimator.track(record) for record in records]
            windows = np.array([track.p_value[249::250] for track in tracks])
            weak = estimator.estimate(rigs.rough_lag_record(rng, gain=0.8)).diagnose()
            found.append(
                [np.mean(p_values < 0.05), np.mean(p_values < 0.01), np.mean(windows < 0.05)]
                + [np.mean([bool(track.alarms(1e-3)) for track in tracks]), weak.detected]
            )
        means, errors = 100 * np.mean(found, 0), 100 * np.std(found, 0) / np.sqrt(CALIBRATIONS)
        rows.append([count, *(f"{mean:.1f} ± {error:.1f}" for mean, error in zip(means, errors))])
    header = ["healthy runs", "runs blamed at 5 %", "at 1 %", "windows at 5 %"]
    header += ["runs with an alarm at 1e-3", "a loss of 20 % found"]
    table("A rough simulated rig, in per cent", header, rows)


def three_runs():
    """From three runs, false alarms come from the few baselines whose runs agree by chance. So
    many more are needed than can be calibrated: draw them from a pool of estimates."""
    estimator, rng = aemf.FaultEstimator(rigs.lag_model(), dt=rigs.LAG_DT), np.random.default_rng(5)
    pool = [estimator.estimate(rigs.rough_lag_record(rng)) for _ in range(300)]
    faults, covariances = np.array([x.faults for x in pool]), np.array([x.covariance for x in pool])
    blamed, quantiles = [], None
    for _ in range(20_000):
        new, *healthy = rng.choice(len(pool), 4, replace=False)
        spread = Spread(2, 1 / 3, np.cov(faults[healthy].T), covariances[healthy].mean(0), (), 1000)
        quantiles = quantiles or [
            spread.quantiles(rate_for_each(r, 2), 1000, 1) for r in (0.05, 0.01)
        ]
        variances = spread.along_faults(covariances[new].diagonal(), spread.of_record(1000))
        distances = np.abs(faults[new] - faults[healthy].mean(0))
        blamed.append([(distances > variances.margin(q)).any() for q in quantiles])
    at_5, at_1 = 100 * np.mean(blamed, 0)
    print(
        f"\nOver 20,000 triples of 300 runs, {at_5:.1f} % are blamed at 5 %, {at_1:.1f} % at 1 %."
    )


def exact_model():
    plain = aemf.FaultEstimator(rigs.lag_model(), dt=rigs.LAG_DT, window=250)
    rng, ratios = np.random.default_rng(0), []
    for _ in range(40):
        estimator = plain.calibrate([rigs.exact_lag_record(rng) for _ in range(30)])
        record = rigs.exact_lag_record(rng)
        whole = estimator.estimate(record).stderr / plain.estimate(record).stderr
        ratios.append(
            [whole, estimator.track(record).stderr[:, -1] / plain.track(record).stderr[:, -1]]
        )
    wider = 100 * (np.array(ratios) - 1)
    rows = [
        [name, wider[:, i].mean(), np.percentile(wider[:, i], 95)]
        for i, name in enumerate(["`estimate`", "`track`"])
    ]
    table(
        "Errors widened by 30 runs of an exact model, in per cent",
        ["", "mean", "95th centile"],
        rows,
    )
