"""The model, its baseline, and how its logs are taken: what the flags and the baseline say."""

import argparse
import runpy
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import control
import numpy as np

from aemf import examples
from aemf.base.errors import AemfError, quoted
from aemf.baseline.baseline import Baseline, contents_of
from aemf.cli.logs import LogReader
from aemf.cli.parsing import for_each, share
from aemf.data.record import Record, in_words
from aemf.estimator import FaultEstimator, scheme_of
from aemf.fit.operating_point import POINTS, Choice, choose_point, choose_point_of_healthy
from aemf.models.nonlinear_system import NonlinearSystem
from aemf.models.system import DAESystem

_EXAMPLES = (
    "pendulum_cart",
    "tclab",
    "dc_motor",
    "quadruple_tank",
    "pendulum",
    "cascaded_tanks",
    "nonlinear_cart",
    "nonlinear_quadruple_tank",
    "gantry",
    "nonlinear_gantry",
)
_SYSTEMS = (DAESystem, NonlinearSystem)


def add_model_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="MODEL",
        help=f"file.py:name of a DAESystem or a NonlinearSystem; or {', '.join(_EXAMPLES)}",
    )


def load_model(reference: str) -> DAESystem | NonlinearSystem:
    """An example, or an object in the user's own Python file, which is run."""
    if reference.replace("-", "_") in _EXAMPLES:
        return getattr(examples, reference.replace("-", "_"))()
    if not _is_reference(reference):
        raise AemfError(
            f"MODEL must be one of {quoted(_EXAMPLES)} or file.py:name; got {reference!r}."
        )
    system = _defined(reference, "model", _SYSTEMS)
    if not isinstance(system, _SYSTEMS):
        raise AemfError(
            f"{reference} is a {type(system).__name__}, not a DAESystem or a NonlinearSystem. Wrap "
            "a plant with DAESystem.from_state_space or from_parameters, or with NonlinearSystem."
        )
    return system


def load_controller(reference: str) -> Any:
    """A gain or a python-control system in the user's own Python file. The designer checks it."""
    if not _is_reference(reference):
        raise AemfError(f"--controller must be file.py:name; got {reference!r}.")
    return _defined(reference, "controller", (control.LTI, np.ndarray))


def _is_reference(word: str) -> bool:
    file, _, name = word.rpartition(":")
    return file.endswith(".py") and bool(name)


def _defined(reference: str, role: str, usual_kinds: tuple[type, ...]) -> Any:
    """The object, or what it returns if it is a function."""
    file, _, name = reference.rpartition(":")
    if not Path(file).is_file():
        raise AemfError(f"There is no {role} file {file}. Check the path.")
    sys.path.insert(0, str(Path(file).resolve().parent))
    try:
        names = runpy.run_path(file)
        if name not in names:
            known = [key for key, value in names.items() if isinstance(value, usual_kinds)]
            raise AemfError(f"it does not define {name!r}; its {role}s are {quoted(known)}.")
        is_function = callable(names[name]) and not hasattr(names[name], "ninputs")
        return names[name]() if is_function else names[name]
    except Exception as error:  # whatever the user's file does wrong
        kind = "" if isinstance(error, AemfError) else f"{type(error).__name__}: "
        raise AemfError(f"{file}: {kind}{error}") from None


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


def add_tolerance_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--tolerance",
        nargs="+",
        default=[],
        metavar="SIZE",
        help="the change that does not matter: 5%%, 0.05, or NAME=5%% for one fault",
    )


def add_test_flags(parser: argparse.ArgumentParser, *, rate_help: str) -> None:
    add_tolerance_flag(parser)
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

    def sample_time(self) -> float:
        """Where no log gives one."""
        dt = self.dt if self._options.dt is None else self._options.dt
        if dt is None:
            raise AemfError("Give --dt, the rig's sample time in seconds, or a --baseline.")
        return float(dt)

    def reader(self, sisters: Sequence[Baseline] = ()) -> LogReader:
        """It looks for the conditions that the baseline or any sisters need."""
        baselines = sisters if self.baseline is None else [self.baseline]
        needed = [name for baseline in baselines for name in baseline.conditions]
        return LogReader(self.system, self._options, self.dt, self.notes, needed)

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

    def note_any_lack_of_a_baseline(self) -> None:
        if self.baseline is None:
            self.notes.append(
                "Without --baseline, any error of the model counts as a change: see 'aemf "
                "calibrate'."
            )

    def tolerance(self) -> dict[str, float] | None:
        return for_each(self._options.tolerance, self.system.names, "--tolerance", share) or None

    def false_alarm_rate(self, default: float) -> float:
        word = self._options.false_alarm_rate
        return default if word is None else share(word, "--false-alarm-rate")

    def operating_point(self, records: Sequence[Record], *, of_healthy: bool = False) -> Choice:
        """The flag's, or the baseline's, or else the one that suits these records."""
        point = self._options.operating_point
        if self.baseline is not None:
            return Choice(self._as_in(self.baseline, point))
        if point != "auto":
            return Choice(point)
        choose = choose_point_of_healthy if of_healthy else choose_point
        choice = choose(scheme_of(self.estimator(records[0].dt)), records)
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
