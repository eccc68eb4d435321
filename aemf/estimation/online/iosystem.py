"""A stream as a python-control block: pure functions of one flat state."""

from typing import NamedTuple

import control
import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.estimation.online.follower import Follower
from aemf.estimation.online.setup import Setup
from aemf.model.boundary import signal_names

MAX_BLOCK_STATES = 500_000


class _Step(NamedTuple):
    state_and_signals: Array
    next_state: Array
    outputs: Array


class Block:
    """Steps a copy of a follower from the state that python-control hands in. Zero is its start."""

    def __init__(self, setup: Setup) -> None:
        setup.scheme.check_sampling(None)
        if setup.scheme.model.delays.estimated.any():
            raise AemfError(
                "A block has a fixed number of states, and filters for a delay that is a fault do "
                "not. Leave the delay out of faults, or use stream()."
            )
        self._scheme = setup.scheme
        #: The last follower. Only its filters are used again, if the state names the same point.
        self._follower = Follower(setup, looks_wanted=False, fold=False)
        self._first_state = self._follower.packed()
        self._last: _Step | None = None
        if len(self._first_state) > MAX_BLOCK_STATES:
            raise AemfError(
                f"The block would have {len(self._first_state):,} states, past the limit of "
                f"{MAX_BLOCK_STATES:,}. Use a shorter window, or stream()."
            )

    def system(self, name: str | None) -> control.NonlinearIOSystem:
        """The block, with the signals' labels."""
        ports = self._scheme.ports
        # `control.interconnect` joins equal labels, and would feed an estimate into the plant.
        signals = signal_names(ports.outputs + ports.inputs + ports.disturbances)
        wanted = [*ports.faults, *(f"{fault}_stderr" for fault in ports.faults), "valid"]
        labels = [
            f"{label}_estimate" if label in signals else label for label in signal_names(wanted)
        ]
        return control.NonlinearIOSystem(
            self.advance,
            self.output,
            inputs=signal_names(ports.outputs + ports.inputs),
            outputs=signal_names([*signals, *labels])[len(signals) :],
            states=len(self._first_state),
            dt=self._scheme.dt,
            name=name,
        )

    def advance(self, time: float, state: Array, signals: Array, params: object) -> Array:
        """The next state."""
        return self._step(state, signals).next_state.copy()

    def output(self, time: float, state: Array, signals: Array, params: object) -> Array:
        """Faults, standard errors and validity; 0 if undetermined, since NaN breaks loops."""
        return self._step(state, signals).outputs.copy()

    def _step(self, state: Array, signals: Array) -> _Step:
        """python-control asks for each sample repeatedly, so the last answer is kept."""
        state, signals, last = np.ravel(state), np.ravel(signals), self._last
        asked = np.concatenate([state, signals])
        if last is None or not np.array_equal(last.state_and_signals, asked):
            if not np.isfinite(signals).all():
                raise AemfError(f"The block's inputs hold a non-finite value: {signals}.")
            self._follower = self._follower.unpacked(state if state.any() else self._first_state)
            faults, stderr, valid, _ = self._follower.take(np.r_[signals, 1.0])
            outputs = np.nan_to_num(np.r_[faults, stderr, valid])
            self._last = last = _Step(asked, self._follower.packed(), outputs)
        return last
