"""Which sensor to add: the errors that an experiment would give with each.

A sensor that is not fitted is one whose noise drowns its signal. So every choice has the same
model, and the same likelihood as an estimate would.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from aemf.base import checks, digits
from aemf.base.errors import AemfError, quoted
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array
from aemf.data.record import Record
from aemf.design import criteria
from aemf.design.trajectories import PERIODS, PlannedRuns
from aemf.estimator import FaultEstimator, require_plain, scheme_of
from aemf.generators.scheme import Scheme
from aemf.likelihood.choice import likelihood_of
from aemf.likelihood.run import Run
from aemf.models.boundary import Controller, controller_matrices
from aemf.numerics.lti import LTI
from aemf.plots import inputs as plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The noise of a sensor that is not fitted, over its signal and its own noise.
_DROWNED = 1e5
#: Before any data, a fault is known to so many times its natural size. One that stays beyond this
#: many is not determined at all.
_UNKNOWN, _UNDETERMINED = 1e3, 10.0
_MOST_CHOICES, _MOST_LISTED = 500, 12


class SensorChoice(NamedTuple):
    """Some sensors to add, and each fault's standard error with them: infinite if undetermined."""

    sensors: tuple[str, ...]
    stderr: Array


@dataclass(frozen=True, repr=False, eq=False)
class SensorRanking(Tabular, Sequence[SensorChoice]):
    """What `rank_sensors` found: a sequence of choices with `sensors` and `stderr`, the best first.

    Attributes
    ----------
    names : tuple of str
        The faults.
    without : ndarray, shape (faults,)
        Their standard errors with none of the candidates.
    """

    names: tuple[str, ...]
    without: Array
    _choices: tuple[SensorChoice, ...]

    @overload
    def __getitem__(self, index: int) -> SensorChoice: ...

    @overload
    def __getitem__(self, index: slice) -> tuple[SensorChoice, ...]: ...

    def __getitem__(self, index: int | slice) -> SensorChoice | tuple[SensorChoice, ...]:
        return self._choices[index]

    def __len__(self) -> int:
        return len(self._choices)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each fault's standard error under the best choices. Gives the axes."""
        labels, errors = self._rows(_MOST_LISTED)
        return plots.sensors(labels, self.names, errors, ax)

    def _rows(self, most: int | None) -> tuple[list[str], Array]:
        labels = [" + ".join(choice.sensors) for choice in self[:most]]
        return [*labels, "(none)"], np.array([*(x.stderr for x in self[:most]), self.without])

    def _table(self) -> Table:
        labels, errors = self._rows(_MOST_LISTED)
        columns = {"sensors": labels} | {
            name: [digits.size_text(name, x) if x < np.inf else "undetermined" for x in column]
            for name, column in zip(self.names, errors.T)
        }
        labels, errors = self._rows(None)
        data = {"sensors": labels} | dict(zip(self.names, errors.T))
        return Table(
            "Standard errors with each choice of sensors, the best first", columns, (), data
        )


