import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from aemf import DAESystem, Fault, FaultEstimator
from tests.support.reference import DT, LARGE, SMALL, cart_outputs, rich_input, slope


def test_the_published_N(paper):
    N, d = paper.estimator.residual_generator.N, paper.estimator.residual_generator.d
    expected = np.zeros((3, 1, 4))
    expected[0, 0], expected[2, 0, 3] = [0.0853935, -0.9962581, -0.0085394, 0.0102346], 0.0003279
    assert_allclose(N.coefficients, expected, atol=6e-8)
    assert_allclose(d.coefficients.ravel(), np.array([6000, 1100, 60, 1]) / 6000)


def random_dae(rng, dt):
    H, L = rng.standard_normal((2, 5, 3)), rng.standard_normal((1, 5, 5))
    faults = {
        n: Fault(H=rng.standard_normal((1, 5, 3)), L=rng.standard_normal((5, 5))) for n in "ab"
    }
    H[1, :, 2] = 0
    labels = {"outputs": ["x", "y", "z"], "inputs": ["u", "v"], "disturbances": ["d"]}
    return DAESystem(H, L, rng.standard_normal((5, 2)), faults, dt=dt, **labels)


@pytest.mark.parametrize("seed", range(9))
def test_identity_5(seed, cart):
    rng = np.random.default_rng(seed)
    system = random_dae(rng, seed % 2) if seed else cart.sample(DT)
    estimator = FaultEstimator(system, dt=system.dt or 0.01, method="polynomial")
    residual, regressor, q = estimator.residual_generator, estimator.regressor_generator, 0.4 + 0.9j
    f, N = 0.3 * rng.standard_normal(len(system.names)), residual.N(q)
    changes = list(system.faults.values())
    H = system.H(q) + sum(a * change.H(q) for a, change in zip(f, changes))
    L = system.L(q) + sum(a * change.L(q) for a, change in zip(f, changes))
    solutions = np.linalg.svd(np.hstack([H, L, system.W(q)]))[2][len(H) :].conj().T
    both, w = np.split(solutions, [H.shape[1] + L.shape[1]])
    z = both[H.shape[1] :]
    right = f @ regressor.M(q) @ z - N @ system.W(q) @ w
    for i, a in enumerate(f):
        right += (
            a * regressor.F[i](q) @ w + sum(a * b * J(q) for b, J in zip(f, regressor.J[i])) @ both
        )
    assert_allclose(N @ system.L(q) @ z, right, atol=1e-8)
    assert_allclose(residual.H_inverse(q) @ system.H(q), np.eye(H.shape[1]), atol=1e-6)
    assert_allclose(residual.sys(q, squeeze=False), N @ system.L(q) / residual.d(q), atol=1e-9)
    if seed:  # (6), up to a multiple of N L, which vanishes on the healthy plant
        healthy = np.vstack([system.sys(q), np.eye(2, 3)])
        rows = np.vstack([N @ G(q) for G in regressor.G])
        assert_allclose(regressor.M(q) @ healthy, rows @ healthy, atol=1e-7)


def test_a_higher_degree_is_searched_and_does_no_worse(cart):
    found = [FaultEstimator(cart, dt=DT, method="polynomial", degree=k) for k in (2, 4)]
    least = [np.linalg.svd(e.regressor_generator.M.block_row())[1][-1] for e in found]
    N = found[1].residual_generator.N
    assert N.degree == 4 and least[1] >= least[0] * 0.999
    assert_allclose((N @ cart.H).coefficients, 0, atol=1e-12)


def test_the_error_falls_as_the_square_of_the_fault(paper):
    def error(faults):
        track = paper.simulate(faults=faults, disturbances=slope, noise=False)
        return np.linalg.norm(track.faults[:, -1] - faults)

    assert error(SMALL) / np.linalg.norm(SMALL) == pytest.approx(0.008, abs=5e-4)
    assert error(SMALL / 2) / error(SMALL / 20) == pytest.approx(100, rel=0.05)
    assert error([0, 0, -0.5]) < 1e-10  # Corollary 3.1


