"""A trajectory to start from, when nothing is known of it but the readings.

All states are first put where the plant would rest under its mean input, or where the user guessed.
They are then moved to match the readings, and as far as that leaves them free, the readings' rates:
so a speed follows from a position. Where that still leaves states open, the model is simulated.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.generators.scheme import Scheme
from aemf.likelihood.equations import ShootingEquations, roughly_marched
from aemf.numerics.roots import solve_equations

#: Gauss–Newton steps at most.
_STEPS = 20
#: The relative step of the differences, and the relative move below which a guess is good enough.
_DIFFERENCE, _ROUGHLY = 1e-6, 1e-2
#: The share of a sample over which the outputs are differentiated.
_MOMENT = 1e-3
#: Without a guess, every state is tried at these values until the plant's functions give numbers.
_TRIED = (0.0, 1.0, 0.1, 300.0)
#: A state that shows this little beside the others is not moved to match a reading.
_RIDGE = 1e-9
#: A simulation or an equilibrium has run away if it is off by this many times the largest reading.
_RUNS_AWAY = 30.0
#: Nodes that are simulated, if that is only to give the states a size.
_FOR_SIZES = 512
#: A rate counts this little beside a reading, and no state is moved by many times its size for one.
_RATE_WEIGHT, _RATE_RIDGE = 0.03, 1e-7


def first_guess(equations: ShootingEquations) -> tuple[Array, Array]:
    """The trajectory; and a constant one, for nodes at which the plant's function fails on it."""
    timeline, scheme, n = equations.timeline, equations.slots.scheme, equations.slots.order
    readings = np.array(
        [
            np.interp(timeline.times, timeline.times[counts], row[counts])
            if counts.any()
            else np.nan * row
            for row, counts in zip(equations.readings, timeline.measured.T)
        ]
    )
    constant = np.zeros((equations.slots.rows, len(timeline.times)))
    known = np.broadcast_to(timeline.known_start.state if timeline.known_start else np.nan, n)
    usual = _usual_state(equations, readings) if np.isnan(known).any() else known
    constant[:n] = np.where(np.isnan(known), usual, known)[:, None]
    if not n:
        return constant, constant
    if is_mostly_hidden(scheme):
        simulation = _simulation(equations, constant, readings, len(timeline.times))
        if simulation is not None:
            return simulation, simulation
    trajectory = _matching_readings(equations, constant, readings)
    if len(timeline.times) < 2 or _shows_all_states(equations, trajectory):
        return trajectory, constant
    if not is_mostly_hidden(scheme):  # at rest, a speed has no size
        simulation = _simulation(equations, constant, readings, _FOR_SIZES)
        if simulation is not None:
            trajectory = _matching_readings(equations, simulation, readings)
    rates = np.gradient(readings, timeline.times * equations.dt, axis=1)
    targets = np.r_[readings, uniform_filter1d(rates, 3, mode="nearest")]
    weights, function = np.repeat([1, _RATE_WEIGHT], len(readings)), partial(_with_rates, equations)
    return _matching(equations, trajectory, function, targets, weights, _RATE_RIDGE), constant


def is_mostly_hidden(scheme: Scheme) -> bool:
    """Whether the readings and their rates are too few to give the states."""
    return scheme.model.order > 2 * scheme.sizes.y


def _matching_readings(equations: ShootingEquations, trajectory: Array, readings: Array) -> Array:
    weights = np.ones(len(readings))
    matched = _matching(equations, trajectory, equations.outputs, readings, weights, _RIDGE)
    return _unwrapped(equations, matched)


def _simulation(
    equations: ShootingEquations, constant: Array, readings: Array, nodes: int
) -> Array | None:
    """A rough one, which stands still after so many `nodes`. None if it fails or runs away."""
    trajectory = roughly_marched(equations, constant, min(nodes, constant.shape[1]) - 1)
    trajectory[:, nodes:] = trajectory[:, nodes - 1 : nodes]
    errors = np.abs(equations.outputs(equations.columns(trajectory)) - readings)
    sizes = np.abs(readings).max(1, keepdims=True)
    is_sound = np.isfinite(trajectory).all() and not (errors > _RUNS_AWAY * sizes).any()
    return trajectory if is_sound else None


def _unwrapped(equations: ShootingEquations, trajectory: Array) -> Array:
    """An angle that is read through its sine and cosine was matched to within whole turns."""
    columns, trajectory = equations.columns(trajectory), trajectory.copy()
    outputs = equations.outputs(columns)
    for i, turn in enumerate(2 * np.pi * np.eye(equations.slots.order, len(columns))):
        if np.allclose(equations.outputs(columns + turn[:, None]), outputs, atol=0):
            trajectory[i] = np.unwrap(trajectory[i])
    return trajectory


