"""A stream as a python-control block: pure functions of one flat state."""

from typing import NamedTuple

import control
import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.estimation.online.memory import Memory
from aemf.estimation.online.stream import Stream, Update, packed_state, with_state
from aemf.generators.scheme import Scheme
from aemf.model.boundary import signal_names

MAX_BLOCK_STATES = 500_000


class _Step(NamedTuple):
    state_and_signals: Array
    next_state: Array
    update: Update


class Block:
    """Steps a copy of a stream from the state that python-control hands in. Zero is its start."""

    def __init__(self, scheme: Scheme, memory: Memory) -> None:
        self._scheme = scheme
        self._blank = Stream(scheme, memory, false_alarm_rate=None, fold=False)
        self._first_state = packed_state(self._blank)
        self._last: _Step | None = None
        if len(self._first_state) > MAX_BLOCK_STATES:
            raise AemfError(
                f"The block would have {len(self._first_state):,} states, past the limit of "
                f"{MAX_BLOCK_STATES:,}. Use a shorter window, or stream()."
            )

    def system(self, name: str | None) -> control.NonlinearIOSystem:
        """The block, with the signals' labels."""
        ports = self._scheme.ports
        stderr_names = [f"{fault}_stderr" for fault in ports.faults]
        return control.NonlinearIOSystem(
            self.advance,
            self.output,
            inputs=signal_names(ports.outputs + ports.inputs),
            outputs=signal_names([*ports.faults, *stderr_names, "valid"]),
            states=len(self._first_state),
            dt=self._scheme.dt,
            name=name,
        )

    def advance(self, time: float, state: Array, signals: Array, params: object) -> Array:
        """The next state."""
        return self._step(state, signals).next_state.copy()

    def output(self, time: float, state: Array, signals: Array, params: object) -> Array:
        """Faults, standard errors and validity; zeros while invalid, since NaN breaks loops."""
        update = self._step(state, signals).update
        return np.nan_to_num(np.r_[update.faults, update.stderr, update.valid])

    def _step(self, state: Array, signals: Array) -> _Step:
        """python-control asks for each sample repeatedly, so the last answer is kept."""
        state, signals, last = np.ravel(state), np.ravel(signals), self._last
        asked = np.concatenate([state, signals])
        if last is None or not np.array_equal(last.state_and_signals, asked):
            stream = with_state(self._blank, state if state.any() else self._first_state)
            y, u = np.split(signals, [self._scheme.sizes.y])
            update = stream.update(y, u)
            self._last = last = _Step(asked, packed_state(stream), update)
        return last
