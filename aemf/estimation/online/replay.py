"""The spans of a finished track. They are computed when alarms are asked for, not before."""

from collections.abc import Iterator

import numpy as np

from aemf.base.types import Array
from aemf.diagnosis.spans import Spans
from aemf.estimation.online.rows import FilterRun
from aemf.estimation.online.setup import Setup
from aemf.estimation.signals import Signals

#: Looks whose spans are held at once.
_LOOKS_AT_ONCE = 2048


def replay_spans(
    setup: Setup, signals: Signals, spoilt: Array | None
) -> Iterator[tuple[range, Spans | None]]:
    """For some looks at a time, in order: their samples, and their spans if there are any."""
    window, sums = setup.memory.length, setup.span_sums()
    looks = range(window - 1, len(signals), setup.hop)
    if sums is None:
        yield looks, None
        return
    run = FilterRun(setup.linear.nominal(), window)
    run.fit_initial_state(*signals.part(0, window))
    run.advance(*signals.part(0, window - setup.span_lengths[-1]))  # before the first span
    for first in range(0, len(looks), _LOOKS_AT_ONCE):
        some = looks[first : first + _LOOKS_AT_ONCE]
        rows = run.advance(*signals.part(run.elapsed, some[-1] + 1)).columns.T
        spans = sums.extend(np.ascontiguousarray(rows))
        if spoilt is not None:
            spans.scores[spoilt[np.array(some)]] = np.nan
        yield some, spans
