"""Rigs that take one sample at a time, and share no code with aemf."""

from collections.abc import Callable
from typing import NamedTuple

import control
import numpy as np
from scipy.linalg import expm

import aemf
from tests.support import reference, rigs


class Rig:
    """A linear plant under held inputs. `Bd` takes a disturbance ``size * sin(omega t)``."""

    def __init__(self, A, B, C, *, dt, noise_std, rng, Bd=None, size=0.0, omega=1.0, offset=0.0):
        n, inputs = np.shape(B)
        joint = np.zeros((n + 2 + inputs,) * 2)
        joint[:n, :n], joint[:n, n + 2 :] = A, B
        joint[:n, n] = 0 if Bd is None else np.ravel(Bd)
        joint[n, n + 1], joint[n + 1, n] = omega, -omega
        self.step, self.C = expm(joint * dt)[: n + 2], np.pad(C, ((0, 0), (0, 2)))
        self.state = np.r_[np.zeros(n + 1), size]
        self.noise_std, self.offset, self.rng = noise_std, offset, np.random.default_rng(rng)

    def read(self):
        noise = self.rng.standard_normal(len(self.C)) * self.noise_std
        return self.C @ self.state + self.offset + noise

    def hold(self, u):
        self.state = self.step @ np.concatenate([self.state, u])


def run(test, rig, most=10**6):
    """To the test's end, or for `most` samples."""
    for _ in range(most):
        rig.hold(test.step(rig.read()))
        if test.done:
            break
    return test


def spring_rig(faults, rng, c=3.0, **options):
    matrices = rigs.spring_matrices(faults, rigs.SPRING | {"c": c})
    return Rig(*matrices, dt=rigs.SPRING_DT, noise_std=0.002, rng=rng, **options)


def cart_rig(faults, rng):
    A, B, Bd, C = reference.cart(faults)
    slope = {"Bd": Bd, "size": np.radians(5), "omega": np.pi}
    return Rig(A, B, C, dt=reference.DT, noise_std=1.0, rng=rng, **slope)


def motor_rig(faults, rng):
    R, L, K = np.array([2.0, 0.01, 0.05]) * (1 + np.asarray(faults))
    J, b = 5e-5, 1e-5
    A, B = [[-R / L, -K / L], [K / J, -b / J]], [[1 / L], [0]]
    load = {"Bd": [0, -1 / J], "size": 0.002, "omega": 17.0}
    return Rig(A, B, np.eye(2), dt=0.001, noise_std=np.array([0.01, 0.2]), rng=rng, **load)


def lag_rig(faults, rng, **options):
    K, tau = np.array([2.0, 5.0]) * (1 + np.asarray(faults))
    return Rig([[-1 / tau]], [[K / tau]], [[1]], dt=rigs.LAG_DT, noise_std=0.02, rng=rng, **options)


class Plant(NamedTuple):
    estimator: aemf.FaultEstimator
    rig: Callable  # of the faults and a seed
    period: int


def spring(c):
    estimator = aemf.FaultEstimator(rigs.spring_model(rigs.SPRING | {"c": c}), dt=rigs.SPRING_DT)
    return Plant(estimator, lambda faults, rng: spring_rig(faults, rng, c), 250)


def plants():
    cart = aemf.FaultEstimator(aemf.examples.pendulum_cart(), dt=reference.DT)
    motor = aemf.FaultEstimator(aemf.examples.dc_motor(), dt=0.001)
    return {
        "spring, c = 3": spring(3.0),
        "spring, c = 0.6": spring(0.6),
        "cart": Plant(cart, cart_rig, 80),
        "motor": Plant(motor, motor_rig, 100),
    }


def board_model():
    """Both heaters of the tclab package's simulated board, with the first one driven."""

    def board(P1, cooling, sensor):
        loss = 1 / cooling + 1 / 100
        A = [[-loss, 1 / 100, 0], [1 / 100, -loss, 0], [1 / sensor, 0, -1 / sensor]]
        return control.ss(A, [[P1 / 5720], [0], [0]], [[0, 0, 1]], 0, inputs="Q1", outputs="T1")

    nominal = {"P1": 200.0, "cooling": 20.0, "sensor": 140.0}
    return aemf.DAESystem.from_parameters(board, nominal, noise_std=0.1)


def time_under(design, plant, faults, precision, guess, most):
    """How long a fixed input takes to the precision, from rest, on the separate rig.

    The errors of a record of `guess` seconds are scaled to the stated noise, and the length is
    corrected by them until it fits. Past `most` seconds, the last correction stands.
    """
    dt, duration = plant.estimator.dt, guess
    rig, outputs = plant.rig(faults, 0), []
    for _ in range(5):
        u = design.signal(round(min(duration, most) / dt))
        for k in range(len(outputs), u.shape[1]):
            outputs.append(rig.read())
            rig.hold(u[:, k])
        found = plant.estimator.estimate(aemf.Record(np.transpose(outputs[: u.shape[1]]), u, dt))
        excess = (found.stderr.max() / found.noise_level / precision) ** 2
        if duration >= most and excess > 1:
            return most * excess
        duration = u.shape[1] * dt * excess**0.8
        if abs(excess - 1) < 0.02:
            break
    return duration
