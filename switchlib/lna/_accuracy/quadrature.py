"""Weighted points that stand for a law made of Gaussians, at a cost that does not depend on Ω.

One species gets cells of whole counts, each with its mass at its centroid. Several get points drawn
by a Kronecker sequence, which are the same at every call. The phase of a period is two more
coordinates, its cosine and its sine. The sizes were chosen on `tests/benchmarks/accuracy.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from switchlib._analysis.conservation import basis
from switchlib._numerics.constants import LAST_DIGITS
from switchlib.distribution import Distribution
from switchlib.distribution._joint import Cloud
from switchlib.distribution._marginals import Components, cell_moments, components_of, merge
from switchlib.model._arguments import Request

#: The truth may have probability where the theory has none. So a defensive mixture, as in
#: importance sampling, spreads this much over such places.
DEFENSIVE_SHARE = 0.01
#: The cells of a line; and the points drawn about one fixed point, and along paths.
_LINE_CELLS, _DRAWS_AT_POINT, _DRAWS_ON_PATHS = 160, 2048, 16384
#: For this many of those, one more is drawn for that mixture.
_DRAWS_PER_DEFENSIVE = 8
#: Their multiples fill a cube evenly. Further axes would not be filled, and are shuffled instead.
_STRIDES = np.sqrt([2, 3, 5, 7])
#: Points are drawn this much wider than the law, to reach its tails.
_OVERDISPERSION = 1.4
#: To find where a law lies, a Gaussian with at least this weight is sampled at these scores.
_HEAVY, _Z = 1e-5, np.linspace(-5.25, 5.25, 43)
_LEVELS = np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in _Z])
_SCORE_MASSES = np.gradient(_LEVELS)
#: Cells lie partly evenly in the standard score, which resolves peaks, and for the rest in
#: proportion to this power of the density, which resolves the slopes and the gaps between them.
_BY_SCORE, _DENSITY_POWER = 0.4, 0.15
#: No detail is resolved below about this share of the range.
_FINEST = 1e-5


class Rule(NamedTuple):
    """Points in one environment, as counts by (coordinate, point), with their times."""

    points: np.ndarray
    weights: np.ndarray
    measure: np.ndarray  # the weights, plus the defensive mixture
    times: np.ndarray


def line_rules(law: Distribution, knots: int) -> tuple[list[Rule], np.ndarray]:
    """For one species: a rule for each environment, and some `knots` that lie as its cells do."""
    centres, widths, weights = components_of(law)
    held = weights.sum(axis=1) > LAST_DIGITS
    gaussians = centres[held] * law.omega, widths[held] * law.omega, weights[held]
    if len(centres) > len(_Z):  # or merging takes longer than it saves
        gaussians = merge(gaussians[0], gaussians[1] ** 2, gaussians[2])
    shares, counts = _spacing(gaussians)

    def between_counts(wanted: np.ndarray, least: int) -> np.ndarray:
        return np.unique(np.maximum(np.interp(wanted, shares, counts).round(), least)) - 0.5

    ends = between_counts(np.arange(_LINE_CELLS + 1) / _LINE_CELLS, least=0)
    masses, moments = cell_moments(ends[1:-1], gaussians)
    centroids = (moments + LAST_DIGITS * (ends[1:] + ends[:-1]) / 2) / (masses + LAST_DIGITS)
    centroids = centroids.clip(ends[:-1] + 0.5, ends[1:] - 0.5)
    defensive = DEFENSIVE_SHARE * (masses.sum(axis=0) + 1 / len(ends))
    rules = [Rule(n[None], p, p + defensive, 0 * p) for n, p in zip(centroids, masses, strict=True)]
    return rules, between_counts((np.arange(knots) + 0.5) / knots, least=1)


def _spacing(gaussians: Components) -> tuple[np.ndarray, np.ndarray]:
    """The share of the cells that lies below each of some counts, and those counts."""
    centres, widths, weights = *gaussians[:2], gaussians[2].sum(axis=1)
    heavy = weights > _HEAVY
    counts = np.append(centres[heavy, None] + widths[heavy, None] * _Z, centres[~heavy])
    masses = np.append(np.outer(weights[heavy], _SCORE_MASSES), weights[~heavy])
    order = np.argsort(counts)
    below = np.cumsum(masses[order]) / masses.sum()
    kept = (_LEVELS[0] < below) & (below < _LEVELS[-1])
    counts, below = np.maximum(counts[order][kept], 0), below[kept]
    # Spread a little, so that a single count has neighbours and no cell is lost beside the rest.
    counts += np.linspace(-2, 4, len(counts)) * (1 + _FINEST * (counts[-1] - counts[0]))
    by_density = np.cumsum(
        np.append(0, np.diff(below) ** _DENSITY_POWER * np.diff(counts) ** (1 - _DENSITY_POWER))
    )
    by_score = np.interp(below, _LEVELS, _Z)
    by_score -= by_score[0]
    shares = _BY_SCORE * by_score / by_score[-1] + (1 - _BY_SCORE) * by_density / by_density[-1]
    return shares, counts


def drawn_rules(request: Request, cloud: Cloud) -> list[Rule]:
    """A rule for each environment. The defensive points come from all, and a molecule wider."""
    environments = request.process.environment_count
    total = _DRAWS_AT_POINT if len(cloud.points) <= environments else _DRAWS_ON_PATHS
    count = max(total // environments, _LINE_CELLS)
    order = np.argsort(cloud.points[:, 0] if cloud.phases is None else cloud.phases)
    defensive = _drawn(
        request,
        cloud,
        order,
        cloud.weights * DEFENSIVE_SHARE,
        count // _DRAWS_PER_DEFENSIVE,
        widening=1,
    )
    defensive, rules = defensive._replace(weights=0 * defensive.weights), []
    for environment in range(environments):
        weights = cloud.weights * (cloud.environment == environment)
        own = _drawn(request, cloud, order, weights, count)
        rules.append(Rule(*map(np.hstack, zip(own, defensive, strict=True))))
    return rules


def _drawn(
    request: Request,
    cloud: Cloud,
    order: np.ndarray,
    weights: np.ndarray,
    count: int,
    widening: float = 0,
) -> Rule:
    """Whole counts from the Gaussians with these `weights`, which are taken evenly in `order`."""
    from scipy.special import ndtri

    assert cloud.covariances is not None
    omega, (free, slopes) = request.process.omega, basis(request.process.stoichiometry)
    below, index = np.cumsum(weights[order]), np.arange(count) + 0.5
    chosen = order[np.searchsorted(below, index / count * below[-1])]
    distinct, again = np.unique(chosen, return_inverse=True)
    sizes, axes = np.linalg.eigh(cloud.covariances[np.ix_(distinct, free, free)] * omega**2)
    roots = axes * np.sqrt(np.maximum(sizes, 0) + widening)[:, None] @ axes.mT
    z = ndtri(np.outer(index, np.resize(_STRIDES, len(free))) % 1)
    z[:, len(_STRIDES) :] = np.random.default_rng(0).permuted(z[:, len(_STRIDES) :], axis=0)
    offsets = np.einsum("pij,pj->pi", roots[again], z) if len(distinct) > 1 else z @ roots[0]
    wider, centres = _OVERDISPERSION ** min(2 / len(free), 1), cloud.points[chosen] * omega
    counts = np.maximum(centres[:, free] + wider * offsets, 0).round()
    counts = (centres + (counts - centres[:, free]) @ slopes.T).T.round()  # which keeps the totals
    weights = np.exp((1 - wider**2) / 2 * (z**2).sum(axis=1))
    weights *= below[-1] / weights.sum()
    if cloud.phases is None or request.period is None:
        return Rule(counts, weights, weights, 0 * index)
    phases = cloud.phases[chosen]
    points = np.vstack([counts, np.cos(2 * np.pi * phases), np.sin(2 * np.pi * phases)])
    return Rule(points, weights, weights, phases * request.period)
