"""A table seen as named columns with an entry for each cell, whichever way round it was saved."""

import math
import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from numbers import Integral

import numpy as np

from switchlib._common.checks import suggest, warn
from switchlib._common.table import Cells, Table, Text
from switchlib._common.table._layout import Row, is_numeric, is_word

Name = str | int
IF_GENES_IN_ROWS = "If each row is a gene, give genes_in_rows=True (--genes-in-rows)."

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median):?", re.IGNORECASE)
_GENE_HEADING = re.compile(r"(gene|feature)s?[ _.]?(id|name|symbol)?s?|symbol", re.IGNORECASE)
_MAX_LISTED = 30  # names in a message


class Sheet:
    """A table with a row for each cell.

    Attributes
    ----------
    names
        The name of each column, which is empty where it has none.
    sample
        The first few entries of each column.
    """

    noun = "column"

    def __init__(self, text: Text, names: Collection[str], histogram: bool) -> None:
        self.table = table = Table(text, names)
        if table.header is None and not histogram:
            _settle_numeric_header(table, names)
        self.names = table.header or [""] * table.width
        self.sample = [[row.cells[i] for row in table.sample] for i in range(table.width)]

    def read(self, indices: Sequence[int]) -> Cells:
        """The entries of these columns, by (cell, column)."""
        cells = self.table.columns(indices)
        for row in cells.last_rows:
            self._refuse_summary(row, "Put # before it.")
        if _GENE_HEADING.fullmatch(self.names[0]) and all(map(is_word, self.sample[0])):
            warn(f"{self.table.path}: each row is taken as a cell. {IF_GENES_IN_ROWS}")
        return cells

    def shared(self, index: int, lines: np.ndarray) -> np.ndarray:
        """Which of a column's entries, on these `lines`, only share the value of a merged cell."""
        return np.isin(lines, [line for line, column in self.table.shared if column == index])

    def find(self, name: Name) -> int:
        """The position of a column, given that or its name."""
        if isinstance(name, str):
            found = self._called(name.strip())
            if len(found) == 1:
                return found[0]
            if found:
                raise ValueError(
                    f"{self.table.path}: {self.noun}s {found} are all called {name!r}. "
                    "Give a position instead."
                )
        position = int(name) if isinstance(name, str) and name.isdecimal() else name
        whole = isinstance(position, Integral) and not isinstance(position, bool)
        if whole and 0 <= int(position) < len(self.names):
            return int(position)
        raise ValueError(
            f"{self.table.path} has no {self.noun} {name!r}; give a name, or a position from 0. "
            f"{self._advice(str(name))}"
        )

    def holds_numbers(self, index: int) -> bool:
        """Whether a column is neither one of labels, nor unnamed and empty."""
        entries = set(self.sample[index]) - {""}
        return any(map(is_numeric, entries)) or bool(self.names[index] and not entries)

    def listing(self) -> str:
        """A sentence that lists the columns."""
        if any(self.names):
            names = [repr(name) if name else f"{i} (unnamed)" for i, name in enumerate(self.names)]
            return f"The {self.noun}s are {abridged(names)}."
        starts = [f"{i} (starting {entries[0]!r})" for i, entries in enumerate(self.sample)]
        return f"There is no header, and the {self.noun}s are {abridged(starts)}."

    def _called(self, name: str) -> list[int]:
        exact = [i for i, own in enumerate(self.names) if own == name]
        return exact or [i for i, own in enumerate(self.names) if own.lower() == name.lower()]

    def _advice(self, name: str) -> str:
        if self.noun == "column" and all(map(is_word, self.sample[0])):
            labels = self.table.columns(_label_columns(self.table)).texts
            if name.lower() in map(str.lower, labels):
                return f"It has a row of that name. {IF_GENES_IN_ROWS}"
        hint = suggest(name, filter(None, self.names)).partition("The choices are")[0]
        return hint + self.listing()

    def _refuse_summary(self, row: Row, advice: str) -> None:
        if label := next(filter(_SUMMARY.fullmatch, row.cells), None):
            raise self.table.error(row.line, f"{label!r} marks a summary, not a cell. {advice}")


