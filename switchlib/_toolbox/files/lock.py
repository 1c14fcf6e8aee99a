"""The lock that keeps two commands from writing to one place.

A network file system that is mounted with ``nolock`` or ``localflock`` does not keep two machines
apart, and one that answers "No locks available" cannot hold the output. On one that has no locks at
all, a command that was killed outright on another machine leaves a file, which the refusal names.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

#: To wait for a command that may be about to end.
_WAIT_SECONDS = 0.5


@contextmanager
def only_one(what: str, output: Path, lock: Path | None = None) -> Iterator[None]:
    """Keep other commands off `output`, by a lock on the file `lock`, or on one in that folder.

    The lock ends with the process, however that ends.
    """
    lock = lock or output / ".lock"
    try:
        held = FileLock(lock).acquire(_WAIT_SECONDS)
    except Timeout:
        raise ValueError(
            f"Another {what} is running, and writes to {output}. Wait for it to end. "
            f"If it was killed on another machine, delete {lock}."
        ) from None
    with held:
        try:
            yield
        finally:
            with suppress(OSError):  # Windows removes no open file
                lock.unlink()
