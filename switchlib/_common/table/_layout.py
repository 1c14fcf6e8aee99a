"""Lines into cells; and the delimiter, the header and the first row of data of a table.

The last two thirds of the sample are taken to be data, which shows how wide a row is and how many
numbers it holds. Above the first such row, the header is the one that best matches the table in
width and holds names that the caller expects. The others are titles.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from statistics import median_high, mode
from typing import NamedTuple

#: What spreadsheets, R and pandas write for a cell with no value, in lower case.
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "<na>", "null"})
#: The start of a comment, which a spreadsheet's error value such as #DIV/0! is not.
COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
_NUMERIC = re.compile(r"[-+−]?([.,]?\d[-+\d.,/eE]*|(?i:inf|infinity))|#[A-Z/0]+[!?]")


class Row(NamedTuple):
    """Trimmed cells, and the line of the file on which they start."""

    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return bool(self.cells and COMMENT.match(self.cells[0]))


@lru_cache(maxsize=4096)  # a table of counts repeats a few texts
def is_numeric(cell: str) -> bool:
    """Whether a cell is meant as a number, valid or not."""
    return _NUMERIC.fullmatch(cell) is not None


@lru_cache(maxsize=4096)
def is_word(cell: str) -> bool:
    """Whether a cell is neither a number nor missing."""
    return not is_numeric(cell) and cell.lower() not in MISSING


def split(path: object, lines: list[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """The rows in `lines`, of which the first is line `first` of the file."""
    # A comment is free text, in which a quotation mark need not be closed.
    lines = [line.replace('"', "") if COMMENT.match(line) else line for line in lines]
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    else:
        padding = re.compile(f'" +(?={re.escape(delimiter)}|$)')
        lines = [padding.sub('"', line) if '"' in line else line for line in lines]
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first
    try:
        for cells in reader:
            yield Row(line, [cell.strip() for cell in cells])
            line = first + reader.line_num
    except csv.Error:
        raise ValueError(f"{path}, line {line}: a quotation mark is out of place.") from None


# The layout of a table ----------------------------------------------------------------------------


_SAMPLE_LINES = 200  # lines that are neither blank nor comments
#: Of lines with this many characters, this many tell as much as the whole sample.
_LONG_LINE, _MIN_LONG_LINES = 500, 30


class TableLayout(NamedTuple):
    """How a table is written."""

    delimiter: str
    header: list[str] | None
    start: int  # the first line that may hold data
    width: int
    sample: list[Row]  # the first rows of data
    remarks_first: bool = False  # the first column is free text, in which # starts no comment


def find_layout(
    path: object, blocks: Iterable[str], wanted: set[str], delimiter: str | None, remarks: bool
) -> TableLayout:
    """`wanted` holds expected names in lower case. `remarks` allows a first column ``# why``."""
    lines, whole_file = _first_lines(blocks)
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0])):  # Excel's convention
        delimiter, lines[0] = declared[1], ""
    data_lines = [line for line in lines if line.strip() and not COMMENT.match(line)]
    delimiter = delimiter or _find_delimiter(data_lines, wanted)
    every = [row for row in split(path, lines, delimiter) if any(row.cells)]
    rows = [row for row in every if not row.is_comment]
    if remarks and (top := _header_of_remarks(every, wanted)):
        return TableLayout(delimiter, top.cells, top.line + 1, len(top.cells), [], True)
    if not rows:
        raise ValueError(f"{path} holds no data.")

    row_names = _has_row_names(rows, lines, delimiter)
    header, start = _find_header(path, rows, wanted, row_names)
    comments = [row for row in every if row.is_comment and row.line < start]
    if header is None and comments:  # NumPy writes the header as a comment
        text = lines[comments[-1].line - 1].replace('"', "").strip()[1:]
        cells = next(split(path, [text], delimiter)).cells
        header = cells if _known(filter(is_word, cells), wanted) else None
    rows = [row for row in rows if row.line >= start]
    if not rows:
        raise ValueError(
            f"{path} has no rows of data below line {start - 1}. "
            "A line that starts with # is a comment."
        )
    width = mode(len(row.cells) for row in rows)
    if header is not None:
        header = ["", *header] if row_names and len(header) == width - 1 else header
        header = _without_empty_end(header, rows, whole_file)
    return TableLayout(delimiter, header, start, len(header) if header else width, rows)


def _first_lines(blocks: Iterable[str]) -> tuple[list[str], bool]:
    """Enough lines to tell the layout from, and whether they are all that there are."""
    lines: list[str] = []
    short = long = quotes = 0
    for block in blocks:
        for line in block.removesuffix("\n").split("\n"):
            lines.append(line)
            if not line.strip() or COMMENT.match(line):
                continue
            long += len(line) > _LONG_LINE
            short += len(line) <= _LONG_LINE
            quotes += line.count('"')
            enough = short + long >= _SAMPLE_LINES or long >= max(_MIN_LONG_LINES, 3 * short)
            # A quoted cell may run over several lines, but a lone mark may be one of inches.
            if enough and (quotes % 2 == 0 or short + long >= 2 * _SAMPLE_LINES):
                return lines, False
    return lines, True


def _known(cells: Iterable[str], wanted: set[str]) -> int:
    return len(wanted & {cell.casefold() for cell in cells})


