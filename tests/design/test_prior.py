"""Designs for what an earlier estimate leaves unknown."""

import control
import numpy as np
import pytest

import aemf
from aemf.design import criteria


@pytest.fixture(scope="module")
def gains():
    """y⁺ = a u₁ + b u₂, whose information is the inputs' Gramian; and a prior that knows a best."""
    model = aemf.DAESystem.from_parameters(
        lambda a, b: control.ss(0, [[a, b]], 1, 0, 1), {"a": 1.0, "b": 1.0}, noise_std=0.001
    )
    rng = np.random.default_rng(0)
    u = np.array([[1.0], [0.5]]) * np.tile([[1, 1, -1, -1], [1, -1, 1, -1]], 100)
    y = np.r_[0, u.sum(0)[:-1]] + 0.001 * rng.standard_normal(400)
    estimator = aemf.FaultEstimator(model)
    return estimator, estimator.estimate(aemf.Record(y, u, 1))


@pytest.mark.parametrize("criterion", "EAD")
def test_the_design_levels_the_information_up_as_water_filling_does(gains, criterion):
    estimator, prior = gains
    designer = aemf.InputDesigner(estimator, period=8, prior=prior, duration=400)
    design = designer.design(aemf.TotalEnergyLimit(8), criterion=criterion)
    # The prior holds 8 and 2 for each period, so the 8 to spend make it 9 and 9.
    assert (design.inputs**2).sum(1) == pytest.approx([1, 7], abs=0.05)
    assert design.value == pytest.approx(9e6, rel=0.005) and 0 <= design.gap < 1e-3
    assert designer.objective(design, criterion=criterion) == pytest.approx(design.value)
    planned = design.stderr(400)
    assert planned == pytest.approx(0.001 * prior.noise_level / np.sqrt(450), rel=0.01)
    assert design.duration(planned) == pytest.approx(400)


def test_a_prior_may_hold_what_no_allowed_input_could_excite(gains):
    estimator, prior = gains
    limit = aemf.EnergyLimit([0, 2])
    with pytest.raises(aemf.IdentifiabilityError):
        aemf.InputDesigner(estimator, period=8).design(limit)
    design = aemf.InputDesigner(estimator, period=8, prior=prior).design(limit)
    assert design.value == pytest.approx(4e6, rel=0.005)


def test_an_uncertain_resonance_gets_an_input_that_suits_all_of_its_places(rng):
    def resonance(k):
        return control.ss([[0, 1], [-k, -0.3]], [[0], [1]], [[1, 0]], 0)

    model = aemf.DAESystem.from_parameters(resonance, {"k": 25.0}, noise_std=0.05)
    estimator, limit = aemf.FaultEstimator(model, dt=0.1), aemf.EnergyLimit(400)
    prior = estimator.estimate(model.simulate(rng.standard_normal(25), dt=0.1, rng=0))
    assert prior.stderr[0] > 0.06  # wider than the peak
    designer = aemf.InputDesigner(estimator, period=400, prior=prior, duration=1e4)
    robust = designer.design(limit)
    plain = aemf.InputDesigner(estimator, period=400, faults=prior).design(limit)
    assert 0 <= robust.gap < 0.01 and designer.objective(plain) <= robust.upper_bound
    values = []
    for sigmas in np.linspace(-2, 2, 9):
        faults = prior.faults + sigmas * prior.stderr
        there = aemf.InputDesigner(estimator, period=400, faults=faults)
        values.append([there.objective(robust), there.objective(plain)])
    worst_robust, worst_plain = np.min(values, axis=0)
    assert worst_robust > 3 * worst_plain


def test_the_worst_faults_criterion_has_the_gradient_that_it_gives(rng):
    root, change = rng.standard_normal((2, 3, 3))
    information, change = root @ root.T + np.eye(3), change + change.T
    logs = [
        criteria.smooth_log(criteria.WORST_FAULT, information + step * change, 8)[0]
        for step in (1e-6, -1e-6)
    ]
    _, gradient = criteria.smooth_log(criteria.WORST_FAULT, information, 8)
    assert (logs[0] - logs[1]) / 2e-6 == pytest.approx((gradient * change).sum(), rel=1e-5)


def test_mistakes_with_a_prior(gains, estimator):
    own, prior = gains
    with pytest.raises(aemf.AemfError, match="same estimator"):
        aemf.InputDesigner(estimator, period=8, prior=prior)
    with pytest.raises(aemf.AemfError, match="must be an Estimate"):
        aemf.InputDesigner(own, period=8, prior=[0, 0])
    with pytest.raises(aemf.AemfError, match="Leave faults out"):
        aemf.InputDesigner(own, period=8, prior=prior, faults=prior)
    with pytest.raises(aemf.AemfError, match="weighs a prior"):
        aemf.InputDesigner(own, period=8, duration=3)
    with pytest.raises(aemf.AemfError, match="has no prior"):
        aemf.InputDesigner(own, period=8, prior=prior).lifted()
