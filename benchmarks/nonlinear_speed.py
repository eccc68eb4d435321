"""The time of a nonlinear fit: beside SciPy's and Archimedes', on long records, and in a stream."""

import contextlib
import math

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

import aemf
from benchmarks.common import megabytes, seconds, table
from benchmarks.nonlinear import PENDULUMS
from tests.support import nonlinear

START, DT = np.array([0.17, 3.3, 0.03, 0.1]), 0.005
#: J and G of the output-error fits that come with the logs.
PUBLISHED = {"light": (0.203, 3.94), "heavy": (0.386, 7.51)}


def main():
    beside_rivals()
    growth()
    stream()


def by_aemf(record):
    estimate = aemf.FaultEstimator(aemf.examples.pendulum(), dt=record.dt).estimate(record)
    return START * (1 + estimate.faults)


def by_scipy(record):
    """The same unknowns. Its differences are wide enough to stay clear of odeint's error."""
    time, torques = record.time, record.inputs[0].tolist()

    def rates(x, t, J, G, b, c):
        torque = torques[min(int(t / record.dt), len(torques) - 1)]
        return x[1], (torque - G * math.sin(x[0]) - b * x[1] - c * math.tanh(20 * x[1])) / J

    def errors(unknowns):
        states = odeint(rates, unknowns[4:] - 1, time, tuple(START * unknowns[:4]), hmax=record.dt)
        return states[:, 0] - record.outputs[0]

    return START * least_squares(errors, np.ones(6), diff_step=1e-3).x[:4]


def by_archimedes(record, process_variance):
    import archimedes
    from archimedes.observers import ExtendedKalmanFilter
    from archimedes.sysid import Timeseries, pem

    def rates(t, x, u, p):
        J, G, b, c = (START[i] * p[i] for i in range(4))
        return np.hstack([x[1], (u[0] - G * np.sin(x[0]) - b * x[1] - c * np.tanh(20 * x[1])) / J])

    step = archimedes.discretize(rates, record.dt, method="rk4")
    noise = np.diag([1e-4, 1.0]) * process_variance, 1e-6 * np.eye(1)
    predictor = ExtendedKalmanFilter(step, lambda t, x, u, p: x[:1], *noise)
    data = Timeseries(record.time, np.array(record.inputs), np.array(record.outputs))
    with contextlib.redirect_stdout(None):
        return START * np.ravel(pem(predictor, data, np.ones(4), x0=np.zeros(2)).p)


def beside_rivals():
    """Archimedes is shown at the process noise that brings it nearest, of four."""
    rows = []
    for label, (name, swing_up) in PENDULUMS.items():
        record = nonlinear.measured_pendulum(name, swing_up)

        def error(fit, label=label, record=record):
            return 100 * np.abs(fit(record)[:2] / PUBLISHED[label] - 1).max()

        tuned = [lambda r, q=q: by_archimedes(r, q) for q in (1e-12, 1e-9, 1e-6, 1e-3)]
        fits = {"aemf": by_aemf, "least_squares over odeint": by_scipy}
        fits["Archimedes' pem"] = min(tuned, key=error)
        times = {key: seconds(lambda fit=fit, r=record: fit(r), 2) for key, fit in fits.items()}
        for key, fit in fits.items():
            rows.append([label, key, times[key], times[key] / times["aemf"], error(fit)])
    header = ["bob", "", "seconds", "times aemf's", "J and G off the published fit, %"]
    table("Fitting the pendulum's swing-ups", header, rows)


def long_record(samples):
    """By Runge–Kutta steps in plain Python."""
    (J, G, b, c), torques = START * [1.1, 0.9, 1.2, 0.8], nonlinear.steps(0, 1, samples, 60)[0]

    def acceleration(q, v, torque):
        return (torque - G * math.sin(q) - b * v - c * math.tanh(20 * v)) / J

    q, v, positions = 0.0, 0.0, []
    for torque in torques.tolist():
        positions.append(q)
        a1 = acceleration(q, v, torque)
        a2 = acceleration(q + DT / 2 * v, v + DT / 2 * a1, torque)
        a3 = acceleration(q + DT / 2 * (v + DT / 2 * a1), v + DT / 2 * a2, torque)
        a4 = acceleration(q + DT * (v + DT / 2 * a2), v + DT * a3, torque)
        q, v = q + DT * v + DT**2 / 6 * (a1 + a2 + a3), v + DT / 6 * (a1 + 2 * a2 + 2 * a3 + a4)
    noise = 0.001 * np.random.default_rng(0).standard_normal(samples)
    return aemf.Record(positions + noise, torques, DT)


def growth():
    estimator, rows = aemf.FaultEstimator(aemf.examples.pendulum(), dt=DT), []
    for samples in (10**4, 10**5, 10**6):
        record, found = long_record(samples), []
        took = seconds(lambda r=record, found=found: found.append(estimator.estimate(r)), 1)
        memory = megabytes(lambda record=record: estimator.estimate(record))
        errors = np.abs(found[0].faults - [0.1, -0.1, 0.2, -0.2]) / found[0].stderr
        rows.append([f"{samples:,}", took, memory, errors.max()])
    table("Long nonlinear records", ["samples", "seconds", "MB", "largest error / stderr"], rows)


def stream():
    record, rows = long_record(10_000), []
    for window in (200, 400, 2000):
        estimator = aemf.FaultEstimator(aemf.examples.pendulum(), dt=DT, window=window)

        def run(estimator=estimator):
            running = estimator.stream(false_alarm_rate=0.01)
            for y, u in zip(record.outputs.T, record.inputs.T):
                running.update(y, u)

        each = seconds(run, repeats=2) / len(record.time)
        rows.append([window, 1e6 * each, DT / each])
    table("The pendulum's stream, with alarms", ["window", "µs a sample", "times 200 Hz"], rows)
