"""Refuse the theory where noise can end the process somewhere else than the flow does.

A *trap* is a set of species that nothing else makes, such as the infected of an epidemic. Once
all are absent, they stay so. A branching process whose total has the mean m and the variance v has
died out with a chance of about exp(−2m²/v). The linear noise gives m and v all along the way from
the start. A trap that it reaches does no harm if the flow ends in the same place without it, as
when an epidemic is nearly over.

References
----------
Feller (1951), Proceedings of the Second Berkeley Symposium, 227.
"""

import math
from collections.abc import Iterator
from itertools import compress
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from switchlib._analysis.rate_equations import ROUGHLY, is_close
from switchlib._numerics.constants import HUGE, ROUNDING
from switchlib.distribution import Distribution
from switchlib.lna._accuracy.approach import Approach, rough_run, stopped_at
from switchlib.lna._accuracy.other_modes import wkb_slopes
from switchlib.model._arguments import Request
from switchlib.model._closed_sets import closed_set_from, find_closed_sets
from switchlib.model._process import Process
from switchlib.pdmp._modes import fixed_points
from switchlib.pdmp._paths.integrator import describe_points

#: A smaller chance of dying out moves the law by less than is worth a warning.
MAX_CHANCE = 0.01
#: The ratio m²/v at which the chance is that.
_DECISIVE_RATIO = -math.log(MAX_CHANCE) / 2
#: The linear noise needs a higher one. Crowding damps it, but not the paths that are dying out.
_SAFE_RATIO = 1.4 * _DECISIVE_RATIO
#: A Gaussian lies beyond this many standard deviations with that chance.
_REACH = NormalDist().inv_cdf(1 - MAX_CHANCE)
#: The steps of the approach at which a divide is looked for.
_STEPS_TRIED = 16
#: The counts at which the gambler's ruin of one species is summed.
_RUIN_POINTS = 512


class Trap(NamedTuple):
    """A species, with a mask of those that could bring it back, and whether it makes itself."""

    name: str
    members: np.ndarray
    grows: bool


def absorbed(place: str, remedy: str = "") -> ValueError:
    """The refusal of a theory whose noise reaches a `place` that the process never leaves."""
    return ValueError(
        f"The theory does not apply: its noise reaches {place}, from where the process "
        f"ends elsewhere than the flow does. {remedy}sw.master.stationary gives every outcome with "
        "its chance, and so does sw.ssa.stationary where that has too many states."
    )


def has_traps(process: Process) -> bool:
    """Whether something is made, but not from nothing. If not, no trap can matter."""
    empty = np.zeros(len(process.species))
    from_nothing = closed_set_from(process, empty).high[0] > 0
    return bool((process.stoichiometry[..., ~from_nothing] > 0).any())


def require_safe_approach(approach: Approach, law: Distribution) -> None:
    """Refuse a start from which the noise reaches a trap that matters."""
    request = approach.request
    scarce = _reaches_zero(approach, np.eye(len(law.species)))
    for mask in np.unique(scarce, axis=0):
        for trap in _traps(request, mask):
            reached = _reaches_zero(approach, trap.members[None])[:, 0]
            if reached.any() and _matters(request, law, trap, approach.counts, reached):
                raise absorbed(f"{trap.name} = 0", "It needs more of them, or a larger omega. ")
    _require_decisive(approach)


@np.errstate(all="ignore")
def _reaches_zero(approach: Approach, weights: np.ndarray) -> np.ndarray:
    """Whether the noise of some totals does, by (step, total). `weights` has a row for each."""
    totals = approach.counts @ weights.T
    variances = np.sum(weights @ approach.noise.covariances * weights, axis=2)
    return ~(totals**2 > _SAFE_RATIO * variances)  # as it does where it has outgrown the floats


def _matters(
    request: Request, law: Distribution, trap: Trap, counts: np.ndarray, reached: np.ndarray
) -> bool:
    """Whether the process ends elsewhere if it falls into a trap, at a step where it can."""
    mean = np.atleast_1d(law.mean()) * law.omega
    survives = mean @ trap.members > MAX_CHANCE
    if survives and trap.grows:
        return True
    if survives:  # the last of what is only used up matters if a rival then outlives it
        without = rough_run(request, counts[np.argmax(reached)] * ~trap.members).final
        return bool((without[mean == 0] > 1).any())
    # The flow loses them too, so only a wave that is still to come can be missed.
    total = counts @ trap.members
    highest_later = np.maximum.accumulate(total[::-1])[::-1]
    early = reached & (highest_later > np.maximum((1 + ROUGHLY) * total, MAX_CHANCE))
    if not (trap.grows and early.any()):
        return False
    first = counts[np.argmax(early)]
    with_them = rough_run(request, first).final
    without = rough_run(request, first * ~trap.members).final
    return not np.allclose(without, with_them, ROUGHLY, 1 + first @ trap.members)


