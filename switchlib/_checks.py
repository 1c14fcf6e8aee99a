"""Checks on plain values, with messages that say what would be right.

Each check takes a value as people hold it (a NumPy scalar of any width, a list, a pandas Series)
and returns the one plain type that the rest of the library works with.
"""

import copy
import difflib
import inspect
import math
import sys
import warnings
from collections.abc import Iterable, Mapping
from importlib import import_module
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Seed = int | np.random.Generator | np.random.SeedSequence | np.random.RandomState | None

#: Just short of the largest float, so that whatever passes `number` can still be rounded up.
_MAX_NUMBER = 10.0**sys.float_info.max_10_exp
#: A name is offered as a correction if it shares this much with the one typed.
_MIN_LIKENESS = 0.5
#: The entropy that NumPy itself gathers for a seed.
_SEED_BYTES = np.random.SeedSequence(0).pool.nbytes


def suggest(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest match, and the choices."""
    known = list(known)
    choices = f"The choices are: {', '.join(known) or 'none'}."
    folded = {choice.casefold(): choice for choice in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=_MIN_LIKENESS)
    if close:
        return f"Did you mean {folded[close[0]]!r}? {choices}"
    return choices


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the caller's own program."""
    frame = inspect.currentframe()
    level = 1
    ours = ("switchlib.", "functools")  # the second stands between a cached property and its user
    while frame and frame.f_globals.get("__name__", "").startswith(ours):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def number(what: str, value: Any, *, positive: bool = False, signed: bool = False) -> float:
    """A finite number that is not negative, unless `signed`. `what` names it in the error."""
    checked = _as_float(value)
    if positive:
        bound = " greater than 0"
        is_allowed = checked > 0
    elif signed:
        bound = ""
        is_allowed = True
    else:
        bound = " of 0 or more"
        is_allowed = checked >= 0
    if not (is_allowed and abs(checked) < _MAX_NUMBER):
        raise ValueError(f"{what} must be a finite number{bound}, not {value!s:.60}.")
    return checked


def _as_float(value: Any) -> float:
    """NaN for whatever is no real number, or is too large for a float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real) or isinstance(value, bool):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.nan


def whole_number(what: str, value: Any) -> int:
    """A positive integer, which may be written 1e6."""
    if not number(what, value, positive=True).is_integer():
        raise ValueError(f"{what} must be a whole number, not {value}.")
    return int(value)


def by_name(what: str, given: Mapping[str, Any] | None, example: str) -> dict[str, Any]:
    """A mapping or a pandas Series, as a dict."""
    if given is None:
        return {}
    if not hasattr(given, "items"):  # a pandas Series has them, but is no Mapping
        raise ValueError(f"{what} must map names to values, as in {example}.")
    return dict(given.items())


def as_printed(values: ArrayLike) -> np.ndarray:
    """Double-precision numbers with the digits that `values` show.

    In single precision 0.7 is 0.69999999, which as a threshold would fall on the wrong count.
    """
    array = np.asarray(values)
    if array.dtype in (np.float16, np.float32):
        array = array.astype(str)
    return array.astype(float)


def generator(rng: Seed) -> np.random.Generator:
    """A NumPy Generator that can spawn independent streams."""
    if isinstance(rng, np.random.SeedSequence):
        rng = copy.copy(rng)  # spawning would change it, and a seed must repeat
    if isinstance(rng, np.random.RandomState):
        return _seeded_by(rng)
    try:
        source = np.random.default_rng(rng)
    except (TypeError, ValueError):
        message = f"rng must be a whole number of 0 or more, or a NumPy Generator, not {rng!r}."
        raise ValueError(message) from None
    if source.bit_generator.seed_seq is None:
        return _seeded_by(source)
    return source


def _seeded_by(source: np.random.Generator | np.random.RandomState) -> np.random.Generator:
    """NumPy's older seeding cannot spawn, so it only supplies the seed."""
    seed = int.from_bytes(source.bytes(_SEED_BYTES))
    return np.random.default_rng(seed)


def species_index(names: tuple[str, ...], species: str | int) -> int:
    """The index of a species given by name or by index."""
    return index_of("species", names, species)


def index_of(kind: str, names: tuple[str, ...], wanted: object) -> int:
    """The same for any `kind` of thing. With no names there is only 0."""
    if isinstance(wanted, Integral) and int(wanted) in range(len(names) or 1):
        return int(wanted)
    if not isinstance(wanted, str) or wanted not in names:
        raise ValueError(f"There is no {kind} {wanted!r}. {suggest(wanted, names)}")
    return names.index(wanted)


def output_times(times: ArrayLike) -> np.ndarray:
    """Times at which to report a process that starts at 0."""
    try:
        checked = np.array(times, float, ndmin=1)
    except (TypeError, ValueError):
        raise ValueError("times must be a list or array of numbers.") from None
    is_list = checked.ndim == 1 and checked.size > 0
    if not is_list or not np.isfinite(checked).all() or checked[0] < 0:
        raise ValueError("times must be one or more finite numbers, none before the start at 0.")
    if (np.diff(checked) < 0).any():
        raise ValueError("times are out of order; sort them into increasing order.")
    return checked


def output_folder(name: object) -> Path:
    """A folder that exists or can be made. papermill passes one called 2024 as a number."""
    folder = Path(str(name)).expanduser()
    if any(path.is_file() for path in (folder, *folder.parents)):
        raise ValueError(f"output_dir '{folder}' is or lies in a file. Name a folder.")
    return folder


class MissingExtraError(ImportError, ValueError):
    """It is a `ValueError` too, so that commands and sweeps report it like any refusal."""


def require_extra(what: str, extra: str, module: str, package: str) -> None:
    """Refuse `what` if the `package` that provides an optional `module` is not installed."""
    try:
        import_module(module)
    except ImportError as error:
        message = f"{what} needs the extra [{extra}]. Install it with: pip install {package}"
        raise MissingExtraError(message) from error
