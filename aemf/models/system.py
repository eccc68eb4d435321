"""A linear plant with multiplicative faults."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import control
import numpy as np
from numpy.typing import ArrayLike

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.functions import Portable
from aemf.base.types import PerSignal
from aemf.models import boundary, families
from aemf.models.equations import Equations, Fault, affine_equations, unpacked
from aemf.models.families import Build, Builder, Parametric, WiredBuilder
from aemf.models.identifiability import Identifiability
from aemf.models.interface import PhysicalValues
from aemf.models.linear import FamilyModel
from aemf.models.noise import Drift
from aemf.models.nominal import BoundsByName, checked_parameters, unlisted_parameters
from aemf.models.plant import Plant
from aemf.models.ports import Delays, DelaysByName, Ports, parameter_names
from aemf.numerics.polynomial import PolynomialLike, PolynomialMatrix

MAX_STATES = 1000


class DAESystem(Plant):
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

    References
    ----------
    G. de A. Gleizer, P. Mohajerin Esfahani and T. Keviczky, *Active estimation of multiplicative
    faults in dynamical systems*, 2025, Section 2.

    Examples
    --------
    >>> H = aemf.PolynomialMatrix([[[-1], [1]], [[-1], [0]]])  # x′ = −x + u, and y = x
    >>> L = [[0, 1], [-1, 0]]
    >>> gain = aemf.Fault(L=[[0, 1], [0, 0]])
    >>> system = aemf.DAESystem(H, L, faults={"gain": gain}, outputs=["y"], inputs=["u"])
    >>> bool(system.identifiability())
    True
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

        Returns
        -------
        DAESystem
            With the faults in the order given.

        Examples
        --------
        >>> plant = control.ss(-1, 1, 1, 0)
        >>> faults = {"pole": aemf.matrix_entry(plant, "A", 0, 0)}
        >>> faults["drive"] = aemf.actuator_gain(plant, 0)
        >>> list(aemf.DAESystem.from_state_space(plant, faults).faults)
        ['pole', 'drive']
        """
        checks.instance(faults, "faults", Mapping, 'Use {name: {"A": dA, ...}}.')
        wiring = _wiring(plant, disturbances, noise_std, process_noise)
        ports, origin = wiring.ports(faults), np.zeros(len(faults))
        given, late = boundary.matrices(plant, "plant"), Delays.of(delays, ports, {})
        derivatives, dE = boundary.fault_matrices(faults, given)
        nominal, derivatives = wiring.wired(given), derivatives.after(wiring.gain)
        if E is None and not dE.any():
            explicit = families.AffineStateSpace(nominal, derivatives, ports.sizes)
            model = FamilyModel(
                ports, explicit, origin=origin, sources=wiring.sources, family_delays=late
            )
            return cls._around(replace(model, states=wiring.states))
        E = np.eye(given.order) if E is None else checks.shaped(E, "E", given.A.shape)
        descriptor = families.AffineEquations(
            nominal=families.state_equations(nominal, E, ports.sizes),
            derivatives=families.state_equations(derivatives, dE, ports.sizes, measured=0),
            sizes=ports.sizes,
        )
        model = FamilyModel(
            ports, descriptor, origin=origin, sources=wiring.sources, family_delays=late
        )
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
        absolute: Mapping[str, float] | None = None,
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
        absolute : mapping of name to float, optional
            Faults that mean ``nominal + f``, in the parameter's own units, so that the nominal
            value may be 0. Each number is the typical size of such a change.

        Returns
        -------
        DAESystem
            With a fault for each parameter that may change.

        Examples
        --------
        >>> def lag(gain, tau):
        ...     return control.tf(gain, [tau, 1])
        >>> system = aemf.DAESystem.from_parameters(lag, {"gain": 2, "tau": 5}, noise_std=0.1)
        >>> list(system.faults)
        ['gain', 'tau']
        """
        checks.instance(nominal, "nominal", Mapping, "Use {parameter: value}.")
        checked = checked_parameters(nominal, faults, absolute, bounds, delays, "nominal")
        disturbances = checks.labels(disturbances, "disturbances")
        settings = absolute, bounds, delays, disturbances, noise_std, process_noise
        recipe = _LinearRecipe(Portable(build), checked.values, *map(checks.own_copy, settings))
        return cls._around(recipe.model(checked.faults))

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
        _, derivatives = self._model.equations_and_derivatives()
        changes = [unpacked(derivative, self._model.ports.sizes) for derivative in derivatives]
        return {name: Fault(H=change.H, L=change.L) for name, change in zip(self.names, changes)}

    def sample(self, dt: float, *, input_hold: str = "zoh") -> "DAESystem":
        """The exact discrete system at every value of the faults.

        Inputs are held ("zoh") or joined by straight lines ("foh"). Disturbances are joined by
        straight lines, and noise is held. Delays become states, after the plant's own.

        Returns
        -------
        DAESystem
            In discrete time, with the same faults.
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
        """Which faults no data can show or tell apart, why, and which sensor would help.

        Returns
        -------
        Identifiability
            True if every fault can be estimated. Print it for the reasons.

        Examples
        --------
        >>> bool(aemf.examples.tclab(faults=["Ua", "Ub", "CpH", "CpS"]).identifiability())
        False
        """
        return self._model.identifiability(range(len(self.names)), trust_noise=False)

    def _equations(self) -> Equations:
        equations, _ = self._model.equations_and_derivatives()
        return unpacked(equations, self._model.ports.sizes)


