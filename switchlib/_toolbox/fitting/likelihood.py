"""The exact likelihood of the counts, with its gradient and the Fisher information.

Let c(n) of the N cells of one time hold n molecules, and let θ be the logarithms of the free
parameters. With sums over the counts n and the times,

    cost = −ln L = −Σ c(n) ln P(n),
    scoreᵢ(n) = ∂ ln P(n)/∂θᵢ,
    gradientᵢ = −Σ c(n) scoreᵢ(n),
    informationᵢⱼ = Σ N P(n) scoreᵢ(n) scoreⱼ(n).

One more solve for each parameter gives the scores of all counts at once. The information stands in
for the second derivatives of the cost. The work does not depend on the number of cells.

Far along a ridge, a rate such as a·(1 − e⁻ʳᵗ) is mostly rounding, and a search would fit that. So
parameters count as out of range where rounding changes a rate.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from switchlib._numerics.constants import ROUNDING
from switchlib._numerics.progress import Progress
from switchlib._numerics.threads import run_jobs
from switchlib._toolbox.fitting.counting import molecules_needed
from switchlib._toolbox.fitting.experiment import Experiment
from switchlib._toolbox.fitting.roles import require_precise_rates
from switchlib.model import Model

#: The step of a finite difference in θ: small beside any interval, and large beside rounding.
_DIFFERENCE = 1e-6
#: A law that reaches this many times further than the data fits them badly, and is slow to solve.
_REACH_FACTOR = 60
#: It may reach this many molecules further still, which leaves room where the counts are small.
_REACH_MARGIN = 5000
#: Below this, the probability beyond the largest count is mostly rounding.
_MIN_TAIL = 1e-9


class Point(NamedTuple):
    """The logarithms θ of the free parameters, with −ln L and ln P by (time, count) there."""

    at: np.ndarray
    cost: float
    logs: np.ndarray
    #: The solver's error, if it refused these values. The cost is then infinite.
    refusal: ValueError | None = None
    #: What the solver can reuse at a point close by.
    solution: Any = None
    #: Whether it was solved on the states of another point.
    borrowed: bool = False


def lowest_of(points: Iterable[Point]) -> Point:
    return min(points, key=lambda point: point.cost)


class Derivatives(NamedTuple):
    gradient: np.ndarray
    information: np.ndarray


def covariance_from(information: np.ndarray, added: float) -> np.ndarray:
    """Its inverse, with a little `added` to the diagonal, lest an open direction be singular."""
    # The second term keeps that little from being lost to rounding beside a large entry.
    diagonal = added + ROUNDING * information.diagonal()
    return np.linalg.inv(information + np.diag(diagonal))


class OutOfWorkError(Exception):
    """A `Likelihood` has passed its `max_work`."""


class Likelihood:
    """−ln L as a function of the logarithms of the parameters in `names`.

    One that is negative in `model` may take either sign. Its inverse hyperbolic sine, in units of
    its given size, takes the place of the logarithm: that is linear near 0, and logarithmic beyond.
    """

    def __init__(self, model: Model, names: list[str], experiment: Experiment) -> None:
        self.model = model
        self.names = names
        self.experiment = experiment
        self.given = np.array([model.parameters[name] for name in names])
        self.signed = self.given < 0
        self.evolves = experiment.evolves(model)
        #: Whether any cell has that count, by (time, count).
        self.seen = experiment.histograms > 0
        #: How often the model has been solved.
        self.solves = 0
        #: What those solves have cost, in the units of `Course.work`.
        self.work = 0.0
        self.max_work = math.inf
        self._progress: Progress | None = None
        #: The best point so far, for the progress line and for Ctrl-C.
        self._lowest: Point | None = None

    def values_at(self, at: np.ndarray | float) -> dict[str, float]:
        """The parameters themselves: e^θ, or |given| sinh θ for one that may take either sign."""
        with np.errstate(all="ignore"):
            values = np.where(self.signed, -self.given * np.sinh(at), np.exp(at))
        return dict(zip(self.names, values.tolist(), strict=True))

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values_at`, by (..., parameter)."""
        with np.errstate(all="ignore"):
            return np.where(self.signed, np.arcsinh(values / -self.given), np.log(values))

    def model_at(self, at: np.ndarray) -> Model:
        return self.model.replace(**self.values_at(at))

    def __call__(self, at: np.ndarray, near: Point | None = None) -> Point:
        """The cost at a point. Borrowing the states of one `near` it is quick, but only a guess.

        A time course borrows nothing, since its steps in time suit only the closest neighbours.
        """
        if near is None or self.evolves:
            point = self._solve(at)
        else:
            point = self._solve(at, like=near.solution)
        self._charge(point, solves=1)
        record = self._lowest.cost if self._lowest else math.inf
        if point.cost < record and not point.borrowed:
            self._lowest = point
        if self._progress:
            if self._lowest:
                self._progress.show(f"ln L = {-self._lowest.cost:.3f}")
            self._progress.advance(1)
        return point

    def checked(self, point: Point) -> Point:
        """The same point, with a cost that is no guess."""
        if point.borrowed:
            return self(point.at)
        return point

    @contextmanager
    def watched(self, label: str) -> Iterator[None]:
        """Show progress, and on Ctrl-C say how far the search had got."""
        try:
            with Progress(label) as self._progress:
                yield
        except KeyboardInterrupt as stop:
            if self._lowest:
                values = self.values_at(self._lowest.at)
                listed = ", ".join(f"{name}={value:.6g}" for name, value in values.items())
                stop.add_note(f"The best so far, with ln L = {-self._lowest.cost:.3f}: {listed}")
            raise
        finally:
            self._progress = None

    def scores(self, point: Point, axes: np.ndarray) -> np.ndarray:
        """The derivative of ln P along each row of `axes`, by (axis, time, count):

            score = (P(θ + step · axis) / P(θ) − 1) / step.

        Differences of P, unlike those of ln P, keep the mean score at zero.
        """
        scores = np.zeros((len(axes), *point.logs.shape))
        possible = np.isfinite(point.logs)

        def fill(score: np.ndarray, axis: np.ndarray) -> Iterator[float]:
            for step in (_DIFFERENCE, -_DIFFERENCE):  # backwards, if the model is refused ahead
                near = self._solve(point.at + step * axis, like=point.solution)
                if near.cost < math.inf:
                    log_ratio = near.logs[possible] - point.logs[possible]
                    # A larger change over so short a step is no slope, and could overflow.
                    log_ratio = np.minimum(log_ratio, 1)
                    score[possible] = np.expm1(log_ratio) / step
                    break
            yield 1  # a job is a generator of the work that it has done

        # A stationary solve is too short to repay a thread.
        threads = None if self.evolves else 1
        run_jobs(map(fill, scores, axes), self._progress or Progress("fit"), threads)
        self._charge(point, solves=len(axes))
        return scores

    def information(self, point: Point, scores: np.ndarray) -> np.ndarray:
        """The Fisher information, with all counts above the largest as one more outcome.

        That outcome has the probability beyond = 1 − Σ P(n), and its score is
        −Σ P(n) score(n) / beyond.
        """
        laws = np.exp(point.logs)
        cells = self.experiment.cells
        # Each outcome's score is weighted by the root of the number of cells expected in it.
        weighted = scores * np.sqrt(cells[:, None] * laws)
        weighted = weighted.reshape(len(scores), laws.size)
        beyond = np.maximum(1 - laws.sum(axis=1), _MIN_TAIL)
        weighted_beyond = (scores * laws).sum(axis=2) * np.sqrt(cells / beyond)
        return weighted @ weighted.T + weighted_beyond @ weighted_beyond.T

    def derivatives(self, point: Point, axes: np.ndarray) -> Derivatives:
        """The gradient of the cost, and the Fisher information, along the rows of `axes`."""
        scores = self.scores(point, axes)
        gradient = -scores[:, self.seen] @ self.experiment.histograms[self.seen]
        return Derivatives(gradient, self.information(point, scores))

    def _charge(self, point: Point, solves: int) -> None:
        """Count some solves that each cost as much as that of `point`."""
        self.solves += solves
        if point.solution:
            self.work += solves * point.solution.work
        if self.work > self.max_work:
            raise OutOfWorkError

    def _solve(self, at: np.ndarray, like: Any = None) -> Point:
        experiment = self.experiment
        needed = molecules_needed(experiment.largest, experiment.capture)
        max_count = _REACH_FACTOR * needed + _REACH_MARGIN
        try:
            model = self.model_at(at)
            if like is None:
                require_precise_rates(model, needed, experiment.times)
            logs, solution = experiment.predict(model, experiment.largest, max_count, like)
        except ValueError as error:
            # The traceback would keep all the solver's arrays alive.
            return Point(at, math.inf, logs=np.empty(0), refusal=error.with_traceback(None))
        cost = -float(experiment.histograms[self.seen] @ logs[self.seen])
        return Point(at, cost, logs, solution=solution, borrowed=like is not None)
