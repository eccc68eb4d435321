"""A plant seen from outside: the names of its signals and faults, and its time base."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from aemf.base import checks
from aemf.base.types import Array
from aemf.data.record import Record

MAX_FAULTS = 200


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
