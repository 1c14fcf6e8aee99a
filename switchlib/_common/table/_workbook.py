"""One sheet of an ``.xlsx`` workbook as text with tabs, with a line for each row."""

import csv
import io
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cache
from itertools import islice, product, zip_longest
from typing import IO, Any
from xml.etree.ElementTree import iterparse
from zipfile import BadZipFile, ZipFile

import openpyxl
from openpyxl.utils import get_column_letter, range_boundaries

from switchlib._common.checks import suggest, warn
from switchlib._common.table._layout import is_numeric, is_word

_Rows = list[list[str]]
_ROWS_TO_CHOOSE_BY = 1000  # of each sheet, since openpyxl is slow
_SETTINGS_PART = "xl/workbook.xml"
_DAMAGED = "not plain text, or is damaged. Save it again, as .xlsx or CSV"
_HIDDEN = "hidden rows and columns are read too ({}). To leave cells out, delete them or use where."
_UNCOMPUTED = "a formula has no value yet ({}). Open the file in a spreadsheet, and save it."
#: Many formats are ZIP archives, and the name of a member tells which.
_ARCHIVES = {
    _SETTINGS_PART: _DAMAGED,
    "content.xml": "an OpenDocument file, such as .ods. Save it as .xlsx or CSV",
    "xl/workbook.bin": "a binary workbook, .xlsb. Save it as .xlsx or CSV",
    "Index/Document.iwa": "a Numbers file. Export it as .xlsx or CSV",
    "word/document.xml": "a Word document. Save it as plain text, such as CSV",
}


def sheet_as_text(path: object, file: IO[bytes], title: str | None, names: Collection[str]) -> str:
    """The sheet of this `title`, or else the first visible one that has the columns in `names`."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            best = _best_sheets(sheets, names) if title is None else [*sheets.keys() & {title}]
            if best:
                rows, cautions = _read_sheet(sheets[best[0]], _awaits_calculation(file))
    except Exception as error:  # each layer of the format fails in its own way
        raise ValueError(f"{path} is {_what_else(file)}.") from error
    if not best:
        lacking = "data on a visible sheet" if title is None else f"sheet {title!r}"
        raise ValueError(f"{path} has no {lacking}. Choose a sheet. {suggest(title, sheets)}")
    if best[1:]:
        warn(
            f"{path}: read the sheet {best[0]!r}, and not {', '.join(map(repr, best[1:]))}. "
            "To choose another, move it to the front, or for counts name it as sheet (--sheet)."
        )
    for caution, place in cautions.items():
        warn(f"{path}: {caution.format(f'first in {place}')}")
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(rows)
    return text.getvalue()


def _what_else(file: IO[bytes]) -> str:
    with suppress(BadZipFile):
        members = ZipFile(file).namelist()
        formats = (advice for member, advice in _ARCHIVES.items() if member in members)
        return next(formats, "a ZIP archive. Unpack it, and name the .xlsx or CSV file inside")
    return _DAMAGED


def _awaits_calculation(file: IO[bytes]) -> bool:
    """Whether a program wrote the workbook, and left its formulas for a spreadsheet to compute."""
    with suppress(KeyError):  # openpyxl reads this flag too, but takes its absence for true
        return bool(re.search(rb'fullCalcOnLoad="[1t]', ZipFile(file).read(_SETTINGS_PART)))
    return False


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs write them wrongly
    for row in sheet.values:
        yield ["" if value is None else " ".join(str(value).split()) for value in row]


def _best_sheets(sheets: dict[str, Any], names: Collection[str]) -> list[str]:
    """The titles of the visible sheets that look most like the table that is wanted."""
    wanted = {name.casefold() for name in names if is_word(name)}  # any count may be "0"
    merits = {}
    for title, sheet in sheets.items():
        rows = islice(filter(any, _rows(sheet)), _ROWS_TO_CHOOSE_BY)
        if sheet.sheet_state == "visible" and (columns := list(zip_longest(*rows, fillvalue=""))):
            numeric = [c for c in columns if 0 < sum(map(is_numeric, c)) >= sum(map(is_word, c))]
            # Notes may well mention a column, but not above its numbers.
            heading, mentioned = (
                wanted & {cell.casefold() for column in some for cell in column}
                for some in (numeric, columns)
            )
            merits[title] = bool(heading), mentioned == wanted, bool(mentioned), bool(numeric)
    return [title for title, merit in merits.items() if merit == max(merits.values())]


def _read_sheet(sheet: Any, awaits_calculation: bool) -> tuple[_Rows, dict[str, str]]:
    """Rows of equal length, and each caution about them with the first place that it is for.

    openpyxl's read-only mode knows nothing of merged or hidden cells, so they are taken from the
    XML. Its other mode holds every sheet in memory, with each cell up to the last that has a style.
    """
    rows = list(_rows(sheet))
    filled = {i for row in rows for i, cell in enumerate(row, 1) if cell}
    width = max(filled, default=0)
    rows = [(row + [""] * width)[:width] for row in rows]
    placeholders = ("", "0") if awaits_calculation else ("",)
    cautions: dict[str, str] = {}
    merged = []
    with sheet._get_source() as xml:  # noqa: SLF001
        for _, element in iterparse(xml):
            tag, about = element.tag.rpartition("}")[2], element.attrib
            hidden = about.get("hidden") in ("1", "true")
            if tag == "c" and element.find(element.tag[:-1] + "f") is not None:
                if about.get("t") != "str" and element.findtext("{*}v", "") in placeholders:
                    cautions.setdefault(_UNCOMPUTED, f"cell {about.get('r')}")
            elif tag == "row":
                if hidden and any(rows[int(about.get("r", 1)) - 1]):
                    cautions.setdefault(_HIDDEN, f"row {about.get('r')}")
                element.clear()
            elif tag == "col" and hidden:
                for column in sorted(filled & {*range(int(about["min"]), int(about["max"]) + 1)}):
                    cautions.setdefault(_HIDDEN, f"column {get_column_letter(column)}")
            elif tag == "mergeCell":
                left, top, right, bottom = range_boundaries(about["ref"])
                merged.append((range(len(rows))[top - 1 : bottom], range(width)[left - 1 : right]))
    _fill_merged_cells(rows, [block for block in merged if all(block)])
    return rows, cautions


def _fill_merged_cells(rows: _Rows, merged: list[tuple[range, range]]) -> None:
    """Give the value of each merged block of (rows, columns) to those that it stands for."""
    for block in merged:
        for row, column in islice(product(*block), 1, None):
            rows[row][column] = ""  # LibreOffice keeps what a merge has covered
    own = [row.copy() for row in rows]

    @cache
    def first_divided(columns: range) -> int | None:
        """The first row with several entries in these columns."""
        entries = (sum(bool(row[column]) for column in columns) for row in own)
        return next((index for index, number in enumerate(entries) if number > 1), None)

    def spans_columns(top: int, columns: range) -> bool:
        if len(columns) == 1 or (divided := first_divided(columns)) is None:  # one wide column
            return False
        if divided > top:  # a title, or a heading over subheadings, would pass for the header
            return not any(is_word(own[divided][column]) for column in columns)
        return sum(map(bool, own[top])) > 1  # and not a footnote

    for down, across in merged:
        columns = across if spans_columns(down[0], across) else across[:1]
        for row, column in product(down, columns):
            rows[row][column] = own[down[0]][across[0]]
    # Merging may only have made a row taller, which must not count twice.
    for row in [i for i in range(1, len(rows)) if not any(own[i]) and rows[i] == rows[i - 1]]:
        rows[row] = ["#"] if any(rows[row]) else rows[row]
