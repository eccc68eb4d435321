"""A nonlinear plant whose parameters may change."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import control
import numpy as np
from numpy.typing import ArrayLike

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.types import Array, PerSignal
from aemf.models import boundary
from aemf.models.interface import PhysicalValues
from aemf.models.noise import Drift, NoiseSource
from aemf.models.nominal import (
    BoundsByName,
    checked_parameters,
    is_a_number,
    unlisted_parameters,
)
from aemf.models.nonlinear import FunctionModel, PlantFunctions, parameters_of
from aemf.models.plant import Plant
from aemf.models.ports import Delays, DelaysByName
from aemf.models.system import DAESystem
from aemf.numerics.lti import LTI

#: The step of the differences, relative to each signal. They are of fourth order.
_STEP = 1e-3
#: A plant rests if a move of its states by this share of them would stop it.
_AT_REST = 1e-3
#: Newton's steps to another plant's rest. They double the digits each time.
_NEWTON_STEPS = 8

#: The solver's work for each sample grows as the cube of the states.
MAX_STATES = 100


@dataclass(frozen=True, eq=False)
class Linearised:
    """The `build` of `DAESystem.from_parameters`. Its plants have the inputs v."""

    model: FunctionModel
    time: float
    state: Array
    inputs: Array  # v
    labels: tuple[str, ...]  # of v

    def __call__(self, **parameters: float) -> control.StateSpace:
        """If the healthy plant rests at `state`, each other one is taken at its own rest."""
        model, physical = self.model, self.model.physical_values()
        assert physical is not None
        values = [parameters.get(*pair) for pair in zip(model.parameters, physical.healthy)]
        faults, state = (values - physical.healthy) / physical.per_fault, self.state
        for _ in range(_NEWTON_STEPS if self._rests() else 0):
            state = state + self._step_to_rest(state, faults)[0]
        plant, ports = self._matrices(state, faults), model.ports
        return boundary.state_space(plant, ports.dt, self.labels, ports.outputs, model.states)

    def _rests(self) -> bool:
        step, reaches_rest = self._step_to_rest(self.state, np.zeros(len(self.model.parameters)))
        return reaches_rest and bool((np.abs(step) <= _AT_REST * _sizes(self.state)).all())

    def _step_to_rest(self, state: Array, faults: Array) -> tuple[Array, bool]:
        motion = self.model.functions_at(faults).update(self.time, state, self.inputs)
        jacobian = self._matrices(state, faults).A
        if self.model.ports.dt:
            motion, jacobian = motion - state, jacobian - np.eye(len(state))
        step = np.linalg.lstsq(jacobian, -motion, rcond=None)[0]
        return step, np.allclose(jacobian @ step, -motion, rtol=_AT_REST)

    def _matrices(self, state: Array, faults: Array) -> LTI:
        functions, n = self.model.functions_at(faults), len(state)
        point = np.r_[state, self.inputs]

        def across(move: Array) -> Array:
            up, down = (
                np.concatenate([f(self.time, z[:n], z[n:]) for f in functions])
                for z in (point + move, point - move)
            )
            return np.asarray(up - down)

        steps = _STEP * np.r_[_sizes(self.state), _sizes(self.inputs)]
        columns = [(8 * across(move) - across(2 * move)) / 12 for move in np.diag(steps)]
        jacobian = np.array(columns).T / steps
        return LTI(jacobian[:n, :n], jacobian[:n, n:], jacobian[n:, :n], jacobian[n:, n:])


def _sizes(signals: Array) -> Array:
    """A signal that is zero, or nearly, has no size of its own."""
    return np.where(np.abs(signals) > _STEP**2, np.abs(signals), 0.1)


class NonlinearSystem(Plant):
    """A python-control plant whose `params` may change. A fault f means ``nominal * (1 + f)``.

    Parameters
    ----------
    plant : control.NonlinearIOSystem
        Continuous or discrete, from `control.nlsys` or `control.interconnect`. Its `params` are the
        nominal values. Its functions are written for one point, as always. Their time starts at 0
        with each record.
    faults : sequence of str, optional
        The parameters that may change. By default, all that are a float or an int, and not 0.
    disturbances : sequence of str
        The inputs of `plant` that are unmeasured. Each counts as a `Drift` whose rate is fitted.
    noise_std, process_noise
        As in `DAESystem.from_state_space`.
    absolute, bounds, delays
        As in `DAESystem.from_parameters`.
    initial_state : array_like, shape (states,), optional
        A first guess of the state in which records start, and where `simulate` starts by default.

    Attributes
    ----------
    names : tuple of str
        The faults, in the order of every fault vector.
    outputs, inputs, disturbances, dt

    Examples
    --------
    >>> def level_rate(t, x, u, params):
    ...     return u[0] - params["outlet"] * np.sqrt(np.abs(x))
    >>> tank = control.nlsys(level_rate, states=1, inputs=1, params={"outlet": 0.5})
    >>> system = aemf.NonlinearSystem(tank, noise_std=0.01, initial_state=[1])
    >>> record = system.simulate(np.repeat([1, 0.3], 100), dt=0.2, faults=[-0.2], rng=0)
    >>> aemf.FaultEstimator(system, dt=0.2).estimate(record).faults.round(2)
    array([-0.2])
    """

    _model: FunctionModel

    def __init__(
        self,
        plant: control.NonlinearIOSystem,
        *,
        faults: Sequence[str] | None = None,
        disturbances: Sequence[str] = (),
        noise_std: PerSignal = 1.0,
        process_noise: Mapping[str, float | Drift] | None = None,
        bounds: BoundsByName | None = None,
        delays: DelaysByName | None = None,
        initial_state: ArrayLike | None = None,
        absolute: Mapping[str, float] | None = None,
    ) -> None:
        _require_sizes(plant)
        wiring = boundary.Wiring.of(
            plant, disturbances=disturbances, noise_std=noise_std, process_noise=process_noise
        )
        nominal = parameters_of(plant)
        numbers = [name for name, value in nominal.items() if is_a_number(value)]
        listed = [name for name in numbers if nominal[name]] if faults is None else faults
        checked = checked_parameters(nominal, listed, absolute, bounds, delays, "params")
        ports = wiring.ports(checked.faults)
        labels = [*ports.inputs, *ports.disturbances, *(process_noise or ())]
        if initial_state is not None:
            initial_state = checks.shaped(initial_state, "initial_state", (wiring.order,)).copy()
        recipe = _NonlinearRecipe(
            PlantFunctions(plant, checked.values),
            wiring,
            input_labels=tuple(plant.input_labels),
            input_places=np.array([labels.index(label) for label in plant.input_labels], int),
            guess=initial_state,
            zero_parameters=tuple(x for x in numbers if faults is None and x not in checked.faults),
            absolute=checks.own_copy(absolute),
            bounds=checks.own_copy(bounds),
            delays=checks.own_copy(delays),
        )
        super().__init__(recipe.model(checked.faults))

    def linearize(
        self, x0: ArrayLike | None = None, u0: ArrayLike | None = None, *, t: float = 0
    ) -> DAESystem:
        """The linear plant for small moves about an operating point, with the same faults.

        Its signals are relative to that point. If the plant rests there, a fault moves the rest,
        and each faulty plant is linearised at its own: estimate the outputs' `offsets` too.

        Parameters
        ----------
        x0 : array_like, shape (states,), optional
            By default `initial_state`, or zero.
        u0 : float, or one per known input, optional
            Zero by default, as the disturbances always are.
        t : float
            The time, if the plant depends on it.

        Returns
        -------
        DAESystem
            With the same signals and noise.
        """
        model, ports = self._model, self._model.ports
        if x0 is None:
            x0 = np.zeros(model.order) if model.guess is None else model.guess
        unmeasured, sensors = model.sources[: -ports.sizes.y], model.sources[-ports.sizes.y :]
        labels = (*ports.inputs, *(source.name for source in unmeasured))
        known = checks.per_signal(0.0 if u0 is None else u0, "u0", ports.inputs)
        build = Linearised(
            model,
            time=float(checks.shaped(t, "t", ())),
            state=checks.shaped(x0, "x0", (model.order,)).copy(),
            inputs=np.pad(known, (0, len(unmeasured))),
            labels=labels,
        )
        physical = model.physical_values()
        assert physical is not None
        ends = np.sort(physical.healthy + physical.per_fault * model.ranges[:2], axis=0)
        return DAESystem.from_parameters(
            build,
            dict(zip(self.names, physical.healthy)),
            disturbances=ports.disturbances,
            noise_std=[sensor.level for sensor in sensors],
            process_noise={
                name: Drift(level) if kind == "drift" else level
                for name, kind, level in unmeasured[ports.sizes.d :]
            },
            bounds={name: (least, most) for name, least, most in zip(self.names, *ends)},
            delays=model.delays.by_name(ports),
            absolute={
                self.names[i]: 1 / model.fault_scales[i] for i in np.flatnonzero(model.is_absolute)
            },
        )

    def identifiability(self) -> None:
        """Refuses: what a nonlinear plant shows depends on where it goes."""
        raise AemfError(
            "A nonlinear plant's identifiability depends on where it goes, so estimate judges it "
            "along each record. For one operating point, use "
            "system.linearize(x0, u0).identifiability()."
        )

    def sample(self, dt: float, *, input_hold: str = "zoh") -> None:
        """Refuses: only a linear plant has exact discrete matrices."""
        self._model.linear("sample")


def _require_sizes(plant: control.NonlinearIOSystem) -> None:
    checks.instance(plant, "plant", control.NonlinearIOSystem, "Build it with control.nlsys.")
    sizes = {"inputs": plant.ninputs, "outputs": plant.noutputs, "states": plant.nstates}
    lacking = [f"{name}=" for name, size in sizes.items() if size is None]
    if lacking:
        raise AemfError(
            "plant does not say how many signals it has. Give control.nlsys "
            f"{' and '.join(lacking)}, as a number or a list of labels."
        )
    checks.count(plant.nstates, "The number of states", least=0, most=MAX_STATES)


class _NonlinearRecipe(NamedTuple):
    """What `NonlinearSystem` was given, but for the faults."""

    functions: PlantFunctions
    wiring: boundary.Wiring
    #: These four are as in `FunctionModel`.
    input_labels: tuple[str, ...]
    input_places: Array
    guess: Array | None
    zero_parameters: tuple[str, ...]
    absolute: Mapping[str, float] | None
    bounds: BoundsByName | None
    delays: DelaysByName | None

    @property
    def nominal(self) -> Mapping[str, Any]:
        return self.functions.parameters

    def with_nominal(self, values: Mapping[str, float]) -> "_NonlinearRecipe":
        return self._replace(functions=self.functions.with_parameters(values))

    def unlisted(self, faults: Sequence[str]) -> list[str]:
        """Without any parameter that must be a whole number, such as a count of cells."""
        names = unlisted_parameters(self.nominal, faults, self.delays)
        return [name for name in names if self._may_be_any_number(name)]

    def model(self, faults: Sequence[str]) -> FunctionModel:
        checked = checked_parameters(
            self.nominal, faults, self.absolute, self.bounds, self.delays, "params"
        )
        ports = self.wiring.ports(checked.faults)
        drifts = tuple(NoiseSource(name, "drift", 1.0) for name in ports.disturbances)
        return FunctionModel(
            ports,
            functions=self.functions,
            origin=np.zeros(len(checked.faults)),
            states=self.wiring.states or tuple(f"x[{i}]" for i in range(self.wiring.order)),
            at_zero=PhysicalValues(checked.nominal, checked.steps),
            unit=checked.unit,
            zero_parameters=self.zero_parameters,
            sources=drifts + self.wiring.sources,
            family_ranges=checked.ranges,
            family_delays=Delays.of(self.delays, ports, checked.values),
            parameters=checked.faults,
            input_labels=self.input_labels,
            input_places=self.input_places,
            guess=self.guess,
            recipe=self,
        )

    def _may_be_any_number(self, name: str) -> bool:
        state = np.ones(self.wiring.order) if self.guess is None else self.guess
        inputs, moved = np.ones(len(self.input_labels)), (1 + _STEP) * self.nominal[name]
        try:
            with np.errstate(all="ignore"):
                for function in (self.functions.update, self.functions.output):
                    function.at_one(0.0, state, inputs, {name: moved})
        except Exception as error:  # any other is a failure at this point, and not of the parameter
            return not isinstance(error, TypeError | LookupError)
        return True