class TurnedSheet(Sheet):
    """A table with a row for each gene, whose rows serve as the columns."""

    noun = "row"

    def __init__(self, text: Text) -> None:
        self.table = table = Table(text, ["gene", "genes", "gene_id", "gene_name", "symbol"])
        named_in = _label_columns(table)
        self._cells = sorted({*range(table.width)} - {*named_in})
        if not (named_in and self._cells):
            raise ValueError(f"{table.path}: with genes_in_rows, each row needs a name and counts.")
        self._header = [Row(table.header_line, table.header)] if table.header else []
        for row in self._header:
            self._refuse_summary(row, "Remove that column.")
        labels = table.columns(named_in)
        self._lines = labels.lines[:, 0].tolist()
        self._aliases = [[labels.texts[code] for code in codes] for codes in labels.codes]
        # The header comes last, so that the positions count genes. It may hold the times.
        self._aliases += [[row.cells[i] for i in named_in] for row in self._header]
        self.names = [aliases[0] for aliases in self._aliases]
        self.sample = [[] for _ in self.names]

    def read(self, indices: Sequence[int]) -> Cells:
        lines = [*self._lines, self.table.header_line]
        rows = [*self._header, *self.table.rows_on({lines[i] for i in indices})]
        by_line = {row.line: Row(row.line, [row.cells[i] for i in self._cells]) for row in rows}
        cells = Cells.of([by_line[lines[i]] for i in indices])
        cells.codes, cells.lines = cells.codes.T, cells.lines.T
        return cells

    def shared(self, index: int, lines: np.ndarray) -> np.ndarray:
        return np.isin(
            self._cells, [column for line, column in self.table.shared if line == lines[0]]
        )

    def holds_numbers(self, index: int) -> bool:
        return index < len(self._lines)

    def _called(self, name: str) -> list[int]:
        others = [i for i, own in enumerate(self._aliases) if name.lower() in map(str.lower, own)]
        return super()._called(name) or others


def _label_columns(table: Table) -> list[int]:
    """The columns that hold more words than numbers."""
    columns = enumerate(zip(*(row.cells for row in table.sample), strict=True))
    return [i for i, cells in columns if sum(map(is_word, cells)) > sum(map(is_numeric, cells))]


def _settle_numeric_header(table: Table, asked: Collection[str]) -> None:
    """Take a first row such as ``0,30,60`` as the header if a name asks for it, or else warn."""
    top = table.sample[0]
    if len(table.sample) < 2 or len(set(top.cells)) < len(top.cells):
        return
    values = np.array([[as_number(cell) for cell in row.cells] for row in table.sample])
    rising = table.width > 1 and all(a < b for a, b in pairwise(values[0]))
    unlike = rising and _first_row_stands_out(values)
    where = f"{table.path}, line {top.line}"
    for name in (name for name in asked if name in top.cells):
        # One past the last position is more likely a slip than a name.
        position = name.isdecimal() and int(name) <= table.width
        if position and not unlike:
            continue
        if position and int(name) < table.width and top.cells[int(name)] != name:
            warn(f"{where}: taken as the header, so {name!r} is a name and not a position.")
        if not is_word(name):
            table.take_first_row_as_header()
            return
    if unlike or (rising and any(name in top.cells for name in asked)):
        warn(
            f"{where}: this first row is counted as a cell, but may be a header of numbers. If it "
            f"is, ask for a column by a name such as {top.cells[-1]!r}, or put # before the row."
        )


def _first_row_stands_out(values: np.ndarray) -> bool:
    """Whether a rising first row lies outside the others, or rises as they seldom do."""
    top, rest = values[0], values[1:]
    counted = ~(np.diff(values, axis=0) > 0).all(axis=0)  # not a column that numbers the rows
    outside = (top < np.fmin.reduce(rest)) | (top > np.fmax.reduce(rest)) | (top % 1 > 0)
    from_zero = (values[:, 0] == 0) & (np.diff(values, axis=1) > 0).all(axis=1)
    rare = len(top) > 2 and from_zero[0] and from_zero[1:].mean() < 0.5
    return bool(rare or (outside & counted).any())


def as_number(text: str) -> float:
    """NaN, which equals nothing, where the text is no number."""
    try:
        return math.nan if "_" in text else float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        return math.nan


def abridged(items: Sequence[str]) -> str:
    """A list for a message, which may leave out the end."""
    more = f" and {len(items) - _MAX_LISTED} more" if len(items) > _MAX_LISTED else ""
    return ", ".join(items[:_MAX_LISTED]) + more
