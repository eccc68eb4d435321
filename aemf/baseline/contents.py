"""What a baseline holds, as plain data: the healthy rig, and the model that it was learnt for."""

from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base.errors import AemfError, quoted
from aemf.base.types import TINY, Array
from aemf.baseline.spread import Spread
from aemf.generators.scheme import Problem
from aemf.models.boundary import same_time
from aemf.models.interface import LinearModel, Model, NonlinearModel
from aemf.models.noise import Colour, NoiseModel
from aemf.numerics.lti import resolvent, response

# These four are part of the baseline's file format, and must stay as they are.
#: Where the plant's gain is taken, in the s-plane and per sample: clear of every stable pole.
_POINTS = np.array([0.001 + 0.003j, 0.01 + 0.05j, 0.1 + 0.9j])
#: A nonlinear plant's functions are taken where its signals are about these.
_LEVELS = np.array([0.3, 2.0, 290.0])
#: The faults at which it is taken a second time, so that their meaning counts too: this over
#: √2, √3, √4 and so on.
_FAULT_SIZE = 0.01
#: Gains that agree to this share are the same. Numerical derivatives inside a model differ less.
_SAME_GAIN = 1e-6

# So are these two, for a baseline holds a peak for each.
#: What the monitor's tests look for: effects with these root mean squares, in standard deviations
#: of the noise; and a variance that has grown so many times.
SHIFTS = 2.0 ** np.arange(1, -7, -1)
VARIANCE_RATIOS = np.array([25.0, 4.0])
#: So is this order of the tests for a pattern in a residual.
PATTERNS = ("is not white", "follows the inputs", "has a tone in it")

_AGAIN = "Use the model that it was learnt with, or calibrate again."

#: How far the logarithm of the noise variance is supposed to scatter between runs, at least.
LEAST_NOISE_SCATTER = 0.1


class Fingerprint(NamedTuple):
    """The labels, time base and gains of a model. Its stated levels of noise do not matter."""

    labels: dict[str, tuple[str, ...]]
    dt: float
    hold: str  # "zoh" or "foh" for a continuous model, and else "discrete"
    #: The size of the transfer matrix from u and d, and from the states if they are noisy:
    #: ``(without and with faults, points, outputs)``, summed over those inputs with rising weights.
    #: For a nonlinear plant, its `_values`.
    gains: Array

    @classmethod
    def of(cls, problem: Problem, *, noisy_states: bool) -> "Fingerprint":
        model, ports = problem.model, problem.model.ports
        labels = {
            "faults": ports.faults,
            "outputs": ports.outputs,
            "inputs": ports.inputs,
            "disturbances": ports.disturbances,
            "noises": tuple(
                f"{source.name} ({source.kind})" for source in model.noise_sources if source.level
            ),
        }
        faults = _FAULT_SIZE / np.sqrt(np.arange(2, len(ports.faults) + 2))
        gains = [
            _values(version, problem.dt)
            if isinstance(version, NonlinearModel)
            else _gains(version.linear("A baseline"), problem.dt, noisy_states)
            for version in (model, model.at(faults))
        ]
        hold = "discrete" if ports.dt else problem.input_hold
        return cls(labels, problem.dt, hold, np.array(gains))

    def require_same(self, other: "Fingerprint") -> None:
        """Refuse `other`, an estimator's, and say in what it differs from this, a baseline's."""
        for kind, own in self.labels.items():
            if own != other.labels[kind]:
                raise AemfError(
                    f"The baseline is for another model: its {kind} are {quoted(own)}, and this "
                    f"model's are {quoted(other.labels[kind])}. {_AGAIN}"
                )
        for own_name, name in zip(self.labels["faults"], other.labels["faults"]):
            if type(own_name) is not type(name):
                raise AemfError(
                    f"{name!r} is absolute in only one of the baseline and the model. {_AGAIN}"
                )
        if not same_time(self.dt, other.dt):
            raise AemfError(
                f"The baseline is for the sample time dt = {self.dt:g}, but the estimator has "
                f"dt = {other.dt:g}. Use that sample time, or calibrate again at this one."
            )
        if self.hold != other.hold:
            raise AemfError(
                f"The baseline is for a model whose input hold is {self.hold!r}, and this one's "
                f"is {other.hold!r}. {_AGAIN}"
            )
        if not np.allclose(self.gains, other.gains, rtol=_SAME_GAIN, atol=0):
            raise AemfError(
                "The baseline is for another model: the names agree, but the equations or the "
                f"nominal values differ. {_AGAIN}"
            )


def _gains(model: LinearModel, dt: float, noisy_states: bool) -> Array:
    points = np.exp(_POINTS) if model.ports.dt else _POINTS / dt
    plant = model.plant().inputs(model.ports.sizes.signal_columns)
    sizes = np.abs(response(plant, points)) * _delay_gains(model, dt)
    if noisy_states or not plant.D.size:
        from_states = np.abs(plant.C @ resolvent(plant.A, np.eye(plant.order), points))
        sizes = np.concatenate([sizes, from_states], axis=2)
    return _weighted_sum(sizes)


