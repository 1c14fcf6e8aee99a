"""Symmetric Gauss–Seidel, for paths that are lost within a few jumps, as in a short implicit step.

Each state in turn passes on what has reached it, and keeps a record of the time that this spent
there. What has yet to be passed on is the residual, and bounds the error. It starts as what a guess
leaves over. States that hold next to nothing are skipped, so a sweep costs only as much as the
residual is wide.
"""

import numpy as np

from switchlib._numerics.compiling import entry_point
from switchlib.master._state_space import StateSpace

#: A state is skipped if it holds less than this share of what may be left unfinished.
_SKIPPED_SHARE = 1e-9


def gauss_seidel(
    space: StateSpace,
    rates: np.ndarray,
    loss: np.ndarray,
    source: np.ndarray,
    guess: np.ndarray,
    max_residual: float,
) -> np.ndarray:
    """The times x in x M = source, with at most `max_residual` of the source left unfinished.

    The residual r = source − x M is what is `waiting`. A visit to the state i adds r_i / M_ii to
    x_i, which empties r_i, and adds that time × q_ij to each r_j.
    """
    targets = space.targets
    # The huge rates of a hidden state would magnify any time that it was given to spare.
    times = np.where(space.hidden, 0, guess)
    waiting = source.copy()
    holding = np.empty(len(source))
    subtract_product(targets, rates, loss, times, waiting, holding)
    skipped = _SKIPPED_SHARE * max_residual
    ascending = True
    while abs(waiting).sum() > max_residual:
        _sweep(targets, rates, holding, times, waiting, skipped, ascending)
        ascending = not ascending
    # The rest stays where it is, so that no probability vanishes.
    return times + np.where(space.hidden, 0, waiting / loss)


@entry_point(fastmath={"contract"})
def subtract_product(
    targets: np.ndarray,
    rates: np.ndarray,
    loss: np.ndarray,
    times: np.ndarray,
    waiting: np.ndarray,
    holding: np.ndarray,
) -> None:
    """Subtract x M from what is `waiting`, and find each state's `holding` time, 1 / M_ii."""
    for state in range(np.uint32(len(times))):
        leaving = loss[state]
        time = times[state]
        for channel in range(targets.shape[1]):
            target = targets[state, channel]
            if target >= 0:
                leaving += rates[state, channel]
                waiting[np.uint32(target)] += time * rates[state, channel]
        waiting[state] -= time * leaving
        holding[state] = 1 / leaving


@entry_point(fastmath={"contract"})
def _sweep(
    targets: np.ndarray,
    rates: np.ndarray,
    holding: np.ndarray,
    times: np.ndarray,
    waiting: np.ndarray,
    skipped: float,
    ascending: bool,
) -> None:
    for index in range(len(times)):
        state = np.uint32(index if ascending else len(times) - 1 - index)
        if abs(waiting[state]) > skipped:
            time = waiting[state] * holding[state]
            waiting[state] = 0.0
            times[state] += time
            for channel in range(targets.shape[1]):
                target = targets[state, channel]
                if target >= 0:
                    waiting[np.uint32(target)] += time * rates[state, channel]
