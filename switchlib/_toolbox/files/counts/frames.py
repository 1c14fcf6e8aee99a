"""A DataFrame, and a table with a row for each gene, as tables with a row for each cell."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from switchlib._toolbox.files.counts.entries import text_of
from switchlib._toolbox.files.counts.names import in_words, is_condition
from switchlib._toolbox.files.table.cells import folded, is_number, is_word
from switchlib._toolbox.files.table.layout import OPENING_ROWS
from switchlib._toolbox.files.table.reader import CLOSING_ROWS, FileTable

#: Headings of numbers that describe a gene, such as featureCounts' Start, End and Length.
_is_annotation = re.compile(
    r"(\D*[ _.])?(start|end|stop|length|len|width|pos(ition)?|chr|chrom(osome)?|strand|index"
    r"|gc( ?content)?|(gene|entrez)?ids?|entrez(gene)?|no|nr|exons?(.count)?|sums|totals?|mean)"
    r"\.?([ _.(]+bp\)?)?|gene|(n|num).cells\D*|unnamed: 0|\.\.\.1|#?",
    re.IGNORECASE,
).fullmatch


class FrameTable:
    """What `FileTable` offers, for a DataFrame. An index of labels is one more column."""

    decimal_mark = "."

    def __init__(self, frame: pd.DataFrame) -> None:
        self.names = list(map(text_of, frame.columns))
        self._frame = frame.set_axis(range(len(self.names)), axis=1).reset_index(drop=True)
        for level, name in enumerate(frame.index.names):
            labels = frame.index.get_level_values(level)
            if name not in self.names and (name or labels.inferred_type != "integer"):
                self._frame[len(self.names)] = labels
                self.names.append(text_of(name))
        self._frame.index.name = "row"
        self.head = self._frame.head(OPENING_ROWS).map(str)
        self.tail = self._frame.tail(CLOSING_ROWS).map(str)

    def read(self, indices: list[int]) -> dict[int, pd.Series]:
        return {index: self._frame[index] for index in indices}

    def rows(self, wanted: Collection[int]) -> pd.DataFrame:
        return self._frame.loc[list(wanted)]


class TurnedTable:
    """A table whose rows serve as the columns. Of a gene's names, a wanted one is used."""

    def __init__(self, table: FileTable | FrameTable, names: list[str]) -> None:
        self.decimal_mark = table.decimal_mark
        words, numbers, cells = [], [], []
        for index, name in enumerate(table.names):
            entries = list(map(text_of, table.head[index]))
            if sum(map(is_word, entries)) > len(list(filter(is_number, entries))):
                words.append(index)
            elif any(table.names) and _is_annotation(in_words(name)) and (name or index == 0):
                numbers.append(index)
            elif name or any(entries):
                cells.append(index)
        labels = words + numbers
        is_split = cells and any(cells[0] < index < cells[-1] for index in words)
        if not (labels and cells) or is_split or max(numbers, default=-1) > cells[0]:
            raise ValueError(
                "with genes_in_rows, each row needs a name, and ends in counts that stand side "
                f"by side. Delete any column that is no cell. The columns are {table.names!r:.300}"
            )
        wanted = set(map(folded, names))
        ends = sorted({*cells[:CLOSING_ROWS], *cells[-CLOSING_ROWS:]})
        columns = pd.DataFrame(table.read(labels + ends))
        label = max(labels, key=lambda i: len(wanted & {folded(text_of(x)) for x in columns[i]}))
        self._table = table
        self._lines = columns.index
        # The header is one more row. It holds the cells' names, or else such as their times.
        self._header = pd.Series(table.names)[cells].rename_axis("the header, column")
        corner = table.names[label]
        is_used = folded(corner) in wanted or is_condition(corner)
        self.names = [*map(text_of, columns[label]), corner if is_used else ""]
        known = np.column_stack([columns[ends].to_numpy().T, self._header[ends]])
        self.head = pd.DataFrame(known, pd.Index(ends, name="column"), dtype=object)
        self.tail = self.head.tail(CLOSING_ROWS)

    def read(self, indices: list[int]) -> dict[int, pd.Series]:
        lines = {index: self._lines[index] for index in indices if index < len(self._lines)}
        rows = self._table.rows(set(lines.values()))[self._header.index]
        columns = {len(self._lines): self._header}
        for index, line in lines.items():
            columns[index] = rows.loc[line].rename_axis(f"{self._lines.name} {line}, column")
        return columns
