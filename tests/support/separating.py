"""Plants with causes that are hard to tell apart, and separations worked out without aemf."""

from collections.abc import Callable
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import control
import numpy as np
from scipy import optimize, signal

import aemf
from aemf.active.handover import Plan
from tests.support import gantry
from tests.support.active import Rig, run


class Case(NamedTuple):
    """A linear plant under held inputs, with white noise on its sensors."""

    matrices: Callable  # of the parameters: A, B and C
    nominal: dict
    noise_std: float
    dt: float
    period: int
    explanations: list

    def at(self, sizes):
        return self.matrices(**{k: x * (1 + sizes.get(k, 0)) for k, x in self.nominal.items()})

    def estimator(self, faults=None):
        def build(**values):
            A, B, C = self.matrices(**values)
            return control.ss(A, B, C, 0, inputs="u", outputs=["y", "y2"][: len(C)])

        faults = faults or list(dict.fromkeys(name for x in self.explanations for name in x))
        system = aemf.DAESystem.from_parameters(
            build, self.nominal, faults=faults, noise_std=self.noise_std
        )
        return aemf.FaultEstimator(system, dt=self.dt)

    def rig(self, sizes, rng):
        return Rig(*self.at(sizes), dt=self.dt, noise_std=self.noise_std, rng=rng)

    def record(self, sizes, inputs, rng):
        A, B, C = map(np.array, self.at(sizes))
        sampled = signal.cont2discrete((A, B, C, np.zeros((len(C), 1))), self.dt)
        y = signal.dlsim(sampled, np.ravel(inputs))[1].T
        return aemf.Record(y + self.noise_std * rng.standard_normal(y.shape), inputs, self.dt)

    def errors(self, truth, rival):
        """From the input to the rival's error over the noise, ``(frequencies, outputs)``."""
        truth, rival = (responses(*self.at(x), self.dt, self.period) for x in (truth, rival))
        return (truth - rival)[..., 0] / self.noise_std


def responses(A, B, C, dt, period, clearance=0.0):
    A, B, C = (np.array(x, float) for x in (A, B, C))
    A, B, *_ = signal.cont2discrete((A, B, C, np.zeros((len(C), B.shape[1]))), dt)
    z = np.exp(clearance + 2j * np.pi * np.fft.rfftfreq(period))
    return C @ np.linalg.solve(z[:, None, None] * np.eye(len(A)) - A, B + 0 * z[:, None, None])


def _shaft(J_motor, J, k, c, b):
    """A motor turns a load through a shaft. Its speed is measured."""
    on_motor, on_load = np.array([-k, -c - b, c]), np.array([k, c, -c - b])
    return [[0, 1, -1], on_motor / J_motor, on_load / J], [[0], [1 / J_motor], [0]], [[0, 1, 0]]


def _room(C_air, C_wall, R_in, R_out):
    """A heated room and its wall. The air's temperature is measured."""
    A = [
        [-1 / R_in / C_air, 1 / R_in / C_air],
        [1 / R_in / C_wall, -(1 / R_in + 1 / R_out) / C_wall],
    ]
    return A, [[1 / C_air], [0]], [[1, 0]]


SHAFT = Case(
    _shaft,
    {"J_motor": 0.01, "J": 0.02, "k": 300.0, "c": 0.05, "b": 0.5},
    noise_std=0.1,
    dt=0.002,
    period=200,
    explanations=[{"k": -0.02}, {"J": 0.03}, {"J_motor": 0.03}],
)
ROOM = Case(
    _room,
    {"C_air": 1.0, "C_wall": 8.0, "R_in": 1.0, "R_out": 0.5},
    noise_std=0.12,
    dt=0.1,
    period=300,
    explanations=[{"R_in": 0.03}, {"R_out": 0.08}, {"C_air": -0.04}],
)

GANTRY_EXPLANATIONS = [
    {"Kfx": -0.02},
    {"m_car": 0.03},
    {"m_pay": 0.04},
    {"k_px": -0.03},
    {"c_x": 0.2},
]


def x_axis(sizes):
    """Of the gantry: from the current and a force on the carriage, to the encoder."""
    nominal = {"Kfx": 40, "m_car": 4, "m_pay": 3, "k_px": 2e7, "c_x": 60, "d_px": 200}
    p = {name: value * (1 + sizes.get(name, 0)) for name, value in nominal.items()}
    spans = np.array([[1, 0, -1], [-1, 1, 0], [0, 0, 1]])  # over carriage, payload and frame
    masses = np.array([[p["m_car"]], [p["m_pay"]], [600]])
    springs, dampers = [200, p["k_px"], 2e7], [p["c_x"], p["d_px"], 2e4]
    forces = np.c_[-spans.T * springs @ spans, -spans.T * dampers @ spans, p["Kfx"] * spans[0]]
    A = np.vstack([np.eye(3, 7, 3), forces / masses, -6e3 * np.eye(1, 7, 6)])
    B = np.c_[6e3 * np.eye(7)[6], np.r_[0, 0, 0, spans[0] / masses[:, 0], 0]]
    return A, B, [np.r_[spans[0], np.zeros(4)]]


