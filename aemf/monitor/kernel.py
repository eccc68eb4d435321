"""Has anything changed? One pure step over a plain state, for one look or for many.

It takes the *rows* of the healthy plant's regression, ``(samples, channels, columns)``. The columns
are a constant for each channel, the regressors of the offsets and of the faults, and the residual.
A channel's row is zero where its reading was lost. No estimate of a fault's size is involved.

If the healthy parameters follow conditions, each sample also has a *position* among those. What the
baseline makes of a move from one to another is in doubt, in proportion to their distance.

Time passes in *epochs*. Within one, nothing changes but the sums of `cusum.py`. At its end, a quiet
monitor learns from it, and one with an alarm up asks whether that may clear.

`export/c` holds the same in C, and must follow any change here or in what feeds it.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from aemf.base.types import Array
from aemf.monitor.cusum import Bank, accumulated
from aemf.monitor.usual import RunPrior, Usual

#: A residual counts up to this many standard deviations, so no lone one raises an alarm.
_CLIP = 5.0
#: In the test for a gross change, it counts up to this many, as far as the one before agrees.
_GROSS = 100.0
#: The standard errors of a run's own unknowns by which its residual is in doubt.
_DOUBT = 1.0
#: The samples that show the recent noise, and the variance that chance seldom gives them.
ROUGHNESS_SAMPLES, _ROUGHER = 48, 1.5
#: An epoch is this share of the time since the start, and so many samples at least and at most.
_EPOCH_SHARE, _SHORTEST_EPOCH, _LONGEST_EPOCH = 0.25, 16, 1024
#: The same for the time since an alarm rose.
_REVIEW_SHARE, _LONGEST_REVIEW = 0.125, 256
#: A peak is beyond chance if it is this much over the level that white noise passes once; or the
#: second much, where the model counts as exact.
_BY_CHANCE, _BY_CHANCE_IF_EXACT = 2.0, 4.5
#: What lies beyond counts so many times, since a few runs seldom show the worst.
_MARGIN = 3.0
#: A plant that is healthy again is still in a state to which the fault has led it. That is found
#: anew when the sums rise at this share of their fastest.
_FADING = 0.4
#: An alarm stays for as long again as it had been up, within so many samples.
_LEAST_QUIET, _MOST_QUIET = 32, 256
#: It then clears when the tests that hold it have fallen by so many thresholds, and no sum is over
#: this share of its own.
_FALL_TO_CLEAR, _ORDINARY = 2.0, 0.5


class Coefficients(NamedTuple):
    """All that stays the same."""

    bank: Bank
    prior: RunPrior
    #: The places of the columns along which the bank tests.
    tested: Array
    #: For white noise; and what a healthy run may add to each column's weight without it mattering.
    thresholds: Array
    tolerances: Array | None
    #: The size of a change along each direction that is put down to the model's flaws.
    allowances: Array
    #: The samples from which the noise must be learnt before anything is tested.
    warm_up: int
    #: Each test's highest peak in a baseline's runs, and their samples.
    healthy_peaks: Array
    healthy_samples: int
    #: For each channel, the autoregression that whitens those runs' residuals.
    whitening: Array | None


class StandingAlarm(NamedTuple):
    #: The samples at which it rose, and at which a sum last passed its threshold.
    onset: int
    last_passed: int
    #: The test whose sum was then the highest; the same among the faults' tests; and the last of
    #: those that was so twice in a row. The first and the third must fall for it to clear.
    highest: int = 0
    leader: int | None = None
    lasting_leader: int | None = None
    #: The fastest that a sum has risen between two reviews, in each sample.
    fastest: float = 0.0
    last_review: int = 0


class KernelState(NamedTuple):
    samples: int
    epoch_end: int
    usual: Usual
    #: The rows of this epoch, unless an alarm is up.
    epoch: tuple[Array, ...]
    epoch_positions: tuple[Array, ...]
    #: Each direction's ``Σ e²``, and the samples in it.
    energies: Array
    energy_count: float
    #: Of each test: its sum, the highest that has been, and what it has added up under an alarm.
    sums: Array
    highest: Array
    totals: Array
    #: The highest from which each has come back, and the samples in which that was.
    peaks: Array
    quiet_samples: int
    thresholds: Array
    #: Each channel's last residual, and its recent noise variance.
    last: Array
    roughness: Array
    #: Each channel's last rows that were read, for the whitening.
    recent: tuple[Array, ...]
    alarm: StandingAlarm | None = None
    #: If so, `step` has stopped here, and the next rows should come from an unknown state again.
    wants_restart: bool = False


class Switch(NamedTuple):
    """An alarm rises or clears at this sample."""

    sample: int
    is_up: bool


def initial_state(coefficients: Coefficients) -> KernelState:
    bank, none = coefficients.bank, np.zeros(len(coefficients.bank))
    state = KernelState(
        samples=0,
        epoch_end=_whole_looks(coefficients.warm_up or _SHORTEST_EPOCH, bank),
        usual=Usual.at_first(coefficients.prior, bank.channels),
        epoch=(),
        epoch_positions=(),
        energies=np.zeros(bank.directions),
        energy_count=0.0,
        sums=none,
        highest=none,
        totals=none,
        peaks=coefficients.healthy_peaks,
        quiet_samples=coefficients.healthy_samples,
        thresholds=none + np.inf,
        last=np.zeros(bank.channels),
        roughness=np.ones(bank.channels),
        recent=(np.zeros((0, len(coefficients.prior.stds) + 1)),) * bank.channels,
    )
    return state if coefficients.warm_up else _with_thresholds(coefficients, state)


def step(
    coefficients: Coefficients, state: KernelState, rows: Array, positions: Array | None = None
) -> tuple[KernelState, list[Switch]]:
    """Take the rows of a whole number of looks. How they are split into calls does not matter.

    It stops early if the state `wants_restart`.
    """
    first, switches = state.samples, []
    if state.wants_restart:
        state = state._replace(wants_restart=False, recent=tuple(x[:0] for x in state.recent))
    if coefficients.whitening is not None:
        rows, recent = _whitened(coefficients.whitening, state.recent, rows)
        state = state._replace(recent=recent)
    while state.samples < first + len(rows) and not state.wants_restart:
        was_up, part = (
            state.alarm is not None,
            slice(state.samples - first, state.epoch_end - first),
        )
        there = None if positions is None else positions[part]
        state = _tested(coefficients, state, rows[part], there)
        if state.samples == state.epoch_end:
            state = _reviewed(coefficients, state) if was_up else _learnt(coefficients, state)
        if was_up != (state.alarm is not None):
            switches.append(Switch(state.samples - 1, not was_up))
    return state, switches


def peaks_of(state: KernelState) -> Array:
    """The highest sums of a run that was healthy to its end."""
    return np.maximum(state.peaks, state.highest)


def _whitened(
    whitening: Array, recent: tuple[Array, ...], rows: Array
) -> tuple[Array, tuple[Array, ...]]:
    """A model's error is slow, and would pass for a change, or hide one. The constants stay.

    The first rows of all have no past, and count as lost.
    """
    taps, white, kept = whitening.shape[1], np.zeros(rows.shape), []
    for j, polynomial in enumerate(whitening):
        (read,) = np.nonzero(rows[:, j, j])
        known = np.concatenate([recent[j], rows[read, j]])
        if len(known) >= taps:
            read = read[len(read) - len(known) + taps - 1 :]
            lagged = (known[taps - 1 - lag : len(known) - lag] for lag in range(taps))
            white[read, j] = sum(map(np.multiply, polynomial, lagged))
            white[read, j, j] = 1
        kept.append(known[max(len(known) - taps + 1, 0) :])
    return white, tuple(kept)


class _Looks(NamedTuple):
    """Each array has a row for each look."""

    increments: Array
    #: As `KernelState` has them after it.
    energies: Array
    last: Array
    roughness: Array


def _tested(
    coefficients: Coefficients, state: KernelState, rows: Array, positions: Array | None
) -> KernelState:
    """Up to the end of the rows, or to the look at which an alarm rises."""
    looks, is_quiet = _looks(coefficients, state, rows, positions), state.alarm is None
    sums, look = accumulated(state.sums, looks.increments), len(looks.last) - 1
    highest = sums.max(0)
    rises = is_quiet and (highest > state.thresholds).any()
    if rises:
        look = int((sums > state.thresholds).any(1).argmax())
    taken, is_learnt = (look + 1) * coefficients.bank.hop, is_quiet and not rises
    state = state._replace(
        samples=state.samples + taken,
        epoch=(*state.epoch, rows) if is_learnt else (),
        epoch_positions=(*state.epoch_positions, positions)
        if is_learnt and positions is not None
        else (),
        energies=looks.energies[look],
        energy_count=state.energy_count + taken,
        sums=sums[look],
        highest=sums[look] if rises else np.maximum(state.highest, highest),
        totals=state.totals if is_quiet else state.totals + looks.increments.sum(0),
        last=looks.last[look],
        roughness=looks.roughness[look],
    )
    if rises:
        alarm = StandingAlarm(state.samples, state.samples)
        return _reviewed(coefficients, state._replace(alarm=alarm))
    return state


def _looks(
    coefficients: Coefficients, state: KernelState, rows: Array, positions: Array | None
) -> _Looks:
    """Below, k counts the looks, t their samples, c the channels and i the directions."""
    bank, usual = coefficients.bank, state.usual
    rows = rows.reshape(-1, bank.hop, *rows.shape[1:])
    regressors, residuals = rows[..., coefficients.tested], rows @ usual.combination * usual.weights
    own_energies = np.einsum("ktci,ktci->kci", regressors, regressors)
    so_far = state.energies + np.cumsum(usual.weights**2 @ own_energies, 0)
    mean_energies = so_far / (state.energy_count + bank.hop * np.arange(1, len(rows) + 1))[:, None]

    band = _band(coefficients, usual, rows, mean_energies)
    if positions is not None:
        moved = usual.distances(positions).reshape(-1, bank.hop, 1) * usual.weights
        limits = coefficients.prior.limits[coefficients.tested[bank.channels :]]
        band = moved * (np.abs(regressors[..., bank.channels :]) @ limits) + (
            0 if band is None else band
        )
    beyond = residuals if band is None else residuals - np.clip(residuals, -band, band)
    before = np.concatenate([state.last, beyond.ravel()[: -bank.channels]]).reshape(beyond.shape)
    roughness, weights = _roughness(coefficients, state, beyond - before)
    weights, limit = weights * usual.weights, _CLIP if band is None else _CLIP + band
    clipped = np.minimum(np.maximum(residuals, -limit), limit) * weights[:, None]
    scores = np.einsum("ktci,ktc->ki", regressors, clipped)
    energies = np.einsum("kci,kc->ki", own_energies, weights * usual.weights)
    doubts = np.einsum("kci,kc->ki", own_energies, weights) * coefficients.allowances
    if band is not None:
        doubts += np.einsum("ktci,ktc->ki", np.abs(regressors), band * weights[:, None])

    squares = beyond * beyond
    agreed = np.where(beyond * before > 0, np.minimum(squares, before * before), 0.0)
    increments = bank.increments(
        scores=scores,
        doubts=doubts,
        energies=energies,
        mean_energies=mean_energies,
        squares=(np.minimum(agreed, _GROSS**2).sum(1), np.minimum(squares, _CLIP**2).sum(1)),
        counts=own_energies.diagonal(axis1=1, axis2=2) / usual.colours**2,
    )
    return _Looks(increments, so_far, beyond[:, -1], roughness)


def _roughness(
    coefficients: Coefficients, state: KernelState, changes: Array
) -> tuple[Array, Array]:
    """The recent noise variance at each look; and one over it where it is beyond chance, else 1.

    It comes from the residual's changes, which a smooth fault hardly moves. Healthy runs have shown
    what their noise does. Without them, noise that grows would pass for any fault.
    """
    if coefficients.prior.is_calibrated:
        ones = np.ones((len(changes), len(state.last)))
        return ones, ones
    hop = coefficients.bank.hop
    kept = (1 - 1 / ROUGHNESS_SAMPLES) ** hop
    roughness = np.minimum(changes * changes, 2 * _CLIP**2).sum(1) * ((1 - kept) / (2 * hop))
    if len(changes) == 1:
        roughness += kept * state.roughness
    else:
        roughness = lfilter([1], [1, -kept], roughness, 0, kept * state.roughness[None])[0]
    return roughness, np.where(roughness > _ROUGHER, 1 / np.maximum(roughness, 1), 1)


def _band(
    coefficients: Coefficients, usual: Usual, rows: Array, mean_energies: Array
) -> Array | None:
    """How large each residual of a healthy run may be beyond its noise, if at all.

    First order can get the shape of a tolerated effect wrong, so its usual size counts too.
    """
    if not usual.error_root.size and coefficients.tolerances is None:
        return None
    errors = rows @ usual.error_root
    band = _DOUBT * np.sqrt(np.einsum("ktci,ktci->ktc", errors, errors)) * usual.weights
    if coefficients.tolerances is not None:
        effects = np.abs(rows[..., coefficients.tested]) * usual.weights[:, None]
        band += np.maximum(effects, np.sqrt(mean_energies)[:, None, None]) @ coefficients.tolerances
    return np.asarray(band)


def _learnt(coefficients: Coefficients, state: KernelState) -> KernelState:
    rows, bank = np.concatenate(state.epoch), coefficients.bank
    positions = np.concatenate(state.epoch_positions) if state.epoch_positions else None
    usual = state.usual.after(coefficients.prior, rows, positions)
    length = np.clip(_EPOCH_SHARE * state.samples, _SHORTEST_EPOCH, _LONGEST_EPOCH)
    fading = np.exp(-len(rows) / coefficients.prior.memory)
    in_new_noise = np.mean((usual.weights / state.usual.weights) ** 2)
    state = state._replace(
        epoch_end=state.samples + _whole_looks(length, bank),
        usual=usual,
        epoch=(),
        epoch_positions=(),
        energies=fading * in_new_noise * state.energies,
        energy_count=fading * state.energy_count,
    )
    if state.samples - len(rows) < coefficients.warm_up:  # the sums were made for other noise
        state = _restarted(state)._replace(roughness=np.ones(bank.channels))
        return _with_thresholds(coefficients, state)
    # A sum that is still rising has set no peak yet, so a small fault cannot raise its threshold.
    peaks = np.maximum(state.peaks, state.highest - state.sums)
    state = state._replace(peaks=peaks, quiet_samples=state.quiet_samples + len(rows))
    return _with_thresholds(coefficients, state)


def _with_thresholds(coefficients: Coefficients, state: KernelState) -> KernelState:
    """A test's threshold is higher by as much as its peaks have been, beside white noise's."""
    levels = coefficients.bank.levels(state.quiet_samples)
    by_chance = _BY_CHANCE if coefficients.prior.is_calibrated else _BY_CHANCE_IF_EXACT
    excesses = np.maximum(state.peaks - levels - by_chance, 0) / np.maximum(levels, 1)
    factors = 1 + _MARGIN * coefficients.bank.pooled(excesses)
    return state._replace(thresholds=coefficients.thresholds * factors)


def _reviewed(coefficients: Coefficients, state: KernelState) -> KernelState:
    """The sums start again whenever one has passed its threshold.

    The highest of them holds the alarm. So does the highest of a fault, if that fault and its sign
    led the time before too. It stands still unless its fault is excited: a rest clears nothing.
    """
    assert state.alarm is not None
    alarm, bank, now = state.alarm, coefficients.bank, state.samples
    length = np.clip(_REVIEW_SHARE * (now - alarm.onset), _SHORTEST_EPOCH, _LONGEST_REVIEW)
    state = state._replace(epoch_end=now + _whole_looks(length, bank))
    passed = np.where(state.highest > state.thresholds, state.highest, 0.0)
    if not passed.any():
        if _has_gone(state, alarm):
            return _restarted(state)._replace(alarm=None)
        return state._replace(alarm=alarm._replace(last_review=now))
    leader, lasting_leader = alarm.leader, alarm.lasting_leader
    passed_by_faults = np.where(bank.of_faults, passed, 0.0)
    if passed_by_faults.any():
        leader = int(passed_by_faults.argmax())
        if bank.are_alike(leader, alarm.leader):
            lasting_leader = leader
    speed = float(passed.max()) / (now - alarm.last_review)
    is_fading = speed < _FADING * alarm.fastest
    alarm = alarm._replace(
        last_passed=now,
        highest=int(passed.argmax()),
        leader=leader,
        lasting_leader=lasting_leader,
        fastest=0.0 if is_fading else max(speed, alarm.fastest),
        last_review=now,
    )
    return _restarted(state)._replace(alarm=alarm, wants_restart=is_fading)


def _has_gone(state: KernelState, alarm: StandingAlarm) -> bool:
    holders = [test for test in (alarm.highest, alarm.lasting_leader) if test is not None]
    lasted = alarm.last_passed - alarm.onset
    return bool(
        state.samples - alarm.last_passed >= np.clip(lasted, _LEAST_QUIET, _MOST_QUIET)
        and (state.totals[holders] < -_FALL_TO_CLEAR * state.thresholds[holders]).all()
        and (state.sums < _ORDINARY * state.thresholds).all()
    )


def _restarted(state: KernelState) -> KernelState:
    none = 0 * state.sums
    return state._replace(sums=none, highest=none, totals=none)


def _whole_looks(samples: float, bank: Bank) -> int:
    return int(np.ceil(samples / bank.hop)) * bank.hop
