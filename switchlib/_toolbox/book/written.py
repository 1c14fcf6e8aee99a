"""The build's folders, in which it deletes only what it wrote. A list beside each says what."""

import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from switchlib._saving import write_tree, write_whole


def read_list(path: Path) -> set[str]:
    with suppress(FileNotFoundError):
        return set(json.loads(path.read_bytes()))
    return set()


def write_list(path: Path, names: Iterable[str]) -> None:
    write_whole(path, json.dumps(sorted(names)).encode())


def written_in(folder: Path) -> set[str]:
    """The files in `folder` that a build wrote."""
    return read_list(_list_of(folder))


def note_written(folder: Path, names: Iterable[str]) -> None:
    """Replace the list of the files in `folder` that a build wrote."""
    write_list(_list_of(folder), names)


def update_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """Put `files` in place of what earlier builds wrote."""
    earlier = written_in(folder)
    note_written(folder, earlier | files.keys())  # in case this process ends midway
    for name in earlier - files.keys():
        (folder / name).unlink(missing_ok=True)
        with suppress(OSError):  # which says that the folder is not empty, and so must stay
            os.removedirs((folder / name).parent)
    for name, content in files.items():
        path = folder / name
        # A file that is the same keeps its date, since Sphinx reads again whatever has a new one.
        if not path.is_file() or path.read_bytes() != content:
            write_tree(folder, {name: content})
    note_written(folder, files)


def _list_of(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.json")