def _find_delimiter(lines: list[str], wanted: set[str]) -> str:
    """The first mark that splits most lines, or a tab if there is only one column."""
    lines = [re.sub(r'"[^"]*"', lambda quoted: re.sub(r"\W", "", quoted[0]), x) for x in lines]
    body = [line.strip(" ") for line in lines[len(lines) // 3 :]]  # below any titles
    for mark in "\t;,| ":
        marked = [line for line in body if mark in line]
        numeric = any(is_numeric(cell.strip()) for line in marked for cell in line.split(mark))
        most = 2 * len(marked) + numeric > len(body)  # numbers settle a tie
        if not most or (mark == " " and not numeric):
            continue
        return "\t" if mark == "," and _are_decimal_commas(marked, lines, wanted) else mark
    return "\t"


def _are_decimal_commas(marked: list[str], lines: list[str], wanted: set[str]) -> bool:
    """Whether lines such as ``3,0`` are one column: only if a single name heads them."""
    if not all(re.fullmatch(r"[-+]?\d+,\d+", line) for line in marked):
        return False
    words = [line.strip() for line in lines if is_word(line.strip())]
    whole = all(re.search(",0+$", line) for line in marked)
    return bool(words) and "," not in words[-1] and (whole or words[-1].casefold() in wanted)


def _header_of_remarks(rows: list[Row], wanted: set[str]) -> Row | None:
    """A header such as ``# why,omega,d``, if no plain row names anything that is wanted."""
    naming = [row for row in rows if _known(row.cells[1:], wanted)]
    if not naming or any(_known(row.cells, wanted) for row in rows if not row.is_comment):
        return None
    name = naming[-1].cells[0][1:].strip()
    return naming[-1] if name and name.casefold() not in wanted else None


def _has_row_names(rows: list[Row], lines: list[str], delimiter: str) -> bool:
    """Whether the first column may be R's names of rows, to which R gives no heading."""
    width = len(rows[-1].cells)
    body = [row for row in rows if len(row.cells) == width]
    names = [row.cells[0] for row in body]
    if len(set(names)) < len(names) or not any(row.cells[-1] for row in body):
        return False
    quoted = all(lines[row.line - 1].startswith('"') for row in body)
    numbered = len(names) > 1 and names == [str(n + 1) for n in range(len(names))]
    # Otherwise, between commas, a cell too many may be half of a number with a decimal comma.
    return quoted or numbered or all(map(is_word, names)) or (delimiter != "," and width > 2)


def _without_empty_end(header: list[str], rows: list[Row], all_rows: bool) -> list[str]:
    """Drop unnamed last columns that hold nothing, or that the rows do not even reach."""
    header = list(header)
    while not header[-1]:
        ends = [row.cells[len(header) - 1 :] for row in rows]
        if any(map(any, ends)) or (all(ends) and not all_rows):
            break
        header.pop()
    return header


class _Merit(NamedTuple):
    """What makes a row the header, in falling order of weight."""

    fits: bool  # it is as wide as the table
    known: int  # names that the caller expects
    words: int
    lettered: int  # cells that read like a name, and not like "Day 2"
    nearness: int  # to the data


def _find_header(
    path: object, rows: list[Row], wanted: set[str], row_names: bool
) -> tuple[list[str] | None, int]:
    """The header, if there is one, and the first line that may hold data."""
    if [row.cells[0] for row in rows[:3]] == ["", "0", "1"]:  # pandas, whose names may be numbers
        return rows[0].cells, rows[0].line + 1
    width = mode(len(row.cells) for row in reversed(rows))
    numbers = [sum(map(is_numeric, row.cells)) for row in rows]
    usual = median_high(numbers[len(rows) // 3 :])
    typical = [n >= usual and len(row.cells) >= width for n, row in zip(numbers, rows, strict=True)]
    first = typical.index(True) if usual and any(typical) else len(rows) - 1

    candidates = []
    for index, (line, cells) in enumerate(rows):
        aligned = ["", *cells] if row_names and len(cells) == width - 1 else cells
        words = sum(map(is_word, cells))
        pairs = zip(aligned, rows[first].cells, strict=False)
        over_numbers = not usual or any(is_word(a) and is_numeric(b) for a, b in pairs)
        known = _known(cells if over_numbers else filter(is_word, cells), wanted)
        fits = not any(cells[width:]) and (len(aligned) >= width or words >= max(2, width - 1))
        named = known and (index <= first or not numbers[index]) and (words > 1 or fits)
        if named or (index < max(first, 1) and over_numbers and fits):
            lettered = sum(c[:1].isalpha() and not is_numeric(c.split()[-1]) for c in cells)
            nearness = line if usual and index < first else -line
            candidates.append((_Merit(fits, known, words, lettered, nearness), cells, line))
    if not candidates:
        titles = (len(row.cells) != width and is_word(row.cells[0]) for row in rows[:first])
        return None, rows[[*titles, False].index(False)].line
    _, cells, line = max(candidates)
    if any(map(is_numeric, cells)) and not _known(cells, wanted):
        raise ValueError(
            f"{path}, line {line}: this may be a header, or data with text in place of a "
            "number. Ask for a column by its name, mend the line, or put # before it."
        )
    return cells, line + 1
