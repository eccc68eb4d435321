import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import aemf
from aemf import AemfError, FaultEstimator, Record
from tests.support import rigs


@pytest.fixture(scope="module")
def plain():
    return FaultEstimator(rigs.lag_model(), dt=rigs.LAG_DT, window=250)


@pytest.fixture(scope="module")
def rough(plain):
    rng = np.random.default_rng(1)
    return plain.calibrate([rigs.rough_lag_record(rng) for _ in range(20)])


@pytest.mark.slow
@pytest.mark.parametrize("left_out", [(0, 1, 2, 5), (3, 4, 6, 7)])  # each has every input
def test_the_measured_heater_is_quiet_until_its_power_is_cut(left_out):
    runs, plain = rigs.heater_runs(), FaultEstimator(aemf.examples.tclab(), dt=1, window=300)
    for i in left_out:
        run = runs[i]
        estimator = plain.calibrate(runs[:i] + runs[i + 1 :])
        healthy = estimator.estimate(run).diagnose(0.01)
        assert not healthy.detected and healthy.explained
        assert healthy.unexplained < 0.03 and "the healthy runs left" in str(healthy)
        assert not estimator.track(run).alarms(1e-3)
        weak = estimator.estimate(rigs.with_input_scaled(run, 0.7)).diagnose(0.01)
        assert weak.detected and (
            weak.changed or ("Q1.gain",) in [x.causes for x in weak.ranking.plausible]
        )
        halved = estimator.track(rigs.with_input_scaled(run, 0.5, start=450))
        assert 450 < halved.alarms(1e-3)[0].onset < 650


@pytest.mark.slow
@pytest.mark.parametrize("noise", [{}, {"process_noise": {"w": 2}}], ids=["sensor noise", "both"])
def test_the_measured_drive_is_quiet_until_its_force_changes(noise):
    record, model = rigs.drive_record(), rigs.drive_model(**noise)
    first, second = record.between(0, 12.42), record.between(12.42)
    baseline = FaultEstimator(model, dt=1e-3).calibrate(first).baseline
    assert_allclose(baseline.faults[:3], 0, atol=0.04)  # the model has the published values
    assert "no spread between runs" in str(baseline)
    for window in (500, 2000):
        estimator = FaultEstimator(model, dt=1e-3, window=window, baseline=baseline)
        assert not estimator.track(second).alarms(1e-3)
        for factor in (0.8, 1.2):
            alarms = estimator.track(rigs.with_input_scaled(second, factor, 6000)).alarms(1e-3)
            assert 6 < alarms[0].onset < 6.5
    diagnosis = estimator.estimate(second).diagnose()
    assert not diagnosis.detected and "from one record" in str(diagnosis)


def test_without_a_baseline_a_misfit_points_to_calibrate(plain, rng):
    diagnosis = plain.estimate(rigs.rough_lag_record(rng)).diagnose()
    assert diagnosis.detected and not diagnosis.explained
    assert "model's error" in str(diagnosis) and "calibrate" in str(diagnosis)
    record = rigs.exact_lag_record(rng)
    diagnosis = plain.estimate(record).diagnose()
    assert diagnosis.unexplained == pytest.approx(0.02 / record.outputs.std(), rel=0.1)
    assert "calibrate" not in str(diagnosis)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [40, 60])
def test_a_rough_rig_is_blamed_at_about_the_rate(rough, rng, runs):
    records = [rigs.rough_lag_record(rng) for _ in range(runs)]
    found = [rough.estimate(record) for record in records]
    assert 0.03 < np.mean([estimate.diagnose(0.2).detected for estimate in found]) < 0.4
    assert 0.7 < np.std([estimate.faults / estimate.stderr for estimate in found]) < 1.4
    assert np.mean([estimate.diagnose().explained for estimate in found]) > 0.9
    tracks = [rough.track(record) for record in records]
    assert 0.03 < np.mean([track.p_value[249::250] < 0.2 for track in tracks]) < 0.3
    assert sum(bool(track.alarms(1e-4)) for track in tracks) <= 1


def test_faults_are_relative_to_the_healthy_rig(rough, rng):
    estimate = rough.estimate(rigs.rough_lag_record(rng, gain=0.7, wander=0))
    assert estimate["K"] == pytest.approx(-0.3, abs=0.02) and estimate.diagnose().changed == ("K",)
    healthy = rough.baseline.parameters["K"]
    assert healthy == pytest.approx(2.2, rel=0.05)
    assert estimate.parameters["K"][0] == pytest.approx(healthy * (1 + estimate["K"]))
    assert control.dcgain(rough.system.at(rough.baseline).sys) == pytest.approx(healthy)
    low, high = estimate.interval()
    assert ((high - low) / 2 > 1.96 * estimate.stderr).all()


def test_a_gain_fault_of_a_state_space_model_is_relative_too(rng):
    plant = control.ss(-0.2, 0.4, 1, 0)
    system = aemf.DAESystem.from_state_space(plant, {"gain": aemf.actuator_gain(plant, 0)})
    healthy = [rigs.exact_lag_record(rng, K=3) for _ in range(3)]
    estimator = FaultEstimator(system, dt=rigs.LAG_DT).calibrate(healthy)
    assert estimator.baseline.faults[0] == pytest.approx(0.5, abs=0.01)
    assert estimator.estimate(rigs.exact_lag_record(rng, K=2.1))["gain"] == pytest.approx(
        -0.3, abs=0.01
    )


