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
    #: The columns at full precision, for pandas, where `columns` are rounded for reading.
    data: dict[str, Any] | None = None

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

    def html_cells(self) -> str:
        """The ``<table>`` element alone."""
        header, *rows = self.cells()
        lines = [_html_row(header, "th"), *(_html_row(row, "td") for row in rows)]
        return f"<table>{''.join(lines)}</table>"

    def html(self) -> str:
        """A table for a notebook. The class names stop MathJax from reading ``$`` in a name."""
        title = html.escape(self.title).replace("\n", "<br>")
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><b>{title}</b></p>{self.html_cells()}{notes}</div>"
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
        """The table as a `pandas.DataFrame` at full precision, indexed by its first column."""
        import pandas as pd

        table = self._table()
        columns = table.data or table.columns
        return pd.DataFrame(columns).set_index(next(iter(columns)))


def table_of(result: Tabular) -> Table:
    """The table that a result prints, to build another from."""
    return result._table()


def csv_text(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _html_row(cells: list[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.5g}"
    return "-" if value is None else str(value)
