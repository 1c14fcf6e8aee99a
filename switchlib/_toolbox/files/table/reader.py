"""A table in a file, which is read a block at a time, so that a large one takes little memory."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from pathlib import Path
from zipfile import is_zipfile

import pandas as pd
from pandas.api.types import union_categoricals

from switchlib._toolbox.files.table import layout
from switchlib._toolbox.files.table.cells import folded
from switchlib._toolbox.files.text import LINE_END, lines_in, text_blocks

#: Totals and means are sought in this many rows at the end.
CLOSING_ROWS = 10
#: A cell that is added to each line for pandas, and that no table holds.
_MARK = -9876
#: The line on which a row starts, and its cells.
_Row = tuple[int, list[str]]


class FileTable:
    """The table in a text file or a workbook. Its frames of text are indexed by the line.

    Parameters
    ----------
    names
        Names that were asked for. With `turned`, they are those of rows.
    header, sheet
        As in `read_counts`.
    turned
        Says that each row is a gene.
    main
        The name that matters most, if it is a word. It chooses the sheet, and lets a workbook
        hide other columns.

    Attributes
    ----------
    names
        The name of each column, which is empty where it has none.
    head, tail
        The first and the last rows. The last are known once `read` has run.
    """

    def __init__(
        self,
        file: Path,
        names: Collection[str],
        *,
        header: bool | None = None,
        sheet: str | None = None,
        turned: bool = False,
        main: str = "",
    ) -> None:
        wanted = set(map(folded, names))
        self._blocks = partial(text_blocks, file)
        is_workbook = is_zipfile(file)
        if is_workbook:
            from switchlib._toolbox.files.table import workbook  # openpyxl is slow to load

            text = workbook.sheet_as_text(file, wanted, sheet, turned=turned, main=folded(main))
            self._blocks = partial(iter, [text])
        elif sheet is not None:
            raise ValueError("it is not an .xlsx workbook, and has no sheets.")
        if turned:  # the names are those of rows, and say nothing of the header
            wanted = set()

        opening = self._opening_lines()
        sample = list(opening.values())
        if is_workbook:
            self._delimiter = "\t"
        else:
            self._delimiter = layout.find_delimiter(sample, wanted)
        self.decimal_mark = "," if self._delimiter == ";" else "."

        rows = self._filled_rows(last=max(opening))
        may_be_halves = self._delimiter == "," and sample[-1][:1].isdigit()
        self.names, self._start = layout.find_header(
            rows, wanted, header=header, may_be_halves=may_be_halves, turned=turned
        )
        self.head = self._frame(rows.items())

    def read(self, indices: list[int]) -> dict[int, pd.Series]:
        """Some columns, from every row. They are categorical, since their texts repeat."""
        frames = []
        line = 1
        blocks = self._blocks()
        for block in blocks:
            if line < self._start:
                *above, block = LINE_END.split(block, maxsplit=self._start - line)
                line += len(above)
            regular = self._read_regular(block, line, indices)
            if regular is None:
                lines = list(lines_in([_with_quotes_closed(block, blocks)]))
                rows = self._frame(self._split(lines, first=line))
                line += len(lines)
                if len(rows):
                    frames.append(rows[indices].astype(str).astype("category"))
            else:
                line += len(regular)
                frames.append(regular)
        if not any(map(len, frames)):
            raise ValueError("there are no rows of data below the header.")
        if regular is not None:  # pandas read only some columns, and the last rows are wanted whole
            lines = _closing_lines(block)
            rows = self._frame(self._split(lines, first=line - len(lines)))
        self.tail = rows.tail(CLOSING_ROWS)
        return _joined_columns(frames, indices)

    def rows(self, wanted: Collection[int]) -> pd.DataFrame:
        """The whole of the rows that start on these lines."""

        def thinned() -> Iterator[str]:
            """To save splitting it, any other line is blank, unless a quoted cell needs it."""
            for line, text in enumerate(lines_in(self._blocks()), 1):
                if line in wanted or _has_unpaired_quote(text):
                    yield text
                else:
                    yield ""

        rows = self._split(thinned())
        return self._frame((line, cells) for line, cells in rows if line in wanted)

    def _opening_lines(self) -> dict[int, str]:
        """The first lines that are neither blank nor comments, by their numbers."""
        opening = {}
        for line, text in enumerate(lines_in(self._blocks()), 1):
            if text.strip() and not layout.has_hash(text):
                opening[line] = text
            if len(opening) == layout.OPENING_ROWS:
                break
        if not opening:
            raise ValueError("it holds no data. A line that starts with # is a comment.")
        return opening

    def _filled_rows(self, last: int) -> layout.Rows:
        """The rows that are not blank, as far as the line `last`."""
        rows = {}
        for line, cells in self._split(lines_in(self._blocks())):
            if line > last:
                break
            if any(cells):
                rows[line] = cells
        if all(map(layout.is_comment, rows.values())):
            raise ValueError("it holds no data, since every cell is empty.")
        return rows

    def _split(self, lines: Iterable[str], first: int = 1) -> Iterator[_Row]:
        """The trimmed cells of each row, with its line. The lines are numbered from `first`."""
        lines = map(_for_csv, lines)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=True)
        line = first
        try:
            for cells in reader:
                yield line, list(map(str.strip, cells)) or [""]
                line = first + reader.line_num
        except csv.Error as error:
            raise ValueError(f"line {line}: a quotation mark is out of place ({error}).") from None

    def _frame(self, rows: Iterable[_Row]) -> pd.DataFrame:
        """The rows that hold data. In a single column, a blank one is a missing entry."""
        width = len(self.names)
        data = {}
        for line, cells in rows:
            if line < self._start or layout.is_comment(cells):
                continue
            if width > 1 and not any(cells):
                continue
            if layout.has_hash(cells[0]):
                raise ValueError(
                    f"line {line}: this # may start a label, or leave out the row. "
                    "Delete the #, or the row."
                )
            if len(cells) < width or any(cells[width:]):
                fault = "is cut short" if len(cells) < width else "is too long"
                raise ValueError(
                    f"line {line}: the row {fault}, with {len(cells)} of {width} cells. "
                    "Mend it, or delete it."
                )
            data[line] = cells[:width]
        lines = pd.Index(list(data), name="line")
        return pd.DataFrame(data.values(), index=lines, columns=range(width), dtype=object)

    def _read_regular(self, text: str, first: int, indices: list[int]) -> pd.DataFrame | None:
        """What `_frame` would give, but far sooner, if each line is one row of data.

        Asked for a few columns, pandas does not notice a row of the wrong length. So each line is
        given one more cell, which must turn up just past the last column.
        """
        width = len(self.names)
        # After a space, pandas would take a quotation mark for text. The first two searches are
        # much faster than the third, and mostly spare it.
        if '"' in text and " " in text and f'{self._delimiter} "' in text:
            return None
        end = "\r" if "\r" in text else "\n"
        added = f"{self._delimiter}{_MARK}"
        # A first row of words keeps pandas from turning the text into numbers.
        words = f"word{self._delimiter}" * width + f"{_MARK}\n"
        marked = words + text.replace(end, added + end)
        # Each line has grown by the same length, which is faster to use than to count the lines.
        growth = len(marked) - len(words) - len(text)
        height = growth // len(added)
        try:
            frame = pd.read_csv(
                io.BytesIO(marked.encode()),
                sep=self._delimiter.replace(" ", r"\s+"),
                header=None,
                usecols=[*indices, width],
                dtype=dict.fromkeys(indices, "category") | {width: int},
                na_filter=False,
                skip_blank_lines=False,
            )
            # This fails if there are fewer rows than lines, as where a quoted cell runs on.
            frame = frame[1:].set_axis(range(first, first + height))
        except (ValueError, OverflowError):
            return None
        if frame.pop(width).ne(_MARK).any():
            return None
        # A comment, or a row of empty cells, may have the right length.
        texts = frame[indices[0]].cat.categories
        may_be_empty = not all(map(str.strip, texts))
        no_data = re.compile(rf'{end}\n?+[ "{self._delimiter}]*+[#{end}]')
        if (may_be_empty or "#" in text) and no_data.search(end + text):
            return None
        return frame


def _for_csv(line: str) -> str:
    if layout.has_hash(line):  # a comment is free text, in which a quote need not be closed
        line = line.replace('"', "")
    return line.strip(" ") + "\n"


def _has_unpaired_quote(text: str) -> bool:
    return text.count('"') % 2 == 1


def _with_quotes_closed(block: str, following: Iterator[str]) -> str:
    """A block, with as many of the following ones as a quoted cell runs on into."""
    while _has_unpaired_quote(block):
        more = next(following, "")
        if not more:
            break
        block += more
    return block


def _closing_lines(block: str) -> list[str]:
    """At least the last `CLOSING_ROWS` lines, found without splitting the whole block."""
    pieces = CLOSING_ROWS + 1  # the last is empty, since the block ends with the end of a line
    ending = block.rsplit("\n", pieces)[-pieces:]
    return list(lines_in(["\n".join(ending)]))


def _joined_columns(frames: list[pd.DataFrame], indices: list[int]) -> dict[int, pd.Series]:
    """These columns, through the frames of all the blocks."""
    without_columns = [frame[[]] for frame in frames]
    lines = pd.concat(without_columns).index.rename("line")
    columns = {}
    for index in indices:
        texts = union_categoricals([frame[index] for frame in frames])
        columns[index] = pd.Series(texts, index=lines)
    return columns
