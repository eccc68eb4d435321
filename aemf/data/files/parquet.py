"""Columns of a Parquet file. Only the wanted ones are unpacked."""

import re
from typing import IO, Any

from aemf.base.errors import AemfError
from aemf.data.files.frames import column_of, path_of, place_of
from aemf.data.table import Request, Table, needs_extra, require_size


def from_parquet(file: IO[bytes], request: Request) -> Table:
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
        return Table([], names=[path_of(label) for label in labels], has_positions=False)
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
    return Table([column_of(labels[i], table.column(schema.names[i]).to_pandas()) for i in places])


def _label(name: str) -> Any:
    """What pandas had, before it made each label a text."""
    if re.fullmatch(r"\('[^']*'(, '[^']*')+\)", name):
        return tuple(re.findall(r"'([^']*)'", name))
    return "index" if re.fullmatch(r"__index_level_\d+__", name) else name
