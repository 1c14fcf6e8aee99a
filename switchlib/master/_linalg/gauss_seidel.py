"""Symmetric Gauss–Seidel, for paths that are lost within a few jumps, as in a short implicit step.

Each state in turn passes on what has reached it, and keeps a record of the time that this spent
there. What has yet to be passed on is the residual, and bounds the error. It starts as what a guess
leaves over. States that hold next to nothing are skipped, so a sweep costs only as much as the
residual is wide.
"""

import numpy as np

from switchlib._numerics.compiling import entry_point

#: A state is skipped if it holds less than this share of what may be left unfinished.
_SKIPPED_SHARE = 1e-9


def gauss_seidel(
    targets: np.ndarray,
    rates: np.ndarray,
    loss: np.ndarray,
    source: np.ndarray,
    guess: np.ndarray,
    max_residual: float,
) -> np.ndarray:
    """The times spent, with at most `max_residual` of the source left unfinished."""
    times, waiting, holding = guess.copy(), source.copy(), np.empty(len(source))
    _subtract_guess(targets, rates, loss, times, waiting, holding)
    ascending, skipped = True, _SKIPPED_SHARE * max_residual
    while abs(waiting).sum() > max_residual:
        _sweep(targets, rates, holding, times, waiting, skipped, ascending)
        ascending = not ascending
    return times + waiting / loss  # the rest stays where it is, so that no probability vanishes


@entry_point(fastmath={"contract"})
def _subtract_guess(
    targets: np.ndarray,
    rates: np.ndarray,
    loss: np.ndarray,
    times: np.ndarray,
    waiting: np.ndarray,
    holding: np.ndarray,
) -> None:
    """Pass on what these `times` account for, and find each state's `holding` time."""
    for state in range(np.uint32(len(times))):
        leaving, time = loss[state], times[state]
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
            time, waiting[state] = waiting[state] * holding[state], 0.0
            times[state] += time
            for channel in range(targets.shape[1]):
                target = targets[state, channel]
                if target >= 0:
                    waiting[np.uint32(target)] += time * rates[state, channel]
