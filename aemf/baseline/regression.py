"""Regress the healthy runs' estimates on their conditions, with as many terms as the runs support.

In run i of rig k the parameters are ``μ[k] (1 + B φ(c[i]) + e[i])``. Sister rigs share B and the
covariance of e, and each has its own μ: an analysis of covariance. All faults share the terms, so
that one leverage and one number of degrees of freedom serve them all.

Every condition begins with a straight line. Curves are added while an F-test finds them in some
fault. Then each condition without a significant effect is dropped.

D. C. Montgomery, E. A. Peck and G. G. Vining, *Introduction to Linear Regression Analysis*, 2012.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import special

from aemf.base.types import TINY, Array
from aemf.baseline.conditions import ConditionRange, Conditions
from aemf.baseline.spread import p_value_of_any

#: The chance of keeping a condition that explains nothing; and that of adding a needless curve.
_RATE = 0.02
#: The degrees of freedom that must be left beside the straight lines, and beside a curve.
_LEAST_DOF, _LEAST_DOF_FOR_A_CURVE = 1, 3
#: Terms that are dependent to this share count as one.
_DEPENDENT = 1e-6
#: Each rig's faults are counted from its own μ, which hangs on B. So many turns settle both.
_TURNS = 4

#: A term, as the power of each condition.
Term = tuple[int, ...]


class RigRuns(NamedTuple):
    """The healthy runs of one rig, a row for each."""

    faults: Array
    conditions: Array


class Regression(NamedTuple):
    conditions: Conditions
    #: The first rig's μ, as faults.
    centre: Array
    #: Of the first rig's runs: e, and their leverages.
    residuals: Array
    leverages: Array
    #: The share of each fault's sum of squares that would be left without that run.
    shares_left: Array
    #: Of e in all runs, and its degrees of freedom.
    covariance: Array
    dof: int


def regress(
    rigs: Sequence[RigRuns], covered: ConditionRange, usable: Array, relative: Array
) -> Regression:
    """The rig itself comes first, and then any sisters. Only `usable` conditions get terms."""
    fit = _LeastSquares(tuple(rigs), covered, relative, ())
    for place in np.flatnonzero(usable & covered.varies).tolist():
        with_line = fit.with_terms([_term(covered, [place])])
        fit = with_line if with_line.is_sound(_LEAST_DOF) else fit
    return _without_idle_conditions(_with_curves(fit)).result()


def _with_curves(fit: "_LeastSquares") -> "_LeastSquares":
    """Products of two conditions, squares, and cubes. A cube brings its square with it."""
    places = [term.index(1) for term in fit.terms]
    curves = [[_term(fit.covered, pair)] for pair in combinations_with_replacement(places, 2)]
    curves += [[_term(fit.covered, [place] * power) for power in (2, 3)] for place in places]
    while True:
        richer = [fit.with_terms(curve) for curve in curves if not set(curve) <= set(fit.terms)]
        richer = [each for each in richer if each.is_sound(_LEAST_DOF_FOR_A_CURVE)]
        p_values = np.array([each.p_value_beside(fit) for each in richer])
        if not richer or p_value_of_any(p_values) > _RATE:
            return fit
        fit = richer[p_values.argmin()]


def _without_idle_conditions(fit: "_LeastSquares") -> "_LeastSquares":
    while fit.terms:
        plainer = [
            replace(fit, terms=tuple(term for term in fit.terms if not term[place]))
            for place in np.flatnonzero(np.any(fit.terms, axis=0))
        ]
        p_values = np.array([fit.p_value_beside(each) for each in plainer])
        if p_values.max() <= _RATE:
            break
        fit = plainer[p_values.argmax()]
    return fit


def _term(covered: ConditionRange, places: Sequence[int]) -> Term:
    """The product of the conditions at these places."""
    return tuple(np.bincount(places, minlength=len(covered.names)).tolist())


@dataclass(frozen=True, eq=False)
class _LeastSquares:
    rigs: tuple[RigRuns, ...]
    covered: ConditionRange
    relative: Array
    terms: tuple[Term, ...]

    def with_terms(self, more: Sequence[Term]) -> "_LeastSquares":
        return replace(self, terms=tuple(dict.fromkeys([*self.terms, *more])))

    @property
    def dof(self) -> int:
        return sum(len(rig.faults) - 1 for rig in self.rigs) - len(self.terms)

    def is_sound(self, least_dof: int) -> bool:
        """Whether enough runs are left, and no term is a mix of the others."""
        rank = np.linalg.matrix_rank(self._regressors, _DEPENDENT)
        return self.dof >= least_dof and rank == len(self.terms)

    def p_value_beside(self, plainer: "_LeastSquares") -> float:
        """Of no fault needing the terms that `plainer` lacks."""
        count = len(self.terms) - len(plainer.terms)
        gain = np.maximum(plainer._sums_of_squares - self._sums_of_squares, 0) / count
        statistics = gain / (self._sums_of_squares / self.dof + TINY)
        return float(p_value_of_any(special.fdtrc(count, self.dof, statistics)))

    def result(self) -> Regression:
        means = [rig.faults.mean(0) for rig in self.rigs]
        conditions = Conditions(
            covered=self.covered,
            powers=self._powers,
            slopes=np.zeros((len(self.terms), len(self.relative))),
            mean_terms=self._of_rigs[0].mean(0),
            inverse_gramian=self._pseudo_inverse @ self._pseudo_inverse.T,
            most_leverage=0.0,
            runs=len(self._regressors),
            relative=self.relative,
            units=np.ones(len(self.relative)),
        )
        for _ in range(_TURNS):
            faults = [conditions.counted_from(x.faults, mean) for x, mean in zip(self.rigs, means)]
            slopes = self._pseudo_inverse @ np.vstack(faults)
            levels = [(f - terms @ slopes).mean(0) for f, terms in zip(faults, self._of_rigs)]
            means = [mean + conditions.factors(mean) * x for mean, x in zip(means, levels)]
        conditions = replace(conditions, slopes=slopes)
        residuals = [
            conditions.counted_from(f - level, conditions.shifts(rig.conditions))
            for rig, f, level in zip(self.rigs, faults, levels)
        ]
        leverages = [conditions.leverage(terms) for terms in self._of_rigs]
        own_leverages = 1 / len(residuals[0]) + leverages[0]
        plain = self._plain_residuals[: len(own_leverages)]
        removed = plain**2 / np.maximum(1 - own_leverages[:, None], _DEPENDENT)
        return Regression(
            conditions=replace(conditions, most_leverage=float(np.concatenate(leverages).max())),
            centre=means[0],
            residuals=residuals[0],
            leverages=own_leverages,
            shares_left=np.maximum(1 - removed / (self._sums_of_squares + TINY), 0),
            covariance=np.sum([each.T @ each for each in residuals], 0) / max(self.dof, 1),
            dof=self.dof,
        )

    @cached_property
    def _powers(self) -> Array:
        return np.reshape(self.terms, (len(self.terms), len(self.covered.names))).astype(int)

    @cached_property
    def _of_rigs(self) -> list[Array]:
        """φ of each one's runs."""
        return [self.covered.terms(rig.conditions, self._powers) for rig in self.rigs]

    @cached_property
    def _regressors(self) -> Array:
        return _about_their_means(self._of_rigs)

    @cached_property
    def _pseudo_inverse(self) -> Array:
        return np.linalg.pinv(self._regressors)

    @cached_property
    def _plain_residuals(self) -> Array:
        faults = _about_their_means([rig.faults for rig in self.rigs])
        return np.asarray(faults - self._regressors @ (self._pseudo_inverse @ faults))

    @cached_property
    def _sums_of_squares(self) -> Array:
        return np.sum(self._plain_residuals**2, axis=0)


def _about_their_means(of_rigs: Sequence[Array]) -> Array:
    return np.vstack([rows - rows.mean(0) for rows in of_rigs])
