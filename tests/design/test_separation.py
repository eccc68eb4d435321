"""The input that separates explanations, beside separations that are worked out by brute force."""

import pickle

import control
import numpy as np
import pytest

import aemf
from aemf import AemfError, AemfWarning, IdentifiabilityError, InputDesigner
from tests.support import gantry, separating
from tests.support.separating import GANTRY_EXPLANATIONS, ROOM, SHAFT, BruteForce

UNIT = aemf.AmplitudeLimit(-1, 1)
POWER = aemf.AmplitudeLimit(0, 100)


@pytest.fixture(scope="module")
def shaft():
    return InputDesigner(SHAFT.estimator(), period=SHAFT.period)


@pytest.fixture(scope="module")
def heater():
    return InputDesigner(aemf.FaultEstimator(aemf.examples.tclab(), dt=5), period=60)


def assert_optimal(design, brute_force, energy):
    optimum, found = brute_force.optimum(energy), brute_force.separation(design.inputs[-1])
    assert found > 0.9 * optimum and np.sum(design.inputs**2) <= energy
    assert design.value == pytest.approx(found, rel=0.05) and design.gap < 0.01
    assert design.upper_bound == pytest.approx(optimum, rel=0.05)


@pytest.mark.parametrize("case", [SHAFT, ROOM], ids=["shaft", "room"])
def test_it_reaches_the_optimum(case):
    designer = InputDesigner(case.estimator(), period=case.period)
    design = designer.separate(case.explanations, aemf.EnergyLimit(200))
    assert_optimal(design, BruteForce(case.errors, case.explanations, case.period), 200)


def test_it_reaches_the_optimum_on_the_gantry_in_its_loop():
    estimator = aemf.FaultEstimator(aemf.examples.gantry(), dt=gantry.DT)
    designer = InputDesigner(estimator, period=200, controller=gantry.controller())
    explanations = GANTRY_EXPLANATIONS[2:4]  # both move the payload's resonance
    design = designer.separate(explanations, aemf.EnergyLimit({"i1": 0, "i2": 0, "ix": 0.5}))
    assert_optimal(design, BruteForce(separating.gantry_errors(200), explanations, 200), 0.5)


def test_large_faults_are_not_taken_to_first_order(shaft):
    explanations = [{"k": -0.25}, {"J_motor": 0.28}]
    design = shaft.separate(explanations, aemf.EnergyLimit(200))
    assert_optimal(design, BruteForce(SHAFT.errors, explanations, SHAFT.period), 200)


@pytest.mark.slow
def test_all_limits_hold_on_every_explanation(shaft, rng):
    limits = [UNIT, aemf.SlewLimit(300), aemf.ZeroMean(), aemf.OutputLimit(amplitude=0.8)]
    design = shaft.separate(SHAFT.explanations, limits)
    inputs = design.signal(4000)
    assert np.abs(inputs).max() <= 1 and np.abs(np.diff(inputs)).max() <= 0.6
    assert (
        abs(inputs.mean()) < 1e-9 and 0.5 * design.upper_bound < design.value <= design.upper_bound
    )
    for sizes in SHAFT.explanations:
        outputs = SHAFT._replace(noise_std=0).record(sizes, inputs, rng).outputs
        assert 0.7 < np.abs(outputs[:, -200:]).max() < 0.8 + 1e-6


@pytest.mark.slow
def test_the_duration_gives_the_confidence(shaft, rng):
    design = shaft.separate(SHAFT.explanations[:2], aemf.AmplitudeLimit(-0.3, 0.3))
    inputs = design.signal(round(design.duration(confidence=0.9) / SHAFT.dt))
    wrong = []
    for sizes in SHAFT.explanations[:2]:
        records = (SHAFT.record(sizes, inputs, rng) for _ in range(100))
        rankings = (shaft.estimator.explain(x, candidates=["k", "J"], most=1) for x in records)
        wrong.append(np.mean([ranking[0].causes != tuple(sizes) for ranking in rankings]))
    assert 0.02 < max(wrong) < 0.17
    assert design.duration(confidence=0.9) < design.duration() < design.duration(confidence=0.9999)


