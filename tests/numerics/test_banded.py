"""The band against dense linear algebra on the same equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from aemf.numerics import banded
from aemf.numerics.banded import Chain, Smoother, innovations, times

NODES, STATES, OUTPUTS, NOISES = 25, 3, 2, 4


def random_chain(rng, *, free, varying):
    def matrices(columns):
        return rng.standard_normal((NODES if varying else 1, STATES + OUTPUTS, columns))

    on_states, measured = matrices(STATES), rng.random((NODES, OUTPUTS)) > 0.15
    on_states[:, :STATES] *= 0.4
    return Chain(on_states, matrices(free), matrices(NOISES), measured)


def written_out(chain, known):
    """The readings' equations ``0 = X [x₀; v] + W w + c``, with the states eliminated."""
    free = chain.on_free.shape[2]
    rows = np.eye(STATES + NODES * (free + NOISES) + 1)
    state, v, w, one = np.split(rows, np.cumsum([STATES, NODES * free, NODES * NOISES]))
    v, w, equations = v.reshape(NODES, free, len(rows)), w.reshape(NODES, NOISES, -1), []
    for k in range(NODES):
        A, B, G = (matrix[k % len(matrix)] for matrix in chain.matrices)
        result = A @ state + B @ v[k] + G @ w[k] + known[k, :, None] * one
        state = result[:STATES]
        equations.extend(result[STATES:][chain.measured[k]])
    X, W, c = np.split(np.array(equations), [STATES + NODES * free, -1], axis=1)
    return X, W, c[:, 0]


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("free", [0, 1])
def test_the_smoother_finds_the_least_noise(rng, free, varying):
    chain = random_chain(rng, free=free, varying=varying)
    known = rng.standard_normal((1, NODES, STATES + OUTPUTS))
    X, W, c = written_out(chain, known[0])
    unaffected = null_space(X.T).T
    found = Smoother(chain).solve(known)
    assert_allclose(
        found.noise.ravel(), np.linalg.pinv(unaffected @ W) @ unaffected @ -c, atol=1e-6
    )

    sides = (known + sum(map(times, chain.matrices, found[:3])))[0]
    assert_allclose(sides[:-1, :STATES], found.states[0, 1:], atol=1e-8)
    assert_allclose(sides[:, STATES:][chain.measured], 0, atol=1e-8)


@pytest.mark.parametrize("growth", [0.25, 30])
def test_condensing_changes_nothing(rng, monkeypatch, growth):
    """The last group is short, an input is lost twice, and one chain is far from stable."""
    states, nodes = 12, 43
    on_states, on_free, on_noise = (
        rng.standard_normal((nodes, states + OUTPUTS, columns)) for columns in (states, 1, 14)
    )
    on_states[:, :states] *= growth
    on_free[~np.isin(np.arange(nodes), [0, 20])] = 0
    chain = Chain(on_states, on_free, on_noise, rng.random((nodes, OUTPUTS)) > 0.15, prior=1.0)
    known, condensed = rng.standard_normal((2, nodes, states + OUTPUTS)), Smoother(chain)
    monkeypatch.setattr(banded, "_MOST_CONDENSED", 1)
    plain = Smoother(chain)
    assert condensed.log_det == pytest.approx(plain.log_det)
    for ours, expected in zip(condensed.solve(known), plain.solve(known)):
        assert_allclose(ours, expected, atol=1e-9)


def test_the_log_determinant_is_that_of_the_readings_covariance(rng):
    chain, ours, dense = random_chain(rng, free=0, varying=True), [], []
    for gains in rng.uniform(0.3, 3, (3, NOISES)):
        scaled = chain._replace(on_noise=chain.on_noise * gains)
        X, W, _ = written_out(scaled, np.zeros((NODES, STATES + OUTPUTS)))
        unaffected = null_space(X.T).T @ W
        ours.append(Smoother(scaled).log_det)
        dense.append(np.linalg.slogdet(unaffected @ unaffected.T)[1])
    assert_allclose(np.diff(ours), np.diff(dense), atol=1e-6)


def test_each_nodes_innovations_hold_what_its_readings_add_to_the_cost(rng):
    chain = random_chain(rng, free=0, varying=True)
    known = rng.standard_normal((1, NODES, STATES + OUTPUTS))
    white = innovations(chain, Smoother(chain).solve(known).noise)[0]
    X, W, c = written_out(chain, known[0])
    for node in range(4, NODES, 5):
        so_far = slice(chain.measured[: node + 1].sum())
        unaffected = null_space(X[so_far].T).T
        noise = np.linalg.pinv(unaffected @ W[so_far]) @ unaffected @ c[so_far]
        assert np.nansum(white[: node + 1] ** 2) == pytest.approx(noise @ noise, rel=1e-4)
    assert np.isfinite(white).sum() == chain.measured.sum() - STATES
