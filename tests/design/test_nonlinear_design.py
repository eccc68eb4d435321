"""Inputs for nonlinear plants, judged by a separate integrator."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from aemf.design import criteria
from aemf.design.trajectories import PlannedRuns
from aemf.estimator import scheme_of
from tests.support.nonlinear import SWING_DT, steps, swing_angles, swing_model

PERIOD = 60


def designer(system=None, period=PERIOD, **options):
    estimator = aemf.FaultEstimator(system or swing_model(), dt=SWING_DT)
    return aemf.InputDesigner(estimator, period=period, **options)


def test_the_planned_errors_are_the_bound_for_two_periods():
    u, faults = steps(0, 1, PERIOD, 10), [0.2, 0, -0.1]

    def angles(unknowns):
        return swing_angles(np.tile(u, 2), *np.split(np.r_[faults, 0, 0] + unknowns, [3]))

    slopes = [(angles(step) - angles(-step)) / 2e-5 / 0.01 for step in 1e-5 * np.eye(5)]
    bound = np.sqrt(np.linalg.inv(np.inner(slopes, slopes)).diagonal()[:3])
    assert_allclose(designer(faults=faults).assess(u).stderr(2 * PERIOD * SWING_DT), bound, 1e-3)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({}, {}),
        ({"delays": {"u": 0.07, "q": 0.02}}, {"offsets": ["q", "u"]}),
        ({"inputs": ("u", "d"), "disturbances": ["d"]}, {"input_hold": "foh"}),
    ],
)
def test_the_gradient_matches_differences(model, options, rng):
    scheme = scheme_of(aemf.FaultEstimator(swing_model(**model), dt=SWING_DT, **options))
    plant, u = PlannedRuns(scheme, PERIOD), steps(0, 1, PERIOD, 10)
    weights, direction = 0.1 * rng.standard_normal((1, 2 * PERIOD)), steps(1, 1, PERIOD, 5)

    def value(u):
        there = plant.under(u)
        return criteria.smooth_log("A", there.information, 1)[0] + np.sum(weights * there.outputs)

    here = plant.under(u)
    gradient = plant.by_samples(
        here.gradient(criteria.smooth_log("A", here.information, 1)[1], weights)
    )
    slope = (value(u + 1e-3 * direction) - value(u - 1e-3 * direction)) / 2e-3
    assert np.sum(gradient * direction) == pytest.approx(slope, rel=0.02)


@pytest.mark.slow
def test_a_design_meets_its_limits_and_beats_the_usual_signals():
    limits = [aemf.AmplitudeLimit(-1, 1), aemf.SlewLimit(10), aemf.OutputLimit(amplitude=0.8)]
    comparison = designer().compare(limits, criterion="D")
    design, *others = comparison.designs.values()
    assert design.value > 1.5 * max(other.value for other in others)
    for each in (design, comparison["chirp"]):
        u = each.signal(10 * PERIOD)
        assert np.abs(u).max() <= 1 and np.abs(np.diff(u)).max() <= 10 * SWING_DT
        assert np.abs(swing_angles(u, start=(0, 0))).max() <= 0.8
    assert design.upper_bound == np.inf and "no proof" in str(design)
    assert "best input" in comparison.plot().get_xlabel()


@pytest.mark.parametrize(
    ("system", "limits", "message"),
    [
        (swing_model(), aemf.OutputLimit(amplitude=1), "AmplitudeLimit"),
        (
            swing_model(initial_state=[1, 0]),
            [aemf.AmplitudeLimit(-1, 1), aemf.OutputLimit(amplitude=0.5)],
            "even under a constant input",
        ),
        (
            swing_model(params={"G": 9.0, "b": 0.5, "gain": 4.0, "unused": 1.0}),
            aemf.AmplitudeLimit(-1, 1),
            "excites 'unused'",
        ),
    ],
)
def test_a_design_that_cannot_be_says_why(system, limits, message):
    with pytest.raises(aemf.AemfError, match=message):
        designer(system, period=20).design(limits)


def test_a_plan_follows_a_batch_until_its_charge_is_used_up(rng):
    def rates(t, x, u, p):
        first, second = p["k1"] * u[0] * x[0], p["k2"] * u[0] ** 2 * x[1]
        return [-first, first - second, second]

    nominal = {"k1": 2.0, "k2": 0.5}
    plant = control.nlsys(rates, inputs=1, states=3, params=nominal)
    system = aemf.NonlinearSystem(plant, noise_std=0.1, initial_state=[5, 0, 0])
    estimator = aemf.FaultEstimator(system, dt=0.125)
    design = aemf.InputDesigner(estimator, period=8).assess(np.linspace(1, 2, 8))
    record = system.simulate(design.signal(400), dt=0.125, rng=rng)
    estimate = estimator.estimate(record)
    assert_allclose(design.stderr(50), estimate.stderr / estimate.noise_level, rtol=0.1)
    wanted = 1.2 * design.stderr(50)
    enough = design.duration(wanted)
    assert (design.stderr(enough) <= wanted).all() and (design.stderr(0.8 * enough) > wanted).any()
    with pytest.raises(aemf.AemfError, match="out of reach"):
        design.duration(0.5 * design.stderr(50))
