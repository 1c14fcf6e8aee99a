"""One sheet of an ``.xlsx`` workbook as text with tabs, with a line for each row."""

import io
import re
import warnings
from collections.abc import Iterable, Sequence
from itertools import chain, dropwhile, islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import ZipFile

import openpyxl
import pandas as pd
from openpyxl.cell.read_only import EMPTY_CELL
from openpyxl.worksheet.cell_range import CellRange

from switchlib._checks import suggest
from switchlib._limits import TooLargeError, require
from switchlib._toolbox.files.table.cells import (
    MERGED,
    SUMMARY,
    UNCOMPUTED,
    folded,
    is_word,
    mostly_numbers,
)
from switchlib._toolbox.files.table.layout import OPENING_ROWS

#: Roughly the bytes that a cell takes in the unpacked file.
_XML_PER_CELL = 30
#: The text of each cell that has any, by its row and column, which both count from 1.
_Texts = dict[tuple[int, int], str]


class _Workbook(NamedTuple):
    """A file that is opened twice, since openpyxl gives either the formulas or their values."""

    #: This also knows which cells are merged or hidden.
    formulas: Any
    values: Any
    #: The value that stands for a formula that was never computed.
    placeholder: int | None


def sheet_as_text(
    file: Path, wanted: set[str], title: str | None, *, turned: bool, main: str
) -> str:
    """The sheet of that `title`, or else the one visible sheet that has a `wanted` column.

    `turned` and `main` are as in `FileTable`.
    """
    book = _open(file)
    if title is None:
        names = set(filter(is_word, wanted))
        if main:
            names = {main}
        title = _only_sheet(book.values, names, turned)
    sheets = {sheet.title: sheet for sheet in book.formulas.worksheets}
    if title not in sheets:
        raise ValueError(f"there is no sheet of cells called {title!r}. {suggest(title, sheets)}")
    sheet = sheets[title]

    texts = _texts_by_place(sheet, book.values[title], book.placeholder)
    if not texts:
        return ""
    height = max(row for row, _ in texts)
    width = max(column for _, column in texts)
    require("workbook", height * width, "its sheet spans too many cells", "Save it as CSV.")
    grid = pd.Series(texts, dtype=object).unstack()  # the rows and the columns that are in use
    _refuse_hidden(sheet, grid, by_name=bool(main) and not turned)
    _fill_merged(sheet, grid, texts, width)
    grid = grid.reindex(index=range(1, height + 1), columns=range(1, width + 1))
    return grid.to_csv(sep="\t", lineterminator="\n", header=False, index=False)


def _open(file: Path) -> _Workbook:
    raw = io.BytesIO(file.read_bytes())
    try:
        archive = ZipFile(raw)
        _require_small(archive)
        # A program that writes formulas may leave 0 for their values, and then sets this flag.
        placeholder = None
        if b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml"):
            placeholder = 0
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles that it ignores
            formulas = openpyxl.load_workbook(raw)
            values = openpyxl.load_workbook(raw, data_only=True, read_only=True)
    except TooLargeError:
        raise
    except Exception as error:  # each layer of the format fails in its own way
        raise ValueError(
            "it is not an .xlsx workbook, or is damaged. Unpack a ZIP archive. Save an .ods, "
            ".xlsb or Numbers file as .xlsx or CSV."
        ) from error
    for sheet in values:
        sheet.reset_dimensions()  # some programs write them wrongly
    return _Workbook(formulas, values, placeholder)


def _require_small(archive: ZipFile) -> None:
    size = sum(member.file_size for member in archive.filelist)
    require("workbook", size, "it unpacks to too many bytes", "Save it as CSV.")
    # A few bytes can merge a whole sheet, and openpyxl would then make each of its cells.
    for member in archive.filelist:
        for span in re.findall(rb'mergeCell ref="([\w:]+)"', archive.read(member)):
            shape = CellRange(span.decode()).size
            size += _XML_PER_CELL * shape["rows"] * shape["columns"]
    require("workbook", size, "its merged cells take too many bytes", "Unmerge them.")


