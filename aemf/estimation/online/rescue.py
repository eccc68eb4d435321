"""Escape a local minimum, as a lightly damped plant has after a large change of its frequency."""

import numpy as np

from aemf.base.types import Array
from aemf.data.record import Record
from aemf.estimation.batch.fitting.best import objective_of
from aemf.estimation.batch.fitting.slack import slack_start
from aemf.estimation.online.setup import Setup
from aemf.estimation.online.solver import Source

#: Gauss–Newton steps for each amount of slack. They bound the time of one update.
_STEPS = 6


def fresh_start(setup: Setup, source: Source, sample: int) -> Array:
    """The unknowns that fits with slack find in the window that ends at `sample`."""
    scheme = setup.scheme
    z, missing = source(sample + 1 - setup.memory.length, sample + 1)
    values = (
        z[:-1]
        if missing is None
        else np.where(missing & ~missing.all(1, keepdims=True), np.nan, z[:-1])
    )
    y, u = np.split(values, [scheme.sizes.y])
    record = Record(y, u, scheme.dt, missing="bridge")
    return slack_start(objective_of(scheme, record), np.zeros(len(scheme.unknowns)), steps=_STEPS)
