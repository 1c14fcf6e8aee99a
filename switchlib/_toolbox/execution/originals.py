"""The user's side of a run's files: reading them to be copied, and telling if they have changed.

A run has an `Order` for the notebook's folder, and one for each other path that it is known to
need. Each is filled with a `Parcel`, which holds that path and as much below it as a budget allows.
"""

import hashlib
import os
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from switchlib.runs._provenance import digest

MAX_COPIED = 5e9  # bytes for one run, all of which pass through memory
_FOLDER_BUDGET = 200e6  # bytes that come with a folder, though the run may not need them
# Small files are slow to copy too, so their number is limited as well.
_FILES_ASKED = 4000  # from a path that the run is known to need
_FILES_UNASKED = 400  # from the notebook's folder, so that a crowded one costs little

#: The fingerprint of each file that a run read or sought, by its path from the notebook's folder.
#: It is None for a file that was not there, or else one of the following in place of a SHA-256.
Inputs = dict[str, str | None]
UNSETTLED = "changed during the run"  # which never matches, so that the run is repeated
FOLDER = "a folder"  # that the run found, and did not list
_LINK = "a link to "  # followed by the link's own text


class Original(NamedTuple):
    """A file of the user's, with its bytes; a folder, with its names; or a link, with its end."""

    content: bytes | list[str] | Path
    fingerprint: str
    status: os.stat_result


Parcel = dict[Path, Original]  # by absolute path


class Order(NamedTuple):
    """What a parcel is to hold."""

    top: Path  # a file, or a folder
    max_files: int


class Originals:
    """The files as one command finds them. Each is read once, so that all runs see the same.

    `is_hidden` tells the paths that the command itself writes, which are no part of any run.
    """

    def __init__(self, is_hidden: Callable[[Path], bool] = lambda path: False) -> None:
        self._is_hidden = is_hidden
        self.read = cache(self._read)
        self.parcel = cache(self._parcel)
        self.fingerprint = cache(self._fingerprint)
        # What one run lacked is given to the later ones, so that not each has to start twice.
        self.usually_needed: tuple[Path, ...] = ()

    def unchanged(self, inputs: Inputs, folder: Path) -> bool:
        """Whether a run in `folder` would find its `inputs` as they were."""
        return all(self._is_still(folder / name, then) for name, then in inputs.items())

    def _is_still(self, path: Path, then: str | None) -> bool:
        """Whether `path` still has the fingerprint that it had `then`."""
        if then == FOLDER:
            return path.is_dir()
        if then and then.startswith(_LINK):
            return path.is_symlink() and then == self.read(path).fingerprint
        return then == self.fingerprint(path)

    def orders(self, folder: Path, needs: Iterable[Path]) -> list[Order]:
        """What to give a run in `folder`. Raises a ValueError if that is too much."""
        orders = [Order(folder, _FILES_UNASKED)]
        orders += [Order(path, _FILES_ASKED) for path in (*needs, *self.usually_needed)]
        sizes: dict[Path, int] = {}  # by path, so that a file in two parcels counts once
        for order in orders:
            for path, original in self.parcel(order).items():
                sizes[path] = original.status.st_size
            _require_small(order.top, sum(sizes.values()))
        return orders

    def _parcel(self, order: Order) -> Parcel:
        """The folders above a path, itself, and what is in it, nearest first, within the budget."""
        parcel = self._folders_above(order.top)
        budget = _FOLDER_BUDGET
        least_cost = _FOLDER_BUDGET / order.max_files  # so the budget limits their number too
        waiting = deque([order.top])
        while waiting:
            path = waiting.popleft()
            with suppress(OSError):  # what cannot be read here cannot be read in Jupyter
                cost = max(path.lstat().st_size, least_cost)
                is_wanted = cost <= budget or path == order.top
                if path in parcel or not is_wanted:
                    continue
                budget -= cost
                parcel[path] = self.read(path)
                match parcel[path].content:
                    case list(names):
                        waiting += [path / name for name in names if not name.startswith(".")]
                    case Path() as end:
                        parcel |= self._folders_above(end)
                        waiting.append(end)
        return parcel

    def _folders_above(self, path: Path) -> Parcel:
        return {folder: self.read(folder) for folder in path.parents}

    def _read(self, path: Path) -> Original:
        status = path.lstat()
        if path.is_symlink():
            end = Path(os.path.realpath(path))
            return Original(end, f"{_LINK}{path.readlink()}", status)
        if path.is_dir():
            content: bytes | list[str] = self._names(path)
        elif path.is_file():
            _require_small(path, status.st_size)
            content = path.read_bytes()
        else:
            raise OSError("A pipe or a device has no content to copy.")
        return Original(content, digest(content), status)

    def _fingerprint(self, path: Path) -> str | None:
        """The SHA-256 of a file or of a folder's names, or None if there is nothing to read."""
        path = Path(os.path.normpath(path))
        with suppress(OSError):
            if self._is_hidden(path):
                return None
            if path.is_dir():
                return digest(self._names(path))
            if path.is_file():
                status = path.stat()
                if status.st_size > MAX_COPIED:  # too long to read for every run
                    return digest([status.st_size, status.st_mtime_ns])
                with path.open("rb") as file:
                    return hashlib.file_digest(file, "sha256").hexdigest()
        return None

    def _names(self, folder: Path) -> list[str]:
        # A path may lead through a folder that cannot be listed, as /home often cannot.
        if not os.access(folder, os.R_OK):
            return []
        shown = (path.name for path in folder.iterdir() if not self._is_hidden(path))
        return sorted(name for name in shown if name != "__pycache__")


def _require_small(path: Path, size: int) -> None:
    if size > MAX_COPIED:
        raise ValueError(
            f"With {path}, a run would need copies of more than {MAX_COPIED / 1e9:g} GB. "
            "Have the notebook open large files by absolute paths, which are read in place."
        )
