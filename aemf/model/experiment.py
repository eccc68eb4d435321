"""The checked arguments of a simulation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aemf.base import checks
from aemf.base.checks import Array, Seed
from aemf.base.errors import AemfError
from aemf.base.functions import over_time
from aemf.model import boundary
from aemf.numerics.lti import LTI


@dataclass(frozen=True)
class Schedule:
    """Signals over a run: values at the samples, plus functions of continuous time."""

    samples: Array  # (signals, time), or (signals, 1) if constant
    functions: tuple[tuple[slice, Callable[[Array], Array]], ...] = ()

    @classmethod
    def of(cls, value: Any, names: Sequence[str], length: int, name: str) -> "Schedule":
        if callable(value):

            def vector(time: Any) -> Any:
                given = value(time)
                return (
                    checks.fault_vector(given, names, name) if isinstance(given, Mapping) else given
                )

            whole = (slice(0, len(names)), _evaluator(vector, len(names), name))
            return cls(np.zeros((len(names), 1)), (whole,))
        if isinstance(value, Mapping):
            checks.positions(value, names, name)
            value = [value.get(key, 0.0) for key in names]
        elif isinstance(value, np.ndarray) and value.ndim == 2:
            value = list(checks.signals(value, name, names))
        elif len(names) == 1 and hasattr(value, "__len__") and len(value) == length > 1:
            value = [value]
        if not isinstance(value, list | tuple) or len(value) != len(names):
            return cls(checks.fault_vector(value, names, name)[:, None])
        rows, functions = [], []
        for i, (key, entry) in enumerate(zip(names, value)):
            if callable(entry):
                functions.append((slice(i, i + 1), _evaluator(entry, 1, f"{name}[{key!r}]")))
            row = checks.real_array(0.0 if callable(entry) else entry, f"{name}[{key!r}]")
            if row.shape not in ((), (length,)):
                raise AemfError(
                    f"{name}[{key!r}] must be a number, a function of time, or as long as the "
                    f"inputs, {length} samples; it has shape {row.shape}."
                )
            rows.append(np.atleast_1d(row))
        samples = np.array(np.broadcast_arrays(*rows)) if rows else np.zeros((0, 1))
        return cls(samples, tuple(functions))

    def at(self, indices: Array, shares: Array, dt: float, *, linear: bool) -> Array:
        """Values ``(indices, shares, signals)`` at each share of the way through each sample."""
        last = self.samples.shape[1] - 1
        now = self.samples[:, np.minimum(indices, last)].T[:, None]
        after = self.samples[:, np.minimum(indices + 1, last)].T[:, None]
        values = now + (after - now) * (shares[:, None] * linear)
        times = ((indices[:, None] + shares) * dt).ravel()
        for rows, function in self.functions:
            values[:, :, rows] += function(times).T.reshape(len(indices), len(shares), -1)
        return values


def _evaluator(function: Callable[..., Any], rows: int, name: str) -> Callable[[Array], Array]:
    return lambda times: over_time(function, times, rows, name)


@dataclass(frozen=True)
class Experiment:
    """Everything that acts on a plant during one run."""

    inputs: Array
    dt: float
    continuous: bool
    faults: Schedule
    disturbances: Schedule
    noise: Array
    initial_state: Array
    linear_inputs: bool
    controller: LTI | None

    @classmethod
    def of(
        cls,
        system: Any,
        inputs: Any,
        dt: float | None,
        faults: Any = None,
        disturbances: Any = None,
        noise: bool = True,
        rng: Seed = None,
        initial_state: Any = None,
        input_hold: str = "zoh",
        controller: Any = None,
    ) -> "Experiment":
        """Check the arguments of `DAESystem.simulate`."""
        dt = boundary.sample_time(system.dt, dt)
        u = checks.signals(inputs, "inputs", system.inputs)
        length = checks.count(u.shape[1], "The length of inputs")
        linear = checks.choice(input_hold, "input_hold", ("zoh", "foh")) == "foh"
        if controller is not None:
            if linear:
                raise AemfError('A controller holds its output. Use input_hold="zoh" with it.')
            controller = boundary.controller_matrices(controller, system._sizes, dt)
        if not isinstance(noise, bool | np.bool_):
            raise AemfError(
                f"noise must be True or False; got {noise!r}. The model's noise_std sets its level."
            )
        plant, sizes = system._plant(), system._sizes
        shape = (length, plant.B.shape[1] - sizes.u - sizes.d)
        w = checks.generator(rng).standard_normal(shape) if noise else np.broadcast_to(0.0, shape)
        state = np.zeros(plant.order) if initial_state is None else initial_state
        return cls(
            u,
            dt,
            not system.dt,
            Schedule.of(faults, system.names, length, "faults"),
            Schedule.of(disturbances, system.disturbances, length, "disturbances"),
            w.T,
            checks.shaped(state, "initial_state", (plant.order,)),
            linear,
            controller,
        )
