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
from switchlib.distribution._distribution import Distribution, moments_of
from switchlib.model import Model

#: The centres and widths of Gaussians, and their weights by (Gaussian, environment).
Components = tuple[np.ndarray, np.ndarray, np.ndarray]

#: Beyond this many widths, a Gaussian is under 1e-17 of its peak.
SHORT_REACH = 9.0
#: So what lies further out matters only to a sum that is fainter than this.
_FAINT_SUM = 1e-13
#: The range of a table ends at the last count with this probability.
_WEIGHTLESS = 1e-30
#: The range of a mixture leaves out the Gaussians with less than this weight.
_MIN_WEIGHT = 1e-25
#: It ends this many widths beyond the others, which leaves a tail of 1e-15.
_RANGE_WIDTHS = 8.0
#: Beyond this many widths lies a tail of 1e-9.
_TAIL_WIDTHS = 6.0
#: Stands in for a width of zero, and can be squared without underflow.
_MIN_WIDTH = math.sqrt(TINY)
#: Points in one call of the kernel, few enough to let Ctrl-C through.
_POINTS_PER_CALL = 20_000
#: Gaussians are merged only if the logarithms of their variances round to one multiple of this.
_LOG_VARIANCE_STEP = 0.3
#: Their centres must also round to one multiple of this many widths.
_CENTRE_STEP = 0.5
#: Bars in the density of a sampled PDMP: fine enough to draw, and coarse enough to be smooth.
_DENSITY_BARS = 100

