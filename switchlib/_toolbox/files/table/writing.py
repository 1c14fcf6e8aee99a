"""Text for a CSV file that a spreadsheet will open."""

import re

#: The start of a cell that would run as a formula. In some countries a spreadsheet splits a CSV
#: file at semicolons, so a cell may also start after one of those.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[-+=@])")


def defuse_formulas(text: str) -> str:
    """Text for a CSV file, with an apostrophe wherever a spreadsheet would see a formula."""
    return _FORMULA.sub(r"\1'", text)


def csv_encoding(text: str) -> str:
    """Excel needs the byte-order mark to read anything but ASCII."""
    return "utf-8" if text.isascii() else "utf-8-sig"
