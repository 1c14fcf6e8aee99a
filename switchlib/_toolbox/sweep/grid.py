"""Combine --vary, --set and the rows of --table into the values of each run, still as text."""

import math
import re
from collections.abc import Collection, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from switchlib._numerics.constants import LAST_DIGITS
from switchlib.runs._parameters import Parameter
from switchlib.runs._values import split_assignment, split_list

MAX_RUNS = 100_000  # all are planned in memory, and more is likely a mistake
#: This takes in 1:2:3 as well, so that its author is told how to write a range.
_MEANT_AS_RANGE = re.compile(r"(lin|log):|[-\d.e/]+:[-\d.e/]+:\d+$")


class RunValues(NamedTuple):
    """The values of one run, as text."""

    place: str  # where the values came from, to begin a message with
    values: dict[str, str]


def assignments(option: str, texts: Sequence[str]) -> dict[str, str]:
    """Read each NAME=VALUE that was given to `option`."""
    found = {}
    for text in texts:
        name, value = split_assignment(option, text)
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
        if _MEANT_AS_RANGE.match(item):
            values += _range(name, item)
        else:
            values.append(item)
    return values


def _range(name: str, item: str) -> list[str]:
    """The values of ``lin:FIRST:LAST:COUNT`` or ``log:FIRST:LAST:COUNT``."""
    scale, *parts = item.split(":")
    if len(parts) != 3:
        raise ValueError(f"Write a range as {name}=lin:FIRST:LAST:COUNT or with log:, not {item}.")
    first, last, count = map(Parameter(name, "float").read, parts)
    if not (count.is_integer() and 2 <= count <= MAX_RUNS):
        raise ValueError(f"In {name}={item}, the count must be whole, from 2 to {MAX_RUNS}.")
    if not math.isfinite(last - first) or (scale == "log" and min(first, last) <= 0):
        raise ValueError(f"In {name}={item}, the ends must be finite, and positive for log:.")
    if scale == "log":
        points = np.geomspace(first, last, int(count))
    else:
        points = np.linspace(first, last, int(count))
        # A range that passes through zero may miss it by a rounding error.
        points[abs(points) < LAST_DIGITS * abs(last - first)] = 0
    # The points between the ends are rounded, so that a wider range meets the same ones again.
    between = [f"{point:.12g}" for point in points[1:-1]]
    first_as_written, last_as_written, _ = parts
    return [first_as_written, *between, last_as_written]


def grid(
    rows: Sequence[RunValues], varied: dict[str, str], fixed: dict[str, str]
) -> list[RunValues]:
    """Every row with every combination of the varied values."""
    _require_apart(varied, fixed, {name for row in rows for name in row.values})
    axes = [expand(name, text) for name, text in varied.items()]
    size = len(rows) * math.prod(map(len, axes))
    if size > MAX_RUNS:
        raise ValueError(f"That makes {size:,} runs. Keep a sweep to {MAX_RUNS:,}.")
    return [
        RunValues(place, row | dict(zip(varied, values, strict=True)) | fixed)
        for place, row in rows
        for values in product(*axes)
    ]


def _require_apart(*groups: Collection[str]) -> None:
    names = [name for group in groups for name in group]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Give {twice[0]!r} in only one of --vary, --set and --table.")
