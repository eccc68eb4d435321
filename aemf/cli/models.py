"""The MODEL argument: a ready plant, or one from the user's own file."""

import runpy
import sys
from pathlib import Path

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
MODEL_HELP = f"{', '.join(_EXAMPLES)}, or file.py:name of a DAESystem or a NonlinearSystem"


def load_model(reference: str) -> DAESystem | NonlinearSystem:
    """An example, or an object in the user's own Python file, which is run."""
    if reference.replace("-", "_") in _EXAMPLES:
        return getattr(examples, reference.replace("-", "_"))()
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name:
        raise AemfError(
            f"MODEL must be one of {quoted(_EXAMPLES)} or file.py:name; got {reference!r}."
        )
    if not Path(file).is_file():
        raise AemfError(f"There is no model file {file}. Check the path.")
    sys.path.insert(0, str(Path(file).resolve().parent))
    try:
        names = runpy.run_path(file)
        if name not in names:
            known = [key for key, value in names.items() if isinstance(value, _SYSTEMS)]
            raise AemfError(f"it does not define {name!r}; its systems are {quoted(known)}.")
        is_function = callable(names[name]) and not hasattr(names[name], "ninputs")
        system = names[name]() if is_function else names[name]
    except Exception as error:  # whatever the user's file does wrong
        kind = "" if isinstance(error, AemfError) else f"{type(error).__name__}: "
        raise AemfError(f"{file}: {kind}{error}") from None
    if not isinstance(system, _SYSTEMS):
        raise AemfError(
            f"{reference} is a {type(system).__name__}, not a DAESystem or a NonlinearSystem. Wrap "
            "a plant with DAESystem.from_state_space or from_parameters, or with NonlinearSystem."
        )
    return system
