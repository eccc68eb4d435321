"""From records to an `Estimate`: check that the data suffices, fit, and size the errors."""

from typing import Any

import numpy as np

from aemf.base.checks import Array
from aemf.base.errors import AemfError, IdentifiabilityError, quoted
from aemf.estimation import colour
from aemf.estimation.diagnosis import Evidence
from aemf.estimation.estimate import Estimate
from aemf.estimation.fit import (
    HOPELESS,
    MOST_LEVEL,
    RESOLUTION,
    Fit,
    descend,
    evaluate,
    shoot,
    split,
)
from aemf.estimation.signals import Signals
from aemf.generators.scheme import Scheme
from aemf.model.identifiability import combinations, describe

_SIGNIFICANCE = 1e-3
_MORE_INPUT = (
    "Drive every input with a richer signal (InputDesigner makes one), or list fewer faults."
)


def fit_records(scheme: Scheme, given: Any) -> Estimate:
    """See `FaultEstimator.estimate`."""
    several = isinstance(given, list | tuple)
    if several and not given:
        raise AemfError("The list of records is empty. Give at least one Record.")
    records = [
        Signals.of(record, scheme, f"records[{i}]" if several else "record")
        for i, record in enumerate(given if several else [given])
    ]
    if len({signals.analog for signals in records}) > 1:
        raise AemfError(
            "Only some records come from this estimator's analog filters. Use one kind."
        )
    scheme.require_identifiable()
    start, nominal = np.zeros(len(scheme.unknowns)), scheme.nominal(records[0].analog)
    segments = [s for signals in records for s in split(signals, nominal, scheme.system._sizes.y)]
    if not segments:
        raise AemfError("Every output sample is missing, so there is nothing to estimate from.")
    first = evaluate(scheme, segments, start)
    _require_excitation(scheme, first)
    if (first.white_errors * scheme.scales > 0.01).any():
        _require_excitation(scheme, evaluate(scheme, segments, start, sceptical=True))
    fit, path, converged = descend(scheme, segments, first)
    coloured = not fit.negligible and fit.whiteness < _SIGNIFICANCE
    if first.filters.white and (coloured or not converged):
        try:
            other = descend(
                scheme, segments, evaluate(scheme, segments, shoot(scheme, records, first))
            )
            if other[0].level < 0.98 * fit.level or (
                other[2] > converged and other[0].level < 1.01 * fit.level
            ):
                fit, path, converged = other[0], [start, *other[1]], other[2]
        except AemfError:
            pass  # the first fit stands, with its own warnings
    if converged:
        _require_excitation(scheme, fit)
    return _result(scheme, records, segments, fit, path, converged)


def _require_excitation(scheme: Scheme, fit: Fit) -> None:
    names, R = np.array(scheme.unknowns.names), fit.system[:, :-1]
    if fit.dof < 2:
        used = sum(piece.shape[2] for piece in fit.pieces)
        needed = used + int(np.ceil((2 - fit.dof) / fit.filters.channels))
        raise AemfError(
            f"The data is too short: {used} usable samples, where the initial state and the "
            f"faults need at least {needed}. Record for longer."
        )
    energy = (R**2).sum(0)
    dead = energy <= np.maximum(
        (RESOLUTION * scheme.scales) ** 2 * fit.size, 1e-18 * fit.raw_energy
    )
    if dead.any():
        raise _unexcited([*names[dead]])
    groups = combinations(R, [*names], 1e-8)
    if groups:
        raise _confounded(groups)


def _unexcited(names: list[str], how: str = "") -> IdentifiabilityError:
    message = f"Nothing in the data excites {quoted(names)}{how}: unexcited. {_MORE_INPUT}"
    return IdentifiabilityError(message, map(str, names))


def _confounded(groups: list[dict[str, float]], how: str = "") -> IdentifiabilityError:
    lost = list(dict.fromkeys(str(name) for group in groups for name in group))
    return IdentifiabilityError(
        f"This data does not excite {quoted(lost)} enough, so they cannot be told apart: "
        f"{describe(groups[0])} leaves no trace{how}. {_MORE_INPUT}",
        lost,
    )


