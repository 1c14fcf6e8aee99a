"""The run's side of its files: a private copy of the user's folders, and what was done in it.

The mirror has the notebook's folder and all those above it, so a relative path means what it does
in Jupyter, and no write can reach an original. Each name that was not copied has a *stand-in*,
which cannot be opened. A run that meets one lacks that file, and is started again with it.

What a run did is known from two sources. The kernel logs what Python does, inside the mirror and
outside it (see `launch`). Compiled libraries and other programs escape that log, but leave access
times in the mirror, where every copy starts with an access time of zero.
"""

import json
import os
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from switchlib._saving import read_tree
from switchlib._toolbox.execution.originals import FOLDER, UNSETTLED, Inputs, Originals, Parcel


class FileUse(NamedTuple):
    """What a run did with files."""

    inputs: Inputs
    outputs: dict[str, bytes]  # what it made or changed, by its path from the notebook's folder
    lacking: list[Path]  # the originals whose stand-ins it met
    created: set[Path]  # what it made by absolute paths, and no other run adds to
    protected: list[Path]  # the user's files that it was stopped from changing


def kept_as(name: str) -> str:
    """Where one of a run's outputs is kept. One from above the run's folder must not escape."""
    return "/".join("_up" if part == ".." else part for part in name.split("/"))


class _Dates(NamedTuple):
    """The dates of a file in nanoseconds, or None if there is no such file."""

    read: int | None = None
    changed: tuple[int, int] | None = None  # of its content, and of its status


_Log = dict[str, set[Path]]  # the paths in the kernel's log, under the verbs of `launch.FileLog`


class Mirror:
    """The `originals`, copied under the new folder `root`, for a notebook that lies in `folder`."""

    def __init__(self, root: Path, folder: Path, originals: Parcel) -> None:
        self._root = root
        self._started = time.time()
        self.working_folder = self._copy_of(folder)
        self._copies = {self._copy_of(path): original for path, original in originals.items()}
        self._stand_ins: dict[Path, Path] = {}  # with the original of each
        for path in sorted(originals):
            self._lay_out(path, originals)
        for copy, original in self._copies.items():
            if not copy.is_symlink():
                os.utime(copy, ns=(0, original.status.st_mtime_ns))
        self._dates = {copy: _dates(copy) for copy in (*self._copies, *self._stand_ins)}

        # A file's ctime cannot be set, so the kernel is told that of each original.
        ctimes = {str(copy): original.status.st_ctime for copy, original in self._copies.items()}
        root.with_suffix(".json").write_text(json.dumps(ctimes))
        root.with_suffix(".log").touch()  # in case the kernel never starts

    def _lay_out(self, path: Path, originals: Parcel) -> None:
        copy = self._copy_of(path)
        original = originals[path]
        match original.content:
            case bytes(content):
                copy.write_bytes(content)
                copy.chmod(original.status.st_mode)
            case Path() as end:
                copy.symlink_to(self._copy_of(end))
            case list(names):
                copy.mkdir()
                for name in names:
                    if path / name not in originals:
                        self._stand_ins[copy / name] = path / name
                        _make_stand_in(copy / name)

    def observe(self) -> FileUse:
        """What the run did, once its kernel has ended."""
        accessed = {copy for copy, then in self._dates.items() if _dates(copy).read != then.read}
        logged = self._read_log()
        # Every import lists the working folder, so its access time says nothing, unless the run
        # started another program. The kernel then set that time back to zero.
        if not logged["spawn"] or not _dates(self.working_folder).read:
            accessed.discard(self.working_folder)

        met = accessed.union(*logged.values())
        met |= {folder for path in met for folder in path.parents}
        lacking = [original for copy, original in self._stand_ins.items() if copy in met]

        written = read_tree(self._root, skip=self._is_untouched)
        outputs = {self._name(self._root / name): data for name, data in written.items()}
        return FileUse(
            inputs=self._inputs(logged, accessed),
            outputs=outputs,
            lacking=lacking,
            created=logged["create"] - logged["append"],
            protected=sorted(logged["harm"]),
        )

    def _inputs(self, logged: _Log, accessed: set[Path]) -> Inputs:
        """What the run read or sought, leaving out what it had made itself."""
        # A file outside that the run appends to is a log, and would never stay the same.
        logs = {path for path in logged["append"] if not path.is_relative_to(self._root)}
        own = logged["mkdir"] | logged["create"] | logs
        inputs: Inputs = {}
        for path in sorted(logged["read"] - own):
            if not os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises if the name is too long)
                inputs |= self._as_input(path)
            elif path in self._copies:
                inputs[self._name(path)] = FOLDER
        # A folder that was listed counts with all its names, and not just as a FOLDER.
        for path in sorted(logged["list"] | (accessed - logged["replace"])):
            inputs |= self._as_input(path)
        return inputs

    def _read_log(self) -> _Log:
        logged: _Log = defaultdict(set)
        for line in self._root.with_suffix(".log").read_bytes().splitlines():
            verb, name = json.loads(line)
            path = Path(name)
            if path.is_relative_to(self._root):
                # Note the file at a link's end. The access time shows the use of the link itself.
                path = Path(os.path.realpath(path))
            # To read back what the run wrote itself is to read nothing of the user's.
            if path not in logged["replace"]:
                logged[verb].add(path)
        return logged

    def _as_input(self, path: Path) -> Inputs:
        """The name of a file, with its fingerprint as the run found it."""
        if path in self._copies:
            return {self._name(path): self._copies[path].fingerprint}
        if path.is_relative_to(self._root):
            return {self._name(path): None}
        # A file outside the mirror was read in place, and may have changed since.
        with suppress(OSError, ValueError):
            if path.stat().st_ctime > self._started:
                return {path.as_posix(): UNSETTLED}
        return {path.as_posix(): Originals().fingerprint(path)}

    def _is_untouched(self, copy: Path) -> bool:
        given = self._dates.get(copy, _Dates())
        return copy.is_file() and _dates(copy).changed == given.changed

    def _copy_of(self, path: Path) -> Path:
        return self._root / path.relative_to(path.anchor)

    def _name(self, copy: Path) -> str:
        """The path from the notebook's folder, which is the same in the mirror and outside it."""
        return Path(os.path.relpath(copy, self.working_folder)).as_posix()


def _make_stand_in(path: Path) -> None:
    if os.name == "posix":
        path.symlink_to(path.name)  # to open a link to itself fails with ELOOP
    else:  # on Windows, links are a privilege
        path.touch()


def _dates(path: Path) -> _Dates:
    with suppress(OSError):  # the run may have removed it
        status = path.lstat()
        return _Dates(status.st_atime_ns, (status.st_mtime_ns, status.st_ctime_ns))
    return _Dates()
