"""The text of a file, a block of whole lines at a time, however it was encoded or packed."""

import codecs
import csv
import io
import os
import re
import warnings
import zlib
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import IO

#: Characters in a block: enough to repay a call of pandas, and little beside Python's own memory.
BLOCK = 2**19
_OPENING_BYTES = 4096  # bytes from which the format and the encoding are told
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ"}
_ZIP = b"PK\3\4"  # how an .xlsx workbook starts
_OTHER_FORMATS = {
    b"%%MatrixMarket": "a Matrix Market file. Read it with scipy.io.mmread",
    b"\x89HDF": "an HDF5 file, such as .h5ad or .loom. Read it with the program that wrote it",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Open it in a spreadsheet",
}
_OR_WINDOWS = "switchlib.cp1252"


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_OR_WINDOWS, _as_windows_1252)


class Text:
    """Blocks of whole lines with ``\\n`` line ends, which can be gone through more than once.

    What is not Unicode is read as Windows-1252. A compressed file is unpacked on the way, and a
    workbook appears as its first sheet with a line for each row.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"Give the name of a file, not {path!r:.60}.")
        self.path = path
        self._file = Path(path).expanduser()
        try:
            # A pipe can be read only once, and a workbook is slow to read, so both are kept.
            self._kept = None if self._file.is_file() else self._file.read_bytes()
            with self._open() as file:
                opening = file.read(_OPENING_BYTES)
                #: The delimiter, where the format settles it.
                self.delimiter = "\t" if opening.startswith(_ZIP) else None
                if self.delimiter:
                    self._kept = self._first_sheet(file).encode()
        except OSError as error:
            message = f"Cannot read {path}: {error.strerror}. Check the file's name."
            raise ValueError(message) from None
        packed = (name for name, mark in _COMPRESSIONS.items() if re.match(mark, opening))
        self._compression = next(packed, None)

    def __iter__(self) -> Iterator[str]:
        from lzma import LZMAError

        try:
            with self._open() as raw:
                file = import_module(self._compression).open(raw) if self._compression else raw
                with self._decode(file) as text:
                    for block in _whole_lines(text):
                        if "\0" in block:
                            raise self._damaged()
                        yield block
        except (OSError, EOFError, UnicodeError, zlib.error, LZMAError) as error:
            raise self._damaged() from error

    def _open(self) -> IO[bytes]:
        return self._file.open("rb") if self._kept is None else io.BytesIO(self._kept)

    def _damaged(self) -> ValueError:
        return ValueError(
            f"{self.path} is not plain text, or is damaged. Save it as text, such as CSV."
        )

    def _decode(self, file: IO[bytes]) -> IO[str]:
        opening = file.read(_OPENING_BYTES)
        file.seek(0)
        for mark, advice in _OTHER_FORMATS.items():
            if opening.removeprefix(codecs.BOM_UTF8).lower().startswith(mark.lower()):
                raise ValueError(f"{self.path} is {advice}, and save what you need as CSV.")
        encoding = _encoding(opening)
        errors = _OR_WINDOWS if encoding == "utf-8" else "strict"
        # Python's quick translation would make two line ends of the \r\r\n of csv.writer.
        doubled = b"\r\r\n" in opening.replace(b"\0", b"")
        return io.TextIOWrapper(file, encoding, errors, newline="\n" if doubled else None)

    def _first_sheet(self, file: IO[bytes]) -> str:
        """The first sheet that holds anything, as text with tabs."""
        import openpyxl

        try:
            with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # some programs write them wrongly
                filled = [sheet for sheet in book.worksheets if any(map(any, sheet.values))]
                rows = list((filled or book.worksheets)[0].values)
        except Exception as error:  # each layer of the format fails in its own way
            raise self._damaged() from error
        if len(filled) > 1:
            warnings.warn(
                f"{self.path}: read the sheet {filled[0].title!r}, and not "
                f"{', '.join(repr(sheet.title) for sheet in filled[1:])}. "
                "For another sheet, save it as a file of its own.",
                stacklevel=5,
            )
        return _with_tabs(rows)


def _with_tabs(rows: list[tuple[object, ...]]) -> str:
    cells = [["" if v is None else " ".join(str(v).split()) for v in row] for row in rows]
    width = max((i + 1 for row in cells for i, cell in enumerate(row) if cell), default=0)
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows((row + [""] * width)[:width] for row in cells)
    return text.getvalue()


def _encoding(opening: bytes) -> str:
    if opening.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if opening.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if opening.count(0) > len(opening) / 4:  # UTF-16 with no mark: every other byte is zero
        return "utf-16-le" if opening[1::2].count(0) > opening[::2].count(0) else "utf-16-be"
    return "utf-8"


def _whole_lines(file: IO[str]) -> Iterator[str]:
    rest = ""
    while more := file.read(BLOCK):
        text = rest + more
        end = text.rfind("\n") + 1
        rest = text[end:]
        if end:
            yield _tidy(text[:end])
    if rest := rest.rstrip("\x1a"):  # the end-of-file mark of DOS
        yield _tidy(rest)


def _tidy(text: str) -> str:
    text = re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text
    return text.replace("\ufeff", "")


def read_text(path: str | os.PathLike[str]) -> str:
    """The whole text of a file, with ``\\n`` line ends."""
    return "".join(Text(path))
