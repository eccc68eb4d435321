"""The pendulum-cart of the paper's Section 5."""

import control
import numpy as np

from aemf.base import checks
from aemf.base.types import Array, PerSignal
from aemf.models.equations import Fault
from aemf.models.nonlinear_system import NonlinearSystem
from aemf.models.system import DAESystem

_NOMINAL = {"friction": 0.1, "mass": 0.2, "motor": 1.0}
#: The cart's mass, the pendulum's own inertia and its length, gravity, and the torque's gain.
_CART, _INERTIA, _LENGTH, _GRAVITY, _GEAR = 0.5, 0.006, 0.3, 9.81, 0.1


def pendulum_cart(*, noise_std: PerSignal = 1.0, coupled_slope: bool = False) -> DAESystem:
    """A cart with a hanging pendulum, on a slope that nobody measures.

    The outputs are ``velocity`` (m/s) and ``angle`` (degrees), the inputs ``force`` and
    ``torque``, and the disturbance ``slope`` (rad). The faults are relative changes of the
    ``friction``, the pendulum's ``mass`` and the ``motor`` gain. The states are velocity, angle
    (rad) and its rate. The values are those of the authors' published model, which differs from
    the printed one in four entries.

    Parameters
    ----------
    noise_std : float, or one per output
    coupled_slope : bool
        Flip the slope's sign in the pendulum's equation, so that it reaches both outputs strongly.

    Returns
    -------
    DAESystem
        The plant with its three faults.
    """
    cart, inertia, length, g = _CART, _INERTIA, _LENGTH, _GRAVITY
    mass, friction = _NOMINAL["mass"], _NOMINAL["friction"]
    sign = -1 if coupled_slope else 1
    # What the pendulum's mass adds to the two equations of motion.
    pendulum = np.zeros((3, 4, 3))
    pendulum[0, :2] = [[0, 0, g], [0, g * length, sign * g * length]]
    pendulum[1, :2, 0] = [1, length]
    pendulum[2, :2, 1] = [length, length**2]
    pendulum *= mass
    drag = np.zeros((4, 3))
    drag[0, 0] = friction
    H = pendulum.copy()
    H[0] += drag + [[0, 0, cart * g], [0, 0, 0], [1, 0, 0], [0, 180 / np.pi, 0]]
    H[1, 0, 0] += cart
    H[2, 1, 1] += inertia
    motor = np.zeros((4, 4))
    motor[:2, 2:] = np.diag([-1, -_GEAR])
    outputs = ["velocity", "angle"]
    return DAESystem(
        H,
        motor - np.eye(4, k=-2),
        np.eye(4, 2, k=-2) * checks.per_signal(noise_std, "noise_std", outputs),
        {"friction": Fault(H=drag), "mass": Fault(H=pendulum), "motor": Fault(L=motor)},
        outputs=outputs,
        inputs=["force", "torque"],
        disturbances=["slope"],
    )


def nonlinear_cart(*, noise_std: PerSignal = 1.0) -> NonlinearSystem:
    """`pendulum_cart` with the same signals, states and faults, for swings of any size.

    Parameters
    ----------
    noise_std : float, or one per output

    Returns
    -------
    NonlinearSystem
        The plant with its three faults.
    """
    plant = control.nlsys(
        _rates,
        _readings,
        inputs=["force", "torque", "slope"],
        outputs=["velocity", "angle"],
        states=["velocity", "angle", "rate"],
        params=_NOMINAL,
    )
    return NonlinearSystem(plant, disturbances=["slope"], noise_std=noise_std)


def _rates(time: float, state: Array, inputs: Array, p: dict[str, float]) -> list[float]:
    """The two equations of motion, solved for the accelerations by Cramer's rule."""
    (velocity, angle, rate), (force, torque, slope) = state, inputs
    moment, whole = p["mass"] * _LENGTH, _CART + p["mass"]
    coupling, inertia = moment * np.cos(angle), _INERTIA + moment * _LENGTH
    on_cart = p["motor"] * force - p["friction"] * velocity - whole * _GRAVITY * np.sin(slope)
    on_cart = on_cart + moment * rate**2 * np.sin(angle)
    on_pendulum = p["motor"] * _GEAR * torque - moment * _GRAVITY * np.sin(angle + slope)
    determinant = whole * inertia - coupling**2
    return [
        (inertia * on_cart - coupling * on_pendulum) / determinant,
        rate,
        (whole * on_pendulum - coupling * on_cart) / determinant,
    ]


def _readings(time: float, state: Array, inputs: Array, p: dict[str, float]) -> list[float]:
    return [state[0], np.degrees(state[1])]
