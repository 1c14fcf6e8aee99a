"""`read_counts` reads one gene, and `read_genes` all of them."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from switchlib._checks import warn
from switchlib._toolbox.files.counts import conditions as _conditions
from switchlib._toolbox.files.counts.entries import (
    apply,
    counts_in,
    distinct,
    expand,
    is_absent,
    refuse,
)
from switchlib._toolbox.files.counts.frames import FrameTable, TurnedTable
from switchlib._toolbox.files.counts.names import (
    AS_NAME,
    Name,
    NameOrPosition,
    conditions_beside,
    find,
    is_condition,
)
from switchlib._toolbox.files.table.cells import is_number, is_word
from switchlib._toolbox.files.table.reader import FileTable
from switchlib._toolbox.files.text import checked_file, naming

#: The counts of one gene: an array, or with `by` an array for each value of that column.
GeneCounts = np.ndarray | dict[Any, np.ndarray]
_numbers_cells = re.compile(
    r"(cell|object)?[ _.]?(id|index|number|no\.?|barcode|#)?|unnamed: 0", re.IGNORECASE
).fullmatch


def read_counts(
    path: str | os.PathLike[str] | pd.DataFrame,
    column: str | int | None = None,
    *,
    frequencies: str | int | None = None,
    where: Mapping[Any, Any] | None = None,
    by: str | int | None = None,
    genes_in_rows: bool = False,
    sheet: str | None = None,
    header: bool | None = None,
) -> Any:
    """Read the number of molecules in each cell from a table.

    The guide "Fitting your own counts" lists the forms that are read. Wherever a column is asked
    for, text is its name and a number is its position from 0.

    Parameters
    ----------
    path
        A table with a row for each cell, or a histogram: text, compressed text, ``.xlsx``, or a
        pandas DataFrame in place of a file.
    column
        The column of counts. It may be left out if no other column holds numbers.
    frequencies
        Says that the file is a histogram, and which of its columns holds the number of cells.
    where
        Keeps only the rows that match, as in ``{"Replica": 1}``. A list allows several values,
        and ``"*"`` allows all.
    by
        A column, such as the time, by which to group the cells.
    genes_in_rows
        Says that the table has a row for each gene, which holds its name, and a column for
        each cell. The other arguments then name rows.
    sheet
        The name of a workbook's sheet. By default, the one visible sheet that has the column.
    header
        Whether the first row holds names. By default it does if it has a word, or if a column is
        asked for by name.

    Returns
    -------
    numpy.ndarray or dict
        One integer for each cell. With `by`, a dict from each value in that column to its counts.
        If all the values are numbers, so are the keys, in rising order.

    Raises
    ------
    ValueError
        With the line, for a count that is not a whole number of 0 or more, for a broken row, for
        cells of different times or conditions that would be pooled, and for whatever can be read
        in two ways.

    Warns
    -----
    UserWarning
        If counts are missing, and so left out: empty, ``NA``, ``N/A``, ``#N/A``, ``NaN`` or
        ``null``. In a table of one column, a blank line among the counts is one.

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
    source = "The DataFrame" if isinstance(path, pd.DataFrame) else path
    with naming(source):
        cells = _Cells(path, where, by, genes_in_rows, sheet, header, column, frequencies)
        weights = cells.find(frequencies)
        choices = [cells.find(column)]
        if column is None:
            choices = [index for index in cells.columns_of_numbers() if index != weights]
            if weights == 1 and not choices:
                choices = [0]  # pandas saves the counts of a histogram as the names of its rows
        if len(choices) != 1:
            raise ValueError(
                f"say which column holds the counts, since {len(choices)} hold numbers. For a "
                "histogram, give as frequencies the one with the number of cells. "
                f"The columns are {cells.table.names!r:.400}"
            )
        if choices == [weights]:
            raise ValueError("column and frequencies must be two different columns.")
        cells.load(choices if weights is None else [*choices, weights])
        return cells.counts(source, choices[0], weights)


class NotAGeneError(ValueError):
    """A column of numbers that seems to describe the cells."""


def read_genes(path: Path, **options: Any) -> dict[str, GeneCounts | ValueError]:
    """Each gene's name, with its counts or the reason why they cannot be read.

    A gene is a column of numbers that is no condition in `where` or `by`, and does not just
    number the cells. A name that comes again is followed by its position.
    """
    with naming(path):
        cells = _Cells(path, **options)
        names = cells.table.names
        indices = [i for i in cells.columns_of_numbers() if not _numbers_cells(names[i])]
        genes = [index for index in indices if not is_condition(names[index])]
        if not genes:
            raise ValueError("it needs columns of counts, and a header that names their genes.")
        cells.load(genes)
    uses = Counter(names)
    found: dict[str, GeneCounts | ValueError] = {}
    for index in indices:
        name = names[index]
        title = name if uses[name] == 1 else f"{name} ({index})"
        try:
            if is_condition(name):
                raise NotAGeneError("It is named like a condition. To fit it, use --column.")
            found[title] = cells.counts(f"{path}, {title}", index)
        except ValueError as error:
            found[title] = error
    return found


