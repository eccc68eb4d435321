"""Any fault is seen at once, whatever becomes of its estimate; and healthy rigs stay quiet."""

import copy
import gc
import tracemalloc
from dataclasses import asdict
from itertools import pairwise

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import aemf
from aemf import FaultEstimator, Record
from aemf.baseline.baseline import contents_of
from aemf.estimator import scheme_of
from aemf.likelihood.run import Run
from aemf.monitor import kernel
from aemf.monitor.detector import Detector
from aemf.monitor.residuals import healthy_residuals
from tests.support import gantry, measured, nonlinear, rigs, watching
from tests.support.marks import slow
from tests.support.rigs import LAG_DT


@pytest.fixture(scope="module")
def lag():
    return FaultEstimator(rigs.lag_model(), dt=LAG_DT, window=500)


def onsets(alarms):
    return [alarm.onset for alarm in alarms]


@pytest.mark.slow
def test_each_opening_of_the_incubator_has_its_own_alarm():
    baseline, _, logs = watching.incubator()
    for window in (20, 60, 180):
        monitor = FaultEstimator(measured.incubator_model(), dt=3, window=window, baseline=baseline)
        first, second = monitor.track(logs["lid_opened"]).alarms()
        assert 659 < first.onset < 671 and first.end < 1220 < second.onset < 1232
        assert not monitor.track(logs["healthy_7"]).alarms()
    assert monitor.estimate(logs["lid_opened"]).diagnose().detected
    assert not monitor.estimate(logs["healthy_7"]).diagnose().detected


@pytest.mark.slow
def test_stuck_surfaces_are_caught_in_flight():
    baseline, _, healthy, stuck = watching.flights()
    settings = {"dt": 0.05, "window": 200, "offsets": ["p", "q"], "baseline": baseline}
    monitor = FaultEstimator(measured.aircraft_model(), **settings)
    found = {time: onsets(monitor.track(log).alarms()) for time, log in stuck.items()}
    assert sum(time < min(x, default=np.inf) < time + 30 for time, x in found.items()) >= 4
    tracks = [monitor.track(log) for log in healthy]
    assert sum(bool(track.alarms()) for track in tracks) <= 1
    for track in tracks:  # a gyro's reading lasts eight samples, and counts once
        assert len(track.outliers) > 0.8 * 2 * len(track.time) and not track.blind


@pytest.mark.parametrize("trouble", ["noise", "hum", "bias"])
def test_a_sensor_that_goes_wrong_raises_an_alarm(trouble, rng):
    system = aemf.DAESystem.from_parameters(
        rigs.two_tanks, {"K": 2.0, "upper": 1.0, "lower": 5.0}, noise_std=0.02
    )
    u, late = rigs.binary(rng, 3000, 10, 30), np.arange(1500)
    y = rigs.two_tanks_from([2, 1, 5, 0, 0], u) + 0.02 * rng.standard_normal((2, 3000))
    errors = {"noise": 20 * rng.standard_normal(1500), "hum": 30 * np.sin(1.1 * late), "bias": 5}
    y[1, 1500:] += 0.02 * errors[trouble]
    (alarm,) = FaultEstimator(system, dt=LAG_DT, window=500).track(Record(y, u, LAG_DT)).alarms()
    assert 150 < alarm.onset < 153 and alarm.end is None
    assert trouble == "bias" or not alarm.faults


def test_noise_that_doubles_blames_nothing(lag, rng):
    alarms = []
    for _ in range(40):
        u = rigs.binary(rng, 3000, 20, 30)
        y = rigs.lag_outputs(u) + np.repeat([0.02, 0.04], 1500) * rng.standard_normal(3000)
        alarms += lag.track(Record(y, u, LAG_DT)).alarms()
    assert len(alarms) <= 2 and not any(alarm.faults for alarm in alarms)


