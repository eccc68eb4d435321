"""Measured rigs that had real faults: a model of each, and its logs."""

import warnings

import control
import numpy as np
import pandas as pd

import aemf
from tests.support.reference import shared

#: Heat capacities in J/K.
AIR, ELEMENT = 150.0, 230.0


def _quietly_read(source, **columns):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aemf.AemfWarning)  # of their uneven time stamps
        return aemf.read_log(source, time="time", **columns)


def incubator_model():
    """A heating element warms the air of a box, which loses heat to the room."""

    def incubator(power, loss, contact):
        capacities = np.array([[AIR], [ELEMENT]])
        A = np.array([[-loss - contact, contact], [contact, -contact]]) / capacities
        B = np.array([[0, loss], [power, 0]]) / capacities
        return control.ss(A, B, [[1, 0]], 0, inputs=["heater", "room"], outputs="box")

    nominal = {"power": 110.0, "loss": 0.62, "contact": 3.5}
    return aemf.DAESystem.from_parameters(incubator, nominal, noise_std=0.05)


def incubator_logs(dt=None):
    paths = sorted(shared("logs", "incubator").glob("*.csv"))
    columns = {"outputs": "box", "inputs": ["heater", "room"]}
    return {path.stem: _quietly_read(path, **columns, dt=dt) for path in paths}


def aircraft_model():
    """Each body rate lags behind the autopilot's error of attitude. The gyros need offsets."""
    lag, inputs = 0.2, ["delta_roll", "delta_pitch", "turn"]

    def aircraft(aileron, elevator):
        gains = np.array([[aileron, 0, 0], [0, -elevator, -1]])
        return control.ss(
            -np.eye(2) / lag, gains / lag, np.eye(2), 0, inputs=inputs, outputs=["p", "q"]
        )

    return aemf.DAESystem.from_parameters(aircraft, {"aileron": 1, "elevator": 1}, noise_std=4)


def flight_logs():
    columns = {"outputs": ["p", "q"], "inputs": ["delta_roll", "delta_pitch", "turn"]}
    paths = sorted(shared("logs", "flights").glob("*.csv"))
    return {path.stem: _quietly_read(path, **columns) for path in paths}


def discharges(cell):
    """Each cycle's frame of time, V and I."""
    return dict(list(pd.read_csv(shared("logs", "battery", f"{cell}.csv")).groupby("cycle")))


def capacities():
    """As measured in Ah, by cell and cycle."""
    table = pd.read_csv(shared("logs", "battery", "capacity.csv"))
    return table.set_index(["cell", "cycle"]).capacity


def discharge_log(frame):
    return _quietly_read(frame, outputs="V", inputs="I")


def battery_model(healthy_discharge, capacity, *, as_a_table=False):
    """Its state is the share of charge that is left. The open-circuit curve is the discharge's."""
    time, voltage, current = healthy_discharge[["time", "V", "I"]].to_numpy().T
    resistance, drawn = 0.105, np.cumsum(-current * np.diff(time, prepend=time[0]))
    loaded = current < -1

    def basis(left):
        return [*(left**power for power in range(5)), np.exp(-25 * left), np.exp(25 * (left - 1))]

    rows = np.transpose(basis(1 - drawn[loaded] / drawn.max()))
    weights = np.linalg.lstsq(rows, (voltage - resistance * current)[loaded], rcond=None)[0]

    levels = (1 - drawn[loaded] / drawn.max())[::-1]
    table = (voltage - resistance * current)[loaded][::-1]

    def terminal_voltage(t, x, u, p):
        if as_a_table:
            return np.interp(x[0], levels, table) + p["R"] * u[0]
        return sum(w * term for w, term in zip(weights, basis(x[0]))) + p["R"] * u[0]

    cell = control.nlsys(
        lambda t, x, u, p: u / (3600 * p["capacity"]),
        terminal_voltage,
        inputs="I",
        outputs="V",
        states=1,
        params={"capacity": capacity, "R": resistance},
    )
    return aemf.NonlinearSystem(cell, noise_std=0.005, initial_state=[1])


def pump_model():
    """It has no states: a leak takes from the flow in proportion to the pressure."""

    def pump(leak):
        return control.ss([], [], [], [[-leak, 8.9]], inputs=["pressure", "one"], outputs="flow")

    return aemf.DAESystem.from_parameters(pump, {"leak": 0.0068}, noise_std=0.03)


def pump_logs():
    frame = pd.read_csv(shared("logs", "hydraulic", "pump.csv")).assign(one=1.0)
    columns = {"outputs": "flow", "inputs": ["pressure", "one"]}
    return {cycle: _quietly_read(rows, **columns) for cycle, rows in frame.groupby("cycle")}