def rank_sensors(
    estimator: FaultEstimator,
    inputs: ArrayLike,
    candidates: Sequence[str],
    count: int = 1,
    *,
    controller: Controller | None = None,
) -> SensorRanking:
    """Which sensors to add to a rig, by the standard errors that an experiment would then give.

    The best choice determines the most faults, and then has the least geometric mean of their
    errors. The faults need not be identifiable without the new sensors.

    Parameters
    ----------
    estimator : FaultEstimator
        For a model that has the candidates among its outputs, each with its `noise_std`.
    inputs : array_like, shape (inputs, time)
        The experiment, as in `FaultEstimator.simulate`.
    candidates : sequence of str
        The outputs that are not fitted yet.
    count : int
        How many of them to add.
    controller : control.StateSpace or array_like, optional
        Negative feedback from the other outputs.

    Returns
    -------
    SensorRanking
        Every choice of `count` candidates.

    Examples
    --------
    >>> motor = aemf.FaultEstimator(aemf.examples.dc_motor(), dt=0.001)
    >>> voltage = np.tile(np.repeat([9, -3], 50), 10)
    >>> aemf.rank_sensors(motor, voltage, ["current", "speed"], count=2)[0].sensors
    ('current', 'speed')
    """
    scheme = scheme_of(estimator)
    require_plain(estimator, "rank_sensors")
    labels = checks.labels(candidates, "candidates")
    rows = checks.positions(labels, scheme.ports.outputs, "candidates")
    checks.count(len(labels), "The number of candidates")
    count = checks.count(count, "count", most=len(labels))
    checks.count(math.comb(len(labels), count), "The number of choices", most=_MOST_CHOICES)
    feedback = None if controller is None else _from_the_fitted(controller, scheme, rows)
    # Process noise excites the plant too. The sensors' own would only seem to.
    is_noisy = scheme.model.has_process_noise
    record = estimator.simulate(inputs, noise=is_noisy, rng=0, controller=feedback)
    drowning = {label: _drowning(scheme, record, row) for label, row in zip(labels, rows)}

    def stderr_with(sensors: tuple[str, ...]) -> Array:
        factors = np.prod([x for label, x in drowning.items() if label not in sensors], axis=0)
        noise = replace(scheme.noise, factors=scheme.noise.factors * factors, colours=())
        return _stderr(scheme.with_noise(noise), record)

    def merit(choice: SensorChoice) -> tuple[int, float]:
        is_determined = np.isfinite(choice.stderr)
        relative = (choice.stderr * scheme.model.fault_scales)[is_determined]
        return -is_determined.sum(), float(np.log(relative).sum())

    choices = [SensorChoice(x, stderr_with(x)) for x in combinations(labels, count)]
    return SensorRanking(estimator.names, stderr_with(()), tuple(sorted(choices, key=merit)))


def _from_the_fitted(controller: Controller, scheme: Scheme, candidates: list[int]) -> LTI:
    """As a controller from all outputs. It may have been given as one."""
    is_fitted = ~np.isin(np.arange(scheme.sizes.y), candidates)
    with suppress(AemfError):
        return controller_matrices(controller, scheme.sizes, scheme.dt)
    sizes = scheme.sizes._replace(y=int(is_fitted.sum()))
    return controller_matrices(controller, sizes, scheme.dt).after(
        np.eye(len(is_fitted))[is_fitted]
    )


def _drowning(scheme: Scheme, record: Record, row: int) -> Array:
    """A factor on each source of noise, after which that output tells nothing."""
    label, noise_std = scheme.ports.outputs[row], scheme.sensor_noise_std[row]
    is_own = np.array([x.kind == "sensor" and x.name == label for x in scheme.noise.sources])
    own_std = np.linalg.norm((scheme.model.noise_on_outputs[row] * scheme.noise.factors)[is_own])
    if not own_std:
        raise AemfError(f"The candidate {quoted([label])} has no noise. Give it a noise_std.")
    return np.where(is_own, _DROWNED * (np.abs(record.outputs[row]).max() + noise_std) / own_std, 1)


def _stderr(scheme: Scheme, record: Record) -> Array:
    """Of the faults, at the scheme's noise."""
    if scheme.nonlinear:
        information = PERIODS * PlannedRuns(scheme, len(record), len(record)).matrix(record.inputs)
    else:
        likelihood = likelihood_of(scheme, [Run.matched(record, scheme)])
        root = likelihood.linearize(scheme.origin).information_root
        offsets, faults = root[:, scheme.parameters.offsets], root[:, scheme.parameters.faults]
        faults = faults - offsets @ np.linalg.lstsq(offsets, faults, rcond=None)[0]
        information = faults.T @ faults
    scales = scheme.model.fault_scales
    stderr = np.sqrt(criteria.inverse(information + np.diag(scales / _UNKNOWN) ** 2).diagonal())
    return np.where(stderr * scales < _UNDETERMINED, stderr, np.inf)
