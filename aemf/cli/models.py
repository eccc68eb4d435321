"""The MODEL argument: a ready plant, or one from the user's own file."""

import argparse
import runpy
import sys
from pathlib import Path
from typing import Any

import control
import numpy as np

from aemf import examples
from aemf.base.errors import AemfError, quoted
from aemf.model.nonlinear.system import NonlinearSystem
from aemf.model.system import DAESystem

_EXAMPLES = (
    "pendulum_cart",
    "tclab",
    "dc_motor",
    "quadruple_tank",
    "pendulum",
    "cascaded_tanks",
    "nonlinear_cart",
    "nonlinear_quadruple_tank",
)
_SYSTEMS = (DAESystem, NonlinearSystem)


def add_model_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="MODEL",
        help=f"file.py:name of a DAESystem or a NonlinearSystem; or {', '.join(_EXAMPLES)}",
    )


def load_model(reference: str) -> DAESystem | NonlinearSystem:
    """An example, or an object in the user's own Python file, which is run."""
    if reference.replace("-", "_") in _EXAMPLES:
        return getattr(examples, reference.replace("-", "_"))()
    if not _is_reference(reference):
        raise AemfError(
            f"MODEL must be one of {quoted(_EXAMPLES)} or file.py:name; got {reference!r}."
        )
    system = _defined(reference, "model", _SYSTEMS)
    if not isinstance(system, _SYSTEMS):
        raise AemfError(
            f"{reference} is a {type(system).__name__}, not a DAESystem or a NonlinearSystem. Wrap "
            "a plant with DAESystem.from_state_space or from_parameters, or with NonlinearSystem."
        )
    return system


def load_controller(reference: str) -> Any:
    """A gain or a python-control system in the user's own Python file. The designer checks it."""
    if not _is_reference(reference):
        raise AemfError(f"--controller must be file.py:name; got {reference!r}.")
    return _defined(reference, "controller", (control.LTI, np.ndarray))


def _is_reference(word: str) -> bool:
    file, _, name = word.rpartition(":")
    return file.endswith(".py") and bool(name)


def _defined(reference: str, role: str, usual_kinds: tuple[type, ...]) -> Any:
    """The object, or what it returns if it is a function."""
    file, _, name = reference.rpartition(":")
    if not Path(file).is_file():
        raise AemfError(f"There is no {role} file {file}. Check the path.")
    sys.path.insert(0, str(Path(file).resolve().parent))
    try:
        names = runpy.run_path(file)
        if name not in names:
            known = [key for key, value in names.items() if isinstance(value, usual_kinds)]
            raise AemfError(f"it does not define {name!r}; its {role}s are {quoted(known)}.")
        is_function = callable(names[name]) and not hasattr(names[name], "ninputs")
        return names[name]() if is_function else names[name]
    except Exception as error:  # whatever the user's file does wrong
        kind = "" if isinstance(error, AemfError) else f"{type(error).__name__}: "
        raise AemfError(f"{file}: {kind}{error}") from None
