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
from switchlib.model._closed_sets import can_be_present, find_closed_sets
from switchlib.model._process import Process
from switchlib.pdmp._modes import fixed_points
from switchlib.pdmp._paths.integrator import describe_points

#: A smaller chance of dying out moves the law by less than is worth a warning.
MAX_CHANCE = 0.01
#: The ratio m²/v at which the chance is that.
_DECISIVE_RATIO = -math.log(MAX_CHANCE) / 2
#: The linear noise must keep to a higher ratio. Crowding lowers its variance, but does nothing for
#: the paths that are dying out, so it makes the chance look too small.
_SAFE_RATIO = 1.4 * _DECISIVE_RATIO
#: A Gaussian lies beyond this many standard deviations with that chance.
_REACH = NormalDist().inv_cdf(1 - MAX_CHANCE)
#: The steps of the approach at which a divide is looked for.
_STEPS_TRIED = 16
#: The counts at which the gambler's ruin of one species is summed.
_RUIN_POINTS = 512


class Trap(NamedTuple):
    """A species that cannot return once it is absent, along with all that could bring it back."""

    name: str
    members: np.ndarray  # a mask of those species
    grows: bool  # whether the species leads to more of itself


def absorbed(place: str, remedy: str = "") -> ValueError:
    """The refusal of a theory whose noise reaches a `place` that the process never leaves."""
    return ValueError(
        f"The theory does not apply: its noise reaches {place}, from where the process "
        f"ends elsewhere than the flow does. {remedy}sw.master.stationary gives every outcome with "
        "its chance, and so does sw.ssa.stationary where that has too many states."
    )


def has_traps(process: Process) -> bool:
    """Whether some species is made, but not from nothing. If none is, no trap can matter."""
    nothing = np.zeros(len(process.species))
    needs_others = ~can_be_present(process, nothing)
    return bool((process.stoichiometry[..., needs_others] > 0).any())


def require_safe_approach(approach: Approach, law: Distribution) -> None:
    """Refuse a start from which the noise reaches a trap that matters."""
    each_alone = np.eye(len(law.species))
    scarce_by_step = _reaches_zero(approach, each_alone)
    for scarce in np.unique(scarce_by_step, axis=0):
        for trap in _traps(approach.request, scarce):
            reached = _reaches_zero(approach, trap.members[None]).ravel()
            if reached.any() and _matters(approach, law, trap, reached):
                raise absorbed(f"{trap.name} = 0", "It needs more of them, or a larger omega. ")
    _require_decisive(approach)


@np.errstate(all="ignore")
def _reaches_zero(approach: Approach, weights: np.ndarray) -> np.ndarray:
    """Whether noise can take a total to zero, by (step, total). `weights` has a row for each."""
    totals = approach.counts @ weights.T
    variances = np.sum(weights @ approach.noise.covariances * weights, axis=2)
    # A variance that has outgrown the floats may be NaN, which is not safe either.
    is_safe = totals**2 > _SAFE_RATIO * variances
    return ~is_safe


def _matters(approach: Approach, law: Distribution, trap: Trap, reached: np.ndarray) -> bool:
    """Whether the process ends elsewhere if it falls into a trap, at a step that `reached` it."""
    request = approach.request

    def end_without_them(counts: np.ndarray) -> np.ndarray:
        return rough_run(request, np.where(trap.members, 0, counts)).final

    mean = np.atleast_1d(law.mean()) * law.omega
    survives = mean @ trap.members > MAX_CHANCE
    if survives and trap.grows:
        return True
    if survives:
        # The members are only used up. To lose the last of them matters if a rival, which the flow
        # would have ended, then outlives them.
        without = end_without_them(approach.counts[np.argmax(reached)])
        return bool((without[mean == 0] > 1).any())

    # The flow loses them too, so only a wave that is still to come can be missed.
    total = approach.counts @ trap.members
    highest_later = np.maximum.accumulate(total[::-1])[::-1]
    will_rise = highest_later > np.maximum((1 + ROUGHLY) * total, MAX_CHANCE)
    before_a_wave = reached & will_rise
    if not (trap.grows and before_a_wave.any()):
        return False
    counts = approach.counts[np.argmax(before_a_wave)]
    with_them = rough_run(request, counts).final
    removed = counts @ trap.members
    return not np.allclose(end_without_them(counts), with_them, rtol=ROUGHLY, atol=1 + removed)


def _traps(request: Request, scarce: np.ndarray) -> Iterator[Trap]:
    """Those among the `scarce` species that can be emptied, within the range that was asked for."""
    process = request.process
    size = len(scarce)
    lowest, _ = request.allowed
    # See what the reactions can make from several boxes of counts. The first has any amount of the
    # plentiful species, and none of the scarce ones. Each later box adds one species to those.
    is_present = np.vstack([~scarce, ~scarce | np.eye(size, dtype=bool)])
    highest = np.where(is_present, HUGE, 0)
    sets = find_closed_sets(process, np.zeros_like(highest), highest, True)
    stays_absent = sets.high[0] == 0
    brings_back = sets.high[1:] > 0  # by (species added, species made)
    can_fire = sets.can_fire[1:]  # by (species added, environment, channel)
    for species in np.flatnonzero(stays_absent):
        members = brings_back[:, species]
        if _can_be_emptied(process, members) and not lowest[members].any():
            changes = process.stoichiometry[can_fire[species], species]
            yield Trap(process.species[species], members, grows=bool((changes > 0).any()))


