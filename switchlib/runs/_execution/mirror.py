"""The run's side of its files: a private copy of the user's folders, and what was done in it.

The mirror has the notebook's folder and all those above it, so a relative path means what it does
in Jupyter, and no write can reach an original. Each name that was not copied has a *stand-in*,
which cannot be opened. A run that meets one lacks that file, and is started again with it.

There are two witnesses. The kernel logs what Python does, wherever that is. The access times in
the mirror show what compiled libraries and other programs did there.
"""

import json
import os
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from switchlib._common.files import read_tree
from switchlib.runs._execution.originals import UNSETTLED, Inputs, Originals, Parcel


class FileUse(NamedTuple):
    """What a run did with files."""

    inputs: Inputs
    outputs: dict[str, bytes]  # what it made or changed, by its path from the notebook's folder
    lacking: list[Path]  # the originals whose stand-ins it met
    protected: list[Path]  # the user's files that it was stopped from changing


class _Dates(NamedTuple):
    read: int | None = None
    changed: tuple[int, int] | None = None


class Mirror:
    """The `originals`, copied under the new folder `root`, for a notebook that lies in `folder`."""

    def __init__(self, root: Path, folder: Path, originals: Parcel) -> None:
        self._root = root
        self._started = time.time()
        self.working_folder = self._copy_of(folder)
        self._fingerprints: dict[Path, str] = {}
        self._stand_ins: dict[Path, Path] = {}  # with the original of each
        for path, original in sorted(originals.items()):
            copy = self._copy_of(path)
            self._fingerprints[copy] = original.fingerprint
            if isinstance(original.content, bytes):
                copy.write_bytes(original.content)
                copy.chmod(original.status.st_mode)
                os.utime(copy, ns=(0, original.status.st_mtime_ns))
                continue
            copy.mkdir()
            for name in original.content:
                if path / name not in originals:
                    self._stand_ins[copy / name] = path / name
                    _make_stand_in(copy / name)
        self._log = root.with_suffix(".log")
        self._log.touch()  # in case the kernel never starts
        self._dates = {copy: _dates(copy) for copy in (*self._fingerprints, *self._stand_ins)}

    def observe(self) -> FileUse:
        """What the run did, once its kernel has ended."""
        logged = self._read_log()
        accessed = {copy for copy, then in self._dates.items() if _dates(copy).read != then.read}

        met = set().union(accessed, *logged.values())
        met |= {folder for path in met for folder in path.parents}
        lacking = [original for copy, original in self._stand_ins.items() if copy in met]

        # To ask about a file and then write it, as before saving, is not to depend on it.
        sought = logged["open"] | (logged["stat"] - logged["replace"] - logged["append"])
        # A folder counts when it is listed, and not when a path leads through it.
        folders = logged["mkdir"] | set(filter(os.path.isdir, sought))
        used = (sought - folders) | logged["list"]
        # Every import lists the working folder, so its access time says nothing.
        used |= accessed - logged["replace"] - {self.working_folder}
        inputs = dict(map(self._as_input, sorted(used)))

        written = read_tree(self._root, skip=self._is_untouched)
        outputs = {self._name(self._root / name): data for name, data in written.items()}
        return FileUse(inputs, outputs, lacking, sorted(logged["harm"]))

    def _read_log(self) -> dict[str, set[Path]]:
        """The paths in the kernel's log, by verb."""
        logged: dict[str, set[Path]] = defaultdict(set)
        for line in self._log.read_bytes().splitlines():
            verb, name = json.loads(line)
            # To read back what the run wrote itself is to read nothing of the user's.
            if Path(name) not in logged["replace"]:
                logged[verb].add(Path(name))
        return logged

    def _as_input(self, path: Path) -> tuple[str, str | None]:
        """The name of a file, and its fingerprint as the run found it."""
        if path.is_relative_to(self._root):
            return self._name(path), self._fingerprints.get(path)
        with suppress(OSError, ValueError):
            if path.stat().st_ctime > self._started:
                return path.as_posix(), UNSETTLED
        return path.as_posix(), Originals().fingerprint(path)

    def _is_untouched(self, copy: Path) -> bool:
        given = self._dates.get(copy, _Dates())
        return copy.is_file() and _dates(copy).changed == given.changed

    def _copy_of(self, path: Path) -> Path:
        return self._root.joinpath(*path.parts[1:])

    def _name(self, copy: Path) -> str:
        return Path(os.path.relpath(copy, self.working_folder)).as_posix()


def _make_stand_in(path: Path) -> None:
    if os.name == "posix":
        path.symlink_to(path.name)  # a link to itself
    else:  # on Windows, links are a privilege
        path.touch()


def _dates(path: Path) -> _Dates:
    with suppress(OSError):  # the run may have removed it
        status = path.lstat()
        return _Dates(status.st_atime_ns, (status.st_mtime_ns, status.st_ctime_ns))
    return _Dates()
