"""A baseline as a JSON file. docs/baselines.md describes the format.

Files of every released version must go on loading. To change the format, raise `VERSION`, and let
`read` bring the data of older versions up to it.
"""

import hashlib
import json
import os
import re
from typing import Any

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.files import checked_path, write_text
from aemf.base.types import AbsoluteFault, Array
from aemf.baseline.contents import (
    PATTERNS,
    SHIFTS,
    VARIANCE_RATIOS,
    Fingerprint,
    Healthy,
    HealthyCandidates,
    NoiseLevels,
    Peaks,
)
from aemf.baseline.spread import Spread, WindowSpread
from aemf.data.record import OPERATING_POINTS
from aemf.models.noise import Colour

FORMAT, VERSION = "aemf baseline", 2
#: How `write` begins every file.
START = f'{{\n  "format": "{FORMAT}"'
#: Ten times the size of a baseline with the most faults that a model can have.
_MOST_BYTES = 64 * 2**20
_LABELS = ("faults", "outputs", "inputs", "disturbances", "noises")
_LOGS_UNSTATED: dict[str, Any] = {"operating_point": None, "offsets": []}
_RESTORE = "Restore it from a copy, or calibrate again."


def write(path: str | os.PathLike[str], healthy: Healthy) -> None:
    """The whole file, or nothing."""
    body = _as_data(healthy)
    document = {"format": FORMAT, "version": VERSION, **body, "checksum": _checksum(body)}
    text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False)
    # A list of numbers reads better on one line.
    text = re.sub(r"\[\n[-+\d\s.,e]+\]", lambda found: json.dumps(json.loads(found[0])), text)
    write_text(path, text + "\n")


def read(path: str | os.PathLike[str]) -> Healthy:
    """The file's contents, checked."""
    document = _parsed(checked_path(path))
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise AemfError(f"{path} is not an aemf baseline. Give a file that Baseline.save wrote.")
    version = document.get("version")
    if not isinstance(version, int | float) or not version >= 1 or version % 1:
        raise AemfError(f"{path} is damaged: its format version is {version!r}. {_RESTORE}")
    if version > VERSION:
        raise AemfError(
            f"{path} has format version {version}, which is newer than this aemf reads "
            f"({VERSION}). Upgrade aemf."
        )
    body = {k: v for k, v in document.items() if k not in ("format", "version", "checksum")}
    try:
        healthy, intact = _from_data(body), document["checksum"] == _checksum(body)
    except KeyError as error:
        raise AemfError(f"{path} is damaged: it lacks {error}. {_RESTORE}") from None
    except (
        TypeError,
        ValueError,
        AttributeError,
        IndexError,
        OverflowError,
        RecursionError,
    ) as error:
        raise AemfError(f"{path} is damaged: {error}. {_RESTORE}") from None
    if not intact:
        raise AemfError(
            f"{path} is damaged, or was edited: its contents do not match its checksum. {_RESTORE}"
        )
    return healthy


