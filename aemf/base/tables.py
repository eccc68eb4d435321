"""Results as tables: plain text, HTML and CSV, with users' names kept as text."""

import html
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


class Table(NamedTuple):
    """A title, named columns of equal length, and sentences to print below."""

    title: str
    columns: dict[str, Any]
    notes: Sequence[str] = ()

    def cells(self) -> list[list[str]]:
        """The header and the rows, as text."""
        return [list(self.columns), *([*map(_cell, row)] for row in zip(*self.columns.values()))]

    def text(self) -> str:
        """Aligned columns for a terminal."""
        rows = self.cells()
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
            if row
        ]
        return "\n".join([self.title, *lines, *self.notes])

    def html(self) -> str:
        """A table for a notebook. The class names stop MathJax from reading ``$`` in a name."""
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for i, row in enumerate(self.cells())
            for tag in ["td" if i else "th"]
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><b>{html.escape(self.title)}</b></p><table>{rows}</table>{notes}</div>"
        )


class Tabular:
    """Base of results: they print, display in Jupyter and convert to pandas from one `Table`."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def to_pandas(self) -> "pd.DataFrame":
        """The table as a `pandas.DataFrame`, indexed by its first column."""
        import pandas as pd

        columns = self._table().columns
        return pd.DataFrame(columns).set_index(next(iter(columns)))


def table_of(result: Tabular) -> Table:
    """The table that a result prints, to build another from."""
    return result._table()


def csv_text(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.5g}"
    return "-" if value is None else str(value)
