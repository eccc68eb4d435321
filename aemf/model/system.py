"""A linear plant with multiplicative faults."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import control
import numpy as np

from aemf.base import checks
from aemf.base.checks import Array, Seed
from aemf.base.errors import AemfError
from aemf.base.functions import Portable
from aemf.base.tables import Table, Tabular
from aemf.data.record import Record
from aemf.model import boundary, families
from aemf.model.equations import affine_equations, parts
from aemf.model.experiment import Experiment
from aemf.model.families import Family, Sizes
from aemf.model.faults import Fault
from aemf.model.identifiability import Identifiability, analyse
from aemf.model.simulation import simulate
from aemf.numerics.lti import LTI
from aemf.numerics.polynomial import PolynomialMatrix

MAX_STATES = 1000
MAX_FAULTS = 200


class DAESystem(Tabular):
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

    def __init__(
        self,
        H: Any,
        L: Any,
        W: Any = None,
        faults: Mapping[str, Fault] | None = None,
        *,
        outputs: Sequence[str],
        inputs: Sequence[str],
        disturbances: Sequence[str] = (),
        dt: float = 0,
    ) -> None:
        faults = {} if faults is None else faults
        checks.instance(faults, "faults", Mapping, "Use {name: Fault(H=..., L=...)}.")
        self._label(faults, outputs, inputs, disturbances, dt)
        self._family: Family = affine_equations(H, L, W, faults, self._sizes)
        checks.count(self.H.shape[1] * self.H.degree, "H's columns × degree", 0, 2 * MAX_STATES)
        self._plants(np.zeros((1, len(faults))))  # refuse now what has no state-space form

    @classmethod
    def from_state_space(
        cls,
        plant: control.StateSpace,
        faults: Mapping[str, Mapping[str, Any]],
        *,
        E: Any = None,
        disturbances: Sequence[str] = (),
        noise_std: Any = 1.0,
        process_noise: Mapping[str, float] | None = None,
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
        process_noise : mapping of input label to float, optional
            The inputs of `plant` that are unmeasured white noise, and their level per held sample.
        """
        checks.instance(faults, "faults", Mapping, 'Use {name: {"A": dA, ...}}.')
        wiring = boundary.Wiring.of(plant, disturbances, noise_std, process_noise)
        system = cls._wired(wiring, faults)
        given = boundary.matrices(plant, "plant")
        slopes, dE = boundary.fault_matrices(faults, given)
        nominal, slopes = wiring.wired(given), slopes.after(wiring.gain)
        if E is None and not dE.any():
            system._family = families.AffineStateSpace(nominal, slopes, wiring.sizes)
            return system
        E = np.eye(given.order) if E is None else checks.shaped(E, "E", given.A.shape)
        system._family = families.AffineEquations(
            families.state_equations(nominal, E, wiring.sizes),
            families.state_equations(slopes, dE, wiring.sizes, measured=0),
            wiring.sizes,
        )
        if system._plant().order != given.order:
            system._states = ()
        return system

    @classmethod
    def from_parameters(
        cls,
        build: Callable[..., control.StateSpace],
        nominal: Mapping[str, float],
        *,
        faults: Sequence[str] | None = None,
        disturbances: Sequence[str] = (),
        noise_std: Any = 1.0,
        process_noise: Mapping[str, float] | None = None,
    ) -> "DAESystem":
        """A plant built from physical parameters. A fault f means ``nominal * (1 + f)``.

        Parameters
        ----------
        build : callable
            ``build(**parameters)`` gives a `control.StateSpace`. It must be smooth in the
            parameters, and need not be affine.
        nominal : mapping of name to float
        faults : sequence of str, optional
            The parameters that may change; all by default.
        disturbances, noise_std, process_noise
            As in `from_state_space`.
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
        plant = boundary.built(build, values)
        wiring = boundary.Wiring.of(plant, disturbances, noise_std, process_noise)
        system = cls._wired(wiring, names)
        builder = boundary.Builder(Portable(build), values, names, wiring)
        system._family = families.Parametric(builder, wiring.sizes)
        system._nominal = np.array([values[name] for name in names])
        return system

    @property
    def sys(self) -> control.StateSpace:
        """The plant without noise, from its inputs and then its disturbances to its outputs."""
        inputs = self.inputs + self.disturbances
        plant = self._plant().inputs(slice(len(inputs)))
        return boundary.state_space(plant, self.dt, inputs, self.outputs, self._states)

    @property
    def H(self) -> PolynomialMatrix:
        """H(q) of equation (1)."""
        return parts(self._equations()[0], self._sizes)[0]

    @property
    def L(self) -> PolynomialMatrix:
        """L(q) of equation (1)."""
        return parts(self._equations()[0], self._sizes)[1]

    @property
    def W(self) -> PolynomialMatrix:
        """W(q) of equation (1)."""
        return parts(self._equations()[0], self._sizes)[2]

    @property
    def faults(self) -> dict[str, Fault]:
        """H′ᵢ and L′ᵢ by name: the derivatives of H and L, where the model is not affine."""
        slopes = zip(self.names, self._equations()[1])
        return {name: Fault(*parts(slope, self._sizes)[:2]) for name, slope in slopes}

    def at(self, faults: Any) -> "DAESystem":
        """The system with these faults built in. Its own faults add to them.

        `faults` is a vector, a mapping by name, or an `Estimate`.
        """
        moved = copy.copy(self)
        moved._origin = self._origin + checks.fault_vector(faults, self.names)
        return moved

    def sample(self, dt: float, *, input_hold: str = "zoh") -> "DAESystem":
        """The exact discrete system at every value of the faults.

        Inputs are held ("zoh") or joined by straight lines ("foh"). Disturbances are joined by
        straight lines, and noise is held.
        """
        dt = boundary.sample_time(self.dt, checks.positive(dt, "dt"))
        checks.choice(input_hold, "input_hold", ("zoh", "foh"))
        sampled = copy.copy(self)
        if not self.dt:
            sampled._family = families.Sampled(self._family, self._sizes, dt, input_hold)
            sampled.dt = dt
        return sampled

    def identifiability(self) -> Identifiability:
        """Which faults no data can show or tell apart, why, and which sensor would help."""
        return self._identifiability(list(range(len(self.names))))

    def simulate(
        self,
        inputs: Any,
        *,
        dt: float | None = None,
        faults: Any = None,
        disturbances: Any = None,
        noise: bool = True,
        rng: Seed = None,
        initial_state: Any = None,
        input_hold: str = "zoh",
        controller: Any = None,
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
        experiment = Experiment.of(
            self,
            inputs,
            dt,
            faults,
            disturbances,
            noise,
            rng,
            initial_state,
            input_hold,
            controller,
        )
        return self._record(simulate(self._plants, experiment), experiment.dt)

    @classmethod
    def _wired(cls, wiring: boundary.Wiring, names: Any) -> "DAESystem":
        checks.count(len(wiring.states), "The number of states", 0, MAX_STATES)
        system = cls.__new__(cls)
        system._label(names, wiring.outputs, wiring.inputs, wiring.disturbances, wiring.dt)
        system._states = wiring.states
        return system

    def _label(self, names: Any, outputs: Any, inputs: Any, disturbances: Any, dt: Any) -> None:
        checks.count(len(names), "The number of faults", 0, MAX_FAULTS)
        self.names = checks.labels(names, "faults")
        self.outputs = checks.labels(outputs, "outputs")
        self.inputs = checks.labels(inputs, "inputs")
        self.disturbances = checks.labels(disturbances, "disturbances")
        checks.labels(self.outputs + self.inputs + self.disturbances, "The list of signals")
        checks.count(len(self.outputs), "The number of outputs")
        self.dt = boundary.time_base(dt, "dt")
        self._sizes = Sizes(len(self.outputs), len(self.inputs), len(self.disturbances))
        self._origin: Array = np.zeros(len(self.names))
        self._states: tuple[str, ...] = ()
        self._nominal: Array | None = None  # the physical values behind the faults, if known

    def _plants(self, faults: Array) -> LTI:
        return self._family.plants(self._origin + faults)

    def _plant(self) -> LTI:
        return self._family.plants(self._origin[None]).pick(0)

    def _linearise(self) -> tuple[LTI, LTI]:
        return self._family.linearise(self._origin)

    def _equations(self) -> tuple[Array, Array]:
        return self._family.equations(self._origin)

    def _identifiability(self, faults: list[int]) -> Identifiability:
        if not faults:
            return Identifiability(())
        plant, slopes = self._linearise()
        states = self._states or tuple(f"x[{i}]" for i in range(plant.order))
        names = [self.names[i] for i in faults]
        return analyse(plant, slopes.pick(faults), self._sizes, self.dt, names, states)

    def _record(self, signals: Array, dt: float) -> Record:
        y, u = np.split(signals, [len(self.outputs)])
        return Record(y, u, dt, output_labels=self.outputs, input_labels=self.inputs)

    def _table(self) -> Table:
        groups = (self.outputs, self.inputs, self.disturbances, self.names)
        base = f"dt = {self.dt:g}" if self.dt else "continuous time"
        columns = {
            "": ["outputs", "inputs", "disturbances", "faults"],
            "names": [", ".join(group) or "none" for group in groups],
        }
        return Table(f"DAESystem with {self._plant().order} states, {base}", columns)
