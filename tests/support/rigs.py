"""Small rigs: a model for aemf, and records from simulators that share no code with it."""

import control
import numpy as np
from scipy import signal
from scipy.io import loadmat

import aemf
from aemf.cli.demo import MODEL
from tests.support import reference

LAG_DT, SPRING_DT = 0.1, 0.02
SPRING = {"m": 2.0, "k": 50.0, "c": 3.0}


def binary(rng, samples, least, most=None):
    """A random ±1 input whose levels last from `least` to `most` samples."""
    holds = rng.integers(least, (most or least) + 1, samples // least + 1)
    return np.repeat(rng.choice([-1.0, 1.0], len(holds)), holds)[:samples]


def switched(matrices, changes, u, dt):
    """The outputs of a plant whose ``matrices(faults)`` change at ``{sample: faults}``."""
    edges, state, pieces = [*changes, u.shape[1]], None, []
    for start, stop in zip(edges, edges[1:]):
        A, B, C = matrices(changes[start])
        sampled = signal.cont2discrete((A, B, C, np.zeros((len(C), B.shape[1]))), dt)
        _, y, x = signal.dlsim(sampled, u[:, start:stop].T, x0=state)
        state = sampled[0] @ x[-1] + sampled[1] @ u[:, stop - 1]
        pieces.append(y.T)
    return np.hstack(pieces)


def lag_model(noise_std=0.02, delay=None, **options):
    """With `delay`, that is the first guess of a third parameter."""

    def lag(K, tau):
        return control.ss(-1 / tau, K / tau, 1, 0, inputs="u", outputs="y")

    nominal = {"K": 2.0, "tau": 5.0}
    if delay is not None:
        nominal["delay"], options["delays"] = delay, {"u": "delay"}
    return aemf.DAESystem.from_parameters(lag, nominal, noise_std=noise_std, **options)


#: K, tau and the initial state.
TRUE_LAG = np.array([2.2, 4.0, 0.0])
#: K, the upper and the lower time constant, and both initial states.
TRUE_TANKS = np.array([2.2, 1.2, 4.0, 0.0, 0.0])


def lag_from(parameters, u, dt=LAG_DT):
    K, tau, start = parameters
    pole = np.exp(-dt / tau)
    return signal.lfilter([0, K * (1 - pole)], [1, -pole], u) + start * pole ** np.arange(len(u))


def _two_tanks_matrices(K, upper, lower):
    return (
        [[-1 / upper, 0], [1 / lower, -1 / lower]],
        [[K / upper], [0]],
        np.eye(2)[::-1],
        np.zeros((2, 1)),
    )


def two_tanks(**values):
    return control.ss(*_two_tanks_matrices(**values), inputs="u", outputs=["lower", "upper"])


def two_tanks_model(**options):
    nominal = {"K": 2.0, "upper": 1.0, "lower": 5.0}
    return aemf.DAESystem.from_parameters(two_tanks, nominal, noise_std=0.02, **options)


def two_tanks_from(parameters, u):
    """The lower level, and then the upper."""
    time = np.arange(len(u)) * LAG_DT
    matrices = _two_tanks_matrices(*parameters[:3])
    return signal.lsim(matrices, u, time, X0=parameters[3:], interp=False)[1].T


def late_lag_outputs(u, K, tau, delay, dt=LAG_DT):
    """By the modified z-transform: the input switches part of the way through each sample."""
    whole, share = divmod(delay / dt, 1)
    pole, rest = np.exp(-dt / tau), np.exp(-(1 - share) * dt / tau)
    return K * signal.lfilter([0] * int(whole + 1) + [1 - rest, rest - pole], [1, -pole], u)


def lag_outputs(u, K=2.0, tau=5.0, extra_lag=0.0):
    denominator = np.polymul([tau, 1], [extra_lag, 1] if extra_lag else [1])
    b, a, _ = signal.cont2discrete(([K], denominator), LAG_DT)
    return signal.lfilter(b[0], a, u)


def rough_lag_record(rng, samples=1000, gain=1.0, wander=0.03, extra_lag=0.2):
    """The lag as a real rig has it: one more lag, coloured noise, and other values each run."""
    u = binary(rng, samples, 20, 30)
    K, tau = np.array([2.2 * gain, 4.0]) * (1 + wander * rng.standard_normal(2))
    noise = signal.lfilter([0.01], [1, -0.8], rng.standard_normal(samples))
    noise += 0.01 * rng.standard_normal(samples)
    return aemf.Record(lag_outputs(u, K, tau, extra_lag) + noise, u, LAG_DT)


def exact_lag_record(rng, samples=1000, K=2.0):
    u = binary(rng, samples, 20, 30)
    return aemf.Record(lag_outputs(u, K) + 0.02 * rng.standard_normal(samples), u, LAG_DT)


def spring_matrices(faults, nominal=SPRING):
    m, k, c = np.array(list(nominal.values())) * (1 + np.asarray(faults))
    return np.array([[0, 1], [-k / m, -c / m]]), np.array([[0], [1 / m]]), np.array([[1.0, 0]])


def spring_model(nominal=SPRING):
    def spring(**values):
        return control.ss(*spring_matrices(0, values), 0, inputs="force", outputs="position")

    return aemf.DAESystem.from_parameters(spring, nominal, noise_std=0.002)


def spring_record(rng, samples, changes, nominal=SPRING):
    u = binary(rng, samples, 10)[None]
    y = switched(lambda f: spring_matrices(f, nominal), {0: np.zeros(3), **changes}, u, SPRING_DT)
    return aemf.Record(y + 0.002 * rng.standard_normal(y.shape), u, SPRING_DT)


def cart_record(rng, u, changes):
    """The cart on a slope of 5° sin πt. Held inputs cannot make that, so it is a state."""

    def matrices(faults):
        A, B, Bd, C = reference.cart(faults)
        joint = np.zeros((6, 6))  # the cart; the slope's oscillator about an offset; a constant
        joint[:3, :3], joint[:3, 3:4] = A, Bd
        joint[3, 4], joint[4, 3] = np.pi, -np.pi
        inputs = np.zeros((6, 3))
        inputs[:3, :2], inputs[3, 2] = B, np.pi * np.radians(5)
        return joint[:5, :5], inputs[:5], np.pad(C, ((0, 0), (0, 2)))

    driven = np.vstack([u, np.ones(u.shape[1])])
    y = switched(matrices, {0: np.zeros(3), **changes}, driven, reference.DT)
    return aemf.Record(y + rng.standard_normal(y.shape), u, reference.DT)


def drifting_cart(rate=0.01):
    """The cart with its slope as a `Drift`."""

    def cart(friction, mass, motor):
        A, B, Bd, C = reference.cart(np.array([friction / 0.1, mass / 0.2, motor]) - 1)
        inputs, outputs = ["force", "torque", "slope"], ["velocity", "angle"]
        return control.ss(A, np.hstack([B, Bd]), C, 0, inputs=inputs, outputs=outputs)

    nominal = {"friction": 0.1, "mass": 0.2, "motor": 1.0}
    return aemf.DAESystem.from_parameters(cart, nominal, process_noise={"slope": aemf.Drift(rate)})


def heater_runs():
    """The eight measured runs of one healthy board, relative to the room."""
    folders = (reference.shared("logs", name) for name in ("tclab", "tclab_repeats"))
    paths = [path for folder in folders for path in sorted(folder.glob("*.csv"))]
    logs = [aemf.read_log(path, outputs="T1", inputs="Q1", time="Time") for path in paths]
    return [log.relative_to(outputs="first") for log in logs]


def heater_model():
    """The README's, with a fault for the power."""
    names = {}
    exec(MODEL, names)
    return names["model"]


def with_input_scaled(record, factor, start=0):
    """The log as if the plant had felt `factor` of its first input, from sample `start` on."""
    inputs, outputs = record.inputs.copy(), record.outputs.copy()
    inputs[0, start:] /= factor
    if record.missing is not None:
        outputs[record.missing[: len(outputs)]] = np.nan
    return aemf.Record(outputs, inputs, record.dt, missing="bridge")


def drive_model(**noise):
    """The positioning drive, with only its sensor's noise unless more is given."""

    def drive(M, Fv, Fc, offset):
        B = np.array([[0, 0, 0, 0], [1, -Fc, -offset, 1]]) / M
        plant = control.ss([[0, 1], [0, -Fv / M]], B, [[1, 0]], 0, inputs=["F", "sign", "one", "w"])
        return plant if noise else plant[:, :3]

    values = {"M": 95.1089, "Fv": 203.5034, "Fc": 20.3935, "offset": -3.1648}
    return aemf.DAESystem.from_parameters(drive, values, noise_std=1.5e-8, **noise)


def drive_record():
    data = loadmat(reference.shared("logs", "emps", "DATA_EMPS.mat"))
    position, force = data["qm"].ravel(), data["gtau"].item() * data["vir"].ravel()
    return aemf.Record(position, [force, np.sign(np.gradient(position)), 1 + 0 * force], 1e-3)


def _house_matrices(Ri, Ro, Ci, Ce):
    A = np.array([[-1 / Ri, 1 / Ri], [1 / Ri, -1 / Ri - 1 / Ro]]) / [[Ci], [Ce]]
    return A, np.array([[1 / Ci, 1, 0], [0, 0, 1]]), np.array([[1.0, 0]])


HOUSE = {"Ri": 1.0, "Ro": 4.0, "Ci": 10.0, "Ce": 40.0}


def house_model(**process_noise):
    """A heated room inside its walls, with as much of its process noise as is named."""

    def house(**values):
        inputs, states = ["heat", "draught", "weather"], ["room", "walls"]
        A, B, C = _house_matrices(**values)
        kept = [i for i, name in enumerate(inputs) if not i or name in process_noise]
        labels = {"inputs": [inputs[i] for i in kept], "outputs": "T", "states": states}
        return control.ss(A, B[:, kept], C, 0, **labels)

    return aemf.DAESystem.from_parameters(house, HOUSE, noise_std=0.1, process_noise=process_noise)


def house_record(rng, samples=3000):
    """With a draught of 0.02, weather of 0.05 and sensor noise of 0.03."""
    u = np.vstack([binary(rng, samples, 20, 120), rng.standard_normal((2, samples))])
    y = switched(lambda _: _house_matrices(**HOUSE), {0: None}, u * [[1], [0.02], [0.05]], 1.0)
    return aemf.Record(y + 0.03 * rng.standard_normal(samples), u[0], 1.0)
