"""Checks on the arguments that the solvers share.

A value for each species (`x0`, `to`, `within`) may come as a mapping or a pandas Series by name,
or as a list, tuple or array in the order of `model.species`. `by_species` reads all of these.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from switchlib._checks import (
    Seed,
    as_printed,
    generator,
    number,
    output_times,
    species_index,
    suggest,
    whole_number,
)
from switchlib._limits import require
from switchlib._numerics.constants import MAX_COUNT, RESOLUTION
from switchlib.model._bursts import BurstsAs
from switchlib.model._closed_sets import find_closed_sets
from switchlib.model._environments import Environment, environment_index, is_list
from switchlib.model._model import Model
from switchlib.model._period import require_periodic
from switchlib.model._process import Process

Range = tuple[float, float]
Start = float | Mapping[str, float] | Any  # the rest: a list, an array or a Series
Environment0 = Environment | None
Target = Start | Environment
Within = Range | Mapping[str, Range] | Sequence[Range | None] | np.ndarray

#: A concentration may pass an end of a range by this share, since a user types it rounded.
END_SLACK = 1e-6
#: Besides its record, a run keeps about this many numbers for each species: its seed and state.
_NUMBERS_PER_RUN = 8


def by_species(model: Model, what: str, given: Any) -> dict[str, Any] | None:
    """The entries of `given` by the name of their species, or None if it is a single value.

    In a list, None leaves a species out.
    """
    if _has_names(given):
        # Looking each key up gives all the entries of a repeated label, which are later refused.
        names = model.species
        return {names[species_index(names, str(key))]: given[key] for key, _ in given.items()}
    if not is_list(given):
        return None
    if len(given) != len(model.species):
        raise ValueError(
            f"{what} needs one entry for each species, in the order {', '.join(model.species)}, "
            f"and has {len(given)}. Or name them, as in {what}={{{model.species[0]!r}: ...}}."
        )
    listed = zip(model.species, _entries(given), strict=True)
    return {name: value for name, value in listed if value is not None}


def _has_names(given: Any) -> bool:
    """Whether it is a mapping, or a pandas Series labelled with text."""
    if isinstance(given, Mapping):
        return True
    return hasattr(given, "items") and any(isinstance(key, str) for key, _ in given.items())


def _entries(given: Any) -> Any:
    """The entries of a list, an array or a Series, each with the precision that it has there."""
    if hasattr(given, "to_numpy"):  # iterating over a Series would widen 0.1 to 0.10000000149
        return given.to_numpy()
    return given


def start(model: Model, x0: Start) -> np.ndarray:
    """Initial concentrations. One number serves every species; those left out start at 0."""
    named = by_species(model, "x0", x0)
    if named is None:
        x = np.full(len(model.species), number("x0", x0))
        if len(model.species) > 1:
            _require_sources(model, named={})
    else:
        x = np.array([_amount(name, named.get(name, 0)) for name in model.species])
        _require_sources(model, named)
    return x


def _amount(name: str, value: Any) -> float:
    if isinstance(value, float) and math.isnan(value):  # as from an SBML file that gives none
        raise ValueError(f"x0[{name!r}] must be a finite number, and is unknown. Give its amount.")
    return number(f"x0[{name!r}]", value)


def _require_sources(model: Model, named: Mapping[str, float]) -> None:
    """Refuse a species that is neither made nor given, which is most often a misspelling."""
    process = Process(model, BurstsAs.STEPS)
    made = process.stoichiometry.max(axis=(0, 1)) > 0
    for name, is_made in zip(model.species, made, strict=True):
        if not is_made and name not in named:
            known = model.species + process.network.environment_names
            others = [other for other in known if other != name]
            raise ValueError(
                f"Nothing makes {name!r} and x0 does not name it. Give its amount, as in "
                f"x0={{{name!r}: 1}}, or mend its spelling. {suggest(name, others)}"
            )


def start_counts(model: Model, x0: Start) -> np.ndarray:
    """The whole counts nearest to the initial concentrations."""
    x = start(model, x0)
    counts = np.floor(x * model.omega + 0.5)
    if counts.max() > MAX_COUNT:
        raise ValueError(
            f"x0 times omega must be at most {MAX_COUNT:g} molecules. "
            f"Lower omega, which is {model.omega:g}."
        )
    rounded_away = (x > 0) & (counts == 0)
    if rounded_away.any():
        _require_return(model, x, counts, rounded_away)
    return counts.astype(np.int64)


def _require_return(model: Model, x: np.ndarray, counts: np.ndarray, lost: np.ndarray) -> None:
    """Refuse a start without a species that was asked for, and that nothing can then make."""
    process = Process(model, BurstsAs.STEPS)
    most = find_closed_sets(process, counts, counts, environments=True).high[0]
    lost_for_good = lost & (most == 0)
    if lost_for_good.any():
        species = int(np.argmax(lost_for_good))
        raise ValueError(
            f"x0 gives {model.species[species]} the concentration {x[species]:g}, which is no "
            f"molecule at omega = {model.omega:g}, and none can ever be made. Raise omega to the "
            "size of the population, or give whole counts."
        )


def start_environment(model: Model, environment0: Environment0) -> int:
    """The index of the first environment. The default is 0, if every other can follow it."""
    process = Process(model, BurstsAs.MEANS)
    if environment0 is not None:
        return environment_index(process.environments, environment0)
    entered = process.network.follows_first
    if not entered.all():
        raise ValueError(
            f"No switch ever leads from {process.environments[0]} to "
            f"{process.environments[np.argmin(entered)]}, so say where to start, with "
            "environment0=. Exactly one environment is present at a time: two genes that switch "
            "apart need a group each, as in environments=[['a0', 'a1'], ['b0', 'b1']]."
        )
    return 0


def names_environments(model: Model, what: str, given: Target) -> bool:
    """Whether an argument such as `to` is a name, or a list of them, and so no threshold."""
    if isinstance(given, str) and given in model.species:
        raise ValueError(f"{given} is a species, so give a threshold: {what}={{{given!r}: ...}}.")
    entries = _entries(given) if is_list(given) else [given]
    return any(isinstance(entry, str) for entry in entries)


def thresholds(model: Model, what: str, given: Start) -> dict[str, float]:
    """The concentrations in an argument such as `to`, by species. There is at least one."""
    named = by_species(model, what, given)
    if named is None:
        first = model.species[0]
        if len(model.species) > 1:
            raise ValueError(f"With several species, name one: {what}={{{first!r}: {given}}}.")
        named = {first: given}
    if not named:
        raise ValueError(f"{what} needs a threshold for at least one species.")
    for level in named.values():
        number(what, level)
    return {name: float(as_printed(level)) for name, level in named.items()}


def bounds(model: Model, within: Within | None) -> np.ndarray:
    """Rows of lowest and highest concentrations, with a column for each species."""
    result = np.tile([[0.0], [math.inf]], len(model.species))
    for name, pair in _ranges(model, within).items():
        result[:, model.species.index(name)] = _checked_range(pair)
    return result


def _ranges(model: Model, within: Any) -> dict[str, Any]:
    if within is None:
        return {}
    holds_ranges = is_list(within) and any(map(is_list, within))
    if isinstance(within, Mapping) or holds_ranges:
        return by_species(model, "within", within) or {}
    if len(model.species) > 1:
        example = f"within={{{model.species[0]!r}: (low, high)}}"
        raise ValueError(f"With several species, name those to confine: {example}.")
    return {model.species[0]: within}


def _checked_range(pair: Any) -> Range:
    try:
        low, high = (float(as_printed(end)) for end in _entries(pair))
    except (TypeError, ValueError):
        low = high = math.nan
    if not low <= high or high < 0 or low == math.inf:
        raise ValueError(f"within must be a range (low, high) of concentrations, not {pair!r}.")
    return max(low, 0), high


def count_bounds(model: Model, within: Within | None = None) -> np.ndarray:
    """The lowest and highest whole counts within the range, ends included."""
    low, high = bounds(model, within) * model.omega
    # An end that is a whole count but for rounding is included.
    lowest = np.minimum(np.ceil(low * (1 - RESOLUTION)), MAX_COUNT)
    highest = np.minimum(np.floor(high * (1 + RESOLUTION)), MAX_COUNT)
    if (lowest > highest).any():
        raise ValueError(f"within={within} holds no whole count at omega = {model.omega:g}.")
    return np.array([lowest, highest], np.int64)


def stationary_start(
    model: Model, within: Within | None, x0: Start | None, environment0: Environment0
) -> tuple[np.ndarray, np.ndarray, int | None]:
    """The allowed counts, the starting counts, and the starting environment if x0 was given."""
    allowed = count_bounds(model, within)
    lowest, highest = allowed
    environment = _stationary_environment(model, x0, environment0)
    if x0 is None:
        if len(model.species) > 1:
            _require_sources(model, named={})
        return allowed, lowest.copy(), None
    origin = start_counts(model, x0)
    if ((origin < lowest) | (origin > highest)).any():
        raise ValueError(f"x0={x0} lies outside within={within}.")
    return allowed, origin, environment


def _stationary_environment(model: Model, x0: Start | None, environment0: Environment0) -> int:
    # Without x0 a stationary solver starts everywhere, so the first environment need not lead to
    # all the others.
    if x0 is None and environment0 is None:
        return 0
    return start_environment(model, environment0)


def blank_paths(
    model: Model, times: ArrayLike, runs: int | None, dtype: type
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Checked times, and arrays for the environments and amounts of each run."""
    t = output_times(times)
    paths = 1 if runs is None else whole_number("runs", runs)
    species = len(model.species)
    size = float(t.itemsize) * paths * (len(t) + _NUMBERS_PER_RUN) * (species + 1)
    require("memory", size, "The paths take too many bytes", "Ask for fewer runs or times.")
    environment = np.empty((paths, len(t)), np.int64)
    amounts: np.ndarray = np.empty((paths, len(t), species), dtype)
    return t, environment, amounts


