"""A sweep's folder, in the format that the API page gives. No file of the user's is replaced."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from switchlib._saving import publish, read_tree, remove
from switchlib._toolbox.files.lock import only_one
from switchlib.runs._provenance import digest

FORMAT = 1  # of the folder, as sweep.json states it
_MANIFEST = "sweep.json"  # the format, and the fingerprints of the summaries as we wrote them
_ENTRY = "_run.json"  # in each run's folder: its values, its results and the list of its files
_PARTIAL = ".switchlib-partial"  # a folder for what is half written or half deleted
_SUMMARIES = ("results.csv", "index.html")

Entry = dict[str, Any]  # a run's _run.json, and its "folder"


def is_kept_in(folder: Path, path: Path) -> bool:
    """Whether `path` is a sweep's own, in a `folder` that may also be the notebook's."""
    if path.parent == folder / "runs":
        return (path / _ENTRY).exists()
    own = (_MANIFEST, *_SUMMARIES, "results-new.csv", "index-new.html", _PARTIAL, ".lock")
    return path.parent == folder and path.name in own


def values_of(entry: Entry) -> str:
    """The same text for all attempts at one run, whatever they read, and with whatever version."""
    return json.dumps(entry["parameters"], sort_keys=True, default=repr)


@contextmanager
def open_store(folder: Path) -> Iterator["Store"]:
    """Lock a sweep's folder, made if need be. Raises a ValueError if it is not ours to change."""
    _read_manifest(folder)  # a folder that is refused does not even get a lock file
    with only_one("sweep", folder):
        yield Store(folder)


def _read_manifest(folder: Path) -> dict[str, Any]:
    """The content of sweep.json, or that for a new folder."""
    if any(path.is_file() for path in (folder, *folder.parents, folder / "runs")):
        raise ValueError(f"A file is in the way of {folder / 'runs'}. Choose another --out.")
    if not (folder / _MANIFEST).exists():
        if taken := [name for name in _SUMMARIES if (folder / name).exists()]:
            raise ValueError(f"{folder / taken[0]} is not a sweep's. Choose another --out.")
        return {"format": FORMAT, "written": {}}
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
        if manifest["format"] <= FORMAT:
            return manifest | {"written": dict(manifest["written"])}
    except (ValueError, KeyError, TypeError):
        raise ValueError(
            f"{folder / _MANIFEST} is damaged, or is not a sweep's. "
            "Move it away, with results.csv and index.html, or choose another --out."
        ) from None
    raise ValueError(
        f"{folder} is in sweep format {manifest['format']}, from a newer switchlib, and this one "
        f"reads format {FORMAT}. Upgrade switchlib, or choose another --out."
    )


def _read_entries(folder: Path) -> list[Entry]:
    """The runs in order of finishing. One that has lost a file, or its entry, counts as missing."""
    entries = []
    for path in folder.glob(f"runs/*/{_ENTRY}"):
        run = path.parent
        with suppress(ValueError, KeyError, TypeError):
            entry = json.loads(path.read_bytes()) | {"folder": f"runs/{run.name}"}
            if entry["id"] and all((run / name).exists() for name in entry["files"]):
                entries.append(entry)
    return sorted(entries, key=lambda entry: entry["finished"])


class Store:
    """The runs in a folder that this process has locked."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._manifest = _read_manifest(folder)
        remove(folder / _PARTIAL)
        # Made before any run, so that a notebook which lists this folder always finds the same.
        (folder / "runs").mkdir(exist_ok=True)
        if not (folder / _MANIFEST).exists():
            self._write(_MANIFEST, _to_json(self._manifest))
        self.entries = _read_entries(folder)
        self._failed: dict[str, list[Entry]] = defaultdict(list)  # earlier attempts, by values
        for entry in self.entries:
            if entry["status"] != "ok":
                self._failed[values_of(entry)].append(entry)

    def add(self, entry: Entry, files: Mapping[str, bytes]) -> Entry:
        """Save a run whole, in place of any failed attempt at it."""
        for old in self._failed.pop(values_of(entry), []):
            self.entries.remove(old)
            self._remove_unless_edited(old)
        entry = entry | {"files": _digests(files)}
        name = self._unused(f"runs/{entry['id'][:12]}")
        self._write(name, {**files, _ENTRY: _to_json(entry)})
        entry["folder"] = name
        self.entries.append(entry)
        return entry

    def _remove_unless_edited(self, entry: Entry) -> None:
        run = self.folder / entry["folder"]
        present = read_tree(run, skip=lambda path: path.name == _ENTRY)
        if _digests(present) == entry["files"]:
            # It is moved away first, so that no half of it is left if this process ends.
            run.replace(self.folder / _PARTIAL)
            remove(self.folder / _PARTIAL)

    def replace_summary(self, name: str, data: bytes) -> str:
        """Write results.csv or index.html, and return anything that the user should be told.

        Raises a PermissionError if the file is locked, as a spreadsheet on Windows locks it.
        """
        path = self.folder / name
        note = ""
        if path.exists() and not self._is_as_written(name):
            moved = self._unused(f"{path.stem}-edited", path.suffix)
            path.rename(self.folder / moved)
            note = f"{name} had been edited, and your copy is now {moved}."
        ours = [digest(data)]
        if path.exists():
            # The old file must count as ours too, in case this process ends between the two writes.
            ours.append(digest(path.read_bytes()))
        self._manifest["written"][name] = ours
        self._write(_MANIFEST, _to_json(self._manifest))
        self._write(name, data)
        return note

    def remove_summary(self, name: str) -> None:
        """Remove a summary, unless the user has edited it or has it open."""
        with suppress(FileNotFoundError, PermissionError):
            if self._is_as_written(name):
                (self.folder / name).unlink()

    def _is_as_written(self, name: str) -> bool:
        ours = self._manifest["written"].get(name, [])
        return digest((self.folder / name).read_bytes()) in ours

    def _unused(self, stem: str, suffix: str = "") -> str:
        """The first free name of ``stem``, ``stem-2``, ``stem-3`` and so on, with the suffix."""
        name = stem + suffix
        number = 1
        while (self.folder / name).exists():
            number += 1
            name = f"{stem}-{number}{suffix}"
        return name

    def _write(self, name: str, content: bytes | Mapping[str, bytes]) -> None:
        publish(self.folder / name, content, self.folder / _PARTIAL)


def _digests(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: digest(data) for name, data in files.items()}


def _to_json(content: object) -> bytes:
    return (json.dumps(content, indent=1, default=repr) + "\n").encode()
