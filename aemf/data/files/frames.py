"""Columns of a `pandas.DataFrame`. The levels of its index count as last columns."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array
from aemf.data.cells import Column
from aemf.data.names import Key, locate, matching_paths
from aemf.data.table import Request, Table


def from_frame(frame: Any, request: Request) -> Table:
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    levels = [
        level for level in levels if level.name is None or level.name not in list(frame.columns)
    ]
    labels = [*frame.columns, *("index" if level.name is None else level.name for level in levels)]
    width = frame.shape[1]
    places = [place_of(key, labels, width) for key in request.keys]
    if request.needs_own_time:
        places += [width + i for i, level in enumerate(levels) if level.dtype.kind in "Mm"][:1]
    return Table(
        [
            column_of(labels[i], frame.iloc[:, i] if i < width else levels[i - width].to_series())
            for i in places
        ]
    )


def column_of(label: Any, series: Any) -> Column:
    header = " ".join(_parts(label))
    return Column(path_of(label), values_of(series), range(1, len(series) + 1), header=header)


def values_of(series: Any) -> Array:
    """Dates with a time zone become plain ones."""
    zoned = getattr(series.dtype, "tz", None) is not None
    values: Array = (series.dt.tz_convert(None) if zoned else series).to_numpy()
    return values


def path_of(label: Any) -> str:
    """A label of a MultiIndex has its levels joined by dots."""
    return ".".join(_parts(label))


def place_of(key: Key, labels: Sequence[Any], width: int) -> int:
    """Among the labels of `width` columns, and then of the index."""
    paths = [path_of(label) for label in labels]
    if not isinstance(key, str):
        named = [
            i
            for i, label in enumerate(labels[:width])
            if isinstance(label, Integral) and label == key
        ]
        if named and key not in named and 0 <= key < width:
            raise AemfError(
                f"{key} is the label of one column, and the position of the column {paths[key]}. "
                f"Give the label as text: '{key}' or {paths[key]!r}."
            )
        return named[0] if named and key not in named else locate(key, paths[:width])
    found = matching_paths(key, paths, [_parts(label) for label in labels])
    if len(found) > 1 and len({paths[i] for i in found}) > 1:
        raise AemfError(
            f"the columns {quoted(paths[i] for i in found)} all match {key!r}. Name one in full."
        )
    return found[0] if len(found) == 1 else locate(key, paths)


def _parts(label: Any) -> list[str]:
    if not isinstance(label, tuple):
        return [str(label)]
    return [str(part) for part in label if str(part) and not str(part).startswith("Unnamed: ")]
