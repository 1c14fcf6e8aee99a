"""The cells of a table that were asked for, in their groups, and the counts that they hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from switchlib._checks import warn
from switchlib._toolbox.files.counts import conditions
from switchlib._toolbox.files.counts.entries import (
    apply,
    counts_in,
    distinct,
    expand,
    is_absent,
    refuse,
)
from switchlib._toolbox.files.counts.frames import FrameTable, TurnedTable
from switchlib._toolbox.files.counts.names import (
    AS_NAME,
    Name,
    NameOrPosition,
    conditions_beside,
    find,
)
from switchlib._toolbox.files.table.cells import is_number, is_word
from switchlib._toolbox.files.table.reader import FileTable
from switchlib._toolbox.files.text import checked_file

#: The counts of one gene: an array, or with `by` an array for each value of that column.
GeneCounts = np.ndarray | dict[Any, np.ndarray]


class Selection:
    """A table, with the conditions that choose and group its cells.

    The arguments are those of `read_counts`. At first only the opening rows are read, which is
    enough to find columns. Then `load` reads some of them, and `counts` gives each in turn.
    """

    def __init__(
        self,
        path: Any,
        *,
        where: Mapping[Any, Any] | None,
        by: Name | None,
        genes_in_rows: bool,
        sheet: str | None,
        header: bool | None,
        column: Name | None = None,
        frequencies: Name | None = None,
    ) -> None:
        if not isinstance(where, Mapping | None):
            raise ValueError("where must map columns to values, as in where={'Replica': 1}.")
        if not isinstance(header, bool | None):
            raise ValueError("header must be True or False. Titles need no mention.")
        self._where = where or {}

        # The names that were asked for help to find the sheet, the delimiter and the header.
        asked = (column, frequencies, by, *self._where)
        names = [name.removeprefix(AS_NAME) for name in asked if isinstance(name, str)]
        if frequencies is not None:  # a histogram's header is never all numbers
            names = list(filter(is_word, names))
        main = str(column or "").removeprefix(AS_NAME)
        if not is_word(main):
            main = ""

        self.table: FileTable | FrameTable | TurnedTable
        if isinstance(path, pd.DataFrame):
            self.table = FrameTable(path)
            header = True
        else:
            # If the first row is a gene after all, it can still be asked for by its name.
            if genes_in_rows and header is None and main:
                header = True
            file = checked_file(path, "table")
            self.table = FileTable(
                file, names, header=header, sheet=sheet, turned=genes_in_rows, main=main
            )
        if genes_in_rows:
            self.table = TurnedTable(self.table, names)
        self._header = header

        self._by = None
        if by is not None:
            self._by = self.find(by)
        # The conditions that the user has named.
        self._named = [self.find(name) for name in (by, *self._where) if name is not None]

    def find(self, name: Name) -> int:
        return find(self.table.names, name, self._header)

    def columns_of_numbers(self) -> list[int]:
        """Those that may hold counts, unlike conditions and the row names of pandas and R."""
        names = self.table.names
        found = []
        for index, name in enumerate(names):
            entries = distinct(self.table.head[index])
            holds_row_names = index == 0 and any(names) and not name
            if holds_row_names or index in self._named:
                continue
            # A column that has a name and opens with missing entries may have numbers further down.
            if any(map(is_number, entries)) or (name and not any(map(is_word, entries))):
                found.append(index)
        return found

    def load(self, indices: list[int]) -> None:
        """Read these columns of counts, choose the cells, and refuse to pool unlike ones."""
        table = self.table
        beside = conditions_beside(table.names, indices)
        unnamed = [index for index in beside if index not in self._named]
        self._columns = columns = table.read(list({*indices, *self._named, *unnamed}))
        conditions.refuse_summaries(table.head, table.tail)
        varied = [index for index in unnamed if len(distinct(columns[index])) > 1]
        labels = {
            index: conditions.labels_in(columns[index], table.decimal_mark)
            for index in self._named + varied
        }
        # A row with no count, such as a footnote, needs no labels.
        absent = [apply(is_absent, columns[index]) for index in indices]
        counted = ~np.all(absent, axis=0)
        self._chosen, unlabelled = self._match(labels, height=len(counted))
        kept = self._chosen & counted
        refuse(columns[indices[0]][unlabelled & kept], conditions.UNLABELLED)

        if self._by is not None:
            self._keys = conditions.keys_of(labels[self._by][kept])
        for index in varied:
            for group in self._grouped(labels[index][kept]).values():
                conditions.refuse_pooling(group, table.names[index])

    def _match(self, labels: dict[int, pd.Series], height: int) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the rows that `where` does not rule out, and of those that lack a label."""
        chosen = np.ones(height, bool)
        unlabelled = np.zeros(height, bool)
        for name, values in self._where.items():
            index = self.find(name)
            if isinstance(name, NameOrPosition) and isinstance(values, list):
                conditions.refuse_split_number(self._columns[index], values)
            matches = conditions.matching(labels[index], name, values)
            empty = labels[index].eq("").to_numpy() & ~matches
            chosen &= matches | empty
            unlabelled |= empty
        return chosen, unlabelled

    def counts(self, source: object, index: int, weights: int | None = None) -> GeneCounts:
        """The counts in a loaded column. In a histogram, `weights` holds the numbers of cells."""
        column = self._columns[index][self._chosen]
        counts = counts_in(column, self.table.decimal_mark)
        if weights is None:
            given = counts
            found = {key: np.array(group) for key, group in self._grouped(given).items()}
        else:
            given = counts_in(self._columns[weights][self._chosen], self.table.decimal_mark)
            found = {key: expand(group, counts) for key, group in self._grouped(given).items()}
        found = {key: group for key, group in found.items() if group.size}
        if not found:
            raise ValueError("there are no counts in that column, or none that meet all of where.")
        if len(given) < len(column):
            missing = column.index.difference(given.index)
            entries = "entry" if len(missing) == 1 else "entries"
            remaining = sum(map(len, found.values()))
            warn(
                f"{source}: left out {len(missing)} missing {entries} (first on {missing.name} "
                f"{missing[0]}); {remaining} cells remain."
            )
        if self._by is None:
            return found[None]
        return found

    def _grouped(self, column: pd.Series) -> dict[Any, pd.Series]:
        """A column by the values of `by`, or the whole of it under the key None."""
        if self._by is None:
            return {None: column}
        groups = column.groupby(self._keys, observed=True)
        return dict(iter(groups))  # without `iter`, `dict` would take it for a mapping
