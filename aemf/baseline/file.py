"""A baseline as a JSON file. docs/baselines.md describes the format.

Files of every released version must go on loading. To change the format, raise `VERSION`, and let
`read` bring the data of older versions up to it.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.files import read_file, write_text
from aemf.base.types import TINY, AbsoluteFault, Array
from aemf.baseline.conditions import ConditionRange, Conditions
from aemf.baseline.contents import (
    PATTERNS,
    SHIFTS,
    VARIANCE_RATIOS,
    Healthy,
    HealthyCandidates,
    NoiseLevels,
    Peaks,
)
from aemf.baseline.coverage import Coverage
from aemf.baseline.fingerprint import Fingerprint
from aemf.baseline.regression import RigRuns
from aemf.baseline.spread import Spread, WindowSpread
from aemf.data.record import OPERATING_POINTS
from aemf.models.noise import Colour, Realisation

FORMAT, VERSION = "aemf baseline", 2
#: How `write` begins every file.
START = f'{{\n  "format": "{FORMAT}"'
#: Of a file. Its values grow with the square of the candidates.
_MOST_BYTES, _MOST_VALUES = 32 * 2**20, 1_500_000
_LABELS = ("faults", "outputs", "inputs", "disturbances", "noises")
_LOGS_UNSTATED: dict[str, Any] = {"operating_point": None, "offsets": []}
_RESTORE = "Restore it from a copy, or calibrate again."
#: In a shape: any length.
_ANY = -1

Section = dict[str, Any]


def write(path: str | os.PathLike[str], healthy: Healthy) -> None:
    """The whole file, or nothing."""
    body = _as_data(healthy)
    document = {"format": FORMAT, "version": VERSION, **body, "checksum": _checksum(body)}
    text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False)
    # A list of numbers reads better on one line.
    text = re.sub(r"\[\n[-+\d\s.,e]+\]", lambda found: json.dumps(json.loads(found[0])), text)
    if _is_too_large(text.encode(errors="replace")):
        raise AemfError(
            f"Cannot write {path}: the baseline is too large to be read again. Calibrate on fewer "
            "runs, or with fewer faults."
        )
    write_text(path, text + "\n")


def read(path: str | os.PathLike[str]) -> Healthy:
    """The file's contents, checked."""
    document = _parsed(path)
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
    data = read_file(path, _MOST_BYTES)
    if _is_too_large(data):
        raise AemfError(f"{path} is too large to be a baseline. Check the path.")
    try:
        return json.loads(data)  # it detects UTF-8, -16 and -32, with or without a byte-order mark
    except (ValueError, RecursionError) as error:
        raise AemfError(
            f"{path} is damaged, or is not a baseline: it is not whole JSON ({error}). {_RESTORE}"
        ) from None


def _is_too_large(data: bytes) -> bool:
    """Short values take tens of times their size in memory, so they are counted too."""
    return len(data) > _MOST_BYTES or sum(map(data.count, (b",", b"[", b"{"))) > _MOST_VALUES


def _checksum(body: dict[str, Any]) -> str:
    """Of the values, so that spacing, line ends, order of keys and 1.0 against 1 do not matter."""
    as_floats = json.loads(json.dumps(body), parse_int=float)
    return hashlib.sha256(json.dumps(as_floats, sort_keys=True).encode("ascii")).hexdigest()


def _as_data(healthy: Healthy) -> Section:
    """What a baseline lacks is left out."""
    model, spread, conditions = healthy.model, healthy.spread, asdict(healthy.conditions)
    absolute = [name for name in model.labels["faults"] if isinstance(name, AbsoluteFault)]
    candidates = None
    if healthy.candidates is not None:
        noise = _noise_as_data(healthy.candidates.noise)
        candidates = healthy.candidates._asdict() | {"noise": noise, "noise_doubt": None}
    body = {
        "model": {
            **model.labels,
            "absolute": absolute or None,
            "dt": model.dt,
            "hold": model.hold,
            "constants": model.constants,
            "responses": model.responses,
            "gains": model.gains,
        },
        "healthy": {
            "faults": healthy.faults,
            "parameters": healthy.parameters,
            "held": healthy.held,
        },
        "conditions": conditions.pop("covered") | conditions if healthy.conditions.names else None,
        "noise": _noise_as_data(healthy.noise),
        "realisation": healthy.realisation,
        "runs": {
            "count": healthy.runs,
            "length": spread.run_length,
            "dof": spread.dof,
            "leverage": spread.leverage,
            "covariance_between": spread.between_runs,
            "covariance_within": spread.within_runs,
            "noise_ratios": healthy.noise_ratios,
            "unexplained": healthy.unexplained,
        },
        "table": healthy.table,
        "offset_values": healthy.offset_values,
        "coverage": healthy.coverage,
        "windows": spread.windows,
        "peaks": healthy.peaks,
        "candidates": candidates,
        "logs": {"operating_point": healthy.operating_point, "offsets": healthy.offsets},
        "notes": healthy.notes,
    }
    return _plain(body)


