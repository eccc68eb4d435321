"""``aemf trend``; and what ``aemf estimate --history`` adds to its file."""

import argparse
import datetime
import os
from typing import Any

from aemf.base.errors import AemfError
from aemf.base.files import locked
from aemf.base.types import AbsoluteFault
from aemf.cli import output
from aemf.cli.parsing import Commands, for_each, number, share
from aemf.fit.estimate import Estimate
from aemf.history.entries import Time
from aemf.history.history import History, is_dated, trends_of


def add_parser(commands: Commands) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "trend",
        help="say which faults are moving in a history, and when they will reach a limit",
        description="The history is what 'aemf estimate --history' has written.",
    )
    add = parser.add_argument
    add("history", metavar="FILE", help="the history, such as rig.csv")
    add(
        "--limit",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=SIZE",
        help="the change at which a part is worn out, with its sign: K=-20%%",
    )
    add("--confidence", default="90%", metavar="SHARE", help="of the intervals; 90%% by default")
    output.add_plot_flag(parser)
    output.add_json_flag(parser)
    return parser


def run(options: argparse.Namespace) -> int:
    history, confidence = History.load(options.history), share(options.confidence, "--confidence")
    limits = {}
    for name, word in for_each(options.limit, history.names, "--limit", lambda x, _: x).items():
        is_absolute = isinstance(history.names[history.names.index(name)], AbsoluteFault)
        limits[name] = (number if is_absolute else share)(word, "--limit")
    forecasts = [history.time_to(name, limit, confidence) for name, limit in limits.items()]
    output.save_plot(options.plot, lambda: history.plot(limits=limits, confidence=confidence))
    if not options.json:
        lines = [*str(history).splitlines(), *(str(each).partition("\n")[0] for each in forecasts)]
        print(*lines, sep="\n")
        return 0
    trends = {
        x.name: {"changed": x.changed, "since": _plain(x.since), "rate": x.rate, "stderr": x.stderr}
        for x in trends_of(history)
    }
    of_limits = {
        x.name: {"limit": x.limit, "time": _plain(x.time), "interval": [*map(_plain, x.interval)]}
        for x in forecasts
    }
    data = {"names": history.names, "runs": len(history), "confidence": confidence}
    print(output.as_json(data | {"trends": trends, "limits": of_limits}))
    return 0


def add_history_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--history", metavar="FILE.csv", help="add the result to this history")
    parser.add_argument(
        "--at",
        type=_time,
        metavar="TIME",
        help="the run's time there: a number, a date such as 2025-03-31, or now. By default one "
        "more than the last, or now if the history has dates",
    )


def require_a_history(options: argparse.Namespace) -> None:
    """Refuse any other file at once, and not after a long fit."""
    if options.history is None and options.at is not None:
        raise AemfError("--at is a run's time in a history. Give --history too.")
    if options.history is not None:
        output.require_folder_of(options.history)
        _loaded(options.history)


def add_to_history(estimate: Estimate, options: argparse.Namespace) -> list[str]:
    """Gives a sentence on it, if there is a history."""
    if options.history is None:
        return []
    with locked(options.history):
        history, time = _loaded(options.history), options.at
        history.add(estimate, _time("now") if time is None and is_dated(history) else time)
        history.save(options.history)
    return [f"Added to {options.history}, which now has {output.counted(len(history), 'run')}."]


def _loaded(path: str) -> History:
    is_new = not os.path.exists(path) or (os.path.isfile(path) and not os.path.getsize(path))
    return History() if is_new else History.load(path)


def _time(word: str) -> Time:
    if word == "now":
        return datetime.datetime.now().replace(microsecond=0)
    try:
        return number(word, "--at")
    except AemfError:
        pass
    try:
        return datetime.datetime.fromisoformat(word)
    except ValueError:
        message = (
            f"give a number, a date such as 2025-03-31 or 2025-03-31T14:00, or now; got {word!r}"
        )
        raise argparse.ArgumentTypeError(message) from None


def _plain(time: Time) -> Any:
    return time.isoformat() if isinstance(time, datetime.datetime) else time
