import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from aemf import AemfError, PolynomialMatrix
from aemf.numerics import polynomial


@pytest.mark.parametrize("seed", range(5))
def test_lemma_2_1(seed):
    rng = np.random.default_rng(seed)
    left, right = (PolynomialMatrix(rng.standard_normal(s)) for s in ((3, 2, 4), (seed + 1, 4, 3)))
    assert_allclose((left @ right).block_row(), left.block_row() @ right.block_toeplitz(3))
    assert_allclose(
        (left @ right - 2 * left[:, :3])(0.3j), left(0.3j) @ right(0.3j) - 2 * left(0.3j)[:, :3]
    )


def test_example_3_1():
    G = PolynomialMatrix([[[1, 1]], [[1, 0]], [[1, 0]]])
    same, first, _ = G.commute()
    assert_array_equal(same.coefficients, G.coefficients)  # G′₁₁ and G′₂₂
    assert_array_equal(first.coefficients, [[[-1, 0]], [[-2, 0]]])  # G′₂₁ = [−2q − 1, 0]


def test_commutation_rules_hold_on_signals(rng):
    G = PolynomialMatrix(rng.standard_normal((4, 1, 1)))
    a, b = 0.7, -0.4  # φ = exp(a t) and z = exp(b t), or their samples
    assert_allclose(G(b), sum(P(a + b) * a**k for k, P in enumerate(G.commute())))
    delayed = enumerate(G.commute(discrete=True))
    assert_allclose(G(np.exp(b)), sum(P(np.exp(a + b)) * np.exp(-a * k) for k, P in delayed))


def test_prints_legibly():
    P = PolynomialMatrix([[[1, 0]], [[-2, 0]], [[0.5, 0]]])
    assert "1 - 2 q + 0.5 q²" in repr(P) and "<td>1 - 2 q + 0.5 q²</td>" in P._repr_html_()


def test_zeros_and_left_inverse(rng):
    H = PolynomialMatrix(rng.standard_normal((2, 4, 2)))
    inverse = polynomial.solve_left(H, PolynomialMatrix(np.eye(2)), 5)
    assert_allclose(inverse(1.7) @ H(1.7), np.eye(2), atol=1e-10)
    assert not len(polynomial.zeros(H))
    assert_allclose(polynomial.zeros(H @ [np.diag([3, 1]), np.diag([1, 0])]), [-3])


@pytest.mark.parametrize("bad", [[1, 2], [[np.nan]], "q", [[1j]]])
def test_bad_coefficients(bad):
    with pytest.raises(AemfError, match="coefficients"):
        PolynomialMatrix(bad)