def _values(model: NonlinearModel, dt: float) -> Array:
    """The sizes of each output, of the update and of the delays, summed, ``(points, outputs)``.

    They are compressed, so that a large one hides no change in the others. A failure counts as 0.
    """
    sizes = model.ports.sizes
    count = model.order + sizes.u + len(model.noise_sources) - sizes.y
    states, inputs = np.split(np.outer(1 + 1 / np.arange(2, count + 2), _LEVELS), [model.order])
    point = _LEVELS * dt, states, inputs, np.zeros((len(model.ports.faults), len(_LEVELS)))
    with np.errstate(all="ignore"):
        outputs, update = (
            np.nan_to_num(np.arcsinh(np.abs(function(*point).T)), posinf=0)
            for function in (model.output, model.update)
        )
    delays = _weighted_sum(np.arcsinh(model.delays.seconds / dt))
    return outputs + _weighted_sum(update)[:, None] + delays


def _weighted_sum(sizes: Array) -> Array:
    return np.asarray(sizes @ np.sqrt(np.arange(1, sizes.shape[-1] + 1)))


def _delay_gains(model: Model, dt: float) -> Array:
    """What the delays multiply the transfer matrix by, give or take: 1 without any.

    It is ``|exp(−s τ)|`` to first order. The exponential itself would underflow for a long delay.
    """
    sizes = model.ports.sizes
    of_outputs, of_inputs = np.split(model.delays.seconds / dt, [sizes.y])
    samples = of_outputs[:, None] + np.pad(of_inputs, (0, sizes.d))
    return 1 / (1 + _POINTS.real[:, None, None] * samples)


class Peaks(NamedTuple):
    """The highest sums of the monitor's tests in the healthy runs: a column for each size."""

    means: Array  # a row for each channel of the residual
    faults: Array
    variances: Array
    samples: int  # of those runs
    #: For each channel, the autoregression that whitened the residual first: as in `Colour`.
    whitening: Array


class NoiseLevels(NamedTuple):
    """A rig's noise. Levels do not depend on those that the model states."""

    of_sources: dict[str, float]  # a standard deviation, or a drift's rate
    absent_drifts: tuple[str, ...]
    of_states: dict[str, float]  # empty if no noise was found on any
    colours: tuple[Colour, ...]

    @classmethod
    def of(cls, noise: NoiseModel, model: Model) -> "NoiseLevels":
        of_states = dict(zip(model.state_names, noise.on_states.tolist()))
        return cls(
            of_sources={s.name: float(s.level * f) for s, f in zip(noise.sources, noise.factors)},
            absent_drifts=tuple(noise.sources[j].name for j in sorted(noise.absent)),
            of_states=of_states if noise.on_states.any() else {},
            colours=noise.colours,
        )

    def for_model(self, model: Model) -> NoiseModel:
        """One whose fingerprint has proved to match."""
        sources = model.noise_sources
        factors = [self.of_sources[s.name] / s.level if s.level else 1.0 for s in sources]
        return NoiseModel(
            sources,
            factors=np.array(factors),
            on_states=np.array(list(self.of_states.values())),
            absent=frozenset(j for j, s in enumerate(sources) if s.name in self.absent_drifts),
            colours=self.colours,
        )

    def by_name(self) -> dict[str, float]:
        on_states = {f"state {name}": level for name, level in self.of_states.items() if level}
        return self.of_sources | on_states


class HealthyCandidates(NamedTuple):
    """The healthy rig in all that `explain` may blame: see `fit.causes.candidates`."""

    names: tuple[str, ...]
    #: Their mean, from the model with the baseline's faults; and each run's, ``(runs, names)``.
    values: Array
    of_runs: Array
    #: Of a new run's values less that mean.
    covariance: Array
    #: What is left of the noise once all of them are fitted.
    noise: NoiseLevels
    #: Of each run under that noise: the residual's variance, and −log p of each test for a pattern.
    noise_ratios: Array
    patterns: Array
    #: By how much the model's error made the evidence for a cause seem stronger than it was.
    inflation: float


class Healthy(NamedTuple):
    """A healthy rig."""

    model: Fingerprint
    faults: Array  # of the model
    parameters: dict[str, float]
    noise: NoiseLevels
    spread: Spread
    noise_ratios: tuple[float, ...]  # each run's residual variance, where 1 is that of all
    unexplained: tuple[float, ...]  # of each run
    notes: tuple[str, ...]
    #: How the healthy logs were taken, so that the command takes later ones alike. The first is
    #: None unless all had the same one of `OPERATING_POINTS`.
    operating_point: str | None
    offsets: tuple[str, ...]
    #: Files of version 1 lack these three. The second is ``(runs, offsets)``.
    peaks: Peaks | None = None
    offset_values: Array | None = None
    candidates: HealthyCandidates | None = None

    def most_noise_ratio(self, rate: float) -> float:
        """The residual variance that another healthy run exceeds at `rate`, on a log scale."""
        logs, runs = np.log(np.maximum(self.noise_ratios, TINY)), len(self.noise_ratios)
        margin = -special.ndtri(rate) * LEAST_NOISE_SCATTER
        if runs > 1:
            learnt = -special.stdtrit(runs - 1, rate) * logs.std(ddof=1) * np.sqrt(1 + 1 / runs)
            margin = max(margin, learnt)
        with np.errstate(over="ignore"):  # at a tiny rate there is no limit
            return float(np.exp(logs.mean() + margin))
