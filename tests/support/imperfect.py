"""Random imperfect experiments: a plant, a guess, and a mix of defects. No code is aemf's."""

import warnings
from dataclasses import dataclass

import control
import numpy as np
import pandas as pd
from scipy.linalg import expm

import aemf
from tests.support.bounds import output_error_bound
from tests.support.outcomes import DOUBTS, outcome_of
from tests.support.rigs import binary

DT, SAMPLES = 0.1, 1000


def _lag(K, tau):
    return [[-1 / tau]], [[K / tau]], [[1]], [[0]]


def _battery(R0, R1, tau):
    return [[-1 / tau]], [[R1 / tau]], [[1]], [[R0]]


def _spring(m, k, c):
    return [[0, 1], [-k / m, -c / m]], [[0], [1 / m]], [[1, 0]], [[0]]


def _tanks(K, upper, lower):
    return [[-1 / upper, 0], [1 / lower, -1 / lower]], [[K / upper], [0]], np.eye(2), [[0], [0]]


def _motor(R, L, J, b):
    return [[-R / L, -1 / L], [1 / J, -b / J]], [[1 / L], [0]], np.eye(2), [[0], [0]]


def _two_masses(m1, m2, k, c):
    A = [
        [0, 0, 1, 0],
        [0, 0, 0, 1],
        [-(4 + k) / m1, k / m1, -c / m1, 0],
        [k / m2, -k / m2, 0, -c / m2],
    ]
    return A, [[0], [0], [1 / m1], [0]], np.eye(2, 4), [[0], [0]]


PLANTS = {
    "lag": (_lag, {"K": 2, "tau": 3}),
    "battery": (_battery, {"R0": 0.05, "R1": 0.08, "tau": 3}),
    "spring": (_spring, {"m": 2, "k": 10, "c": 1}),
    "tanks": (_tanks, {"K": 2, "upper": 1, "lower": 4}),
    "motor": (_motor, {"R": 2, "L": 0.8, "J": 1.5, "b": 0.5}),
    "two masses": (_two_masses, {"m1": 1, "m2": 1.5, "k": 3, "c": 0.4}),
}
DEFECTS = (
    *("lost values", "slow sensor", "spikes", "markers", "stuck", "offset", "delay"),
    *("uneven rows", "a second record"),
)


def respond(matrices, start, times, u, delay):
    """The outputs at `times`, under an input that is held from each of them on, `delay` later."""
    A, B, C, D = (np.array(matrix, float) for matrix in matrices)
    switches = np.flatnonzero(np.diff(u, prepend=0))
    poles, modes = np.linalg.eig(A)
    drive, state = np.linalg.solve(modes, B[:, 0]), np.linalg.solve(modes, start)
    states, felt = np.exp(np.outer(times, poles)) * state, np.zeros(len(times))
    for at, jump in zip(times[switches] + delay, np.diff(u, prepend=0)[switches]):
        later = slice(np.searchsorted(times, at - 1e-12), None)
        states[later] += jump * np.expm1(np.outer(times[later] - at, poles)) / poles * drive
        felt[later] += jump
    assert np.allclose(modes * np.exp(poles) @ np.linalg.inv(modes), expm(A), atol=1e-6)
    return (C @ modes @ states.T).real + D * felt


@dataclass
class Log:
    times: np.ndarray
    u: np.ndarray
    noise_factor: float
    good: np.ndarray = None


