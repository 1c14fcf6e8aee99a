"""Profile-likelihood intervals, of a parameter or of a ratio or product of several.

A value is inside the 95% interval if, with all else refitted, ln L is within `RISE` of its best.
Each end is found by stepping outwards and refitting at every step. A refit that stops short can
only make an interval too narrow, so where the region is flat each end is tried again from the
others. An end takes a few descents, and an open one about ten.

References
----------
Raue and others (2009), Bioinformatics 25, 1923.
"""

import math
from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from switchlib._numerics.constants import MAX_SAFE, ROUNDING
from switchlib._toolbox.fitting.likelihood import Likelihood, Point
from switchlib._toolbox.fitting.roles import burst_powers, burst_values, channel_of
from switchlib._toolbox.fitting.search import RISE, ROUGH, TIE
from switchlib._toolbox.fitting.trust_region import descend
from switchlib.model import Model

# Distances in the logarithm of the quantity.
_FARTHEST = 40.0  # a profile still low this far from the estimate is taken to be open
_OVERFLOW = math.log(MAX_SAFE)  # and so is one that takes any parameter near the end of floats
_MIN_PROFILE_STEP, _MAX_PROFILE_STEP = 1e-6, 6.0  # six digits, and a factor of 400
_JUST_PAST, _FRESH_STEP = 1e-3, 0.1  # where an end is tried again, and the first step from there
_MAX_PROFILE_STEPS = 100  # more than it takes to get from the shortest step to `_FARTHEST`
# Excesses, which are about the share of the interval's half-width by which an end is out.
_ON_EDGE, _WELL_INSIDE = 1e-3, -0.01

Powers = tuple[float, ...]


class End(NamedTuple):
    """The last point of a profile. If it is open, `ridge` is how each logarithm was moving."""

    point: Point
    ridge: np.ndarray | None = None


