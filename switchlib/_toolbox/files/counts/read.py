"""`read_counts` reads one gene, and `read_genes` all of them."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from switchlib._toolbox.files.counts.names import Name, is_condition
from switchlib._toolbox.files.counts.selection import GeneCounts, Selection
from switchlib._toolbox.files.text import naming

#: Whether a heading is that of a column that only numbers the cells.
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
        cells = Selection(
            path,
            column=column,
            frequencies=frequencies,
            where=where,
            by=by,
            genes_in_rows=genes_in_rows,
            sheet=sheet,
            header=header,
        )
        weights = None
        if frequencies is not None:
            weights = cells.find(frequencies)
        index = _column_of_counts(cells, column, weights)
        if index == weights:
            raise ValueError("column and frequencies must be two different columns.")
        if weights is None:
            cells.load([index])
        else:
            cells.load([index, weights])
        return cells.counts(source, index, weights)


def _column_of_counts(cells: Selection, column: Name | None, weights: int | None) -> int:
    """The `column` that was asked for, or else the only one of numbers besides the `weights`."""
    if column is not None:
        return cells.find(column)
    choices = [index for index in cells.columns_of_numbers() if index != weights]
    if weights == 1 and not choices:
        return 0  # pandas saves the counts of a histogram as the names of its rows
    if len(choices) != 1:
        raise ValueError(
            f"say which column holds the counts, since {len(choices)} hold numbers. For a "
            "histogram, give as frequencies the one with the number of cells. "
            f"The columns are {cells.table.names!r:.400}"
        )
    return choices[0]


class NotAGeneError(ValueError):
    """A column of numbers that seems to describe the cells."""


def read_genes(path: Path, **options: Any) -> dict[str, GeneCounts | ValueError]:
    """Each gene's name, with its counts or the reason why they cannot be read.

    A gene is a column of numbers that is no condition in `where` or `by`, and does not just
    number the cells. A name that comes again is followed by its position.
    """
    with naming(path):
        cells = Selection(path, **options)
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
        title = name
        if uses[name] > 1:
            title = f"{name} ({index})"
        try:
            if is_condition(name):
                raise NotAGeneError("It is named like a condition. To fit it, use --column.")
            found[title] = cells.counts(f"{path}, {title}", index)
        except ValueError as error:
            found[title] = error
    return found
