"""Molecule counts of single cells, from the files in which they were saved."""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from switchlib._common.checks import warn
from switchlib._common.table import SheetChoice, Text
from switchlib.counts._columns import (
    ABSENT,
    Column,
    expand,
    groups_of,
    is_named_like_a_condition,
    is_pooled,
    matching,
    suspects,
)
from switchlib.counts._sheet import IF_GENES_IN_ROWS, Name, Sheet, TurnedSheet, abridged

__all__ = ["read_counts"]


def read_counts(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    frequencies: str | int | None = None,
    where: Mapping[Any, Any] | None = None,
    by: str | int | None = None,
    genes_in_rows: bool = False,
    sheet: str | None = None,
) -> Any:
    """Read the number of molecules in each cell from a table.

    The delimiter, encoding, titles, comments and header are recognised. The guide "Fitting your
    own counts" lists the forms.

    Parameters
    ----------
    path
        A table with a row for each cell, or a histogram: text, compressed text or ``.xlsx``.
    column
        The column of counts, by name or by position from 0. It may be left out if no other column
        holds numbers.
    frequencies
        Says that the file is a histogram, and which of its columns holds the number of cells.
    where
        Keeps only the rows that match, as in ``{"Replica": 1}``. A list allows several values.
    by
        A column, such as the time, by which to group the cells.
    genes_in_rows
        Says that the table has a row for each gene, which holds its name, and a column for
        each cell. The other arguments then name rows.
    sheet
        The name of a workbook's sheet. By default, the first visible one that has the column.

    Returns
    -------
    numpy.ndarray or dict
        One integer for each cell. With `by`, a dict from each value in that column to its counts.
        If all the values are numbers, so are the keys, in rising order.

    Raises
    ------
    ValueError
        With the line, for a count that is not a whole number of 0 or more, or a broken row.

    Warns
    -----
    UserWarning
        If entries are missing (empty, or ``NA``) and so left out, or if cells of different times
        or conditions are pooled.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import switchlib as sw
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "cells.csv")
    >>> _ = path.write_text("time,Nanog\\n0,3\\n0,1\\n30,12\\n")
    >>> sw.read_counts(path, "Nanog", where={"time": 0})
    array([3, 1])
    >>> sw.read_counts(path, "Nanog", by="time")
    {0: array([3, 1]), 30: array([12])}
    >>> folder.cleanup()
    """
    asked = [name for name in (column, frequencies) if name is not None]
    selection = _Selection(path, asked, where, by, genes_in_rows, sheet, frequencies is not None)
    weights = None if frequencies is None else selection.sheet.find(frequencies)
    index = selection.only_column(weights) if column is None else selection.sheet.find(column)
    if index == weights:
        raise ValueError("column and frequencies must be two different columns.")
    selection.load([index] if weights is None else [index, weights])
    return selection.counts(index, weights)


# The cells that were asked for --------------------------------------------------------------------


#: The counts of one gene: an array, or with `by` an array for each value of that column.
GeneCounts = np.ndarray | dict[Any, np.ndarray]
_CELL_LABELS = re.compile(
    r"(cell)?[ _.]?(id|index|number|no\.?|barcode)?|unnamed: 0", re.IGNORECASE
)


class NotAGeneError(ValueError):
    """A column of numbers that seems to describe the cells."""


