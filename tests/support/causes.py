"""Rigs that are off their drawings, and all that can go wrong with them. aemf simulates none."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import control
import numpy as np
from scipy.linalg import expm

import aemf
from aemf.examples import gantries
from tests.support import gantry, reference, rigs


class Trouble(NamedTuple):
    """A cause by its name, or one that is no candidate: ``<signal>.tone`` or ``<input>.play``."""

    name: str
    size: float
    start: int = 0


@dataclass(frozen=True, eq=False)
class Rig:
    name: str
    nominal: dict
    listed: tuple
    outputs: dict  # each one's noise
    inputs: tuple
    dt: float
    samples: int
    #: From parameters to A, B and C; or a nonlinear plant's rates. Its first states are read.
    equations: Callable
    command: Callable
    start: tuple = ()
    wander: float = 0.002
    options: dict = field(default_factory=dict)

    def model(self, **options):
        options = {"faults": self.listed, "noise_std": self.outputs, **self.options, **options}
        signals = {"inputs": list(self.inputs), "outputs": list(self.outputs)}
        if self.start:
            plant = control.nlsys(
                self.equations,
                lambda t, x, u, p: x[: len(self.outputs)],
                states=len(self.start),
                params=self.nominal,
                **signals,
            )
            return aemf.NonlinearSystem(plant, initial_state=self.start, **options)
        return aemf.DAESystem.from_parameters(
            lambda **p: control.ss(*self.equations(**p), 0, **signals), self.nominal, **options
        )

    def today(self, rng, troubles, off):
        """Each parameter is off its drawing for good, and the listed ones wander."""
        built = np.random.default_rng(len(self.name)).normal(1, off, len(self.nominal))
        wander = [rng.normal(1, self.wander * bool(off) * (x in self.listed)) for x in self.nominal]
        healthy = dict(zip(self.nominal, built * wander * list(self.nominal.values())))
        faulty = dict(healthy)
        for name, size, _ in troubles:
            if name in faulty:
                faulty[name] = faulty[name] * (1 + size) if faulty[name] else size
        return healthy, faulty

    def plant(self, p):
        """The step from one sample to the next, the outputs' matrix, and the first state."""
        if self.start:

            def step(x, u):
                h = self.dt / 4
                for _ in range(4):
                    a = np.array(self.equations(0, x, u, p))
                    b = np.array(self.equations(0, x + h / 2 * a, u, p))
                    c = np.array(self.equations(0, x + h / 2 * b, u, p))
                    x = x + h / 6 * (a + 2 * b + 2 * c + self.equations(0, x + h * c, u, p))
                return x

            return step, np.eye(len(self.outputs), len(self.start)), np.array(self.start)
        A, B, C = map(np.array, self.equations(**p))
        exact = expm(self.dt * np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]]))[: len(A)]
        return lambda x, u: exact @ np.concatenate([x, u]), C, np.zeros(len(A))

    def loop(self, rng):
        """From the sample and the readings to the inputs; and from those to what the plant gets."""
        command = self.command(rng, self.samples)
        return lambda k, y: command[:, k], lambda u: u

    def record(self, rng, *troubles, off=0.03, samples=None):
        rig = self if samples is None else type(self)(**{**vars(self), "samples": samples})
        (before, C, x), (after, *_) = map(rig.plant, rig.today(rng, troubles, off))
        switch = max((x.start for x in troubles if x.name in rig.nominal), default=0)
        (control_law, drive), noise = rig.loop(rng), np.array(list(rig.outputs.values()))
        y, u = np.zeros((len(noise), rig.samples)), np.zeros((len(rig.inputs), rig.samples))
        sensors, actuators = (_Instruments(x, troubles, rig.dt) for x in (rig.outputs, rig.inputs))
        for k in range(rig.samples):
            y[:, k] = sensors(k, C @ x, noise * rng.standard_normal(len(noise)))
            u[:, k] = control_law(k, y[:, k])
            x = (before if k < switch else after)(x, drive(actuators(k, u[:, k], 0 * u[:, k])))
        labels = {"output_labels": list(rig.outputs), "input_labels": list(rig.inputs)}
        return aemf.Record(y, u, rig.dt, **labels)


