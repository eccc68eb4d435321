"""Escape a local minimum, as a lightly damped plant has after a large change of its frequency."""

import numpy as np

from aemf.base.types import Array
from aemf.data.record import Record
from aemf.estimation.batch.gauss_newton import shoot
from aemf.estimation.online.setup import Setup
from aemf.estimation.online.solver import Source
from aemf.estimation.signals import Signals

#: Gauss–Newton steps for each length of segment. They bound the time of one update.
_STEPS = 6


def shooting_start(setup: Setup, source: Source, sample: int) -> Array:
    """The unknowns that multiple shooting finds in the window that ends at `sample`."""
    scheme = setup.scheme
    z, _ = source(sample + 1 - setup.memory.length, sample + 1)
    record = Record(z[: scheme.sizes.y], z[scheme.sizes.y : -1], scheme.dt)
    healthy = np.zeros(len(scheme.unknowns))
    return shoot(scheme, [Signals.of(record, scheme)], scheme.nominal(), healthy, steps=_STEPS)
