"""The ``aemf`` command. Each of its commands is a module with `add_parser` and `run`.

However a command fails, it ends with one line on standard error.
"""

import importlib
import os
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from aemf import __version__
from aemf.base.errors import AemfError, AemfWarning
from aemf.cli.parsing import Parser

_COMMANDS = ("demo", "show", "calibrate", "estimate", "track", "trend", "design", "export")
#: Exit statuses. The shell's own are 128 and a signal's number, as for a reader that has gone.
_MISTAKE, _FAILED, _BY_A_SIGNAL, _PIPE_CLOSED = 2, 70, 128, 141


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a command as Ctrl-C does."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. A user's mistake gives one line on standard error, and status 2."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy console cannot show every name
            stream.reconfigure(errors="backslashreplace")
    try:
        return _run(sys.argv[1:] if arguments is None else list(arguments))
    except AemfError as error:
        return _end(f"error: {error}", _MISTAKE)
    except _Terminated:
        return _end("terminated.", _BY_A_SIGNAL + signal.SIGTERM)
    except KeyboardInterrupt:
        return _end("interrupted.", _BY_A_SIGNAL + signal.SIGINT)
    except BrokenPipeError:  # as after `| head`, where nothing has gone wrong
        _discard_the_output()
        return _PIPE_CLOSED
    except OSError as error:
        _discard_the_output()
        what = f"use {error.filename}" if error.filename else "write the output"
        return _end(f"error: Cannot {what}: {error.strerror or error}.", _MISTAKE)
    except MemoryError:
        return _end("error: The memory ran out. Use a shorter log or window.", _MISTAKE)
    except Exception as error:
        if os.environ.get("AEMF_TRACEBACK"):
            raise
        cause = f"{type(error).__name__}: {error}"
        return _end(f"failed: {cause}. Set AEMF_TRACEBACK=1 to see where.", _FAILED)


def _run(words: list[str]) -> int:
    if sys.stdout is None:
        raise AemfError("Standard output is closed. Send it to a file, or to /dev/null.")
    waiting: list[int] = []
    with _on_signals(waiting.append):  # a library that is interrupted as it loads may hide that
        parser = _parser()
    for number in waiting:
        _stop(number)
    try:
        with _on_signals(_stop), warnings.catch_warnings():
            options = parser.parse_args(words)
            options.command_line = shlex.join(["aemf", *words])
            warnings.simplefilter("ignore", AemfWarning)  # each is among the notes that are printed
            return int(options.run(options))
    finally:
        sys.stdout.flush()


def _parser() -> Parser:
    parser = Parser(prog="aemf", description="Estimate which parameters of a plant have changed.")
    parser.add_argument("--version", action="version", version=f"aemf {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in _COMMANDS:
        command = importlib.import_module(f"aemf.cli.{name}")
        command.add_parser(commands).set_defaults(run=command.run)
    return parser


@contextmanager
def _on_signals(handle: Callable[[int], None]) -> Iterator[None]:
    """For Ctrl-C and SIGTERM, unless the caller has ignored them or handles them itself."""
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    may_handle = threading.current_thread() is threading.main_thread()
    taken = [x for x, handler in usual.items() if may_handle and signal.getsignal(x) == handler]
    before = {x: signal.signal(x, lambda number, _: handle(number)) for x in taken}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _stop(number: int) -> None:
    raise _Terminated if number == signal.SIGTERM else KeyboardInterrupt


def _end(message: str, status: int) -> int:
    if sys.stderr is not None:
        with suppress(OSError):
            print("aemf:", *message.split(), file=sys.stderr)
    return status


def _discard_the_output() -> None:
    """If it cannot be written. Python would else try again as it exits, and complain."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
