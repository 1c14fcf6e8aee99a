"""The columns of a table: the counts that their text stands for, and the cells' conditions."""

import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from decimal import Decimal
from itertools import groupby
from typing import Any
from unicodedata import normalize

import numpy as np

from switchlib._common import MAX_COUNT
from switchlib._common.checks import require, warn
from switchlib._common.table import Table
from switchlib._common.table._layout import MISSING, is_word
from switchlib.counts._sheet import IF_GENES_IN_ROWS, Sheet, abridged, as_number

#: What stands among the counts for a missing entry.
ABSENT = -1
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")


@dataclass(frozen=True)
class Column:
    """The entry in a row is ``texts[codes[row]]``, so each distinct text is judged only once."""

    table: Table
    name: str
    texts: list[str]
    codes: np.ndarray
    lines: np.ndarray

    def distinct(self, rows: np.ndarray | slice = slice(None)) -> dict[int, str]:
        """The texts in these rows, by their codes."""
        present = np.zeros(len(self.texts), bool)
        present[self.codes[rows]] = True
        return {code: self.texts[code] for code in np.flatnonzero(present).tolist()}

    def line_of(self, code: int) -> int:
        """The first line that holds a text."""
        return int(self.lines[np.argmax(self.codes == code)])

    def counts(self, rows: np.ndarray) -> np.ndarray:
        """The count in each chosen row, and `ABSENT` in the others or where it is missing."""
        texts = self.distinct(rows)
        bare = any(text.isdecimal() for text in texts.values())
        values, faults = np.full(len(self.texts), ABSENT), {}
        for code, text in texts.items():
            try:
                values[code] = _count(text, bare)
            except ValueError as fault:
                faults[code] = f"{text[:40]!r} {fault}."
        if faults:
            row = np.argmax(rows & np.isin(self.codes, list(faults)))
            labels = all(map(is_word, texts.values()))
            advice = f" {IF_GENES_IN_ROWS}" if labels else ""
            raise self.table.error(self.lines[row], faults[self.codes[row]] + advice)
        counts = values[self.codes]
        counts[~rows] = ABSENT
        return counts


def _count(cell: str, beside_bare_numbers: bool) -> int:
    if cell.lower() in MISSING:
        return ABSENT
    text = cell.replace(",", ".").replace("−", "-")
    if not _DECIMAL.fullmatch(text):
        raise ValueError("is not a number. Correct it, or leave it empty if it is missing")
    # Among 12 and 340, an entry 1.000 may be a thousand. Among 12.000 and 340.000 it is one.
    if beside_bare_numbers and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text):
        raise ValueError("may hold a decimal mark or a thousands mark. Write it with neither")
    value = Decimal(text)
    if value < 0:
        raise ValueError("is negative. Correct it, or leave it empty if it is missing")
    if value > MAX_COUNT:
        raise ValueError("is too large for a count. Correct it")
    if value % 1:
        raise ValueError("is not a whole number. Give raw counts, not normalised ones")
    return int(value)


