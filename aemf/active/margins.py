"""Keep the outputs within their limits, on a plant that is only partly known.

A design keeps them there in steady state. A rig also has transients from one input to the next, and
noise, disturbances and offsets. So each plan is simulated from the start of the test, on the
estimated plant and on others around it. Its outputs must fit the limits with two margins: for how
far those plants differ, and for how far the readings have strayed from the estimated plant's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aemf.active.handover import InputRules, Plan, energy_of_periods
from aemf.active.log import ActiveSignals
from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.design import limits as lim
from aemf.design.plants import Prior
from aemf.generators.scheme import FilterScheme, Scheme
from aemf.models.plant import plan_experiment
from aemf.numerics.lti import LTI, MARGINAL, radius

#: The other plants lie so many standard errors from the estimate.
_SIGMAS = 3.0
#: The periods that are simulated before a plan starts, and after it; fewer for a nonlinear plant.
_PERIODS, _NONLINEAR_PERIODS = 40, 4
#: The readings of so many periods show how far they stray.
RECENT_PERIODS = 4
#: A longer run strays further: by this factor, and by so many standard deviations of its noise.
_FURTHER, _MORE_NOISE = 1.15, 1.5
#: An input may be cut at its limit now and then, so it gets this share of its usual margin.
_MARGIN_OF_INPUTS = 0.5
#: However little the margins leave, a design is given this share of a limit, to show what it costs.
_LEAST_ROOM = 0.01
#: Where the plant fills this share of a limit with no input at all, a smaller one cannot help.
_BEYOND_HELP = 0.9
#: A plan that breaks the limits is shrunk to use this share of them, in so many trials at most.
_AIM, _MOST_TRIALS = 0.98, 8


class Straying(NamedTuple):
    """Of each watched signal, from the estimated plant's."""

    level: Array  # the mean: an offset
    reach: Array  # the furthest that it should go from there
    variance: Array


@dataclass(frozen=True)
class Margins:
    """The limits on signals that the test cannot set directly.

    Those are the outputs. A plant that is stable only under its controller must not run out of
    input, so there they are the inputs as applied, and their steps, too.
    """

    rules: InputRules
    feedback: LTI | None
    amplitude: Array
    energy: Array
    watches_inputs: bool

    @classmethod
    def of(
        cls, limits: list[lim.Limit], scheme: Scheme, rules: InputRules, feedback: LTI | None
    ) -> "Margins":
        labels = scheme.ports.outputs
        amplitude, energy = np.full(len(labels), np.inf), np.full(len(labels), np.inf)
        for limit in limits:
            if isinstance(limit, lim.OutputLimit) and limit.amplitude is not None:
                amplitude = np.minimum(amplitude, lim.levels(limit.amplitude, limit, labels))
            if isinstance(limit, lim.OutputLimit) and limit.energy is not None:
                energy = np.minimum(energy, lim.levels(limit.energy, limit, labels))
        watches_inputs = False
        if feedback is not None and isinstance(scheme, FilterScheme):
            watches_inputs = radius(scheme.undelayed_plant().A) >= 1 - MARGINAL
        return cls(rules, feedback, amplitude, energy, watches_inputs)

    @property
    def limits_outputs(self) -> bool:
        return bool(np.isfinite([self.amplitude, self.energy]).any())

    def watched(self, outputs: Array, inputs: Array) -> Array:
        if not self.watches_inputs:
            return outputs
        return np.vstack([outputs, inputs, np.diff(inputs, prepend=inputs[:, :1])])

    def edges(self) -> tuple[Array, Array]:
        """The middle of each watched signal's range, and half its width."""
        middle, half, rules = np.zeros(len(self.amplitude)), self.amplitude, self.rules
        if not self.watches_inputs:
            return middle, half
        lower, upper = (np.where(np.isinf(edge), 0, edge) for edge in (rules.lower, rules.upper))
        middle = np.r_[middle, (upper + lower) / 2, np.zeros(len(lower))]
        return middle, np.r_[half, (rules.upper - rules.lower) / 2, rules.largest_step]