class _Cells:
    """A table, with the conditions that choose and group its cells."""

    def __init__(
        self,
        path: Any,
        where: Mapping[Any, Any] | None,
        by: Name | None,
        genes_in_rows: bool,
        sheet: str | None,
        header: bool | None,
        column: Name | None = None,
        frequencies: Name | None = None,
    ) -> None:
        if not isinstance(where, Mapping | None):
            raise ValueError("where must map columns to values, as in where={'Replica': 1}.")
        if not isinstance(header, bool | None):
            raise ValueError("header must be True or False. Titles need no mention.")
        self._where = where or {}
        asked = (column, frequencies, by, *self._where)
        names = [name.removeprefix(AS_NAME) for name in asked if isinstance(name, str)]
        if frequencies is not None:  # a histogram's header is never all numbers
            names = list(filter(is_word, names))
        main = str(column or "").removeprefix(AS_NAME)
        if not is_word(main):
            main = ""

        self.table: FileTable | FrameTable | TurnedTable
        if isinstance(path, pd.DataFrame):
            self.table = FrameTable(path)
            header = True
        else:
            if genes_in_rows and header is None and main:
                header = True  # its row can be asked for like any other, so nothing is lost
            file = checked_file(path, "table")
            self.table = FileTable(file, names, header, sheet, genes_in_rows, main)
        if genes_in_rows:
            self.table = TurnedTable(self.table, names)
        self._header = header
        self._by = self.find(by)
        self._named = [self.find(name) for name in (by, *self._where) if name is not None]

    def find(self, name: Name | None) -> Any:
        return None if name is None else find(self.table.names, name, self._header)

    def columns_of_numbers(self) -> list[int]:
        """Those that may hold counts, unlike conditions and the row names of pandas and R."""
        names = self.table.names
        found = []
        for index, name in enumerate(names):
            entries = distinct(self.table.head[index])
            is_row_name = index == 0 and any(names) and not name
            has_numbers = any(map(is_number, entries)) or (name and not any(map(is_word, entries)))
            if has_numbers and not is_row_name and index not in self._named:
                found.append(index)
        return found

    def load(self, counts: list[int]) -> None:
        """Read these columns, choose the cells, and refuse if unlike ones would be pooled."""
        table = self.table
        unnamed = [i for i in conditions_beside(table.names, counts) if i not in self._named]
        columns = self._columns = table.read(list({*counts, *self._named, *unnamed}))
        _conditions.refuse_summaries(table.head, table.tail)
        varied = [index for index in unnamed if len(distinct(columns[index])) > 1]
        if not self._named and not varied:
            return
        labels = {
            index: _conditions.labels_in(columns[index], table.decimal_mark)
            for index in self._named + varied
        }

        # A row with no count, such as a footnote, needs no labels.
        counted = ~np.all([apply(is_absent, columns[index]) for index in counts], axis=0)
        chosen = np.ones_like(counted)
        unlabelled = np.zeros_like(counted)
        for name, values in self._where.items():
            index = self.find(name)
            if isinstance(name, NameOrPosition) and isinstance(values, list):
                _conditions.refuse_split_number(columns[index], values)
            column = labels[index]
            matches = _conditions.matching(column, name, values)
            empty = column.eq("").to_numpy() & ~matches
            chosen &= matches | empty
            unlabelled |= empty
        refuse(columns[counts[0]][unlabelled & chosen & counted], _conditions.UNLABELLED)
        self._columns = {index: columns[index][chosen] for index in counts}

        labels = {index: column[chosen & counted] for index, column in labels.items()}
        if self._by is not None:
            self._keys = _conditions.keys_of(labels[self._by])
        for index in varied:
            for group in self._grouped(labels[index]).values():
                _conditions.refuse_pooling(group, table.names[index])

    def counts(self, source: object, index: int, weights: int | None = None) -> GeneCounts:
        """The counts in a loaded column. In a histogram, `weights` holds the numbers of cells."""
        column = self._columns[index]
        counts = counts_in(column, self.table.decimal_mark)
        if weights is None:
            given = counts
            found = {key: np.array(group) for key, group in self._grouped(given).items()}
        else:
            given = counts_in(self._columns[weights], self.table.decimal_mark)
            found = {key: expand(group, counts) for key, group in self._grouped(given).items()}
        found = {key: group for key, group in found.items() if group.size}
        if not found:
            raise ValueError("there are no counts in that column, or none that meet all of where.")
        if len(given) < len(column):
            missing = column.index.difference(given.index)
            entries = "entry" if len(missing) == 1 else "entries"
            warn(
                f"{source}: left out {len(missing)} missing {entries} (first on {missing.name} "
                f"{missing[0]}); {sum(map(len, found.values()))} cells remain."
            )
        if self._by is None:
            return found[None]
        return found

    def _grouped(self, column: pd.Series) -> dict[Any, pd.Series]:
        if self._by is None:
            return {None: column}
        return dict(iter(column.groupby(self._keys, observed=True)))