def test_relinearisation_converges_quadratically(paper, pipeline):
    for fitted in (paper, pipeline):
        track = fitted.simulate(
            3300, faults=LARGE, disturbances=slope, noise=False, relinearize_every=800
        )
        errors = np.linalg.norm(track.iterates.T - LARGE, axis=1)
        assert (errors[1:4] < errors[:3] ** 2).all() and errors[4] < 1e-6
        assert_allclose(track.iterate_times, [0, 40, 80, 120, 160])
        assert track.valid[399:].all()


def test_slow_samples_are_refused_and_fast_ones_are_right(paper, log, cart):
    for call in (
        paper.estimator.estimate,
        paper.estimator.track,
        lambda _: paper.estimator.stream(),
    ):
        with pytest.raises(aemf.AemfError, match=r"too slow.*system\.sample.*optimal method"):
            call(log(800))
    u = rich_input(5000, 0.002)
    record = aemf.Record(cart_outputs(SMALL, u, dt=0.002), u, 0.002)
    fast = FaultEstimator(cart, dt=0.002, method="polynomial")
    assert_allclose(fast.estimate(record).faults, SMALL, rtol=3e-3)


def test_discretized_filters_are_right_on_samples(paper, log):
    rig = paper.discretize()
    assert rig.estimator.residual_generator.sys.dt == DT and 0 <= rig.design.gap < 0.02
    assert_allclose(rig.estimator.track(log(800)).faults[:, -1], SMALL, rtol=0.02)
    assert_allclose(rig.estimator.estimate(log(800, LARGE)).faults, LARGE, rtol=1e-5)


def test_spare_poles_do_not_hinder_convergence(cart, log):
    estimator = FaultEstimator(cart.sample(DT), method="polynomial", poles=np.linspace(0.1, 0.6, 6))
    estimate = estimator.estimate(log(400, slope=0))
    assert estimate.converged
    assert_allclose(estimate.faults, SMALL, rtol=1e-6)


def test_assumption_2_1_names_its_zero():
    plant = control.ss(np.diag([-1, -2, -7]), [[1], [1], [1]], [[1, 1, 0]], 0)
    system = DAESystem.from_state_space(plant, {"gain": aemf.actuator_gain(plant, 0)})
    with pytest.raises(aemf.AemfError, match="Assumption 2.1.*zero q = -7.*optimal"):
        FaultEstimator(system, dt=0.01, method="polynomial")


def test_rank_test_and_lost_accuracy():
    plant = control.ss(-1, 1, 1, 0)
    twice = DAESystem.from_state_space(plant, {"a": {"B": 1}, "b": {"B": 2}})
    with pytest.raises(aemf.IdentifiabilityError, match=r"rank test \(7b\).*'a', 'b'"):
        FaultEstimator(twice, dt=0.01, method="polynomial")
    B = np.ones((30, 1))
    large = control.ss(-np.diag(np.geomspace(1e-2, 1e3, 30)), B, B.T, 0)
    with pytest.raises(aemf.AemfError, match="accuracy.*optimal"):
        FaultEstimator(
            DAESystem.from_state_space(large, {"f": {"B": B}}), dt=0.01, method="polynomial"
        )


@pytest.mark.parametrize(
    "given, message",
    [
        ({"poles": [-1]}, "at least 2 poles"),
        ({"poles": [1, -2, -3]}, "stable"),
        ({"poles": [-1 + 1j, -2]}, "conjugate"),
        ({"degree": 1}, "Raise degree"),
        ({"method": "optimal", "poles": [-1]}, "polynomial"),
    ],
)
def test_bad_settings(cart, given, message):
    with pytest.raises(aemf.AemfError, match=message):
        FaultEstimator(cart, **{"dt": DT, "method": "polynomial", **given})
