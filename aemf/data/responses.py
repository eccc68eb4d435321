"""A python-control time response as a record."""

from typing import TypeAlias

import control
import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.data.record import Record

#: A log as users hand it over.
RecordLike: TypeAlias = Record | control.TimeResponseData

#: Samples that suffice to tell how the inputs were held, beside four for each state and input.
_ENOUGH_SAMPLES = 4096
#: An error this small beside the states is rounding.
_EXACT = 1e-11
#: The next input matters if it shrinks the error in predicting the next state this many times.
_MATTERS = 10


def as_record(value: RecordLike, name: str = "record") -> Record:
    """A `Record`, from one or from a `control.TimeResponseData`."""
    if not isinstance(value, control.TimeResponseData):
        remedy = "Make one with Record(outputs, inputs, dt) or read_log(path, ...)."
        checks.instance(value, name, Record, remedy)
        return value
    time = np.asarray(value.t, float)
    y, u = np.asarray(value.y), np.zeros((0, len(time))) if value.u is None else np.asarray(value.u)
    if y.ndim == 3 and y.shape[1] == 1:
        y, u = y[:, 0], u.reshape(len(u), len(time))
    if y.ndim == 3:
        raise AemfError(f"{name} holds {y.shape[1]} traces. Make a Record of each; pass a list.")
    steps = np.diff(time)
    if not len(steps) or np.ptp(steps) > 1e-6 * steps.mean():
        raise AemfError(
            f"{name} must have evenly spaced times. Simulate on a uniform grid, or hand "
            "its to_pandas() to read_log."
        )
    states = np.zeros((0, len(time))) if value.x is None else np.reshape(value.x, (-1, len(time)))
    return Record(
        y,
        None if value.u is None else u,
        steps.mean(),
        output_labels=value.output_labels,
        input_labels=None if value.u is None else value.input_labels,
        input_hold=_input_hold(states, np.atleast_2d(u)),
    )


def _input_hold(states: Array, inputs: Array) -> str | None:
    """How the simulator treated the inputs, if the states show it.

    A response does not say whether its system was discrete. But there the next state follows from
    the present state and input, and with inputs joined by lines it needs the next input too.
    """
    signals = np.vstack([states, inputs])[:, : _ENOUGH_SAMPLES + 4 * (len(states) + len(inputs))]
    if not len(states) or signals.shape[1] < 2 * (len(signals) + len(inputs)):
        return None
    if not np.isfinite(signals).all():
        return None
    signals = (signals / np.maximum(np.linalg.norm(signals, axis=1, keepdims=True), TINY)).T
    present, (next_states, next_inputs) = signals[:-1], np.split(signals[1:], [len(states)], 1)

    def error(regressors: Array, target: Array) -> float:
        solution = np.linalg.lstsq(regressors, target, rcond=_EXACT / 100)[0]
        return float(np.linalg.norm(target - regressors @ solution))

    if error(present, next_inputs) < _EXACT:  # as for a step: both would do
        return None
    if_held = error(present, next_states)
    if if_held < _EXACT:
        return "zoh"
    if_joined = error(np.hstack([present, next_inputs]), next_states)
    return "foh" if if_held > _MATTERS * if_joined else None
