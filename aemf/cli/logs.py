"""The flags that say how to read a log, and which column is which signal."""

import argparse
import functools
import re
from collections.abc import Sequence

from aemf.base.errors import AemfError, quoted
from aemf.data.logs import NoTime, read_log
from aemf.data.names import Key, plain_name
from aemf.data.record import Record
from aemf.data.time.units import UNITS
from aemf.model.boundary import same_time
from aemf.model.interface import System


def add_log_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--outputs", nargs="+", required=True, metavar="COLUMN", help="the model's outputs")
    add("--inputs", nargs="+", default=[], metavar="COLUMN", help="the model's inputs")
    add("--time", metavar="COLUMN", help="the time stamps")
    add("--dt", type=float, help="the sample time in seconds, if the file has no times")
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


def load_log(path: str, system: System, options: argparse.Namespace, notes: list[str]) -> Record:
    """The log with the model's labels. Columns that were matched by order are added to `notes`."""
    read = functools.partial(
        read_log,
        path,
        outputs=_columns(options.outputs, system.outputs, "--outputs", notes),
        inputs=_columns(options.inputs, system.inputs, "--inputs", notes),
        time=None if options.time is None else _column(options.time),
        time_unit=options.time_unit,
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
        missing=options.missing,
    )
    try:
        record = read(dt=options.dt)
    except NoTime:
        if not system.dt:
            raise AemfError(
                "Give --time, the column of time stamps; or, if the log has none, --dt."
            ) from None
        record = read(dt=system.dt)
    if system.dt and not same_time(system.dt, record.dt):
        raise AemfError(
            f"The log's sample time is {record.dt:g}, but the model's is {system.dt:g}."
        )
    return record


def _column(word: str) -> Key:
    return int(word) if word.isascii() and word.isdigit() else word


def _columns(
    words: list[str], labels: Sequence[str], flag: str, notes: list[str]
) -> dict[str, Key]:
    """A column for each of the model's signals: by name where names agree, else in order."""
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
