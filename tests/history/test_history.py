"""From records to a history, and what it says."""

import datetime
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import aemf
from aemf import AemfError, AemfWarning, History
from tests.support import life
from tests.support.life import cold_motor, motor_record, warm_motor


@pytest.fixture(scope="module")
def days():
    rng = np.random.default_rng(4)
    return [motor_record(rng, rng.uniform(20, 60), K=-0.002 * day) for day in range(12)]


@pytest.fixture(scope="module")
def history(days):
    return warm_motor().history(days)


def test_each_row_is_that_run_s_estimate(days, history):
    estimate, frame = warm_motor().estimate(days[5]), history.to_pandas()
    assert len(history) == 12 and history.times.tolist() == list(range(12))
    assert_array_equal(
        [history.faults[:, 5], history.stderr[:, 5]], [estimate.faults, estimate.stderr]
    )
    assert frame.loc[5, "K"] == history["K"][5] == estimate["K"] and frame.familiar.all()
    assert frame.loc[5, "temperature"] == days[5].conditions["temperature"]


def test_adding_in_any_order_gives_the_same(days, history):
    added = History()
    for day in (3, 0, 2, 1):
        added.add(warm_motor().estimate(days[day]), day)
    added.add(warm_motor().estimate(days[4]))
    assert added.to_pandas().equals(history.to_pandas().head(5))


def test_it_prints_and_draws_its_trends(history):
    assert [history.trend(name).changed for name in history.names] == [False, True, False]
    forecast = history.time_to("K", -0.05)
    assert forecast.interval[0] < 25 < forecast.interval[1] and "'K' reaches -5 %" in str(forecast)
    assert history.time_to("K", 0.05).time == history.time_to("R", -0.05).time == np.inf
    assert "not heading" in str(history.time_to("R", -0.05)) and "12 runs" in str(history)
    panels = history.plot(limits={"K": -0.05})
    labels = [panel.get_legend_handles_labels()[1] for panel in panels]
    assert labels[0] == ["runs"] and len(labels[1]) == 4
    assert panels[1].get_xlim()[1] > forecast.time


def test_dates_give_dates(days, history):
    start = datetime.datetime(2025, 3, 1)
    dated = warm_motor().history(days, pd.date_range(start, periods=12))
    ahead = dated.time_to("K", -0.05).time - start
    assert ahead / datetime.timedelta(days=1) == pytest.approx(
        history.time_to("K", -0.05).time, abs=0.01
    )
    assert dated.trend("K").rate == pytest.approx(history.trend("K").rate, rel=1e-4)
    assert dated.to_pandas().index[-1] == pd.Timestamp("2025-03-12") and "2025-03-" in str(dated)
    assert dated.plot()[-1].get_xlabel() == "date"
    with pytest.raises(AemfError, match="times are dates"):
        dated.add(warm_motor().estimate(days[0]), 12)


def test_threads_give_the_same(days, history):
    with ThreadPoolExecutor(2) as executor:
        assert_allclose(warm_motor().history(days, executor=executor).faults, history.faults)


@pytest.mark.slow
def test_processes_and_dask_give_the_same(days, history):
    distributed = pytest.importorskip("dask.distributed")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_allclose(warm_motor().history(days, executor=executor).faults, history.faults)
    with distributed.Client(processes=False, dashboard_address=None) as client:
        for executor in (client, client.get_executor()):
            assert_allclose(warm_motor().history(days, executor=executor).faults, history.faults)


def test_a_run_that_gives_nothing_or_is_unfamiliar_is_kept_and_said(days, rng):
    at_rest = aemf.Record(life.NOISE[:, None] * rng.normal(size=(2, 500)), np.zeros(500), life.DT)
    with pytest.warns(AemfWarning, match=r"1 of 7 records lack an estimate: NaN. records\[5\]"):
        records = [*days[:5], at_rest.under(temperature=30), motor_record(rng, 75)]
        history = warm_motor().history(records)
    assert np.isnan(history["K"]).tolist() == [False] * 5 + [True, False]
    assert "1 of these 6 runs are unlike" in str(history.trend("K"))


def test_mistakes(days, history, rng):
    for mistake, message in [
        (lambda: history.add(cold_motor().estimate(motor_record(rng))), "begin a new history"),
        (lambda: history.add({"K": 0.1}), "Estimate"),
        (lambda: history.add(warm_motor().estimate(days[0]), np.nan), "must be a number"),
        (lambda: history.trend("J"), "'R', 'K', 'b'"),
        (lambda: history.time_to("K", -20), "-0.2 for a fall of 20 %"),
        (lambda: history.time_to("K", -0.2, confidence=90), "confidence"),
        (lambda: warm_motor().history(days, [1, 2]), "2 entries for 12 records"),
        (lambda: warm_motor().history(days[:3]).trend("K"), "needs 4 runs"),
        (lambda: warm_motor().history(days, executor=4), "executor must be"),
        (lambda: History().save("nothing.csv"), "empty"),
    ]:
        with pytest.raises(AemfError, match=message):
            mistake()
    assert len(history) == 12


@pytest.mark.slow
def test_slow_wear_is_one_trend_and_no_flicker(rng):
    records = [motor_record(rng, K=-1e-4 * max(day - 30, 0)) for day in range(180)]
    growing, found = History(), []
    for record in records:
        growing.add(cold_motor().estimate(record))
        if len(growing) % 10 == 0:
            found.append(growing.trend("K").changed)
    assert found == sorted(found) and not found[2] and found[11]
    trend, (earliest, latest) = growing.trend("K"), growing.time_to("K", -0.03).interval
    assert trend.rate == pytest.approx(-1e-4, abs=2 * trend.stderr) and 0 < trend.since < 60
    assert 250 < earliest < 330 < latest < 400
    assert not growing.trend("R").changed and not growing.trend("b").changed
    assert cold_motor().estimate(records[:20]).diagnose().explained


@pytest.mark.slow
def test_the_measured_cells_ends_of_life():
    errors, held = np.transpose(
        [x for name in ("B0005", "B0006") for x in life.cell_forecasts(name)]
    )[-2:]
    assert np.median(errors) <= 0.12 and held.sum() >= 5