def gantry_errors(period):
    """`Case.errors` for the gantry's x axis in its loop. The rival's noise is the unit."""
    z = np.exp(1e-7 + 2j * np.pi * np.fft.rfftfreq(period))
    servo = gantry.servo(7, 40, 60, 560)(z)

    def plant(sizes):
        current, force = responses(*x_axis(sizes), gantry.DT, period, 1e-7)[:, 0].T
        walk = np.abs(force / (z - 1)) ** 2 * gantry.DT
        return current / z, 1e-16 / 12 + np.abs(1e-3 * current) ** 2 + walk

    def errors(truth, rival):
        (true, _), (other, spectrum) = plant(truth), plant(rival)
        return ((true - other) / (1 + servo * true) / np.sqrt(spectrum))[:, None]

    return errors


GANTRY_FAULTS = ["Kfx", "m_car", "m_pay", "k_px", "c_x", "d_px"]


def active_test(case, estimator, truth, seed, **options):
    limit = aemf.AmplitudeLimit(-1, 1)
    options = {"period": case.period, "confidence": 0.99, "rng": seed} | options
    return run(aemf.ActiveTest(estimator, limit, **options), case.rig(truth, seed))


@contextmanager
def under_random_binary_inputs(hold=1):
    """Active tests keep their rankings and their rule for stopping, and design nothing."""

    def opening(setup, rng):
        levels = rng.choice([-1.0, 1.0], (1, 200 * setup.period // hold + 1))
        lead_in = levels.repeat(hold, axis=1)[:, : 200 * setup.period]
        return Plan(0, lead_in, lead_in[:, : setup.period])

    with (
        mock.patch("aemf.active.runner.opening", opening),
        mock.patch("aemf.active.interim._with_separation", lambda found, *_: found),
    ):
        yield


def runs_of(case, inputs, rng):
    return lambda sizes: case.record(sizes, inputs, rng)


def named_by_explain(estimator, record_of, table, sizes, runs):
    """The table of `isolability`, as `explain` fills it in. A pair counts as neither cause."""
    counts = np.zeros(table.chances.shape)
    for row, cause in enumerate(table.causes):
        for _ in range(runs):
            truth = {} if cause == "healthy" else {cause: sizes[cause]}
            label = " + ".join(estimator.explain(record_of(truth))[0].causes) or "healthy"
            counts[row] += np.array(table.named) == label
    return counts / runs


class BruteForce:
    """Each rival is tried at many sizes, and so every separation is linear in the spectrum."""

    def __init__(self, errors, explanations, period):
        self.period, self.rows = period, []
        grid = np.linspace(-0.3, 0.3, 61)
        for truth in explanations:
            for (name,) in (x for x in explanations if x is not truth):
                self.rows.append((truth, name, dict.fromkeys(grid)))
        self._errors = errors

    def _row(self, truth, name, known, size):
        if known.get(size) is None:
            known[size] = (np.abs(self._errors(truth, {name: size})) ** 2).sum(1)
        return known[size]

    def separation(self, inputs):
        """Of the worst pair, for one period of one input."""
        powers = np.abs(np.fft.rfft(np.ravel(inputs))) ** 2 / self.period
        powers[1 : (self.period + 1) // 2] *= 2
        return self._worst(powers)

    def _worst(self, powers):
        found = []
        for truth, name, known in self.rows:

            def left(size, pair=(truth, name, known)):
                return self._row(*pair, size) @ powers

            best = min(list(known), key=left)
            bounds, options = (best - 0.01, best + 0.01), {"xatol": 1e-5}
            found.append(optimize.minimize_scalar(left, bounds=bounds, options=options).fun)
        return min(found)

    def optimum(self, energy):
        """By a linear programme over all frequencies, with ever more sizes."""
        powers = np.full(self.period // 2 + 1, energy / self.period)
        for _ in range(30):
            reached = self._worst(powers)
            rows = np.array([row for *_, known in self.rows for row in known.values()]) / reached
            found = optimize.linprog(
                np.r_[-1, 0 * powers],
                A_ub=np.r_[np.c_[np.ones(len(rows)), -rows * energy], [np.r_[0, 1 + 0 * powers]]],
                b_ub=np.r_[np.zeros(len(rows)), 1],
            )
            if found.x[0] < 1.002:
                return found.x[0] * reached
            powers = found.x[1:] * energy
        raise AssertionError("The linear programme did not settle.")


def usual_inputs(period, energy, rng, slowings):
    """For each slowing, some random binary signals that hold so long, and a chirp as much lower."""
    k, binaries, chirps = np.arange(period), [], []
    for slowing in slowings:
        levels = rng.choice([-1.0, 1.0], (5, period)).repeat(slowing, axis=1)[:, :period]
        chirp = np.sin(np.pi * k**2 / period / 2 / slowing)
        binaries.append(levels * np.sqrt(energy / period))
        chirps.append([chirp * np.sqrt(energy / (chirp @ chirp))])
    return binaries, chirps


def arm_rates(t, x, u, p):
    return [x[1], (u[0] - p["gravity"] * np.sin(x[0]) - p["drag"] * x[1]) / p["inertia"]]


def swinging_arm(nominal):
    plant = control.nlsys(
        arm_rates,
        lambda t, x, u, p: x[:1],
        inputs="torque",
        outputs="angle",
        states=["angle", "speed"],
        params=nominal,
    )
    return aemf.NonlinearSystem(plant, noise_std=0.05)
