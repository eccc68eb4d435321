"""What users can do with any plant, linear or not."""

from typing import Self

from numpy.typing import ArrayLike

from aemf.base import checks
from aemf.base.tables import Table
from aemf.base.types import Courses, Faults, Seed
from aemf.data.record import Record
from aemf.model import boundary
from aemf.model.interface import Model, System
from aemf.model.planning import plan_experiment


class Plant(System):
    """Base of `DAESystem` and `NonlinearSystem`."""

    def at(self, faults: Faults) -> Self:
        """The system with these faults built in. Its own faults add to them.

        `faults` is a vector, a mapping by name, or an `Estimate`.
        """
        return self._around(self._model.at(checks.fault_vector(faults, self.names)))

    def simulate(
        self,
        inputs: ArrayLike,
        *,
        dt: float | None = None,
        faults: Courses | None = None,
        disturbances: Courses | None = None,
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
