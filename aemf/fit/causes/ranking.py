"""The result of explaining some records, in numbers and in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, overload

import numpy as np
from scipy import special

from aemf.base import checks, digits
from aemf.base.errors import quoted
from aemf.base.tables import Table, Tabular, table_of
from aemf.base.types import Array, Panels
from aemf.fit.causes.candidates import Cause
from aemf.fit.causes.search import SearchResult
from aemf.fit.causes.trial import Rival
from aemf.likelihood.run import Run
from aemf.plots import causes as plots

#: The plausible explanations hold this much of the probability.
_PLAUSIBLE = 0.95
#: A table lists so many explanations, and the verdict names so many.
_MOST_LISTED, _MOST_NAMED = 8, 3
#: The rivals whose fits are drawn.
_MOST_DRAWN = 3
#: Two explanations fit alike if what they leave differs by under so many variances of the noise.
_ALIKE = 4.0

HOW_TO_SETTLE = (
    "For the input that settles it, or the sensor if none can: 'aemf design MODEL --separate LOG', "
    "or InputDesigner.separate(ranking, limits)."
)
_WITHOUT_A_BASELINE = (
    "Without a baseline, any error of the model counts as a cause, or leaves the data "
    "unexplained. To tell the two apart, give healthy records to calibrate."
)


@dataclass(frozen=True, repr=False, eq=False)
class Explanation(Tabular):
    """One way in which the rig may differ from its healthy self. ``explanation["k"]`` gives a size.

    Attributes
    ----------
    causes : tuple of str
        Empty for "healthy".
    sizes, stderr : ndarray, shape (causes,)
        A parameter, a gain and a noise change by a share of their healthy value. A bias is in its
        signal's units, a drift in those per second, and a delay in seconds. What is stuck has the
        value at which it stands.
    probability : float
        0 if no explanation fits.
    since, until : ndarray, shape (causes,)
        When each began and ended, in seconds; 0 and infinity if it was there throughout.
    description : str
        The same in words.
    """

    causes: tuple[str, ...]
    sizes: Array
    stderr: Array
    probability: float
    since: Array
    until: Array
    description: str

    def __getitem__(self, name: str) -> float:
        return float(self.sizes[checks.positions([name], self.causes, "explanation[...]")[0]])

    def _table(self) -> Table:
        data = {
            "cause": self.causes,
            "size": self.sizes,
            "stderr": self.stderr,
            "since": self.since,
        }
        columns = data | {
            "size": digits.fault_column(self.causes, self.sizes, self.stderr),
            "stderr": digits.size_column(self.causes, self.stderr),
        }
        title = f"With a probability of {_percent(self.probability)}, {self.description}."
        return Table(title, columns if self.causes else {}, data=data)


@dataclass(frozen=True, repr=False, eq=False)
class Ranking(Tabular, Sequence[Explanation]):
    """What `FaultEstimator.explain` found: a sequence of `Explanation`, the likeliest first.

    It leaves out those that a part of them makes needless, and the very unlikely.

    Attributes
    ----------
    explained : bool
        False for "none of these": even the best leaves more than a healthy run does.
    plausible : tuple of Explanation
        The fewest that hold 95 % of the probability; empty unless `explained`.
    inseparable : tuple of tuple of Explanation
        Groups of the plausible ones that fit these records alike.
    verdict : str
        The finding in a sentence.
    notes : tuple of str
    """

    explained: bool
    plausible: tuple[Explanation, ...]
    inseparable: tuple[tuple[Explanation, ...], ...]
    verdict: str
    notes: tuple[str, ...]
    _explanations: tuple[Explanation, ...]
    _fits: plots.RivalFits
    _posterior: "Posterior"

    @overload
    def __getitem__(self, index: int) -> Explanation: ...

    @overload
    def __getitem__(self, index: slice) -> tuple[Explanation, ...]: ...

    def __getitem__(self, index: int | slice) -> Explanation | tuple[Explanation, ...]:
        return self._explanations[index]

    def __len__(self) -> int:
        return len(self._explanations)

    def plot(self, *, ax: Panels | None = None) -> Array:
        """Draw the healthy model's error, with the part that each leading rival explains.

        Gives the axes: one for each of up to three rivals.
        """
        return plots.rivals(self._fits, ax)

    def _table(self) -> Table:
        listed = [x for x in self[:_MOST_LISTED] if x.probability >= 0.001] or self[:_MOST_NAMED]
        data = {
            "explanation": [label_of(x.causes) for x in listed],
            "probability": [x.probability for x in listed],
            "meaning": [x.description for x in listed],
        }
        width = max(len(x.description) for x in listed)
        columns = {
            "explanation": data["explanation"],
            "probability": [_percent(x.probability) for x in listed],
            "meaning".ljust(width): [x.description.ljust(width) for x in listed],
        }
        return Table(self.verdict, columns, self.notes, data)


class BriefExplanation(NamedTuple):
    """An explanation in brief. Its probability is among all that were weighed."""

    sizes: dict[str, float]
    stderr: dict[str, float]
    probability: float


class Posterior(NamedTuple):
    """All that a search has weighed, the likeliest first: also those that a ranking leaves out."""

    explanations: list[BriefExplanation]
    #: Of the residual, as in `Expectations`.
    variance: float


def posterior_of(ranking: Ranking) -> Posterior:
    return ranking._posterior


class Times(NamedTuple):
    """The run, or the first of several; and if only a part of it was explained, which."""

    run: Run
    #: The change that the part lies within, and the part's first row.
    change: Cause | None = None
    first: int = 0

    def of(self, cause: Cause) -> tuple[float, float]:
        """When it begins and ends. What lasts throughout a part has the times of the change."""
        start, stop = self.first + cause.start, cause.stop and self.first + cause.stop
        if self.change is not None:
            start, stop = start if cause.start else self.change.start, stop or self.change.stop
        return self.seconds(start), self.seconds(stop) if stop and stop < len(self.run) else np.inf

    def seconds(self, row: int) -> float:
        run = self.run
        return float(run.seconds[row] + (run.first * run.dt if run.times is None else 0))


def panels_of(ranking: Ranking) -> int:
    """The number of axes that its `plot` takes."""
    return len(ranking._fits.labels)


def table_of_rivals(ranking: Ranking) -> Table:
    """Its table, to stand below a verdict that may already have said the same."""
    title = "Every cause was weighed:" if ranking.explained else "No cause fits. The nearest are:"
    notes = [note for note in ranking.notes if note != _WITHOUT_A_BASELINE]
    return table_of(ranking)._replace(title=title, notes=notes)


def as_data(ranking: Ranking | None) -> dict[str, Any] | None:
    """For JSON."""
    if ranking is None:
        return None
    return {
        "verdict": ranking.verdict,
        "explained": ranking.explained,
        "explanations": [
            {
                "causes": x.causes,
                "probability": x.probability,
                "plausible": x in ranking.plausible,
                **{
                    key: dict(zip(x.causes, getattr(x, key).tolist()))
                    for key in ("sizes", "stderr", "since", "until")
                },
                "description": x.description,
            }
            for x in ranking[: max(_MOST_LISTED, len(ranking.plausible))]
        ],
        "inseparable": [[x.causes for x in group] for group in ranking.inseparable],
        "notes": ranking.notes,
    }


def ranking_of(
    standings: SearchResult, misfit: str | None, times: Times, *, has_baseline: bool
) -> Ranking:
    """`misfit` says what is wrong with the residual of the best, if anything is."""
    rivals, leader = standings.ranked(), standings.leader
    runs = [regression.run for regression in leader.regressions]
    probabilities = special.softmax([rival.score for rival in rivals])
    count = 0 if misfit else int(np.cumsum(probabilities).searchsorted(_PLAUSIBLE)) + 1
    explanations = tuple(
        _explanation(rival, 0.0 if misfit else probability, runs[0], times)
        for rival, probability in zip(rivals, probabilities.tolist())
    )
    variance = float(leader.setting.scoring.variance(leader.leftover @ leader.leftover))
    groups = [tuple(explanations[i] for i in x) for x in _alike(rivals[:count], variance)]
    notes = [
        f"{' and '.join(repr(label_of(x.causes)) for x in group)} fit alike: this data cannot "
        "separate them."
        for group in groups
    ]
    if count > 1:
        notes.append(HOW_TO_SETTLE)
    if not has_baseline:
        notes.append(_WITHOUT_A_BASELINE)
    drawn = [(x, rival) for x, rival in zip(explanations, rivals) if rival.leftovers is not None]
    healthy = standings.healthy.leftovers
    assert healthy is not None
    fits = plots.RivalFits(
        time=times.seconds(times.first) + _time(runs),
        healthy=_end_to_end(healthy),
        labels=[
            f"{label_of(x.causes)}: {'does not fit' if misfit else _percent(x.probability)}"
            for x, _ in drawn[:_MOST_DRAWN]
        ],
        leftovers=[_end_to_end(rival.leftovers or []) for _, rival in drawn[:_MOST_DRAWN]],
    )
    return Ranking(
        explained=not misfit,
        plausible=explanations[:count],
        inseparable=tuple(groups),
        verdict=_verdict(explanations[:count], misfit),
        notes=tuple(notes),
        _explanations=explanations,
        _fits=fits,
        _posterior=Posterior(
            _in_brief([*standings.rivals.values(), *standings.needless]), variance
        ),
    )


def _in_brief(rivals: Sequence[Rival]) -> list[BriefExplanation]:
    def by_name(values: dict[Cause, float]) -> dict[str, float]:
        return {cause.candidate.name: value for cause, value in values.items()}

    probabilities = special.softmax([rival.score for rival in rivals]).tolist()
    found = [
        BriefExplanation(by_name(x.sizes), by_name(x.stderr), p)
        for x, p in zip(rivals, probabilities)
    ]
    return sorted(found, key=lambda explanation: -explanation.probability)


def _verdict(plausible: Sequence[Explanation], misfit: str | None) -> str:
    if misfit:
        return (
            f"None of the candidates explains the data: what the best one leaves {misfit}. Look "
            "for something that the model lacks before replacing a part."
        )
    best, *others = plausible
    if not others and not best.causes:
        return f"The rig is healthy, with a probability of {_percent(best.probability)}."
    if not others:
        return f"The cause is found: {best.description} (probability {_percent(best.probability)})."
    named = [f"{x.description} ({_percent(x.probability)})" for x in plausible[:_MOST_NAMED]]
    more = len(plausible) - len(named)
    rest = f"; or it is one of {more} less likely cause(s)" if more else ""
    return f"The data leaves it open: {'; or '.join(named)}{rest}."


def _explanation(rival: Rival, probability: float, run: Run, times: Times) -> Explanation:
    causes = sorted(rival.sizes, key=lambda cause: cause.candidate.name)
    sizes, stderr = np.reshape([_size(rival, cause, run) for cause in causes], (-1, 2)).T
    words = [_in_words(cause, times, *size) for cause, *size in zip(causes, sizes, stderr)]
    return Explanation(
        causes=tuple(cause.candidate.name for cause in causes),
        sizes=sizes,
        stderr=stderr,
        probability=probability,
        since=np.array([times.of(cause)[0] for cause in causes]),
        until=np.array([times.of(cause)[1] for cause in causes]),
        description=", and ".join(words) or "the rig is healthy",
    )


def _size(rival: Rival, cause: Cause, run: Run) -> tuple[float, float]:
    if cause.has_size:
        return rival.sizes[cause], rival.stderr[cause]
    readings = run.outputs[cause.candidate.signal][cause.start : cause.stop]
    if cause.candidate.kind == "stuck":
        return float(np.median(readings)), float(readings.std() / np.sqrt(len(readings)))
    factor = np.sqrt(1 + cause.added_variance)
    return factor - 1, factor / np.sqrt(len(readings))


def _in_words(cause: Cause, times: Times, size: float, error: float) -> str:
    name, kind = cause.candidate.name, cause.candidate.kind
    amount = digits.fault_text(name, abs(size), error).removeprefix("+")
    if error:
        amount += f" ± {digits.size_text(name, error)}"
    way = "high" if size > 0 else "low"
    if kind == "parameter":
        what = f"{quoted([name])} is {amount} too {way}"
    else:
        part = "sensor" if cause.candidate.is_sensor else "actuator"
        acts = "reads" if cause.candidate.is_sensor else "gives"
        what = (
            f"the {part} {name.rpartition('.')[0]!r} "
            + {
                "gain": f"has a gain that is {amount} too {way}",
                "bias": f"{acts} {amount} too {way}",
                "drift": f"drifts {'up' if size > 0 else 'down'} by {amount} a second",
                "delay": f"acts {amount} s {'late' if size > 0 else 'early'}",
                "stuck": f"is stuck at {size:.4g}",
                "noise": f"has {1 + size:.3g} times its usual noise",
            }[kind]
        )
    start, stop = times.of(cause)
    if cause.gradual:
        return f"{what} at the end, after changing gradually from t = {start:.6g}"
    if stop < np.inf:
        return f"{what} from t = {start:.6g} to {stop:.6g}"
    return f"{what} from t = {start:.6g}" if start > times.seconds(0) else what


def _time(runs: Sequence[Run]) -> Array:
    """Of the runs, end to end."""
    starts = np.cumsum([0, *(len(run) * run.dt for run in runs)])
    return np.concatenate(
        [start + run.seconds - run.seconds[0] for start, run in zip(starts, runs)]
    )


def _end_to_end(residuals: Sequence[Array]) -> Array:
    channels = max(map(len, residuals))
    return np.hstack([np.pad(x, ((0, channels - len(x)), (0, 0))) for x in residuals])


def _alike(rivals: Sequence[Rival], variance: float) -> Iterator[list[int]]:
    """The places of those that were fitted exactly, and leave all but the same."""
    left = {i: _end_to_end(x.leftovers) for i, x in enumerate(rivals) if x.leftovers and x.sizes}
    while left:
        first = next(iter(left.values()))
        group = [
            i
            for i, x in left.items()
            if x.shape == first.shape and np.sum((x - first) ** 2) <= _ALIKE * variance
        ]
        left = {i: x for i, x in left.items() if i not in group}
        if len(group) > 1:
            yield group


def label_of(causes: Sequence[str]) -> str:
    return " + ".join(causes) or "healthy"


def _percent(probability: float) -> str:
    if probability > 0.995:
        return "over 99 %"
    return f"{100 * probability:.{0 if probability > 0.095 or not probability else 1}f} %"
