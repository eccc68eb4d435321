"""The nonlinear model: a plant's functions, with faults that scale its parameters.

python-control joins an interconnection's parts with arrays of floats, which cannot hold a batch.
So the parts are evaluated one by one here, and joined in the same way.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import cloudpickle
import control
import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.models.identifiability import Identifiability
from aemf.models.interface import NonlinearModel, PointFunction, PointFunctions
from aemf.models.noise import NoiseSource
from aemf.models.nonlinear_simulation import simulate
from aemf.models.shifted import ShiftedModel
from aemf.models.simulation import Experiment
from aemf.numerics.batches.checked import CheckedFunction, Points


class Function(Protocol):
    """Of the time, the states, the inputs and some parameters."""

    @property
    def is_fast(self) -> bool:
        """Whether batches need no loop."""

    def __call__(self, points: Points) -> Array:
        """``(values, points)``, with NaN in the points where it fails."""

    def at_one(self, time: float, state: Array, inputs: Array, parameters: dict[str, Any]) -> Array:
        """It raises whatever the user's function does."""

    def verify(self, points: Points) -> bool:
        """Whether batches are right at every one of these. If not, they will be from now on."""


class PlantFunctions:
    """`update` gives the states' rates, or a discrete plant's next states."""

    def __init__(self, plant: control.NonlinearIOSystem, parameters: Mapping[str, Any]) -> None:
        self._plant, self.parameters = plant, copy.deepcopy(dict(parameters))
        self.update, self.output = _functions(plant, {}, self.parameters)

    def with_parameters(self, values: Mapping[str, float]) -> "PlantFunctions":
        return PlantFunctions(self._plant, self.parameters | dict(values))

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


def _functions(
    plant: Any, inherited: dict[str, Any], values: dict[str, Any]
) -> tuple[Function, Function]:
    """As in python-control, a part has its own parameters and those of the plants that hold it."""
    if isinstance(plant, control.StateSpace):
        return _Linear(plant.A, plant.B), _Linear(plant.C, plant.D)
    parameters = {name: values.get(name, x) for name, x in (plant.params | inherited).items()}
    states, outputs = plant.nstates or 0, plant.noutputs
    if isinstance(plant, control.InterconnectedSystem):
        joined = _Interconnection(plant, parameters, values)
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

    def verify(self, points: Points) -> bool:
        return True


#: Calls a part's function with its own states and inputs, at one point or at many.
_Call = Callable[[Function, Array, Array], Array]


class _Interconnection:
    def __init__(
        self, plant: control.InterconnectedSystem, own: dict[str, Any], values: dict[str, Any]
    ) -> None:
        self.parts = [_functions(part, own, values) for part in plant.syslist]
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

    def verify(self, points: Points) -> bool:
        verdicts = []

        def call(function: Function, states: Array, inputs: Array) -> Array:
            own = points._replace(states=states, inputs=inputs)
            verdicts.append(function.verify(own))
            return function(own)

        self._evaluate(call, points.states, points.inputs)
        return all(verdicts)


def _amplified(v: Array, gains: Array) -> Array:
    """The known inputs come first."""
    return np.concatenate([gains * v[: len(gains)], v[len(gains) :]])


