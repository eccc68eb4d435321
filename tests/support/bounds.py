"""The Cramér–Rao bound of an output-error problem, by differences on any simulator."""

import numpy as np


def output_error_bound(simulate, truth, noise_std):
    """The standard errors of `truth`, whose last entries may be initial states or offsets.

    `simulate` gives the good readings alone, as one array. `noise_std` may hold one for each.
    """
    truth = np.asarray(truth, float)
    steps = 1e-6 * np.where(truth != 0, np.abs(truth), 1)
    slopes = [
        (simulate(truth + h) - simulate(truth - h)) / (2 * step * noise_std)
        for h, step in zip(np.diag(steps), steps)
    ]
    root = np.linalg.qr(np.transpose(slopes), mode="r")
    norms = np.linalg.norm(root, axis=0) + 1e-300
    return np.linalg.norm(np.linalg.pinv(root / norms, rcond=1e-9), axis=1) / norms


def assert_at_the_bound(estimates, truth, bound):
    """Physical values: unbiased, calibrated, and with errors within 1.2 times the bound."""
    found = np.array([list(estimate.parameters.values()) for estimate in estimates])
    scores = (found[..., 0] - truth[: found.shape[1]]) / found[..., 1]
    ratios = np.median(found[..., 1], axis=0) / bound[: found.shape[1]]
    assert all(estimate.converged for estimate in estimates)
    assert np.abs(scores).max() < 4.2, scores
    assert np.abs(scores.mean(0)).max() < 3.5 / np.sqrt(len(scores)), scores
    assert np.sqrt(np.mean(scores**2)) < 1 + 2.5 / np.sqrt(len(scores)), scores
    assert ((ratios > 0.85) & (ratios < 1.2)).all(), ratios
