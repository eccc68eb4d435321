"""All the numbers of one rig's C monitor. They come from the objects that a stream runs on."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from aemf.base.errors import AemfError
from aemf.base.types import OVERRANGE, TINY_ROOT, Array, PerSignal
from aemf.baseline.conditions import Conditions
from aemf.data.record import OPERATING_POINTS
from aemf.export.filters import SMALL_ERROR, FilterTable, curvatures, filter_tables
from aemf.generators.scheme import FilterScheme
from aemf.likelihood.run import Samples
from aemf.monitor.alarms import AlarmLog
from aemf.monitor.detector import MOST_CONSTANT
from aemf.monitor.kernel import ROUGHNESS_SAMPLES, Coefficients
from aemf.monitor.screening import FIRST_SAMPLES, Sensors, hop_of, lookback_of, samples_to_begin
from aemf.monitor.setup import Setup
from aemf.numerics.lti import response
from aemf.numerics.unknown_state import block_length

#: A window is summed in so many blocks at most.
_MOST_BLOCKS = 8
#: A pattern of lost outputs is one ``unsigned long``. Up to the second number, all are listed.
_MOST_OUTPUTS, _ALL_PATTERNS = 32, 10
#: A step that catches up may do as much as a small controller can in a sample time, at so many
#: multiplications a second; and it must do enough to have caught up within a look.
_MULTIPLICATIONS_A_SECOND = 3e6
#: The rounding that the residual may hold, in standard deviations of its noise: below the smallest
#: effect that is tested for; or more, where a run's own parameters take it up.
_ROUNDING, _ROUNDING_WITH_A_BASELINE = 0.005, 0.03
#: In single precision, a reading that rounds so many times worse is absurd.
_ABSURD = 300.0
#: A bias whose lasting effect is this share of its first is filtered out.
_NO_EFFECT = 1e-3


class Work(NamedTuple):
    """In multiplications for each sample."""

    ordinary: int
    #: While the plant's state is uncertain.
    uncertain: int
    #: Of any one task, and the tasks that a step may do.
    longest_task: int
    tasks: int


@dataclass(frozen=True)
class MonitorTables:
    """Each is under the name that the C has for it."""

    #: The macros of the header, without their prefix; and those of the source.
    sizes: dict[str, int | float]
    constants: dict[str, int | float]
    arrays: dict[str, Array]
    filters: list[FilterTable]
    signal_names: tuple[str, ...]
    cause_names: tuple[str, ...]
    work: Work

    @classmethod
    def of(
        cls, setup: Setup, every: float, tolerance: PerSignal | None, *, is_single: bool
    ) -> "MonitorTables":
        scheme, healthy, log = setup.linear, setup.healthy, AlarmLog(setup, None, every, tolerance)
        ports, coefficients = scheme.ports, _coefficients(log)
        if len(ports.outputs) > _MOST_OUTPUTS:
            raise AemfError(f"The C monitor takes {_MOST_OUTPUTS} outputs at most. Split the rig.")
        conditions = Conditions.none(len(ports.faults)) if healthy is None else healthy.conditions
        filters, information = filter_tables(scheme, healthy, is_single=is_single)
        biased, bias_effects = _biases(scheme, coefficients)
        cause_names = (*ports.faults, *(f"{label}.bias" for label in biased))
        sizes = _sizes(setup, coefficients, conditions) | {
            "IS_SINGLE": is_single,
            "CAUSES": len(cause_names),
            "FILTERS": len(filters),
        }
        work = _work(sizes, scheme.dt)
        sizes["QUEUE"] = sizes["TO_BEGIN"] * (1 if work.tasks > sizes["TO_BEGIN"] else 2) + 8
        arrays = {
            **_of_the_screen(scheme),
            **_of_precision(setup, filters, is_single=is_single),
            **_of_the_unknowns(scheme, coefficients),
            **_of_the_tests(coefficients),
            **_of_the_window(setup, log),
            **_of_conditions(conditions),
            "curvatures": curvatures(scheme),
            "bias_effects": bias_effects,
            "information": information[np.tril_indices(len(information))],
        }
        prior = coefficients.prior
        constants = {
            "BRIDGED_PATTERNS": len(arrays["bridged_patterns"]),
            "TASKS_IN_A_STEP": work.tasks,
            "OVERRANGE": OVERRANGE,
            "LEAST_VARIANCE": float(prior.variances[0]),
            "MOST_VARIANCE": float(prior.variances[1]),
            "INFLATION": float(prior.inflation),
            "MEMORY": float(prior.memory),
            "HEALTHY_SAMPLES": float(coefficients.healthy_samples),
            "MEAN_ALLOWANCE": float(coefficients.allowances[0]),
            "ROUGHNESS_KEPT": (1 - 1 / ROUGHNESS_SAMPLES) ** coefficients.bank.hop,
            "WINDOW_INFLATION": float(setup.added_by_spread[0]),
            "SMALL_ERROR": SMALL_ERROR,
        }
        signal_names = (*ports.outputs, *ports.inputs, *conditions.needed)
        return cls(sizes, constants, arrays, filters, signal_names, cause_names, work)


def _coefficients(log: AlarmLog) -> Coefficients:
    """The kernel's, for a run that does not begin at zero. The C sets the offsets' priors."""
    residuals = log.detector.residuals
    signals = residuals.scheme.sizes.y + residuals.scheme.sizes.u + 1
    (first,) = residuals.take(Samples(np.ones((signals, residuals.wanted)), None))
    return log.detector.coefficients_for(first.rows)


def _offset_signals(scheme: FilterScheme) -> list[int]:
    """Those that the user listed; then the other outputs, which have one if they begin at zero."""
    listed = [row.index for row in scheme.parameters.rows[scheme.parameters.offsets]]
    return listed + [j for j in range(scheme.sizes.y) if j not in listed]


def _sizes(setup: Setup, coefficients: Coefficients, conditions: Conditions) -> dict[str, Any]:
    scheme, healthy, window = setup.linear, setup.healthy, setup.memory.length
    filters, sizes, hop = scheme.nominal(), scheme.sizes, hop_of(scheme)
    looks_in_a_block = math.ceil(window / hop / _MOST_BLOCKS)
    point = OPERATING_POINTS[(healthy and healthy.operating_point) or "zero"]
    return {
        "OUTPUTS": sizes.y,
        "INPUTS": sizes.u,
        "FAULTS": len(scheme.ports.faults),
        "CONDITIONS": len(conditions.needed),
        "SAMPLE_TIME": float(scheme.dt),
        "FROM_FIRST": sizes.y * (point.outputs == "first") + sizes.u * (point.inputs == "first"),
        "STATES": filters.base.order,
        "CHANNELS": filters.channels,
        "OFFSETS": len(_offset_signals(scheme)),
        "LISTED_OFFSETS": len(scheme.problem.offsets),
        "TERMS": len(conditions.powers),
        "HOP": hop,
        "TO_SCREEN": min(window, FIRST_SAMPLES),
        "TO_BEGIN": samples_to_begin(scheme),
        "WARM_UP": coefficients.warm_up,
        "CHECK_EVERY": block_length(filters.base),
        "LOOKBACK": lookback_of(scheme),
        "TAPS": 1 if coefficients.whitening is None else coefficients.whitening.shape[1],
        "BLOCKS": max(round(window / hop / looks_in_a_block), 1),
        "LOOKS_IN_A_BLOCK": looks_in_a_block,
        "IS_CALIBRATED": coefficients.prior.is_calibrated,
        "HAS_TOLERANCES": coefficients.tolerances is not None,
        "SKIPS_OUTLIERS": setup.skip_outliers,
        "RUNS_ON_OUTPUTS": bool(filters.base.B[:, : sizes.y].any()),
    }


def _work(sizes: dict[str, Any], dt: float) -> Work:
    n, channels, faults = sizes["STATES"], sizes["CHANNELS"], sizes["FAULTS"]
    signals, columns = sizes["OUTPUTS"] + sizes["INPUTS"], sizes["OFFSETS"] + faults + 1
    of_filters = (n + channels) * (n + signals) * (faults + 1) + n * (
        n / 2 + channels + 2
    ) * columns
    ordinary = of_filters + channels * (columns + 2) ** 2 * (1.5 if sizes["IS_CALIBRATED"] else 2.5)
    ordinary += 30 * (signals + (channels + faults) * 4 / sizes["HOP"])
    of_the_root = n**3 / 6 + (2.5 * channels + 2) * n**2
    uncertain = ordinary + of_the_root + channels * n * (columns + 12)
    fitting = of_the_root + (4 * channels + 4) * n**2 + 20 * (n + signals) * channels
    of_an_epoch = (channels + columns) ** 2 * (channels + columns + _MOST_BLOCKS)
    longest_task = max(uncertain, fitting, of_an_epoch)
    in_a_look = math.ceil(1.5 * sizes["TO_BEGIN"] / sizes["HOP"]) - 1  # with the epochs in them
    at_once = 2 * sizes["TO_BEGIN"] + 4
    tasks = min(max(_MULTIPLICATIONS_A_SECOND * dt / longest_task, in_a_look, 2), at_once)
    return Work(*map(int, (ordinary, uncertain, longest_task, tasks)))


def _of_the_screen(scheme: FilterScheme) -> dict[str, Array]:
    (outputs, inputs, _), filling = scheme.sizes, scheme.nominal().filling
    sensors = Sensors.of_a_linear_plant(scheme)
    counts = range(outputs + 1) if outputs <= _ALL_PATTERNS else (0, 1, 2, outputs)
    patterns = (lost for count in counts for lost in combinations(range(outputs), count))
    bridged = [
        sum(1 << j for j in lost)
        for lost in patterns
        if not lost or filling.bridges(np.isin(np.arange(outputs + inputs), lost))
    ]
    return {
        "noise_stds": sensors.noise_std,
        "input_gains": sensors.gains,
        "bridged_patterns": np.array(bridged, np.uint32),
    }


def _of_precision(setup: Setup, filters: list[FilterTable], *, is_single: bool) -> dict[str, Array]:
    """Times the signals' sizes, `rounding_gains` give the share of the rounding that is allowed."""
    scheme, healthy = setup.linear, setup.healthy
    if not is_single:
        signals = scheme.sizes.y + scheme.sizes.u
        return {"rounding_gains": np.zeros(signals), "absurd_sizes": np.full(signals, OVERRANGE)}
    allowed = _ROUNDING if healthy is None else _ROUNDING_WITH_A_BASELINE
    gains = np.max([table.rounding() for table in filters], axis=0) / allowed
    if healthy is not None and healthy.coverage is not None:
        sizes, source = np.abs(healthy.coverage.ranges).max(1), "as in the healthy runs"
    else:  # at the frequencies that a window can show
        plant = scheme.undelayed_plant().inputs(scheme.sizes.known_columns)
        points = np.exp(1e-9 + 1j * np.geomspace(2 * np.pi / setup.memory.length, np.pi, 100))
        sizes = np.r_[np.abs(response(plant, points)).max(0).sum(1), np.ones(scheme.sizes.u)]
        source = "under inputs of size 1"
    if gains @ sizes > 1:
        worst = int((gains * sizes).argmax())
        label = (scheme.ports.outputs + scheme.ports.inputs)[worst]
        raise AemfError(
            f"Single precision is too coarse for this plant. Where {label!r} reaches "
            f"{sizes[worst]:.3g}, {source}, rounding adds up to {allowed * gains @ sizes:.2g} "
            f"times the noise to the residual, and over {allowed:g} could pass for a fault. Use "
            'precision="double", or calibrate on signals that count from an operating point.'
        )
    absurd_sizes = np.minimum(_ABSURD / (gains + TINY_ROOT), OVERRANGE)
    return {"rounding_gains": gains, "absurd_sizes": absurd_sizes}


