"""The text of a user's file, however it was encoded or compressed."""

import os
import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bs4 import UnicodeDammit
from xopen import xopen

from switchlib._limits import limits, require

#: Bytes in a block of text: enough to repay a call of pandas, and little memory.
BLOCK = 2**23
#: The csv module on Windows can end a line in \r\r\n.
LINE_END = re.compile(r"\r\r\n|\r\n|\r|\n")


def decode(raw: bytes) -> str:
    """Unicode as its byte-order mark says, or else the first of these encodings that fits."""
    # The last fits any bytes, so nothing is left to the library's statistical guesses.
    encodings = ["utf-8", "windows-1252", "latin-1"]
    return UnicodeDammit(raw, user_encodings=encodings).unicode_markup or ""


def checked_file(path: str | os.PathLike[str], limit: str) -> Path:
    """A file that can be read to its end, and that unpacks to within that entry of `limits`."""
    file = Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib's fails on Excel's ~$name)
    if not file.is_file():  # a table is read more than once, which a pipe cannot be
        raise ValueError("there is no such file. Check the name. A folder or a pipe will not do.")
    require(limit, file.stat().st_size, "it has too many bytes")
    size = 0
    try:
        with xopen(file, "rb", threads=0) as stream:
            # Once malloc has seen pieces this large, it keeps its memory from one block of text
            # to the next, which speeds up the reading that follows.
            while raw := stream.read(3 * BLOCK):
                size += len(raw)
                if size > getattr(limits, limit):
                    break
    except Exception as error:  # each kind of compression fails in its own way
        raise ValueError(f"cannot read it: {error}. Is it misnamed or damaged?") from None
    require(limit, size, "it unpacks to too many bytes")
    return file


def text_blocks(file: Path) -> Iterator[str]:
    """Blocks of whole lines. Blank ones at the end of the file are left out."""
    with xopen(file, "rb", threads=0) as stream:
        while raw := stream.read(BLOCK) + stream.readline():
            # A line of UTF-16 ends in two bytes, which `readline` may part. So it is read whole.
            if raw.startswith((BOM_UTF16_LE, BOM_UTF16_BE)):
                raw += stream.read()
            text = decode(raw)
            if "\0" in text or text.startswith(("{\\rtf", "%%MatrixMarket")):
                raise ValueError(
                    "it is not plain text. Save rich text, Matrix Market, HDF5, .xls, or UTF-16 "
                    "with no byte-order mark, as UTF-8 text. Counts may also be a DataFrame."
                )
            is_last = not stream.peek(1)  # type: ignore[attr-defined]
            if is_last:
                end = "\r\n" if "\r" in text else "\n"
                text = text.rstrip("\r\n") + end
            yield text


def lines_in(blocks: Iterable[str]) -> Iterator[str]:
    """Each line without its end, found only once it is asked for."""
    for block in blocks:
        start = 0
        for end in LINE_END.finditer(block):
            yield block[start : end.start()]
            start = end.end()


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Start the message of any refusal with the name of the file, or of a place in it."""
    try:
        yield
    except ValueError as error:
        error.args = (f"{source}: {error}",)
        raise