def _traps(request: Request, scarce: np.ndarray) -> Iterator[Trap]:
    """Those among the `scarce` species that can be emptied, within the range that was asked for."""
    process, size = request.process, len(scarce)
    # The first box has none of the scarce species, and each other one has one of them.
    boxes = HUGE * (~scarce | np.eye(size + 1, size, -1, bool))
    sets = find_closed_sets(process, 0 * boxes, boxes, True)
    lost, revived = sets.high[0] == 0, sets.high[1:] > 0
    for species in np.flatnonzero(lost):
        members = revived[:, species]
        if _can_be_emptied(process, members) and not request.allowed[0, members].any():
            grows = (process.stoichiometry[sets.can_fire[1 + species], species] > 0).any()
            yield Trap(process.species[species], members, bool(grows))


def _can_be_emptied(process: Process, members: np.ndarray) -> bool:
    """Whether no total keeps one, and reactions can take the last of each and the last of all."""
    jumps = process.stoichiometry[..., members].reshape(-1, members.sum())
    if np.linalg.matrix_rank(jumps) < members.sum():
        return False
    channels, names = process.network.all_channels, list(compress(process.species, members))
    taken = np.array([[channel.reactants[name] for name in names] for channel in channels])
    left = taken + np.array([channel.change for channel in channels])[:, members]
    takes_last = (taken > 0) & (left == 0)  # as 2 A → A does not
    return bool(takes_last.any(axis=0).all() and takes_last[~left.any(axis=1)].any())


def _require_decisive(approach: Approach) -> None:
    """Refuse a species that takes over, and so stops the process, by too slight an advantage.

    The flow stops before the linear noise has spread, whereas a path that goes the other way has
    all the time it needs. So this is the gambler's ruin, in which m²/v is n₀ ∫v dt / ∫w dt.
    """
    request, final = approach.request, approach.run.final
    gain = final - approach.start
    for species in np.flatnonzero(approach.stopped & (gain > 1)):
        for trap in _traps(request, np.arange(len(final)) == species):
            under_way = abs(approach.counts[:, species] - final[species]) > 0.5
            variance = approach.noise.gains[under_way, species, species].sum()
            if approach.start[species] * gain[species] < _DECISIVE_RATIO * variance:
                raise absorbed(f"{trap.name} = 0", "Its advantage is too slight for so few. ")


def require_one_outcome(approach: Approach) -> None:
    """Refuse a start so near a divide that noise can carry it to another place where all stops.

    At some steps the counts are moved both ways along the longest axis of their noise, as far as
    it reaches, and the flow is followed from there.
    """
    request, end = approach.request, approach.run.final
    for step in np.unique(np.linspace(0, len(approach.counts) - 1, _STEPS_TRIED).astype(int)):
        variances, axes = np.linalg.eigh(np.nan_to_num(approach.noise.covariances[step]))
        reach = _REACH * np.sqrt(abs(variances[-1])) * axes[:, -1]
        for counts in approach.counts[step] + reach, approach.counts[step] - reach:
            if (counts < 0).any():  # which is a matter for the traps
                continue
            other = rough_run(request, counts, [end]).final
            is_another = np.isfinite(other).all() and not is_close(other, end)
            if is_another and stopped_at(request.process, other).all():
                x = other / request.process.omega
                if request.allows(x):
                    raise absorbed(describe_points(request.process, x.round(6)))


def require_no_other_end(request: Request, law: Distribution) -> None:
    """Refuse one species that noise can carry against the flow, up to a count where it stops.

    That is a trap of what the species leaves free, as in a Moran process that is written with one
    type. On a line the chance is the gambler's ruin, ∫ψ up to the start over ∫ψ up to that count,
    where 1/ψ is the WKB law.
    """
    process = request.process
    assert request.x0 is not None
    start, end = request.x0[0], law.mean()
    rests = [point.phi for point in next(iter(fixed_points(process.model).values()))]
    for rest in (phi for phi in rests if end < start < phi and request.allows([phi])):
        rates = process.usable_rates(process.network.rates, np.array([[start, rest]]))
        at_start, at_rest = rates[~process.switches].sum(axis=0)
        if at_rest > ROUNDING * at_start:
            continue
        edges = np.linspace(end, rest, _RUIN_POINTS + 1)
        n = (edges[1:] + edges[:-1]) / 2 * law.omega
        logs = -np.cumsum(wkb_slopes(request, n)) * (n[1] - n[0])
        ruin = np.append(0, np.cumsum(np.exp(logs - logs.max())))
        if np.interp(start, edges, ruin) > MAX_CHANCE * ruin[-1]:
            raise absorbed(f"{law.species[0]} = {rest:g}")
        return
