"""`Record.starting_at`."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from aemf import DAESystem, FaultEstimator, NonlinearSystem, Record
from tests.support import measured, rigs
from tests.support.bounds import output_error_bound

DT, NOISE = 0.03, 0.005
TIMES = DT * np.arange(100)


def intermediate(k1, k2, charge=5.0, at_first=0.0):
    """B of the reaction A → B → C. Alone, it fits two pairs of rates equally well."""
    made = charge * k1 / (k2 - k1) * (np.exp(-k1 * TIMES) - np.exp(-k2 * TIMES))
    return made + at_first * np.exp(-k2 * TIMES)


def reaction(linear):
    def build(k1, k2):
        return control.ss([[-k1, 0], [k1, -k2]], [[1], [0]], [[0, 1]], 0)

    def rates(t, x, u, p):
        return [-p["k1"] * x[0], p["k1"] * x[0] - p["k2"] * x[1]]

    nominal = {"k1": 4.0, "k2": 3.0}
    if linear:
        return DAESystem.from_parameters(build, nominal, noise_std=NOISE)
    plant = control.nlsys(
        rates, lambda t, x, u, p: x[1], inputs=0, outputs=1, states=2, params=nominal
    )
    return NonlinearSystem(plant, noise_std=NOISE)


@pytest.fixture
def record(rng):
    return Record(intermediate(2, 3) + rng.normal(0, NOISE, len(TIMES)), None, DT)


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize(
    ("state", "std", "uncertain"),
    [([5, 0], 0, [0, 0]), ([5, np.nan], 0, [0, 1e3]), ([5, 0], [0.02, 0], [0.02, 0])],
)
def test_it_rules_out_the_mirror_image_and_meets_the_bound(linear, state, std, uncertain, record):
    estimate = FaultEstimator(reaction(linear), dt=DT).estimate(record.starting_at(state, std))
    values, stderr = np.transpose(list(estimate.parameters.values()))

    def readings_and_prior(z):
        return np.r_[intermediate(*z), NOISE * z[2:] / (np.array(uncertain) + 1e-7)]

    bound = output_error_bound(readings_and_prior, np.array([2.0, 3, 5, 0]), NOISE)[:2]
    assert (np.abs(values - [2, 3]) < 4 * stderr).all()
    assert_allclose(stderr / estimate.noise_level, bound, rtol=0.05)


def test_only_a_later_part_forgets_it(record):
    estimator, known = FaultEstimator(reaction(True), dt=DT), record.starting_at([5, 0])
    assert estimator.estimate(known[:80].relative_to())["k1"] == pytest.approx(-0.5, abs=0.01)
    assert_allclose(estimator.estimate(known[5:]).faults, estimator.estimate(record[5:]).faults)


def test_a_start_that_cannot_be_used_is_refused(record, rng):
    with pytest.raises(aemf.AemfError, match="model has 2 states"):
        FaultEstimator(reaction(False), dt=DT).estimate(record.starting_at([1, 2, 3]))
    with pytest.raises(aemf.AemfError, match="negative"):
        record.starting_at(0, std=-1)
    with pytest.raises(aemf.AemfError, match="Give NaN"):
        record.starting_at([np.inf, 0])
    estimator = FaultEstimator(rigs.lag_model(), dt=rigs.LAG_DT, signatures={"K": [np.sin]})
    with pytest.raises(aemf.AemfError, match="Leave out starting_at"):
        estimator.estimate(rigs.exact_lag_record(rng).starting_at(0))


@pytest.mark.slow
@pytest.mark.parametrize("as_a_table", [False, True])
@pytest.mark.parametrize("cell", ["B0005", "B0006"])
def test_the_measured_batteries_give_their_capacity(cell, as_a_table):
    """Every discharge begins with a full cell. A table has a kink at each of its entries."""
    frames, capacities = measured.discharges(cell), measured.capacities()[cell]
    system, errors = measured.battery_model(frames[0], capacities[0], as_a_table=as_a_table), []
    for cycle in range(0, 168, 12):
        log = measured.discharge_log(frames[cycle])
        estimate = FaultEstimator(system, dt=log.dt).estimate(log.starting_at(1))
        errors.append(1 + estimate["capacity"] - capacities[cycle] / capacities[0])
        assert estimate.converged
        assert all(outlier.sample < len(log) / 2 for outlier in estimate.outliers)  # not the knee
    assert np.sqrt(np.mean(np.square(errors))) < 0.01


@pytest.mark.slow
def test_a_fit_that_starts_at_its_own_optimum_converges_and_calibrates():
    frames, capacities = measured.discharges("B0005"), measured.capacities()["B0005"]
    system = measured.battery_model(frames[0], capacities[0], as_a_table=True)
    for cycle in range(1, 6):
        log = measured.discharge_log(frames[cycle]).starting_at(1)
        first = FaultEstimator(system, dt=log.dt).estimate(log)
        there = FaultEstimator(system.at(first.faults), dt=log.dt)
        again = there.estimate(log)
        assert again.converged and (np.abs(again.faults) < first.stderr).all()
        assert there.calibrate(log).baseline.runs == 1
