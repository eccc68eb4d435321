"""A user's physical parameters: their nominal values, which may change, and within what bounds."""

import copy
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError, quoted
from aemf.base.types import AbsoluteFault, Array
from aemf.models.ports import MAX_FAULTS, DelaysByName, parameter_names

#: For some parameters, the least and the most physical value. None leaves that side open.
BoundsByName = Mapping[str, tuple[float | None, float | None]]


class Ranges(NamedTuple):
    """An entry for each fault, in the faults' own units."""

    lower: Array
    upper: Array
    #: The fault at which its parameter is zero, if that is to keep its sign; else NaN.
    zero: Array

    @classmethod
    def unlimited(cls, count: int) -> "Ranges":
        return cls(np.full(count, -np.inf), np.full(count, np.inf), np.full(count, np.nan))

    @classmethod
    def of(
        cls,
        bounds: BoundsByName | None,
        nominal: Mapping[str, float],
        names: Sequence[str],
        steps: Array,
    ) -> "Ranges":
        """Check a user's bounds, for faults that change `names` by their `steps`."""
        bounds = {} if bounds is None else bounds
        checks.instance(bounds, "bounds", Mapping, "Use {parameter: (least, most)}.")
        checks.positions(bounds, list(nominal), "bounds")
        lower, upper, _ = cls.unlimited(len(names))
        zero = np.array([np.nan if isinstance(name, AbsoluteFault) else -1.0 for name in names])
        for name, pair in bounds.items():
            least, most = _checked_pair(pair, name, nominal[name])
            if name in names:
                i = names.index(name)
                lower[i], upper[i] = np.sort(
                    np.array([least, most]) / steps[i] - nominal[name] / steps[i]
                )
                if least < 0 < most and np.isfinite([least, most]).any():
                    zero[i] = np.nan  # the user expects either sign
        return cls(lower, upper, zero)

    def counted_from(self, origin: Array, unit: Array | float) -> "Ranges":
        """For faults that are counted from `origin`, in steps of `unit`."""
        lower, upper, zero = ((edge - origin) / unit for edge in self)
        return Ranges(np.minimum(lower, upper), np.maximum(lower, upper), zero)

    def followed_by(self, other: "Ranges") -> "Ranges":
        return Ranges(*map(np.concatenate, zip(self, other)))

    def at(self, positions: Sequence[int] | Array) -> "Ranges":
        return Ranges(*(edge[np.array(positions, int)] for edge in self))


def _checked_pair(pair: object, name: str, nominal: float) -> tuple[float, float]:
    label = f"bounds[{name!r}]"
    if not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2:
        raise AemfError(f"{label} must be (least, most), with None for an open side; got {pair!r}.")
    least, most = (
        default if edge is None else float(checks.shaped(edge, label, (), finite=False))
        for edge, default in zip(pair, (-np.inf, np.inf))
    )
    if not least < most:
        raise AemfError(
            f"{label} is {tuple(pair)}, but its first value must be below its second. To fix a "
            "parameter, leave it out of faults."
        )
    if not np.all((least <= np.asarray(nominal)) & (np.asarray(nominal) <= most)):
        raise AemfError(
            f"nominal[{name!r}] is {nominal}, outside {label}, {tuple(pair)}. Bounds are physical "
            "values, and must hold the nominal one."
        )
    return least, most


class NominalValues(NamedTuple):
    faults: tuple[str, ...]
    values: dict[str, Any]  # of all; a float for each fault
    #: What each parameter gains where its family's fault is 1: itself, or its typical size.
    steps: Array
    ranges: Ranges

    @property
    def nominal(self) -> Array:
        return np.array([self.values[name] for name in self.faults])

    @property
    def unit(self) -> Array:
        """See `ShiftedModel`. An absolute fault is counted in its parameter's units."""
        is_absolute = [isinstance(name, AbsoluteFault) for name in self.faults]
        return np.where(is_absolute, 1 / self.steps, 1.0)


def checked_parameters(
    nominal: Mapping[str, Any],
    faults: Sequence[str] | None,
    absolute: Mapping[str, float] | None,
    bounds: BoundsByName | None,
    delays: DelaysByName | None,
    label: str,
) -> NominalValues:
    """`label` is what the user calls `nominal`. Without `faults`, all may change."""
    absolute = {} if absolute is None else absolute
    checks.instance(absolute, "absolute", Mapping, "Use {parameter: its typical change}.")
    checks.positions(absolute, list(nominal), "absolute")
    if late := set(absolute) & set(parameter_names(delays)):
        raise AemfError(f"A delay cannot be absolute: give {quoted(late)} a nominal value instead.")
    listed = checks.labels(nominal if faults is None else faults, "faults")
    listed += tuple(name for name in absolute if name not in listed)
    names = tuple(AbsoluteFault(name) if name in absolute else str(name) for name in listed)
    checks.positions(names, list(nominal), "faults")
    values, steps = copy.deepcopy(dict(nominal)), np.zeros(len(names))
    for i, name in enumerate(names):
        steps[i] = values[name] = float(checks.shaped(nominal[name], f"{label}[{name!r}]", ()))
        if name in absolute:
            steps[i] = checks.positive(absolute[name], f"absolute[{name!r}]")
        elif not values[name]:
            raise AemfError(
                f"{label}[{name!r}] is 0, so it has no relative change. Give its typical size as "
                f"absolute={{{name!r}: size}}, or leave it out of faults."
            )
    ranges = Ranges.of(bounds, values, names, steps)
    is_delay = np.isin(names, parameter_names(delays))
    ranges.lower[is_delay], ranges.zero[is_delay] = np.maximum(ranges.lower[is_delay], -1), -1
    return NominalValues(names, values, steps, ranges)


def is_a_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < np.inf


def unlisted_parameters(
    nominal: Mapping[str, Any], faults: Sequence[str], delays: DelaysByName | None
) -> list[str]:
    """Those that could change by some share of themselves. A delay that is not listed is known."""
    taken = {*faults, *parameter_names(delays)}
    numbers = [name for name, value in nominal.items() if is_a_number(value) and value]
    return [name for name in numbers if name not in taken][: MAX_FAULTS - len(faults)]
