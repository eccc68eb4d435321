import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from aemf.numerics import filtering, lti, moving, sampling
from aemf.numerics.realisation import change_of_states
from tests.support.reference import random_matrices


@pytest.mark.parametrize("states, length", [(1, 5), (3, 1008), (20, 700), (4, 20_000)])
def test_block_filtering_is_the_recursion(rng, states, length):
    system = lti.LTI(*random_matrices(rng, states, 2, 3))
    u, start = rng.standard_normal((2, length)), rng.standard_normal(states)
    expected = signal.dlsim((*system, 1), u.T, x0=start)[1].T
    assert_allclose(filtering.run(system, u, start)[0], expected, atol=1e-9)
    if length % 16 == 0:
        # A term with these matrices repeats the system's own equations.
        twin = lti.stack([system._replace(A=0 * system.A, C=0 * system.C)])
        outputs, last = filtering.Lifted(system, twin)(u, np.array([start, start]))
        assert_allclose(outputs, [expected, expected], atol=1e-9)
        assert_allclose(last, [filtering.run(system, u, start)[1]] * 2, atol=1e-9)


@pytest.mark.parametrize("hold", ["zoh", "foh"])
def test_sampling_and_its_derivative(rng, hold):
    system, change = (lti.LTI(*random_matrices(rng, 4, 2, 3, 5)) for _ in range(2))
    linear = np.full(2, hold == "foh")

    def reference(step):
        moved = [M + step * dM for M, dM in zip(system, change)]
        return lti.LTI(*signal.cont2discrete(moved, 0.1, hold)[:4]).packed()

    assert_allclose(sampling.sample(system, 0.1, linear).packed(), reference(0), atol=1e-12)
    _, derivatives = sampling.sample_with_derivatives(system, lti.stack([change]), 0.1, linear)
    (derivative,) = derivatives.packed()
    assert_allclose(derivative, (reference(1e-6) - reference(-1e-6)) / 2e-6, atol=1e-7)


def test_window_sums_keep_no_trace_of_a_spike(rng):
    values = rng.standard_normal((2, 95))
    values[:, 13] = 1e24
    sums = moving.WindowSums(2, 10)
    parts = [sums(part.copy()) for part in np.split(values[:, :50], [30, 44, 47], axis=1)]
    found = np.column_stack([*parts, *map(sums.add, values[:, 50:].T)])
    expected = [values[:, max(0, k - 9) : k + 1].sum(1) for k in range(95)]
    assert_allclose(found.T, expected, rtol=1e-12, atol=1e-13)


def test_moving_solve_is_least_squares(rng):
    columns = rng.standard_normal((6, 30, 5))
    values, inverse, _ = moving.solve(np.einsum("tki,tkj->ijt", columns, columns))
    for t, block in enumerate(columns):
        assert_allclose(values[:, t], np.linalg.lstsq(block[:, :4], block[:, 4], rcond=None)[0])
        assert_allclose(inverse[..., t], np.linalg.inv(block[:, :4].T @ block[:, :4]))


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_change_of_states_and_its_derivative(rng, outputs):
    plant, change = (lti.LTI(*random_matrices(rng, 4, 2, outputs)) for _ in range(2))
    T = rng.standard_normal((4, 4))
    reference = plant._replace(A=np.linalg.solve(T, plant.A @ T), C=plant.C @ T)

    def at(step):
        moved = lti.LTI(*(matrix + step * slope for matrix, slope in zip(plant, change)))
        return change_of_states(reference, moved, lti.stack([change]), discrete=True)

    assert_allclose(at(0)[0], T, atol=1e-8)
    assert_allclose(
        at(0.05)[1][0], (at(0.05 + 1e-6)[0] - at(0.05 - 1e-6)[0]) / 2e-6, rtol=1e-4, atol=1e-6
    )
