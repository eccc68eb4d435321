"""A copy of a function in which `math.sin`, `np.zeros` and their like accept `Batch`.

They insist on floats, so the copy finds stand-ins under their names. It shares its code with the
original, and nothing that the user wrote or imported is changed.
"""

import contextlib
import functools
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate, special

from aemf.numerics.batches.batch import BatchArray, entry_by_entry, holds_batch, solve

#: Functions of these packages are left as they are.
_LIBRARIES = ("numpy", "scipy")
#: Tables of one variable.
_TABLES = (interpolate.interp1d, interpolate.PPoly, interpolate.BSpline)


def with_stand_ins(function: Callable[..., Any]) -> Callable[..., Any]:
    """The functions that it calls are copied too."""
    copy: Callable[..., Any] = stand_in(function, {})
    return copy


def stand_in(value: Any, copies: dict[int, Any]) -> Any:
    """What the copy finds instead of `value`. `copies` holds the functions copied so far."""
    if id(value) in copies:
        return copies[id(value)]
    if id(value) in _STAND_INS:
        return _STAND_INS[id(value)]
    if isinstance(value, _TABLES):
        return _on_each(value)
    if isinstance(value, types.MethodType):
        return types.MethodType(stand_in(value.__func__, copies), _Own(value.__self__, copies))
    if isinstance(value, types.ModuleType) and not value.__name__.startswith(_LIBRARIES):
        return _Own(value, copies)
    if isinstance(value, functools.partial):
        return functools.partial(stand_in(value.func, copies), *value.args, **value.keywords)
    if isinstance(value, types.FunctionType) and not str(value.__module__).startswith(_LIBRARIES):
        return _copied(value, copies)
    return value


def _copied(function: types.FunctionType, copies: dict[int, Any]) -> types.FunctionType:
    names = {**_BUILTINS, **function.__globals__}
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    copy = types.FunctionType(function.__code__, names, None, function.__defaults__, cells)
    copy.__kwdefaults__, copies[id(function)] = function.__kwdefaults__, copy
    for name in _names_in(function.__code__) & function.__globals__.keys():
        names[name] = stand_in(names[name], copies)
    for cell, original in zip(cells, function.__closure__ or ()):
        with contextlib.suppress(ValueError):  # the cell is empty
            cell.cell_contents = stand_in(original.cell_contents, copies)
    return copy


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return set(code.co_names).union(*inner)


class _Module:
    """A module with some of its names replaced."""

    def __init__(self, module: types.ModuleType, replaced: dict[str, Any]) -> None:
        self._module = module
        vars(self).update(replaced)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


class _Own:
    """A module or an object of the user's. What is looked up in it gets its stand-in."""

    def __init__(self, original: Any, copies: dict[int, Any]) -> None:
        self.__original, self.__copies = original, copies

    def __getattr__(self, name: str) -> Any:
        return stand_in(getattr(self.__original, name), self.__copies)


class _Float(float):
    """``float(x)`` passes points on, and ``dtype=float`` still means float."""

    dtype = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        return np.asarray(value, object).item() if holds_batch(value) else float(value)


def _on_each(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: entry_by_entry(function, *args) if holds_batch(args) else function(*args)


def _extreme(builtin: Callable[..., Any], ufunc: np.ufunc) -> Callable[..., Any]:
    def extreme(*args: Any, **options: Any) -> Any:
        if options or len(args) == 1 or not holds_batch(args):
            return builtin(*args, **options)
        return functools.reduce(ufunc, args)

    return extreme


def _blank(make: Callable[..., Any]) -> Callable[..., Any]:
    """An array that the function will fill must be able to hold points."""

    def blank(*args: Any, **options: Any) -> Any:
        array = make(*args, **options)
        return array.astype(object).view(BatchArray) if array.dtype in (float, object) else array

    return blank


def _converter(convert: Callable[..., Any]) -> Callable[..., Any]:
    def converted(value: Any, dtype: Any = None, **options: Any) -> Any:
        if not holds_batch(value):
            return convert(value, dtype, **options)
        return convert(value, object, **options).view(BatchArray)

    return converted


_BUILTINS = {"float": _Float, "max": _extreme(max, np.maximum), "min": _extreme(min, np.minimum)}

_SAME_IN_NUMPY = (
    "sin cos tan sinh cosh tanh exp expm1 log log1p log2 log10 sqrt cbrt hypot copysign fabs fmod "
    "floor ceil degrees radians isnan isfinite"
)
_IN_MATH = {name: getattr(np, name) for name in _SAME_IN_NUMPY.split()}
_IN_MATH |= {f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")}
_IN_MATH |= {"asinh": np.arcsinh, "pow": np.float_power, "erf": special.erf}
_IN_LINALG = {"solve": solve, "inv": lambda matrix: solve(matrix, np.eye(len(matrix)))}
_IN_NUMPY: dict[str, Any] = {
    **{name: _blank(getattr(np, name)) for name in ("zeros", "ones", "zeros_like", "eye")},
    **{name: _converter(getattr(np, name)) for name in ("array", "asarray")},
    "empty": _blank(np.zeros),
    "empty_like": _blank(np.zeros_like),
    "linalg": _Module(np.linalg, _IN_LINALG),
}

#: By the identity of what they stand for, so that ``from math import sin`` is served too.
_STAND_INS: dict[int, Any] = {}
for _module, _replaced in ((math, _IN_MATH), (np.linalg, _IN_LINALG), (np, _IN_NUMPY)):
    _STAND_INS[id(_module)] = _Module(_module, _replaced)
    _STAND_INS |= {id(getattr(_module, name)): new for name, new in _replaced.items()}
