"""Score every cause and every pair of them at once, to first order about one explanation."""

from collections.abc import Iterable, Sequence

import numpy as np

from aemf.base.types import Array
from aemf.fit.causes.candidates import Candidate, Cause
from aemf.fit.causes.trial import Rival, Trial

#: The candidates of an explanation, whatever their times.
Names = frozenset[Candidate]

#: The best that are kept, of each number of causes.
_MOST_KEPT = 100


def names_of(causes: Iterable[Cause]) -> Names:
    return frozenset(cause.candidate for cause in causes)


def keep_the_better(rivals: dict[Names, Rival], rival: Rival) -> None:
    """Of two with the same candidates at other times."""
    names = names_of(rival.sizes)
    if names not in rivals or rival.score > rivals[names].score:
        rivals[names] = rival


def screen(about: Trial, pool: Sequence[Cause], most: int) -> dict[Names, Rival]:
    """Explanations from the `pool`, with up to `most` causes; and `about` with any one more.

    A stuck or noisy part of `about` has changed the regression itself, so they all keep it.
    """
    scoring, causes = about.setting.scoring, list(dict.fromkeys([*about.sized, *pool]))
    sizeless = {cause: 0.0 for cause in about.sizes if not cause.has_size}
    columns, priors = about.columns(causes), np.array([scoring.log_prior(x) for x in causes])
    found: dict[Names, Rival] = {}
    for sets in _sets(about, causes, most):
        fits = about.size_fits(causes, columns, sets)
        scores = about.log_likelihoods(fits) + priors[sets].sum(1)
        scores += scoring.log_prior_of_count(sets.shape[1] + len(sizeless))
        scores += sum(map(scoring.log_prior, sizeless))
        for k in np.argsort(-scores)[:_MOST_KEPT]:
            chosen = [causes[i] for i in sets[k]]
            sizes = sizeless | dict(zip(chosen, fits.sizes[k].tolist()))
            stderr = dict(zip(chosen, np.sqrt(fits.covariances[k].diagonal()).tolist()))
            keep_the_better(found, Rival(sizes, stderr, scores[k]))
    return found


def _sets(about: Trial, causes: Sequence[Cause], most: int) -> list[Array]:
    """For each number of causes, rows of places among them. Those of `about` come first."""
    own, kept = np.arange(len(about.sized)), [x for x in about.sizes if x.changes_the_likelihood]
    always = np.array([i for i, cause in enumerate(about.sized) if cause in kept], int)
    free = np.setdiff1d(np.arange(len(causes)), always)
    pairs = free[np.transpose(np.triu_indices(len(free), 1))]
    draws = [np.zeros((1, 0), int), free[:, None], pairs][: max(most - len(kept), 0) + 1]
    all_sets = [_joined(always, draw) for draw in draws]
    all_sets.append(_joined(own, free[free >= len(own), None]))

    owners = np.array([about.setting.candidates.all.index(x.candidate) for x in causes], int)
    return [sets[(np.diff(np.sort(owners[sets])) > 0).all(1)] for sets in all_sets]  # none twice


def _joined(always: Array, draws: Array) -> Array:
    return np.hstack([np.tile(always, (len(draws), 1)), draws])