def test_a_noisy_first_sample_raises_no_alarm_during_a_rest():
    heater = FaultEstimator(aemf.examples.tclab(), dt=1, window=300)
    power = np.r_[np.resize(np.repeat([100.0, 0], 75), 900), np.zeros(4100)]
    for seed in range(10):
        log = heater.simulate(power, rng=seed).relative_to(outputs="first")
        assert not heater.track(log).alarms()


def test_a_larger_fault_is_never_later_and_no_window_delays_it(rng):
    u, errors = rigs.binary(rng, 3000, 20, 30), 0.02 * rng.standard_normal(3000)
    times = []
    for size in (0.01, 0.03, 0.1, 0.3, 1, 10, 1000):
        y = rigs.lag_outputs(u * (1 + size * (np.arange(3000) >= 1000))) + errors
        streams = [
            FaultEstimator(rigs.lag_model(), dt=LAG_DT, window=window).stream(false_alarm_every=1e5)
            for window in (100, 5000)
        ]
        short, long = (np.argmax(stream.feed(y, u).alarm) for stream in streams)
        times.append(short)
        assert short > 1000 and abs(long - short) <= 0.2 * (short - 1000)
    assert times == sorted(times, reverse=True) and times[-1] < 1010


def test_a_fault_too_small_for_any_window_adds_up(rng):
    estimator = FaultEstimator(rigs.lag_model(), dt=LAG_DT, window=100)
    track = estimator.track(rigs.exact_lag_record(rng, 60_000, K=2.002))
    assert np.nanmedian(track.stderr[0]) > 0.002 and track.alarms(false_alarm_every=1e5)


def test_noise_that_is_stated_far_too_high_does_not_blind(rng):
    u = rigs.binary(rng, 2000, 20, 30)
    y = rigs.lag_outputs(u) * (1 + 0.02 * (np.arange(2000) > 1000)) + 1e-3 * rng.normal(size=2000)
    model = aemf.DAESystem.from_parameters(lambda K: control.tf(K, [5, 1]), {"K": 2}, noise_std=1)
    (alarm,) = FaultEstimator(model, dt=LAG_DT, window=200).track(Record(y, u, LAG_DT)).alarms()
    assert 100 < alarm.onset < 103


def test_a_nonlinear_plant_alarms_at_once_whatever_the_fault_does_to_its_fit():
    estimator = FaultEstimator(nonlinear.swing_model(), dt=nonlinear.SWING_DT, window=400)
    record = nonlinear.swing_record(0, 300, lambda t: (0, 0, 0))
    y, stream = record.outputs.copy(), estimator.stream(false_alarm_every=1e5)
    y[0, 200:] += 0.5
    assert 200 <= np.argmax(stream.feed(y, record.inputs).alarm) < 220  # the next look


@pytest.mark.slow
@pytest.mark.parametrize("samples", [300_000, slow(3_000_000)])
def test_false_alarms_come_about_as_often_as_asked_and_no_oftener(samples, lag, rng):
    record = rigs.exact_lag_record(rng, samples)
    assert 0.15 < watching.false_alarms(lag, [record], every=samples * LAG_DT / 100) < 1
    alarms = lag.track(record).alarms  # the rate is the chance within one window's time
    assert alarms(0.05) == alarms(false_alarm_every=500 * LAG_DT / 0.05) != []


@pytest.mark.slow
@pytest.mark.parametrize("baselines", [1, slow(6)])
def test_a_rough_rig_keeps_the_period_too(baselines, lag, rng):
    for _ in range(baselines):
        monitor = lag.calibrate([rigs.rough_lag_record(rng) for _ in range(8)])
        records = [rigs.rough_lag_record(rng, 5000) for _ in range(30)]
        assert watching.false_alarms(monitor, records, every=500) < 1


@pytest.mark.parametrize("size", [0.01, 0.1, 10])
def test_the_delay_is_near_that_of_a_cusum_that_is_told_the_fault(size, rng):
    ours, best = watching.delays_beside_the_best(rng, size, noise=0.05, every=1e6, runs=20)
    assert ours < 1.5 * best + 10


