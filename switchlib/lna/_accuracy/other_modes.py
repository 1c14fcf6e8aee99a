"""Modes that the theory leaves out, since only noise leads to them.

Here a mode is a peak of the law, about a stable point of the drift once that is averaged over the
environment. It need not be one of the PDMP's trapping intervals.

For one species and no rate in t, the WKB approximation says what each mode should weigh. For
any other model we can only look for them, by following the rate equations in from far away.

References
----------
Assaf and Meerson (2017), Journal of Physics A 50, 263001.
"""

from functools import partial

import numpy as np

from switchlib._analysis.attractors import distant_attractors
from switchlib._analysis.drift import survey
from switchlib._analysis.rate_equations import is_close
from switchlib._numerics.constants import GOLDEN
from switchlib.distribution import Distribution
from switchlib.lna._accuracy.approach import rough_run
from switchlib.lna._accuracy.galerkin import MAX_DISTANCE
from switchlib.model._arguments import Request, count_bounds
from switchlib.model._process import Process
from switchlib.pdmp._paths.integrator import describe_points

#: A mode is another one if it lies in a tail of the law with less than this probability.
_FAR_TAIL = 1e-4
#: A valley parts two modes if the logarithm of the density falls by this much from both.
_DEEP = 1.0
#: WKB gives only the exponent of a mode's weight, which may therefore be off by this factor.
_PREFACTOR = 8
#: The number of counts at which the slope of ln P is found.
_WKB_POINTS = 64
#: The halvings that give that slope four digits.
_WKB_BISECTIONS = 18
#: A slope is as good as zero if it changes ln P by less than this across all the counts.
_WKB_RESOLUTION = 0.01
#: No slope is taken to be steeper than this.
_STEEPEST = 5.0


def other_modes(request: Request, law: Distribution) -> str:
    """In words, the modes that make `law` only a part of the true one, or "" if there are none."""
    if len(law.species) == 1 and not request.period:
        return _misweighted_mode(request, law)
    if request.x0 is None:  # the search for a start has then found no other
        return ""
    origin = request.x0 * law.omega
    mean = np.atleast_1d(law.mean()) * law.omega
    modes = [mean]
    for point in distant_attractors(request.process, origin, mean, partial(rough_run, request)):
        if request.allows(point / law.omega) and not _covers(law, point):
            modes.append(point)
    if len(modes) == 1:
        return ""
    places = describe_points(request.process, np.array(modes) / law.omega)
    return (
        f"The theory gives one mode of {len(modes)} or more, since it leaves out the noise that "
        f"carries the population between them. They are near {places}. To ask for the first "
        "alone, give within=."
    )


def _covers(law: Distribution, counts: np.ndarray) -> bool:
    """Whether these are among the counts that switching takes the law to."""
    tails = [law.marginal(name).quantile([_FAR_TAIL, 1 - _FAR_TAIL]) for name in law.species]
    low, high = np.transpose(tails) * law.omega
    return is_close(counts, counts.clip(low, high))


def _misweighted_mode(request: Request, law: Distribution) -> str:
    """In words, a mode of one species that the theory gives far too much or too little weight."""
    process = request.process
    allowed = count_bounds(process.model, request.within)
    ends = allowed[allowed > 0].tolist()  # which hold no mode, since what reaches them is lost
    stable_counts = survey(process, allowed).stable_counts.tolist()
    modes = [count for count in stable_counts if count not in ends]
    if len(modes) < 2:
        return ""
    valleys, true = _wkb_weights(process, modes[0], modes[-1])
    own = np.diff(law.cdf(valleys / process.omega), prepend=0, append=1)
    lower, higher = np.sort([true, own], axis=0)
    is_wrong = higher > np.maximum(MAX_DISTANCE, _PREFACTOR * lower)
    if not is_wrong.any():
        return ""
    places = ", ".join(f"{mode / process.omega:.2g}" for mode in modes)
    return (
        f"The theory has the wrong weights for the modes near {places}, since it leaves out the "
        "noise that carries the population between them."
    )


def _wkb_weights(process: Process, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    """The deep valleys of the WKB law between two counts, and the weight of each part of it."""
    n = np.linspace(low, high, _WKB_POINTS)
    slopes = wkb_slopes(process, n)
    # The trapezoid rule integrates the slopes.
    log_law = np.append(0, np.cumsum(slopes[1:] + slopes[:-1])) * (n[1] - n[0]) / 2
    peak_below = np.maximum.accumulate(log_law)
    peak_above = np.maximum.accumulate(log_law[::-1])[::-1]
    depth = np.minimum(peak_below, peak_above) - log_law
    turns_up = (slopes[:-1] < 0) & (slopes[1:] > 0)
    valleys = np.flatnonzero(turns_up & (depth[:-1] > _DEEP))
    weights = np.add.reduceat(np.exp(log_law - log_law.max()), np.append(0, valleys))
    return n[valleys], weights / weights.sum()


def wkb_slopes(process: Process, n: np.ndarray) -> np.ndarray:
    """The slope d ln P/dn = −p of the WKB law of one species, at the counts `n`.

    Each channel from the environment σ to τ, with the propensity a and the jump S, adds
    a (exp(pS) − 1) to the entry (σ, τ) of the generator of the switching. The top eigenvalue H(p)
    of that tilted generator must vanish, at some p ≠ 0. H is convex and H(0) = 0, so H/p rises
    with p, and bisection finds the root.
    """
    rates, _ = process.propensities(n[None])  # by (point, environment, channel)
    jumps = process.stoichiometry[..., 0]
    identity = np.eye(process.environment_count)
    leads_to = identity[process.targets]
    switching = np.einsum("pec,ecf->pef", rates, leads_to - identity[:, None])
    # The bisection is in u, where p = scale × sinh u, so that it spans all sizes of either sign.
    scale = _WKB_RESOLUTION / np.ptp(n)
    reach = np.arcsinh(_STEEPEST / scale)
    u = np.full(len(n), reach * (GOLDEN - 0.5))  # off centre, so that no halving lands on 0
    for halvings in range(1, _WKB_BISECTIONS):
        p = scale * np.sinh(u)
        tilts = rates * np.expm1(p[:, None, None] * jumps)
        tilted = switching + np.einsum("pec,ecf->pef", tilts, leads_to)
        top_eigenvalue = np.linalg.eigvals(tilted).real.max(axis=1)
        u -= np.sign(u * top_eigenvalue) * reach / 2**halvings
    return -scale * np.sinh(u)
