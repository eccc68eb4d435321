"""Integrate a nonlinear plant from sample to sample.

The integrator is LSODA, which checks its error and changes its method where the plant is stiff. It
starts anew wherever an input or the rates jump in time, and shares no step with the estimator.
"""

import threading
import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import odeint

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.models.events import events
from aemf.models.interface import NonlinearModel, PointFunctions
from aemf.models.simulation import Experiment, Schedule

#: LSODA's relative tolerance, and its absolute one as a share of each state's size so far.
_RELATIVE, _ABSOLUTE = 1e-9, 1e-11
#: Its steps in a sample at most. It needs more where the rates keep jumping, as dry friction makes
#: them at rest; so many fixed steps then take over.
_MOST_STEPS, _FIXED_STEPS = 1000, 256
#: A state beyond this has run away.
_OVERFLOW = 1e100
#: Times within this share of a sample are the same.
_SAME_TIME = 1e-9

#: LSODA keeps its state in global memory.
_ONE_AT_A_TIME = threading.RLock()

Rates = Callable[[float, Array], Array]


def simulate(model: NonlinearModel, experiment: Experiment) -> Array:
    """The outputs at each sample, and below them the inputs received.

    Before the run, the inputs were zero and the plant was held in its initial state.
    """
    with _ONE_AT_A_TIME, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", module="scipy|aemf")  # LSODA's failures are seen to
        return _Simulation(model, experiment).run()


