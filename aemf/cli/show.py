"""``aemf show``."""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

from aemf.base.errors import AemfError
from aemf.base.tables import Table
from aemf.cli import output
from aemf.cli.logs import LOG_HELP, add_format_flags, as_a_file, name_of, reader_of, request_of
from aemf.cli.parsing import Commands
from aemf.data.contents import Summary, summaries
from aemf.data.logs import NoTime
from aemf.data.record import Record
from aemf.data.table import Key
from aemf.data.time.units import time_column


def add_parser(commands: Commands) -> argparse.ArgumentParser:
    parser = commands.add_parser("show", help="list a log's columns and its sample time")
    parser.add_argument("log", metavar="LOG", help=LOG_HELP)
    output.add_json_flag(parser)
    add_format_flags(parser)
    return parser


class _Listing(NamedTuple):
    columns: list[Summary]
    #: Of one signal, for its time; None if that is unknown.
    record: Record | None
    notes: list[str]


def run(options: argparse.Namespace) -> int:
    name = name_of(options.log)
    with as_a_file(options.log) as file:
        columns, record, notes = _contents(file, options)
    notes = [note.replace(f"{file}: ", "") for note in notes]
    if options.json:
        listed = [column._asdict() for column in columns]
        dt, samples = (None, None) if record is None else (record.dt, len(record))
        print(output.as_json({"columns": listed, "dt": dt, "samples": samples, "notes": notes}))
    else:
        print(_table(name, columns, record, notes).text())
    return 0


def _contents(path: str, options: argparse.Namespace) -> _Listing:
    request = request_of(options, [])
    columns = summaries(path, request._replace(time=None))
    try:
        record = _timed(path, options, columns, request.time)
    except NoTime:
        note = "No column is named like a time. Other commands will need --time or --dt."
        return _Listing(columns, None, [note])
    except AemfError as error:
        if request.time is not None:
            raise
        return _Listing(columns, None, [f"The sample time is unknown: {error}"])
    return _Listing(columns, record, list(record.notes))


def _timed(
    path: str, options: argparse.Namespace, columns: Sequence[Summary], given: Key | None
) -> Record:
    """One signal, with the time that the other commands would take.

    It is the last of the longest columns of numbers, since a file's own time tends to come first.
    """
    likely = time_column([column.name for column in columns], []) if given is None else given
    numeric = [column for column in columns if column.least is not None]
    if not numeric:
        raise AemfError("no column holds numbers.")
    signals = [column for column in numeric if likely not in (column.name, column.key)] or numeric
    signal = max(reversed(signals), key=lambda column: (column.rows, not column.remark))
    read = reader_of(path, options)
    try:
        return read(outputs=[signal.key], inputs=None, time=given, missing="bridge")
    except NoTime:
        if likely is None:
            raise
        return read(outputs=[signal.key], inputs=None, time=likely, missing="bridge")


def _table(path: str, columns: Sequence[Summary], record: Record | None, notes: list[str]) -> Table:
    title = f"{path}: {output.counted(len(columns), 'column')}"
    if record is not None:
        title += (
            f", {len(record)} samples over {record.time[-1]:g} s, with a sample time of "
            f"{record.dt:g} s"
        )
    cells = {
        "column": [column.name or "(no name)" for column in columns],
        "position": [column.key if isinstance(column.key, int) else None for column in columns],
        "rows": [column.rows for column in columns],
        "least": [column.least for column in columns],
        "most": [column.most for column in columns],
    }
    remarks = [f"{c.name or f'Column {c.key}'}: {c.remark}" for c in columns if c.remark]
    return Table(title + ".", cells, [*remarks, *notes])