def test_an_ambiguous_log_is_settled(shaft, rng):
    estimator, truth = shaft.estimator, {"k": -0.04}
    first = SHAFT.record(truth, 0.35 * np.sin(0.42 * np.arange(300)), rng)
    ranking = estimator.explain(first)
    assert len(ranking.plausible) > 1 and "aemf design MODEL --separate LOG" in str(ranking)
    design = pickle.loads(pickle.dumps(shaft.separate(ranking, UNIT)))
    inputs = design.signal(round(design.duration(confidence=0.999) / SHAFT.dt))
    (settled,) = estimator.explain([first, SHAFT.record(truth, inputs, rng)]).plausible
    assert settled.causes == ("k",) and "to be 99 % sure" in str(design)


def test_faults_need_not_be_identifiable_together():
    system = aemf.examples.tclab(faults=["Ua", "Ub", "CpH", "CpS"])
    designer = InputDesigner(aemf.FaultEstimator(system, dt=5), period=60)
    design = designer.separate([{name: 0.05} for name in system.names], POWER)
    assert design.value > 0 and not design.notes and np.isinf(design.stderr(1000)).all()
    with pytest.raises(IdentifiabilityError, match="cannot be told apart"):
        designer.design(POWER)


def test_it_names_what_to_measure(heater):
    twins = [{"Q1.gain": -0.1}, {"T1.gain": -0.1}]
    with pytest.raises(IdentifiabilityError, match="No input can separate.*'TH', 'TS'") as refusal:
        heater.separate(twins, POWER)
    assert refusal.value.names == ("Q1.gain", "T1.gain")
    with pytest.warns(AemfWarning, match="'Q1.gain' from 'T1.gain'"):
        design = heater.separate([*twins, {"Ua": 0.1}], POWER)
    assert len(design.notes) == 1 and np.isfinite(design.duration())
    with pytest.raises(IdentifiabilityError, match="check 'T1', 'Q1' with a second instrument"):
        heater.separate([{"Q1.bias": 2}, {"T1.bias": 1}], POWER)
    motor = InputDesigner(aemf.FaultEstimator(aemf.examples.dc_motor(), dt=0.001), period=50)
    with pytest.raises(IdentifiabilityError, match="No input can show 'b'.*log 'load'"):
        motor.separate([{"b": 0.1}], UNIT)


def test_limits_that_hide_a_difference_are_blamed(heater):
    only_a_level = [POWER, aemf.BandLimit(0, 0)]
    with pytest.raises(IdentifiabilityError, match="within these limits.*wider limits"):
        heater.separate([{"Ua": 0.1}, {"T1.gain": -0.1}], only_a_level)


def test_a_bias_takes_the_mean_and_a_delay_the_phase():
    """For ``y = K u``, a gain's separation from a bias is the energy that is not in the mean."""
    system = aemf.DAESystem.from_parameters(
        lambda K: control.ss(0, K, 1, 0, dt=1, inputs="u", outputs="y"), {"K": 2.0}, noise_std=0.5
    )
    designer = InputDesigner(aemf.FaultEstimator(system), period=20)
    design = designer.separate([{"K": 0.1}, {"y.bias": 1}], aemf.AmplitudeLimit(1, 3))
    assert design.value == pytest.approx(20 * (0.2 / 0.5) ** 2, rel=1e-3) and design.gap < 1e-3
    # A lateness of τ adds τ times each step of the input. A gain can imitate the part in phase.
    design = designer.separate([{"K": 0.1}, {"u.delay": 5.0}], aemf.EnergyLimit(20))
    assert design.value == pytest.approx(20 * (0.2 / 0.5) ** 2, rel=1e-2)


def wandering(rng, spread, sizes, inputs):
    today = {name: rng.normal(sizes.get(name, 0), spread) for name in SHAFT.nominal}
    return SHAFT.record(today, inputs, rng)


