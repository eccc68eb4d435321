"""The ``aemf`` command."""

import argparse
import json
import runpy
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from aemf import __version__, examples
from aemf.base.errors import AemfError, AemfWarning, quoted
from aemf.data.cells import plain_name
from aemf.data.clock import UNITS
from aemf.data.logs import read_log
from aemf.design.limits import EnergyLimit
from aemf.estimation.estimate import Estimate
from aemf.estimation.estimator import FaultEstimator
from aemf.estimation.operating_point import POINTS, estimate_about
from aemf.model.boundary import same_time
from aemf.model.system import DAESystem
from aemf.pipeline import Pipeline

_EXAMPLES = ("pendulum_cart", "tclab", "dc_motor", "quadruple_tank")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise AemfError(f"{message}. See '{self.prog} --help'.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. A user's mistake gives one line on standard error, and status 2."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy console cannot show every name
            stream.reconfigure(errors="backslashreplace")
    try:
        options = _parser().parse_args(arguments)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AemfWarning)  # each is among the notes that are printed
            return int(options.run(options))
    except AemfError as error:
        print("aemf: error:", *str(error).split(), file=sys.stderr)
        return 2


def _parser() -> _Parser:
    parser = _Parser(prog="aemf", description="Estimate which parameters of a plant have changed.")
    parser.add_argument("--version", action="version", version=f"aemf {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = commands.add_parser(
        "demo", help="simulate a faulty pendulum-cart and estimate its faults"
    )
    demo.set_defaults(run=_demo)
    estimate = commands.add_parser(
        "estimate",
        help="estimate a model's faults from a log",
        description="A COLUMN is a name, a position counted from 0, or SIGNAL=COLUMN.",
    )
    estimate.set_defaults(run=_estimate)
    add = estimate.add_argument
    add("model", metavar="MODEL", help=f"{', '.join(_EXAMPLES)}, or file.py:name of a DAESystem")
    add("log", metavar="LOG", help="a text, xlsx, MAT or NPZ file")
    add("--outputs", nargs="+", required=True, metavar="COLUMN", help="the model's outputs")
    add("--inputs", nargs="+", default=[], metavar="COLUMN", help="the model's inputs")
    add("--time", metavar="COLUMN", help="the time stamps")
    add("--dt", type=float, help="the sample time in seconds, needed without --time")
    add("--time-unit", choices=list(UNITS), help="of the time stamps, if the file does not say")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, if ambiguous")
    add("--encoding", help="of a text file, if it is not detected")
    add("--sheet", help="of a workbook, if several fit")
    add(
        "--missing",
        choices=["refuse", "bridge"],
        default="refuse",
        help="what to do with empty cells",
    )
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
    for command in (demo, estimate):
        command.add_argument("--plot", metavar="FILE", help="save a figure, such as faults.png")
    return parser


def _demo(options: argparse.Namespace) -> int:
    truth = {"friction": -0.05, "mass": 0.02, "motor": -0.03}
    cart = examples.pendulum_cart()
    pipeline = Pipeline.fit(cart, dt=0.05, window=400, period=40, limits=EnergyLimit(40))
    track = pipeline.simulate(
        2400, faults=truth, disturbances=lambda t: np.radians(5) * np.sin(np.pi * t), rng=0
    )
    _save(options.plot, lambda: track.plot(truth=truth)[0])
    table = pipeline.estimator.estimate(track.record)._table()
    columns = {"fault": cart.names, "true": list(truth.values()), **table.columns}
    print("A pendulum-cart on an unmeasured slope, with unit noise, under its designed input.")
    print(table._replace(columns=columns).text())
    return 0


