"""A plant without matrices can stand behind the model interface."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from aemf.model.interface import Model, PhysicalValues, System, model_of
from aemf.model.noise import NoiseSource
from aemf.model.planning import plan_experiment
from aemf.model.ports import Ports


@dataclass(frozen=True, eq=False)
class Squarer(Model):
    """y = gain u²."""

    gain: float = 2.0
    order, noise_sources = 0, (NoiseSource("y", "sensor", 1.0),)

    def at(self, faults):
        return replace(self, gain=self.gain + 2.0 * faults[0])

    def rebased(self, healthy):
        return self.at(healthy)

    def unit_after_rebasing(self, healthy):
        return np.ones(1)

    def physical_values(self):
        return PhysicalValues(np.array([self.gain]), np.array([2.0]))

    def respond(self, experiment):
        gain = self.at(experiment.constant_faults).gain
        return np.vstack([gain * experiment.inputs**2 + experiment.noise, experiment.inputs])

    def identifiability(self, faults):
        return aemf.Identifiability(self.ports.faults)


@pytest.fixture
def squarer():
    return System(Squarer(Ports.of(["gain"], outputs="y", inputs="u", disturbances=(), dt=0.1)))


def test_experiments_are_planned_and_run_without_matrices(squarer):
    model = model_of(squarer)
    experiment = plan_experiment(model, [1, -2], dt=None, faults={"gain": 0.5}, noise=False)
    record = model.ports.record(model.respond(experiment), experiment.dt)
    assert_allclose(record.outputs, [[3, 12]])
    assert record.output_labels == ("y",) and record.dt == 0.1


def test_what_needs_matrices_says_so(squarer):
    with pytest.raises(aemf.AemfError, match="FaultEstimator needs a linear plant"):
        aemf.FaultEstimator(squarer)
