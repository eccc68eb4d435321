"""Columns of a MAT file. SciPy reads its arrays; mat-io reads its objects, and ``-v7.3``.

The readers trust the sizes and types that a file states, so a wrong one can exhaust the memory or
crash the process. Nothing is decoded here but the tags, the dimensions and each variable's name.
"""

import contextlib
import importlib.util
import io
import math
import os
import pickle
import re
import struct
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

from aemf.base.errors import AemfError
from aemf.data.files.arrays import OBJECT, Leaf, from_leaves, leaves_of
from aemf.data.files.isolated import in_own_process
from aemf.data.files.mat_objects import variables_in
from aemf.data.table import MAX_BYTES, LogColumns, Request, needs_extra, too_large

HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
#: The types of element that hold numbers or text.
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OLD_OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
#: The classes of array that hold other arrays, and no numbers of their own.
_CONTAINERS = (_CELL, _STRUCT, _OLD_OBJECT, _FUNCTION, _OPAQUE)
#: The plain parts before any numbers, where they are not three.
_PLAIN_PARTS = {_STRUCT: 5, _OLD_OBJECT: 6, _SPARSE: 5, _OPAQUE: 4}
_COMPLEX = 0x800
#: Bytes that hold a variable's name; levels of nesting; and bytes that an array takes by itself.
_START, _DEEPEST, _OVERHEAD = 1024, 100, 200

#: The end of the header, in either byte order.
_VERSION_7_3 = (b"\0\2IM", b"\2\0MI")


class Variable(NamedTuple):
    name: str
    size: int  # unpacked
    stored: memoryview
    compressed: bool
    order: str

    def unpacked(self) -> bytes:
        """Its element, with the tag."""
        if self.compressed:
            return zlib.decompressobj().decompress(self.stored, self.size)
        return bytes(self.stored)


class ElementContents(NamedTuple):
    size: int  # in memory
    has_objects: bool


def checked_variables(data: bytes) -> Iterator[Variable]:
    """Raises `ValueError` if the file is damaged. The objects' own data has no name."""
    order, view, start = "<" if data[126:HEADER] == b"IM" else ">", memoryview(data), HEADER
    while start + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        stored = view[start + 8 * (kind == _COMPRESSED) : start + 8 + size]
        first = (
            zlib.decompressobj().decompress(stored, _START)
            if kind == _COMPRESSED
            else stored[:_START]
        )
        inner_kind, inner_size = struct.unpack_from(f"{order}II", first)
        if inner_kind != _MATRIX:
            raise ValueError(f"no variable begins at byte {start}")
        parts = _elements(memoryview(first)[8:], order)
        flags, name = next(parts)[1], next(parts)[1]
        if _flags(flags, order) & 0xFF != _OPAQUE:
            name = next(parts)[1]
        yield Variable(
            bytes(name).decode("latin-1"), 8 + inner_size, stored, kind == _COMPRESSED, order
        )
        start += 8 + size


def contents(matrix: memoryview, order: str, depth: int = 0) -> ElementContents:
    """Of an element without its tag. Raises `ValueError` unless its parts are what it states.

    Plain parts come first: flags, dimensions, name and so on. Then come the arrays that it holds.
    """
    parts = list(_elements(matrix, order))
    if not parts:
        return ElementContents(_OVERHEAD, False)
    plain = [data for kind, data in parts if kind in _PLAIN]
    flags = _flags(plain[0], order)
    kind, numbers = flags & 0xFF, 2 if flags & _COMPLEX else 1
    shape = (1,) if kind == _OPAQUE else struct.unpack(f"{order}{len(plain[1]) // 4}I", plain[1])
    children = parts[len(plain) :]
    is_sound = (
        len(plain) == _PLAIN_PARTS.get(kind, 3) + numbers * (kind not in _CONTAINERS)
        and len(children) == _children(kind, math.prod(shape), plain, order)
        and all(child_kind == _MATRIX for child_kind, _ in children)
    )
    if not is_sound or depth > _DEEPEST:
        raise ValueError("an array's parts are not those that it states")
    inner = [contents(child, order, depth + 1) for _, child in children]
    own = len(matrix) if kind == _SPARSE else 8 * numbers * math.prod(max(n, 1) for n in shape)
    return ElementContents(
        size=_OVERHEAD + own + sum(each.size for each in inner),
        has_objects=kind == _OPAQUE or any(each.has_objects for each in inner),
    )


