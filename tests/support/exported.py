"""Rigs for the C monitor: each is an estimator, its settings, and logs as rows of ``[y; u]``."""

import warnings
from functools import cache
from typing import NamedTuple

import control
import numpy as np
from scipy import signal

import aemf
from tests.support import gantry, life, measured, reference, rigs, watching
from tests.support.compiled import rows_of


class Watched(NamedTuple):
    estimator: aemf.FaultEstimator
    logs: list
    settings: dict = {}


def calibrated(estimator, records):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aemf.AemfWarning)  # some runs stand out, and stay in
        return estimator.calibrate(records)


@cache
def heater():
    """The measured runs, each also with a loss of power: from its start, and from its middle."""
    runs = rigs.heater_runs()
    estimator = calibrated(aemf.FaultEstimator(rigs.heater_model(), dt=1, window=300), runs[:6])
    weak = [rigs.with_input_scaled(x, *y) for x in runs for y in ((0.8, 0), (0.5, len(x) // 4))]
    return Watched(estimator, [rows_of(log) for log in (*runs, *weak)])


@cache
def incubator():
    baseline, _, logs = watching.incubator()
    estimator = aemf.FaultEstimator(measured.incubator_model(), dt=3, window=100, baseline=baseline)
    return Watched(estimator, [rows_of(log) for log in logs.values()])


@cache
def flights():
    baseline, _, healthy, stuck = watching.flights()
    options = {"dt": 0.05, "window": 200, "offsets": ["p", "q"], "baseline": baseline}
    logs = [rows_of(log) for log in (*healthy, *stuck.values())]
    estimator = aemf.FaultEstimator(measured.aircraft_model(), **options)
    return Watched(estimator, logs, {"false_alarm_every": 1e5})


@cache
def cart():
    rng, inputs = np.random.default_rng(0), reference.rich_input(8000)
    estimator = aemf.FaultEstimator(aemf.examples.pendulum_cart(), dt=reference.DT, window=400)
    episodes = {0: np.zeros(3), 2500: [0, 0.1, 0], 4000: np.zeros(3), 6500: [0, 0, -0.05]}
    logs = [rigs.cart_record(rng, inputs, changes) for changes in ({0: np.zeros(3)}, episodes)]
    return Watched(estimator, [rows_of(log) for log in logs])


@cache
def stage(stroke, with_a_baseline):
    """The gantry: healthy, faulty from the start, and with a weak amplifier for a while."""
    rng = np.random.default_rng(0)
    estimator = aemf.FaultEstimator(aemf.examples.gantry(), dt=gantry.DT, window=2500)
    if with_a_baseline:
        healthy = [gantry.linear_scan({}, 2500, rng, stroke) for _ in range(4)]
        estimator = calibrated(estimator, healthy)
    logs = [rows_of(gantry.linear_scan(x, 8000, rng, stroke)) for x in ({}, {"k_px": -0.05}, {})]
    logs[2][3000:4500, 3] *= 1.02
    logs[2][6000:6003, 1], logs[2][7000:7050, 4] = np.nan, np.nan
    return Watched(estimator, logs)


def random_rig(seed):
    """Of up to six states; with any of a disturbance, process noise, a delay, offsets, a baseline.

    Its log has a fault that comes and goes, a sensor's jump, spikes, a marker, losses and a gap.
    """
    rng = np.random.default_rng(seed)
    states, inputs, outputs = rng.integers(1, 7), rng.integers(1, 3), rng.integers(1, 4)
    has = dict(zip(["noise", "delay", "offset", "baseline", "coarse"], rng.random(5) < 0.4))
    is_disturbed, dt = outputs > 1 and states > 1 and rng.random() < 0.5, rng.choice([0.01, 0.2, 1])
    A = rng.standard_normal((states, states))
    A *= rng.uniform(0.5, 0.97) / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.standard_normal((states, inputs + 2)), rng.standard_normal((outputs, states))
    labels = [f"u{j}" for j in range(inputs)] + ["d", "w"]
    B[:, -2:] *= [is_disturbed, has["noise"]]
    used = [j for j in range(inputs + 2) if B[:, j].any()]
    plant = control.ss(A, B[:, used], C, 0, dt, inputs=[labels[j] for j in used])
    noise_std = 0.05 * np.abs(C).sum(1)
    system = aemf.DAESystem.from_state_space(
        plant,
        {"drive": aemf.actuator_gain(plant, 0), "pole": {"A": 0.1 * A}},
        disturbances=["d"] if is_disturbed else [],
        process_noise={"w": 0.02} if has["noise"] else None,
        noise_std=noise_std,
        delays={"u0": 2 * dt} if has["delay"] else None,
    )

    def log(samples, drive=1.0):
        u = rng.standard_normal((samples // 8 + 1, inputs)).repeat(8, axis=0)[:samples]
        felt = np.c_[u, np.sin(0.03 * np.arange(samples)), rng.normal(0, 0.02, samples)]
        felt[:, 0] = drive * np.r_[np.zeros(2 * has["delay"]), u[:, 0]][:samples]
        y = signal.dlsim((A, B, C, np.zeros((outputs, inputs + 2)), dt), felt, x0=B[:, 0])[1]
        y += noise_std * rng.standard_normal(y.shape) + 5 * has["offset"] * np.eye(outputs)[0]
        return np.c_[noise_std * np.round(y / noise_std) if has["coarse"] else y, u]

    offsets = system.outputs[: int(has["offset"])]
    estimator = aemf.FaultEstimator(system, window=200, offsets=offsets)
    if has["baseline"]:
        healthy = [aemf.Record(*np.split(log(600).T, [outputs]), dt) for _ in range(5)]
        estimator = calibrated(estimator, healthy)
    k = np.arange(6000)
    rows = log(len(k), 1 + rng.choice([0.03, 0.1, 0.5]) * ((k > 1500) & (k < 2300)))
    rows[4500:4800, -1 - inputs] += 8 * noise_std[-1]
    rows[rng.integers(0, len(k), 12), rng.integers(0, outputs, 12)] += 100 * noise_std.max()
    rows[rng.integers(0, len(k), 30), rng.integers(0, outputs + inputs, 30)] = np.nan
    rows[900:940, 0], rows[3600:3630] = -127, np.nan
    return Watched(estimator, [rows], {"false_alarm_every": 1e7 * dt})


def warming_motor():
    """Its temperature follows its signals in each row. A fault comes at the sample 6900."""
    rng, ramp = np.random.default_rng(0), np.repeat(np.linspace(20, 60, 400), 20)
    temperatures = ramp, np.repeat([25.0, 55, 30, 50], 2000)
    logs = [life.motor_record(rng, x, samples=8000, since=6900, R=0.03) for x in temperatures]
    rows = [rows_of(log, ["temperature"]) for log in logs]
    return Watched(life.warm_motor(), rows, {"false_alarm_every": 1e5})
