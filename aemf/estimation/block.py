"""A stream as a python-control block: pure functions of one flat state."""

import copy
from typing import Any

import control
import numpy as np

from aemf.base.checks import Array
from aemf.base.errors import AemfError
from aemf.estimation.stream import Stream, Update
from aemf.model.boundary import signal_names

MAX_BLOCK_STATES = 500_000


class Block:
    """Steps a copy of a stream from the state that python-control hands in. Zero is its start."""

    def __init__(self, stream: Stream) -> None:
        stream._may_speed_up = False  # the dense form keeps its state elsewhere
        self._blank = stream
        self._start = self._pack(stream)
        self._last: tuple[Array, Array, Update] | None = None
        if len(self._start) > MAX_BLOCK_STATES:
            raise AemfError(
                f"The block would have {len(self._start):,} states, past the limit of "
                f"{MAX_BLOCK_STATES:,}. Use a shorter window, or stream()."
            )

    def system(self, name: str | None) -> control.NonlinearIOSystem:
        """The block, with the signals' labels."""
        scheme, faults = self._blank._scheme, self._blank.names
        return control.NonlinearIOSystem(
            self.advance,
            self.output,
            inputs=signal_names(scheme.system.outputs + scheme.system.inputs),
            outputs=signal_names([*faults, *(f"{fault}_stderr" for fault in faults), "valid"]),
            states=len(self._start),
            dt=scheme.dt,
            name=name,
        )

    def advance(self, time: float, state: Array, signals: Array, params: Any) -> Array:
        """The next state."""
        return self._step(state, signals)[0].copy()

    def output(self, time: float, state: Array, signals: Array, params: Any) -> Array:
        """Faults, standard errors and validity; zeros while invalid, since NaN breaks loops."""
        update = self._step(state, signals)[1]
        return np.nan_to_num(np.r_[update.faults, update.stderr, update.valid])

    def _step(self, state: Array, signals: Array) -> tuple[Array, Update]:
        key, last = np.concatenate([np.ravel(state), np.ravel(signals)]), self._last
        if last is None or not np.array_equal(last[0], key):  # each sample is asked for repeatedly
            stream = self._unpack(key[: len(self._start)])
            update = stream.update(*np.split(key[len(self._start) :], [stream._sizes.y]))
            self._last = last = key, self._pack(stream), update
        return last[1], last[2]

    @staticmethod
    def _arrays(stream: Stream) -> list[tuple[Any, str]]:
        """Where a stream keeps its state, apart from two numbers and the sums it can rebuild."""
        rows, own = stream._rows, ("_first_window", "_ring", "_head")
        others = [(rows, "state"), (rows.transient, "factor"), (rows.transient, "mean")]
        return [(stream, name) for name in own] + others

    def _pack(self, stream: Stream) -> Array:
        arrays = [getattr(owner, name).ravel() for owner, name in self._arrays(stream)]
        return np.concatenate([[stream._count, stream._widening], *arrays])

    def _unpack(self, state: Array) -> Stream:
        stream, state = copy.copy(self._blank), state if round(state[0]) else self._start
        stream._rows = copy.copy(stream._rows)
        stream._rows.transient = copy.copy(stream._rows.transient)
        stream._count, stream._widening, position = round(state[0]), float(state[1]), 2
        for owner, name in self._arrays(stream):
            blank = getattr(owner, name)
            setattr(
                owner, name, state[position : position + blank.size].reshape(blank.shape).copy()
            )
            position += blank.size
        stream._tails = np.zeros(stream._tails.shape)
        if stream._count >= stream._memory.length:
            stream._rows.count = stream._count
            if not stream._memory.forgetting:
                stream._sum_tails()
        return stream
