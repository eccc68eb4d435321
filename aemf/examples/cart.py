"""The pendulum-cart of the paper's Section 5."""

import numpy as np

from aemf.base import checks
from aemf.base.types import PerSignal
from aemf.model.faults import Fault
from aemf.model.system import DAESystem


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
    """
    cart, mass, friction, inertia, length, g = 0.5, 0.2, 0.1, 0.006, 0.3, 9.81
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
    motor[:2, 2:] = np.diag([-1, -0.1])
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
