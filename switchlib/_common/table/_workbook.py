"""One sheet of an ``.xlsx`` workbook as text with tabs, with a line for each row."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import islice, pairwise, product, zip_longest
from typing import IO, Any, NamedTuple
from xml.etree.ElementTree import iterparse
from zipfile import BadZipFile, ZipFile

import openpyxl
from openpyxl.utils import get_column_letter, range_boundaries

from switchlib._common.checks import suggest, warn
from switchlib._common.table._layout import is_numeric, is_word
from switchlib._common.table._text import Places, SheetChoice

_Rows = list[list[str]]
_Block = tuple[range, range]  # the rows and the columns of a merged cell, from 0
_ROWS_TO_CHOOSE_BY = 1000  # of each sheet, since openpyxl is slow
_SETTINGS_PART = "xl/workbook.xml"
_MARKUP = re.compile(rb"mergeCell|hidden=.[1t]|<f\b|:f\b")  # without any, one parse is enough
_DAMAGED = "not plain text, or is damaged. Save it again, as .xlsx or CSV"
_HIDDEN = "hidden rows and columns are read too ({}). To leave cells out, delete them or use where."
_UNCOMPUTED = "a formula has no value yet ({}). Open the file in a spreadsheet, and save it."
_SUBHEADINGS = (
    "rising numbers under a merged heading are read as data ({}). "
    "If they are subheadings, write each in full in one header row."
)
#: Many formats are ZIP archives, and the name of a member tells which.
_ARCHIVES = {
    _SETTINGS_PART: _DAMAGED,
    "content.xml": "an OpenDocument file, such as .ods. Save it as .xlsx or CSV",
    "xl/workbook.bin": "a binary workbook, .xlsb. Save it as .xlsx or CSV",
    "Index/Document.iwa": "a Numbers file. Export it as .xlsx or CSV",
    "word/document.xml": "a Word document. Save it as plain text, such as CSV",
}


def sheet_as_text(path: object, file: IO[bytes], choice: SheetChoice) -> tuple[str, Places]:
    """The text, and the places in it that only share the value of a merged cell."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if titles := _likely_sheets(sheets, choice):
                rows = _rectangle(list(_rows(sheets[titles[0]])))
                merged, cautions = _read_markup(file, sheets[titles[0]], rows)
    except Exception as error:  # each layer of the format fails in its own way
        raise ValueError(f"{path} is {_what_else(file)}.") from error
    if not titles:
        lacking = "data on a visible sheet" if choice.title is None else f"sheet {choice.title!r}"
        raise ValueError(
            f"{path} has no {lacking}. Choose a sheet. {suggest(choice.title, sheets)}"
        )
    if titles[1:]:
        warn(
            f"{path}: read the sheet {titles[0]!r}, and not {', '.join(map(repr, titles[1:]))}. "
            "To choose another, move it to the front, or for counts name it as sheet (--sheet)."
        )
    if not choice.turned and (row := _row_of_numeric_subheadings(rows, merged)):
        cautions[_SUBHEADINGS] = f"row {row}"
    for caution, place in cautions.items():
        warn(f"{path}: {caution.format(f'first in {place}')}")
    shared = _fill_merged_cells(rows, merged)
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(rows)
    return text.getvalue(), shared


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


class _Likeness(NamedTuple):
    """What makes a sheet the one that is wanted, in falling order of weight."""

    has_column: bool  # notes may well mention a name, but not above numbers
    has_name: bool
    has_numbers: bool


