"""Conditions, sisters and histories: how well they do, and what calibrating costs."""

import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import aemf
from benchmarks.common import release_in, seconds, table
from tests.support import gantry, life, measured, rigs
from tests.support.causes import GANTRY

#: It runs in the present and in the release, so it builds its own model.
CALIBRATION = """
import pickle, sys, time
import aemf, control, numpy as np
import gantries as g

noise = dict.fromkeys(g._NOISES, g._CURRENT_NOISE) | dict.fromkeys(g._FORCES, aemf.Drift(1.0))
system = aemf.DAESystem.from_parameters(
    g._linear,
    g._NOMINAL,
    faults=g._FAULTS,
    noise_std=g._ENCODER_NOISE,
    process_noise=noise,
    delays=dict.fromkeys(g._CURRENTS, g._DT),
)
records = [aemf.Record(*signals, g._DT) for signals in pickle.load(sys.stdin.buffer)]
start = time.perf_counter()
aemf.FaultEstimator(system, dt=g._DT).calibrate(records)
print(time.perf_counter() - start)
"""


def share(flags):
    return f"{np.sum(flags)} of {len(flags)}"


def scan(rng):
    built = np.random.default_rng(0).normal(0, 0.03, len(gantry.NOMINAL))
    return gantry.scan(dict(zip(gantry.NOMINAL, rng.normal(built, 0.001))), 5000, rng)


def seconds_to_calibrate(runs):
    signals = pickle.dumps([(np.array(run.outputs), np.array(run.inputs)) for run in runs])
    with tempfile.TemporaryDirectory() as folder:
        release_in(folder)
        command = [sys.executable, "-c", CALIBRATION]
        before = float(subprocess.check_output(command, input=signals, cwd=folder))
        Path(folder, "aemf").rename(Path(folder, "released"))
        now = float(subprocess.check_output(command, input=signals, cwd=folder))
    return before, now, before / now


def the_cost():
    rng = np.random.default_rng(0)
    machines = {
        "standing, 3 % off in all parameters": [GANTRY.record(rng) for _ in range(10)],
        "scanning, with cogging and friction": [scan(rng) for _ in range(10)],
    }
    rows = [[name, *seconds_to_calibrate(runs)] for name, runs in machines.items()]
    header = ["machine", "0.2.0, s", "now, with all candidates, s", "ratio"]
    table("Calibrating the gantry on ten runs of 5,000 samples", header, rows)

    plain, rows = aemf.FaultEstimator(life.motor_model(), dt=life.DT), []
    days = [life.motor_record(rng, degrees) for degrees in rng.uniform(20, 60, 200)]
    for name, job in {"calibrate": plain.calibrate, "history": life.warm_motor().history}.items():
        few, many = (seconds(lambda n=n, job=job: str(job(days[:n])), 1) for n in (20, 200))
        rows.append([name, few, many, many / few])
    table("The motor", ["", "20 runs, s", "200 runs, s", "ratio"], rows)


def the_measured_rigs():
    (healthy, leaking), rows = life.pump_cycles(), []
    unseen = [run for i, run in enumerate(healthy) if i % 6]
    for name, runs in {
        "pooled": list(map(without_conditions, healthy)),
        "with the oil": healthy,
    }.items():
        monitor = aemf.FaultEstimator(measured.pump_model(), dt=1).calibrate(runs[::6])
        quiet, found = ([monitor.estimate(x).diagnose() for x in xs] for xs in (unseen, leaking))
        flags = (
            [x.detected for x in quiet],
            [x.detected for x in found],
            [bool(x.changed) for x in found],
        )
        rows.append([name, *map(share, flags)])
    is_off = regression_on_the_oil(healthy[::6])
    rows.append(["a regression", *(share(list(map(is_off, x))) for x in (unseen, leaking)), "-"])
    table("The measured pump", ["baseline", "healthy blamed", "leaks found", "named"], rows)

    plain, rows = aemf.FaultEstimator(rigs.heater_model(), dt=1), []
    for name, runs in {
        "pooled": rigs.heater_runs(),
        "with the room": life.heater_runs_with_rooms(),
    }.items():
        others = (plain.calibrate(runs[:i] + runs[i + 1 :]) for i in range(len(runs)))
        blamed = [x.estimate(run).diagnose().detected for x, run in zip(others, runs)]
        rows.append([name, *(100 * plain.calibrate(runs).baseline.spread).tolist(), share(blamed)])
    table("The measured heater's spread, %", ["baseline", "power", "loss", "lag", "blamed"], rows)

    rows = [
        [name, f"{used} %", end, round(time), 100 * error, "yes" if holds else "no"]
        for name in ("B0005", "B0006")
        for used, (end, time, error, holds) in zip((50, 65, 80), life.cell_forecasts(name))
    ]
    header = ["cell", "life used", "end", "forecast", "error, %", "in its 90 % interval"]
    table("The measured cells", header, rows)


def regression_on_the_oil(healthy):
    """The plain rival: a parabola for the mean flow, and three standard deviations about it."""
    oil, flow = np.transpose([(x.conditions["oil"], x.outputs[0].mean()) for x in healthy])
    curve = np.polynomial.Polynomial.fit(oil, flow, 2)
    limit = 3 * np.std(flow - curve(oil), ddof=3)
    return lambda run: abs(run.outputs[0].mean() - curve(run.conditions["oil"])) > limit


def without_conditions(record):
    return aemf.Record(record.outputs, record.inputs, record.dt)


def the_rates():
    rng = np.random.default_rng(0)
    warm = life.blamed_under_conditions(rng, baselines=40, runs=25, rate=0.05)
    new, found = life.new_units(rng, series=15, units=20, rate=0.05)
    rows = [["from 20 to 60 °C", share(warm), "-"], ["a new unit", share(new), share(found)]]
    table("The motor", ["", "healthy blamed, at 5 %", "K −2 % found, at 1 %"], rows)


def the_forecasts():
    rng, rows = np.random.default_rng(1), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "history.csv")
        for name, shape in life.WEAR.items():
            worn = [life.worn(rng, path, shape) for _ in range(400)]
            found = [(history.time_to("K", -0.2), end) for history, end in worn]
            held = np.mean([x.interval[0] <= end <= x.interval[1] for x, end in found])
            error = np.median([abs(x.time / end - 1) for x, end in found])
            line = np.median([abs(straight_line(history) / end - 1) for history, end in worn])
            trends = share([history.trend("K").changed for history, _ in worn])
            rows.append([name, trends, 100 * held, 100 * error, 100 * line])
        for name, correlation in {"none": 0, "none, with slow scatter": 0.7}.items():
            trends = [life.unworn(rng, path, correlation).trend("K").changed for _ in range(400)]
            rows.append([name, share(trends), "-", "-", "-"])
    header = ["wear", "trends", "intervals hold, %", "median error, %", "a straight line's, %"]
    table("Simulated wear", header, rows)


def straight_line(history):
    return np.roots(np.polyfit(history.times, history["K"] + 0.2, 1))[0]


def main():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aemf.AemfWarning)  # of runs that stand out
        the_cost()
        the_measured_rigs()
        the_forecasts()
        the_rates()
