"""A healthy rig's parameters follow its conditions, and a run beyond them is unfamiliar."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import aemf
from aemf import AemfError, AemfWarning, Baseline, FaultEstimator
from aemf.baseline.conditions import ConditionRange
from aemf.baseline.regression import RigRuns, regress
from tests.support import causes, life, measured, rigs
from tests.support.life import DT, motor_record, warm_motor
from tests.support.marks import slow


def diagnosis_of(estimator, record, rate=0.01):
    return estimator.estimate(record).diagnose(rate)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [4, slow(20)])
def test_a_warm_motor_shows_a_small_fault_at_any_temperature(rng, runs):
    for degrees in np.linspace(20, 60, runs):
        estimate = warm_motor().estimate(motor_record(rng, degrees, R=0.02))
        assert estimate["R"] == pytest.approx(0.02, abs=0.008)
        assert "R" in estimate.diagnose().changed and estimate.diagnose().familiar


def test_the_baseline_prints_and_draws_how_it_follows_them():
    baseline = warm_motor().baseline
    assert baseline.conditions == {"temperature": (20, 60)}
    true_changes = np.power([1.004, 0.999, 0.985], 40) - 1
    assert_allclose(baseline.to_pandas()["temperature from 20 to 60"], true_changes, atol=0.015)
    hot, truth = baseline.under(temperature=55), life.warm(life.MOTOR, 55)
    assert hot.parameters == pytest.approx({name: truth[name] for name in "RKb"}, rel=0.02)
    assert not hot.conditions and baseline.spread[0] == pytest.approx(life.WANDER, rel=0.4)
    panels = baseline.plot()
    assert panels.shape == (3, 1) and len(panels[0, 0].lines[0].get_xdata()) == 16
    assert life.cold_motor().baseline.plot()[-1, 0].get_xlabel() == "healthy record"


def test_a_condition_that_explains_nothing_is_dropped(rng):
    healthy = [motor_record(rng, x).under(moon=rng.normal(), mains=230) for x in range(20, 60, 5)]
    monitor = FaultEstimator(life.motor_model(), dt=DT).calibrate(healthy)
    assert list(monitor.baseline.conditions) == ["temperature"]
    assert "'moon' is dropped" in str(monitor.baseline) and "same in all" in str(monitor.baseline)
    assert diagnosis_of(monitor, motor_record(rng, 33)).familiar
    assert not diagnosis_of(monitor, motor_record(rng, 33).under(mains=200)).familiar


def test_a_run_that_lacks_a_condition_is_refused_by_name(rng):
    monitor, bare, warm = warm_motor(), motor_record(rng), motor_record(rng, 30)
    for ask in (monitor.estimate, monitor.explain, monitor.track, monitor.locate):
        with pytest.raises(AemfError, match="lacks the condition 'temperature'"):
            ask(bare.under(temp=30))
    for ask in (monitor.estimate, monitor.history, monitor.calibrate):
        with pytest.raises(AemfError, match=r"1\]? (cannot .*)?lacks the condition 'temperature'"):
            ask([warm, bare])
    with pytest.raises(AemfError, match="first sample lacks the condition 'temperature'"):
        monitor.stream().update([0, 0], [0])
    with pytest.raises(AemfError, match=r"baseline.under\(temperature="):
        monitor.to_iosystem()
    fixed = monitor.baseline.under(temperature=30)
    at_30 = FaultEstimator(monitor.system, dt=DT, baseline=fixed)
    ours, theirs = (
        monitor.estimate(warm),
        at_30.estimate(aemf.Record(warm.outputs, warm.inputs, DT)),
    )
    assert (np.abs(ours.faults - theirs.faults) < 0.05 * ours.stderr).all()


def test_several_runs_each_have_their_own_conditions_and_wander(rng):
    days = [motor_record(rng, degrees) for degrees in np.linspace(20, 60, 20)]
    diagnosis = diagnosis_of(warm_motor(), days)
    assert diagnosis.explained and diagnosis.familiar and not diagnosis.detected
    assert diagnosis_of(warm_motor(), [*days[:5], motor_record(rng, 30, K=-0.03)]).detected


def test_a_cause_that_is_not_listed_is_named_at_any_temperature(rng):
    warming = np.repeat(np.linspace(48, 52, 50), 20)
    for temperature in (24, warming):
        best = warm_motor().explain(motor_record(rng, temperature, J=0.05))[0]
        assert best.causes == ("J",) and best["J"] == pytest.approx(0.05, abs=0.01)


def test_a_saved_baseline_keeps_its_conditions(rng, tmp_path):
    monitor, record = warm_motor(), motor_record(rng, 52, K=-0.02)
    for baseline in (monitor.baseline, monitor.baseline.under(temperature=52)):
        baseline.save(tmp_path / "rig.json")
        loaded = FaultEstimator(
            monitor.system, dt=DT, baseline=Baseline.load(tmp_path / "rig.json")
        )
        assert str(loaded.baseline) == str(baseline)
        assert str(loaded.estimate(record)) == str(monitor.estimate(record))


def test_the_regression_is_that_of_least_squares():
    """Additive faults, a product of two conditions, and a third that is idle."""
    rng = np.random.default_rng(1)
    values = rng.uniform([10, 0, -1], [50, 2, 1], (40, 3))
    truth = np.c_[0.01 * values[:, 0] * values[:, 1], 0.2 * values[:, 1]]
    faults = truth + 0.01 * rng.standard_normal(truth.shape)
    covered = ConditionRange.of([dict(zip("abc", row)) for row in values])
    found = regress([RigRuns(faults, values)], covered, np.ones(3, bool), np.zeros(2, bool))
    design = np.c_[np.ones(40), values[:, :2], values[:, 0] * values[:, 1]]
    hat = design @ np.linalg.pinv(design)
    assert found.conditions.needed == ("a", "b") and found.dof == 36
    assert_allclose(found.residuals, faults - hat @ faults, atol=1e-12)
    assert_allclose(found.leverages, hat.diagonal())


@pytest.mark.slow
def test_false_alarms_come_at_the_stated_rate_within_the_range(rng):
    blamed = life.blamed_under_conditions(rng, baselines=25, runs=16, rate=0.1)
    assert 0.05 < blamed.mean() < 0.15


@pytest.mark.slow
def test_the_measured_pump_shows_its_weak_leaks():
    healthy, leaking = life.pump_cycles()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AemfWarning)  # its hot cycles are noisier
        monitor = FaultEstimator(measured.pump_model(), dt=1).calibrate(healthy[::6])
    unseen = [diagnosis_of(monitor, x) for i, x in enumerate(healthy) if i % 6]
    found = [diagnosis_of(monitor, x) for x in leaking]
    assert np.mean([x.detected for x in unseen]) <= 0.05
    assert np.mean([x.detected for x in found]) >= 0.97
    assert np.mean([x.changed == ("leak",) for x in found if x.familiar]) >= 0.97


@pytest.mark.slow
def test_the_measured_heater_follows_its_room():
    plain, runs = FaultEstimator(rigs.heater_model(), dt=1), life.heater_runs_with_rooms()
    pooled = plain.calibrate(rigs.heater_runs()).baseline
    assert (plain.calibrate(runs).baseline.spread[1:] < 2 / 3 * pooled.spread[1:]).all()
    for i, run in enumerate(runs):
        assert not diagnosis_of(plain.calibrate(runs[:i] + runs[i + 1 :]), run).detected


def test_conditions_beyond_the_healthy_ones_are_said_first(rng):
    hot = motor_record(rng, 80, R=0.1)
    diagnosis = diagnosis_of(warm_motor(), hot)
    start = (
        "This run is unlike the healthy runs: its 'temperature' is 80, where theirs was 20 to 60"
    )
    assert not diagnosis.familiar and diagnosis.verdict.startswith(start)
    assert warm_motor().explain(hot).verdict.startswith(start)
    with pytest.warns(AemfWarning, match="unlike the healthy runs"):
        track = warm_motor().track(hot)
        assert str(track).startswith(start) and track.alarms()
    warming = motor_record(rng, np.repeat([25.0, 55.0], 500))
    assert "moves by 30 within the run" in diagnosis_of(warm_motor(), warming).verdict


@pytest.fixture(scope="module")
def servo():
    rng = np.random.default_rng(1)
    return FaultEstimator(life.servo_model(), dt=DT).calibrate(
        [life.servo_record(rng) for _ in range(6)]
    )


@pytest.mark.slow
def test_a_path_that_the_baseline_never_saw_is_unfamiliar(servo, rng):
    slowly = diagnosis_of(servo, life.servo_record(rng, hertz=0.5, stroke=0.002))
    assert not slowly.familiar and slowly.verdict.startswith("This run is unlike the healthy runs")
    assert diagnosis_of(servo, life.servo_record(rng)).familiar


@pytest.mark.slow
def test_a_fault_alone_leaves_a_run_familiar(servo, rng):
    """Under feedback it changes the input, and in open loop the outputs."""
    for mass in (0.3, 1.5):
        diagnosis = diagnosis_of(servo, life.servo_record(rng, mass=mass))
        assert diagnosis.familiar and diagnosis.detected
    for faults in ({"R": 3}, {"K": -0.7}):
        diagnosis = diagnosis_of(life.cold_motor(), motor_record(rng, **faults))
        assert diagnosis.familiar and diagnosis.detected


@pytest.mark.slow
def test_a_scan_is_unfamiliar_to_a_gantry_that_stood_still(rng):
    healthy = [life.gantry_record(rng, stroke=0) for _ in range(4)]
    monitor = FaultEstimator(causes.GANTRY.model(), dt=healthy[0].dt).calibrate(healthy)
    assert not diagnosis_of(monitor, life.gantry_record(rng, stroke=0.02)).familiar
    assert diagnosis_of(monitor, life.gantry_record(rng, stroke=0, Kf1=-0.1)).familiar


def test_conditions_are_read_from_a_log_and_cut_with_it():
    frame = pd.DataFrame({"y": [1, 2, 3, 4], "u": 0, "T oil": [np.nan, 41, np.nan, 43]})
    record = aemf.read_log(frame, outputs="y", inputs="u", dt=1, conditions={"oil": "T oil"})
    assert record.conditions["oil"].tolist() == [41, 41, 41, 43]
    part = record.under(load=2).relative_to(outputs="first")[2:]
    assert part.conditions["oil"].tolist() == [41, 43] and part.conditions["load"] == 2
    assert "load" not in record.conditions
    for value, message in ((np.nan, "has no value"), ([1, 2], "each of the 4"), ("hot", "oil")):
        with pytest.raises(AemfError, match=message):
            record.under(oil=value)
