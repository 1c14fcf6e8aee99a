"""Checks on plain values and on the size of a problem, with messages that say what would be right.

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
from dataclasses import dataclass
from importlib import import_module
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from switchlib._common import MAX_COUNT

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
    folded = {choice.casefold(): choice for choice in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=_MIN_LIKENESS)
    hint = f"Did you mean {folded[close[0]]!r}? " if close else ""
    return f"{hint}The choices are: {', '.join(known) or 'none'}."


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the caller's own program."""
    frame, level = inspect.currentframe(), 1
    ours = ("switchlib.", "functools")  # the second stands between a cached property and its user
    while frame and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def number(what: str, value: Any, *, positive: bool = False, signed: bool = False) -> float:
    """A finite number that is not negative, unless `signed`. `what` names it in the error."""
    plain = value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
    real = isinstance(plain, Real) and not isinstance(plain, bool)
    try:
        checked = float(plain) if real else math.nan
    except OverflowError:
        checked = math.inf
    if not 0 <= (abs(checked) if signed else checked) < _MAX_NUMBER or (positive and checked == 0):
        bound = " greater than 0" if positive else "" if signed else " of 0 or more"
        raise ValueError(f"{what} must be a finite number{bound}, not {value!s:.60}.")
    return checked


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
    narrow = array.dtype in (np.float16, np.float32)
    return (array.astype(str) if narrow else array).astype(float)


def generator(rng: Seed) -> np.random.Generator:
    """A NumPy Generator that can spawn independent streams."""
    if isinstance(rng, np.random.SeedSequence):
        rng = copy.copy(rng)  # spawning would change it, and a seed must repeat
    try:
        source = rng if isinstance(rng, np.random.RandomState) else np.random.default_rng(rng)
    except (TypeError, ValueError):
        message = f"rng must be a whole number of 0 or more, or a NumPy Generator, not {rng!r}."
        raise ValueError(message) from None
    if isinstance(source, np.random.RandomState) or source.bit_generator.seed_seq is None:
        # NumPy's older seeding cannot spawn, so it only supplies the seed.
        return np.random.default_rng(int.from_bytes(source.bytes(_SEED_BYTES)))
    return source


def environment_index(names: tuple[str, ...], environment: str | int) -> int:
    """The index of an environment given by name or by index. With no names there is only 0."""
    return _index("environment", names, environment)


def species_index(names: tuple[str, ...], species: str | int) -> int:
    """The index of a species given by name or by index."""
    return _index("species", names, species)


def _index(kind: str, names: tuple[str, ...], wanted: object) -> int:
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
    if checked.ndim > 1 or not checked.size or not np.isfinite(checked).all() or checked[0] < 0:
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


# Limits -------------------------------------------------------------------------------------------


class TooLargeError(ValueError):
    """The problem passes one of `switchlib.limits`."""


@dataclass(slots=True)
class Limits:
    """The library's limits. Raise one by assignment: ``sw.limits.states = 50_000_000``.

    Attributes
    ----------
    states
        States (counts and environment) of a master equation or a histogram.
    memory
        Bytes in any one large array: a factorised master equation or a set of paths.
    events
        Reactions, or integration steps, in one simulated path or histogram.
    reactions
        Reaction lines in one model.
    expression
        Characters in one reaction line. Its definitions, written out, may make it 25 times as long.
    nesting
        Depth of brackets and powers in one rate.
    file
        Bytes in a model file, as YAML or SBML, or in a table of parameters.
    table
        Bytes in a table of counts, once it is unpacked.
    workbook
        Bytes in a workbook once it is unpacked, and cells that its sheet spans.

    Examples
    --------
    >>> import switchlib as sw
    >>> sw.Model(["-> A; 1"] * 6000)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    switchlib._common.checks.TooLargeError: The model has too many reactions: 6,000 is past ...
    """

    states: float = 2e7
    memory: float = 2e9
    events: float = 1e11
    expression: float = 2000
    nesting: float = 30
    reactions: float = 5000
    file: float = 2e7
    table: float = 1e9
    workbook: float = 1e8


limits = Limits()


def require(setting: str, needed: float, what: str, advice: str = "") -> None:
    """Refuse `what` if it needs more than the limit called `setting`."""
    allowed = getattr(limits, setting)
    if needed > allowed:
        raise TooLargeError(
            f"{what}: {_in_full(needed)} is past the limit of {_in_full(allowed)}. "
            f"{advice + ' ' if advice else ''}To go on regardless, raise sw.limits.{setting}."
        )


def _in_full(size: float) -> str:
    """Rounded, a size just past a limit would look like the limit itself."""
    return f"{math.ceil(size):,}" if size < MAX_COUNT else f"{size:.3g}"