# What is summed over the Gaussians, for an interval from `low` to `high`.
_PDF = 0  # the density at `high`
_CDF = 1  # the probability below `high`
_MASS = 2  # the probability between the two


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
        self._components = components
        self._refine = refine
        super().__init__(model, "lna", *moments_of(*components), species=species)

    def _pdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return self._sum(_PDF, x, x, chosen)

    def _cdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return self._sum(_CDF, x, x, chosen)

    def _pmf(self, n: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        low = np.where(n > 0, (n - 0.5) / self.omega, -HUGE)
        high = (n + 0.5) / self.omega
        return np.where(n < 0, 0.0, self._sum(_MASS, low, high, chosen))

    def _extent(self) -> tuple[float, float]:
        centres, widths, weights = self._components
        matters = weights @ self._chosen() > _MIN_WEIGHT
        reach = _RANGE_WIDTHS * widths
        return (centres - reach)[matters].min(), (centres + reach)[matters].max()

    def _parts(self) -> Components:
        return self._components

    def _sum(self, kind: int, low: np.ndarray, high: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The density or cdf at `high`, or the mass between `low` and `high`."""
        order = np.argsort(high)
        if self._refine is None:
            centres, widths, weights = self._components
        else:
            centres, widths, weights = self._refine(np.union1d(low, high))
        widths = np.maximum(widths, _MIN_WIDTH)
        weights = weights @ chosen
        values = np.empty(len(order))
        for start in range(0, len(order), _POINTS_PER_CALL):
            pending = order[start : start + _POINTS_PER_CALL]
            for reach in (SHORT_REACH, UNDERFLOW_SIGMAS):
                lows = low[pending]
                highs = high[pending]
                firsts = highs.searchsorted(centres - reach * widths)
                stops = lows.searchsorted(centres + reach * widths, side="right")
                values[pending] = _gaussian_sum(
                    kind, lows, highs, (centres, widths, weights), firsts, stops
                )
                pending = pending[values[pending] < _FAINT_SUM]
        return values


def components_of(law: Distribution) -> Components:
    """The Gaussians of one species in the theory."""
    assert isinstance(law, Mixture)
    return law._components  # noqa: SLF001  (users hold such laws, so this is no public attribute)


def _gaussian_sum(
    kind: int,
    low: np.ndarray,
    high: np.ndarray,
    gaussians: Components,
    firsts: np.ndarray,
    stops: np.ndarray,
) -> np.ndarray:
    """The sum that `_add_gaussians` makes, for Gaussians that have one weight each."""
    centres, widths, weights = gaussians
    values = np.zeros(len(low))
    passed = np.zeros(len(low) + 1)  # the last is for the Gaussians that reach the last point
    _add_gaussians(kind, low, high, centres, widths, weights, firsts, stops, values, passed)
    return values + np.cumsum(passed[:-1])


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

    With a and b for the ends of an interval, as (x − centre)/(√2 width), its shares are

        _PDF: exp(−b²)/(√(2π) width),    _CDF: erfc(−b)/2,    _MASS: (erfc(−b) − erfc(−a))/2.

    For the cdf, its whole weight counts at all the later points. That is put in `passed`, at the
    first of them.
    """
    for k in range(len(centres)):
        if weights[k] == 0:
            continue
        centre = centres[k]
        scale = 1 / (widths[k] * math.sqrt(2))
        first = firsts[k]
        stop = stops[k]
        if kind == _CDF:
            passed[stop] += weights[k]
        tail_b = 0.0
        for i in range(first, stop):
            a = (low[i] - centre) * scale
            b = (high[i] - centre) * scale
            if kind == _PDF:
                share = scale / math.sqrt(math.pi) * math.exp(-b * b)
            elif kind == _CDF:
                share = math.erfc(-b) / 2
            else:  # from the nearer tail at each end, so that nothing cancels
                adjoins = i > first and low[i] == high[i - 1]
                tail_a = tail_b if adjoins else math.erfc(abs(a)) / 2
                tail_b = math.erfc(abs(b)) / 2
                holds_centre = a < 0 <= b
                share = 1 - tail_a - tail_b if holds_centre else abs(tail_b - tail_a)
            values[i] += weights[k] * share


def cell_moments(edges: np.ndarray, gaussians: Components) -> np.ndarray:
    """The mass and first moment below, between and above sorted `edges`, by (2, environment, cell).

    Far tails are left out. For a Gaussian g with the centre c and the width s, on a cell (a, b),

        ∫ x g(x) dx = c ∫ g(x) dx − s² [g(b) − g(a)].
    """
    centres, widths, weights = gaussians
    widths = widths + _MIN_WIDTH
    low = np.append(-HUGE, edges)
    high = np.append(edges, HUGE)
    firsts = edges.searchsorted(centres - _TAIL_WIDTHS * widths)
    stops = edges.searchsorted(centres + _TAIL_WIDTHS * widths) + 1

    def summed(kind: int, factors: np.ndarray | float) -> np.ndarray:
        """The sum in each environment, with each Gaussian multiplied by its factor."""
        rows = np.ascontiguousarray(weights.T * factors)
        return np.array(
            [_gaussian_sum(kind, low, high, (centres, widths, row), firsts, stops) for row in rows]
        )

    masses = summed(_MASS, 1.0)
    moments = summed(_MASS, centres) - np.diff(summed(_PDF, widths**2), prepend=0)
    return np.array([masses, moments])


def merge(centres: np.ndarray, variances: np.ndarray, weights: np.ndarray) -> Components:
    """Replace Gaussians that nearly coincide by one with the same mean and variance."""
    group = _groups(centres, variances, weights.argmax(axis=1))
    total = weights.sum(axis=1)
    mass = np.bincount(group, total)
    mean = np.bincount(group, total * centres) / mass
    about_mean = variances + (centres - mean[group]) ** 2
    variance = np.bincount(group, total * about_mean) / mass
    by_environment = np.array([np.bincount(group, column) for column in weights.T]).T
    return mean, np.sqrt(variance), by_environment


def _groups(centres: np.ndarray, variances: np.ndarray, environment: np.ndarray) -> np.ndarray:
    """One number for all the Gaussians of an environment that have a like width and centre."""
    least = ROUNDING * variances.max() + TINY
    level = np.round(np.log(np.maximum(variances, least)) / _LOG_VARIANCE_STEP)
    width = np.exp(level * _LOG_VARIANCE_STEP / 2)
    place = np.round(centres / (_CENTRE_STEP * width))
    return row_labels(np.column_stack([level, environment, place]))


def row_labels(rows: np.ndarray) -> np.ndarray:
    """Equal integers for equal rows, in their sorted order. `np.unique` is far slower at this."""
    order = np.lexsort(rows.T[::-1])
    begins = np.diff(rows[order], axis=0).any(axis=1)
    labels = np.empty(len(rows), int)
    labels[order] = np.append(0, np.cumsum(begins))
    return labels


class Points(Distribution):
    """Weighted points of a PDMP. The density is their histogram, or infinite on a single point."""

    def __init__(
        self, model: Model, points: np.ndarray, weights: np.ndarray, species: str | None = None
    ) -> None:
        order = np.argsort(points)
        self._points = points[order]
        # Row i has the weight of the i lowest points, in each environment.
        self._below = np.vstack([np.zeros(weights.shape[1]), np.cumsum(weights[order], axis=0)])
        super().__init__(model, "pdmp", *moments_of(points, 0, weights), species=species)

    def _cdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return self._below[np.searchsorted(self._points, x, side="right")] @ chosen

    def _pdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        low, high = self._extent()
        inside = (low <= x) & (x <= high)
        if high - low <= ROUNDING * high:
            return np.where(inside, np.inf, 0.0)
        edges = np.linspace(low, high, _DENSITY_BARS + 1)
        heights = np.diff(self._cdf(edges[1:], chosen), prepend=0) / np.diff(edges)
        bar = np.searchsorted(edges[1:-1], x)
        return np.where(inside, heights[bar], 0.0)

    def _extent(self) -> tuple[float, float]:
        return self._points[0], self._points[-1]

    def _parts(self) -> tuple[np.ndarray, float, np.ndarray]:
        return self._points, 0.0, np.diff(self._below, axis=0)


class Counts(Distribution):
    """One species, from probabilities by (count, environment). Row 0 is the count `first`."""

    discrete = True

    def __init__(
        self, model: Model, method: str, first: int, table: np.ndarray, species: str | None = None
    ) -> None:
        self._first = first
        self._table = table
        occupancy, mean_row, row_variance = moments_of(np.arange(len(table), dtype=float), 0, table)
        mean = (first + mean_row) / model.omega
        variance = row_variance / model.omega**2
        super().__init__(model, method, occupancy, mean, variance, species)

    def all_counts(self) -> np.ndarray:
        """The `likely_counts` and the far tails, on which a rare event may depend."""
        return self._first + np.arange(len(self._table))

    def _pmf(self, n: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        rows = np.clip(n - self._first, 0, len(self._table) - 1)
        in_table = rows == n - self._first
        return np.where(in_table, self._table[rows.astype(int)] @ chosen, 0.0)

    def _pdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return self.omega * self._pmf(np.floor(x * self.omega + 0.5), chosen)

    def _cdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        rows_below = np.floor(x * self.omega * (1 + RESOLUTION)) - self._first + 1
        cumulative = np.append(0.0, np.cumsum(self._table @ chosen))
        return cumulative[np.clip(rows_below, 0, len(self._table)).astype(int)]

    def _extent(self) -> tuple[float, float]:
        counts = self._first + np.flatnonzero(self._table @ self._chosen() > _WEIGHTLESS)
        return counts[0] / self.omega, counts[-1] / self.omega

    def _parts(self) -> tuple[np.ndarray, float, np.ndarray]:
        return self.all_counts() / self.omega, 0.0, self._table
