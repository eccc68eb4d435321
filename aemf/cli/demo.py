"""``aemf demo``."""

import argparse

import numpy as np

from aemf import examples
from aemf.base.tables import table_of
from aemf.cli import output
from aemf.cli.demo_logs import write_logs
from aemf.cli.figures import add_plot_flag, save_plot
from aemf.cli.output import by_name
from aemf.cli.parsing import Commands
from aemf.design.limits import EnergyLimit
from aemf.pipeline import Pipeline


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
