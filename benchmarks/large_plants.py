"""Nonlinear plants of many states: chains beside SciPy, and the gantry."""

import time

import control
import numpy as np
from scipy.optimize import least_squares

import aemf
from benchmarks.common import seconds, table
from tests.support import fields, gantry

NOISE, GUESS = 0.01, {"k": 20.0, "k3": 5.0, "c": 0.5, "m": 1.0}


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
    return [runs, samples, rms, worst, f"{min(levels):.2f} to {max(levels):.2f}", np.median(times)]


def main():
    header = ["states", "`estimate` s", "`least_squares` over `odeint` s", "times as fast"]
    table("Chains", header, [chain_row(masses) for masses in (2, 6, 10, 20)])
    header = ["runs", "samples", "rms error / stderr", "worst", "noise level", "s a fit"]
    table("The nonlinear gantry", header, [gantry_row()])
