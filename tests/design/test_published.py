import control
import numpy as np
import pytest
from numpy.linalg import matrix_power
from numpy.testing import assert_allclose

import aemf
from aemf import AmplitudeLimit, EnergyLimit, TotalEnergyLimit
from tests.support.reference import DT


@pytest.fixture(scope="module")
def designer(paper):
    return aemf.InputDesigner(paper.estimator, period=40)


@pytest.mark.parametrize(
    "limit, value",
    [(EnergyLimit(20), 0.10667), (EnergyLimit(40), 0.21333), (TotalEnergyLimit(160), 0.45100)],
)
def test_the_reference_table(designer, limit, value):
    design = designer.design(limit)
    assert [design.value, design.upper_bound] == pytest.approx([value, value], rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_algorithm_1(designer, seed):
    design = designer.design(EnergyLimit(40), method="subgradient", rng=seed)
    assert design.value >= 0.212 and ((design.inputs**2).sum(1) <= 40).all()


@pytest.mark.slow
def test_algorithm_1_under_all_three_limits(paper):
    designer = aemf.InputDesigner(paper.estimator, period=20)
    limits = [EnergyLimit([9, 20]), TotalEnergyLimit(20), AmplitudeLimit(-1, 0.9)]
    design = designer.design(limits, method="subgradient")
    energy = (design.inputs**2).sum(1)
    assert (
        energy[0] <= 9
        and energy.sum() <= 20
        and -1 <= design.inputs.min() < design.inputs.max() <= 0.9
    )
    assert design.value > 0.8 * designer.design(limits).value
    with pytest.raises(aemf.AemfError, match="Remark 4.1"):
        designer.design([*limits, aemf.ZeroMean()], method="subgradient")


def test_equation_18(cart, paper, rng):
    plant = cart.sys[:, :2]
    signals = control.ss(plant.A, plant.B, np.vstack([plant.C, np.zeros((2, 3))]), np.eye(4, 2, -2))
    A, B, C, D = control.ssdata((paper.estimator.regressor_generator.sys * signals).sample(DT))
    N, lifted = 10, []
    start = np.linalg.solve(
        np.eye(len(A)) - matrix_power(A, N),
        np.hstack([matrix_power(A, N - 1 - k) @ B for k in range(N)]),
    )
    for i in range(N):
        parts = [C @ matrix_power(A, i - 1 - k) @ B if k < i else D * (k == i) for k in range(N)]
        lifted.append(np.hstack(parts) + C @ matrix_power(A, i) @ start)
    designer, u = aemf.InputDesigner(paper.estimator, period=N), rng.standard_normal((2, N))
    assert_allclose(designer.lifted(), lifted, atol=1e-10)
    assert designer.objective(u) == pytest.approx(
        np.linalg.svd(np.array(lifted) @ u.T.ravel())[1][-1] ** 2
    )


def test_the_subgradient_matches_finite_differences(designer, rng):
    u, h = rng.standard_normal((2, 40)), 1e-6 * rng.standard_normal((5, 2, 40))
    differences = [(designer.objective(u + step) - designer.objective(u - step)) / 2 for step in h]
    assert_allclose((h * designer.subgradient(u)).sum((1, 2)), differences, rtol=1e-5)


@pytest.mark.parametrize("period", [8, 9])
@pytest.mark.parametrize(
    "limits",
    [
        EnergyLimit([1, 3]),
        [TotalEnergyLimit(2), aemf.ZeroMean()],
        AmplitudeLimit([0, -1], [1, 2]),
        [AmplitudeLimit(-1, 1), aemf.SlewLimit(2), aemf.OutputLimit(amplitude=3)],
    ],
)
def test_the_bound_is_the_full_relaxation(period, limits):
    plant = control.ss([[0.5, 0.3], [-0.3, 0.6]], np.eye(2), [[1, 1]], 0, 1)
    faults = {
        "a": aemf.matrix_entry(plant, "A", 0, 1),
        "b": aemf.actuator_gain(plant, 0),
        "c": aemf.sensor_gain(plant, 0),
    }
    designer = aemf.InputDesigner(
        aemf.FaultEstimator(aemf.DAESystem.from_state_space(plant, faults)), period=period
    )
    assert designer.relaxation_bound(limits) == pytest.approx(
        designer.relaxation_bound(limits, full=True), rel=2e-4
    )
