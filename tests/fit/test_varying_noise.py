"""Noise whose size changes with the signal, or in time."""

import control
import numpy as np
import pytest
from scipy.linalg import expm

from aemf import FaultEstimator, NonlinearSystem, Record
from tests.support import rigs
from tests.support.marks import slow

NOTE = "The noise changes in size"


def scores(estimates):
    return np.sqrt(np.mean([(x.faults / x.stderr) ** 2 for x in estimates], axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("runs", [40, slow(300)])
@pytest.mark.parametrize("kind", ["even", "in proportion", "loud at first"])
def test_a_healthy_lag_is_not_blamed(kind, runs, rng):
    early = np.arange(1000) < 200
    u = rigs.binary(rng, 1000, 20, 60) * np.where(early, 1, 0.1)
    y = rigs.lag_from([2, 5, 0], u)
    sizes = {"even": 0.02, "in proportion": 0.05 * np.abs(y) + 1e-3}.get(kind, 0.01 + 0.1 * early)
    estimator = FaultEstimator(rigs.lag_model(), dt=rigs.LAG_DT)
    noises = sizes * rng.standard_normal((runs, 1000))
    estimates = [estimator.estimate(Record(y + noise, u, rigs.LAG_DT)) for noise in noises]
    assert sum(x.diagnose().detected for x in estimates) <= 1 + 0.02 * runs
    assert ((scores(estimates) > 0.5) & (scores(estimates) < 1.3)).all()
    noted = np.mean([NOTE in " ".join(x.notes) for x in estimates])
    assert noted < 0.03 if kind == "even" else noted == 1


@pytest.mark.slow
def test_a_healthy_reaction_with_a_tenth_of_noise_is_seldom_blamed(rng):
    def rates(t, x, u, p):
        return [-p["a"] * x[0], p["a"] * x[0] - p["b"] * x[1], p["b"] * x[1] - p["c"] * x[2]]

    truth = {"a": 100.0, "b": 20.0, "c": 3.0}
    A = np.array(rates(0, np.eye(3), 0, truth))
    amounts = np.transpose([expm(0.01 * k * A) @ [5, 0, 0] for k in range(100)])
    system = NonlinearSystem(control.nlsys(rates, inputs=0, states=3, params=truth), noise_std=0.1)
    records = [Record(amounts * rng.normal(1, 0.1, amounts.shape), None, 0.01) for _ in range(40)]
    estimates = map(FaultEstimator(system, dt=0.01).estimate, records)
    assert sum(x.diagnose().detected for x in estimates) <= 4
