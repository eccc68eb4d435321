"""Estimate from a log whose signals may not be relative to the model's zero."""

import numpy as np

from aemf.base.errors import IdentifiabilityError
from aemf.data.record import Record
from aemf.estimation.batch import fit_records
from aemf.estimation.estimate import Estimate
from aemf.estimation.estimator import FaultEstimator

POINTS = ("auto", "zero", "first-outputs", "first", "mean")
_ALIKE = 1.03  # noise levels within this ratio fit equally well


def estimate_about(
    estimator: FaultEstimator, record: Record, point: str
) -> tuple[Estimate, list[str]]:
    """The estimate about one of `POINTS`, and sentences that say what was chosen.

    "auto" takes the outputs relative to their first sample, as for a plant that starts at rest in
    a warm room, unless the log as it stands fits clearly better or starts at zero anyway.
    """
    levels = {
        "first-outputs": ("first", 0.0),
        "first": ("first", "first"),
        "mean": ("mean", "mean"),
    }

    def fitted(name: str) -> Estimate:
        outputs, inputs = levels.get(name, (0.0, 0.0))
        return fit_records(estimator._scheme, record.relative_to(outputs=outputs, inputs=inputs))

    first = record.outputs[:, 0]
    if point != "auto" or not first.any() or estimator._scheme.unknowns.offsets:
        return fitted(point), []
    fits, refusals = {}, []
    for name in ("zero", "first-outputs"):
        try:
            fits[name] = fitted(name)
        except IdentifiabilityError as error:
            refusals.append(error)
    if not fits:
        raise refusals[0]
    plain, moved = fits.get("zero"), fits.get("first-outputs")
    # Second differences leave the noise and little of a smooth signal.
    noise = np.median(np.abs(np.diff(record.outputs, 2)), 1) / 1.65
    if plain is not None and (
        moved is None
        or moved.noise_level > _ALIKE * plain.noise_level
        or ((np.abs(first) < 4 * noise).all() and plain.noise_level < _ALIKE * moved.noise_level)
    ):
        return plain, []
    assert moved is not None
    values = ", ".join(f"{name} = {y:g}" for name, y in zip(record.output_labels or (), first))
    notes = [f"Outputs are taken relative to their first sample ({values})."]
    if plain is not None and plain.noise_level < _ALIKE * moved.noise_level:
        if (np.abs(plain.faults - moved.faults) <= moved.stderr).all():
            return plain, []
        notes.append(
            "The log fits as well without that, with other faults: this result assumes that the "
            "plant started at rest. If it did not, use --operating-point zero."
        )
    return moved, notes
