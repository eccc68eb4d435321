import os

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from aemf import (
    AemfError,
    AmplitudeLimit,
    BandLimit,
    EnergyLimit,
    InputDesigner,
    OutputLimit,
    ZeroMean,
)
from aemf.design import certificate
from tests.support import reference
from tests.support.marks import slow
from tests.support.plants import shared_case
from tests.support.reference import DT, LARGE, cart_outputs, random_matrices


@pytest.fixture(scope="module")
def designer(estimator):
    return InputDesigner(estimator, period=40)


def test_the_carts_reference_values(pipeline, estimator):
    assert pipeline.design.value == pytest.approx(1490.8, rel=1e-3)
    for period in (40, 400, 4000):
        assert 0 <= InputDesigner(estimator, period=period).design(EnergyLimit(period)).gap < 1e-3
    design = InputDesigner(estimator, period=200).design(AmplitudeLimit(-1, 1), progress=False)
    assert design.gap < 0.15 and np.abs(design.inputs).max() <= 1


@pytest.mark.parametrize("seed", [0, 1, 3, 6, 8, 11, 13, *map(slow, [2, 4, 5, 7, 9, 10, 12])])
def test_small_gaps_on_random_plants(seed):
    rng = np.random.default_rng(seed)
    A, B, C, _ = random_matrices(rng, 6, 1 + seed % 4, 2)
    changes = [
        {"A": rng.standard_normal(A.shape), "B": rng.standard_normal(B.shape)}
        for _ in range(2 + seed % 7)
    ]
    system = aemf.DAESystem.from_state_space(
        control.ss(A, B, C, 0, 1), {str(i): c for i, c in enumerate(changes)}
    )
    designer, criterion = InputDesigner(aemf.FaultEstimator(system), period=100), "EEAD"[seed // 4]
    gap = designer.design(EnergyLimit(100), criterion=criterion, progress=False).gap
    if gap >= 0.01:  # only where the relaxation has rank two, which one signal cannot have
        moments = designer._problem(EnergyLimit(100), criterion, None).certificate.moments
        assert np.linalg.eigvalsh(moments[:, :-1, :-1])[:, -2].max() > 0.1
        gap = InputDesigner(designer.estimator, period=1000).design(EnergyLimit(100)).gap
    assert 0 <= gap < 0.01


def test_a_real_gap_is_reported():
    """Only frequency 0 is allowed, and one constant input cannot excite two faults evenly."""
    plant = control.ss(0.5 * np.eye(2), np.eye(2), [[1, 1]], 0, 1)
    faults = {str(i): aemf.actuator_gain(plant, i) for i in (0, 1)}
    designer = InputDesigner(
        aemf.FaultEstimator(aemf.DAESystem.from_state_space(plant, faults)), period=1
    )
    design = designer.design(EnergyLimit(1))
    assert design.upper_bound == pytest.approx(4) and design.gap == pytest.approx(1)


def test_the_bound_holds_without_convergence(designer, monkeypatch):
    true = designer.relaxation_bound(EnergyLimit(40))
    monkeypatch.setattr(
        certificate._Dual,
        "centre",
        lambda self, point, weight: (point * 1.3 ** np.sin(np.arange(len(point))), False),
    )
    assert true < designer.relaxation_bound(EnergyLimit(40)) < np.inf


@pytest.mark.slow
def test_every_limit_is_met_at_once(designer):
    limits = [
        EnergyLimit({"force": 12}),
        aemf.TotalEnergyLimit(30),
        AmplitudeLimit([-1, -0.5], [0.8, 1]),
        aemf.SlewLimit(4),
        BandLimit(3, 13, allow_mean=True),
        OutputLimit(amplitude={"angle": 15}, energy={"velocity": 200}),
    ]
    for more in ([], [ZeroMean()]):
        design = designer.design(limits + more, progress=False)
        u, spectrum = design.inputs, np.abs(np.fft.rfft(design.inputs))
        y = cart_outputs(np.zeros(3), design.signal(24_000), slope=0)[:, -40:]
        assert (u[0] ** 2).sum() <= 12 and (u**2).sum() <= 30
        assert (u.T >= [-1, -0.5]).all() and (u.T <= [0.8, 1]).all()
        assert np.abs(u - np.roll(u, 1, 1)).max() <= 4 * DT and spectrum[:, 5:].max() < 1e-10
        assert np.abs(y[1]).max() <= 15 + 1e-6 and (y[0] ** 2).sum() <= 200 + 1e-6
        assert 0 <= design.gap < 0.6 and (spectrum[:, 0].max() < 1e-10) == bool(more)
        assert design.value == pytest.approx(designer.objective(u))


def test_output_limits_alone(designer):
    assert designer.design(OutputLimit(amplitude=1), progress=False).gap < 0.5
    assert designer.design(OutputLimit(energy=1), progress=False).gap < 0.01


def test_a_heaters_range():
    designer = InputDesigner(aemf.FaultEstimator(aemf.examples.tclab(), dt=5), period=120)
    design = designer.design(AmplitudeLimit(0, 100), criterion="D")
    assert (design.inputs.min(), design.inputs.max()) == (0, 100) and design.gap < 0.3


def test_criteria_and_weights_get_what_they_ask(designer):
    E, A, D = (designer.design(EnergyLimit(40), criterion=key) for key in "EAD")
    for best, measure in (
        (E, lambda c: np.linalg.eigvalsh(c)[-1]),
        (A, np.trace),
        (D, np.linalg.det),
    ):
        assert measure(best.covariance) == min(measure(x.covariance) for x in (E, A, D))
    assert A.value == pytest.approx(3 / np.trace(A.covariance))
    assert (
        designer.design(EnergyLimit(40), weights={"mass": 10}).stderr(1)[1] < 0.5 * E.stderr(1)[1]
    )


def test_units_do_not_matter(cart, pipeline):
    plant = cart.sys
    faults = {"a": aemf.matrix_entry(plant, "A", 0, 0), "b": aemf.actuator_gain(plant, 1)}
    values = []
    for unit in (1, 1e6):
        scale = [unit, 1 / unit, 1]
        moved = control.ss(plant.A, plant.B * scale, plant.C, 0)
        changes = {**faults, "b": {"B": faults["b"]["B"] * scale}}
        system = aemf.DAESystem.from_state_space(moved, changes, noise_std=unit)
        limit = EnergyLimit(np.array(scale) ** -2.0 * [1, 1, 0])
        design = InputDesigner(aemf.FaultEstimator(system, dt=DT), period=40).design(limit)
        values.append(design.value * unit**2)
        assert not design.inputs[2].any()
    assert values[0] == pytest.approx(values[1], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [120, slow(200)])
def test_planned_errors_come_true_at_a_fault(estimator, rng, runs):
    design = InputDesigner(estimator, period=40, faults=LARGE).design(EnergyLimit(40))
    u = design.signal(2600)
    y = cart_outputs(LARGE, u, slope=0)[:, -600:]
    noises = rng.standard_normal((runs, 2, 600))
    found = [estimator.estimate(aemf.Record(y + n, u[:, -600:], DT)).faults for n in noises]
    assert_allclose(np.std(found, 0), design.stderr(30), rtol=0.15)
    assert design.stderr(design.duration({"mass": 1e-3}))[1] == pytest.approx(1e-3)


def test_design_through_a_controller(rng):
    plant = control.ss([[0, 1], [4, -0.5]], [[0], [1]], np.eye(2), 0)
    faults = {"a": aemf.matrix_entry(plant, "A", 1, 0), "b": aemf.actuator_gain(plant, 0)}
    estimator = aemf.FaultEstimator(
        aemf.DAESystem.from_state_space(plant, faults, noise_std=1e-3), dt=0.1
    )
    with pytest.raises(AemfError, match="unstable or has an integrator.*controller"):
        InputDesigner(estimator, period=50)
    with pytest.raises(AemfError, match="check its sign"):
        InputDesigner(estimator, period=50, controller=[[-10, -4]])
    design = InputDesigner(
        estimator, period=50, controller=control.ss([], [], [], [[10, 4]])
    ).design(EnergyLimit(50))
    noise = 1e-3 * rng.standard_normal((2, 2000))
    y, u = reference.run(
        plant.A, plant.B, plant.C, design.signal(2000), 0.1, K=np.array([[-10, -4]]), noise=noise
    )
    assert_allclose(
        estimator.estimate(aemf.Record(y, u, 0.1)).stderr, design.stderr(200), rtol=0.05
    )


def test_an_integrator_that_no_input_reaches_is_no_obstacle():
    values = []
    for pole in (0, -1):
        plant = control.ss(np.diag([-1, pole]), [[1], [0]], [[1, 1]], 0)
        system = aemf.DAESystem.from_state_space(plant, {"a": aemf.matrix_entry(plant, "A", 0, 0)})
        designer = InputDesigner(aemf.FaultEstimator(system, dt=0.1), period=20)
        values.append(designer.design([EnergyLimit(20), ZeroMean()]).value)
    assert values[0] == pytest.approx(values[1], rel=1e-3)


@pytest.mark.slow
def test_the_aircraft_through_its_published_controller(rng):
    case = shared_case("aircraft_22_surfaces")
    estimator = aemf.FaultEstimator(case.system(), dt=case.dt)
    designer = InputDesigner(estimator, period=20, controller=-case.K)
    design = designer.design([EnergyLimit(20), ZeroMean()], progress=False)
    case.excitation, case.truth = design.signal(8000), 0 * case.truth
    case.amplitude = 0  # the plan leaves out excitation by disturbances and fed-back noise
    y, u = case.signals(1e-3 * case.noise_std[:, None] * rng.standard_normal((10, 8000)))
    found = estimator.estimate(aemf.Record(y, u, case.dt)[-2000:])
    assert_allclose(found.stderr, 1e-3 * design.stderr(100), rtol=0.15)


@pytest.mark.parametrize("method", ["optimal", "polynomial"])
def test_signatures_that_fit_the_period(cart, method):
    system = cart if method == "optimal" else cart.sample(DT)
    estimator = aemf.FaultEstimator(
        system,
        dt=DT,
        window=400,
        method=method,
        signatures={"motor": [1, lambda t: np.sin(np.pi * t)]},
    )
    design = InputDesigner(estimator, period=40).design(EnergyLimit(40))
    track = estimator.track(estimator.simulate(design.signal(6000), noise=False))
    assert design.gap < 0.01 and track.richness[-1] ** 2 == pytest.approx(
        10 * design.value, rel=1e-3
    )
    with pytest.raises(AemfError, match="does not repeat with the period"):
        InputDesigner(estimator, period=50)


def test_offsets_make_the_mean_worthless():
    estimator = aemf.FaultEstimator(aemf.examples.tclab(faults=["Ua"]), dt=10, offsets="T1")
    assert abs(InputDesigner(estimator, period=60).design(EnergyLimit(60)).inputs.mean()) < 1e-2


def test_baselines_meet_the_limits_and_lose(designer):
    comparison = designer.compare(AmplitudeLimit(0, 1), inputs={"mine": np.eye(2, 40)})
    frame = comparison.to_pandas()
    assert list(frame.index) == ["designed", "sine", "multisine", "chirp", "binary", "mine"]
    assert frame["value"].idxmax() == "designed"
    for design in comparison.designs.values():
        assert -1e-12 <= design.inputs.min() < 0.05 and design.inputs.max() <= 1


def test_csv_round_trip(pipeline, tmp_path):
    pipeline.design.to_csv(tmp_path / "u.csv", samples=100)
    record = aemf.read_log(tmp_path / "u.csv", outputs="force", inputs="torque", time="time")
    assert (
        record.dt == DT
        and (np.vstack([record.outputs, record.inputs]) == pipeline.design.signal(100)).all()
    )


@pytest.mark.parametrize(
    "limits, message",
    [
        (
            [EnergyLimit(9), AmplitudeLimit(0, 1), ZeroMean()],
            r": AmplitudeLimit\(.*\), ZeroMean\(\)\. Relax",
        ),
        (
            [EnergyLimit(1), AmplitudeLimit(1, 2), aemf.SlewLimit(1)],
            r": EnergyLimit\(.*\), AmplitudeLimit\([^S]*Relax",
        ),
        ([AmplitudeLimit(1, 2), OutputLimit(amplitude=0.1)], "contradict"),
        ([EnergyLimit(1), BandLimit(1, 2)], r": BandLimit"),
        (aemf.SlewLimit(1), "unbounded"),
        (EnergyLimit({"force": 1}), "'torque' unbounded"),
        (EnergyLimit([1, 2, 3]), "one number for each"),
        (40, "one limit or a list"),
    ],
)
def test_bad_limits(designer, limits, message):
    with pytest.raises(AemfError, match=message):
        designer.design(limits)


def test_too_short_a_period_names_the_faults(estimator):
    with pytest.raises(aemf.IdentifiabilityError, match="No input of period 1"):
        InputDesigner(estimator, period=1).design(EnergyLimit(1))


def test_an_input_can_be_written_to_a_pipe(designer):
    reading, writing = os.pipe()
    designer.design(EnergyLimit(40)).to_csv(f"/dev/fd/{writing}", samples=3)
    os.close(writing)
    with open(reading) as pipe:
        assert len(pipe.readlines()) == 4
