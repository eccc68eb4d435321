"""The ``aemf`` command. Each of its commands is a module with `add_parser` and `run`."""

import sys
import warnings
from collections.abc import Sequence

from aemf import __version__
from aemf.base.errors import AemfError, AemfWarning
from aemf.cli import demo, estimate
from aemf.cli.parsing import Parser

_COMMANDS = (demo, estimate)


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


def _parser() -> Parser:
    parser = Parser(prog="aemf", description="Estimate which parameters of a plant have changed.")
    parser.add_argument("--version", action="version", version=f"aemf {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in _COMMANDS:
        command.add_parser(commands).set_defaults(run=command.run)
    return parser
