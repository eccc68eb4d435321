"""The two functions of a python-control plant, at one point and at many.

python-control joins an interconnection's parts with arrays of floats, which cannot hold a batch.
So the parts are evaluated one by one here, and joined in the same way.
"""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import cloudpickle
import control
import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.numerics.batches.checked import CheckedFunction, Points


class Function(Protocol):
    """Of the time, the states, the inputs and some parameters."""

    @property
    def is_fast(self) -> bool:
        """Whether batches need no loop."""

    def __call__(self, points: Points) -> Array:
        """``(values, lanes)``, with NaN in the lanes where it fails."""

    def at_one(self, time: float, state: Array, inputs: Array, parameters: dict[str, Any]) -> Array:
        """It raises whatever the user's function does."""


class PlantFunctions:
    """`update` gives the states' rates, or a discrete plant's next states."""

    def __init__(self, plant: control.NonlinearIOSystem, parameters: Mapping[str, Any]) -> None:
        self._plant, self.parameters = plant, copy.deepcopy(dict(parameters))
        self.update, self.output = _functions(plant, self.parameters)

    def __reduce__(self) -> tuple[Callable[[bytes], "PlantFunctions"], tuple[bytes]]:
        return _unpickled, (cloudpickle.dumps((self._plant, self.parameters)),)


def parameters_of(plant: Any) -> dict[str, Any]:
    """With the numbers on which its parts agree: python-control 0.10.1 does not gather them."""
    parts = [parameters_of(part) for part in getattr(plant, "syslist", ())]
    agreed = {
        name: value
        for part in parts
        for name, value in part.items()
        if np.isscalar(value) and all(np.array_equal(x.get(name, value), value) for x in parts)
    }
    return agreed | dict(plant.params)


def _unpickled(state: bytes) -> PlantFunctions:
    return PlantFunctions(*cloudpickle.loads(state))


def _functions(plant: Any, given: dict[str, Any]) -> tuple[Function, Function]:
    """As in python-control, the parameters of an interconnection overrule those of its parts."""
    if isinstance(plant, control.StateSpace):
        return _Linear(plant.A, plant.B), _Linear(plant.C, plant.D)
    parameters, states, outputs = plant.params | given, plant.nstates or 0, plant.noutputs
    if isinstance(plant, control.InterconnectedSystem):
        joined = _Interconnection(plant, parameters)
        return _Joined(joined, joined.update), _Joined(joined, joined.output)
    update: Function = _Linear(np.zeros((0, 0)), np.zeros((0, plant.ninputs)))
    if states:
        update = CheckedFunction(plant.updfcn, parameters, states)
    if plant.outfcn is None:
        return update, _Linear(np.eye(outputs, states), np.zeros((outputs, plant.ninputs)))
    return update, CheckedFunction(plant.outfcn, parameters, outputs)


class _Linear:
    is_fast = True

    def __init__(self, on_states: Array, on_inputs: Array) -> None:
        self._on_states, self._on_inputs = np.array(on_states), np.array(on_inputs)

    def __call__(self, points: Points) -> Array:
        return self._on_states @ points.states + self._on_inputs @ points.inputs

    def at_one(self, time: float, state: Array, inputs: Array, parameters: dict[str, Any]) -> Array:
        return self._on_states @ state + self._on_inputs @ inputs


#: Calls a part's function with its own states and inputs, at one point or at many.
_Call = Callable[[Function, Array, Array], Array]


class _Interconnection:
    def __init__(self, plant: control.InterconnectedSystem, parameters: dict[str, Any]) -> None:
        self.parts = [_functions(part, parameters) for part in plant.syslist]
        self._state_edges = np.cumsum([part.nstates or 0 for part in plant.syslist])[:-1]
        self._input_edges = np.cumsum([part.ninputs for part in plant.syslist])[:-1]
        self._connections, self._to_inputs = plant.connect_map.copy(), plant.input_map.copy()
        self._to_outputs = plant.output_map.copy()

    def update(self, call: _Call, states: Array, inputs: Array) -> Array:
        return self._of_parts(0, call, states, self._signals(call, states, inputs)[1])

    def output(self, call: _Call, states: Array, inputs: Array) -> Array:
        return self._to_outputs @ np.concatenate(self._signals(call, states, inputs))

    def _signals(self, call: _Call, states: Array, inputs: Array) -> tuple[Array, Array]:
        """The parts' outputs and inputs. Each round carries them through one more part."""
        from_outside = inner = self._to_inputs @ inputs
        for _ in range(len(self.parts) + 1):
            outputs = self._of_parts(1, call, states, inner)
            before, inner = inner, self._connections @ outputs + from_outside
            if np.array_equal(before, inner, equal_nan=True):
                return outputs, inner
        raise AemfError("The plant has an algebraic loop. Put a lag in it, or solve it by hand.")

    def _of_parts(self, which: int, call: _Call, states: Array, inputs: Array) -> Array:
        own = zip(np.split(states, self._state_edges), np.split(inputs, self._input_edges))
        return np.concatenate([call(part[which], x, u) for part, (x, u) in zip(self.parts, own)])


class _Joined:
    """One of an interconnection's two functions."""

    def __init__(
        self, joined: _Interconnection, evaluate: Callable[[_Call, Array, Array], Array]
    ) -> None:
        self._joined, self._evaluate = joined, evaluate

    @property
    def is_fast(self) -> bool:
        return all(function.is_fast for part in self._joined.parts for function in part)

    def __call__(self, points: Points) -> Array:
        def call(function: Function, states: Array, inputs: Array) -> Array:
            return function(points._replace(states=states, inputs=inputs))

        return self._evaluate(call, points.states, points.inputs)

    def at_one(self, time: float, state: Array, inputs: Array, parameters: dict[str, Any]) -> Array:
        def call(function: Function, own_state: Array, own_inputs: Array) -> Array:
            return function.at_one(time, own_state, own_inputs, parameters)

        return self._evaluate(call, state, inputs)
