"""Random experiments on nonlinear plants of many fields. The truth is SciPy's, and not aemf's."""

from collections.abc import Callable
from dataclasses import dataclass
from math import exp, sin, sqrt

import control
import numpy as np
from scipy.integrate import odeint

import aemf
from tests.support.outcomes import DOUBTS, outcome_of

#: The factor by which a guess may be off.
REACHES = (1.2, 2, 5)


@dataclass(frozen=True)
class Plant:
    rates: Callable
    outputs: Callable
    truth: dict
    start: tuple
    dt: float
    samples: int
    #: The range of each input, and the samples for which it is held.
    inputs: tuple = ()
    hold: int = 10
    #: Whether a user would have to say roughly where it starts.
    needs_a_start: bool = False


def states(*places):
    return lambda t, x, u, p: [x[i] for i in places]


def tank(rng):
    """Hydraulics. It runs dry whenever the pump is slow."""

    def rates(t, x, u, p):
        return [p["pump"] * max(u[0], 0) - p["outlet"] * sqrt(max(x[0], 0))]

    return Plant(rates, states(0), {"pump": 0.2, "outlet": 0.2}, (0.5,), 1, 300, ((-0.2, 1),), 20)


def pendulum(rng):
    """Mechanics. Its speed is hidden."""

    def rates(t, x, u, p):
        return [x[1], (u[0] - p["G"] * sin(x[0]) - p["b"] * x[1]) / p["J"]]

    truth = {"J": 0.2, "G": 4, "b": 0.15}
    return Plant(rates, states(0), truth, (0.5, 0), 0.04, 400, ((-1.5, 1.5),), 15)


def culture(rng):
    """Biology. Its substrate runs out."""

    def rates(t, x, u, p):
        growth = p["mu"] * x[1] / (p["Ks"] + x[1]) * x[0]
        return [growth, -growth / p["Y"]]

    return Plant(rates, states(0, 1), {"mu": 0.5, "Ks": 1.5, "Y": 0.5}, (0.1, 10), 0.25, 60)


def predators(rng):
    """Ecology. It swings for ever."""

    def rates(t, x, u, p):
        return [p["a"] * x[0] - p["b"] * x[0] * x[1], p["d"] * x[0] * x[1] - p["c"] * x[1]]

    return Plant(rates, states(0, 1), {"a": 1.5, "b": 1, "c": 3, "d": 1}, (1, 1), 0.1, 200)


def enzyme(rng):
    """Chemistry. The complex is hidden, and hundreds of times as fast as the samples."""

    def rates(t, x, u, p):
        bound = 500 * (x[0] * (1 - x[1]) - p["K"] * x[1])
        return [u[0] - bound - 0.2 * x[0], bound - p["k"] * x[1], p["k"] * x[1] - p["out"] * x[2]]

    truth = {"K": 1, "k": 2, "out": 0.5}
    return Plant(rates, states(0, 2), truth, (1, 0.5, 1), 0.2, 200, ((0, 3),))


def drug(rng):
    """Pharmacology. Only the plasma is measured."""

    def rates(t, x, u, p):
        exchange = p["k"] * (x[1] - x[2])
        return [
            u[0] - p["ka"] * x[0],
            p["ka"] * x[0] - exchange - p["vm"] * x[1] / (2 + x[1]),
            exchange / 3,
        ]

    truth = {"ka": 1.2, "k": 0.4, "vm": 2}
    return Plant(rates, states(1), truth, (0.5, 1, 1), 0.25, 400, ((0, 2),), 16)


def epidemic(rng):
    """Epidemiology. The susceptible are hidden, and the recovered unobservable."""

    def rates(t, x, u, p):
        infections = p["beta"] * x[0] * x[1]
        return [-infections + 0.01 * (1 - x[0]), infections - p["gamma"] * x[1], p["gamma"] * x[1]]

    truth = {"beta": 0.5, "gamma": 0.1}
    return Plant(rates, states(1), truth, (0.98, 0.01, 0.01), 1, 150, needs_a_start=True)


