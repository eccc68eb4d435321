"""Trends and forecasts, from series whose truth is known."""

import numpy as np
import pytest
from scipy import stats

from tests.support import life
from tests.support.life import written_history
from tests.support.marks import slow


@pytest.fixture
def path(tmp_path):
    return tmp_path / "history.csv"


@pytest.mark.parametrize("shape", life.WEAR)
def test_wear_without_noise_is_extended_exactly(path, shape):
    times = np.linspace(0, 600, 61)
    history = written_history(path, times, -0.2 * life.WEAR[shape](times / 1000), 1e-5)
    assert history.time_to("K", -0.2).time == pytest.approx(1000, rel=0.01)
    assert history.trend("K").since == pytest.approx(200 * ("fifth" in shape), abs=10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shapes", [list(life.WEAR)[:2], list(life.WEAR)[2:]], ids=["steady", "faster"]
)
def test_intervals_hold_the_end_about_as_often_as_they_say(rng, path, shapes):
    held = []
    for shape in 75 * shapes:
        history, end = life.worn(rng, path, life.WEAR[shape])
        earliest, latest = history.time_to("K", -0.2).interval
        held.append(earliest <= end <= latest)
    assert 0.85 <= np.mean(held) <= 0.97


@pytest.mark.parametrize("histories, correlation", [(8, 0), slow(150, 0), slow(50, 0.5)])
def test_no_trend_is_found_where_there_is_none(rng, path, histories, correlation):
    for _ in range(histories):
        history = life.unworn(rng, path, correlation)
        assert not history.trend("K").changed and history.time_to("K", -0.2).time == np.inf


def test_without_a_trend_the_rate_is_the_regression_line_s(rng, path):
    times, values = np.sort(rng.uniform(0, 500, 80)), rng.uniform(-0.01, 0.01, 80)
    trend, line = (
        written_history(path, times, values, 0.006).trend("K"),
        stats.linregress(times, values),
    )
    assert (trend.rate, trend.stderr) == pytest.approx((line.slope, line.stderr), rel=0.02)
    assert np.isnan(trend.since)


def test_a_step_is_a_change_that_leads_nowhere(rng, path):
    values = -0.05 * (np.arange(60) >= 25) + 0.003 * rng.standard_normal(60)
    history = written_history(path, range(60), values, 0.003)
    trend = history.trend("K")
    assert trend.changed and 24 <= trend.since <= 25 and trend.rate == 0 and "step" in str(trend)
    assert history.time_to("K", -0.2).time == np.inf


def test_a_limit_that_has_been_passed_lies_in_the_past(rng, path):
    noise = 0.005 * rng.standard_normal(60)
    forecast = written_history(path, range(60), noise - 0.005 * np.arange(60), 0.005).time_to(
        "K", -0.2
    )
    assert forecast.time == pytest.approx(40, abs=1) and "had reached" in str(forecast)
    assert written_history(path, range(60), noise - 0.3, 0.005).time_to("K", -0.2).time == 0


def test_one_wild_run_changes_little(rng, path):
    values = -0.001 * np.arange(80) + 0.003 * rng.standard_normal(80)
    values[70] = 0.5
    assert written_history(path, range(80), values, 0.003).time_to("K", -0.2).time == pytest.approx(
        200, rel=0.1
    )


def test_units_of_time_and_a_long_history_do_not_matter(rng, path):
    times = np.arange(5000.0)
    values = -2e-5 * times + 0.01 * rng.standard_normal(5000)
    plain = written_history(path, times, values, 0.01).time_to("K", -0.2)
    stamped = written_history(path, 1.7e9 + 3600 * times, values, 0.01).time_to("K", -0.2)
    assert (stamped.time - 1.7e9) / 3600 == pytest.approx(plain.time, rel=1e-3)
    assert plain.time == pytest.approx(10_000, rel=0.03)


@pytest.mark.parametrize("times", [[0, 1, 2, 3], [0, 0, 0, 5], [0, 5, 5, 5]])
@pytest.mark.parametrize("values", [[0, 0, 0, 0], [0, -0.01, -0.02, -0.03]])
def test_the_least_history_gives_an_answer(path, times, values):
    history = written_history(path, times, values, 0.0)
    assert np.isfinite(history.trend("K").rate) and history.time_to("K", -0.2).interval[0] > 3
