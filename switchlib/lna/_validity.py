"""The check on every answer of the theory: an estimate of its distance from the true law.

`_galerkin` finds the error where the theory has probability. It cannot see what the process is
slow to reach, or never reaches. So we also ask whether a species dies out in the end or skips some
counts, and for one species, what weight the WKB approximation gives to each mode.

References
----------
Assaf and Meerson (2017), Journal of Physics A 50, 263001.
"""

import numpy as np

from switchlib._analysis.conservation import basis
from switchlib._analysis.drift import survey
from switchlib._common import GOLDEN, HUGE
from switchlib._common.checks import warn
from switchlib.distribution import Distribution
from switchlib.distribution._joint import Cloud
from switchlib.distribution._marginals import components_of
from switchlib.lna._galerkin import Correction, corrections
from switchlib.model._arguments import Request, count_bounds
from switchlib.model._intervals import find_closed_sets
from switchlib.model._process import TRACE

#: Halfway, by ratio, from a distance of 0.01, which needs no warning, to one of 0.04, which does.
_MAX_DISTANCE = 0.02
#: A variance is mentioned if it is off by this share.
_NOTABLE_VARIANCE = 0.03
#: The conditioned theory follows every switch, and can afford rates that are this far apart.
_MAX_STIFFNESS = 3e3
#: A valley parts two modes if the logarithm of the density falls by this much from both.
_DEEP = 1.0
#: WKB gives only the exponent of a mode's weight, which may therefore be off by this factor.
_PREFACTOR = 8
#: The counts at which its slope is found, and the halvings that give that four digits.
_WKB_POINTS, _WKB_BISECTIONS = 64, 18
#: That logarithm is resolved to the first of these, and its slope is at most the second.
_WKB_RESOLUTION, _STEEPEST = 0.01, 5.0
#: The phases of a period at which a reaction is asked whether it can fire.
_PHASES = 30
_EXACT = (
    "sw.master.stationary is exact, and so is sw.ssa.stationary where that has too many states."
)


class AccuracyWarning(UserWarning):
    """The theory's answer is probably more than 0.02 from the true law, in total variation."""


def checked(
    request: Request, law: Distribution, cloud: Cloud | None = None, theory: str = "the paper's"
) -> Distribution:
    """The same `law`, after a warning to the caller of a public function if it is too far off.

    `theory` may also be "conditioned", or "fast" or "slow" for a limit of switching.
    """
    problem = _extinction(request, law) or _parity(request, law) or _distant_mode(request, law)
    if not problem:
        found = corrections(request, law, cloud)
        name, worst = max(zip(law.species, found, strict=True), key=lambda pair: pair[1].distance)
        if worst.distance > _MAX_DISTANCE:
            problem = f"{_describe(name, worst)} {_cause(request, law, worst.distance, theory)}"
    if problem:
        warn(f"{problem} {_EXACT}", AccuracyWarning)
    return law


def _describe(name: str, correction: Correction) -> str:
    counts, before, after, _ = correction
    own, true = (np.cov(counts, aweights=p.clip(0), ddof=0) for p in (before, after))
    text = f"The theory is roughly {correction.distance:.2f} from the true law in total variation"
    if not abs(own - true) > _NOTABLE_VARIANCE * true > 0:
        return f"{text}, for {name}."
    return (
        f"{text}, and makes the variance of {name} too {'large' if own > true else 'small'}, by "
        f"roughly {abs(own / true - 1):.0%}."
    )


def _cause(request: Request, law: Distribution, distance: float, theory: str) -> str:
    """What the theory leaves out of this model, and any remedy short of an exact solver."""
    process = request.process
    if 2 * law.sampling_error > distance:
        return "Much of that is sampling error, which a longer duration= lowers."
    if theory in ("fast", "slow"):
        return f"It needs {theory}er switching or more molecules. sw.lna.stationary takes any rate."
    cause = "It assumes many molecules, and rates that are linear across their noise"
    cause += ", which a step is not." if process.network.steps else "."
    if theory == "conditioned" or not process.network.has_feedback:
        return cause
    cause = f"It lets no noise act on the switching. {cause}"
    mean = np.atleast_1d(law.mean()) * process.omega + 1
    rates = process.usable_rates(process.network.propensities, mean)
    turnover = np.einsum("e,ec,ecs->s", law.occupancy, rates, abs(process.stoichiometry)) / mean
    speeds = np.append(turnover, rates[process.switches])
    if process.network.steps or speeds.max() > _MAX_STIFFNESS * speeds[speeds > 0].min():
        return cause
    return f'{cause} Use method="conditioned", which assumes less.'


def _extinction(request: Request, law: Distribution) -> str:
    """In words, a species that the theory keeps though it can be lost and is never made afresh."""
    process, alone = request.process, np.eye(len(law.species), dtype=bool)
    mean = np.reshape(law.mean(), (-1, 1)) * process.omega
    times = np.linspace(0, request.period or 0, _PHASES if request.period else 1)

    def can_change(counts: np.ndarray, sign: int) -> np.ndarray:
        """By (species, point), at `counts` by the same."""
        rates = process.usable_rates(process.network.propensities, counts[..., None], times)
        return np.einsum("ecs,ecp->sp", sign * process.stoichiometry > 0, rates.any(axis=-1))

    present = (np.ceil(mean) + process.network.max_reactants) * (mean > TRACE)
    lasts = can_change(present * ~alone, 1).diagonal()
    if len(alone) > 1:  # several may make each other, and die out together
        held = basis(process.stoichiometry).laws.any(axis=0) | (request.allowed[0] > 0)
        highest = HUGE * (held & (mean[:, 0] > TRACE))
        lasts = lasts & (find_closed_sets(process, 0 * highest, highest, True).high[0] > 0)
    doomed = ~lasts & (request.allowed[0] == 0) & (mean[:, 0] > _MAX_DISTANCE)
    if doomed.any():  # unless, as with 2 A -> A, the last one cannot be lost
        doomed &= can_change(np.where(alone, 1, present), -1).diagonal()
    if not doomed.any():
        return ""
    name, half = law.species[np.argmax(doomed)], 0.5 / law.omega
    text = f"{name} dies out in the end, and the theory gives the law before that."
    if components_of(law.marginal(name))[0].min() < half:  # no range holds the mode
        return text
    return f"{text} To ask for that law, give within={{{name!r}: ({half:.2g}, float('inf'))}}."


def _parity(request: Request, law: Distribution) -> str:
    """In words, a species that keeps to every second count, or to fewer."""
    strides = np.gcd.reduce(request.process.stoichiometry.reshape(-1, len(law.species)))
    for name, stride in zip(law.species, strides, strict=True):
        if stride > 1:
            return f"{name} changes only by multiples of {stride}, and the theory takes any count."
    return ""


def _distant_mode(request: Request, law: Distribution) -> str:
    """In words, a mode of one species that the theory gives far too much or too little weight."""
    process = request.process
    if len(law.species) > 1 or request.period:
        return ""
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
    if not (higher > np.maximum(_MAX_DISTANCE, _PREFACTOR * lower)).any():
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
