"""The spans of a finished track. They are computed when alarms are asked for, not before."""

from collections.abc import Iterator

import numpy as np

from aemf.base.types import Array
from aemf.diagnosis.spans import Spans
from aemf.estimation.online.rows import FilterRun
from aemf.estimation.online.setup import Setup
from aemf.estimation.online.sweep import Stage, spoilt_by_gaps
from aemf.estimation.signals import Signals

#: Looks whose spans are held at once.
_LOOKS_AT_ONCE = 2048


def replay_spans(
    setup: Setup, signals: Signals, stages: list[Stage]
) -> Iterator[tuple[int, Spans | None]]:
    """For some looks at a time, in order: their number, and their spans if there are any."""
    window, hop, spoilt = setup.memory.length, setup.hop, spoilt_by_gaps(setup, signals)
    for samples, linearisation in stages:
        looks, sums = samples[::hop], setup.span_sums()
        if sums is None:
            yield len(looks), None
            continue
        begin = samples.start - window + 1
        run = FilterRun(linearisation.filters, window, begin)
        run.fit_initial_state(*signals.part(begin, begin + window))
        unused = window - setup.span_lengths[-1]
        for first in range(0, len(looks), _LOOKS_AT_ONCE):
            some = looks[first : first + _LOOKS_AT_ONCE]
            rows: Array = run.advance(*signals.part(begin + run.elapsed, some[-1] + 1)).columns.T
            with np.errstate(all="ignore"):
                spans = sums.extend(np.ascontiguousarray(rows[0 if first else unused :]))
            if spoilt is not None:
                spans.scores[spoilt[np.array(some)]] = np.nan
            yield len(some), spans
