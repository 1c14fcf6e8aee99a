"""Modes that the theory leaves out, since only noise leads to them.

For one species with constant rates, the WKB approximation says what each mode should weigh. For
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
from switchlib.pdmp._paths.integrator import describe_points

#: A mode is another one if it lies in a tail of the law with less than this probability.
_FAR_TAIL = 1e-4
#: A valley parts two modes if the logarithm of the density falls by this much from both.
_DEEP = 1.0
#: WKB gives only the exponent of a mode's weight, which may therefore be off by this factor.
_PREFACTOR = 8
#: The counts at which its slope is found, and the halvings that give that four digits.
_WKB_POINTS, _WKB_BISECTIONS = 64, 18
#: That logarithm is resolved to the first of these, and its slope is at most the second.
_WKB_RESOLUTION, _STEEPEST = 0.01, 5.0


def other_modes(request: Request, law: Distribution) -> str:
    """In words, the modes that make `law` only a part of the true one, or "" if there are none."""
    if len(law.species) == 1 and not request.period:
        return _misweighted_mode(request, law)
    if request.x0 is None:  # the search for a start has then found no other
        return ""
    mean = np.atleast_1d(law.mean()) * law.omega
    run = partial(rough_run, request)
    modes = [mean]
    for point in distant_attractors(request.process, request.x0 * law.omega, mean, run):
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
    modes = [mode for mode in survey(process, allowed).modes.tolist() if mode not in ends]
    if len(modes) < 2:
        return ""
    n = np.linspace(modes[0], modes[-1], _WKB_POINTS)
    slopes = wkb_slopes(request, n)
    logs = np.append(0, np.cumsum(slopes[1:] + slopes[:-1])) * (n[1] - n[0]) / 2
    rims = np.minimum(np.maximum.accumulate(logs), np.maximum.accumulate(logs[::-1])[::-1])
    valleys = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] > 0) & (rims - logs > _DEEP)[:-1])
    true = np.add.reduceat(np.exp(logs - logs.max()), np.append(0, valleys))
    own = np.diff(law.cdf(n[valleys] / process.omega), prepend=0, append=1)
    lower, higher = np.sort([true / true.sum(), own], axis=0)
    if not (higher > np.maximum(MAX_DISTANCE, _PREFACTOR * lower)).any():
        return ""
    places = ", ".join(f"{mode / process.omega:.2g}" for mode in modes)
    return (
        f"The theory has the wrong weights for the modes near {places}, since it leaves out the "
        "noise that carries the population between them."
    )


def wkb_slopes(request: Request, n: np.ndarray) -> np.ndarray:
    """d ln P/dn = −p, where p ≠ 0 makes the top eigenvalue H of the tilted generator vanish.

    H is convex and H(0) = 0, so H/p rises with p, and bisection finds the root.
    """
    process, unit = request.process, np.eye(request.process.environment_count)
    rates, jumps = process.propensities(n[None])[0], process.stoichiometry[..., 0]
    switching = np.einsum("pec,ecf->pef", rates, unit[process.targets] - unit[:, None])
    scale = _WKB_RESOLUTION / np.ptp(n)  # p = scale × sinh u spans all sizes, of either sign
    reach = np.arcsinh(_STEEPEST / scale)
    u = np.full(len(n), reach * (GOLDEN - 0.5))  # so that no halving lands on 0
    for halvings in range(1, _WKB_BISECTIONS):
        tilts = rates * np.expm1(scale * np.sinh(u)[:, None, None] * jumps)
        tilted = switching + np.einsum("pec,ecf->pef", tilts, unit[process.targets])
        u -= np.sign(u * np.linalg.eigvals(tilted).real.max(axis=1)) * reach / 2**halvings
    return -scale * np.sinh(u)