def _estimate(options: argparse.Namespace) -> int:
    system, notes = _model(options.model), list[str]()
    if options.time is None and options.dt is None and not system.dt:
        raise AemfError("Give --time, the column of time stamps, or --dt, the sample time.")
    reading = {
        key: getattr(options, key)
        for key in ("time_unit", "decimal", "encoding", "sheet", "missing")
    }
    record = read_log(
        options.log,
        outputs=_columns(options.outputs, system.outputs, "--outputs", notes),
        inputs=_columns(options.inputs, system.inputs, "--inputs", notes),
        time=None if options.time is None else _column(options.time),
        dt=options.dt if options.dt is not None or options.time else system.dt,
        **reading,
    )
    if system.dt and not same_time(system.dt, record.dt):
        raise AemfError(
            f"The log's sample time is {record.dt:g}, but the model's is {system.dt:g}."
        )
    estimator = FaultEstimator(system, dt=record.dt, offsets=options.offsets)
    estimate, chosen = estimate_about(estimator, record, options.operating_point)
    _save(options.plot, lambda: _figure(estimate))
    notes += [*record.notes, *chosen]
    if options.json:
        print(json.dumps(_as_json(estimate, notes), indent=2))
    else:
        print(estimate, *notes, sep="\n")
    return 0 if estimate.converged else 1


def _model(reference: str) -> DAESystem:
    """An example, or an object in the user's own Python file, which is run."""
    if reference.replace("-", "_") in _EXAMPLES:
        return getattr(examples, reference.replace("-", "_"))()
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name:
        raise AemfError(
            f"MODEL must be one of {quoted(_EXAMPLES)} or file.py:name; got {reference!r}."
        )
    if not Path(file).is_file():
        raise AemfError(f"There is no model file {file}. Check the path.")
    sys.path.insert(0, str(Path(file).resolve().parent))
    try:
        names = runpy.run_path(file)
        if name not in names:
            known = [key for key, value in names.items() if isinstance(value, DAESystem)]
            raise AemfError(f"it does not define {name!r}; its systems are {quoted(known)}.")
        is_function = callable(names[name]) and not hasattr(names[name], "ninputs")
        system = names[name]() if is_function else names[name]
    except Exception as error:  # whatever the user's file does wrong
        kind = "" if isinstance(error, AemfError) else f"{type(error).__name__}: "
        raise AemfError(f"{file}: {kind}{error}") from None
    if not isinstance(system, DAESystem):
        raise AemfError(
            f"{reference} is a {type(system).__name__}, not a DAESystem. Wrap a plant with "
            "DAESystem.from_state_space or from_parameters."
        )
    return system


def _column(word: str) -> str | int:
    return int(word) if word.isascii() and word.isdigit() else word


def _columns(
    words: list[str], labels: Sequence[str], flag: str, notes: list[str]
) -> dict[str, Any]:
    """A column for each of the model's signals: by name where names agree, else in order."""
    if len(words) == 1 and len(labels) > 1:
        words = words[0].split(",")
    if len(words) != len(labels):
        raise AemfError(f"{flag} needs a column for each of {quoted(labels)}; got {quoted(words)}.")
    plain, chosen, others = [plain_name(label) for label in labels], dict[str, Any](), []
    for word in words:
        signal, _, column = word.partition("=")
        if signal in labels or plain.count(plain_name(signal)) == 1:
            label = signal if signal in labels else labels[plain.index(plain_name(signal))]
            if label in chosen:
                raise AemfError(
                    f"{flag} names {label!r} twice. Give each of {quoted(labels)} once."
                )
            chosen[label] = _column(column or word)
        else:
            others.append(word)
    for label, word in zip([label for label in labels if label not in chosen], others):
        chosen[label] = _column(word)
        notes.append(f"Column {word} is the model's {label!r}.")
    return {label: chosen[label] for label in labels}


def _as_json(estimate: Estimate, notes: list[str]) -> dict[str, Any]:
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
        "noise_level": estimate.noise_level,
        "notes": [*estimate.notes, *notes],
    }


def _figure(estimate: Estimate) -> Any:
    import matplotlib.pyplot as plt

    axes = plt.subplots(3, figsize=(7.5, 8), layout="constrained")[1]
    estimate.plot_residuals(ax=axes[1:])
    return estimate.plot(ax=axes[0])


def _save(path: str | None, draw: Callable[[], Any]) -> None:
    if path is None:
        return
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = draw().figure
    try:
        figure.savefig(path, dpi=150, format=Path(path).suffix[1:] or "png")
    except (OSError, ValueError) as error:
        raise AemfError(f"Cannot save the plot to {path}: {error}") from None
    finally:
        plt.close(figure)
