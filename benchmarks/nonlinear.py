"""Nonlinear plants: measured rigs, accuracy against a separate integrator, and designed inputs."""

import numpy as np
from scipy.optimize import least_squares

import aemf
from aemf.base import digits
from benchmarks.common import seconds, table
from tests.support import nonlinear

PENDULUMS = {"light": ("data_measured.csv", 3.7), "heavy": ("data_measured_1kg.csv", 7.5)}
#: A label, whether the whole log is taken, and whether the model has an input for pushes.
PARTS_OF_THE_LOGS = (
    ("swing-up alone", False, False),
    ("whole log, `pushes=True`", True, True),
    ("whole log, no disturbance listed", True, False),
)
RUNS, WINDOW = 200, 150


def main():
    pendulum()
    pendulum_verdicts()
    tanks()
    accuracy()
    design()


def pendulum():
    rows = []
    for label, whole, pushes in PARTS_OF_THE_LOGS:
        found = []
        for name, swing_up in PENDULUMS.values():
            record = nonlinear.measured_pendulum(name, np.inf if whole else swing_up)
            estimator = aemf.FaultEstimator(aemf.examples.pendulum(pushes=pushes), dt=record.dt)
            parameters = estimator.estimate(record).parameters
            found += [parameters["J"][0], parameters["G"][0]]
        rows.append([label, *found, 100 * (found[3] / found[1] - 1)])
    table("The measured pendulum", ["", "J", "G", "heavy J", "heavy G", "rise of G, %"], rows)


def pendulum_verdicts():
    """The heavy pendulum, judged by a baseline from the one log of the light one."""
    rows = []
    for label, whole, pushes in PARTS_OF_THE_LOGS:
        light, heavy = (
            nonlinear.measured_pendulum(name, np.inf if whole else swing_up)
            for name, swing_up in PENDULUMS.values()
        )
        plain = aemf.FaultEstimator(aemf.examples.pendulum(pushes=pushes), dt=light.dt)
        heavy = aemf.Record(heavy.outputs, heavy.inputs, light.dt)
        try:
            found = plain.calibrate(light).estimate(heavy).diagnose()
        except aemf.IdentifiabilityError as error:
            rows.append([label, "", f"refused: {', '.join(error.names)} unexcited", ""])
            continue
        named = ", ".join(found.changed) or "missed"
        rows.append([label, digits.p_value(found.p_value), named, str(found.explained)])
    table("The heavy pendulum against the light one", ["", "p", "named", "explained"], rows)


def tanks():
    records, system = nonlinear.measured_tanks(), aemf.examples.cascaded_tanks()
    fitted = system.at(aemf.FaultEstimator(system, dt=4).estimate(records[0]))

    def errors(state, record):
        simulated = fitted.simulate(record.inputs, dt=4, noise=False, initial_state=state)
        return (simulated.outputs - record.outputs)[0]

    fits = [least_squares(errors, [5, 5], args=(record,), diff_step=1e-4) for record in records]
    rms = [float(np.sqrt(np.mean(fit.fun**2))) for fit in fits]
    table("The cascaded tanks: simulation error, V", ["fitted log", "validation log"], [rms])


def accuracy():
    """A track's intervals are counted in every window that shares no sample with the last."""
    rows = []
    for name, truth in (
        ("cart on a hill", nonlinear.cart()),
        ("quadruple tank", nonlinear.quadruple_tank()),
        ("stiff reactor", nonlinear.reactor()),
    ):
        estimator = aemf.FaultEstimator(truth.system, dt=truth.dt, window=WINDOW)
        bias = np.abs(estimator.estimate(truth.record()).faults - truth.faults).max()
        track_bias = np.abs(estimator.track(truth.record()).faults.T - truth.faults)[WINDOW:].max()
        offline, online = [], []
        for seed in range(RUNS):
            record = truth.record(np.random.default_rng(seed))
            estimate, track = estimator.estimate(record), estimator.track(record)
            offline.append((estimate.faults - truth.faults) / estimate.stderr)
            online += list(((track.faults.T - truth.faults) / track.stderr.T)[WINDOW - 1 :: WINDOW])
        covered = [100 * (np.abs(errors) < 1.96).mean(0) for errors in (offline, online)]
        ranges = [f"{each.min():.1f} to {each.max():.1f}" for each in covered]
        rows.append([name, f"{100 * bias:.1g}", f"{100 * track_bias:.1g}", *ranges])
    header = ["", "error without noise, %", "in `track`", "coverage, %", "in `track`"]
    table(f"Nonlinear plants over {RUNS} runs", header, rows)


def design():
    """Steps and binary signals are also tried with ramps, which lose less to a slew limit."""
    period, dt, rows = 200, 0.02, []
    designer = aemf.InputDesigner(
        aemf.FaultEstimator(aemf.examples.pendulum(), dt=dt), period=period
    )
    own = {f"step {k}": np.where(np.arange(period) < k, 1.0, -1.0) for k in (25, 50, 100)}
    for seed, hold in enumerate((10, 15, 20, 30, 40) * 2):
        own[f"binary {seed}"] = np.sign(nonlinear.steps(seed, 1, period, hold)[0])
    for name, u in list(own.items()):
        own[f"{name}, ramped"] = np.mean([np.roll(u, k) for k in range(10)], axis=0)
    amplitude = aemf.AmplitudeLimit(-1, 1)
    for label, limits in (
        ("±1 N m", [amplitude]),
        (
            "±1 N m, 10 N m/s, ±1 rad",
            [amplitude, aemf.SlewLimit(10), aemf.OutputLimit(amplitude=1)],
        ),
    ):
        designs = designer.compare(limits, inputs=own).designs
        gains = [
            designs["designed"].value
            / max(d.value for n, d in designs.items() if n.startswith(kind))
            for kind in ("step", "chirp", "binary")
        ]
        took = seconds(lambda limits=limits: designer.design(limits, progress=False), repeats=1)
        rows.append([label, *gains, took])
    header = ["limits", "over a step", "over a chirp", "over a binary signal", "seconds"]
    table("Information that a design gains on the pendulum", header, rows)
