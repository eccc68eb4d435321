"""Columns of a MAT file. SciPy reads its arrays; mat-io reads its objects, and ``-v7.3``."""

import contextlib
import importlib.util
import io
import pickle
import re
import subprocess
import sys
from pathlib import Path
from typing import IO

from aemf.base.errors import AemfError
from aemf.data.files import mat_elements
from aemf.data.files.arrays import OBJECT, Leaf, from_leaves, leaves_of
from aemf.data.files.mat_elements import HEADER, Variable
from aemf.data.table import MAX_BYTES, Request, Table, needs_extra, too_large

#: mat-io may take so many seconds, and one more for each so many bytes of the file.
_SECONDS, _BYTES_A_SECOND = 30, 2**20
#: The end of the header, in either byte order.
_VERSION_7_3 = (b"\0\2IM", b"\2\0MI")


def from_matlab(file: IO[bytes], path: str, request: Request) -> Table:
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
    variables = list(mat_elements.variables(data))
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
                size, has_objects = mat_elements.contents(memoryview(element)[8:], variable.order)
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
    """In a process of its own, since a damaged file can crash or hang the libraries under it."""
    script = Path(__file__).with_name("mat_process.py")
    arguments = [path, str(MAX_BYTES), "only" if only_those else "first", *names]
    try:
        process = subprocess.run(
            [sys.executable, "-P", script, *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_SECONDS + Path(path).stat().st_size / _BYTES_A_SECOND,
        )
    except subprocess.TimeoutExpired:
        raise AemfError("it is damaged: reading it does not end. Save it again.") from None
    if process.returncode:
        cause = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise AemfError(f"it is damaged ({cause or 'its reader crashed'}). Save it again.")
    leaves = list[Leaf]()
    for name, (state, value) in pickle.loads(process.stdout).items():  # written by our own script
        if state == "read":
            leaves += leaves_of(name, pickle.loads(value))
        elif state == "large":
            leaves.append(Leaf(name, problem=too_large(value, "its unpacked size")))
        else:
            leaves.append(Leaf(name, problem=f"it is damaged, or of an unknown class ({value})."))
    return leaves
