"""Estimate from logs whose signals may not be relative to the model's zero."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from aemf.base.errors import IdentifiabilityError
from aemf.base.progress import StepCounter
from aemf.baseline.reference import Reference
from aemf.data.record import OPERATING_POINTS, Record
from aemf.fit.estimate import Estimate
from aemf.fit.records import fit_records
from aemf.generators.scheme import Scheme

POINTS = ("auto", *OPERATING_POINTS)
#: Noise levels within this ratio fit equally well.
_ALIKE = 1.03
#: The median size of unit white noise's second difference: 0.674 √6.
_MEDIAN_SECOND_DIFFERENCE = 1.65
#: A first sample within this many standard deviations of zero is zero.
_NEAR_ZERO = 4
#: Healthy runs that are fitted by themselves, to choose the point for all.
_ASKED_ALONE = 3


class Choice(NamedTuple):
    """One of `OPERATING_POINTS`, and sentences that say why it was chosen."""

    point: str
    notes: Sequence[str] = ()
    #: About that point, if the choice took a fit.
    estimate: Estimate | None = None
    #: Whether the other point fits as well, with other faults.
    is_a_guess: bool = False


def about(record: Record, point: str) -> Record:
    """The record relative to one of `OPERATING_POINTS`."""
    levels = OPERATING_POINTS[point]
    return record.relative_to(outputs=levels.outputs, inputs=levels.inputs)


def estimate_about(
    scheme: Scheme,
    records: Sequence[Record],
    point: str,
    reference: Reference | None = None,
) -> Estimate:
    """From all records together. Each has its own operating point, and its own offsets."""
    moved = [about(record, point) for record in records]
    if len(moved) == 1:
        return fit_records(scheme, moved[0], reference=reference)
    return fit_records(scheme, moved, share_offsets=False, reference=reference)


def choose_point(scheme: Scheme, records: Sequence[Record]) -> Choice:
    """The logs as they stand, or their outputs relative to the first sample.

    It is the latter, as for a plant that starts at rest in a warm room, unless the logs as they
    stand fit clearly better or start at zero anyway. A nonlinear plant's signals are absolute.
    """
    begins_off_zero = any(record.outputs[:, 0].any() for record in records)
    if not begins_off_zero or scheme.problem.offsets or scheme.nonlinear:
        return Choice("zero")

    fits, refusals = {}, []
    with StepCounter("Fitting", " trials"):
        for name in ("zero", "first-outputs"):
            try:
                fits[name] = estimate_about(scheme, records, name)
            except IdentifiabilityError as error:
                refusals.append(error)
    if not fits:
        raise refusals[0]
    if "first-outputs" not in fits:
        return Choice("zero", [], fits["zero"])

    as_logged, shifted = fits.get("zero"), fits["first-outputs"]
    notes = [_what_was_subtracted(records)]
    if as_logged is None or as_logged.noise_level >= _ALIKE * shifted.noise_level:
        return Choice("first-outputs", notes, shifted)
    fits_better = shifted.noise_level > _ALIKE * as_logged.noise_level
    same_faults = (np.abs(as_logged.faults - shifted.faults) <= shifted.stderr).all()
    if fits_better or same_faults or all(map(starts_at_zero, records)):
        return Choice("zero", [], as_logged)
    notes.append(
        "The log fits as well without that, with other faults: this result assumes that the "
        "plant started at rest. If it did not, use --operating-point zero."
    )
    return Choice("first-outputs", notes, shifted, is_a_guess=True)


def choose_point_of_healthy(scheme: Scheme, records: Sequence[Record]) -> Choice:
    """Their parameters may differ, and what that leaves in a common fit would hide the answer.

    So some are asked one by one. Only if they do not agree, or cannot say, are all asked together.
    """
    asked = records[:: -(-len(records) // _ASKED_ALONE)]
    with suppress(IdentifiabilityError):
        choices = [choose_point(scheme, [record]) for record in asked]
        points = {None if choice.is_a_guess else choice.point for choice in choices}
        if points == {"first-outputs"}:
            return Choice("first-outputs", [_what_was_subtracted(records)])
        if points == {"zero"}:
            return Choice("zero")
    return choose_point(scheme, records)


def starts_at_zero(record: Record) -> bool:
    """Whether each output's first sample is zero, but for its noise."""
    # Second differences leave the noise and little of a smooth signal.
    noise_std = np.median(np.abs(np.diff(record.outputs, 2)), axis=1) / _MEDIAN_SECOND_DIFFERENCE
    return bool((np.abs(record.outputs[:, 0]) <= _NEAR_ZERO * noise_std).all())


def _what_was_subtracted(records: Sequence[Record]) -> str:
    if len(records) > 1:
        return "In each log, outputs are taken relative to their first sample."
    (record,) = records
    first = zip(record.output_labels or (), record.outputs[:, 0])
    values = ", ".join(f"{name} = {y:g}" for name, y in first)
    return f"Outputs are taken relative to their first sample ({values})."
