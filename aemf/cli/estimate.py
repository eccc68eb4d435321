"""``aemf estimate``."""

import argparse
import contextlib
import json
import math
import sys
from typing import Any

from aemf.base.progress import StepCounter
from aemf.base.types import Panels
from aemf.cli.figures import add_plot_flag, save_plot
from aemf.cli.logs import add_log_flags, load_log
from aemf.cli.models import MODEL_HELP, load_model
from aemf.cli.parsing import Commands
from aemf.estimation.batch.operating_point import POINTS, estimate_about
from aemf.estimation.batch.result import Estimate
from aemf.estimation.estimator import FaultEstimator, scheme_of


def add_parser(commands: Commands) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "estimate",
        help="estimate a model's faults from a log",
        description="A COLUMN is a name, a position counted from 0, or SIGNAL=COLUMN.",
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help=MODEL_HELP)
    add("log", metavar="LOG", help="a text, xlsx, MAT, NPZ or Parquet file")
    add_log_flags(parser)
    add(
        "--operating-point",
        choices=POINTS,
        default="auto",
        help="what the model's signals are relative to: zero, the first sample of the outputs, or "
        "the first sample or mean of all signals; auto lets the fit choose among the first two",
    )
    add(
        "--offsets",
        nargs="+",
        default=[],
        metavar="SIGNAL",
        help="estimate their constant offsets too",
    )
    add("--json", action="store_true", help="print the result as JSON")
    add_plot_flag(parser)
    return parser


def run(options: argparse.Namespace) -> int:
    # What the user's model prints must not get into the JSON.
    with contextlib.redirect_stdout(sys.stderr if options.json else sys.stdout):
        system, notes = load_model(options.model), list[str]()
        record = load_log(options.log, system, options, notes)
        scheme = scheme_of(FaultEstimator(system, dt=record.dt, offsets=options.offsets))
        with StepCounter("Fitting", " trials") as progress:
            estimate, point_notes = estimate_about(
                scheme, record, options.operating_point, progress
            )
        save_plot(options.plot, lambda: _figure(estimate))
    notes += [*record.notes, *point_notes]
    if options.json:
        print(json.dumps(_with_null_for_nan(_as_json(estimate, record.dt, notes)), indent=2))
    else:
        step = f"Read {len(record)} samples, with a sample time of {record.dt:g} s."
        print(estimate, step, *notes, sep="\n")
    return 0 if estimate.converged else 1


def _as_json(estimate: Estimate, dt: float, notes: list[str]) -> dict[str, Any]:
    def pairs(values: dict[str, tuple[float, float]]) -> dict[str, dict[str, float]]:
        return {name: {"value": value, "stderr": error} for name, (value, error) in values.items()}

    return {
        "names": estimate.names,
        "faults": dict(zip(estimate.names, estimate.faults.tolist())),
        "stderr": dict(zip(estimate.names, estimate.stderr.tolist())),
        "covariance": estimate.covariance.tolist(),
        "parameters": pairs(estimate.parameters),
        "offsets": pairs(estimate.offsets),
        "converged": estimate.converged,
        "coloured": estimate.coloured,
        "dt": dt,
        "noise_level": estimate.noise_level,
        "undetermined": estimate.undetermined,
        "outliers": [outlier._asdict() for outlier in estimate.outliers],
        "notes": [*estimate.notes, *notes],
    }


def _with_null_for_nan(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _with_null_for_nan(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_with_null_for_nan(entry) for entry in value]
    return None if isinstance(value, float) and math.isnan(value) else value


def _figure(estimate: Estimate) -> Panels:
    import matplotlib.pyplot as plt

    axes = plt.subplots(3, figsize=(7.5, 8), layout="constrained")[1]
    estimate.plot_residuals(ax=axes[1:])
    return estimate.plot(ax=axes[0])
