"""Text files and tables, as editors, instruments and spreadsheets save them.

The layout is told from the first rows. The rest is read a block at a time, so that a few columns
of a large table take little memory. Every cell stays text, and keeps its line for messages.
"""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

import numpy as np

from switchlib._common.table._layout import MISSING, Row, find_layout, is_numeric, is_word, split
from switchlib._common.table._text import SheetChoice, Text, read_text

__all__ = [
    "MISSING",
    "Cells",
    "Row",
    "SheetChoice",
    "Table",
    "Text",
    "is_numeric",
    "is_word",
    "read_table",
    "read_text",
]

_SMALL_BLOCK = 50_000  # characters that take less time to split than pandas takes to start
_LAST_ROWS = 5  # as far from the end as a spreadsheet's totals and means are likely to be


@dataclass
class LeftOut:
    """Lines among the data that gave no row."""

    empty: list[int] = field(default_factory=list)  # rows whose cells are all empty
    commented: list[int] = field(default_factory=list)  # full rows of numbers behind a #


@dataclass
class Cells:
    """Part of a table. The cell in a row and column is ``texts[codes[row, column]]``."""

    texts: list[str]
    codes: np.ndarray
    lines: np.ndarray  # broadcasts with `codes`
    left_out: LeftOut
    last_rows: list[Row]  # with all their cells

    @classmethod
    def of(cls, rows: list[Row]) -> "Cells":
        numbering: dict[str, int] = defaultdict(count().__next__)
        codes = np.array([[numbering[cell] for cell in row.cells] for row in rows], np.int32)
        lines = np.array([row.line for row in rows])
        return cls(list(numbering), codes, lines[:, None], LeftOut(), [])


class Table:
    """A table below any titles. Its header, if it has one, and all its rows are equally long.

    `names` are names of columns that the caller expects, which help to tell the header from a
    title. With `remarks`, a header such as ``# why,omega`` opens a first column of free text.
    """

    def __init__(self, text: Text, names: Collection[str] = (), remarks: bool = False) -> None:
        self.path, self._text, self.shared = str(text.path), text, text.shared
        wanted = {name.casefold() for name in names}
        layout = find_layout(self.path, text, wanted, text.delimiter, remarks)
        self.delimiter, self.header, self.width = layout.delimiter, layout.header, layout.width
        self._start, self._remarks_first = layout.start, layout.remarks_first
        #: The first rows of data.
        self.sample = [self._full(row) for row in layout.sample]

    @property
    def header_line(self) -> int:
        return self._start - 1

    def error(self, line: int, problem: str) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {problem}")

    def take_first_row_as_header(self) -> None:
        """For a header of numbers, which only the caller can tell from data."""
        top, *self.sample = self.sample
        self.header, self._start = top.cells, top.line + 1

    def with_decimal_point(self, cell: str, line: int) -> str:
        """`cell`, with ``0,5`` turned into ``0.5``. A mark that may group thousands is refused."""
        grouping = r"\." if self.delimiter == ";" else ","
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}{grouping}\d{{3}}", cell):
            raise self.error(line, f"the mark in {cell!r} may group thousands; rewrite the number.")
        return re.sub(r"^([-+]?\d*),(\d+([eE][-+]?\d+)?)$", r"\1.\2", cell)

    @cached_property
    def rows(self) -> list[Row]:
        """Every row, for a small table."""
        return [row for first, block in self._blocks() for row in self._rows(first, block)]

    def rows_on(self, lines: Collection[int]) -> Iterator[Row]:
        """The rows that start on these lines."""
        for first, block in self._blocks():
            last = first + block.count("\n")
            if any(first <= line <= last for line in lines):
                yield from (row for row in self._rows(first, block) if row.line in lines)

    def columns(self, indices: Sequence[int]) -> Cells:
        """Some columns, from every row."""
        numbering: dict[str, int] = defaultdict(count().__next__)
        codes, lines = [np.empty((0, len(indices)), np.int32)], [np.empty(0, np.int32)]
        left_out, ending = LeftOut(), (0, "")
        for first, block in self._blocks():
            large = len(block) > _SMALL_BLOCK
            if large and (plain := _read_plain(block, self.delimiter, self.width, indices)):
                texts, own_codes = plain
                codes.append(np.array([numbering[text] for text in texts], np.int32)[own_codes])
                lines.append(np.arange(first, first + len(own_codes), dtype=np.int32))
            elif rows := list(self._rows(first, block, left_out)):
                chosen = [[numbering[row.cells[i]] for i in indices] for row in rows]
                codes.append(np.array(chosen, np.int32))
                lines.append(np.array([row.line for row in rows], np.int32))
            else:
                continue
            ending = first, block
        all_lines = np.concatenate(lines)
        last = all_lines.max(initial=0)
        left_out.empty = [line for line in left_out.empty if line < last]
        last_rows = self._last_rows(*ending, all_lines)
        return Cells(
            list(numbering), np.concatenate(codes), all_lines[:, None], left_out, last_rows
        )

    def _last_rows(self, first: int, block: str, lines: np.ndarray) -> list[Row]:
        start = max(first, int(lines[-_LAST_ROWS:].min(initial=lines.max(initial=0))))
        return list(self._rows(start, block.split("\n", start - first)[-1]))

    def _blocks(self) -> Iterator[tuple[int, str]]:
        """The text below the header, in blocks of whole rows, each with its first line."""
        first, blocks = 1, iter(self._text)
        for block in blocks:
            # A quoted cell may run on into the next block.
            while '"' in block and block.count('"') % 2 and (more := next(blocks, "")):
                block += more
            above = min(max(self._start - first, 0), size := block.count("\n"))
            if first + above >= self._start and (data := block.split("\n", above)[-1]):
                yield first + above, data
            first += size

    def _rows(self, first: int, block: str, left_out: LeftOut | None = None) -> Iterable[Row]:
        lines, left_out = block.removesuffix("\n").split("\n"), left_out or LeftOut()
        for row in split(self.path, lines, self.delimiter, first):
            full = len(row.cells) >= self.width and not any(row.cells[self.width :])
            if not any(row.cells):
                # A spreadsheet saves an empty row as its delimiters alone, if it has any.
                if self.width == 1 or self.delimiter in lines[row.line - first].strip(" "):
                    left_out.empty.append(row.line)
            elif not row.is_comment or (self._remarks_first and full):
                yield self._full(row)
            elif full and any(map(is_numeric, row.cells[1:])):
                left_out.commented.append(row.line)

    def _full(self, row: Row) -> Row:
        size = len(row.cells)
        if size < self.width or any(row.cells[self.width :]):
            fault = "is cut short" if size < self.width else "is too long"
            raise self.error(
                row.line,
                f"the row {fault}, with {size} of {self.width} cells. "
                "Mend it, or put # before it to leave it out.",
            )
        return row if size == self.width else Row(row.line, row.cells[: self.width])


