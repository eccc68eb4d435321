"""Set the kernel up for a plant and its baseline, and run it on screened samples."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from aemf.base.types import Array
from aemf.baseline.contents import Healthy, Peaks
from aemf.baseline.spread import rate_for_each
from aemf.generators.scheme import Scheme
from aemf.likelihood.run import Run
from aemf.monitor import kernel
from aemf.monitor.conditions import ConditionTrace, trace_of
from aemf.monitor.cusum import Bank
from aemf.monitor.kernel import Coefficients, KernelState, Switch
from aemf.monitor.residuals import HealthyResiduals, RowBatch, healthy_residuals
from aemf.monitor.screening import FIRST_SAMPLES, SampleScreen, SamplesOrGap
from aemf.monitor.usual import RunPrior
from aemf.monitor.window import fitted_values
from aemf.numerics.residuals import burg

#: Without a baseline, the factor on the thresholds of the tests for anything at all, which any flaw
#: of the model would else pass.
_WIDE_MARGIN = 2.0
#: A mean of this many standard deviations of the noise is then no change either.
_FLAWS = 1.5
#: A constant that is not listed may be this many standard deviations of the noise, at most.
MOST_CONSTANT = 5.0
#: An offset's prior has this many times the size of the first samples.
_DIFFUSE = 1e3
#: The chance that a healthy run lies beyond the limits of its parameters: at least and at most.
_LEAST_BEYOND, _MOST_BEYOND = 1e-12, 0.01
#: A parameter in a denominator acts as ``f / (1 + f)``, which is followed down to this f.
_MOST_LOSS = 0.5
#: A run's own noise variance may be twice as far from 1 as the healthy runs' were, on a logarithmic
#: scale, and within these. A baseline without peaks allows so many times the worst of those.
_NOISE_VARIANCES, _MOST_NOISE = (0.4, 2.0), 4.0
#: The whitening's lags at most, the values that it needs, and the least variance that it takes.
_MOST_LAGS, _LEAST_TO_WHITEN, _LEAST_VARIANCE = 3, 32, 1e-4
#: No threshold is lower, however short the period; and this period gives no alarm.
_LEAST_THRESHOLD, _NEVER = 3.0, np.inf


class Detector:
    """Raises a false alarm once in `period` samples at most. Changes within `tolerance` raise none.

    Attributes
    ----------
    state : the kernel's; None until the first samples have come
    """

    def __init__(
        self, residuals: HealthyResiduals, healthy: Healthy | None, period: float, tolerance: Array
    ) -> None:
        self.residuals = residuals
        self._healthy, self._period, self._tolerance = healthy, period, tolerance
        self.state: KernelState | None = None

    def take(self, piece: SamplesOrGap, trace: ConditionTrace | None = None) -> list[Switch]:
        """The alarms that rise and clear in it."""
        switches, pieces = list[Switch](), [piece]
        while pieces:
            piece = pieces.pop()
            if not isinstance(piece, int) and piece.length > (most := self.residuals.at_once):
                pieces.append(piece.part(most))
                piece = piece.part(0, most)
            for batch in self.residuals.take(piece, trace):
                before = self.state.samples if self.state else 0
                switches += self.test(batch)
                if self.state and self.state.wants_restart:
                    pieces.append(self.residuals.restart(batch.first + self.state.samples - before))
                    break
        return switches

    def test(self, batch: RowBatch) -> list[Switch]:
        """One step of the kernel. Its first rows set it up."""
        if self.state is None:
            self.coefficients = self.coefficients_for(batch.rows)
            self.state = kernel.initial_state(self.coefficients)
        skipped = batch.first - self.state.samples  # the kernel does not count gaps
        self.state, switches = kernel.step(
            self.coefficients, self.state, batch.rows, batch.positions
        )
        return [Switch(max(sample + skipped, batch.known), is_up) for sample, is_up in switches]

    def coefficients_for(self, first_rows: Array) -> Coefficients:
        """Those rows only show how large the offsets may be."""
        parameters, channels = self.residuals.scheme.parameters, self.residuals.channels
        owners = [row.index for row in parameters.rows[parameters.faults]]
        bank = Bank(channels, len(owners), self.residuals.hop)
        peaks = None if self._healthy is None else self._healthy.peaks
        thresholds = np.maximum(bank.thresholds(self._period), _LEAST_THRESHOLD)
        tolerances = self._tolerance[owners] / (1 - np.minimum(self._tolerance[owners], _MOST_LOSS))
        if self._healthy is not None:  # a run's own parameters may have gone to the other edge
            tolerances *= 2
        return Coefficients(
            bank=bank,
            prior=self._prior(first_rows),
            tested=np.r_[:channels, channels + np.arange(len(parameters))[parameters.faults]],
            thresholds=thresholds if peaks else thresholds * _margins(bank),
            tolerances=np.r_[np.zeros(channels), tolerances] if tolerances.any() else None,
            allowances=np.r_[np.full(channels, 0 if peaks else _FLAWS), np.zeros(len(owners))],
            warm_up=0 if peaks else FIRST_SAMPLES,
            healthy_peaks=bank.for_each_test(*peaks[:3]) if peaks else np.zeros(len(bank)),
            healthy_samples=peaks.samples if peaks else 0,
            whitening=peaks.whitening if peaks else None,
        )

    def _prior(self, first_rows: Array) -> RunPrior:
        """Without a baseline the faults are known to be zero, and the noise may be anything."""
        scheme, channels, healthy = self.residuals.scheme, self.residuals.channels, self._healthy
        constants = np.full(channels, float(healthy is not None))
        scales = scheme.parameters.domain.scales[scheme.parameters.faults]
        offsets, most_offsets = self._offsets(first_rows)
        stds, limits = np.zeros((2, len(scales))) if healthy is None else self._faults(healthy)
        prior = RunPrior(
            stds=np.r_[constants, offsets, stds],
            limits=np.r_[MOST_CONSTANT * constants, most_offsets, limits],
            natural_sizes=np.r_[0 * constants, 0 * offsets, 1 / scales],
        )
        if healthy is None:
            return prior
        length, ratios = healthy.spread.run_length, healthy.noise_ratios
        least, most = np.clip(np.square([min(*ratios, 1), max(*ratios, 1)]), *_NOISE_VARIANCES)
        return prior._replace(
            inflation=healthy.spread.of_window(length).inflation,
            memory=length,
            variances=(least, most) if healthy.peaks else (1, _MOST_NOISE * max(ratios)),
            is_calibrated=healthy.peaks is not None,
        )

    def _offsets(self, first_rows: Array) -> tuple[Array, Array]:
        """How large they usually are, and at most.

        One that the user listed may be far beyond the first values, and beyond what would explain
        the first residuals. Any other is the noise of one reading.
        """
        parameters = self.residuals.scheme.parameters
        places = [row.index for row in parameters.rows[parameters.offsets]]
        sizes = np.abs(first_rows[..., self.residuals.channels :]).max((0, 1))
        effects = np.where(sizes > 0, sizes, np.inf)[parameters.offsets]
        stds = _DIFFUSE * (np.abs(self.residuals.first_values[places]) + (1 + sizes[-1]) / effects)
        listed = self.residuals.listed
        stds[listed:] = self.residuals.scheme.sensor_noise_std[places[listed:]]
        return stds, np.r_[np.inf * np.ones(listed), MOST_CONSTANT * stds[listed:]]

    def _faults(self, healthy: Healthy) -> tuple[Array, Array]:
        """How far a healthy run's usually are from the baseline, and how far at most."""
        spread, length = healthy.spread, healthy.spread.run_length
        window, within = spread.of_window(length), spread.within_runs.diagonal()
        rate = rate_for_each(
            np.clip(length / self._period, _LEAST_BEYOND, _MOST_BEYOND), len(within)
        )
        usual, limits = (
            spread.along_faults(within, window).margin(spread.quantiles(each, length, window.dof))
            for each in (_MOST_BEYOND, rate)
        )
        return usual / -special.ndtri(_MOST_BEYOND / 2), limits


