"""To and from python-control: the one place that knows its conventions."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import control
import numpy as np
from numpy.typing import ArrayLike

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.types import Array, PerSignal
from aemf.models.noise import Drift, NoiseSource
from aemf.models.ports import Ports, Sizes
from aemf.numerics.lti import LTI, static
from aemf.numerics.realisation import Group, Polynomials, companion_form, shared_denominators

#: Feedback as users give it, a system or a matrix of gains, or as it is kept.
Controller: TypeAlias = control.StateSpace | control.TransferFunction | ArrayLike | LTI

#: Sample times this close, relatively, are the same: a logged time column has about six digits.
_TIME_ROUNDING = 1e-5


def time_base(dt: float | None, name: str) -> float:
    """0 for continuous time, else the sample time."""
    if dt is None or dt is True:
        raise AemfError(
            f"{name} is {dt}, which leaves the time base open. Give dt=0 for continuous time, or "
            "the sample time as a number."
        )
    return 0.0 if np.ndim(dt) == 0 and dt == 0 else checks.positive(dt, name)


def same_time(first: float, second: float) -> bool:
    """Whether two sample times agree, to the rounding of a logged time column."""
    return abs(first - second) <= _TIME_ROUNDING * max(first, second)


def sample_time(own: float, dt: float | None) -> float:
    """The sample time to work at, given a system's own and the user's `dt`."""
    if dt is None and not own:
        raise AemfError("dt is needed, because the system is continuous. Give the sample time.")
    if dt is not None and not same_time(checks.positive(dt, "dt"), own or dt):
        raise AemfError(f"dt is {dt}, but the system's sample time is {own}. Leave dt out.")
    return own or float(dt or 0)


def matrices(plant: control.StateSpace, name: str) -> LTI:
    """Plain, finite copies of a system's matrices."""
    remedy = "Convert it with control.ss; only from_parameters takes a transfer function."
    if isinstance(plant, control.FrequencyResponseData):
        remedy = (
            "A measured frequency response has no parameters to blame. Write the plant as a "
            "function of its physical ones, and give that to DAESystem.from_parameters."
        )
    checks.instance(plant, name, control.StateSpace, remedy)
    given = plant.A, plant.B, plant.C, plant.D
    if all(matrix.dtype == float and np.isfinite(matrix).all() for matrix in given):
        return LTI(*map(np.array, given))
    return LTI(*(checks.real_array(matrix, f"{name}.{key}") for matrix, key in zip(given, "ABCD")))


def polynomials(plant: control.TransferFunction) -> tuple[Polynomials, Polynomials]:
    """The numerators and the denominators."""
    numerators, denominators = (
        [[np.atleast_1d(np.asarray(entry, float)) for entry in row] for row in table]
        for table in (plant.num, plant.den)
    )
    return numerators, denominators


def realised(
    plant: control.TransferFunction, name: str, groups: Sequence[Group] | None = None
) -> LTI:
    """The matrices of a transfer matrix. `control.ss` needs slycot, and drops small terms."""
    numerators, denominators = polynomials(plant)
    for i, j in np.ndindex(plant.noutputs, plant.ninputs):
        if len(numerators[i][j]) > len(denominators[i][j]):
            raise AemfError(
                f"{name} is improper: from {plant.input_labels[j]!r} to {plant.output_labels[i]!r} "
                "it has more zeros than poles. Add the lag that the real plant has."
            )
    system = companion_form(numerators, denominators, groups or shared_denominators([denominators]))
    return LTI(*(checks.real_array(matrix, name) for matrix in system))


def signal_names(names: Sequence[str]) -> list[str]:
    """Names as python-control accepts them: without dots, and still distinct."""
    result: list[str] = []
    for name in names:
        label = name.replace(".", "_")
        while label in result:
            label += "_"
        result.append(label)
    return result


def state_space(
    system: LTI,
    dt: float,
    inputs: Sequence[str],
    outputs: Sequence[str],
    states: Sequence[str] = (),
) -> control.StateSpace:
    """A labelled `control.StateSpace` that shares no memory with `system`."""
    labels = {"inputs": inputs, "outputs": outputs, "states": states}
    return control.ss(
        *(matrix.copy() for matrix in system),
        dt,
        remove_useless_states=False,
        **{key: signal_names(names) for key, names in labels.items() if names},
    )


def controller_matrices(controller: Controller, sizes: Sizes, dt: float) -> LTI:
    """A controller as it runs on samples. A continuous one is converted by Tustin's rule."""
    if isinstance(controller, LTI):
        return controller
    if isinstance(controller, control.TransferFunction):
        controller = _as_state_space(controller, dt)
    if not isinstance(controller, control.InputOutputSystem):
        return static(checks.shaped(controller, "controller (a gain)", (sizes.u, sizes.y)))
    if matrices(controller, "controller").D.shape != (sizes.u, sizes.y):
        raise AemfError(
            f"controller must take the plant's {sizes.y} outputs and give its {sizes.u} inputs, "
            f"but takes {controller.ninputs} and gives {controller.noutputs}."
        )
    if controller.nstates:
        own = time_base(controller.dt, "controller.dt")
        if not own:
            controller = controller.sample(dt, "bilinear")
        elif not same_time(own, dt):
            raise AemfError(f"controller.dt is {own}, but the sample time is {dt}. Resample it.")
    return matrices(controller, "controller")


