"""The check on every answer of the theory: an estimate of its distance from the true law.

`_galerkin` finds the error where the theory has probability. It cannot see what the process is
slow to reach, or never reaches. So we also ask whether a species dies out or skips some counts,
and whether there are `_other_modes`. `_absorption` looks at the `_approach` from the start.
"""

from itertools import compress

import numpy as np

from switchlib._analysis.conservation import basis
from switchlib._checks import warn
from switchlib.distribution import Distribution
from switchlib.distribution._joint import Cloud
from switchlib.distribution._marginals import components_of
from switchlib.lna._accuracy.absorption import (
    MAX_CHANCE,
    absorbed,
    has_traps,
    require_no_other_end,
    require_one_outcome,
    require_safe_approach,
)
from switchlib.lna._accuracy.approach import Approach, phases_of
from switchlib.lna._accuracy.galerkin import MAX_DISTANCE, Correction, corrections
from switchlib.lna._accuracy.other_modes import other_modes
from switchlib.model._arguments import Request
from switchlib.model._closed_sets import closed_set_from
from switchlib.model._network import TRACE

#: A variance is mentioned if it is off by this share.
_NOTABLE_VARIANCE = 0.03
#: The conditioned theory follows every switch, and can afford rates that are this far apart.
_MAX_STIFFNESS = 3e3
_EXACT = (
    "sw.master.stationary is exact, and so is sw.ssa.stationary where that has too many states."
)


class AccuracyWarning(UserWarning):
    """The theory's answer is probably more than 0.02 from the true law, in total variation."""


def checked(
    request: Request,
    law: Distribution,
    cloud: Cloud | None = None,
    forgets: bool = True,
    theory: str = "the paper's",
) -> Distribution:
    """The same `law`, after a warning if it is some way off, or a refusal if noise ends it.

    Unless it `forgets`, it is that of a flow which stops on a line of fixed points. `theory` may
    also be "conditioned", or "fast" or "slow" for a limit of switching.
    """
    approach = None
    if request.x0 is not None and (has_traps(request.process) or not forgets):
        approach = Approach(request)
        require_safe_approach(approach, law)
        if forgets and approach.stopped.all():
            require_one_outcome(approach)
    if request.x0 is not None and len(law.species) == 1 and not (request.period or law.var()):
        require_no_other_end(request, law)
    problem = _extinction(request, law) or other_modes(request, law) or _parity(request, law)
    if not problem:
        distance, sentence = _worst_error(request, law, cloud, None if forgets else approach)
        if distance > MAX_DISTANCE:
            problem = f"{sentence} {_cause(request, law, distance, theory)}"
    if problem:
        warn(f"{problem} {_EXACT}", AccuracyWarning)
    return law


def _worst_error(
    request: Request, law: Distribution, cloud: Cloud | None, approach: Approach | None
) -> tuple[float, str]:
    """The distance of the worst species, and a sentence on it.

    Any law of a species that has stopped has no residual, so those are judged by their `approach`.
    """
    if approach is None:
        return _residual_error(request, law, cloud, np.ones(len(law.species), bool))
    errors = []
    if not approach.stopped.all():
        errors.append(_residual_error(request, law, cloud, ~approach.stopped))
    varies = (law.mean() > 0) & (law.var() * law.omega**2 > MAX_DISTANCE)
    for species in np.flatnonzero(approach.stopped & varies).tolist():
        errors.append(_gathered_error(approach, species))
    return max(errors, default=(0.0, ""))


def _residual_error(
    request: Request, law: Distribution, cloud: Cloud | None, chosen: np.ndarray
) -> tuple[float, str]:
    """The distance of the worst chosen species by Galerkin's method, with a sentence on it."""
    found = zip(law.species, corrections(request, law, cloud), strict=True)
    name, worst = max(compress(found, chosen), key=lambda pair: pair[1].distance)
    return worst.distance, _describe(name, worst)


def _gathered_error(approach: Approach, species: int) -> tuple[float, str]:
    """The same for one species that has stopped, by Edgeworth's series."""
    shift, skewness = approach.next_order(species)
    u = np.linspace(-5, 5, 101)
    change = shift * u + skewness * (u**3 - 3 * u) / 6
    distance = min(np.average(abs(change), weights=np.exp(-(u**2) / 2)) / 2, 1)
    return distance, f"{_roughly(distance)}, for {approach.process.species[species]}."


def _roughly(distance: float) -> str:
    return f"The theory is roughly {distance:.2f} from the true law in total variation"


def _describe(name: str, correction: Correction) -> str:
    counts, before, after, _ = correction
    own, true = (np.cov(counts, aweights=p.clip(0), ddof=0) for p in (before, after))
    text = _roughly(correction.distance)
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
    times = phases_of(request)

    def can_change(counts: np.ndarray, sign: int) -> np.ndarray:
        """By (species, point), at `counts` by the same."""
        rates = process.usable_rates(process.network.propensities, counts[..., None], times)
        return np.einsum("ecs,ecp->sp", sign * process.stoichiometry > 0, rates.any(axis=-1))

    present = (np.ceil(mean) + process.network.max_reactants) * (mean > TRACE)
    lasts = can_change(present * ~alone, 1).diagonal()
    if len(alone) > 1:  # several may make each other, and die out together
        held = basis(process.stoichiometry).laws.any(axis=0) | (request.allowed[0] > 0)
        sure_to_stay = held & (mean[:, 0] > TRACE)
        lasts = lasts & (closed_set_from(process, sure_to_stay).high[0] > 0)
    doomed = ~lasts & (request.allowed[0] == 0) & (mean[:, 0] > MAX_DISTANCE)
    if doomed.any():  # unless, as with 2 A -> A, the last one cannot be lost
        doomed &= can_change(np.where(alone, 1, present), -1).diagonal()
    if not doomed.any():
        return ""
    name, half = law.species[np.argmax(doomed)], 0.5 / law.omega
    if law.marginal(name).cdf(half) > MAX_CHANCE:
        raise absorbed(f"{name} = 0")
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
