"""Hard plants as experiments: a model for aemf, and data from the separate simulator."""

import json
from dataclasses import dataclass

import control
import numpy as np
from scipy.linalg import block_diag

import aemf
from tests.support.reference import chain, run, shared

SHARED = (
    "aircraft_lateral_loe",
    "aircraft_22_surfaces",
    "drum_boiler",
    "ammonia_reactor_discrete",
    "j100_jet_engine",
)


@dataclass
class Case:
    """A plant whose inputs and outputs have gain faults, or whose A has the faults `dA`."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    dt: float
    samples: int
    actuators: tuple = ()
    sensors: tuple = ()
    dA: tuple = ()
    Bd: np.ndarray | None = None
    K: np.ndarray | None = None
    discrete: bool = False
    amplitude: float = 1.0
    omega: float = 0.03  # of the disturbance, per sample
    hold: int = 5

    def __post_init__(self):
        count = len(self.actuators) + len(self.sensors) + len(self.dA)
        self.truth = np.linspace(0.02, 0.1, count) * (-1) ** np.arange(count)
        steps = np.random.default_rng(0).standard_normal((self.B.shape[1], self.samples))
        self.excitation = np.repeat(steps, self.hold, 1)[:, : self.samples]
        self.clean = self.signals()
        self.noise_std = 0.01 * self.clean[0].std(1)

    def signals(self, noise=None):
        a, s, d = np.split(self.truth, np.cumsum([len(self.actuators), len(self.sensors)]))
        B, C = self.B.copy(), self.C.copy()
        B[:, list(self.actuators)] *= 1 + a
        C[list(self.sensors)] *= 1 + s[:, None]
        A = self.A + sum(f * change for f, change in zip(d, self.dA))
        dt = None if self.discrete else self.dt
        given = {"Bd": self.Bd, "amplitude": self.amplitude, "omega": self.omega / (dt or 1)}
        start = B @ np.ones(B.shape[1]) * (dt or 1)
        return run(A, B, C, self.excitation, dt, start=start, K=self.K, noise=noise, **given)

    def record(self, rng=None):
        if rng is None:
            return aemf.Record(*self.clean, self.dt)
        noise = self.noise_std[:, None] * rng.standard_normal(self.clean[0].shape)
        y, u = (self.clean[0] + noise, self.clean[1]) if self.K is None else self.signals(noise)
        return aemf.Record(y, u, self.dt)

    def system(self, states=1.0, inputs=1.0, outputs=1.0):
        """The model, with each state, input and output in a unit that many times smaller."""
        x, y = states * np.ones(len(self.A)), outputs * np.ones(len(self.C))
        B = self.B / inputs if self.Bd is None else np.hstack([self.B / inputs, self.Bd])
        matrices = x[:, None] * self.A / x, x[:, None] * B, y[:, None] * self.C / x
        plant = control.ss(*matrices, 0, self.dt * self.discrete)
        faults = {f"actuator {j}": aemf.actuator_gain(plant, j) for j in self.actuators}
        faults |= {f"sensor {j}": aemf.sensor_gain(plant, j) for j in self.sensors}
        faults |= {f"part {j}": {"A": x[:, None] * dA / x} for j, dA in enumerate(self.dA)}
        unknown = plant.input_labels[self.B.shape[1] :]
        return aemf.DAESystem.from_state_space(
            plant, faults, disturbances=unknown, noise_std=self.noise_std * y
        )


def published(name):
    data = json.loads(shared("models", f"{name}.json").read_text())
    return {key: np.array(v) if isinstance(v, list) else v for key, v in data.items()}


def shared_case(name):
    p = published(name)
    A, B, C = p["A"], p["B"], p["C"]
    if name == "aircraft_lateral_loe":
        return Case(A, B, C, 0.05, 400, (0, 1), (2,), Bd=A[:, :1], amplitude=0.01)
    if name == "drum_boiler":
        return Case(A, B[:, :2], C, 1.0, 600, (0, 1), Bd=B[:, 2:])
    if name == "ammonia_reactor_discrete":
        return Case(A, B[:, :2], C, 1.0, 400, (0, 1), Bd=B[:, 2:], discrete=True)
    if name == "j100_jet_engine":
        return Case(A, B[:, :2], C, 0.01, 600, (0, 1), (3,), Bd=B[:, 2:])
    act = {key: np.array(matrix) for key, matrix in p["actuators"].items()}
    joined = block_diag(A, act["A"])
    joined[:10, 10:] = B @ act["C"]
    inputs, outputs = np.vstack([B @ act["D"], act["B"]]), np.hstack([C, p["D"] @ act["C"]])
    faulty, Bd = tuple(p["actuator_faults"]), np.vstack([p["Bd"], np.zeros((22, 3))])
    return Case(joined, inputs, outputs, 0.05, 500, faulty, Bd=Bd, K=p["K"])


def chain_case(masses, faults, sensors, disturbed, samples, dt=0.5, damping=0.05):
    """Positions measured at `sensors`, forces at three masses, and springs that weaken."""
    eye, A = np.eye(2 * masses), chain(masses, damping=damping)
    springs = np.linspace(0, masses - 1, faults - 2).round().astype(int)
    dA = tuple(chain(masses, 1 + np.eye(masses)[j], damping) - A for j in springs)
    B, Bd = eye[:, masses + np.array([0, masses // 2, masses - 1])], eye[:, [masses + disturbed]]
    return Case(A, B, eye[list(sensors)], dt, samples, (0, 1), dA=dA, Bd=Bd, amplitude=0.3, hold=2)
