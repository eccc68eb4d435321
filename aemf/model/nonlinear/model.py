"""The nonlinear model: a plant's functions, with faults that scale its parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.model.experiment import Experiment
from aemf.model.identifiability import Identifiability
from aemf.model.interface import NonlinearModel, PointFunction, PointFunctions
from aemf.model.noise import NoiseSource
from aemf.model.nonlinear.functions import Function, PlantFunctions
from aemf.model.nonlinear.simulation import simulate
from aemf.model.shifted import ShiftedModel
from aemf.numerics.batches.checked import Points


@dataclass(frozen=True, eq=False, kw_only=True)
class FunctionModel(ShiftedModel, NonlinearModel):
    """A fault f means ``nominal * (1 + f)``."""

    functions: PlantFunctions
    nominal: Array
    sources: tuple[NoiseSource, ...]
    #: The parameter behind each fault. A fault that only tries an explanation has none.
    parameters: tuple[str, ...]
    #: The labels of the plant's inputs, and where each stands in v.
    input_labels: tuple[str, ...]
    input_places: Array
    guess: Array | None = None
    #: The plant runs ``1 + f`` times as fast, if the last fault f is a time scale.
    has_time_scale: bool = False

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
        return self.functions.output(self._points(times, states, inputs, self._values(faults)))

    def functions_at(self, faults: Array) -> PointFunctions:
        values = self._values(faults[:, None])[:, 0].tolist()
        parameters = dict(zip(self.parameters, values))
        speed = values[-1] if self.has_time_scale else 1.0
        return PointFunctions(
            self._reporting(self.functions.update, "update function", parameters, speed),
            self._reporting(self.functions.output, "output function", parameters, 1.0),
        )

    def respond(self, experiment: Experiment) -> Array:
        return simulate(self, experiment)

    def identifiability(self, faults: Sequence[int]) -> Identifiability:
        """It depends on where the plant goes, so it is judged along each record."""
        return Identifiability(names=())

    def _with_family_extended(self, speed_power: int) -> Self:
        return replace(self, has_time_scale=bool(speed_power))

    def _values(self, faults: Array) -> Array:
        healthy, per_fault = self._physical
        return healthy + per_fault * faults

    @cached_property
    def _physical(self) -> tuple[Array, Array]:
        return (self.nominal * (1 + self.origin))[:, None], (self.nominal * self.unit)[:, None]

    def _points(self, times: Array, states: Array, inputs: Array, values: Array) -> Points:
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
