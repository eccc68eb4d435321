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
#: The biased sensor's error from then on, in °C; and the share of power that wears away in a month.
_BIAS, _WEAR, _MONTHS = 2.0, 0.015, 8
#: A fan's highest speed in per cent, and the share that it then adds to the heat loss.
_FULL_FAN, _FANS_COOLING = 100.0, 0.6
#: How far the heat loss, the heater's capacity and the sensor's differ between days.
_WANDER = np.array([0.02, 0.01, 0.04])
#: In °C: the room and its spread between days, its drift in a second, and the sensor's step.
_ROOM, _ROOM_SPREAD, _DRIFT, _SENSOR_STEP = 22.0, 1.0, 0.01, 0.32


def write_logs(folder: str, *, all_logs: bool) -> list[str]:
    """Gives the files' names. A file that holds anything else is never replaced."""
    texts = {"heater.py": MODEL} | _logs_by_name(all_logs)
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise AemfError(f"Cannot make {folder}: {error.strerror}. Choose another name.") from None
    for name, text in texts.items():
        require_replaceable(str(Path(folder, name)), kind="the demo's own", own_start=text)
    for name, text in texts.items():
        write_text(Path(folder, name), text)
    return list(texts)


def _logs_by_name(all_logs: bool) -> dict[str, str]:
    random, has_failed = np.random.default_rng(0), np.arange(_SAMPLES) >= _FAILS_AT
    logs = {f"healthy{run + 1}.csv": _log(random) for run in range(_HEALTHY_RUNS)}
    logs["today.csv"] = _log(random)
    logs["weak.csv"] = _log(random, power=_WEAK)
    logs["failing.csv"] = _log(random, power=np.where(has_failed, _FAILED, 1))
    if not all_logs:
        return logs
    logs["biased.csv"] = _log(random, bias=_BIAS * has_failed)
    for run, fan in enumerate(np.linspace(0, _FULL_FAN, _HEALTHY_RUNS), 1):
        logs[f"fan{run}.csv"] = _log(random, fan=round(fan))
    logs["breezy.csv"] = _log(random, fan=0.9 * _FULL_FAN)
    for month in range(1, _MONTHS + 1):
        logs[f"month{month}.csv"] = _log(random, power=1 - _WEAR * month)
    return logs


def _log(
    random: np.random.Generator,
    *,
    power: Array | float = 1.0,
    bias: Array | float = 0.0,
    fan: float | None = None,
) -> str:
    """One run as CSV. The heater gives the share `power` of what it is asked for."""
    time = np.arange(_SAMPLES)
    asked = np.round(50 + 50 * np.sin(2 * np.pi * time / 300), 1)
    today = _WANDER * random.standard_normal(len(_WANDER))
    today[0] += _FANS_COOLING * (fan or 0) / _FULL_FAN
    rig = examples.tclab(noise_std=0.05)
    (rise,) = rig.simulate(asked * power, dt=1, faults=today, rng=random).outputs
    room = random.normal(_ROOM, _ROOM_SPREAD) + np.cumsum(random.normal(0, _DRIFT, _SAMPLES))
    readings = _SENSOR_STEP * np.round((room + rise + bias) / _SENSOR_STEP)
    header, end = ("Time,T1,Q1", "") if fan is None else ("Time,T1,Q1,Fan", f",{fan:g}")
    rows = (f"{t},{y:.2f},{u:g}{end}" for t, y, u in zip(time, readings, asked))
    return "\n".join([header, *rows, ""])


def add_parser(commands: Commands) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "demo", help="simulate a faulty pendulum-cart and estimate its faults"
    )
    either = parser.add_mutually_exclusive_group()
    add_plot_flag(either)
    either.add_argument(
        "--logs", metavar="FOLDER", help="instead, write a heater's model and logs to practise on"
    )
    either.add_argument(
        "--all-logs",
        metavar="FOLDER",
        help="as --logs, and also logs with a biased sensor, with a fan and with wear",
    )
    output.add_json_flag(parser)
    return parser


def run(options: argparse.Namespace) -> int:
    folder = options.logs if options.all_logs is None else options.all_logs
    if folder is None:
        return _cart(options)
    files = write_logs(folder, all_logs=options.all_logs is not None)
    if options.json:
        print(output.as_json({"folder": folder, "files": files}))
    else:
        print(f"Wrote a heater's model and its simulated logs to {folder}:", *files)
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
