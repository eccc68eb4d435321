"""Damaged copies of good logs. Reading one must end in a record or an AemfError."""

import io
import struct
import warnings
import zipfile
import zlib

import numpy as np
from scipy.io import savemat

import aemf
from tests.support.forms import FORMS, saved

PIECES = [b"\0", b"\xff", b"\n", b"\r", b'"', b",", b";", b" ", b"\t", b":", b"-", b"#", b"[", b"]"]
PIECES += [b"e999", b"1e-320", b"9" * 30, b"nan", b"inf", b"=", b"\xff\xff\xff\x7f", b"/", b"."]
INSTRUMENTS = [
    ("LabVIEW Measurement\nDelta_X\t1\t1\nX_Value\tT1\tQ1\tComment\n", "{}\t{}\t{}"),
    ("X,T1,Q1,Start,Increment,\nSequence,Volt,Volt,0,1e-3\n", "{},{},{},"),
    ("", "12:00:{:06.3f} -> T1:{}, Q1:{}"),
    ('"Time" "T1" "Q1"\n', '"r" {} {} {}'),
]


def originals(folder, samples=30):
    """Each as its suffix, its bytes and the columns to ask for."""
    rows, found = np.c_[np.arange(samples) / 2, 20 + np.arange(samples) / 4, np.ones(samples)], []
    for name in FORMS:
        path, (time, output, heat) = saved(name, rows, folder)
        found.append(
            (path.suffix, path.read_bytes(), {"outputs": [output], "inputs": [heat], "time": time})
        )
    own_time = {"outputs": "T1", "inputs": "Q1"}
    for top, line in INSTRUMENTS:
        text = top + "".join(line.format(*row) + "\n" for row in rows.tolist())
        found.append((".txt", text.encode(), own_time | ({} if "X" in top else {"time": "Time"})))
    cells = np.array([{"Q1": rows[:, 2]}, "note", np.eye(2) * 1j], object)
    for compressed in (False, True):
        file = io.BytesIO()
        contents = {"T1": {"time": rows[:, 0], "signals": {"values": rows[:, 1]}}, "c": cells}
        savemat(file, contents, do_compression=compressed)
        found.append((".mat", file.getvalue(), own_time))
    return found


def damaged(data, rng):
    """Mostly within what is packed: else a checksum would refuse nearly all of them."""
    if data.startswith(b"PK") and rng.random() < 0.9:
        packed = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(packed, "w") as new:
            chosen = rng.choice(old.namelist() + [x for x in old.namelist() if "sheet2" in x] * 9)
            for name in old.namelist():
                new.writestr(
                    name, _changed(old.read(name), rng) if name == chosen else old.read(name)
                )
        return packed.getvalue()
    if data.startswith(b"MATLAB 5") and data[128] == 15 and rng.random() < 0.9:
        end = 136 + struct.unpack_from("<I", data, 132)[0]
        packed = zlib.compress(_changed(zlib.decompress(data[136:end]), rng))
        return data[:132] + struct.pack("<I", len(packed)) + packed + data[end:]
    return _changed(data, rng)


def _changed(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 5)):
        at, length = int(rng.random() ** 2 * len(data)), int(rng.integers(1, 40))
        piece, kind = PIECES[rng.integers(len(PIECES))], rng.integers(12)
        if kind < 4:
            data[at : at + 1] = rng.bytes(1)
        elif kind < 7:
            data[at : at + len(piece)] = piece
        elif kind < 9:
            data[at:at] = piece * (1 if rng.random() < 0.9 else 3000)
        elif kind == 9:
            del data[at : at + length]
        elif kind == 10:
            data[at:at] = data[at : at + length] * int(rng.integers(1, 4))
        else:
            del data[at:]
    return bytes(data)


def outcome(path, **given):
    """All of a record, or its error. Any other exception goes on to the caller."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", aemf.AemfWarning)
        try:
            record = aemf.read_log(path, **given)
        except aemf.AemfError as error:
            return str(error)
    missing = None if record.missing is None else record.missing.tolist()
    return record.dt, record.outputs.tolist(), record.inputs.tolist(), missing, record.notes
