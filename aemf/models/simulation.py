"""What acts on a plant during one run; and a linear plant integrated from sample to sample.

Held inputs and straight-line disturbances are integrated exactly. A function of time becomes one
polynomial per sample if it is a disturbance, and a staircase of a few steps if it is a fault.
"""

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
from aemf.numerics.filtering import run
from aemf.numerics.lti import LTI, blocks, close_loop, with_inputs_shown
from aemf.numerics.sampling import polynomial_hold

#: Steps within a sample for a fault that is a function of time.
_FAULT_STEPS = 8
#: Terms of the polynomial that stands for the inputs over one step: a straight line; a function of
#: time over a whole sample; and one over the short step of a fault.
_LINE_TERMS, _SAMPLE_TERMS, _SHORT_STEP_TERMS = 2, 7, 3
#: Samples simulated at a time with one plant; matrix entries at a time with one for each sample.
_CHUNK_SAMPLES, _CHUNK_ENTRIES = 2**14, 2**18

#: Gives a stack of plants for the rows of an array of faults.
Plants = Callable[[Array], LTI]


@dataclass(frozen=True)
class Schedule:
    """Signals over a run: values at the samples, plus functions of continuous time."""

    samples: Array  # (signals, time), or (signals, 1) if constant
    functions: tuple[tuple[slice, Callable[[Array], Array]], ...] = ()

    @classmethod
    def of(cls, value: Any, names: Sequence[str], length: int, name: str) -> "Schedule":
        """Check any of the forms that `TimeSignals` allows, for a run of `length` samples."""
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


def simulate(plants: Plants, experiment: Experiment) -> Array:
    """The outputs of ``plants(faults)`` at each sample, and below them the inputs received."""
    length, state = experiment.inputs.shape[1], experiment.initial_state
    faults = experiment.faults
    constant = not faults.functions and faults.samples.shape[1] == 1
    span = _CHUNK_SAMPLES if constant else max(8, _CHUNK_ENTRIES // (len(state) + 16) ** 2)
    if experiment.controller is not None:
        state = np.r_[state, np.zeros(experiment.controller.order)]
    chunks = []
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, length, span):
            indices = np.arange(start, min(start + span, length))
            system, drive = _sample_maps(
                plants, experiment, indices, indices[:1] if constant else indices
            )
            chunk, state = _step_through(system, drive, state)
            if not np.isfinite(chunk).all():
                raise AemfError(
                    "The simulation overflowed: the plant is unstable. Give a stabilising "
                    "controller, or simulate a shorter time."
                )
            chunks.append(chunk)
    return np.hstack(chunks)


def periodic_response(plants: Plants, experiment: Experiment) -> Array:
    """Equation (18) for a plant that may vary within the period, which is the experiment's length.

    Gives `simulate`'s rows in steady state for each periodic impulse: (rows, time, inputs, time).
    """
    known, period = experiment.inputs.shape
    indices = np.arange(period)
    maps = _sample_maps(plants, experiment, indices, indices)[0].inputs(slice(known))
    n, impulses = maps.order, np.eye(known * period).reshape(known, period, -1)
    state, rows = np.eye(n, n + known * period), []  # by the initial state and by the inputs
    for k in range(period):
        A, B, C, D = maps.pick(min(k, len(maps.A) - 1))
        drive = np.pad(impulses[:, k], ((0, 0), (n, 0)))
        rows.append(C @ state + D @ drive)
        state = A @ state + B @ drive
    start, lifted = np.linalg.solve(np.eye(n) - state[:, :n], state[:, n:]), np.stack(rows, 1)
    return (lifted[..., :n] @ start + lifted[..., n:]).reshape(-1, period, known, period)


def _sample_maps(
    plants: Plants, experiment: Experiment, indices: Array, distinct: Array
) -> tuple[LTI, Array]:
    """For each of the `distinct` samples a discrete system, and what drives them at `indices`.

    Its inputs are the held known inputs, then the effects of all else on state and outputs.
    """
    known, dt = len(experiment.inputs), experiment.dt
    steps = _FAULT_STEPS if experiment.faults.functions and experiment.continuous else 1
    shares = np.r_[0, (np.arange(steps) + 0.5) / steps] if experiment.continuous else np.zeros(1)
    faults = experiment.faults.at(distinct, shares, dt, linear=False)
    unique, which = np.unique(
        faults.reshape(len(distinct) * len(shares), -1), axis=0, return_inverse=True
    )
    stack, which = plants(unique), which.reshape(len(distinct), len(shares))
    if len(unique) == 1:
        which = which[:1]
    A, B, C, D = stack.pick(which[:, 0])
    others = _other_inputs(experiment, indices, np.zeros(1))[:, 0]
    to_output, n = _apply(D, others), stack.order
    if experiment.continuous:
        terms = _LINE_TERMS
        if experiment.disturbances.functions:
            terms = _SAMPLE_TERMS if steps == 1 else _SHORT_STEP_TERMS
        # Interpolate the inputs at Chebyshev nodes, and integrate that polynomial exactly.
        nodes = (1 - np.cos(np.pi * (np.arange(terms) + 0.5) / terms)) / 2
        fit = np.linalg.inv(np.vander(nodes, increasing=True))
        Phi, Gamma = polynomial_hold(stack.A, stack.B, dt / steps, terms)
        A, B, to_state = np.eye(n), np.zeros((n, known)), np.zeros((len(indices), n))
        for step in range(steps):
            taylor = fit @ _other_inputs(experiment, indices, (step + nodes) / steps)
            phi, gamma = Phi[which[:, step + 1]], Gamma[which[:, step + 1]]
            A, B = phi @ A, phi @ B + gamma[:, :, 0, :known]
            flat = gamma.reshape(len(gamma), n, taylor[0].size)
            to_state = _apply(phi, to_state) + _apply(flat, taylor.reshape(len(indices), -1))
    else:
        to_state = _apply(B, others)
    p = C.shape[1]
    system = LTI(
        A,
        blocks([[B[..., :known], np.eye(n, n + p)]]),
        C,
        blocks([[D[..., :known], np.eye(p, n + p, k=n)]]),
    )
    drive = np.hstack([experiment.inputs[:, indices].T, to_state, to_output])
    system, controller = with_inputs_shown(system, known), experiment.controller
    return system if controller is None else close_loop(system, controller), drive


def _other_inputs(experiment: Experiment, indices: Array, shares: Array) -> Array:
    """``[u; d; w]`` within each sample, less the held part of u."""
    dt, inputs = experiment.dt, Schedule(experiment.inputs)
    ramp = inputs.at(indices, shares, dt, linear=experiment.linear_inputs)
    return np.concatenate(
        [
            ramp - experiment.inputs[:, indices].T[:, None],
            experiment.disturbances.at(indices, shares, dt, linear=True),
            experiment.noise_at(indices, shares),
        ],
        -1,
    )


def _apply(matrices: Array, vectors: Array) -> Array:
    """Each vector times its own matrix, or all times the only one."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (matrices @ vectors[..., None])[..., 0]


def _step_through(system: LTI, drive: Array, state: Array) -> tuple[Array, Array]:
    if len(system.A) == 1:
        return run(system.pick(0), drive.T, state)
    pushes, states = _apply(system.B, drive), np.empty((len(drive), len(state)))
    for k, (A, push) in enumerate(zip(system.A, pushes)):
        states[k], state = state, A @ state + push
    return (_apply(system.C, states) + _apply(system.D, drive)).T, state
