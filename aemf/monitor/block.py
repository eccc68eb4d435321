"""The moving window as a python-control block."""

from typing import NamedTuple

import control
import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.models.boundary import signal_names
from aemf.monitor.setup import Setup
from aemf.monitor.sizing import FilterSizer, last_estimate

MAX_BLOCK_STATES = 2_000_000


class _BlockStep(NamedTuple):
    state_and_signals: Array
    next_state: Array
    outputs: Array


class Block:
    """Steps a sizer from the state that python-control hands in. Zero is its start."""

    def __init__(self, setup: Setup) -> None:
        setup.scheme.check_sampling(None)
        if setup.scheme.model.delays.estimated.any():
            raise AemfError(
                "A block has a fixed number of states, and filters for a delay that is a fault do "
                "not. Leave the delay out of faults, or use stream()."
            )
        self._scheme = setup.scheme
        #: Only its filters last from one step to the next, if the state names the same point.
        self._sizer, self._setup = FilterSizer(setup), setup
        self._first_state = self._sizer.packed()
        self._last: _BlockStep | None = None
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

    def _step(self, state: Array, signals: Array) -> _BlockStep:
        """python-control asks for each sample repeatedly, so the last answer is kept."""
        state, signals, last = np.ravel(state), np.ravel(signals), self._last
        asked = np.concatenate([state, signals])
        if last is None or not np.array_equal(last.state_and_signals, asked):
            if not np.isfinite(signals).all():
                raise AemfError(f"The block's inputs hold a non-finite value: {signals}.")
            self._sizer.unpack(state if state.any() else self._first_state)
            found = last_estimate(self._setup, self._sizer.take_quickly(np.r_[signals, 1.0]))
            outputs = np.nan_to_num(np.hstack(found))
            self._last = last = _BlockStep(asked, self._sizer.packed(), outputs)
        return last
