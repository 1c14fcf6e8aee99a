"""The exact law at given times, and the chance of not yet having reached a threshold."""

import numpy as np
from numpy.typing import ArrayLike

from switchlib._checks import output_times
from switchlib._limits import require
from switchlib._numerics.constants import LAST_DIGITS, TINY
from switchlib.distribution import Distribution
from switchlib.master._fsp.projection import FSPProblem
from switchlib.master._fsp.race import set_up_race
from switchlib.master._fsp.transient import TransientSolver, first_projection, initial_bulk
from switchlib.master._fsp.truncation import SMALL_LINE
from switchlib.master._integrators.integrator import STEP_ERROR, Accuracy
from switchlib.master._state_space import StateSpace
from switchlib.model import Model
from switchlib.model._arguments import Environment0, Start, Target
from switchlib.model._bursts import INSTANT, BurstsAs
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
#: A rare one is trusted only if a step could lose less than this share of it through the boundary.
_TRUSTED_LOSS = 1e-9
#: The next attempt allows only this share, since the answer may turn out to be smaller.
_AIMED_LOSS = 1e-12
#: It neglects probabilities below this share of that loss.
_FAINT_SHARE = 1e-7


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
        The `Model` to solve. Its rates may depend on the time.
    times
        The times at which to report, in increasing order and none before 0.
    x0
        The concentrations at time 0: a single number that all species share, or a mapping from each
        species to its own. They are rounded to whole counts. Or a `Distribution` on counts, from
        which both the counts and the environment are drawn.
    environment0
        The environment at time 0, by name or index. The default is the first, if switches lead from
        it to all the others. A law in `x0` brings its own.

    Returns
    -------
    list of Distribution
        One for each time. Its `Distribution.cutoff_mass` is the probability lost to the truncation
        so far.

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
    t = output_times(times)
    process = Process(model, BurstsAs.STEPS)
    initial = initial_bulk(process, x0, environment0)
    projection = first_projection(FSPProblem.starting(process, initial), horizon=t[-1])
    run = TransientSolver(projection, horizon=t[-1], accuracy=_usual_accuracy)
    lost_before = x0.cutoff_mass if isinstance(x0, Distribution) else 0.0
    species = len(model.species)
    laws = []
    stored = 0.0
    for law in run.visit(t):
        law = np.maximum(law, 0)  # an implicit step can leave a far tail below zero
        if species == 1:
            stored += law.nbytes
        else:  # each occupied state keeps its counts, its environment and its probability
            stored += 8.0 * (species + 2) * np.count_nonzero(law)
        require("memory", stored, "The laws take too many bytes", "Ask for fewer times.")
        laws.append(run.space.distribution(law / law.sum(), lost_before + run.lost))
    return laws


def _usual_accuracy(space: StateSpace) -> Accuracy:
    """What `evolve` asks of a step. It follows the tails further where that costs little."""
    if space.process.time_dependent:
        return Accuracy(max_loss=1e-11, error=STEP_ERROR, faintest=1e-19)
    if len(space.axes) > 1:
        return Accuracy(max_loss=1e-10, error=STEP_ERROR, faintest=1e-17, affordable=_AFFORDABLE)
    if len(space) >= SMALL_LINE:
        return Accuracy(max_loss=1e-12, error=STEP_ERROR, faintest=1e-19, affordable=_AFFORDABLE)
    return Accuracy(max_loss=1e-30, error=STEP_ERROR, faintest=1e-50, affordable=_AFFORDABLE)


def survival(
    model: Model,
    times: ArrayLike,
    *,
    x0: Start | Distribution,
    to: Target,
    environment0: Environment0 = None,
) -> np.ndarray:
    """The exact probability of not yet having reached `to`, at each of `times`.

    It is the sum of the solution of dP/dt = PQ(t), where a jump to the threshold or past it ends
    the path. Its integral over all times is `passage_time`. A small value keeps its relative
    accuracy, and the rates may depend on the time.

    Parameters
    ----------
    model
        The `Model` to solve. Its rates may depend on the time.
    times
        The times at which to report, in increasing order and none before 0.
    x0
        The concentrations at time 0: a single number that all species share, or a mapping from each
        species to its own. They are rounded to whole counts. Or a `Distribution` on counts, from
        which both the counts and the environment are drawn.
    to
        The threshold, as a concentration. If it lies above the start, the concentration must rise
        to it, and otherwise fall to it. If `x0` is a law, the threshold is compared with its mean.
        With several species, a mapping of names to thresholds, of which any one will do. Or the
        name of an environment, which is reached on entering it.
    environment0
        The environment at time 0, by name or index. The default is the first, if switches lead from
        it to all the others. A law in `x0` brings its own.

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
    if race.problem is None:  # every path starts past the threshold
        return np.zeros(len(t))
    return race.waiting * _refined_survivors(race.problem, t)


def _refined_survivors(problem: FSPProblem, t: np.ndarray) -> np.ndarray:
    """The probability left at each time, computed again until even the last has its digits.

    A rare one first needs steps that lose and neglect little beside it. Uniformisation is then
    exact. Implicit steps are made finer until two such results agree.
    """
    accuracy = Accuracy(
        max_loss=1e-13, error=STEP_ERROR / 5, faintest=1e-20, affordable=_AFFORDABLE
    )
    left, exact = _survivors(problem, t, accuracy)
    coarser: np.ndarray | float = np.inf  # which agrees with no result
    while left[-1] < _COMMON:
        rarest = max(left[-1], _RAREST)
        trusted = accuracy.relative and accuracy.max_loss < _TRUSTED_LOSS * rarest
        agrees = (abs(left - coarser) <= _SURVIVAL_AGREEMENT * left + _RAREST).all()
        if trusted and (exact or agrees):
            break
        if accuracy.error < LAST_DIGITS:
            raise ValueError(
                f"The survival probability, about {left[-1]:.1e}, is too small to compute with "
                "rates this stiff. Stop earlier."
            )
        if trusted:
            coarser = left
            accuracy = accuracy._replace(error=accuracy.error / _REFINEMENT)
        else:
            coarser = np.inf
        max_loss = min(_AIMED_LOSS * rarest, accuracy.max_loss)
        faintest = _FAINT_SHARE * max_loss
        accuracy = accuracy._replace(max_loss=max_loss, faintest=faintest, relative=True)
        left, exact = _survivors(problem, t, accuracy)
    return left


def _survivors(problem: FSPProblem, t: np.ndarray, accuracy: Accuracy) -> tuple[np.ndarray, bool]:
    """The probability left at each time, and whether it came from uniformisation alone."""
    # The middle of a burst holds so little that it would underflow before the faintest probability
    # that matters. Enough paths are started to prevent that.
    paths = 1.0
    if problem.process.network.hidden:
        paths = max(paths, INSTANT * TINY / accuracy.faintest)
    assert problem.initial is not None
    initial = problem.initial._replace(weights=paths * problem.initial.weights)
    max_loss = paths * accuracy.max_loss
    faintest = paths * accuracy.faintest
    scaled = accuracy._replace(max_loss=max_loss, faintest=faintest)
    projection = first_projection(problem._replace(initial=initial), horizon=t[-1])
    run = TransientSolver(projection, horizon=t[-1], accuracy=lambda _: scaled)
    left = np.clip([law.sum() / paths for law in run.visit(t)], 0, 1)
    exact = not any(step.implicit for step in run.steps)
    return np.minimum.accumulate(left), exact  # rounding must not make it rise
