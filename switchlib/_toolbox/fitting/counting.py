"""From the molecules of one copy of a model to what is counted in a cell.

Capture thins the law of one copy binomially, and independent copies convolve it. Both are sums of
positive terms, so they keep their relative accuracy. Laws are held as ln P(n), and the few sums
that underflow are done again in logarithms, so an outlying cell is unlikely but not impossible.
"""

import math
from functools import lru_cache

import numpy as np

from switchlib._limits import require
from switchlib._numerics.constants import MAX_SAFE, ROUNDING

#: A sum with a lower logarithm may have lost terms to underflow.
_LOG_UNDERFLOW = -math.log(MAX_SAFE)
#: The molecules that are left out add at most exp(−_DEPTH) to the probability of any count.
_DEPTH = math.ceil(-math.log(ROUNDING))
#: An entry in the table of binomial chances is two floats: the chance, and its logarithm.
_BYTES_PER_ENTRY = 16.0


@np.errstate(divide="ignore")  # an impossible count has ln P = −∞
def counted(logs: np.ndarray, largest: int, capture: float, copies: int) -> np.ndarray:
    """ln P of a cell's count up to `largest`, from that of one copy up to `molecules_needed`."""
    if capture < 1:
        logs = _captured(logs, largest, capture)
    return _summed(logs, copies)


def molecules_needed(largest: int, capture: float) -> int:
    """The count above which a cell all but never shows as few as `largest` molecules.

    Of n molecules, mean = n · capture are seen on average. By Chernoff's bound on the binomial law,

        P(seen ≤ largest) ≤ exp(−(mean − largest)² / (2 mean)),

    and n is chosen to make that exp(−`_DEPTH`). What it leaves out can only lower a likelihood.
    """
    if capture == 1:
        return largest
    mean = largest + _DEPTH + math.sqrt(_DEPTH * (_DEPTH + 2 * largest))
    return math.ceil(mean / capture)


def require_room_for_capture(largest: int, capture: float) -> None:
    """Refuse a capture whose table of binomial chances would not fit in memory."""
    if capture < 1:
        size = _BYTES_PER_ENTRY * (largest + 1) * molecules_needed(largest, capture)
        require("memory", size, "So low a capture of such high counts takes too many bytes")


def _captured(logs: np.ndarray, largest: int, capture: float) -> np.ndarray:
    """ln Σₙ P(n) chance(m, n), for each number m of molecules seen, up to `largest`."""
    log_chances, chances = _binomial(largest, len(logs) - 1, capture)
    seen = np.log(chances @ np.exp(logs))
    faint = seen < _LOG_UNDERFLOW
    if faint.any():
        from scipy.special import logsumexp  # slow to load

        seen[faint] = logsumexp(log_chances[faint] + logs, axis=1)
    return seen


@lru_cache(maxsize=1)  # one fit asks for the same table at every step
def _binomial(max_seen: int, max_present: int, capture: float) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the chance of seeing m of n molecules, and that chance, by (m, n).

    chance(m, n) = n! / (m! (n − m)!) · captureᵐ (1 − capture)ⁿ⁻ᵐ
    """
    from scipy.special import gammaln  # slow to load

    n = np.arange(max_present + 1)
    m = np.arange(max_seen + 1)[:, None]
    missed = np.maximum(n - m, 0)
    log_factorials = gammaln(n + 1)
    logs = log_factorials - log_factorials[m] - log_factorials[missed]
    logs += m * math.log(capture) + missed * math.log1p(-capture)
    logs[m > n] = -np.inf
    return logs, np.exp(logs)


def _summed(logs: np.ndarray, copies: int) -> np.ndarray:
    """The law of the sum of independent copies, by repeated doubling."""
    if copies == 1:
        return logs
    half = _summed(logs, copies // 2)
    total = _convolve(half, half)
    if copies % 2:
        total = _convolve(total, logs)
    return total


def _convolve(log_p: np.ndarray, log_q: np.ndarray) -> np.ndarray:
    """ln Σₖ p(k) q(n − k), for the same counts n as p has."""
    sums = np.convolve(np.exp(log_p), np.exp(log_q))
    logs = np.log(sums[: len(log_p)])
    for n in np.flatnonzero(logs < _LOG_UNDERFLOW):
        logs[n] = np.logaddexp.reduce(log_p[: n + 1] + log_q[n::-1])
    return logs
