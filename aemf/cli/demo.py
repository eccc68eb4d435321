"""``aemf demo``, and the simulated logs of a heater that it can write.

The rig is not its model, as no real one is. It has two heat capacities where the model has one and
a lag, its parameters differ from day to day, the room drifts, and the sensor has a coarse step.
"""

import argparse
from pathlib import Path

import numpy as np

from aemf import examples
from aemf.base.errors import AemfError
from aemf.base.files import write_text
from aemf.base.tables import table_of
from aemf.base.types import Array
from aemf.cli import output
from aemf.cli.output import add_plot_flag, by_name, require_replaceable, save_plot
from aemf.cli.parsing import Commands
from aemf.design.limits import EnergyLimit
from aemf.pipeline import Pipeline

MODEL = """\
# heater.py
import control

import aemf


def heater(power, loss, lag):  # W for each % of Q1; W/K to the room; the sensor's lag in s
    A, B = [[-loss / 6.2, 0], [1 / lag, -1 / lag]], [[power / 6.2], [0]]  # it holds 6.2 J/K
    return control.ss(A, B, [[0, 1]], 0, inputs="Q1", outputs="T1")


nominal = {"power": 0.032, "loss": 0.042, "lag": 18}
model = aemf.DAESystem.from_parameters(heater, nominal, noise_std=0.15)
"""

_HEALTHY_RUNS, _SAMPLES = 8, 901
#: The share of its power that the weak heater has; and when, and to what, the failing one drops.
_WEAK, _FAILS_AT, _FAILED = 0.8, 400, 0.5
#: How far the heat loss, the heater's capacity and the sensor's differ between days.
_WANDER = np.array([0.02, 0.01, 0.04])
#: In °C: the room and its spread between days, its drift in a second, and the sensor's step.
_ROOM, _ROOM_SPREAD, _DRIFT, _SENSOR_STEP = 22.0, 1.0, 0.01, 0.32


def write_logs(folder: str) -> list[str]:
    """Gives the files' names. A file that holds anything else is never replaced."""
    random, full = np.random.default_rng(0), np.ones(_SAMPLES)
    powers = {f"healthy{run + 1}.csv": full for run in range(_HEALTHY_RUNS)}
    powers["today.csv"] = full
    powers["weak.csv"] = _WEAK * full
    powers["failing.csv"] = np.where(np.arange(_SAMPLES) < _FAILS_AT, full, _FAILED)
    texts = {"heater.py": MODEL} | {name: _log(power, random) for name, power in powers.items()}
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise AemfError(f"Cannot make {folder}: {error.strerror}. Choose another name.") from None
    for name, text in texts.items():
        require_replaceable(str(Path(folder, name)), kind="the demo's own", own_start=text)
    for name, text in texts.items():
        write_text(Path(folder, name), text)
    return list(texts)


def _log(power: Array, random: np.random.Generator) -> str:
    """One run as CSV. The heater gives the share `power` of what it is asked for."""
    time = np.arange(_SAMPLES)
    asked = np.round(50 + 50 * np.sin(2 * np.pi * time / 300), 1)
    today = _WANDER * random.standard_normal(len(_WANDER))
    rig = examples.tclab(noise_std=0.05)
    (rise,) = rig.simulate(asked * power, dt=1, faults=today, rng=random).outputs
    room = random.normal(_ROOM, _ROOM_SPREAD) + np.cumsum(random.normal(0, _DRIFT, _SAMPLES))
    readings = _SENSOR_STEP * np.round((room + rise) / _SENSOR_STEP)
    return "Time,T1,Q1\n" + "".join(
        f"{t},{y:.2f},{u:g}\n" for t, y, u in zip(time, readings, asked)
    )


def add_parser(commands: Commands) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "demo", help="simulate a faulty pendulum-cart and estimate its faults"
    )
    either = parser.add_mutually_exclusive_group()
    add_plot_flag(either)
    either.add_argument(
        "--logs", metavar="FOLDER", help="instead, write a heater's model and logs to practise on"
    )
    output.add_json_flag(parser)
    return parser


def run(options: argparse.Namespace) -> int:
    return _cart(options) if options.logs is None else _logs(options)


def _logs(options: argparse.Namespace) -> int:
    files = write_logs(options.logs)
    if options.json:
        print(output.as_json({"folder": options.logs, "files": files}))
    else:
        print(f"Wrote a heater's model and its simulated logs to {options.logs}:", *files)
    return 0


def _cart(options: argparse.Namespace) -> int:
    truth = {"friction": -0.05, "mass": 0.02, "motor": -0.03}
    cart = examples.pendulum_cart()
    pipeline = Pipeline.fit(cart, dt=0.05, window=400, period=40, limits=EnergyLimit(40))
    track = pipeline.simulate(
        2400, faults=truth, disturbances=lambda t: np.radians(5) * np.sin(np.pi * t), rng=0
    )
    save_plot(options.plot, lambda: track.plot(truth=truth))
    estimate = pipeline.estimator.estimate(track.record)
    if options.json:
        faults, stderr = (by_name(cart.names, x) for x in (estimate.faults, estimate.stderr))
        print(output.as_json({"truth": truth, "faults": faults, "stderr": stderr}))
        return 0
    table = table_of(estimate)
    true = [f"{100 * fault:+g} %" for fault in truth.values()]
    columns = {"fault": cart.names, "true": true, **table.columns}
    print("A pendulum-cart on an unmeasured slope, with unit noise, under its designed input.")
    print(table._replace(columns=columns).text())
    return 0
