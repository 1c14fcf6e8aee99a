"""One sheet of an ``.xlsx`` workbook as text with tabs, with a line for each row."""

import io
import math
import re
import warnings
from itertools import chain, dropwhile, islice, zip_longest
from pathlib import Path
from typing import Any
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

_XML_PER_CELL = 30  # bytes that a cell takes, roughly, in the unpacked file


def sheet_as_text(file: Path, wanted: set[str], title: str | None, turned: bool, main: str) -> str:
    """The sheet of that `title`, or else the one visible sheet that has a `wanted` column."""
    raw = io.BytesIO(file.read_bytes())
    try:
        archive = ZipFile(raw)
        _require_small(archive)
        # A program that writes formulas may leave 0 for their values, and then sets this flag.
        placeholder = 0 if b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml") else None
        # openpyxl gives either the formulas or their values, and warns of styles that it ignores.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(raw)
            values = openpyxl.load_workbook(raw, data_only=True, read_only=True)
    except TooLargeError:
        raise
    except Exception as error:  # each layer of the format fails in its own way
        raise ValueError(
            "it is not an .xlsx workbook, or is damaged. Unpack a ZIP archive. Save an .ods, "
            ".xlsb or Numbers file as .xlsx or CSV."
        ) from error
    for each in values:
        each.reset_dimensions()  # some programs write them wrongly
    if title is None:
        title = _only_sheet(values, {main} if main else set(filter(is_word, wanted)), turned)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if title not in sheets:
        raise ValueError(f"there is no sheet of cells called {title!r}. {suggest(title, sheets)}")
    sheet = sheets[title]

    entries = _texts_by_place(sheet, values[title], placeholder)
    if not entries:
        return ""
    height, width = map(max, zip(*entries, strict=True))
    require("workbook", height * width, "its sheet spans too many cells", "Save it as CSV.")
    grid = pd.Series(entries, dtype=object).unstack()  # the rows and the columns that are in use
    _refuse_hidden(sheet, grid, by_name=bool(main) and not turned)
    for block in sheet.merged_cells:
        if value := entries.get((block.min_row, block.min_col)):
            grid.loc[block.min_row : block.max_row, block.min_col : block.max_col] = value + MERGED
            # What runs across the whole table is a title or a remark, and no column's entry.
            if not block.min_col <= grid.columns[0] < width <= block.max_col:
                grid.loc[block.min_row, block.min_col] = value
    grid = grid.reindex(index=range(1, height + 1), columns=range(1, width + 1))
    return grid.to_csv(sep="\t", lineterminator="\n", header=False, index=False)


def _require_small(archive: ZipFile) -> None:
    size = sum(member.file_size for member in archive.filelist)
    require("workbook", size, "it unpacks to too many bytes", "Save it as CSV.")
    # A few bytes can merge a whole sheet, and openpyxl would then make each of its cells.
    for member in archive.filelist:
        for span in re.findall(rb'mergeCell ref="([\w:]+)"', archive.read(member)):
            size += _XML_PER_CELL * math.prod(CellRange(span.decode()).size.values())
    require("workbook", size, "its merged cells take too many bytes", "Unmerge them.")


def _texts_by_place(
    formulas: Any, values: Any, placeholder: int | None
) -> dict[tuple[int, int], str]:
    """The text of each cell that has any, by its row and column."""
    entries = {}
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
            entries[cell.row, cell.column] = text
    return entries


def _text(value: object) -> str:
    return "" if value is None else " ".join(str(value).split())


def _only_sheet(book: Any, names: set[str], turned: bool) -> str:
    """The visible sheet that has one of the names, or else numbers, or else anything."""
    named, numeric, filled = [], [], []
    for sheet in book:
        if sheet.sheet_state != "visible":
            continue
        texts = (list(map(_text, row)) for row in sheet.values)
        height = None if turned else OPENING_ROWS  # a gene may be in any row
        rows = list(islice(filter(any, texts), height))
        if not rows:
            continue
        filled.append(sheet.title)
        if names.issuperset(map(folded, filter(None, rows[0]))):
            named.append(sheet.title)
        for column in rows if turned else zip_longest(*rows, fillvalue=""):
            # Notes may well mention a name, but not above numbers.
            below = list(dropwhile(lambda cell: folded(cell) not in names, column))[1:]
            if mostly_numbers(below):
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
    """Hidden cells may be meant to be left out, or only to be out of sight."""
    hidden = [f"line {row}" for row in grid.index if sheet.row_dimensions[row].hidden]
    for letter, span in sheet.column_dimensions.items():
        if span.hidden and not by_name and grid.loc[:, span.min : span.max].size:
            hidden.append(f"column {letter}")
    if hidden:
        raise ValueError(
            f"{hidden[0]}: this is hidden, by hand or by a filter. Show all rows and columns. "
            "Then delete those that should not count, or choose the rows with where (--where)."
        )
