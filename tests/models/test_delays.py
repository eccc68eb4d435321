import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import aemf
from aemf import AemfError, DAESystem, FaultEstimator, Record
from tests.support import rigs

DT, FINE = 0.1, 10
DELAYS = [{"a": 0.03}, {"a": 1.3, "b": 0.27}, {"p": 0.04, "q": 0.3}, {"b": 0.16, "q": 0.27}]


def two_by_two(K=1.0, damping=0.4):
    A, B = [[0, 1], [-4, -damping]], [[0.3, 0], [K, -2]]
    return control.ss(A, B, np.eye(2), [[0, 0], [0.5, 0]], inputs=["a", "b"], outputs=["p", "q"])


def on_a_fine_grid(plant, u, delays, hold):
    """Every delay is a whole number of steps there. The first input must be zero."""
    time = np.arange(u.shape[1] * FINE) * DT / FINE

    def late(row, name):
        return np.r_[np.zeros(round(delays.get(name, 0) / DT * FINE)), row][: len(row)]

    fine = np.repeat(u, FINE, 1)
    if hold == "foh":
        fine = [np.interp(time, time[::FINE], row) for row in u]
    fine = np.array([late(row, name) for row, name in zip(fine, "ab")])
    matrices = plant.A, plant.B, plant.C, plant.D
    y = signal.lsim(matrices, fine.T, time, interp=hold == "foh")[1].T
    return np.array([late(row, name)[::FINE] for row, name in zip(y, "pq")])


@pytest.fixture
def u(rng):
    return np.pad(rng.standard_normal((2, 299)), ((0, 0), (1, 0)))


@pytest.mark.parametrize("hold", ["zoh", "foh"])
@pytest.mark.parametrize("delays", DELAYS)
def test_simulation_is_exact(delays, hold, u):
    system = DAESystem.from_parameters(two_by_two, {"K": 1.0}, delays=delays)
    expected = on_a_fine_grid(two_by_two(1.2), u, delays, hold)
    for run in (
        system.simulate(u, dt=DT, faults=[0.2], noise=False, input_hold=hold),
        system.sample(DT, input_hold=hold).simulate(u, faults=[0.2], noise=False),
    ):
        assert_allclose(run.outputs, expected, atol=1e-10)


@pytest.mark.parametrize("lost", [0, 0.4])
@pytest.mark.parametrize("hold", ["zoh", "foh"])
def test_delays_are_estimated_exactly(hold, lost, u, rng):
    nominal = {"K": 1.0, "late": 0.25, "read": 0.12}
    delays = {"a": 0.02, "b": "late", "p": "read"}
    system = DAESystem.from_parameters(two_by_two, nominal, delays=delays)
    y = on_a_fine_grid(two_by_two(1.2), u, {"a": 0.02, "b": 0.37, "p": 0.06}, hold)
    y[rng.random(y.shape) < lost] = np.nan
    record = Record(y, u, DT, missing="bridge")[50:]  # earlier inputs are still on their way
    found = FaultEstimator(system, dt=DT, input_hold=hold).estimate(record).parameters
    assert_allclose([value for value, _ in found.values()], [1.2, 0.37, 0.06], rtol=1e-5)


def test_a_discrete_plant_takes_whole_samples(u):
    plant = two_by_two().sample(DT)
    system = DAESystem.from_state_space(plant, {}, delays={"a": 0.2, "q": 0.1})
    expected = on_a_fine_grid(two_by_two(), u, {"a": 0.2, "q": 0.1}, "zoh")
    assert_allclose(system.simulate(u, noise=False).outputs, expected, atol=1e-10)
    with pytest.raises(AemfError, match="whole numbers of samples"):
        DAESystem.from_state_space(plant, {}, delays={"a": 0.25})


def test_a_track_follows_a_delay(rng):
    u = rigs.binary(rng, 3000, 20, 30)
    before, after = (rigs.late_lag_outputs(u, 2.0, 5.0, delay) for delay in (0.53, 0.87))
    y = np.r_[before[:1200], after[1200:]] + 0.02 * rng.standard_normal(3000)
    estimator = FaultEstimator(rigs.lag_model(delay=0.53), dt=DT, window=500)
    track, stream = estimator.track(Record(y, u, DT)), estimator.stream()
    for sample, truth in ((1150, 0), (-1, 0.87 / 0.53 - 1)):
        assert (np.abs(track.faults[:, sample] - [0, 0, truth]) < 4 * track.stderr[:, sample]).all()
    assert_allclose([stream.update(*z) for z in zip(y, u)][-1].faults, track.faults[:, -1], 1e-6)


def test_a_design_predicts_the_errors_of_a_delayed_plant(rng):
    estimator = FaultEstimator(rigs.lag_model(delay=1.33), dt=DT)
    design = aemf.InputDesigner(estimator, period=200).design(aemf.AmplitudeLimit(-1, 1))
    u = design.signal(4000)[0]
    y = rigs.late_lag_outputs(u, 2.0, 5.0, 1.33) + 0.02 * rng.standard_normal(4000)
    assert_allclose(estimator.estimate(Record(y, u, DT)).stderr, design.stderr(4000 * DT), rtol=0.1)


@pytest.mark.parametrize(
    "given, message",
    [
        ({"delays": {"c": 1}}, "unknown name 'c'"),
        ({"delays": {"a": -1}}, "0 or more"),
        ({"delays": {"a": "lag"}}, "no parameter"),
        ({"delays": [1]}, "must be a Mapping"),
        ({"bounds": {"K": (2, None)}}, "outside"),
        ({"bounds": {"K": (1, 1)}}, "must be below"),
        ({"bounds": {"K": 0}}, "least, most"),
        ({"bounds": {"k": (0, 1)}}, "unknown name 'k'"),
    ],
)
def test_bad_delays_and_bounds(given, message):
    with pytest.raises(AemfError, match=message):
        DAESystem.from_parameters(two_by_two, {"K": 1.0}, **given)
