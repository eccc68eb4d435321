"""Signals that were logged on their own clocks, brought to one grid.

An output counts at its own times. An input holds until its next row, and so does a condition. The
record runs from the first reading at which every input is known to the last reading of all, and
steps as its fastest output does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aemf.base.errors import AemfError, warn
from aemf.base.types import Array
from aemf.data.cells import Column
from aemf.data.record import UnevenRows
from aemf.data.time import grid

#: An input has a clock of its own if it is blank in so many rows at least, and if this share of its
#: readings, or else of the outputs', is followed by such a blank. Lost samples come more rarely.
_FEWEST_BLANKS, _ALTERNATING = 10, 0.4
#: A signal is logged at a steady rate if this share of its steps is within half of the usual one.
_STEADY = 0.9


class Channel(NamedTuple):
    """One signal. A value that is NaN was lost."""

    name: str
    times: Array  # in seconds, on a scale that all channels share
    values: Array
    stamps: Column  # for messages about `times`

    def at(self, rows: Array) -> "Channel":
        return Channel(self.name, self.times[rows], self.values[rows], self.stamps.at(rows))


def are_merged_rows(signals: Sequence[Array], outputs: int, times: Array | None = None) -> bool:
    """Whether a table's blanks mean that a row is another signal's, and not that a sample was lost.

    Either an input takes turns with the outputs, or rows share their time where no output does.
    """
    is_read = [~np.isnan(signal) for signal in signals]
    if all(rows.all() for rows in is_read):
        return False
    readings = max(rows.sum() for rows in is_read[:outputs])
    for rows in is_read[outputs:]:
        turns = np.count_nonzero(rows[:-1] & ~rows[1:])
        if (~rows).sum() >= _FEWEST_BLANKS and turns >= _ALTERNATING * min(rows.sum(), readings):
            return True
    if times is None or (np.diff(times) > 0).all():
        return False
    return all((np.diff(times[rows]) > 0).all() for rows in is_read[:outputs])


def on_one_grid(
    channels: Sequence[Channel], counts: tuple[int, int], dt: float | None, notes: list[str]
) -> grid.Gridded:
    """`counts` are those of the outputs and the inputs, and conditions follow them."""
    channels = [_in_order(channel) for channel in channels]
    if all(np.array_equal(channel.times, channels[0].times) for channel in channels):
        times, signals = channels[0].times, [channel.values for channel in channels]
        stamps = channels[0].stamps
        return grid.uniform(times - times[0], signals, counts[0], stamps, notes, dt=dt)
    channels = [_without_repeats(channel, notes) for channel in channels]
    outputs, inputs = channels[: counts[0]], channels[counts[0] : sum(counts)]
    outputs = _once_inputs_are_known([_readings_of(output) for output in outputs], inputs, notes)
    fastest = max(outputs, key=lambda output: len(output.times))
    own_times = fastest.times - fastest.times[0]
    dt = dt or grid.step_of(own_times, fastest.stamps, []).dt
    start = min(output.times[0] for output in outputs)
    start = fastest.times[0] - dt * np.floor((fastest.times[0] - start) / dt + grid.JITTER)
    outputs, held = (
        [channel._replace(times=channel.times - start) for channel in group]
        for group in (outputs, channels[counts[0] :])
    )
    span = max(output.times[-1] for output in outputs)
    grid.require_few_points(span / dt + 1, own_times, len(channels), fastest.stamps)
    points = np.arange(round(span / dt) + 1) * dt
    notes.append(
        f"The signals have their own clocks, and were put on a grid of {dt:.6g} s. Each input "
        "holds until its next row, and estimate takes each output at its own times."
    )
    for channel in held[: counts[1]]:
        _tell_of_a_pause(channel, span, notes)
    readings = [_at_points(output, points, dt) for output in outputs]
    unread = points[np.isnan(readings).all(0)]
    held = [_switches_of(channel) for channel in held]
    means = [grid.mean_held(points, dt, channel.times, channel.values) for channel in held]
    rows = _uneven_rows(outputs, held[: counts[1]], unread, dt)
    return grid.Gridded([*readings, *means], dt, rows=rows)


def _in_order(channel: Channel) -> Channel:
    """A database may give the newest row first. Any other step back may be a clock's restart."""
    if not len(channel.times) or np.isnan(channel.values).all():
        raise AemfError(f"{channel.name!r} has no readings. Choose another signal.")
    steps = np.diff(channel.times)
    if (steps >= 0).all():
        return channel
    if (steps <= 0).all():
        return channel.at(np.arange(len(channel.times))[::-1])
    raise channel.stamps.problem(
        int((steps < 0).argmax()) + 1,
        f"is earlier than the row of {channel.name!r} before it: time must increase. Sort the log, "
        "or split it where the clock restarts.",
    )


