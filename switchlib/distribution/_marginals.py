"""Three forms of a one-species law: a sum of Gaussians, weighted points, and a table of counts.

The theory's law is a sum of thousands of narrow Gaussians. To evaluate it, the points asked for
are sorted and each Gaussian adds only to those within its reach, so the cost is the number of such
pairs. Where the sum comes out faint it is taken again with a longer reach, and the probability of
an interval is found from the nearer tail, so the tails keep their relative accuracy.
"""

import math
from collections.abc import Callable

import numpy as np

from switchlib._numerics.compiling import entry_point
from switchlib._numerics.constants import HUGE, RESOLUTION, ROUNDING, TINY, UNDERFLOW_SIGMAS
from switchlib.distribution._distribution import Distribution
from switchlib.model import Model

#: The centres and widths of Gaussians, and their weights by (Gaussian, environment).
Components = tuple[np.ndarray, np.ndarray, np.ndarray]

#: Beyond this many widths it is under 1e-17 of its peak, and matters only to so faint a sum.
SHORT_REACH, _FAINT_SUM = 9.0, 1e-13
#: A law's range ends at the last count with this probability.
_WEIGHTLESS = 1e-30
#: A mixture's ends this many widths (a tail of 1e-15) beyond the last Gaussian with this weight.
_RANGE_WIDTHS, _MIN_WEIGHT = 8.0, 1e-25
#: Beyond this many widths lies a tail of 1e-9.
_TAIL_WIDTHS = 6.0
#: Stands in for a width of zero, and can be squared without underflow.
_MIN_WIDTH = math.sqrt(TINY)
#: Points in one call of the kernel, few enough to let Ctrl-C through.
_POINTS_PER_CALL = 20_000
#: Gaussians are merged if the logarithms of their variances round to one multiple of the first,
#: and their centres to one multiple of the second, in widths.
_LOG_VARIANCE_STEP, _CENTRE_STEP = 0.3, 0.5
#: Bars in the density of a sampled PDMP: fine enough to draw, and coarse enough to be smooth.
_DENSITY_BARS = 100

_PDF, _CDF, _MASS = range(3)


