import numpy as np
import pytest
from scipy import signal

from aemf.numerics.lti import LTI
from aemf.numerics.norms import h2_norm, hinf_frobenius_norm, peak_to_peak_norm
from tests.support.reference import random_matrices

NORMS = h2_norm, hinf_frobenius_norm, peak_to_peak_norm


def test_closed_forms():
    system = LTI(np.diag([0.5, 0.2]), np.eye(2), np.ones((1, 2)), np.zeros((1, 2)))
    expected = np.sqrt(1 / 0.75 + 1 / 0.96), np.hypot(2, 1.25), 3.25
    assert [norm(system) for norm in NORMS] == pytest.approx(expected)
    assert [norm(system._replace(A=np.diag([1.1, 0]))) for norm in NORMS] == [np.inf] * 3


@pytest.mark.parametrize("seed", range(6))
def test_dense_sweeps_on_non_square_systems(seed):
    system = LTI(*random_matrices(np.random.default_rng(seed), 5, 3, 2, (0.9, 0.99)[seed % 2]))
    pulses = np.stack(signal.dimpulse((*system, 1), n=3000)[1], 2)
    sweep = np.linalg.norm(np.fft.rfft(pulses, 2**18, axis=0), axis=(1, 2)).max()
    expected = np.linalg.norm(pulses), sweep, np.abs(pulses).sum((0, 2)).max()
    assert [norm(system) for norm in NORMS] == pytest.approx(expected, rel=1e-5)
