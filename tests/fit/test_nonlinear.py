"""Whole records of nonlinear plants, from separate integrators."""

import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from tests.support import nonlinear, rigs
from tests.support.nonlinear import SWING, SWING_DT, steps, swing_angles, swing_model, swing_record

FAULTS = (0.2, -0.3, 0.1)


def fit(system, records, dt=SWING_DT, **options):
    return aemf.FaultEstimator(system, dt=dt, **options).estimate(records)


def assert_within_errors(estimate, faults=FAULTS, largest_error=0.02):
    assert (np.abs(estimate.faults - faults) < 4 * estimate.stderr).all(), estimate
    assert estimate.stderr.max() < largest_error, estimate


@pytest.fixture(scope="module")
def record():
    return swing_record(0, faults=FAULTS)


@pytest.mark.parametrize("name", ["cart", "quadruple_tank", "reactor"])
def test_no_bias_without_noise(name):
    truth = getattr(nonlinear, name)()
    assert_allclose(fit(truth.system, truth.record(), truth.dt).faults, truth.faults, atol=1e-3)


@pytest.mark.slow
def test_errors_are_calibrated_and_at_the_bound(rng):
    u, true = 0.8 * steps(0, 1, 200, 12), np.r_[FAULTS, 0.5, 0]
    y = swing_angles(u, FAULTS)
    slopes = [
        (swing_angles(u, *np.split(true + step, [3])) - y) / 1e-5 for step in 1e-5 * np.eye(5)
    ]
    bound = 0.01 * np.sqrt(np.linalg.inv(np.inner(slopes, slopes)).diagonal()[:3])
    estimator = aemf.FaultEstimator(swing_model(), dt=SWING_DT)
    noisy = y + 0.01 * rng.standard_normal((40, len(y)))
    estimates = [estimator.estimate(aemf.Record(row, u, SWING_DT)) for row in noisy]
    assert_allclose(np.mean([e.stderr for e in estimates], axis=0), bound, rtol=0.05)
    assert 0.8 < np.sqrt(np.mean([((e.faults - FAULTS) / e.stderr) ** 2 for e in estimates])) < 1.2


@pytest.mark.parametrize("noise", [None, {"w": 0.3}, {"w": aemf.Drift(0.05)}])
def test_a_linear_plant_as_an_nlsys_matches_daesystem(noise):
    inputs = ["u", "w"] if noise else ["u"]

    def build(m, k, c):
        A, B = [[0, 1], [-k / m, -c / m]], np.outer([0, 1 / m], np.ones(len(inputs)))
        return control.ss(A, B, [1, 0], 0, inputs=inputs, outputs="x")

    plant = control.nlsys(
        lambda t, x, u, p: [x[1], (u.sum() - p["k"] * x[0] - p["c"] * x[1]) / p["m"]],
        lambda t, x, u, p: x[0],
        inputs=inputs,
        outputs="x",
        states=2,
        params=rigs.SPRING,
    )
    options = {"noise_std": 0.002, "process_noise": noise}
    linear = aemf.DAESystem.from_parameters(build, rigs.SPRING, **options)
    record = linear.simulate(5 * steps(0, 1, 800, 15), dt=0.02, faults=FAULTS, rng=0)
    theirs, ours = (
        fit(linear, record, 0.02),
        fit(aemf.NonlinearSystem(plant, **options), record, 0.02),
    )
    assert (np.abs(ours.faults - theirs.faults) < 0.1 * theirs.stderr).all()
    assert_allclose(ours.stderr, theirs.stderr, rtol=0.03)


@pytest.mark.parametrize("frequency", [0.7, 1.3, 1 / 0.7])
def test_ten_light_swings_converge_from_a_wrong_frequency(frequency, rng):
    faults = frequency**2 - 1, 0.2
    samples = round(10 * 2 * np.pi / (3 * frequency) / SWING_DT)
    y = swing_angles(np.zeros(samples), (faults[0], 0.05 * 1.2 / 0.5 - 1, 0), start=(1, 0))
    system = swing_model((), SWING | {"b": 0.05}, faults=["G", "b"])
    record = aemf.Record(y + 0.01 * rng.standard_normal(samples), None, SWING_DT)
    assert_within_errors(fit(system, record), faults)


@pytest.mark.slow
def test_dry_friction_with_spells_at_rest(rng):
    def rates(t, x, u, p):
        speed, acceleration = nonlinear.swing_rates(t, x, u, p)
        return [speed, acceleration - p["dry"] * np.sign(speed)]

    u, (G, b, gain), dry = steps(0, 1, 400, 50)[0], np.array([9, 0.5, 4]) * np.add(1, FAULTS), 1.3
    y, angle, speed, h = [], 0.0, 0.0, SWING_DT / 200
    for level in u:  # Moreau's scheme
        y.append(angle)
        for _ in range(200):
            free = speed + h * (gain * level - G * np.sin(angle) - b * speed)
            speed = np.sign(free) * max(abs(free) - h * dry, 0)
            angle += h * speed
    assert np.mean(np.diff(y) == 0) > 0.2
    plant = control.nlsys(
        rates, lambda t, x, u, p: x[0], inputs=1, outputs=1, states=2, params=SWING | {"dry": 1.0}
    )
    record = aemf.Record(y + 0.01 * rng.standard_normal(400), u, SWING_DT)
    estimate = fit(aemf.NonlinearSystem(plant, noise_std=0.01), record)
    assert_within_errors(estimate, (*FAULTS, 0.3), largest_error=0.1)


