"""Modes that the theory leaves out, since only noise leads to them.

For one species with constant rates, the WKB approximation says what each mode should weigh. For
any other model we can only look for them, by following the rate equations in from far away.

References
----------
Assaf and Meerson (2017), Journal of Physics A 50, 263001.
"""

import numpy as np

from switchlib._analysis.drift import survey
from switchlib._analysis.rate_equations import FAR_START
from switchlib._common import GOLDEN, HUGE
from switchlib.distribution import Distribution
from switchlib.lna._absorption import ROUGHLY
from switchlib.lna._approach import rough_run
from switchlib.lna._galerkin import MAX_DISTANCE
from switchlib.model._arguments import Request, count_bounds
from switchlib.model._intervals import find_closed_sets
from switchlib.pdmp._paths import describe_points
from switchlib.pdmp._paths.ensemble import FEW_SPECIES

#: A mode is another one if it lies in a tail of the law with less than this probability.
_FAR_TAIL = 1e-4
#: The end of a run is pushed this share of the way to the law's mean, to see if it attracts.
_PUSH_BACK = 0.02
#: A start goes this often through the reactions, each time this share of the way that is left.
_SWEEPS, _NEARLY_ALL = 3, 0.99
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
    size = len(law.species)
    if size == 1 and not request.period:
        return _misweighted_mode(request, law)
    has_been_searched = request.x0 is None and size <= FEW_SPECIES  # for the starts of the paths
    if has_been_searched or request.process.network.is_linear:
        return ""
    tails = [law.marginal(name).quantile([_FAR_TAIL, 1 - _FAR_TAIL]) for name in law.species]
    low, high = np.transpose(tails) * law.omega
    modes = [np.atleast_1d(law.mean()) * law.omega]

    def is_known(end: np.ndarray) -> bool:
        places = [end.clip(low, high), *modes]
        return np.isinf(end).any() or any(np.allclose(end, x, ROUGHLY, 1) for x in places)

    for start in _far_starts(request, modes[0]):
        end = rough_run(request, start).final
        if is_known(end):
            continue
        # Long implicit steps can come to rest on a saddle, which a push does not return to.
        run = rough_run(request, end + _PUSH_BACK * (modes[0] - end))
        if run.at_rest and request.allows(run.final / law.omega) and not is_known(run.final):
            modes.append(run.final)
    if len(modes) == 1:
        return ""
    places = describe_points(request.process, np.array(modes) / law.omega)
    return (
        f"The theory gives one mode of {len(modes)}, since it leaves out the noise that carries "
        f"the population between them. They are near {places}. To ask for the first alone, give "
        "within=."
    )


def _far_starts(request: Request, mean: np.ndarray) -> list[np.ndarray]:
    """Counts with much of some species and little of the others, and the same conserved totals."""
    process, size = request.process, len(mean)
    origin = mean if request.x0 is None else (mean + request.x0 * process.omega) / 2
    can_fire = find_closed_sets(process, 0 * origin, HUGE * (origin > 0), True).can_fire[0]
    jumps = np.unique(process.stoichiometry[can_fire], axis=0)
    # Unequal heights keep the starts off any line of symmetry.
    far = FAR_START * (origin.max() + process.omega) * np.linspace(1, 2, size)
    if size <= FEW_SPECIES:
        raised = np.eye(size, dtype=bool)
    else:
        raised = np.random.default_rng(0).random((FEW_SPECIES, size)) < 0.5
    starts = []
    for signs in np.where([*raised, [False] * size, [True] * size], 1, -1):
        counts = origin
        for jump in np.tile(jumps, (_SWEEPS, 1)):
            way = jump * np.sign(signs @ jump)
            room = np.where(way > 0, far - counts, counts)[way != 0] / abs(way[way != 0])
            counts = counts + _NEARLY_ALL * room.min(initial=HUGE) * way
        starts.append(counts)
    return starts


def _misweighted_mode(request: Request, law: Distribution) -> str:
    """In words, a mode of one species that the theory gives far too much or too little weight."""
    process = request.process
    allowed = count_bounds(process.model, request.within)
    ends = allowed[allowed > 0].tolist()  # which hold no mode, since what reaches them is lost
    modes = [mode for mode in survey(process, allowed).modes.tolist() if mode not in ends]
    if len(modes) < 2:
        return ""
    n = np.linspace(modes[0], modes[-1], _WKB_POINTS)
    slopes = _wkb_slopes(request, n)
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


def _wkb_slopes(request: Request, n: np.ndarray) -> np.ndarray:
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
