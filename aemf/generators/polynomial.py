"""The paper's filters in the model's own time base: digital, or analog and ahead of the sampler.

A simulation integrates one bank with the plant: ``qᵏ z / d(q)`` for every signal and power, and
again for each signature times z. Any residual or regressor is a fixed mix of the bank's samples,
so the generators can be redesigned during a run (Remark 3.2) without touching the bank.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from aemf.base.checks import frozen
from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.data.record import Analog, Record, analog_of, with_analog
from aemf.generators.check import check_filter
from aemf.generators.filters import Filters, ResidualNoise
from aemf.generators.polynomial_design import (
    USE_OPTIMAL,
    Polynomials,
    choose_poles,
    design_polynomials,
)
from aemf.generators.public import Fraction, Generators, labelled_generators
from aemf.generators.scheme import FilterScheme, Problem, VaryingTerm
from aemf.models.interface import LinearModel
from aemf.models.parameters import Signature
from aemf.models.simulation import Experiment, Plants, Schedule, simulate
from aemf.numerics.lti import (
    LTI,
    balancing,
    blocks,
    response,
    series,
    stack,
    static,
    with_inputs_shown,
)
from aemf.numerics.norms import h2_norm, hinf_frobenius_norm
from aemf.numerics.polynomial import PolynomialMatrix, observer_form, padded, product
from aemf.numerics.sampling import sample

#: The regressors are exact algebra here, so a larger relative error means that digits were lost.
_MOST_REGRESSOR_ERROR = 1e-4
#: Where the filters are checked, in the s-plane and per sample: just right of the imaginary axis.
_CHECK_POINTS = np.geomspace(3e-3, 2.9, 9) * (0.01 + 1j)
#: Just above 1, so that this method's residual is never taken to be white.
_LEAST_SPECTRAL_PEAK = 1.001

#: The largest false fault that running the analog filters on samples may cause.
_TOLERATED = 5e-4
#: The inputs' spectrum is taken from this many stretches, of at most this many samples.
_STRETCHES, _STRETCH_SAMPLES = 16, 2**14


class ModulatedRow(NamedTuple):
    """A numerator that acts on the signals times a function of time."""

    unknown: int
    numerator: PolynomialMatrix
    signature: Signature


class PolynomialScheme(FilterScheme):
    """``N L / d`` and ``M / d`` for a discrete system.

    With `near`, N(q) is the one closest to that design's.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        poles: ArrayLike | None = None,
        degree: int | None = None,
        near: Polynomials | None = None,
    ) -> None:
        super().__init__(problem)
        self.polynomials = design = design_polynomials(self.model, degree, near)
        numerators = [design.NL, design.M, product(design.N, design.W)]
        numerators += [row.numerator for row in self._modulated(design)]
        needed = max(numerator.degree for numerator in numerators)
        second_order = [*design.F, *(J for row in design.J for J in row)]
        # One pole more than properness needs, so that noise does not pass straight through.
        wanted = max(needed + 1, *(matrix.degree for matrix in second_order))
        self.poles = choose_poles(poles, self.model, needed=needed, wanted=wanted)
        zero_frequency = 1 if self.ports.dt else 0
        #: The leading coefficient of d(q), which gives it unit static gain.
        self.gain = float(1 / np.prod(zero_frequency - self.poles).real)
        self._check(design, self.model)

    @property
    def denominator(self) -> PolynomialMatrix:
        """d(q)."""
        ascending = np.atleast_1d(np.poly(self.poles).real)[::-1]
        return PolynomialMatrix(self.gain * ascending[:, None, None])

    def over_d(self, row: PolynomialMatrix) -> LTI:
        """A row over d(q), in the system's time base. Every row gets the same A and C."""
        if row.degree > len(self.poles):
            raise AemfError(
                f"The filters have degree {row.degree} here, and d(q) only {len(self.poles)} "
                "poles. Give more poles."
            )
        system = LTI(*observer_form(row, self.poles, self.gain))
        return system.rescaled(balancing(system.A))

    def held(self, system: LTI) -> LTI:
        """A filter of the system's time base, from held samples to samples."""
        return system

    def filters(
        self, point: Array, *, analog: bool = False, memory: float | None = None
    ) -> Filters:
        design = self._design(point)
        varying = [
            VaryingTerm(row.unknown, as_term(self._on_samples(row.numerator)), row.signature)
            for row in self._modulated(design)
        ]
        return self._assemble(
            self._on_samples(design.NL),
            fault_terms(design, self._on_samples),
            varying,
            point=point,
            noise=self._residual_noise(design, sensor_noise=static(self._sensor_noise())),
        )

    def generators(self) -> Generators:
        design, each = self.polynomials, np.eye(len(self.ports.faults))
        A, B, C, D = stack([self.over_d(design.M[i]) for i in range(len(each))])
        return labelled_generators(
            residual=self.over_d(design.NL),
            regressors=LTI(np.kron(each, A[0]), np.vstack(list(B)), np.kron(each, C[0]), D[:, 0]),
            ports=self.ports,
            dt=self.ports.dt,
            fraction=Fraction(design, self.denominator),
        )

    def at(self, faults: Array) -> Self:
        return type(self)(self._problem_at(faults), poles=self.poles, near=self.polynomials)

    def _design(self, point: Array) -> Polynomials:
        faults = point[self.parameters.faults]
        if not faults.any():
            return self.polynomials
        model = self.model.at(faults)
        design = design_polynomials(model, near=self.polynomials)
        self._check(design, model)
        return design

    def _modulated(self, design: Polynomials) -> list[ModulatedRow]:
        """``N φ G`` with φ moved to the right (Section 3.3)."""
        rows, discrete = [], bool(self.ports.dt)
        for unknown, fault, signature in self.parameters.varying:
            for k, G in enumerate(design.G[fault].commute(discrete=discrete)):
                if discrete:
                    moved = replace(signature, shift=-k * self.dt)
                else:
                    moved = replace(signature, derivative=k, step=self.dt / 2)
                rows.append(ModulatedRow(unknown, product(design.N, G), moved))
        return rows

    def _sensor_noise(self) -> Array:
        """The gain from each noise that reaches no state, to [y; u]."""
        noise = self.model.plant().inputs(self.sizes.noise_columns)
        return np.pad(noise.D[:, ~noise.B.any(0)], ((0, self.sizes.u), (0, 0)))

    def _residual_noise(self, design: Polynomials, *, sensor_noise: LTI) -> ResidualNoise:
        numerator = product(design.N, design.W)
        if not numerator.coefficients.any():  # no noise is stated: suppose some on each output
            numerator = design.NL[:, : self.sizes.y]
        to_residual = self.held(self.over_d(numerator))
        mean_square = h2_norm(to_residual) ** 2 or 1.0
        peak = max(hinf_frobenius_norm(to_residual) ** 2 / mean_square, _LEAST_SPECTRAL_PEAK)
        return ResidualNoise(mean_square, spectral_peak=peak, sensor_noise=sensor_noise)

    def _on_samples(self, row: PolynomialMatrix) -> LTI:
        return self.over_d(row)

    def _check(self, design: Polynomials, model: LinearModel) -> None:
        plant, derivatives = model.plant_and_derivatives()
        base, terms = self.over_d(design.NL), fault_terms(design, self.over_d)
        points = np.exp(_CHECK_POINTS) if self.ports.dt else _CHECK_POINTS / self.dt
        errors = check_filter(plant, derivatives, self.sizes, base, terms, points=points)
        if not errors.acceptable or errors.regressors > _MOST_REGRESSOR_ERROR:
            raise AemfError(f"The polynomial arithmetic lost accuracy ({errors}). {USE_OPTIMAL}")


