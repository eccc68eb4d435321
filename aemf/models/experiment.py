"""What acts on a plant during one run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.functions import over_time
from aemf.base.types import Array, FunctionOfTime
from aemf.numerics.lti import LTI


@dataclass(frozen=True)
class Schedule:
    """Signals over a run: values at the samples, plus functions of continuous time."""

    samples: Array  # (signals, time), or (signals, 1) if constant
    functions: tuple[tuple[slice, Callable[[Array], Array]], ...] = ()

    @classmethod
    def of(cls, value: Any, names: Sequence[str], length: int, name: str) -> "Schedule":
        """Check any of the forms that `Courses` allows, for a run of `length` samples."""
        if callable(value):
            return cls._of_one_function(value, names, name)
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

    @classmethod
    def _of_one_function(
        cls, function: FunctionOfTime, names: Sequence[str], name: str
    ) -> "Schedule":
        def in_order(time: float | Array) -> ArrayLike:
            values = function(time)
            if isinstance(values, Mapping):
                return checks.fault_vector(values, names, name)
            return values

        every_row = slice(0, len(names))
        evaluate = _evaluator(in_order, len(names), name)
        return cls(samples=np.zeros((len(names), 1)), functions=((every_row, evaluate),))

    def at(self, indices: Array, shares: Array, dt: float, *, linear: bool) -> Array:
        """Values ``(indices, shares, signals)`` at each share of the way through each sample."""
        last = self.samples.shape[1] - 1
        now = self.samples[:, np.minimum(indices, last)].T[:, None]
        after = self.samples[:, np.minimum(indices + 1, last)].T[:, None]
        progress = shares if linear else np.zeros_like(shares)
        values = now + (after - now) * progress[:, None]
        times = ((indices[:, None] + shares) * dt).ravel()
        for rows, function in self.functions:
            values[:, :, rows] += function(times).T.reshape(len(indices), len(shares), -1)
        return values


def _evaluator(function: FunctionOfTime, rows: int, name: str) -> Callable[[Array], Array]:
    return lambda times: over_time(function, times, rows, name)


@dataclass(frozen=True)
class Experiment:
    """Everything that acts on a plant during one run. `plan_experiment` makes one."""

    inputs: Array  # (inputs, time)
    dt: float
    continuous: bool
    faults: Schedule
    disturbances: Schedule
    noise: Array  # white and of unit variance, (sources, time)
    drifts: tuple[int, ...]  # the sources whose noise is summed to a random walk
    initial_state: Array
    linear_inputs: bool  # joined by straight lines, and not held
    controller: LTI | None

    def noise_at(self, indices: Array, shares: Array) -> Array:
        """As `Schedule.at`. White noise is held, and a drift follows straight lines from 0."""
        values = Schedule(self.noise).at(indices, shares, self.dt, linear=False)
        if self.drifts:
            values[..., list(self.drifts)] = self._walks.at(indices, shares, self.dt, linear=True)
        return values

    @cached_property
    def _walks(self) -> Schedule:
        steps = np.sqrt(self.dt) * self.noise[list(self.drifts)]
        return Schedule(np.cumsum(steps, axis=1) - steps)

    @property
    def input_hold(self) -> str | None:
        """How the inputs went between samples. A discrete plant does not say."""
        if not self.continuous:
            return None
        return "foh" if self.linear_inputs else "zoh"

    @property
    def constant_faults(self) -> Array:
        """The faults, of an experiment in which they do not vary."""
        return self.faults.samples[:, 0]
