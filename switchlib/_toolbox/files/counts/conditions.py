"""Which cells belong together, by the labels in the columns that describe them."""

import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from switchlib._toolbox.files.counts.entries import apply, distinct, is_numeral, refuse
from switchlib._toolbox.files.table.cells import (
    decimal_marks,
    folded,
    is_missing,
    value_of,
    with_decimal_point,
)

UNLABELLED = (
    "this cell has no entry in a column of where or by. Merged cells come out so in a CSV file. "
    "Fill in every row, or delete those that should not count."
)
#: Whether a text marks a row that sums up the cells.
_is_total = re.compile(r"(grand |sub-?)?(totals?|sum|mean|average|median):?", re.I).fullmatch
#: Whether it marks a row of some other statistic.
#: These may be labels too, such as N for no, but then they come more than once.
_is_statistic = re.compile(
    r"(total|sum|mean|average|avg|median|number of)[ _]\D+"
    r"|(all|avg|mode|n|count|min(imum)?|max(imum)?|range|var(iance)?|cv2?"
    r"|s\.?d|s\.?e\.?m?|std|st(d|andard)?\.? ?(dev(iation)?|err(or)?)|fano( factor)?|iqr"
    r"|summe|gesamt|mittelwert|somme|moyenne)[ _]?(of )?(cells|counts?|\(.*\))? ?[.:=]?",
    re.IGNORECASE,
).fullmatch


def labels_in(column: pd.Series, decimal_mark: str) -> pd.Series:
    """Numbers as numbers, so that 2, 2.0 and 2,0 are equal, and anything else as text."""
    marks = decimal_marks(decimal_mark, distinct(column))
    labels = apply(lambda text: _label(text, marks), column, object)
    return pd.Series(labels, column.index, dtype=object)


def _label(text: str, marks: set[str]) -> int | float | str:
    text = with_decimal_point(value_of(text), marks)
    if not is_numeral(text):
        return text
    number = float(text)
    if number.is_integer():
        return int(number)
    return number


def matching(labels: pd.Series, name: object, wanted: Any) -> np.ndarray:
    """Which rows hold the value, or one of the values. A value that no row holds is refused."""
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        wanted = [wanted]
    asked = {_label(str(value).strip(), marks={"."}) for value in wanted}
    present = labels.unique().tolist()
    if "*" in asked and "*" not in present:
        return np.ones(len(labels), bool)
    spellings = defaultdict(list)
    for label in present:
        spellings[_loosely(label)].append(label)
    chosen = []
    for value in asked:
        alike = spellings[_loosely(value)]
        if not alike:
            raise ValueError(f"no cell has {name} = {value!r}. The values are {present!r:.300}")
        # WT and wt are one genotype, but AA and aa are two. Only the user can tell which.
        if len(alike) > 1:
            refuse(
                labels[labels.isin(set(alike) - asked)],
                f"{name} is written in several ways, {alike}. To take all, list them in where. "
                "If they do differ, give them labels that are less alike.",
            )
        chosen += alike
    return labels.isin(chosen).to_numpy()


def refuse_split_number(column: pd.Series, values: Iterable[str]) -> None:
    """On a command line ``0,5`` is two values, but in the table it may be one."""
    for whole, decimals in pairwise(map(str, values)):
        typed = f"{whole},{decimals}"
        refuse(
            column[apply(typed.__eq__, column)],
            f"{typed} is one value here, but --where takes it for two. For the one, write 0,5 as "
            "0.5. For the two, write it as 0.0,5.",
        )


def _loosely(label: object) -> str:
    """What is left of a label, however carelessly it was typed."""
    return folded(str(label)).replace(" ", "").rstrip(".")


def keys_of(labels: pd.Series) -> pd.Series:
    """What to group by. Numbers come in rising order, and other labels as they first appear."""
    refuse(labels[labels == ""], UNLABELLED)
    texts = distinct(labels)
    if all(is_numeral(text) or is_missing(text) for text in texts):
        # Among numbers, NA or null is a missing label. Among words, null may be a genotype.
        refuse(labels[apply(is_missing, labels)], UNLABELLED)
        rising = pd.Index(sorted(set(labels)), dtype=object)
        return labels.astype(pd.CategoricalDtype(rising))
    return labels.map(str).astype(pd.CategoricalDtype(texts))


def refuse_pooling(labels: pd.Series, name: str) -> None:
    """Refuse if these cells differ in a condition."""
    values = labels.unique().tolist()
    refuse(
        labels[labels.isin(values[1:])],
        f"cells that differ in {name!r} would be pooled: it has {values!r:.200}. Choose among them "
        "with where (--where), or keep them apart with by (--time). To pool them, or if that is "
        "no condition, give it the value '*' in where. If each row is a gene, give "
        "genes_in_rows=True (--genes-in-rows).",
    )


def refuse_summaries(head: pd.DataFrame, tail: pd.DataFrame) -> None:
    """Refuse a row of totals or means, which is no cell."""
    closing = tail.to_numpy()
    earlier = head.drop(tail.index, errors="ignore").to_numpy()
    for text in map(str, dict.fromkeys(closing.flat)):
        if _is_total(text):
            # Each group may have its total, so this is a label only if it is in two adjacent rows.
            found = closing == text
            is_label = (found[1:] & found[:-1]).any()
        elif _is_statistic(text):
            found = closing == text
            is_label = found.sum() > 1 or text in earlier
        else:
            continue
        if not is_label:
            problem = f"{text!r} marks a summary. Delete the row, or rename it if it is a cell."
            refuse(tail[found.any(axis=1)], problem)