class _Selection:
    """A table, with the conditions that choose and group its cells."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        asked: Collection[Name],
        where: Mapping[Any, Any] | None,
        by: Name | None,
        genes_in_rows: bool,
        sheet: str | None,
        histogram: bool = False,
    ) -> None:
        if not isinstance(where, Mapping | None):
            raise ValueError("where must map columns to values, as in where={'Replica': 1}.")
        where = where or {}
        conditions = [*where] if by is None else [*where, by]
        of_counts, of_conditions = (
            [name.strip() for name in some if isinstance(name, str)] for some in (asked, conditions)
        )
        text = Text(path, SheetChoice(of_counts or of_conditions, sheet, genes_in_rows))
        names = of_counts + of_conditions
        self.sheet = TurnedSheet(text) if genes_in_rows else Sheet(text, names, histogram)
        self._where = [(self.sheet.find(name), value) for name, value in where.items()]
        self._by = None if by is None else self.sheet.find(by)
        #: The columns named in `where` or `by`.
        self.conditions = {self.sheet.find(name) for name in conditions}

    def only_column(self, weights: int | None) -> int:
        """The one column of numbers that has no other use."""
        sheet, taken = self.sheet, {weights, *self.conditions}
        choices = [i for i in range(len(sheet.names)) if i not in taken and sheet.holds_numbers(i)]
        if len(choices) == 1:
            return choices[0]
        if not choices:
            raise ValueError(f"{sheet.table.path} has no {sheet.noun} of counts. {sheet.listing()}")
        advice = ""
        if weights is None and len(choices) == 2:
            advice = (
                " If it is a histogram, give as frequencies the column with the number of cells."
            )
        if sheet.noun == "column" and not sheet.holds_numbers(0):
            advice += f" {IF_GENES_IN_ROWS}"
        raise ValueError(
            f"{sheet.table.path}: say which {sheet.noun} holds the counts. "
            f"{sheet.listing()}{advice}"
        )

    def load(self, indices: Sequence[int]) -> None:
        """Read these columns, with the conditions, and warn of anything left out or pooled."""
        doubtful = suspects(self.sheet, indices, self.conditions)
        order = list(dict.fromkeys([*indices, *self.conditions, *doubtful]))
        cells = self.sheet.read(order)
        lines = np.broadcast_to(cells.lines, cells.codes.shape)
        if self.sheet.table.shared:  # a merged time holds for all its rows, but a count is one
            cells.texts.append("")
            for index, codes, own_lines in zip(indices, cells.codes.T, lines.T, strict=False):
                codes[self.sheet.shared(index, own_lines)] = len(cells.texts) - 1
        self._columns = {
            index: Column(self.sheet.table, self._title(index), cells.texts, codes, own_lines)
            for index, codes, own_lines in zip(order, cells.codes.T, lines.T, strict=True)
        }
        self._rows = np.ones(len(cells.codes), bool)
        for index, value in self._where:
            self._rows &= matching(self._columns[index], value)
        if self._where and not self._rows.any():
            raise ValueError(f"{self.sheet.table.path}: no cell meets all of where at once.")
        self._groups = self._group()
        self._empty_lines = [] if self.conditions else cells.left_out.empty
        if commented := cells.left_out.commented:
            warn(
                f"{self.sheet.table.path}: left out {_number_of(len(commented), 'row', 'rows')} "
                f"behind a # (first on line {commented[0]}). If that is a label, remove the #."
            )
        self._warn_of_pooling([self._columns[index] for index in doubtful])

    def counts(self, index: int, weights: int | None = None, name: str = "") -> GeneCounts:
        """The counts in a loaded column. In a histogram, `weights` holds the numbers of cells."""
        column = self._columns[index]
        counts = column.counts(self._rows)
        if weights is None:
            given = counts != ABSENT
            found = {key: counts[rows & given] for key, rows in self._groups.items()}
        else:
            cells = self._columns[weights].counts(self._rows)
            given = cells != ABSENT
            found = {k: expand(column, counts, cells, r & given) for k, r in self._groups.items()}
        found = {key: group for key, group in found.items() if group.size}
        path = self.sheet.table.path
        if not found:
            raise ValueError(
                f"{path} has no counts in that {self.sheet.noun}. {self.sheet.listing()}"
            )
        missing = column.lines[self._rows & ~given].tolist()
        if missing := missing + self._empty_lines * (weights is None):
            entries = _number_of(len(missing), "missing entry", "missing entries")
            warn(
                f"{path}: left out {entries}{name and ' of '}{name} (first on line {min(missing)});"
                f" {sum(map(len, found.values()))} cells remain."
            )
        return found[None] if self._by is None else found

    def _title(self, index: int) -> str:
        return self.sheet.names[index] or f"{self.sheet.noun} {index}"

    def _group(self) -> dict[Any, np.ndarray]:
        if self._by is None:
            return {None: self._rows}
        column = self._columns[self._by]
        groups = groups_of(column, self._rows)
        grouped = np.zeros_like(self._rows)
        for rows in groups.values():
            grouped |= rows
        if (lines := column.lines[self._rows & ~grouped]).size:
            warn(
                f"{column.table.path}: left out {_number_of(lines.size, 'cell', 'cells')} with no "
                f"{column.name} (first on line {lines[0]})."
            )
        self._rows = grouped
        return groups

    def _warn_of_pooling(self, doubtful: list[Column]) -> None:
        pooled = [column for column in doubtful if is_pooled(column, self._groups.values())]
        if pooled:
            values = abridged(list(pooled[0].distinct(self._rows).values()))
            warn(
                f"{self.sheet.table.path}: cells that differ in "
                f"{' and '.join(repr(column.name) for column in pooled)} are pooled "
                f"({pooled[0].name}: {values}). Choose among them with where (--where), or "
                "keep them apart with by (--time). To pool them, list the values in where."
            )


def _number_of(number: int, one: str, many: str) -> str:
    return f"{number} {one if number == 1 else many}"


def read_genes(
    path: str | os.PathLike[str],
    where: Mapping[Any, Any],
    by: Name | None,
    genes_in_rows: bool,
    sheet: str | None = None,
) -> Iterator[tuple[str, GeneCounts | ValueError]]:
    """Each gene's name, with its counts or the reason why they cannot be read.

    A gene is a column of numbers that is no condition in `where` or `by`, and does not just
    number the cells. A name that comes again is followed by its position.
    """
    selection = _Selection(path, [], where, by, genes_in_rows, sheet)
    columns = selection.sheet
    if not any(columns.names):
        raise ValueError(f"{path} needs a header that names the genes.")
    indices = [
        index
        for index, name in enumerate(columns.names)
        if columns.holds_numbers(index)
        and index not in selection.conditions
        and not _CELL_LABELS.fullmatch(name)
    ]
    genes = {index for index in indices if not is_named_like_a_condition(columns.names[index])}
    if not genes:
        raise ValueError(f"{path} has no {columns.noun} of counts. {columns.listing()}")
    selection.load(sorted(genes))
    uses = Counter(columns.names)
    for index in indices:
        name = columns.names[index]
        name = name if uses[name] == 1 else f"{name} ({index})"
        try:
            if index not in genes:
                raise NotAGeneError("It is named like a condition. To fit it, use --column.")
            yield name, selection.counts(index, name=name)
        except ValueError as error:
            yield name, error
