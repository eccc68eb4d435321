"""A nonlinear plant's windows, through a whole record."""

from collections.abc import Iterator

import numpy as np

from aemf.base.types import Array
from aemf.diagnosis.spans import Spans
from aemf.estimation.online.nonlinear.horizon import Horizon
from aemf.estimation.online.setup import Setup
from aemf.estimation.online.sweep import Piece, Stage
from aemf.estimation.signals import Signals


class HorizonSweep:
    """It serves a track as `Sweep` does. Each window is a stage, and stands until the next."""

    automatic = True

    def __init__(self, setup: Setup, signals: Signals) -> None:
        self._setup, self._signals = setup, signals
        self._looks = range(setup.memory.length - 1, len(signals), setup.hop)
        self.stages: list[Stage] = []
        self._richness = np.zeros(len(signals))
        self._new_columns: list[Array] = []  # at each look

    def __iter__(self) -> Iterator[Piece]:
        setup, horizon = self._setup, Horizon(self._setup)
        faults, new = slice(setup.scheme.unknowns.offset_count, None), setup.longest_span
        for look in self._looks:
            first = look + 1 - setup.memory.length
            solutions, gramian, columns = horizon.fit(first, self._signals.part(first, look + 1))
            samples = range(look, min(look + setup.hop, len(self._signals)))
            least = np.linalg.eigvalsh(gramian[faults, faults])[0]
            self._richness[samples] = np.sqrt(max(least, 0))
            self._new_columns.append(columns[len(columns) - new :].copy())
            new = setup.hop
            if solutions.determined.all():
                self.stages.append(Stage(samples, solutions.values[:, 0], solutions.values[:, 0]))
            held = solutions.at(np.zeros(len(samples), int))
            yield Piece(samples, held, error=None, looks=slice(1))

    def richness(self) -> Array:
        """See `Track.richness`."""
        return self._richness

    def spans(self) -> Iterator[tuple[range, Spans | None]]:
        """See `replay_spans`."""
        sums = self._setup.span_sums()
        yield self._looks, None if sums is None else sums.extend(np.concatenate(self._new_columns))
