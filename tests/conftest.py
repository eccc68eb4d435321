import os
from dataclasses import replace

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the tests run side by side
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "agg")

import matplotlib.pyplot as plt  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

import aemf  # noqa: E402
from aemf.numerics.least_squares import Stop, least_squares  # noqa: E402
from tests.support.reference import DT, SMALL, cart_outputs  # noqa: E402


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def cart():
    return aemf.examples.pendulum_cart()


@pytest.fixture(scope="session")
def pipeline(cart):
    return aemf.Pipeline.fit(cart, dt=DT, window=400, period=40, limits=aemf.EnergyLimit(40))


@pytest.fixture(scope="session")
def paper(cart):
    given = {"limits": aemf.EnergyLimit(40), "method": "polynomial", "poles": [-10, -20, -30]}
    return aemf.Pipeline.fit(cart, dt=DT, window=400, period=40, **given)


@pytest.fixture(scope="session")
def estimator(pipeline):
    return pipeline.estimator


@pytest.fixture(scope="session")
def log(pipeline):
    """Records of the cart under its designed input, from the separate simulator."""

    def make(samples, faults=SMALL, rng=None, **experiment):
        u = pipeline.design.signal(samples)
        y = cart_outputs(faults, u, **experiment)
        return aemf.Record(y if rng is None else y + rng.standard_normal(y.shape), u, DT)

    return make


@pytest.fixture
def never_converging(monkeypatch):
    """Every descent ends as if it had used up its trials."""

    def exhausted(*arguments):
        return replace(least_squares(*arguments), stop=Stop.EXHAUSTED)

    monkeypatch.setattr("aemf.fit.descent.least_squares", exhausted)
