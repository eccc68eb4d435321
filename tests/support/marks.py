"""A Monte Carlo test comes in two sizes: a quick one, and a sharper one under the `slow` marker."""

import pytest


def slow(*values):
    """One case of `pytest.mark.parametrize` that only ``pytest -m slow`` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)
