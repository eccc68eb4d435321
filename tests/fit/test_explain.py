"""The cause is named from all that could have gone wrong, or none is."""

import logging
import warnings
from dataclasses import replace

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import aemf
from aemf import AemfError, FaultEstimator, Record
from aemf.estimator import scheme_of
from aemf.fit.causes.candidates import CandidateTable
from aemf.likelihood.choice import likelihood_of
from aemf.likelihood.run import Run
from aemf.models.interface import model_of
from tests.support import measured, rigs, study_of_causes, watching
from tests.support.causes import GANTRY, HEATER, MOTOR, RIGS, SHAFT, TANKS, Trouble, calibrated


def plausible(ranking):
    return [set(explanation.causes) for explanation in ranking.plausible]


def as_drawn(rig, rng, *troubles, **options):
    """Without a baseline, on a unit that is just as it was drawn."""
    return FaultEstimator(rig.model(**options), dt=rig.dt).explain(
        rig.record(rng, *troubles, off=0)
    )


@pytest.mark.parametrize(
    "trouble",
    [
        Trouble("J1", 0.1),
        Trouble("J2", -0.4, 320),
        Trouble("w1.gain", -0.1),
        Trouble("w2.bias", 0.1, 400),
        Trouble("w1.drift", 0.03, 250),
        Trouble("w2.noise", 2, 400),
        Trouble("torque.gain", 0.2),
        Trouble("torque.bias", 0.1, 400),
        Trouble("torque.delay", 0.03),
    ],
    ids=lambda trouble: trouble.name,
)
def test_each_kind_of_cause_is_found_with_its_size_and_time(rng, trouble):
    ranking = as_drawn(SHAFT, rng, trouble)
    (best,) = (x for x in ranking.plausible if x.causes == (trouble.name,))
    assert all(trouble.name in x.causes for x in ranking.plausible)
    assert abs(best[trouble.name] - trouble.size) < 4 * best.stderr[0] < 0.4 * abs(trouble.size)
    assert best.since[0] == pytest.approx(trouble.start * SHAFT.dt, abs=0.4)
    assert sum(x.probability for x in ranking) == pytest.approx(1)


@pytest.mark.parametrize("name", ["w1.stuck", "torque.stuck"])
def test_what_is_stuck_is_found_with_where_it_stands(rng, name):
    record = SHAFT.record(rng, Trouble(name, 0, 400), off=0)
    (best,) = FaultEstimator(SHAFT.model(), dt=SHAFT.dt).explain(record).plausible
    signal = record.outputs if name == "w1.stuck" else record.inputs
    assert best.causes == (name,) and best[name] == pytest.approx(signal[0, 399], abs=0.01)


def test_two_causes_and_too_many(rng):
    two = Trouble("d", 0.3), Trouble("w2.bias", -0.1, 300)
    assert plausible(as_drawn(SHAFT, rng, *two)) == [{"d", "w2.bias"}]
    estimator = FaultEstimator(SHAFT.model(), dt=SHAFT.dt)
    record = SHAFT.record(rng, *two, Trouble("J1", 0.05), off=0)
    assert not estimator.explain(record).explained
    assert plausible(estimator.explain(record, most=3)) == [{"d", "w2.bias", "J1"}]


def test_causes_that_fit_alike_are_given_together(rng):
    ranking = as_drawn(HEATER, rng, Trouble("Q.gain", -0.2))
    ((first, second),) = ranking.inseparable
    assert {first.causes, second.causes} == {("Q.gain",), ("T.gain",)}
    assert first.probability == pytest.approx(0.5, abs=0.03) and "cannot separate" in str(ranking)


def test_a_step_tells_an_actuator_s_bias_from_a_sensor_s(rng):
    assert plausible(as_drawn(HEATER, rng, Trouble("Q.bias", -3, 400))) == [{"Q.bias"}]


def test_spikes_and_lost_readings_are_no_cause(rng):
    record = MOTOR.record(rng, Trouble("L", 0.2), off=0)
    y = record.outputs.copy()
    y[0, ::97], y[:, 300:400] = 85, np.nan
    log = Record(y, record.inputs, MOTOR.dt, missing="bridge")
    assert plausible(FaultEstimator(MOTOR.model(), dt=MOTOR.dt).explain(log)) == [{"L"}]


