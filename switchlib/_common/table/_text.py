"""The text of a file, a block of whole lines at a time, however it was encoded or packed."""

import codecs
import io
import os
import re
import zlib
from collections.abc import Collection, Iterator
from importlib import import_module
from pathlib import Path
from typing import IO, NamedTuple

#: Characters in a block: enough to repay a call of pandas, and little beside Python's own memory.
BLOCK = 2**19
_OPENING_BYTES = 4096  # bytes from which the format and the encoding are told
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ"}
_ZIP = b"PK\3\4"  # how an .xlsx workbook starts
_OTHER_FORMATS = {
    b"%%MatrixMarket": "a Matrix Market file. Read it with scipy.io.mmread",
    b"\x89HDF": "an HDF5 file, such as .h5ad or .loom. Read it with the program that wrote it",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Open it in a spreadsheet",
    b"{\\rtf": "rich text, which TextEdit saves by default. Choose 'Make Plain Text' there",
}
_OR_WINDOWS = "switchlib.cp1252"


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_OR_WINDOWS, _as_windows_1252)


Places = list[tuple[int, int]]  # each a line from 1, and a column from 0


class SheetChoice(NamedTuple):
    """The sheet of this `title`, or else the first visible one that has a column in `names`."""

    names: Collection[str] = ()
    title: str | None = None
    turned: bool = False  # the names are those of rows


class Text:
    """Blocks of whole lines with ``\\n`` line ends, which can be gone through more than once.

    What is not Unicode is read as Windows-1252. A compressed file is unpacked on the way, and a
    workbook appears as one sheet with a line for each row.
    """

    def __init__(self, path: str | os.PathLike[str], sheet: SheetChoice) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"Give the name of a file, not {path!r:.60}.")
        self.path = path
        self._file = Path(path).expanduser()
        #: Where a workbook only shares the value of a merged cell.
        self.shared: Places = []
        try:
            # A pipe can be read only once, and a workbook is slow to read, so both are kept.
            self._kept = None if self._file.is_file() else self._file.read_bytes()
            with self._open() as file:
                opening = file.read(_OPENING_BYTES)
                #: The delimiter, where the format settles it.
                self.delimiter = "\t" if opening.startswith(_ZIP) else None
                if self.delimiter:
                    from switchlib._common.table._workbook import sheet_as_text  # slow to import

                    text, self.shared = sheet_as_text(path, file, sheet)
                    self._kept = text.encode()
                elif sheet.title is not None:
                    raise ValueError(f"{path} is not an .xlsx workbook, and has no sheets.")
        except OSError as error:
            message = f"Cannot read {path}: {error.strerror}. Check the file's name."
            raise ValueError(message) from None
        packed = (name for name, mark in _COMPRESSIONS.items() if re.match(mark, opening))
        try:
            self._compression = next(map(import_module, packed), None)
        except ImportError as error:
            raise ValueError(
                f"{path} is compressed, and this Python was built without {error.name}. "
                "Unpack the file first."
            ) from None

    def __iter__(self) -> Iterator[str]:
        own_fault = getattr(self._compression, "LZMAError", zlib.error)
        try:
            with self._open() as raw:
                file = self._compression.open(raw) if self._compression else raw
                with self._decode(file) as text:
                    for block in _whole_lines(text):
                        if "\0" in block:
                            raise self._damaged()
                        yield block
        except (OSError, EOFError, UnicodeError, own_fault) as error:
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
                raise ValueError(
                    f"{self.path} is {advice}, and save what you need as text, such as CSV."
                )
        encoding = encoding_of(opening)
        errors = _OR_WINDOWS if encoding == "utf-8" else "strict"
        # Python's quick translation would make two line ends of the \r\r\n of csv.writer.
        doubled = b"\r\r\n" in opening.replace(b"\0", b"")
        return io.TextIOWrapper(file, encoding, errors, newline="\n" if doubled else None)


def encoding_of(opening: bytes) -> str:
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
    return "".join(Text(path, SheetChoice()))
