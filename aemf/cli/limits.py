"""The flags that say what a rig allows."""

import argparse
from typing import NamedTuple

from aemf.base.errors import AemfError, quoted
from aemf.cli.parsing import for_each, number
from aemf.design.limits import (
    AmplitudeLimit,
    BandLimit,
    EnergyLimit,
    Limit,
    OutputLimit,
    SlewLimit,
    ZeroMean,
)
from aemf.model.interface import System


class _Range(NamedTuple):
    low: float
    high: float


def add_limit_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "limits", "Each is one value for all signals, or NAME=VALUE for one of them."
    ).add_argument
    add("--amplitude", nargs="+", metavar="RANGE", help="of the inputs: LOW:HIGH, or X for -X:X")
    add("--energy", nargs="+", metavar="SUM", help="each input's sum of squares over a period")
    add("--slew", nargs="+", metavar="RATE", help="each input's fastest change, per second")
    add("--output-amplitude", nargs="+", metavar="X", help="each output stays within -X:X")
    add("--band", nargs=2, type=float, metavar=("LOW", "HIGH"), help="the frequencies, in rad/s")
    add("--zero-mean", action="store_true", help="each input sums to zero over a period")


def limits_of(options: argparse.Namespace, system: System) -> list[Limit]:
    if not (options.amplitude or options.energy):
        raise AemfError(
            f"Say how far the rig may be driven: give --amplitude LOW:HIGH or --energy for "
            f"{quoted(system.inputs)}."
        )
    limits, inputs = list[Limit](), system.inputs
    if options.amplitude:
        ranges = for_each(_pair_joined(options.amplitude), inputs, "--amplitude", _range)
        lower = {name: each.low for name, each in ranges.items()}
        limits.append(AmplitudeLimit(lower, {name: each.high for name, each in ranges.items()}))
    if options.energy:
        limits.append(EnergyLimit(for_each(options.energy, inputs, "--energy", number)))
    if options.slew:
        limits.append(SlewLimit(for_each(options.slew, inputs, "--slew", number)))
    if options.output_amplitude:
        most = for_each(options.output_amplitude, system.outputs, "--output-amplitude", number)
        limits.append(OutputLimit(amplitude=most))
    if options.band:
        limits.append(BandLimit(*options.band))
    if options.zero_mean:
        limits.append(ZeroMean())
    return limits


def _pair_joined(words: list[str]) -> list[str]:
    """``LOW HIGH`` is understood too."""
    are_bare = not any("=" in word or ":" in word for word in words)
    return [":".join(words)] if are_bare and len(words) == 2 else words


def _range(word: str, flag: str) -> _Range:
    low, colon, high = word.partition(":")
    if colon:
        found = _Range(number(low, flag), number(high, flag))
    else:
        found = _Range(-number(word, flag), number(word, flag))
    if found.low > found.high:
        raise AemfError(f"{flag} takes LOW:HIGH with the lower first, or one size; got {word!r}.")
    return found
