"""Tests that run until they are sure of a cause, on rigs that share no code with aemf."""

import pickle
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tclab
from scipy import integrate

import aemf
from aemf import AemfError, AemfWarning
from tests.support.active import Rig, board_model, motor_rig, run
from tests.support.separating import (
    ROOM,
    SHAFT,
    active_test,
    arm_rates,
    swinging_arm,
    under_random_binary_inputs,
)

UNIT = aemf.AmplitudeLimit(-1, 1)


@pytest.fixture(scope="module")
def shaft():
    return SHAFT.estimator()


def test_it_names_the_cause(shaft):
    test = active_test(SHAFT, shaft, {"k": -0.02}, 0)
    assert test.reached and test.ranking[0].causes == ("k",) and test.ranking[0].probability >= 0.99
    assert test.estimate is None and "The confidence was reached" in str(test)
    assert np.abs(test.record.inputs).max() <= 1 and not test.record.inputs[0, -1]
    _, bottom = pickle.loads(pickle.dumps(test)).plot()
    assert bottom.lines[0].get_label() == "k" and bottom.lines[0].get_ydata()[-1] > 98


def test_a_fault_that_the_first_input_hides_is_not_called_healthy():
    quiet = SHAFT._replace(noise_std=0.25)
    estimator = quiet.estimator()
    for seed in range(10):
        test = aemf.ActiveTest(estimator, UNIT, period=200, confidence=0.99, candidates=["k", "J"])
        rig = quiet.rig({"k": -0.02}, seed)
        if not run(test, rig, 205).ranking[0].causes:
            break
    assert test.ranking[0].causes == () and test.ranking[0].probability > 0.99
    assert not test.done and run(test, rig).ranking[0].causes == ("k",)


def test_a_healthy_rig_is_cleared_though_a_listed_fault_is_invisible():
    motor = aemf.FaultEstimator(aemf.examples.dc_motor(faults=["R", "K", "J"]), dt=0.001)
    test = run(aemf.ActiveTest(motor, UNIT, period=100, confidence=0.99), motor_rig([0, 0, 0], 1))
    assert test.reached and test.ranking[0].causes == () and "show 'J'" in test.notes[1]


def test_the_simulated_board_ends_with_a_group_and_what_to_measure():
    random.seed(0)
    estimator = aemf.FaultEstimator(board_model(), dt=5, offsets=["T1"])
    limits = [aemf.AmplitudeLimit(0, 100), aemf.OutputLimit(amplitude=60)]
    test = aemf.ActiveTest(estimator, limits, period=100, confidence=0.99)
    with tclab.TCLabModel(synced=False) as lab:
        lab.P1, time = 190, 0
        while not test.done:
            lab.update(time := time + 5)
            lab.Q1(test.step(lab.T1)[0])
    assert test.reached and test.ranking[0]["P1"] == pytest.approx(-0.05, abs=0.01)
    assert {x.causes for x in test.ranking.plausible} == {("P1",), ("Q1.gain",), ("T1.gain",)}
    assert len(test.notes) == 3 and all("second instrument" in note for note in test.notes[1:])
    assert test.record.outputs.max() < 60


def test_with_a_precision_too_it_goes_on_until_both(shaft):
    test = active_test(SHAFT, shaft, {"k": -0.06}, 1, precision=0.01)
    assert test.reached and test.ranking[0].causes == ("k",) and test.estimate.stderr.max() <= 0.01
    assert len(test.plot()) == 4


def test_it_runs_under_feedback_and_on_an_executor(shaft):
    with ThreadPoolExecutor(1) as pool:
        test = aemf.ActiveTest(
            shaft, UNIT, period=200, confidence=0.95, controller=[[0.1]], executor=pool
        )
        rig = SHAFT.rig({"J_motor": 0.05}, 0)
        while not test.done:
            run(test, rig, 10)
            pool.submit(int).result()  # a real rig would be slower than its analyses
    assert test.reached and test.ranking[0].causes == ("J_motor",)


def test_a_plant_that_nothing_explains_ends_it(shaft):
    humming = Rig(*SHAFT.at({}), dt=SHAFT.dt, noise_std=0.1, rng=0, Bd=[0, 1, 0], size=80, omega=77)
    test = aemf.ActiveTest(shaft, UNIT, period=200, confidence=0.99)
    with pytest.warns(AemfWarning, match="confidence cannot be reached: none of the candidates"):
        run(test, humming)
    assert not test.reached and not test.ranking.explained


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give precision"),
        ({"confidence": 0.01}, "such as 0.99"),
        ({"confidence": 99}, "confidence"),
        ({"confidence": 0.99, "candidates": ["kk"]}, "'kk'"),
        ({"precision": 0.01, "candidates": ["k"]}, "Give confidence too"),
    ],
)
def test_mistakes_are_refused(shaft, options, message):
    with pytest.raises(AemfError, match=message):
        aemf.ActiveTest(shaft, UNIT, period=200, **options)


@pytest.mark.slow
def test_it_is_seldom_wrong_and_twice_as_quick_as_under_a_random_input():
    estimator, truths = ROOM.estimator(), ROOM.explanations * 8
    tests = [active_test(ROOM, estimator, truth, seed) for seed, truth in enumerate(truths)]
    with under_random_binary_inputs():
        rivals = [
            active_test(ROOM, estimator, truth, seed) for seed, truth in enumerate(truths[:3])
        ]
    assert sum(x.ranking[0].causes != tuple(truth) for x, truth in zip(tests, truths)) <= 1
    lengths, others = (np.median([len(x.record) for x in each]) for each in (tests, rivals))
    assert lengths < others / 2


@pytest.mark.slow
def test_it_names_a_nonlinear_plant_s_cause(rng):
    nominal = {"gravity": 9.0, "drag": 0.6, "inertia": 1.0}
    estimator = aemf.FaultEstimator(swinging_arm(nominal), dt=0.1)
    test = aemf.ActiveTest(estimator, aemf.AmplitudeLimit(-2, 2), period=60, confidence=0.99)
    state, heavier = np.zeros(2), nominal | {"inertia": 1.02}
    while not test.done:
        u = test.step(state[0] + 0.05 * rng.standard_normal())
        state = integrate.odeint(lambda x, t, u=u: arm_rates(t, x, u, heavier), state, [0, 0.1])[-1]
    assert test.reached and test.ranking[0].causes == ("inertia",) and len(test.notes) == 1
