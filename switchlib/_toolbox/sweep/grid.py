"""Turn --vary, --set and the rows of --table into the values of each run, still as text."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from switchlib._numerics.constants import LAST_DIGITS
from switchlib._toolbox.files.table.cells import decimal_marks, value_of, with_decimal_point
from switchlib._toolbox.files.text import checked_file, naming
from switchlib.runs._parameters import Parameter, split_assignment, split_list

_MAX_RUNS = 100_000  # all are planned in memory, and more is likely a mistake
_MEANT_AS_RANGE = re.compile(r"(lin|log):|[-\d.e/]+:[-\d.e/]+:\d+$")


class RunValues(NamedTuple):
    """The values of one run, as text."""

    place: str  # where the values came from, to begin a message with
    values: dict[str, str]


def assignments(option: str, texts: Sequence[str]) -> dict[str, str]:
    """Read each NAME=VALUE that was given to `option`."""
    found = {}
    for name, value in (split_assignment(option, text) for text in texts):
        if name in found:
            raise ValueError(f"{option} names {name!r} twice. Give it once.")
        found[name] = value
    return found


def expand(name: str, text: str) -> list[str]:
    """The values in a list such as ``0,log:1:100:3``."""
    values = []
    for item in split_list(text):
        if not item:
            raise ValueError(f"--vary {name}={text} has an empty value. Write {name}=1,2,3.")
        values += _range(name, item) if _MEANT_AS_RANGE.match(item) else [item]
    return values


def _range(name: str, item: str) -> list[str]:
    scale, *parts = item.split(":")
    if len(parts) != 3:
        raise ValueError(f"Write a range as {name}=lin:FIRST:LAST:COUNT or with log:, not {item}.")
    first, last, count = map(Parameter(name, "float").read, parts)
    if not (count.is_integer() and 2 <= count <= _MAX_RUNS):
        raise ValueError(f"In {name}={item}, the count must be whole, from 2 to {_MAX_RUNS}.")
    if not math.isfinite(last - first) or (scale == "log" and min(first, last) <= 0):
        raise ValueError(f"In {name}={item}, the ends must be finite, and positive for log:.")
    points = (np.geomspace if scale == "log" else np.linspace)(first, last, int(count))
    if scale == "lin":
        points[abs(points) < LAST_DIGITS * abs(last - first)] = 0  # as it was meant to be
    # Rounded, so that a wider range meets the same points again.
    return [parts[0], *(f"{point:.12g}" for point in points[1:-1]), parts[1]]


def grid(
    rows: Sequence[RunValues], varied: dict[str, str], fixed: dict[str, str]
) -> list[RunValues]:
    """Every row with every combination of the varied values."""
    _require_apart(varied, fixed, {name for _, row in rows for name in row})
    axes = [expand(name, text) for name, text in varied.items()]
    if (size := len(rows) * math.prod(map(len, axes))) > _MAX_RUNS:
        raise ValueError(f"That makes {size:,} runs. Keep a sweep to {_MAX_RUNS:,}.")
    return [
        RunValues(place, row | dict(zip(varied, values, strict=True)) | fixed)
        for place, row in rows
        for values in product(*axes)
    ]


def _require_apart(*groups: Collection[str]) -> None:
    names = [name for group in groups for name in group]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Give {twice[0]!r} in only one of --vary, --set and --table.")


# --table: a column for each parameter, and a row for each run -------------------------------------


_REMARKS = re.compile(r"#.*|(comment|note|remark)s?", re.IGNORECASE | re.DOTALL)

#: The parameters that go with some values, which may choose a model file.
Known = Callable[[Mapping[str, str]], Mapping[str, Parameter]]


def read_rows(path: Path, known: Known) -> list[RunValues]:
    """The values in each row. An empty cell leaves the default."""
    import pandas as pd  # which a sweep without a table need not wait for

    from switchlib._toolbox.files.table.reader import FileTable

    names = known({})
    with naming(path):
        file = checked_file(path, "file")
        table = FileTable(file, names)
        if not any(table.names):
            raise ValueError(f"it needs a header that names parameters: {', '.join(names)}.")
        columns = table.read(list(range(len(table.names))))
        if len(columns[0]) > _MAX_RUNS:
            raise ValueError(f"it has {len(columns[0]):,} rows. Keep a sweep to {_MAX_RUNS:,}.")
    frame = pd.DataFrame(columns, dtype=object).map(str.strip)
    marks = decimal_marks(table.decimal_mark, frame.to_numpy().flat)
    rows = []
    for line, *cells in frame[frame.any(axis=1)].itertuples():
        place = f"{path}, line {line}"
        with naming(place):
            values = _by_name(table.names, cells, file.parent, known)
            rows.append(RunValues(f"{place}: ", _with_decimal_points(values, known(values), marks)))
    return rows


def _by_name(header: list[str], cells: list[str], folder: Path, known: Known) -> dict[str, str]:
    """The cells of one row that hold values, under the names of their parameters."""
    # Input files come first, since a model file decides what the other headings can mean.
    files = {}
    for heading, cell in zip(header, cells, strict=True):
        name = _spelt_as_in(known({}), heading)
        if name.endswith("_file") and cell:
            cell = value_of(cell)
            files[name] = str(folder / cell) if (folder / cell).is_file() else cell
    parameters = known(files)

    values = {}
    for column, (heading, cell) in enumerate(zip(header, cells, strict=True)):
        name = _spelt_as_in(parameters, heading)
        is_remark = name not in parameters and _REMARKS.fullmatch(name)
        is_row_label = column == 0 and not name  # as pandas and R write
        if is_remark or is_row_label or not (name or cell):
            continue
        if name in values:
            raise ValueError(f"there are two columns called {name!r}. Remove one.")
        values[name] = files.get(name, value_of(cell))
    return {name: cell for name, cell in values.items() if cell}


def _spelt_as_in(names: Collection[str], heading: str) -> str:
    """The name that `heading` stands for, in whatever letter case, if there is just one."""
    fitting = [name for name in names if name.casefold() == heading.casefold()]
    if heading in names or not fitting:
        return heading
    if len(fitting) > 1:
        raise ValueError(f"{heading!r} could be {' or '.join(map(repr, fitting))}. Write which.")
    return fitting[0]


def _with_decimal_points(
    values: dict[str, str], parameters: Mapping[str, Parameter], marks: set[str]
) -> dict[str, str]:
    # Text stays as it is. In a list, 1,5 could be one number or two, and is refused later.
    verbatim = {name for name, p in parameters.items() if p.kind.startswith(("str", "list"))}
    return {
        name: cell if name in verbatim else with_decimal_point(cell, marks)
        for name, cell in values.items()
    }
