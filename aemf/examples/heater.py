"""One heater of the Temperature Control Lab board."""

from collections.abc import Sequence

import control

from aemf.models.system import DAESystem


def tclab(
    *,
    Ua: float = 0.041705,
    Ub: float = 0.009441,
    CpH: float = 6.0274,
    CpS: float = 0.17136,
    faults: Sequence[str] = ("Ua", "CpH", "CpS"),
    noise_std: float = 0.15,
) -> DAESystem:
    """A heater and its sensor: power ``Q1`` (%) in, temperature ``T1`` (°C above the room) out.

    The model and default values are from Alexander Dowling's lab (github.com/dowlinglab/pyomo-doe).

    Parameters
    ----------
    Ua, Ub : float
        Heat transfer from the heater to the room and to the sensor, in W/K.
    CpH, CpS : float
        Heat capacities of the heater and the sensor, in J/K.
    faults : sequence of str
        The parameters to estimate. Only three of the four can be told apart.
    noise_std : float

    Returns
    -------
    DAESystem
        The plant with these faults and this noise.
    """
    nominal = {"Ua": Ua, "Ub": Ub, "CpH": CpH, "CpS": CpS}
    return DAESystem.from_parameters(_heater, nominal, faults=faults, noise_std=noise_std)


def _heater(Ua: float, Ub: float, CpH: float, CpS: float) -> control.StateSpace:
    A = [[-(Ua + Ub) / CpH, Ub / CpH], [Ub / CpS, -Ub / CpS]]
    B = [[0.032 / CpH], [0]]
    return control.ss(A, B, [[0, 1]], 0, inputs="Q1", outputs="T1", states=["TH", "TS"])
