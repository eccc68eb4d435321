"""The flags that say how to read a log, and which column is which signal."""

import argparse
import functools
import glob
import os
import re
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from aemf.base.errors import AemfError, quoted
from aemf.data.contents import column_names
from aemf.data.files.kinds import opened
from aemf.data.logs import about_the_file, read_log
from aemf.data.record import Record, from_file_named
from aemf.data.signals import NoTime
from aemf.data.table import MAX_BYTES, Key, LongTable, MissingColumn, NoNumbers, Request, plain_name
from aemf.data.time.grid import steps_differ
from aemf.data.time.units import UNITS, time_column
from aemf.models.boundary import same_time
from aemf.models.interface import System

STANDARD_INPUT = "Standard input"

LOG_HELP = "a text, xlsx, MAT, NPZ, Parquet, TDMS, MDF or ULog file, or a ROS bag"
COLUMN_HELP = (
    "Columns that are named like the model's signals, or like a time, need no flags. A COLUMN is a "
    "name, a position counted from 0, or SIGNAL=COLUMN."
)


def standard_input() -> BinaryIO:
    if sys.stdin is None or (sys.stdin.isatty() and _is_the_keyboard(sys.stdin.fileno())):
        raise AemfError("LOG is -, but nothing is piped in. Try: cat log.csv | aemf ...")
    return _without_editing(sys.stdin.buffer)


def is_live(path: str) -> bool:
    """Whether it is standard input, or a serial port."""
    return path == "-" or (os.path.exists(path) and stat.S_ISCHR(os.stat(path).st_mode))


def live_input(path: str) -> BinaryIO:
    """A port is read at the speed that it is set to."""
    if path == "-":
        return standard_input()
    try:
        return _without_editing(open(os.open(path, os.O_RDONLY | getattr(os, "O_NOCTTY", 0)), "rb"))
    except OSError as error:
        raise AemfError(f"Cannot open {path}: {error.strerror}. Check the port.") from None


def _is_the_keyboard(terminal: int) -> bool:
    """A serial port is a terminal too, but not the one that controls this program."""
    try:
        return sys.platform == "win32" or os.tcgetpgrp(terminal) >= 0
    except OSError:
        return False


def _without_editing(file: BinaryIO) -> BinaryIO:
    """A terminal would else echo to the board, and take some of its bytes for commands."""
    if sys.platform != "win32" and file.isatty():
        import termios
        import tty

        tty.setraw(file.fileno(), termios.TCSANOW)
    return file


def name_of(path: str) -> str:
    return STANDARD_INPUT if path == "-" else path


@contextmanager
def as_a_file(path: str) -> Iterator[str]:
    """The path itself, or that of a temporary copy of a pipe. Errors name the pipe."""
    if path != "-" and (os.path.isfile(path) or os.path.isdir(path)):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "piped")
        copy.write_bytes(_contents(path))
        try:
            yield str(copy)
        except AemfError as error:
            raise AemfError(str(error).replace(str(copy), name_of(path))) from None


def _contents(path: str) -> bytes:
    if path == "-":
        return standard_input().read(MAX_BYTES + 1)
    try:
        with opened(path) as file:
            return file.read()
    except AemfError as error:
        raise about_the_file(error, path) from None


def add_log_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("columns", COLUMN_HELP)
    group.add_argument("--outputs", nargs="+", metavar="COLUMN", help="the model's outputs")
    group.add_argument("--inputs", nargs="+", metavar="COLUMN", help="the model's inputs")
    group.add_argument(
        "--conditions",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="what the healthy parameters may follow, such as a temperature. NAME=41.5 gives a "
        "value instead, and NAME=38,41.5,45 one for each log",
    )
    group.add_argument("--dt", type=float, help="the sample time in seconds, if no log gives it")
    group.add_argument(
        "--missing",
        choices=["refuse", "bridge"],
        default="refuse",
        help="whether an empty cell is a mistake, or a lost sample",
    )
    add_format_flags(parser)


def add_start_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--start",
        type=_numbers,
        metavar="X,X,...",
        help="the state in which every log starts, if it is known; nan for an entry that is not",
    )


