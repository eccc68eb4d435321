"""Columns among named arrays, at any depth of structs, cells and tables. Paths are MATLAB's."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array
from aemf.data.cells import Column
from aemf.data.files.frames import values_of
from aemf.data.table import (
    Key,
    LogColumns,
    MissingColumn,
    Request,
    locate,
    matching_paths,
    needs_extra,
    require_size,
)

#: The kinds of NumPy array that a column can be.
_READABLE = "biufUMm"
_OF_A_MATRIX = re.compile(r"(.+)\(:, ?(\d{1,9})\)")
#: Levels of nesting, and arrays in a file, at most.
_DEEPEST, _MOST_LEAVES = 64, 20_000
#: The paths that an error lists.
_LISTED = 60
OBJECT = needs_extra("it is a MATLAB object, such as a table, which")


@dataclass(frozen=True, eq=False)
class Leaf:
    """An array; or the `problem` with it, which matters only if it is wanted."""

    path: str
    values: Array | None = None
    problem: str = ""
    #: Other names that it goes by.
    aliases: tuple[str, ...] = ()
    #: The times that were saved with it.
    clock: "Leaf | None" = None
    in_seconds: bool = False

    @property
    def is_matrix(self) -> bool:
        return self.values is not None and self.values.ndim == 2

    @property
    def names(self) -> list[str]:
        """The ends of its path, and its aliases."""
        parts = self.path.split(".")
        return [*(".".join(parts[i:]) for i in range(1, len(parts))), *self.aliases]

    @property
    def columns(self) -> list[str]:
        """What to ask for, to get each signal that it holds. A lone number or text is none."""
        if self.values is None:
            return [self.path]
        if self.is_matrix and self.values.shape[1] <= len(self):
            return [f"{self.path}(:,{j + 1})" for j in range(self.values.shape[1])]
        return [self.path] if len(self) > 1 else []

    def __len__(self) -> int:
        return 0 if self.values is None else len(self.values)

    def __str__(self) -> str:
        if self.values is None or not self.is_matrix:
            return self.path
        return f"{self.path}(:,1) to (:,{self.values.shape[1]})"


def leaves_of(path: str, value: Any, depth: int = 0) -> Iterator[Leaf]:
    if depth > _DEEPEST:
        yield Leaf(path, problem=f"it is nested more than {_DEEPEST} deep. Save it on its own.")
    elif hasattr(value, "iloc"):
        yield from _of_a_table(path, value)
    elif isinstance(getattr(value, "properties", None), dict):  # an object, such as a timeseries
        yield from _of_fields(path, value.properties, depth)
    elif type(value).__name__ == "MatlabOpaque":
        yield Leaf(path, problem=OBJECT)
    elif not isinstance(value, np.ndarray):
        yield Leaf(path, problem=f"it is a {type(value).__name__}. Save it as a plain vector.")
    elif value.dtype.names:
        yield from _of_structs(path, value, depth)
    elif value.dtype != object:
        yield Leaf(path, np.atleast_1d(np.squeeze(np.asarray(value))))
    elif (gathered := _gathered(value)) is not None:
        yield Leaf(path, gathered)
    else:
        for i, entry in enumerate(value.ravel("F"), 1):
            yield from leaves_of(f"{path}{{{i}}}", entry, depth + 1)


def _of_structs(path: str, structs: Array, depth: int) -> Iterator[Leaf]:
    """An array of structs may hold a sample in each, or a signal."""
    fields = {name: structs[name] for name in structs.dtype.names or ()}
    if structs.size == 1:
        own = {
            name: x.item() if x.dtype == object and x.size == 1 else x for name, x in fields.items()
        }
        yield from _of_fields(path, own, depth)
    elif not structs.dtype.hasobject or _holds_samples(fields):
        yield from _of_fields(path, fields, depth)
    else:
        for i, struct in enumerate(structs.ravel("F"), 1):
            yield from _of_structs(f"{path}({i})", np.asarray(struct), depth + 1)


def _holds_samples(fields: dict[str, Array]) -> bool:
    first_values = (x for field in fields.values() for x in field.ravel()[:1])
    return all(
        not isinstance(x, np.ndarray) or x.size <= 1 and not x.dtype.hasobject for x in first_values
    )


def _gathered(cells: Array) -> Array | None:
    """Cells that each hold one number, or each one text, as a plain array."""
    entries = list(cells.ravel())
    if len(entries) < 2 or not all(isinstance(x, np.ndarray) and x.size == 1 for x in entries):
        return None
    kinds = {"f" if x.dtype.kind in "biu" else x.dtype.kind for x in entries}
    if len(kinds) > 1 or kinds.pop() not in _READABLE:
        return None
    require_size(len(entries) * max(x.itemsize for x in entries), "the size of its cells")
    return np.squeeze(np.concatenate([x.ravel() for x in entries]).reshape(cells.shape))


def _of_fields(path: str, fields: dict[str, Any], depth: int) -> Iterator[Leaf]:
    found = {
        name: list(leaves_of(f"{path}.{name}", value, depth + 1)) for name, value in fields.items()
    }
    if "signals" in found and "time" in found:
        found = _as_simulinks(path, found)
    for leaves in found.values():
        yield from leaves


def _as_simulinks(path: str, fields: dict[str, list[Leaf]]) -> dict[str, list[Leaf]]:
    """A structure with time. A signal goes by its label, and a lone one by the structure's name."""
    times = [replace(leaf, in_seconds=True) for leaf in fields["time"]]
    clock = times[0] if len(times) == 1 and len(times[0]) else None
    texts = {leaf.path: leaf.values for leaf in fields["signals"] if leaf.values is not None}
    signals = [leaf for leaf in fields["signals"] if leaf.path.endswith(".values")]
    named = []
    for leaf in signals:
        label = texts.get(leaf.path.removesuffix("values") + "label", np.zeros(0))
        aliases = [
            name
            for text in label
            if label.dtype.kind == "U"
            for name in (str(text), f"{path}.{text}")
        ]
        if len(signals) == 1:
            aliases += [path, path.rpartition(".")[2]]
        named.append(replace(leaf, aliases=tuple(aliases), clock=clock))
    return {"time": times, "signals": named} if named else fields


