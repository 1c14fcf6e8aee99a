"""Read the file of --table, which has a column for each parameter and a row for each run.

Letter case counts in a heading only where it tells two parameters apart. A number such as 1.500 is
refused if the table has semicolons or another decimal mark.
"""

import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from switchlib._toolbox.files.table.cells import decimal_marks, value_of, with_decimal_point
from switchlib._toolbox.files.text import checked_file, naming
from switchlib._toolbox.sweep.grid import MAX_RUNS, RunValues
from switchlib.runs._parameters import Parameter

#: The heading of a column that holds remarks, and no parameter.
_REMARKS = re.compile(r"#.*|(comment|note|remark)s?", re.IGNORECASE | re.DOTALL)

#: Gives the parameters that go with some values, since one of those may choose a model file.
Known = Callable[[Mapping[str, str]], Mapping[str, Parameter]]


def read_rows(path: Path, known: Known) -> list[RunValues]:
    """The values in each row. An empty cell leaves the default."""
    # pandas, which the reader uses too, is slow to import, and most sweeps have no table.
    import pandas as pd

    from switchlib._toolbox.files.table.reader import FileTable

    names = known({})
    with naming(path):
        file = checked_file(path, "file")
        table = FileTable(file, names)
        if not any(table.names):
            raise ValueError(f"it needs a header that names parameters: {', '.join(names)}.")
        columns = table.read(list(range(len(table.names))))
        length = len(columns[0])
        if length > MAX_RUNS:
            raise ValueError(f"it has {length:,} rows. Keep a sweep to {MAX_RUNS:,}.")
    frame = pd.DataFrame(columns, dtype=object).map(str.strip)
    marks = decimal_marks(table.decimal_mark, frame.to_numpy().flat)
    filled = frame[frame.any(axis=1)]
    rows = []
    for line, *cells in filled.itertuples():
        place = f"{path}, line {line}"
        with naming(place):
            values = _by_name(table.names, cells, file.parent, known)
            values = _with_decimal_points(values, known(values), marks)
        rows.append(RunValues(f"{place}: ", values))
    return rows


def _by_name(header: list[str], cells: list[str], folder: Path, known: Known) -> dict[str, str]:
    """The cells of one row that hold values, under the names of their parameters."""
    # Input files come first, since a model file decides what the other headings can mean.
    files = {}
    for heading, cell in zip(header, cells, strict=True):
        name = _spelt_as_in(known({}), heading)
        if name.endswith("_file") and cell:
            files[name] = value_of(cell)
            beside_table = folder / files[name]
            if beside_table.is_file():
                files[name] = str(beside_table)
    parameters = known(files)

    values = {}
    for column, (heading, cell) in enumerate(zip(header, cells, strict=True)):
        name = _spelt_as_in(parameters, heading)
        is_remark = name not in parameters and _REMARKS.fullmatch(name)
        is_row_label = column == 0 and not name  # as pandas and R write
        is_blank = not name and not cell
        if is_remark or is_row_label or is_blank:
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
    """The values, with a point in each number that the table wrote with a decimal comma."""
    # Text stays as it is. In a list, 1,5 could be one number or two, and is refused later.
    verbatim = {name for name, each in parameters.items() if each.kind.startswith(("str", "list"))}
    return values | {
        name: with_decimal_point(cell, marks)
        for name, cell in values.items()
        if name not in verbatim
    }
