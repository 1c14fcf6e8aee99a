"""From a name or a position to a column, and what a column's name says about it."""

import re
from numbers import Integral

from switchlib._checks import suggest
from switchlib._toolbox.files.table.cells import folded, is_word

#: A column, by its name or by its position from 0.
Name = str | int
#: On a command line, this stands before a name that might pass for a position.
AS_NAME = "name:"
#: Whether a heading names a condition, such as the time or the dose.
#:
#: - Only whole words count, since TIMP1 and TIMELESS are genes.
#: - The short forms count only in lower case, since T and HR are genes too, and Min is what ImageJ
#:   calls the darkest pixel.
#: - "Day 2" and "24 hours" do not count. Each is one value of a condition, and heads its counts.
_names_condition = re.compile(
    r"(?![\d.,]+[ _-]*[a-z]+$|(second|minute|hour|day|week)s?[ _-]*[\d.,]+$)"
    r"(.*(?<![a-z])(time ?(point)?|second|minute|hour|day|week|cond(ition)?|treatment|drug"
    r"|stimulus|dose|conc(entration)?|replica(te)?|rep|batch|sample|group|genotype|strain"
    r"|experiment|cluster|cell.?(type|line))s?(?![a-z\d]).*"
    r"|.*[(\[](min|hr?)s?[)\]]|(?-i:t|mins?|hrs?)|t[ _/(\[]+(s|sec|min|hr?|d)[)\]]?|line)",
    re.IGNORECASE,
).fullmatch
#: Whether a column says which gene each row is about, which is a condition like any other.
_names_genes = re.compile(r"gene[ _.]?(id|name|symbol)?|symbol", re.IGNORECASE).fullmatch
#: Whether a heading ends in a number or a letter of its own, as "rep_1" and "Sample A" do.
_is_one_of_a_series = re.compile(r"(\d|[ _-][A-Z])$").search


class NameOrPosition(str):
    """A column as it is typed on a command line, where ``1`` may be a name or a position.

    `read_counts` takes whichever fits the table, and refuses if both do. ``name:1`` is a name.

    Parameters
    ----------
    text
        A column's name, or its position from 0, as it was typed.

    Examples
    --------
    >>> import pandas as pd
    >>> import switchlib as sw
    >>> sw.read_counts(pd.DataFrame({"Rex1": [7], "Nanog": [3]}), sw.NameOrPosition("1"))
    array([3])
    """


def find(names: list[str], name: Name, header: bool | None) -> int:
    """The position of a column. `header` is the user's word on whether the table has one."""
    found = _columns_called(name, names)
    position: Name = name
    if isinstance(name, NameOrPosition) and name.isdecimal():
        position = int(name)
    is_whole = isinstance(position, Integral) and not isinstance(position, bool)
    if is_whole and position in range(len(names)):
        # The name and the position may mean one column and still disagree: if the first row is all
        # numbers, the name makes it the header, and the position makes it data.
        is_surely_header = header or any(map(is_word, names))
        agree = found == [position] and is_surely_header
        if found and not agree:
            raise ValueError(
                f"{name} may be a name or a position. For the name, write {AS_NAME}{name}. "
                "If the first row is data, give --no-header."
            )
        return int(position)
    if len(found) > 1:
        raise ValueError(f"columns {found} are all called {name!r}. Give a position instead.")
    if not found:
        raise ValueError(
            f"there is no column {name!r}. Text is a name, and a number is a position from 0. If "
            "each row is a gene, give genes_in_rows=True (--genes-in-rows). "
            f"{suggest(name, filter(None, names)):.400}"
        )
    return found[0]


def _columns_called(name: Name, names: list[str]) -> list[int]:
    """Letter case counts only where it tells two names apart."""
    if not isinstance(name, str):
        return []
    text = name.removeprefix(AS_NAME)
    if text in names:
        return [index for index, own in enumerate(names) if own == text]
    return [index for index, own in enumerate(names) if folded(own) == folded(text)]


def in_words(name: str) -> str:
    """``txStart`` as ``tx Start``."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)


def is_condition(name: str) -> bool:
    return bool(_names_condition(in_words(name)))


def conditions_beside(names: list[str], counts: list[int]) -> list[int]:
    """The columns that are named as conditions. If "Sample A" holds counts, so does "Sample B"."""
    conditions = [i for i, name in enumerate(names) if is_condition(name) or _names_genes(name)]
    series = {index for index in conditions if _is_one_of_a_series(names[index])}
    with_counts = set(counts)
    if series & with_counts:
        with_counts |= series
    return [index for index in conditions if index not in with_counts]
