"""The paper's stationary density of the PDMP, for one species in two environments:

    Π*(φ, σ) ∝ h(φ) / |v_σ(φ)|,    (ln h)′ = −λ₊/v₀ − λ₋/v₁.

Here v_σ is the drift in environment σ, and λ₊ and λ₋ are the rates of leaving environments 0 and 1.
No probability leaves a mode, so in the stationary state the fluxes v_σ Π* of the two environments
cancel at every φ. The *flux* h is their common size. The second formula says that switches make up
for its change: (v₀Π₀)′ = λ₋Π₁ − λ₊Π₀.

The rest is quadrature, on one mode (a, b) from `_modes`. An end is usually a root of one drift,
where the density goes as a power of the distance, and may diverge. So it is computed in four steps:

1. `Axis` changes the variable to u = ln[(φ − a)/(b − φ)], in which those powers become plain
   exponentials, whatever their exponents. `Local` is the flow at some values of u.
2. `_fit_shape` integrates the second formula on Gauss–Legendre panels in u, which gives ln h as a
   polynomial on each. Panels are halved until polynomials follow the integrands to nine digits.
   That takes about a thousand evaluations of the rates.
3. `Density.quadrature` gives each node its probability, h (dφ/du)/|v_σ| du, and adds the two
   exponential tails exactly. The sum normalises h, and the nodes give the moments.
4. `Density._pdf` is then the first formula, at any φ.

References
----------
Hufton, Lin, Galla and McKane (2016), Physical Review E 93, 052119.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from switchlib._analysis.drift import coefficients_in
from switchlib._numerics.constants import MAX_BISECTIONS
from switchlib.distribution import Distribution
from switchlib.distribution._distribution import moments_of
from switchlib.model import Model
from switchlib.model._network import DRIFT, SLOPE
from switchlib.model._process import Process
from switchlib.pdmp._modes import SAME_ROOT, WHAT_WORKS, Mode

#: Enough for nine digits on a panel two units wide, over which an exponential is gentle.
_PANEL_NODES = 16
#: The Gauss–Legendre rule on (−1, 1).
_NODES, _WEIGHTS = legendre.leggauss(_PANEL_NODES)
#: The matrix that takes a function's values at the nodes to its Legendre series.
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, _PANEL_NODES - 1))
#: The one that takes them to the series of its integral from −1.
_TO_INTEGRAL = legendre.legint(_TO_SERIES, lbnd=-1)
#: The one that takes that series to the integral's values at the nodes.
_FROM_INTEGRAL = legendre.legvander(_NODES, _PANEL_NODES)
#: A rule that is enough for the short way from a root to a point beside it.
_SHORT_NODES, _SHORT_WEIGHTS = legendre.leggauss(3)

#: Beyond this |u|, φ is an end to within rounding.
_MAX_U = 42
#: An end is a root of a drift if it is this close to one, relative to its size.
_AT_ROOT = 3 * SAME_ROOT
#: Within this share of a root, the drift suffers from cancellation.
_NEAR_ROOT = 1e-3
#: The same for a root at zero, as a share of the mode's width.
_NEAR_ZERO = 1e-6
#: The share of the mode's width that stands for a distance of zero, so that its logarithm exists.
_MIN_DISTANCE = 1e-140
#: A density that is this many times its mean at an end is taken to diverge there.
_DIVERGENT = 1e3

#: A panel is rough if the last terms of a series are more than this share of its values.
_SERIES_ERROR = 1e-9
#: A kink is never smooth, so rough panels are halved only down to this half-width.
_NARROWEST_PANEL = 1e-6
#: On a panel at the peak, the logarithm of the weight may vary by this much.
_SPREAD_AT_PEAK = 3
#: On a panel far below the peak, it may vary by this much.
_SPREAD_IN_TAIL = 12
#: Where that logarithm is this far below its peak, it may vary freely.
_DEEPEST = 100
#: A peak between two nodes may stand above them by this share of the panel's spread.
_HIDDEN_PEAK = 1 / 50
#: A density that needs more panels than this is refused.
_MAX_PANELS = 20_000


# The variable u -----------------------------------------------------------------------------------


class Local(NamedTuple):
    """The flow at some values of u. All but the first two have a row for each environment."""

    phi: np.ndarray
    stretch: np.ndarray  # dφ/du
    drift: np.ndarray  # v
    slope: np.ndarray  # v′
    noise: np.ndarray  # w
    leaving: np.ndarray  # λ₊ and λ₋

    @property
    def log_flux_slope(self) -> np.ndarray:
        """d ln h/du = −(λ₊/v₀ + λ₋/v₁) dφ/du."""
        return -(self.leaving * (self.stretch / self.drift)).sum(axis=0)

    @property
    def transit_time(self) -> np.ndarray:
        """(dφ/du)/|v_σ|, the time to move u by one. Times h, it is the density in u."""
        return self.stretch / abs(self.drift)


class Position(NamedTuple):
    """Points of a mode (a, b). Their distances from its ends are exact, however small."""

    phi: np.ndarray
    above: np.ndarray  # φ − a
    below: np.ndarray  # b − φ


class Axis:
    """The variable u = ln[(φ − a)/(b − φ)] on one mode, and the flow as a function of it."""

    def __init__(self, model: Model, mode: Mode) -> None:
        self.model = model
        self.mode = mode
        self.width = mode.high - mode.low
        self._resting = [self._resting_at(mode.low), self._resting_at(mode.high)]

    def _resting_at(self, end: float) -> list[int]:
        """Which of the pair of environments have a fixed point at this end."""
        drift, slope = self.coefficients(np.array(end))[[DRIFT, SLOPE]]
        if end > 0:
            rests = abs(drift) <= _AT_ROOT * end * abs(slope)
        else:  # at zero, only a simple root suffers from cancellation
            rests = (drift == 0) & np.isfinite(slope) & (slope != 0)
        return np.flatnonzero(rests).tolist()

    def coefficients(self, phi: np.ndarray) -> np.ndarray:
        """v, v′, w and λ, by (coefficient, environment of the pair, ...)."""
        return coefficients_in(Process(self.model), self.mode.environments, phi)

    def position(self, u: np.ndarray) -> Position:
        """The point φ at u."""
        above = self.width / (1 + np.exp(-u))
        below = self.width / (1 + np.exp(u))
        phi = np.where(u < 0, self.mode.low + above, self.mode.high - below)
        return Position(phi, above, below)

    def logit(self, phi: np.ndarray) -> np.ndarray:
        """The value of u at φ."""
        least = _MIN_DISTANCE * self.width
        above = np.maximum(phi - self.mode.low, least)
        below = np.maximum(self.mode.high - phi, least)
        return np.log(above / below)

    def local(self, u: np.ndarray) -> Local:
        """The flow at u."""
        phi, above, below = self.position(u)
        drift, slope, noise, leaving = self.coefficients(phi)
        resting_low, resting_high = self._resting
        self._mend_near_root(drift, self.mode.low, above, resting_low)
        self._mend_near_root(drift, self.mode.high, -below, resting_high)
        stretch = above * below / self.width
        return Local(phi, stretch, drift, slope, noise, leaving)

    def _mend_near_root(
        self, drift: np.ndarray, end: float, offset: np.ndarray, resting: list[int]
    ) -> None:
        """Recompute the `resting` rows of `drift` where the `offset` φ − end is small.

        Near its root, a drift is the difference of nearly equal rates, and is lost to rounding. Its
        slope is not, so there v(φ) = ∫ v′ dφ is taken from the root.
        """
        near = abs(offset) < (_NEAR_ROOT * end or _NEAR_ZERO * self.width)
        if not near.any():
            return
        between = end + offset[near, None] * (1 + _SHORT_NODES) / 2
        for row in resting:
            slopes = Process(self.model).coefficients(between, self.mode.environments[row])[SLOPE]
            drift[row, near] = offset[near] * (slopes @ _SHORT_WEIGHTS) / 2

    def first_edges(self) -> np.ndarray:
        """Panels two units wide, out to where φ is each end to within rounding."""
        # Floats lie closer together near a small lower end, so u must go further to reach it.
        further = 0.0
        if self.mode.low:
            further = -math.log(min(1, self.mode.low / self.width))
        panels = round(_MAX_U + further / 2)
        return np.linspace(-_MAX_U - further, _MAX_U, panels + 1)

    def require_valid_rates(self) -> None:
        u, _ = _nodes(self.first_edges())
        visited = self.position(u).phi.reshape(1, -1)
        for environment in self.mode.environments:
            Process(self.model).require_valid_rates(visited, environment)


# The flux h, on panels in u -----------------------------------------------------------------------


class _Shape(NamedTuple):
    """The function ln h(u), up to a constant."""

    edges: np.ndarray  # of the panels
    series: np.ndarray  # Legendre coefficients by (term, panel)
    decay: np.ndarray  # the rate at which it falls beyond the first edge, and beyond the last
    peak: float  # the largest logarithm of a weight, to be subtracted before any exponential


def _fit_shape(axis: Axis, also: Callable[[Local], np.ndarray] | None) -> _Shape:
    """Halve the panels until polynomials follow the flow, and the weight where it matters.

    The *weight* is the density in u of both environments together, before it is normalised.
    """
    edges = axis.first_edges()
    axis.require_valid_rates()
    for _ in range(MAX_BISECTIONS):
        u, half_width = _nodes(edges)
        local = axis.local(u)
        series = _integrate(edges, half_width * local.log_flux_slope)
        log_flux = series @ _FROM_INTEGRAL.T
        transit_time = local.transit_time
        log_weight = log_flux + np.log(transit_time.sum(axis=0))
        if not np.isfinite(log_weight).all() or len(edges) > _MAX_PANELS:
            break

        # The terms of the weight and of d ln h/du, one for each environment.
        integrands = [*transit_time, *(transit_time * local.leaving)]
        if also is not None:
            integrands.append(also(local))
        too_wide = _steep(log_weight) | _rough(np.array(integrands), half_width.ravel())
        if too_wide.any():
            edges = bisect(edges, too_wide)
            continue

        # Beyond the panels ln h is a straight line, which must fall on both sides.
        lower_slope, upper_slope = axis.local(edges[[0, -1]]).log_flux_slope
        if not lower_slope > 0 > upper_slope:
            break
        decay = np.array([lower_slope, -upper_slope])
        return _Shape(edges, series.T.copy(), decay, peak=log_weight.max())
    raise ValueError(
        f"The density on the mode {axis.mode} cannot be normalised: the flow is too close to "
        f"losing the mode, or a rate has a step. method='paths' can sample it. {WHAT_WORKS}"
    )


def _nodes(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes by (panel, node), and each panel's half-width as a column."""
    half_width = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half_width * (1 + _NODES), half_width


