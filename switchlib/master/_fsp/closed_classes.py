"""Closed classes."""

import numpy as np

from switchlib._numerics.constants import RESOLUTION
from switchlib.master._fsp.projection import BoundaryFlux
from switchlib.master._fsp.truncation import (
    TruncatedSolution,
    tail_bounds,
)
from switchlib.master._linalg.gth import eliminate_line
from switchlib.master._linalg.system import TOO_LONG, LinearSystem
from switchlib.master._state_space import INVALID, TRUNCATED, StateSpace


def class_laws(
    space: StateSpace, labels: np.ndarray, weights: np.ndarray, near: np.ndarray
) -> TruncatedSolution[np.ndarray]:
    """The stationary law of each closed class, times its weight.

    `near` is a guess at the likeliest counts.
    """
    closed = labels >= 0
    part, labels = space.keep(closed, TRUNCATED), labels[closed]
    if len(weights) == 1 and len(part.axes) == 1:
        solution = with_tail_bound(part, eliminate_line(part).law())
    else:
        law, hitting_times = _regenerative_laws(part, labels, near)
        law *= weights[labels]
        cut = part.exits(TRUNCATED)
        bounds = law[cut.states] * cut.rates * hitting_times[labels[cut.states]]
        solution = checked_solution(part, law, bounds)
    laws = np.zeros(len(space))
    laws[closed] = solution.answer
    return solution._replace(answer=laws)


def with_tail_bound(space: StateSpace, law: np.ndarray) -> TruncatedSolution[np.ndarray]:
    return checked_solution(space, law, tail_bounds(space, law))


def checked_solution(
    space: StateSpace, law: np.ndarray, bounds: np.ndarray
) -> TruncatedSolution[np.ndarray]:
    """Refuse a law that runs into an impossible rate more often than rounding can explain."""
    if len(space.exits(INVALID).states):
        space.require_valid(law, RESOLUTION * float(law @ space.rates.sum(axis=1)))
    return TruncatedSolution(
        law, [BoundaryFlux.through(space, space.exits(TRUNCATED), bounds, law)]
    )


def _regenerative_laws(
    space: StateSpace, labels: np.ndarray, near: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The laws of the closed classes that fill `space`, and the longest mean hitting time in each.

    Paths that start at a regeneration state, and are lost there, share out their time as the law
    does.
    """
    system, leaving = LinearSystem(space), space.rates.sum(axis=1)
    # Of the states at the guessed counts, the one that lasts longest is usually the likeliest.
    distance = abs(space.counts() - near[:, None]).sum(axis=0)
    merit = -distance - leaving / (2 * leaving.max() or 1)
    for _ in range(2):  # a state in a shallow well may be out of reach, and another is then chosen
        best = np.flatnonzero(merit == _highest_in_each(labels, merit)[labels])
        chosen = best[np.unique(labels[best], return_index=True)[1]]
        loss = np.zeros(len(space))
        loss[chosen] = np.where(leaving[chosen] > 0, leaving[chosen], 1.0)
        solver = system.solver(loss)
        lifetimes = solver.lifetimes()
        merit = times = solver.time_spent(loss / loss.max())
        if lifetimes.max() < TOO_LONG:
            return times / np.bincount(labels, times)[labels], _highest_in_each(labels, lifetimes)
    raise ValueError(
        "The process takes longer to cross between its modes than a float can hold; "
        "choose one with within=."
    )


def _highest_in_each(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    highest = np.full(labels.max() + 1, -np.inf)
    np.maximum.at(highest, labels, values)
    return highest