def _texts_by_place(formulas: Any, values: Any, placeholder: int | None) -> _Texts:
    """The texts of one sheet, which is given once with its formulas and once with their values."""
    texts = {}
    for cell in chain.from_iterable(values.rows):
        if cell is EMPTY_CELL:
            continue
        text = _text(cell.value)
        written = formulas.cell(cell.row, cell.column)
        if written.data_type == "f":
            over_own_column = rf"=[\w.]+\((\d+,)?{cell.column_letter}\d+:\w+\)"
            # A formula that came out as empty text has the type "str".
            if cell.value in (None, placeholder) and cell.data_type != "str":
                text = UNCOMPUTED
            elif re.fullmatch(over_own_column, str(written.value)):
                text = SUMMARY
        if text:
            texts[cell.row, cell.column] = text
    return texts


def _text(value: object) -> str:
    if value is None:
        return ""
    return " ".join(str(value).split())


def _fill_merged(sheet: Any, grid: pd.DataFrame, texts: _Texts, width: int) -> None:
    """Repeat the text of each merged cell in all the places that it covers, marked as `MERGED`."""
    for block in sheet.merged_cells:
        corner = block.min_row, block.min_col
        if corner not in texts:
            continue
        rows = slice(block.min_row, block.max_row)
        columns = slice(block.min_col, block.max_col)
        grid.loc[rows, columns] = texts[corner] + MERGED
        # What runs across the whole table is a title or a remark, and no column's entry.
        runs_across = block.min_col <= grid.columns[0] < width <= block.max_col
        if not runs_across:
            grid.loc[corner] = texts[corner]


def _only_sheet(book: Any, names: set[str], turned: bool) -> str:
    """The visible sheet that has one of the names, or else numbers, or else anything."""
    named = []
    numeric = []
    filled = []
    for sheet in book:
        if sheet.sheet_state != "visible":
            continue
        texts = (list(map(_text, row)) for row in sheet.values)
        filled_rows = filter(any, texts)
        columns: Iterable[Sequence[str]]
        if turned:  # the rows serve as columns, and a gene may be in any of them
            columns = rows = list(filled_rows)
        else:
            rows = list(islice(filled_rows, OPENING_ROWS))
            columns = zip_longest(*rows, fillvalue="")
        if not rows:
            continue
        filled.append(sheet.title)
        headings = {folded(cell) for cell in rows[0] if cell}
        if headings <= names:
            named.append(sheet.title)
        for column in columns:
            # A sheet of notes may well mention a name, but not above numbers.
            from_name = list(dropwhile(lambda cell: folded(cell) not in names, column))
            if mostly_numbers(from_name[1:]):
                named.append(sheet.title)
            if mostly_numbers(column):
                numeric.append(sheet.title)
    choices = set(named or numeric or filled)
    if len(choices) != 1:
        raise ValueError(
            f"one visible sheet should hold the table, but it may be on {sorted(choices)} of "
            f"{book.sheetnames}. Hide the others, or for counts name one as sheet (--sheet)."
        )
    return choices.pop()


def _refuse_hidden(sheet: Any, grid: pd.DataFrame, by_name: bool) -> None:
    """Hidden cells may be meant to be left out, or only to be out of sight.

    Hidden columns leave no such doubt if the column of counts was asked for `by_name`.
    """
    hidden = [f"line {row}" for row in grid.index if sheet.row_dimensions[row].hidden]
    for letter, span in sheet.column_dimensions.items():
        if span.hidden and not by_name and grid.loc[:, span.min : span.max].size:
            hidden.append(f"column {letter}")
    if hidden:
        raise ValueError(
            f"{hidden[0]}: this is hidden, by hand or by a filter. Show all rows and columns. "
            "Then delete those that should not count, or choose the rows with where (--where)."
        )
