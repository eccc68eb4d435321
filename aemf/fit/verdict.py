"""Did anything change, what, and do the listed faults explain the data at all?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base import checks, digits
from aemf.base.errors import AemfError, quoted
from aemf.base.tables import Table, Tabular
from aemf.base.types import Array, PerSignal
from aemf.baseline.baseline import Baseline, contents_of
from aemf.baseline.contents import Healthy
from aemf.baseline.spread import p_value_of_any, squared_quantile
from aemf.fit.causes.explain import Blame
from aemf.fit.causes.ranking import Ranking
from aemf.numerics.residuals import Evidence, input_dependence

#: Faults whose errors are dependent to this share count as one.
_ROUNDING = 1e-15
#: The offsets are tested at this share of the rate.
_FOR_OFFSETS = 0.1
#: Beside a single healthy run, a residual's variance must be this many times larger still.
_LOUDER = 4.0
_NO_VALUE = "No value of the listed faults explains the data."
_CANNOT_SAY = "The data cannot say which of"


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Tabular):
    """What `Estimate.diagnose` found.

    Attributes
    ----------
    names : tuple of str
    detected : bool
        Whether the plant differs from its model, or its baseline, at the stated false-alarm rate.
        With a baseline, a residual beyond the healthy runs' counts, and so do offsets that moved.
    p_value : float
        Of the F-test that every fault is zero. With a baseline, that of Hotelling's test.
        With a tolerance, or too few healthy runs for that, it is that of the fault which stands
        out most, allowing for the number of faults.
    changed : tuple of str
        The faults that are beyond their tolerance. Holm's procedure keeps the chance of naming any
        healthy one within the false-alarm rate. None is named if another cause explains the data
        clearly better; nor, with a baseline, if no cause explains it.
    p_values : ndarray, shape (faults,)
        Of each fault being within its tolerance.
    explained : bool
        False if no value of the listed faults leaves a residual that is mere noise. With a
        baseline, a residual no larger than those of the healthy runs is explained too. It is
        false if the cause is not among the listed faults.
    unexplained : float
        The error in predicting the outputs, noise included, as a share of their standard
        deviation. With process noise or a baseline, the prediction is one sample ahead.
    familiar : bool
        False if the conditions or the input are unlike those of the baseline's runs. The model's
        own error may then pass for a change, and the verdict begins by saying so.
    notes : tuple of str
    ranking : Ranking or None
        The rival explanations, as `FaultEstimator.explain` gives them. None for a run that shows
        no change, for which they are not asked.
    """

    names: tuple[str, ...]
    detected: bool
    p_value: float
    changed: tuple[str, ...]
    p_values: Array
    explained: bool
    notes: tuple[str, ...]
    unexplained: float = np.nan
    ranking: Ranking | None = None
    _how_much: str = ""
    _has_tolerance: bool = False
    _converged: bool = True
    _otherwise: str = ""  # what was detected, if no listed fault was
    _is_overruled: bool = False  # by the ranking
    _unfamiliar: str = ""

    @property
    def familiar(self) -> bool:
        """Whether the run is like those of the baseline; true if there is none."""
        return not self._unfamiliar

    @property
    def verdict(self) -> str:
        """The finding in one sentence, after any warning that the run is not `familiar`."""
        return f"{self._unfamiliar} {self._finding()}".lstrip()

    def _finding(self) -> str:
        if self._is_overruled and self.ranking is not None:
            finding = (
                "A change is detected" if self.detected else "The model does not explain the data"
            )
            return f"{finding}. {self.ranking.verdict}"
        if self._otherwise and self._converged:
            return f"A change is detected, though no listed fault stands out: {self._otherwise}."
        if not self._converged:
            return "No verdict: the fit did not converge."
        undetermined = [name for name, p in zip(self.names, self.p_values) if np.isnan(p)]
        if len(undetermined) == len(self.names):
            return "No verdict: the data determines none of the faults."
        change = "change beyond the tolerance" if self._has_tolerance else "change"
        p = digits.p_statement(self.p_value)
        if self.detected:
            where = f" in {quoted(self.changed)}" if self.changed else ""
            doubt = "" if self.explained else ", but the model does not explain the data"
            return f"A {change} is detected{where} ({p}){doubt}."
        if not self.explained:
            return f"The model does not explain the data, though no listed fault stands out ({p})."
        doubt = f", but nothing is known of {quoted(undetermined)}" if undetermined else ""
        return f"No {change} is detected ({p}){doubt}."

    def _table(self) -> Table:
        changed = [name in self.changed for name in self.names]
        data = {"fault": self.names, "changed": changed, "p-value": self.p_values}
        columns = data | {
            "changed": [None if np.isnan(p) else is_so for is_so, p in zip(changed, self.p_values)],
            "p-value": [digits.p_value(p) for p in self.p_values],
        }
        notes = [self._how_much, *self.notes] if self._how_much else [*self.notes]
        if self._is_overruled and self._otherwise:
            notes.insert(0, f"The evidence is that {self._otherwise}.")
        return Table(self.verdict, columns, notes, data)


class FaultTests(NamedTuple):
    """The p-values of some faults being within their tolerance."""

    each: Array
    together: float

    def changed(self, names: Sequence[str], rate: float) -> tuple[str, ...]:
        """The faults to name."""
        return tuple(names[i] for i in _holm(self.each, rate)) if self.together < rate else ()


def diagnose(
    names: Sequence[str],
    faults: Array,
    evidence: Evidence,
    *,
    rate: float,
    tolerance: Array,
    baseline: Baseline | None,
    offsets: Mapping[str, tuple[float, float]],
) -> Diagnosis:
    """See `Estimate.diagnose`."""
    if baseline is None:
        tests = student_tests(faults, evidence.covariance, evidence.dof, tolerance)
    else:
        tests = _baseline_tests(faults, evidence, tolerance, baseline)
    detected, changed, notes = tests.together < rate, tests.changed(names, rate), []
    if detected and not changed:
        notes.append(f"{_CANNOT_SAY} {quoted(names)} changed. Excite them more.")
    misfit, otherwise = _misfit(evidence, rate), ""
    how_much = f"The fit leaves {_percent(evidence.unexplained)} % of the outputs' variation"
    if baseline is not None:
        healthy = contents_of(baseline)
        least, most = (_percent(limit(healthy.unexplained)) for limit in (min, max))
        how_much += f"; the healthy runs left {least if least == most else f'{least} to {most}'} %"
        if evidence.noise_ratio <= healthy.most_noise_ratio(rate):
            misfit = None
        unlike = _unlike_the_healthy(evidence, offsets, healthy, rate)
        if unlike and not detected:
            detected, otherwise = True, unlike
        elif unlike:
            notes.append(f"Also, {unlike}.")
        if not healthy.spread.dof:
            notes.append(
                "The baseline is from one record, so it does not know how far healthy runs differ. "
                "Another run may be called changed for that alone."
            )
    if misfit:
        notes.append(f"{_NO_VALUE} The residual {misfit}.")
    if misfit and baseline is None:
        notes.append(
            "So this verdict may reflect the model's error, and not the plant. To tell the two "
            "apart, give healthy records to calibrate."
        )
    return Diagnosis(
        names=tuple(names),
        detected=detected,
        p_value=tests.together,
        changed=changed,
        p_values=tests.each,
        explained=misfit is None,
        notes=tuple(notes),
        unexplained=evidence.unexplained,
        _how_much=how_much + ".",
        _otherwise=otherwise,
        _has_tolerance=bool(tolerance.any()),
    )


def with_blame(diagnosis: Diagnosis, blame: Blame, *, has_baseline: bool) -> Diagnosis:
    """Once the rivals of the listed faults have been asked.

    Without a baseline, a misfit is no change: it may be the model's own error.
    """
    notes = (*diagnosis.notes, *blame.notes)
    if not blame.overrules:
        plausible = () if blame.ranking is None else blame.ranking.plausible
        others = [x for each in plausible for x in each.causes if x not in diagnosis.changed]
        if others and diagnosis.changed:
            notes += (f"The cause may also be {quoted(dict.fromkeys(others))}: see the ranking.",)
        return replace(diagnosis, ranking=blame.ranking, notes=notes)
    changed = tuple(name for name in diagnosis.changed if name in blame.faults)
    if cleared := [name for name in diagnosis.changed if name not in changed]:
        notes += (f"The estimate of {quoted(cleared)} only makes up for that: do not act on it.",)
    is_listed = blame.explained and set(blame.causes) <= set(diagnosis.names)
    settled = (_CANNOT_SAY, _NO_VALUE) if blame.explained and has_baseline else _CANNOT_SAY
    return replace(
        diagnosis,
        detected=diagnosis.detected or has_baseline,
        changed=changed,
        explained=diagnosis.explained and is_listed,
        notes=tuple(note for note in notes if not note.startswith(settled)),
        ranking=blame.ranking,
        _is_overruled=True,
    )


def _unlike_the_healthy(
    evidence: Evidence,
    offsets: Mapping[str, tuple[float, float]],
    healthy: Healthy,
    rate: float,
) -> str:
    """In what a run differs from the healthy ones, apart from its faults; empty if in nothing."""
    # A variance from few samples scatters by itself; and one run shows no scatter between runs.
    by_chance = special.chdtri(max(evidence.dof, 1), rate) / max(evidence.dof, 1)
    most = healthy.most_noise_ratio(rate) * (
        by_chance if len(healthy.noise_ratios) > 1 else _LOUDER * by_chance
    )
    if evidence.noise_ratio > most:
        times = np.sqrt(evidence.noise_ratio / np.mean(healthy.noise_ratios))
        return f"the residual is {times:.3g} times as large as in the healthy runs"
    runs, learnt = healthy.runs, healthy.offset_values
    if learnt is None or runs == 1:
        return ""
    for label, own in zip(healthy.offsets, learnt.T):
        if label in offsets:
            (value, stderr), each = offsets[label], _FOR_OFFSETS * rate / len(healthy.offsets)
            variance = squared_quantile(runs - 1, each) * own.var(ddof=1) * (1 + 1 / runs)
            if (value - own.mean()) ** 2 > variance + special.chdtri(1, each) * stderr**2:
                return f"the offset of {label!r} has moved from {own.mean():.4g} to {value:.4g}"
    return ""


def checked_tolerance(tolerance: PerSignal | None, names: Sequence[str]) -> Array:
    """A number for each fault; 0 for those that a mapping leaves out."""
    values = checks.per_signal(0.0 if tolerance is None else tolerance, "tolerance", names, 0.0)
    if (values < 0).any():
        raise AemfError(f"tolerance is a size of change, so 0 or more; got {tolerance!r}.")
    return values


def student_tests(faults: Array, covariance: Array, dof: float, tolerance: Array) -> FaultTests:
    """A t-test of each fault, and Wald's F-test of all where there is no tolerance."""
    stderr, dof = np.sqrt(np.diag(covariance)), max(dof, 1)
    # A fault on the edge of its tolerance can land as far out on the near side, or on the far one.
    near, far = ((np.abs(faults) + edge) / stderr for edge in (-tolerance, tolerance))
    each = special.stdtr(dof, -near) + special.stdtr(dof, -far)
    if tolerance.any():
        return FaultTests(each, float(p_value_of_any(each)))
    scores, correlation = faults / stderr, covariance / np.outer(stderr, stderr)
    wald = abs(scores @ np.linalg.lstsq(correlation, scores, rcond=_ROUNDING)[0])
    return FaultTests(each, float(special.fdtrc(len(faults), dof, wald / len(faults))))


