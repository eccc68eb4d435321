"""A small permanent-magnet DC motor."""

from collections.abc import Sequence

import control

from aemf.base.types import PerSignal
from aemf.models.system import DAESystem


def dc_motor(
    *, faults: Sequence[str] = ("R", "L", "K"), noise_std: PerSignal = (0.01, 0.2)
) -> DAESystem:
    """``voltage`` (V) in, ``current`` (A) and ``speed`` (rad/s) out, under an unknown ``load``.

    A sample time of 1 ms suits it. The values are typical, not those of one make.

    Parameters
    ----------
    faults : sequence of str
        Among resistance ``R`` (2 Ω), inductance ``L`` (10 mH), motor constant ``K``
        (0.05 N m/A), inertia ``J`` (5e-5 kg m²) and friction ``b`` (1e-5 N m s). The load torque
        can imitate the last two.
    noise_std : float, or one per output

    Returns
    -------
    DAESystem
        The plant with these faults and this noise.
    """
    nominal = {"R": 2.0, "L": 0.01, "K": 0.05, "J": 5e-5, "b": 1e-5}
    return DAESystem.from_parameters(
        _motor, nominal, faults=faults, disturbances=["load"], noise_std=noise_std
    )


def _motor(R: float, L: float, K: float, J: float, b: float) -> control.StateSpace:
    A = [[-R / L, -K / L], [K / J, -b / J]]
    B = [[1 / L, 0], [0, -1 / J]]
    names = ["current", "speed"]
    return control.ss(
        A, B, [[1, 0], [0, 1]], 0, inputs=["voltage", "load"], outputs=names, states=names
    )
