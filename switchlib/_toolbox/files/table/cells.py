"""What the text of one cell stands for."""

import re
from collections.abc import Collection, Iterable
from unicodedata import normalize

#: Follows the value of a workbook's merged cell, in each place that it covers but the first.
MERGED = "\N{INVISIBLE SEPARATOR}"
#: Stands for a workbook's formula that has no value, in the style of a spreadsheet's errors.
UNCOMPUTED = "#UNCOMPUTED!"
#: Stands for a formula that sums or averages the cells of its own column.
SUMMARY = "#SUMMARY!"
#: A spreadsheet's error, such as #DIV/0!, or LibreOffice's Err:502.
ERROR = r"#[¡¿]?[A-Z/0]+[!?]|Err:\d{3}"
#: Whether a cell is what spreadsheets, R or pandas write for no value.
is_missing = re.compile(r"|na|#?n/a|nan|<na>|null", re.IGNORECASE).fullmatch
#: Whether a cell is meant as a number, valid or not.
is_number = re.compile(rf"[-+−]?([.,]?\d[-+\d.,/eE]*|[Ii]nf)|{ERROR}").fullmatch
#: A number with one point or comma, which is the first group.
_decimal = re.compile(r"[-+]?\d*([.,])\d+([eE][-+]?\d+)?").fullmatch
#: One such as 1,000 or 12.500, whose mark may also group thousands.
_thousands = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}").fullmatch


def is_word(cell: str) -> bool:
    """Whether a cell has a letter, and is neither a number nor missing."""
    return any(map(str.isalpha, cell)) and not is_number(cell) and not is_missing(cell)


def mostly_numbers(cells: Collection[str]) -> bool:
    """Whether there are more numbers than words."""
    numbers = sum(1 for cell in cells if is_number(cell))
    return numbers > sum(map(is_word, cells))


def folded(name: str) -> str:
    """What is left of a name when letter case, and the ways to encode an accent, do not count."""
    return normalize("NFKC", name).casefold().strip(f' #"{MERGED}')


def decimal_marks(usual: str, cells: Iterable[str]) -> set[str]:
    """A table's `usual` decimal mark, and any that these cells use beyond doubt."""
    numbers = (_decimal(cell) for cell in cells if not _thousands(cell))
    return {usual} | {number[1] for number in numbers if number}


def value_of(cell: str) -> str:
    """The text that a cell shows. A spreadsheet's error is refused."""
    text = cell.removesuffix(MERGED)
    if text == UNCOMPUTED:
        raise ValueError("a formula has no value yet. Open the file in a spreadsheet, and save it.")
    if text == SUMMARY:
        raise ValueError("this formula sums up its column, and is no entry of it. Delete it.")
    if re.fullmatch(ERROR, text):
        raise ValueError(f"{text} is a spreadsheet's error, and no value. Correct it.")
    return text


def with_decimal_point(text: str, marks: set[str]) -> str:
    """`text`, with ``0,5`` turned into ``0.5``.

    Before three digits a mark may also group thousands, unless it is the only one in `marks`.
    """
    doubtful = _thousands(text)
    if doubtful and marks != {doubtful[1]}:
        raise ValueError(
            f"the mark in {text!r} may be a decimal mark, or group thousands. Write the number "
            "with no mark, or with a fourth decimal."
        )
    if _decimal(text):
        return text.replace(",", ".")
    return text
