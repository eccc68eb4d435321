"""Nonlinear experiments, integrated by scipy from equations that share nothing with the package."""

import math
from functools import cache
from typing import NamedTuple

import control
import numpy as np
from scipy.integrate import solve_ivp

import aemf
from tests.support.reference import shared


class Experiment(NamedTuple):
    system: aemf.NonlinearSystem
    faults: np.ndarray
    outputs: np.ndarray  # without noise
    inputs: np.ndarray
    dt: float
    noise_std: np.ndarray

    def record(self, rng=None):
        noise = 0 if rng is None else rng.standard_normal(self.outputs.shape)
        return aemf.Record(self.outputs + self.noise_std[:, None] * noise, self.inputs, self.dt)


def integrated(rates, state, inputs, dt, method="DOP853"):
    """The states at each sample, under held inputs. `rates` takes t, x and u."""
    states = [np.array(state, float)]
    for k, u in enumerate(np.atleast_2d(inputs).T[:-1]):
        span = k * dt, (k + 1) * dt
        step = solve_ivp(rates, span, states[-1], method, args=(u,), rtol=1e-9, atol=1e-11)
        states.append(step.y[:, -1])
    return np.array(states).T


def steps(seed, count, samples, hold):
    """Random levels from −1 to 1."""
    levels = np.random.default_rng(seed).uniform(-1, 1, (count, -(-samples // hold)))
    return np.repeat(levels, hold, axis=1)[:, :samples]


@cache
def cart(samples=600, hill=True):
    """Swings of over 60°, on a hill of up to 8°."""
    faults, dt = np.array([0.3, -0.15, 0.1]), 0.05
    friction, m, motor = np.array([0.1, 0.2, 1.0]) * (1 + faults)
    M, inertia, length, g = 0.5, 0.006, 0.3, 9.81

    def rates(t, x, u):
        (v, angle, rate), slope = x, hill * (0.09 * np.sin(0.4 * t) + 0.05 * np.sin(1.1 * t + 1))
        coupling = m * length * np.cos(angle)
        masses = [[M + m, coupling], [coupling, inertia + m * length**2]]
        force = motor * u[0] - friction * v + m * length * rate**2 * np.sin(angle)
        torque = 0.1 * motor * u[1] - m * g * length * np.sin(angle + slope)
        dv, drate = np.linalg.solve(masses, [force - (M + m) * g * np.sin(slope), torque])
        return [dv, rate, drate]

    u = np.array([[1.0], [0.35]]) * steps(1, 2, samples, 9)
    x, noise = integrated(rates, [0, 1.0, 0], u, dt), np.array([0.02, 0.5])
    y = np.array([x[0], np.degrees(x[1])])
    return Experiment(aemf.examples.nonlinear_cart(noise_std=noise), faults, y, u, dt, noise)


@cache
def quadruple_tank(samples=400):
    """Johansson's, with levels that move by a factor of three."""
    faults, dt = np.array([0.2, -0.1, -0.15, 0.1]), 5.0
    a1, a2, k1, k2 = np.array([0.071, 0.057, 3.33, 3.35]) * (1 + faults)
    areas, holes = np.array([28, 32, 28, 32]), np.array([a1, a2, 0.071, 0.057])

    def rates(t, h, u):
        out, (p1, p2) = holes * np.sqrt(2 * 981 * h), (k1 * u[0], k2 * u[1])
        into = [0.7 * p1 + out[2], 0.6 * p2 + out[3], 0.4 * p2, 0.3 * p1]
        return (into - out) / areas

    u = 3 + 2 * steps(2, 2, samples, 20)
    y = integrated(rates, [6, 16, 0.7, 2.5], u, dt)
    return Experiment(aemf.examples.nonlinear_quadruple_tank(), faults, y, u, dt, np.full(4, 0.02))


REACTOR = {"k0": 7.2e10, "UA": 5e4, "heat": 5e4, "fast": 2e4}


def reactor_rates(t, x, u, p):
    """A stirred tank, in which A and B are in a fast balance and B burns. Time is in minutes."""
    a, b, temperature = x
    balance, burning = p["fast"] * (a - b), p["k0"] * math.exp(-8750 / temperature) * b
    cooling = p["UA"] / 23900 * (temperature - u[0])
    return [
        1 - a - balance,
        balance - b - burning,
        350 - temperature + p["heat"] / 239 * burning - cooling,
    ]


@cache
def reactor(samples=300):
    """Its fastest time constant goes 2,000 times into a sample. No first state is given."""
    faults, dt, noise = np.array([0.25, -0.1, 0.15]), 0.05, np.array([0.002, 0.05])
    names = ["k0", "UA", "heat"]
    true = REACTOR | {name: REACTOR[name] * (1 + f) for name, f in zip(names, faults)}
    u = 290 + 12 * steps(3, 1, samples, 15)
    x = integrated(lambda *point: reactor_rates(*point, true), [0.45, 0.45, 315], u, dt, "LSODA")
    plant = control.nlsys(
        reactor_rates,
        lambda t, x, u, p: [x[0], x[2]],
        inputs=["jacket"],
        outputs=["a", "temperature"],
        states=3,
        params=REACTOR,
    )
    system = aemf.NonlinearSystem(plant, faults=names, noise_std=noise)
    return Experiment(system, faults, x[[0, 2]], u, dt, noise)


SWING, SWING_DT = {"G": 9.0, "b": 0.5, "gain": 4.0}, 0.05


def swing_rates(t, x, u, p):
    return [x[1], p["gain"] * np.sum(u) - p["G"] * math.sin(x[0]) - p["b"] * x[1]]


def swing_model(inputs=("u",), params=SWING, noise_std=0.01, **options):
    """A pendulum whose speed is not measured. Its inputs add up."""
    plant = control.nlsys(
        swing_rates, lambda t, x, u, p: x[0], inputs=inputs, outputs="q", states=2, params=params
    )
    return aemf.NonlinearSystem(plant, noise_std=noise_std, **options)


def swing_angles(u, faults=(0, 0, 0), start=(0.5, 0), dt=SWING_DT):
    """`faults` may be a function of time."""

    def rates(t, x, u):
        changes = faults(t) if callable(faults) else faults
        return swing_rates(t, x, u, {k: v * (1 + f) for (k, v), f in zip(SWING.items(), changes)})

    return integrated(rates, start, u, dt)[0]


def swing_record(seed, samples=600, faults=(0, 0, 0)):
    u = 0.8 * steps(seed, 1, samples, 12)
    noise = 0.01 * np.random.default_rng(seed).standard_normal(samples)
    return aemf.Record(swing_angles(u, faults) + noise, u, SWING_DT)


def measured_pendulum(name, seconds=np.inf):
    time, position, _, torque = np.loadtxt(
        shared("logs", "pendulum", name), delimiter=",", skiprows=1, unpack=True
    )
    kept = time < seconds
    return aemf.Record(position[kept], torque[kept], np.diff(time).mean())


def measured_tanks():
    """The record to fit, and the one to validate."""
    path = shared("logs", "tanks", "dataBenchmark.csv")
    u, u_later, y, y_later = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(4)).T
    return aemf.Record(y, u, 4.0), aemf.Record(y_later, u_later, 4.0)
