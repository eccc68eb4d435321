"""The model, its baseline, and how its logs are taken: what the flags and the baseline say."""

import argparse
from collections.abc import Sequence

from aemf.base.errors import AemfError
from aemf.cli.logs import LogReader
from aemf.cli.models import load_model
from aemf.cli.parsing import for_each, share
from aemf.data.origin import in_words
from aemf.data.record import Record
from aemf.diagnosis.baseline import Baseline, contents_of
from aemf.estimation.batch.operating_point import POINTS, Choice, choose_point
from aemf.estimation.estimator import FaultEstimator, scheme_of


def add_baseline_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--baseline", metavar="FILE", help="the healthy rig, as 'aemf calibrate' wrote it"
    )


def add_signal_flags(parser: argparse.ArgumentParser, *, from_logs: bool = True) -> None:
    add = parser.add_argument_group("signals", "By default as in the baseline.").add_argument
    if from_logs:
        add(
            "--operating-point",
            choices=POINTS,
            default="auto",
            help="what the model's signals are relative to: zero, the first sample of the outputs, "
            "or the first sample or mean of all signals; auto tries the first two",
        )
    add("--offsets", nargs="+", metavar="SIGNAL", help="estimate their constant offsets too")
    add(
        "--hold",
        choices=["zoh", "foh"],
        help="whether inputs are held between samples (the default), or follow straight lines",
    )


def add_test_flags(parser: argparse.ArgumentParser, *, rate_help: str) -> None:
    parser.add_argument(
        "--tolerance",
        nargs="+",
        default=[],
        metavar="SIZE",
        help="the change that does not matter: 5%%, 0.05, or NAME=5%% for one fault",
    )
    parser.add_argument("--false-alarm-rate", metavar="RATE", help=rate_help)


class Rig:
    """Loads MODEL and ``--baseline``. What the user should know is gathered in `notes`."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options, self.notes = options, list[str]()
        self.system = load_model(options.model)
        self.baseline = None if options.baseline is None else Baseline.load(options.baseline)
        #: None where only a log or a flag can say.
        self.dt = self.system.dt or (None if self.baseline is None else self.baseline.dt)
        self.offsets: Sequence[str] = options.offsets or ()
        self._hold = options.hold or "zoh"
        if self.baseline is not None:
            healthy = contents_of(self.baseline)
            self.offsets = options.offsets or healthy.offsets
            if options.hold is None and healthy.model.hold == "foh":
                self._hold = "foh"

    def reader(self) -> LogReader:
        return LogReader(self.system, self._options, self.dt, self.notes)

    def estimator(
        self, dt: float, window: int | None = None, *, offsets: Sequence[str] | None = None
    ) -> FaultEstimator:
        return FaultEstimator(
            self.system,
            dt=dt,
            window=window,
            input_hold=self._hold,
            offsets=self.offsets if offsets is None else offsets,
            baseline=self.baseline,
        )

    def tolerance(self) -> dict[str, float] | None:
        return for_each(self._options.tolerance, self.system.names, "--tolerance", share) or None

    def false_alarm_rate(self, default: float) -> float:
        word = self._options.false_alarm_rate
        return default if word is None else share(word, "--false-alarm-rate")

    def operating_point(self, records: Sequence[Record]) -> Choice:
        """The flag's, or the baseline's, or else the one that suits these records."""
        point = self._options.operating_point
        if self.baseline is not None:
            return Choice(self._as_in(self.baseline, point))
        if point != "auto":
            return Choice(point)
        choice = choose_point(scheme_of(self.estimator(records[0].dt)), records)
        self.notes += choice.notes
        return choice

    def _as_in(self, baseline: Baseline, point: str) -> str:
        learnt = contents_of(baseline).operating_point
        if point == "auto" and learnt is None:
            raise AemfError(
                "The baseline does not say what was subtracted from its logs. Give "
                "--operating-point, so that this log is taken in the same way."
            )
        if learnt is None:
            return point
        if point not in ("auto", learnt):
            self.notes.append(
                f"From the healthy logs {in_words(learnt)} was subtracted, but from this one "
                f"{in_words(point)}. That alone may look like a change."
            )
            return point
        if learnt != "zero":
            self.notes.append(f"As in the healthy logs, {in_words(learnt)} was subtracted.")
        return learnt
