import control
import numpy as np
import pytest

import aemf


def test_the_cart_is_identifiable(cart):
    assert cart.identifiability() and cart.sample(0.05).identifiability().identifiable


def test_the_heaters_lost_combination_leaves_no_trace():
    heater = aemf.examples.tclab(faults=["Ua", "Ub", "CpH", "CpS"])
    report = heater.identifiability()
    (combination,) = report.confounded
    assert set(combination) == {"Ub", "CpH", "CpS"} and not report.masked
    moved = heater.at({name: 1e-4 * weight for name, weight in combination.items()})
    assert moved.sys(0.02j) == pytest.approx(heater.sys(0.02j), rel=1e-7)
    assert report.helpful_states == ("TH",)


@pytest.mark.parametrize("unit", [1, 1e8])
def test_a_disturbance_masks_faults_and_a_state_would_help(unit):
    A, B = [[-1, 1 / unit, 0], [0, -2, unit], [0, 0, -3]], [[1, 0, 0], [0, 0, unit], [0, 1, 0]]
    plant = control.ss(A, B, np.eye(2, 3), 0, inputs=["a", "b", "d"], states=["p", "q", "r"])
    faults = {name: aemf.actuator_gain(plant, name) for name in "ab"}
    system = aemf.DAESystem.from_state_space(plant, faults, disturbances="d")
    report = system.identifiability()
    assert (report.invisible, report.masked, report.helpful_states) == (("b",), ("b",), ("r",))
    record = system.simulate(np.random.default_rng(0).standard_normal((2, 100)), dt=0.1)
    with pytest.raises(aemf.IdentifiabilityError, match="disturbance is the cause for 'b'"):
        aemf.FaultEstimator(system, dt=0.1).estimate(record)


def test_a_change_of_coordinates_is_invisible(rng):
    A, B, C, X = (rng.standard_normal(shape) for shape in ((3, 3), (3, 1), (2, 3), (3, 3)))
    faults = {"turn": {"A": X @ A - A @ X, "B": X @ B, "C": -C @ X}, "gain": {"B": B}}
    report = aemf.DAESystem.from_state_space(control.ss(A, B, C, 0), faults).identifiability()
    assert report.invisible == ("turn",) and not report.masked and not report.confounded


@pytest.mark.parametrize("noise", [0.01, aemf.Drift(0.01)])
def test_the_loudness_of_a_force_noise_tells_no_faults_apart(noise):
    def stage(Kf, m, c, k):
        B = [[0, 0], [Kf / m, 1 / m]]
        return control.ss([[0, 1], [-k / m, -c / m]], B, [[1, 0]], 0, inputs=["i", "F"])

    def report(faults):
        nominal = {"Kf": 40.0, "m": 2.0, "c": 30.0, "k": 5e3}
        options = {"faults": faults, "process_noise": {"F": noise}}
        return aemf.DAESystem.from_parameters(stage, nominal, **options).identifiability()

    assert report(None).confounded == (pytest.approx({"Kf": 1, "m": 1, "c": 1, "k": 1}),)
    assert report(["Kf", "c", "k"])
