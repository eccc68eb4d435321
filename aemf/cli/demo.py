"""``aemf demo``."""

import argparse

import numpy as np

from aemf import examples
from aemf.base.tables import table_of
from aemf.cli.figures import add_plot_flag, save_plot
from aemf.cli.parsing import Commands
from aemf.design.limits import EnergyLimit
from aemf.pipeline import Pipeline


def add_parser(commands: Commands) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "demo", help="simulate a faulty pendulum-cart and estimate its faults"
    )
    add_plot_flag(parser)
    return parser


def run(options: argparse.Namespace) -> int:
    truth = {"friction": -0.05, "mass": 0.02, "motor": -0.03}
    cart = examples.pendulum_cart()
    pipeline = Pipeline.fit(cart, dt=0.05, window=400, period=40, limits=EnergyLimit(40))
    track = pipeline.simulate(
        2400, faults=truth, disturbances=lambda t: np.radians(5) * np.sin(np.pi * t), rng=0
    )
    save_plot(options.plot, lambda: track.plot(truth=truth))
    table = table_of(pipeline.estimator.estimate(track.record))
    true = [f"{100 * fault:+g} %" for fault in truth.values()]
    columns = {"fault": cart.names, "true": true, **table.columns}
    print("A pendulum-cart on an unmeasured slope, with unit noise, under its designed input.")
    print(table._replace(columns=columns).text())
    return 0