@pytest.mark.slow
def test_the_smallest_detectable_change_is_found_nine_times_in_ten(rough, rng):
    gain = 1 + rough.baseline.detectable[0]
    records = [rigs.rough_lag_record(rng, gain=gain) for _ in range(40)]
    assert np.mean([rough.estimate(r).diagnose().detected for r in records]) >= 0.7
    records = [rigs.rough_lag_record(rng, gain=1 + (gain - 1) / 3) for _ in range(20)]
    assert np.mean([rough.estimate(r).diagnose().detected for r in records]) < 0.5


@pytest.mark.slow
def test_an_exact_model_keeps_its_errors(plain, rng):
    estimator = plain.calibrate([rigs.exact_lag_record(rng) for _ in range(30)])
    record = rigs.exact_lag_record(rng)
    assert_allclose(estimator.estimate(record).stderr, plain.estimate(record).stderr, rtol=0.2)
    assert_allclose(
        estimator.track(record).stderr[:, -1], plain.track(record).stderr[:, -1], rtol=0.2
    )
    assert estimator.baseline.noise == pytest.approx({"y": 0.02}, rel=0.02)


@pytest.mark.slow
def test_colour_is_filtered_out_everywhere(plain, rng):
    """Noise that rings: no level of process noise can make it."""

    def record(u):
        noise = lfilter([0.005], [1, -1.6, 0.9], rng.standard_normal(len(u)))
        return Record(rigs.lag_outputs(u) + noise, u, rigs.LAG_DT)

    estimator = plain.calibrate([record(rigs.binary(rng, 1000, 20, 30)) for _ in range(8)])
    u = rigs.binary(rng, 2000, 20, 30)
    new = record(u)
    estimate = estimator.estimate(new)
    assert plain.estimate(new).coloured and not estimate.coloured
    assert estimate.noise_level == pytest.approx(1, abs=0.06)

    design = aemf.InputDesigner(estimator, period=200).design(aemf.AmplitudeLimit(-1, 1))
    found = [estimator.estimate(record(design.signal(1000)[0])).faults for _ in range(100)]
    assert_allclose(np.std(found, 0), design.stderr(100), rtol=0.3)

    broken = Record(new.outputs * np.where(np.arange(2000) < 900, 1, 0.5), u, rigs.LAG_DT)
    track, stream = estimator.track(broken), estimator.stream(false_alarm_rate=1e-4)
    updates = [stream.update(*sample) for sample in zip(broken.outputs.T, broken.inputs.T)]
    assert_allclose([x.stderr for x in updates], track.stderr.T, atol=1e-7)
    assert stream.alarms == track.alarms(1e-4) and 90 <= stream.alarms[0].onset < 95
    signals = np.vstack([broken.outputs, broken.inputs])[:, :300]
    block = control.input_output_response(estimator.to_iosystem(), broken.time[:300], signals)
    assert_allclose(block.outputs[2:4, -1], track.stderr[:, 299], atol=1e-7)


def test_offsets_stay_each_records_own(rng):
    def record(level, K=2.0):
        exact = rigs.exact_lag_record(rng, K=K)
        return Record(exact.outputs + level, exact.inputs, exact.dt)

    plain = FaultEstimator(rigs.lag_model(), dt=rigs.LAG_DT, window=250, offsets="y")
    estimator = plain.calibrate([record(level) for level in (19, 20, 21, 22, 23, 24)])
    assert not estimator.track(record(30)).alarms(1e-4)
    estimate = estimator.estimate(record(30, K=1.6))
    assert estimate.diagnose().changed == ("K",) and estimate.offsets["y"][0] == pytest.approx(
        30, abs=0.01
    )


@pytest.mark.slow
def test_a_record_that_stands_out_is_named(plain, rng):
    records = [rigs.rough_lag_record(rng, gain=0.6 if i == 4 else 1) for i in range(9)]
    with pytest.warns(aemf.AemfWarning, match="record 4 stands out from the others: its 'K'"):
        assert "record 4 stands out" in str(plain.calibrate(records).baseline)


def test_mistakes(plain, cart, rng):
    good, idle = rigs.exact_lag_record(rng), Record(rng.standard_normal(500), np.zeros(500), 0.1)
    with pytest.raises(aemf.IdentifiabilityError, match="Healthy record 1 cannot be used"):
        plain.calibrate([good, idle])
    with pytest.raises(AemfError, match="empty"):
        plain.calibrate([])
    with pytest.raises(AemfError, match="Baseline.load"):
        FaultEstimator(plain.system, dt=0.1, baseline="rig.json")
    with pytest.raises(AemfError, match='needs method="optimal"'):
        FaultEstimator(cart, dt=0.05, method="polynomial").calibrate(good)
    with pytest.raises(AemfError, match="Leave signatures out"):
        FaultEstimator(plain.system, dt=0.1, signatures={"K": [np.sin]}).calibrate(good)
