"""When a cause may have begun: proposals, each with about the cost that it would remove.

A. S. Willsky and H. L. Jones, *A generalized likelihood ratio approach to the detection and
estimation of jumps in linear systems*, 1976.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, signal

from aemf.base.types import TINY, Array
from aemf.fit.causes.candidates import Candidate, Cause, error_of
from aemf.fit.causes.standstill import standstill
from aemf.fit.causes.trial import Trial

#: A record is cut into this many blocks to date a parameter's change.
BLOCKS = 64
#: No cause acts in fewer rows.
_LEAST_ROWS = 8
#: Rows that are tried on each side of the best so far, each time that their spacing shrinks.
_TRIALS = 2
#: The starts that are tried first, evenly spaced.
_FEW_STARTS = 8
#: The whole samples of delay that are tried.
_DELAYS = (1, 2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64)
#: Logarithms of the variances that a noisy sensor may have gained, over its healthy one.
_LOG_ADDED_VARIANCES = np.arange(-3.0, 20)


class Proposal(NamedTuple):
    cause: Cause
    gain: float
    #: Where its fit should begin.
    size: float = 0.0


def with_times(trial: Trial, candidates: Sequence[Candidate], target: Array) -> list[Proposal]:
    """Of one record. A scan dates a slow plant's changes poorly, so all try the best date."""
    of_the_model = [x for x in candidates if x.is_in_the_model]
    proposals = _in_the_log(trial, [x for x in candidates if x.kind in ("bias", "drift")], target)
    proposals += _in_the_model(trial, of_the_model, target)
    best = max((x for x in proposals if not x.cause.gradual), key=_gain, default=None)
    if best is not None:
        steps = [Cause(candidate, best.cause.start) for candidate in of_the_model]
        proposals += tried(trial, steps, target)
    return proposals


