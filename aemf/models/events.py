"""The times at which a nonlinear plant's own equations switch, as they do for a timed dose.

No integrator can be trusted to notice a pulse between two of its stages. So the rates at one state
are looked at on a fine grid of times, and each jump among them is narrowed down by bisection.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import ndimage

from aemf.base.errors import AemfError
from aemf.base.types import TINY, Array
from aemf.models.interface import NonlinearModel
from aemf.numerics.integration import in_batches

#: The grid has this many points in all, and between these in each sample.
_POINTS, _LEAST_IN_A_SAMPLE, _MOST_IN_A_SAMPLE = 2**18, 16, 1024
#: A change may be a jump if it is this many times the median of those around it.
_SUDDEN = 4.0
#: A change of this share of a rate is rounding.
_ROUNDING = 1e-9
#: Halvings that narrow a jump down. It keeps its size through them, as a steep slope does not.
_BISECTIONS = 30
#: Steps end this share of a sample before a jump, and begin as far after it.
_MARGIN = 1e-6


def events(model: NonlinearModel, dt: float, first: float, last: float) -> Array:
    """The times just before and just after each jump, from `first` to `last`. All in samples."""
    if model.ports.dt or not model.order or not _reads_the_time(model):
        return np.zeros(0)
    return _events(model, dt, first, last)


def _any_point(model: NonlinearModel) -> tuple[Array, Array, Array]:
    """States, inputs and faults. A zero could hide a pulse that multiplies it."""
    state = np.zeros(model.order) if model.first_state is None else model.first_state
    state = np.where(state == 0, np.linspace(0.3, 0.7, model.order), state)
    sizes = model.ports.sizes
    inputs = np.linspace(0.3, 0.7, sizes.u + len(model.noise_sources) - sizes.y)
    return state, inputs, np.zeros(len(model.ports.faults))


@lru_cache(maxsize=16)
def _reads_the_time(model: NonlinearModel) -> bool:
    """If it does, it fails without one."""
    state, inputs, faults = _any_point(model)
    no_time: Any = None
    try:
        with np.errstate(all="ignore"):
            model.functions_at(faults).update(no_time, state, inputs)
    except (AemfError, TypeError):
        return True
    return False


@lru_cache(maxsize=16)
def _events(model: NonlinearModel, dt: float, first: float, last: float) -> Array:
    point = _any_point(model)

    def rates(times: Array) -> Array:
        found = np.empty((model.order, len(times)))
        for some in in_batches(len(times), 1):
            columns = (np.repeat(x[:, None], len(times[some]), axis=1) for x in point)
            found[:, some] = model.update(dt * times[some], *columns)
        return np.nan_to_num(found, posinf=0, neginf=0)

    samples = int(last - first) + 1
    count = samples * int(np.clip(_POINTS // samples, _LEAST_IN_A_SAMPLE, _MOST_IN_A_SAMPLE))
    grid = np.linspace(first, first + samples, count + 1)
    on_the_grid = rates(grid)
    sizes = np.abs(on_the_grid).max(1, keepdims=True) + TINY
    changes = np.abs(np.diff(on_the_grid) / sizes).sum(0)
    usual = ndimage.median_filter(changes, 7)
    (sudden,) = np.nonzero(changes > _SUDDEN * usual + _ROUNDING)
    early, late = grid[sudden], grid[sudden + 1]
    for _ in range(_BISECTIONS):
        middle = (early + late) / 2
        is_later = np.abs((rates(middle) - rates(early)) / sizes).sum(0) < changes[sudden] / 2
        early, late = np.where(is_later, middle, early), np.where(is_later, late, middle)
    is_jump = np.abs((rates(late) - rates(early)) / sizes).sum(0) > changes[sudden] / 2
    return np.sort(np.r_[early[is_jump] - _MARGIN, late[is_jump] + _MARGIN])
