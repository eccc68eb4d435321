"""Estimate from a log whose signals may not be relative to the model's zero."""

from typing import NamedTuple

import numpy as np

from aemf.base.errors import IdentifiabilityError
from aemf.base.progress import Progress
from aemf.data.record import Record
from aemf.estimation.batch.records import fit_records
from aemf.estimation.batch.result import Estimate
from aemf.generators.scheme import Scheme
from aemf.model.interface import NonlinearModel

#: What each choice subtracts from the outputs and from the inputs.
_LEVELS: dict[str, dict[str, float | str]] = {
    "zero": {"outputs": 0.0, "inputs": 0.0},
    "first-outputs": {"outputs": "first", "inputs": 0.0},
    "first": {"outputs": "first", "inputs": "first"},
    "mean": {"outputs": "mean", "inputs": "mean"},
}
POINTS = ("auto", *_LEVELS)
#: Noise levels within this ratio fit equally well.
_ALIKE = 1.03
#: The median size of unit white noise's second difference: 0.674 √6.
_MEDIAN_SECOND_DIFFERENCE = 1.65
#: A first sample within this many standard deviations of zero is zero.
_NEAR_ZERO = 4


class Choice(NamedTuple):
    """The estimate about the operating point that was chosen, and sentences that say which."""

    estimate: Estimate
    notes: list[str]


def estimate_about(scheme: Scheme, record: Record, point: str, progress: Progress) -> Choice:
    """The estimate about one of `POINTS`.

    "auto" takes the outputs relative to their first sample, as for a plant that starts at rest in
    a warm room, unless the log as it stands fits clearly better or starts at zero anyway. A
    nonlinear plant's signals are absolute, so there it takes the log as it stands.
    """

    def fit_about(point: str) -> Estimate:
        return fit_records(scheme, record.relative_to(**_LEVELS[point]), progress=progress)

    if point != "auto":
        return Choice(fit_about(point), [])
    first = record.outputs[:, 0]
    if not first.any() or scheme.unknowns.offsets or isinstance(scheme.model, NonlinearModel):
        return Choice(fit_about("zero"), [])

    fits, refusals = {}, []
    for name in ("zero", "first-outputs"):
        try:
            fits[name] = fit_about(name)
        except IdentifiabilityError as error:
            refusals.append(error)
    if not fits:
        raise refusals[0]
    if "first-outputs" not in fits:
        return Choice(fits["zero"], [])

    as_logged, shifted = fits.get("zero"), fits["first-outputs"]
    values = ", ".join(f"{name} = {y:g}" for name, y in zip(record.output_labels or (), first))
    notes = [f"Outputs are taken relative to their first sample ({values})."]
    if as_logged is None or as_logged.noise_level >= _ALIKE * shifted.noise_level:
        return Choice(shifted, notes)
    fits_better = shifted.noise_level > _ALIKE * as_logged.noise_level
    same_faults = (np.abs(as_logged.faults - shifted.faults) <= shifted.stderr).all()
    if fits_better or same_faults or _starts_at_zero(record):
        return Choice(as_logged, [])
    notes.append(
        "The log fits as well without that, with other faults: this result assumes that the "
        "plant started at rest. If it did not, use --operating-point zero."
    )
    return Choice(shifted, notes)


def _starts_at_zero(record: Record) -> bool:
    # Second differences leave the noise and little of a smooth signal.
    noise_std = np.median(np.abs(np.diff(record.outputs, 2)), axis=1) / _MEDIAN_SECOND_DIFFERENCE
    return bool((np.abs(record.outputs[:, 0]) < _NEAR_ZERO * noise_std).all())
