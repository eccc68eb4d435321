"""One record's regression ``r ≈ E δ``, where some causes have some sizes.

Arrays are ``(..., channels, rows)`` over the whole record, and 0 where a channel has no value.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from aemf.base.types import TINY, Array
from aemf.fit.causes.candidates import Candidate, CandidateTable, Cause, error_derivative, error_of
from aemf.likelihood.choice import likelihood_of
from aemf.likelihood.interface import Likelihood
from aemf.likelihood.linearization import Linearization
from aemf.likelihood.run import Run
from aemf.likelihood.warm_start import WarmStart


class NoisePath(NamedTuple):
    """From a sensor's noise to the residual: T(ω), at the frequencies of some rows.

    With λ times its variance added, the residual's spectrum is ``Φ = I + λ T T*``.
    """

    direction: Array  # T / ‖T‖, (channels, frequencies)
    power: Array  # ‖T‖²
    rows: int

    def along(self, signals: Array) -> Array:
        """The spectrum of the part of some signals that this noise could have caused."""
        return np.sum(self.direction.conj() * fft.rfft(signals, norm="ortho"), axis=-2)

    def whitened(self, signals: Array, added_variance: float) -> Array:
        """Times ``Φ^(−½)``."""
        removed = self.along(signals) * (1 - (1 + added_variance * self.power) ** -0.5)
        return signals - fft.irfft(self.direction * removed[..., None, :], self.rows, norm="ortho")

    def log_det(self, added_variance: float) -> float:
        """``Σ log det Φ``. Whittle's likelihood adds it to the cost."""
        return self.total(np.log1p(added_variance * self.power))

    def total(self, values: Array) -> float:
        """Over all frequencies. Each but the lowest and the highest stands for its negative too."""
        return float(values.sum() + values[1 : (self.rows + 1) // 2].sum())


class RecordRegression:
    """`values` are the healthy rig's in this record. The causes' sizes come on top of them."""

    def __init__(
        self,
        candidates: CandidateTable,
        likelihood: Likelihood,
        values: Array,
        sizes: dict[Cause, float],
        warm: WarmStart = (),
    ) -> None:
        self.candidates, self.sizes, (self.run,) = candidates, sizes, likelihood.runs
        self._healthy, self.values = values, values.copy()
        #: Of its own causes, which every step asks for.
        self._columns: dict[Cause, Array] = {}
        for cause, size in sizes.items():
            if self._is_a_value(cause):
                mean = size * cause.profile(len(self.run)).mean()
                self.values[cause.candidate.place] += mean * self._unit(cause.candidate)
        corrected, place = self._corrected(), candidates.in_likelihood
        if corrected.missing_count > self.run.missing_count:
            likelihood = likelihood_of(likelihood.scheme, [corrected])
        self.linearization: Linearization = likelihood.with_runs([corrected]).linearize(
            candidates.signs * self.values[place], warm
        )

    @cached_property
    def residual(self) -> Array:
        """The likelihood has a parameter that varies at its mean. The rest is of first order."""
        residual = self._of_likelihood[-1].copy()
        for cause, size in self.sizes.items():
            if cause.is_of_first_order:
                at_its_mean = self._column(cause.candidate) * cause.profile(len(self.run)).mean()
                residual -= size * (self.columns([cause])[0] - at_its_mean)
        if (moves := self.run.healthy_moves) is not None:
            places = range(self.candidates.in_model.start, self.candidates.in_model.stop)
            residual -= self._along(places[: len(moves)], moves).sum(0)
        return residual

    @cached_property
    def is_known(self) -> Array:
        """Where the residual has a value."""
        of_segments = [~np.isnan(residual[None]) for residual in self.linearization.residuals]
        return self._over_the_rows(of_segments, 1)[0] > 0

    @cached_property
    def healthy_columns(self) -> Array:
        """The regressor of each of the healthy `values`."""
        signs, rest = self.candidates.signs, self.candidates.in_likelihood.stop
        causes = [Cause(candidate) for candidate in self.candidates.constants[rest:]]
        derivatives = [
            error_derivative(x, self.run, size) for x, size in zip(causes, self.values[rest:])
        ]
        of_log = self.responses([x.candidate.signal for x in causes], derivatives)
        columns = np.concatenate([signs[:, None, None] * self._of_likelihood[:-1], of_log])
        for cause, size in self.sizes.items():
            if self.candidates.is_relative(cause.candidate) and self._is_a_value(cause):
                columns[cause.candidate.place] *= 1 + size * cause.profile(len(self.run))
        return columns

    def columns(self, causes: Sequence[Cause]) -> Array:
        """The regressor of each one's size."""
        new = [cause for cause in causes if cause not in self._columns]
        in_the_model = [cause for cause in new if cause.is_of_first_order]
        in_the_log = [cause for cause in new if not self._is_a_value(cause)]
        derivatives = [error_derivative(cause, self.run, 0.0) for cause in in_the_log]
        found = dict(
            zip(in_the_log, self.responses([x.candidate.signal for x in in_the_log], derivatives))
        )
        found |= dict(zip(in_the_model, self._varying(in_the_model)))
        self._columns |= {
            cause: column.copy() for cause, column in found.items() if cause in self.sizes
        }
        found |= self._columns
        columns = [found[x] if x in found else self._column(x.candidate) for x in causes]
        return np.reshape(columns, (len(causes), *self.is_known.shape))

    def responses(self, signals: Sequence[int], errors: Sequence[Array]) -> Array:
        """What each error, in the log of its own signal, adds to the residual."""
        if not signals:
            return np.zeros((0, *self.is_known.shape))
        return self._whitened(self._plain_responses(signals, errors))

    def noise_path(self, sensor: int, rows: int) -> NoisePath:
        """By the response to one reading's error. A nonlinear plant's is taken as typical."""
        counted = ~(self.run.lost_outputs | self.run.wrong)[sensor]
        first = len(counted) // 4 + int(counted[len(counted) // 4 :].argmax())
        response = self._plain_responses([sensor], [np.arange(len(counted)) == first])[0, :, first:]
        spectrum = fft.rfft(response, rows)
        sizes = np.linalg.norm(spectrum, axis=0) + TINY
        noise_std = self.candidates.scheme.sensor_noise_std[sensor] or 1 / sizes.mean()
        return NoisePath(spectrum / sizes, (noise_std * sizes) ** 2, rows)

    @property
    def noise_log_det(self) -> float:
        """What noisy sensors add to ``log det S``."""
        return sum(path.log_det(cause.added_variance) for cause, path in self._noise_paths.items())

    def _is_a_value(self, cause: Cause) -> bool:
        return cause.is_of_first_order or (cause.is_constant and cause.candidate.place is not None)

    def _unit(self, candidate: Candidate) -> float:
        """A relative size is a share of what the healthy rig has in this record."""
        is_relative = self.candidates.is_relative(candidate)
        return 1 + float(self._healthy[candidate.place]) if is_relative else 1.0

    def _column(self, candidate: Candidate) -> Array:
        if candidate.is_in_the_model:
            return self._unit(candidate) * self._of_likelihood[candidate.place]
        return self.healthy_columns[candidate.place]

    def _varying(self, causes: Sequence[Cause]) -> Array:
        if not causes:
            return np.zeros(0)
        places = [cause.candidate.place or 0 for cause in causes]
        profiles = np.array([x.profile(len(self.run)) * self._unit(x.candidate) for x in causes])
        return self._along(places, profiles)

    def _along(self, places: Sequence[int], profiles: Array) -> Array:
        """The effects of the likelihood's parameters at these places, if they vary so."""
        segments = self.linearization.runs[0].varying_regressors(places, profiles)
        return self._whitened(self._over_the_rows(segments, len(places)))

    def _corrected(self) -> Run:
        """The run without the errors of its log, and without a stuck sensor's readings."""
        run, rest = self.run, self.candidates.in_likelihood.stop
        errors = dict(
            zip(map(Cause, self.candidates.constants[rest:]), self.values[rest:].tolist())
        )
        errors |= {cause: x for cause, x in self.sizes.items() if not self._is_a_value(cause)}
        logged, left_out = list(run.logged), run.wrong.copy()
        for cause, size in errors.items():
            signal = cause.candidate.signal
            if cause.has_size:
                logged[signal] = logged[signal] - error_of(cause, run, size)
            elif cause.candidate.kind == "stuck":
                left_out[signal, cause.start : cause.stop] = True
        return replace(run, logged=logged, inputs=logged[run.output_count :]).without(left_out)

    @cached_property
    def _of_likelihood(self) -> Array:
        segments = [segment.columns for segment in self.linearization.innovations]
        return self._whitened(self._over_the_rows(segments, len(self.candidates.signs) + 1))

    def _plain_responses(self, signals: Sequence[int], errors: Sequence[Array]) -> Array:
        of_all = np.zeros((len(signals), len(self.run.logged), len(self.run)))
        of_all[np.arange(len(signals)), signals] = errors
        return self._over_the_rows(self.linearization.runs[0].responses(of_all), len(signals))

    def _over_the_rows(self, segments: list[Array], count: int) -> Array:
        whole = np.zeros((count, segments[0].shape[1] if segments else 1, len(self.run)))
        for segment, values in zip(self.linearization.runs[0].segments, segments):
            np.copyto(whole[..., segment.rows], values, where=~np.isnan(values))
        return whole

    @cached_property
    def _noise_paths(self) -> dict[Cause, NoisePath]:
        noisy = [cause for cause in self.sizes if cause.candidate.kind == "noise"]
        return {x: self.noise_path(x.candidate.signal, len(self.run) - x.start) for x in noisy}

    def _whitened(self, signals: Array) -> Array:
        for cause, path in self._noise_paths.items():
            noisy = signals[..., cause.start :]
            noisy[:] = path.whitened(noisy, cause.added_variance) * self.is_known[:, cause.start :]
        return signals
