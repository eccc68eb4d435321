"""Columns from each kind of file. The content decides the kind, and none of it is ever run."""

import io
import os
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array
from aemf.data import layout, text
from aemf.data.cells import Column, decimal_marks
from aemf.data.layout import Key, MissingColumn

MAX_BYTES = 2**29


def from_file(
    path: str | os.PathLike[str],
    keys: Sequence[Key],
    encoding: str | None,
    sheet: str | None,
    notes: list[str],
) -> tuple[list[Column], str | None]:
    """The wanted columns, and the decimal mark that the file as a whole suggests."""
    try:
        _limit(os.stat(path).st_size)
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise AemfError(f"cannot open it: {error.strerror}. Check the path.") from None
    _limit(len(data))
    if data.startswith(
        (b"MATLAB 7.3", b"\x89HDF", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x80\x04", b"\x80\x05")
    ):
        raise AemfError(
            "MAT 7.3, HDF5, xls, gzip and pickle files are not read. Save it as CSV, xlsx, NPZ, "
            "or MAT with -v7."
        )
    is_mat = data.startswith(b"MATLAB 5") or (
        os.fspath(path).lower().endswith(".mat") and b"\0" in data[:20]
    )
    if not is_mat and not data.startswith((b"PK\x03\x04", b"\x93NUMPY")):
        names = [key for key in keys if isinstance(key, str)]
        rows, delimiter = text.split(text.decode(data, encoding, names, notes))
        marks = decimal_marks([cell for _, cells in rows[-500:] for cell in cells])
        usual = next(iter(marks)) if len(marks) == 1 else None if marks or delimiter == ";" else "."
        found = layout.columns(rows, keys, notes)
        if (
            not marks
            and delimiter != ","
            and any("," in str(cell) for c in found for cell in c.cells)
        ):
            usual = None
        return found, usual
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if is_mat:
                return _from_arrays(_mat(data), keys), None
            return _from_archive(data, keys, sheet, notes), None
    except AemfError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise AemfError(
            f"it is damaged, or holds more than plain arrays ({error}). Save it again."
        ) from None


def from_frame(frame: Any, keys: Sequence[Key]) -> list[Column]:
    """The wanted columns of a `pandas.DataFrame`; its index counts as a last column."""
    names = [*map(str, frame.columns), str(frame.index.name or "index")]
    found = []
    for key in keys:
        try:
            index = layout.locate(key, names[:-1])
        except MissingColumn:
            index = layout.locate(key, names if isinstance(key, str) else names[:-1])
        series = frame.iloc[:, index] if index < frame.shape[1] else frame.index
        found.append(Column(names[index], series.to_numpy(), range(1, len(frame) + 1)))
    return found


def _limit(size: float) -> None:
    if size > MAX_BYTES:
        raise AemfError(
            f"its size, {size / 2**20:,.0f} MiB, is past the limit of {MAX_BYTES // 2**20} MiB. "
            "Split it, or load it yourself and make a Record."
        )


def _from_archive(
    data: bytes, keys: Sequence[Key], sheet: str | None, notes: list[str]
) -> list[Column]:
    if data.startswith(b"\x93NUMPY"):
        return _from_arrays({"array": np.load(io.BytesIO(data), allow_pickle=False)}, keys)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _limit(sum(member.file_size for member in archive.infolist()))
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return _from_workbook(data, keys, sheet, notes)
    if not all(member.endswith(".npy") for member in members):
        raise AemfError("it is an archive, but neither xlsx nor NPZ. Unpack it, or save it as CSV.")
    arrays: dict[str, Array] = {}
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = archive[name]
            except ValueError:  # pickled objects are an error only if they are wanted
                arrays[name] = np.empty(0, object)
    return _from_arrays(arrays, keys)


def _from_workbook(
    data: bytes, keys: Sequence[Key], sheet: str | None, notes: list[str]
) -> list[Column]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    if sheet is not None and sheet not in book.sheetnames:
        raise AemfError(f"there is no sheet {sheet!r}. It has {quoted(book.sheetnames)}.")
    found, absent = {}, []
    for page in book.worksheets if sheet is None else [book[sheet]]:
        page.reset_dimensions()  # some programs state a wrong size
        rows = [(i, list(cells)) for i, cells in enumerate(page.iter_rows(values_only=True), 1)]
        width, own = max((len(cells) for _, cells in rows), default=0), list[str]()
        _limit(8 * width * len(rows))
        try:
            padded = [(i, cells + [None] * (width - len(cells))) for i, cells in rows]
            found[page.title] = layout.columns(padded, keys, own), own
        except MissingColumn as error:
            absent.append(f"in sheet {page.title!r}, {error}")
    if len(found) != 1:
        several = f"the sheets {quoted(found)} all have these columns. Choose one with sheet."
        raise AemfError(several if found else " ".join(absent[:3]))
    ((title, (columns, own)),) = found.items()
    notes += [f"Read the sheet {title!r}."] * (len(book.sheetnames) > 1) + own
    return columns


def _mat(data: bytes) -> dict[str, Array]:
    from scipy.io import loadmat, whosmat

    _limit(sum(8 * np.prod(shape, dtype=float) for _, shape, _ in whosmat(io.BytesIO(data))))
    arrays: dict[str, Array] = {}
    for name, value in loadmat(io.BytesIO(data), simplify_cells=True).items():
        if isinstance(value, dict):  # a struct, whose fields are columns
            arrays |= {f"{name}.{field}": np.asarray(entry) for field, entry in value.items()}
        elif not name.startswith("__"):
            arrays[name] = np.asarray(value)
    return arrays


def _from_arrays(arrays: dict[str, Array], keys: Sequence[Key]) -> list[Column]:
    """Vectors by name; by position, the columns of the only matrix."""
    for name, array in list(arrays.items()):
        arrays |= {f"{name}.{field}": array[field] for field in array.dtype.names or ()}
    matrices = [name for name, array in arrays.items() if np.squeeze(array).ndim == 2]
    found = []
    for key in keys:
        if isinstance(key, str):
            names = list(arrays)
            short = names if key in names else [name.rpartition(".")[2] for name in names]
            try:
                name = names[layout.locate(key, short)]
            except MissingColumn as error:
                raise AemfError(
                    f"{error}{' Give the columns of a matrix by position.' * bool(matrices)}"
                ) from None
            values = np.squeeze(arrays[name])
        elif len(matrices) == 1:
            matrix = np.squeeze(arrays[matrices[0]])
            if matrix.shape[1] > matrix.shape[0]:
                raise AemfError(f"{matrices[0]!r} has shape {matrix.shape}. Save one sample a row.")
            name, values = str(key), matrix[:, layout.locate(key, [""] * matrix.shape[1])]
        else:
            raise AemfError(
                f"columns by position need one matrix, and it has {quoted(arrays)}. Use names."
            )
        if values.ndim != 1 or values.dtype.kind not in "biufUMm":
            raise AemfError(
                f"{name!r} must be a vector of real numbers, but is {values.dtype} of shape "
                f"{values.shape}. Objects are never unpickled; save plain vectors."
            )
        found.append(Column(name, values, range(1, len(values) + 1)))
    if len({len(column.cells) for column in found}) > 1:
        lengths = ", ".join(f"{column.name!r} {len(column.cells)}" for column in found)
        raise AemfError(f"the vectors differ in length: {lengths}. Save them equally long.")
    return found
