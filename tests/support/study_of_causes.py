"""Draw troubles of at least twice the detectable size, and score the rankings."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np

import aemf
from aemf.baseline.baseline import contents_of
from aemf.estimator import scheme_of
from aemf.fit.causes.candidates import Cause
from aemf.fit.causes.start import candidates_of, healthy_trial
from aemf.likelihood.run import Run
from tests.support import rigs
from tests.support.causes import GANTRY, MOTOR, Trouble, calibrated

KINDS = ("healthy", "one", "one", "one", "two", "outside")
#: Standard errors: one of 50 candidates at 1 %, found nine times in ten.
DETECTABLE = 5.0
#: A part that only a larger change would show is not drawn.
LARGEST_SHARE = 0.5


class Outcome(NamedTuple):
    kind: str
    truth: frozenset
    separable: bool
    ranking: object


@cache
def _geometry(rig):
    """A healthy run's regressions. They only size the troubles, and judge none."""
    estimator = calibrated(rig)
    healthy = contents_of(estimator.baseline).candidates
    candidates = candidates_of(scheme_of(estimator).problem, healthy)
    run = Run.matched(rig.record(np.random.default_rng(2)), candidates.scheme)
    return candidates, healthy_trial(candidates, [run], healthy, candidates.all), run


def _one(rig, rng):
    """A trouble, and whether every other single cause leaves 5 standard errors of it."""
    candidates, trial, run = _geometry(rig)
    while True:
        candidate = candidates.all[rng.integers(len(candidates.all))]
        kind, sign, times = candidate.kind, rng.choice([-1, 1]), rng.uniform(2, 6)
        late = int(rng.uniform(0.3, 0.7) * rig.samples)
        if kind == "stuck":
            if rig is GANTRY:  # its servos would run away
                continue
            return Trouble(candidate.name, 0, late), True
        start = late * int(rng.integers(2)) if kind in ("bias", "drift", "noise") else 0
        if kind == "noise":
            return Trouble(candidate.name, times / 2 + (2 if rig is GANTRY else 0), start), True
        others = [Cause(x, start if x.kind == kind else 0) for x in candidates.constants]
        columns = trial.columns(others)
        own = columns[candidate.place]
        size = sign * times * DETECTABLE * np.sqrt(trial.setting.noise_variance / (own @ own))
        if kind == "delay":
            size = np.ceil(abs(size) / rig.dt) * rig.dt
        elif abs(size) > LARGEST_SHARE * trial.setting.scoring.natural_sizes[candidate]:
            continue
        columns = np.delete(columns, candidate.place, 0)
        left = size**2 * (own @ own - ((columns @ own) ** 2 / (columns**2).sum(1)).max())
        return Trouble(
            candidate.name, size, start
        ), left > DETECTABLE**2 * trial.setting.noise_variance


def _outside(rig, rng):
    """A tone on a signal, or an actuator's play: 2 to 4 times what a test of variance finds."""
    candidates, trial, run = _geometry(rig)
    labels, outputs = [*rig.outputs, *rig.inputs], len(rig.outputs)
    signal = int(rng.integers(len(labels)))
    kind = "play" if signal >= outputs and rig is not MOTOR and rng.integers(2) else "tone"
    shape = np.sin(2 * np.pi * np.arange(len(run)) / 100)
    if kind == "play":
        moves = np.sign(np.diff(run.logged[signal], prepend=0))
        shape = moves[np.maximum.accumulate(np.where(moves, np.arange(len(run)), 0))]
    effect = trial.apart_from_healthy([trial.regressions[0].responses([signal], [shape])])
    alike = trial.columns([Cause(x) for x in candidates.constants if x.signal == signal])
    effect = effect[0] - np.linalg.lstsq(alike.T, effect[0], rcond=None)[0] @ alike
    detectable = np.sqrt(3.6 * np.sqrt(2 * trial.dof) * trial.setting.noise_variance)
    return Trouble(
        f"{labels[signal]}.{kind}", rng.uniform(2, 4) * detectable / np.linalg.norm(effect)
    )


def troubles(rig, kind, rng):
    if kind == "healthy":
        return [], True
    if kind == "outside":
        return [_outside(rig, rng)], True
    first, separable = _one(rig, rng)
    if kind == "one":
        return [first], separable
    while True:  # a part that is stuck has no other trouble
        second, _ = _one(rig, rng)
        if second.name.split(".")[0] != first.name.split(".")[0]:
            return [first, second], False


def outcome(rig, seed):
    rng, kind = np.random.default_rng([seed, len(rig.name), rig.samples]), KINDS[seed % len(KINDS)]
    drawn, separable = troubles(rig, kind, rng)
    ranking = calibrated(rig).explain(rig.record(rng, *drawn))
    return Outcome(kind, frozenset(x.name for x in drawn), separable, ranking), drawn


def scores(outcomes):
    """For each claim: in how many runs it held, and of how many."""

    def count(flags):
        flags = list(flags)
        return sum(flags), len(flags)

    def is_true(explanation, outcome):
        return set(explanation.causes) == outcome.truth

    def blames_a_healthy_part(x):
        named = {name for each in x.ranking for name in each.causes} - x.truth
        return any(sum(e.probability for e in x.ranking if n in e.causes) > 0.9 for n in named)

    inside = [x for x in outcomes if x.kind != "outside"]
    return {
        "the true cause is plausible": count(
            any(is_true(each, x) for each in x.ranking.plausible) for x in inside
        ),
        "a separable single cause is first": count(
            x.ranking.explained and is_true(x.ranking[0], x)
            for x in inside
            if x.kind == "one" and x.separable
        ),
        "one given over 90 % is right": count(
            is_true(x.ranking[0], x) for x in outcomes if x.ranking[0].probability > 0.9
        ),
        "a healthy part is named with confidence": count(map(blames_a_healthy_part, outcomes)),
        "an outside cause gives none of these": count(
            not x.ranking.explained for x in outcomes if x.kind == "outside"
        ),
    }


def heater_rankings(power=0.7):
    """Of the eight measured runs, each with a baseline from the others; by the true cause."""
    runs, plain = rigs.heater_runs(), aemf.FaultEstimator(rigs.heater_model(), dt=1)
    found = {"healthy": [], "power": [], "T1.bias": [], "T1.stuck": []}
    for i, run in enumerate(runs):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", aemf.AemfWarning)  # some runs stand out, and stay in
            monitor = plain.calibrate(runs[:i] + runs[i + 1 :])
        is_late = np.arange(len(run)) >= len(run) // 2
        y = run.outputs if run.missing is None else np.where(run.missing[:1], np.nan, run.outputs)
        spoilt = y + 2 * is_late, np.where(is_late, run.outputs[:, is_late][:, :1], y)
        logs = [aemf.Record(each, run.inputs, 1, missing="bridge") for each in spoilt]
        for rankings, log in zip(found.values(), [run, rigs.with_input_scaled(run, power), *logs]):
            rankings.append(monitor.explain(log))
    return found
