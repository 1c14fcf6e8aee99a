"""The names of the environments, and groups of them.

One name of each group is present at a time. So groups stand for a single environment, which has a
state for each choice of their names, such as ``a0+b1``. The solvers see only those *combinations*.
A plain list of names is one group, whose combinations are the names themselves.
"""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np

from switchlib._checks import index_of
from switchlib._limits import require
from switchlib.model._errors import ModelError
from switchlib.model._parsing import NAME, strings

Groups = tuple[tuple[str, ...], ...]
#: An index, a name, or names from several groups: as a list, or joined by "+" or ",".
Environment = str | int | Sequence[str]


def checked_environments(environments: Iterable[Any] | None) -> tuple[str, ...] | Groups:
    """The argument `environments`, which is a list of names or a list of such lists."""
    if environments is None:
        return ()
    checked: tuple[str, ...] | Groups
    if isinstance(environments, list | tuple) and any(map(is_list, environments)):
        checked = tuple(strings("Each group of environments", group) for group in environments)
        if not all(checked):
            raise ValueError("A group of environments is empty; give it names, or delete it.")
        count = math.prod(map(len, checked))
        require("reactions", count, "The groups of environments have too many combinations")
    else:
        checked = strings("environments", environments)
    names = [name for group in groups_of(checked) for name in group]
    for name in names:
        if not re.fullmatch(NAME, name) or names.count(name) > 1:
            raise ModelError(f"Environment {name!r} must be a name such as G0, listed once.", name)
    return checked


def is_list(value: object) -> bool:
    """Whether it is a list, a tuple, an array or a Series, and so no single value."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def groups_of(environments: Any) -> Groups:
    """Checked `environments` as groups, of which there may be none."""
    if environments and isinstance(environments[0], str):
        return (environments,)
    return environments


def combinations(environments: tuple[str, ...] | Groups) -> tuple[str, ...]:
    """The names of the combinations, in order of their indices. The last group changes fastest."""
    if not environments:
        return ()
    return tuple(map("+".join, product(*groups_of(environments))))


def environment_mask(environments: tuple[str, ...], wanted: Any) -> np.ndarray:
    """Which of the combinations called `environments` have all the names that are `wanted`."""
    if isinstance(wanted, str):
        wanted = [name.strip() for name in re.split("[+,]", wanted)]
    if not is_list(wanted) or len(wanted) == 0:
        indices = np.arange(len(environments) or 1)
        return indices == index_of("environment", environments, wanted)
    present = [environment.split("+") for environment in environments]
    known = tuple(dict.fromkeys(name for group in zip(*present, strict=True) for name in group))
    for name in wanted:
        index_of("environment", known, str(name))
    mask = np.array([set(wanted) <= set(names) for names in present])
    if not mask.any():
        raise ValueError(f"The environments {' and '.join(wanted)} are never present together.")
    return mask


def environment_index(environments: tuple[str, ...], wanted: Environment) -> int:
    """The index of the one combination that is `wanted`. With no names there is only 0."""
    first, *others = np.flatnonzero(environment_mask(environments, wanted)).tolist()
    if others:
        raise ValueError(
            f"{wanted!r} leaves the environment open. Name one from each group, as in "
            f"{environments[first].split('+')}."
        )
    return first
