"""Noise on every state of a nonlinear plant, which lets the readings lead it from a poor guess."""

from dataclasses import replace

import numpy as np

from aemf.base.types import TINY, Array
from aemf.estimation.batch.solvers.nonlinear.course import Along, Slots
from aemf.estimation.batch.solvers.nonlinear.first_guess import first_guess
from aemf.estimation.batch.solvers.nonlinear.settling import ROUGH, settle, tangent_at
from aemf.estimation.batch.solvers.nonlinear.tangent import Tangent
from aemf.numerics.lti import visibility

#: The samples over which a course that is guessed is held to the equations, stage by stage.
_MEMORIES = (4, 64)
#: Those in which a drift shows, until its rate is known.
_DRIFT_MEMORY = 16


def slack(tangent: Tangent, memory: int, stated: Array) -> Array:
    """Levels of noise on the states that, over `memory` samples, show as much as the sensors'.

    They are added to those that are `stated`, if any are.
    """
    scheme = tangent.along.slots.scheme
    each_sample = _pushes(tangent, memory)[: scheme.model.order]
    levels = each_sample if scheme.ports.dt else each_sample / scheme.dt
    return np.hypot(levels, stated) if len(stated) else levels


def drift_gains(tangent: Tangent) -> Array:
    """The rates at which the drifts show, within a few samples, as much as the sensors' noise."""
    slots = tangent.along.slots
    rates = _pushes(tangent, _DRIFT_MEMORY)[slots.order :] / np.sqrt(slots.scheme.dt)
    return np.where(rates > 0, rates, 1.0)


def course_from_nothing(along: Along) -> Array:
    """From the readings alone, to a course that all but obeys the equations."""
    tangent, scheme = tangent_at(along, *first_guess(along)), along.slots.scheme
    for memory in _MEMORIES if along.slots.order else ():
        levels = slack(tangent, memory, scheme.noise.on_states)
        slots = Slots(scheme.with_noise(replace(scheme.noise, on_states=levels)))
        loose = Along(slots, along.line, along.faults, along.offsets, along.bursts)
        tangent = settle(loose, tangent.course, tangent.course, ROUGH).tangent
    return tangent.course


def _pushes(tangent: Tangent, memory: int) -> Array:
    """On each state and drift, in each sample."""
    plant, scheme = tangent.typical, tangent.along.slots.scheme
    sensors = scheme.sensor_noise_std
    shown = visibility(plant.A, plant.C / (sensors + tangent.units.floor)[:, None], memory)
    return np.where(shown > 0, 1 / (np.sqrt(memory) * shown + TINY), 0)
