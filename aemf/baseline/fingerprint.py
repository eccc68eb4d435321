"""Recognise the model that a baseline was learnt for, by what it does.

A linear plant is known by its transfer matrix, whatever its states are. A nonlinear one is known by
its functions at many points, and so only in the same states. The stated noise does not matter.

Every constant here is part of the baseline's file format, and must stay as it is.
"""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array
from aemf.generators.scheme import Problem
from aemf.models.boundary import same_time
from aemf.models.interface import LinearModel, Model, NonlinearModel, PointFunction
from aemf.numerics.lti import resolvent, response

#: Where the transfer matrix is taken, in the s-plane and per sample: clear of every stable pole.
_POINTS = np.array([0.001 + 0.003j, 0.01 + 0.05j, 0.1 + 0.9j])
#: A nonlinear plant is taken at so many points, with signals from the inverse of this size to it.
#: In the first of them all are positive, for a plant that takes roots or logarithms.
_PROBES, _LARGEST, _POSITIVE_PROBES = 96, 1e3, 32
#: Files of version 1 took it where its signals are about these.
_LEVELS = np.array([0.3, 2.0, 290.0])
#: The faults at which it is taken a second time, so that their meaning counts too: this over
#: √2, √3, √4 and so on.
_FAULT_SIZE = 0.01
#: Values that agree to this share are the same. Numerical derivatives inside a model differ less.
_SAME = 1e-6
#: This share of the largest in its row is rounding.
_ROUNDING = 1e-10

_AGAIN = "Use the model that it was learnt with, or calibrate again."


class Fingerprint(NamedTuple):
    """The labels, time base and behaviour of a model."""

    labels: dict[str, tuple[str, ...]]
    dt: float
    hold: str  # "zoh" or "foh" for a continuous model, and else "discrete"
    #: The parameters that are no faults, each as one number.
    constants: dict[str, float]
    #: ``(without and with faults, rows, columns)``: see `_transfer_matrices` and `_probed`.
    responses: Array | None
    #: What a file of version 1 has instead: see `_gains` and `_sizes`.
    gains: Array | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Fingerprint":
        model = problem.model
        hold = "discrete" if model.ports.dt else problem.input_hold
        constants = _as_numbers(model.constants)
        return cls(_labels(model), problem.dt, hold, constants, _responses(model, problem.dt))

    def require_same(self, problem: Problem, *, noisy_states: bool) -> None:
        """Refuse an estimator's problem, and say in what it differs from this, a baseline's."""
        self._require_labels(problem)
        constants = _as_numbers(problem.model.constants)
        for name, value in self.constants.items():
            if not np.isclose(constants.get(name, value), value, rtol=_SAME, atol=0):
                is_number = np.ndim(problem.model.constants[name]) == 0
                how = f"was {value:g}, and is {constants[name]:g}" if is_number else "differs"
                raise AemfError(
                    f"The baseline is for another model: its parameter {name!r} {how}. {_AGAIN}"
                )
        if not self._behaves_like(problem.model, noisy_states):
            states = ", or the states do" if isinstance(problem.model, NonlinearModel) else ""
            raise AemfError(
                "The baseline is for another model: the names agree, but the equations or the "
                f"nominal values differ{states}. {_AGAIN}"
            )

    def _require_labels(self, problem: Problem) -> None:
        labels, is_discrete = _labels(problem.model), bool(problem.model.ports.dt)
        for kind, own in self.labels.items():
            if own != labels[kind]:
                raise AemfError(
                    f"The baseline is for another model: its {kind} are {quoted(own)}, and this "
                    f"model's are {quoted(labels[kind])}. {_AGAIN}"
                )
        for own_name, name in zip(self.labels["faults"], labels["faults"]):
            if type(own_name) is not type(name):
                raise AemfError(
                    f"{name!r} is absolute in only one of the baseline and the model. {_AGAIN}"
                )
        hold = "discrete" if is_discrete else problem.input_hold
        if self.hold != hold:
            raise AemfError(
                f"The baseline is for a model whose input hold is {self.hold!r}, and this one's "
                f"is {hold!r}. {_AGAIN}"
            )
        if is_discrete and not same_time(self.dt, problem.dt):
            raise AemfError(
                f"The baseline is for the sample time dt = {self.dt:g}, but the estimator has "
                f"dt = {problem.dt:g}. Only a continuous model's baseline serves any sample time."
            )

    def _behaves_like(self, model: Model, noisy_states: bool) -> bool:
        if self.responses is None:
            gains = [
                _sizes(each, self.dt)
                if isinstance(each, NonlinearModel)
                else _gains(each.linear("A baseline"), self.dt, noisy_states)
                for each in _without_and_with_faults(model)
            ]
            return np.allclose(np.array(self.gains), gains, rtol=_SAME, atol=0)
        responses = _responses(model, self.dt)
        if responses.shape != self.responses.shape:
            return False
        rounding = _ROUNDING * np.abs(responses).max(2, keepdims=True, initial=0)
        allowed = _SAME * np.abs(responses) + rounding
        return bool((np.abs(responses - self.responses) <= allowed).all())


def _labels(model: Model) -> dict[str, tuple[str, ...]]:
    ports, sources = model.ports, model.noise_sources
    return {
        "faults": ports.faults,
        "outputs": ports.outputs,
        "inputs": ports.inputs,
        "disturbances": ports.disturbances,
        "noises": tuple(f"{source.name} ({source.kind})" for source in sources if source.level),
    }