@dataclass(frozen=True, eq=False, kw_only=True)
class FunctionModel(ShiftedModel, NonlinearModel):
    """Its faults move the parameters of `functions`."""

    functions: PlantFunctions
    zero_parameters: tuple[str, ...] = ()
    sources: tuple[NoiseSource, ...]
    #: The parameter behind each fault. A fault that only tries an explanation has none.
    parameters: tuple[str, ...]
    #: The labels of the plant's inputs, and where each stands in v.
    input_labels: tuple[str, ...]
    input_places: Array
    guess: Array | None = None
    #: The plant runs ``1 + f`` times as fast, if the last fault f is a time scale.
    has_time_scale: bool = False
    #: Whether the last faults are those of `with_gains`.
    has_gains: bool = False

    @property
    def order(self) -> int:
        return len(self.states)

    @property
    def noise_sources(self) -> tuple[NoiseSource, ...]:
        return self.sources

    @property
    def first_state(self) -> Array | None:
        return self.guess

    def update(self, times: Array, states: Array, inputs: Array, faults: Array) -> Array:
        values = self._values(faults)
        rates = self.functions.update(self._points(times, states, inputs, values))
        return rates * values[-1] if self.has_time_scale else rates

    def output(self, times: Array, states: Array, inputs: Array, faults: Array) -> Array:
        values = self._values(faults)
        outputs = self.functions.output(self._points(times, states, inputs, values))
        return outputs * self._gains(values)[0] if self.has_gains else outputs

    def verify(self, times: Array, states: Array, inputs: Array, faults: Array) -> bool:
        points = self._points(times, states, inputs, self._values(faults))
        verdicts = self.functions.update.verify(points), self.functions.output.verify(points)
        return all(verdicts)

    def functions_at(self, faults: Array) -> PointFunctions:
        values = self._values(faults[:, None])[:, 0].tolist()
        parameters = dict(zip(self.parameters, values))
        speed = values[-1] if self.has_time_scale else 1.0
        update = self._reporting(self.functions.update, "update function", parameters, speed)
        output = self._reporting(self.functions.output, "output function", parameters, 1.0)
        if not self.has_gains:
            return PointFunctions(update, output)
        of_outputs, of_inputs = self._gains(np.array(values))
        return PointFunctions(
            lambda time, state, v: update(time, state, _amplified(v, of_inputs)),
            lambda time, state, v: of_outputs * output(time, state, _amplified(v, of_inputs)),
        )

    def respond(self, experiment: Experiment) -> Array:
        return simulate(self, experiment)

    def identifiability(
        self, faults: Sequence[int], *, trust_noise: bool = True
    ) -> Identifiability:
        """It depends on where the plant goes, so it is judged along each record."""
        return Identifiability(names=())

    def _with_family_extended(self, speed_power: int) -> Self:
        return replace(self, has_time_scale=bool(speed_power))

    def _with_family_amplified(self) -> Self:
        return replace(self, has_gains=True)

    def _gains(self, values: Array) -> list[Array]:
        """Of the outputs, and of the known inputs."""
        return np.split(values[len(self.parameters) :], [self.ports.sizes.y])

    def _values(self, faults: Array) -> Array:
        healthy, per_fault = self._physical
        return healthy + per_fault * faults

    @cached_property
    def _physical(self) -> tuple[Array, Array]:
        physical = self.physical_values()
        assert physical is not None
        return physical.healthy[:, None], physical.per_fault[:, None]

    def _points(self, times: Array, states: Array, inputs: Array, values: Array) -> Points:
        if self.has_gains:
            inputs = _amplified(inputs, self._gains(values)[1])
        return Points(times, states, inputs[self.input_places], dict(zip(self.parameters, values)))

    def _reporting(
        self, function: Function, name: str, parameters: dict[str, float], factor: float
    ) -> PointFunction:
        def call(time: float, state: Array, v: Array) -> Array:
            inputs = v[self.input_places]
            try:
                value = function.at_one(time, state, inputs, parameters)
            except Exception as error:
                what = f"raised {type(error).__name__} ({error})"
                raise self._failure(f"{name} {what}", time, state, inputs, parameters) from error
            if not math.isfinite(sum(value.tolist())):
                raise self._failure(f"{name} gave {value}", time, state, inputs, parameters)
            return value if factor == 1 else factor * value

        return call

    def _failure(
        self, what: str, time: float, state: Array, inputs: Array, parameters: dict[str, float]
    ) -> AemfError:
        def listed(names: Sequence[str], values: Sequence[float] | Array) -> str:
            return (
                ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values)) or "none"
            )

        return AemfError(
            f"The plant's {what} at t = {time:.6g}, with the state {listed(self.states, state)}, "
            f"the input {listed(self.input_labels, inputs)} and the parameters "
            f"{listed(list(parameters), list(parameters.values()))}. It must give one finite "
            "number for each state or output. If the plant cannot get there, guard the function, "
            "as by sqrt(max(x, 0)), or give initial_state or bounds."
        )
