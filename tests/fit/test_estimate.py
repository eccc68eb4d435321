import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import aemf
from aemf import AemfError, FaultEstimator, IdentifiabilityError, Record
from tests.support import reference
from tests.support.reference import DT, LARGE, SMALL, cart_bound, cart_outputs, rich_input


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("faults", [SMALL, LARGE])
def test_exact_without_noise(log, coupled, faults):
    estimator = FaultEstimator(aemf.examples.pendulum_cart(coupled_slope=coupled), dt=DT)
    estimate = estimator.estimate(log(400, faults, coupled=coupled))
    assert estimate.converged
    assert_allclose(estimate.faults, faults, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("count", [200, 600])
def test_estimate_and_track_meet_the_cramer_rao_bound(estimator, log, rng, count):
    clean, runs = log(400), []
    for noise in rng.standard_normal((count, 2, 400)):
        record = Record(clean.outputs + noise, clean.inputs, DT)
        whole, track = estimator.estimate(record), estimator.track(record)
        runs.append([[whole.faults, track.faults[:, -1]], [whole.stderr, track.stderr[:, -1]]])
    errors, stderr = np.array(runs)[:, 0] - SMALL, np.array(runs)[:, 1]
    ratios = (errors**2).sum(2).mean(0) / np.trace(cart_bound(SMALL, clean.inputs))
    coverage = (np.abs(errors) < 1.96 * stderr).mean(0)
    assert 0.85 < ratios[0] < 1.1 and ratios[1] < 1.25
    assert (coverage >= 0.92).all() and (coverage <= 0.98).all()


def test_short_records_count_together(estimator, rng):
    u = rich_input(60)
    records = [
        Record(cart_outputs(LARGE, s * u, start=rng.standard_normal(3)), s * u, DT)
        for s in (1, -2, 3)
    ]
    assert_allclose(estimator.estimate(records).faults, LARGE, rtol=1e-4)
    noisy = Record(records[2].outputs + 0.1 * rng.standard_normal((2, 60)), 3 * u, DT)
    assert_allclose(
        estimator.estimate([noisy] * 4).stderr, estimator.estimate(noisy).stderr / 2, rtol=0.3
    )


def test_a_time_response_is_matched_by_label(cart):
    time, u = np.arange(300) * DT, rich_input(300)
    response = control.forced_response(cart.at(SMALL).sys, time, [*u, 0.01 * time], [0.1, 0, 0])
    estimator = FaultEstimator(cart, dt=DT, input_hold="foh")
    assert_allclose(estimator.estimate(response).faults, SMALL, rtol=1e-6)
    swapped = Record(response.outputs[::-1], u, DT, output_labels=["Angle", "velocity"])
    assert_allclose(estimator.estimate(swapped).faults, SMALL, rtol=1e-6)


def heater_log():
    Ua, Ub, CpH, CpS = 0.041705 * 1.1, 0.009441, 6.0274, 0.17136
    A = np.array([[-(Ua + Ub) / CpH, Ub / CpH], [Ub / CpS, -Ub / CpS]])
    u = 50.0 * (np.arange(900) % 300 < 150)[None]
    return reference.run(A, np.array([[0.032 / CpH], [0]]), np.eye(1, 2, 1), u, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [40, 60])
def test_errors_allow_for_coloured_noise(rng, runs):
    (y, u), estimator = (
        heater_log(),
        FaultEstimator(aemf.examples.tclab(faults=["Ua", "CpH"]), dt=1, window=600),
    )
    records = [
        Record(y + lfilter([0.05], [1, -0.9], n), u, 1) for n in rng.standard_normal((runs, 900))
    ]
    found, tracks = (
        [method(record) for record in records] for method in (estimator.estimate, estimator.track)
    )
    assert all(x.coloured and "coloured" in str(x) for x in found)
    assert 0.8 < np.std([(x.faults - [0.1, 0]) / x.stderr for x in found]) < 1.25
    assert np.mean([x.coloured[-1] for x in tracks]) > 0.9


def test_errors_allow_for_wrong_noise_ratios(rng):
    plant = control.ss(np.diag([0.5, 0.7]), np.eye(2), np.eye(2), 0, 1)
    faults = {str(i): aemf.actuator_gain(plant, i) for i in (0, 1)}
    u = rng.standard_normal((2, 2000))
    y = reference.run(plant.A, plant.B, plant.C, u, None)[0] + [
        [0.01],
        [0.1],
    ] * rng.standard_normal(u.shape)
    wrong, right = (
        FaultEstimator(aemf.DAESystem.from_state_space(plant, faults, noise_std=level)).estimate(
            Record(y, u, 1)
        )
        for level in (1, [0.01, 0.1])
    )
    assert_allclose(wrong.stderr, right.stderr, rtol=0.05)
    assert "proportions" in str(wrong) and not right.notes


@pytest.mark.parametrize("method", ["optimal", "polynomial"])
def test_offsets(cart, method):
    u = rich_input(600) * np.sin(np.arange(600) / 40)
    record = Record(cart_outputs(SMALL, u) + [[0], [3]], u, DT)
    estimator = FaultEstimator(cart.sample(DT), window=400, offsets="angle", method=method)
    estimate = estimator.estimate(record)
    assert_allclose([*estimate.faults, estimate.offsets["angle"][0]], [*SMALL, 3], rtol=1e-4)
    assert estimator.track(record).offsets["angle"][-1] == pytest.approx(3, rel=0.05)


def test_an_offset_that_the_initial_state_imitates_is_refused(rng):
    plant = control.ss(0, 1, 1, 0, outputs="y")
    system = aemf.DAESystem.from_state_space(plant, {"gain": {"B": 1}})
    record = system.simulate(rng.standard_normal(300), dt=1, rng=rng)
    with pytest.raises(IdentifiabilityError, match="offset of y"):
        FaultEstimator(system, dt=1, offsets="y").estimate(record)


def test_missing_samples_cost_no_accuracy(estimator, log, rng):
    y, u = log(1400).outputs.copy(), log(1400).inputs.copy()
    y[rng.random(y.shape) < 0.03], u[0, 77], y[:, 500:530] = np.nan, np.nan, np.nan
    record = Record(y, u, DT, missing="bridge")
    assert_allclose(estimator.estimate(record).faults, SMALL, rtol=1e-4)
    track = estimator.track(record)
    assert track.valid[399:503].all() and not track.valid[503:929].any() and track.valid[940:].all()
    assert np.abs(track.faults[:, track.valid].T - SMALL).max() < 5e-3  # half a standard error


def test_unexcited_faults_are_named(estimator, rng):
    u = np.zeros((2, 500))
    record = Record(cart_outputs(SMALL, u) + rng.standard_normal(u.shape), u, DT)
    with pytest.raises(IdentifiabilityError, match="excites 'motor'") as caught:
        estimator.estimate(record)
    assert caught.value.names == ("motor",) and not estimator.track(record).valid.any()


def test_noise_alone_is_no_excitation(cart, rng):
    labels = {"outputs": cart.outputs, "inputs": cart.inputs, "disturbances": cart.disturbances}
    system = aemf.DAESystem(cart.H, cart.L, cart.W, {"mass": cart.faults["mass"]}, **labels)
    estimator = FaultEstimator(system, dt=DT, window=1000)
    record = Record(rng.standard_normal((2, 2000)), np.zeros((2, 2000)), DT)
    with pytest.raises(IdentifiabilityError, match="'mass' above the noise"):
        estimator.estimate(record)
    assert not estimator.track(record).valid.any()


def test_a_plant_at_rest_is_not_excited_by_its_fitted_state(rng):
    estimator = FaultEstimator(aemf.examples.tclab(faults=["Ua"]), dt=1, window=200)
    for noise in 0.15 * rng.standard_normal((5, 400)):
        with pytest.raises(IdentifiabilityError, match="excites 'Ua'"):
            estimator.estimate(Record(noise, 0 * noise, 1))
        assert not estimator.track(Record(noise, 0 * noise, 1)).valid.any()
    y, u = heater_log()
    cooling = Record(y[:, 150:300] + noise[:150], u[:, 150:300], 1)  # a real state does excite
    assert estimator.estimate(cooling)["Ua"] == pytest.approx(0.1, abs=0.03)


def test_faults_that_cannot_be_told_apart(rng):
    four = FaultEstimator(aemf.examples.tclab(faults=["Ua", "Ub", "CpH", "CpS"]), dt=1, window=300)
    with pytest.raises(IdentifiabilityError, match="'Ub', 'CpH', 'CpS' cannot be told apart"):
        four.estimate(Record(*heater_log(), 1))
    assert not four.track(Record(*heater_log(), 1)).valid.any()
    plant = control.ss(-1, [[1, 2]], 1, 0)
    system = aemf.DAESystem.from_state_space(
        plant, {n: aemf.actuator_gain(plant, i) for i, n in enumerate("ab")}
    )
    record = system.simulate(np.tile(rng.standard_normal(100), (2, 1)), dt=0.5)
    with pytest.raises(IdentifiabilityError, match="'a', 'b' enough, so they cannot be told apart"):
        FaultEstimator(system, dt=0.5).estimate(record)


def test_an_unfinished_fit_says_so(estimator, log, never_converging):
    with pytest.warns(aemf.AemfWarning, match="did not converge"):
        assert not estimator.estimate(log(400, LARGE)).converged


ONES = np.ones((2, 500))


@pytest.mark.parametrize(
    "record, message",
    [
        (Record(ONES[:1], ONES, DT), "outputs hold 1 signal"),
        (Record(ONES, ONES, DT, input_labels=["force", "volts"]), "needs 'force', 'torque'"),
        (Record(ONES[:, :5], ONES[:, :5], DT), "too short"),
        (Record(ONES * 1e200, ONES, DT), "overflow"),
        (ONES, "must be a Record"),
        ([], "empty"),
    ],
)
def test_bad_records(estimator, record, message):
    with pytest.raises(AemfError, match=message):
        estimator.estimate(record)


@pytest.mark.parametrize(
    "given, message",
    [
        ({"dt": None}, "dt is needed"),
        ({"dt": -1}, "positive"),
        ({"window": 3}, "5 or more"),
        ({"window": 10**9}, "limit"),
        ({"window": 50, "forgetting": 0.9}, "not both"),
        ({"forgetting": 1}, "between 0 and 1"),
        ({"method": "best"}, "'optimal', 'polynomial'"),
        ({"offsets": ["slope"]}, "unknown name"),
        ({"signatures": {"mass": ["sin"]}}, "functions of time"),
    ],
)
def test_bad_settings(cart, given, message):
    with pytest.raises(AemfError, match=message):
        FaultEstimator(cart, **{"dt": DT, **given})