class _Instruments:
    """Sensors or actuators, from what they are given to what they hand on."""

    def __init__(self, labels, troubles, dt):
        parts = [(*x.name.rpartition(".")[::2], x.size, x.start) for x in troubles]
        self.troubles = [(list(labels).index(x), *rest) for x, *rest in parts if x in labels]
        self.dt, self.given, self.last = dt, [], None

    def __call__(self, k, given, noise):
        self.given.append(given.copy())
        values = given + noise
        for j, kind, size, start in self.troubles:
            if k < start:
                continue
            last = values[j] if self.last is None else self.last[j]
            values[j] += {
                "gain": size * given[j],
                "bias": size,
                "drift": size * (k - start) * self.dt,
                "noise": size * noise[j],
                "stuck": last - values[j],
                "delay": self.given[max(k - round(size / self.dt), 0) if kind == "delay" else k][j]
                - given[j],
                "tone": size * np.sin(2 * np.pi * k / 100),
                "play": np.clip(last - given[j], -abs(size), abs(size)),
            }[kind]
        self.last = values
        return values


class _Gantry(Rig):
    """Under its servos and the dither. Its amplifiers are noisy, and a sample late."""

    def model(self, **options):
        return aemf.examples.gantry(**options)

    def loop(self, rng):
        servos = control.append(
            *[gantry.servo(17.5, 60, 50, 420)] * 2, gantry.servo(7, 40, 60, 560)
        )
        dither = np.loadtxt(
            reference.shared("models", "gantry_dither.csv"), delimiter=",", skiprows=1
        )
        memory, waiting = np.zeros(servos.nstates), [np.zeros(3)]

        def control_law(k, y):
            command = servos.C @ memory - servos.D @ y + dither[k % len(dither)]
            memory[:] = servos.A @ memory - servos.B @ y
            return command

        def drive(u):
            waiting.append(u)
            return waiting.pop(0) + rng.normal(0, 1e-3, 3)

        return control_law, drive


def _gantry(**p):
    masses = [p["m1"], p["m2"], p["m_beam"] + p["m_car"], p["m_pay"], p["m_fr"]]
    masses = np.array([*masses, p["m_car"], p["m_pay"], p["m_fr"]])
    springs = [p[f"k_{x}"] for x in ["cab", "cab", "cab", "yaw", "beam", "py", "px", "fr", "fr"]]
    dampers = [p["c_1"], p["c_2"], p["c_x"], p["d_yaw"], p["d_beam"], p["d_py"], p["d_px"]]
    dampers += [p["c_fr"]] * 2
    spans, amplifiers = gantry.SPANS, np.diag([p["wa1"], p["wa2"], p["wax"]])
    pushes = spans[:3].T * [p["Kf1"], p["Kf2"], p["Kfx"]]
    forces = np.hstack([-spans.T * springs @ spans, -spans.T * dampers @ spans, pushes])
    A = np.vstack([np.eye(8, 19, 8), forces / masses[:, None], -amplifiers @ np.eye(3, 19, 16)])
    return A, np.eye(19, 3, -16) @ amplifiers, np.pad(spans[:3], ((0, 0), (0, 11)))


def _motor(R, L, K, J, b):
    return [[-R / L, -K / L], [K / J, -b / J]], [[1 / L], [0]], np.eye(2)


def _heater(Ua, Ub, CpH, CpS):
    return [[-(Ua + Ub) / CpH, Ub / CpH], [Ub / CpS, -Ub / CpS]], [[0.032 / CpH], [0]], [[0, 1]]


def _shaft(J1, J2, k, d, b):
    twist = np.array([k, d, -d])
    rates = [[0, 1, -1], (-twist - [0, b, 0]) / J1, twist / J2]
    return rates, [[0], [1 / J1], [0]], np.eye(3)[1:]


