"""Files and folders that are written whole or not at all."""

import os
import shutil
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from uuid import uuid4

RETRY_SECONDS = 0.5  # to wait for a file that another program may be about to let go

#: For the folder of a notebook's results, a check that refuses to save a stale figure there.
SAVE_CHECKS: dict[Path, Callable[[], None]] = {}


def read_tree(root: Path, skip: Callable[[Path], bool] = lambda path: False) -> dict[str, bytes]:
    """Read every file under `root`, but for files and folders that are to be skipped."""
    files = {}
    for folder, inner, names in os.walk(root):
        inner[:] = [
            name for name in inner if name != "__pycache__" and not skip(Path(folder, name))
        ]
        for path in (Path(folder, name) for name in names):
            if path.is_file() and not skip(path):
                files[path.relative_to(root).as_posix()] = path.read_bytes()
    return files


def write_tree(root: Path, files: Mapping[str, bytes], *, durable: bool = False) -> None:
    """Write `files` under `root`. If `durable`, wait until each has reached the disk."""
    for name, data in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        with (root / name).open("wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())


def publish(target: Path, content: bytes | Mapping[str, bytes], partial: Path) -> None:
    """Make a file, or a new folder, appear in one step. `partial` is a scratch folder beside it."""
    tree = {"": content} if isinstance(content, bytes) else content
    new = partial / "new"
    try:
        remove(partial)
        write_tree(new, tree, durable=True)
        target.parent.mkdir(parents=True, exist_ok=True)
        if target.is_file():
            shutil.copymode(target, new)  # a private file stays private
        try:
            new.replace(target)
        except PermissionError:  # on Windows, a virus scanner holds each new file for a moment
            time.sleep(RETRY_SECONDS)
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