def _covariance(scheme: Scheme, fit: Fit, coloured: bool, uneven: bool) -> tuple[Array, Array]:
    """The covariance, and the bias that noise in the regressors causes."""
    filters, R, names = fit.filters, fit.system[:, :-1], scheme.unknowns.names
    inverse = np.linalg.inv(R)
    # All below is in coordinates where the regressors' Gramian is the identity.
    variance = fit.variance
    scores = variance * np.eye(len(R))
    if coloured or uneven:
        used = sum(piece[-1].size for piece in fit.pieces)
        found = colour.score_covariance(fit.pieces, coloured=coloured) * used / max(fit.dof, 1)
        seen = fit.factor[:-1, :-1] @ inverse  # the rest is the log-determinant's share
        scores = inverse.T @ found @ inverse + variance * (np.eye(len(R)) - seen.T @ seen)
        scores += RESOLUTION**2 * fit.size / max(fit.dof, 1) * np.eye(len(R))
    if fit.negligible and coloured and filters.white:
        # An error of method never averages out.
        scores = scores + variance * fit.dof * np.eye(len(R))
    products = filters.noise_products(
        min(2048, max(piece.shape[2] for piece in fit.pieces)), denoised=not filters.modulations
    )
    if products is None:
        return inverse @ scores @ inverse.T, np.zeros(len(R))
    # Noise in the regressors adds to their Gramian, but tells nothing.
    products = products * fit.samples * (min(fit.level, MOST_LEVEL) if coloured else fit.level)
    shares, directions = np.linalg.eigh(inverse.T @ products[:, :-1] @ inverse)
    if shares[-1] > 0.7:
        weights = inverse @ directions[:, -1]
        parts = np.abs(weights) * np.linalg.norm(R, axis=0)
        top = weights[np.abs(weights).argmax()]
        group = {
            n: float(w / top) for n, w, x in zip(names, weights, parts) if x > 0.1 * parts.max()
        }
        how = " above the noise"
        raise _confounded([group], how) if len(group) > 1 else _unexcited(list(group), how)
    gain = inverse @ (directions / (1 - shares)) @ directions.T
    bias = gain @ inverse.T @ (products @ np.r_[-fit.values, 1]) * (not filters.white)
    return gain @ scores @ gain.T + np.outer(bias, bias), bias


def _result(
    scheme: Scheme,
    records: list[Signals],
    segments: Any,
    fit: Fit,
    path: list[Array],
    converged: bool,
) -> Estimate:
    unknowns, system, filters = scheme.unknowns, scheme.system, fit.filters
    residuals = [piece[-1].copy() for piece in fit.pieces]
    coloured = fit.whiteness < _SIGNIFICANCE or not filters.white
    uneven = filters.even and colour.evenness(residuals) < _SIGNIFICANCE
    covariance, bias = _covariance(scheme, fit, coloured, uneven)
    stderr = np.sqrt(np.diag(covariance))
    hopeless = stderr * scheme.scales > HOPELESS
    if converged and hopeless.any():
        raise _unexcited([n for n, h in zip(unknowns.names, hopeless) if h], " above the noise")
    values = fit.values + fit.step(0.0) * converged

    notes = []
    if not converged:
        notes.append(
            "The fit did not converge, so these values are not to be trusted. Start from a model "
            "nearer the plant, list fewer faults, or excite it more."
        )
    quiet = fit.negligible
    if coloured and not quiet:
        factor = stderr / fit.white_errors
        notes.append(
            "The residual is coloured, not white; the standard errors allow for it "
            f"({factor.min():.2g} to {factor.max():.2g} times those for white noise)."
        )
    if uneven and not quiet:
        notes.append(
            "The outputs' noise is not in the stated proportions; the standard errors allow for "
            "it. Correct noise_std for a sharper estimate."
        )
    if (np.abs(bias) > 0.3 * stderr).any():
        notes.append(
            "Noise in the regressors biases this method; the standard errors include that bias. "
            'method="optimal" is free of it.'
        )
    lost = sum(int(s.missing.any(0).sum()) for s in records if s.missing is not None)
    notes += [f"{lost} samples had missing values, which were treated as unknown."] * bool(lost)

    first, parameters = len(unknowns.offsets), None
    if system._nominal is not None and not unknowns.varying:
        parameters = system._nominal * (1 + system._origin + values[first:]), system._nominal
    inputs = [np.reshape([row[a:b] for row in s.inputs], (-1, b - a)) for s, a, b in segments]
    direct = bool(system._plant().D[:, : system._sizes.u].any())
    evidence = Evidence(residuals, inputs, direct, filters.colour, fit.whiteness, fit.dof, quiet)
    return Estimate(
        names=unknowns.coefficient_names,
        faults=values[first:],
        covariance=covariance[first:, first:],
        converged=converged,
        coloured=coloured and not quiet,
        noise_level=float(np.sqrt(fit.level)),
        offsets={n: (float(b), float(s)) for n, b, s in zip(unknowns.offsets, values, stderr)},
        iterates=np.array([*path[:-1], values] if len(path) > 1 else [*path, values]).T[first:],
        notes=tuple(notes),
        _physical=parameters,
        _unknowns=unknowns,
        _dt=scheme.dt,
        _evidence=evidence,
    )