def bisect(edges: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The edges after halving the chosen panels."""
    middles = (edges[:-1] + edges[1:]) / 2
    return np.sort(np.append(edges, middles[chosen]))


def _integrate(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The integral of `values` by (panel, node), as Legendre series by (panel, term).

    It is summed outwards from u = 0. The integral over a tail may be enormous, and a sum that began
    there would leave no digits for the middle.
    """
    series = values @ _TO_INTEGRAL.T
    across = series.sum(axis=1)  # each whole panel, since every Legendre polynomial is 1 at 1
    middle = int(np.searchsorted(edges, 0))
    downwards = -np.cumsum(across[:middle][::-1])[::-1]
    upwards = np.cumsum(across[middle:-1])
    series[:, 0] += np.concatenate([downwards, [0], upwards])  # the value at each lower edge
    return series


def _steep(log_weight: np.ndarray) -> np.ndarray:
    """The panels on which the weight varies too much, for how far below the peak they lie."""
    spread = np.ptp(log_weight, axis=1)
    depth = log_weight.max() - log_weight.max(axis=1) - _HIDDEN_PEAK * spread
    allowed = np.clip(_SPREAD_AT_PEAK + depth / 3, _SPREAD_AT_PEAK, _SPREAD_IN_TAIL)
    return (spread > allowed) & (depth < _DEEPEST)


def _rough(integrands: np.ndarray, half_width: np.ndarray) -> np.ndarray:
    """The panels on which a polynomial misses one of `integrands`, by (which, panel, node)."""
    last_terms = integrands @ _TO_SERIES[-2:].T
    error = abs(last_terms).sum(axis=2) * half_width
    missed = error > _SERIES_ERROR * abs(integrands).max(axis=2)
    return missed.any(axis=0) & (half_width > _NARROWEST_PANEL)


# The density --------------------------------------------------------------------------------------


class Density(Distribution):
    """Π*(φ, σ) on one mode. The panels also resolve the function `also`, if one is given.

    Attributes
    ----------
    axis, edges
        The variable u, and the edges of the panels in it.
    nodes, weights
        What `quadrature` gives on those panels.
    """

    def __init__(self, axis: Axis, also: Callable[[Local], np.ndarray] | None = None) -> None:
        self.axis = axis
        self._pair = list(axis.mode.environments)
        self._shape = _fit_shape(axis, also)
        self.edges = self._shape.edges

        # `_flux` divides h by exp(_log_total). Dividing by the peak keeps the weights from
        # overflowing, and their sum then gives the rest of the normalisation.
        self._log_total = self._shape.peak
        self.nodes, weights = self.quadrature(self.edges)
        self._log_total += math.log(weights.sum())
        weights = weights / weights.sum()
        self.weights = weights

        # For the cdf: the mass in each tail, below each panel, and within it as a series.
        by_panel = weights[1:-1].reshape(-1, _PANEL_NODES, weights.shape[1])
        self._tails = weights[[0, -1]]
        self._below = np.cumsum(np.vstack([weights[0], by_panel.sum(axis=1)]), axis=0)
        self._mass_series = (_TO_INTEGRAL / _WEIGHTS) @ by_panel  # by (panel, term, environment)

        super().__init__(axis.model, "pdmp", *moments_of(*self._parts()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "axis" not in state:  # version 0.1.0 kept the same panels in another form
            Density.__init__(self, Axis(state["model"], state["_mode"]))

    def quadrature(self, edges: np.ndarray) -> tuple[Local, np.ndarray]:
        """Nodes, and the probability h (dφ/du)/|v_σ| du of each, by (node, environment).

        The first and last nodes stand for the tails. A tail falls as exp(−decay × distance), so it
        holds as much as its value at the edge would over a length du = 1/decay.
        """
        inner, half_width = _nodes(edges)
        u = np.concatenate([edges[:1], inner.ravel(), edges[-1:]])
        lower_tail, upper_tail = 1 / self._shape.decay
        du = np.concatenate([[lower_tail], (half_width * _WEIGHTS).ravel(), [upper_tail]])
        local = self.axis.local(u)
        weights = np.zeros((len(u), Process(self.axis.model).environment_count))
        weights[:, self._pair] = (du * self._flux(u) * local.transit_time).T
        return local, weights

    def switching_gain(self, phi: np.ndarray) -> np.ndarray:
        """The net rate at which switches below `phi` feed the first environment of the pair.

        That is ∫ (λ₋Π₁ − λ₊Π₀) dφ. Each point becomes an edge, so that whole panels lie below it.
        """
        u = np.clip(self.axis.logit(phi), self.edges[0], self.edges[-1])
        edges = np.union1d(self.edges, u)
        local, weights = self.quadrature(edges)
        out_of_first, out_of_second = local.leaving * weights[:, self._pair].T
        last_node_below = np.searchsorted(edges, u) * _PANEL_NODES  # node 0 is the lower tail
        return np.cumsum(out_of_second - out_of_first)[last_node_below]

    def _locate(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The panel of u, its place there from -1 to 1, and the change of ln h along any tail."""
        inside = np.clip(u, self.edges[0], self.edges[-1])
        panel = np.searchsorted(self.edges[1:-1], inside)
        low = self.edges[panel]
        high = self.edges[panel + 1]
        place = (2 * inside - low - high) / (high - low)
        lower_decay, upper_decay = self._shape.decay
        along_tail = -abs(u - inside) * np.where(u > 0, upper_decay, lower_decay)
        return panel, place, along_tail

    def _flux(self, u: np.ndarray) -> np.ndarray:
        """h, normalised so that h/|v| is the density."""
        panel, place, along_tail = self._locate(u)
        log_flux = legendre.legval(place, self._shape.series[:, panel], tensor=False)
        return np.exp(log_flux + along_tail - self._log_total)

    def _pdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Π* = h/|v_σ|, summed over the `chosen` environments."""
        low, high = self._extent()
        inside = (low <= x) & (x <= high)
        u = self.axis.logit(x[inside])
        speed = np.maximum(abs(self.axis.local(u).drift), _MIN_DISTANCE**2)
        density = np.zeros(len(x))
        density[inside] = chosen[self._pair] @ (self._flux(u) / speed)
        at_end = (x == low) | (x == high)
        diverges = at_end & (density * self.axis.width > _DIVERGENT)
        return np.where(diverges, np.inf, density)

    def _cdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        u = self.axis.logit(x)
        panel, place, along_tail = self._locate(u)
        series = (self._mass_series @ chosen)[panel]
        in_panel = legendre.legval(place, series.T, tensor=False)
        mass = (self._below @ chosen)[panel] + np.maximum(in_panel, 0)
        # The share exp(along_tail) of a tail lies further out than u.
        lower_tail, upper_tail = self._tails @ chosen
        mass -= upper_tail * np.expm1(along_tail)
        mass = np.where(u < self.edges[0], lower_tail * np.exp(along_tail), mass)
        low, high = self._extent()
        return np.select([x <= low, x >= high], [0, self.weights.sum(axis=0) @ chosen], mass)

    def _extent(self) -> tuple[float, float]:
        return self.axis.mode.low, self.axis.mode.high

    def _parts(self) -> tuple[np.ndarray, float, np.ndarray]:
        return self.nodes.phi, 0.0, self.weights
