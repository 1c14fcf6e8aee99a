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

#: The number of cells for one species.
_LINE_CELLS = 160
#: To find where a law lies, each Gaussian is sampled at these standard scores.
_SCORES = np.linspace(-5.25, 5.25, 43)
#: A Gaussian's probability below each score.
_LEVELS = np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in _SCORES])
#: The probability that each score stands for.
_SCORE_MASSES = np.gradient(_LEVELS)
#: A Gaussian with no more than this weight is sampled only at its centre.
_HEAVY = 1e-5
#: This share of the cells lies evenly in the standard score of the law, which resolves its peaks.
_BY_SCORE = 0.4
#: The rest lie in proportion to this power of the density, which resolves the slopes and the gaps.
_DENSITY_POWER = 0.15
#: No detail is resolved below about this share of the range.
_FINEST = 1e-5

#: The number of points that are drawn about one fixed point.
_DRAWS_AT_POINT = 2048
#: The number that are drawn along paths.
_DRAWS_ON_PATHS = 16384
#: For this many of those, one more is drawn for the defensive mixture.
_DRAWS_PER_DEFENSIVE = 8
#: The multiples of these, modulo 1, fill a cube evenly.
_STRIDES = np.sqrt([2, 3, 5, 7])
#: Points are drawn this much wider than the law, to reach its tails.
_OVERDISPERSION = 1.4


class Rule(NamedTuple):
    """Points in one environment, as counts by (coordinate, point), with their times."""

    points: np.ndarray
    weights: np.ndarray  # the theory's law p
    measure: np.ndarray  # m, which is p plus the defensive mixture
    times: np.ndarray


class Line(NamedTuple):
    """The cells of one species."""

    rules: list[Rule]  # one for each environment
    knots: np.ndarray  # places for sigmoids, which crowd where the cells do


def pooled(rules: list[Rule]) -> Rule:
    """One rule with the points of all."""
    by_field = zip(*rules, strict=True)
    return Rule._make(map(np.hstack, by_field))


# One species --------------------------------------------------------------------------------------


def line_of(law: Distribution, knot_count: int) -> Line:
    """Cells for the law of one species. A narrow law has fewer cells and knots than were wanted."""
    gaussians = _in_counts(law)
    shares, counts = _spacing(gaussians)

    def between_counts(wanted_shares: np.ndarray, least: int) -> np.ndarray:
        nearest = np.interp(wanted_shares, shares, counts).round()
        return np.unique(np.maximum(nearest, least)) - 0.5

    edges = between_counts(np.arange(_LINE_CELLS + 1) / _LINE_CELLS, least=0)
    knots = between_counts((np.arange(knot_count) + 0.5) / knot_count, least=1)
    left = edges[:-1]
    right = edges[1:]
    masses, moments = cell_moments(edges[1:-1], gaussians)  # by (environment, cell)
    # A trace of mass in the middle of each cell gives an empty one a centroid too.
    centroids = (moments + LAST_DIGITS * (right + left) / 2) / (masses + LAST_DIGITS)
    centroids = centroids.clip(left + 0.5, right - 0.5)
    defensive = DEFENSIVE_SHARE * (masses.sum(axis=0) + 1 / len(edges))
    rules = [
        Rule(points[None], weights, measure=weights + defensive, times=np.zeros_like(weights))
        for points, weights in zip(centroids, masses, strict=True)
    ]
    return Line(rules, knots)


def _in_counts(law: Distribution) -> Components:
    """The Gaussians of a law that have any weight, in counts, and merged if they are many."""
    centres, widths, weights = components_of(law)
    is_worth_merging = len(centres) > len(_SCORES)
    held = weights.sum(axis=1) > LAST_DIGITS
    centres = centres[held] * law.omega
    widths = widths[held] * law.omega
    if is_worth_merging:
        return merge(centres, widths**2, weights[held])
    return centres, widths, weights[held]


def _spacing(gaussians: Components) -> tuple[np.ndarray, np.ndarray]:
    """The share of the cells that lies below each of some counts, and those counts."""
    counts, below = _rough_cdf(gaussians)
    # Spread a little, so that a single count has neighbours and no cell is lost beside the rest.
    spread = 1 + _FINEST * (counts[-1] - counts[0])
    counts += np.linspace(-2, 4, len(counts)) * spread

    # This is ∫ density^power dn across each gap, whose density is its mass over its width.
    in_gaps = np.diff(below) ** _DENSITY_POWER * np.diff(counts) ** (1 - _DENSITY_POWER)
    by_density = np.cumsum(np.append(0, in_gaps))
    by_score = np.interp(below, _LEVELS, _SCORES)
    by_score -= by_score[0]
    shares = _BY_SCORE * by_score / by_score[-1] + (1 - _BY_SCORE) * by_density / by_density[-1]
    return shares, counts


