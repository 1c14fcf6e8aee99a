"""The counts, how they were taken, and the law that a model predicts for them.

Capture thins the law of one copy binomially, and independent copies convolve it. Both are sums of
positive terms, so they keep their relative accuracy. Laws are held as ln P(n), and the few sums
that underflow are done again in logarithms, so an outlying cell is unlikely but not impossible.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from switchlib._checks import environment_index, number, whole_number
from switchlib._limits import require
from switchlib._numerics.constants import MAX_SAFE, ROUNDING
from switchlib._toolbox.fitting.log_probabilities import (
    Course,
    StationaryLogs,
    course,
    stationary_logs,
)
from switchlib.model import Model
from switchlib.model._arguments import Environment0
from switchlib.model._process import Process


class Prediction(NamedTuple):
    """ln P by (time, count), and what the solver can reuse for a model close by."""

    logs: np.ndarray
    solution: Course | StationaryLogs


@dataclass(frozen=True)
class Experiment:
    """Counts as histograms by (time, count). Stationary counts have one row, and no `times`."""

    histograms: np.ndarray
    times: np.ndarray | None = None
    copies: int = 1
    capture: float = 1.0
    x0: Any = None
    environment0: Environment0 = None
    #: Into how many the solver cuts each of its steps in time, for the sake of an outlying cell.
    pieces: int = 1

    @property
    def largest(self) -> int:
        return self.histograms.shape[1] - 1

    @property
    def cells(self) -> np.ndarray:
        """The number of cells at each time."""
        return self.histograms.sum(axis=1)

    @property
    def typical_count(self) -> float:
        """The highest mean number of molecules from one copy, seen or not, at any time."""
        means = self.histograms @ np.arange(self.largest + 1) / self.cells
        return float(means.max()) / (self.copies * self.capture)

    def at(self, time: float) -> "Experiment":
        """The same set-up with one time, for its prediction alone."""
        return replace(self, histograms=self.histograms[:1], times=np.array([time]))

    def evolves(self, model: Model) -> bool:
        """Whether the model's law changes from one time to the next."""
        return self.times is not None and (self.x0 is not None or Process(model).time_dependent)

    def predict(
        self, model: Model, largest: int, max_count: float = math.inf, like: Any = None
    ) -> Prediction:
        """The law of a cell's count up to `largest`. One that passes `max_count` is refused."""
        needed = molecules_needed(largest, self.capture)
        solution: Course | StationaryLogs
        if self.evolves(model):
            assert self.times is not None
            solution = course(
                model, self.times, self.x0, needed, max_count, like, self.environment0, self.pieces
            )
        else:
            solution = stationary_logs(model, needed, max_count, like)
        rows = np.atleast_2d(solution.logs)
        logs = [_summed(_captured(row, largest, self.capture), self.copies) for row in rows]
        # A stationary law serves for every time.
        return Prediction(np.array(logs * (len(self.histograms) // len(logs))), solution)


def checked_experiment(
    model: Model,
    counts: ArrayLike | Mapping[Any, ArrayLike],
    copies: int,
    capture: float,
    x0: Any = None,
    environment0: Environment0 = None,
) -> Experiment:
    """The arguments of `fit` as an experiment, if they suit each other and the model."""
    histograms, times = _as_histograms(counts)
    if (share := number("capture", capture, positive=True)) > 1:
        raise ValueError(f"capture is a probability, such as 0.3 for 30%, and cannot be {share:g}.")
    _require_room_for_capture(histograms.shape[1] - 1, share)
    if x0 is None and environment_index(model.environments, environment0 or 0):
        raise ValueError("environment0 counts only together with x0. Give both, or neither.")
    if times is None:
        by_time = "Give the counts by time, as {time: counts}, which read_counts(by=) does."
        Process(model).require_constant("A fit to counts without times", by_time)
        if x0 is not None:
            raise ValueError(f"x0 is the start of a time course. {by_time}")
    experiment = Experiment(
        histograms, times, whole_number("copies", copies), share, x0, environment0
    )
    if len(histograms) > 1 and not experiment.evolves(model):
        raise ValueError(
            "No rate depends on t and there is no x0, so the model has the same law at every "
            "time. To follow a change, give x0, or a rate such as k*step(t). To fit one law, "
            "pool the counts."
        )
    return experiment


def _as_histograms(counts: ArrayLike | Mapping[Any, ArrayLike]) -> tuple[np.ndarray, Any]:
    """The histograms by (time, count), and the times in order if the counts are given by time."""
    if not isinstance(counts, Mapping):
        return np.bincount(checked_counts(counts))[None], None
    if not counts:
        raise ValueError(
            "counts is empty. Give the counts at each time, as in {0: [3, 1], 5: [9]}."
        )
    by_time = {
        _time(time): checked_counts(values, f"The counts at time {time}")
        for time, values in counts.items()
    }
    if len(by_time) < len(counts):
        raise ValueError("Each time in counts must come once. Join the counts of equal times.")
    times = sorted(by_time)
    size = max(values.max() for values in by_time.values()) + 1
    return np.array([np.bincount(by_time[t], minlength=size) for t in times]), np.array(times)


def _time(key: Any) -> float:
    """One word in a file's column makes all its times text, and only that word should be blamed."""
    with suppress(ValueError):
        key = float(key) if isinstance(key, str) else key
    return number("Each time in counts", key)


def checked_counts(counts: ArrayLike, what: str = "counts") -> np.ndarray:
    """Whole numbers of 0 or more, as a flat array."""
    try:
        values = np.asarray(counts)
        values = values.astype(float) if values.dtype == object else values
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape[1:] == (1,):  # a table of one column
        values = values[:, 0]
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
        raise ValueError(
            f"{what} must be a flat list of numbers, one for each cell. "
            "For a file, use read_counts."
        )
    masked = np.ravel(np.ma.getmask(counts))
    bad = ~np.isfinite(values) | (values < 0) | (values != values.round()) | masked
    if bad.any():
        raise ValueError(
            f"{what} must be whole numbers of 0 or more, but entry {bad.argmax()} is "
            f"{values[bad][0]}. Give raw counts, and leave out missing or masked cells."
        )
    require("states", float(values.max()), "The largest count is too large to fit")
    return values.astype(np.int64, copy=False)


# From molecules to what is counted ----------------------------------------------------------------


#: A sum with a lower logarithm may have lost terms to underflow.
_LOG_UNDERFLOW = -math.log(MAX_SAFE)
#: Minus the logarithm of the most probability that molecules left out can add to any count.
_MISSED = math.ceil(-math.log(ROUNDING))


def molecules_needed(largest: int, capture: float) -> int:
    """The count above which a cell all but never shows as few as `largest` molecules.

    This is Chernoff's bound on the binomial law. What it leaves out can only lower a likelihood.
    """
    if capture == 1:
        return largest
    return math.ceil((largest + _MISSED + math.sqrt(_MISSED * (_MISSED + 2 * largest))) / capture)


def _captured(logs: np.ndarray, largest: int, capture: float) -> np.ndarray:
    """ln Σₙ P(n) C(n, m) pᵐ (1 − p)ⁿ⁻ᵐ for m up to `largest`, where p is the `capture`."""
    if capture == 1:
        return logs
    log_chances, chances = _binomial(largest, len(logs) - 1, capture)
    with np.errstate(divide="ignore"):
        seen = np.log(chances @ np.exp(logs))
    if (faint := seen < _LOG_UNDERFLOW).any():
        from scipy.special import logsumexp

        seen[faint] = logsumexp(log_chances[faint] + logs, axis=1)
    return seen


def _require_room_for_capture(largest: int, capture: float) -> None:
    """Refuse a capture whose table of binomial chances would not fit in memory."""
    if capture < 1:
        size = 16.0 * (largest + 1) * molecules_needed(largest, capture)
        require("memory", size, "So low a capture of such high counts takes too many bytes")


@lru_cache(maxsize=1)  # one fit asks for the same table at every step
def _binomial(max_seen: int, max_present: int, capture: float) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import gammaln

    present, seen = np.arange(max_present + 1), np.arange(max_seen + 1)[:, None]
    log_factorials = gammaln(present + 1)
    missed = np.maximum(present - seen, 0)
    logs = log_factorials - log_factorials[seen] - log_factorials[missed]
    logs += seen * math.log(capture) + missed * math.log1p(-capture)
    logs[seen > present] = -np.inf
    return logs, np.exp(logs)


def _summed(logs: np.ndarray, copies: int) -> np.ndarray:
    """The law of the sum of independent copies, by repeated doubling."""
    if copies == 1:
        return logs
    half = _summed(logs, copies // 2)
    total = _convolve(half, half)
    return _convolve(total, logs) if copies % 2 else total


def _convolve(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        total = np.log(np.convolve(np.exp(first), np.exp(second))[: len(first)])
    for n in np.flatnonzero(total < _LOG_UNDERFLOW):
        total[n] = np.logaddexp.reduce(first[: n + 1] + second[n::-1])
    return total
