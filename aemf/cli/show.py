"""``aemf show``."""

import argparse

from aemf.base.tables import Table
from aemf.cli import output
from aemf.cli.logs import LOG_HELP, add_format_flags, as_a_file, name_of, request_of
from aemf.cli.parsing import Commands
from aemf.data.contents import Contents, contents_of


def add_parser(commands: Commands) -> argparse.ArgumentParser:
    parser = commands.add_parser("show", help="list a log's columns and its sample time")
    parser.add_argument("log", metavar="LOG", help=LOG_HELP)
    output.add_json_flag(parser)
    add_format_flags(parser)
    return parser


def run(options: argparse.Namespace) -> int:
    with as_a_file(options.log) as file:
        contents = contents_of(file, request_of(options, []), options.time_unit)
    if options.json:
        columns = [column._asdict() for column in contents.columns]
        print(output.as_json(contents._asdict() | {"columns": columns}))
    else:
        print(_table(name_of(options.log), contents).text())
    return 0


def _table(path: str, contents: Contents) -> Table:
    columns, notes, dt, samples = contents
    title = f"{path}: {output.counted(len(columns), 'column')}"
    if dt is not None and samples is not None:
        title += (
            f", {samples} samples over {(samples - 1) * dt:g} s, with a sample time of {dt:g} s"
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
