from dataclasses import replace

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from tests.support import reference
from tests.support.marks import slow
from tests.support.plants import published
from tests.support.reference import DT, slope


@pytest.mark.slow
@pytest.mark.parametrize("runs", [160, slow(400)])
def test_false_alarm_rate_of_estimates(estimator, log, rng, runs):
    clean = log(200, np.zeros(3))
    records = [
        aemf.Record(clean.outputs + n, clean.inputs, DT)
        for n in rng.standard_normal((runs, 2, 200))
    ]
    found = [estimator.estimate(record).diagnose(0.1) for record in records]
    margin = 3 * np.sqrt(0.1 * 0.9 / runs)
    assert np.mean([x.detected for x in found]) == pytest.approx(0.1, abs=margin)
    assert np.mean([bool(x.changed) for x in found]) < 0.1 + margin
    assert np.mean([not x.explained for x in found]) < 0.1 + margin


@pytest.mark.parametrize("samples", [1_000_000, slow(2_000_000)])
def test_false_alarm_rate_of_windows(estimator, pipeline, samples):
    record = estimator.simulate(pipeline.design.signal(samples), rng=0)
    apart = estimator.track(record).p_value[399::400]
    for rate in (0.05, 0.01):
        assert np.mean(apart < rate) == pytest.approx(rate, abs=3 * np.sqrt(rate / len(apart)))


def test_alarms_have_onsets_ends_and_names(estimator, pipeline):
    faults = {"motor": -0.15 * ((np.arange(3000) >= 1000) & (np.arange(3000) < 2000))}
    track = pipeline.simulate(3000, faults=faults, disturbances=slope, rng=0)
    (alarm,) = track.alarms(1e-6)
    assert 50 < alarm.onset < 60 and 100 < alarm.end < 135 and alarm.faults == ("motor",)
    stream = estimator.stream(false_alarm_rate=1e-6)
    flags = [
        stream.update(y, u).alarm for y, u in zip(track.record.outputs.T, track.record.inputs.T)
    ]
    assert stream.alarms == [alarm] and track.time[np.argmax(flags)] == alarm.onset


@pytest.mark.parametrize("hold", [1, 20])
def test_an_unlisted_fault_is_not_explained(rng, hold):
    plant = control.ss([[0.1, 0], [0, 0.5]], np.eye(2), np.eye(2), 0, 1)
    system = aemf.DAESystem.from_state_space(plant, {"first": aemf.actuator_gain(plant, 1)})
    u = np.repeat(rng.standard_normal((2, 1000 // hold)), hold, 1)
    y = reference.run(plant.A, np.diag([1.4, 1]), plant.C, u, None)[0] + rng.standard_normal(
        u.shape
    )
    diagnosis = aemf.FaultEstimator(system).estimate(aemf.Record(y, u, 1)).diagnose()
    assert not diagnosis.explained and "follows the inputs" in str(diagnosis)


def test_without_noise_only_the_true_fault_is_named(estimator, log):
    diagnosis = estimator.estimate(log(400, [0, 0, -0.1])).diagnose()
    assert diagnosis.changed == ("motor",) and diagnosis.explained
    assert not estimator.track(log(1000, np.zeros(3))).alarms()


@pytest.mark.slow
@pytest.mark.parametrize("case", range(9))
def test_published_actuator_losses(case, rng):
    p = published("aircraft_lateral_loe")
    plant, truth = control.ss(p["A"], p["B"], p["C"], 0), p["fault_cases"][case]
    u = np.repeat(rng.standard_normal((2, 100)), 10, 1)
    level = 0.01 * reference.run(p["A"], p["B"], p["C"], u, DT)[0].std(1)
    y = reference.run(p["A"], p["B"] * (1 + truth), p["C"], u, DT, start=[0.01, 0, 0, 0])[0]
    faults = {name: aemf.actuator_gain(plant, i) for i, name in enumerate(["aileron", "rudder"])}
    estimator = aemf.FaultEstimator(
        aemf.DAESystem.from_state_space(plant, faults, noise_std=level), dt=DT
    )
    for scale, tolerance in ((0, 1e-8), (1, 5e-3)):
        noise = scale * level[:, None] * rng.standard_normal(y.shape)
        estimate = estimator.estimate(aemf.Record(y + noise, u, DT))
        assert_allclose(estimate.faults, truth, atol=tolerance)
        assert estimate.diagnose(1e-3).changed == tuple(n for n, f in zip(faults, truth) if f)


def test_silence_is_not_called_health_where_the_data_says_nothing(estimator, log, rng):
    quiet = estimator.estimate(log(400, np.zeros(3), rng=rng)).diagnose()
    assert quiet.verdict.startswith("No change is detected")
    assert replace(quiet, explained=False).verdict.startswith("The model does not explain")
    assert replace(quiet, p_values=np.full(3, np.nan)).verdict.startswith("No verdict")
    assert "known of 'mass'" in replace(quiet, p_values=np.array([1, np.nan, 1])).verdict


def test_a_diagnosis_can_be_built_by_hand():
    diagnosis = aemf.Diagnosis(("k",), True, 1e-3, ("k",), np.array([1e-3]), True, ("A note.",))
    lines = str(diagnosis).splitlines()
    assert lines[0].startswith("A change is detected in 'k'") and lines[-1] == "A note."
    assert all(lines) and np.isnan(diagnosis.unexplained)
