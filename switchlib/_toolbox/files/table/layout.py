"""The delimiter and the header of a table, from its first lines.

The later half of those lines is taken to be data. It shows the delimiter and the length of a row.
Throughout, `wanted` holds the names that were asked for, as `folded` leaves them.
"""

import re
from statistics import median_low, mode
from typing import Any

from switchlib._toolbox.files.table.cells import ERROR, MERGED, folded, is_number, is_word

#: The cells of each row that is not blank, by its line.
Rows = dict[int, list[str]]
#: The layout is told from this many rows at the start.
OPENING_ROWS = 200
#: Whether a line or a cell starts with #, and is no value such as #N/A or #DIV/0!.
has_hash = re.compile(rf"\s*(?!#N/A|{ERROR})#").match
#: Whether a cell such as #2 or #A1 may be a label, though it starts like a comment.
_is_label = re.compile(r"#(\S.*| \d+)").fullmatch
#: Words that head a column of labels, and are no labels themselves.
_is_heading = re.compile(r"(cell|gene)?[ _.]?(id|name|barcode|symbol)?", re.IGNORECASE).fullmatch


def is_comment(cells: list[str]) -> bool:
    """Whether a row starts with #. In ``#2,5`` that may just as well be part of a label."""
    if not has_hash(cells[0]):
        return False
    may_be_data = _is_label(cells[0]) and _has_number(cells[1:])
    return not may_be_data


def find_delimiter(lines: list[str], wanted: set[str]) -> str:
    """The first mark that splits at least half of the data. A tab also stands for one column."""
    # A mark within quotes splits nothing, so each quoted cell shrinks to one quotation mark.
    data = [re.sub(r'"[^"]*"', '"', line).strip(" ") for line in _later_half(lines)]
    marks = []
    for mark in "\t;,| ":
        lines_split = sum(mark in line for line in data)
        if 2 * lines_split >= len(data):
            marks.append(mark)

    # Labels may hold a mark too, as chr1;chr2 does. So prefer one that sets a wanted name apart.
    words = set(filter(is_word, wanted))
    for mark in marks:
        if any(_holds(words, line.split(mark)) for line in lines if mark in line):
            return mark

    # A wanted name that has a line to itself heads one column, in which a comma is a decimal mark
    # and a space is text. But R writes such a header above quoted names of rows, as in "1" 3.
    has_lone_name = _holds(words, lines) and not data[0].startswith('"')
    # Lines such as 3,0 and 12,0 are whole numbers with a decimal comma.
    are_whole = all(re.fullmatch(r"\d+,0+|[^,]*", line) for line in lines)
    if not marks or has_lone_name or (marks == [","] and are_whole):
        return "\t"
    return marks[0]


def find_header(
    rows: Rows, wanted: set[str], *, header: bool | None, may_be_halves: bool, turned: bool
) -> tuple[list[str], int]:
    """The names of the columns, which are empty without a header, and the first line of data.

    `header` is the user's word on whether there is one. `may_be_halves` says that the first two
    cells of a row may be one number, such as 1,5. If `turned`, each row is a gene.
    """
    plain = {line: cells for line, cells in rows.items() if not is_comment(cells)}
    data = _later_half(list(plain.values()))
    width = mode(map(len, reversed(data)))  # of lengths that are equally common, the last

    words = set(filter(is_word, wanted))  # any row of data may hold a name such as "30"
    line = _row_that_names(words, plain, width)
    if not line:  # the header may be a comment, with the # as one more cell
        line = _row_that_names(wanted, _opening_comments(rows, plain), width + 1)
    if not line or header is False:
        if header:  # a short row above it is then a title, even if it is all numbers
            plain = {line: cells for line, cells in plain.items() if len(cells) >= width - 1}
        usual_entries = median_low(map(_entries, data))
        line = _row_below_titles(plain, width, usual_entries, turned)
        if header is None:
            header = _holds(wanted, rows[line]) or _is_header(line, plain)
        is_lone_gene = turned and len(plain) == 1
        if not header or is_lone_gene:
            return [""] * width, line

    names = _names_in(rows[line], wanted, width)
    below = _rows_below(line, plain)
    if len(names) == width - 1 and _start_with_row_names(below, names[0], may_be_halves):
        names.insert(0, "")
    if below:
        _refuse_wide_heading(line, names, below[0], wanted)
    return names, line + 1


