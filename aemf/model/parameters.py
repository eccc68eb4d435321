"""Check a user's physical parameters, and which of them may change."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError
from aemf.model.delays import DelaysByName, parameter_names
from aemf.model.ranges import BoundsByName, Ranges


class Parameters(NamedTuple):
    faults: tuple[str, ...]
    values: dict[str, Any]  # of all; a float for each fault
    ranges: Ranges


def checked_parameters(
    nominal: Mapping[str, Any],
    faults: Sequence[str] | None,
    bounds: BoundsByName | None,
    delays: DelaysByName | None,
    label: str,
) -> Parameters:
    """`label` is what the user calls `nominal`. Without `faults`, all may change."""
    names = checks.labels(nominal if faults is None else faults, "faults")
    checks.positions(names, list(nominal), "faults")
    values = copy.deepcopy(dict(nominal))
    for name in names:
        values[name] = float(checks.shaped(nominal[name], f"{label}[{name!r}]", ()))
        if not values[name]:
            raise AemfError(
                f"{label}[{name!r}] is 0, so it has no relative change. Give it a value of "
                "its typical size, or leave it out of faults."
            )
    ranges, is_delay = Ranges.of(bounds, values, names), np.isin(names, parameter_names(delays))
    ranges.lower[is_delay], ranges.zero[is_delay] = np.maximum(ranges.lower[is_delay], -1), -1
    return Parameters(names, values, ranges)
