"""Files on disk: locks, where inputs are, and fingerprints."""

import hashlib
import json
import platform
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from importlib import metadata
from pathlib import Path

from switchlib._common.files import RETRY_SECONDS

# Where lists are split at semicolons, a spreadsheet starts a new cell after each.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[-+=@])")


@contextmanager
def only_one(what: str, output: Path, lock: Path | None = None) -> Iterator[None]:
    """Keep other commands off `output`, by a lock on the file `lock`, or on one in that folder.

    The lock ends with the process, however that ends.
    """
    from filelock import Timeout  # which a notebook need not load

    lock = lock or output / ".lock"
    lock.parent.mkdir(parents=True, exist_ok=True)
    try:
        held = _acquire(lock)
    except Timeout as busy:
        raise ValueError(
            f"Another {what} is running, and writes to {output}. Wait for it to end. "
            f"If it was killed on another machine, delete {busy.lock_file}."
        ) from None
    with held:
        try:
            yield
        finally:
            with suppress(OSError):  # Windows removes no open file
                lock.unlink()


def _acquire(lock: Path) -> AbstractContextManager[object]:
    """Lock a file or, on a network file system that has no locks, make one that stands for a lock.

    If a killed command leaves that behind, only the same machine can tell that it is stale.
    """
    from filelock import FileLock, SoftFileLock, Timeout

    try:
        return FileLock(lock).acquire(RETRY_SECONDS)
    except (Timeout, PermissionError):
        raise
    except OSError:  # such as ENOLCK
        return SoftFileLock(f"{lock}-held").acquire(RETRY_SECONDS)


def defuse_formulas(text: str) -> str:
    """Text for a CSV file, with an apostrophe wherever a spreadsheet would see a formula."""
    return _FORMULA.sub(r"\1'", text)


def csv_encoding(text: str) -> str:
    """Excel needs the byte-order mark to read anything but ASCII."""
    return "utf-8" if text.isascii() else "utf-8-sig"


# Where things are, and their fingerprints ---------------------------------------------------------


PACKAGE = Path(__file__).parents[1]
#: The folder of the book that came with switchlib: inside a wheel, or else the checkout.
SHIPPED = PACKAGE / "_book" if (PACKAGE / "_book").is_dir() else PACKAGE.parent
_DEPENDENCIES = ("numpy", "scipy", "numba", "sympy", "matplotlib", "pandas")


def find_input(name: str, value: str, *starts: Path) -> Path:
    """The file that a parameter names, from one of `starts`. ``book/…`` works anywhere."""
    path = Path(value).expanduser()
    for start in starts:
        around = [*start.resolve().parents, SHIPPED] if path.parts[:1] == ("book",) else []
        for folder in (start, *around):
            if (folder / path).is_file():
                return folder / path
    raise ValueError(f"Parameter {name!r} must name a file, and there is no {value!r}.")


def kept_as(name: str) -> str:
    """Where a file that a run wrote is kept. One from above its folder must not escape."""
    return "/".join("_up" if part == ".." else part for part in name.split("/"))


def digest(content: object) -> str:
    """The SHA-256 of bytes, or of anything else as JSON."""
    if not isinstance(content, bytes):
        content = json.dumps(content, sort_keys=True, default=_describe).encode()
    return hashlib.sha256(content).hexdigest()


def _describe(value: object) -> str:
    return digest(value) if isinstance(value, bytes) else repr(value)


def library_digest() -> str:
    """A fingerprint of switchlib's source, which is the same wherever that is installed."""
    paths = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("[!.]*.py")}
    return digest({name: path.read_text(encoding="utf-8") for name, path in paths.items()})


def versions() -> dict[str, str]:
    """The versions of everything that the numbers and figures depend on."""
    from switchlib import __version__

    ours = {"switchlib": __version__, "switchlib_source": library_digest()[:16]}
    others = {name: metadata.version(name) for name in _DEPENDENCIES}
    return ours | others | {"python": platform.python_version()}


def differences(theirs: Mapping[str, str], ours: Mapping[str, str], where: str) -> str:
    """List the `versions` that differ, as in ``numpy 2.0.0 (2.1.0 here)``."""
    return ", ".join(
        f"{name} {theirs.get(name)} ({version} {where})"
        for name, version in ours.items()
        if theirs.get(name) != version
    )


def environment_digest() -> str:
    """A fingerprint of the library and of every package installed beside it."""
    installed = {found.name for folder in sys.path for found in Path(folder).glob("*.dist-info")}
    return digest([versions(), sorted(installed)])
