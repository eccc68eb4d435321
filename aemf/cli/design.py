"""``aemf design``."""

import argparse
import math
from typing import Any, NamedTuple

import numpy as np

from aemf.base import digits
from aemf.base.errors import AemfError, quoted
from aemf.base.tables import Table, table_of
from aemf.cli import output
from aemf.cli.output import add_plot_flag, by_name, save_plot
from aemf.cli.parsing import Commands, for_each, number, share
from aemf.cli.rig import (
    Rig,
    add_baseline_flag,
    add_model_argument,
    add_signal_flags,
    load_controller,
)
from aemf.design.criteria import CRITERIA
from aemf.design.designer import InputDesigner
from aemf.design.limits import (
    AmplitudeLimit,
    BandLimit,
    EnergyLimit,
    Limit,
    OutputLimit,
    SlewLimit,
    ZeroMean,
)
from aemf.design.results import InputDesign, csv_header
from aemf.estimator import FaultEstimator, scheme_of
from aemf.models.interface import LinearModel, System

#: A period that is chosen for the user has so many samples at least and at most.
_SHORTEST_PERIOD, _LONGEST_PERIOD = 40, 4000
#: Of a test with more samples than this, only one period is written.
_MOST_ROWS = 1_000_000
#: A pole that decays by less than this share in a sample counts as an integrator.
_NO_DECAY = 1e-9


class _Range(NamedTuple):
    low: float
    high: float


def add_limit_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "limits", "Each is one value for all signals, or NAME=VALUE for one of them."
    ).add_argument
    add("--amplitude", nargs="+", metavar="RANGE", help="of the inputs: LOW:HIGH, or X for -X:X")
    add("--energy", nargs="+", metavar="SUM", help="each input's sum of squares over a period")
    add("--slew", nargs="+", metavar="RATE", help="each input's fastest change, per second")
    add("--output-amplitude", nargs="+", metavar="X", help="each output stays within -X:X")
    add("--band", nargs=2, type=float, metavar=("LOW", "HIGH"), help="the frequencies, in rad/s")
    add("--zero-mean", action="store_true", help="each input sums to zero over a period")


def limits_of(options: argparse.Namespace, system: System) -> list[Limit]:
    if not (options.amplitude or options.energy):
        raise AemfError(
            f"Say how far the rig may be driven: give --amplitude LOW:HIGH or --energy for "
            f"{quoted(system.inputs)}."
        )
    limits, inputs = list[Limit](), system.inputs
    if options.amplitude:
        ranges = for_each(_pair_joined(options.amplitude), inputs, "--amplitude", _range)
        lower = {name: each.low for name, each in ranges.items()}
        limits.append(AmplitudeLimit(lower, {name: each.high for name, each in ranges.items()}))
    if options.energy:
        limits.append(EnergyLimit(for_each(options.energy, inputs, "--energy", number)))
    if options.slew:
        limits.append(SlewLimit(for_each(options.slew, inputs, "--slew", number)))
    if options.output_amplitude:
        most = for_each(options.output_amplitude, system.outputs, "--output-amplitude", number)
        limits.append(OutputLimit(amplitude=most))
    if options.band:
        limits.append(BandLimit(*options.band))
    if options.zero_mean:
        limits.append(ZeroMean())
    return limits


def _pair_joined(words: list[str]) -> list[str]:
    """``LOW HIGH`` is understood too."""
    are_bare = not any("=" in word or ":" in word for word in words)
    return [":".join(words)] if are_bare and len(words) == 2 else words


def _range(word: str, flag: str) -> _Range:
    low, colon, high = word.partition(":")
    if colon:
        found = _Range(number(low, flag), number(high, flag))
    else:
        found = _Range(-number(word, flag), number(word, flag))
    if found.low > found.high:
        raise AemfError(f"{flag} takes LOW:HIGH with the lower first, or one size; got {word!r}.")
    return found


def add_parser(commands: Commands) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "design",
        help="write the input that shows faults best, and say how long to run it",
        description="Give at least one limit on the inputs, such as --amplitude.",
    )
    add_model_argument(parser)
    add = parser.add_argument
    add("-o", "--save", required=True, metavar="FILE", help="the input, such as input.csv")
    add("--dt", type=float, help="the sample time in seconds; by default the baseline's")
    add("--period", type=int, metavar="N", help="in samples; by default it suits the slowest pole")
    add(
        "--precision",
        nargs="+",
        default=["1%"],
        metavar="SIZE",
        help="the standard error to reach: 1%% (the default), 0.01, or NAME=1%% for one fault",
    )
    add("--samples", type=int, metavar="N", help="write so many rows, and not the whole test")
    add("--criterion", choices=CRITERIA, default="E", help="E, the default, aids the worst fault")
    add("--controller", metavar="file.py:name", help="feedback, which an unstable plant needs")
    add_baseline_flag(parser)
    add_plot_flag(parser)
    output.add_json_flag(parser)
    add_limit_flags(parser)
    add_signal_flags(parser, from_logs=False)
    return parser