def _parsed(path: str | os.PathLike[str]) -> Any:
    try:
        with open(path, "rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise AemfError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    if len(data) > _MOST_BYTES:
        raise AemfError(f"{path} is too large to be a baseline. Check the path.")
    try:
        return json.loads(data)  # it detects UTF-8, -16 and -32, with or without a byte-order mark
    except (ValueError, RecursionError) as error:
        raise AemfError(
            f"{path} is damaged, or is not a baseline: it is not whole JSON ({error}). {_RESTORE}"
        ) from None


def _checksum(body: dict[str, Any]) -> str:
    """Of the values, so that spacing, line ends, order of keys and 1.0 against 1 do not matter."""
    as_floats = json.loads(json.dumps(body), parse_int=float)
    return hashlib.sha256(json.dumps(as_floats, sort_keys=True).encode("ascii")).hexdigest()


def _as_data(healthy: Healthy) -> dict[str, Any]:
    model, spread = healthy.model, healthy.spread
    absolute = [name for name in model.labels["faults"] if isinstance(name, AbsoluteFault)]
    return {
        "model": {
            **{kind: list(model.labels[kind]) for kind in _LABELS},
            **({"absolute": absolute} if absolute else {}),
            "dt": model.dt,
            "hold": model.hold,
            "gains": model.gains.tolist(),
        },
        "healthy": {"faults": healthy.faults.tolist(), "parameters": healthy.parameters},
        "noise": _noise_as_data(healthy.noise),
        "runs": {
            "count": spread.runs,
            "length": spread.run_length,
            "covariance_between": spread.between_runs.tolist(),
            "covariance_within": spread.within_runs.tolist(),
            "noise_ratios": list(healthy.noise_ratios),
            "unexplained": list(healthy.unexplained),
        },
        "windows": [
            {**window._asdict(), "variances": window.variances.tolist()}
            for window in spread.windows
        ],
        **_what_older_files_lack(healthy),
        "logs": {"operating_point": healthy.operating_point, "offsets": list(healthy.offsets)},
        "notes": list(healthy.notes),
    }


def _noise_as_data(noise: NoiseLevels) -> dict[str, Any]:
    return {
        "levels": noise.of_sources,
        "absent_drifts": list(noise.absent_drifts),
        "states": list(noise.of_states),
        "state_levels": list(noise.of_states.values()),
        "colours": [list(colour.coefficients) for colour in noise.colours],
    }


def _what_older_files_lack(healthy: Healthy) -> dict[str, Any]:
    data: dict[str, Any] = {}
    if healthy.peaks is not None:
        data["peaks"] = {key: np.array(x).tolist() for key, x in healthy.peaks._asdict().items()}
    if healthy.offset_values is not None:
        data["offset_values"] = healthy.offset_values.tolist()
    if healthy.candidates is not None:
        fields = healthy.candidates._asdict() | {"noise": _noise_as_data(healthy.candidates.noise)}
        data["candidates"] = {key: np.array(x).tolist() for key, x in fields.items()}
    return data


def _from_data(body: dict[str, Any]) -> Healthy:
    model, healthy, runs = (body[key] for key in ("model", "healthy", "runs"))
    labels = {kind: _texts(model, kind) for kind in _LABELS}
    absolute = _texts(model, "absolute") if "absolute" in model else ()
    labels["faults"] = tuple(AbsoluteFault(x) if x in absolute else x for x in labels["faults"])
    names, count = labels["faults"], _whole(runs, "count")
    vector, matrix = (len(names),), (len(names), len(names))
    parameters, logs = healthy["parameters"], body.get("logs", _LOGS_UNSTATED)
    if logs["operating_point"] not in (None, *OPERATING_POINTS):
        raise ValueError("its operating point is unknown")
    return Healthy(
        model=Fingerprint(
            labels,
            dt=float(_numbers(model, "dt", (), least=0)),
            hold=str(model["hold"]),
            gains=_numbers(model, "gains", (2, 3, len(labels["outputs"]))),
        ),
        faults=_numbers(healthy, "faults", vector),
        parameters={name: float(_numbers(parameters, name, ())) for name in names if parameters},
        noise=_noise(body["noise"], labels["noises"]),
        spread=Spread(
            runs=count,
            between_runs=_numbers(runs, "covariance_between", matrix),
            within_runs=_numbers(runs, "covariance_within", matrix),
            windows=tuple(_window(entry, vector) for entry in body["windows"]),
            run_length=_whole(runs, "length"),
        ),
        noise_ratios=tuple(_numbers(runs, "noise_ratios", (count,), least=0).tolist()),
        unexplained=tuple(_numbers(runs, "unexplained", (count,), least=0).tolist()),
        notes=_texts(body, "notes"),
        operating_point=logs["operating_point"],
        offsets=_texts(logs, "offsets"),
        peaks=_peaks(body["peaks"], len(names)) if "peaks" in body else None,
        offset_values=_numbers(body, "offset_values", (count, len(logs["offsets"])))
        if "offset_values" in body
        else None,
        candidates=_candidates(body["candidates"], count, labels["noises"])
        if "candidates" in body
        else None,
    )


def _noise(entry: dict[str, Any], labels: tuple[str, ...]) -> NoiseLevels:
    levels = {name: float(_numbers(entry["levels"], name, (), least=0)) for name in entry["levels"]}
    if not all(label.rpartition(" (")[0] in levels for label in labels):
        raise ValueError("a source of noise has no level")
    states = _texts(entry, "states")
    return NoiseLevels(
        of_sources=levels,
        absent_drifts=_texts(entry, "absent_drifts"),
        of_states=dict(zip(states, _numbers(entry, "state_levels", (len(states),), 0).tolist())),
        colours=tuple(_colour(coefficients) for coefficients in entry["colours"]),
    )


def _candidates(entry: dict[str, Any], runs: int, noises: tuple[str, ...]) -> HealthyCandidates:
    names = _texts(entry, "names")
    return HealthyCandidates(
        names=names,
        values=_numbers(entry, "values", (len(names),)),
        of_runs=_numbers(entry, "of_runs", (runs, len(names))),
        covariance=_numbers(entry, "covariance", (len(names), len(names))),
        noise=_noise(entry["noise"], noises),
        noise_ratios=_numbers(entry, "noise_ratios", (runs,), least=0),
        patterns=_numbers(entry, "patterns", (runs, len(PATTERNS)), least=0),
        inflation=float(_numbers(entry, "inflation", (), least=1)),
    )


def _peaks(entry: dict[str, Any], faults: int) -> Peaks:
    channels = max(len(entry["means"]), 1)
    return Peaks(
        means=_numbers(entry, "means", (channels, len(SHIFTS)), least=0),
        faults=_numbers(entry, "faults", (faults, len(SHIFTS)), least=0),
        variances=_numbers(entry, "variances", (channels, len(VARIANCE_RATIOS)), least=0),
        samples=int(_numbers(entry, "samples", (), least=0)),
        whitening=_numbers(entry, "whitening", (channels, max(len(entry["whitening"][0]), 1))),
    )


def _window(entry: dict[str, Any], shape: tuple[int]) -> WindowSpread:
    return WindowSpread(
        length=_whole(entry, "length"),
        inflation=float(_numbers(entry, "inflation", (), least=1)),
        variances=_numbers(entry, "variances", shape, least=0),
        dof=float(_numbers(entry, "dof", (), least=1)),
    )


def _colour(coefficients: list[float]) -> Colour:
    shape = (max(len(coefficients), 1),)
    return Colour(tuple(_numbers({"colours": coefficients}, "colours", shape).tolist()))


def _numbers(
    section: dict[str, Any], key: str, shape: tuple[int, ...], least: float = -np.inf
) -> Array:
    array = np.array(section[key], float)
    if array.shape != shape or not np.isfinite(array).all() or (array < least).any():
        raise ValueError(f"{key!r} does not hold the numbers that it should")
    return array


def _whole(section: dict[str, Any], key: str) -> int:
    return int(_numbers(section, key, (), least=1))


def _texts(section: dict[str, Any], key: str) -> tuple[str, ...]:
    if not isinstance(section[key], list) or not all(isinstance(x, str) for x in section[key]):
        raise ValueError(f"{key!r} is not a list of texts")
    return tuple(section[key])
