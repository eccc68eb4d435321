"""The paper's filters on a continuous system: analog, ahead of the sampler (Figure 1).

A simulation integrates one bank with the plant: ``qᵏ z / d(q)`` for every signal and power, and
again for each signature times z. Any residual or regressor is a fixed mix of the bank's samples,
so the generators can be redesigned during a run (Remark 3.2) without touching the bank.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aemf.base.checks import frozen
from aemf.base.errors import AemfError
from aemf.base.types import Array
from aemf.data.record import Analog, Record, analog_of, with_analog
from aemf.generators.filter_scheme import VaryingTerm
from aemf.generators.filters import Filters
from aemf.generators.polynomial.digital import PolynomialScheme, as_term, fault_terms
from aemf.generators.unknowns import Signature
from aemf.model.experiment import Experiment, Schedule
from aemf.model.simulation import Plants, simulate
from aemf.numerics.lti import LTI, blocks, response, series, static, with_inputs_shown
from aemf.numerics.polynomial import PolynomialMatrix, padded
from aemf.numerics.sampling import sample

#: The largest false fault that running the analog filters on samples may cause.
_TOLERATED = 5e-4
#: The inputs' spectrum is taken from this many stretches, of at most this many samples.
_STRETCHES, _STRETCH_SAMPLES = 16, 2**14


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
        columns = columns[np.r_[np.arange(m) + len(self.unknowns.offsets), -1]].reshape(m + 1, -1)
        columns = np.hstack([columns.real, columns.imag])
        false_faults = (
            np.linalg.lstsq(columns[:-1].T, columns[-1], rcond=1e-7)[0] * self.fault_scales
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
