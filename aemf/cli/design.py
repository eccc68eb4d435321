"""``aemf design``."""

import argparse
import math
from typing import Any, NamedTuple

import numpy as np

from aemf.base import digits
from aemf.base.errors import AemfError, IdentifiabilityError, quoted
from aemf.base.tables import Table, table_of
from aemf.cli import output
from aemf.cli.logs import add_log_flags
from aemf.cli.output import add_plot_flag, by_name, save_plot
from aemf.cli.parsing import Commands, for_each, number, share
from aemf.cli.rig import (
    Rig,
    add_baseline_flag,
    add_model_argument,
    add_signal_flags,
    load_controller,
)
from aemf.data.record import Record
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
from aemf.design.results import InputDesign, csv_header, table_of_pairs
from aemf.estimator import FaultEstimator, scheme_of
from aemf.fit.causes.ranking import Ranking, as_data
from aemf.fit.operating_point import about, starts_at_zero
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


class _TestPlan(NamedTuple):
    design: InputDesign
    periods: int
    #: What it is to settle, if it is for a cause.
    ranking: Ranking | None = None

    @property
    def duration(self) -> float:
        return self.periods * _period_in_seconds(self.design)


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
        help="write the input that best shows faults or settles a cause, and how long to run it",
        description="Give at least one limit on the inputs, such as --amplitude.",
    )
    add_model_argument(parser)
    add = parser.add_argument
    add("-o", "--save", required=True, metavar="FILE", help="the input, such as input.csv")
    add("--separate", nargs="+", metavar="LOG", help="separate the causes that these leave open")
    add("--confidence", default="99%", help="with --separate: how sure to be; 99%% by default")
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
    add_signal_flags(parser)
    add_log_flags(parser)
    return parser


def run(options: argparse.Namespace) -> int:
    with output.kept_out_of_json(options):
        rig = Rig(options)
        header = csv_header(rig.system.inputs).replace("\r\n", "\n")  # as it is read back
        output.require_replaceable(options.save, kind="an input for this model", own_start=header)
        limits = limits_of(options, rig.system)
        with output.warnings_into(rig.notes):
            plan = (_for_a_cause if options.separate else _for_a_precision)(rig, limits, options)
    design, period = plan.design, plan.design.inputs.shape[1]
    if plan.periods == 1:
        rig.notes.append("One period is enough. A shorter --period may give a shorter test.")
    rows = options.samples
    if rows is None:
        rows = plan.periods * period
        if rows > _MOST_ROWS:
            rows = period
            rig.notes.append("The test is too long for a file, which holds one period: repeat it.")
    save_plot(options.plot, design.plot)
    design.to_csv(options.save, samples=rows)
    if options.json:
        print(output.as_json(_as_data(plan, rig.notes) | {"file": options.save, "rows": rows}))
    else:
        wrote = f"Wrote {rows} samples of {quoted(design.input_labels)} to {options.save}."
        print(_table(plan, [*rig.notes, wrote]).text())
    return 0


def _for_a_precision(rig: Rig, limits: list[Limit], options: argparse.Namespace) -> _TestPlan:
    precision = for_each(options.precision, rig.system.names, "--precision", share)
    if min(precision.values()) <= 0:
        raise AemfError("--precision must be more than 0.")
    designer = _designer(rig.estimator(rig.sample_time()), options)
    design = designer.design(limits, criterion=options.criterion)
    rig.notes.insert(0, _what_the_errors_assume(rig))
    return _TestPlan(design, _whole_periods(design, design.duration(precision)))


def _for_a_cause(rig: Rig, limits: list[Limit], options: argparse.Namespace) -> _TestPlan:
    confidence = share(options.confidence, "--confidence")
    records = rig.reader().read_all(options.separate)
    estimator, point = rig.estimator(records[0].dt), _operating_point(rig, records)
    ranking = estimator.explain([about(record, point) for record in records])
    if len(ranking.plausible) == 1:
        rig.notes.append(
            "Little is left open: this input sets the first against its nearest rival."
        )
    design = _designer(estimator, options).separate(ranking, limits)
    periods = _whole_periods(design, design.duration(confidence=confidence))
    return _TestPlan(design, periods, ranking)


def _operating_point(rig: Rig, records: list[Record]) -> str:
    """Only a fit can choose one, and these faults need not allow any."""
    try:
        return rig.operating_point(records).point
    except IdentifiabilityError:
        if all(map(starts_at_zero, records)):
            return "zero"
        raise AemfError(
            "The logs do not start at zero. Say what their signals are relative to, with "
            "--operating-point or --offsets."
        ) from None


def _designer(estimator: FaultEstimator, options: argparse.Namespace) -> InputDesigner:
    return InputDesigner(
        estimator,
        period=_usual_period(estimator) if options.period is None else options.period,
        controller=options.controller and load_controller(options.controller),
    )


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


def _whole_periods(design: InputDesign, duration: float) -> int:
    periods = duration / _period_in_seconds(design)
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


def _table(plan: _TestPlan, notes: list[str]) -> Table:
    design, periods = plan.design, output.counted(plan.periods, "period")
    seconds, quality = _period_in_seconds(design), table_of(design).title.splitlines()[0]
    title = f"Run this input for {plan.duration:.7g} s: {periods} of {seconds:.7g} s."
    notes = [quality.removesuffix(".") + ".", *notes]
    if plan.ranking is not None:
        title = f"{plan.ranking.verdict}\n{title}"
        return table_of_pairs(design, plan.periods)._replace(title=title, notes=notes)
    errors = digits.size_column(design.names, design.stderr(plan.duration))
    return Table(title, {"fault": design.names, "stderr by then": errors}, notes)


def _as_data(plan: _TestPlan, notes: list[str]) -> dict[str, Any]:
    design = plan.design
    return {
        "duration": plan.duration,
        "periods": plan.periods,
        "period": design.inputs.shape[1],
        "dt": design.dt,
        "names": design.names,
        "stderr": by_name(design.names, design.stderr(plan.duration)),
        "criterion": design.criterion,
        "value": design.value,
        "upper_bound": design.upper_bound,
        "ranking": as_data(plan.ranking),
        "notes": notes,
    }
