"""What the rest of the package may ask of a plant.

Users hold a `System`, such as a `DAESystem`, which checks their arguments. Behind it stands a
`Model`, which `model_of` hands to the layers above. They use a plant through this file alone.

`Model` asks only for what any plant can give, linear or not. Code that needs matrices says so by
calling `Model.linear`, where a nonlinear plant refuses with the remedy.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.tables import Tabular
from aemf.base.types import AbsoluteFault, Array
from aemf.models.identifiability import Identifiability
from aemf.models.noise import NoiseSource
from aemf.models.nominal import Ranges
from aemf.models.ports import Delays, Ports
from aemf.models.simulation import Experiment, Plants
from aemf.numerics.lti import LTI

#: The scale of a fault that moves only entries that are zero, and so has no natural size.
_UNKNOWN_SCALE = 1e-6


class PhysicalValues(NamedTuple):
    """The parameters behind the faults: at faults f they are ``healthy + f * per_fault``."""

    healthy: Array
    per_fault: Array


@dataclass(frozen=True, eq=False)
class Model(ABC):
    """A plant whose parameters are moved by a vector of faults. It never changes."""

    ports: Ports

    @abstractmethod
    def at(self, faults: Array) -> Self:
        """The model with these faults built in. Its own faults add to them."""

    @abstractmethod
    def rebased(self, healthy: Array) -> Self:
        """Like `at`, but a fault that was a relative change is now relative to its new value."""

    @abstractmethod
    def unit_after_rebasing(self, healthy: Array) -> Array:
        """One unit of each fault of `rebased`, in this model's."""

    @abstractmethod
    def physical_values(self) -> PhysicalValues | None:
        """The parameters behind the faults, if the model was built from any."""

    @property
    @abstractmethod
    def order(self) -> int:
        """The number of states."""

    @property
    @abstractmethod
    def noise_sources(self) -> tuple[NoiseSource, ...]:
        """The entries of w, which are independent."""

    @property
    def state_names(self) -> tuple[str, ...]:
        """A label for each state."""
        return tuple(f"x[{i}]" for i in range(self.order))

    @property
    def first_state(self) -> Array | None:
        """The user's guess of the state at the start of a record, if there is one."""
        return None

    @property
    def noise_on_outputs(self) -> Array:
        """What each source adds to each reading directly, ``(outputs, sources)``."""
        sources = self.noise_sources
        is_own = [[s.kind == "sensor" and s.name == y for s in sources] for y in self.ports.outputs]
        return np.array(is_own) * np.array([source.level for source in sources])

    @property
    def has_process_noise(self) -> bool:
        """Whether any noise reaches the states."""
        return any(source.kind != "sensor" and source.level for source in self.noise_sources)

    @property
    def feedthrough(self) -> bool:
        """Whether the inputs are known to reach the outputs within the same sample."""
        return False

    @property
    def is_absolute(self) -> Array:
        """Which faults are added to their parameters."""
        return np.array([isinstance(name, AbsoluteFault) for name in self.ports.faults], bool)

    @property
    def is_relative(self) -> Array:
        """Which faults f multiply something by ``1 + f``, as far as the model shows."""
        return ~self.is_absolute

    @property
    def zero_parameters(self) -> tuple[str, ...]:
        """Parameters that would have been faults, had they not been 0."""
        return ()

    def parameter_sizes(self, faults: Array) -> Array:
        """How large each parameter is at these faults, in the faults' units."""
        return np.where(
            self.is_absolute, np.abs(faults) + 1 / self.fault_scales, np.abs(1 + faults)
        )

    @property
    def fault_scales(self) -> Array:
        """The largest relative change that a unit of each fault makes in the model, at most 1.

        Of an absolute fault, it is the inverse of its typical size.
        """
        return np.ones(len(self.ports.faults))

    @property
    def ranges(self) -> Ranges:
        """The values that the faults may take."""
        return Ranges.unlimited(len(self.ports.faults))

    @property
    def delays(self) -> Delays:
        """Of the outputs and the inputs. A linear model's matrices leave them out."""
        return Delays.none(self.ports)

    @abstractmethod
    def respond(self, experiment: Experiment) -> Array:
        """The outputs at each sample, and below them the inputs that the plant received."""

    @abstractmethod
    def identifiability(
        self, faults: Sequence[int], *, trust_noise: bool = True
    ) -> Identifiability:
        """Whether any data could determine the faults at these positions.

        With `trust_noise`, also by how loud the process noise is, as an estimate would.
        """

    @abstractmethod
    def with_more_delay(self, seconds: float) -> Self:
        """A continuous model with a last fault f: all inputs are ``(1 + f) seconds`` later."""

    @abstractmethod
    def with_time_scale(self) -> Self:
        """A continuous model with a last fault f: it runs ``1 + f`` times as fast."""

    @property
    @abstractmethod
    def constants(self) -> dict[str, Any]:
        """The user's parameters that are no faults."""

    @abstractmethod
    def with_constants(self, values: Mapping[str, float]) -> Self:
        """With other values for some of those."""

    @abstractmethod
    def with_parameters(self, names: Sequence[str]) -> Self:
        """With a fault for some of those, after its own."""

    @abstractmethod
    def with_every_parameter(self) -> Self:
        """With a fault for each parameter that was not listed, after its own."""

    @abstractmethod
    def with_gains(self) -> Self:
        """With last faults ``<signal>.gain``: each of ``[y; u]`` is ``1 + f`` times as strong."""

    def linear(self, purpose: str) -> "LinearModel":
        """This model with its matrices, which `purpose` needs."""
        if not isinstance(self, LinearModel):
            raise AemfError(
                f"{purpose} applies only to linear plants. For small moves about an operating "
                "point, use system.linearize(x0, u0)."
            )
        return self


