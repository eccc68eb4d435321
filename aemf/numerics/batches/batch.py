"""A number that is many numbers.

A function that expects a vector of numbers would misread a matrix of many such vectors: its
``np.sum(x)`` or ``x * weights`` would mix the points. So it gets a vector of `Batch`es instead.
Each looks like one number, and does its arithmetic for every point in one NumPy call.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from aemf.base.types import Array


class Fork(BaseException):
    """An ``if`` holds in some points only. The caller runs each kind on its own.

    It is no `Exception`, so that the function's own ``except`` lets it pass.
    """

    def __init__(self, holds: Array) -> None:
        self.holds = holds


class Batch:
    """Stands for one number. It refuses to become a `float`, which would lose its points."""

    __slots__ = ("values",)
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, values: Array) -> None:
        self.values = values

    def __bool__(self) -> bool:
        holds = self.values.astype(bool)
        count = np.count_nonzero(holds)
        if 0 < count < len(holds):
            raise Fork(holds)
        return bool(count)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if len(args) == 1:
            return Batch(ufunc(self.values))
        return entry_by_entry(ufunc, *args)

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        return _array_function(function, args, options)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """On a plain array of objects, ``np.sin`` looks for each one's method ``sin``."""
        ufunc = getattr(np, name, None) if not name.startswith("_") else None
        if not isinstance(ufunc, np.ufunc):
            raise AttributeError(name)
        return lambda *others: entry_by_entry(ufunc, self, *others)

    def item(self) -> "Batch":
        return self


class BatchArray(np.ndarray):
    """An array whose entries may be `Batch`. It spares ``np.maximum`` and its like a `Fork`."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        if method == "__call__" and not options and ufunc.signature is None:
            return entry_by_entry(ufunc, *args)
        if ufunc is np.matmul and not options and _is_matrix_times_vector(*args):
            return vector_of(args[0] @ rows_of(args[1], _points_in(args[1])))
        if ufunc is np.add and method == "reduce":  # from 0, so that comparisons are counted
            options = {"initial": 0} | options
        if "out" in options:
            options["out"] = tuple(map(_plain_array, options["out"]))
        return _as_batch_array(getattr(ufunc, method)(*map(_plain_array, args), **options))

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        return _array_function(function, args, options)


def vector_of(rows: Array) -> BatchArray:
    """From ``(entries, points)``."""
    vector = np.empty(len(rows), object)
    for i, row in enumerate(rows):
        vector[i] = Batch(row)
    return vector.view(BatchArray)


def rows_of(vector: Any, points: int) -> Array:
    """Back to ``(entries, points)``, from any mix of numbers and `Batch`."""
    entries = _flattened(vector)
    rows = np.empty((len(entries), points))
    for row, entry in zip(rows, entries):
        row[:] = entry.values if isinstance(entry, Batch) else entry
    return rows


def holds_batch(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_batch, value))
    return isinstance(value, Batch) or (isinstance(value, np.ndarray) and value.dtype == object)


def entry_by_entry(function: Callable[..., Any], *args: Any) -> Any:
    """A function that works on each element of its arrays, applied to numbers, points or both."""
    if any(isinstance(arg, list | tuple | np.ndarray) for arg in args):
        arrays = [np.asarray(_plain_array(arg), object) for arg in args]
        entries = np.broadcast(*arrays)
        results = np.empty(entries.size, object)
        for i, entry in enumerate(entries):
            results[i] = _on_values(function, entry)
        return results.reshape(entries.shape).view(BatchArray) if entries.shape else results[0]
    return _on_values(function, args)


def _on_values(function: Callable[..., Any], args: Any) -> Any:
    result = function(*[arg.values if type(arg) is Batch else arg for arg in args])
    return Batch(result) if type(result) is np.ndarray and result.ndim else result


def _array_function(function: Any, args: Any, options: Any) -> Any:
    if function in (np.where, np.clip, np.round, np.sinc) and not options:
        return entry_by_entry(function, *args)
    if function is np.interp and not holds_batch(args[1:]):
        return entry_by_entry(lambda x: np.interp(x, *args[1:], **options), args[0])
    if function is np.linalg.solve:
        return solve(*args)
    if function is np.linalg.inv:
        return solve(args[0], np.eye(len(args[0])))
    return _as_batch_array(function.__wrapped__(*args, **options))


def solve(matrix: Any, right: Any) -> Any:
    """`np.linalg.solve`, in every point."""
    points, size = _points_in([matrix, right]), len(matrix)
    matrices = rows_of(matrix, points).T.reshape(points, size, size)
    solved = np.linalg.solve(matrices, rows_of(right, points).T.reshape(points, size, -1))
    return vector_of(solved.reshape(points, -1).T).reshape(np.shape(np.asarray(right, object)))


def _is_matrix_times_vector(matrix: Any, vector: Any) -> bool:
    """Of plain numbers, times one with points. That is one product, and not one for each entry."""
    is_plain = type(matrix) is np.ndarray and matrix.ndim == 2 and matrix.dtype != object
    return is_plain and vector.ndim == 1 and any(isinstance(entry, Batch) for entry in vector)


def _points_in(value: Any) -> int:
    return max((len(x.values) for x in _flattened(value) if isinstance(x, Batch)), default=1)


def _flattened(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        return [entry for part in value for entry in _flattened(part)]
    return [value]


def _plain_array(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, BatchArray) else value


def _as_batch_array(value: Any) -> Any:
    return value.view(BatchArray) if type(value) is np.ndarray and value.dtype == object else value


def _operator(ufunc: np.ufunc, *, swapped: bool = False) -> Callable[..., Any]:
    def binary(self: Batch, other: Any) -> Any:
        if type(other) is Batch:
            other = other.values
        elif isinstance(other, np.ndarray):
            return entry_by_entry(ufunc, *((other, self) if swapped else (self, other)))
        return Batch(ufunc(other, self.values) if swapped else ufunc(self.values, other))

    return binary if ufunc.nin == 2 else lambda self: Batch(ufunc(self.values))


_ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.mod,
    "pow": np.float_power,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}
_OTHER_OPERATORS = {
    "neg": np.negative,
    "pos": np.positive,
    "abs": np.absolute,
    "invert": np.invert,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}
for _name, _ufunc in (_ARITHMETIC | _OTHER_OPERATORS).items():
    setattr(Batch, f"__{_name}__", _operator(_ufunc))
for _name, _ufunc in _ARITHMETIC.items():
    setattr(Batch, f"__r{_name}__", _operator(_ufunc, swapped=True))
