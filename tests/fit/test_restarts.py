"""Poor guesses, signs, bounds and faults that hide others."""

from unittest import mock

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import aemf
from aemf import DAESystem, FaultEstimator, Record
from aemf.fit import records as fitting
from tests.support import rigs
from tests.support.bounds import assert_at_the_bound, output_error_bound
from tests.support.imperfect import Experiment
from tests.support.rigs import LAG_DT, TRUE_LAG, lag_from


def noisy(clean, u, dt, rng, runs, noise_std=0.02):
    return [Record(clean + rng.normal(0, noise_std, len(clean)), u, dt) for _ in range(runs)]


def test_a_parameter_keeps_its_sign(rng):
    u, truth = rigs.binary(rng, 1500, 20, 30), np.array([0.02, 2, 0])

    def outputs(p):
        return lag_from([1 / p[1], p[0] / p[1], p[2]], u, 0.02)

    system = DAESystem.from_parameters(
        lambda a, v: control.tf(1, [a, v]), {"a": 0.4, "v": 1.5}, noise_std=0.02
    )
    records = noisy(outputs(truth), u, 0.02, rng, 8)
    found = [FaultEstimator(system, dt=0.02).estimate(record) for record in records]
    assert_at_the_bound(found, truth, output_error_bound(outputs, truth, 0.02))


@pytest.mark.parametrize(
    "factors", [(20, 20, 20), (20, 1 / 20, 1), (1 / 20, 20, 20), (1, 1 / 20, 1 / 20)]
)
def test_guesses_twenty_times_off(factors, rng):
    guess = {name: value * factor for (name, value), factor in zip(rigs.SPRING.items(), factors)}
    record = rigs.spring_record(rng, 2000, {})
    found = FaultEstimator(rigs.spring_model(guess), dt=0.02).estimate(record).parameters
    for name, (value, stderr) in found.items():
        assert abs(value - rigs.SPRING[name]) < 4 * stderr < 0.1 * value


@pytest.mark.slow
@pytest.mark.parametrize("affine", [False, True])
def test_a_dead_actuator_hides_its_lag(affine, rng):
    system = rigs.lag_model()
    if affine:
        faults = {"K": {"B": system.sys.B}, "tau": {"A": system.sys.A}}
        system = DAESystem.from_state_space(system.sys, faults, noise_std=0.02)
    estimator, u = FaultEstimator(system, dt=LAG_DT), rigs.binary(rng, 3000, 20, 30)
    for record in noisy(0 * u, u, LAG_DT, rng, 8):
        estimate = estimator.estimate(record)
        assert estimate.converged and estimate.undetermined == ("tau",)
        assert abs(estimate["K"] + 1) < 4 * estimate.stderr[0] < 0.01
        assert estimate.diagnose().changed == ("K",) and "sign" not in str(estimate)
    assert np.isnan(estimate["tau"]) and system.at(estimate).sys.A == system.sys.A


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_change_of_sign_is_noted(rng):
    u = rigs.binary(rng, 3000, 20, 30)
    (record,) = noisy(lag_from([-2, 4, 0], u), u, LAG_DT, rng, 1)
    estimate = FaultEstimator(rigs.lag_model(), dt=LAG_DT).estimate(record)
    assert (np.abs(estimate.faults - [-2, -0.2]) < 4 * estimate.stderr).all()
    assert "sign of 'K' has changed" in str(estimate)
    bounded = FaultEstimator(rigs.lag_model(bounds={"K": (0, None)}), dt=LAG_DT)
    # The nearest that it can come is no gain at all.
    assert -1 <= bounded.estimate(record)["K"] < -0.99


def test_a_time_constant_may_turn_unstable(rng):
    u = rigs.binary(rng, 3000, 20, 30)
    (record,) = noisy(lag_from([-2, -200, 0], u), u, LAG_DT, rng, 1)
    estimate = FaultEstimator(rigs.lag_model(), dt=LAG_DT).estimate(record)
    assert (np.abs(estimate.faults - [-2, -41]) < 4 * estimate.stderr).all()
    assert "sign of 'K', 'tau'" in str(estimate)


