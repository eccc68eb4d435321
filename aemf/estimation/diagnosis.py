"""Did anything change, what, and do the listed faults explain the data at all?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.signal import lfilter

from aemf.base.checks import Array
from aemf.base.errors import quoted
from aemf.base.tables import Table, Tabular


class Evidence(NamedTuple):
    """What a fit leaves for a later diagnosis."""

    residuals: list[Array]
    inputs: list[Array]
    direct: bool  # whether inputs reach the outputs within the same sample
    colour: float  # see `Filters`
    whiteness: float  # a p-value
    dof: float
    negligible: bool


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Tabular):
    """What `Estimate.diagnose` found.

    Attributes
    ----------
    names : tuple of str
    detected : bool
        Whether the plant differs from its model, at the stated false-alarm rate.
    p_value : float
        Of the F-test that every fault is zero.
    changed : tuple of str
        The faults that are not zero. Holm's procedure keeps the chance of naming any healthy one
        within the false-alarm rate.
    p_values : ndarray, shape (faults,)
        Of each fault being zero.
    explained : bool
        False if no value of the listed faults leaves a residual that is mere noise.
    notes : tuple of str
    """

    names: tuple[str, ...]
    detected: bool
    p_value: float
    changed: tuple[str, ...]
    p_values: Array
    explained: bool
    notes: tuple[str, ...]

    def _table(self) -> Table:
        verdict = "A change is detected" if self.detected else "No change is detected"
        changed = [name in self.changed for name in self.names]
        columns = {"fault": self.names, "changed": changed, "p-value": self.p_values}
        return Table(f"{verdict} (p = {self.p_value:.2g})", columns, self.notes)


def diagnose(
    names: Sequence[str], faults: Array, covariance: Array, evidence: Evidence, rate: float
) -> Diagnosis:
    """See `Estimate.diagnose`."""
    stderr, m = np.sqrt(np.diag(covariance)), len(names)
    scores, dof = faults / stderr, max(evidence.dof, 1)
    statistic = scores @ np.linalg.solve(covariance / np.outer(stderr, stderr), scores) / m
    p_value = float(special.fdtrc(m, dof, abs(statistic)))
    each = 2 * special.stdtr(dof, -np.abs(scores))
    order = np.argsort(each)
    rejected = order[np.logical_and.accumulate(each[order] <= rate / np.arange(m, 0, -1))]
    changed = tuple(names[i] for i in sorted(rejected) if p_value < rate)
    notes = []
    if p_value < rate and not changed:
        notes.append(f"The data cannot say which of {quoted(names)} changed. Excite them more.")
    follows = not evidence.negligible and _input_dependence(evidence) < rate / 2
    coloured = not evidence.negligible and evidence.colour == 1 and evidence.whiteness < rate / 2
    if follows or coloured:
        cause = (
            "still follows the inputs, so another parameter changed or the model lacks a part"
            if follows
            else "is not white: suspect an undeclared disturbance, an offset or coloured noise"
        )
        notes.append(f"No value of the listed faults explains the data. The residual {cause}.")
    explained = not (follows or coloured)
    return Diagnosis(tuple(names), p_value < rate, p_value, changed, each, explained, tuple(notes))


def _input_dependence(evidence: Evidence) -> float:
    """The p-value of an F-test for the residual following recent and smoothed inputs."""
    residual = np.hstack(evidence.residuals[:64])[:, : 2**16]
    length, inputs = residual.shape[1], len(evidence.inputs[0])
    if not inputs or length < 20 * inputs:
        return 1.0
    first = 0 if evidence.direct else 1  # in closed loop, the present input holds present noise
    filters: list[tuple[Sequence[float], Sequence[float]]]
    filters = [([0] * (first + lag) + [1], [1]) for lag in range(4)]
    filters += [([0] * first + [1 - a], [1, -a]) for a in (0.8, 0.95, 0.99, 0.998)]
    filters = filters[: min(length // (5 * inputs), max(2, 200 // inputs))]
    shaped = [
        np.vstack([lfilter(b, a, piece[:, : 2**16]) for b, a in filters])
        for piece in evidence.inputs[:64]
    ]
    columns = np.hstack(shaped)[:, :length].T
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    U, values, _ = np.linalg.svd(columns, full_matrices=False)
    U = U[:, values > 1e-8]
    energy = (residual**2).sum(1)
    explained = ((residual @ U) ** 2).sum(1)[energy > 0]
    if not U.size or not len(explained):
        return 1.0
    rank, left = U.shape[1], np.maximum(energy[energy > 0] - explained, 1e-300)
    statistic = np.mean(explained / left) * (length - rank) / rank / evidence.colour
    return float(special.fdtrc(rank * len(left), (length - rank) * len(left), statistic))
