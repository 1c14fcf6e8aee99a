"""The paper's stationary law for one species in two environments, as drawn in its Fig. 7:

    Π*(x, σ) = ∫ N(x; φ, s²(φ)/Ω) Π*(φ, σ) dφ,    s² = (w₀v₁ − w₁v₀) / 2(v₀v₁′ − v₁v₀′).

`closure` is the second formula. The PDMP's density Π*(φ, σ), from `pdmp._density`, comes with a
quadrature rule. A Gaussian on each of its nodes turns the integral into a sum, which gives the
moments at once. For large Ω the Gaussians are narrower than the gaps between nodes, so the panels
are halved, but only near the points at which a value is asked for. The cost is therefore a few
milliseconds for any Ω.

References
----------
Hufton, Lin, Galla and McKane (2016), Physical Review E 93, 052119.
"""

from typing import Any

import numpy as np

from switchlib._analysis.drift import switching_generator
from switchlib._numerics.constants import ROUNDING
from switchlib.distribution._marginals import SHORT_REACH, Components, Mixture
from switchlib.model._process import Process
from switchlib.pdmp._density import Axis, Density, Local, bisect
from switchlib.pdmp._modes import WHAT_WORKS, Mode, occupancy_at_point

#: Sixteen nodes integrate a Gaussian to ten digits on a panel of up to this many widths.
_WIDTHS_PER_PANEL = 6
#: Where the closure's denominator cancels to this share, it is taken this far inside the mode.
_CANCELLED, _INSIDE = 1e-6, 3e-6
#: A slope below this share of noise/φ is zero but for the rounding of a double root.
_NO_DAMPING = 1e-7


def closed_form(process: Process, mode: Mode) -> Mixture:
    """The law on one mode. On a single point, each environment has its exact variance."""
    if mode.is_point:
        members = list(mode.environments)
        widths = np.sqrt(variances_at_point(process, mode, exact=True) / process.omega)
        weights = np.diag(occupancy_at_point(process, mode))[members]
        return Mixture(process.model, (np.full(len(members), mode.low), widths, weights))
    blur = _Blur(Axis(process.model, mode))
    return Mixture(process.model, blur.coarse, refine=blur.near)


def closure(axis: Axis, local: Local) -> np.ndarray:
    """The paper's s², which must be positive."""
    (v0, v1), (dv0, dv1), (w0, w1) = _off_shared_roots(axis, local)
    with np.errstate(all="ignore"):
        result = (w0 * v1 - w1 * v0) / (2 * (v0 * dv1 - v1 * dv0))
    if (wrong := ~((result >= 0) & (result < np.inf))).any():
        raise no_variance(np.median(local.phi[wrong]))
    return result


class _Blur:
    """Gaussians on the nodes of the PDMP's density."""

    def __init__(self, axis: Axis) -> None:
        self.axis = axis
        self.density = Density(axis, also=lambda local: closure(axis, local))
        self.coarse = self._gaussians(self.density.nodes, self.density.weights)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "axis" not in state:  # version 0.1.0 kept the same panels in another form
            _Blur.__init__(self, Axis(state["model"], state["mode"]))

    def _gaussians(self, nodes: Local, weights: np.ndarray) -> Components:
        return nodes.phi, np.sqrt(closure(self.axis, nodes) / self.axis.model.omega), weights

    def near(self, points: np.ndarray) -> Components:
        """Gaussians that lie close enough together wherever the sorted `points` feel them."""
        edges = self.density.edges
        while (split := self._too_wide(edges, points)).any():
            edges = bisect(edges, split)
        if edges is self.density.edges:
            return self.coarse
        return self._gaussians(*self.density.quadrature(edges))

    def _too_wide(self, edges: np.ndarray, points: np.ndarray) -> np.ndarray:
        phi = self.axis.position(edges)[0]
        centres, widths, _ = self.coarse
        width = np.interp(phi, centres, widths)
        reach = (SHORT_REACH + 1) * np.maximum(width[:-1], width[1:])
        felt = np.searchsorted(points, phi[:-1] - reach) < np.searchsorted(points, phi[1:] + reach)
        widest = _WIDTHS_PER_PANEL * np.minimum(width[:-1], width[1:]) + ROUNDING * phi[-1]
        return felt & (np.diff(phi) > widest)


def _off_shared_roots(axis: Axis, local: Local) -> np.ndarray:
    """v, v′ and w, taken a little inside where the closure is 0/0: at a root of both drifts."""
    values = np.array([local.drift, local.slope, local.noise])
    first, second = local.drift * local.slope[::-1]
    margin = _INSIDE * axis.width
    inside = np.clip(local.phi, axis.mode.low + margin, axis.mode.high - margin)
    lost = (abs(first - second) < _CANCELLED * abs(first)) & (inside != local.phi)
    return np.where(lost, axis.coefficients(inside)[:3], values) if lost.any() else values


def variances_at_point(process: Process, mode: Mode, *, exact: bool) -> np.ndarray:
    """In each environment of a mode that is a single point: the exact variance, or the closure."""
    members = list(mode.environments)
    occupancy = occupancy_at_point(process, mode)[members]
    _, slope, noise, _ = np.array([process.coefficients(mode.low, e) for e in members]).T
    if mode.low == 0 and not noise.any():  # the species has died out, and nothing more happens
        return np.zeros(len(members))
    min_damping = _NO_DAMPING * abs(noise).max() / (mode.low or 1)
    if not (-occupancy @ slope > min_damping and occupancy @ noise > 0):
        raise no_variance(mode.low)
    if not exact:
        return np.full(len(members), occupancy @ noise / (-2 * occupancy @ slope))
    generator = switching_generator(process, mode.low, members)
    moments = np.linalg.solve(-generator.T - np.diag(2 * slope), occupancy * noise)
    if not (moments > 0).all():
        raise no_variance(mode.low)
    return moments / occupancy


def no_variance(where: float) -> ValueError:
    return ValueError(
        f"The theory does not apply: its variance s² is not positive at φ = {where:.6g}, "
        f"where the flow does not damp fluctuations, or there are none. {WHAT_WORKS}"
    )
