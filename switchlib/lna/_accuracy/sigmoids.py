"""The functions tanh(a·n + b) of which `galerkin` makes its tests and its correction.

Unlike powers of the counts n, they feel a peak or a threshold wherever it lies. Most run *along*
the axis of one species. With several species or a period, a few more run *across* those axes.
"""

from typing import NamedTuple

import numpy as np

from switchlib._analysis.conservation import basis
from switchlib._numerics.constants import RESOLUTION
from switchlib.lna._accuracy.points import Rule
from switchlib.model._process import Process
from switchlib.pdmp._steady.newton import Coordinates

#: The number of sigmoids for one species, if no rate depends on t.
_SIGMOIDS_ALONE = 24
#: The number along each species of any other model.
_SIGMOIDS_EACH = 16
#: The number in each direction across the species.
_SIGMOIDS_ACROSS = 6
#: A large model has fewer, to keep near this many unknowns.
_UNKNOWNS = 400
#: But each species has at least this many.
_MIN_SIGMOIDS = 4
#: At most this many principal axes get sigmoids, and as many slow totals.
_MAX_DIRECTIONS = 4


class Sigmoids(NamedTuple):
    """The functions tanh(a·n + b)."""

    a: np.ndarray  # by (sigmoid, coordinate)
    b: np.ndarray  # by (sigmoid, 1)


def sigmoid_count(process: Process, *, on_a_line: bool) -> int:
    """How many sigmoids to place along each species."""
    wanted = _SIGMOIDS_ALONE if on_a_line else _SIGMOIDS_EACH
    room = _UNKNOWNS // len(process.species) // process.environment_count
    return max(min(wanted, room), _MIN_SIGMOIDS)


def sigmoids_at(direction: np.ndarray, knots: np.ndarray) -> Sigmoids:
    """A sigmoid of direction·n about each knot, which is as wide as the knots are apart."""
    widths = np.gradient(knots)
    return Sigmoids(a=np.outer(1 / widths, direction), b=(-knots / widths)[:, None])


def stacked(groups: list[Sigmoids]) -> Sigmoids:
    """All the sigmoids of the groups, in order."""
    a, b = zip(*groups, strict=True)
    return Sigmoids(np.vstack(a), np.vstack(b))


def sigmoids_across(process: Process, rule: Rule, count_along: int) -> list[Sigmoids]:
    """Sigmoids along the thinnest principal axes of the points, the slowest totals, and the phase.

    In each direction they reach three standard deviations to either side of the mean.
    """
    size = len(process.species)
    identity = np.eye(len(rule.points))
    species_axes = identity[:size]
    phase_axes = identity[size:]
    mean = np.average(rule.points, axis=1, weights=rule.measure)
    covariance = np.cov(rule.points, aweights=rule.measure, ddof=0)

    # The principal axes are those of the correlations, without what a conserved total fixes.
    free = np.vstack([species_axes[basis(process.stoichiometry).free], phase_axes])
    deviations = np.sqrt(free @ covariance.diagonal() + RESOLUTION)
    scaled = free / deviations[:, None]
    _, eigenvectors = np.linalg.eigh(scaled @ covariance @ scaled.T)
    thinnest = eigenvectors.T[:_MAX_DIRECTIONS] @ scaled

    # A slow total is a sum of species that the fast reactions leave alone, as P + C in P ⇌ C.
    speeds = process.usable_rates(process.network.propensities, mean[:size] + 1).ravel()
    jumps = process.stoichiometry.reshape(-1, size).T.astype(float)
    fast_to_slow = Coordinates(jumps, speeds).to_y
    totals = fast_to_slow[np.count_nonzero(fast_to_slow, axis=1) > 1]
    slowest = totals[-_MAX_DIRECTIONS:] @ species_axes

    scores = np.linspace(-3, 3, min(_SIGMOIDS_ACROSS, count_along // 2))
    groups = []
    for direction in (*thinnest, *slowest, *phase_axes):
        deviation = np.sqrt(direction @ covariance @ direction + RESOLUTION)
        groups.append(sigmoids_at(direction, direction @ mean + deviation * scores))
    return groups
