"""Nonlinear plants of many states: chains beside SciPy, and the gantry."""

import pickle
import subprocess
import sys
import tempfile
import time

import control
import numpy as np
from scipy.optimize import least_squares

import aemf
from benchmarks.common import release_in, seconds, table
from tests.support import fields, gantry

NOISE, GUESS = 0.01, {"k": 20.0, "k3": 5.0, "c": 0.5, "m": 1.0}

#: What the release runs: the same gantry, told where it starts.
RELEASE_FIT = """
import pickle, sys, time
import aemf, control, numpy as np
import gantries as g

signals = {"states": g._STATES, "inputs": g._CURRENTS + g._NOISES, "outputs": g._ENCODERS}
system = aemf.NonlinearSystem(
    control.nlsys(g._nonlinear_rates, g._readings, params=g._NOMINAL, **signals),
    faults=g._FAULTS,
    noise_std=g._ENCODER_NOISE,
    process_noise=dict.fromkeys(g._NOISES, g._CURRENT_NOISE),
    delays=dict.fromkeys(g._CURRENTS, g._DT),
    initial_state=np.zeros(19),
)
record, start = aemf.Record(*pickle.load(sys.stdin.buffer), g._DT), time.perf_counter()
aemf.FaultEstimator(system, dt=g._DT).estimate(record)
print(time.perf_counter() - start)
"""


def seconds_of_the_release(record):
    with tempfile.TemporaryDirectory() as folder:
        release_in(folder)
        signals = pickle.dumps((np.array(record.outputs), np.array(record.inputs)))
        command = [sys.executable, "-c", RELEASE_FIT]
        return float(subprocess.check_output(command, input=signals, cwd=folder))


def chain_row(masses):
    """SciPy is told the first state, and integrates each stretch of a held input in one call."""
    rng = np.random.default_rng(0)
    plant = fields.chain(rng, masses, samples=1000)
    inputs = fields.held_inputs(plant, rng)
    outputs = fields.respond(plant, plant.truth, plant.start, inputs)
    outputs += rng.normal(0, NOISE, outputs.shape)

    def by_aemf():
        sizes = {"states": 2 * masses, "inputs": 1, "outputs": 2}
        model = control.nlsys(plant.rates, plant.outputs, params=GUESS, **sizes)
        estimator = aemf.FaultEstimator(aemf.NonlinearSystem(model, noise_std=NOISE), dt=plant.dt)
        return estimator.estimate(aemf.Record(outputs, inputs, plant.dt))

    def errors(values):
        modelled = fields.respond(plant, dict(zip(GUESS, values)), plant.start, inputs, 1.5e-8)
        return (modelled - outputs).ravel()

    def by_scipy():
        return least_squares(errors, list(GUESS.values()), diff_step=1e-5, x_scale="jac")

    ours, theirs = seconds(by_aemf, 2), seconds(by_scipy, 2)
    return [2 * masses, ours, theirs, theirs / ours]


def gantry_row(runs=8, samples=2500):
    faults, system = {"Kf1": -0.03, "k_px": -0.05, "m_pay": 0.03}, aemf.examples.nonlinear_gantry()
    truth, scores, levels, times = [faults.get(name, 0) for name in system.names], [], [], []
    for seed in range(runs):
        record, start = (
            gantry.scan(faults, samples, np.random.default_rng(seed)),
            time.perf_counter(),
        )
        estimate = aemf.FaultEstimator(system, dt=gantry.DT).estimate(record)
        times.append(time.perf_counter() - start)
        scores.append((estimate.faults - truth) / estimate.stderr)
        levels.append(estimate.noise_level)
    rms, worst = np.sqrt(np.mean(np.square(scores))), np.abs(scores).max()
    noise, before = f"{min(levels):.2f} to {max(levels):.2f}", seconds_of_the_release(record)
    return [runs, samples, rms, worst, noise, np.median(times), before]


def main():
    header = ["states", "`estimate` s", "`least_squares` over `odeint` s", "times as fast"]
    table("Chains", header, [chain_row(masses) for masses in (2, 6, 10, 20)])
    header = [
        "runs",
        "samples",
        "rms error / stderr",
        "worst",
        "noise level",
        "s a fit",
        "in 0.2.0",
    ]
    table("The nonlinear gantry", header, [gantry_row()])