def _as_state_space(controller: control.TransferFunction, dt: float) -> control.StateSpace:
    """A PID's unfiltered derivative becomes a backward difference, since Tustin's would ring."""
    numerators, denominators = ([list(row) for row in table] for table in polynomials(controller))
    derivative_gains = np.zeros((controller.noutputs, controller.ninputs))
    for i, j in np.ndindex(derivative_gains.shape):
        numerator, denominator = numerators[i][j], denominators[i][j]
        if len(numerator) == len(denominator) + 1 and not controller.dt:
            derivative_gains[i, j] = gain = numerator[0] / denominator[0]
            numerators[i][j] = numerator[1:] - gain * np.r_[denominator[1:], 0]
    proper = control.tf(numerators, denominators, controller.dt)
    system = state_space(realised(proper, "controller"), controller.dt or 0, (), ())
    if not derivative_gains.any():
        return system
    last = np.eye(controller.ninputs)
    difference = control.ss(0 * last, last, -derivative_gains / dt, derivative_gains / dt, dt)
    if not system.nstates:
        return difference + system.D
    return system.sample(dt, "bilinear") + difference


@dataclass(frozen=True)
class Wiring:
    """Which inputs of a python-control plant are known, disturbances or noise."""

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    sources: tuple[NoiseSource, ...]
    order: int
    states: tuple[str, ...]  # empty if the plant's own labels repeat
    dt: float
    gain: Array  # from [u; d; w] to the plant's inputs
    sensor_noise: Array  # from [u; d; w] to its outputs

    @classmethod
    def of(
        cls,
        plant: control.NonlinearIOSystem,
        *,
        disturbances: Sequence[str],
        noise_std: PerSignal,
        process_noise: Mapping[str, float | Drift] | None,
    ) -> "Wiring":
        if len(plant.input_labels) != plant.ninputs or len(plant.output_labels) != plant.noutputs:
            raise AemfError("plant repeats a signal label. Give each signal its own.")
        known, outputs = list(plant.input_labels), tuple(plant.output_labels)
        disturbances = checks.labels(disturbances, "disturbances")
        process_noise = {} if process_noise is None else process_noise
        checks.instance(process_noise, "process_noise", Mapping, "Use {input label: std}.")
        noises = tuple(process_noise)
        unknown = checks.positions(disturbances, known, "disturbances")
        unknown += checks.positions(noises, known, "process_noise")
        checks.labels(disturbances + noises, "disturbances with process_noise")
        drifts = {name: v.rate for name, v in process_noise.items() if isinstance(v, Drift)}
        levels = checks.per_signal({**process_noise, **drifts}, "process_noise", noises)
        sensors = checks.per_signal(noise_std, "noise_std", outputs)
        if (levels < 0).any() or (sensors < 0).any():
            raise AemfError("noise_std and process_noise are standard deviations: 0 or more.")
        sources = [
            NoiseSource(name, "drift" if name in drifts else "process", float(level))
            for name, level in zip(noises, levels)
        ]
        sources += [NoiseSource(name, "sensor", float(std)) for name, std in zip(outputs, sensors)]
        order = [i for i in range(len(known)) if i not in unknown]
        inputs = tuple(known[i] for i in order)
        weights = np.r_[np.ones(len(known) - len(noises)), levels]
        gain = np.eye(len(known))[:, order + unknown] * weights
        return cls(
            outputs=outputs,
            inputs=inputs,
            disturbances=disturbances,
            sources=tuple(sources),
            order=plant.nstates,
            states=tuple(plant.state_labels) if len(plant.state_labels) == plant.nstates else (),
            dt=time_base(plant.dt if plant.nstates else plant.dt or 0, "plant.dt"),
            gain=np.hstack([gain, np.zeros((len(known), len(outputs)))]),
            sensor_noise=np.hstack([np.zeros((len(outputs), len(known))), np.diag(sensors)]),
        )

    def ports(self, faults: Iterable[str]) -> Ports:
        """The labels of the plant with these faults."""
        return Ports.of(
            faults,
            outputs=self.outputs,
            inputs=self.inputs,
            disturbances=self.disturbances,
            dt=self.dt,
        )

    def wired(self, plant: LTI) -> LTI:
        """The plant with the inputs ``[u; d; w]``."""
        moved = plant.after(self.gain)
        return moved._replace(D=moved.D + self.sensor_noise)


def fault_matrices(faults: Mapping[str, Mapping[str, ArrayLike]], plant: LTI) -> tuple[LTI, Array]:
    """The stacked changes of (A, B, C, D) and of E, from ``{name: {"A": dA, ...}}``."""
    shapes = {**{key: M.shape for key, M in zip("ABCD", plant)}, "E": plant.A.shape}
    stacks = {key: np.zeros((len(faults), *shape)) for key, shape in shapes.items()}
    for i, (name, changes) in enumerate(faults.items()):
        checks.instance(changes, f"faults[{name!r}]", Mapping, 'Use {"A": dA, "B": dB, ...}.')
        checks.positions(changes, list(shapes), f"faults[{name!r}]")
        for key, change in changes.items():
            stacks[key][i] = checks.shaped(change, f"faults[{name!r}][{key!r}]", shapes[key])
    return LTI(*(stacks[key] for key in "ABCD")), stacks["E"]