def read_table(path: str | os.PathLike[str], names: Collection[str] = ()) -> Table:
    """Read all of a small table. One with no rows, or a row of the wrong length, is refused."""
    table = Table(Text(path, SheetChoice(names)), names, remarks=True)
    if not table.rows:
        raise ValueError(f"{path} has no rows of data below its header.")
    return table


# The quick way through a block of a large table ---------------------------------------------------


_NEWLINE, _QUOTE, _SPACE, _TAB = b'\n" \t'
_WORD = np.uint64().itemsize  # bytes that are compared at once, as one integer
_MASKS = np.array([256**size - 1 for size in range(_WORD + 1)], np.uint64)


def _read_plain(
    block: str, delimiter: str, width: int, indices: Sequence[int]
) -> tuple[list[str], np.ndarray] | None:
    """The texts in some columns, and which of them each (row, column) holds.

    None, unless each line holds `width` cells, not all empty, and is no comment. Any other block is
    left to the slower reader, which knows what to say about it.

    Asked for a few columns, `pandas.read_csv` does not notice rows of the wrong length, and reports
    no lines. So NumPy finds where the cells end, pandas sorts the wanted cells into equal ones by
    their bytes, and Python sees only one of each.
    """
    if not delimiter.isascii() or ("#" in block and re.search(r'^[ \t"]*#', block, re.MULTILINE)):
        return None
    raw = block.encode()
    bounds = _cell_bounds(raw, delimiter, width)
    if bounds is None:
        return None
    starts, ends = (bound[:, indices].ravel() for bound in bounds)
    starts += 1  # past the delimiter
    codes = _number_alike(raw, starts, ends)
    examples = np.empty(codes.max() + 1, int)
    examples[codes] = np.arange(len(codes))
    texts = [_unquoted(raw[starts[i] : ends[i]].decode()) for i in examples.tolist()]
    return texts, codes.reshape(-1, len(indices))


def _cell_bounds(raw: bytes, delimiter: str, width: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The places just before and just after each cell, by (row, column)."""
    data = np.frombuffer(raw, np.uint8)
    newline = data == _NEWLINE
    line_ends = np.flatnonzero(newline)
    if not newline[-1] or np.diff(line_ends, prepend=-1).min() <= width:
        return None
    marks = np.ones(len(data) + 1, bool)  # shifted by one, for a mark before the first cell
    if delimiter == " ":
        gap = newline | (data == _SPACE) | (data == _TAB)
        marks[1:] = gap & ~np.append(True, gap[:-1])
    else:
        np.logical_or(newline, data == ord(delimiter), out=marks[1:])
    places = np.flatnonzero(marks)
    places -= 1
    if _QUOTE in raw:
        quotes = np.flatnonzero(data == _QUOTE)
        if (np.searchsorted(quotes, line_ends) % 2).any():
            return None
        if (np.searchsorted(places, quotes[::2]) < np.searchsorted(places, quotes[1::2])).any():
            places = places[np.searchsorted(quotes, places) % 2 == 0]  # those outside quotes
    size, uneven = divmod(len(places) - 1, len(line_ends))
    one_spare = size == width + 1 and delimiter != " "
    if uneven or not (
        size == width or (one_spare and (data[line_ends - 1] == ord(delimiter)).all())
    ):
        return None
    before, after = places[:-1].reshape(-1, size), places[1:].reshape(-1, size)
    in_step = (after[:, -1] <= line_ends).all() and (after[1:, 0] > line_ends[:-1]).all()
    return (before, after) if in_step else None


def _number_alike(raw: bytes, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Numbers from 0, which are equal for cells of equal bytes."""
    from pandas import factorize

    words = np.ndarray(len(raw) + 1, "<u8", raw + bytes(_WORD), strides=(1,))  # one at each byte
    lengths = ends - starts
    codes = factorize(words[starts] & _MASKS[np.minimum(lengths, _WORD)])[0]
    for offset in range(_WORD, lengths.max(), _WORD):
        word = words[np.minimum(starts + offset, ends)] & _MASKS[(lengths - offset).clip(0, _WORD)]
        codes = factorize(codes * len(codes) + factorize(word)[0])[0]
    return codes


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    quoted = cell.startswith('"') and cell.endswith('"')
    return cell[1:-1].replace('""', '"').strip() if quoted else cell