def _of_a_table(path: str, frame: Any) -> Iterator[Leaf]:
    clock = None
    if frame.index.dtype.kind in "Mm":
        yield (clock := Leaf(f"{path}.{frame.index.name}", values_of(frame.index.to_series())))
    for name, series in frame.items():
        values = values_of(series)
        if values.dtype == object and all(isinstance(cell, str) for cell in values):
            values = values.astype(str)
        yield Leaf(f"{path}.{name}", values, clock=clock)


def from_leaves(leaves: list[Leaf], request: Request) -> LogColumns:
    """Vectors by name; a matrix's columns as ``name(:,1)``, or by position if it is alone."""
    if len(leaves) > _MOST_LEAVES:
        raise AemfError(
            f"it holds more than {_MOST_LEAVES:,} arrays. Save the log as a few vectors."
        )
    leaves = _with_tout(leaves)
    if request.names_only:
        paths = [path for leaf in leaves for path in leaf.columns]
        return LogColumns([], names=paths, has_positions=False, reader=partial(from_leaves, leaves))
    chosen = [_chosen(key, leaves) for key in request.keys]
    clocks = [leaf.clock for leaf in chosen[: len(request.signals)] if leaf.clock is not None]
    if not all(_are_equal(clock, clocks[0]) for clock in clocks[1:]):
        return _on_own_clocks(chosen[: len(request.signals)])
    if request.needs_own_time:
        chosen += clocks[:1]
    columns = [_column(leaf) for leaf in chosen]
    if len({len(column.cells) for column in columns}) > 1:
        lengths = ", ".join(f"{column.name!r} {len(column.cells)}" for column in columns)
        raise AemfError(f"the vectors differ in length: {lengths}. Save them equally long.")
    require_size(8 * len(columns) * len(columns[0].cells), "the size of these columns")
    return LogColumns(columns)


