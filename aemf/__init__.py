"""Active estimation of multiplicative faults in linear and nonlinear plants.

Describe a plant with `DAESystem` or `NonlinearSystem`, load its log with `read_log`, and ask a
`FaultEstimator` which parameters changed. `InputDesigner` finds the input that makes the answer
sharpest, and `ActiveTest` adapts it to the fault while the plant runs.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from aemf.public import *  # noqa: F403
else:
    # The names load on first use. So the command can answer Ctrl-C from its start, and a process
    # that only reads a file does not wait for python-control.

    def __getattr__(name: str) -> Any:
        if name.startswith("_") and name != "__all__":
            raise AttributeError(f"module 'aemf' has no attribute {name!r}")
        if name == "examples":
            return importlib.import_module("aemf.examples")
        public = importlib.import_module("aemf.public")
        globals().update({x: getattr(public, x) for x in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'aemf' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        __getattr__("__all__")
        return sorted(globals())