@pytest.mark.parametrize("calibrated", [False, True])
def test_blocks_of_any_length_give_what_single_samples_do(calibrated, rng):
    estimator = FaultEstimator(rigs.lag_model(), dt=LAG_DT, window=150)
    if calibrated:
        estimator = estimator.calibrate([rigs.rough_lag_record(rng) for _ in range(6)])
    log = rigs.rough_lag_record(rng, 3000) if calibrated else rigs.exact_lag_record(rng, 3000)
    y, u = log.outputs[0].copy(), log.inputs[0].copy()
    y[700:1100] *= 1.5
    y[[3, 500]], y[1800:1830], u[400], u[2000:2020] = 9, np.nan, np.nan, np.nan
    single, fed = (estimator.stream(false_alarm_every=1e5) for _ in range(2))
    updates = [asdict(single.update(*sample)) for sample in zip(y[:, None], u[:, None])]
    edges = [0, *np.sort(rng.integers(3000, size=25)), 3000]
    blocks = [asdict(fed.feed(y[start:stop], u[start:stop])) for start, stop in pairwise(edges)]
    for key in updates[0]:
        together = np.concatenate([block[key] for block in blocks], axis=-1)
        assert_allclose(together, np.transpose([x[key] for x in updates]), rtol=1e-5, atol=1e-9)
    track = estimator.track(Record(y, u, LAG_DT, missing="bridge"))
    assert single.alarms == fed.alarms == track.alarms(false_alarm_every=1e5)
    assert single.alarms[0].end and single.outliers == fed.outliers == track.outliers != ()
    assert single.blind == fed.blind == track.blind and len(track.blind) == 2


def test_the_kernel_changes_nothing_that_it_is_given(lag, rng):
    scheme, record = scheme_of(lag), rigs.exact_lag_record(rng, 600, K=2.1)
    detector = Detector(healthy_residuals(scheme), None, 1e6, np.zeros(2))
    first, rest = detector.residuals.take(Run.matched(record, scheme).samples(0, 600))
    detector.test(first)
    arguments = detector.coefficients, detector.state, rest.rows
    before = copy.deepcopy(arguments[1:])
    once, again = kernel.step(*arguments), kernel.step(*arguments)
    assert once[1] == again[1] != [] and once[0].alarm == again[0].alarm
    np.testing.assert_equal(arguments[1:], before)


@pytest.mark.parametrize("reading", [np.nan, "stuck", -127])
def test_a_dead_sensor_is_blindness_and_a_fault_meanwhile_is_seen_afterwards(reading):
    heater = FaultEstimator(aemf.examples.tclab(), dt=1, window=300)
    power = np.resize(np.repeat([100.0, 0], 75), 4000)
    y = heater.simulate(power * np.where(np.arange(4000) < 2000, 1, 0.5), rng=0).outputs[0].copy()
    y[1500:3000] = y[1499] if reading == "stuck" else reading
    track = heater.track(Record(y, power, 1, missing="bridge"))
    ((start, stop),), (alarm,) = track.blind, track.alarms()
    assert start == 1500 and 3000 <= stop <= 3001 < alarm.onset < 3060
    assert "Blind from t = 1500 to 300" in str(track)
    assert "blind" in [patch.get_label() for patch in track.plot()[0].patches]
    stream = heater.stream()
    stream.feed(y[:1520], power[:1520])
    assert stream.blind == [(1500, None)]