def _of_the_unknowns(scheme: FilterScheme, coefficients: Coefficients) -> dict[str, Array]:
    """An offset counts in units that move the residual by about its noise."""
    prior, channels = coefficients.prior, coefficients.bank.channels
    signals, listed = _offset_signals(scheme), len(scheme.problem.offsets)
    gains = scheme.nominal().signal_gains[signals]
    units = 1 / np.where(gains > 0, gains, 1)
    of_a_reading = scheme.sensor_noise_std[signals[listed:]] / units[listed:]
    before, faults = slice(channels + listed), slice(channels + listed, None)
    return {
        "offset_signals": np.array(signals),
        "offset_units": units,
        "unknown_stds": np.r_[
            prior.stds[:channels], np.zeros(listed), of_a_reading, prior.stds[faults]
        ],
        "unknown_limits": np.r_[
            prior.limits[before], MOST_CONSTANT * of_a_reading, prior.limits[faults]
        ],
        "natural_sizes": prior.natural_sizes[faults],
    }


def _of_the_tests(coefficients: Coefficients) -> dict[str, Array]:
    bank, tolerances, whitening = coefficients.bank, coefficients.tolerances, coefficients.whitening
    of_means, _, of_variances = bank.by_kind(bank.excursions)
    return {
        "white_thresholds": coefficients.thresholds,
        "healthy_peaks": coefficients.healthy_peaks,
        "excursions": np.r_[of_means[0], of_variances[0]],
        "tolerances": np.zeros(bank.faults) if tolerances is None else tolerances[bank.channels :],
        "whitening": np.ones((bank.channels, 1)) if whitening is None else whitening,
    }


