"""``aemf show``."""

import argparse
import os
from collections.abc import Sequence

from aemf.base.errors import AemfError
from aemf.base.tables import Table
from aemf.cli import output
from aemf.cli.logs import LOG_HELP, add_format_flags, request_of
from aemf.cli.parsing import Commands
from aemf.data.contents import Summary, summaries
from aemf.data.logs import NoTime, read_log
from aemf.data.names import Key
from aemf.data.record import Record
from aemf.data.time.column import time_column


def add_parser(commands: Commands) -> argparse.ArgumentParser:
    parser = commands.add_parser("show", help="list a log's columns and its sample time")
    parser.add_argument("log", metavar="LOG", help=LOG_HELP)
    output.add_json_flag(parser)
    add_format_flags(parser)
    return parser


def run(options: argparse.Namespace) -> int:
    path = options.log
    if path == "-" or (os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))):
        raise AemfError("show reads a file more than once, and a pipe cannot be. Save it first.")
    request = request_of(options, [])
    columns = summaries(path, request._replace(time=None))
    time = request.time
    if time is None:
        time = time_column([column.name for column in columns], [])
    record, notes = None, list[str]()
    try:
        record = _timed(options, columns, request.time, time)
        notes += record.notes
    except NoTime:
        notes.append("No column is named like a time. Other commands will need --time or --dt.")
    except AemfError as error:
        if request.time is not None:
            raise
        notes.append(f"The sample time is unknown. {error}")
    if options.json:
        listed = [column._asdict() for column in columns]
        dt, samples = (None, None) if record is None else (record.dt, len(record))
        print(output.as_json({"columns": listed, "dt": dt, "samples": samples, "notes": notes}))
    else:
        print(_table(path, columns, record, notes).text())
    return 0


def _timed(
    options: argparse.Namespace, columns: Sequence[Summary], given: Key | None, likely: Key | None
) -> Record:
    """The longest column of numbers, with the time that the other commands would take."""
    numeric = [column for column in columns if column.least is not None]
    if not numeric:
        raise AemfError("No column holds numbers.")
    signal = max(numeric, key=lambda column: (likely not in (column.name, column.key), column.rows))

    def read(time: Key | None) -> Record:
        return read_log(
            options.log,
            outputs=[signal.key],
            inputs=None,
            time=time,
            time_unit=options.time_unit,
            decimal=options.decimal,
            encoding=options.encoding,
            sheet=options.sheet,
            missing="bridge",
        )

    try:
        return read(given)
    except NoTime:
        if likely is None:
            raise
        return read(likely)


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
