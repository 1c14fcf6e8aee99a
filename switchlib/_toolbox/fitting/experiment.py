"""The counts, how they were taken, and the law that a model predicts for them."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from switchlib._checks import number, whole_number
from switchlib._limits import require
from switchlib._toolbox.fitting.counting import counted, molecules_needed, require_room_for_capture
from switchlib._toolbox.fitting.log_probabilities import (
    Course,
    StationaryLogs,
    course,
    stationary_logs,
)
from switchlib.model import Model
from switchlib.model._arguments import Environment0, start_environment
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
    #: The solver cuts each of its steps in time into this many, for the sake of an outlying cell.
    pieces: int = 1

    @property
    def largest(self) -> int:
        """The largest count in any cell."""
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
        if self.times is None:
            return False
        return self.x0 is not None or Process(model).time_dependent

    def predict(
        self, model: Model, largest: int, max_count: float = math.inf, like: Any = None
    ) -> Prediction:
        """The law of a cell's count up to `largest`. One that passes `max_count` is refused.

        `like` is the solution at other values of the parameters, for the solver to reuse.
        """
        needed = molecules_needed(largest, self.capture)
        if not self.evolves(model):
            stationary = stationary_logs(model, needed, max_count, like)
            logs = counted(stationary.logs, largest, self.capture, self.copies)
            # A stationary law serves for every time.
            return Prediction(np.array([logs] * len(self.histograms)), stationary)
        assert self.times is not None
        solution = course(
            model, self.times, self.x0, self.environment0, needed, max_count, like, self.pieces
        )
        rows = [counted(logs, largest, self.capture, self.copies) for logs in solution.logs]
        return Prediction(np.array(rows), solution)


def checked_experiment(
    model: Model,
    counts: ArrayLike | Mapping[Any, ArrayLike],
    copies: int,
    capture: float,
    x0: Any = None,
    environment0: Environment0 = None,
) -> Experiment:
    """The arguments of `fit` as an experiment, if they suit each other and the model."""
    if isinstance(counts, Mapping):
        times, histograms = _histograms_by_time(counts)
    else:
        times = None
        histograms = np.bincount(checked_counts(counts))[None]

    capture = number("capture", capture, positive=True)
    if capture > 1:
        raise ValueError(
            f"capture is a probability, such as 0.3 for 30%, and cannot be {capture:g}."
        )
    require_room_for_capture(largest=histograms.shape[1] - 1, capture=capture)

    if x0 is None and environment0 is not None and start_environment(model, environment0) != 0:
        raise ValueError("environment0 counts only together with x0. Give both, or neither.")
    if times is None:
        advice = "Give the counts by time, as {time: counts}, which read_counts(by=) does."
        Process(model).require_constant("A fit to counts without times", advice)
        if x0 is not None:
            raise ValueError(f"x0 is the start of a time course. {advice}")

    copies = whole_number("copies", copies)
    experiment = Experiment(histograms, times, copies, capture, x0, environment0)
    if len(histograms) > 1 and not experiment.evolves(model):
        raise ValueError(
            "No rate depends on t and there is no x0, so the model has the same law at every "
            "time. To follow a change, give x0, or a rate such as k*step(t). To fit one law, "
            "pool the counts."
        )
    return experiment


def _histograms_by_time(counts: Mapping[Any, ArrayLike]) -> tuple[np.ndarray, np.ndarray]:
    """The times in order, and the histograms by (time, count)."""
    if not counts:
        raise ValueError(
            "counts is empty. Give the counts at each time, as in {0: [3, 1], 5: [9]}."
        )
    by_time = {
        _checked_time(time): checked_counts(values, f"The counts at time {time}")
        for time, values in counts.items()
    }
    if len(by_time) < len(counts):
        raise ValueError("Each time in counts must come once. Join the counts of equal times.")
    times = sorted(by_time)
    largest = max(values.max() for values in by_time.values())
    histograms = [np.bincount(by_time[time], minlength=largest + 1) for time in times]
    return np.array(times), np.array(histograms)


def _checked_time(time: Any) -> float:
    # One word in a file's column of times turns them all into text. Text that reads as a number is
    # therefore accepted, so that the error names the word itself.
    if isinstance(time, str):
        with suppress(ValueError):
            time = float(time)
    return number("Each time in counts", time)


def checked_counts(counts: ArrayLike, what: str = "counts") -> np.ndarray:
    """Whole numbers of 0 or more, as a flat array."""
    try:
        values = np.asarray(counts)
        if values.dtype == object:
            values = values.astype(float)
    except (TypeError, ValueError):
        values = np.empty(0)  # refused below
    if values.shape[1:] == (1,):  # a table of one column
        values = values[:, 0]
    is_numeric = values.dtype.kind in "iuf"
    if values.ndim != 1 or not values.size or not is_numeric:
        raise ValueError(
            f"{what} must be a flat list of numbers, one for each cell. "
            "For a file, use read_counts."
        )
    masked = np.ravel(np.ma.getmask(counts))
    bad = ~np.isfinite(values) | (values < 0) | (values != values.round()) | masked
    if bad.any():
        first = bad.argmax()
        raise ValueError(
            f"{what} must be whole numbers of 0 or more, but entry {first} is "
            f"{values[first]}. Give raw counts, and leave out missing or masked cells."
        )
    require("states", float(values.max()), "The largest count is too large to fit")
    return values.astype(np.int64, copy=False)
