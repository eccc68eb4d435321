"""What a record's values leave unsaid: where they come from, and what was subtracted from them."""

from typing import NamedTuple


class Levels(NamedTuple):
    """What `Record.relative_to` subtracts: a number, ``"first"`` or ``"mean"``."""

    outputs: float | str
    inputs: float | str


#: The operating points that can be found again in any other log, by their names in the command.
OPERATING_POINTS = {
    "zero": Levels(0.0, 0.0),
    "first-outputs": Levels("first", 0.0),
    "first": Levels("first", "first"),
    "mean": Levels("mean", "mean"),
}


def in_words(operating_point: str | None) -> str:
    """What was subtracted."""
    return {
        "zero": "nothing",
        "first-outputs": "the outputs' first sample",
        "first": "each signal's first sample",
        "mean": "each signal's mean",
        None: "levels that the user gave",
    }[operating_point]


class Origin(NamedTuple):
    """How a record's values came about."""

    inputs_left_out: bool = False  # so that every input of a model counts as zero
    relative_to_first: bool = False  # so that each output is off by that reading's noise
    #: One of `OPERATING_POINTS`; None if anything else was subtracted.
    operating_point: str | None = "zero"
    file: str | None = None

    def after_subtracting(self, levels: Levels) -> "Origin":
        if levels == OPERATING_POINTS["zero"]:
            return self
        names = {known: name for name, known in OPERATING_POINTS.items()}
        return self._replace(
            relative_to_first=self.relative_to_first or levels.outputs == "first",
            operating_point=names.get(levels) if self.operating_point == "zero" else None,
        )
