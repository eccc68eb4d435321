"""A user's function of physical parameters, as a function of their relative changes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import control

from aemf.base.errors import AemfError, quoted
from aemf.base.functions import Portable
from aemf.base.types import Array
from aemf.model import boundary
from aemf.model.families import small_generic_faults
from aemf.numerics.lti import LTI
from aemf.numerics.transfer import Group, shared_denominators

Build = Callable[..., control.StateSpace | control.TransferFunction]

#: A transfer function whose gain is exactly zero loses its denominator, and so its states.
_ALMOST_ZERO = 1e-30


@dataclass(frozen=True)
class Builder:
    """Calls `build`, and gives its plant as a `control.StateSpace` or as plain matrices."""

    build: Build
    #: What `build` is passed when nothing has changed.
    nominal: dict[str, Any]
    #: The parameter behind each fault. A delay is none of `build`'s, and is left out of `nominal`.
    names: tuple[str, ...]
    #: How a transfer matrix is realised. It is the same at all values, so its states never jump.
    groups: tuple[Group, ...] | None = None

    @classmethod
    def of(
        cls, build: Build, nominal: Mapping[str, Any], names: Sequence[str], *, inward: Array
    ) -> "Builder":
        """`inward` is 1 for each fault that may rise from 0, and −1 for one that may only fall."""
        builder = cls(Portable(build), dict(nominal), tuple(names))
        plant = builder._called(0 * inward)
        if not isinstance(plant, control.TransferFunction):
            return builder
        nearby = builder._called(inward * small_generic_faults(len(names)))
        denominators = [boundary.polynomials(system)[1] for system in (plant, nearby)]
        return replace(builder, groups=shared_denominators(denominators))

    def system(self, faults: Array) -> control.StateSpace:
        """With its labels."""
        plant = self._called(faults)
        if not isinstance(plant, control.TransferFunction):
            return plant
        realised = boundary.realised(plant, "build(...)", self.groups)
        return boundary.state_space(realised, plant.dt, plant.input_labels, plant.output_labels)

    def matrices(self, faults: Array) -> LTI:
        plant = self._called(faults)
        if isinstance(plant, control.TransferFunction):
            return boundary.realised(plant, "build(...)", self.groups)
        return boundary.matrices(plant, "build(...)")

    def changed(self, faults: Array) -> dict[str, float]:
        """The parameters that these faults move."""
        at_zero = 0.0 if self.groups is None else _ALMOST_ZERO
        return {
            name: self.nominal[name] * (1 + float(fault) or at_zero)
            for name, fault in zip(self.names, faults)
            if name in self.nominal
        }

    def _called(self, faults: Array) -> control.StateSpace | control.TransferFunction:
        parameters = {**self.nominal, **self.changed(faults)}
        try:
            return self.build(**parameters)
        except (TypeError, ValueError, ArithmeticError, NotImplementedError) as error:
            raise AemfError(
                f"build failed at {parameters}: {error}. It must take {quoted(parameters)} by "
                "keyword and return a control.StateSpace or control.TransferFunction."
            ) from error


@dataclass(frozen=True)
class WiredBuilder:
    """From faults to the plant with the inputs ``[u; d; w]``."""

    builder: Builder
    wiring: boundary.Wiring

    def __call__(self, faults: Array) -> LTI:
        plant, wiring = self.builder.matrices(faults), self.wiring
        if (*plant.B.shape, len(plant.C)) != (wiring.order, len(wiring.gain), len(wiring.outputs)):
            raise AemfError(
                f"build gives a plant of another size at {self.builder.changed(faults)}. Keep it "
                "the same: leave out minreal, and return a transfer function as it is."
            )
        return wiring.wired(plant)