class Profiles:
    """The region where the cost is within `RISE` of the best, explored in chosen directions.

    A direction is a tuple of powers, and stands for the product of the parameters raised to them.
    """

    def __init__(self, likelihood: Likelihood, best: Point) -> None:
        self.likelihood, self.best = likelihood, best
        self.lowest = best  # of all the points that the profiles pass
        self.ends: dict[Powers, End] = {}
        self._tried: set[tuple[float, ...]] = set()
        information = likelihood.derivatives(best, np.eye(len(best.at)))[1]
        # It only aims the first steps, which the added diagonal keeps short along a ridge.
        self._covariance = np.linalg.inv(
            information + np.diag(1 + ROUNDING * information.diagonal())
        )

    def explore(self, directions: Iterable[np.ndarray]) -> None:
        """Find both ends in each direction."""
        for powers in (sign * powers for powers in directions for sign in (-1, 1)):
            if tuple(powers) not in self.ends:
                spread = self._covariance @ powers
                variance = spread @ powers
                step = min(2 * math.sqrt(variance), 1)
                self.ends[tuple(powers)] = self._follow(self.best, powers, spread / variance, step)
        # Far along a ridge there is no slope to lead a refit back, and it can end too soon.
        moved = any(end.ridge is not None for end in self.ends.values())
        while moved:
            moved = sum(map(self._extend, self.ends)) > 0

    def interval(self, powers: np.ndarray, name: str = "") -> tuple[float, float]:
        """That of a product of powers, or of the one parameter whose `name` and axis they are."""
        ends = [(sign, self.ends[tuple(sign * powers)]) for sign in (-1, 1)]
        low, high = (
            self.likelihood.values_at(np.full(len(powers), at))[name] if name else math.exp(at)
            for at in (powers @ e.point.at if e.ridge is None else s * math.inf for s, e in ends)
        )
        return low, high

    def _extend(self, key: Powers) -> bool:
        """Try to get past one end by starting from the others, and say whether that worked."""
        powers, end = np.array(key), self.ends[key]
        if end.ridge is not None:
            return False
        straight = powers / (powers @ powers)
        for other in self.ends.values():
            short = powers @ (end.point.at - other.point.at) + _JUST_PAST
            attempt = (*key, *other.point.at)
            if other is end or attempt in self._tried or (short > 0 and other.ridge is not None):
                continue
            self._tried.add(attempt)
            start = self.likelihood(other.point.at + max(short, 0) * straight, other.point)
            point = self._refit(start, powers, TIE)
            if self._excess(point) < _WELL_INSIDE:
                self.ends[key] = self._follow(point, powers, straight, _FRESH_STEP)
                return True
        return False

    def _refit(self, start: Point, powers: np.ndarray, tolerance: float = ROUGH) -> Point:
        across = np.linalg.svd(powers[None])[2][1:]
        point = descend(self.likelihood, start, tolerance, self.best.cost + RISE, across)
        if point.cost < self.lowest.cost:
            self.lowest = point
        return point

    def _excess(self, point: Point) -> float:
        """−1 at the best point and 0 at the edge of the region, and about linear between."""
        return math.sqrt(max(point.cost - self.best.cost, 0) / RISE) - 1

    def _follow(self, inside: Point, powers: np.ndarray, heading: np.ndarray, step: float) -> End:
        """Raise ``powers @ at``, refitting all else, until the cost has risen by `RISE`.

        Steps always start from inside, so that one bad refit does not end the search. Their length
        comes from the secant through the last two excesses.
        """
        straight = powers / (powers @ powers)
        for _ in range(_MAX_PROFILE_STEPS):
            if powers @ (inside.at - self.best.at) > _FARTHEST or abs(inside.at).max() > _OVERFLOW:
                break
            starts = [
                self.likelihood(inside.at + step * way, inside) for way in (heading, straight)
            ]
            point = self._refit(min(starts, key=lambda start: start.cost), powers)
            before, after = self._excess(inside), self._excess(point)
            if abs(after) < _ON_EDGE:
                return End(point)
            if after < 0:
                heading, inside = (point.at - inside.at) / step, point
                growth = -after / (after - before) if after > before else math.inf
                step = min(step * growth, 2 * step, _MAX_PROFILE_STEP)
            elif step > _MIN_PROFILE_STEP:
                step *= max(before / (before - after), 0.1)
            elif point.refusal is None or "negative" in str(point.refusal):
                return End(inside)
            else:
                break  # a negative rate is a true bound, but other refusals only hide the way
        return End(inside, heading)


# The intervals, and notes on what is undetermined -------------------------------------------------


Interval = tuple[float, float]
_SLOW_ON_RIDGE = 0.05  # a logarithm that moves this slowly along a ridge may be bounded
#: The variance of a logarithm at which two standard deviations make a factor of 100.
LOOSE = (math.log(100) / 2) ** 2


class Uncertainty(NamedTuple):
    """The 95% intervals of the parameters and of the bursts, and the notes."""

    intervals: dict[str, Interval]
    bursts: dict[str, Interval]
    notes: list[str]


def assess(
    likelihood: Likelihood, best: Point, rivals: list[Point], timed: list[str]
) -> Uncertainty:
    """Profile every parameter but those in `timed`, which depend on a free unit of time."""
    names, profiles = likelihood.names, Profiles(likelihood, best)
    model = likelihood.model_at(best.at)
    axes = {n: axis for n, axis in zip(names, np.eye(len(names)), strict=True) if n not in timed}
    bursts = {} if likelihood.signed.any() else burst_powers(model, names)
    profiles.explore([*axes.values(), *(powers for powers in bursts.values() if powers.any())])
    ridges = _ridge_notes(profiles, axes)  # first, since its profiles may widen the others
    found = {name: profiles.interval(axis, name) for name, axis in axes.items()}
    notes = [note for name in found if (note := _open_ends(name, *found[name]))] + ridges
    notes += _rival_notes(likelihood, best, rivals, found)
    if profiles.lowest.cost < best.cost - TIE:
        notes.append(
            "The search missed a better fit, which the intervals met "
            f"{_describe(likelihood, profiles.lowest)} Fit again, starting from those values."
        )
    intervals = dict.fromkeys(timed, (0.0, math.inf)) | found
    values = burst_values(model)
    spans = {name: _scaled(profiles, powers, values[name]) for name, powers in bursts.items()}
    return Uncertainty(intervals, spans, notes)


