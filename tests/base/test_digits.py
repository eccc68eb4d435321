import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aemf.base import digits


@pytest.mark.parametrize(
    "found, expected",
    [
        (digits.percent(-0.100213, 0.0012), "-10.02 %"),
        (digits.percent(-1e-9, 0.01), "+0.0 %"),
        (digits.percent(0.5, 0.000996), "+50.00 %"),
        (digits.percent(math.nan, math.nan), "-"),
        (digits.percent_size(0.00123), "0.12 %"),
        (digits.interval_text("a", -0.1026, -0.0978, 0.0012), "-10.26 to -9.78 %"),
        (digits.with_error(44.9873, 0.1612), "44.99 ± 0.16"),
        (digits.with_error(5.021e-5, 1.1e-6), "(5.02 ± 0.11)e-05"),
        (digits.p_statement(0.0), "p < 1e-6"),
        (digits.p_statement(0.4321), "p = 0.43"),
    ],
)
def test_examples(found, expected):
    assert found == expected


@settings(derandomize=True, deadline=None)
@given(st.floats(-100, 100), st.floats(1e-6, 0.9))
def test_rounding_costs_a_twentieth_of_the_error_at_most(fault, error):
    shown = float(digits.percent(fault, error).removesuffix(" %")) / 100
    assert abs(shown - fault) <= 0.051 * error


def test_tables_are_rounded_and_frames_are_not(estimator, log, rng):
    estimate = estimator.estimate(log(2000, rng=rng))
    assert str(estimate).startswith("A change is detected") and "p < 1e-6" in str(estimate)
    assert digits.percent(estimate["mass"], estimate.stderr[1]) in str(estimate)
    assert (estimate.to_pandas()["estimate"] == estimate.faults).all()