def _in_the_model(trial: Trial, candidates: Sequence[Candidate], target: Array) -> list[Proposal]:
    """For each: its best step, its best ramp, and its best episode that ends.

    Each is the one that adds most to a constant change. For that scan, its regressor is the
    constant one's times its profile, which leaves out the plant's memory.
    """
    (regression,), (residual,) = trial.regressions, trial.over_the_rows(target)
    rows = residual.shape[1]
    edges = np.unique(np.linspace(0, rows, min(BLOCKS, rows // _LEAST_ROWS) + 1).astype(int))
    blocks = np.arange(len(edges) - 1)
    if len(blocks) < 3 or not candidates:
        return []
    columns = regression.columns([Cause(candidate) for candidate in candidates])
    scores, energies = (
        np.add.reduceat((columns * x).sum(1), edges[:-1], 1) for x in (residual, columns)
    )
    score, energy = scores.sum(1, keepdims=True), energies.sum(1, keepdims=True) + TINY

    def best(profiles: Array) -> Iterator[tuple[Candidate, int]]:
        own, shared, whole = scores @ profiles.T, energies @ profiles.T, energies @ profiles.T**2
        added = (own - shared * score / energy) ** 2 / (whole - shared**2 / energy + 1e-9 * energy)
        return zip(candidates, added.argmax(1).tolist())

    starts, stops = (x + 1 for x in np.triu_indices(len(blocks) - 1, 1))
    steps, episodes = (
        blocks >= blocks[1:, None],
        (blocks >= starts[:, None]) & (blocks < stops[:, None]),
    )
    ramps = np.maximum(blocks - blocks[:-2, None] + 0.5, 0)
    at = edges.tolist()
    causes = [
        *(Cause(x, at[k + 1]) for x, k in best(1.0 * steps)),
        *(Cause(x, at[k], gradual=True) for x, k in best(ramps / ramps[:, -1:])),
        *(Cause(x, at[starts[k]], at[stops[k]]) for x, k in best(1.0 * episodes)),
    ]
    return tried(trial, causes, target)


def _in_the_log(trial: Trial, candidates: Sequence[Candidate], target: Array) -> list[Proposal]:
    """For each bias or drift: the best of a few starts, and of the one that a scan finds.

    A brief response shows only at the right row. The scan takes it to be the same from any row.
    """
    (regression,), (residual,) = trial.regressions, trial.over_the_rows(target)
    rows = residual.shape[1]
    early = rows // _FEW_STARTS
    if early < 1 or rows <= 2 * _LEAST_ROWS:
        return []
    proposals, responses = [], regression.columns([Cause(x, early) for x in candidates])
    for candidate, response in zip(candidates, responses):
        response = np.pad(response[:, early:], ((0, 0), (0, early)), mode="edge")
        scores = signal.fftconvolve(residual, response[:, ::-1], axes=1).sum(0)[rows - 1 :]
        energies = np.cumsum((response**2).sum(0))[::-1]
        gains = (scores**2 / (energies + 1e-12 * energies[0] + TINY))[:-_LEAST_ROWS]
        starts = [1 + int(gains[1:].argmax()), *(early * k for k in range(1, _FEW_STARTS))]
        causes = [Cause(candidate, start) for start in starts]
        proposals.append(max(tried(trial, causes, target), key=_gain))
    return proposals


def stuck_actuator(trial: Trial, candidate: Candidate, target: Array) -> Proposal:
    """The best of a few starts. Of several records, it must have been stuck in all."""
    rows = len(trial.regressions[0].run)
    starts = (
        np.arange(_FEW_STARTS) * rows // _FEW_STARTS
        if len(trial.regressions) == 1
        else np.zeros(1, int)
    )
    return max(tried(trial, [Cause(candidate, k) for k in starts.tolist()], target), key=_gain)


def refined(trial: Trial, proposal: Proposal, target: Array) -> Proposal:
    """The best start and stop nearby, by the exact regressors."""
    rows = len(trial.regressions[0].run)
    best, spacing = tried(trial, [proposal.cause], target)[0], rows // _FEW_STARTS
    while spacing > 1 and len(trial.regressions) == 1:
        spacing = -(-spacing // (_TRIALS + 1))
        cause, moves = best.cause, (spacing * np.r_[-_TRIALS:0, 1 : _TRIALS + 1]).tolist()
        causes = [cause._replace(start=cause.start + move) for move in moves]
        if cause.stop is not None:
            causes += [cause._replace(stop=min(cause.stop + move, rows - 1)) for move in moves]
        causes = [
            x for x in causes if 0 < x.start <= (rows if x.stop is None else x.stop) - _LEAST_ROWS
        ]
        best = max([best, *tried(trial, causes, target)], key=_gain)
    return best


def dated_again(trial: Trial, cause: Cause) -> Proposal:
    """One of the trial's own causes in the log. A nonlinear plant responds otherwise by now."""
    size = trial.sizes[cause]
    effect = _effects(trial, cause.candidate, lambda run: [error_of(cause, run, size)])[0]
    return refined(trial, Proposal(cause, 0.0), trial.leftover + effect)


def late_actuator(trial: Trial, candidate: Candidate, target: Array) -> Proposal:
    """The best whole number of samples. First order holds for a part of one sample alone."""
    cause, first = Cause(candidate), trial.regressions[0].run
    delays = [samples * first.dt for samples in _DELAYS if 8 * samples < len(first)] or [first.dt]
    effects = _effects(trial, candidate, lambda run: [error_of(cause, run, x) for x in delays])
    gains = 2 * effects @ target - (effects**2).sum(1)
    return Proposal(cause, float(gains.max()), delays[gains.argmax()])


def noisy_sensor(trial: Trial, candidate: Candidate, target: Array) -> Proposal:
    """From the first row, or from where the residual along its noise grows most."""
    residuals, starts = trial.over_the_rows(target), {0}
    if len(residuals) == 1 and (rows := residuals[0].shape[1]) > 4 * _LEAST_ROWS:
        path = trial.regressions[0].noise_path(candidate.signal, rows)
        energy = np.cumsum(np.fft.irfft(path.along(residuals[0]), rows) ** 2) + TINY
        k = np.arange(2 * _LEAST_ROWS, rows - 2 * _LEAST_ROWS)
        before, after = energy[k - 1] / k, (energy[-1] - energy[k - 1]) / (rows - k) + TINY
        starts.add(int(k[np.argmin(k * np.log(before) + (rows - k) * np.log(after))]))
    return max((_noisy_from(trial, Cause(candidate, k), target) for k in starts), key=_gain)


def _noisy_from(trial: Trial, cause: Cause, target: Array) -> Proposal:
    """At the likeliest level. Its gain is the fall of the cost that would be as likely."""
    scoring, cost, spectra = trial.setting.scoring, target @ target, []
    for regression, residual in zip(trial.regressions, trial.over_the_rows(target)):
        path = regression.noise_path(cause.candidate.signal, residual.shape[1] - cause.start)
        spectra.append((path, np.abs(path.along(residual[:, cause.start :])) ** 2))

    def deviance(log_added: float) -> float:
        added = np.exp(log_added)
        removed = sum(x.total(power - power / (1 + added * x.power)) for x, power in spectra)
        return float(scoring.deviance(cost - removed, sum(x.log_det(added) for x, _ in spectra)))

    near = min(_LOG_ADDED_VARIANCES, key=deviance)
    best = optimize.minimize_scalar(deviance, bounds=(near - 1, near + 1), options={"xatol": 0.02})
    fall = scoring.deviance(cost) - best.fun
    fall += 2 * (scoring.log_prior(cause) - scoring.log_prior(Cause(cause.candidate)))
    gain = -cost * np.expm1(-fall * scoring.inflation / scoring.dof)
    return Proposal(cause._replace(added_variance=float(np.exp(best.x))), float(gain))


def stuck_sensor(trial: Trial, candidate: Candidate, *, exactly: bool = False) -> Proposal | None:
    """Where it stands still. It gains what is left there beyond the noise, at most."""
    runs, j = [regression.run for regression in trial.regressions], candidate.signal
    found = [standstill(run.outputs[j], run.lost_outputs[j] | run.wrong[j]) for run in runs]
    if found[0] is None or not all(x and (x.is_exact or not exactly) for x in found):
        return None
    rows = found[0].rows if len(runs) == 1 else range(len(runs[0]))  # several count as whole
    stop = rows.stop if rows.stop < len(runs[0]) else None
    left = [x[:, rows.start : stop] for x in trial.over_the_rows(trial.leftover)]
    of_noise = (
        sum(map(np.size, left)) * trial.setting.noise_variance / trial.setting.scoring.inflation
    )
    return Proposal(
        Cause(candidate, rows.start, stop), float(sum(np.sum(x**2) for x in left) - of_noise)
    )


def _gain(proposal: Proposal) -> float:
    return proposal.gain


def _effects(trial: Trial, candidate: Candidate, errors_in: Callable[..., list[Array]]) -> Array:
    errors = [errors_in(regression.run) for regression in trial.regressions]
    signals = [candidate.signal] * len(errors[0])
    return trial.apart_from_healthy(
        [x.responses(signals, e) for x, e in zip(trial.regressions, errors)]
    )


def tried(trial: Trial, causes: Sequence[Cause], target: Array) -> list[Proposal]:
    """Each at its best size. Stuck ones must all be of one actuator."""
    if not causes:
        return []
    columns, left = trial.columns(causes), np.broadcast_to(target, (len(causes), len(target)))
    if causes[0].candidate.kind == "stuck":
        left = left - _effects(
            trial, causes[0].candidate, lambda run: [error_of(x, run, 0) for x in causes]
        )
    sizes = np.array([trial.setting.scoring.natural_sizes[cause.candidate] for cause in causes])
    scores, energies = (
        (columns * left).sum(1),
        (columns**2).sum(1) + trial.setting.noise_variance / sizes**2,
    )
    gains = target @ target - (left**2).sum(1) + scores**2 / energies
    return [Proposal(*each) for each in zip(causes, gains.tolist(), (scores / energies).tolist())]