def rectifier(rng):
    """Electronics. A diode charges a capacitor, which feeds a filter."""

    def rates(t, x, u, p):
        diode = 0.05 * np.logaddexp(0, (u[0] - x[0] - 0.6) / 0.05) / p["R"]
        return [(diode - x[1]) / 1e-6, (x[0] - p["load"] * x[1]) / p["L"]]

    truth = {"R": 50, "load": 400, "L": 0.02}
    return Plant(rates, states(0, 1), truth, (1, 0.002), 2e-5, 300, ((-1, 5),))


def motor(rng):
    """Drives. Its field is in series, and it turns a fan."""

    def rates(t, x, u, p):
        current = (u[0] - p["R"] * x[0] - p["K"] * x[0] * x[1]) / 0.05
        return [current, (p["K"] * x[0] ** 2 - p["fan"] * x[1] * abs(x[1])) / p["J"]]

    truth = {"R": 2, "K": 0.03, "fan": 1e-4, "J": 0.004}
    return Plant(rates, states(0, 1), truth, (5, 80), 0.01, 400, ((10, 60),), 25)


def satellite(rng):
    """Aerospace. Gyros and a sensor of one direction leave the heading unobservable."""

    def rates(t, x, u, p):
        (a, b, c, d, w1, w2, w3), A, B, C = x, p["Jx"], p["Jy"], p["Jz"]
        turn = [-b * w1 - c * w2 - d * w3, a * w1 + c * w3 - d * w2, a * w2 + d * w1 - b * w3]
        spin = [u[0] - (C - B) * w2 * w3, u[1] - (A - C) * w1 * w3, u[2] - (B - A) * w1 * w2]
        turn.append(a * w3 + b * w2 - c * w1)
        return [*(rate / 2 for rate in turn), spin[0] / A, spin[1] / B, spin[2] / C]

    def outputs(t, x, u, p):
        a, b, c, d = x[:4]
        return [2 * (b * d - a * c), 2 * (c * d + a * b), 1 - 2 * (b * b + c * c), *x[4:]]

    truth, start = {"Jx": 0.012, "Jy": 0.02, "Jz": 0.03}, (1, 0, 0, 0, 0, 0, 0)
    return Plant(rates, outputs, truth, start, 0.02, 300, ((-0.05, 0.05),) * 3, 20, True)


def chain(rng, masses=None, samples=400):
    """Structures. Masses on hardening springs, of which the ends are measured."""
    masses = masses or int(rng.choice([2, 3, 4, 6, 10, 20]))

    def rates(t, x, u, p):
        q, v = x[:masses], x[masses:]
        stretches = [q[0], *(q[i + 1] - q[i] for i in range(masses - 1))]
        forces = [*(p["k"] * s + p["k3"] * s**3 for s in stretches), u[0]]
        return [*v, *((forces[i + 1] - forces[i] - p["c"] * v[i]) / p["m"] for i in range(masses))]

    truth, start = {"k": 18, "k3": 5, "c": 0.5, "m": 1}, (0,) * 2 * masses
    return Plant(rates, states(0, masses - 1), truth, start, 0.05, samples, ((-10, 10),))


def rod(rng, cells=None):
    """Heat. A rod that radiates, heated at one end. In many cells it is stiff."""
    cells = cells or int(rng.choice([4, 8, 16, 40]))
    K = np.eye(cells, k=1) + np.eye(cells, k=-1)
    K, heated = cells**2 * (K - np.diag(K.sum(1))), cells * np.eye(cells)[0]

    def rates(t, x, u, p):
        return p["a"] * (K @ x) - p["e"] * 1e-11 * (x**4 - 300.0**4) + p["q"] * u[0] * heated

    truth, start = {"a": 0.01, "e": 5, "q": 3}, (400,) * cells
    return Plant(rates, states(0, cells - 1), truth, start, 2, 200, ((0, 2),), 20)


def reactor(rng):
    """Process control. The temperature is measured, and the concentration hidden."""

    def rates(t, x, u, p):
        reaction = p["k"] * exp(8750 * (1 / 350 - 1 / x[1])) * x[0]
        return [1 - x[0] - reaction, 350 - x[1] + 100 * reaction + p["UA"] * (u[0] - x[1])]

    truth = {"k": 1, "UA": 2.1}
    return Plant(rates, states(1), truth, (0.8, 325), 0.05, 300, ((290, 320),), 20, True)


PLANTS = (
    *(tank, pendulum, culture, predators, enzyme, drug, epidemic),
    *(rectifier, motor, satellite, chain, rod, reactor),
)


