"""The paper's stationary density of the PDMP, for one species in two environments:

    Π*(φ, σ) ∝ h(φ) / |v_σ(φ)|,    (ln h)′ = −λ₊/v₀ − λ₋/v₁.

`Local.growth` is the second formula, and `Density._pdf` the first. The rest is quadrature. On a
mode (a, b), in the variable u = ln[(φ − a)/(b − φ)], the powers at both ends become plain
exponentials, whatever their exponents. So ln h is integrated on Gauss–Legendre panels in u, and the
two tails are added exactly. Panels are halved until polynomials follow the integrands to nine
digits, which takes about a thousand evaluations of the rates.

References
----------
Hufton, Lin, Galla and McKane (2016), Physical Review E 93, 052119.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from switchlib._numerics.constants import MAX_BISECTIONS
from switchlib.distribution import Distribution
from switchlib.model import Model
from switchlib.model._network import DRIFT, SLOPE
from switchlib.model._process import Process
from switchlib.pdmp._modes import SAME_ROOT, WHAT_WORKS, Mode

#: Enough for nine digits on a panel two units wide, over which an exponential is gentle.
_PANEL_NODES = 16
_NODES, _WEIGHTS = legendre.leggauss(_PANEL_NODES)
# From values at the nodes to a Legendre series, and to that of their integral; and back again.
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, _PANEL_NODES - 1))
_TO_INTEGRAL = legendre.legint(_TO_SERIES, lbnd=-1)
_FROM_INTEGRAL = legendre.legvander(_NODES, _PANEL_NODES)
_SHORT_NODES, _SHORT_WEIGHTS = legendre.leggauss(3)

#: Beyond this |u|, φ is an end to within rounding.
_MAX_U = 42
#: An end is a root of a drift if it is this close to one, relative to its size.
_AT_ROOT = 3 * SAME_ROOT
#: This close to a root the drift suffers from cancellation: as a share of the root, or of the
#: mode's width if the root is zero.
_NEAR_ROOT, _NEAR_ZERO = 1e-3, 1e-6
#: The share of the mode's width that stands for a distance of zero, so that its logarithm exists.
_MIN_DISTANCE = 1e-140
#: A density that is this many times its mean at an end is taken to diverge there.
_DIVERGENT = 1e3

#: A panel is rough if the last terms of a series are more than this share of its values.
_SERIES_ERROR = 1e-9
#: A kink is never smooth, so rough panels are halved only down to this half-width.
_NARROWEST_PANEL = 1e-6
#: On one panel the logarithm of the weight may vary by the first of these at the peak, and by the
#: second far below it. Further below the peak than `_DEEPEST`, it does not matter.
_SPREAD_AT_PEAK, _SPREAD_IN_TAIL, _DEEPEST = 3, 12, 100
#: A peak between two nodes may stand above them by this share of the panel's spread.
_HIDDEN_PEAK = 1 / 50
#: A density that needs more panels than this is refused.
_MAX_PANELS = 20_000


class Local(NamedTuple):
    """The flow at some values of u. All but the first two have a row for each environment."""

    phi: np.ndarray
    stretch: np.ndarray  # dφ/du
    drift: np.ndarray
    slope: np.ndarray
    noise: np.ndarray
    leaving: np.ndarray

    @property
    def growth(self) -> np.ndarray:
        """d ln h/du = −(λ₊/v₀ + λ₋/v₁) dφ/du."""
        return -(self.leaving * (self.stretch / self.drift)).sum(axis=0)

    @property
    def delay(self) -> np.ndarray:
        """The time that each environment takes to move u by one."""
        return self.stretch / abs(self.drift)


class Axis:
    """The variable u on one mode, and the flow as a function of it."""

    def __init__(self, model: Model, mode: Mode) -> None:
        self.model, self.mode, self.width = model, mode, mode.high - mode.low
        self._resting = [self._resting_at(end) for end in (mode.low, mode.high)]

    def _resting_at(self, end: float) -> list[int]:
        """Which of the pair of environments have a fixed point at this end."""
        drift, slope = self.coefficients(np.array(end))[[DRIFT, SLOPE]]
        if end > 0:
            return np.flatnonzero(abs(drift) <= _AT_ROOT * end * abs(slope)).tolist()
        # At zero, only a simple root suffers from cancellation.
        return np.flatnonzero((drift == 0) & np.isfinite(slope) & (slope != 0)).tolist()

    def coefficients(self, phi: np.ndarray) -> np.ndarray:
        """v, v′, w and λ, by (coefficient, environment of the pair, ...)."""
        process = Process(self.model)
        return np.stack([process.coefficients(phi, e) for e in self.mode.environments], axis=1)

    def position(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """φ, and its distances from the two ends, which are exact however small."""
        above, below = self.width / (1 + np.exp(-u)), self.width / (1 + np.exp(u))
        return np.where(u < 0, self.mode.low + above, self.mode.high - below), above, below

    def logit(self, phi: np.ndarray) -> np.ndarray:
        """The value of u at φ."""
        least = _MIN_DISTANCE * self.width
        above, below = phi - self.mode.low, self.mode.high - phi
        return np.log(np.maximum(above, least) / np.maximum(below, least))

    def local(self, u: np.ndarray) -> Local:
        phi, above, below = self.position(u)
        values, process = self.coefficients(phi), Process(self.model)
        # Near its zero the drift is lost to cancellation, so integrate its slope from there.
        ends = (self.mode.low, self.mode.high)
        for end, offset, resting in zip(ends, (above, -below), self._resting, strict=True):
            near = abs(offset) < (_NEAR_ROOT * end or _NEAR_ZERO * self.width)
            for row in resting if near.any() else ():
                between = end + offset[near, None] * (1 + _SHORT_NODES) / 2
                slopes = process.coefficients(between, self.mode.environments[row])[SLOPE]
                values[DRIFT, row][near] = offset[near] * (slopes @ _SHORT_WEIGHTS) / 2
        return Local(phi, above * below / self.width, *values)

    def first_edges(self) -> np.ndarray:
        """Panels two units wide, out to where φ is each end to within rounding."""
        lowest = math.log(min(1, self.mode.low / self.width)) if self.mode.low else 0
        return np.linspace(lowest - _MAX_U, _MAX_U, round(_MAX_U - lowest / 2) + 1)

    def require_valid_rates(self) -> None:
        visited = self.position(_nodes(self.first_edges())[0])[0].reshape(1, -1)
        for environment in self.mode.environments:
            Process(self.model).require_valid_rates(visited, environment)


def bisect(edges: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The edges after halving the chosen panels."""
    return np.sort(np.append(edges, (edges[:-1] + edges[1:])[chosen] / 2))


