"""Rigs that warm up, have sisters and wear: models for aemf, and simulators apart from it."""

import warnings
from functools import cache

import control
import numpy as np
import pandas as pd
from scipy import linalg, signal

import aemf
from tests.support import gantry, measured, rigs
from tests.support.reference import shared

DT, MOTOR = 1e-3, {"R": 2.0, "L": 0.01, "K": 0.05, "J": 5e-5, "b": 5e-5}
NOISE, WANDER = np.array([0.01, 0.2]), 0.002
#: Each kelvin from 20 °C multiplies a parameter by one more than this.
PER_KELVIN = {"R": 0.004, "K": -0.001, "b": -0.015}


def motor_matrices(R, L, K, J, b):
    return np.array([[-R / L, -K / L], [K / J, -b / J]]), np.array([[1 / L], [0]])


def motor_model(faults=("R", "K", "b"), **options):
    def motor(**values):
        A, B = motor_matrices(**values)
        return control.ss(A, B, np.eye(2), 0, inputs="voltage", outputs=["current", "speed"])

    return aemf.DAESystem.from_parameters(motor, MOTOR, faults=faults, noise_std=NOISE, **options)


def warm(values, temperature):
    return {x: values[x] * (1 + PER_KELVIN.get(x, 0)) ** (temperature - 20) for x in values}


def motor_record(rng, temperature=None, unit=MOTOR, samples=1000, dt=DT, since=0, **faults):
    """Under 3 ± 6 V, held for 40 ms. `temperature` may be one for each sample.

    The faults begin at the sample `since`.
    """
    u = 3 + 6 * rigs.binary(rng, samples, round(0.04 / dt))
    today = {name: value * (1 + WANDER * rng.standard_normal()) for name, value in unit.items()}
    degrees = np.broadcast_to(20.0 if temperature is None else temperature, samples)
    edges = np.unique(np.r_[0, since, np.flatnonzero(np.diff(degrees)) + 1, samples])
    state, y = np.zeros(2), np.empty((2, samples))
    for start, stop in zip(edges, edges[1:]):
        now = {x: value * (1 + faults.get(x, 0) * (start >= since)) for x, value in today.items()}
        A, B = motor_matrices(**warm(now, degrees[start]))
        step = linalg.expm(dt * np.block([[A, B], [np.zeros((1, 3))]]))[:2]
        for k in range(start, stop):
            y[:, k], state = state, step @ (state[0], state[1], u[k])
    labels = {"output_labels": ["current", "speed"], "input_labels": ["voltage"]}
    record = aemf.Record(y + NOISE[:, None] * rng.standard_normal(y.shape), u, dt, **labels)
    return record if temperature is None else record.under(temperature=temperature)


def motor_unit(rng):
    """One of a series whose parameters differ by 1 to 15 %."""
    spreads = {"R": 0.05, "L": 0.08, "K": 0.03, "J": 0.01, "b": 0.15}
    return {name: MOTOR[name] * np.exp(x * rng.standard_normal()) for name, x in spreads.items()}


@cache
def warm_motor():
    """An estimator, calibrated on 16 runs from 20 to 60 °C."""
    rng = np.random.default_rng(1)
    healthy = [motor_record(rng, degrees) for degrees in np.linspace(20, 60, 16)]
    return aemf.FaultEstimator(motor_model(), dt=DT, window=500).calibrate(healthy)


@cache
def cold_motor():
    """An estimator, calibrated on 12 runs with no conditions."""
    rng = np.random.default_rng(2)
    healthy = [motor_record(rng) for _ in range(12)]
    return aemf.FaultEstimator(motor_model(), dt=DT, window=500).calibrate(healthy)


def blamed_under_conditions(rng, baselines, runs, rate):
    """Whether each of some healthy runs is blamed, by each of some baselines from twelve."""
    plain, blamed = aemf.FaultEstimator(motor_model(), dt=DT), []
    for _ in range(baselines):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", aemf.AemfWarning)  # by chance, one stands out
            monitor = plain.calibrate([motor_record(rng, x) for x in np.linspace(20, 60, 12)])
        records = [motor_record(rng, degrees) for degrees in rng.uniform(20, 60, runs)]
        blamed += [monitor.estimate(record).diagnose(rate).detected for record in records]
    return np.array(blamed)


def new_units(rng, series, units, rate):
    """Each has one run of its own and eight sisters with five each.

    Gives whether a healthy run is blamed at `rate`, and whether K −2 % is found at 1 %.
    """
    plain, blamed, found = aemf.FaultEstimator(motor_model(tuple(MOTOR)), dt=DT), [], []
    for _ in range(series):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", aemf.AemfWarning)
            like = [
                plain.calibrate([motor_record(rng, unit=unit) for _ in range(5)]).baseline
                for unit in [motor_unit(rng) for _ in range(8)]
            ]
        for unit in [motor_unit(rng) for _ in range(units)]:
            monitor = plain.calibrate(motor_record(rng, unit=unit), like=like)
            for _ in range(2):
                blamed.append(
                    monitor.estimate(motor_record(rng, unit=unit)).diagnose(rate).detected
                )
            weak = monitor.estimate(motor_record(rng, unit=unit, K=-0.02))
            found.append("K" in weak.diagnose().changed)
    return np.array(blamed), np.array(found)