def checked_period(process: Process, period: float | None) -> float | None:
    """The `period` of a stationary solver, or None if the rates are constant."""
    if period is None:
        process.require_constant(
            "A stationary law",
            "If the rates repeat, give period=; otherwise follow them with simulate or evolve.",
        )
        return None
    period = number("period", period, positive=True)
    if not process.time_dependent:
        return None
    require_periodic(process, period)
    return period


class Request(NamedTuple):
    """What `pdmp.stationary` or `lna.stationary` was asked for."""

    process: Process
    within: Within | None
    allowed: np.ndarray  # `within`, as rows of lowest and highest concentrations
    x0: np.ndarray | None
    environment0: int
    rng: np.random.Generator
    duration: float | None
    period: float | None  # None if the rates are constant

    def allows(self, x: ArrayLike) -> bool:
        """Whether all these concentrations, by (..., species), are inside `within`."""
        low, high = self.allowed
        inside = (low * (1 - END_SLACK) <= x) & (x <= high * (1 + END_SLACK))
        return bool(inside.all())


def read_request(
    model: Model,
    within: Within | None,
    rng: Seed = 0,
    x0: Start | None = None,
    environment0: Environment0 = None,
    duration: float | None = None,
    period: float | None = None,
) -> Request:
    """The arguments of a stationary solver, checked."""
    process = Process(model)
    return Request(
        process=process,
        period=checked_period(process, period),
        within=within,
        allowed=bounds(model, within),
        x0=None if x0 is None else start(model, x0),
        environment0=_stationary_environment(model, x0, environment0),
        rng=generator(rng),
        duration=None if duration is None else number("duration", duration, positive=True),
    )


def require_method(method: str, choices: tuple[str, ...]) -> None:
    if method not in choices:
        listed = f"{', '.join(map(repr, choices[:-1]))} or {choices[-1]!r}"
        raise ValueError(f"method must be {listed}, not {method!r}.")