def _nodes(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes by (panel, node), and each panel's half-width."""
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + _NODES), half


class _Shape(NamedTuple):
    """The function ln h(u), up to a constant."""

    edges: np.ndarray
    series: np.ndarray  # Legendre coefficients by (term, panel)
    decay: np.ndarray  # the rate at which it falls beyond the first edge, and beyond the last
    peak: float  # the largest logarithm of a weight, to be subtracted before any exponential


def _fit_shape(axis: Axis, also: Callable[[Local], np.ndarray] | None) -> _Shape:
    """Halve the panels until polynomials follow the flow, and the weight where it matters."""
    edges = axis.first_edges()
    axis.require_valid_rates()
    for _ in range(MAX_BISECTIONS):
        u, half = _nodes(edges)
        local = axis.local(u)
        series, delay = _integrate(edges, half * local.growth), local.delay
        log_weight = series @ _FROM_INTEGRAL.T + np.log(delay.sum(axis=0))
        if not np.isfinite(log_weight).all() or len(edges) > _MAX_PANELS:
            break
        integrands = np.array([*delay, *(delay * local.leaving), *([also(local)] if also else [])])
        split = _steep(log_weight) | _rough(integrands, half[:, 0])
        if not split.any():
            decay = axis.local(edges[[0, -1]]).growth * [1, -1]
            if not (decay > 0).all():
                break
            return _Shape(edges, series.T.copy(), decay, log_weight.max())
        edges = bisect(edges, split)
    raise ValueError(
        f"The density on the mode {axis.mode} cannot be normalised: the flow is too close to "
        f"losing the mode, or a rate has a step. method='paths' can sample it. {WHAT_WORKS}"
    )


