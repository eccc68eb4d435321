"""How late a plant's inputs act, and its outputs are read."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array
from aemf.models.ports import Ports

#: For some signals, the delay in seconds, or the name of the parameter that holds it.
DelaysByName = Mapping[str, float | str]

#: A delay within this share of a sample from a whole number of them is that number.
_WHOLE = 1e-6


class Delays(NamedTuple):
    """For each of ``[y; u]``. At faults f they are ``seconds + f @ slopes``."""

    seconds: Array
    slopes: Array  # (faults, signals)

    @classmethod
    def none(cls, ports: Ports) -> "Delays":
        signals = ports.sizes.y + ports.sizes.u
        return cls(np.zeros(signals), np.zeros((len(ports.faults), signals)))

    @classmethod
    def of(
        cls, delays: DelaysByName | None, ports: Ports, nominal: Mapping[str, float]
    ) -> "Delays":
        """Check a user's delays. A name must be that of a parameter in `nominal`."""
        delays, result = checked_mapping(delays), cls.none(ports)
        rows = checks.positions(delays, ports.outputs + ports.inputs, "delays")
        for row, (signal, given) in zip(rows, delays.items()):
            label = f"delays[{signal!r}]"
            if isinstance(given, str) and given not in nominal:
                raise AemfError(
                    f"{label} is {given!r}, which is no parameter. Give seconds; or, to estimate "
                    f"it, give a first guess as the parameter {given!r}, to from_parameters or in "
                    "a nonlinear plant's params."
                )
            value = nominal[given] if isinstance(given, str) else given
            result.seconds[row] = seconds = float(checks.shaped(value, label, ()))
            if seconds < 0:
                raise AemfError(f"{label} is {seconds:g}, but a delay is 0 or more seconds.")
            if given in ports.faults:
                result.slopes[ports.faults.index(given), row] = seconds
        if ports.dt:
            _require_whole_samples(result, ports)
        return result

    @property
    def present(self) -> bool:
        """Whether anything is delayed."""
        return bool(self.seconds.any() or self.slopes.any())

    @property
    def estimated(self) -> Array:
        """Which faults are delays."""
        return np.asarray(self.slopes.any(1))

    def by_name(self, ports: Ports) -> dict[str, float | str]:
        """As a user would give them, for faults that are named like their parameters."""
        signals = zip(ports.outputs + ports.inputs, self.seconds.tolist(), self.slopes.T)
        return {
            signal: ports.faults[slopes.argmax()] if slopes.any() else seconds
            for signal, seconds, slopes in signals
            if seconds
        }

    def at(self, faults: Array) -> Array:
        """The seconds at these faults, or at each row of them."""
        seconds = self.seconds + faults @ self.slopes
        if (seconds < 0).any():
            raise AemfError("These faults make a delay negative. Keep its fault at −1 or above.")
        return seconds


def checked_mapping(delays: DelaysByName | None) -> DelaysByName:
    delays = {} if delays is None else delays
    checks.instance(delays, "delays", Mapping, "Use {input or output label: seconds}.")
    return delays


def parameter_names(delays: DelaysByName | None) -> Sequence[str]:
    """The parameters that hold delays."""
    return [given for given in checked_mapping(delays).values() if isinstance(given, str)]


def _require_whole_samples(delays: Delays, ports: Ports) -> None:
    samples = delays.seconds / ports.dt
    unfit = (np.abs(samples - samples.round()) > _WHOLE) | delays.slopes.any(0)
    if unfit.any():
        signals = [name for name, bad in zip(ports.outputs + ports.inputs, unfit) if bad]
        raise AemfError(
            f"A discrete plant's delays must be known, whole numbers of samples of {ports.dt:g} s, "
            f"and that of {quoted(signals)} is not. For any other, give the continuous plant."
        )
