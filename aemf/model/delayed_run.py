"""Turn an experiment on a plant with delays into one on its samples, where delays are states."""

from dataclasses import replace

import numpy as np

from aemf.base.types import Array
from aemf.model.delays import Delays
from aemf.model.experiment import Experiment, Schedule
from aemf.model.sampler import Sampler
from aemf.model.simulation import Plants
from aemf.numerics.lti import LTI


def sampled_run(
    plants: Plants, delays: Delays, sampler: Sampler, experiment: Experiment
) -> tuple[Plants, Experiment]:
    """Before the run, the inputs were zero and the plant was held in its initial state.

    A fault that is a function of time keeps its mid-sample value over each sample, and such a
    disturbance follows straight lines between samples.
    """
    dt, indices, now = experiment.dt, np.arange(experiment.inputs.shape[1]), np.zeros(1)
    faults = experiment.faults
    if faults.functions:
        middle = np.array([0.5 if experiment.continuous else 0.0])
        faults = Schedule(faults.at(indices, middle, dt, linear=False)[:, 0].T)
    disturbances = experiment.disturbances.at(indices, now, dt, linear=True)[:, 0].T
    registers = sampler.registers(delays.at(faults.samples.T))

    def sampled_plants(values: Array) -> LTI:
        return sampler.plants(plants(values), delays.at(values), registers)

    first = faults.samples[:, 0]
    start = sampler.delayed(plants(first[None]).pick(0), delays.at(first), registers).start
    first_noise = experiment.noise_at(indices[:1], now)[0, 0]
    first_inputs = np.r_[experiment.inputs[:, 0], disturbances[:, 0], first_noise]
    return sampled_plants, replace(
        experiment,
        continuous=False,
        linear_inputs=False,
        faults=faults,
        disturbances=Schedule(disturbances),
        initial_state=start @ np.r_[experiment.initial_state, first_inputs],
    )
