"""Symmetric Gauss–Seidel, for paths that are lost within a few jumps, as in a short implicit step.

Each state in turn passes on what has reached it, and keeps a record of the time that this spent
there. What has yet to be passed on is the residual, and bounds the error. States that hold next to
nothing are skipped, so a sweep costs only as much as the law is wide.
"""

import numpy as np

from switchlib._common.computing import kernel

#: What may be left unfinished, as a share of the source.
_MAX_RESIDUAL = 1e-10
#: A state is skipped if it holds less than this share of the source.
_SKIPPED_SHARE = 1e-19


@kernel(fastmath={"contract"})
def gauss_seidel(
    targets: np.ndarray, rates: np.ndarray, loss: np.ndarray, source: np.ndarray
) -> np.ndarray:
    size, total = len(source), np.abs(source).sum()
    times, waiting, holding = np.zeros(size), source.copy(), np.zeros(size)
    ascending = True
    while np.abs(waiting).sum() > max(_MAX_RESIDUAL, size * _SKIPPED_SHARE) * total:
        for index in range(size):
            state = np.uint32(index if ascending else size - 1 - index)
            if abs(waiting[state]) > _SKIPPED_SHARE * total:
                if holding[state] == 0:
                    holding[state] = 1 / _leaving(targets, rates, loss, state)
                time, waiting[state] = waiting[state] * holding[state], 0.0
                times[state] += time
                for channel in range(targets.shape[1]):
                    target = targets[state, channel]
                    if target >= 0:
                        waiting[np.uint32(target)] += time * rates[state, channel]
        ascending = not ascending
    return times + waiting / loss  # the rest stays where it is, so that no probability vanishes


@kernel
def _leaving(targets: np.ndarray, rates: np.ndarray, loss: np.ndarray, state: int) -> float:
    total = loss[state]
    for channel in range(targets.shape[1]):
        if targets[state, channel] >= 0:
            total += rates[state, channel]
    return total
