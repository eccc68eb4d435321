"""The healthy rig that some records are compared with: at their step, under their conditions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.baseline.conditions import Given
from aemf.baseline.contents import Healthy
from aemf.baseline.coverage import Logged
from aemf.data.record import Record
from aemf.generators.scheme import Problem
from aemf.models.boundary import same_time
from aemf.models.interface import LinearModel, Model
from aemf.models.noise import Realisation

#: Matrices that agree to this share have the same states.
_SAME = 1e-6


class Reference(NamedTuple):
    """A problem whose faults are changes from the healthy rig, and whose noise is that rig's."""

    problem: Problem
    healthy: Healthy

    @classmethod
    def of(cls, stated: Problem, healthy: Healthy) -> "Reference":
        """At the baseline's own step and centre. Another model than the baseline's is refused."""
        healthy.model.require_same(stated, noisy_states=bool(healthy.noise.of_states))
        model = stated.model.with_constants(healthy.held).rebased(healthy.faults)
        noise = replace(stated.noise, realisation=_unless_its_own(healthy.realisation, model))
        dt = stated.dt if same_time(stated.dt, healthy.model.dt) else healthy.model.dt
        problem = replace(stated, model=model, dt=dt, noise=noise, calibrated=True)
        return cls(healthy.noise.given_to(problem), healthy)

    def for_samples(self, dt: float) -> "Reference":
        """A discrete model has only its own sample time."""
        if same_time(dt, self.problem.dt) or self.problem.model.ports.dt:
            return self
        problem = self.healthy.noise.given_to(replace(self.problem, dt=dt))
        return Reference(problem, self.healthy.for_samples(dt / self.problem.dt))

    def under(self, values: Array) -> "Reference":
        """See `Healthy.under`."""
        conditions = self.healthy.conditions
        if not conditions.needed:
            return self
        model = self.problem.model.rebased(conditions.shifts(values).mean(0))
        return Reference(replace(self.problem, model=model), self.healthy.under(values))

    def for_records(self, records: Sequence[Record]) -> tuple["Reference", list[tuple[float, ...]]]:
        """One for them all, and from that the healthy faults under each one's own conditions."""
        furthest = max(records, key=lambda record: abs(np.log(record.dt / self.problem.dt)))
        conditions, reference = self.healthy.conditions, self.for_samples(furthest.dt)
        if not conditions.needed:
            return reference, [()] * len(records)
        for i, record in enumerate(records):
            name = "The record" if len(records) == 1 else f"records[{i}]"
            conditions.require_needed(record.conditions, name)
        values = np.array([conditions.mean_values(record.conditions) for record in records])
        shifts = conditions.shifts(values)
        own = conditions.counted_from(shifts, shifts.mean(0))
        return reference.under(values), [tuple(row) for row in own.tolist()]

    def unfamiliar(
        self, conditions: Given, logged: Logged, *, at_the_mean: bool = True
    ) -> list[str]:
        """In what a run lies beyond the healthy ones. A monitor follows conditions that move."""
        healthy, ports = self.healthy, self.problem.model.ports
        clauses = healthy.conditions.outside(conditions)
        if at_the_mean:
            clauses += healthy.conditions.moving(conditions)
        if healthy.coverage is not None:
            labels, offsets = ports.outputs + ports.inputs, self.problem.offsets
            clauses += healthy.coverage.outside(logged, labels, len(ports.outputs), offsets)
        return clauses


def unfamiliar_in_words(clauses: Sequence[str], subject: str = "This run") -> str:
    """The sentences that go before any blame; empty if there are no clauses."""
    if not clauses:
        return ""
    return (
        f"{subject} is unlike the healthy runs: {'; and '.join(clauses[:3])}. So the model's own "
        "error may pass for a change. Calibrate on runs like it before acting on what follows."
    )


def realisation_of(model: Model) -> Realisation | None:
    """The states of a linear model."""
    if not isinstance(model, LinearModel) or not model.order:
        return None
    return Realisation(model.plant().A, model.plant().C, discrete=bool(model.ports.dt))


def modes_of(model: Model) -> Realisation | None:
    """States that are the same whichever a linear model has: one for each mode, of unit output.

    Where poles coincide there are none, and the model's own serve.
    """
    if (own := realisation_of(model)) is None:
        return None
    poles, vectors = np.linalg.eig(own.A)
    shown = own.C @ vectors
    strongest = shown[np.abs(shown).argmax(0), np.arange(len(poles))]
    if not strongest.all() or np.linalg.cond(vectors) > 1 / _SAME:
        return own
    vectors = vectors / strongest
    states = np.where(poles.imag < 0, vectors.imag, vectors.real)[:, np.abs(poles).argsort()]
    return own._replace(A=np.linalg.solve(states, own.A @ states), C=own.C @ states)


def has_arbitrary_states(model: Model) -> bool:
    """Whether they are unnamed, and a parameter scales what they show, as in a transfer function.

    Noise on such states would grow with that parameter, and its level would pass for a fault.
    """
    if not isinstance(model, LinearModel) or model.physical_values() is None:
        return False
    if model.state_names != tuple(f"x[{i}]" for i in range(model.order)):
        return False
    _, derivatives = model.plant_and_derivatives()
    return bool(derivatives.C.any())


def _unless_its_own(stored: Realisation | None, model: Model) -> Realisation | None:
    own = realisation_of(model)
    if stored is None or own is None or has_arbitrary_states(model):
        return stored
    pairs = ((own.A, stored.A), (own.C, stored.C))
    is_same = own.A.shape == stored.A.shape and all(np.allclose(*x, _SAME, 0) for x in pairs)
    return None if is_same else stored