def _as_numbers(constants: Mapping[str, Any]) -> dict[str, float]:
    """A table counts as a weighted sum of its entries. What holds no numbers is left out."""
    numbers = {}
    for name, value in constants.items():
        if isinstance(value, int | float | list | tuple | np.ndarray | np.number):
            try:
                total = float(_weighted_sum(np.ravel(np.array(value, float))))
            except (TypeError, ValueError, OverflowError):
                continue
            # An infinite limit is one that is never reached.
            numbers[str(name)] = float(np.nan_to_num(total))
    return numbers


def _without_and_with_faults(model: Model) -> tuple[Model, Model]:
    return model, model.at(_FAULT_SIZE / np.sqrt(np.arange(2, len(model.ports.faults) + 2)))


def _responses(model: Model, dt: float) -> Array:
    return np.array(
        [
            _probed(each, dt)
            if isinstance(each, NonlinearModel)
            else _transfer_matrices(each.linear("A baseline"), dt)
            for each in _without_and_with_faults(model)
        ]
    )


def _transfer_matrices(model: LinearModel, dt: float) -> Array:
    """From u and d. Each point and output has a row: the real parts, and then the imaginary."""
    values = response(model.plant().inputs(model.ports.sizes.signal_columns), _points(model, dt))
    is_a_free_decay = not values.size
    values = _characteristic(model, dt) if is_a_free_decay else values * _delay_gains(model, dt)
    return np.concatenate([values.real, values.imag], axis=2).reshape(-1, 2 * values.shape[2])


def _characteristic(model: LinearModel, dt: float) -> Array:
    """The sum of ``1 / (s − pole)``, which no choice of states changes."""
    A = model.plant().A
    return np.trace(resolvent(A, np.eye(len(A)), _points(model, dt)), 0, 1, 2)[:, None, None]


def _points(model: Model, dt: float) -> Array:
    return np.exp(_POINTS) if model.ports.dt else _POINTS / dt


def _probed(model: NonlinearModel, dt: float) -> Array:
    """For each point: the update, the outputs and the delays, each as a weighted sum.

    They are compressed, so that a large one hides no change in the others. A failure counts as 0.
    """
    sizes, functions = model.ports.sizes, model.functions_at(np.zeros(len(model.ports.faults)))
    count = model.order + sizes.u + len(model.noise_sources) - sizes.y
    # Multiples of irrational numbers spread evenly over 0 to 1, and are the same on any machine.
    steps = np.outer(np.arange(1, _PROBES + 1), np.log(np.arange(2, 2 * count + 2) + np.pi)) % 1
    signs = np.where(steps[:, count:] < 0.5, -1, 1)
    signs[:_POSITIVE_PROBES] = 1
    delays, rows = _weighted_sum(np.arcsinh(model.delays.seconds / dt)), []

    def total(function: PointFunction, time: float, point: Array) -> float:
        try:
            return float(_weighted_sum(np.arcsinh(function(time, *np.split(point, [model.order])))))
        except AemfError:
            return 0.0

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # these points may be far from where the plant ever goes
        for k, point in enumerate(signs * _LARGEST ** (2 * steps[:, :count] - 1)):
            rows.append([*(total(f, k**2 * dt / np.pi, point) for f in functions), delays])
    return np.array(rows)


def _gains(model: LinearModel, dt: float, noisy_states: bool) -> Array:
    """The sizes of the transfer matrix, and of that from any noisy states, summed over inputs."""
    plant, points = model.plant().inputs(model.ports.sizes.signal_columns), _points(model, dt)
    sizes = np.abs(response(plant, points)) * _delay_gains(model, dt)
    if noisy_states or not plant.D.size:
        from_states = np.abs(plant.C @ resolvent(plant.A, np.eye(plant.order), points))
        sizes = np.concatenate([sizes, from_states], axis=2)
    return _weighted_sum(sizes)


def _sizes(model: NonlinearModel, dt: float) -> Array:
    """Of each output, with those of the update and of the delays, ``(levels, outputs)``."""
    sizes = model.ports.sizes
    count = model.order + sizes.u + len(model.noise_sources) - sizes.y
    states, inputs = np.split(np.outer(1 + 1 / np.arange(2, count + 2), _LEVELS), [model.order])
    point = _LEVELS * dt, states, inputs, np.zeros((len(model.ports.faults), len(_LEVELS)))
    with np.errstate(all="ignore"):
        outputs, update = (
            np.nan_to_num(np.arcsinh(np.abs(function(*point).T)), posinf=0)
            for function in (model.output, model.update)
        )
    delays = _weighted_sum(np.arcsinh(model.delays.seconds / dt))
    return outputs + _weighted_sum(update)[:, None] + delays


def _weighted_sum(sizes: Array) -> Array:
    return np.asarray(sizes @ np.sqrt(np.arange(1, sizes.shape[-1] + 1)))


def _delay_gains(model: Model, dt: float) -> Array:
    """What the delays multiply the transfer matrix by, give or take: 1 without any.

    It is ``|exp(−s τ)|`` to first order. The exponential itself would underflow for a long delay.
    """
    sizes = model.ports.sizes
    of_outputs, of_inputs = np.split(model.delays.seconds / dt, [sizes.y])
    samples = of_outputs[:, None] + np.pad(of_inputs, (0, sizes.d))
    return 1 / (1 + _POINTS.real[:, None, None] * samples)
