"""Where steps begin."""

from collections.abc import Callable
from typing import NamedTuple

from aemf.base.types import Array

#: From times, states, inputs and parameters to the states' rates. Lanes are the last axis.
Rates = Callable[[Array, Array, Array, Array], Array]


class Starts(NamedTuple):
    """The last axis of each array is that of the lanes."""

    times: Array
    durations: Array
    states: Array
    inputs: Array
    slopes: Array  # of the inputs, over time
    parameters: Array

    def pick(self, lanes: Array | slice) -> "Starts":
        return Starts(*(array[..., lanes] for array in self))

    def moved(self, after: Array | float, change: Array | float) -> "Starts":
        """To a time `after` the start, when the states have moved by `change`."""
        inputs = self.inputs + after * self.slopes
        return self._replace(times=self.times + after, states=self.states + change, inputs=inputs)

    def rates(self, function: Rates, after: Array | float = 0, change: Array | float = 0) -> Array:
        """Where `moved` leads."""
        inputs = self.inputs + after * self.slopes
        return function(self.times + after, self.states + change, inputs, self.parameters)