def test_a_stiff_motor_whose_current_and_speed_are_hidden(rng):
    def rates(t, x, u, p):
        voltage = np.clip(u[0], -p["most"], p["most"])
        return [
            x[1],
            1e4 * (p["K"] * x[2] - p["b"] * x[1]),
            1e4 * (voltage - 2 * x[2] - p["K"] * x[1]),
        ]

    nominal, u = {"K": 0.05, "b": 1e-3, "most": 8.0}, 4 + 10 * steps(0, 1, 200, 12)
    true = {name: value * (1 + f) for (name, value), f in zip(nominal.items(), FAULTS)}
    y = nonlinear.integrated(lambda *point: rates(*point, true), [0, 0, 0], u, 0.01, "LSODA")[0]
    plant = control.nlsys(
        rates, lambda t, x, u, p: x[0], inputs=1, outputs=1, states=3, params=nominal
    )
    record = aemf.Record(y + 0.01 * rng.standard_normal(200), u, 0.01)
    assert_within_errors(fit(aemf.NonlinearSystem(plant, noise_std=0.01), record, 0.01))


def test_whole_turns_are_followed_from_the_position_of_the_tip(rng):
    def tip(t, x, u, p):
        return [np.sin(x[0]), -np.cos(x[0])]

    u = 4 * steps(0, 1, 300, 20)
    angles = swing_angles(u, FAULTS)
    assert np.ptp(angles) > 4 * np.pi
    plant = control.nlsys(nonlinear.swing_rates, tip, inputs=1, outputs=2, states=2, params=SWING)
    y = tip(0, [angles], 0, 0) + 0.01 * rng.standard_normal((2, 300))
    assert_within_errors(
        fit(aemf.NonlinearSystem(plant, noise_std=0.01), aemf.Record(y, u, SWING_DT))
    )


def test_an_unstable_plant_is_fitted_from_its_closed_loop(rng):
    state, y, u = np.array([np.pi + 0.1, 0]), [], steps(0, 1, 300, 12)[0]
    true = {name: value * (1 + f) for (name, value), f in zip(SWING.items(), FAULTS)}
    for k in range(300):
        y.append(state[0])
        u[k] -= 5 * (state[0] - np.pi) + state[1]
        state = nonlinear.integrated(
            lambda *point: nonlinear.swing_rates(*point, true), state, [u[k], 0], SWING_DT
        )[:, 1]
    record = aemf.Record(y + 0.01 * rng.standard_normal(300), u, SWING_DT)
    assert_within_errors(fit(swing_model(), record), largest_error=0.1)


def test_spikes_and_lost_samples_are_left_out(record, rng):
    y, u = record.outputs.copy(), record.inputs.copy()
    y[0, rng.random(600) < 0.3] = y[0, 300:340] = u[0, 100:103] = np.nan
    y[0, [0, 50, 420]] = 3, 85, -1.5
    estimate = fit(swing_model(), aemf.Record(y, u, SWING_DT, missing="bridge"))
    assert_within_errors(estimate)
    assert [outlier.time for outlier in estimate.outliers] == pytest.approx([0, 2.5, 21])


def test_offsets_of_an_output_and_an_input(record):
    shifted = aemf.Record(record.outputs + 0.3, record.inputs - 0.1, SWING_DT)
    estimate = fit(swing_model(), shifted, offsets=["q", "u"])
    assert_within_errors(estimate)
    for (value, stderr), true in zip(estimate.offsets.values(), (0.3, -0.1)):
        assert abs(value - true) < 4 * stderr < 0.05


@pytest.mark.parametrize("signal", ["u", "q"])
def test_a_delay_is_estimated_to_a_fraction_of_a_sample(signal, rng):
    u = 0.8 * steps(1, 1, 300, 12)
    fine = swing_angles(np.r_[np.zeros(7), np.repeat(u, 4)], FAULTS, (0, 0), SWING_DT / 4)
    record = aemf.Record(fine[:1200:4] + 0.01 * rng.standard_normal(300), u, SWING_DT)
    system = swing_model(params=SWING | {"lag": SWING_DT}, delays={signal: "lag"})
    assert_within_errors(fit(system, record), (*FAULTS, 0.75), largest_error=0.06)


def test_a_bound_holds_and_is_noted(record):
    estimate = fit(swing_model(bounds={"b": (0.36, 1)}), record)
    assert estimate.parameters["b"][0] == pytest.approx(0.36)
    assert any("bound" in note for note in estimate.notes)


def test_records_with_their_own_sample_times_are_fitted_together(record):
    slower = aemf.Record(record.outputs[:, ::2], record.inputs[:, ::2], 2 * SWING_DT)
    other = swing_record(1, 300, FAULTS)
    both = fit(swing_model(), [slower, other])
    assert_within_errors(both)
    assert (both.stderr < fit(swing_model(), other).stderr).all()


