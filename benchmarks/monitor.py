"""Alarms: on measured faults beside plain rivals, their rate and delay, and a pipe's speed."""

import io
import tracemalloc
from contextlib import redirect_stdout
from itertools import product
from unittest import mock

import numpy as np

import aemf
from aemf.cli import main as command
from benchmarks.common import cart_pipeline, seconds, table
from tests.support import gantry, measured, rigs, watching


def main():
    incubator()
    flights()
    rates()
    delays()
    pipe()
    memory()


def monitors(model, baseline, healthy, windows, **settings):
    """By name, what gives the onsets in a log."""
    found = {}
    for window in windows:
        ours = aemf.FaultEstimator(model, window=window, baseline=baseline, **settings)
        found[f"aemf, window {window}"] = lambda log, ours=ours: [
            alarm.onset for alarm in ours.track(log).alarms()
        ]
    found["ARX residual"] = watching.Rival(healthy, summed=False).onsets
    found["CUSUM of it"] = watching.Rival(healthy, summed=True).onsets
    return found


def incubator():
    (baseline, healthy, logs), rows = watching.incubator(), []
    each = monitors(measured.incubator_model(), baseline, healthy, (20, 60, 180), dt=3)
    for name, onsets_in in each.items():
        onsets = onsets_in(logs["lid_opened"])
        lates = [watching.delay(onsets, start) for start, _ in watching.OPENINGS]
        rows.append([name, *lates, len(onsets), len(onsets_in(logs["healthy_7"]))])
    header = ["", "first opening, s", "second, s", "alarms in that log", "in the healthy one"]
    table("The incubator", header, rows)


def flights():
    (baseline, learnt, healthy, stuck), rows = watching.flights(), []
    settings = {"dt": 0.05, "offsets": ["p", "q"]}
    each = monitors(measured.aircraft_model(), baseline, learnt, (200, 600), **settings)
    for name, onsets_in in each.items():
        lates = [watching.delay(onsets_in(stuck[time]), time) for time in sorted(stuck)]
        rows.append([name, *lates, sum(len(onsets_in(log)) > 0 for log in healthy)])
    header = ["", *(f"stuck at {time} s" for time in sorted(stuck)), "healthy with an alarm"]
    table("The flights: seconds to the alarm", header, rows)


def rates():
    rng, rows = np.random.default_rng(0), []
    plain = aemf.FaultEstimator(rigs.lag_model(), dt=rigs.LAG_DT, window=250)
    for name, make, learns in (
        ("exact", rigs.exact_lag_record, False),
        ("exact, with a baseline", rigs.exact_lag_record, True),
        ("rough, with a baseline", rigs.rough_lag_record, True),
    ):
        shares = []
        for _ in range(10):
            monitor = plain.calibrate([make(rng) for _ in range(8)]) if learns else plain
            shares.append(
                [
                    watching.false_alarms(monitor, [make(rng, n) for _ in range(runs)], every)
                    for every, n, runs in ((500, 1000, 150), (500, 150_000, 1), (5000, 50_000, 30))
                ]
            )
        pairs = zip(np.mean(shares, 0), np.max(shares, 0))
        rows.append([name, *(f"{mean:.2f} ({worst:.2f})" for mean, worst in pairs)])
    header = ["", "500 s, in runs of 100 s", "500 s, in one run", "5,000 s, in runs as long"]
    table("False alarms over those asked for: mean (worst) of ten rigs", header, rows)


def delays():
    rng, sizes, rows = np.random.default_rng(0), (0.01, 0.03, 0.1, 0.3, 1, 10), []
    for noise, every in ((0.02, 1e4), (0.02, 1e6), (0.3, 1e4), (0.3, 1e6)):
        pairs = [watching.delays_beside_the_best(rng, x, noise, every, 60) for x in sizes]
        rows.append([noise, f"{every:,.0f}", *(f"{a:,.0f} / {b:,.0f}" for a, b in pairs)])
    header = ["noise", "period, s", *(f"{size:,.0%}" for size in sizes)]
    table("Mean delay in samples: ours / a CUSUM that is told the fault", header, rows)


def pipe():
    rows, words = [], ["track", "gantry", "-", "--window", "2000", "--operating-point", "zero"]
    cases = {"healthy": {}, "with an alarm standing": {"k_px": -0.05}}
    for (name, faults), duration in product(cases.items(), (4, 20)):
        log = (
            gantry.linear_scan(faults, 5000 * duration, np.random.default_rng(0))
            .to_pandas()
            .to_csv()
        )
        piped = io.TextIOWrapper(io.BufferedReader(io.BytesIO(log.encode())))
        with mock.patch("sys.stdin", piped), redirect_stdout(io.StringIO()) as printed:
            took = seconds(lambda: command(words), repeats=1)
        rows.append([name, duration, took, printed.getvalue().count(": alarm.")])
    table("The gantry through the pipe", ["", "s of data", "s, after the imports", "alarms"], rows)


def memory():
    pipeline, held = cart_pipeline(), []
    record = pipeline.estimator.simulate(pipeline.design.signal(10**7), rng=0)
    stream = pipeline.estimator.stream(false_alarm_every=1e7)
    tracemalloc.start()
    for first in range(0, len(record), 10**4):
        stream.feed(*(x[:, first : first + 10**4] for x in (record.outputs, record.inputs)))
        held.append(tracemalloc.get_traced_memory()[0] / 1e6)
    tracemalloc.stop()
    first, last = max(held[:100]), max(held[-100:])
    print(
        f"\nA stream holds up to {first:.2f} MB in its first 1e6 samples, {last:.2f} in its tenth."
    )
