"""A plant seen from outside: the names of its signals and faults, its time base and its delays."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aemf.base import checks
from aemf.base.errors import AemfError, quoted
from aemf.base.types import Array
from aemf.data.record import Record

MAX_FAULTS = 200

#: For some signals, the delay in seconds, or the name of the parameter that holds it.
DelaysByName = Mapping[str, float | str]

#: A delay within this share of a sample from a whole number of them is that number.
_WHOLE = 1e-6


class Sizes(NamedTuple):
    """How many outputs y, known inputs u and disturbances d a model has.

    A plant's inputs are ``[u; d; w]``, where w is white noise of unit variance.
    """

    y: int
    u: int
    d: int

    @property
    def known_columns(self) -> slice:
        """Where u stands among the plant's inputs."""
        return slice(0, self.u)

    @property
    def disturbance_columns(self) -> slice:
        """Where d stands."""
        return slice(self.u, self.u + self.d)

    @property
    def signal_columns(self) -> slice:
        """Where u and d stand: all but the noise."""
        return slice(0, self.u + self.d)

    @property
    def noise_columns(self) -> slice:
        """Where w stands."""
        return slice(self.u + self.d, None)


@dataclass(frozen=True)
class Ports:
    """The labels of a plant, and its sample time, which is 0 in continuous time."""

    faults: tuple[str, ...]
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    dt: float

    @classmethod
    def of(
        cls,
        faults: Iterable[str],
        *,
        outputs: Sequence[str],
        inputs: Sequence[str],
        disturbances: Sequence[str],
        dt: float,
    ) -> "Ports":
        """Check a user's labels."""
        faults = list(faults)
        checks.count(len(faults), "The number of faults", least=0, most=MAX_FAULTS)
        ports = cls(
            faults=checks.labels(faults, "faults"),
            outputs=checks.labels(outputs, "outputs"),
            inputs=checks.labels(inputs, "inputs"),
            disturbances=checks.labels(disturbances, "disturbances"),
            dt=dt,
        )
        checks.labels(ports.outputs + ports.inputs + ports.disturbances, "The list of signals")
        checks.count(len(ports.outputs), "The number of outputs")
        return ports

    @property
    def sizes(self) -> Sizes:
        return Sizes(y=len(self.outputs), u=len(self.inputs), d=len(self.disturbances))

    def record(self, signals: Array, dt: float, input_hold: str | None = None) -> Record:
        """The rows ``[y; u]`` as a labelled record."""
        y, u = signals[: len(self.outputs)], signals[len(self.outputs) :]
        return Record(
            y, u, dt, output_labels=self.outputs, input_labels=self.inputs, input_hold=input_hold
        )


class Delays(NamedTuple):
    """For each of ``[y; u]``. At faults f they are ``seconds + f @ per_fault``."""

    seconds: Array
    per_fault: Array  # (faults, signals)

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
                result.per_fault[ports.faults.index(given), row] = seconds
        if ports.dt:
            _require_whole_samples(result, ports)
        return result

    @property
    def present(self) -> bool:
        """Whether anything is delayed."""
        return bool(self.seconds.any() or self.per_fault.any())

    @property
    def estimated(self) -> Array:
        """Which faults are delays."""
        return np.asarray(self.per_fault.any(1))

    def by_name(self, ports: Ports) -> dict[str, float | str]:
        """As a user would give them, for faults that are named like their parameters."""
        signals = zip(ports.outputs + ports.inputs, self.seconds.tolist(), self.per_fault.T)
        return {
            signal: ports.faults[per_fault.argmax()] if per_fault.any() else seconds
            for signal, seconds, per_fault in signals
            if seconds
        }

    def at(self, faults: Array) -> Array:
        """The seconds at these faults, or at each row of them."""
        seconds = self.seconds + faults @ self.per_fault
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
    unfit = (np.abs(samples - samples.round()) > _WHOLE) | delays.per_fault.any(0)
    if unfit.any():
        signals = [name for name, bad in zip(ports.outputs + ports.inputs, unfit) if bad]
        raise AemfError(
            f"A discrete plant's delays must be known, whole numbers of samples of {ports.dt:g} s, "
            f"and that of {quoted(signals)} is not. For any other, give the continuous plant."
        )
