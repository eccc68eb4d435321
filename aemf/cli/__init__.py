"""The ``aemf`` command. Each of its commands is a module with `add_parser` and `run`."""

import os
import shlex
import sys
import warnings
from collections.abc import Sequence

from aemf import __version__
from aemf.base.errors import AemfError, AemfWarning
from aemf.cli import calibrate, demo, design, estimate, export, show, track, trend
from aemf.cli.parsing import Parser

_COMMANDS = (demo, show, calibrate, estimate, track, trend, design, export)
#: Exit statuses. The last two are the shell's own for Ctrl-C, and for a reader that has gone.
_MISTAKE, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. A user's mistake gives one line on standard error, and status 2."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy console cannot show every name
            stream.reconfigure(errors="backslashreplace")
    words = sys.argv[1:] if arguments is None else list(arguments)
    try:
        options = _parser().parse_args(words)
        options.command_line = shlex.join(["aemf", *words])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AemfWarning)  # each is among the notes that are printed
            status = int(options.run(options))
        sys.stdout.flush()
    except AemfError as error:
        print("aemf: error:", *str(error).split(), file=sys.stderr)
        return _MISTAKE
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes it again
        return _PIPE_CLOSED
    return status


def _parser() -> Parser:
    parser = Parser(prog="aemf", description="Estimate which parameters of a plant have changed.")
    parser.add_argument("--version", action="version", version=f"aemf {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in _COMMANDS:
        command.add_parser(commands).set_defaults(run=command.run)
    return parser
