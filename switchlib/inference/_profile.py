"""Profile-likelihood intervals, of a parameter or of a ratio or product of two."""

import math
from typing import NamedTuple

import numpy as np

from ._likelihood import Likelihood, Point
from ._search import TIE

#: Half the 95% point of χ² with one degree of freedom.
RISE = 3.841458820694124 / 2
_FARTHEST = 40.0  # in the logarithm: a profile still low here is taken to be open


class BetterOptimumError(Exception):
    """A profile passed a point that fits better than the supposed optimum."""


class End(NamedTuple):
    """One end of an interval. Where it is open, `ridge` is how each logarithm moves towards it."""

    value: float
    ridge: np.ndarray | None = None


def profile(likelihood: Likelihood, best: Point, powers: np.ndarray) -> tuple[End, End]:
    """The 95% interval of the product of the parameters, each raised to one of `powers`."""
    information = likelihood.derivatives(best, np.eye(len(powers)))[1]
    spread = np.linalg.solve(information + np.eye(len(powers)) * (1 + 1e-12 * information), powers)
    variance = spread @ powers
    low, high = (
        _follow(likelihood, best, sign * powers, sign * spread / variance, 2 * math.sqrt(variance))
        for sign in (-1, 1)
    )
    return End(math.exp(-low.value), low.ridge), End(math.exp(high.value), high.ridge)


def _follow(
    likelihood: Likelihood, best: Point, powers: np.ndarray, heading: np.ndarray, step: float
) -> End:
    """Raise ``powers @ at``, refitting all else, until the cost has risen by `RISE`."""
    across = np.linalg.svd(powers[None])[2][1:]
    straight = powers / (powers @ powers)

    def excess(point: Point) -> float:  # close to linear in the distance
        return math.sqrt(max(point.cost - best.cost, 0) / RISE) - 1

    inside, step = best, min(step, 1.0)
    while (here := float(powers @ inside.at)) < min(powers @ best.at + _FARTHEST, 600):
        starts = [likelihood(inside.at + step * way) for way in (heading, straight)]
        point = likelihood.descend(min(starts, key=lambda p: p.cost), 1e-5, across)
        if point.cost < best.cost - TIE:
            raise BetterOptimumError(point)
        if abs(excess(point)) < 1e-3:
            return End(here + step)
        if excess(point) < 0:
            # Each step starts from inside, so a refit that failed cannot close the interval early.
            gain = excess(point) - excess(inside)
            heading, inside = (point.at - inside.at) / step, point
            step = min(step * min(-excess(point) / max(gain, 1e-9), 2), 6)
        elif step < 1e-6:
            # A negative rate is a true bound. Any other refusal only hides what lies beyond.
            if point.refusal is None or "negative" in str(point.refusal):
                return End(here)
            break
        else:
            step *= max(excess(inside) / (excess(inside) - excess(point)), 0.1)
    return End(math.inf, heading)
