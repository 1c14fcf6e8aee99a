"""A step in time at constant rates, by uniformisation.

Let every state attempt jumps at the same rate Λ, the fastest of all, and let the surplus attempts
go nowhere. The number of attempts is then Poisson, so the law is a Poisson average of the laws
after 0, 1, 2, ... attempts. Nothing is subtracted, and tails keep their relative accuracy. The cost
is Λ × the interval × the number of jumps, counting only the states that hold any probability.

References
----------
Jensen (1953), Skandinavisk Aktuarietidskrift 36 (supplement), 87.
"""

import math

import numpy as np

from switchlib._numerics.compiling import entry_point, uint64
from switchlib._numerics.constants import OPERATIONS_PER_CALL, UNDERFLOW_SIGMAS

#: A Poisson tail underflows this many counts after a Gaussian one would.
_POISSON_SKEW = 200


def uniformise(
    targets: np.ndarray, rates: np.ndarray, law: np.ndarray, span: float, faintest: float
) -> tuple[np.ndarray, np.ndarray]:
    """The law after `span`, and the time spent in each state meanwhile.

    Jumps that leave the space are lost, and probabilities below `faintest` are neglected.
    """
    leaving = rates.sum(axis=1)
    fastest = leaving.max()
    if fastest * span == 0:
        return law, law * span
    chances, staying = rates / fastest, (fastest - leaving) / fastest
    weights = _poisson(fastest * span, faintest)
    # The time between two attempts falls inside the span if the later one does.
    durations = np.append(np.cumsum(weights[:0:-1])[::-1], 0) / fastest
    now, (following, after, spent) = law.copy(), np.zeros((3, len(law)))
    batch = math.ceil(OPERATIONS_PER_CALL / rates.size)
    for first in range(0, len(weights), batch):
        some = weights[first : first + batch], durations[first : first + batch]
        now, following = _attempt_jumps(
            targets, chances, staying, *some, faintest, now, following, after, spent
        )
    return after, spent


def _poisson(mean: float, faintest: float) -> np.ndarray:
    """The probabilities of 0, 1, 2, ..., for as long as they matter."""
    counts = np.arange(1, mean + UNDERFLOW_SIGMAS * math.sqrt(mean) + _POISSON_SKEW)
    logs = np.append(0, np.cumsum(np.log(mean / counts)))
    weights = np.exp(logs - logs.max())
    return weights[: np.flatnonzero(weights > faintest)[-1] + 1] / weights.sum()


@entry_point(fastmath={"contract"})
def _attempt_jumps(
    targets: np.ndarray,
    chances: np.ndarray,
    staying: np.ndarray,
    weights: np.ndarray,
    durations: np.ndarray,
    faintest: float,
    now: np.ndarray,
    following: np.ndarray,
    after: np.ndarray,
    spent: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Attempt one jump for each weight, adding the laws on the way to `after` and `spent`."""
    first, last = uint64(0), uint64(len(now) - 1)
    for attempt in range(len(weights)):
        occupied = range(first, last + uint64(1))
        first, last = uint64(len(now)), uint64(0)
        for state in occupied:
            mass, now[state] = now[state], 0.0
            if abs(mass) > faintest:
                after[state] += weights[attempt] * mass
                spent[state] += durations[attempt] * mass
                following[state] += staying[state] * mass
                first, last = min(first, state), max(last, state)
                for channel in range(targets.shape[1]):
                    target = targets[state, channel]
                    if target >= 0:
                        following[uint64(target)] += chances[state, channel] * mass
                        first, last = min(first, uint64(target)), max(last, uint64(target))
        now, following = following, now
    return now, following