def _of_the_window(setup: Setup, log: AlarmLog) -> dict[str, Array]:
    """A margin's square is a line in a window's own variance, with a knee at the healthy runs'."""
    faults, dof = len(log.tolerance), np.full(3, setup.memory.length * setup.channels / 2)
    knees = np.ones(faults) if setup.spread is None else setup.spread.within_runs.diagonal()
    margins = np.zeros((2, faults, 4))
    for own, test in zip(margins, log.beyond_tolerance or ()):
        squares = test.margins(np.outer([0, 1, 2], knees), dof) ** 2
        own[:] = np.vstack([knees, squares[0], np.diff(squares, axis=0) / (knees + TINY_ROOT)]).T
    return {
        "window_tolerances": log.tolerance,
        "tolerance_margins": margins,
        "spread_variances": setup.added_by_spread[1],
    }


def _biases(scheme: FilterScheme, coefficients: Coefficients) -> tuple[list[str], Array]:
    """The outputs whose bias stays in the residual, and what it adds to each channel."""
    filters, outputs = scheme.nominal(), scheme.ports.outputs
    effects = response(filters.base, np.ones(1))[0].real.T[: len(outputs)]
    stays = np.linalg.norm(effects, axis=1) > _NO_EFFECT * filters.signal_gains[: len(outputs)]
    stays &= ~np.isin(outputs, scheme.problem.offsets)
    effects = effects[stays] * (
        1 if coefficients.whitening is None else coefficients.whitening.sum(1)
    )
    effects = effects / (np.linalg.norm(effects, axis=1, keepdims=True) + TINY_ROOT)
    return [label for label, is_so in zip(outputs, stays) if is_so], effects


def _of_conditions(conditions: Conditions) -> dict[str, Array]:
    covered, is_needed = conditions.covered, conditions.powers.any(0)
    return {
        "condition_ranges": conditions.familiar_ranges[is_needed],
        "condition_centres": covered.centre[is_needed],
        "condition_scales": covered.scales[is_needed],
        "term_powers": conditions.powers[:, is_needed].astype(int),
        "term_slopes": conditions.slopes,
        "term_positions": conditions.to_positions if len(conditions.powers) else np.zeros((0, 0)),
        "is_relative": conditions.relative.astype(float),
    }