def expand(column: Column, counts: np.ndarray, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """One count for each cell, from the chosen rows of a histogram."""
    seen = set()
    for line, count in zip(column.lines[rows].tolist(), counts[rows].tolist(), strict=True):
        if count == ABSENT:
            raise column.table.error(line, "there is a number of cells but no count. Fill it in.")
        if count in seen:
            raise column.table.error(
                line,
                f"the count {count} comes twice, which it cannot in a histogram. Check that "
                "frequencies is the column with the number of cells, and tell several histograms "
                "apart with where or by.",
            )
        seen.add(count)
    require("memory", 8 * cells[rows].sum(dtype=float), "The histogram's cells take too many bytes")
    return np.repeat(counts[rows], cells[rows])


# Columns that describe the cells ------------------------------------------------------------------


_TIME_UNITS = "minute|min|hour|hr|day"
# Whole words, since TIMP1 and TIMELESS are genes.
_CONDITION = re.compile(
    rf"(?<![a-z])(time ?(point)?|{_TIME_UNITS}|condition|treatment|dose|conc(entration)?"
    r"|replica(te)?|rep|batch|sample|group|genotype|strain|experiment|cluster|cell.?type)s?"
    r"(?![a-z\d])|^t$",
    re.IGNORECASE,
)
# A heading such as "Day 2" or "24 hrs" is one value of a condition, and stands over its counts.
_UNIT = f"[ _-]*({_TIME_UNITS})s?[ _-]*"
_ONE_TIME = re.compile(rf"[\d.,]+{_UNIT}|{_UNIT}[\d.,]+", re.IGNORECASE)
_SERIAL_MARK = re.compile(r"[\d.]+|(?<=[ _-])[A-Z]$")  # as in "rep_1" and "Sample A"
_GENES_LIKE_CONDITIONS = {"T", "HR", "Hr"}  # whose whole names are such words
_EDGE_COLUMNS = 5  # columns at either end of a wide table, among which a description is looked for
_MAX_SUSPECTS = 8  # each is read in full
_MIN_RUN = 5  # equal numbers in a row that are unlikely to be counts in no order


def is_named_like_a_condition(name: str) -> bool:
    innocent = name in _GENES_LIKE_CONDITIONS or _ONE_TIME.fullmatch(name)
    return not innocent and _CONDITION.search(name) is not None


def suspects(sheet: Sheet, counts: Collection[int], conditions: Collection[int]) -> list[int]:
    """Columns that may hold times or conditions, to judge by their names and first entries."""
    others = sorted({*range(len(sheet.names))} - {*counts, *conditions})
    series = [_SERIAL_MARK.sub("#", name) for name in sheet.names]
    of_counts = {series[i] for i in counts}  # if "Sample A" holds counts, so does "Sample B"
    named = [
        i
        for i in others
        if is_named_like_a_condition(sheet.names[i]) and series[i] not in of_counts
    ]
    edges = sorted({*others[:_EDGE_COLUMNS], *others[-_EDGE_COLUMNS:]} - {*named})
    repetitive = [i for i in edges if _repeats(sheet.sample[i])]
    return (named + repetitive)[:_MAX_SUSPECTS]


def _repeats(entries: list[str]) -> bool:
    """Whether words recur, or numbers come in runs with one run for each."""
    distinct = len(set(entries))
    if any(map(is_word, entries)):
        return 2 * distinct <= len(entries)
    runs = len(list(groupby(entries)))
    return 0 < runs == distinct and _MIN_RUN * (runs - 1) <= len(entries)


def is_pooled(column: Column, groups: Iterable[np.ndarray]) -> bool:
    """Whether a suspect is a condition, of which one of these groups of rows holds several."""
    present = {code for code, text in column.distinct().items() if text.lower() not in MISSING}
    given = np.isin(column.codes, list(present))
    codes = (column.codes[rows & given] for rows in groups)
    if not any((group != group[:1]).any() for group in codes):
        return False
    if is_named_like_a_condition(column.name):
        return True
    if any(is_word(column.texts[code]) for code in present):
        return 2 * len(present) <= given.sum()
    starts = np.flatnonzero(np.diff(column.codes[given], prepend=-1, append=-1))
    return len(starts) - 1 == len(present) and np.diff(starts).min() >= _MIN_RUN


def matching(column: Column, wanted: Any) -> np.ndarray:
    """Which rows hold the value, or one of the values. A value that no row holds is refused."""
    values = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else wanted
    texts, codes = column.distinct(), []
    for value in values:
        text, number = str(value).strip(), as_number(str(value))
        found = [c for c, own in texts.items() if own == text or as_number(own) == number]
        found = found or [c for c, own in texts.items() if own.casefold() == text.casefold()]
        if not found:
            raise ValueError(
                f"{column.table.path}: no cell has {column.name} = {value!r}. "
                f"The values are {abridged([repr(own) for own in texts.values()])}."
            )
        codes += found
    _warn_of_near_misses(column, texts, codes)
    return np.isin(column.codes, codes)


def _warn_of_near_misses(column: Column, texts: dict[int, str], codes: list[int]) -> None:
    """Name the `texts` that may have been meant like those of the matching `codes`."""
    alike = {_folded(texts[code]) for code in codes}  # a label may be typed in two ways
    if np.isin(column.codes, [c for c, own in texts.items() if not own]).mean() > 0.5:
        alike.add("")  # merged cells, saved as CSV, fill only their first row
    if doubtful := [c for c, own in texts.items() if c not in codes and _folded(own) in alike]:
        warn(
            f"{column.table.path}: where left out the cells whose {column.name} is "
            f"{abridged([repr(texts[code]) for code in doubtful])} (first on line "
            f"{min(map(column.line_of, doubtful))}). If any belong, correct their entries."
        )


def _folded(label: str) -> str:
    return normalize("NFKC", label).casefold().replace(" ", "").rstrip(".")


def groups_of(column: Column, rows: np.ndarray) -> dict[Any, np.ndarray]:
    """Which of the rows hold each value. If all the values are numbers, they come in order."""
    texts = {c: text for c, text in column.distinct(rows).items() if text.lower() not in MISSING}
    keys: dict[int, Any] = texts
    if all(math.isfinite(as_number(text)) for text in texts.values()):
        # Refuse 1,000, which has two readings.
        plain = {c: column.table.with_decimal_point(t, column.line_of(c)) for c, t in texts.items()}
        numbers = sorted((as_number(text), code) for code, text in plain.items())
        keys = {code: int(number) if number.is_integer() else number for number, code in numbers}
    codes: dict[Any, list[int]] = {}
    for code, key in keys.items():  # 2 and 2.0 are one key
        codes.setdefault(key, []).append(code)
    return {key: rows & np.isin(column.codes, same) for key, same in codes.items()}