class Experiment:
    """The guess of each parameter is up to `reach` times off: 1.5, 4 or 20."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([7, seed])
        self.plant = list(PLANTS)[seed % len(PLANTS)]
        self.matrices, typical = PLANTS[self.plant]
        self.truth = {name: v * 2 ** rng.uniform(-1, 1) for name, v in typical.items()}
        self.defects = [defect for defect in DEFECTS if rng.random() < 0.25]
        if self.plant == "battery" and "delay" in self.defects:
            self.defects.remove("delay")  # under a held input, it would only mimic R0 and R1
        self.reach = rng.choice([1.5, 4, 20])
        self.guess = {name: v * self.reach ** rng.uniform(-1, 1) for name, v in self.truth.items()}
        self.physical = len(typical)
        self.outputs, self.order = np.shape(self.matrices(**typical)[2])
        if "delay" in self.defects:
            self.truth["delay"] = rng.uniform(0.03, 0.6)
            self.guess["delay"] = self.truth["delay"] * 2 ** rng.uniform(-1, 1)
        self.logs = [self._log(DT, 1.0)]
        if "a second record" in self.defects:
            self.logs.append(self._log(DT * rng.choice([0.5, 1, 2]), rng.choice([1, 3, 10])))
        count = len(self.logs) * (self.order + self.outputs * ("offset" in self.defects))
        self.unknowns = np.r_[list(self.truth.values()), np.zeros(count)]
        clean = self._outputs(self.unknowns)
        self.noise_std = clean[0].std(1) * 10 ** rng.uniform(-2, -1)
        self.records = [self._record(log, y) for log, y in zip(self.logs, clean)]

    def estimate(self):
        def build(**values):
            labels = [f"y{j}" for j in range(self.outputs)]
            return control.ss(*self.matrices(**values), inputs="u", outputs=labels)

        delays = {"u": "delay"} if "delay" in self.defects else None
        system = aemf.DAESystem.from_parameters(
            build, self.guess, noise_std=self.noise_std, delays=delays
        )
        offsets = system.outputs if "offset" in self.defects else ()
        estimator = aemf.FaultEstimator(system, dt=DT, offsets=offsets)
        return estimator.estimate(self.records, share_offsets=False)

    def bound(self):
        """With every initial state and offset unknown, from the good readings alone."""

        def scaled(unknowns):
            outputs = zip(self.logs, self._outputs(unknowns))
            return np.hstack(
                [(y / self.noise_std[:, None] / log.noise_factor)[log.good] for log, y in outputs]
            )

        return output_error_bound(scaled, self.unknowns, 1.0)[: len(self.truth)]

    def outcome(self):
        return outcome_of(self, self.truth, (*DOUBTS, "sign"))

    def _log(self, dt, noise_factor):
        uneven = "uneven rows" in self.defects
        steps = self.rng.uniform(0.4, 1.6, SAMPLES) if uneven else np.ones(SAMPLES)
        u = binary(self.rng, SAMPLES, 5, 40)
        return Log(dt * (np.cumsum(steps) - steps[0]), u, noise_factor)

    def _outputs(self, unknowns):
        matrices = self.matrices(*unknowns[: self.physical])
        delay = unknowns[self.physical] if "delay" in self.defects else 0.0
        own = np.split(unknowns[len(self.truth) :], len(self.logs))
        return [
            respond(matrices, x[: self.order], log.times, log.u, delay)
            + (x[self.order :, None] if "offset" in self.defects else 0)
            for log, x in zip(self.logs, own)
        ]

    def _record(self, log, clean):
        rng, defects, size = self.rng, self.defects, clean.std(1, keepdims=True)
        noise_std, rows = log.noise_factor * self.noise_std[:, None], np.arange(SAMPLES)
        y = clean + noise_std * rng.standard_normal(clean.shape)
        if "offset" in defects:
            y += size * rng.uniform(-20, 20, size.shape)
        bad, lost = np.zeros((2, *y.shape), bool)
        if "stuck" in defects:
            j, start, length = (
                rng.integers(self.outputs),
                rng.integers(50, 700),
                rng.integers(20, 250),
            )
            y[j, start : start + length], bad[j, start + 1 : start + length] = y[j, start], True
        if "spikes" in defects:
            where = rng.random(y.shape) < rng.uniform(0.002, 0.03)
            heights = noise_std * 10 ** rng.uniform(1.2, 3, y.shape) * rng.choice([-1, 1], y.shape)
            y, bad = y + where * heights, bad | where
        if "markers" in defects:
            where = rng.random(y.shape) < rng.uniform(0.001, 0.08)
            y, bad = np.where(where, rng.choice([0, 85, -9999]), y), bad | where
        if "lost values" in defects:
            lost |= rng.random(y.shape) < rng.uniform(0.01, 0.4)
        if "slow sensor" in defects:
            lost[rng.integers(self.outputs)] |= rows % rng.integers(2, 8) > 0
        log.good = ~bad & ~lost
        columns = {f"y{j}": row for j, row in enumerate(np.where(lost, np.nan, y))}
        frame = pd.DataFrame({"t": log.times, "u": log.u, **columns})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", aemf.AemfWarning)
            return aemf.read_log(frame, outputs=[*columns], inputs="u", time="t", missing="bridge")
