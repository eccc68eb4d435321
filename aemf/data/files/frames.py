"""Columns of a `pandas.DataFrame`, whose index counts as its last ones, and of a Parquet file."""

import re
from collections.abc import Sequence
from numbers import Integral
from typing import IO, Any

from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array
from aemf.data.cells import Column
from aemf.data.table import (
    Key,
    LogColumns,
    MissingColumn,
    Request,
    locate,
    matching_paths,
    needs_extra,
    refuse_a_long_table,
    require_size,
)
from aemf.data.time.units import time_column


def from_frame(frame: Any, request: Request) -> LogColumns:
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    levels = [
        level for level in levels if level.name is None or level.name not in list(frame.columns)
    ]
    labels = [*frame.columns, *("index" if level.name is None else level.name for level in levels)]
    width = frame.shape[1]
    try:
        places = [place_of(key, labels, width) for key in request.keys]
    except MissingColumn:
        words = ((path_of(x), cells) for x, cells in frame.items() if cells.dtype.kind == "O")
        refuse_a_long_table(request.signals, ((name, x.astype(str)) for name, x in words))
        raise
    if request.needs_own_time:
        clocks = [width + i for i, level in enumerate(levels) if _is_a_clock(level)]
        places += [place for place in clocks if place not in places][:1]
    return LogColumns(
        [
            column_of(labels[i], frame.iloc[:, i] if i < width else levels[i - width].to_series())
            for i in places
        ]
    )


def _is_a_clock(index: Any) -> bool:
    return index.dtype.kind in "Mm" or time_column([str(index.name)], []) is not None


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


def from_parquet(file: IO[bytes], request: Request) -> LogColumns:
    try:
        from pyarrow import parquet, types
    except ImportError:
        raise AemfError(needs_extra("Parquet")) from None

    reader = parquet.ParquetFile(file)
    schema, metadata = reader.schema_arrow, reader.metadata
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    stored = [name for name in index if isinstance(name, str)]
    # Of an index of even whole numbers, pandas saves only the start, the stop and the step.
    ranges = [x for x in index if isinstance(x, dict) and x.get("name") is not None]
    labels = [*map(_label, schema.names), *(str(x["name"]) for x in ranges)]
    if request.names_only:
        return LogColumns([], names=[path_of(label) for label in labels], has_positions=False)
    width = len(schema.names) - len(stored)
    places = [place_of(key, labels, width) for key in request.keys]
    if request.needs_own_time:
        dates = [name for name in stored if types.is_temporal(schema.field(name).type)]
        clocks = [i for i in range(width, len(labels)) if time_column([path_of(labels[i])], [])]
        clocks = [*map(schema.names.index, dates), *clocks]
        places += [place for place in clocks if place not in places][:1]
    names = list(dict.fromkeys(schema.names[i] for i in places if i < len(schema.names)))
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
    sizes = [
        max(8 * chunk.num_values, chunk.total_uncompressed_size)
        for chunk in chunks
        if any(
            chunk.path_in_schema == name or chunk.path_in_schema.startswith(f"{name}.")
            for name in names
        )
    ]
    require_size(sum(sizes), "the unpacked size of these columns")
    texts = [name for name in names if types.is_string(schema.field(name).type)]
    table = parquet.ParquetFile(file, read_dictionary=texts).read(names, use_threads=False)

    def series(place: int) -> Any:
        if place >= len(schema.names):
            return _counted(ranges[place - len(schema.names)], metadata.num_rows)
        column = table.column(schema.names[place])
        return (column.cast("float64") if types.is_decimal(column.type) else column).to_pandas()

    return LogColumns([column_of(labels[place], series(place)) for place in places])


def _counted(index: dict[str, Any], rows: int) -> Any:
    import pandas as pd

    require_size(8 * rows, "the unpacked size of its index")
    steps = range(index["start"], index["stop"], index["step"])
    if len(steps) != rows:
        raise AemfError(
            f"its index {index['name']!r} has {len(steps)} entries for {rows} rows, so the rows "
            "were changed after pandas wrote them. Save the time as a column."
        )
    return pd.RangeIndex(steps).to_series()


def _label(name: str) -> Any:
    """What pandas had, before it made each label a text."""
    if re.fullmatch(r"\('[^']*'(, '[^']*')+\)", name):
        return tuple(re.findall(r"'([^']*)'", name))
    return "index" if re.fullmatch(r"__index_level_\d+__", name) else name
