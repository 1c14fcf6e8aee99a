"""A sweep's results.csv and index.html, kept in step with its runs. Users' text stays text."""

import base64
import csv
import io
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from jinja2 import Template
from nbformat import NotebookNode
from PIL import Image
from tqdm import tqdm

from switchlib._toolbox.execution.notebook import outputs
from switchlib._toolbox.execution.originals import FOLDER
from switchlib._toolbox.files.table.writing import csv_encoding, defuse_formulas
from switchlib._toolbox.sweep.store import Entry, Store
from switchlib.runs._provenance import digest


def listed(store: Store, current: Sequence[Entry]) -> list[Entry]:
    """The runs to show. A later one replaces any that is the same, or was asked for alike.

    `current` are those of the present command, which count as the latest.
    """
    entries = [*store.entries, *current]
    last_position = {entry["id"]: position for position, entry in enumerate(entries)}
    distinct = (entries[position] for position in sorted(last_position.values()))
    return list({digest([e["given"], e["sweep_seed"]]): e for e in distinct}.values())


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


# Their contents -----------------------------------------------------------------------------------


THUMBNAIL = "_thumbnail.png"
_THUMBNAIL_SIZE = (560, 560)  # pixels, twice the width at which the page shows it
_LAST_RUN_COLUMNS = ("reason", "seconds", "version", "inputs")
_OWN_COLUMNS = ("run", "status", *_LAST_RUN_COLUMNS)


def label(values: Mapping[str, Any]) -> str:
    """A run's values in a line, as in ``omega=50, d=2``."""
    return ", ".join(f"{name}={brief(value)}" for name, value in values.items()) or "the defaults"


def brief(value: Any) -> str:
    """A value for people to read, with six digits at most."""
    return f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)


def table(entries: Sequence[Entry]) -> bytes:
    """The content of results.csv."""
    parameters, results = _names(entries, "parameters"), _names(entries, "results")
    first = [f"parameter.{name}" if name in _OWN_COLUMNS else name for name in parameters]
    second = [f"result.{name}" if name in (*_OWN_COLUMNS, *first) else name for name in results]
    rows = [["run", *first, "status", *second, *_LAST_RUN_COLUMNS]]
    for entry in _in_order(entries):
        rows.append(
            [
                entry["folder"],
                *map(entry["parameters"].get, parameters),
                entry["status"],
                *map(entry["results"].get, results),
                *(entry["reason"], entry["seconds"], entry["version"], _inputs(entry)),
            ]
        )
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue().encode(csv_encoding(text.getvalue()), "replace")


def _cell(value: Any) -> Any:
    """A value for the table, with an apostrophe before anything that looks like a formula."""
    if isinstance(value, list | dict):
        value = json.dumps(value, ensure_ascii=False, default=repr)
    return defuse_formulas(value) if isinstance(value, str) and value != "-inf" else value


def cautions(entries: Sequence[Entry]) -> list[str]:
    """Say so if the rows are not all alike in what they were made from."""
    done = [entry for entry in entries if entry["status"] == "ok"]
    contents = {pair for entry in done for pair in entry["inputs"].items()}
    mixed = []
    if len({entry["version"] for entry in done}) > 1:
        mixed.append("versions of the notebook or library: see 'version'")
    if len(contents) > len({name for name, _ in contents}):
        mixed.append("contents of an input file: see 'inputs'")
    notes = [f"These runs mix different {what} in results.csv." for what in mixed]
    for package in _names(done, "versions"):
        found = sorted({str(entry["versions"].get(package)) for entry in done})
        if len(found) > 1 and not package.startswith("switchlib"):
            notes.append(f"These runs mix {package} {' and '.join(found)}: see each _run.json.")
    return notes


def page(entries: Sequence[Entry]) -> bytes:
    """The content of index.html."""
    from switchlib._toolbox.sweep.charts import (
        ChartPoint,  # Matplotlib is slow to import
        charts,
    )

    entries, varied = _in_order(entries), _varied(entries)
    settings = [{name: entry["parameters"].get(name) for name in varied} for entry in entries]
    mixed = bool(cautions(entries))
    points = [
        ChartPoint(
            setting, f"{entry['version']} {_inputs(entry)}" if mixed else "", entry["results"]
        )
        for setting, entry in zip(settings, entries, strict=True)
    ]
    fixed = {name: v for e in entries for name, v in e["given"].items() if name not in varied}
    source = Path(__file__).with_name("index.html").read_text(encoding="utf-8")
    html = Template(source, autoescape=True, trim_blocks=True).render(
        title=", ".join(sorted({Path(entry["notebook"]).stem for entry in entries})),
        runs=entries,
        labels=[label(setting) for setting in settings],
        fixed=fixed and label(fixed),
        cautions=cautions(entries),
        charts=[(alt, base64.b64encode(png).decode()) for alt, png in charts(points)],
        thumbnail=THUMBNAIL,
        brief=brief,
    )
    return html.encode(errors="replace")


def thumbnail(notebook: NotebookNode, files: Mapping[str, bytes]) -> dict[str, bytes]:
    """A small copy of the first picture that a run saved, or else showed."""
    saved = [data for name, data in sorted(files.items()) if name.lower().endswith(".png")]
    shown = filter(None, (out.get("data", {}).get("image/png") for out in outputs(notebook)))
    for data in [*saved, *shown]:
        with suppress(Exception):  # a run may leave anything under the name of a picture
            raw = base64.b64decode(data) if isinstance(data, str) else data
            with Image.open(io.BytesIO(raw)) as image:
                image.thumbnail(_THUMBNAIL_SIZE)
                image.save(small := io.BytesIO(), "png")
            return {THUMBNAIL: small.getvalue()}
    return {}


def _inputs(entry: Entry) -> str:
    found_files = set(entry["inputs"].values()) - {None, FOLDER}
    return "i" + digest(entry["inputs"])[:11] if found_files else ""


def _names(entries: Sequence[Entry], part: str) -> list[str]:
    return list({name: None for entry in entries for name in entry[part]})


def _varied(entries: Sequence[Entry]) -> list[str]:
    names = _names(entries, "given")
    return [name for name in names if len({repr(e["parameters"].get(name)) for e in entries}) > 1]


def _in_order(entries: Sequence[Entry]) -> list[Entry]:
    varied = _varied(entries)

    def position(entry: Entry) -> list[tuple[float, str]]:
        values = map(entry["parameters"].get, varied)
        return [(v, "") if isinstance(v, int | float) else (float("inf"), str(v)) for v in values]

    return sorted(entries, key=position)
