"""Read a MAT file's objects, or one of ``-v7.3``, with mat-io. It runs in a process of its own."""

import io
import pickle
import types
from typing import Any

import numpy as np

from aemf.data.files.isolated import limit_memory
from aemf.data.table import MAX_BYTES


def variables_in(path: str, only_those: bool, wanted: list[str]) -> dict[str, tuple[str, Any]]:
    """For each variable: ("read", its pickle), ("large", its size) or ("failed", the cause)."""
    import h5py
    import matio

    limit_memory()
    found: dict[str, tuple[str, Any]] = {}
    names = wanted
    if not only_those:
        with h5py.File(path, "r") as file:
            names = [name for name in file if not name.startswith("#")]
            if set(wanted) <= set(names):
                names = [name for name in names if name in (*wanted, "tout")]
            seen: set[Any] = set()
            used = _size(file, "#subsystem#", seen) if "#subsystem#" in file else 0
            for name in sorted(names, key=lambda name: name not in wanted):
                size = _size(file, name, seen)
                if used + size > MAX_BYTES:
                    found[name] = "large", used + size
                else:
                    used += size
    names = [name for name in names if name not in found]
    groups = [names]
    while groups:  # all at once; and if that fails, one by one
        group = groups.pop()
        try:
            values = matio.load_from_mat(path, variable_names=group) if group else {}
            found |= {name: ("read", _pickled(values[name])) for name in group}
        except Exception as error:
            if len(group) > 1:
                groups += [[name] for name in group]
            else:
                found[group[0]] = "failed", f"{type(error).__name__}: {error}"
    return found


class _PlainPickler(pickle.Pickler):
    """It leaves out mat-io's classes: importing them would change the user's options of pandas."""

    def reducer_override(self, value: Any) -> Any:
        if not type(value).__module__.startswith("matio"):
            return NotImplemented
        if isinstance(value, np.ndarray):
            return np.asarray, (value.view(np.ndarray),)
        return types.SimpleNamespace, (), {"properties": getattr(value, "properties", None)}


def _pickled(value: Any) -> bytes:
    _PlainPickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _size(group: Any, name: Any, seen: set[Any]) -> int:
    """In memory, with all that it refers to. HDF5 can point to other files, which is refused."""
    import h5py

    if isinstance(name, str) and not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError("it links to other data")
    item = group[name]
    if item.id in seen:
        return 0
    seen.add(item.id)
    if isinstance(item, h5py.Group):
        return sum(_size(item, member, seen) for member in item)
    if item.external or item.is_virtual:
        raise ValueError("it links to other files")
    size = int((item.size or 0) * max(8, item.dtype.itemsize))
    if h5py.check_dtype(ref=item.dtype) and size < 2**27:
        size += sum(_size(item.file, reference, seen) for reference in item[()].flat if reference)
    return size
