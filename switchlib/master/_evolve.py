"""The exact law at given times, and the chance of not yet having reached a threshold."""

import numpy as np
from numpy.typing import ArrayLike

from switchlib._checks import output_times
from switchlib._limits import require
from switchlib._numerics.constants import LAST_DIGITS
from switchlib.distribution import Distribution
from switchlib.master._fsp.first_passage import set_up_race
from switchlib.master._fsp.projection import FSPProblem
from switchlib.master._fsp.transient import TransientSolver, first_projection, initial_bulk
from switchlib.master._fsp.truncation import SMALL_LINE
from switchlib.master._integrators.integrator import STEP_ERROR, Accuracy
from switchlib.master._state_space import StateSpace
from switchlib.model import Model
from switchlib.model._arguments import Environment0, Start
from switchlib.model._process import Process

#: About a second of uniformisation, which is worth spending on exact tails.
_AFFORDABLE = 1e9
#: A survival probability above this is known well enough from errors that are bounded in total.
_COMMON = 1e-3
#: A rarer one is computed ever more finely, until two results agree to this share of their size.
_SURVIVAL_AGREEMENT = 1e-6
#: Each time, the error of a step shrinks by this factor, down to where rounding takes over.
_REFINEMENT = 30
#: Survival probabilities below this are returned as they come, since their tails underflow.
_RAREST = 1e-270


def evolve(
    model: Model, times: ArrayLike, *, x0: Start | Distribution, environment0: Environment0 = None
) -> list[Distribution]:
    """The exact law P(n, σ, t) at each of `times`, starting at time 0 from `x0`.

    It solves dP/dt = PQ(t), the master equation of "From reactions to drift and noise". At constant
    rates the method is uniformisation, which keeps relative accuracy in the tails. Where that would
    be slow, or the rates depend on the time, implicit steps take over. They are accurate to about
    1e-7 in total variation, and step over no pulse.

    Parameters
    ----------
    model
        Any model.
    times
        Increasing times, none before 0.
    x0, environment0
        The start, which is rounded to whole counts. Or `x0` is a `Distribution` on counts, such as
        a result of `stationary`, whose environments then take the place of `environment0`.

    Returns
    -------
    list of Distribution
        One for each time. Its `cutoff_mass` is the probability lost to the truncation so far.

    Raises
    ------
    ValueError
        If a species explodes, a rate is impossible where and when the process goes, or the states
        pass `switchlib.limits`.

    Examples
    --------
    A signal turns production on at t = 2:

    >>> import switchlib as sw
    >>> model = sw.Model(["-> A; 20*step(t - 2)", "A -> ; 1"])
    >>> [round(law.mean(), 4) for law in sw.master.evolve(model, [2, 3], x0=0)]
    [0.0, 12.6424]
    """
    t, process = output_times(times), Process(model)
    initial = initial_bulk(process, x0, environment0)
    projection = first_projection(FSPProblem.starting(process, initial), t[-1])
    run = TransientSolver(projection, t[-1], _usual_accuracy)
    laws, stored, species = [], 0.0, len(model.species)
    before = x0.cutoff_mass if isinstance(x0, Distribution) else 0.0
    for law in run.visit(t):
        law = np.maximum(law, 0)
        stored += law.nbytes if species == 1 else 8.0 * (species + 2) * np.count_nonzero(law)
        require("memory", stored, "The laws take too many bytes", "Ask for fewer times.")
        laws.append(run.space.distribution(law / law.sum(), before + run.lost))
    return laws


def _usual_accuracy(space: StateSpace) -> Accuracy:
    """Deep tails for one species with few states, where they cost little."""
    if space.process.time_dependent:
        return Accuracy(max_loss=1e-11, error=STEP_ERROR, faintest=1e-19)
    max_loss, faintest = (1e-12, 1e-19) if len(space.axes) == 1 else (1e-10, 1e-17)
    if len(space.axes) == 1 and len(space) < SMALL_LINE:
        max_loss, faintest = 1e-30, 1e-50
    return Accuracy(max_loss, STEP_ERROR, faintest, affordable=_AFFORDABLE)


def survival(
    model: Model,
    times: ArrayLike,
    *,
    x0: Start | Distribution,
    to: Start,
    environment0: Environment0 = None,
) -> np.ndarray:
    """The exact probability of not yet having reached `to`, at each of `times`.

    It is the sum of the solution of dP/dt = PQ(t), where a jump to the threshold or past it ends
    the path. Its integral over all times is `passage_time`. A small value keeps its relative
    accuracy, and the rates may depend on the time.

    Parameters
    ----------
    model
        Any model.
    times
        Increasing times, none before 0.
    x0, environment0
        The start, as in `passage_time`.
    to
        A threshold, as in `passage_time`.

    Returns
    -------
    numpy.ndarray
        One probability for each time.

    Raises
    ------
    ValueError
        As `evolve` does.

    Examples
    --------
    One molecule outlasts a time t with probability exp(−t):

    >>> import switchlib as sw
    >>> sw.master.survival(sw.Model(["A -> ; 1"]), [1, 2], x0=1, to=0).round(4)
    array([0.3679, 0.1353])
    """
    t = output_times(times)
    race = set_up_race(model, x0, environment0, to)
    if (problem := race.problem) is None:
        return np.zeros(len(t))
    accuracy = Accuracy(
        max_loss=1e-13, error=STEP_ERROR / 5, faintest=1e-20, affordable=_AFFORDABLE
    )
    coarser, (finer, exact) = np.full(len(t), np.inf), _survivors(problem, t, accuracy)
    while finer[-1] < _COMMON:
        rarest = max(finer[-1], _RAREST)
        # What a step neglected, or lost, must be small beside the answer.
        resolved = accuracy.relative and accuracy.max_loss < 1e-9 * rarest
        if resolved and (
            exact or (abs(finer - coarser) <= _SURVIVAL_AGREEMENT * finer + _RAREST).all()
        ):
            break
        if accuracy.error < LAST_DIGITS:
            raise ValueError(
                f"The survival probability, about {finer[-1]:.1e}, is too small to compute with "
                "rates this stiff. Stop earlier."
            )
        error = accuracy.error / (_REFINEMENT if resolved else 1)
        max_loss = min(1e-12 * rarest, accuracy.max_loss)
        accuracy = Accuracy(max_loss, error, 1e-7 * max_loss, relative=True, affordable=_AFFORDABLE)
        coarser, (finer, exact) = finer, _survivors(problem, t, accuracy)
        coarser = coarser if resolved else np.full(len(t), np.inf)
    return race.waiting * finer


def _survivors(problem: FSPProblem, t: np.ndarray, accuracy: Accuracy) -> tuple[np.ndarray, bool]:
    """The probability left at each time, and whether it came from uniformisation alone."""
    run = TransientSolver(first_projection(problem, t[-1]), t[-1], lambda _: accuracy)
    left = [law.sum() for law in run.visit(t)]
    return np.minimum.accumulate(np.clip(left, 0, 1)), not any(step.implicit for step in run.steps)
