"""The input limits where one periodic input follows another."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import aemf
from aemf.active.handover import InputRules
from aemf.design.constraints import Constraints, usual_signals
from aemf.models.interface import model_of

PERIOD, DT = 40, 0.05
LIMITS = {
    "slew": [aemf.AmplitudeLimit(-1, 2), aemf.SlewLimit(1)],
    "energy": [aemf.EnergyLimit([40, 10])],
    "energy and slew": [aemf.EnergyLimit([40, 10]), aemf.SlewLimit(4)],
    "total energy": [aemf.TotalEnergyLimit(50)],
    "above zero": [aemf.TotalEnergyLimit(50), aemf.AmplitudeLimit(0.3, 3), aemf.SlewLimit(2)],
    "zero mean": [aemf.EnergyLimit([40, 10]), aemf.ZeroMean()],
}


@pytest.mark.parametrize("limits", LIMITS.values(), ids=LIMITS)
def test_every_sample_and_every_stretch_of_one_period_is_within_the_limits(cart, rng, limits):
    ports = model_of(cart).ports
    constraints = Constraints(limits, ports, period=PERIOD, dt=DT)
    rules = InputRules.of(constraints, ports, DT)
    signals = [signal for family in usual_signals(constraints, rng).values() for signal in family]
    lead_ins = []
    for old, new in rng.choice(signals, (25, 2)):
        plan = rules.handover(old, new, start=0)
        u = np.hstack([old, plan.during(range(plan.steady_from + PERIOD))])
        lead_ins.append(plan.lead_in.shape[1] // PERIOD)
        assert np.allclose(np.sort(u[:, -PERIOD:]), np.sort(new))
        energies = (sliding_window_view(u, PERIOD, axis=1) ** 2).sum(2)
        for limit in limits:
            match limit:
                case aemf.AmplitudeLimit():
                    assert limit.lower - 1e-9 <= u.min() and u.max() <= limit.upper + 1e-9
                case aemf.SlewLimit():
                    assert np.abs(np.diff(u)).max() <= limit.rate * DT + 1e-9
                case aemf.EnergyLimit():
                    assert (energies.max(1) <= np.array(limit.energy) + 1e-8).all()
                case aemf.TotalEnergyLimit():
                    assert energies.sum(0).max() <= limit.energy + 1e-8
                case aemf.ZeroMean():
                    assert np.abs(u.reshape(2, -1, PERIOD).mean(2)).max() < 1e-9
    assert np.mean(lead_ins) > 0 and np.median(lead_ins) <= 1