def as_term(system: LTI) -> LTI:
    """A filter with the residual's own A and C, in the form of a term of `Filters`."""
    return system._replace(A=np.zeros_like(system.A), C=np.zeros_like(system.C))


def fault_terms(design: Polynomials, realise: Callable[[PolynomialMatrix], LTI]) -> LTI:
    """The stack of ``Mᵢ / d``."""
    return stack([as_term(realise(design.M[i])) for i in range(design.M.shape[0])])


class AnalogScheme(PolynomialScheme):
    """``N L / d`` and ``M / d`` for a continuous system."""

    analog = True

    def held(self, system: LTI) -> LTI:
        return sample(system, self.dt)

    def filters(
        self, point: Array, *, analog: bool = False, memory: float | None = None
    ) -> Filters:
        if not analog:
            return super().filters(point)
        design, signatures = self._design(point), self._signatures()
        bank = self._bank()
        groups = np.eye(len(signatures) + 1)

        def mixed(row: PolynomialMatrix, group: int = 0) -> LTI:
            A, _, C, _ = self.held(self.over_d(row))  # the free response, for the initial state
            D = np.kron(groups[group], padded(row, len(self.poles) + 1).reshape(1, -1))
            return LTI(A, np.zeros((len(A), D.size)), C, D)

        base, varying = mixed(design.NL), []
        for unknown, numerator, signature in self._modulated(design):
            if signature not in signatures:
                raise AemfError("The filters need more derivatives of a signature at this point.")
            term = as_term(mixed(numerator, group=signatures.index(signature) + 1))
            varying.append(VaryingTerm(unknown, term, modulation=None))
        to_bank = self.held(bank.after(self._sensor_noise()))
        sensor_noise = series(to_bank, static(np.eye(base.D.size, len(bank.C))))
        # The bank's first signals are z / d(q), and d(0) = 1, so an offset reaches those alone.
        return self._assemble(
            base,
            fault_terms(design, mixed),
            varying,
            point=point,
            noise=self._residual_noise(design, sensor_noise=sensor_noise),
        )

    def with_analog_filters(self, plants: LTI, modulations: Array | None = None) -> LTI:
        sizes, bank, copies = self.sizes, self._bank(), len(self._signatures()) + 1
        weights = np.eye(copies, 1) if modulations is None else modulations[..., None]
        A, C = (np.kron(np.eye(copies), matrix) for matrix in (bank.A, bank.C))
        B, D = (np.kron(weights, matrix) for matrix in (bank.B, bank.D))
        shown = np.eye(sizes.y, sizes.y + sizes.u)
        both = LTI(A, B, blocks([[np.zeros((sizes.y, len(A)))], [C]]), blocks([[shown], [D]]))
        return series(with_inputs_shown(plants, sizes.u), both)

    def driven(self, experiment: Experiment) -> tuple[Plants, Experiment]:
        # The signatures vary in time as faults do, so they join the faults' schedule.
        m, signatures, faults = len(self.ports.faults), self._signatures(), experiment.faults
        rows = np.pad(faults.samples, ((0, len(signatures) + 1), (0, 0)))
        rows[m] = 1
        extra = [
            (slice(k, k + 1), lambda times, signature=signature: signature(times)[None])
            for k, signature in enumerate(signatures, m + 1)
        ]
        states = (len(signatures) + 1) * self._bank().order
        extended = replace(
            experiment,
            faults=Schedule(rows, (*faults.functions, *extra)),
            initial_state=np.pad(experiment.initial_state, (0, states)),
        )

        def plants(values: Array) -> LTI:
            return self.with_analog_filters(self.model.plants(values[:, :m]), values[:, m:])

        return plants, extended

    def simulate(self, experiment: Experiment) -> Record:
        signals = simulate(*self.driven(experiment))
        rows = self.signal_rows(len(signals))
        record = self.ports.record(np.delete(signals, rows, axis=0), self.dt)
        return with_analog(record, Analog(self._key(), frozen(signals[rows])))

    def signal_rows(self, rows: int) -> slice:
        return slice(self.sizes.y, rows - self.sizes.u)

    def analog_signals(
        self, record: Record, outputs: Sequence[int], inputs: Sequence[int]
    ) -> Array | None:
        analog = analog_of(record)
        in_order = all(list(rows) == list(range(len(rows))) for rows in (outputs, inputs))
        if analog is None or not in_order:
            return None
        own_key, key, signals = self._key(), analog.key, analog.signals
        if not self._signatures():  # the first bank is all that is needed
            key, signals = key[: len(own_key)], signals[: len(self._bank().C)]
        same = key.shape == own_key.shape and np.allclose(key, own_key, rtol=1e-12, atol=0)
        return signals if same else None

    def check_sampling(self, inputs: list[Array] | None) -> None:
        """Regress the healthy plant's residual, which only sampling causes, on the regressors."""
        sizes, m = self.sizes, len(self.ports.faults)
        plant = self.model.sampled(self.dt, self.problem.input_hold).plant()
        plant = with_inputs_shown(plant, sizes.u).inputs(sizes.signal_columns)
        if inputs is None or not any(row.any() for row in inputs):
            angles = np.geomspace(1e-3, 3, 200)  # white inputs, on a logarithmic grid
            drive = np.sqrt(angles)[:, None, None] * np.eye(sizes.u + sizes.d)
        else:
            length = min(len(inputs[0]), _STRETCH_SAMPLES)
            starts = np.unique(np.linspace(0, len(inputs[0]) - length, _STRETCHES).astype(int))
            pieces = np.array([[row[k : k + length] for k in starts] for row in inputs])
            angles = 2 * np.pi * np.maximum(np.fft.rfftfreq(length), 0.5 / length)
            spectra = np.fft.rfft(pieces).transpose(2, 0, 1)
            drive = np.pad(spectra, ((0, 0), (0, sizes.d), (0, 0)))
        points = np.exp(1e-9 + 1j * angles)  # just clear of poles on the unit circle
        columns = self.nominal().response(points, response(plant, points) @ drive)
        columns = columns[np.r_[np.arange(m) + len(self.problem.offsets), -1]].reshape(m + 1, -1)
        columns = np.hstack([columns.real, columns.imag])
        false_faults = (
            np.linalg.lstsq(columns[:-1].T, columns[-1], rcond=1e-7)[0] * self.model.fault_scales
        )
        bias = np.abs(false_faults).max()
        if bias > _TOLERATED:
            raise AemfError(
                f"dt = {self.dt:g} is too slow for the analog filters of the polynomial method: "
                f"on these samples they would bias the faults by about {bias:.2g}. "
                f"Design on system.sample({self.dt:g}) instead, or use the optimal method "
                '(method="optimal"). To simulate the analog filters, use estimator.simulate.'
            )

    def _on_samples(self, row: PolynomialMatrix) -> LTI:
        is_output = np.arange(row.shape[1]) < self.sizes.y
        return sample(self.over_d(row), self.dt, is_output | (self.problem.input_hold == "foh"))

    def _signatures(self) -> list[Signature]:
        return [row.signature for row in self._modulated(self.polynomials)]

    def _bank(self) -> LTI:
        """From z to ``qᵏ z / d(q)``, power by power."""
        n, eye = len(self.poles), np.eye(self.polynomials.L.shape[1])
        top = -self.denominator.coefficients[:n, 0, 0] / self.gain
        last = np.eye(n + 1)[:, n:] / self.gain
        C = np.vstack([np.eye(n), top])
        return LTI(*(np.kron(matrix, eye) for matrix in (C[1:], last[1:], C, last)))

    def _key(self) -> Array:
        """What tells this bank from any other: d(q), and some values of each signature."""
        probes = [signature(self.dt * np.geomspace(1, 1e4, 16)) for signature in self._signatures()]
        return np.concatenate([[len(self.poles)], self.denominator.coefficients.ravel(), *probes])
