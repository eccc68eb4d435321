"""Which models, records and sample times a baseline serves."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from aemf import AemfError, AemfWarning, Baseline, DAESystem, FaultEstimator, IdentifiabilityError
from tests.support import life, measured, rigs
from tests.support.life import DT, cold_motor, motor_record


@pytest.mark.parametrize("dt", [DT / 2, 2 * DT])
def test_a_continuous_model_s_baseline_serves_any_step(rng, dt):
    anew = FaultEstimator(life.motor_model(), dt=dt, window=400, baseline=cold_motor().baseline)
    healthy, weak = (motor_record(rng, samples=round(1 / dt), dt=dt, K=x) for x in (0, -0.02))
    for monitor in (cold_motor(), anew):
        assert not monitor.estimate(healthy).diagnose().detected
        assert monitor.estimate(weak).diagnose().changed == ("K",)
        assert monitor.explain(weak)[0].causes == ("K",)
    assert not anew.track(healthy).alarms() and anew.track(weak).alarms()


def test_healthy_runs_may_have_several_steps(rng):
    healthy = [motor_record(rng, dt=dt) for dt in [2 * DT] * 4 + [DT] * 2]
    monitor = FaultEstimator(life.motor_model(), dt=DT).calibrate(healthy)
    assert (monitor.baseline.runs, monitor.baseline.dt, monitor.dt) == (6, 2 * DT, DT)
    assert monitor.estimate(motor_record(rng, K=-0.03)).diagnose().changed == ("K",)


def test_a_discrete_model_s_baseline_does_not(rng):
    model = rigs.lag_model()
    learnt = FaultEstimator(model.sample(0.1)).calibrate(rigs.exact_lag_record(rng)).baseline
    with pytest.raises(AemfError, match="Only a continuous model's baseline"):
        FaultEstimator(model.sample(0.2), baseline=learnt)


@pytest.mark.slow
def test_the_measured_cell_after_its_logger_s_step_has_halved():
    monitor, logs, _ = life.cell("B0005")
    capacities = measured.capacities()["B0005"]
    assert logs[100].dt < 0.5 * monitor.baseline.dt
    true_change = capacities[100] / capacities[0:16:2].mean() - 1
    assert monitor.estimate(logs[100])["capacity"] == pytest.approx(true_change, abs=0.015)


@pytest.mark.slow
def test_a_parameter_that_is_wrong_on_the_drawing_is_learnt_and_held(rng, tmp_path):
    unit = life.MOTOR | {"J": 1e-4, "L": 0.013}
    healthy = [motor_record(rng, unit=unit) for _ in range(5)]
    plain = FaultEstimator(life.motor_model(), dt=DT)
    biased = plain.calibrate(healthy).baseline
    assert biased.parameters["b"] != pytest.approx(unit["b"], rel=0.1)
    plain.calibrate(healthy, fit=["J", "L"]).baseline.save(tmp_path / "rig.json")
    baseline = Baseline.load(tmp_path / "rig.json")
    assert baseline.parameters == pytest.approx(unit, rel=0.015) and "'J' was fitted" in str(
        baseline
    )
    monitor = FaultEstimator(plain.system, dt=DT, baseline=baseline)
    assert monitor.estimate(motor_record(rng, unit=unit, R=0.03)).diagnose().changed == ("R",)
    assert monitor.explain(motor_record(rng, unit=unit, J=0.1))[0]["J"] == pytest.approx(
        0.1, abs=0.01
    )
    healthy_rig = FaultEstimator(plain.system.at(baseline), dt=DT)
    assert healthy_rig.estimate(healthy[0]).noise_level < 1.3


def test_what_fit_cannot_learn(rng):
    plain, record = FaultEstimator(life.servo_model(), dt=DT), life.servo_record(rng)
    for name, message in (("mass", "is a fault"), ("inertia", "can learn 'force_constant'")):
        with pytest.raises(AemfError, match=message):
            plain.calibrate(record, fit=name)
    with pytest.raises(IdentifiabilityError, match="'force_constant' cannot be fitted beside"):
        plain.calibrate(record, fit="force_constant")


@pytest.mark.slow
def test_copies_of_a_run_count_once(rng):
    plain, runs = FaultEstimator(life.motor_model(), dt=DT), [motor_record(rng) for _ in range(4)]
    with pytest.warns(AemfWarning, match="leaves 1 of 8"):
        lone = plain.calibrate(8 * runs[:1]).baseline
    assert lone.runs == 1 and np.isnan(lone.spread).all() and "repeats" in str(lone)
    rounded = aemf.Record(runs[1].outputs.round(7), runs[1].inputs, DT)
    again = [runs[0][300:], rounded, runs[2].relative_to(outputs=[1, 0]), runs[3]]
    with pytest.warns(AemfWarning, match="record 4 repeats the readings of record 0, and 3 more"):
        twice = plain.calibrate(runs + again).baseline
    assert_allclose(twice.spread, plain.calibrate(runs).baseline.spread)
    assert plain.calibrate([runs[0][:500], runs[0][500:]]).baseline.runs == 2


def test_a_flipped_sign_is_another_model(rng):
    def lag(sign):
        def build(K, tau):
            return control.ss(-1 / tau, sign * K / tau, 1, 0, inputs="u", outputs="y")

        return DAESystem.from_parameters(build, {"K": 2.0, "tau": 5.0}, noise_std=0.02)

    baseline = FaultEstimator(lag(1), dt=0.1).calibrate(rigs.exact_lag_record(rng)).baseline
    assert FaultEstimator(lag(1), dt=0.1, baseline=baseline).baseline is baseline
    with pytest.raises(AemfError, match="the equations or the nominal values differ"):
        FaultEstimator(lag(-1), dt=0.1, baseline=baseline)


@pytest.mark.parametrize("as_parameters", [True, False])
def test_other_nonlinearities_are_another_model(rng, as_parameters):
    usual = {"dead": 0.0, "reverse": 1.0, "limit": 500.0}

    def drive(**changes):
        def rates(t, x, u, p):
            p = usual | changes | p
            felt = np.clip(
                np.sign(u) * np.maximum(np.abs(u) - p["dead"], 0), -p["limit"], p["limit"]
            )
            return (p["K"] * np.where(felt < 0, p["reverse"], 1) * felt - x) / 5

        params = {"K": 2.0} | (usual | changes if as_parameters else {})
        plant = control.nlsys(rates, states=1, inputs=1, params=params)
        return aemf.NonlinearSystem(plant, faults=["K"], noise_std=0.02)

    baseline = FaultEstimator(drive(), dt=0.1).calibrate(rigs.exact_lag_record(rng, 200)).baseline
    assert FaultEstimator(drive(), dt=0.1, baseline=baseline).baseline is baseline
    for change in ({"dead": 0.05}, {"reverse": 0.9}, {"limit": 400.0}):
        with pytest.raises(AemfError, match="another model"):
            FaultEstimator(drive(**change), dt=0.1, baseline=baseline)


def test_a_baseline_opens_in_other_states_and_gives_the_same(rng):
    def motor_in(states):
        def build(**values):
            (A, B), back = life.motor_matrices(**values), np.linalg.inv(states)
            labels = {"inputs": "voltage", "outputs": ["current", "speed"]}
            return control.ss(states @ A @ back, states @ B, back, 0, **labels)

        return DAESystem.from_parameters(
            build, life.MOTOR, faults=list("RKb"), noise_std=life.NOISE
        )

    monitor, record = life.warm_motor(), motor_record(rng, 50, K=-0.02)
    assert any(name.startswith("state") for name in monitor.baseline.noise)
    other = FaultEstimator(
        motor_in(np.array([[30.0, 1], [-2, 0.1]])), dt=DT, baseline=monitor.baseline
    )
    ours, theirs = monitor.estimate(record), other.estimate(record)
    assert_allclose(theirs.faults, ours.faults, atol=0.05 * ours.stderr.min())
    assert_allclose(theirs.stderr, ours.stderr, rtol=0.01)
    assert theirs.diagnose().changed == ("K",)


@pytest.mark.slow
@pytest.mark.parametrize("realised", [False, True], ids=["tf", "ss(tf)"])
def test_the_measured_heater_is_as_sensitive_as_a_transfer_function(realised):
    plain, runs = FaultEstimator(life.heater_as_tf(realised), dt=1), rigs.heater_runs()
    physical = FaultEstimator(rigs.heater_model(), dt=1).calibrate(runs).baseline
    assert_allclose(plain.calibrate(runs).baseline.detectable, physical.detectable, rtol=0.1)
    found = 0
    for i, run in enumerate(runs):
        monitor = plain.calibrate(runs[:i] + runs[i + 1 :])
        assert not monitor.estimate(run).diagnose().detected
        found += monitor.estimate(rigs.with_input_scaled(run, 0.8)).diagnose().detected
    assert found >= 7