class _Simulation:
    """Time is counted in samples."""

    def __init__(self, model: NonlinearModel, experiment: Experiment) -> None:
        self._model, self._experiment = model, experiment
        self._inputs, length = experiment.inputs.copy(), experiment.inputs.shape[1]
        self._sizes = np.abs(experiment.initial_state)
        sources, sizes = model.noise_sources, model.ports.sizes
        levels = np.array([source.level for source in sources])
        ends = experiment.noise_at(np.arange(length), np.array([0.0, 1.0])) * levels
        self._process_noise = ends[..., sizes.d : -sizes.y]  # at both ends of each sample
        self._sensor_noise = ends[:, 0, -sizes.y :]
        self._fault_samples = experiment.faults.at(
            np.arange(length), np.zeros(1), experiment.dt, linear=False
        )[:, 0]
        self._delays = model.delays.at(self._fault_samples) / experiment.dt
        self._events = events(model, experiment.dt, 0, length)
        self._functions: tuple[bytes, PointFunctions] | None = None

    def run(self) -> Array:
        experiment, controller = self._experiment, self._experiment.controller
        length, outputs = self._inputs.shape[1], self._model.ports.sizes.y
        states, readings = np.empty((length, self._model.order)), np.empty((length, outputs))
        states[0], memory = (
            experiment.initial_state,
            np.zeros(controller.order if controller else 0),
        )
        for k in range(length):
            if k:
                states[k] = self._advanced(states[k - 1], k - 1, 1.0)
            readings[k] = self._reading(states, k)
            if controller is not None:
                self._inputs[:, k] -= controller.C @ memory + controller.D @ readings[k]
                if not np.array_equal(readings[k], self._reading(states, k)):
                    raise AemfError(
                        "The plant's inputs reach its outputs at once, so the controller makes an "
                        "algebraic loop. Give that input a delay."
                    )
                memory = controller.A @ memory + controller.B @ readings[k]
        return np.vstack([readings.T, self._inputs])

    def _reading(self, states: Array, k: int) -> Array:
        delays, reading = self._delays[k, : self._model.ports.sizes.y], self._sensor_noise[k].copy()
        for delay in set(delays.tolist()):
            row = int(max(k - delay, 0) + _SAME_TIME)
            share = max(k - delay - row, 0)
            state = self._advanced(states[row], row, share) if share > _SAME_TIME else states[row]
            inputs = self._signals(row, share, share)(share)
            time = (row + share) * self._experiment.dt
            outputs = self._functions_at(row, share).output(time, state, inputs)
            reading += np.where(delays == delay, outputs, 0)
        return reading

    def _advanced(self, state: Array, row: int, until: float) -> Array:
        """From the start of a sample to a share of it."""
        dt = self._experiment.dt
        if not self._experiment.continuous:
            inputs = self._signals(row, 0.0, 0.0)(0.0)
            state = self._functions_at(row, 0.0).update(row * dt, state, inputs)
        elif len(state):
            switches = {delay % 1 for delay in self._delays[row, self._model.ports.sizes.y :]}
            own = self._events[slice(*np.searchsorted(self._events, [row, row + 1]))]
            switches.update((own - row).tolist())
            inner = sorted(s for s in switches if _SAME_TIME < s < until - _SAME_TIME)
            for start, stop in zip([0.0, *inner], [*inner, until]):
                state = self._integrated(self._rates(row, start, stop), state, start, stop)
        if not np.abs(state).max(initial=0) < _OVERFLOW:
            raise AemfError(
                "The simulation overflowed: the plant is unstable. Give a stabilising "
                "controller, or simulate a shorter time."
            )
        return state

    def _integrated(self, rates: Rates, state: Array, start: float, stop: float) -> Array:
        failures: list[AemfError] = []

        def guarded(x: Array, share: float) -> Array:
            """An exception must not pass through LSODA."""
            try:
                return rates(share, x) if not failures else 0 * x
            except AemfError as failure:
                failures.append(failure)
                return 0 * x

        self._sizes = np.maximum(self._sizes, np.abs(state))
        sizes = np.where(self._sizes > 0, self._sizes, self._sizes.max() or _RELATIVE)
        ends, report = odeint(
            guarded,
            state,
            [start, stop],
            rtol=_RELATIVE,
            atol=_ABSOLUTE * sizes + TINY,
            tcrit=[stop],
            mxstep=_MOST_STEPS,
            full_output=True,
        )
        if failures:
            raise failures[0]
        if report["message"] == "Integration successful.":
            return np.asarray(ends[-1])
        return _in_fixed_steps(rates, state, start, stop)

    def _rates(self, row: int, start: float, stop: float) -> Rates:
        dt, signals = self._experiment.dt, self._signals(row, start, stop)

        def rates(share: float, state: Array) -> Array:
            update = self._functions_at(row, share).update
            return dt * update((row + share) * dt, state, signals(share))

        return rates

    def _signals(self, row: int, start: float, stop: float) -> Callable[[float], Array]:
        """v within a part of a sample in which no input switches."""
        experiment, sizes = self._experiment, self._model.ports.sizes
        delays, each = self._delays[row, sizes.y :], np.arange(sizes.u)
        logged = np.floor(row + (start + stop) / 2 - delays + _SAME_TIME).astype(int)
        u, du = _line(self._inputs, each, logged, linear=experiment.linear_inputs)
        disturbances = experiment.disturbances
        d, dd = _line(disturbances.samples, np.arange(sizes.d), np.array(row), linear=True)
        w, w_after = self._process_noise[row]
        values = np.concatenate([(u + du * (row - delays - logged)) * (logged >= 0), d, w])
        slopes = np.concatenate([du * (logged >= 0), dd, w_after - w])
        if not disturbances.functions:
            return lambda share: values + share * slopes

        def with_functions(share: float) -> Array:
            v = values + share * slopes
            v[sizes.disturbance_columns] += _of_functions(disturbances, row + share, experiment.dt)
            return v

        return with_functions

    def _functions_at(self, row: int, share: float) -> PointFunctions:
        faults, schedule = self._fault_samples[row], self._experiment.faults
        if schedule.functions:
            held = schedule.samples[:, min(row, schedule.samples.shape[1] - 1)]
            faults = held + _of_functions(schedule, row + share, self._experiment.dt)
        if self._functions is None or self._functions[0] != faults.tobytes():
            self._functions = faults.tobytes(), self._model.functions_at(faults)
        return self._functions[1]


def _line(samples: Array, signals: Array, rows: Array, *, linear: bool) -> tuple[Array, Array]:
    """Each signal at its row, and its change to the next."""
    last = samples.shape[1] - 1
    now = samples[signals, np.maximum(np.minimum(rows, last), 0)]
    if not linear:
        return now, 0 * now
    return now, samples[signals, np.maximum(np.minimum(rows + 1, last), 0)] - now


def _of_functions(schedule: Schedule, samples: float, dt: float) -> Array:
    values = np.zeros(len(schedule.samples))
    for rows, function in schedule.functions:
        values[rows] = function(np.array([samples * dt]))[:, 0]
    return values


def _in_fixed_steps(rates: Rates, state: Array, start: float, stop: float) -> Array:
    """Heun's method: no higher order survives a jump."""
    step = (stop - start) / _FIXED_STEPS
    for time in start + step * np.arange(_FIXED_STEPS):
        first = rates(time, state)
        state = state + step / 2 * (first + rates(time + step, state + step * first))
    return state
