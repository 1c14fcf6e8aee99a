"""A table in a file, which is read a block at a time, so that a large one takes little memory."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from itertools import islice, takewhile
from pathlib import Path
from zipfile import is_zipfile

import pandas as pd
from pandas.api.types import union_categoricals

from switchlib._toolbox.files.table import layout
from switchlib._toolbox.files.table.cells import folded
from switchlib._toolbox.files.text import LINE_END, lines_in, text_blocks

CLOSING_ROWS = 10  # as far from the end as totals and means are sought
#: A cell that is added to each line for pandas, and that no table holds.
_MARK = -9876


class FileTable:
    """The table in a text file or a workbook. Its frames of text are indexed by the line.

    Parameters
    ----------
    names
        Names that were asked for. With `turned`, they are those of rows.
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
        header: bool | None = None,
        sheet: str | None = None,
        turned: bool = False,
        main: str = "",
    ) -> None:
        wanted = set(map(folded, names))
        self._blocks = partial(text_blocks, file)
        is_workbook = is_zipfile(file)
        if is_workbook:
            from switchlib._toolbox.files.table.workbook import (
                sheet_as_text,  # openpyxl is slow to load
            )

            text = sheet_as_text(file, wanted, sheet, turned, folded(main))
            self._blocks = partial(iter, [text])
        elif sheet is not None:
            raise ValueError("it is not an .xlsx workbook, and has no sheets.")
        if turned:
            wanted = set()

        lines = enumerate(lines_in(self._blocks()), 1)
        content = (pair for pair in lines if pair[1].strip() and not layout.has_hash(pair[1]))
        opening = dict(islice(content, layout.OPENING_ROWS))
        if not opening:
            raise ValueError("it holds no data. A line that starts with # is a comment.")
        sample = list(opening.values())
        self._delimiter = "\t" if is_workbook else layout.find_delimiter(sample, wanted)
        self.decimal_mark = "," if self._delimiter == ";" else "."
        rows = self._split(lines_in(self._blocks()), 1)
        last = max(opening)
        rows = takewhile(lambda row: row[0] <= last, rows)
        filled = {line: cells for line, cells in rows if any(cells)}
        may_be_halves = self._delimiter == "," and sample[-1][0].isdigit()
        self.names, self._start = layout.find_header(filled, wanted, header, may_be_halves, turned)
        self.head = self._frame(filled.items())

    def read(self, indices: list[int]) -> dict[int, pd.Series]:
        """Some columns, from every row."""
        frames = []
        line = 1
        blocks = self._blocks()
        for block in blocks:
            if line < self._start:
                *above, block = LINE_END.split(block, maxsplit=self._start - line)
                line += len(above)
            regular = self._read_regular(block, line, indices)
            if regular is None:
                while block.count('"') % 2 and (more := next(blocks, "")):
                    block += more  # a quoted cell runs on
                lines = list(lines_in([block]))
                rows = self._frame(self._split(lines, line))
                line += len(lines)
                if len(rows):
                    frames.append(rows[indices].astype(str).astype("category"))
            else:
                line += len(regular)
                frames.append(regular)
        if not any(map(len, frames)):
            raise ValueError("there are no rows of data below the header.")
        if regular is not None:  # the last rows are wanted whole
            ending = block.rsplit("\n", CLOSING_ROWS + 1)[-CLOSING_ROWS - 1 :]
            lines = list(lines_in(["\n".join(ending)]))
            rows = self._frame(self._split(lines, line - len(lines)))
        self.tail = rows.tail(CLOSING_ROWS)
        numbers = pd.concat([frame[[]] for frame in frames]).index.rename("line")
        return {
            index: pd.Series(union_categoricals([frame[index] for frame in frames]), numbers)
            for index in indices
        }

    def rows(self, wanted: Collection[int]) -> pd.DataFrame:
        """The whole of the rows that start on these lines."""
        # Any other line is left blank, unless a quoted cell ends in it.
        lines = enumerate(lines_in(self._blocks()), 1)
        kept = (text if line in wanted or text.count('"') % 2 else "" for line, text in lines)
        return self._frame(row for row in self._split(kept, 1) if row[0] in wanted)

    def _split(self, lines: Iterable[str], first: int) -> Iterator[tuple[int, list[str]]]:
        """The trimmed cells of each row, with its line. The lines are numbered from `first`."""
        # A comment is free text, in which a quotation mark need not be closed.
        lines = (line.replace('"', "") if layout.has_hash(line) else line for line in lines)
        lines = (line.strip(" ") + "\n" for line in lines)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=True)
        line = first
        try:
            for cells in reader:
                yield line, list(map(str.strip, cells)) or [""]
                line = first + reader.line_num
        except csv.Error as error:
            raise ValueError(f"line {line}: a quotation mark is out of place ({error}).") from None

    def _frame(self, rows: Iterable[tuple[int, list[str]]]) -> pd.DataFrame:
        """The rows that hold data. In a single column, a blank one is a missing entry."""
        width = len(self.names)
        data = {}
        for line, cells in rows:
            if line < self._start or layout.is_comment(cells) or (width > 1 and not any(cells)):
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
        return pd.DataFrame(data.values(), pd.Index(list(data), name="line"), range(width), object)

    def _read_regular(self, text: str, first: int, indices: list[int]) -> pd.DataFrame | None:
        """What `_frame` would give, but far sooner, if each line is one row of data.

        Asked for a few columns, pandas does not notice a row of the wrong length. So each line is
        given one more cell, which must turn up just past the last column.
        """
        width = len(self.names)
        if '"' in text and " " in text and f'{self._delimiter} "' in text:  # pandas would keep it
            return None
        end = "\r" if "\r" in text else "\n"
        added = f"{self._delimiter}{_MARK}"
        # A first row of words keeps pandas from turning the text into numbers.
        words = f"word{self._delimiter}" * width + f"{_MARK}\n"
        marked = words + text.replace(end, added + end)
        height = (len(marked) - len(words) - len(text)) // len(added)  # sooner than counting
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
            frame = frame[1:].set_axis(range(first, first + height))
        except (ValueError, OverflowError):
            return None
        if frame.pop(width).ne(_MARK).any():
            return None
        # A comment, or a row of empty cells, may have the right length.
        may_be_empty = not all(map(str.strip, frame[indices[0]].cat.categories))
        no_data = re.compile(rf'{end}\n?+[ "{self._delimiter}]*+[#{end}]')
        if (may_be_empty or "#" in text) and no_data.search(end + text):
            return None
        return frame
