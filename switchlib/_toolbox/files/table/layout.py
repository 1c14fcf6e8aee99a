"""The delimiter and the header of a table, from its first lines.

The later half of those lines is taken to be data. It shows the delimiter and the length of a row.
Throughout, `wanted` holds the names that were asked for, as `folded` leaves them.
"""

import re
from statistics import median_low, mode

from switchlib._toolbox.files.table.cells import ERROR, MERGED, folded, is_number, is_word

#: The cells of each row that is not blank, by its line.
Rows = dict[int, list[str]]
OPENING_ROWS = 200  # from which the layout is told
#: Whether a line or a cell starts with #, and is no value such as #N/A or #DIV/0!.
has_hash = re.compile(rf"\s*(?!#N/A|{ERROR})#").match
_is_label = re.compile(r"#(\S.*| \d+)").fullmatch
#: Words that head a column of labels, and are no labels themselves.
_is_heading = re.compile(r"(cell|gene)?[ _.]?(id|name|barcode|symbol)?", re.IGNORECASE).fullmatch


def is_comment(cells: list[str]) -> bool:
    """Whether a row starts with #. In ``#2,5`` that may just as well be part of a label."""
    first, *others = cells
    return bool(has_hash(first)) and not (_is_label(first) and any(map(is_number, others)))


def find_delimiter(lines: list[str], wanted: set[str]) -> str:
    """The first mark that splits at least half of these lines. A tab also stands for none."""
    data = [re.sub(r'"[^"]*"', '"', line).strip(" ") for line in lines[len(lines) // 2 :]]
    marks = [mark for mark in "\t;,| " if 2 * sum(mark in line for line in data) >= len(data)]
    words = set(filter(is_word, wanted))
    for mark in marks:  # labels may hold a mark too, as chr1;chr2 does
        if any(_holds(words, line.split(mark)) for line in lines if mark in line):
            return mark
    # Below a lone name, a comma is a decimal mark and a space is text, except in R's "1" 3.
    lone_name = _holds(words, lines) and data[0][0] != '"'
    whole_numbers = all(re.fullmatch(r"\d+,0+|[^,]*", line) for line in lines)
    if not marks or lone_name or (marks == [","] and whole_numbers):
        return "\t"
    return marks[0]


def find_header(
    rows: Rows, wanted: set[str], header: bool | None, may_be_halves: bool, turned: bool
) -> tuple[list[str], int]:
    """The names of the columns, which are empty if there is no header, and the line below them.

    `may_be_halves` says that the first two cells of a row may be one number, such as 1,5.
    """
    plain = {line: cells for line, cells in rows.items() if not is_comment(cells)}
    data = list(plain.values())[len(plain) // 2 :]
    width = mode(map(len, reversed(data)))
    numeric = [line for line, cells in plain.items() if any(map(is_number, cells))]
    first_number = min(numeric, default=min(plain))
    comments = {line: rows[line] for line in rows if line < first_number and line not in plain}
    words = set(filter(is_word, wanted))  # since any row may hold the name "30"
    line = _row_that_names(words, plain, width) or _row_that_names(wanted, comments, width + 1)
    if not line or header is False:
        if header:  # so a short row above it is a title, even if it is all numbers
            plain = {line: cells for line, cells in plain.items() if len(cells) >= width - 1}
        line = _row_below_titles(plain, width, median_low(map(_entries, data)), turned)
        if header is None:
            header = _holds(wanted, rows[line]) or _is_header(line, plain)
        if not header or (turned and len(plain) == 1):  # a lone gene has no header
            return [""] * width, line

    names = [cell.removesuffix(MERGED) for cell in rows[line]]
    if names[0] == "#" and len(names) > width:  # NumPy writes its header as a comment
        del names[0]
    if _holds(wanted, names[:1]):
        names[0] = names[0].lstrip("# ")
    while len(names) > width and not names[-1]:
        names.pop()
    below = [cells for number, cells in plain.items() if number > line]
    if len(names) == width - 1 and _start_with_row_names(below, names[0], may_be_halves):
        names.insert(0, "")
    if below:
        _refuse_wide_heading(line, names, below[0], wanted)
    return names, line + 1


def _refuse_wide_heading(line: int, names: list[str], cells: list[str], wanted: set[str]) -> None:
    """In a CSV file, a heading that was merged over several columns names only the first."""
    for name, next_name, next_cell in zip(names, names[1:], cells[1:], strict=False):
        if not next_name and is_number(next_cell) and _holds(wanted, [name]):
            raise ValueError(
                f"line {line}: the heading {name!r} may also stand over the next column, which "
                "has numbers and no name. Give each column a name of its own, in one row."
            )


def _start_with_row_names(data: list[list[str]], heading: str, may_be_halves: bool) -> bool:
    """Whether the first cells are R's names of rows, and not the last ones a nameless column."""
    firsts = [cells[0] for cells in data]
    if len(set(firsts)) < len(firsts) or not any(cells[-1] for cells in data):
        return False
    if is_word(firsts[0]):
        return not _is_heading(heading)
    return not may_be_halves


def _row_that_names(wanted: set[str], rows: Rows, width: int) -> int | None:
    """A title may hold a wanted name too, but is longer than a row, less full, or above words."""
    naming = [line for line, cells in rows.items() if _holds(wanted, cells)]
    fitting = [line for line in naming if not any(rows[line][width:])] or naming
    above_numbers = [line for line in fitting if any(map(is_number, rows.get(line + 1, ())))]
    return max(above_numbers + fitting, key=lambda line: _entries(rows[line]), default=None)


def _row_below_titles(rows: Rows, width: int, entries: int, turned: bool) -> int:
    """The fullest row above the data, or else their first. Data have `entries` cells filled."""
    above: list[int] = []
    for line, cells in rows.items():
        is_full = len(cells) == width and _entries(cells) >= entries
        if not any(map(is_word, cells)) or (is_full and any(map(is_number, cells))):
            if not turned:  # of equal rows, the upper is a title, unless the lower holds conditions
                above.reverse()
            return max(above, key=lambda line: _entries(rows[line]), default=line)
        is_title = width > 1 and cells[0] and _entries(cells) <= 1
        if not is_title and len(cells) >= width - 1 and not any(cells[width:]):
            above.append(line)
    return min(rows)


def _is_header(line: int, rows: Rows) -> bool:
    """A first row is the header if it has a word, unless the next row looks just like it."""
    first = rows[line]
    second = next((cells for below, cells in rows.items() if below > line), first)
    if (first[0] or not second[0]) and not any(map(is_word, first)):
        return False
    if first[:2] == ["", "0"] or not any(map(is_number, first)):  # pandas numbers its columns
        return True
    for above, below in zip(first, second, strict=False):
        if is_word(above) and above != below and (is_number(below) or _is_heading(above)):
            return True
    raise ValueError(
        f"line {line}: this may be a header, or the first row of data. Say which, with "
        "header=True or False (--header or --no-header)."
    )


def _holds(wanted: set[str], cells: list[str]) -> bool:
    return not wanted.isdisjoint(map(folded, set(cells)))


def _entries(cells: list[str]) -> int:
    """How many cells have a value of their own."""
    return sum(1 for cell in cells if cell and not cell.endswith(MERGED))