def _without_repeats(channel: Channel, notes: list[str]) -> Channel:
    is_last = np.r_[np.diff(channel.times) > 0, True]
    if is_last.all():
        return channel
    notes.append(
        f"{(~is_last).sum()} row(s) of {channel.name!r} share their time with the next, which "
        "stands for them."
    )
    if (np.diff(channel.values)[~is_last[:-1]] != 0).any():
        warn(notes[-1])
    return channel.at(np.flatnonzero(is_last))


def _readings_of(output: Channel) -> Channel:
    is_read = ~np.isnan(output.values)
    return output if is_read.all() else output.at(np.flatnonzero(is_read))


def _switches_of(held: Channel) -> Channel:
    """Its first row, and those that change it."""
    return held.at(np.flatnonzero(np.r_[True, held.values[1:] != held.values[:-1]]))


def _once_inputs_are_known(
    outputs: list[Channel], inputs: Sequence[Channel], notes: list[str]
) -> list[Channel]:
    if not inputs:
        return outputs
    last = max(inputs, key=lambda channel: channel.times[0])
    if all(output.times[0] >= last.times[0] for output in outputs):
        return outputs
    kept = [output.at(np.flatnonzero(output.times >= last.times[0])) for output in outputs]
    for whole, part in zip(outputs, kept):
        if len(part.times) < min(len(whole.times), 2):
            raise AemfError(
                f"{whole.name!r} ends {max(last.times[0] - whole.times[-1], 0):.6g} s before "
                f"{last.name!r} begins. If their clocks count from different times, shift one."
            )
    skipped = sum(len(whole.times) - len(part.times) for whole, part in zip(outputs, kept))
    notes.append(f"Skipped {skipped} reading(s) from before the first row of {last.name!r}.")
    return kept


def _tell_of_a_pause(channel: Channel, span: float, notes: list[str]) -> None:
    """Of an input that is otherwise logged at a steady rate, and so may have changed unseen."""
    steps = np.diff(channel.times)
    if len(steps) < _FEWEST_BLANKS:
        return
    usual = np.median(steps)
    pauses = np.diff(np.clip(np.r_[channel.times, np.inf], 0, span))
    is_steady = np.mean(np.abs(steps / usual - 1) < 0.5) >= _STEADY
    if is_steady and pauses.max() > grid.LARGE_GAP * usual:
        notes.append(
            f"{channel.name!r} comes every {usual:.3g} s, but has no row for {pauses.max():.6g} s "
            f"from t = {max(channel.times[pauses.argmax()], 0):.6g} s. It was held. If it changed "
            "meanwhile, leave that part out."
        )
        warn(notes[-1])


def _at_points(output: Channel, points: Array, dt: float) -> Array:
    """NaN where no reading is near."""
    times, values = output.times, output.values
    if len(times) == len(points) and np.abs(times - points).max() <= grid.ON_THE_GRID * dt:
        return values
    if len(times) == 1:
        return np.where(np.abs(points - times[0]) <= dt / 2, values[0], np.nan)
    (found,), is_lost = grid.at_points(points, dt, times, [values], 1)
    found[is_lost | (points < times[0] - dt / 2) | (points > times[-1] + dt / 2)] = np.nan
    return found


def _uneven_rows(
    outputs: Sequence[Channel], inputs: Sequence[Channel], unread: Array, dt: float
) -> UnevenRows | None:
    """A row for each reading and each switch of an input; None if all of them are on the grid.

    The `unread` points of the grid get rows too, since the inputs are known there.
    """
    tick = grid.ON_THE_GRID * dt
    last = max(output.times[-1] for output in outputs)
    own_times = [*(channel.times for channel in (*outputs, *inputs)), unread]
    times = np.concatenate(own_times).clip(0, last + tick)  # an early switch is in force at 0
    if not grid.are_off_the_grid(times[times <= last], dt):
        return None
    ticks = np.round(times / tick)
    order = np.argsort(ticks, kind="stable")
    ticks = ticks[order]
    is_new, row_of = np.r_[True, ticks[1:] != ticks[:-1]], np.empty(len(order), int)
    row_of[order], ticks = np.cumsum(is_new) - 1, ticks[is_new]
    rows = np.split(row_of, np.cumsum([len(own) for own in own_times]))
    y, u = np.full((len(outputs), len(ticks)), np.nan), np.empty((len(inputs), len(ticks)))
    for signal, output, own in zip(y, outputs, rows):
        signal[own] = output.values
    for signal, channel, own in zip(u, inputs, rows[len(outputs) :]):
        signal[:] = np.repeat(channel.values, np.diff(np.r_[0, own[1:], len(ticks)]))
    kept = slice(max(own[-1] for own in rows[: len(outputs)]) + 1)
    return UnevenRows(ticks[kept] * tick, y[:, kept], u[:, kept])
