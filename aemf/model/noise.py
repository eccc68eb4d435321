"""The sources of a plant's noise."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from aemf.base import checks
from aemf.numerics.lti import LTI


@dataclass(frozen=True)
class Drift:
    """An unmeasured input that is known to be smooth: a random walk from an unknown start.

    Give it in `process_noise`, as ``{"slope": Drift(0.01)}``. Unlike a disturbance it uses up no
    output, and costs less accuracy. With `fit_noise`, a rough guess of the rate is enough.

    Parameters
    ----------
    rate : float
        The standard deviation of its change over one second. Over t seconds it is ``rate √t``.
    """

    rate: float

    def __post_init__(self) -> None:
        checks.positive(self.rate, "Drift's rate")


class NoiseSource(NamedTuple):
    """One entry of w. The plant's matrices already hold its level as a factor."""

    name: str
    kind: Literal["sensor", "process", "drift"]
    level: float  # a standard deviation, or a drift's rate


def unlabelled_sources(noise: LTI, outputs: tuple[str, ...]) -> tuple[NoiseSource, ...]:
    """Names for the inputs of `noise`: that of an output for its own noise, and else ``w[j]``."""
    sources: list[NoiseSource] = []
    for j, (on_states, on_outputs) in enumerate(zip(noise.B.T, noise.D.T)):
        reached = np.flatnonzero(on_outputs)
        source = NoiseSource(f"w[{j}]", "process" if on_states.any() else "sensor", 1.0)
        if source.kind == "sensor" and len(reached) == 1:
            output = outputs[reached[0]]
            if all(output != other.name for other in sources):
                source = NoiseSource(output, "sensor", float(abs(on_outputs[reached[0]])))
        sources.append(source)
    return tuple(sources)
