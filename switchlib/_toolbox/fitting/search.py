"""Multistart search: descents from the given values, and from the best of many random starts.

It ends once enough descents have met at the lowest point, with one more from very slow switching.
That makes a higher peak unlikely, and cannot rule one out. A costly model ends sooner, when its
budget is spent. The starts are seeded and the budget counts work, not seconds, so the answer is the
same every time.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from switchlib._limits import TooLargeError
from switchlib._toolbox.fitting.likelihood import Likelihood, Point
from switchlib._toolbox.fitting.log_probabilities import FAINTEST, FAINTEST_AFTER_IMPLICIT
from switchlib._toolbox.fitting.roles import rates_at
from switchlib._toolbox.fitting.trust_region import descend
from switchlib.model._process import Process

#: Log-likelihoods closer than this are the same optimum.
TIE = 1e-3
#: Half the 95% point of χ² with one degree of freedom.
RISE = 3.841458820694124 / 2
#: Gains in ln L at which a descent ends: one of many, and the last.
ROUGH, FINE = 1e-4, 1e-7
_STARTS_PER_PARAMETER = 20  # each costs one solve, and only the best few are descended from
_SLOW_STARTS_PER_PARAMETER = 5
_SLOW_SWITCHING = 1e-5  # switches in the time that the counts take to relax
_NEARLY_ZERO = 1e-3  # stands for a given value of 0, which has no logarithm
# After this much work, about a minute of one core, no new descent begins. Choosing the random
# starts may use the given share of it.
_SEARCH_BUDGET, _SHARE_FOR_STARTS = 2.5e8, 0.25
# Steps in time are short enough if halving them changes ln L by less than this.
_RESOLVED, _MAX_PIECES = 0.01, 64


class Optima(NamedTuple):
    """Where the descents ended. Of equally good points, the best is the nearest to the start."""

    best: Point
    rivals: list[Point]
    #: Whether the budget ran out before the search was over.
    cut_short: bool = False


def find_optima(likelihood: Likelihood) -> Optima:
    given = likelihood.coordinates(np.where(likelihood.given == 0, _NEARLY_ZERO, likelihood.given))
    optima: list[Point] = []
    failures: list[Point] = []
    lowest, agreed = math.inf, False
    for start in _starts(likelihood, given):
        end = descend(likelihood, start, ROUGH, lowest + RISE)
        if end.cost == math.inf:
            failures.append(end)
            continue
        optima.append(end)
        lowest = min(lowest, end.cost)
        agreed = sum(optimum.cost < lowest + TIE for optimum in optima) > max(len(given), 2)
        if agreed or likelihood.work > _SEARCH_BUDGET:
            break
    if not optima:
        raise _explain_failure(likelihood, failures)
    cut_short = not agreed and likelihood.work > _SEARCH_BUDGET
    if likelihood.work < _SEARCH_BUDGET and (slow := _slow_start(likelihood, optima[0])):
        optima.append(descend(likelihood, slow, ROUGH, lowest))
        lowest = min(lowest, optima[-1].cost)
    ranks = [(max(p.cost, lowest + TIE / 2), np.linalg.norm(p.at - given)) for p in optima]
    best = optima.pop(ranks.index(min(ranks)))
    if cut_short:
        return Optima(best, optima, cut_short=True)
    return Optima(descend(likelihood, best, FINE), optima)


def _starts(likelihood: Likelihood, given: np.ndarray) -> Iterator[Point]:
    """The given point, and then the random ones that fit best."""
    first = likelihood(given)
    yield first
    size, limit = len(given), likelihood.work + _SHARE_FOR_STARTS * _SEARCH_BUDGET
    if not size:
        return
    drawn = _draw_starts(likelihood, _STARTS_PER_PARAMETER * size, np.random.default_rng(0))
    points = [likelihood(at, near=first) for at in drawn if likelihood.work < limit]
    yield from sorted(points, key=lambda point: point.cost)[: 2 + size**2]


def _slow_start(likelihood: Likelihood, near: Point) -> Point | None:
    """The best of some random starts at which the environment all but stands still.

    The law is then a mixture, such as a Poisson law with extra zeros. Small samples often fit that
    best, and it lies beyond a plateau that no descent from faster switching crosses.
    """
    number = _SLOW_STARTS_PER_PARAMETER * len(near.at)
    if not (number and Process(likelihood.model).switches.any()):
        return None
    drawn = _draw_starts(likelihood, number, np.random.default_rng(0), _SLOW_SWITCHING)
    return min((likelihood(at, near) for at in drawn), key=lambda point: point.cost)


def resolve_outliers(likelihood: Likelihood, best: Point) -> tuple[Likelihood, Point]:
    """The same optimum, on steps in time that are short enough for the least likely cell.

    The solver chooses them for the bulk of the law. So they are cut until ln L stays the same.
    """
    if not likelihood.evolves:
        return likelihood, best
    while (faintest := best.logs[likelihood.seen].min()) < math.log(FAINTEST_AFTER_IMPLICIT):
        if faintest < math.log(FAINTEST) or likelihood.experiment.pieces > _MAX_PIECES:
            raise _outlier(likelihood, best)
        if not best.solution.is_implicit:
            break
        experiment = replace(likelihood.experiment, pieces=2 * likelihood.experiment.pieces)
        finer = Likelihood(likelihood.model, likelihood.names, experiment)
        with finer.watched("fit"):
            again = finer(best.at)
            if abs(again.cost - best.cost) < _RESOLVED:
                break
            if again.cost == math.inf:
                raise _outlier(likelihood, best)
            likelihood, best = finer, descend(finer, again, FINE)
    return likelihood, best


def _outlier(likelihood: Likelihood, best: Point) -> ValueError:
    assert likelihood.experiment.times is not None
    logs = np.where(likelihood.seen, best.logs, 0)
    row, count = np.unravel_index(logs.argmin(), logs.shape)
    return ValueError(
        f"The count of {count} at time {likelihood.experiment.times[row]:g} is too unlikely under "
        "the best fit for its probability to be found. Leave out that cell, or use a model with a "
        "wider law."
    )


def _explain_failure(likelihood: Likelihood, points: list[Point]) -> ValueError:
    experiment = likelihood.experiment
    if solved := [likelihood.seen & np.isinf(p.logs) for p in points if p.refusal is None]:
        impossible = min(solved, key=np.sum)
        row, count = np.argwhere(impossible)[0]
        when = "" if experiment.times is None else f" at time {experiment.times[row]:g}"
        return ValueError(
            f"The model rules out a count of {count}{when}, at all values tried, and "
            f"{experiment.histograms[impossible].sum()} of the cells have such counts. Check the "
            f"reactions, the fixed parameters{', x0' * (experiment.x0 is not None)} and the data."
        )
    if all(isinstance(point.refusal, TooLargeError) for point in points):
        return ValueError(
            "At all values tried, the model has too many states, or far more molecules than the "
            "data. Check omega and the fixed parameters, or free more of them."
        )
    return next(p.refusal for p in points if p.refusal and not isinstance(p.refusal, TooLargeError))


# Random starts ------------------------------------------------------------------------------------


# Standard deviations of the logarithms: factors of about 2 and 5.
_SPREAD_OF_SHAPES, _SPREAD_OF_RATES = 0.7, 1.7
_DOMINANT = 1e6  # a value at which a factor outweighs whatever is added to it

Values = dict[str, np.ndarray]


def _draw_starts(
    likelihood: Likelihood, number: int, rng: np.random.Generator, switches: float = 1
) -> np.ndarray:
    """Logarithms of the free parameters, by (start, parameter), at which every reaction matters.

    That is so when a switch fires about as often as `switches` says, and any other reaction about
    once for each molecule seen, in the time set by the fixed rates or by the times of the counts. A
    parameter that is no factor of a rate, such as a threshold or a delay, is drawn near its given
    value, 1, or a typical concentration or time or its inverse.
    """
    model, experiment, process = likelihood.model, likelihood.experiment, Process(likelihood.model)
    jumps = np.maximum(abs(process.stoichiometry[..., 0]), 1)
    count = max(round(experiment.typical_count), 2 * jumps.max())
    natural = np.where(process.switches, switches, count / jumps)
    times, scales = None, [1, 1, count / model.omega, model.omega / count]
    if likelihood.evolves and experiment.times is not None:
        times = rng.choice(experiment.times, number)
        if len(later := times[times > 0]):
            scales += [later.min(), np.median(later), 1 / np.median(later)]

    values: Values = {}
    for name in likelihood.names:
        sizes = [model.parameters[name] or 1, *scales]
        values[name] = rng.choice(sizes, number) * rng.lognormal(0, _SPREAD_OF_SHAPES, number)

    def paces(changes: dict[str, np.ndarray | float]) -> np.ndarray:
        """Each rate over its natural size, by (start, channel)."""
        rates = rates_at(
            model, np.full(number, count), values | changes, 0 if times is None else times
        )
        return (rates / natural).reshape(number, -1)

    factors = {name: _is_factor(paces, name) for name in values}
    fixed = paces({name: np.where(factors[name], 0, values[name]) for name in values})
    if times is not None:
        fixed = np.column_stack([fixed, 1 / np.where(times > 0, times, np.inf)])
    units = np.array([rng.choice(row[row > 0]) if row.any() else 1.0 for row in fixed])
    for name, factor in factors.items():
        slopes = (paces({name: _DOMINANT}) - paces({name: 0})).max(axis=1) / _DOMINANT
        wanted = units * rng.lognormal(0, _SPREAD_OF_RATES, number)
        np.divide(wanted, slopes, out=values[name], where=factor & (slopes > 0))
    return likelihood.coordinates(np.reshape(list(values.values()), (len(values), number)).T)


def _is_factor(paces: Callable[..., np.ndarray], name: str) -> np.ndarray:
    """At each start, whether some rate grows with the parameter, and all are linear in it."""
    none, some, more = (paces({name: value}) for value in (0, _DOMINANT, 2 * _DOMINANT))
    return (some > none).any(axis=1) & (abs(more + none - 2 * some) <= 1e-9 * some).all(axis=1)
