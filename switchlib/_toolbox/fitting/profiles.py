"""Profile-likelihood intervals, of a parameter or of a ratio or product of several.

Such a quantity is a product of powers of the parameters, so its logarithm is ``powers @ at``, where
`at` holds theirs. A value is inside the 95% interval if, with all else refitted, the cost −ln L is
within `RISE` of its best:

    excess = √((cost − best cost) / RISE) − 1 < 0.

Each end is found by stepping outwards and refitting at every step. A refit that stops short can
only make an interval too narrow, so where the region is flat each end is tried again from the
others. An end takes a few descents, and an open one about ten.

References
----------
Raue and others (2009), Bioinformatics 25, 1923.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from switchlib._numerics.constants import MAX_SAFE
from switchlib._toolbox.fitting.likelihood import Likelihood, Point, covariance_from, lowest_of
from switchlib._toolbox.fitting.search import RISE, ROUGH, TIE
from switchlib._toolbox.fitting.trust_region import descend
from switchlib.model._errors import NegativeRateError

# Distances and steps are in the logarithm of the quantity.

#: A profile that is still low this far from the estimate is taken to be open.
_FARTHEST = 40.0
#: So is one that takes the logarithm of any parameter this far, which is near the end of floats.
_OVERFLOW = math.log(MAX_SAFE)
#: The shortest step, which gives an end to six digits.
_MIN_STEP = 1e-6
#: The longest step, which is a factor of 400.
_MAX_STEP = 6.0
#: More steps than it takes to get from the shortest one to `_FARTHEST`.
_MAX_STEPS = 100
#: An end is tried again this far past where it was found.
_JUST_PAST = 1e-3
#: If that point is inside the region after all, this is the first step on from it.
_FRESH_STEP = 0.1
#: A point is an end if its excess is this close to zero. The end is then right to about this share
#: of the interval's half-width.
_ON_EDGE = 1e-3
#: A point is surely inside the region if its excess is below this.
_WELL_INSIDE = -0.01

Interval = tuple[float, float]
#: An array of powers, in a form that can be a key.
Direction = tuple[float, ...]


class End(NamedTuple):
    """The last point of a profile."""

    point: Point
    #: If the counts set no limit: how far each logarithm was moving, for a unit step outwards.
    ridge: np.ndarray | None = None

    @property
    def is_open(self) -> bool:
        return self.ridge is not None


class Profiles:
    """The region where the cost is within `RISE` of the best, explored in chosen directions.

    An end is where ``powers @ at`` is highest in the region. So the lower end of a quantity is the
    end in the direction ``-powers``.
    """

    def __init__(self, likelihood: Likelihood, best: Point) -> None:
        self.likelihood = likelihood
        self.best = best
        #: The lowest point that any profile has passed. It is `best`, unless the search missed one.
        self.lowest = best
        self.ends: dict[Direction, End] = {}
        #: Each direction that has been tried again, with the point from which it was.
        self._tried: set[tuple[Direction, tuple[float, ...]]] = set()
        # The covariance only aims the first steps. The added diagonal keeps them short on a ridge.
        information = likelihood.derivatives(best, np.eye(len(best.at))).information
        self._covariance = covariance_from(information, added=1)

    def explore(self, quantities: Iterable[np.ndarray]) -> None:
        """Find both ends of each quantity, given by its powers."""
        for powers in quantities:
            self._find_end(-powers)
            self._find_end(powers)
        # Far along a ridge there is no slope to lead a refit back, and it can end too soon.
        may_move = any(end.is_open for end in self.ends.values())
        while may_move:
            moved = [self._extend(direction) for direction in self.ends]
            may_move = any(moved)

    def product_interval(self, powers: np.ndarray) -> Interval:
        """The interval of a product of powers that has been explored."""
        low, high = self._log_interval(powers)
        return math.exp(low), math.exp(high)

    def parameter_interval(self, name: str, axis: np.ndarray) -> Interval:
        """The interval of one parameter, whose `axis` has been explored. It may be negative."""
        low, high = self._log_interval(axis)
        values_at = self.likelihood.values_at
        return values_at(low)[name], values_at(high)[name]

    def _log_interval(self, powers: np.ndarray) -> Interval:
        """The lowest and highest ``powers @ at`` in the region."""
        lower = self.ends[tuple(-powers)]
        upper = self.ends[tuple(powers)]
        low = -math.inf if lower.is_open else float(powers @ lower.point.at)
        high = math.inf if upper.is_open else float(powers @ upper.point.at)
        return low, high

    def _find_end(self, powers: np.ndarray) -> None:
        """Set out from the best point, with a step of two standard deviations.

        If the cost were quadratic, the profile would be the straight line along

            heading = covariance @ powers / variance,    variance = powers @ covariance @ powers.
        """
        direction = tuple(powers)
        if direction in self.ends:
            return
        spread = self._covariance @ powers
        variance = spread @ powers
        heading = spread / variance
        step = min(2 * math.sqrt(variance), 1)
        self.ends[direction] = self._follow(self.best, powers, heading, step)

    def _extend(self, direction: Direction) -> bool:
        """Try to get past one end by starting from the others, and say whether that worked."""
        end = self.ends[direction]
        if end.is_open:
            return False
        powers = np.array(direction)
        straight = powers / (powers @ powers)
        for other in self.ends.values():
            attempt = (direction, tuple(other.point.at))
            if other is end or attempt in self._tried:
                continue
            # The other end must move this far in the direction, to be just past this one.
            shortfall = powers @ (end.point.at - other.point.at) + _JUST_PAST
            # An open end lies far along a ridge, and is of use only if it need not move.
            if shortfall > 0 and other.is_open:
                continue
            self._tried.add(attempt)
            at = other.point.at + max(shortfall, 0) * straight
            point = self._refit(self.likelihood(at, near=other.point), powers, tolerance=TIE)
            if self._excess(point) < _WELL_INSIDE:
                self.ends[direction] = self._follow(point, powers, straight, _FRESH_STEP)
                return True
        return False

    def _follow(self, inside: Point, powers: np.ndarray, heading: np.ndarray, step: float) -> End:
        """Raise ``powers @ at``, refitting all else, until the cost has risen by `RISE`.

        A unit step along `heading` raises it by 1. Steps always start from inside, so that one bad
        refit does not end the search. If a step takes the excess from `before` to `after`, the
        secant through the two puts the edge at

            step · after / (before − after)     beyond its end, which is
            step · before / (before − after)    beyond its start.
        """
        straight = powers / (powers @ powers)
        for _ in range(_MAX_STEPS):
            distance = powers @ (inside.at - self.best.at)
            if distance > _FARTHEST or abs(inside.at).max() > _OVERFLOW:
                break
            # The refit starts from the better of two guesses: that the profile keeps its heading,
            # and that nothing changes but the quantity itself.
            onward = self.likelihood(inside.at + step * heading, near=inside)
            direct = self.likelihood(inside.at + step * straight, near=inside)
            point = self._refit(lowest_of([onward, direct]), powers, tolerance=ROUGH)
            before = self._excess(inside)
            after = self._excess(point)
            if abs(after) < _ON_EDGE:
                return End(point)
            if after < 0:  # still inside, so go on from there
                heading = (point.at - inside.at) / step
                inside = point
                growth = 2.0
                if after > before:
                    growth = min(after / (before - after), growth)
                step = min(step * growth, _MAX_STEP)
            elif step > _MIN_STEP:  # outside, so try a shorter step
                step *= max(before / (before - after), 0.1)
            elif point.refusal is None or isinstance(point.refusal, NegativeRateError):
                # Even the shortest step leaves the region, or the values that make any sense.
                return End(inside)
            else:
                break  # any other refusal only hides the way, and sets no limit
        return End(inside, ridge=heading)

    def _refit(self, start: Point, powers: np.ndarray, tolerance: float) -> Point:
        """Descend with ``powers @ at`` held fixed."""
        # The first right singular vector lies along `powers`, and the others are normal to it.
        normals = np.linalg.svd(powers[None]).Vh[1:]
        point = descend(self.likelihood, start, tolerance, goal=self.best.cost + RISE, axes=normals)
        self.lowest = lowest_of([self.lowest, point])
        return point

    def _excess(self, point: Point) -> float:
        """−1 at the best point and 0 at the edge of the region, and about linear between."""
        rise = max(point.cost - self.best.cost, 0)
        return math.sqrt(rise / RISE) - 1