def gantry_record(rng, stroke, **faults):
    return gantry.linear_scan(faults, 2500, rng, stroke)


def servo_model(faults=("mass", "friction"), **nominal):
    def servo(mass, friction, force_constant):
        A, B = [[0, 1], [0, -friction / mass]], [[0], [force_constant / mass]]
        return control.ss(A, B, [[1, 0]], 0, inputs="current", outputs="position")

    nominal = {"mass": 0.74, "friction": 5.0, "force_constant": 10.0} | nominal
    return aemf.DAESystem.from_parameters(servo, nominal, faults=faults, noise_std=1e-6)


def servo_record(rng, hertz=5.0, stroke=0.02, mass=0.74, samples=1000):
    """Under PD control, along two sines. Its dry friction is not in the model."""
    time, phases = np.arange(samples) * DT, rng.uniform(0, 2 * np.pi, 2)
    target = stroke * np.sin(2 * np.pi * hertz * np.outer([1, 0.43], time) + phases[:, None]).sum(0)
    position, speed, last, rows = target[0], 0.0, 0.0, []
    for wanted in target:
        reading = position + 1e-6 * rng.standard_normal()
        current = 900 * (wanted - reading) + 9 * (wanted - reading - last) / DT
        last = wanted - reading
        rows.append((reading, current))
        for _ in range(5):
            force = 10 * current - 5 * speed - 0.4 * np.tanh(speed / 2e-3)
            position += DT / 5 * (speed + DT / 10 * force / mass)
            speed += DT / 5 * force / mass
    return aemf.Record(*np.transpose(rows), DT)


def pump_cycles():
    """The measured pump under its oil's temperature: its healthy cycles, and its leaking ones."""
    frame = pd.read_csv(shared("logs", "hydraulic", "pump.csv")).groupby("cycle").mean()
    logs = {x: log.under(oil=frame.oil[x]) for x, log in measured.pump_logs().items()}
    return [[log for x, log in logs.items() if frame.leak[x] == leak] for leak in (0, 1)]


def heater_runs_with_rooms():
    """`rigs.heater_runs`, each under its first temperature."""
    folders = (shared("logs", name) for name in ("tclab", "tclab_repeats"))
    paths = [path for folder in folders for path in sorted(folder.glob("*.csv"))]
    rooms = [pd.read_csv(path)["T1"][0] for path in paths]
    return [run.under(room=room) for run, room in zip(rigs.heater_runs(), rooms)]


def heater_as_tf(realised):
    """`rigs.heater_model`, with no states of its own; or with those that python-control picks."""

    def heater(power, loss, lag):
        plant = control.tf(power, np.polymul([6.2, loss], [lag, 1]), inputs="Q1", outputs="T1")
        return control.ss(plant) if realised else plant

    nominal = {"power": 0.032, "loss": 0.042, "lag": 18}
    return aemf.DAESystem.from_parameters(heater, nominal, noise_std=0.15)


def cell(name):
    """A real cell's estimator and discharges, and its first cycle below 80 % of its capacity."""
    frames, capacities = measured.discharges(name), measured.capacities()[name]
    logs, healthy = [measured.discharge_log(x) for x in frames.values()], range(0, 16, 2)
    model = measured.battery_model(frames[0], capacities[0])
    estimator = aemf.FaultEstimator(model, dt=logs[0].dt).calibrate([logs[i] for i in healthy])
    return estimator, logs, int((capacities < 0.8 * capacities[list(healthy)].mean()).idxmax())


def written_history(path, times, faults, stderr):
    """A history of the fault ``K`` with any values, through its file."""
    frame = pd.DataFrame({"time": times, "K": faults, "K stderr": stderr})
    frame.assign(format="aemf history 1").to_csv(path, index=False)
    return aemf.History.load(path)


#: From the share of its life that has passed to the share of its wear.
WEAR = {
    "steady": lambda x: x,
    "steady from a fifth": lambda x: np.maximum(x - 0.2, 0) / 0.8,
    "quadratic": lambda x: x**2,
    "exponential": lambda x: np.expm1(2 * x) / np.expm1(2),
}


def worn(rng, path, shape):
    """30 to 100 runs, to 50 to 80 % of a life that ends at −20 %; and that end."""
    runs, noise = rng.integers(30, 101), np.exp(rng.uniform(np.log(0.002), np.log(0.01)))
    times, life = np.arange(runs), runs / rng.uniform(0.5, 0.8)
    faults = -0.2 * shape(times / life) + noise * rng.standard_normal(runs)
    return written_history(path, times, faults, noise), life


def unworn(rng, path, correlation=0.0):
    noise = signal.lfilter([0.01], [1, -correlation], rng.standard_normal(rng.integers(30, 220)))
    return written_history(path, range(len(noise) - 20), noise[20:], 0.01)


def cell_forecasts(name):
    """From 50, 65 and 80 % of its life: its end, the forecast, its error and whether it holds."""
    estimator, logs, end = cell(name)
    history, found = aemf.History(), []
    for share in (0.5, 0.65, 0.8):
        for log in logs[len(history) : int(share * end) + 1]:
            history.add(estimator.estimate(log))
        forecast = history.time_to("capacity", -0.2)
        earliest, latest = forecast.interval
        found.append((end, forecast.time, abs(forecast.time / end - 1), earliest <= end <= latest))
    return found
