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
            only_numbers_rows = not name and labels.inferred_type == "integer"
            if name not in self.names and not only_numbers_rows:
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
    """What `FileTable` offers, for a table with a row for each gene. Its rows serve as columns.

    The old header becomes the last column. It holds the names of the cells, or a condition such as
    their times.
    """

    def __init__(self, table: FileTable | FrameTable, names: list[str]) -> None:
        self._table = table
        self.decimal_mark = table.decimal_mark
        labels, cells = _labels_and_cells(table)
        # The first and the last cells are enough for `head` and `tail`.
        ends = sorted({*cells[:CLOSING_ROWS], *cells[-CLOSING_ROWS:]})
        columns = pd.DataFrame(table.read(labels + ends))
        self._lines = columns.index
        self._header = pd.Series(table.names)[cells].rename_axis("the header, column")

        # A gene may have several names, such as an id and a symbol. Use those that were asked for.
        wanted = set(map(folded, names))

        def wanted_names_in(index: int) -> int:
            return len(wanted & {folded(text_of(entry)) for entry in columns[index]})

        label = max(labels, key=wanted_names_in)
        corner = table.names[label]  # which may name the header, as "time" does
        if folded(corner) not in wanted and not is_condition(corner):
            corner = ""
        self.names = [*map(text_of, columns[label]), corner]

        known = np.column_stack([columns[ends].to_numpy().T, self._header[ends]])
        self.head = pd.DataFrame(known, pd.Index(ends, name="column"), dtype=object)
        self.tail = self.head.tail(CLOSING_ROWS)

    def read(self, indices: list[int]) -> dict[int, pd.Series]:
        header_index = len(self._lines)
        lines = {index: self._lines[index] for index in indices if index < header_index}
        whole_rows = self._table.rows(set(lines.values()))
        rows = whole_rows[self._header.index]
        columns = {header_index: self._header}
        for index, line in lines.items():
            columns[index] = rows.loc[line].rename_axis(f"{self._lines.name} {line}, column")
        return columns


def _labels_and_cells(table: FileTable | FrameTable) -> tuple[list[int], list[int]]:
    """With a row for each gene, the columns that describe the genes, and those that are cells."""
    words = []
    annotations = []
    cells = []
    has_header = any(table.names)
    for index, name in enumerate(table.names):
        entries = list(map(text_of, table.head[index]))
        numbers = list(filter(is_number, entries))
        if sum(map(is_word, entries)) > len(numbers):
            words.append(index)
        # Of the columns with no name, only the first is taken to number the genes.
        elif has_header and _is_annotation(in_words(name)) and (name or index == 0):
            annotations.append(index)
        elif name or any(entries):
            cells.append(index)

    labels = words + annotations
    if labels and cells:
        words_among_cells = any(cells[0] < index < cells[-1] for index in words)
        annotations_come_first = all(index < cells[0] for index in annotations)
        if annotations_come_first and not words_among_cells:
            return labels, cells
    raise ValueError(
        "with genes_in_rows, each row needs a name, and ends in counts that stand side "
        f"by side. Delete any column that is no cell. The columns are {table.names!r:.300}"
    )
