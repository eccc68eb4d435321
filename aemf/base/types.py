"""Names for the kinds of value that the package takes and keeps."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, Union

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

#: Guards a division or a logarithm against an exact zero, and is below any real value.
TINY = 1e-300
#: The same, for a number that is squared afterwards.
TINY_ROOT = 1e-150
#: Instruments send 9.9e37 for a value beyond their range. From here on, a value counts as lost.
OVERRANGE = 9e37


class NamedFaults(Protocol):
    """A result that holds faults by name, as an `Estimate` does."""

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def faults(self) -> Array: ...


#: One number for all signals or faults, one for each, or a mapping by name.
PerSignal: TypeAlias = ArrayLike | Mapping[str, float]
#: Constant faults: a vector, a mapping by name, or an estimate.
Faults: TypeAlias = PerSignal | NamedFaults
#: It is tried on an array of times first, and called with one time after another if that fails.
FunctionOfTime: TypeAlias = Callable[[Any], Any]
#: One signal over a run: a constant, a value for each sample, or a function of time.
TimeSignal: TypeAlias = ArrayLike | FunctionOfTime
#: Faults or disturbances over a run: all in one, or each on its own, in order or by name.
TimeSignals: TypeAlias = TimeSignal | Sequence[TimeSignal] | Mapping[str, TimeSignal] | NamedFaults
#: For each fault that varies, the functions of time and the constants that it is a mix of.
Signatures: TypeAlias = Mapping[str, Sequence[FunctionOfTime | float]]
#: Where to draw: one matplotlib axes, or several.
Panels: TypeAlias = Union["Axes", Sequence["Axes"], Array]


class AbsoluteFault(str):
    """The name of a fault that is added to its parameter, and so is shown in that one's units.

    Every result holds its faults' names, and so knows how to print them.
    """

    __slots__ = ()


def any_absolute(names: Iterable[str]) -> bool:
    return any(isinstance(name, AbsoluteFault) for name in names)
