"""Refuse the theory where noise can end the process somewhere else than the flow does.

A *trap* is a set of species that only make each other, such as the infected of an epidemic. Once
all are absent, they stay so. A branching process whose total has the mean m and the variance v has
died out with a chance of about exp(−2m²/v). The linear noise gives m and v all along the way from
the start. A trap that it reaches does no harm if the flow ends in the same place without it, as
when an epidemic is nearly over.

References
----------
Feller (1951), Proceedings of the Second Berkeley Symposium, 227.
"""

import math

import numpy as np

from switchlib._analysis.rate_equations import ROUGHLY
from switchlib._common import HUGE
from switchlib.distribution import Distribution
from switchlib.lna._approach import Approach, rough_run
from switchlib.model._arguments import Request
from switchlib.model._intervals import find_closed_sets
from switchlib.model._process import Process

#: A smaller chance of dying out moves the law by less than is worth a warning.
MAX_CHANCE = 0.01
#: The ratio m²/v at which the chance is that.
_DECISIVE_RATIO = -math.log(MAX_CHANCE) / 2
#: The linear noise needs a higher one. Crowding damps it, but not the paths that are dying out.
_SAFE_RATIO = 1.4 * _DECISIVE_RATIO


def absorbed(name: str, remedy: str = "") -> ValueError:
    return ValueError(
        f"The theory does not apply: its noise reaches {name} = 0, from where the process ends "
        f"elsewhere than the flow does. {remedy}sw.master.stationary gives every outcome with its "
        "chance, and so does sw.ssa.stationary where that has too many states."
    )


def has_traps(process: Process) -> bool:
    """Whether something is made, but not from nothing. If not, no trap can matter."""
    empty = np.zeros(len(process.species))
    from_nothing = find_closed_sets(process, empty, empty, True).high[0] > 0
    return bool((process.stoichiometry[..., ~from_nothing] > 0).any())


def require_safe_approach(approach: Approach, law: Distribution) -> None:
    """Refuse a start from which the noise reaches a trap that matters."""
    request = approach.request
    scarce = _reaches_zero(approach, np.eye(len(law.species)))
    for mask in np.unique(scarce, axis=0):
        for name, trap in _traps(request, mask).items():
            reached = _reaches_zero(approach, trap[None])[:, 0]
            if _matters(request, law, trap, approach.counts, reached):
                raise absorbed(name, "It needs a start with more of them, or a larger omega. ")
    _require_decisive(approach)


@np.errstate(all="ignore")
def _reaches_zero(approach: Approach, weights: np.ndarray) -> np.ndarray:
    """Whether the noise of some totals does, by (step, total). `weights` has a row for each."""
    totals = approach.counts @ weights.T
    variances = np.sum(weights @ approach.noise.covariances * weights, axis=2)
    return ~(totals**2 > _SAFE_RATIO * variances)  # as it does where it has outgrown the floats


def _matters(
    request: Request, law: Distribution, trap: np.ndarray, counts: np.ndarray, reached: np.ndarray
) -> bool:
    """Whether the process ends elsewhere if it falls into a trap, at a step where it can."""
    if np.atleast_1d(law.mean()) @ trap * law.omega > MAX_CHANCE:
        return bool(reached.any())
    # The flow loses them too, so only a wave that is still to come can be missed.
    total = counts @ trap
    highest_later = np.maximum.accumulate(total[::-1])[::-1]
    early = reached & (highest_later > np.maximum((1 + ROUGHLY) * total, MAX_CHANCE))
    if not early.any():
        return False
    first = counts[np.argmax(early)]
    with_them = rough_run(request, first).final
    without = rough_run(request, first * ~trap).final
    return not np.allclose(without, with_them, ROUGHLY, 1 + first @ trap)


def _traps(request: Request, scarce: np.ndarray) -> dict[str, np.ndarray]:
    """For each species that makes itself, a mask of those that could bring it back.

    It is left out unless all of them are `scarce`, and neither `within` nor a total keeps one.
    """
    process, size = request.process, len(scarce)
    # The first box has none of the scarce species, and each other one has one of them.
    boxes = HUGE * (~scarce | np.eye(size + 1, size, -1, bool))
    sets = find_closed_sets(process, 0 * boxes, boxes, True)
    lost, revived = sets.high[0] == 0, sets.high[1:] > 0
    traps = {}
    for species in np.flatnonzero(lost):
        trap = revived[:, species]
        makes_itself = (process.stoichiometry[sets.can_fire[1 + species], species] > 0).any()
        if makes_itself and not request.allowed[0, trap].any():
            jumps = process.stoichiometry[..., trap].reshape(-1, trap.sum())
            if np.linalg.matrix_rank(jumps) == trap.sum():
                traps[process.species[species]] = trap
    return traps


def _require_decisive(approach: Approach) -> None:
    """Refuse a species that takes over, and so stops the process, by too slight an advantage.

    The flow stops before the linear noise has spread, whereas a path that goes the other way has
    all the time it needs. So this is the gambler's ruin, in which m²/v is n₀ ∫v dt / ∫w dt.
    """
    request, process, final = approach.request, approach.process, approach.run.final
    rates = process.usable_rates(process.network.propensities, np.round(final))
    changing = process.stoichiometry[rates > 0].any(axis=0)
    gain = final - approach.start
    for species in np.flatnonzero(~changing & (gain > 1)):
        name, alone = process.species[species], np.arange(len(final)) == species
        if name in _traps(request, alone):
            under_way = abs(approach.counts[:, species] - final[species]) > 0.5
            variance = approach.noise.gains[under_way, species, species].sum()
            if approach.start[species] * gain[species] < _DECISIVE_RATIO * variance:
                raise absorbed(name, "Its advantage is too slight for so few. ")
