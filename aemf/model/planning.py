"""Check the arguments of a simulation against a model."""

import numpy as np
from numpy.typing import ArrayLike

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.types import Courses, Seed
from aemf.model import boundary
from aemf.model.experiment import Experiment, Schedule
from aemf.model.interface import Model


def plan_experiment(
    model: Model,
    inputs: ArrayLike,
    *,
    dt: float | None,
    faults: Courses | None = None,
    disturbances: Courses | None = None,
    noise: bool = True,
    rng: Seed = None,
    initial_state: ArrayLike | None = None,
    input_hold: str = "zoh",
    controller: boundary.Controller | None = None,
) -> Experiment:
    """The arguments are those of `Plant.simulate`."""
    ports = model.ports
    dt = boundary.sample_time(ports.dt, dt)
    u = checks.signals(inputs, "inputs", ports.inputs)
    length = checks.count(u.shape[1], "The length of inputs")
    linear_inputs = checks.choice(input_hold, "input_hold", ("zoh", "foh")) == "foh"
    feedback = None
    if controller is not None:
        if linear_inputs:
            raise AemfError('A controller holds its output. Use input_hold="zoh" with it.')
        feedback = boundary.controller_matrices(controller, ports.sizes, dt)
    if not isinstance(noise, bool | np.bool_):
        raise AemfError(
            f"noise must be True or False; got {noise!r}. The model's noise_std sets its level."
        )
    shape = (length, len(model.noise_sources))
    w = checks.generator(rng).standard_normal(shape) if noise else np.broadcast_to(0.0, shape)
    if initial_state is None:
        initial_state = np.zeros(model.order) if model.first_state is None else model.first_state
    return Experiment(
        inputs=u,
        dt=dt,
        continuous=not ports.dt,
        faults=Schedule.of(faults, ports.faults, length, "faults"),
        disturbances=Schedule.of(disturbances, ports.disturbances, length, "disturbances"),
        noise=w.T,
        drifts=tuple(j for j, source in enumerate(model.noise_sources) if source.kind == "drift"),
        initial_state=checks.shaped(initial_state, "initial_state", (model.order,)),
        linear_inputs=linear_inputs,
        controller=feedback,
    )
