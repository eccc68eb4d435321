"""Which faults a model can show and tell apart, before any data.

A combination of faults is lost when it changes the transfer matrix, at every frequency, only in
ways that a disturbance could imitate. The test is local: it holds around the model's parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from aemf.base.errors import quoted
from aemf.base.tables import Table, Tabular
from aemf.base.types import TINY, Array
from aemf.models.ports import Sizes
from aemf.numerics.lti import LTI, balancing, r_factor, resolvent, transposed

#: A combination of faults is lost if its effect is this small beside those of its members.
_LOST = 1e-8
#: A fault is invisible if its effect is this small beside the terms that cancel in it.
_INVISIBLE = 1e-10
#: Disturbances whose directions agree to this share count as one.
_SAME_DIRECTION = 1e-10
#: Frequencies to test beyond one for each fault.
_SPARE_FREQUENCIES = 12
#: A sampled pole nearer to zero than this is a delay, and says nothing about the bandwidth.
DEADBEAT = 1e-3
#: The direction in the s-plane along which the test points lie: near the imaginary axis, but clear
#: of any stable or undamped pole.
_RAY = 0.0713 + 0.9j
#: Rounds of scaling rows and columns in turn; the factors have long settled by then.
_SCALING_ROUNDS = 30


@dataclass(frozen=True, repr=False, eq=False)
class Identifiability(Tabular):
    """What `DAESystem.identifiability` found. It is true if every fault can be estimated.

    Attributes
    ----------
    names : tuple of str
    invisible : tuple of str
        Faults that leave no trace in the data.
    confounded : tuple of dict
        Each is a combination of faults, ``{name: weight}``, that leaves no trace.
    masked : tuple of str
        The faults among those that would be clear without the disturbances.
    helpful_states : tuple of str
        States of ``system.sys``, each of which, if measured too, would separate all the faults.
    """

    names: tuple[str, ...]
    invisible: tuple[str, ...] = ()
    confounded: tuple[dict[str, float], ...] = ()
    masked: tuple[str, ...] = ()
    helpful_states: tuple[str, ...] = ()

    @property
    def identifiable(self) -> bool:
        """Whether rich enough data determines every fault."""
        return not self.invisible and not self.confounded

    def __bool__(self) -> bool:
        return self.identifiable

    def _table(self) -> Table:
        lost = lost_faults(self)
        status = [
            "invisible" if name in self.invisible else "confounded" if name in lost else "clear"
            for name in self.names
        ]
        title = "Every fault is identifiable" if self else "Some faults are not identifiable"
        return Table(title, {"fault": self.names, "status": status}, explanation(self))


def lost_faults(report: Identifiability) -> list[str]:
    """The faults that are invisible or confounded."""
    groups = (report.invisible, *report.confounded)
    return [name for name in report.names if any(name in group for group in groups)]


def explanation(report: Identifiability) -> list[str]:
    """What is lost, why, and what would help, in sentences."""
    sentences = []
    if report.invisible:
        sentences.append(f"No data can show {quoted(report.invisible)}: invisible.")
    for group in report.confounded:
        sentences.append(
            f"The faults {quoted(group)} cannot be told apart: {describe(group)} leaves no trace."
        )
    if report.masked:
        sentences.append(
            f"A disturbance is the cause for {quoted(report.masked)}: it can imitate them."
        )
    if report.helpful_states:
        sentences.append(
            f"Measuring any one of {quoted(report.helpful_states)} would separate them."
        )
    return sentences


def describe(combination: dict[str, float]) -> str:
    """A combination of faults in words."""
    return "a change in the ratio " + ", ".join(f"{k} {w:+.3g}" for k, w in combination.items())


def combinations(columns: Array, names: Sequence[str], tolerance: float) -> list[dict[str, float]]:
    """Sparse combinations of non-zero columns that vanish, each with 1 as its largest weight."""
    norms = np.linalg.norm(columns, axis=0)
    if not len(norms):
        return []
    _, values, Vt = np.linalg.svd(r_factor(columns / norms))
    null = Vt[(values > tolerance).sum() :]
    if not len(null):
        return []
    pivots = qr(null, mode="r", pivoting=True)[1][: len(null)]
    rounding = np.clip(10 * tolerance, 1e-6, 0.02)  # a smaller weight is no part of a combination
    result = []
    for row in np.linalg.solve(null[:, pivots], null):
        weights = np.where(np.abs(row) > rounding, row, 0.0) / norms
        weights = weights / weights[np.abs(weights).argmax()]
        result.append({name: float(weight) for name, weight in zip(names, weights) if weight})
    return result


def dependent(rows: Array, names: Sequence[str], tolerance: float) -> list[str]:
    """The faults whose rows are zero or take part in a dependence."""
    alive = np.flatnonzero(rows.any(1)).tolist()
    groups = combinations(rows[alive].T, [names[i] for i in alive], tolerance)
    return [n for i, n in enumerate(names) if i not in alive or any(n in g for g in groups)]


def analyse(
    plant: LTI,
    derivatives: LTI,
    sizes: Sizes,
    dt: float,
    names: Sequence[str],
    states: Sequence[str],
    *,
    trust_noise: bool,
) -> Identifiability:
    """Compare the faults' effects on the transfer matrix, with and without disturbances.

    Without `trust_noise`, a fault must do more than make the process noise louder or fainter.
    """
    effects = _Effects(plant, derivatives, sizes, dt, names, trust_noise)
    outputs = list(range(sizes.y))
    found = effects.seen_at(outputs, disturbed=True)
    if found:
        return found
    undisturbed = effects.seen_at(outputs, disturbed=False)
    masked = [name for name in lost_faults(found) if name not in lost_faults(undisturbed)]
    if not masked and _lost_directions(undisturbed) < _lost_directions(found):
        masked = lost_faults(found)
    helpful = [
        state
        for i, state in enumerate(states)
        if effects.seen_at([*outputs, sizes.y + i], disturbed=True)
    ]
    return replace(found, masked=tuple(masked), helpful_states=tuple(helpful))


def _lost_directions(report: Identifiability) -> int:
    return len(report.invisible) + len(report.confounded)


class _Effects:
    """The transfer matrix to outputs and states, and its derivatives, at telling frequencies."""

    def __init__(
        self,
        plant: LTI,
        derivatives: LTI,
        sizes: Sizes,
        dt: float,
        names: Sequence[str],
        trust_noise: bool,
    ) -> None:
        self.names, n = tuple(names), plant.order
        self.disturbances = sizes.disturbance_columns
        factors = balancing(plant.A)
        plant, derivatives = plant.rescaled(factors), derivatives.rescaled(factors)
        column = np.arange(plant.B.shape[1])
        # Noise on a sensor excites nothing; with nothing else, the initial state must.
        self.exciting = (column < sizes.u + sizes.d) | plant.B.any(0)
        #: Those among the exciting columns whose level is not known.
        self.doubted = np.flatnonzero(
            (column >= sizes.u + sizes.d)[self.exciting] & (not trust_noise)
        )
        points = _points(plant.A, dt, len(names) + _SPARE_FREQUENCIES)
        right = resolvent(plant.A, np.eye(n), points)
        left = np.vstack([plant.C, np.eye(n)]) @ right
        state = right @ plant.B
        self.gain = np.concatenate([plant.C @ state + plant.D, state], 1)
        if not self.exciting.any():
            state, self.exciting = right, np.ones(n, bool)
            derivatives = derivatives.after(np.zeros((len(column), n)))
        self.change = np.zeros((len(names), len(points), sizes.y + n, state.shape[2]), complex)
        self.size = np.zeros(self.change.shape)
        for i, (A, B, C, D) in enumerate(zip(*derivatives)):
            self.change[i] = left @ (A @ state + B)
            self.change[i, :, : sizes.y] += C @ state + D
            self.size[i] = np.abs(left) @ (np.abs(A) @ np.abs(state) + np.abs(B))
            self.size[i, :, : sizes.y] += np.abs(C) @ np.abs(state) + np.abs(D)
        self.reference = (
            np.abs(self.gain) if self.gain.shape == self.size.shape[1:] else np.abs(left)
        )

    def seen_at(self, rows: list[int], *, disturbed: bool) -> Identifiability:
        """The report if these rows of ``[y; x]`` were measured."""
        reference = self.reference[:, rows][..., self.exciting]
        by_row, by_column = _weights(reference)
        change = self.change[:, :, rows][..., self.exciting] * by_row * by_column
        size = self.size[:, :, rows][..., self.exciting] * by_row * by_column
        louder = np.zeros((len(self.doubted), *change.shape[1:]), complex)
        for effect, j in zip(louder, self.doubted):
            effect[..., j] = (self.gain[:, rows][..., self.exciting] * by_row * by_column)[..., j]
        change = np.concatenate([change, louder])
        if disturbed:
            reach = self.gain[:, rows, self.disturbances] * by_row
            U, values, _ = np.linalg.svd(reach * _inverse(np.abs(reach).max((0, 1))), False)
            U = U * (values > _SAME_DIRECTION * values[:, :1])[:, None]
            change = change - U @ (transposed(U).conj() @ change)
        change, louder = np.split(change.reshape(len(change), reference.size), [len(self.names)])
        for effect in louder:  # they lie in different columns, and so are orthogonal
            change = change - np.outer((change @ effect.conj()).real, effect) / (
                np.vdot(effect, effect).real + TINY
            )
        left = np.linalg.norm(change, axis=1)
        visible = left > _INVISIBLE * np.sqrt((size**2).sum((1, 2, 3)))
        columns = np.hstack([change.real, change.imag])[visible].T
        shown = [name for name, seen in zip(self.names, visible) if seen]
        return Identifiability(
            self.names,
            tuple(name for name in self.names if name not in shown),
            tuple(combinations(columns, shown, _LOST)),
        )


def _points(A: Array, dt: float, count: int) -> Array:
    """Points across the plant's bandwidth, a little to the unstable side of the poles."""
    poles = np.linalg.eigvals(A).astype(complex)
    rates = np.abs(np.log(poles[np.abs(poles) > DEADBEAT]) if dt else poles)
    top = np.pi if dt else 3 * rates.max(initial=0) or 1.0
    low = min(top / 30, rates[rates > 1e-7 * top].min(initial=top) / 3)
    s = np.geomspace(low, top, count) * _RAY
    return np.exp(s) if dt else s


def _weights(gain: Array) -> tuple[Array, Array]:
    """Factors that take the units out of rows and columns, and even out the frequencies."""
    peak = gain.max(0)
    columns = np.ones(gain.shape[2])
    for _ in range(_SCALING_ROUNDS):
        rows = _inverse((peak * columns).sum(1))
        columns = _inverse((peak * rows[:, None]).sum(0))
    level = (gain * rows[:, None] * columns).max((1, 2))
    return rows[:, None], columns * _inverse(np.maximum(level, 1e-4 * level.max()))[:, None, None]


def _inverse(values: Array) -> Array:
    return 1 / np.where(values > 0, values, 1)
