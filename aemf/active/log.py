"""The samples of a running test."""

from typing import NamedTuple

import numpy as np

from aemf.base.checks import frozen
from aemf.base.types import Array
from aemf.data.record import Record
from aemf.models.ports import Ports

_FIRST_CAPACITY = 4096


class ActiveSignals(NamedTuple):
    """Each is ``(signals, time)``."""

    outputs: Array  # NaN where a reading was lost
    inputs: Array  # as applied
    excitation: Array  # the test's own part of the inputs: all of them, without a controller

    @property
    def length(self) -> int:
        return int(self.outputs.shape[1])

    def record(self, ports: Ports, dt: float) -> Record:
        """It can be made even if a sensor has given no reading at all."""
        silent = np.isnan(self.outputs).all(1, keepdims=True)
        record = Record(
            np.where(silent, 0.0, self.outputs),
            self.inputs,
            dt,
            output_labels=ports.outputs,
            input_labels=ports.inputs,
            missing="bridge",
            input_hold="zoh",
        )
        if silent.any():
            record.missing = frozen(np.isnan(np.vstack([self.outputs, self.inputs])))
        return record


class Log:
    """It only grows, so a fit elsewhere can read its finished samples without a copy."""

    def __init__(self, outputs: int, inputs: int) -> None:
        self.length = 0
        self._rows = ActiveSignals(
            *(np.empty((_FIRST_CAPACITY, n)) for n in (outputs, inputs, inputs))
        )

    def append(self, outputs: Array, inputs: Array, excitation: Array) -> None:
        if self.length == len(self._rows.outputs):
            self._rows = ActiveSignals(
                *(np.vstack([rows, np.empty(rows.shape)]) for rows in self._rows)
            )
        for rows, values in zip(self._rows, (outputs, inputs, excitation)):
            rows[self.length] = values
        self.length += 1

    def amend(self, inputs: Array, excitation: Array) -> None:
        """Replace the last sample's inputs."""
        self._rows.inputs[self.length - 1] = inputs
        self._rows.excitation[self.length - 1] = excitation

    def samples(self) -> ActiveSignals:
        return ActiveSignals(*(rows[: self.length].T for rows in self._rows))