class OutputForecast:
    """What the watched signals will do under a plan, from what is known at one moment.

    `past` is the excitation up to the plan's start. `samples` is None before the test.
    `headroom` is the share of the limits that may be used.
    """

    def __init__(
        self,
        margins: Margins,
        prior: Prior,
        past: Array,
        samples: ActiveSignals | None,
        headroom: float,
    ) -> None:
        self._margins, self._prior, self._headroom = margins, prior, headroom
        self._period = margins.rules.period
        is_linear = isinstance(prior.scheme, FilterScheme)
        self._horizon = self._period * (_PERIODS if is_linear else _NONLINEAR_PERIODS)
        self._skipped = max(past.shape[1] - self._horizon, 0)
        self._past = past[:, self._skipped :]
        self._needed = margins.limits_outputs or margins.watches_inputs
        if self._needed:
            self._straying = self._straying_of(samples)

    def for_design(self) -> list[lim.Limit]:
        """The output limits, less what the readings add to the model's outputs."""
        margins = self._margins
        if not margins.limits_outputs:
            return []
        labels, share = self._prior.scheme.ports.outputs, self._headroom
        level, reach, variance = (part[: len(labels)] for part in self._straying)
        amplitude = share * margins.amplitude - np.abs(level) - reach
        energy = share**2 * margins.energy - self._period * (level**2 + variance)

        def by_label(room: Array, whole: Array) -> dict[str, float] | None:
            room = np.maximum(room, _LEAST_ROOM * whole)
            return {label: x for label, x in zip(labels, room) if np.isfinite(x)} or None

        return [
            lim.OutputLimit(
                amplitude=by_label(amplitude, margins.amplitude),
                energy=by_label(energy, margins.energy),
            )
        ]

    def within_limits(self, plan_of: Callable[[float], Plan]) -> tuple[Plan, float]:
        """The largest plan that fits the limits, and its size. `plan_of` takes a size up to 1."""
        size, plan = 1.0, plan_of(1.0)
        if not self._needed:
            return plan, size
        use = self._use(plan)
        if use.max() <= 1:
            return plan, size
        at_rest = self._use(plan_of(0.0))
        can_help = at_rest < _BEYOND_HELP
        for _ in range(_MOST_TRIALS if can_help.any(1).all() else 0):
            too_much = can_help & (use > 1)
            if not too_much.any():
                return plan, size
            # The use grows about linearly from that at rest.
            size *= float(((_AIM - at_rest[too_much]) / (use - at_rest)[too_much]).min())
            plan = plan_of(size)
            use = self._use(plan)
        return plan_of(0.0), 0.0

    def _use(self, plan: Plan) -> Array:
        """The share of each limit at each sample of the plan, margins included."""
        coming = plan.during(range(plan.start, plan.steady_from + self._horizon))[
            :, : self._horizon
        ]
        inputs, margins = np.hstack([self._past, coming]), self._margins
        likeliest, doubt = self._simulated(self._prior.faults, inputs), 0.0
        for pair in self._prior.around(lambda f: self._simulated(f, inputs), sigmas=_SIGMAS):
            doubt += np.max([0 * likeliest, *((other - likeliest) ** 2 for other in pair)], axis=0)
        level, reach, variance = (part[:, None] for part in self._straying)
        middle, half = (part[:, None] for part in margins.edges())
        furthest = np.abs(likeliest + level - middle) + np.sqrt(doubt)
        of_amplitudes = ((furthest + reach) / half)[:, -self._horizon :]
        outputs = slice(len(margins.energy))
        ahead = np.pad(furthest[outputs], ((0, 0), (self._period, 0)))
        energies = energy_of_periods(ahead, self._period)[:, -self._horizon :]
        of_energies = np.sqrt(
            (energies + self._period * variance[outputs]) / margins.energy[:, None]
        )
        return np.vstack([of_amplitudes, of_energies]) / self._headroom

    def _straying_of(self, samples: ActiveSignals | None) -> Straying:
        """Before the test, the stated noise stands in for the readings."""
        margins, faults = self._margins, self._prior.faults
        if samples is None:
            inputs = margins.rules.resting(0).during(range(RECENT_PERIODS * self._period))
            measured = self._simulated(faults, inputs, noise=True)
        else:
            inputs = samples.excitation[:, self._skipped :]
            measured = margins.watched(samples.outputs, samples.inputs)[:, self._skipped :]
        strays = (measured - self._simulated(faults, inputs))[:, -RECENT_PERIODS * self._period :]
        strays = np.ma.masked_invalid(strays)
        level, variance = strays.mean(1).filled(0), strays.var(1).filled(0)
        furthest = np.abs(strays - level[:, None]).max(1).filled(0)
        # Second differences leave little of a disturbance, and √6 times the noise.
        noise_std = np.ma.diff(strays, 2).std(1).filled(0) / np.sqrt(6)
        reach = _FURTHER * furthest + _MORE_NOISE * noise_std
        reach[len(margins.amplitude) :] *= _MARGIN_OF_INPUTS
        return Straying(level, reach, variance)

    def _simulated(self, faults: Array, inputs: Array, *, noise: bool = False) -> Array:
        scheme, feedback = self._prior.scheme, self._margins.feedback
        if (
            isinstance(scheme, FilterScheme)
            and radius(scheme.loop(faults, feedback).A) > 1 + MARGINAL
        ):
            raise AemfError("The plant is unstable at the estimated faults.")
        model = scheme.model.at(faults)
        experiment = plan_experiment(
            model, inputs, dt=scheme.dt, noise=noise, rng=0, controller=feedback
        )
        return self._margins.watched(*np.split(model.respond(experiment), [scheme.sizes.y]))
