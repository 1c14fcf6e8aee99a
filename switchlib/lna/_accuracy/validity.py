"""The check on every answer of the theory, and the words of its warning."""

from typing import Literal, NamedTuple

import numpy as np

from switchlib._checks import warn
from switchlib.distribution import Distribution
from switchlib.distribution._joint import Cloud
from switchlib.lna._accuracy.absorption import (
    has_traps,
    require_no_other_end,
    require_one_outcome,
    require_safe_approach,
)
from switchlib.lna._accuracy.approach import Approach
from switchlib.lna._accuracy.galerkin import MAX_DISTANCE, Correction, corrections
from switchlib.lna._accuracy.other_modes import other_modes
from switchlib.lna._accuracy.support import extinction, skipped_counts
from switchlib.model._arguments import Request
from switchlib.model._process import Process

#: A variance is mentioned if it is off by this share.
_NOTABLE_VARIANCE = 0.03
#: The conditioned theory follows every switch, and can afford rates that are this far apart.
_MAX_STIFFNESS = 3e3
_EXACT = (
    "sw.master.stationary is exact, and so is sw.ssa.stationary where that has too many states."
)

#: The paper's theory, that with feedback, or the limit of fast or of slow switching.
Approximation = Literal["paper", "conditioned", "fast", "slow"]


class AccuracyWarning(UserWarning):
    """The theory's answer is probably more than 0.02 from the true law, in total variation."""


class _Error(NamedTuple):
    """The total variation between the theory and the true law of one species, and that in words."""

    distance: float
    sentence: str


def checked(
    request: Request,
    law: Distribution,
    cloud: Cloud | None = None,
    forgets: bool = True,
    theory: Approximation = "paper",
) -> Distribution:
    """The same `law`, after a warning if it is some way off, or a refusal if noise ends it.

    The `cloud` has the Gaussians of a law with several species or a period. A law `forgets` its
    start unless the flow stops on a line of fixed points. The `theory` decides only the advice.
    """
    # Can noise end the process somewhere else, on its way from the start?
    approach = None
    if request.x0 is not None:
        if has_traps(request.process) or not forgets:
            approach = Approach(request)
            require_safe_approach(approach, law)
            if forgets and approach.stopped.all():
                require_one_outcome(approach)
        if len(law.species) == 1 and not request.period and law.var() == 0:
            require_no_other_end(request, law)

    # Does the true law lie somewhere else? Each of these gives a sentence, or "" if all is well.
    problem = extinction(request, law) or other_modes(request, law) or skipped_counts(request, law)

    # If not, how far off is the theory?
    if not problem:
        if forgets or approach is None:
            error = _residual_error(request, law, cloud, np.arange(len(law.species)))
        else:
            error = _error_after_stopping(approach, law, cloud)
        if error.distance > MAX_DISTANCE:
            problem = f"{error.sentence} {_cause(request.process, law, error.distance, theory)}"

    if problem:
        warn(f"{problem} {_EXACT}", AccuracyWarning)
    return law


def _residual_error(
    request: Request, law: Distribution, cloud: Cloud | None, among: np.ndarray
) -> _Error:
    """The error of the worst species `among` some indices, by Galerkin's method."""
    found = corrections(request, law, cloud)
    worst = max(among, key=lambda species: found[species].distance)
    return _Error(found[worst].distance, _describe(law.species[worst], found[worst]))


def _error_after_stopping(approach: Approach, law: Distribution, cloud: Cloud | None) -> _Error:
    """The error of the worst species, where the flow stops on a line of fixed points.

    Once no reaction changes a species, any law of it is stationary and leaves no residual. So such
    a species is judged by the noise that it gathered on the way.
    """
    errors = []
    still_changing = np.flatnonzero(~approach.stopped)
    if len(still_changing):
        errors.append(_residual_error(approach.request, law, cloud, still_changing))
    varies = (law.mean() > 0) & (law.var() * law.omega**2 > MAX_DISTANCE)
    for species in np.flatnonzero(approach.stopped & varies).tolist():
        errors.append(_gathered_error(approach, species))
    return max(errors, default=_Error(0.0, ""))


def _gathered_error(approach: Approach, species: int) -> _Error:
    """The error of one species that has stopped, by Edgeworth's series.

    At the standard score u, the next order multiplies the Gaussian by 1 + c(u), where

        c(u) = shift × u + skewness × (u³ − 3u)/6.

    The total variation is half the Gaussian's average of |c|.
    """
    shift, skewness = approach.next_order(species)
    u = np.linspace(-5, 5, 101)
    change = shift * u + skewness * (u**3 - 3 * u) / 6
    gaussian = np.exp(-(u**2) / 2)
    distance = min(np.average(abs(change), weights=gaussian) / 2, 1)
    name = approach.process.species[species]
    return _Error(distance, f"{_roughly(distance)}, for {name}.")


def _roughly(distance: float) -> str:
    return f"The theory is roughly {distance:.2f} from the true law in total variation"


def _describe(name: str, correction: Correction) -> str:
    """A sentence on the distance of one species, and on its variance if that is notably off."""
    own = np.cov(correction.counts, aweights=correction.before.clip(0), ddof=0)
    true = np.cov(correction.counts, aweights=correction.after.clip(0), ddof=0)
    text = _roughly(correction.distance)
    if not abs(own - true) > _NOTABLE_VARIANCE * true > 0:
        return f"{text}, for {name}."
    direction = "large" if own > true else "small"
    excess = abs(own / true - 1)
    return f"{text}, and makes the variance of {name} too {direction}, by roughly {excess:.0%}."


def _cause(process: Process, law: Distribution, distance: float, theory: Approximation) -> str:
    """What the theory leaves out of this model, and any remedy short of an exact solver."""
    if 2 * law.sampling_error > distance:
        return "Much of that is sampling error, which a longer duration= lowers."
    if theory in ("fast", "slow"):
        return f"It needs {theory}er switching or more molecules. sw.lna.stationary takes any rate."
    cause = "It assumes many molecules, and rates that are linear across their noise"
    if process.network.steps:
        cause += ", which a step is not"
    if theory == "conditioned" or not process.network.has_feedback:
        return f"{cause}."
    cause = f"It lets no noise act on the switching. {cause}."
    if process.network.steps or _is_stiff(process, law):
        return cause
    return f'{cause} Use method="conditioned", which assumes less.'


def _is_stiff(process: Process, law: Distribution) -> bool:
    """Whether the rates of turnover and of switching lie too far apart to follow every switch."""
    counts = np.atleast_1d(law.mean()) * process.omega + 1
    rates = process.usable_rates(process.network.propensities, counts)
    flux = np.einsum("e,ec,ecs->s", law.occupancy, rates, abs(process.stoichiometry))
    speeds = np.append(flux / counts, rates[process.switches])
    return speeds.max() > _MAX_STIFFNESS * speeds[speeds > 0].min()