def _can_be_emptied(process: Process, members: np.ndarray) -> bool:
    """Whether the reactions, whatever their rates, can remove all the `members`."""
    jumps = process.stoichiometry[..., members].reshape(-1, members.sum())
    if np.linalg.matrix_rank(jumps) < members.sum():  # a total of them is conserved
        return False
    channels = process.network.all_channels
    names = list(compress(process.species, members))
    # These are by (channel, member), for a channel that fires with just the reactants it needs.
    taken = np.array([[channel.reactants[name] for name in names] for channel in channels])
    change = np.array([channel.change for channel in channels])[:, members]
    left = taken + change
    takes_last = (taken > 0) & (left == 0)  # as 2 A → A does not
    each_can_go = takes_last.any(axis=0).all()
    leaves_none = ~left.any(axis=1)
    return bool(each_can_go and takes_last[leaves_none].any())


def _require_decisive(approach: Approach) -> None:
    """Refuse a species that takes over, and so stops the process, by too slight an advantage.

    The flow stops before the linear noise has spread, whereas a path that goes the other way has
    all the time it needs. So this is the gambler's ruin, in which m²/v is n₀ ∫v dt / ∫w dt: the
    count at the start, times its gain, over the variance of all its jumps on the way.
    """
    final = approach.run.final
    gain = final - approach.start
    for species in np.flatnonzero(approach.stopped & (gain > 1)):
        only_this = np.arange(len(final)) == species
        for trap in _traps(approach.request, only_this):
            under_way = abs(approach.counts[:, species] - final[species]) > 0.5
            variance = approach.noise.gains[under_way, species, species].sum()
            if approach.start[species] * gain[species] < _DECISIVE_RATIO * variance:
                raise absorbed(f"{trap.name} = 0", "Its advantage is too slight for so few. ")


def require_one_outcome(approach: Approach) -> None:
    """Refuse a start so near a divide that noise can carry it to another place where all stops."""
    request = approach.request
    process = approach.process
    end = approach.run.final
    for counts in _displaced(approach):
        if (counts < 0).any():  # which is a matter for the traps
            continue
        other = rough_run(request, counts, goals=[end]).final
        is_another = np.isfinite(other).all() and not is_close(other, end)
        if is_another and stopped_at(process, other).all():
            x = other / process.omega
            if request.allows(x):
                raise absorbed(describe_points(process, x.round(6)))


def _displaced(approach: Approach) -> Iterator[np.ndarray]:
    """The counts at some steps, moved both ways as far as the longest axis of their noise."""
    steps = np.linspace(0, len(approach.counts) - 1, _STEPS_TRIED).astype(int)
    for step in np.unique(steps):
        covariance = np.nan_to_num(approach.noise.covariances[step])
        variances, axes = np.linalg.eigh(covariance)  # in ascending order
        reach = _REACH * np.sqrt(abs(variances[-1])) * axes[:, -1]
        yield approach.counts[step] + reach
        yield approach.counts[step] - reach


def require_no_other_end(request: Request, law: Distribution) -> None:
    """Refuse one species that noise can carry against the flow, up to a count where it stops.

    A Moran process that is written with one type has such a count. The type that is left out has
    died out there, but is no species, and so is not among the traps.
    """
    process = request.process
    assert request.x0 is not None
    (start,) = request.x0
    end = law.mean()
    for phi, _ in fixed_points(process.model)[0]:  # those of the first environment
        if not (end < start < phi and request.allows([phi])):
            continue
        rates = process.usable_rates(process.network.rates, np.array([[start, phi]]))
        rate_at_start, rate_there = rates[~process.switches].sum(axis=0)
        if rate_there > ROUNDING * rate_at_start:  # the reactions go on there
            continue
        if _ruin_chance(request, start, end, phi) > MAX_CHANCE:
            raise absorbed(f"{law.species[0]} = {phi:g}")
        return


def _ruin_chance(request: Request, start: float, low: float, high: float) -> float:
    """The chance that one species reaches `high` before `low`, which is the gambler's ruin.

    With 1/ψ for the WKB law, it is ∫ψ from `low` to the start, over ∫ψ from `low` to `high`.
    """
    edges = np.linspace(low, high, _RUIN_POINTS + 1)
    n = (edges[1:] + edges[:-1]) / 2 * request.process.omega
    log_psi = -np.cumsum(wkb_slopes(request.process, n)) * (n[1] - n[0])
    psi = np.exp(log_psi - log_psi.max())
    integral = np.append(0, np.cumsum(psi))
    return np.interp(start, edges, integral) / integral[-1]
