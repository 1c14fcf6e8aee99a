"""The master equation in time."""

import math
from collections.abc import Iterator

import numba
import numpy as np
from numpy.typing import ArrayLike

from .. import _inputs, _lattice, _meanfield
from .._inputs import LARGEST_COUNT, Start
from .._lattice import Lattice
from .._limits import require
from .._work import Progress
from ..distribution import Distribution
from ..model import Model
from ._banded import Elimination, bandwidths
from ._cutoff import CHEAP, survey, with_margin
from ._stationary import as_distribution

_FORGOTTEN = 1e-60
_SUBSTEPS = range(1, 7)
Steps = Iterator[tuple[np.ndarray, float, np.ndarray]]  # law, time taken, probability lost by code


def evolve(
    model: Model, times: ArrayLike, *, x0: Start, environment0: str | int = 0
) -> list[Distribution]:
    """The exact law P(n, σ, t) at each of `times`, starting at time 0 from `x0`.

    The method is uniformisation, which keeps relative accuracy in the tails. Where the fastest
    rate times the interval would make that slow, implicit steps take over; they are accurate to
    about 1e-8 in total variation. The cut-off grows until next to no probability is lost.
    """
    t = _inputs.output_times(times)
    origin = _inputs.start_counts(model, x0)
    environment = _inputs.environment_index(model.environments, environment0)
    allowed, single = _inputs.count_bounds(model, None), len(origin) == 1
    reach = _meanfield.follow(model, origin, environment, t[-1])[1]
    if reach.max() > LARGEST_COUNT:
        raise _explosion(model.species[int(np.argmax(reach))], t[-1])
    drift = survey(model, allowed) if single else None
    high = with_margin(model, reach, 12 if single else 8)
    while True:
        box = _lattice.build(model, allowed[0], high, allowed, origin)
        box = box.keep(box.reachable(np.array([box.find(origin, environment)])))
        size = 8.0 * len(t) * len(box.states) * (1 if single else 2 + len(origin))
        require("memory", size, "The distributions take too many bytes", "Ask for fewer times.")
        deep = drift is not None and not drift.explodes and len(box.states) < CHEAP
        laws, short = _attempt(box, box.find(origin, environment), t, 1e-30 if deep else 1e-12)
        if not short.any():
            return laws
        if drift is not None and drift.explodes and high[0] > 10 * (drift.reach + reach[0] + 100):
            raise _explosion(model.species[0], t[-1])
        high = np.where(short, high + high // (1 if single else 2), high)


def _explosion(species: str, time: float) -> ValueError:
    return ValueError(
        f"{species} can explode, or pass {LARGEST_COUNT:g} molecules, before t = {time:g}. "
        "Add a reaction that limits it, or stop earlier."
    )


def _attempt(
    box: Lattice, start: int, times: np.ndarray, tolerance: float
) -> tuple[list[Distribution], np.ndarray]:
    """The laws, or as soon as that is plain, the species whose cut-off is too low."""
    law = 1.0 * (np.arange(len(box.states)) == start)
    laws, lost = [], np.zeros(2 + len(box.points))
    with Progress("master equation", times[-1]) as progress:
        for interval in np.diff(times, prepend=0):
            for after, elapsed, loss in _advance(box, law, interval, times[-1]):
                law, lost = after, lost + loss
                if lost[0] > 1e-12:
                    raise box.invalid_error(law)
                if (short := lost[2:] > tolerance).any():
                    return [], short
                progress.advance(elapsed)
            laws.append(as_distribution(box, law / law.sum(), float(lost[2:].sum())))
    return laws, np.zeros(len(box.points), bool)


def _advance(box: Lattice, law: np.ndarray, interval: float, horizon: float) -> Steps:
    """Cross an interval by whichever method takes fewer operations."""
    leaving = box.rates.sum(axis=1)
    fastest = leaving.max()
    if fastest * interval == 0:
        return
    lower, upper = bandwidths(box.targets)
    explicit = fastest * interval * box.rates.size
    implicit = 100.0 * len(law) * (lower * upper + 40 * (lower + upper + 10))
    if explicit > implicit and explicit * horizon / interval > 1e9:
        yield from _extrapolated_steps(box, law, interval, 100 / fastest)
        return
    pieces = math.ceil(fastest * interval / np.clip(1e8 / box.rates.size, 30, 5000))
    weights = _poisson_weights(fastest * interval / pieces)
    chances, staying = box.rates / fastest, (fastest - leaving) / fastest
    for _ in range(pieces):
        law, lost = _uniformise(law, chances, staying, box.targets, weights, 2 + len(box.points))
        yield law, interval / pieces, lost


def _poisson_weights(mean: float) -> np.ndarray:
    jumps = np.arange(1, mean + 13 * math.sqrt(mean) + 40)
    logs = np.append(0, np.cumsum(np.log(mean / jumps)))
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


@numba.njit(cache=True, nogil=True)
def _uniformise(
    law: np.ndarray,
    chances: np.ndarray,
    staying: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    codes: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The average over a Poisson number of jumps, visiting only the states that hold any mass."""
    now, following, result = law.copy(), np.zeros(len(law)), np.zeros(len(law))
    gone, lost = np.zeros(codes), np.zeros(codes)
    first, last = 0, len(law) - 1
    for weight in weights:
        for code in range(codes):
            lost[code] += weight * gone[code]
        occupied = range(first, last + 1)
        first, last = len(law), 0
        for state in occupied:
            mass, now[state] = now[state], 0.0
            if mass > _FORGOTTEN:
                result[state] += weight * mass
                following[state] += staying[state] * mass
                first, last = min(first, state), max(last, state)
                for channel in range(targets.shape[1]):
                    target = targets[state, channel]
                    if target < 0:
                        gone[-1 - target] += chances[state, channel] * mass
                    else:
                        following[target] += chances[state, channel] * mass
                        first, last = min(first, target), max(last, target)
        now, following = following, now
    return result, lost


def _extrapolated_steps(box: Lattice, law: np.ndarray, interval: float, step: float) -> Steps:
    """Backward Euler with 1 to 6 substeps, extrapolated to none: stable at any stiffness."""
    exits = np.where(box.targets < 0, box.rates, 0).sum(axis=1)
    while interval > 0:
        step = min(step, interval)
        estimates: list[np.ndarray] = []
        for count in _SUBSTEPS:
            factors = Elimination(box, exits + count / step)
            row, visited = [law], np.zeros(len(law))
            for _ in range(count):
                row[0] = factors.solve(row[0] * (count / step))
                visited += row[0] * (step / count)
            for order, earlier in enumerate(estimates, start=1):  # Aitken-Neville
                row.append(row[-1] + (row[-1] - earlier) * (count - order) / order)
            estimates = row
        error = abs(estimates[-1] - estimates[-2]).sum() / 1e-9
        if error <= 1:
            law, interval = np.maximum(estimates[-1], 0), interval - step
            # Extrapolation leaves rounding noise in the tails, which is no sign of a leak.
            lost = box.leaks(visited)[0]
            yield law, step, np.where(lost > 1e-15, lost, 0)
        step *= min(5.0, max(0.2, 0.85 * (error + 1e-12) ** (-1 / len(_SUBSTEPS))))
