"""Signals that stand in groups, as in a logger's file, or in a mapping of pandas' objects."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.data.cells import Column
from aemf.data.files.frames import column_of, path_of
from aemf.data.table import Key, LogColumns, MissingColumn, Request, locate_channel, matches
from aemf.data.time.units import time_column


class ChannelEntry(NamedTuple):
    """A channel that has not been read yet."""

    group: str
    name: str
    read: Callable[[], Column]
    #: Gives the times that were saved with it, if any were.
    clock: Callable[[], Column] | None = None
    aliases: tuple[str, ...] = ()

    @property
    def path(self) -> str:
        return f"{self.group}/{self.name}" if self.group else self.name


def chosen_among(entries: Sequence[ChannelEntry], keys: Sequence[Key]) -> list[ChannelEntry]:
    if not entries:
        raise MissingColumn("it holds no channels of numbers.")
    paths, aliases = [entry.path for entry in entries], [entry.aliases for entry in entries]
    return [entries[locate_channel(key, paths, aliases)] for key in keys]


def from_entries(entries: Sequence[ChannelEntry], request: Request) -> LogColumns:
    """A signal's time is the channel that was asked for, its own, or one named like a time."""
    if request.names_only:
        return LogColumns([], names=[entry.path for entry in entries], has_positions=False)
    if request.is_long:
        raise AemfError("it holds channels, and is no long table. Leave out names and values.")
    chosen = chosen_among(entries, request.signals)
    columns = [entry.read() for entry in chosen]
    readers = [_clock_of(entry, entries, request) for entry in chosen]
    clocks = [read() for read in readers if read is not None]
    lengths = ", ".join(f"{column.name!r} {len(column.cells)}" for column in columns)
    if not clocks:
        if len({len(column.cells) for column in columns}) > 1:
            raise AemfError(f"the signals have no times, and differ in length: {lengths}.")
        return LogColumns(columns)
    if len(clocks) < len(columns):
        raise AemfError(
            f"{chosen[readers.index(None)].path!r} has no times, though other signals have. Give "
            "each its own."
        )
    for column, clock in zip(columns, clocks):
        if len(clock.cells) != len(column.cells):
            raise AemfError(
                f"{column.name!r} has {len(column.cells)} values, but {clock.name!r} has "
                f"{len(clock.cells)} times. Name its own time."
            )
    return LogColumns(columns, clocks=clocks)


def _clock_of(
    signal: ChannelEntry, entries: Sequence[ChannelEntry], request: Request
) -> Callable[[], Column] | None:
    beside = [x for x in entries if x.group == signal.group and x is not signal]
    names = [entry.name for entry in beside]
    if request.time is not None:
        own = matches(request.time, names) if isinstance(request.time, str) else []
        return (beside[own[0]] if own else chosen_among(entries, [request.time])[0]).read
    if signal.clock is not None:
        return signal.clock
    time = time_column(names, [])
    return None if time is None else beside[names.index(time)].read


def from_series(log: Mapping[Any, Any], request: Request) -> LogColumns:
    """A Series is a channel, and a DataFrame is a group of them. The index is the time."""
    import pandas as pd

    entries = list[ChannelEntry]()
    for name, item in log.items():
        if isinstance(item, pd.DataFrame):
            entries += [_entry(str(name), path_of(label), x) for label, x in item.items()]
        elif isinstance(item, pd.Series) or np.ndim(np.asarray(item, object)) == 1:
            entries.append(_entry("", str(name), pd.Series(item)))
        else:
            raise AemfError(
                f"{name!r} is a {type(item).__name__}. Give each signal as a Series, with its "
                "times as the index."
            )
    return from_entries(entries, request)


def _entry(group: str, name: str, series: Any) -> ChannelEntry:
    import pandas as pd

    index, path = series.index, f"{group}/{name}" if group else name
    only_counts = index.name is None and index.dtype.kind == "i"
    only_counts = only_counts and index.equals(pd.RangeIndex(len(index)))

    def clock() -> Column:
        stamps = column_of(index.name or "", index.to_series())
        return Column(f"index of {path}", stamps.cells, stamps.rows, header=stamps.header)

    def read() -> Column:
        column = column_of(name, series)
        return Column(path, column.cells, column.rows, header=name)

    return ChannelEntry(group, name, read, None if only_counts else clock)