def respond(plant, parameters, start, inputs, tolerance=1e-10):
    """The outputs, by LSODA over each stretch in which the inputs are held."""
    times, x = plant.dt * np.arange(plant.samples), [np.array(start, float)]
    hold = plant.hold if plant.inputs else plant.samples
    for k in range(0, plant.samples - 1, hold):
        arguments, span = (inputs[:, k], parameters), times[k : k + hold + 1]
        options = {"rtol": tolerance, "atol": tolerance / 100, "mxstep": 10**5, "tfirst": True}
        x += list(odeint(plant.rates, x[-1], span, arguments, **options)[1:])
    return np.transpose([plant.outputs(*point, parameters) for point in zip(times, x, inputs.T)])


def held_inputs(plant, rng):
    levels = [rng.uniform(*span, -(-plant.samples // plant.hold)) for span in plant.inputs]
    levels = np.reshape(levels, (len(levels), -(-plant.samples // plant.hold)))
    return np.repeat(levels, plant.hold, axis=1)[:, : plant.samples]


class Experiment:
    """Every state and output has its own unit. Half of the users say roughly where it starts."""

    def __init__(self, seed):
        rng, build = np.random.default_rng(seed), PLANTS[seed % len(PLANTS)]
        self.name, self.plant = build.__name__, build(rng)
        plant, order = self.plant, len(self.plant.start)
        self.reach = float(rng.choice(REACHES))
        factors = self.reach ** rng.uniform(-1, 1, len(plant.truth))
        self.guess = {name: x * factor for (name, x), factor in zip(plant.truth.items(), factors)}
        self.inputs = held_inputs(plant, rng)
        clean = respond(plant, plant.truth, plant.start, self.inputs)
        self.noise_std = clean.std(1) * 10 ** rng.uniform(-3, -1.7)
        self.outputs = clean + self.noise_std[:, None] * rng.standard_normal(clean.shape)
        self.state_units, self.output_units = (
            10 ** rng.uniform(-6, 6, n) for n in (order, len(clean))
        )
        hinted = plant.needs_a_start or rng.random() < 0.5
        self.hint = np.array(plant.start) * rng.uniform(0.95, 1.05, order) if hinted else None

    def system(self):
        own_rates, own_outputs = self.plant.rates, self.plant.outputs
        of_states, of_outputs = self.state_units, self.output_units

        def rates(t, x, u, p):
            return np.array(own_rates(t, x / of_states, u, p)) * of_states

        def outputs(t, x, u, p):
            return np.array(own_outputs(t, x / of_states, u, p)) * of_outputs

        sizes = {"states": len(of_states), "inputs": len(self.inputs), "outputs": len(of_outputs)}
        return aemf.NonlinearSystem(
            control.nlsys(rates, outputs, params=self.guess, **sizes),
            noise_std=self.noise_std * of_outputs,
            initial_state=None if self.hint is None else self.hint * of_states,
        )

    def estimate(self):
        inputs = self.inputs if len(self.inputs) else None
        record = aemf.Record(self.outputs * self.output_units[:, None], inputs, self.plant.dt)
        return aemf.FaultEstimator(self.system(), dt=self.plant.dt).estimate(record)

    def bound(self):
        """Cramér and Rao's on each parameter, when the first state is unknown too."""
        plant, count = self.plant, len(self.plant.truth)
        point = np.r_[list(plant.truth.values()), plant.start]
        steps = 1e-4 * np.where(point != 0, np.abs(point), 0.1)

        def scaled(z):
            outputs = respond(plant, dict(zip(plant.truth, z)), z[count:], self.inputs, 1e-9)
            return (outputs / self.noise_std[:, None]).ravel()

        J = np.transpose([(scaled(point + d) - scaled(point - d)) / 2 for d in np.diag(steps)])
        shown, sizes, _ = np.linalg.svd(J[:, count:], full_matrices=False)
        shown = shown[:, sizes > 1e-5 * sizes[0]]  # the rest is the integrator's error
        left = J[:, :count] - shown @ (shown.T @ J[:, :count])
        return steps[:count] * np.sqrt(np.diag(np.linalg.inv(left.T @ left)))

    def outcome(self):
        return outcome_of(self, self.plant.truth, (*DOUBTS, "pushed"))
