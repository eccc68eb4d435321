"""Section C of the cases: what python-control hands over."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import aemf
from aemf import AemfError, DAESystem, FaultEstimator, Record
from aemf.data.record import as_record
from tests.support import rigs

NOMINAL = {"K": 2.0, "a": 5.0, "b": 1.5}


def columns(K, a, b):
    return control.tf([[[K], [1]], [[1, 0.5], [-K]]], [[[a, 1], [b, 1]], [[a, 1], [b, 2, 1]]])


def one_row(K, a, b):
    return control.tf([[[K], [b, 1]]], [[[a, 2, 1], [a, 2, 1]]])


def by_entries(plant, u, dt):
    y = np.zeros((plant.noutputs, u.shape[1]))
    for i, j in np.ndindex(plant.noutputs, plant.ninputs):
        b, a, _ = signal.cont2discrete((plant.num[i][j], plant.den[i][j]), dt)
        y[i] += signal.lfilter(b[0], a, u[j])
    return y


@pytest.mark.parametrize("build, states", [(columns, 4), (one_row, 2)])
def test_a_transfer_matrix_needs_no_slycot(build, states, rng):
    system = DAESystem.from_parameters(build, NOMINAL)
    assert system.sys.nstates == states
    assert_allclose(system.sys(0.3j), build(**NOMINAL)(0.3j), rtol=1e-12)
    u = np.array([rigs.binary(rng, 600, 10, 30) for _ in range(2)])
    record = Record(by_entries(build(2.2, 4.0, 1.8), u, 0.1), u, 0.1)
    assert_allclose(FaultEstimator(system, dt=0.1).estimate(record).faults, [0.1, -0.2, 0.2], 1e-5)


def test_denominators_that_agree_by_chance_stay_apart():
    system = DAESystem.from_parameters(
        lambda a, b: control.tf([[[1]], [[1]]], [[[a, 1]], [[b, 1]]]), {"a": 1, "b": 1}
    )
    assert_allclose(sorted(system.at([1, 0]).sys.poles().real), [-1, -0.5])


def test_a_transfer_function_keeps_its_states_without_its_gain():
    dead = DAESystem.from_parameters(lambda K: control.tf(K, [5, 1]), {"K": 2}).at([-1]).sys
    assert dead.poles() == pytest.approx([-0.2]) and abs(dead.dcgain()) < 1e-20


def scrambled(**values):
    """The spring, in states that depend on the last digits of its parameters."""
    rng = np.random.default_rng(np.array(list(values.values()), float).view(np.uint64))
    A, B, C = rigs.spring_matrices(0, values)
    T = np.linalg.qr(rng.standard_normal((2, 2)))[0] * rng.uniform(0.5, 2, 2)
    return control.ss(np.linalg.solve(T, A @ T), np.linalg.solve(T, B), C @ T, 0)


def flipped_when_stiff(**values):
    A, B, C = rigs.spring_matrices(0, values)
    T = np.diag([1, -1 if values["k"] > 50.01 else 1])
    return control.ss(T @ A @ T, T @ B, C @ T, 0)


@pytest.mark.parametrize("build", [scrambled, flipped_when_stiff])
def test_states_may_jump(build, rng):
    jumping = DAESystem.from_parameters(build, rigs.SPRING, noise_std=0.002)
    record = rigs.spring_record(rng, 1500, {0: np.array([0, 0.05, 0])})
    found, smooth = (
        FaultEstimator(s, dt=0.02, window=1000) for s in (jumping, rigs.spring_model())
    )
    assert_allclose(found.estimate(record).faults, smooth.estimate(record).faults, atol=1e-5)
    assert_allclose(found.track(record)["k"][-1], smooth.track(record)["k"][-1], atol=1e-4)
    change = {"k": lambda t: 0.5 * (t >= 3)}
    runs = [
        e.simulate(record.inputs[:, :300], faults=change, noise=False).outputs
        for e in (found, smooth)
    ]
    assert_allclose(*runs, atol=0.1 * np.abs(runs[1]).max())


def test_a_jump_in_the_plant_itself_is_refused():
    def build(K):
        return control.ss(-1, K + (K > 2), 1, 0)

    with pytest.raises(AemfError, match="jump when 'K' changes"):
        FaultEstimator(DAESystem.from_parameters(build, {"K": 2}), dt=0.1)


def test_small_coefficients_are_kept():
    s = control.tf("s")

    def build(K):
        return K * (1000 * s + 1) / np.prod([tau * s + 1 for tau in (2000, 3000, 5000, 9000)])

    found = DAESystem.from_parameters(build, {"K": 2}).sys
    for point in (0, 1e-4j, 1e-3j):
        assert found(point) == pytest.approx(build(2)(point), rel=1e-10)


def test_a_block_does_not_feed_the_plant():
    plant = control.ss(0.9, 1, 1, 0, 0.1, inputs="valve", outputs="level", name="plant")
    faults = {"valve": aemf.actuator_gain(plant, 0), "leak": aemf.matrix_entry(plant, "A", 0, 0)}
    block = FaultEstimator(DAESystem.from_state_space(plant, faults), window=20).to_iosystem()
    assert block.output_labels == ["valve_estimate", "leak", "valve_stderr", "leak_stderr", "valid"]
    both = control.interconnect(
        [plant, block], inputs="valve", outputs=["level", "valid"], check_unused=False
    )
    time, u = np.arange(40) * 0.1, np.sin(np.arange(40))
    alone = control.forced_response(plant, time, u).outputs
    assert_allclose(control.input_output_response(both, time, u).outputs[0], alone, atol=1e-12)


def test_a_pid_is_a_controller():
    pid = control.tf([0.2, 3, 1], [1, 0])
    run = rigs.lag_model().simulate(np.ones(200), dt=0.1, controller=pid, noise=False)
    y = run.outputs[0]
    integral = 0.1 * (np.cumsum(y) - y / 2)
    assert_allclose(run.inputs[0], 1 - 3 * y - integral - 2 * np.diff(y, prepend=0), atol=1e-9)


def test_an_improper_plant_and_repeated_state_labels():
    with pytest.raises(AemfError, match="improper.*Add the lag"):
        DAESystem.from_parameters(lambda K: control.tf([K, 1], [1]), {"K": 1})
    twice = control.ss(-np.diag([1, 2]), [[1], [1]], [[1, 1]], 0, states=["x", "x"])
    system = DAESystem.from_parameters(lambda K: twice * K, {"K": 1})
    assert system.sys.nstates == 2 and system.identifiability()
    assert DAESystem.from_state_space(twice, {"K": {"B": twice.B}}).sys.nstates == 2


def test_limits_far_from_zero_and_too_many_states():
    designer = aemf.InputDesigner(FaultEstimator(rigs.lag_model(), dt=1), period=16)
    limit = aemf.AmplitudeLimit(99, 101)
    full = designer.relaxation_bound(limit, full=True)
    assert full == pytest.approx(designer.relaxation_bound(limit), rel=1e-3)
    H = np.stack([np.eye(1501, 1500), -np.eye(1501, 1500)])
    with pytest.raises(AemfError, match="states is 1500, past the limit"):
        DAESystem(H, np.ones((1501, 2)), outputs="y", inputs="u")


def test_a_response_knows_its_hold():
    time = np.arange(400) * 0.02
    plant, u = rigs.spring_model().sys, np.sin(4 * time)
    responses = {
        "foh": control.forced_response(plant, time, u),
        "zoh": control.forced_response(plant.sample(0.02), time, u),
        None: control.step_response(plant, time),
    }
    for hold, response in responses.items():
        assert as_record(response).input_hold == hold


def test_a_measured_frequency_response_is_refused_with_a_remedy_that_exists():
    measured = control.frd([1, 0.5j], [1, 2])
    with pytest.raises(AemfError, match="no parameters to blame"):
        DAESystem.from_state_space(measured, {})
    with pytest.raises(AemfError, match="no parameters to blame"):
        DAESystem.from_parameters(lambda gain: gain * measured, {"gain": 1.0})
