"""Did anything change, what, and do the listed faults explain the data at all?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from aemf.base.errors import quoted
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array
from aemf.diagnosis.residuals import Evidence, independence_of_inputs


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
    stderr, dof = np.sqrt(np.diag(covariance)), max(evidence.dof, 1)
    scores, correlation = faults / stderr, covariance / np.outer(stderr, stderr)
    wald = abs(scores @ np.linalg.solve(correlation, scores))
    p_value = float(special.fdtrc(len(names), dof, wald / len(names)))
    p_values = 2 * special.stdtr(dof, -np.abs(scores))
    detected = p_value < rate
    changed = tuple(names[i] for i in holm(p_values, rate)) if detected else ()
    notes = []
    if detected and not changed:
        notes.append(f"The data cannot say which of {quoted(names)} changed. Excite them more.")
    misfit = _misfit(evidence, rate)
    if misfit:
        notes.append(f"No value of the listed faults explains the data. The residual {misfit}.")
    return Diagnosis(
        names=tuple(names),
        detected=detected,
        p_value=p_value,
        changed=changed,
        p_values=p_values,
        explained=misfit is None,
        notes=tuple(notes),
    )


def holm(p_values: Array, rate: float) -> list[int]:
    """The positions of the hypotheses that Holm's step-down procedure rejects."""
    rejected = []
    for remaining, position in zip(range(len(p_values), 0, -1), np.argsort(p_values)):
        if not p_values[position] <= rate / remaining:
            break
        rejected.append(int(position))
    return sorted(rejected)


def _misfit(evidence: Evidence, rate: float) -> str | None:
    """How the residual differs from mere noise, if it does. Two tests share the rate."""
    if evidence.noiseless:
        return None
    if independence_of_inputs(evidence) < rate / 2:
        return "still follows the inputs, so another parameter changed or the model lacks a part"
    should_be_white = evidence.spectral_peak == 1
    if should_be_white and evidence.whiteness < rate / 2:
        return "is not white: suspect an undeclared disturbance, an offset or coloured noise"
    return None
