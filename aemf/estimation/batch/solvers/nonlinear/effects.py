"""How each unknown moves a nonlinear plant's equations, while its course stays."""

import numpy as np

from aemf.base.types import Array
from aemf.estimation.batch.solvers.nonlinear.tangent import Tangent
from aemf.numerics.banded import Smoother, times

#: The change of a parameter, as a share of it, by which the determinant is differentiated.
_DIFFERENCE = 1e-4
#: The share of a sample by which the outputs are differentiated in time.
_MOMENT = 1e-6


def effects_of_unknowns(tangent: Tangent) -> Array:
    """The chain's right sides: for the offsets, and then for the faults."""
    slots = tangent.along.slots
    scheme, outputs = slots.scheme, slots.scheme.sizes.y
    by_faults = tangent.slopes(slots.faults).transpose(2, 0, 1)
    by_offsets = np.zeros((scheme.unknowns.offset_count, *by_faults.shape[1:]))
    for effect, row in zip(by_offsets, scheme.unknowns.offset_rows):
        if row < outputs:
            effect[:, len(slots.states) + row] = 1
        else:
            effect -= tangent.slopes(slots.known[[row - outputs]])[..., 0]
    effects = np.concatenate([by_offsets, by_faults])
    for effect, seconds in zip(effects[len(by_offsets) :], scheme.model.delays.slopes):
        if seconds[:outputs].any():
            effect[:, len(slots.states) :] -= seconds[:outputs] * _output_rates(tangent)
        if seconds[outputs:].any():
            effect += _effect_of_later_inputs(tangent, seconds[outputs:])
    return tangent.scaled(effects)


def log_det_slopes(tangent: Tangent, smoother: Smoother) -> Array:
    """By each fault. Without them, a fit would gain by any fault that makes the noise cheaper."""
    along, slopes = tangent.along, []
    for step in np.diag(_DIFFERENCE * np.abs(1 + along.faults) + _DIFFERENCE**3):
        moved = along.with_faults(along.faults + step)
        there = Tangent(moved, tangent.course, tangent.plan, tangent.units, by_faults=False)
        slopes.append((Smoother(there.chain()).log_det - smoother.log_det) / step.sum())
    return np.array(slopes)


def _effect_of_later_inputs(tangent: Tangent, seconds: Array) -> Array:
    """A later input lags by its slope, and each of its jumps is missed for that long."""
    along, slots = tangent.along, tangent.along.slots
    columns, n = along.columns(tangent.course), slots.order
    values, slopes = columns[slots.known], columns[slots.known + slots.width]
    effect = times(tangent.slopes(slots.known), -seconds * slopes.T)
    ends, rates = values + slopes * along.line.durations * along.dt, along.rates(columns)
    for i in np.flatnonzero(seconds):
        before_the_jump = columns.copy()
        before_the_jump[slots.known[i], 1:] = ends[i, :-1]
        missed = seconds[i] * (rates - along.rates(before_the_jump))
        effect[:, :n] -= times(tangent.slopes(np.arange(n))[:, :n], missed.T)
    return effect


def _output_rates(tangent: Tangent) -> Array:
    """``(nodes, outputs)``."""
    along, slots = tangent.along, tangent.along.slots
    columns, moment = along.columns(tangent.course), _MOMENT * along.dt
    later = columns.copy()
    later[: slots.order] += moment * along.rates(columns)
    later[slots.known] += moment * columns[slots.known + slots.width]
    return np.asarray((along.outputs(later) - along.outputs(columns)).T / moment)
