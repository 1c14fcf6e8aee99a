"""Files and folders that are written whole or not at all."""

import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from uuid import uuid4

#: For the folder of a notebook's results, a check that refuses to save a stale figure there.
SAVE_CHECKS: dict[Path, Callable[[], None]] = {}


def read_tree(root: Path, skip: Callable[[Path], bool] = lambda path: False) -> dict[str, bytes]:
    """Read every file under `root`, but for files and folders that are to be skipped."""
    files = {}
    for name, subfolders, file_names in os.walk(root):
        folder = Path(name)
        # The walk enters only those that stay in this list.
        subfolders[:] = [
            inner for inner in subfolders if inner != "__pycache__" and not skip(folder / inner)
        ]
        for file_name in file_names:
            path = folder / file_name
            if path.is_file() and not skip(path):
                files[path.relative_to(root).as_posix()] = path.read_bytes()
    return files


def write_tree(root: Path, files: Mapping[str, bytes], *, durable: bool = False) -> None:
    """Write `files` under `root`. If `durable`, wait until each has reached the disk."""
    for name, data in files.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())


def publish(target: Path, content: bytes | Mapping[str, bytes], partial: Path) -> None:
    """Make a file, or a new folder, appear in one step. `partial` is a scratch folder beside it."""
    if isinstance(content, bytes):
        content = {"": content}
    new = partial / "new"
    try:
        remove(partial)
        write_tree(new, content, durable=True)
        target.parent.mkdir(parents=True, exist_ok=True)
        if target.is_file():
            shutil.copymode(target, new)  # a private file stays private
        new.replace(target)
    finally:
        remove(partial)


def write_whole(path: Path, content: bytes) -> None:
    """As ``path.write_bytes``, but a failure, such as a full disk, leaves the old file as it is."""
    if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
        path.write_bytes(content)
        return
    if path.exists():
        path.open("ab").close()  # raises if the file is protected
    target = path.resolve()  # a link stays a link
    partial = target.with_name(f".{uuid4().hex}.partial")
    publish(target, content, partial)


def remove(folder: Path) -> None:
    """Delete a folder, if it is there."""
    if folder.exists():
        shutil.rmtree(folder)