def test_a_step_of_load_does_not_pass_for_a_fault(rng):
    u, load = 0.8 * steps(2, 1, 800, 12), 0.5 * (np.arange(800) > 370)
    y = swing_angles(u + load, FAULTS) + 0.01 * rng.standard_normal(800)
    system = swing_model(("u", "d"), disturbances=["d"])
    assert_within_errors(fit(system, aemf.Record(y, u, SWING_DT)), largest_error=0.05)


def test_the_level_of_process_noise_is_fitted(rng):
    u = 0.8 * steps(2, 1, 1000, 12)
    y = swing_angles(u + 0.2 * rng.standard_normal(1000), FAULTS) + 0.01 * rng.standard_normal(1000)
    system = swing_model(("u", "w"), noise_std=0.03, process_noise={"w": 0.05})
    estimate = fit(system, aemf.Record(y, u, SWING_DT), fit_noise=True)
    assert_within_errors(estimate, largest_error=0.15)
    assert estimate.noise["w"][0] == pytest.approx(0.2, rel=0.2)
    assert estimate.noise["q"][0] == pytest.approx(0.01, rel=0.1)


def test_what_a_record_does_not_show_is_refused_by_name(rng):
    noise = 0.01 * rng.standard_normal(300)
    free_swing = aemf.Record(swing_angles(np.zeros(300)) + noise, np.zeros(300), SWING_DT)
    with pytest.raises(aemf.IdentifiabilityError) as refusal:
        fit(swing_model(), free_swing)
    assert refusal.value.names == ("gain",)
    with pytest.raises(aemf.IdentifiabilityError):
        fit(swing_model(), aemf.Record(noise, np.zeros(300), SWING_DT))


def test_parameters_that_only_act_together_are_refused(record):
    plant = control.nlsys(
        lambda t, x, u, p: nonlinear.swing_rates(t, x, p["amplifier"] * u, p),
        lambda t, x, u, p: x[0],
        inputs=1,
        outputs=1,
        states=2,
        params=SWING | {"amplifier": 1.0},
    )
    with pytest.raises(aemf.IdentifiabilityError) as refusal:
        fit(aemf.NonlinearSystem(plant, noise_std=0.01), record)
    assert set(refusal.value.names) == {"gain", "amplifier"}


def test_a_result_is_diagnosed_profiled_plotted_and_pickled():
    estimate = fit(swing_model(), swing_record(3, 300, (0, 0.3, 0)))
    assert estimate.diagnose().changed == ("b",)
    half_width = np.diff(estimate.profile("b").interval()).item() / 2
    assert half_width == pytest.approx(1.96 * estimate.stderr[1], rel=0.1)
    lines = np.ravel(pickle.loads(pickle.dumps(estimate)).plot_fit())[0].get_lines()
    curves = {line.get_label(): line.get_ydata() for line in lines}
    assert np.nanstd(curves["fitted model"] - curves["measured"]) < 0.011
    assert 0.02 < np.nanstd(curves["healthy model"] - curves["measured"]) < 0.2


@pytest.mark.slow
def test_a_change_is_located():
    record = swing_record(4, 700, lambda t: (0.15 * (t >= 21.3), 0, 0))
    estimator = aemf.FaultEstimator(swing_model(), dt=SWING_DT)
    (change,) = estimator.locate(record)
    assert change.changed == ("G",)
    assert 20 < change.interval[0] <= 21.3 <= change.interval[1] < 22.5
    assert not estimator.locate(swing_record(4, 700, FAULTS))


@pytest.mark.slow
def test_a_baseline_takes_up_a_wrong_model_and_belongs_to_it(tmp_path):
    healthy = [swing_record(seed, 250, FAULTS) for seed in range(6)]
    estimator = aemf.FaultEstimator(swing_model(), dt=SWING_DT, window=100)
    estimator.calibrate(healthy[:5]).baseline.save(tmp_path / "rig.json")
    baseline = aemf.Baseline.load(tmp_path / "rig.json")
    assert not fit(swing_model(), healthy[5], baseline=baseline).diagnose().changed
    weak = fit(swing_model(), swing_record(6, 250, (0.2, -0.3, -0.12)), baseline=baseline)
    assert weak.diagnose().changed == ("gain",)
    assert_within_errors(weak, (0, 0, -0.2), largest_error=0.05)
    with pytest.raises(aemf.AemfError, match="another model"):
        fit(swing_model(params=SWING | {"b": 0.51}), healthy[5], baseline=baseline)


@pytest.mark.slow
def test_a_study_runs_on_a_nonlinear_plant():
    estimator = aemf.FaultEstimator(swing_model(), dt=SWING_DT)
    study = aemf.monte_carlo(estimator, steps(0, 1, 120, 12), faults=FAULTS, runs=20, rng=0)
    assert not study.failed.any() and study.coverage.min() >= 0.8
    assert ((study.ratio > 0.4) & (study.ratio < 2)).all()