def _likely_sheets(sheets: dict[str, Any], choice: SheetChoice) -> list[str]:
    """The title of the sheet to read, followed by any that might have been meant instead."""
    if choice.title is not None:
        return [title for title in sheets if title == choice.title]
    wanted = {name.casefold() for name in choice.names if is_word(name)}  # any count may be "0"
    likeness, headed = {}, []
    for title, sheet in sheets.items():
        if sheet.sheet_state != "visible":
            continue
        if not (rows := list(islice(filter(any, _rows(sheet)), _ROWS_TO_CHOOSE_BY))):
            continue
        lines = rows if choice.turned else list(zip_longest(*rows, fillvalue=""))
        below = [
            line[i + 1 :] for line in lines for i, c in enumerate(line) if c.casefold() in wanted
        ]
        likeness[title] = _Likeness(
            any(map(_are_numbers, below)), bool(below), any(map(_are_numbers, lines))
        )
        if not choice.turned and wanted.intersection(map(str.casefold, rows[0])):
            headed.append(title)  # a column of text, perhaps
    best = [title for title in likeness if likeness[title] == max(likeness.values())]
    # If no visible sheet has what is wanted, the error to come should not hide the others.
    lacking = wanted and best and not likeness[best[0]].has_name
    return list(dict.fromkeys([*best, *(sheets if lacking else headed)]))


def _are_numbers(cells: Sequence[str]) -> bool:
    return 0 < sum(map(is_numeric, cells)) >= sum(map(is_word, cells))


def _rectangle(rows: _Rows) -> _Rows:
    """Rows of equal length, up to the last column that holds anything."""
    width = max((i for row in rows for i, cell in enumerate(row, 1) if cell), default=0)
    return [(row + [""] * width)[:width] for row in rows]


def _read_markup(file: IO[bytes], sheet: Any, rows: _Rows) -> tuple[list[_Block], dict[str, str]]:
    """The merged cells, and each caution about `rows` with the first place that it is for.

    openpyxl's read-only mode knows nothing of merged or hidden cells, so they are taken from the
    XML. Its other mode holds every sheet in memory, with each cell up to the last that has a style.
    """
    with sheet._get_source() as source:  # noqa: SLF001
        xml = source.read()
    if not (rows and _MARKUP.search(xml)):
        return [], {}
    columns = range(len(rows[0]))
    placeholders = ("", "0") if _awaits_calculation(file) else ("",)
    cautions: dict[str, str] = {}
    merged = []
    for _, element in iterparse(io.BytesIO(xml)):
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
            for column in columns[int(about["min"]) - 1 : int(about["max"])]:
                if any(row[column] for row in rows):
                    cautions.setdefault(_HIDDEN, f"column {get_column_letter(column + 1)}")
        elif tag == "mergeCell":
            left, top, right, bottom = range_boundaries(about["ref"])
            merged.append((range(len(rows))[top - 1 : bottom], columns[left - 1 : right]))
    return [block for block in merged if all(block)], cautions


def _row_of_numeric_subheadings(rows: _Rows, merged: list[_Block]) -> int | None:
    """The number of a row such as ``0, 30, 60``, which only its order tells from counts."""
    for down, across in sorted(merged, key=lambda block: block[0].stop):
        below = [row[i] for row in rows[down.stop : down.stop + 1] for i in across]
        numbers = [float(cell) for cell in below if re.fullmatch(r"\d+(\.\d+)?", cell)]
        rising = len(numbers) == len(across) > 1 and all(a < b for a, b in pairwise(numbers))
        if rising and is_word(rows[down[0]][across[0]]):
            return down.stop + 1
    return None


def _fill_merged_cells(rows: _Rows, merged: list[_Block]) -> Places:
    """Give each merged cell's value to all that it stands for, and return where it is no count."""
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
        # A title, or a heading over subheadings, would pass for the header if it were repeated.
        return divided < top or not any(is_word(own[divided][column]) for column in columns)

    shared = []
    for down, across in merged:
        value = own[down[0]][across[0]]
        columns = across if spans_columns(down[0], across) else across[:1]
        is_label = len(columns) > 1 and is_numeric(value)  # such as the time of the rows below
        for position, (row, column) in enumerate(product(down, columns)):
            rows[row][column] = value
            if position or is_label:
                shared.append((row + 1, column))
    return shared
