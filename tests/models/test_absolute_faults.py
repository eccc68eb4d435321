"""Faults that are added to their parameters."""

import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import aemf
from aemf import DAESystem, FaultEstimator, NonlinearSystem, Record
from tests.support import rigs
from tests.support.bounds import output_error_bound

DT, NOISE = 0.1, 0.02


def tank(linear, unit, **options):
    """Its leak is nominally none, and is counted in some `unit`."""

    def build(gain, leak):
        return control.ss(-0.2 - leak / unit, gain, 1, 0)

    def rates(t, x, u, p):
        return p["gain"] * u - (0.2 + p["leak"] / unit) * x

    nominal = {"gain": 0.4, "leak": 0.0}
    options = {"noise_std": NOISE, "absolute": {"leak": 0.1 * unit}} | options
    if linear:
        return DAESystem.from_parameters(build, nominal, **options)
    return NonlinearSystem(control.nlsys(rates, inputs=1, states=1, params=nominal), **options)


def level(u, gain, leak, start=0.0):
    pole = np.exp(-(0.2 + leak) * DT)
    return signal.lfilter([0, gain * (1 - pole) / (0.2 + leak)], [1, -pole], u, zi=[start])[0]


def log(rng, leak):
    u = rigs.binary(rng, 1000, 20, 60)
    return Record(level(u, 0.4, leak) + rng.normal(0, NOISE, 1000), u, DT)


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize(("unit", "leak"), [(1, 0.05), (1e-7, -0.1), (1e5, 0.3)])
def test_it_is_found_in_its_own_units_at_the_bound(linear, unit, leak, rng):
    record, estimator = log(rng, leak), FaultEstimator(tank(linear, unit), dt=DT, window=500)
    estimate, track = estimator.estimate(record), estimator.track(record)
    bound = output_error_bound(lambda z: level(record.inputs[0], *z), [0.4, leak, 0], NOISE)[1]
    assert abs(estimate["leak"] / unit - leak) < 4 * bound
    assert estimate.stderr[1] / unit == pytest.approx(bound, rel=0.1)
    assert estimate.parameters["leak"][0] == pytest.approx(estimate["leak"])
    assert estimate.diagnose().changed == ("leak",)
    assert abs(track["leak"][-1] / unit - leak) < 4 * track.stderr[1, -1] / unit < 10 * bound
    for result in (estimate, track, pickle.loads(pickle.dumps(estimate))):
        (row,) = [line for line in str(result).splitlines() if line.startswith("leak")]
        assert "%" not in row and float(row.split()[1]) == pytest.approx(leak * unit, rel=0.1)


def test_a_baseline_keeps_its_units(rng, tmp_path):
    healthy = [log(rng, 0.02) for _ in range(5)]
    FaultEstimator(tank(True, 1), dt=DT).calibrate(healthy).baseline.save(tmp_path / "rig.json")
    baseline = aemf.Baseline.load(tmp_path / "rig.json")
    estimate = FaultEstimator(tank(True, 1), dt=DT, baseline=baseline).estimate(log(rng, 0.07))
    assert_allclose([estimate["leak"], estimate.parameters["leak"][0]], [0.05, 0.07], atol=0.003)
    relative = DAESystem.from_parameters(
        lambda gain, leak: control.ss(-0.1 - leak, gain, 1, 0), {"gain": 0.4, "leak": 0.1}
    )
    with pytest.raises(aemf.AemfError, match="absolute in only one"):
        FaultEstimator(relative, dt=DT, baseline=baseline)
    (row,) = [line for line in str(baseline).splitlines() if line.startswith("leak")]
    assert "%" not in row
    assert "%" not in estimate.profile("leak").plot().xaxis.get_major_formatter()(0.05, 0)


def test_bounds_and_linearize_keep_it(rng):
    system = tank(False, 10, bounds={"leak": (0, None)}).linearize()
    estimator = FaultEstimator(system, dt=DT)
    assert estimator.estimate(log(rng, 0.05))["leak"] == pytest.approx(0.5, rel=0.05)
    assert estimator.estimate(log(rng, -0.01))["leak"] == pytest.approx(0, abs=1e-5)


def test_a_parameter_of_zero_is_not_left_out_in_silence(rng):
    estimate = FaultEstimator(tank(False, 1, absolute=None), dt=DT).estimate(log(rng, 0))
    assert estimate.names == ("gain",) and "'leak' is 0" in " ".join(estimate.notes)
    with pytest.raises(aemf.AemfError, match="absolute="):
        tank(True, 1, absolute=None)
    with pytest.raises(aemf.AemfError, match="positive"):
        tank(True, 1, absolute={"leak": 0})