def span(low: float, high: float) -> str:
    """An interval in words, with enough digits to tell its ends apart."""
    digits = 4 if high - low > 0.01 * abs(low) or math.isinf(low) else 7
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _scaled(profiles: Profiles, powers: np.ndarray, estimate: float) -> Interval:
    """The interval of a constant times a product of powers."""
    if not powers.any():
        return estimate, estimate
    low, high = profiles.interval(powers)
    constant = estimate / math.exp(powers @ profiles.best.at)
    return constant * low, constant * high


def _open_ends(name: str, low: float, high: float) -> str:
    is_bounded = low not in (0, -math.inf)
    if high < math.inf:
        rest = "with no lower limit" if low else "and may be 0"
        return "" if is_bounded else f"{name} is not determined: it is at most {high:.4g}, {rest}."
    if is_bounded:
        return f"{name} is not determined: it is at least {low:.4g}, with no upper limit."
    return f"{name} is not determined: the counts set no limit on it."


def _ridge_notes(profiles: Profiles, axes: dict[str, np.ndarray]) -> list[str]:
    """Sentences on pairs that run off together, while their ratio or product stays bounded."""
    ridges = [(key, end.ridge) for key, end in profiles.ends.items() if end.ridge is not None]
    pairs = {
        words: powers
        for words, powers in _pairs(profiles.likelihood.model, axes).items()
        if any(powers @ key and abs(powers @ ridge) < _SLOW_ON_RIDGE for key, ridge in ridges)
    }
    profiles.explore(pairs.values())
    notes = []
    for words, powers in pairs.items():
        low, high = profiles.interval(powers)
        if low > 0 and high < math.inf:
            value = math.exp(powers @ profiles.best.at)
            notes.append(f"{words}: {value:.4g} (95% interval {span(low, high)}).")
    return notes


def quick_ridge_notes(likelihood: Likelihood, best: Point, covariance: np.ndarray) -> list[str]:
    """The same sentences without intervals, from the `covariance` of the logarithms alone."""
    rows = zip(likelihood.names, np.eye(len(covariance)), covariance.diagonal(), strict=True)
    axes = {name: axis for name, axis, variance in rows if variance > LOOSE}
    return [
        f"{words}: {math.exp(powers @ best.at):.4g}."
        for words, powers in _pairs(likelihood.model, axes).items()
        if powers @ covariance @ powers < 1
    ]


def _pairs(model: Model, axes: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The powers of each ratio and product of two parameters, under words for its ridge."""
    pairs, names = {}, [name for name in axes if model.parameters[name] >= 0]  # with logarithms
    for top, bottom in combinations(sorted(names, key=lambda n: channel_of(model, n).switches), 2):
        made, ended = channel_of(model, top), channel_of(model, bottom)
        bursts = made.change[0] > 0 and ended.switches and made.source == ended.source
        ratio = f"ratio {top}/{bottom}" + (", which sets the burst size," if bursts else "")
        for what, power in (ratio, -1), (f"product {top}*{bottom}", 1):
            words = f"{top} and {bottom} lie on a ridge. Their {what} is determined"
            pairs[words] = axes[top] + power * axes[bottom]
    return pairs


def _rival_notes(
    likelihood: Likelihood, best: Point, rivals: list[Point], intervals: dict[str, Interval]
) -> list[str]:
    """A sentence on the best other optimum that fits about as well, outside the intervals."""
    for rival in sorted(rivals, key=lambda point: point.cost):
        values = likelihood.values_at(rival.at)
        outside = any(not low <= values[name] <= high for name, (low, high) in intervals.items())
        if outside and rival.cost < best.cost + RISE - 10 * TIE:
            return [
                "A separate optimum, outside these intervals, fits about as well "
                + _describe(likelihood, rival)
            ]
    return []


def _describe(likelihood: Likelihood, point: Point) -> str:
    values = likelihood.values_at(point.at)
    listed = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
    return f"(log-likelihood {-point.cost:.3f}): {listed}."
