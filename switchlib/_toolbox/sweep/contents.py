"""What a sweep's results.csv and index.html hold. In both, users' text stays text."""

import base64
import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from jinja2 import Template
from nbformat import NotebookNode
from PIL import Image

from switchlib._toolbox.execution.notebook import outputs
from switchlib._toolbox.execution.originals import FOLDER
from switchlib._toolbox.files.table.writing import csv_encoding, defuse_formulas
from switchlib._toolbox.sweep.store import Entry
from switchlib.runs._provenance import digest

_THUMBNAIL = "_thumbnail.png"
_THUMBNAIL_SIZE = (560, 560)  # pixels, twice the width at which the page shows it
_LAST_COLUMNS = ("reason", "seconds", "version", "inputs")
_OWN_COLUMNS = ("run", "status", *_LAST_COLUMNS)  # those that are no parameter and no result


def label(values: Mapping[str, Any]) -> str:
    """A run's values in a line, as in ``omega=50, d=2``."""
    return ", ".join(f"{name}={_brief(value)}" for name, value in values.items()) or "the defaults"


def _brief(value: Any) -> str:
    """A value for people to read, with six digits at most."""
    if isinstance(value, float):
        return f"{value:.6g}"
    if value is None:
        return ""
    return str(value)


def table(entries: Sequence[Entry]) -> bytes:
    """The content of results.csv."""
    parameters = _names(entries, "parameters")
    results = _names(entries, "results")
    parameter_columns = _headings(parameters, "parameter.", taken=_OWN_COLUMNS)
    result_columns = _headings(results, "result.", taken=[*_OWN_COLUMNS, *parameter_columns])
    rows = [["run", *parameter_columns, "status", *result_columns, *_LAST_COLUMNS]]
    for entry in _in_order(entries):
        rows.append(
            [
                entry["folder"],
                *map(entry["parameters"].get, parameters),
                entry["status"],
                *map(entry["results"].get, results),
                entry["reason"],
                entry["seconds"],
                entry["version"],
                _inputs_mark(entry),
            ]
        )
    file = io.StringIO()
    csv.writer(file).writerows(map(_cell, row) for row in rows)
    text = file.getvalue()
    return text.encode(csv_encoding(text), "replace")


def _headings(names: Sequence[str], prefix: str, taken: Sequence[str]) -> list[str]:
    """The names, with `prefix` before each that another column has taken."""
    return [prefix + name if name in taken else name for name in names]


def _cell(value: Any) -> Any:
    """A value for the table, with an apostrophe before anything that looks like a formula."""
    if isinstance(value, list | dict):
        value = json.dumps(value, ensure_ascii=False, default=repr)
    if isinstance(value, str) and value != "-inf":  # a record has that number as text
        return defuse_formulas(value)
    return value


def cautions(entries: Sequence[Entry]) -> list[str]:
    """Say so if the rows are not all alike in what they were made from."""
    done = [entry for entry in entries if entry["status"] == "ok"]
    mixed = []
    if len({entry["version"] for entry in done}) > 1:
        mixed.append("versions of the notebook or library: see 'version'")
    # There are more pairs of a name and a fingerprint than names if a file had two contents.
    pairs = {pair for entry in done for pair in entry["inputs"].items()}
    if len(pairs) > len(_names(done, "inputs")):
        mixed.append("contents of an input file: see 'inputs'")
    notes = [f"These runs mix different {what} in results.csv." for what in mixed]
    for package in _names(done, "versions"):
        found = sorted({str(entry["versions"].get(package)) for entry in done})
        if len(found) > 1 and not package.startswith("switchlib"):  # which 'version' covers
            notes.append(f"These runs mix {package} {' and '.join(found)}: see each _run.json.")
    return notes


