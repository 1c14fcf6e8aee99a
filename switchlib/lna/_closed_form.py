"""The paper's stationary law for one species in two environments, as drawn in its Fig. 7:

    Π*(x, σ) = ∫ N(x; φ, s²(φ)/Ω) Π*(φ, σ) dφ,    s² = (w₀v₁ − w₁v₀) / [2(v₀v₁′ − v₁v₀′)].

In the environment σ, v_σ is the drift, v_σ′ its slope in φ, and w_σ the strength of the noise.
`Network.jump_moments`, in `model._network`, reads v and w off the reactions. The law is then found
in three steps.

1. `Density`, in `pdmp._density`, gives the PDMP's law Π*(φ, σ) as a quadrature rule: nodes φ_k
   with weights p_kσ, on panels that cover the mode.
2. `closure` is the second formula, and gives s² at each node.
3. `_Blur` puts a Gaussian on each node, which turns the integral into a sum:

       Π*(x, σ) = Σ_k p_kσ N(x; φ_k, s²(φ_k)/Ω).

That sum is a `Mixture`, and gives the moments at once. For large Ω, though, the Gaussians are
narrower than the gaps between the nodes, and their sum is a row of spikes. So `_Blur.near` halves
the panels, but only near the points at which a value is asked for. The cost is therefore a few
milliseconds for any Ω.

References
----------
Hufton, Lin, Galla and McKane (2016), Physical Review E 93, 052119.
"""

from typing import Any

import numpy as np

from switchlib._analysis.drift import coefficients_in, switching_generator
from switchlib._numerics.constants import ROUNDING
from switchlib.distribution._marginals import SHORT_REACH, Components, Mixture
from switchlib.model._network import DRIFT, NOISE, SLOPE
from switchlib.model._process import Process
from switchlib.pdmp._density import Axis, Density, Local, bisect
from switchlib.pdmp._modes import WHAT_WORKS, Mode, occupancy_at_point

#: Sixteen nodes integrate a Gaussian to ten digits on a panel of up to this many widths.
_WIDTHS_PER_PANEL = 6
#: The closure's denominator is lost to rounding once it has cancelled to this share of its terms.
_CANCELLED = 1e-6
#: The closure is then taken inside the mode, at this share of the mode's width from the end.
_INSIDE = 3e-6
#: A slope below this share of noise/φ is zero but for the rounding of a double root.
_NO_DAMPING = 1e-7


def closed_form(process: Process, mode: Mode) -> Mixture:
    """The law on one mode."""
    if mode.is_point:
        return Mixture(process.model, _gaussians_at_point(process, mode))
    blur = _Blur(Axis(process.model, mode))
    return Mixture(process.model, blur.coarse, refine=blur.near)


def closure(axis: Axis, local: Local) -> np.ndarray:
    """The paper's s² at the points of `local`. A negative one is refused."""
    (v0, v1), (dv0, dv1), (w0, w1) = _off_shared_roots(axis, local)
    with np.errstate(all="ignore"):
        variance = (w0 * v1 - w1 * v0) / (2 * (v0 * dv1 - v1 * dv0))
    is_valid = (variance >= 0) & (variance < np.inf)
    if not is_valid.all():
        raise no_variance(np.median(local.phi[~is_valid]))
    return variance