def _margins(bank: Bank) -> Array:
    """Without healthy runs, only a gross change of the noise counts."""
    means, faults, variances = bank.by_kind(np.ones(len(bank)))
    return bank.for_each_test(_WIDE_MARGIN * means, faults, variances * [_WIDE_MARGIN, np.inf])


def peaks_in(scheme: Scheme, healthy: Healthy, runs: Sequence[Run], *, watching: bool) -> Peaks:
    """Each test's highest sum in the healthy runs, when each is watched as a new run would be."""
    watched = []
    for run in runs:
        residuals, trace = healthy_residuals(scheme), trace_of(run.record, healthy)
        pieces = SampleScreen(scheme, len(run), watching=watching).through(run)
        watched.append((residuals, [x for piece in pieces for x in residuals.take(piece, trace)]))
    channels, faults = residuals.channels, len(scheme.ports.faults)
    all_rows = [np.concatenate([x.rows for x in batches]) for _, batches in watched if batches]
    bank, whitening = Bank(channels, faults, residuals.hop), _whitening(all_rows, channels)
    highest, samples = np.zeros(len(bank)), 0
    healthy = healthy._replace(peaks=Peaks(*bank.by_kind(highest), 0, whitening))
    for residuals, batches in watched:
        detector = Detector(residuals, healthy, _NEVER, np.zeros(faults))
        for batch in batches:
            detector.test(batch)
        if detector.state is not None:
            highest = np.maximum(highest, kernel.peaks_of(detector.state))
            samples += detector.state.samples
    return Peaks(*bank.by_kind(highest), samples, whitening)


def _whitening(all_rows: list[Array], channels: int) -> Array:
    """By Burg's method and Schwarz's criterion, on what each run's own values leave."""
    whitening, left = np.zeros((channels, _MOST_LAGS + 1)), []
    for rows in all_rows:
        flat = rows.reshape(-1, rows.shape[2])[:, channels:]
        left.append(rows[..., channels:] @ np.r_[-fitted_values((flat.T @ flat)[None])[0], 1])
    for j, polynomial in enumerate(whitening):
        segments = [r[rows[:, j, j] > 0, j] for r, rows in zip(left, all_rows)]
        count, polynomial[0] = sum(map(len, segments)), 1
        if count > _LEAST_TO_WHITEN:
            found, variance = burg(segments, _MOST_LAGS, penalty=float(np.log(count)))
            polynomial[: len(found)] = found / np.sqrt(max(variance, _LEAST_VARIANCE))
    return whitening[:, : np.flatnonzero(whitening.any(0))[-1] + 1]