def test_one_silent_sensor_of_two_is_told_and_a_slow_one_is_not(rng):
    system = aemf.DAESystem.from_parameters(
        rigs.two_tanks, {"K": 2.0, "upper": 1.0, "lower": 5.0}, noise_std=0.02
    )
    estimator, u = FaultEstimator(system, dt=LAG_DT, window=300), rigs.binary(rng, 1500, 10, 30)
    y = rigs.two_tanks_from([2, 1, 5, 0, 0], u) + 0.02 * rng.standard_normal((2, 1500))
    y[0, np.arange(1500) % 12 > 0] = np.nan
    assert "gave no reading" not in str(estimator.track(Record(y, u, LAG_DT, missing="bridge")))
    y[1, 900:] = np.nan
    track = estimator.track(Record(y, u, LAG_DT, missing="bridge"))
    assert not track.blind and "gave no reading that counts from t = 90 on" in str(track)


def test_an_overrange_input_is_a_lost_value(lag, rng):
    record = rigs.exact_lag_record(rng)
    u = np.where(np.arange(1000) == 600, 9.9e37, record.inputs)
    spoilt, stream = Record(record.outputs, u, LAG_DT), lag.stream(false_alarm_rate=1e-4)
    last = [stream.update(*sample) for sample in zip(record.outputs.T, u.T)][-1]
    assert not stream.alarms and not lag.track(spoilt).alarms() and "overrange" in str(spoilt)
    for faults in (last.faults, lag.estimate(spoilt).faults):
        assert_allclose(faults, 0, atol=0.02)


def test_a_clock_that_runs_a_little_slow_shows_no_change():
    heater = FaultEstimator(aemf.examples.tclab(), dt=1, window=300)
    log = heater.system.simulate(np.resize(np.repeat([100.0, 0], 75), 6000), dt=1.001, rng=0)
    columns = {"outputs": "T1", "inputs": "Q1", "time": "time"}
    record = aemf.read_log(log.to_pandas().reset_index(), **columns, dt=1)
    assert not heater.locate(record) and not heater.track(record).alarms()


def test_with_a_baseline_a_louder_residual_or_a_moved_offset_is_detected(rng, tmp_path):
    def run(level=20, hum=0):
        exact = rigs.exact_lag_record(rng)
        y = (
            exact.outputs
            + level
            + 0.01 * rng.standard_normal()
            + hum * signal.square(exact.time * 9)
        )
        return Record(y, exact.inputs, LAG_DT)

    settings = {"dt": LAG_DT, "window": 250, "offsets": "y"}
    learnt = FaultEstimator(rigs.lag_model(), **settings).calibrate([run() for _ in range(8)])
    learnt.baseline.save(tmp_path / "rig.json")
    baseline = aemf.Baseline.load(tmp_path / "rig.json")
    monitor = FaultEstimator(rigs.lag_model(), baseline=baseline, **settings)
    assert not any(monitor.estimate(run()).diagnose().detected for _ in range(5))
    for log, words in (
        (run(level=20.5), "offset of 'y' has moved"),
        (run(hum=0.05), "residual is"),
    ):
        diagnosis = monitor.estimate(log).diagnose()
        assert diagnosis.detected and not diagnosis.changed and words in str(diagnosis)
    assert monitor.track(log).alarms() == learnt.track(log).alarms() != []


@pytest.mark.parametrize("lost", ["inputs", "rows"])
def test_gaps_that_leave_no_time_to_find_the_state_are_blindness(lag, rng, lost):
    record, stream = rigs.exact_lag_record(rng, 3000), lag.stream(false_alarm_every=1e6)
    samples, reported = np.arange(3000), []
    is_lost = (samples >= 1000) & (samples < 2000) & (samples % 25 < 6)
    for y, u, lacks in zip(record.outputs.T, record.inputs.T, is_lost):
        if lacks and lost == "rows":
            stream.skip()
        else:
            stream.update(y, [np.nan] if lacks else u)
        if stream.blind not in reported[-1:]:
            reported.append(stream.blind)
    start, stop = stream.blind[0]
    assert reported == [[], [(start, None)], [(start, stop)]]
    assert_allclose([start, stop], [1000 * LAG_DT, 1981 * LAG_DT], atol=3.5 * LAG_DT)
    if lost == "inputs":
        log = Record(
            record.outputs, np.where(is_lost, np.nan, record.inputs), LAG_DT, missing="bridge"
        )
        assert lag.track(log).blind == stream.blind