def _rough_cdf(gaussians: Components) -> tuple[np.ndarray, np.ndarray]:
    """Ascending counts that cover a law but for its far tails, and the probability below each."""
    centres, widths, by_environment = gaussians
    weights = by_environment.sum(axis=1)
    heavy = weights > _HEAVY
    sampled = centres[heavy, None] + widths[heavy, None] * _SCORES
    counts = np.append(sampled, centres[~heavy])
    masses = np.append(np.outer(weights[heavy], _SCORE_MASSES), weights[~heavy])
    order = np.argsort(counts)
    below = np.cumsum(masses[order]) / masses.sum()
    kept = (_LEVELS[0] < below) & (below < _LEVELS[-1])
    return np.maximum(counts[order][kept], 0), below[kept]


# Several species, or a period ---------------------------------------------------------------------


def drawn_rules(request: Request, cloud: Cloud) -> list[Rule]:
    """A rule for each environment, of points that are drawn from its own Gaussians.

    Each also has the defensive points, which come from the Gaussians of all the environments, made
    a molecule wider.
    """
    environments = request.process.environment_count
    is_at_point = len(cloud.points) <= environments
    total = _DRAWS_AT_POINT if is_at_point else _DRAWS_ON_PATHS
    count = max(total // environments, _LINE_CELLS)
    order = np.argsort(cloud.points[:, 0] if cloud.phases is None else cloud.phases)

    weights = cloud.weights * DEFENSIVE_SHARE
    defensive = _drawn(request, cloud, order, weights, count // _DRAWS_PER_DEFENSIVE, widening=1)
    defensive = defensive._replace(weights=np.zeros_like(defensive.weights))
    rules = []
    for environment in range(environments):
        weights = np.where(cloud.environment == environment, cloud.weights, 0)
        own = _drawn(request, cloud, order, weights, count)
        rules.append(pooled([own, defensive]))
    return rules


def _drawn(
    request: Request,
    cloud: Cloud,
    order: np.ndarray,
    weights: np.ndarray,
    count: int,
    widening: float = 0,
) -> Rule:
    """Whole counts from the Gaussians with these `weights`, which are taken evenly in `order`.

    A Gaussian N(m, Σ) gives the point m + k Σ^½ z, for a standard normal z. The factor k > 1
    reaches the tails, and the weight exp((1 − k²) z²/2) makes up for it. `widening` is added to
    each eigenvalue of Σ. Only the free species are drawn, and the conserved totals give the others.
    """
    assert cloud.covariances is not None
    omega = request.process.omega
    free, slopes = basis(request.process.stoichiometry)
    below = np.cumsum(weights[order])
    mass = below[-1]
    index = np.arange(count) + 0.5
    chosen = order[np.searchsorted(below, index / count * mass)]

    distinct, which = np.unique(chosen, return_inverse=True)
    covariances = cloud.covariances[np.ix_(distinct, free, free)] * omega**2
    variances, axes = np.linalg.eigh(covariances)
    deviations = np.sqrt(np.maximum(variances, 0) + widening)
    square_roots = axes * deviations[:, None] @ axes.mT
    z = _normal_scores(index, len(free))
    if len(distinct) > 1:
        offsets = np.einsum("pij,pj->pi", square_roots[which], z)
    else:
        offsets = z @ square_roots[0]

    # In many dimensions k must be nearer to 1, or a few points would take all the weight.
    k = _OVERDISPERSION ** min(2 / len(free), 1)
    centres = cloud.points[chosen] * omega
    free_counts = np.maximum(centres[:, free] + k * offsets, 0).round()
    moves = (free_counts - centres[:, free]) @ slopes.T
    counts = (centres + moves).T.round()
    weights = np.exp((1 - k**2) / 2 * (z**2).sum(axis=1))
    weights *= mass / weights.sum()
    if cloud.phases is None or request.period is None:
        return Rule(counts, weights, measure=weights, times=np.zeros(count))
    phases = cloud.phases[chosen]
    angles = 2 * np.pi * phases
    points = np.vstack([counts, np.cos(angles), np.sin(angles)])
    return Rule(points, weights, measure=weights, times=phases * request.period)


def _normal_scores(index: np.ndarray, dimensions: int) -> np.ndarray:
    """Evenly spread points of a standard normal law, by (point, dimension)."""
    from scipy.special import ndtri  # slow to import

    in_cube = np.outer(index, np.resize(_STRIDES, dimensions)) % 1
    z = ndtri(in_cube)
    # More axes than there are strides would not be filled evenly, so those are shuffled instead.
    further = z[:, len(_STRIDES) :]
    further[:] = np.random.default_rng(0).permuted(further, axis=0)
    return z