def _baseline_tests(
    faults: Array, evidence: Evidence, tolerance: Array, baseline: Baseline
) -> FaultTests:
    spread = contents_of(baseline).spread
    window = spread.of_record(evidence.samples)
    variances = spread.along_faults(evidence.covariance.diagonal(), window)
    distances = np.maximum(np.abs(faults) - tolerance, 0)
    each = spread.p_values(distances, variances, max(evidence.dof, 1), window.dof)
    if spread.suits_hotelling and not tolerance.any():
        return FaultTests(each, spread.hotelling_p_value(faults, evidence.covariance, window))
    return FaultTests(each, float(p_value_of_any(each)))


def _holm(p_values: Array, rate: float) -> list[int]:
    """The positions of the hypotheses that Holm's step-down procedure rejects, in Šidák's form."""
    rejected, remaining = [], list(np.argsort(p_values))
    while remaining and p_value_of_any(p_values[remaining]) <= rate:
        rejected.append(int(remaining.pop(0)))
    return sorted(rejected)


def _misfit(evidence: Evidence, rate: float) -> str | None:
    """How the residual differs from mere noise, if it does. Two tests share the rate."""
    if evidence.noiseless:
        return None
    dependence = input_dependence(
        evidence.residuals,
        evidence.inputs,
        feedthrough=evidence.feedthrough,
        spectral_peak=evidence.spectral_peak,
    )
    if dependence.p_value < rate / 2:
        return "still follows the inputs, so another parameter changed or the model lacks a part"
    should_be_white = evidence.spectral_peak == 1
    if should_be_white and evidence.whiteness < rate / 2:
        return "is not white: suspect an undeclared disturbance, an offset or coloured noise"
    return None


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}"