def with_start(records: list[Record], options: argparse.Namespace) -> list[Record]:
    if options.start is None:
        return records
    return [record.starting_at(options.start) for record in records]


def _numbers(word: str) -> list[float]:
    try:
        return [float(part) for part in word.split(",")]
    except ValueError:
        message = f"give numbers with commas between them, as 5,0,nan; got {word!r}"
        raise argparse.ArgumentTypeError(message) from None


def add_format_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("format", "For what a file leaves unclear.").add_argument
    add("--time", metavar="COLUMN", help="the time stamps")
    add("--time-unit", choices=list(UNITS), help="of the time stamps")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    add("--encoding", help="of a text file")
    add("--sheet", help="of a workbook, if several fit")
    add("--names", metavar="COLUMN", help="of a long table: which signal each row is of")
    add("--values", metavar="COLUMN", help="of a long table: that signal's value")


def request_of(options: argparse.Namespace, signals: Sequence[Key]) -> Request:
    """What the format flags ask of a reader."""
    long = _long_columns(options)
    return Request(
        signals=[long["values"], long["names"]] if long else list(signals),
        is_long=bool(long),
        time=None if options.time is None else _column(options.time),
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
    )


def _long_columns(options: argparse.Namespace) -> dict[str, Any]:
    if (options.names is None) != (options.values is None):
        raise AemfError("A long table needs both --names and --values. Give the two columns.")
    if options.names is None:
        return {}
    return {"names": _column(options.names), "values": _column(options.values)}


def _reader_of(path: str, options: argparse.Namespace) -> Callable[..., Record]:
    """`read_log`, with the file and the format flags filled in."""
    return functools.partial(
        read_log,
        path,
        time_unit=options.time_unit,
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
        **_long_columns(options),
    )


def paths_of(words: Sequence[str]) -> list[str]:
    """With patterns such as ``run*.csv`` filled in, which not every shell does."""
    paths = list[str]()
    for word in words:
        paths += [word] if os.path.exists(word) else sorted(glob.glob(word)) or [word]
    places = [os.path.realpath(path) for path in paths]
    for path, place in zip(paths, places):
        if places.count(place) > 1:
            raise AemfError(f"{path} is given twice, which would count it twice. Give it once.")
    return paths


