"""A course to start from, when nothing is known of it but the readings.

All states are first put where the plant would rest under its mean input, or where the user guessed.
They are then moved to match the readings, and as far as that leaves them free, the readings' rates:
so a speed follows from a position.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.estimation.batch.solvers.nonlinear.course import Along

#: Newton's steps at most, and the times that each is halved.
_STEPS, _HALVINGS = 20, 10
#: The relative step of the differences, and the relative move below which a guess is good enough.
_DIFFERENCE, _ROUGHLY = 1e-6, 1e-2
#: The share of a sample over which the outputs are differentiated.
_MOMENT = 1e-3
#: Without a guess, every state is tried at these values until the plant's functions give numbers.
_TRIED = (0.0, 1.0, 0.1, 300.0)
#: A state that shows this little beside the others is not moved to match a reading.
_RIDGE = 1e-9
#: A rate counts this little beside a reading, and no state is moved by many times its size for one.
_RATE_WEIGHT, _RATE_RIDGE = 0.03, 1e-7
#: Rates are averaged over the fewest of these nodes that leave this share of their spread as noise.
_WIDTHS, _NOISY_SHARE = (1, 3, 9, 27), 0.3


def first_guess(along: Along) -> tuple[Array, Array]:
    """The course; and a constant one, for the nodes at which the plant's function fails on it."""
    line, n = along.line, along.slots.order
    readings = np.array(
        [
            np.interp(line.times, line.times[counts], row[counts]) if counts.any() else np.nan * row
            for row, counts in zip(along.readings, line.measured.T)
        ]
    )
    constant = np.zeros((along.slots.rows, len(line.times)))
    constant[:n] = _usual_state(along, readings)[:, None]
    if not n:
        return constant, constant
    course = _matching(along, constant, along.outputs, readings, np.ones(len(readings)), _RIDGE)
    course = _unwrapped(along, course)
    if len(line.times) > _WIDTHS[-1] and not _shows_all_states(along, course):
        targets = np.r_[readings, [_rate_of(row, line.times * along.dt) for row in readings]]
        weights = np.repeat([1, _RATE_WEIGHT], len(readings))
        course = _matching(
            along, course, partial(_with_rates, along), targets, weights, _RATE_RIDGE
        )
    return course, constant


def _unwrapped(along: Along, course: Array) -> Array:
    """An angle that is read through its sine and cosine was matched to within whole turns."""
    columns, course = along.columns(course), course.copy()
    outputs = along.outputs(columns)
    for i, turn in enumerate(2 * np.pi * np.eye(along.slots.order, len(columns))):
        if np.allclose(along.outputs(columns + turn[:, None]), outputs, atol=0):
            course[i] = np.unwrap(course[i])
    return course


def _shows_all_states(along: Along, course: Array) -> bool:
    """Whether the readings of one moment do, halfway through."""
    columns, n = along.columns(course), along.slots.order
    middle = np.full(n + 1, columns.shape[1] // 2)
    moves = np.eye(len(columns), n + 1) * np.r_[_MOMENT * along.sizes(columns)[:n], 0]
    outputs = along.outputs(columns[:, middle] + moves, middle)
    slopes = np.nan_to_num(outputs[:, :-1] - outputs[:, -1:])
    slopes /= np.abs(slopes).max(1, keepdims=True) + TINY
    return bool(np.linalg.matrix_rank(slopes, _ROUGHLY) == n)


def _with_rates(along: Along, columns: Array) -> Array:
    """The outputs, and below them their rates."""
    n, later, outputs = along.slots.order, columns.copy(), along.outputs(columns)
    if along.slots.scheme.ports.dt:
        moment, later[:n] = along.dt, along.rates(columns)
    else:
        moment = _MOMENT * along.dt
        later[:n] += moment * along.rates(columns)
    return np.r_[outputs, (along.outputs(later) - outputs) / moment]


def _rate_of(readings: Array, times: Array) -> Array:
    rate = np.gradient(readings, times)
    noise = np.diff(rate).std() / np.sqrt(2)
    for width in _WIDTHS:
        smooth: Array = uniform_filter1d(rate, width, mode="nearest")
        if noise * min(1, np.sqrt(2) / width) <= _NOISY_SHARE * smooth.std():
            break
    return smooth


def _usual_state(along: Along, readings: Array) -> Array:
    slots, time = along.slots, along.line.times[0] * along.dt
    inputs = along.logged[slots.order : slots.order + slots.width].mean(1)
    update, output = slots.model.functions_at(along.faults)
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
            state = _newton(mismatch, np.full(slots.order, value))
            at_rest = _newton(motion, state)
        except AemfError as failure:
            failures.append(failure)
            continue
        return at_rest
    raise failures[0]


def _newton(function: Callable[[Array], Array], state: Array) -> Array:
    """Towards a zero, by the shortest steps. It stops where it gets no nearer."""
    value = function(state)
    for _ in range(_STEPS if len(state) and len(value) else 0):
        sizes = np.where(state != 0, np.abs(state), 1.0)
        slopes = [function(state + move) - value for move in np.diag(_DIFFERENCE * sizes)]
        inverse = np.linalg.pinv(np.transpose(slopes) / _DIFFERENCE, rcond=_RIDGE)
        length = float(np.linalg.norm(inverse @ value))
        for share in 0.5 ** np.arange(_HALVINGS):
            trial = state - share * sizes * (inverse @ value)
            try:
                there = function(trial)
            except AemfError:
                continue
            if np.linalg.norm(inverse @ there) < length:
                break
        else:
            break
        state, value = trial, there
        if np.linalg.norm(inverse @ value) < _ROUGHLY * min(length, 1) / 10:
            break
    return state


def _matching(
    along: Along,
    course: Array,
    function: Callable[[Array], Array],
    readings: Array,
    weights: Array,
    ridge: float,
) -> Array:
    """Each node's state, moved as little as makes the `function` of its slots give its readings."""
    n, columns = along.slots.order, along.columns(course)
    outputs, shares = function(columns), np.ones(course.shape[1])
    spreads = np.nan_to_num(readings.std(1, keepdims=True)) + TINY
    for _ in range(_STEPS):
        errors = np.nan_to_num(readings - outputs)
        if (np.abs(errors) * shares <= _ROUGHLY * spreads).all():
            break
        sizes = along.sizes(columns)[:n]
        moves = np.eye(len(columns), n) * (_DIFFERENCE * sizes)
        slopes = [function(columns + move[:, None]) - outputs for move in moves.T]
        C = np.nan_to_num(np.transpose(slopes) * np.isfinite(readings.T)[..., None]) / _DIFFERENCE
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
    return np.r_[columns[:n], course[n:]]
