"""Limits as one convex set of periodic inputs ``(inputs, period)``, and the usual signals in it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.optimize import minimize

from aemf.base.errors import AemfError, quoted
from aemf.base.types import TINY, TINY_ROOT, Array
from aemf.design import limits as lim
from aemf.models.ports import Ports

#: Relative room for rounding at the edge of a limit.
_ROUNDING = 1e-12
#: Limits that their centre fills to within this share leave no room for a signal.
_NO_ROOM = 1e-7
#: A centre that fills more than this share of a limit is worth improving.
_CRAMPED = 0.5
#: A direction that can be followed this far meets no limit, because it is zero.
_ENDLESS = 1e290

#: How many frequencies are tried for the sine, and how many bandwidths for the others.
_FREQUENCIES, _BANDWIDTHS = 48, 12
#: A signal of unit size that its band cuts down to this was all outside it.
_BIN_ROUNDING = 1e-9


@dataclass(frozen=True)
class Bound:
    """``F u − middle`` lies in the unit box, or its mean square over time, summed, is within 1."""

    source: lim.Limit
    gain: Array  # F: (rows, inputs) if static, else (frequencies, rows, inputs)
    middle: Array
    box: bool

    def linear(self, inputs: Array) -> Array:
        """``F u``."""
        return self.gain @ inputs if self.gain.ndim == 2 else filtered(self.gain, inputs)

    def adjoint(self, values: Array) -> Array:
        """``Fᵀ v``."""
        if self.gain.ndim == 2:
            return self.gain.T @ values
        return filtered(self.gain.conj().swapaxes(1, 2), values)

    def reach(self, centre: Array, direction: Array) -> float:
        """How far one can go from the constant `centre` along `direction`."""
        start, step = (self.static @ centre - self.middle)[:, None], self.linear(direction)
        if self.box:
            room = np.where(step > 0, 1 - start, 1 + start)
            return float((room / np.maximum(np.abs(step), TINY)).min())
        a, b, c = (step**2).mean(1).sum(), (start * step).mean(1).sum(), (start**2).sum() - 1
        return float((np.sqrt(b * b - a * c) - b) / a) if a > 0 else np.inf

    @property
    def static(self) -> Array:
        """F at frequency 0."""
        return self.gain if self.gain.ndim == 2 else self.gain[0].real


def filtered(gain: Array, signals: Array) -> Array:
    """Periodic signals ``(..., inputs, period)`` through a frequency response."""
    return fft.irfft(np.einsum("kru,...uk->...rk", gain, fft.rfft(signals)), signals.shape[-1])


def output_bounds(
    limit: lim.OutputLimit, gain: Array, labels: tuple[str, ...], period: int
) -> list[Bound]:
    """On the signal from which `gain` leads to the outputs."""
    found = []
    if limit.amplitude is not None:
        found += _boxes(limit, gain, lim.levels(limit.amplitude, limit, labels))
    if limit.energy is not None:
        found += _balls(limit, gain, lim.levels(limit.energy, limit, labels) / period)
    return found


def _boxes(limit: lim.Limit, gain: Array, half: Array, middle: Array | float = 0.0) -> list[Bound]:
    rows = np.isfinite(half) & (half > 0)
    if not rows.any():
        return []
    middle = (middle + np.zeros(len(half)))[rows] / half[rows]
    return [Bound(limit, gain[..., rows, :] / half[rows, None], middle, box=True)]


def _balls(limit: lim.Limit, gain: Array, mean_squares: Array) -> list[Bound]:
    return [
        Bound(limit, gain[..., [i], :] / np.sqrt(most), np.zeros(1), box=False)
        for i, most in enumerate(mean_squares)
        if 0 < most < np.inf
    ]


class Constraints:
    """The inputs that meet all limits. Inputs held at zero are left out: see `used`.

    `outputs` holds the frequency response of each plant on which output limits must hold.

    Attributes
    ----------
    used : which of the plant's inputs take part
    allowed : which frequencies may appear
    centre : a constant input well inside every bound
    scale : a typical allowed size of each input
    """

    def __init__(
        self,
        limits: lim.Limits,
        ports: Ports,
        *,
        period: int,
        dt: float,
        outputs: Sequence[Array] = (),
    ) -> None:
        self.limits, self.period = lim.as_list(limits), period
        self._ports, self._dt, self._outputs = ports, dt, outputs
        self.used = np.ones(len(ports.inputs), bool)
        bounds = [bound for limit in self.limits for bound in self._bounds(limit)]
        self.bounds = [replace(bound, gain=bound.gain[..., self.used]) for bound in bounds]
        self.allowed = self._frequencies(self.limits)
        centre = self._centre(self.limits)
        if centre is None or not self.used.any():
            culprits = list(self.limits)
            for limit in self.limits if self.used.any() else []:
                others = [other for other in culprits if other is not limit]
                culprits = others if self._centre(others) is None else culprits
            raise AemfError(
                f"These limits contradict each other, or leave no room for a signal at period "
                f"{period}: {', '.join(map(repr, culprits))}. Relax or remove one."
            )
        self.centre = centre
        self._stiffness = self._quadratic_form()
        self.scale = 1 / np.sqrt(np.median(np.einsum("kuu->ku", self._stiffness).real, 0))

    def shaping(self, power: float) -> Array:
        """For power 1, the filter after which white noise loads the limits evenly; −1 undoes it."""
        values, vectors = np.linalg.eigh(self._stiffness * np.outer(self.scale, self.scale))
        roots = (vectors * values[:, None] ** (-power / 2)) @ vectors.conj().swapaxes(1, 2)
        gain = np.zeros((len(self.allowed), *roots.shape[1:]), roots.dtype)
        gain[self.allowed] = self.scale[:, None] * roots if power > 0 else roots / self.scale
        return gain

    def project(self, inputs: Array) -> Array:
        """The inputs without their forbidden frequencies."""
        return (
            inputs
            if self.allowed.all()
            else fft.irfft(fft.rfft(inputs) * self.allowed, self.period)
        )

    def stretched(self, direction: Array, most: float = np.inf) -> Array:
        """From the centre along `direction`, just short of the first limit or as far as `most`."""
        reach = min([bound.reach(self.centre, direction) for bound in self.bounds])
        reach = min(most, reach * (1 - _ROUNDING))
        return self.centre[:, None] + direction * (reach if reach < _ENDLESS else 0)

    def feasible(self, inputs: Array) -> Array:
        """The inputs, pulled toward the centre until they meet every limit."""
        if self.allowed.all() and all(
            isinstance(b.source, lim.AmplitudeLimit) for b in self.bounds
        ):
            return np.clip(inputs, *(edge[:, None] for edge in self.box()))
        return self.stretched(self.project(inputs) - self.centre[:, None], 1.0)

    def expand(self, inputs: Array) -> Array:
        """A row for every input of the plant."""
        result = np.zeros((len(self.used), self.period))
        result[self.used] = inputs
        return result

    def box(self) -> tuple[Array, Array]:
        """The amplitude limits of each input, all combined."""
        lower, upper = np.full(len(self.used), -np.inf), np.full(len(self.used), np.inf)
        for limit in self.limits:
            if isinstance(limit, lim.AmplitudeLimit):
                low, high = self._amplitudes(limit)
                lower, upper = np.fmax(lower, low), np.fmin(upper, high)
        return lower[self.used], upper[self.used]

    def _amplitudes(self, limit: lim.AmplitudeLimit) -> list[Array]:
        return [
            lim.levels(v, limit, self._ports.inputs, np.nan) for v in (limit.lower, limit.upper)
        ]

    def _bounds(self, limit: lim.Limit) -> list[Bound]:
        inputs, eye = self._ports.inputs, np.eye(len(self._ports.inputs))
        if isinstance(limit, lim.EnergyLimit):
            energy = lim.levels(limit.energy, limit, inputs)
            self.used &= energy > 0
            return _balls(limit, eye, energy / self.period)
        if isinstance(limit, lim.TotalEnergyLimit):
            return [
                Bound(
                    limit, eye * np.sqrt(self.period / limit.energy), np.zeros(len(eye)), box=False
                )
            ]
        if isinstance(limit, lim.AmplitudeLimit):
            low, high = self._amplitudes(limit)
            unused = (low == 0) & (high == 0)
            if ((low >= high) & ~unused).any() or (np.isnan(low) != np.isnan(high)).any():
                raise AemfError(
                    f"{limit}: each input needs both bounds, the lower below the upper."
                )
            self.used &= ~unused
            return _boxes(limit, eye, (high - low) / 2, (high + low) / 2)
        if isinstance(limit, lim.SlewLimit):
            rate = lim.levels(limit.rate, limit, inputs)
            if not rate.all():
                raise AemfError(f"{limit}: the rate must be positive.")
            change = 1 - np.exp(-2j * np.pi * fft.rfftfreq(self.period))
            return _boxes(limit, change[:, None, None] * eye, rate * self._dt)
        if isinstance(limit, lim.OutputLimit):
            return [
                bound
                for response in self._outputs
                for bound in output_bounds(limit, response, self._ports.outputs, self.period)
            ]
        return []

    def _frequencies(self, limits: list[lim.Limit]) -> Array:
        omega = 2 * np.pi * fft.rfftfreq(self.period, self._dt)
        allowed = np.ones(len(omega), bool)
        for limit in limits:
            if isinstance(limit, lim.BandLimit):
                inside = (omega >= limit.low * (1 - _ROUNDING)) & (
                    omega <= limit.high * (1 + _ROUNDING)
                )
                allowed &= inside | ((omega == 0) & limit.allow_mean)
            allowed[0] &= not isinstance(limit, lim.ZeroMean)
        return allowed

    def _centre(self, limits: list[lim.Limit]) -> Array | None:
        """The mean of any input that meets the limits meets them too, so a constant decides."""
        allowed, centre = self._frequencies(limits), np.zeros(self.used.sum())
        bounds = [bound for bound in self.bounds if any(bound.source is limit for limit in limits)]
        if not any(bound.middle.any() for bound in bounds):
            return centre if allowed.any() else None
        unit = 1 / np.maximum(
            np.abs(np.vstack([bound.static for bound in bounds])).max(0), TINY_ROOT
        )

        def usage(x: Array) -> Array:
            squares = [(bound.static @ (x * unit) - bound.middle) ** 2 for bound in bounds]
            return np.concatenate([s if b.box else [s.sum()] for s, b in zip(squares, bounds)])

        if allowed[0]:
            middles = np.concatenate([bound.middle for bound in bounds])
            start = np.linalg.lstsq(
                np.vstack([b.static for b in bounds]) * unit, middles, rcond=None
            )[0]
            centre = start
            if usage(start).max() > _CRAMPED:
                centre = minimize(
                    lambda v: v[-1],
                    np.r_[start, usage(start).max()],
                    constraints={"type": "ineq", "fun": lambda v: v[-1] - usage(v[:-1])},
                    method="SLSQP",
                    tol=_ROUNDING,
                ).x[:-1]
        return centre * unit if allowed.any() and usage(centre).max() < 1 - _NO_ROOM else None

    def _quadratic_form(self) -> Array:
        """All bounds summed, at each allowed frequency; refuse a direction that is free."""
        shape = (len(self.allowed), self.used.sum(), self.used.sum())
        total = sum((b.gain.conj().swapaxes(-1, -2) @ b.gain for b in self.bounds), np.zeros(shape))
        total = total[self.allowed]
        weights = np.einsum("kuu->ku", total).real
        norms = np.sqrt(np.maximum(weights, TINY))
        least = np.linalg.eigvalsh(total / norms[:, None] / norms[:, :, None])[:, 0]
        if (least < _ROUNDING).any() or (weights < _ROUNDING**2 * weights.max(0)).any():
            names = [name for name, used in zip(self._ports.inputs, self.used) if used]
            free = [name for name, weight in zip(names, weights.min(0)) if not weight] or names
            raise AemfError(
                f"The limits {self.limits} leave {quoted(free)} unbounded at some frequency, so no "
                "input is best. Add an EnergyLimit or an AmplitudeLimit."
            )
        return total


def usual_signals(
    constraints: Constraints, rng: np.random.Generator, thinning: int = 1
) -> dict[str, list[Array]]:
    """Some sines, multisines, chirps and random binary signals, ``(used inputs, period)``.

    With `thinning`, there are that many times fewer.
    """
    period, inputs = constraints.period, len(constraints.scale)
    bins = np.flatnonzero(constraints.allowed[1:]) + 1
    bins = bins if len(bins) else np.zeros(1, int)
    time, channel = np.arange(period) / period, np.arange(inputs)[:, None] / inputs

    def choices(most: int) -> Array:
        return bins[np.unique(np.geomspace(1, len(bins), most // thinning).round().astype(int)) - 1]

    def delayed(signal: Array) -> Array:
        return np.array([np.roll(signal, int(share * period)) for share in channel[:, 0]])

    def sines() -> Iterator[Array]:
        return (np.cos(2 * np.pi * k * time + np.pi * channel) for k in choices(_FREQUENCIES))

    def multisines() -> Iterator[Array]:  # flat up to a top frequency, with Schroeder's phases
        for top in choices(_BANDWIDTHS):
            spectrum, lines = np.zeros(period // 2 + 1, complex), bins[bins <= top]
            spectrum[lines] = np.exp(-1j * np.pi * np.arange(len(lines)) ** 2 / len(lines))
            yield delayed(fft.irfft(spectrum, period))

    def chirps() -> Iterator[Array]:  # a whole number of cycles, so that the period joins up
        for top in choices(_BANDWIDTHS):
            sweep = (top - bins[0] + 1) // 2
            yield delayed(np.sin(2 * np.pi * (bins[0] * time + sweep * time**2)))

    def binaries() -> Iterator[Array]:
        for hold in np.unique(
            np.geomspace(1, max(1, period // 4), _BANDWIDTHS // thinning).round().astype(int)
        ):
            yield np.repeat(rng.choice([-1.0, 1.0], (inputs, period)), hold, 1)[:, :period]

    def fitted(signal: Array) -> Array:
        signal, centre = constraints.project(signal), constraints.centre[:, None]
        signal = np.where(np.abs(signal).max(1, keepdims=True) > _BIN_ROUNDING, signal, 0.0)
        alone = [constraints.stretched(signal * row[:, None]) - centre for row in np.eye(inputs)]
        return constraints.stretched(np.sum(alone, 0))

    families = {"sine": sines, "multisine": multisines, "chirp": chirps, "binary": binaries}
    return {name: list(map(fitted, family())) for name, family in families.items()}