def _noise_as_data(noise: NoiseLevels) -> Section:
    return {
        "levels": noise.of_sources,
        "absent_drifts": noise.absent_drifts,
        "states": list(noise.of_states),
        "state_levels": list(noise.of_states.values()),
        "colours": [colour.coefficients for colour in noise.colours],
    }


def _plain(value: Any) -> Any:
    """As JSON takes it. A named tuple becomes an object, and an entry that is None is left out."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _from_data(body: Section) -> Healthy:
    model, healthy, runs = _fingerprint(body["model"]), body["healthy"], body["runs"]
    names, count = model.labels["faults"], _whole(runs, "count")
    faults, parameters = len(names), healthy["parameters"]
    logs = body.get("logs", _LOGS_UNSTATED)
    if logs.get("operating_point") not in (None, *OPERATING_POINTS):
        raise ValueError("its operating point is unknown")
    conditions = Conditions.none(faults)
    if "conditions" in body:
        conditions = _conditions(body["conditions"], faults)
    offsets = _texts(logs, "offsets")
    optional: dict[str, Callable[[Section], Any]] = {
        "table": lambda x: RigRuns(
            _numbers(x, "faults", (count, faults)),
            _numbers(x, "conditions", (count, len(conditions.names))),
        ),
        "offset_values": lambda _: _numbers(body, "offset_values", (count, len(offsets))),
        "coverage": lambda x: _coverage(x, len(model.labels["outputs"] + model.labels["inputs"])),
        "realisation": lambda x: _realisation(x, len(model.labels["outputs"])),
        "peaks": lambda x: _peaks(x, faults),
        "candidates": lambda x: _candidates(x, len(conditions.powers), model),
    }
    return Healthy(
        model=model,
        runs=count,
        faults=_numbers(healthy, "faults", (faults,)),
        parameters={name: _number(parameters, name) for name in names if parameters},
        held=_by_name(healthy.get("held", {})),
        conditions=conditions,
        noise=_noise(body["noise"], model),
        spread=_spread({"dof": count - 1, "leverage": 1 / count} | runs, body["windows"], faults),
        noise_ratios=tuple(_numbers(runs, "noise_ratios", (_ANY,), least=0).tolist()),
        unexplained=tuple(_numbers(runs, "unexplained", (count,), least=0).tolist()),
        notes=_texts(body, "notes"),
        operating_point=logs.get("operating_point"),
        offsets=offsets,
    )._replace(**{key: read(body[key]) for key, read in optional.items() if key in body})


def _fingerprint(entry: Section) -> Fingerprint:
    labels = {kind: _texts(entry, kind) for kind in _LABELS}
    absolute = _texts(entry, "absolute") if "absolute" in entry else ()
    labels["faults"] = tuple(AbsoluteFault(x) if x in absolute else x for x in labels["faults"])
    has_gains = "gains" in entry
    return Fingerprint(
        labels,
        dt=_number(entry, "dt", least=TINY),
        hold=str(entry["hold"]),
        constants=_by_name(entry.get("constants", {})),
        responses=None if has_gains else _numbers(entry, "responses", (2, _ANY, _ANY)),
        gains=_numbers(entry, "gains", (2, 3, len(labels["outputs"]))) if has_gains else None,
    )


def _conditions(entry: Section, faults: int) -> Conditions:
    names, terms = _texts(entry, "names"), len(entry["powers"])
    keys = ("centre", "lowest", "highest", "movement")
    return Conditions(
        covered=ConditionRange(names, *(_numbers(entry, key, (len(names),)) for key in keys)),
        powers=_numbers(entry, "powers", (terms, len(names)), least=0).astype(int),
        slopes=_numbers(entry, "slopes", (terms, faults)),
        mean_terms=_numbers(entry, "mean_terms", (terms,)),
        inverse_gramian=_numbers(entry, "inverse_gramian", (terms, terms)),
        most_leverage=_number(entry, "most_leverage", least=0),
        runs=_whole(entry, "runs"),
        relative=_numbers(entry, "relative", (faults,)) > 0,
        units=_numbers(entry, "units", (faults,)),
    )


def _noise(entry: Section, model: Fingerprint) -> NoiseLevels:
    levels, states = _by_name(entry["levels"], least=0), _texts(entry, "states")
    if not all(label.rpartition(" (")[0] in levels for label in model.labels["noises"]):
        raise ValueError("a source of noise has no level")
    colours = (_numbers({"colours": each}, "colours", (_ANY,)) for each in entry["colours"])
    return NoiseLevels(
        of_sources=levels,
        absent_drifts=_texts(entry, "absent_drifts"),
        of_states=dict(zip(states, _numbers(entry, "state_levels", (len(states),), 0).tolist())),
        colours=tuple(Colour(tuple(coefficients.tolist())) for coefficients in colours),
        dt=model.dt,
    )


def _spread(entry: Section, windows: list[Section], faults: int) -> Spread:
    return Spread(
        dof=int(_number(entry, "dof", least=0)),
        leverage=_number(entry, "leverage", least=0),
        between_runs=_numbers(entry, "covariance_between", (faults, faults)),
        within_runs=_numbers(entry, "covariance_within", (faults, faults)),
        windows=tuple(_window(window, faults) for window in windows),
        run_length=_whole(entry, "length"),
    )


def _window(entry: Section, faults: int) -> WindowSpread:
    return WindowSpread(
        length=_whole(entry, "length"),
        inflation=_number(entry, "inflation", least=1),
        variances=_numbers(entry, "variances", (faults,), least=0),
        dof=_number(entry, "dof", least=1),
    )


def _coverage(entry: Section, signals: int) -> Coverage:
    count = len(entry["frequencies"])
    return Coverage(
        frequencies=_numbers(entry, "frequencies", (count,), least=0),
        seconds=_number(entry, "seconds", least=0),
        ranges=_numbers(entry, "ranges", (signals, 2)),
        weakest=_numbers(entry, "weakest", (signals, 1 + 2 * count), least=0),
        strongest=_numbers(entry, "strongest", (signals, 1 + 2 * count), least=0),
    )


def _realisation(entry: Section, outputs: int) -> Realisation:
    order = len(entry["A"])
    A, C = _numbers(entry, "A", (order, order)), _numbers(entry, "C", (outputs, order))
    return Realisation(A, C, bool(entry["discrete"]))


def _peaks(entry: Section, faults: int) -> Peaks:
    means = _numbers(entry, "means", (_ANY, len(SHIFTS)), least=0)
    return Peaks(
        means=means,
        faults=_numbers(entry, "faults", (faults, len(SHIFTS)), least=0),
        variances=_numbers(entry, "variances", (len(means), len(VARIANCE_RATIOS)), least=0),
        samples=int(_number(entry, "samples", least=0)),
        whitening=_numbers(entry, "whitening", (len(means), _ANY)),
    )


def _candidates(entry: Section, terms: int, model: Fingerprint) -> HealthyCandidates:
    names = _texts(entry, "names")
    coefficients = _numbers(entry, "coefficients", (1 + terms, len(names)))
    return HealthyCandidates(
        names=names,
        coefficients=coefficients,
        uncertainty=_numbers(entry, "uncertainty", (coefficients.size, coefficients.size)),
        wander=_numbers(entry, "wander", (len(names),), least=0),
        widening=_number(entry, "widening", least=0),
        noise=_noise(entry["noise"], model),
        noise_ratios=_numbers(entry, "noise_ratios", (_ANY,), least=0),
        patterns=_numbers(entry, "patterns", (_ANY, len(PATTERNS)), least=0),
        inflation=_number(entry, "inflation", least=1),
    )


def _numbers(section: Section, key: str, shape: tuple[int, ...], least: float = -np.inf) -> Array:
    array = np.array(section[key], float)
    if not array.size and 0 in shape:  # JSON does not keep the shape of an empty table
        return np.zeros(shape)
    lengths_fit = all(
        x == wanted or (wanted == _ANY and x) for x, wanted in zip(array.shape, shape)
    )
    if (
        array.ndim != len(shape)
        or not lengths_fit
        or not (np.isfinite(array) & (array >= least)).all()
    ):
        raise ValueError(f"{key!r} does not hold the numbers that it should")
    return array


def _number(section: Section, key: str, least: float = -np.inf) -> float:
    return float(_numbers(section, key, (), least))


def _by_name(section: Section, least: float = -np.inf) -> dict[str, float]:
    return {name: _number(section, name, least) for name in section}


def _whole(section: Section, key: str) -> int:
    return int(_number(section, key, least=1))


def _texts(section: Section, key: str) -> tuple[str, ...]:
    if not isinstance(section[key], list) or not all(isinstance(x, str) for x in section[key]):
        raise ValueError(f"{key!r} is not a list of texts")
    return tuple(section[key])