@pytest.mark.slow
def test_a_stream_s_memory_does_not_grow(lag, rng):
    stream, record = lag.stream(false_alarm_every=1e6), rigs.exact_lag_record(rng, 100_000)
    blocks, held = zip(np.split(record.outputs[0], 100), np.split(record.inputs[0], 100)), []
    tracemalloc.start()
    for count, block in enumerate(blocks, 1):
        stream.feed(*block)
        if count % 10 == 0:
            gc.collect()  # Python keeps thousands of dead tuples for reuse, which would count
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    # The rows of an epoch come and go. What stays behind would lift the least.
    assert min(held[5:]) < min(held[:5]) + 50_000


def test_mistakes(lag):
    with pytest.raises(aemf.AemfError, match="each sets the same"):
        lag.stream(false_alarm_rate=0.01, false_alarm_every=100)
    with pytest.raises(aemf.AemfError, match="mean time between false alarms"):
        lag.stream(false_alarm_every=1e-4)
    stream = lag.stream()
    with pytest.raises(aemf.AemfError, match="same length"):
        stream.feed([1, 2], [1])
    with pytest.raises(aemf.AemfError, match="Transpose"):
        stream.feed(np.ones((5, 1)), np.ones((5, 1)))
    assert_array_equal(stream.feed([1, 2], [1, 1]).time, [0, LAG_DT])


@pytest.mark.slow
def test_the_gantry_is_quiet_until_its_mount_softens(rng):
    monitor = FaultEstimator(aemf.examples.gantry(), dt=gantry.DT, window=1000)
    assert not monitor.track(gantry.linear_scan({}, 3000, rng)).alarms()
    (alarm,) = monitor.track(gantry.linear_scan({"k_px": -0.05}, 3000, rng)).alarms()
    assert alarm.onset < 0.02 and alarm.faults == ("k_px",)


@pytest.mark.parametrize("first", [np.nan, 0.0, -127.0])
@pytest.mark.parametrize("linear", [True, False])
def test_a_sensor_that_is_dead_from_the_start_is_never_met_with_silence(linear, first, lag, rng):
    estimator, record = lag, rigs.exact_lag_record(rng, 400)
    if not linear:
        estimator = FaultEstimator(nonlinear.swing_model(), dt=nonlinear.SWING_DT, window=500)
        record = nonlinear.swing_record(0, 400, lambda t: (0, 0, 0))
    stream, y = estimator.stream(false_alarm_every=1e5), record.outputs.copy()
    y[:, :200] = first
    stream.feed(y[:, :200], record.inputs[:, :200])
    assert stream.alarms or stream.blind == [(0, None)]
    stream.feed(y[:, 200:], record.inputs[:, 200:])
    assert not (np.isnan(first) and stream.alarms)


@pytest.mark.slow
def test_a_baseline_without_peaks_and_the_paper_s_filters_raise_alarms_too(
    cart, pipeline, lag, rng
):
    learnt = contents_of(lag.calibrate([rigs.rough_lag_record(rng) for _ in range(8)]).baseline)
    older = aemf.Baseline(learnt._replace(peaks=None, offset_values=None))
    monitor = FaultEstimator(rigs.lag_model(), dt=LAG_DT, window=500, baseline=older)
    log = rigs.rough_lag_record(rng, 3000)
    (alarm,) = monitor.track(rigs.with_input_scaled(log, 0.7, 2000)).alarms()
    assert 200 < alarm.onset < 206

    paper = FaultEstimator(cart, dt=0.05, window=400, method="polynomial")
    fault = {"motor": lambda t: -0.2 * (t >= 40)}
    (alarm,) = paper.track(
        paper.simulate(pipeline.design.signal(1600), faults=fault, rng=0)
    ).alarms()
    assert 40 < alarm.onset < 44