def test_bounds_hold_and_build_is_never_called_beyond_them(rng):
    def lag(K, tau):
        assert 1 <= K <= 2.1 + 1e-12 and tau >= 4.5 - 1e-12
        return control.ss(-1 / tau, K / tau, 1, 0)

    bounds = {"K": (1, 2.1), "tau": (4.5, None)}
    system = DAESystem.from_parameters(lag, {"K": 2, "tau": 5}, bounds=bounds, noise_std=0.02)
    u = rigs.binary(rng, 1000, 20, 30)
    (record,) = noisy(lag_from(TRUE_LAG, u), u, LAG_DT, rng, 1)
    estimator = FaultEstimator(system, dt=LAG_DT, window=300)
    estimate = estimator.estimate(record)
    assert_allclose([value for value, _ in estimate.parameters.values()], [2.1, 4.5])
    assert estimate.converged and "on a bound of 'K', 'tau'" in str(estimate)
    assert estimate.profile("K").interval()[1] == pytest.approx(0.05)
    assert estimator.track(record).valid.any()


@pytest.mark.parametrize("level", [1, 3])
def test_a_free_decay_about_a_level(level, rng):
    def swing(omega, zeta):
        A = [[0, 1], [-(omega**2), -2 * zeta * omega]]
        return control.ss(A, [[0], [1]], [[1, 0]], 0, outputs="y")

    def outputs(p):
        omega, zeta, a, b, offset = p
        t = np.arange(500) * 0.02
        phase = omega * np.sqrt(1 - zeta**2) * t
        return offset + np.exp(-zeta * omega * t) * (a * np.cos(phase) + b * np.sin(phase))

    system = DAESystem.from_parameters(swing, {"omega": 10, "zeta": 0.03}, noise_std=0.02)
    estimator, truth = (
        FaultEstimator(system, dt=0.02, offsets="y"),
        np.array([12, 0.02, 1, 0, level]),
    )
    found = [estimator.estimate(record) for record in noisy(outputs(truth), None, 0.02, rng, 4)]
    assert_at_the_bound(found, truth, output_error_bound(outputs, truth, 0.02))


def test_two_lags_in_parallel(rng):
    def lags(K1, fast, K2, slow):
        return control.ss(-np.diag([1 / fast, 1 / slow]), [[K1 / fast], [K2 / slow]], [[1, 1]], 0)

    def outputs(p):
        return lag_from([p[0], p[1], p[4]], u, 0.05) + lag_from([p[2], p[3], p[5]], u, 0.05)

    u, truth = rigs.binary(rng, 2000, 10, 60), np.array([1, 0.2, 1, 1.5, 0, 0])
    nominal = {"K1": 1, "fast": 1, "K2": 1, "slow": 20}
    estimator = FaultEstimator(DAESystem.from_parameters(lags, nominal, noise_std=0.02), dt=0.05)
    found = [estimator.estimate(record) for record in noisy(outputs(truth), u, 0.05, rng, 4)]
    assert_at_the_bound(found, truth, output_error_bound(outputs, truth, 0.02))


@pytest.mark.parametrize("hopeless", [False, True])
def test_a_failed_result_has_no_absurd_number_and_every_method_works(
    hopeless, never_converging, rng
):
    record = rigs.spring_record(rng, 600, {})
    if hopeless:
        record = Record(np.cumsum(np.cumsum(rng.standard_normal(600))) + 1e4, record.inputs, 0.02)
    with pytest.warns(aemf.AemfWarning, match="converge"):
        estimate = FaultEstimator(rigs.spring_model(), dt=0.02).estimate(record)
    numbers = np.abs([estimate.faults, estimate.stderr])
    is_undetermined = np.isin(estimate.names, estimate.undetermined)
    assert np.isnan(numbers[:, is_undetermined]).all() and (hopeless or not is_undetermined.any())
    assert (numbers[:, ~is_undetermined] < 1e12).all()
    assert "not to be trusted" in str(estimate.diagnose())
    assert len(estimate.profile("k").faults) and estimate.interval().shape == (2, 3)
    for name in ("plot", "plot_fit", "plot_residuals", "plot_convergence"):
        np.ravel(getattr(estimate, name)())[0].figure.canvas.draw()


