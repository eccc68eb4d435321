"""The tests that rest on a baseline, on estimates that are drawn directly."""

import numpy as np
import pytest
from scipy import stats

from aemf.baseline.spread import Spread, p_value_of_any
from aemf.calibration.windows import learn_window_spreads
from tests.support.marks import slow


def draw(rng, runs, wander, own):
    """A spread learnt from `runs`, and a new healthy estimate less their mean."""
    estimates = rng.multivariate_normal(np.zeros(len(own)), wander + own, runs + 1)
    spread = Spread(
        runs - 1, 1 / runs, np.atleast_2d(np.cov(estimates[1:].T)), own, (), run_length=1000
    )
    return spread, estimates[0] - estimates[1:].mean(0)


def each_p_value(spread, faults, own):
    window = spread.of_record(1000)
    variances = spread.along_faults(own.diagonal(), window)
    return spread.p_values(np.abs(faults), variances, 1000, window.dof)


def test_one_fault_has_students_prediction_interval(rng):
    own = np.array([[1e-6]])
    spread, faults = draw(rng, 5, np.eye(1), own)
    t = abs(faults[0]) / np.sqrt(spread.between_runs[0, 0] * (1 + 1 / 5))
    assert each_p_value(spread, faults, own)[0] == pytest.approx(2 * stats.t.sf(t, 4), rel=0.01)


@pytest.mark.parametrize("runs, hotelling", [(3, False), (8, False), (30, True)])
@pytest.mark.parametrize("draws, margin", [(500, 0.035), slow(800, 0.03)])
def test_the_rate_holds_from_few_runs(rng, runs, hotelling, draws, margin):
    wander, own = np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 4]]), 0.02 * np.eye(3)
    p_values = []
    for _ in range(draws):
        spread, faults = draw(rng, runs, wander, own)
        assert spread.suits_hotelling == hotelling
        if hotelling:
            p_values.append(spread.hotelling_p_value(faults, own, spread.of_record(1000)))
        else:
            p_values.append(p_value_of_any(each_p_value(spread, faults, own)))
    assert np.mean(np.array(p_values) < 0.1) == pytest.approx(0.1, abs=margin)


def test_the_windows_spread_is_found(rng):
    """Noise of twice the stated variance; and a gain that is drawn anew every 256 samples."""
    regressor = rng.standard_normal(2**16) * np.repeat(rng.uniform(0.1, 2, 256), 256)
    gain = 0.3 * np.repeat(rng.standard_normal(256), 256)
    residual = gain * regressor + np.sqrt(2) * rng.standard_normal(2**16)
    rows = np.array([regressor, residual]).T[:, None]
    learnt = {window.length: window for window in learn_window_spreads([rows], offsets=0)}
    assert 1.6 < learnt[64].inflation < 3.5 and 0.22 < np.sqrt(learnt[64].variances[0]) < 0.42
    assert learnt[4096].variances[0] < learnt[256].variances[0] / 4

    rows[:, 0, 1] = rng.standard_normal(2**16)
    ideal = learn_window_spreads([rows], offsets=0)
    assert np.median([window.inflation for window in ideal]) == 1
