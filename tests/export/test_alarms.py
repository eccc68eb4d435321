"""The compiled monitor beside the stream: on the host under sanitizers, and on a Cortex-M4."""

import control
import numpy as np
import pytest

import aemf
from tests.support import exported, plants, rigs
from tests.support.compiled import Compiled, Emulated, rows_of, switches
from tests.support.marks import slow

BOTH = ["double", "single"]


def assert_same_on_all(watched, precision, kind=Compiled, least=1):
    monitor = kind(watched.estimator, precision, **watched.settings)
    assert sum(map(monitor.assert_same_alarms, watched.logs)) >= least
    return monitor


@pytest.mark.slow
@pytest.mark.parametrize("precision", BOTH)
@pytest.mark.parametrize("rig", ["heater", "incubator", "flights", "cart"])
def test_the_same_alarms_on_measured_rigs_and_the_cart(rig, precision):
    assert_same_on_all(getattr(exported, rig)(), precision, least=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "stroke, with_a_baseline, precision",
    [(0.02, False, "double"), (0.02, True, "double"), (0, True, "single")],
)
def test_the_same_alarms_on_the_gantry(stroke, with_a_baseline, precision):
    assert_same_on_all(exported.stage(stroke, with_a_baseline), precision, least=3)


@pytest.mark.parametrize("seed", [4, *(slow(seed) for seed in range(5, 21))])
def test_the_same_alarms_on_random_plants(seed):
    assert_same_on_all(exported.random_rig(seed), BOTH[seed % 2])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["drum_boiler", "j100_jet_engine"])
def test_a_large_plant_that_is_faulty_from_the_start(name, rng):
    case = plants.shared_case(name)
    estimator = aemf.FaultEstimator(case.system(), dt=case.dt, window=200)
    assert Compiled(estimator).assert_same_alarms(rows_of(case.record(rng))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("has_inputs", [False, True], ids=["no inputs", "no states"])
def test_plants_that_lack_something(has_inputs, rng):
    def build(a):
        return control.ss([], [], [], a, 1) if has_inputs else control.ss(a, 1, 1, 0, 1, inputs="w")

    noise = {"noise_std": 0.1, "process_noise": None if has_inputs else {"w": 1.0}}
    estimator = aemf.FaultEstimator(
        aemf.DAESystem.from_parameters(build, {"a": 0.8}, **noise), window=200
    )
    inputs = rng.standard_normal((int(has_inputs), 4000))
    log = estimator.simulate(inputs, faults={"a": lambda t: -0.8 * (1500 < t < 2500)}, rng=rng)
    assert Compiled(estimator).assert_same_alarms(rows_of(log)) == 2


@pytest.mark.slow
@pytest.mark.parametrize("precision", BOTH)
@pytest.mark.parametrize("rig", ["heater", "cart"])
def test_the_same_alarms_on_a_cortex_m4_in_16_kb(rig, precision):
    estimator, logs, settings = getattr(exported, rig)()
    monitor = assert_same_on_all(
        exported.Watched(estimator, logs[-2:], settings), precision, Emulated
    )
    assert monitor.state_bytes + monitor.stack_bytes <= 16_000
    assert monitor.stated_bytes("The stack") > monitor.stack_bytes > 500


@pytest.mark.slow
def test_single_precision_is_still_right_after_1e8_samples(rng):
    """One healthy stretch repeats. A fault then raises its alarm as it does in a young monitor."""
    estimator, period = aemf.FaultEstimator(rigs.lag_model(), dt=0.05, window=400), 50_000
    u = np.tile(rigs.binary(rng, period, 20, 60), 3)
    clean, noise = rigs.lag_from([2, 5, 0], u, 0.05), 0.02 * rng.standard_normal(period)
    healthy = np.c_[clean[-period:] + noise, u[-period:]]
    faulty = healthy.copy()
    faulty[20_000:30_000, 0] *= 1.03
    monitor = Compiled(estimator, "single", ["-O2"], false_alarm_every=1e12)
    found = monitor.run(faulty, after=healthy, repeats=2000)
    young = switches(monitor.streamed(np.vstack([healthy] * 4 + [faulty]))[1].alarm) - 4 * period
    assert found.watching.all() and len(young) == 2
    assert np.abs(found.samples[1:] - 2000 * period - young).max() <= monitor.look
    assert found.samples[1] > 1e8 and found.alarm.tolist() == [0, 1, 0]
