"""Choose how the likelihood of some runs is worked out. Nothing else asks which way that was."""

from collections.abc import Sequence
from dataclasses import replace

from aemf.base.errors import AemfError
from aemf.data.record import KnownStart, RecordLike
from aemf.generators.scheme import Scheme, with_filters
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.run import Run, runs_of
from aemf.likelihood.shooting import ShootingLikelihood
from aemf.likelihood.smoother import SlotLayout, SmootherLikelihood
from aemf.likelihood.steady_state import SteadyStateLikelihood

#: Up to this many unknown values in a run, filters with a dense projection are faster than a band.
_FEW_MISSING = 32
#: A band costs the cube of the states at every sample, and beyond this many is the slower way.
_MOST_BAND_STATES = 32
#: Filters hold a state for each sample of a delay, and beyond this many they are the slower way.
_MOST_DELAY_STATES = 40


def matched(scheme: Scheme, given: RecordLike | Sequence[RecordLike]) -> tuple[Scheme, list[Run]]:
    """One record or a list of them, at their own times if a band can serve; and their scheme."""
    runs = runs_of(given, scheme, own_times=not scheme.ports.dt)
    scheme = with_usable_noise(scheme, runs)
    if any(run.times is not None for run in runs) and not _band_can_serve(scheme):
        runs = runs_of(given, scheme, own_times=False)
    for run in runs:
        if run.known_start:
            _require_use_of(run.known_start, scheme)
    return scheme, runs


def with_usable_noise(scheme: Scheme, runs: Sequence[Run]) -> Scheme:
    """A baseline's colour is that of neighbouring samples, and would keep the band out."""
    if scheme.noise.colours and any(run.is_sparse or run.known_start for run in runs):
        return scheme.with_noise(replace(scheme.noise, colours=()))
    return scheme


def likelihood_of(
    scheme: Scheme, runs: Sequence[Run], *, share_offsets: bool = True, for_colour: bool = False
) -> Likelihood:
    """The fastest that serves. With `for_colour`, one that `takes_colour` if any is sound."""
    if scheme.nonlinear:
        return ShootingLikelihood(scheme, tuple(runs), share_offsets)
    suits_a_band = any(run.is_sparse for run in runs)
    if not for_colour:
        suits_a_band = any(x.times is not None or x.missing_count > _FEW_MISSING for x in runs)
        suits_a_band |= scheme.model.delays.seconds.sum() > _MOST_DELAY_STATES * scheme.dt
    starts_count = not for_colour and any(run.known_start for run in runs)
    if (suits_a_band and _band_can_serve(scheme)) or (starts_count and _band_is_sound(scheme)):
        return SmootherLikelihood(scheme, tuple(runs), share_offsets)
    return SteadyStateLikelihood(scheme, tuple(runs), share_offsets)


def _band_can_serve(scheme: Scheme) -> bool:
    states = scheme.model.order + 2 * scheme.sizes.d + len(scheme.noise.drifts)
    return scheme.nonlinear or (states <= _MOST_BAND_STATES and _band_is_sound(scheme))


def _band_is_sound(scheme: Scheme) -> bool:
    """The paper's filters, signatures and a baseline's colour exist as filters alone.

    Filters also remove a distant disturbance exactly, where a band loses it in rounding.
    """
    if not scheme.optimal or scheme.problem.signatures or scheme.noise.colours:
        return False
    return not scheme.sizes.d or SlotLayout.of(with_filters(scheme)).shows_disturbances_promptly()


def _require_use_of(start: KnownStart, scheme: Scheme) -> None:
    """Only a band has the plant's own states among its unknowns."""
    order, delays = scheme.model.order, scheme.model.delays
    if not {len(start.state), len(start.std)} <= {1, order}:
        raise AemfError(
            f"starting_at was given {len(start.state)} state(s) and {len(start.std)} std, but the "
            f"model has {order} states. Give one number for each, or one for all."
        )
    if delays.seconds[: scheme.sizes.y].any() or not (scheme.nonlinear or _band_is_sound(scheme)):
        raise AemfError(
            "A known start cannot be used with the polynomial method, signatures, a delayed "
            "output, or a disturbance that takes many samples to show. Leave out starting_at."
        )
