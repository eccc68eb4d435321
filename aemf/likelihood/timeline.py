"""How a run is cut up in time: into segments, and each of those into the steps between nodes.

Each *segment* gets an unknown initial state of its own. Its *nodes* are the rows, the switches of
delayed inputs, and the moments at which delayed outputs were taken. From one node to the next every
input is constant or straight, so each step is exact. Time is counted in samples.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aemf.base.types import Array
from aemf.data.record import KnownStart
from aemf.likelihood.run import Run, intervals

#: With every output missing for this many samples, a new state costs less than solving for them.
_LONG_GAP = 32
#: The entries of a segment's band, 256 MB, and the rows that keep a narrow one in the cache.
_BAND_ENTRIES, _LONGEST_BAND = 2**25, 2**14
#: Decimals to which times are rounded, so that equal ones are one node and equal steps one step.
_TIME_DECIMALS, _STEP_DECIMALS = 9, 8
#: A node this near to a switch is not before it.
AT_A_SWITCH = 1e-7


class Segment(NamedTuple):
    """The rows from `start` to before `stop`."""

    start: int
    stop: int

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    def inputs_of(self, run: Run) -> Array:
        """The known inputs, ``(inputs, time)``."""
        return np.reshape([row[self.rows] for row in run.inputs], (-1, self.stop - self.start))


def between_gaps(is_blank: ArrayLike) -> list[Segment]:
    """What the long gaps leave, given which rows are of no use."""
    edges = np.r_[0, intervals(is_blank, least=_LONG_GAP).ravel(), np.size(is_blank)]
    return [Segment(start, stop) for start, stop in edges.reshape(-1, 2).tolist() if start < stop]


def split_for_a_band(segment: Segment, *, block: int) -> list[Segment]:
    """Into equal ones whose band fits in memory, with `block` unknowns at each row."""
    longest = min(_LONGEST_BAND, _BAND_ENTRIES // (3 * block**2))
    cuts = np.linspace(*segment, -((segment.start - segment.stop) // longest) + 1).astype(int)
    return [Segment(int(start), int(stop)) for start, stop in zip(cuts, cuts[1:])]


class Timeline(NamedTuple):
    """Arrays have a row for each node."""

    times: Array  # from the record's start
    durations: Array  # to the next node
    is_row: Array
    inputs: Array
    input_slopes: Array
    unknown: Array  # which inputs are lost, or from before the record
    readings: Array
    measured: Array  # which readings count
    #: The node of each logged reading, ``(outputs, rows)``.
    nodes: Array
    known_start: KnownStart | None

    def at_nodes(self, of_rows: Array) -> Array:
        """A value for each row, as one for each node."""
        return np.interp(self.times, self.times[self.nodes[0]], of_rows)


def timeline_of(run: Run, segment: Segment, delays: Array, events: ArrayLike = ()) -> Timeline:
    """`delays` are those of ``[y; u]``, and `events` more times that are nodes. Both in samples."""
    z, missing = run.samples(*segment)
    outputs, rows = len(run.outputs), z.shape[1]
    missing = np.zeros((len(z) - 1, rows), bool) if missing is None else missing
    times = run.first + np.arange(*segment, dtype=float)
    times = times if run.times is None else run.times[segment.rows]
    start, times = times[0], times - times[0]
    u, lost, slopes = z[outputs:-1], missing[outputs:], np.zeros((len(z) - 1 - outputs, rows))
    if run.input_hold == "foh":
        slopes[:, :-1] = np.diff(u) / np.diff(times)
        lost = lost | np.pad(lost[:, 1:], ((0, 0), (0, 1)))

    before_the_first = -np.arange(1, int(delays[:outputs].max()) + 1)
    row_times = np.round(np.r_[times, before_the_first], _TIME_DECIMALS)
    reading_times = np.round(times - delays[:outputs, None], _TIME_DECIMALS)
    switches = _changes(u) | _changes(slopes) | _changes(lost) | lost
    switch_times = np.round(times + delays[outputs:, None], _TIME_DECIMALS)
    switch_times = switch_times[switches & (switch_times < times[-1])]
    events = np.round(np.asarray(events) - start, _TIME_DECIMALS)
    events = events[(events > 0) & (events < times[-1])]
    nodes = np.unique(np.r_[row_times, reading_times.ravel(), switch_times, events])

    logged_at = nodes - delays[outputs:, None]
    row = np.searchsorted(times, logged_at + AT_A_SWITCH) - 1
    each, known_row = np.arange(len(u))[:, None], np.maximum(row, 0)
    node_slopes = np.where(row < 0, 0.0, slopes[each, known_row])
    reading_nodes, each_output = np.searchsorted(nodes, reading_times), np.arange(outputs)[:, None]
    readings, measured = np.zeros((len(nodes), outputs)), np.zeros((len(nodes), outputs), bool)
    readings[reading_nodes, each_output] = z[:outputs]
    measured[reading_nodes, each_output] = ~missing[:outputs]
    durations = np.maximum(np.round(np.diff(nodes), _STEP_DECIMALS), 10.0**-_TIME_DECIMALS)
    return Timeline(
        times=start + nodes,
        durations=np.r_[durations, durations[-1:] if len(durations) else 1.0],
        is_row=np.isin(nodes, row_times),
        inputs=(u[each, known_row] + node_slopes * (logged_at - times[known_row])).T,
        input_slopes=node_slopes.T,
        unknown=((row < 0) | lost[each, known_row]).T,
        readings=readings,
        measured=measured,
        nodes=reading_nodes,
        known_start=None if segment.start else run.known_start,
    )


def _changes(values: Array) -> Array:
    """Where each row differs from the one before. The first does."""
    return np.pad(values[:, 1:] != values[:, :-1], ((0, 0), (1, 0)), constant_values=True)