class LogReader:
    """Reads logs with the model's labels.

    `usual_dt` is the model's or the baseline's. It is taken where a log has no time, or about that
    step. What the user should know of all logs alike is added to `notes`. A condition that is
    `needed` is the column of that name, unless the flags say otherwise.
    """

    def __init__(
        self,
        system: System,
        options: argparse.Namespace,
        usual_dt: float | None,
        notes: list[str],
        needed: Sequence[str] = (),
    ) -> None:
        self._system, self._options = system, options
        self.usual_dt = usual_dt
        self.outputs = _columns(options.outputs, system.outputs, "--outputs", notes)
        self.inputs = _columns(options.inputs, system.inputs, "--inputs", notes)
        self.conditions, self._values = _conditions(options.conditions, needed)
        columns = [*self.outputs.values(), *self.inputs.values(), *self.conditions.values()]
        self.request = request_of(options, columns)

    def read_all(self, words: Sequence[str]) -> list[Record]:
        """Logs whose steps differ only as a jittery clock's do get the step of the first."""
        first, *others = paths = paths_of(words)
        values = self.given_conditions(len(paths))
        record = self._read_one(first)
        records = [record, *(self._read_one(path, like=record.dt) for path in others)]
        return [record.under(**own) for record, own in zip(records, values)]

    def read(self, path: str) -> Record:
        (values,) = self.given_conditions(1)
        return self._read_one(path).under(**values)

    def given_conditions(self, logs: int) -> list[dict[str, float]]:
        """For each of so many logs, those that the flag gives as numbers."""
        for name, values in self._values.items():
            if len(values) not in (1, logs):
                raise AemfError(
                    f"--conditions gives {len(values)} values of {name!r} for {logs} log(s). Give "
                    "one for all, or one for each. The decimal mark is a point."
                )
        return [{name: x[i % len(x)] for name, x in self._values.items()} for i in range(logs)]

    def _read_one(self, path: str, like: float | None = None) -> Record:
        """`like` is the step of a log that belongs with this one."""
        with as_a_file(path) as file:
            try:
                record = self._timed(file, self.usual_dt or like)
            except AemfError as error:
                raise self.with_remedy(error) from None
        self.require_suitable(record.dt)
        return from_file_named(record, name_of(path))

    def require_suitable(self, dt: float) -> None:
        if self._system.dt and not same_time(self._system.dt, dt):
            raise AemfError(
                f"The log's sample time is {dt:g}, but the model's is {self._system.dt:g}."
            )

    def with_remedy(self, error: AemfError) -> AemfError:
        """A reader's error, in terms of the flags."""
        if isinstance(error, NoTime):
            remedy = "Give --time, the column of time stamps; or, if the log has none, --dt."
            return AemfError(f"{error.cause} {remedy}")
        if isinstance(error, LongTable):
            return AemfError(f"{error} The flags are --names and --values.")
        if isinstance(error, MissingColumn) and not isinstance(error, NoNumbers):
            flags = {"--outputs": self._system.outputs, "--inputs": self._system.inputs}
            each = [f"{flag} for {quoted(labels)}" for flag, labels in flags.items() if labels]
            if self.conditions:
                each.append(f"--conditions for {quoted(self.conditions)}, which also takes values")
            return AemfError(f"{error} Name the columns with {' and '.join(each)}.")
        return error

    def _timed(self, path: str, usual_dt: float | None) -> Record:
        """By the flags, the file's own time, a column named like it, or else the usual step."""
        time = self.request.time
        try:
            record = self._read(path, time, self._options.dt)
        except NoTime:
            time = time_column(column_names(path, self.request), self.request.signals)
            if time is None and self.usual_dt is None:
                raise
            if time is None or self._system.dt:
                return self._at_the_usual_step(path, time)
            record = self._read(path, time, None)
        if usual_dt is None or same_time(record.dt, usual_dt):
            return record
        only_jitter = time is not None and not steps_differ(record.dt, usual_dt)
        if only_jitter and self._options.dt is None:
            return self._read(path, time, usual_dt)
        return record

    def _at_the_usual_step(self, path: str, time: Key | None) -> Record:
        """Stamps show gaps, but they do not overrule a discrete model's own step."""
        notes = (
            [] if self._system.dt else ["The log has no time, so the baseline's step was taken."]
        )
        if time is not None:
            try:
                return self._read(path, time, self.usual_dt)
            except AemfError:
                notes = [f"Column {time!r} does not step as the model does, and was not used."]
        record = self._read(path, None, self.usual_dt)
        record.notes = (*record.notes, *notes)
        return record

    def _read(self, path: str, time: Key | None, dt: float | None) -> Record:
        read, missing = _reader_of(path, self._options), self._options.missing
        columns = {"outputs": self.outputs, "inputs": self.inputs, "conditions": self.conditions}
        return read(**columns, time=time, dt=dt, missing=missing)


def _column(word: str) -> Key:
    return int(word) if word.isascii() and word.isdigit() else word


def _conditions(
    words: Sequence[str], needed: Sequence[str]
) -> tuple[dict[str, Key], dict[str, list[float]]]:
    """Those that are columns, and those that are given as values."""
    columns, values = dict[str, Key](), dict[str, list[float]]()
    for word in words:
        name, equals, rest = word.partition("=")
        if name in columns or name in values:
            raise AemfError(f"--conditions names {name!r} twice. Give it once.")
        try:
            values[name] = _numbers(rest)
        except argparse.ArgumentTypeError:
            columns[name] = rest if equals else name
    return {name: name for name in needed if name not in values} | columns, values


def _columns(
    words: list[str] | None, labels: Sequence[str], flag: str, notes: list[str]
) -> dict[str, Key]:
    """A column for each of the model's signals: by name where names agree, else in order."""
    if words is None:
        return {label: label for label in labels}
    if len(words) == 1 and len(labels) > 1:
        words = re.split(r"(?<!\(:),", words[0])  # but not within yout(:,1)
    if len(words) != len(labels):
        raise AemfError(f"{flag} needs a column for each of {quoted(labels)}; got {quoted(words)}.")
    plain, chosen, others = [plain_name(label) for label in labels], dict[str, Key](), []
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