def _on_own_clocks(signals: list[Leaf]) -> LogColumns:
    clocks = []
    for leaf in signals:
        if leaf.clock is None or len(leaf.clock) != len(leaf):
            raise AemfError(
                f"the signals have different times, and {leaf.path!r} has none that fits it. Save "
                "each with its own."
            )
        clocks.append(_column(leaf.clock))
    return LogColumns([_column(leaf) for leaf in signals], clocks=clocks)


def _with_tout(leaves: list[Leaf]) -> list[Leaf]:
    """Simulink's ``tout`` is the time of the arrays beside it that are as long."""
    clocks = {
        leaf.path.removesuffix("tout"): replace(leaf, in_seconds=True)
        for leaf in leaves
        if leaf.path.rpartition(".")[2] == "tout" and leaf.values is not None
    }
    found = []
    for leaf in leaves:
        clock = clocks.get("".join(leaf.path.rpartition(".")[:2]))
        if clock is not None and len(leaf) == len(clock):
            leaf = clock if leaf.path == clock.path else replace(leaf, clock=clock)
        found.append(leaf)
    return found


def _chosen(key: Key, leaves: list[Leaf]) -> Leaf:
    if not isinstance(key, str):
        matrices = [leaf for leaf in leaves if leaf.is_matrix]
        if len(matrices) != 1:
            raise MissingColumn(
                f"columns by position need one matrix, and it has {_listed(leaves)}. Use names."
            )
        return _of_a_matrix(matrices[0], key)
    if part := _OF_A_MATRIX.fullmatch(key):
        whole = _chosen(part[1], leaves)
        return whole if whole.values is None else _of_a_matrix(whole, int(part[2]) - 1)
    found = [
        leaves[i] for i in matching_paths(key, [x.path for x in leaves], [x.names for x in leaves])
    ]
    found = found or [
        leaf for leaf in leaves if leaf.problem and re.match(rf"{re.escape(leaf.path)}[.({{]", key)
    ]
    if not found:
        unread = [f" Of {leaf.path!r}: {leaf.problem}" for leaf in leaves if leaf.problem]
        raise MissingColumn(
            f"there is no column {key!r}. It has {_listed(leaves)}.{''.join(unread[:1])}"
        )
    if not all(_are_equal(leaf, found[0]) for leaf in found[1:]):
        raise AemfError(f"{_listed(found)} all match {key!r}. Give one of these paths.")
    return found[0]


def _of_a_matrix(leaf: Leaf, place: int) -> Leaf:
    assert leaf.values is not None
    matrix = leaf.values if leaf.values.ndim > 1 else leaf.values[:, None]
    if matrix.shape[1] > matrix.shape[0] and leaf.clock is None:
        raise AemfError(f"{leaf.path!r} has shape {matrix.shape}. Save one sample a row.")
    if leaf.clock is not None and len(matrix) != len(leaf.clock):
        matrix = matrix.T  # Simulink puts time last in a signal that is a matrix
    column = matrix[:, locate(place, [""] * matrix.shape[1])]
    return Leaf(f"{leaf.path}(:,{place + 1})", column, clock=leaf.clock)


def _column(leaf: Leaf) -> Column:
    values = leaf.values
    if values is None:
        raise AemfError(f"{leaf.path!r} cannot be read: {leaf.problem}")
    if values.ndim != 1 or values.dtype.kind not in _READABLE:
        advice = (
            f"Name a column, as '{leaf.path}(:,1)'." if leaf.is_matrix else "Save a plain vector."
        )
        raise AemfError(
            f"{leaf.path!r} must be a vector of real numbers, but is {values.dtype} of shape "
            f"{values.shape}. {advice}"
        )
    return Column(
        leaf.path,
        values,
        range(1, len(values) + 1),
        header=re.sub(r".*\.|[({][:,\d]+[)}]", "", leaf.path) if "(:," not in leaf.path else "",
        seconds_per_unit=1.0 if leaf.in_seconds else None,
    )


def _are_equal(one: Leaf, other: Leaf) -> bool:
    return (
        one.values is not None
        and other.values is not None
        and np.array_equal(one.values, other.values)
    )


def _listed(leaves: list[Leaf]) -> str:
    return quoted(map(str, leaves), _LISTED)
