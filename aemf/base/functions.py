"""Users' functions: pickled even when they are lambdas, and evaluated on arrays of times."""

from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from aemf.base.checks import real_array
from aemf.base.errors import AemfError
from aemf.base.types import Array


class Portable:
    """A function that the standard `pickle` can carry, be it a lambda or a closure."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.function)

    def __setstate__(self, state: bytes) -> None:
        self.function = cloudpickle.loads(state)


def over_time(function: Callable[..., Any], times: Array, rows: int, name: str) -> Array:
    """`function` at each time, as ``(rows, time)``, whether or not it accepts arrays."""
    if not len(times):
        return np.zeros((rows, 0))

    def at(time: float) -> Array:
        value = real_array(function(time), f"{name} at t = {time:g}").ravel()
        if value.size != rows:
            raise AemfError(f"{name} must give {rows} value(s) at each time; it gave {value.size}.")
        return value

    last = at(float(times[-1]))
    if len(times) > rows + 1:
        try:
            values = np.atleast_2d(np.asarray(function(times.copy()), float))
        except (TypeError, ValueError, IndexError):
            values = np.empty(0)
        if values.shape == (rows, len(times)) and np.allclose(values[:, -1], last, atol=0):
            return real_array(values, name)
    return np.array([*(at(float(time)) for time in times[:-1]), last]).T
