"""From the unknowns of some windows to the faults that users see, and that alarms test."""

from typing import NamedTuple

import numpy as np

from aemf.base.types import Array
from aemf.diagnosis.window_test import Windows
from aemf.estimation.online.setup import Setup
from aemf.estimation.online.solver import Solutions

#: A predicted error of first order this large, as a relative change, leaves no estimate at all.
_OUT_OF_RANGE = 5.0


class Report(NamedTuple):
    """``(faults, time)``, and NaN where a fault is not determined."""

    faults: Array
    own_variances: Array  # without a baseline's spread
    valid: Array  # whether every unknown is determined, (time,)


def report(
    setup: Setup, samples: Array | range, solutions: Solutions, error: Array | None
) -> Report:
    """`error` is that of the linearisation, for each unknown and window."""
    unknowns, determined = setup.scheme.unknowns, solutions.determined
    if error is not None:
        determined = determined & (error * setup.scheme.scales[:, None] < _OUT_OF_RANGE)
    valid = np.asarray(determined.all(0))
    if unknowns.varying:
        shapes = unknowns.shapes(np.asarray(samples) * setup.scheme.dt)
        faults = (shapes * solutions.values).sum(1)
        unit_variances = np.einsum("ijt,jkt,ikt->it", shapes, solutions.inverse, shapes)
        variances = solutions.variance * unit_variances + (shapes * solutions.bias).sum(1) ** 2
        if error is not None:
            variances += (np.abs(shapes) * error).sum(1) ** 2
        owners = np.r_[np.full(unknowns.offset_count, -1), unknowns.owners]
        determined = np.array([determined[owners == i].all(0) for i in range(len(faults))])
    else:
        rows = slice(unknowns.offset_count, None)
        faults, variances = solutions.values[rows], solutions.variances[rows]
        if error is not None:
            variances += error[rows] ** 2
        determined = determined[rows]
    if valid.all():
        return Report(faults, variances, valid)
    return Report(
        np.where(determined, faults, np.nan), np.where(determined, variances, np.nan), valid
    )


def windows_to_test(solutions: Solutions, found: Report, error: Array | None) -> Windows:
    """What the alarms' tests need of the windows at some looks."""
    return Windows(
        faults=found.faults.T,
        own_variances=(found.own_variances * (solutions.tested_variance / solutions.variance)).T,
        statistic=solutions.statistic,
        noise_variance=solutions.tested_variance,
        dof=solutions.dof,
        first_order_holds=np.ones(len(solutions.dof), bool) if error is None else error.max(0) == 0,
    )
