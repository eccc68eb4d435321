"""Turn users' arguments into plain, checked values.

A value that is yet to be checked is `Any`: whatever a user passes must end in a clear message.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.base.types import AbsoluteFault, Array, Seed


def frozen(array: Array) -> Array:
    """The same array, made read-only."""
    array.setflags(write=False)
    return array


def own_copy(value: Any) -> Any:
    """Of an argument that is kept, so that later changes to the user's own do not reach it."""
    return copy.deepcopy(dict(value) if isinstance(value, Mapping) else value)


def real_array(value: Any, name: str, *, finite: bool = True) -> Array:
    """A plain float copy of `value`."""
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError("it is None" if value is None else "it is complex")
        masked = np.ma.isMaskedArray(value)
        array = np.array(value.astype(float).filled(np.nan) if masked else value, float, order="C")
    except (TypeError, ValueError) as error:
        raise AemfError(f"{name} must be an array of real numbers, but {error}.") from None
    if finite and not np.isfinite(array).all():
        where = [int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]]
        raise AemfError(f"{name} holds a non-finite value (NaN or inf) at {where}. Replace it.")
    return array


def shaped(value: Any, name: str, shape: tuple[int, ...], *, finite: bool = True) -> Array:
    """A float array of exactly this shape; a lone number may stand for a single entry."""
    array = real_array(value, name, finite=finite)
    if array.size == 1 == np.prod(shape):
        return array.reshape(shape)
    if array.shape != shape:
        raise AemfError(f"{name} must have shape {shape}, but has shape {array.shape}.")
    return array


def signals(
    value: Any, name: str, rows: Sequence[str] | None = None, *, finite: bool = True
) -> Array:
    """A ``(signals, time)`` array. A 1-D array is one signal; nothing is transposed."""
    array = real_array(value, name, finite=finite)
    came = array.shape
    if array.ndim == 1:
        array = array[None]
    if array.ndim != 2:
        raise AemfError(f"{name} must have shape (signals, time), but has shape {came}.")
    if rows is not None and len(array) != len(rows):
        remedy = "Transpose it." if array.shape[1] == len(rows) else "Give one row for each."
        raise AemfError(
            f"{name} must have shape ({len(rows)}, time), for {quoted(rows)}, "
            f"but has shape {came}. {remedy}"
        )
    return array


def by_name(value: Any) -> bool:
    """Whether `value` is a mapping, or a `pandas.Series` with names for an index."""
    named = hasattr(value, "iloc") and any(isinstance(key, str) for key in value.index)
    return named or isinstance(value, Mapping)


def per_signal(value: Any, name: str, labels: Sequence[str], default: float | None = None) -> Array:
    """One number per label, from one number, a sequence, or a mapping by label."""
    if by_name(value):
        value = dict(value)
        positions(value, labels, name)
        if default is None and len(value) < len(labels):
            raise AemfError(f"{name} must name all of {quoted(labels)}; got {quoted(value)}.")
        given = {key: shaped(entry, f"{name}[{key!r}]", ()) for key, entry in value.items()}
        return np.array([given.get(label, default) for label in labels], float)
    array = real_array(value, name)
    if array.ndim == 0:
        return np.full(len(labels), float(array))
    if array.shape != (len(labels),):
        raise AemfError(
            f"{name} must hold one number for each of {quoted(labels)}, "
            f"but has shape {array.shape}."
        )
    return array


def fault_vector(value: Any, names: Sequence[str], name: str = "faults") -> Array:
    """Constant faults in the order of `names`; those that a mapping leaves out are zero."""
    if value is None:
        return np.zeros(len(names))
    if hasattr(value, "faults") and hasattr(value, "names"):
        value = dict(zip(value.names, np.nan_to_num(value.faults)))  # undetermined is healthy
    if not by_name(value):
        value = np.atleast_1d(real_array(value, name))
    return per_signal(value, name, names, default=0.0)


def positive(value: Any, name: str) -> float:
    """A finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise AemfError(f"{name} must be a positive number; got {value!r}.")
    return float(value)


def probability(value: Any, name: str) -> float:
    """A number strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise AemfError(f"{name} must be a number strictly between 0 and 1; got {value!r}.")
    return float(value)


def count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    """A whole number within limits."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise AemfError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    if most is not None and int(value) > most:
        raise AemfError(f"{name} is {value}, past the limit of {most:,}. Use a smaller one.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise AemfError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def choice(value: Any, name: str, options: Sequence[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in options:
        raise AemfError(f"{name} must be one of {quoted(options)}; got {value!r}.")
    return value


def instance(value: Any, name: str, kind: type, remedy: str = "") -> None:
    """Refuse a value of the wrong class."""
    if not isinstance(value, kind):
        wanted = ("an " if kind.__name__[0] in "AEIOU" else "a ") + kind.__name__
        raise AemfError(f"{name} must be {wanted}; got {type(value).__name__}. {remedy}".strip())


def labels(value: Any, name: str) -> tuple[str, ...]:
    """Distinct, non-empty names; a lone string is one name."""
    names = (value,) if isinstance(value, str) or not isinstance(value, Iterable) else tuple(value)
    if not all(isinstance(label, str) and label for label in names):
        raise AemfError(f"{name} must be names, as non-empty strings; got {value!r}.")
    twice = sorted({label for label in names if names.count(label) > 1})
    if twice:
        raise AemfError(f"{name} holds {quoted(twice)} more than once. Use distinct names.")
    return tuple(name if isinstance(name, AbsoluteFault) else str(name) for name in names)


def positions(wanted: Iterable[Any], known: Sequence[str], name: str) -> list[int]:
    """Where each wanted label stands among the known ones."""
    wanted = list(wanted)
    unknown = [label for label in wanted if label not in known]
    if unknown:
        raise AemfError(f"{name}: unknown name {quoted(unknown)}. Choose from {quoted(known)}.")
    return [known.index(label) for label in wanted]


def generator(rng: Seed) -> np.random.Generator:
    """A random generator from a seed, a generator or None."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise AemfError(f"rng must be a seed (0 or more) or a Generator; got {rng!r}.") from None
