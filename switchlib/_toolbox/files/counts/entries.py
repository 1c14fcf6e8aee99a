"""The counts that a column's entries stand for. A column is a Series, indexed by the line."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from switchlib._limits import require
from switchlib._numerics.constants import MAX_COUNT
from switchlib._toolbox.files.table.cells import (
    MERGED,
    decimal_marks,
    is_missing,
    value_of,
    with_decimal_point,
)

#: Whether a text is a valid number, with a point as its decimal mark.
is_numeral = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?").fullmatch


def text_of(entry: object) -> str:
    if pd.isna(entry) is True:  # for an entry that is itself a list, pandas gives an array
        return ""
    return str(entry).strip()


def distinct(column: pd.Series) -> list[str]:
    return list(map(text_of, column.unique()))


def apply(function: Callable[[str], Any], column: pd.Series, dtype: type = bool) -> np.ndarray:
    """The function of each entry's text. It sees each text once, and its error gets the line."""
    codes, entries = pd.factorize(column, use_na_sentinel=False)
    values: np.ndarray = np.empty(len(entries), dtype)
    for code, entry in enumerate(entries.to_numpy()):
        try:
            values[code] = function(text_of(entry))
        except ValueError as fault:
            refuse(column[codes == code], fault)
    return values[codes]


def refuse(entries: pd.Series, problem: object) -> None:
    """Raise an error at the first of these entries, if there are any."""
    if len(entries):
        raise ValueError(f"{entries.index.name} {entries.index[0]}: {problem}") from None


def is_absent(text: str) -> bool:
    """Whether an entry holds no count. A merged one counts only in the first place it covers."""
    return bool(is_missing(text)) or text.endswith(MERGED)


def counts_in(column: pd.Series, decimal_mark: str) -> pd.Series:
    """The counts, without the entries that are missing."""
    texts = distinct(column)
    marks = decimal_marks(decimal_mark, texts)
    # Among 12 and 340, an entry 1.000 may be a thousand. Among 12.000 and 340.000 it is one.
    if any(map(str.isdecimal, texts)):
        marks = set()
    if any(map(is_absent, texts)):
        column = column[~apply(is_absent, column)]
    counts = apply(lambda text: _count(text, marks), column, np.int64)
    return pd.Series(counts, column.index, copy=False)


def _count(text: str, marks: set[str]) -> int:
    numeral = with_decimal_point(value_of(text), marks)
    if not is_numeral(numeral):
        raise ValueError(f"{text!r:.40} is not a number. Correct it, or leave it empty.")
    value = Decimal(numeral)
    if value < 0:
        raise ValueError(f"{text!r:.40} is negative. Correct it, or leave it empty.")
    if value > MAX_COUNT:
        raise ValueError(f"{text!r:.40} is too large for a count. Correct it.")
    if value % 1:
        raise ValueError(
            f"{text!r:.40} is not a whole number. Give raw counts, not normalised ones."
        )
    return int(value)


def expand(cells: pd.Series, counts: pd.Series) -> np.ndarray:
    """From a histogram, each of its `counts` as many times as the number of `cells` says."""
    counts = counts.reindex(cells.index, fill_value=-1)  # which marks a missing count
    refuse(counts[counts < 0], "there is a number of cells but no count. Fill it in.")
    refuse(
        counts[counts.duplicated()],
        "this count comes twice, which it cannot in a histogram. Check that frequencies is the "
        "column with the number of cells, and tell several histograms apart with where or by.",
    )
    total = cells.astype(float).sum()  # as integers, the sum could overflow
    require("memory", 8 * total, "the histogram's cells take too many bytes")
    return np.repeat(counts.to_numpy(), cells)
