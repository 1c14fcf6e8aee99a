"""Multistart search: descents from the given values, and from the best of many random starts.

It ends once enough descents have met at the lowest point, with one more from very slow switching.
That makes a higher peak unlikely, and cannot rule one out. A costly model ends sooner, when its
budget is spent. The starts are seeded and the budget counts work, not seconds, so the answer is the
same every time.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from switchlib._limits import TooLargeError
from switchlib._toolbox.fitting.likelihood import Likelihood, Point, lowest_of
from switchlib._toolbox.fitting.log_probabilities import FAINTEST, FAINTEST_AFTER_IMPLICIT
from switchlib._toolbox.fitting.starts import draw_starts
from switchlib._toolbox.fitting.trust_region import descend
from switchlib.model._process import Process

#: Log-likelihoods closer than this are the same optimum.
TIE = 1e-3
#: The cost rises by this at the end of a 95% interval. It is half the 95% point of χ² with one
#: degree of freedom.
RISE = 3.841458820694124 / 2
#: A descent that is one of many ends once a step promises less gain in ln L than this.
ROUGH = 1e-4
#: The last descent, which gives the estimates, goes on as far as this.
_FINE = 1e-7
#: Each random start costs one solve, and only the best few are descended from.
_STARTS_PER_PARAMETER = 20
#: Of those with slow switching, only the very best is.
_SLOW_STARTS_PER_PARAMETER = 5
#: Slow switching is this many switches in the time that the counts take to relax.
_SLOW_SWITCHING = 1e-5
#: Stands for a given value of 0, which has no logarithm.
_NEARLY_ZERO = 1e-3
#: After this much work, about a minute of one core, no new descent begins.
_SEARCH_BUDGET = 2.5e8
#: The share of that budget which choosing among the random starts may use.
_SHARE_FOR_STARTS = 0.25


class Optima(NamedTuple):
    """Where the descents ended. Of equally good points, the best is the nearest to the start."""

    best: Point
    rivals: list[Point]
    #: Whether the budget ran out before the search was over.
    cut_short: bool


def find_optima(likelihood: Likelihood) -> Optima:
    nonzero = np.where(likelihood.given == 0, _NEARLY_ZERO, likelihood.given)
    given = likelihood.coordinates(nonzero)
    # More descents must agree than there are parameters, and three at least.
    quorum = max(len(given), 2) + 1
    optima = []
    failures = []
    lowest = math.inf
    agreed = False
    for start in _starts(likelihood, given):
        end = descend(likelihood, start, ROUGH, goal=lowest + RISE)
        if end.cost == math.inf:
            failures.append(end)
            continue
        optima.append(end)
        lowest = min(lowest, end.cost)
        agreed = sum(optimum.cost < lowest + TIE for optimum in optima) >= quorum
        if agreed or likelihood.work > _SEARCH_BUDGET:
            break
    if not optima:
        raise _explain_failure(likelihood, failures)
    cut_short = not agreed and likelihood.work > _SEARCH_BUDGET

    if slow_start := _slow_start(likelihood, near=optima[0]):
        end = descend(likelihood, slow_start, ROUGH, goal=lowest)
        optima.append(end)
        lowest = min(lowest, end.cost)

    tied = [optimum for optimum in optima if optimum.cost <= lowest + TIE / 2]
    best = min(tied, key=lambda optimum: float(np.linalg.norm(optimum.at - given)))
    rivals = [optimum for optimum in optima if optimum is not best]
    if not cut_short:
        best = descend(likelihood, best, _FINE)
    return Optima(best, rivals, cut_short)


def _starts(likelihood: Likelihood, given: np.ndarray) -> Iterator[Point]:
    """The given point, and then the random ones that fit best."""
    first = likelihood(given)
    yield first
    size = len(given)
    if not size:
        return
    max_work = likelihood.work + _SHARE_FOR_STARTS * _SEARCH_BUDGET
    drawn = draw_starts(likelihood, _STARTS_PER_PARAMETER * size)
    affordable = takewhile(lambda _: likelihood.work < max_work, drawn)
    # A generator, so that only the best are held: each has its states, which may be large.
    points = (likelihood(at, near=first) for at in affordable)
    yield from heapq.nsmallest(2 + size**2, points, key=lambda point: point.cost)


def _slow_start(likelihood: Likelihood, near: Point) -> Point | None:
    """The best of some random starts at which the environment all but stands still.

    The law is then a mixture, such as a Poisson law with extra zeros. Small samples often fit that
    best, and it lies beyond a plateau that no descent from faster switching crosses.
    """
    number = _SLOW_STARTS_PER_PARAMETER * len(near.at)
    can_switch = Process(likelihood.model).switches.any()
    if not number or not can_switch or likelihood.work >= _SEARCH_BUDGET:
        return None
    drawn = draw_starts(likelihood, number, switches=_SLOW_SWITCHING)
    return lowest_of(likelihood(at, near) for at in drawn)


def _explain_failure(likelihood: Likelihood, failures: list[Point]) -> ValueError:
    """Why the cost is infinite at every start."""
    experiment = likelihood.experiment
    # Where the model could be solved, it must have given some cell the probability zero.
    solved = [point for point in failures if point.refusal is None]
    if solved:
        ruled_out = [likelihood.seen & np.isinf(point.logs) for point in solved]
        fewest = min(ruled_out, key=np.sum)
        row, count = np.argwhere(fewest)[0]
        when = "" if experiment.times is None else f" at time {experiment.times[row]:g}"
        suspects = "the reactions, the fixed parameters"
        if experiment.x0 is not None:
            suspects += ", x0"
        return ValueError(
            f"The model rules out a count of {count}{when}, at all values tried, and "
            f"{experiment.histograms[fewest].sum()} of the cells have such counts. "
            f"Check {suspects} and the data."
        )
    for point in failures:
        if point.refusal and not isinstance(point.refusal, TooLargeError):
            return point.refusal
    return ValueError(
        "At all values tried, the model has too many states, or far more molecules than the "
        "data. Check omega and the fixed parameters, or free more of them."
    )


# Outlying cells in a time course ------------------------------------------------------------------


#: Steps in time are short enough if halving them changes ln L by less than this.
_RESOLVED = 0.01
#: A cell is refused if steps in more than this many pieces are still too long for it.
_MAX_PIECES = 64


def resolve_outliers(likelihood: Likelihood, best: Point) -> tuple[Likelihood, Point]:
    """The same optimum, on steps in time that are short enough for the least likely cell.

    The solver chooses them for the bulk of the law. So they are cut until ln L stays the same.
    """
    if not likelihood.evolves:
        return likelihood, best
    while (faintest := best.logs[likelihood.seen].min()) < math.log(FAINTEST_AFTER_IMPLICIT):
        pieces = likelihood.experiment.pieces
        if faintest < math.log(FAINTEST) or pieces > _MAX_PIECES:
            raise _outlier_error(likelihood, best)
        if not best.solution.is_implicit:
            break
        experiment = replace(likelihood.experiment, pieces=2 * pieces)
        finer = Likelihood(likelihood.model, likelihood.names, experiment)
        with finer.watched("fit"):
            again = finer(best.at)
            if abs(again.cost - best.cost) < _RESOLVED:
                break
            if again.cost == math.inf:
                raise _outlier_error(likelihood, best)
            best = descend(finer, again, _FINE)
        likelihood = finer
    return likelihood, best


def _outlier_error(likelihood: Likelihood, best: Point) -> ValueError:
    times = likelihood.experiment.times
    assert times is not None
    logs = np.where(likelihood.seen, best.logs, 0)
    row, count = np.unravel_index(logs.argmin(), logs.shape)
    return ValueError(
        f"The count of {count} at time {times[row]:g} is too unlikely under the best fit for its "
        "probability to be found. Leave out that cell, or use a model with a wider law."
    )
