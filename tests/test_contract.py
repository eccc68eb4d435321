"""What holds for every public object."""

import copy
import inspect
import pickle

import control
import numpy as np
import pytest

import aemf
from tests.support.reference import DT, SMALL

HOSTILE = "<b>$x^$</b>"


@pytest.fixture(scope="module")
def objects(paper):
    plant = control.ss(-1, 1, 1, 0, inputs="=cmd()", outputs="y")
    system = aemf.DAESystem.from_parameters(lambda **p: plant * p[HOSTILE], {HOSTILE: 2.0})
    estimator = aemf.FaultEstimator(
        system, dt=0.5, window=20, signatures={HOSTILE: [lambda t: 1.0]}
    )
    plain = aemf.FaultEstimator(system, dt=0.5, window=20)
    record = system.simulate(np.arange(99) % 7, dt=0.5, faults=[1], rng=0)
    estimate, track, stream = estimator.estimate(record), estimator.track(record), plain.stream()
    designer = aemf.InputDesigner(plain, period=8)
    limits = [
        aemf.EnergyLimit(1),
        aemf.TotalEnergyLimit(1),
        aemf.AmplitudeLimit(-1, 1),
        aemf.ZeroMean(),
    ]
    limits += [aemf.SlewLimit(1), aemf.BandLimit(0, 9), aemf.OutputLimit(energy=5)]
    found = [system, estimator, record, estimate, track, stream, designer, paper, *limits]
    found += [stream.feed([1, 2], [1, 0]), ranking := plain.explain(record), ranking[0]]
    found += [estimate.diagnose(), track.alarms()[0], stream.update(1, 1), system.identifiability()]
    found += [designer.design(limits), designer.compare(limits[0]), plain.bounds(record.inputs)]
    healthy = [system.simulate(np.arange(99) % 7, dt=0.5, rng=seed) for seed in range(3)]
    broken = system.simulate(np.arange(200) % 7, dt=0.5, faults=lambda t: 1.0 * (t > 50), rng=0)
    found += [plain.calibrate(healthy).baseline, plain.locate(broken)[0], aemf.Drift(1)]
    history = plain.history([*healthy, record])
    found += [history, history.trend(HOSTILE), history.time_to(HOSTILE, 2)]
    squarer = control.nlsys(
        lambda t, x, u, p: p[HOSTILE] * u**2 - x, inputs=1, states=1, params={HOSTILE: 2.0}
    )
    active = aemf.ActiveTest(plain, limits[2], period=30, precision=1e-9)
    for y in record.outputs[0, :35]:
        active.step(y)
    found += [aemf.NonlinearSystem(squarer), active, plain.isolability(record.inputs)]
    found += [aemf.rank_sensors(plain, record.inputs, system.outputs)]
    found += [plain.estimate(record).profile(HOSTILE), aemf.Outlier("y", 1, 0.5, 85.0, False)]
    found += [
        system.H,
        system.faults[HOSTILE],
        plain.residual_generator,
        paper.estimator.regressor_generator,
    ]
    found += [
        aemf.monte_carlo(plain, record.inputs, runs=2),
        aemf.AemfError("a"),
        aemf.AemfWarning("b"),
    ]
    return {type(x).__name__: x for x in [*found, aemf.IdentifiabilityError("c", ["d"])]}


CLASSES = [name for name in aemf.__all__ if inspect.isclass(getattr(aemf, name))]


@pytest.mark.parametrize("name", CLASSES)
def test_pickles_prints_and_keeps_names_as_text(objects, name):
    original = objects[name]
    again = pickle.loads(pickle.dumps(original))
    assert repr(again) == repr(original) and " object at 0x" not in repr(original)
    assert "<b>$" not in getattr(again, "_repr_html_", str)()
    if hasattr(again, "to_pandas"):
        assert len(again.to_pandas()) and again.to_pandas().equals(original.to_pandas())
    for method in (key for key in dir(again) if key.startswith("plot")):
        np.ravel(getattr(again, method)())[0].figure.canvas.draw()  # fails if $x^$ is parsed


def test_unpickled_objects_work(objects):
    estimator, record = pickle.loads(pickle.dumps((objects["FaultEstimator"], objects["Record"])))
    assert estimator.estimate(record).faults == objects["Estimate"].faults
    assert (
        objects["IdentifiabilityError"].names
        == pickle.loads(pickle.dumps(objects["IdentifiabilityError"])).names
    )


def test_a_formula_in_a_label_is_exported_as_text(cart, tmp_path):
    plant = control.ss(-1, 1, 1, 0, inputs="=cmd()")
    estimator = aemf.FaultEstimator(aemf.DAESystem.from_state_space(plant, {"f": {"B": 1}}), dt=1)
    aemf.InputDesigner(estimator, period=4).design(aemf.EnergyLimit(1)).to_csv(tmp_path / "u.csv")
    assert (tmp_path / "u.csv").read_text().startswith("time,'=cmd()\n")


def test_no_call_changes_or_keeps_its_arguments(cart, log):
    record, plant = log(480), cart.sys
    given = {
        "y": record.outputs.copy(),
        "u": record.inputs.copy(),
        "f": SMALL.copy(),
        "faults": {"a": {"A": plant.A * np.eye(3, k=-2)}, "b": {"B": plant.B * [1, 1, 0]}},
        "noise": np.ones(2),
        "energy": np.array([40.0, 40.0]),
    }
    before = copy.deepcopy(given)
    system = aemf.DAESystem.from_state_space(
        plant, given["faults"], disturbances="slope", noise_std=given["noise"]
    )
    own, limit = aemf.Record(given["y"], given["u"], DT), aemf.EnergyLimit(given["energy"])
    fitted = aemf.Pipeline.fit(system, dt=DT, window=400, period=40, limits=limit)
    stream, stored = fitted.estimator.stream(), pickle.dumps(own)
    for y, u in zip(given["y"].T, given["u"].T):
        stream.update(y, u)
    cart.at(given["f"]).simulate(given["u"], dt=DT, faults=given["f"])
    fitted.estimator.track(own, relinearize_every=400)
    first = fitted.estimator.estimate(own).faults
    np.testing.assert_equal(given, before)
    assert pickle.dumps(own) == stored
    for array in (given["y"], given["energy"], given["faults"]["b"]["B"], plant.A, system.sys.A):
        array[:] = 0
    assert (fitted.estimator.estimate(own).faults == first).all() and limit.energy.all()