class LinearModel(Model):
    """A model that has matrices. Its plants have the inputs ``[u; d; w]``: see `Sizes`."""

    @abstractmethod
    def plant(self) -> LTI:
        """The plant without faults."""

    @abstractmethod
    def plants(self, faults: Array) -> LTI:
        """A stack of plants, one for each row of `faults`, all in the same states."""

    @abstractmethod
    def plant_and_derivatives(self) -> tuple[LTI, LTI]:
        """The plant, and the stack of its derivatives by each fault."""

    @property
    def noise_on_outputs(self) -> Array:
        return self.plant().D[:, self.ports.sizes.noise_columns]

    @property
    def has_process_noise(self) -> bool:
        return bool(self.plant().B[:, self.ports.sizes.noise_columns].any())

    @property
    def feedthrough(self) -> bool:
        return bool(self.plant().D[:, self.ports.sizes.known_columns].any())

    @cached_property
    def fault_scales(self) -> Array:
        """Of the entries of the matrices."""
        plant, derivatives = (part.packed() for part in self.plant_and_derivatives())
        largest = (np.abs(derivatives) / np.where(plant != 0, np.abs(plant), np.inf)).max((1, 2))
        largest[self.delays.estimated] = 1
        return np.where(largest > 0, np.minimum(largest, 1), _UNKNOWN_SCALE)

    @abstractmethod
    def equations_and_derivatives(self) -> tuple[Array, Array]:
        """Equation (1) as one array ``[H L W]``, and the stack of its derivatives."""

    @abstractmethod
    def sampled(self, dt: float, input_hold: str) -> Self:
        """The exact discrete model, with its delays as states."""

    @abstractmethod
    def driven(self, experiment: Experiment) -> tuple[Plants, Experiment]:
        """The arguments with which `models.simulation` runs the plant, delays included."""


class NonlinearModel(Model):
    """A model that has only functions. They take many points on their last axis.

    Their inputs are v = [u; d; process noise], in physical units, and the faults of each point.
    They give NaN where they fail. The disturbances' drifts come first among the `noise_sources`.
    """

    @abstractmethod
    def update(self, times: Array, states: Array, inputs: Array, faults: Array) -> Array:
        """The states' rates; or, of a discrete plant, the next states."""

    @abstractmethod
    def output(self, times: Array, states: Array, inputs: Array, faults: Array) -> Array:
        """The outputs, without the sensors' noise."""

    @abstractmethod
    def verify(self, times: Array, states: Array, inputs: Array, faults: Array) -> bool:
        """Whether both give what plain calls do, at every point. If not, they will from now on."""

    @abstractmethod
    def functions_at(self, faults: Array) -> "PointFunctions":
        """Both functions for one point at a time. They raise an `AemfError` where they fail."""


#: Of a time, a state and the inputs v.
PointFunction = Callable[[float, Array, Array], Array]


class PointFunctions(NamedTuple):
    update: PointFunction
    output: PointFunction


class System(Tabular):
    """Base of the plants that users build."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.names, self.dt = model.ports.faults, model.ports.dt
        self.outputs, self.inputs = model.ports.outputs, model.ports.inputs
        self.disturbances = model.ports.disturbances


def model_of(system: System) -> Model:
    """The model behind a user's system."""
    if not isinstance(system, System):
        raise AemfError(
            f"system must be a DAESystem or a NonlinearSystem; got {type(system).__name__}. Wrap a "
            "plant with DAESystem.from_state_space, or with NonlinearSystem."
        )
    return system._model
