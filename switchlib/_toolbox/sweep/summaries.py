"""Keep a sweep's results.csv and index.html in step with its runs."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tqdm import tqdm

from switchlib._toolbox.sweep.contents import cautions, page, table
from switchlib._toolbox.sweep.store import Entry, Store
from switchlib.runs._provenance import digest


def listed(store: Store, current: Sequence[Entry]) -> list[Entry]:
    """The runs to show. A later one replaces any with its id, or with its given values and seed.

    `current` are those of the present command, which count as the latest.
    """
    by_id: dict[str, Entry] = {}
    for entry in [*store.entries, *current]:
        by_id.pop(entry["id"], None)  # so that it moves to the end
        by_id[entry["id"]] = entry
    by_request = {digest([entry["given"], entry["sweep_seed"]]): entry for entry in by_id.values()}
    return list(by_request.values())


def write_table(store: Store, current: Sequence[Entry]) -> None:
    """Show the progress of a sweep in results.csv, unless that is locked."""
    with suppress(PermissionError):
        _replace(store, "results.csv", table(listed(store, current)))


def write_all(store: Store, current: Sequence[Entry]) -> None:
    """Write both summaries, and say so if their runs are mixed."""
    entries = listed(store, current)
    _write_or_divert(store, Path("results.csv"), table(entries))
    if entries:
        _write_or_divert(store, Path("index.html"), page(entries))
    for caution in cautions(entries):
        tqdm.write(caution)


def _write_or_divert(store: Store, name: Path, data: bytes) -> None:
    """Write a summary or, if that is locked, a stand-in that a later sweep removes."""
    stand_in = f"{name.stem}-new{name.suffix}"
    try:
        _replace(store, str(name), data)
    except PermissionError:
        _replace(store, stand_in, data)
        tqdm.write(
            f"{name} is open in another program, and is out of date: see {stand_in}. "
            "Or close it and repeat the command, which runs nothing twice."
        )
    else:
        store.remove_summary(stand_in)


def _replace(store: Store, name: str, data: bytes) -> None:
    if note := store.replace_summary(name, data):
        tqdm.write(note)