def test_a_nonlinear_plant_s_disturbance_is_no_cause(rng):
    def rates(t, x, u, p):
        return [x[1], u[0] + u[1] - p["weight"] * np.sin(x[0]) - p["friction"] * x[1]]

    plant = control.nlsys(
        rates, inputs=["u", "push"], states=2, params={"weight": 4, "friction": 0.5}
    )
    system = aemf.NonlinearSystem(plant, faults=["weight"], disturbances=["push"], noise_std=0.005)
    push, u = lambda t: 0.3 * np.sin(0.3 * t), 2 * rigs.binary(rng, 600, 5, 30)
    log = system.at([0.1]).simulate(u, dt=0.05, disturbances=push, rng=rng)
    assert plausible(FaultEstimator(system, dt=0.05).explain(log)) == [{"weight"}]


def test_a_parameter_stays_relative_whatever_its_healthy_value(rng):
    problem = scheme_of(FaultEstimator(SHAFT.model(), dt=SHAFT.dt)).problem
    for _ in range(5):
        rebased = replace(problem, model=problem.model.rebased(rng.normal(0, 0.1, 2)))
        table = CandidateTable(rebased, rng.normal(0, 0.1, 14))
        assert table.relative[table.in_model].all()


@pytest.mark.slow
def test_a_healthy_run_is_healthy_and_its_diagnosis_asks_no_rivals(rng, caplog):
    monitor, record = calibrated(MOTOR), MOTOR.record(rng)
    assert plausible(monitor.explain(record)) == [set()]
    with caplog.at_level(logging.DEBUG, "aemf.fit.causes"):
        assert monitor.estimate(record).diagnose().ranking is None and not caplog.records
        monitor.estimate(MOTOR.record(rng, Trouble("R", 0.1))).diagnose()
        assert caplog.records


@pytest.mark.slow
def test_several_records_share_the_cause_but_not_their_wander(rng):
    monitor = calibrated(MOTOR)
    records = [MOTOR.record(rng, Trouble("R", 0.02)) for _ in range(6)]
    (one,), (six,) = (monitor.explain(x).plausible for x in (records[0], records))
    assert six.causes == ("R",) and six.stderr[0] < 0.6 * one.stderr[0]


def test_a_biased_sensor_is_no_friction(rng):
    monitor, record = calibrated(MOTOR, 250), MOTOR.record(rng, Trouble("i.bias", 0.5))
    diagnosis = monitor.estimate(record).diagnose()
    assert diagnosis.detected and not diagnosis.changed and not diagnosis.explained
    assert "the sensor 'i' reads" in diagnosis.verdict and "too high" in diagnosis.verdict
    assert diagnosis.ranking[0]["i.bias"] == pytest.approx(0.5, abs=0.005)

    late = MOTOR.record(rng, Trouble("i.bias", 0.5, 500))
    (alarm,), (change,) = monitor.track(late).alarms(), monitor.locate(late)
    assert (alarm.faults, alarm.causes, alarm.explained) == ((), ("i.bias",), True)
    assert (change.changed, change.causes) == ((), ("i.bias",))
    assert change.interval[0] <= 0.5 <= change.interval[1]