class _LinearRecipe(NamedTuple):
    """The arguments of `DAESystem.from_parameters`, but for the faults."""

    build: Build
    nominal: Mapping[str, float]
    absolute: Mapping[str, float] | None
    bounds: BoundsByName | None
    delays: DelaysByName | None
    disturbances: Sequence[str]
    noise_std: PerSignal
    process_noise: Mapping[str, float | Drift] | None

    def with_nominal(self, values: Mapping[str, float]) -> "_LinearRecipe":
        return self._replace(nominal={**self.nominal, **values})

    def model(self, faults: Sequence[str]) -> FamilyModel:
        checked = checked_parameters(
            self.nominal, faults, self.absolute, self.bounds, self.delays, "nominal"
        )
        names, values, steps, ranges = checked
        late = parameter_names(self.delays)
        passed = {name: value for name, value in values.items() if name not in late}
        inward = np.where(ranges.upper > -ranges.lower, 1.0, -1.0)
        builder = Builder.of(self.build, passed, names, steps, inward=inward)
        plant = builder.system(0 * inward)
        wiring = _wiring(plant, self.disturbances, self.noise_std, self.process_noise)
        ports = wiring.ports(names)
        return FamilyModel(
            ports,
            Parametric.of(WiredBuilder(builder, wiring), ports, ranges),
            origin=np.zeros(len(names)),
            states=wiring.states,
            sources=wiring.sources,
            at_zero=PhysicalValues(checked.nominal, steps),
            unit=checked.unit,
            family_ranges=ranges,
            family_delays=Delays.of(self.delays, ports, values),
            recipe=self,
        )

    def unlisted(self, faults: Sequence[str]) -> list[str]:
        """Without any parameter that cannot change smoothly, such as a count of masses."""
        names = unlisted_parameters(self.nominal, faults, self.delays)
        if not names or self._is_smooth_in(names):
            return names
        return [name for name in names if self._is_smooth_in([name])]

    def _is_smooth_in(self, names: Sequence[str]) -> bool:
        try:
            self.model(names).plant_and_derivatives()
        except Exception:  # the user's function may refuse in any way
            return False
        return True


def _wiring(
    plant: control.StateSpace,
    disturbances: Sequence[str],
    noise_std: PerSignal,
    process_noise: Mapping[str, float | Drift] | None,
) -> boundary.Wiring:
    boundary.matrices(plant, "plant")
    wiring = boundary.Wiring.of(
        plant, disturbances=disturbances, noise_std=noise_std, process_noise=process_noise
    )
    checks.count(wiring.order, "The number of states", least=0, most=MAX_STATES)
    return wiring
