"""Check the elements of a MAT file up to ``-v7`` before a library reads them.

The readers trust the sizes and types that a file states, so a wrong one can exhaust the memory or
crash the process. Nothing is decoded here but the tags, the dimensions and each variable's name.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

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


class Contents(NamedTuple):
    size: int  # in memory
    has_objects: bool


def variables(data: bytes) -> Iterator[Variable]:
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


def contents(matrix: memoryview, order: str, depth: int = 0) -> Contents:
    """Of an element without its tag. Raises `ValueError` unless its parts are what it states.

    Plain parts come first: flags, dimensions, name and so on. Then come the arrays that it holds.
    """
    parts = list(_elements(matrix, order))
    if not parts:
        return Contents(_OVERHEAD, False)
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
    return Contents(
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