def _opening_comments(rows: Rows, plain: Rows) -> Rows:
    """The comments above the first number. `plain` holds the rows that are no comments."""
    numeric = [line for line, cells in plain.items() if _has_number(cells)]
    end = min(numeric or plain)
    return {line: rows[line] for line in rows if line < end and line not in plain}


def _names_in(header: list[str], wanted: set[str], width: int) -> list[str]:
    """The cells of the header, without a comment's # and without empty ones past the table."""
    names = [cell.removesuffix(MERGED) for cell in header]
    if names[0] == "#" and len(names) > width:  # NumPy writes its header as a comment
        del names[0]
    if _holds(wanted, names[:1]):
        names[0] = names[0].lstrip("# ")
    while len(names) > width and not names[-1]:
        names.pop()
    return names


def _refuse_wide_heading(line: int, names: list[str], cells: list[str], wanted: set[str]) -> None:
    """In a CSV file, a heading that was merged over several columns names only the first."""
    for name, next_name, next_cell in zip(names, names[1:], cells[1:], strict=False):
        if not next_name and is_number(next_cell) and _holds(wanted, [name]):
            raise ValueError(
                f"line {line}: the heading {name!r} may also stand over the next column, which "
                "has numbers and no name. Give each column a name of its own, in one row."
            )


def _start_with_row_names(data: list[list[str]], heading: str, may_be_halves: bool) -> bool:
    """For a header that is one name short, whether it is the first column that has no name.

    R writes the names of its rows so, and they all differ. Otherwise it is the last column.
    """
    firsts = [cells[0] for cells in data]
    if len(set(firsts)) < len(firsts) or not any(cells[-1] for cells in data):
        return False
    if is_word(firsts[0]):
        return not _is_heading(heading)
    return not may_be_halves


def _row_that_names(wanted: set[str], rows: Rows, width: int) -> int | None:
    """The line that holds a wanted name, and is most like a header.

    A title may hold the name too. But it is longer than a row of data, or has fewer cells filled
    than the header, or stands above words.
    """
    naming = [line for line, cells in rows.items() if _holds(wanted, cells)]
    fitting = [line for line in naming if not any(rows[line][width:])]
    candidates = fitting or naming
    above_numbers = [line for line in candidates if _has_number(rows.get(line + 1, []))]
    # Of lines that are equally full, `max` takes the first.
    return max(above_numbers + candidates, key=lambda line: _entries(rows[line]), default=None)


def _row_below_titles(rows: Rows, width: int, usual_entries: int, turned: bool) -> int:
    """The fullest row above the data, or else their first. Data fill `usual_entries` cells."""
    above: list[int] = []
    for line, cells in rows.items():
        is_full = len(cells) == width and _entries(cells) >= usual_entries
        is_data = not any(map(is_word, cells)) or (is_full and _has_number(cells))
        if is_data:
            # Of two rows that are equally full, the upper is a title. But if each row is a gene,
            # the upper is the header, and the lower holds the cells' conditions.
            if not turned:
                above.reverse()
            return max(above, key=lambda line: _entries(rows[line]), default=line)
        is_title = width > 1 and cells[0] and _entries(cells) <= 1
        fits = len(cells) >= width - 1 and not any(cells[width:])
        if fits and not is_title:
            above.append(line)
    return min(rows)


def _is_header(line: int, rows: Rows) -> bool:
    """A first row is the header if it has a word, unless the next row looks just like it."""
    first = rows[line]
    second = next(iter(_rows_below(line, rows)), first)
    has_empty_corner = not first[0] and second[0]  # as above the names of rows
    if not has_empty_corner and not any(map(is_word, first)):
        return False
    is_numbered_by_pandas = first[:2] == ["", "0"]
    if is_numbered_by_pandas or not _has_number(first):
        return True
    for above, below in zip(first, second, strict=False):
        if is_word(above) and above != below and (is_number(below) or _is_heading(above)):
            return True
    raise ValueError(
        f"line {line}: this may be a header, or the first row of data. Say which, with "
        "header=True or False (--header or --no-header)."
    )


def _later_half(items: list[Any]) -> list[Any]:
    return items[len(items) // 2 :]


def _rows_below(line: int, rows: Rows) -> list[list[str]]:
    return [cells for other, cells in rows.items() if other > line]


def _has_number(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def _holds(wanted: set[str], cells: list[str]) -> bool:
    """Whether any of the cells is a wanted name."""
    return not wanted.isdisjoint(map(folded, set(cells)))


def _entries(cells: list[str]) -> int:
    """How many cells have a value of their own."""
    return sum(1 for cell in cells if cell and not cell.endswith(MERGED))