def _integrate(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Series by (panel, term) for the integral outwards from u = 0, as a tail may be enormous."""
    series = values @ _TO_INTEGRAL.T
    steps, middle = series.sum(axis=1), int(np.searchsorted(edges, 0))
    downwards = -np.cumsum(steps[:middle][::-1])[::-1]
    series[:, 0] += np.concatenate([downwards, [0], np.cumsum(steps[middle:-1])])
    return series


def _steep(log_weight: np.ndarray) -> np.ndarray:
    """The panels on which the weight varies too much, for how far below the peak they lie."""
    spread = np.ptp(log_weight, axis=1)
    depth = log_weight.max() - log_weight.max(axis=1) - _HIDDEN_PEAK * spread
    allowed = np.clip(_SPREAD_AT_PEAK + depth / 3, _SPREAD_AT_PEAK, _SPREAD_IN_TAIL)
    return (spread > allowed) & (depth < _DEEPEST)


def _rough(integrands: np.ndarray, half: np.ndarray) -> np.ndarray:
    """The panels on which a polynomial misses one of `integrands`, by (which, panel, node)."""
    last_terms = abs(integrands @ _TO_SERIES[-2:].T).sum(axis=2) * half
    missed = last_terms > _SERIES_ERROR * abs(integrands).max(axis=2)
    return missed.any(axis=0) & (half > _NARROWEST_PANEL)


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
        self.axis, self._pair = axis, list(axis.mode.environments)
        self._shape = _fit_shape(self.axis, also)
        self.edges, self._log_total = self._shape.edges, self._shape.peak
        self.nodes, weights = self.quadrature(self.edges)
        self._log_total += math.log(weights.sum())
        self.weights = weights = weights / weights.sum()

        # For the cdf: the mass in each tail, below each panel, and within it as a series.
        inner = weights[1:-1].reshape(-1, _PANEL_NODES, weights.shape[1])
        self._tails = weights[[0, -1]]
        self._below = np.cumsum(np.vstack([weights[0], inner.sum(axis=1)]), axis=0)
        self._mass_series = _TO_INTEGRAL / _WEIGHTS @ inner  # by (panel, term, environment)

        total, phi = weights.sum(axis=1), self.nodes.phi
        mean = total @ phi
        super().__init__(axis.model, "pdmp", weights.sum(axis=0), mean, total @ (phi - mean) ** 2)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "axis" not in state:  # version 0.1.0 kept the same panels in another form
            Density.__init__(self, Axis(state["model"], state["_mode"]))

    def quadrature(self, edges: np.ndarray) -> tuple[Local, np.ndarray]:
        """Nodes, and weights by (node, environment). The first and last stand for the tails."""
        inner, half = _nodes(edges)
        u = np.concatenate([edges[:1], inner.ravel(), edges[-1:]])
        lower_tail, upper_tail = 1 / self._shape.decay
        lengths = np.concatenate([[lower_tail], (half * _WEIGHTS).ravel(), [upper_tail]])
        local = self.axis.local(u)
        weights = np.zeros((len(u), len(self.axis.model.environments)))
        weights[:, self._pair] = (lengths * self._flux(u) * local.delay).T
        return local, weights

    def switching_gain(self, phi: np.ndarray) -> np.ndarray:
        """The net rate at which switches below `phi` feed the first environment of the pair."""
        u = np.clip(self.axis.logit(phi), self.edges[0], self.edges[-1])
        edges = np.union1d(self.edges, u)
        local, weights = self.quadrature(edges)
        out_of_first, out_of_second = local.leaving * weights[:, self._pair].T
        return np.cumsum(out_of_second - out_of_first)[np.searchsorted(edges, u) * _PANEL_NODES]

    def _panel(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The panel, the place within it from -1 to 1, and the logarithm of any decay beyond."""
        inside = np.clip(u, self.edges[0], self.edges[-1])
        panel = np.searchsorted(self.edges[1:-1], inside)
        low, high = self.edges[panel], self.edges[panel + 1]
        beyond = -abs(u - inside) * self._shape.decay[(u > 0).astype(int)]
        return panel, (2 * inside - low - high) / (high - low), beyond

    def _flux(self, u: np.ndarray) -> np.ndarray:
        """h, normalised so that h/|v| is the density."""
        panel, place, beyond = self._panel(u)
        log_flux = legendre.legval(place, self._shape.series[:, panel], tensor=False)
        return np.exp(log_flux + beyond - self._log_total)

    def _pdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        low, high = self._extent()
        inside = (low <= x) & (x <= high)
        u, density = self.axis.logit(x[inside]), np.zeros(len(x))
        speed = np.maximum(abs(self.axis.local(u).drift), _MIN_DISTANCE**2)
        density[inside] = chosen[self._pair] @ (self._flux(u) / speed)
        diverges = ((x == low) | (x == high)) & (density * self.axis.width > _DIVERGENT)
        return np.where(diverges, np.inf, density)

    def _cdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        u = self.axis.logit(x)
        panel, place, beyond = self._panel(u)
        in_panel = legendre.legval(place, (self._mass_series @ chosen)[panel].T, tensor=False)
        lower_tail, upper_tail = self._tails @ chosen
        mass = (self._below @ chosen)[panel] + np.maximum(in_panel, 0)
        mass -= upper_tail * np.expm1(beyond)
        mass = np.where(u < self.edges[0], lower_tail * np.exp(beyond), mass)
        low, high = self._extent()
        return np.select([x <= low, x >= high], [0, self.occupancy @ chosen], mass)

    def _extent(self) -> tuple[float, float]:
        return self.axis.mode.low, self.axis.mode.high
