"""A new unit takes its spread from its sisters, and its own values from one run."""

import numpy as np
import pytest

from aemf import AemfError, Baseline, FaultEstimator
from tests.baseline.test_baseline_file import VERSION_1
from tests.support import life, rigs
from tests.support.life import DT, motor_record, motor_unit


@pytest.fixture(scope="module")
def plain():
    return FaultEstimator(life.motor_model(tuple(life.MOTOR)), dt=DT, window=500)


@pytest.fixture(scope="module")
def sisters(plain):
    rng, degrees = np.random.default_rng(3), (20, 33, 47, 60)
    units = [motor_unit(rng) for _ in range(4)]
    return [
        plain.calibrate([motor_record(rng, x, unit) for x in degrees]).baseline for unit in units
    ]


@pytest.mark.slow
def test_one_run_will_do_and_holds_at_other_temperatures(plain, sisters, rng):
    unit = motor_unit(rng)
    monitor = plain.calibrate(motor_record(rng, 25, unit), like=sisters)
    baseline, truth = monitor.baseline, life.warm(unit, 25)
    assert baseline.runs == 1 and baseline.conditions == {"temperature": (20, 60)}
    assert baseline.parameters == pytest.approx(truth, rel=0.02)
    assert baseline.spread[0] == pytest.approx(life.WANDER, rel=0.5)
    healthy, weak = (motor_record(rng, 55, unit, K=change) for change in (0, -0.03))
    assert not monitor.estimate(healthy).diagnose().detected and not monitor.track(healthy).alarms()
    assert monitor.estimate(weak).diagnose().changed == ("K",) and monitor.track(weak).alarms()
    assert monitor.explain(healthy)[0].causes == () and monitor.explain(weak)[0].causes == ("K",)


@pytest.mark.slow
def test_a_sister_that_is_given_twice_counts_once(plain, sisters, rng):
    record = motor_record(rng, 25)
    once, twice = (plain.calibrate(record, like=like).baseline for like in (sisters, 2 * sisters))
    assert str(once) == str(twice) and "16 runs of sister rigs" in str(once)


@pytest.mark.slow
def test_what_cannot_be_a_sister(plain, sisters, rng):
    with pytest.raises(AemfError, match=r"like\[0\] .* lacks the condition 'temperature'"):
        plain.calibrate(motor_record(rng), like=sisters)
    with pytest.raises(AemfError, match=r"like\[1\] .* another model"):
        plain.calibrate(motor_record(rng, 25), like=[sisters[0], Baseline.load(VERSION_1)])
    with pytest.raises(AemfError, match="Baseline.load"):
        plain.calibrate(motor_record(rng, 25), like="sister.json")
    house = FaultEstimator(rigs.house_model(), dt=1)
    with pytest.raises(AemfError, match="Calibrate it again"):
        house.calibrate(rigs.house_record(rng, 1000), like=Baseline.load(VERSION_1))


@pytest.mark.slow
def test_new_units_are_blamed_at_the_rate_and_show_a_small_fault(rng):
    blamed, found = life.new_units(rng, series=8, units=8, rate=0.1)  # a series errs as one
    assert 0.04 < blamed.mean() < 0.17 and found.mean() >= 0.85
