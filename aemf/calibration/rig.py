"""From the runs' estimates to the healthy rig and its spread, and what the user should know."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aemf.base import digits
from aemf.base.errors import quoted
from aemf.base.types import Array
from aemf.baseline.conditions import ConditionRange, Conditions
from aemf.baseline.regression import RigRuns, regress
from aemf.baseline.spread import FEW_RUNS, Spread, p_value_of_any
from aemf.calibration.runs import FittedRun
from aemf.calibration.sisters import Sisters
from aemf.models.interface import Model

#: The chance that any of a set of healthy records is said to stand out.
_STANDS_OUT_RATE = 0.01
#: A record whose residual variance is this many times the median's stands out too.
_NOISIER = 4.0
#: A run with this leverage alone decides what is healthy under its conditions.
_DECIDES_ALONE = 0.99


class HealthyRig(NamedTuple):
    #: Of the model, at the centre of the conditions.
    faults: Array
    conditions: Conditions
    #: Without its windows.
    spread: Spread
    table: RigRuns

    # The rest has a row for each run.

    #: What its conditions make of the healthy faults, and its own changes from those.
    shifts: Array
    residuals: Array
    #: A unit of those changes, in the model's units; and their covariance.
    units: Array
    covariances: Array
    #: As in `Regression`.
    leverages: Array
    shares_left: Array

    @classmethod
    def of(cls, model: Model, fitted: Sequence[FittedRun], sisters: Sisters) -> "HealthyRig":
        given = [each.run.record.conditions for each in fitted]
        covered = sisters.widened(ConditionRange.of(given))
        values = np.array([[np.mean(run[name]) for name in covered.names] for run in given])
        of_model = np.array([each.faults for each in fitted])
        mean = of_model.mean(0)
        own = RigRuns((of_model - mean) / model.unit_after_rebasing(mean), values)
        rigs = [own, *sisters.tables(covered)]
        found = regress(rigs, covered, sisters.have(covered.names), model.is_relative)

        centre = mean + model.unit_after_rebasing(mean) * found.centre
        conditions = replace(found.conditions, units=model.unit_after_rebasing(centre))
        shifts = conditions.shifts(values)
        units = conditions.units * conditions.factors(shifts)
        covariances = np.array(
            [each.estimate.covariance / np.outer(unit, unit) for each, unit in zip(fitted, units)]
        )
        spread = Spread(
            dof=found.dof,
            leverage=1 / len(fitted),
            between_runs=found.covariance,
            within_runs=covariances.mean(0),
            windows=(),
            run_length=int(np.median([len(each.run) for each in fitted])),
        )
        table = RigRuns((of_model - centre) / conditions.units, values)
        of_runs = shifts, found.residuals, units, covariances, found.leverages, found.shares_left
        return cls(centre, conditions, spread, table, *of_runs)

    def standing_out(self, fitted: Sequence[FittedRun]) -> list[str]:
        """A sentence on each run that would fail against a baseline of the others."""
        ratios, sentences = np.array([each.noise_ratio for each in fitted]), []
        for index, each in enumerate(fitted if len(fitted) > 1 and self.spread.dof > 1 else ()):
            cause = self._of_its_faults(index, each)
            times = ratios[index] / np.median(np.delete(ratios, index))
            if not cause and times > _NOISIER:
                cause = f"its residual is {np.sqrt(times):.2g} times as large as theirs"
            if cause:
                sentences.append(
                    f"{each.called} stands out from the others: {cause}. If the rig was not "
                    "healthy then, leave it out, since it makes the baseline less sensitive."
                )
        return sentences

    def notes(self, sisters: Sisters) -> list[str]:
        """On the conditions that were dropped, and on too few runs."""
        conditions, notes = self.conditions, []
        shared = sisters.have(conditions.names)
        for name, varies, is_shared in zip(conditions.names, conditions.covered.varies, shared):
            if name in conditions.needed:
                continue
            cause = f"these {conditions.runs} runs show no parameter that follows it"
            if not varies or not is_shared:
                cause = "it is the same in all runs" if is_shared else "a sister lacks it"
            notes.append(f"The condition {name!r} is dropped: {cause}.")
        if sisters.rigs:
            others = conditions.runs - len(self.shifts)
            notes.append(f"The spread is shared with {others} runs of sister rigs.")
        return notes + _on_few_runs(self.spread.dof, conditions.runs)

    def _of_its_faults(self, index: int, fitted: FittedRun) -> str:
        """By its externally studentised residual, as in Grubbs' test."""
        spread, count = self.spread, len(self.residuals)
        residual, leverage, own = (
            self.residuals[index],
            self.leverages[index],
            self.covariances[index],
        )
        if leverage > _DECIDES_ALONE:
            return ""
        squares = np.diag(spread.dof * spread.between_runs.diagonal() * self.shares_left[index])
        others = replace(
            spread,
            dof=spread.dof - 1,
            leverage=leverage / (1 - leverage),
            between_runs=squares / (spread.dof - 1),
            within_runs=(count * spread.within_runs - own) / (count - 1),
        )
        window, distances = others.of_record(others.run_length), np.abs(residual) / (1 - leverage)
        variances = others.along_faults(own.diagonal(), window)
        p_values = others.p_values(distances, variances, len(fitted.run), window.dof)
        if count * p_value_of_any(p_values) >= _STANDS_OUT_RATE:
            return ""
        name = fitted.estimate.names[p_values.argmin()]
        distance = digits.size_text(name, distances[p_values.argmin()])
        return f"its {quoted([name])} is {distance} from their mean"


def _on_few_runs(dof: int, runs: int) -> list[str]:
    if not dof:
        each = "" if runs == 1 else " of each rig"
        return [
            f"One record{each} gives no spread between runs. This baseline suits the rest of the "
            f"same run; to judge other runs, calibrate on {FEW_RUNS} or more, or like sister rigs."
        ]
    if dof < FEW_RUNS - 1:
        return [
            f"{runs} records say little about the spread between runs, so the tests leave wide "
            f"margins. {FEW_RUNS + runs - 1 - dof} or more would detect much smaller changes."
        ]
    return []