def _children(kind: int, entries: int, plain: list[memoryview], order: str) -> int:
    """The arrays that one must hold. A struct's last plain parts give its fields' names."""
    if kind in (_STRUCT, _OLD_OBJECT):
        (name_length,) = struct.unpack(f"{order}I", plain[-2])
        return entries * (len(plain[-1]) // max(name_length, 1))
    return entries if kind == _CELL else int(kind in _CONTAINERS)


def _flags(element: memoryview, order: str) -> int:
    flags, _ = struct.unpack(f"{order}II", element)
    return int(flags)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each. A small one shares eight bytes with its tag."""
    start = 0
    while start < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        if kind >> 16:
            kind, size, first, start = kind & 0xFFFF, kind >> 16, start + 4, start + 8
        else:
            first, start = start + 8, start + 8 + -(-size // 8) * 8
        if first + size > min(start, len(data)):
            raise ValueError("an element is longer than what holds it")
        yield kind, data[first : first + size]


def from_matlab(file: IO[bytes], path: str, request: Request) -> LogColumns:
    """Variables that the keys name are read alone. Otherwise all are, as far as they can be."""
    from scipy.io import loadmat

    roots = {_root(key) if isinstance(key, str) else "" for key in request.keys}
    if request.names_only:
        roots = {""}  # as for a position, which may be in any variable
    start = file.read(HEADER)
    if start.startswith(b"MATLAB 7.3") or start[124:] in _VERSION_7_3:
        if importlib.util.find_spec("matio") is None:
            raise AemfError(needs_extra("a MAT file of -v7.3"))
        return from_leaves(_by_matio(path, sorted(roots), only_those=False), request)
    data = start + file.read()
    if b"\0" in data[:4]:  # -v4 has only plain matrices
        found = loadmat(io.BytesIO(data)).items()
        return from_leaves(
            [leaf for name, value in found for leaf in leaves_of(name, value)], request
        )
    variables = list(checked_variables(data))
    if roots <= {variable.name for variable in variables} - {""}:
        variables = [variable for variable in variables if variable.name in {*roots, "tout"}]
    leaves, with_objects = _by_scipy(data[:HEADER], [x for x in variables if x.name], roots)
    if not with_objects or importlib.util.find_spec("matio") is None:
        return from_leaves(leaves, request)
    if not request.names_only:
        with contextlib.suppress(AemfError):  # what is wanted may not be in an object
            return from_leaves(leaves, request)
    plain = [leaf for leaf in leaves if _root(leaf.path) not in with_objects]
    return from_leaves(plain + _by_matio(path, with_objects, only_those=True), request)


def _root(path: str) -> str:
    """The variable in which a path such as ``runs{2}.y`` begins."""
    return re.split(r"[.({]", path)[0]


def _by_scipy(
    header: bytes, variables: list[Variable], wanted: set[str]
) -> tuple[list[Leaf], list[str]]:
    """And the names of those that hold objects. The wanted ones get the memory first."""
    from scipy.io import loadmat

    found: dict[str, list[Leaf]] = {variable.name: [] for variable in variables}
    with_objects, used = [], 0
    for variable in sorted(variables, key=lambda x: (x.name not in wanted, x.size)):
        name, size = variable.name, variable.size
        try:
            if used + size <= MAX_BYTES:
                element = variable.unpacked()
                size, has_objects = contents(memoryview(element)[8:], variable.order)
            if used + size > MAX_BYTES:
                found[name] = [Leaf(name, problem=too_large(used + size, "its unpacked size"))]
                continue
            used += size
            if has_objects:
                with_objects.append(name)
            value = loadmat(io.BytesIO(header + element)).get(name)
            found[name] = (
                [Leaf(name, problem=OBJECT)] if value is None else list(leaves_of(name, value))
            )
        except Exception as error:  # whatever is wrong with it matters only if it is wanted
            problem = OBJECT if name in with_objects else f"it is damaged ({error}). Save it again."
            found[name] = [Leaf(name, problem=problem)]
    return [leaf for leaves in found.values() for leaf in leaves], with_objects


def _by_matio(path: str, names: list[str], *, only_those: bool) -> list[Leaf]:
    size, leaves = os.path.getsize(path), list[Leaf]()
    found = in_own_process(variables_in, path, only_those, names, file_size=size)
    for name, (state, value) in found.items():
        if state == "read":
            leaves += leaves_of(name, pickle.loads(value))
        elif state == "large":
            leaves.append(Leaf(name, problem=too_large(value, "its unpacked size")))
        else:
            leaves.append(Leaf(name, problem=f"it is damaged, or of an unknown class ({value})."))
    return leaves