def test_a_biased_sensor_is_found_where_offsets_are_listed(rng):
    plain = FaultEstimator(MOTOR.model(), dt=MOTOR.dt, offsets=["i"])
    monitor = plain.calibrate([MOTOR.record(rng, off=0) for _ in range(5)])
    diagnosis = monitor.estimate(MOTOR.record(rng, Trouble("i.bias", 0.5), off=0)).diagnose()
    assert diagnosis.detected and not diagnosis.explained
    assert diagnosis.ranking[0]["i.bias"] == pytest.approx(0.5, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("trouble", [Trouble("k_py", -0.02), Trouble("d_px", 0.3)])
def test_a_part_of_the_gantry_that_is_not_listed(rng, trouble):
    diagnosis = calibrated(GANTRY).estimate(GANTRY.record(rng, trouble)).diagnose()
    assert diagnosis.detected and not diagnosis.changed and not diagnosis.explained
    (best,) = diagnosis.ranking.plausible
    assert best[trouble.name] == pytest.approx(trouble.size, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "trouble, causes",
    [
        (Trouble("y1.bias", 2e-6, 4000), ("y1.bias",)),
        (Trouble("x.noise", 4, 4000), ("x.noise",)),
        (Trouble("i1.tone", 0.05, 4000), ()),
    ],
)
def test_the_gantry_s_alarms_name_no_healthy_part(rng, trouble, causes):
    record = GANTRY.record(rng, trouble, samples=8000)
    stream = calibrated(GANTRY, 2500).stream(false_alarm_every=1e4)
    for block in np.split(np.arange(8000), 16):
        stream.feed(record.outputs[:, block], record.inputs[:, block])
    alarm = stream.alarms[0]
    assert (alarm.faults, alarm.causes, alarm.explained) == ((), causes, bool(causes))


@pytest.mark.slow
def test_every_parameter_of_the_gantry_may_be_listed(rng):
    estimator = FaultEstimator(GANTRY.model(faults=list(GANTRY.nominal)), dt=GANTRY.dt)
    record = GANTRY.record(rng, Trouble("k_py", -0.02), off=0)
    # The model states a cogging that this unit lacks, so only a baseline can call it explained.
    assert estimator.explain(record, candidates=estimator.names)[0].causes == ("k_py",)
    record = GANTRY.record(rng, Trouble("k_py", -0.02))
    assert plausible(calibrated(GANTRY).explain(record, candidates=estimator.names)) == [{"k_py"}]


@pytest.mark.slow
def test_a_leak_and_a_valve_that_sticks(rng):
    monitor = calibrated(TANKS)
    stuck, leaking = (
        TANKS.record(rng, x) for x in (Trouble("valve.stuck", 0, 200), Trouble("leak", 0.01))
    )
    for record, expected in ((stuck, [{"valve.stuck"}]), (leaking, [])):
        diagnosis = monitor.estimate(record).diagnose()
        assert diagnosis.detected and not diagnosis.changed
        assert plausible(diagnosis.ranking) == expected
    assert "None of the candidates" in diagnosis.verdict
    ranking = as_drawn(TANKS, rng, Trouble("leak", 0.01), absolute={"leak": 0.01})
    assert plausible(ranking) == [{"leak"}] and ranking[0]["leak"] == pytest.approx(0.01, rel=0.02)


def test_an_offset_that_is_listed_only_later_is_no_cause(rng):
    monitor = FaultEstimator(
        MOTOR.model(), dt=MOTOR.dt, offsets=["i"], baseline=calibrated(MOTOR).baseline
    )
    assert plausible(monitor.explain(MOTOR.record(rng, Trouble("i.bias", 0.5)))) == [set()]


def test_a_nonlinear_plant_without_a_baseline(rng):
    assert plausible(as_drawn(TANKS, rng, Trouble("area", 0.2))) == [{"area"}]
    assert not as_drawn(TANKS, rng, Trouble("h1.tone", 0.02)).explained


@pytest.mark.slow
def test_wear_is_one_gradual_change():
    rng = np.random.default_rng(3)
    u, pole = rigs.binary(rng, 6000, 25), np.exp(-0.02)
    gain = 2 * (1 - 0.2 * np.clip((np.arange(6000) - 1000) / 5000, 0, 1))
    y = lfilter([0, 1 - pole], [1, -pole], gain * u) + 0.02 * rng.standard_normal(6000)
    estimator, record = FaultEstimator(rigs.lag_model(), dt=0.1), Record(y, u, 0.1)
    (change,) = estimator.locate(record)
    assert change.gradual and change.changed == ("K",)
    assert change.interval[0] <= 100 <= change.interval[1] < change.interval[0] + 40
    assert change.to_pandas().loc["K", "each second"] == pytest.approx(-4e-4, rel=0.05)
    best = estimator.explain(record)[0]
    assert best["K"] == pytest.approx(-0.2, abs=0.01) and "gradually" in best.description


@pytest.mark.slow
def test_a_listed_gain_is_not_overruled_by_its_twin():
    """A transfer function's gain stands at its output. Here that of the input wears."""
    rng = np.random.default_rng(3)
    lag = aemf.DAESystem.from_parameters(
        lambda K, tau: control.tf(K, [tau, 1]), {"K": 2, "tau": 5}, noise_std=0.02
    )
    u = np.repeat(rng.choice([-1.0, 1], 240), 25)
    y = rigs.lag_outputs(u * (1 - 0.2 * np.clip((np.arange(6000) - 1000) / 5000, 0, 1)))
    (change,) = FaultEstimator(lag, dt=0.1).locate(
        Record(y + 0.02 * rng.standard_normal(6000), u, 0.1)
    )
    assert change.gradual and change.changed == ("K",)


def test_two_steps_the_same_way_are_no_wear(rng):
    u = rigs.binary(rng, 3000, 25)
    y = rigs.lag_outputs(u * np.repeat([1, 0.9, 0.8], 1000)) + 0.02 * rng.standard_normal(3000)
    changes = FaultEstimator(rigs.lag_model(), dt=0.1).locate(Record(y, u, 0.1))
    assert [(round(x.time, -1), x.gradual) for x in changes] == [(100, False), (200, False)]


@pytest.mark.slow
def test_the_flights_intervals_allow_for_the_model_s_error():
    baseline, _, _, stuck = watching.flights()
    monitor = FaultEstimator(
        measured.aircraft_model(), dt=0.05, offsets=["p", "q"], baseline=baseline
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aemf.AemfWarning)  # of changes too near the end to fit
        dated = [(time, x.interval) for time, log in stuck.items() for x in monitor.locate(log)]
    assert len(dated) >= 3 and all(low <= time <= high for time, (low, high) in dated)


@pytest.mark.slow
def test_the_measured_heater_each_run_judged_by_the_others():
    found = study_of_causes.heater_rankings()
    assert all(plausible(ranking) == [set()] for ranking in found.pop("healthy"))
    for cause, rankings in found.items():
        assert sum({cause} in plausible(x) and len(x.plausible) <= 3 for x in rankings) >= 7, cause


@pytest.mark.slow
def test_the_incubator_s_open_lid_blames_no_healthy_part():
    baseline, _, logs = watching.incubator()
    monitor = FaultEstimator(measured.incubator_model(), dt=3, window=60, baseline=baseline)
    assert plausible(monitor.explain(logs["healthy_7"])) == [set()]
    assert plausible(monitor.explain(logs["lid_opened"])) in ([], [{"loss"}])
    assert all(x.causes in ((), ("loss",)) for x in monitor.track(logs["lid_opened"]).alarms())


@pytest.mark.slow
def test_a_slice_of_the_study():
    outcomes = [study_of_causes.outcome(rig, seed)[0] for rig in RIGS[:5] for seed in range(12)]
    shares = [held / count for held, count in study_of_causes.scores(outcomes).values()]
    assert np.all(np.array(shares)[[0, 1, 2, 4]] >= [0.92, 0.9, 0.9, 0.8]) and shares[3] < 0.03


@pytest.mark.parametrize("lost", [0, 100])
def test_regressors_of_the_log_s_errors_and_of_late_changes(rng, lost):
    """Against differences of the residual, by filters and by a band."""
    scheme, u = (
        scheme_of(FaultEstimator(rigs.lag_model(noise_std=1e-3), dt=0.1)),
        rigs.binary(rng, 600, 20),
    )
    late, gaps = 1.0 * (np.arange(600) >= 250), np.zeros(600)
    gaps[rng.choice(600, lost, replace=False)] = np.nan

    def solved(y):
        run = Run.matched(Record(y + gaps, u, 0.1, missing="bridge"), scheme)
        return likelihood_of(scheme, [run]).linearize(np.zeros(2)).runs[0]

    healthy = solved(rigs.lag_outputs(u))
    (of_log,), (of_gain,) = (
        healthy.responses(np.array([[late, 0 * late], [0 * late, late]])),
        healthy.varying_regressors([0], late[None]),
    )
    faulty = (
        rigs.lag_outputs(u) + late,
        rigs.lag_outputs(u - late),
        rigs.lag_outputs(u * (1 + late)),
    )
    for regressor, y in zip([*of_log, *of_gain], faulty):
        residual = solved(y).innovations[0].columns[-1]
        assert_allclose(regressor, residual, atol=0.02 * np.nanmax(np.abs(residual)))


def test_a_parameter_that_must_be_whole_is_no_candidate():
    def lags(gain, count):
        return control.tf(gain, np.poly([-1] * count))

    linear = aemf.DAESystem.from_parameters(lags, {"gain": 1, "count": 2}, faults=["gain"])
    plant = control.nlsys(
        lambda t, x, u, p: [p["a"] * u[0] - p["b"] * x[i] for i in range(p["count"])],
        inputs=1,
        states=2,
        params={"a": 1, "b": 1, "count": 2},
    )
    assert model_of(linear).with_every_parameter().ports.faults == ("gain",)
    nonlinear = model_of(aemf.NonlinearSystem(plant, faults=["a"]))
    assert nonlinear.with_every_parameter().ports.faults == ("a", "b")


def test_a_sampled_system_keeps_its_other_parameters(rng):
    estimator = FaultEstimator(SHAFT.model().sample(SHAFT.dt))
    assert plausible(estimator.explain(SHAFT.record(rng, Trouble("b", 0.2), off=0))) == [{"b"}]


def test_mistakes(rng):
    monitor, record = calibrated(MOTOR), MOTOR.record(rng)
    with pytest.raises(AemfError, match="i.bias"):
        monitor.explain(record, candidates=["i.bais"])
    with pytest.raises(AemfError, match="most"):
        monitor.explain(record, most=0)
    with pytest.raises(AemfError, match="too short"):
        monitor.explain(record[:2])
    other = replace(
        MOTOR,
        nominal=MOTOR.nominal | {"spare": 1},
        equations=lambda spare, **p: MOTOR.equations(**p),
    )
    with pytest.raises(AemfError, match="differ in 'spare'"):
        FaultEstimator(other.model(), dt=MOTOR.dt, baseline=monitor.baseline).explain(record)