def _tanks(t, x, u, p):
    upper, lower = np.sqrt(np.abs(x[0])), np.sqrt(np.abs(x[1]))
    between, leak = p["pipe"] * upper, p["leak"] * np.maximum(x[0] - 1, 0)
    return [p["pump"] * u[0] - between - leak, (between - p["outlet"] * lower) / p["area"]]


def _pendulum(t, x, u, p):
    return [x[1], (u[0] - p["weight"] * np.sin(x[0]) - p["friction"] * x[1]) / p["inertia"]]


def _switching(middle, swing, least, most):
    return lambda rng, samples: middle + swing * rigs.binary(rng, samples, least, most)[None]


def _steps(middle, swing, least, most):
    """Among many levels. Between two alone, play is just a gain and a bias."""

    def command(rng, samples):
        holds = rng.integers(least, most + 1, samples // least + 1)
        return np.repeat(middle + swing * rng.uniform(-1, 1, len(holds)), holds)[None, :samples]

    return command


MOTOR = Rig(
    "motor",
    {"R": 2, "L": 0.01, "K": 0.05, "J": 5e-5, "b": 5e-5},
    ("R", "K", "b"),
    {"i": 0.01, "w": 0.2},
    ("v",),
    dt=0.001,
    samples=1000,
    equations=_motor,
    command=_switching(3, 6, 40, 40),
)
HEATER = Rig(
    "heater",
    {"Ua": 0.0417, "Ub": 0.00944, "CpH": 6.03, "CpS": 0.171},
    ("Ua", "CpH"),
    {"T": 0.15},
    ("Q",),
    dt=1,
    samples=900,
    equations=_heater,
    command=_steps(50, 50, 30, 120),
    wander=0.005,
)
SHAFT = Rig(
    "flexible shaft",
    {"J1": 0.01, "J2": 0.02, "k": 10, "d": 0.02, "b": 0.05},
    ("k", "J2"),
    {"w1": 0.02, "w2": 0.02},
    ("torque",),
    dt=0.01,
    samples=800,
    equations=_shaft,
    command=_steps(0.1, 0.8, 3, 20),
)
TANKS = Rig(
    "two tanks",
    {"pump": 0.05, "pipe": 0.05, "outlet": 0.04, "area": 1.5, "leak": 0.0},
    ("pump", "pipe", "outlet"),
    {"h1": 0.005, "h2": 0.005},
    ("valve",),
    dt=2,
    samples=400,
    equations=_tanks,
    command=_steps(1, 0.7, 15, 50),
    start=(1.0, 1.5),
)
PENDULUM = Rig(
    "pendulum",
    {"inertia": 0.5, "weight": 4.0, "friction": 0.6},
    ("inertia", "friction"),
    {"angle": 0.005},
    ("torque",),
    dt=0.05,
    samples=500,
    equations=_pendulum,
    command=_steps(0.3, 1.8, 8, 30),
    start=(0.1, 0.0),
)
GANTRY = _Gantry(
    "gantry",
    gantries._NOMINAL,
    tuple(gantry.NOMINAL),
    dict.fromkeys(["y1", "y2", "x"], 1e-8 / 12**0.5),
    ("i1", "i2", "ix"),
    dt=gantry.DT,
    samples=5000,
    equations=_gantry,
    command=None,
    wander=0.001,
)
RIGS = (MOTOR, HEATER, SHAFT, TANKS, PENDULUM, GANTRY)


@cache
def calibrated(rig, window=None):
    """An estimator with a baseline from ten runs."""
    if window is not None:
        return aemf.FaultEstimator(
            rig.model(), dt=rig.dt, window=window, baseline=calibrated(rig).baseline
        )
    rng = np.random.default_rng(1)
    return aemf.FaultEstimator(rig.model(), dt=rig.dt).calibrate(
        [rig.record(rng) for _ in range(10)]
    )
