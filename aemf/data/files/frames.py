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
    Request,
    locate,
    matching_paths,
    needs_extra,
    require_size,
)


def from_frame(frame: Any, request: Request) -> LogColumns:
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    levels = [
        level for level in levels if level.name is None or level.name not in list(frame.columns)
    ]
    labels = [*frame.columns, *("index" if level.name is None else level.name for level in levels)]
    width = frame.shape[1]
    places = [place_of(key, labels, width) for key in request.keys]
    if request.needs_own_time:
        places += [width + i for i, level in enumerate(levels) if level.dtype.kind in "Mm"][:1]
    return LogColumns(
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


def from_parquet(file: IO[bytes], request: Request) -> LogColumns:
    try:
        from pyarrow import parquet, types
    except ImportError:
        raise AemfError(needs_extra("Parquet")) from None

    reader = parquet.ParquetFile(file)
    schema, metadata = reader.schema_arrow, reader.metadata
    index = [
        x for x in (schema.pandas_metadata or {}).get("index_columns", []) if isinstance(x, str)
    ]
    labels = [_label(name) for name in schema.names]
    if request.names_only:
        return LogColumns([], names=[path_of(label) for label in labels], has_positions=False)
    places = [place_of(key, labels, len(labels) - len(index)) for key in request.keys]
    if request.needs_own_time:
        clocks = [name for name in index if types.is_temporal(schema.field(name).type)]
        places += [schema.names.index(name) for name in clocks[:1]]
    names = list(dict.fromkeys(schema.names[place] for place in places))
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
    return LogColumns(
        [column_of(labels[i], table.column(schema.names[i]).to_pandas()) for i in places]
    )


def _label(name: str) -> Any:
    """What pandas had, before it made each label a text."""
    if re.fullmatch(r"\('[^']*'(, '[^']*')+\)", name):
        return tuple(re.findall(r"'([^']*)'", name))
    return "index" if re.fullmatch(r"__index_level_\d+__", name) else name