def _shows_all_states(equations: ShootingEquations, trajectory: Array) -> bool:
    """Whether the readings of one moment do, halfway through."""
    columns, n = equations.columns(trajectory), equations.slots.order
    middle = np.full(n + 1, columns.shape[1] // 2)
    moves = np.eye(len(columns), n + 1) * np.r_[_MOMENT * equations.sizes(columns)[:n], 0]
    outputs = equations.outputs(columns[:, middle] + moves, middle)
    jacobian = np.nan_to_num(outputs[:, :-1] - outputs[:, -1:])
    jacobian /= np.abs(jacobian).max(1, keepdims=True) + TINY
    return bool(np.linalg.matrix_rank(jacobian, _ROUGHLY) == n)


def _with_rates(equations: ShootingEquations, columns: Array) -> Array:
    """The outputs, and below them their rates."""
    n, later, outputs = equations.slots.order, columns.copy(), equations.outputs(columns)
    if equations.slots.scheme.ports.dt:
        moment, later[:n] = equations.dt, equations.rates(columns)
    else:
        moment = _MOMENT * equations.dt
        later[:n] += moment * equations.rates(columns)
    return np.r_[outputs, (equations.outputs(later) - outputs) / moment]


def _usual_state(equations: ShootingEquations, readings: Array) -> Array:
    slots, time = equations.slots, equations.timeline.times[0] * equations.dt
    inputs = equations.logged[slots.order : slots.order + slots.width].mean(1)
    update, output = slots.model.functions_at(equations.faults)
    shown = np.isfinite(readings[:, 0])

    def motion(state: Array) -> Array:
        return update(time, state, inputs) - (state if slots.scheme.ports.dt else 0)

    def mismatch(state: Array) -> Array:
        return np.asarray((output(time, state, inputs) - readings.mean(1))[shown])

    if slots.model.first_state is not None:
        return slots.model.first_state
    failures = []
    for value in _TRIED:
        try:
            matched = solve_equations(mismatch, np.full(slots.order, value))
            rest = solve_equations(motion, matched)
            runs_away = np.abs(mismatch(rest)) > _RUNS_AWAY * np.abs(readings[shown]).max(1)
            dies_out = np.abs(rest) < _ROUGHLY * np.abs(matched)
            return (
                matched
                if runs_away.any()
                else np.where(dies_out & (matched != value), matched, rest)
            )
        except AemfError as failure:
            failures.append(failure)
    raise failures[0]


def _matching(
    equations: ShootingEquations,
    trajectory: Array,
    function: Callable[[Array], Array],
    readings: Array,
    weights: Array,
    ridge: float,
) -> Array:
    """Each node's state, moved as little as makes the `function` of its slots give its readings."""
    n, columns = equations.slots.order, equations.columns(trajectory)
    outputs, shares = function(columns), np.ones(trajectory.shape[1])
    spreads = np.nan_to_num(readings.std(1, keepdims=True)) + TINY
    for _ in range(_STEPS):
        errors = np.nan_to_num(readings - outputs)
        if (np.abs(errors) * shares <= _ROUGHLY * spreads).all():
            break
        sizes = equations.sizes(columns)[:n]
        moves = np.eye(len(columns), n) * (_DIFFERENCE * sizes)
        jacobian = [function(columns + move[:, None]) - outputs for move in moves.T]
        C = np.nan_to_num(np.transpose(jacobian) * np.isfinite(readings.T)[..., None]) / _DIFFERENCE
        norms = (np.abs(C).max((0, 2)) + TINY) / weights
        C = C / norms[:, None]
        gramians = C @ C.swapaxes(1, 2) + ridge * np.eye(len(norms))
        step = (C.swapaxes(1, 2) @ np.linalg.solve(gramians, (errors.T / norms)[..., None]))[..., 0]
        trial = columns.copy()
        trial[:n] += shares * (step * sizes).T
        there = function(trial)
        before, after = (
            np.sum((np.where(np.isnan(readings), 0, readings - y) / norms[:, None]) ** 2, 0)
            for y in (outputs, there)
        )
        better = after < before
        columns, outputs = np.where(better, trial, columns), np.where(better, there, outputs)
        shares = np.where(better, shares, shares / 4)
    return np.r_[columns[:n], trajectory[n:]]