class Mixture(Distribution):
    """A sum of Gaussians.

    `refine`, if given, returns a closer set of components that resolves the law near some points.
    """

    def __init__(
        self,
        model: Model,
        components: Components,
        species: str | None = None,
        refine: Callable[[np.ndarray], Components] | None = None,
    ) -> None:
        self._components, self._refine = components, refine
        centres, widths, weights = components
        total = weights.sum(axis=1)
        mean = total @ centres
        variance = total @ ((centres - mean) ** 2 + widths**2)
        super().__init__(model, "lna", weights.sum(axis=0), mean, variance, species)

    def _pdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return self._sum(_PDF, x, x, chosen)

    def _cdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return self._sum(_CDF, x, x, chosen)

    def _pmf(self, n: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        low = np.where(n > 0, (n - 0.5) / self.omega, -HUGE)
        return self._sum(_MASS, low, (n + 0.5) / self.omega, chosen) * (n >= 0)

    def _extent(self) -> tuple[float, float]:
        centres, widths, weights = self._components
        matters, reach = weights.sum(axis=1) > _MIN_WEIGHT, _RANGE_WIDTHS * widths
        return (centres - reach)[matters].min(), (centres + reach)[matters].max()

    def _sum(self, kind: int, low: np.ndarray, high: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The density or cdf at `high`, or the mass between `low` and `high`."""
        order = np.argsort(high)
        edges = np.union1d(low, high) if kind == _MASS else high[order]
        centres, widths, weights = self._refine(edges) if self._refine else self._components
        widths, weights = np.maximum(widths, _MIN_WIDTH), weights @ chosen
        values = np.empty(len(order))
        for first in range(0, len(order), _POINTS_PER_CALL):
            piece = order[first : first + _POINTS_PER_CALL]
            for reach in (SHORT_REACH, UNDERFLOW_SIGMAS):
                ends, radii = (low[piece], high[piece]), reach * widths
                near = (
                    ends[1].searchsorted(centres - radii),
                    ends[0].searchsorted(centres + radii, "right"),
                )
                values[piece] = _gaussian_sum(kind, *ends, centres, widths, weights, *near)
                piece = piece[values[piece] < _FAINT_SUM]
        return values


def components_of(law: Distribution) -> Components:
    """The Gaussians of one species in the theory."""
    assert isinstance(law, Mixture)
    return law._components  # noqa: SLF001  (users hold such laws, so this is no public attribute)


def _gaussian_sum(kind: int, low: np.ndarray, *rest: np.ndarray) -> np.ndarray:
    values, passed = np.zeros((2, len(low) + 1))
    _add_gaussians(kind, low, *rest, values, passed)
    return (values + np.cumsum(passed))[:-1]


@entry_point
def _add_gaussians(
    kind: int,
    low: np.ndarray,
    high: np.ndarray,
    centres: np.ndarray,
    widths: np.ndarray,
    weights: np.ndarray,
    firsts: np.ndarray,
    stops: np.ndarray,
    values: np.ndarray,
    passed: np.ndarray,
) -> None:
    """Each Gaussian adds to the sorted points, or intervals, from its `first` to its `stop`.

    `passed` gets the weight that lies wholly below each point, and below no earlier one.
    """
    for k in range(len(centres)):
        if weights[k] == 0:
            continue
        centre, scale = centres[k], 1 / (widths[k] * math.sqrt(2))
        first, stop = firsts[k], stops[k]
        passed[stop] += weights[k] * (kind == _CDF)
        tail_b = 0.0
        for i in range(first, stop):
            a, b = (low[i] - centre) * scale, (high[i] - centre) * scale
            if kind == _PDF:
                share = scale / math.sqrt(math.pi) * math.exp(-b * b)
            elif kind == _CDF:
                share = math.erfc(-b) / 2
            else:  # from the nearer tail at each end, so that nothing cancels
                adjoins = i > first and low[i] == high[i - 1]
                tail_a = tail_b if adjoins else math.erfc(abs(a)) / 2
                tail_b = math.erfc(abs(b)) / 2
                share = 1 - tail_a - tail_b if a < 0 <= b else abs(tail_b - tail_a)
            values[i] += weights[k] * share


def cell_moments(edges: np.ndarray, gaussians: Components) -> np.ndarray:
    """The mass and first moment below, between and above sorted `edges`, by (2, environment, cell).

    Far tails are left out.
    """
    centres, widths, weights = gaussians
    low, high, widths = np.append(-HUGE, edges), np.append(edges, HUGE), widths + _MIN_WIDTH
    first = edges.searchsorted(centres - _TAIL_WIDTHS * widths)
    stop = edges.searchsorted(centres + _TAIL_WIDTHS * widths) + 1

    def summed(kind: int, factors: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(weights.T * factors)
        return np.array(
            [_gaussian_sum(kind, low, high, centres, widths, w, first, stop) for w in rows]
        )

    moments = summed(_MASS, centres) - np.diff(summed(_PDF, widths**2), prepend=0)
    return np.array([summed(_MASS, np.ones(1)), moments])


def merge(centres: np.ndarray, variances: np.ndarray, weights: np.ndarray) -> Components:
    """Replace Gaussians that nearly coincide by one with the same mean and variance."""
    group = _groups(centres, variances, weights.argmax(axis=1))
    total = weights.sum(axis=1)
    mass = np.bincount(group, total)
    mean = np.bincount(group, total * centres) / mass
    variance = np.bincount(group, total * (variances + (centres - mean[group]) ** 2)) / mass
    by_environment = np.array([np.bincount(group, column) for column in weights.T]).T
    return mean, np.sqrt(variance), by_environment


def _groups(centres: np.ndarray, variances: np.ndarray, environment: np.ndarray) -> np.ndarray:
    """One number for all the Gaussians of an environment that have a like width and centre."""
    least = ROUNDING * variances.max() + TINY
    level = np.round(np.log(np.maximum(variances, least)) / _LOG_VARIANCE_STEP)
    width = np.exp(level * _LOG_VARIANCE_STEP / 2)
    place = np.round(centres / (_CENTRE_STEP * width))
    order = np.lexsort((place, level * (environment.max() + 1) + environment))
    begins = np.diff(np.array([place, level, environment])[:, order]).any(axis=0)
    group = np.empty(len(order), int)
    group[order] = np.append(0, np.cumsum(begins))
    return group


class Points(Distribution):
    """Weighted points of a PDMP. The density is their histogram, or infinite on a single point."""

    def __init__(
        self, model: Model, points: np.ndarray, weights: np.ndarray, species: str | None = None
    ) -> None:
        order = np.argsort(points)
        self._points = points[order]
        self._below = np.vstack([np.zeros(weights.shape[1]), np.cumsum(weights[order], axis=0)])
        total = weights.sum(axis=1)
        mean = total @ points
        variance = total @ (points - mean) ** 2
        super().__init__(model, "pdmp", weights.sum(axis=0), mean, variance, species)

    def _cdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return self._below[np.searchsorted(self._points, x, side="right")] @ chosen

    def _pdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        low, high = self._extent()
        inside = (low <= x) & (x <= high)
        if high - low <= ROUNDING * high:
            return np.where(inside, np.inf, 0.0)
        edges = np.linspace(low, high, _DENSITY_BARS + 1)
        heights = np.diff(self._cdf(edges[1:], chosen), prepend=0) / np.diff(edges)
        return inside * heights[np.searchsorted(edges[1:-1], x)]

    def _extent(self) -> tuple[float, float]:
        return self._points[0], self._points[-1]


class Counts(Distribution):
    """One species, from probabilities by (count, environment). Row 0 is the count `first`."""

    discrete = True

    def __init__(
        self, model: Model, method: str, first: int, table: np.ndarray, species: str | None = None
    ) -> None:
        self._first, self._table = first, table
        # A fit makes thousands of these, and NumPy's own sums are slow along a short axis.
        total = table @ np.ones(table.shape[1])
        occupancy = np.array([column.sum() for column in table.T])
        rows = np.arange(len(table), dtype=float)
        mean = np.einsum("i,i", total, rows)
        variance = np.einsum("i,i", total, (rows - mean) ** 2) / model.omega**2
        super().__init__(model, method, occupancy, (first + mean) / model.omega, variance, species)

    def all_counts(self) -> np.ndarray:
        """The `likely_counts` and the far tails, on which a rare event may depend."""
        return self._first + np.arange(len(self._table))

    def _pmf(self, n: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        rows = np.clip(n - self._first, 0, len(self._table) - 1)
        return np.where(rows == n - self._first, self._table[rows.astype(int)] @ chosen, 0.0)

    def _pdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return self.omega * self._pmf(np.floor(x * self.omega + 0.5), chosen)

    def _cdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        rows_below = np.floor(x * self.omega * (1 + RESOLUTION)) - self._first + 1
        cumulative = np.append(0.0, np.cumsum(self._table @ chosen))
        return cumulative[np.clip(rows_below, 0, len(self._table)).astype(int)]

    def _extent(self) -> tuple[float, float]:
        low, high = self._first + np.flatnonzero(self._table.sum(axis=1) > _WEIGHTLESS)[[0, -1]]
        return low / self.omega, high / self.omega