def page(entries: Sequence[Entry]) -> bytes:
    """The content of index.html."""
    # Matplotlib is slow to import, and a sweep should start its runs at once.
    from switchlib._toolbox.sweep.charts import ChartPoint, charts

    varied = _varied(entries)
    entries = _in_order(entries)
    notes = cautions(entries)
    several_seeds = len({entry["sweep_seed"] for entry in entries}) > 1
    points = []
    runs = []
    fixed: dict[str, Any] = {}
    for entry in entries:
        setting = {name: entry["parameters"].get(name) for name in varied}
        if several_seeds:
            setting["--seed"] = entry["sweep_seed"]
        version = f"{entry['version']} {_inputs_mark(entry)}" if notes else ""
        points.append(ChartPoint(setting, version, entry["results"]))
        heading = f"{label(setting or entry['given'])} {version}".strip()
        runs.append(entry | {"heading": heading, "picture": _picture(entry)})
        fixed |= {name: value for name, value in entry["given"].items() if name not in varied}

    source = Path(__file__).with_name("index.html").read_text(encoding="utf-8")
    html = Template(source, autoescape=True, trim_blocks=True).render(
        title=", ".join(sorted({Path(entry["notebook"]).stem for entry in entries})),
        runs=runs,
        fixed=fixed,
        cautions=notes,
        charts=[(alt, base64.b64encode(png).decode()) for alt, png in charts(points)],
        thumbnail=_THUMBNAIL,
        label=label,
        brief=_brief,
    )
    return html.encode(errors="replace")


def _picture(entry: Entry) -> str:
    """The file that a run's thumbnail is a copy of, or else the thumbnail itself."""
    saved = [name for name in entry["files"] if not name.startswith(("inputs/", _THUMBNAIL))]
    return min(filter(_is_png, saved), default=_THUMBNAIL)


def _is_png(name: str) -> bool:
    return name.lower().endswith(".png")


def thumbnail(notebook: NotebookNode, files: Mapping[str, bytes]) -> dict[str, bytes]:
    """A small copy of the first picture that a run saved, or else showed, under its file name."""
    saved = [data for name, data in sorted(files.items()) if _is_png(name)]
    shown = [output.get("data", {}).get("image/png") for output in outputs(notebook)]
    for picture in filter(None, saved + shown):
        with suppress(Exception):  # a run may leave anything under the name of a picture
            if isinstance(picture, str):  # as a notebook holds it
                picture = base64.b64decode(picture)
            small = io.BytesIO()
            with Image.open(io.BytesIO(picture)) as image:
                image.thumbnail(_THUMBNAIL_SIZE)
                image.save(small, "png")
            return {_THUMBNAIL: small.getvalue()}
    return {}


def _inputs_mark(entry: Entry) -> str:
    """A short fingerprint of the files that a run read, or nothing if it found none."""
    if set(entry["inputs"].values()) <= {None, FOLDER}:
        return ""
    return "i" + digest(entry["inputs"])[:11]


def _names(entries: Sequence[Entry], part: str) -> list[str]:
    """The names in one part of the entries, such as "results", in the order that they appear."""
    return list(dict.fromkeys(name for entry in entries for name in entry[part]))


def _varied(entries: Sequence[Entry]) -> list[str]:
    """The parameters that the user gave, and that differ between the runs."""
    varied = []
    for name in _names(entries, "given"):
        values = {repr(entry["parameters"].get(name)) for entry in entries}
        if len(values) > 1:
            varied.append(name)
    return varied


def _in_order(entries: Sequence[Entry]) -> list[Entry]:
    """The runs, sorted by the values that were varied."""
    varied = _varied(entries)

    def ranks(entry: Entry) -> list[tuple[float, str]]:
        return [_rank(entry["parameters"].get(name)) for name in varied]

    return sorted(entries, key=ranks)


def _rank(value: Any) -> tuple[float, str]:
    """Numbers are sorted by size, and anything else comes after them, sorted as text."""
    if isinstance(value, int | float):
        return value, ""
    return math.inf, str(value)
