"""The gantry under feedback, from its mass and stiffness matrices, and apart from aemf's model."""

import control
import numpy as np

import aemf
from tests.support import reference

DT = 2e-4
NOMINAL = {"Kf1": 60, "Kf2": 60, "Kfx": 40, "k_yaw": 4e5, "k_beam": 6e7, "k_px": 2e7}
NOMINAL |= {"c_x": 60, "m_pay": 3}
PARAMETERS = NOMINAL | {"m_car": 4, "d_px": 200}
#: The row of A that each accelerometer reads, along x; and their noise in m/s².
ACCELEROMETERS, ACCELEROMETER_NOISE = {"a_pay": 14, "a_frame": 15}, 0.01
#: What each spring and damper spans, over the eight bodies. The first three are the encoders.
SPANS = np.array(
    [
        [1, 0, 0, 0, -1, 0, 0, 0],
        [0, 1, 0, 0, -1, 0, 0, 0],
        [0, 0, 0, 0, 0, 1, 0, -1],
        [1, -1, 0, 0, 0, 0, 0, 0],
        [-0.5, -0.5, 1, 0, 0, 0, 0, 0],
        [0, 0, -1, 1, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, -1, 1, 0],
        [0, 0, 0, 0, 1, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 0, 1],
    ]
)


def machine(faults):
    """The masses, and the springs and dampers of the spans; and the motors' constants."""
    p = {name: value * (1 + faults.get(name, 0)) for name, value in PARAMETERS.items()}
    masses = [8, 8, 12 + p["m_car"], p["m_pay"], 600, p["m_car"], p["m_pay"], 600]
    springs = [200, 200, 200, p["k_yaw"], p["k_beam"], 4e7, p["k_px"], 2e7, 2e7]
    dampers = [80, 80, p["c_x"], 60, 600, 300, p["d_px"], 2e4, 2e4]
    return map(np.array, (masses, springs, dampers, [p["Kf1"], p["Kf2"], p["Kfx"]]))


def matrices(faults):
    masses, springs, dampers, constants = machine(faults)
    forces = np.hstack(
        [-SPANS.T * springs @ SPANS, -SPANS.T * dampers @ SPANS, SPANS[:3].T * constants]
    )
    A = np.vstack([np.eye(8, 19, 8), forces / masses[:, None], -6e3 * np.eye(3, 19, 16)])
    return A, 6e3 * np.eye(19, 3, -16), np.pad(SPANS[:3], ((0, 0), (0, 11)))


def servo(mass, constant, crossover, notch):
    """A PID controller with a notch, both given in Hz."""
    w, n = 2 * np.pi * crossover, 2 * np.pi * notch
    pid = control.tf(np.polymul([1, w / 6], [3 / w, 1]), [1 / (4 * w), 1, 0])
    notched = pid * control.tf([1, 0.2 * n, n**2], [1, 1.2 * n, n**2])
    return control.ss(control.c2d(mass * w**2 / (3 * constant) * notched, DT, "tustin"))


def controller():
    return control.append(*[servo(17.5, 60, 50, 420)] * 2, servo(7, 40, 60, 560))


def dither(samples):
    """The designed one, with a row for each sample."""
    path = reference.shared("models", "gantry_dither.csv")
    return np.resize(np.loadtxt(path, delimiter=",", skiprows=1), (samples, 3))


def with_accelerometers(names, faults):
    """A model of the machine of `linear_scan`."""

    def build(**values):
        A, B, C = matrices({name: value / PARAMETERS[name] - 1 for name, value in values.items()})
        C = np.vstack([C, A[[ACCELEROMETERS[name] for name in names]]])
        inputs, outputs = ["i1", "i2", "ix", "n1", "n2", "nx"], ["y1", "y2", "x", *names]
        return control.ss(A, np.c_[B, B], C, 0, inputs=inputs, outputs=outputs)

    return aemf.DAESystem.from_parameters(
        build,
        PARAMETERS,
        faults=faults,
        noise_std=[1e-8 / 12**0.5] * 3 + [ACCELEROMETER_NOISE] * len(names),
        process_noise=dict.fromkeys(["n1", "n2", "nx"], 1e-3),
        delays=dict.fromkeys(["i1", "i2", "ix"], DT),
    )


def scan(faults, samples, rng):
    """A record of strokes of 20 mm, twice a second, under the designed dither."""
    (A, B, C), (masses, springs, _, constants) = matrices(faults), machine(faults)
    loop, added = controller(), dither(samples)
    target = 0.02 * np.sin(2 * np.pi * DT * np.arange(samples)) ** 4

    def rates(x, currents):
        phases, speeds = 2 * np.pi * (C @ x) / 0.024, SPANS[:3] @ x[8:16]
        pushes = 0.02 * np.sin(2 * phases) * constants * x[16:] + 2 * np.sin(phases + [0, 1, 2])
        pushes = np.r_[
            pushes - 1.5 * np.tanh(speeds / 2e-3), -springs[3] * (x[0] - x[1]) ** 3 / 1e-8
        ]
        linear = A @ x + B @ currents
        linear[8:16] += pushes @ SPANS[:4] / masses
        return linear

    x, memory, waiting, rows, h = np.zeros(19), np.zeros(loop.nstates), np.zeros(3), [], DT / 8
    for k in range(samples):
        readings = 1e-8 * np.round(C @ x / 1e-8)
        errors = target[k] - readings
        command = loop.C @ memory + loop.D @ errors + added[k]
        currents = waiting + rng.normal(0, 1e-3, 3)
        for _ in range(8):
            first = rates(x, currents)
            second = rates(x + h / 2 * first, currents)
            third = rates(x + h / 2 * second, currents)
            x = x + h / 6 * (first + 2 * second + 2 * third + rates(x + h * third, currents))
        memory, waiting = loop.A @ memory + loop.B @ errors, command
        rows.append(np.r_[readings, command])
    return aemf.Record(*np.split(np.transpose(rows), 2), DT)


def linear_scan(faults, samples, rng, stroke=0.02, accelerometers=()):
    """`scan` of a machine without cogging or friction, with labels."""
    accelerations = matrices(faults)[0][[ACCELEROMETERS[name] for name in accelerometers]]
    plant = control.c2d(control.ss(*matrices(faults), 0), DT)
    loop, added = controller(), dither(samples)
    target = stroke * np.sin(2 * np.pi * DT * np.arange(samples)) ** 4
    x, memory, waiting, rows = np.zeros(19), np.zeros(loop.nstates), np.zeros(3), []
    for k in range(samples):
        readings = 1e-8 * np.round(plant.C @ x / 1e-8)
        command = loop.C @ memory + loop.D @ (target[k] - readings) + added[k]
        more = accelerations @ x + rng.normal(0, ACCELEROMETER_NOISE, len(accelerations))
        x = plant.A @ x + plant.B @ (waiting + rng.normal(0, 1e-3, 3))
        memory, waiting = loop.A @ memory + loop.B @ (target[k] - readings), command
        rows.append(np.r_[readings, more, command])
    labels = {
        "output_labels": ["y1", "y2", "x", *accelerometers],
        "input_labels": ["i1", "i2", "ix"],
    }
    return aemf.Record(*np.split(np.transpose(rows), [-3]), DT, **labels)
