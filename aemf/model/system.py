"""A linear plant with multiplicative faults."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import control
import numpy as np
from numpy.typing import ArrayLike

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.tables import Table
from aemf.base.types import Courses, Faults, PerSignal, Seed
from aemf.data.record import Record
from aemf.model import boundary, families
from aemf.model.builder import Build, Builder, WiredBuilder
from aemf.model.delays import Delays, DelaysByName, parameter_names
from aemf.model.equations import Equations, affine_equations, unpacked
from aemf.model.faults import Fault
from aemf.model.identifiability import Identifiability
from aemf.model.interface import System
from aemf.model.linear import FamilyModel
from aemf.model.noise import Drift
from aemf.model.parametric import Parametric
from aemf.model.planning import plan_experiment
from aemf.model.ports import Ports
from aemf.model.ranges import BoundsByName, Ranges
from aemf.numerics.polynomial import PolynomialLike, PolynomialMatrix

MAX_STATES = 1000


class DAESystem(System):
    """The plant ``(H + Σ fᵢ H′ᵢ) ξ + (L + Σ fᵢ L′ᵢ) z + W w = 0`` of the paper's equation (1).

    ξ holds the internal signals and then the disturbances, z = [y; u], and w is white noise of
    unit variance, held over each sample. Most models start from `from_state_space` or
    `from_parameters`. A system never changes; `at` and `sample` give new ones.

    Parameters
    ----------
    H, L, W : PolynomialMatrix or array_like, shape (degree + 1, rows, columns)
        In ascending powers of q. Without W there is no noise.
    faults : mapping of name to Fault
    outputs, inputs : sequence of str
        The labels of L's columns.
    disturbances : sequence of str
        The labels of H's last columns.
    dt : float
        0 for continuous time, else the sample time.

    Attributes
    ----------
    names : tuple of str
        The faults, in the order of every fault vector.
    outputs, inputs, disturbances, dt
    """

    _model: FamilyModel

    def __init__(
        self,
        H: PolynomialLike,
        L: PolynomialLike,
        W: PolynomialLike | None = None,
        faults: Mapping[str, Fault] | None = None,
        *,
        outputs: Sequence[str],
        inputs: Sequence[str],
        disturbances: Sequence[str] = (),
        dt: float = 0,
    ) -> None:
        faults = {} if faults is None else faults
        checks.instance(faults, "faults", Mapping, "Use {name: Fault(H=..., L=...)}.")
        dt = boundary.time_base(dt, "dt")
        ports = Ports.of(faults, outputs=outputs, inputs=inputs, disturbances=disturbances, dt=dt)
        family = affine_equations(H, L, W, faults, ports.sizes)
        super().__init__(FamilyModel(ports, family, origin=np.zeros(len(faults))))
        powers = np.arange(len(self.H.coefficients))[:, None] * self.H.coefficients.any(1)
        states = int(powers.max(0, initial=0).sum())
        checks.count(states, "The number of states", least=0, most=MAX_STATES)
        self._model.plant()  # refuse now what has no state-space form

    @classmethod
    def from_state_space(
        cls,
        plant: control.StateSpace,
        faults: Mapping[str, Mapping[str, ArrayLike]],
        *,
        E: ArrayLike | None = None,
        disturbances: Sequence[str] = (),
        noise_std: PerSignal = 1.0,
        process_noise: Mapping[str, float | Drift] | None = None,
        delays: DelaysByName | None = None,
    ) -> "DAESystem":
        """A python-control plant whose matrices are affine in the faults (Remark 2.1).

        Parameters
        ----------
        plant : control.StateSpace
        faults : mapping of name to {"A": dA, "B": dB, "C": dC, "D": dD, "E": dE}
            Each matrix has the plant's own shape, and those left out are zero. See also
            `actuator_gain`, `sensor_gain` and `matrix_entry`.
        E : array_like, shape (states, states), optional
            The descriptor matrix, which may be singular.
        disturbances : sequence of str
            The inputs of `plant` that are unmeasured and arbitrary.
        noise_std : float, or one per output
            The standard deviation of each output's white noise; 0 for an exact output.
        process_noise : mapping of input label to float or Drift, optional
            The inputs of `plant` that are unmeasured and random: white noise, by its level per held
            sample, or a `Drift`.
        delays : mapping of input or output label to float, optional
            The seconds by which an input acts late, or an output is read late.
        """
        checks.instance(faults, "faults", Mapping, 'Use {name: {"A": dA, ...}}.')
        wiring = _wiring(plant, disturbances, noise_std, process_noise)
        ports, origin = wiring.ports(faults), np.zeros(len(faults))
        given, late = boundary.matrices(plant, "plant"), Delays.of(delays, ports, {})
        slopes, dE = boundary.fault_matrices(faults, given)
        nominal, slopes = wiring.wired(given), slopes.after(wiring.gain)
        if E is None and not dE.any():
            explicit = families.AffineStateSpace(nominal, slopes, ports.sizes)
            model = FamilyModel(ports, explicit, origin, sources=wiring.sources, family_delays=late)
            return cls._around(replace(model, states=wiring.states))
        E = np.eye(given.order) if E is None else checks.shaped(E, "E", given.A.shape)
        descriptor = families.AffineEquations(
            nominal=families.state_equations(nominal, E, ports.sizes),
            slopes=families.state_equations(slopes, dE, ports.sizes, measured=0),
            sizes=ports.sizes,
        )
        model = FamilyModel(ports, descriptor, origin, sources=wiring.sources, family_delays=late)
        if model.order == given.order:  # no constraint has removed a state, so the labels hold
            model = replace(model, states=wiring.states)
        return cls._around(model)

    @classmethod
    def from_parameters(
        cls,
        build: Build,
        nominal: Mapping[str, float],
        *,
        faults: Sequence[str] | None = None,
        disturbances: Sequence[str] = (),
        noise_std: PerSignal = 1.0,
        process_noise: Mapping[str, float | Drift] | None = None,
        bounds: BoundsByName | None = None,
        delays: DelaysByName | None = None,
    ) -> "DAESystem":
        """A plant built from physical parameters. A fault f means ``nominal * (1 + f)``.

        Parameters
        ----------
        build : callable
            ``build(**parameters)`` gives a `control.StateSpace` or a `control.TransferFunction`,
            of any size. It must be smooth in the parameters, and need not be affine.
        nominal : mapping of name to float
        faults : sequence of str, optional
            The parameters that may change; all by default.
        disturbances, noise_std, process_noise
            As in `from_state_space`.
        bounds : mapping of name to (least, most), optional
            Physical values that an estimate stays within; None leaves a side open. A parameter
            without bounds keeps its sign, unless the other fits decisively better.
        delays : mapping of input or output label to float or str, optional
            The seconds by which an input acts late, or an output is read late; or the name of the
            parameter in `nominal` that holds them. `build` is not passed that parameter.
        """
        checks.instance(nominal, "nominal", Mapping, "Use {parameter: value}.")
        names = checks.labels(nominal if faults is None else faults, "faults")
        checks.positions(names, list(nominal), "faults")
        values = copy.deepcopy(dict(nominal))
        for name in names:
            values[name] = float(checks.shaped(nominal[name], f"nominal[{name!r}]", ()))
            if not values[name]:
                raise AemfError(
                    f"nominal[{name!r}] is 0, so it has no relative change. Give it a value of "
                    "its typical size, or leave it out of faults."
                )
        ranges, late = Ranges.of(bounds, values, names), parameter_names(delays)
        is_delay = np.isin(names, late)
        ranges.lower[is_delay], ranges.zero[is_delay] = np.maximum(ranges.lower[is_delay], -1), -1
        passed = {name: value for name, value in values.items() if name not in late}
        inward = np.where(ranges.upper > -ranges.lower, 1.0, -1.0)
        builder = Builder.of(build, passed, names, inward=inward)
        wiring = _wiring(builder.system(0 * inward), disturbances, noise_std, process_noise)
        ports = wiring.ports(names)
        model = FamilyModel(
            ports,
            Parametric.of(WiredBuilder(builder, wiring), ports, ranges),
            origin=np.zeros(len(names)),
            states=wiring.states,
            sources=wiring.sources,
            nominal=np.array([values[name] for name in names]),
            family_ranges=ranges,
            family_delays=Delays.of(delays, ports, values),
        )
        return cls._around(model)

    @property
    def sys(self) -> control.StateSpace:
        """The plant without noise or delays, from its inputs and disturbances to its outputs."""
        plant = self._model.plant().inputs(self._model.ports.sizes.signal_columns)
        inputs = self.inputs + self.disturbances
        return boundary.state_space(plant, self.dt, inputs, self.outputs, self._model.states)

    @property
    def H(self) -> PolynomialMatrix:
        """H(q) of equation (1)."""
        return self._equations().H

    @property
    def L(self) -> PolynomialMatrix:
        """L(q) of equation (1)."""
        return self._equations().L

    @property
    def W(self) -> PolynomialMatrix:
        """W(q) of equation (1)."""
        return self._equations().W

    @property
    def faults(self) -> dict[str, Fault]:
        """H′ᵢ and L′ᵢ by name: the derivatives of H and L, where the model is not affine."""
        _, slopes = self._model.equations_and_slopes()
        changes = [unpacked(slope, self._model.ports.sizes) for slope in slopes]
        return {name: Fault(H=change.H, L=change.L) for name, change in zip(self.names, changes)}

    def at(self, faults: Faults) -> "DAESystem":
        """The system with these faults built in. Its own faults add to them.

        `faults` is a vector, a mapping by name, or an `Estimate`.
        """
        return self._around(self._model.at(checks.fault_vector(faults, self.names)))

    def sample(self, dt: float, *, input_hold: str = "zoh") -> "DAESystem":
        """The exact discrete system at every value of the faults.

        Inputs are held ("zoh") or joined by straight lines ("foh"). Disturbances are joined by
        straight lines, and noise is held. Delays become states, after the plant's own.
        """
        dt = boundary.sample_time(self.dt, checks.positive(dt, "dt"))
        checks.choice(input_hold, "input_hold", ("zoh", "foh"))
        if self._model.delays.estimated.any():
            raise AemfError(
                "A delay that is a fault has no fixed number of states once it is sampled. Leave "
                "it out of faults, or use the continuous system."
            )
        return self._around(self._model.sampled(dt, input_hold))

    def identifiability(self) -> Identifiability:
        """Which faults no data can show or tell apart, why, and which sensor would help."""
        return self._model.identifiability(range(len(self.names)))

    def simulate(
        self,
        inputs: ArrayLike,
        *,
        dt: float | None = None,
        faults: Courses | None = None,
        disturbances: Courses | None = None,
        noise: bool = True,
        rng: Seed = None,
        initial_state: ArrayLike | None = None,
        input_hold: str = "zoh",
        controller: boundary.Controller | None = None,
    ) -> Record:
        """Run the plant and log its samples.

        Parameters
        ----------
        inputs : array_like, shape (inputs, time)
        dt : float
            The sample time; needed for a continuous system.
        faults, disturbances : optional
            A vector of constants, an array (signals, time), a function of time, or a mapping or
            list with a number, an array (time,) or a function for each. Arrays of faults are held
            over each sample, and arrays of disturbances are joined by straight lines.
        noise : bool
        rng : int or numpy.random.Generator, optional
        initial_state : array_like, shape (states,), optional
            In the states of `sys`.
        input_hold : {"zoh", "foh"}
        controller : control.StateSpace or array_like, optional
            Negative feedback from the sampled outputs, added to `inputs`. The record holds the
            sum: what the plant received.
        """
        experiment = plan_experiment(
            self._model,
            inputs,
            dt=dt,
            faults=faults,
            disturbances=disturbances,
            noise=noise,
            rng=rng,
            initial_state=initial_state,
            input_hold=input_hold,
            controller=controller,
        )
        return self._model.ports.record(
            self._model.respond(experiment), experiment.dt, experiment.input_hold
        )

    @classmethod
    def _around(cls, model: FamilyModel) -> Self:
        """The system in front of a model that is already checked."""
        system = cls.__new__(cls)
        System.__init__(system, model)
        return system

    def _equations(self) -> Equations:
        equations, _ = self._model.equations_and_slopes()
        return unpacked(equations, self._model.ports.sizes)

    def _table(self) -> Table:
        groups = (self.outputs, self.inputs, self.disturbances, self.names)
        base = f"dt = {self.dt:g}" if self.dt else "continuous time"
        columns = {
            "": ["outputs", "inputs", "disturbances", "faults"],
            "names": [", ".join(group) or "none" for group in groups],
        }
        delays = zip(self.outputs + self.inputs, self._model.delays.seconds)
        notes = [f"{name} is delayed by {seconds:g} s." for name, seconds in delays if seconds]
        return Table(f"DAESystem with {self._model.order} states, {base}", columns, notes)


def _wiring(
    plant: control.StateSpace,
    disturbances: Sequence[str],
    noise_std: PerSignal,
    process_noise: Mapping[str, float | Drift] | None,
) -> boundary.Wiring:
    wiring = boundary.Wiring.of(
        plant, disturbances=disturbances, noise_std=noise_std, process_noise=process_noise
    )
    checks.count(wiring.order, "The number of states", least=0, most=MAX_STATES)
    return wiring