@pytest.mark.parametrize("guess", [1 / 90, 1 / 4])
@pytest.mark.parametrize("path", ["in series", "alone"])
def test_a_pole_far_beyond_the_sampling(path, guess, rng):
    def plant(K, fast):
        return control.tf(K, np.polymul([fast, 1], [4, 1] if path == "in series" else [1]))

    u, truth = rigs.binary(rng, 1000, 20, 30), plant(2.2, LAG_DT / 90)
    b, a, _ = signal.cont2discrete((truth.num[0][0], truth.den[0][0]), LAG_DT)
    system = DAESystem.from_parameters(plant, {"K": 2, "fast": guess * LAG_DT}, noise_std=0.02)
    for record in noisy(signal.lfilter(b[0], a, u), u, LAG_DT, rng, 8):
        estimate = FaultEstimator(system, dt=LAG_DT).estimate(record)
        assert abs(estimate["K"] - 0.1) < 4 * estimate.stderr[0] < 0.02
        value, stderr = estimate.parameters["fast"]
        assert estimate.undetermined == ("fast",) or abs(value - LAG_DT / 90) < 3.5 * stderr
    low, high = estimate.profile("fast").interval(0.999)
    assert low == -1 and 1 / 90 < guess * (1 + high) < 0.4


def test_a_profile_is_the_likelihood_ratio(rng):
    u = 1.0 * (np.arange(60) >= 10)
    (record,) = noisy(lag_from(TRUE_LAG, u), u, LAG_DT, rng, 1, noise_std=0.15)
    estimate = FaultEstimator(rigs.lag_model(), dt=LAG_DT).estimate(record)
    profile, costs = estimate.profile("tau"), []
    for tau in 5 * (1 + profile.faults):  # K and the initial state are linear
        basis = np.transpose([lag_from([1, tau, 0], u), lag_from([0, tau, 1], u)])
        costs.append(np.linalg.lstsq(basis, record.outputs[0], rcond=None)[1][0])
    assert_allclose(profile.deviance, (costs - min(costs)) / min(costs) * 57, atol=0.05, rtol=0.01)
    low, high = profile.interval()
    assert high - estimate["tau"] > 1.5 * (estimate["tau"] - low)
    assert profile.misleading and "usual interval misleads for" in str(estimate)
    sharp = FaultEstimator(rigs.lag_model(), dt=LAG_DT).estimate(rigs.exact_lag_record(rng))
    assert_allclose(
        sharp.profile("K").interval(), sharp.interval()[:, 0], atol=0.02 * sharp.stderr[0]
    )
    assert not sharp.profile("K").misleading


def test_a_good_fit_is_one_descent_on_one_choice_of_likelihood(rng, caplog):
    with (
        caplog.at_level("DEBUG", "aemf"),
        mock.patch.object(fitting, "likelihood_of", wraps=fitting.likelihood_of) as choice,
    ):
        FaultEstimator(rigs.spring_model(), dt=0.02).estimate(rigs.spring_record(rng, 1000, {}))
    assert choice.call_count == 1
    assert len(caplog.messages) == 1 and "the next step is negligible" in caplog.text


def test_a_parameter_that_has_run_off_is_tried_from_the_other_side(caplog):
    with caplog.at_level("DEBUG", "aemf"):
        outcome, _ = Experiment(263).outcome()
    assert outcome == "right" and "A restart from the other side wins" in caplog.text