@pytest.mark.slow
def test_a_baseline_s_spread_is_on_the_rival_s_side(shaft, rng):
    healthy = [wandering(rng, 0.002, {}, rng.choice([-4.0, 4.0], 2000)) for _ in range(6)]
    designer = InputDesigner(shaft.estimator.calibrate(healthy), period=SHAFT.period)
    explanations, limit = [{"k": -0.03}, {"J_motor": 0.035}], aemf.EnergyLimit(20)
    design, exact = (each.separate(explanations, limit) for each in (designer, shaft))
    assert design.duration() > 1.5 * exact.duration() and 0 <= design.gap < 0.1
    with pytest.raises(AemfError, match="out of reach"):
        design.duration(confidence=1 - 1e-15)
    with pytest.raises(IdentifiabilityError, match="healthy runs differ among themselves"):
        designer.separate([{"k": -0.001}, {"J": 0.001}], limit)


@pytest.mark.slow
def test_a_nonlinear_plant_is_driven_to_where_its_causes_differ():
    nominal = {"gravity": 9.0, "drag": 0.6, "inertia": 1.0}
    designer = InputDesigner(
        aemf.FaultEstimator(separating.swinging_arm(nominal), dt=0.1), period=40
    )
    design = designer.separate([{"gravity": -0.03}, {"inertia": 0.03}], aemf.AmplitudeLimit(-2, 2))
    assert np.isinf(design.upper_bound) and np.abs(design.inputs).max() <= 2

    def angles(**changes):
        plant = separating.swinging_arm(
            nominal | {k: nominal[k] * (1 + x) for k, x in changes.items()}
        )
        return plant.simulate(design.signal(80), dt=0.1, noise=False).outputs / 0.05

    truth, sizes = angles(gravity=-0.03), np.linspace(0.015, 0.045, 7)
    least = min(np.sum((angles(inertia=size) - truth) ** 2) for size in sizes)
    assert design.value <= 1.3 * least / 2 < 3 * design.value


def test_a_nonlinear_plant_names_the_state_to_measure():
    def rates(t, x, u, p):
        return [p["pump"] * u[0] - x[0], p["valve"] * x[0] - x[1] ** 3 - x[1]]

    signals = {"inputs": "u", "outputs": "y", "states": ["flow", "level"]}
    plant = control.nlsys(
        rates, lambda t, x, u, p: x[1:], params={"pump": 1, "valve": 2}, **signals
    )
    estimator = aemf.FaultEstimator(aemf.NonlinearSystem(plant, noise_std=0.01), dt=0.2)
    with pytest.raises(IdentifiabilityError, match="usual inputs.*the states 'flow' too"):
        InputDesigner(estimator, period=30).separate([{"pump": 0.1}, {"valve": 0.1}], UNIT)


@pytest.mark.parametrize(
    ("explanations", "message"),
    [
        ({"Ua": 0.1}, "a list such as"),
        ([], "number of explanations"),
        ([{"Uz": 0.1}], "'Uz'"),
        ([{"Ua": "big"}], "size of 'Ua'"),
        ([{"Ua": 0.0}, {}], "size that is not 0"),
        ([{"T1.noise": 2.0}], "record for longer"),
    ],
)
def test_mistakes_are_refused(heater, explanations, message):
    with pytest.raises(AemfError, match=message):
        heater.separate(explanations, POWER)


def test_other_designs_have_no_confidence(heater):
    with pytest.raises(AemfError, match="InputDesigner.separate"):
        heater.design(POWER).duration(confidence=0.99)
    with pytest.raises(AemfError, match="Leave faults and prior out"):
        InputDesigner(heater.estimator, period=60, faults=[0.1, 0, 0]).separate([{"Ua": 1}], POWER)


def test_process_noise_does_not_set_two_gains_apart():
    def lag(K):
        return control.ss(-1, [[K, 1]], 1, 0, inputs=["u", "w"], outputs="y")

    system = aemf.DAESystem.from_parameters(lag, {"K": 2}, noise_std=0.01, process_noise={"w": 0.1})
    designer = InputDesigner(aemf.FaultEstimator(system, dt=0.1), period=40)
    with pytest.raises(IdentifiabilityError, match="the readings stay the same"):
        designer.separate([{"K": -0.2}, {"y.gain": -0.2}], UNIT)