def run(options: argparse.Namespace) -> int:
    with output.kept_out_of_json(options):
        rig = Rig(options)
        header = csv_header(rig.system.inputs).replace("\r\n", "\n")  # as it is read back
        output.require_replaceable(options.save, kind="an input for this model", own_start=header)
        limits = limits_of(options, rig.system)
        precision = for_each(options.precision, rig.system.names, "--precision", share)
        dt = rig.dt if options.dt is None else options.dt
        if dt is None:
            raise AemfError("Give --dt, the rig's sample time in seconds, or a --baseline.")
        estimator = rig.estimator(dt)
        designer = InputDesigner(
            estimator,
            period=_usual_period(estimator) if options.period is None else options.period,
            controller=options.controller and load_controller(options.controller),
        )
        with output.warnings_into(rig.notes):
            design = designer.design(limits, criterion=options.criterion)
    periods = _periods_until(design, precision)
    if periods == 1:
        rig.notes.append("One period is enough. A shorter --period may give a shorter test.")
    rows = options.samples
    if rows is None:
        rows = periods * designer.period
        if rows > _MOST_ROWS:
            rows = designer.period
            rig.notes.append("The test is too long for a file, which holds one period: repeat it.")
    save_plot(options.plot, design.plot)
    design.to_csv(options.save, samples=rows)
    notes = [_what_the_errors_assume(rig), *rig.notes]
    if options.json:
        print(
            output.as_json(_as_data(design, periods, notes) | {"file": options.save, "rows": rows})
        )
    else:
        wrote = f"Wrote {rows} samples of {quoted(design.input_labels)} to {options.save}."
        print(_table(design, periods, [*notes, wrote]).text())
    return 0


def _usual_period(estimator: FaultEstimator) -> int:
    """2π times the slowest time constant, so that the input can reach down to that frequency."""
    model = scheme_of(estimator).model
    if not isinstance(model, LinearModel):
        raise AemfError(
            "Give --period, in samples. For a nonlinear plant, take a few times as long as its "
            "slowest motion."
        )
    poles = np.linalg.eigvals(model.plant().A)
    if model.ports.dt:
        decay_per_sample = -np.log(np.abs(poles[poles != 0]))
    else:
        decay_per_sample = -poles.real * estimator.dt
    slowest = np.abs(decay_per_sample[np.abs(decay_per_sample) > _NO_DECAY]).min(initial=np.inf)
    samples = np.clip(2 * np.pi / slowest, _SHORTEST_PERIOD, _LONGEST_PERIOD)
    return int(float(f"{samples:.2g}"))  # a round number


def _periods_until(design: InputDesign, precision: dict[str, float]) -> int:
    if min(precision.values()) <= 0:
        raise AemfError("--precision must be more than 0.")
    periods = design.duration(precision) / _period_in_seconds(design)
    if not math.isfinite(periods):
        raise AemfError("No input within these limits determines every fault. Widen them.")
    return math.ceil(round(periods, 9))  # a rounding error must not add a period


def _period_in_seconds(design: InputDesign) -> float:
    return design.inputs.shape[1] * design.dt


def _what_the_errors_assume(rig: Rig) -> str:
    if rig.baseline is None or np.isnan(rig.baseline.spread).all():
        return (
            "These errors hold if the plant is its model, with the stated noise. A real rig also "
            "differs from run to run: see 'aemf calibrate'."
        )
    listed = digits.sizes_by_name(rig.baseline.names, rig.baseline.spread)
    return (
        f"Healthy runs also differ among themselves ({listed}), which a longer test does not cure. "
        "Calibrate again on runs with this input."
    )


def _table(design: InputDesign, periods: int, notes: list[str]) -> Table:
    seconds = _period_in_seconds(design)
    title = (
        f"Run this input for {periods * seconds:.7g} s: {output.counted(periods, 'period')} of "
        f"{seconds:.7g} s."
    )
    errors = digits.size_column(design.names, design.stderr(periods * seconds))
    columns = {"fault": design.names, "stderr by then": errors}
    return Table(title, columns, [table_of(design).title + ".", *notes])


def _as_data(design: InputDesign, periods: int, notes: list[str]) -> dict[str, Any]:
    duration = periods * _period_in_seconds(design)
    return {
        "duration": duration,
        "periods": periods,
        "period": design.inputs.shape[1],
        "dt": design.dt,
        "names": design.names,
        "stderr": by_name(design.names, design.stderr(duration)),
        "criterion": design.criterion,
        "value": design.value,
        "upper_bound": design.upper_bound,
        "notes": notes,
    }