class _Blur:
    """The PDMP's density, blurred by a Gaussian on each of its nodes.

    Attributes
    ----------
    axis, density
        The flow on the mode, and the PDMP's density there.
    coarse
        The Gaussians on the density's own panels, which are enough for the moments.
    """

    def __init__(self, axis: Axis) -> None:
        self.axis = axis
        # The integrand holds s² as well as the density, so the panels must resolve both.
        self.density = Density(axis, also=lambda local: closure(axis, local))
        self.coarse = self._gaussians(self.density.nodes, self.density.weights)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "axis" not in state:  # version 0.1.0 kept the same panels in another form
            _Blur.__init__(self, Axis(state["model"], state["mode"]))

    def _gaussians(self, nodes: Local, weights: np.ndarray) -> Components:
        widths = np.sqrt(closure(self.axis, nodes) / self.axis.model.omega)
        return nodes.phi, widths, weights

    def near(self, points: np.ndarray) -> Components:
        """Gaussians that lie close enough together to give the law at the sorted `points`."""
        edges = self.density.edges
        while (too_wide := self._too_wide(edges, points)).any():
            edges = bisect(edges, too_wide)
        nodes, weights = self.density.quadrature(edges)
        return self._gaussians(nodes, weights)

    def _too_wide(self, edges: np.ndarray, points: np.ndarray) -> np.ndarray:
        """A mask of the panels whose Gaussians reach one of the `points`, and lie too far apart."""
        phi, _, _ = self.axis.position(edges)
        left = phi[:-1]
        right = phi[1:]
        centres, widths, _ = self.coarse
        width = np.interp(phi, centres, widths)
        widest = np.maximum(width[:-1], width[1:])
        narrowest = np.minimum(width[:-1], width[1:])

        reach = (SHORT_REACH + 1) * widest
        reaches_a_point = points.searchsorted(left - reach) < points.searchsorted(right + reach)
        # The second term ends the halving where a Gaussian has no width at all.
        allowed = _WIDTHS_PER_PANEL * narrowest + ROUNDING * phi[-1]
        return reaches_a_point & (right - left > allowed)


def _off_shared_roots(axis: Axis, local: Local) -> np.ndarray:
    """v, v′ and w, by (coefficient, environment, ...).

    Where both drifts vanish at an end of the mode, the closure is 0/0. Points that close to such an
    end take their values from a little further inside.
    """
    values = np.array([local.drift, local.slope, local.noise])
    v0_dv1, v1_dv0 = local.drift * local.slope[::-1]
    cancels = abs(v0_dv1 - v1_dv0) < _CANCELLED * abs(v0_dv1)
    margin = _INSIDE * axis.width
    inside = np.clip(local.phi, axis.mode.low + margin, axis.mode.high - margin)
    moved = cancels & (inside != local.phi)
    if not moved.any():
        return values
    return np.where(moved, axis.coefficients(inside)[[DRIFT, SLOPE, NOISE]], values)


def _gaussians_at_point(process: Process, mode: Mode) -> Components:
    """On a mode that is a single point: a Gaussian for each environment, of the exact variance."""
    members = list(mode.environments)
    centres = np.full(len(members), mode.low)
    widths = np.sqrt(variances_at_point(process, mode, exact=True) / process.omega)
    weights = np.diag(occupancy_at_point(process, mode))[members]
    return centres, widths, weights


def variances_at_point(process: Process, mode: Mode, *, exact: bool) -> np.ndarray:
    """The variance of ξ in each environment of a mode that is a single point.

    With the occupancy P and the generator Q of the switching, the `exact` variances are M_σ/P_σ,
    where the second moments M solve

        0 = 2v_σ′ M_σ + P_σ w_σ + Σ_τ M_τ Q_τσ.

    The closure gives all environments one variance, s² = Σ P_σ w_σ / (−2 Σ P_σ v_σ′).
    """
    members = list(mode.environments)
    occupancy = occupancy_at_point(process, mode)[members]
    _, slope, noise, _ = coefficients_in(process, members, mode.low)
    if mode.low == 0 and not noise.any():  # the species has died out, and nothing more happens
        return np.zeros(len(members))

    damping = -occupancy @ slope
    mean_noise = occupancy @ noise
    min_damping = _NO_DAMPING * abs(noise).max() / (mode.low or 1)
    if not (damping > min_damping and mean_noise > 0):
        raise no_variance(mode.low)
    if not exact:
        return np.full(len(members), mean_noise / (2 * damping))

    generator = switching_generator(process, mode.low, members)
    moments = np.linalg.solve(-generator.T - np.diag(2 * slope), occupancy * noise)
    if not (moments > 0).all():
        raise no_variance(mode.low)
    return moments / occupancy


def no_variance(where: float) -> ValueError:
    """The refusal of a model whose s² is not positive at φ = `where`."""
    return ValueError(
        f"The theory does not apply: its variance s² is not positive at φ = {where:.6g}, "
        f"where the flow does not damp fluctuations, or there are none. {WHAT_WORKS}"
    )
