"""What users can do with any plant, linear or not."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.base.tables import Table
from aemf.base.types import Faults, Seed, TimeSignals
from aemf.data.record import Record
from aemf.models import boundary
from aemf.models.interface import Model, System
from aemf.models.simulation import Experiment, Schedule


def plan_experiment(
    model: Model,
    inputs: ArrayLike,
    *,
    dt: float | None,
    faults: TimeSignals | None = None,
    disturbances: TimeSignals | None = None,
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


class Plant(System):
    """Base of `DAESystem` and `NonlinearSystem`."""

    def at(self, faults: Faults) -> Self:
        """The system with these faults built in. Its own faults add to them.

        `faults` is a vector, a mapping by name, an `Estimate` or a `Baseline`.
        """
        held = {} if checks.by_name(faults) else getattr(faults, "held", {})
        model = self._model.with_constants(held)
        return self._around(model.at(checks.fault_vector(faults, self.names)))

    def simulate(
        self,
        inputs: ArrayLike,
        *,
        dt: float | None = None,
        faults: TimeSignals | None = None,
        disturbances: TimeSignals | None = None,
        noise: bool = True,
        rng: Seed = None,
        initial_state: ArrayLike | None = None,
        input_hold: str = "zoh",
        controller: boundary.Controller | None = None,
    ) -> Record:
        """Run the plant and log its samples.

        Parameters
        ----------
        inputs : array_like, shape (inputs, time)
        dt : float
            The sample time; needed for a continuous system.
        faults, disturbances : optional
            A vector of constants, an array (signals, time), a function of time, or a mapping or
            list with a number, an array (time,) or a function for each. Arrays of faults are held
            over each sample, and arrays of disturbances are joined by straight lines.
        noise : bool
        rng : int or numpy.random.Generator, optional
        initial_state : array_like, shape (states,), optional
            In the plant's own states.
        input_hold : {"zoh", "foh"}
        controller : control.StateSpace or array_like, optional
            Negative feedback from the sampled outputs, added to `inputs`. The record holds the
            sum: what the plant received.

        Returns
        -------
        Record
            The logged outputs and inputs.

        Examples
        --------
        >>> record = aemf.examples.tclab().simulate(np.full(3000, 50), dt=1, noise=False)
        >>> record.outputs[:, -1].round(1)
        array([38.4])
        """
        experiment = plan_experiment(
            self._model,
            inputs,
            dt=dt,
            faults=faults,
            disturbances=disturbances,
            noise=noise,
            rng=rng,
            initial_state=initial_state,
            input_hold=input_hold,
            controller=controller,
        )
        return self._model.ports.record(
            self._model.respond(experiment), experiment.dt, experiment.input_hold
        )

    @classmethod
    def _around(cls, model: Model) -> Self:
        """The system in front of a model that is already checked."""
        system = cls.__new__(cls)
        System.__init__(system, model)
        return system

    def _table(self) -> Table:
        groups = (self.outputs, self.inputs, self.disturbances, self.names)
        base = f"dt = {self.dt:g}" if self.dt else "continuous time"
        columns = {
            "": ["outputs", "inputs", "disturbances", "faults"],
            "names": [", ".join(group) or "none" for group in groups],
        }
        delays = zip(self.outputs + self.inputs, self._model.delays.seconds)
        notes = [f"{name} is delayed by {seconds:g} s." for name, seconds in delays if seconds]
        return Table(
            f"{type(self).__name__} with {self._model.order} states, {base}", columns, notes
        )
