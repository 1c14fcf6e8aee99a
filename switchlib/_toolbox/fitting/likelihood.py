"""The exact likelihood of the counts, with its gradient and the Fisher information.

The cost is −ln L = −Σ cₙ ln P(n), over the counts n and the times, where cₙ cells hold n. One more
solve for each parameter gives the scores ∂ ln P(n)/∂θ of all counts at once. Those yield both the
gradient and the information N Σ P(n) sᵢ(n) sⱼ(n), which stands in for the second derivatives.
The work does not depend on the number of cells.

Far along a ridge, a rate such as a·(1 − e⁻ʳᵗ) is mostly rounding, and a search would fit that. So
parameters count as out of range where rounding changes a rate.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from switchlib._numerics.progress import Progress
from switchlib._numerics.threads import run_jobs
from switchlib._toolbox.fitting.experiment import Experiment, molecules_needed
from switchlib._toolbox.fitting.roles import require_precise_rates
from switchlib.model import Model

_DIFFERENCE = 1e-6  # in a logarithm: small beside any interval, and large beside rounding
# A law that reaches this far beyond the data fits them badly, and is slow to solve.
_REACH_FACTOR, _REACH_MARGIN = 60, 5000
_MIN_TAIL = 1e-9  # below this, the mass beyond the largest count is mostly rounding


class Point(NamedTuple):
    """Logarithms of the free parameters, with −ln L and ln P by (time, count) there."""

    at: np.ndarray
    cost: float
    logs: np.ndarray
    refusal: ValueError | None = None  # why the cost is infinite
    solution: Any = None  # for the solver to reuse
    borrowed: bool = False  # whether it was solved on the states of another point


class OutOfWorkError(Exception):
    """A `Likelihood` has passed its `max_work`."""


class Likelihood:
    """−ln L as a function of the logarithms of the parameters in `names`.

    One that is negative in `model` may take either sign. Its inverse hyperbolic sine, in units of
    its given size, takes the place of the logarithm: that is linear near 0, and logarithmic beyond.
    """

    def __init__(self, model: Model, names: list[str], experiment: Experiment) -> None:
        self.model, self.names, self.experiment = model, names, experiment
        self.given = np.array([model.parameters[name] for name in names])
        self.signed = self.given < 0
        self.evolves = experiment.evolves(model)
        self.seen = experiment.histograms > 0
        #: How often the model has been solved, the `Course.work` of that, and the most allowed.
        self.solves, self.work, self.max_work = 0, 0.0, math.inf
        self._progress: Progress | None = None
        self._lowest: Point | None = None

    def values_at(self, at: np.ndarray) -> dict[str, float]:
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
        """The cost at a point. Borrowing the states of another is quick, but gives only a guess.

        A time course borrows nothing, since its steps in time suit only the closest neighbours.
        """
        point = self._solve(at, near.solution if near and not self.evolves else None)
        self._count(point, 1)
        if not point.borrowed and point.cost < (self._lowest.cost if self._lowest else math.inf):
            self._lowest = point
        if self._progress:
            self._progress.show(f"ln L = {-self._lowest.cost:.3f}" if self._lowest else "")
            self._progress.advance(1)
        return point

    def checked(self, point: Point) -> Point:
        """The same point, with a cost that is no guess."""
        return self(point.at) if point.borrowed else point

    @contextmanager
    def watched(self, label: str) -> Iterator[None]:
        """Show progress, and on Ctrl-C say how far the search had got."""
        try:
            with Progress(label) as self._progress:
                yield
        except KeyboardInterrupt as stop:
            if self._lowest:
                pairs = self.values_at(self._lowest.at).items()
                values = ", ".join(f"{name}={value:.6g}" for name, value in pairs)
                stop.add_note(f"The best so far, with ln L = {-self._lowest.cost:.3f}: {values}")
            raise
        finally:
            self._progress = None

    def scores(self, point: Point, axes: np.ndarray) -> np.ndarray:
        """∂ ln P along each row of `axes`, by (axis, time, count)."""
        scores, possible = np.zeros((len(axes), *point.logs.shape)), np.isfinite(point.logs)

        def fill(score: np.ndarray, axis: np.ndarray) -> Iterator[float]:
            for step in (_DIFFERENCE, -_DIFFERENCE):  # backwards, if the model ends ahead
                near = self._solve(point.at + step * axis, point.solution)
                if near.cost < math.inf:
                    # Differences of P, unlike those of ln P, keep the mean score at zero.
                    change = near.logs[possible] - point.logs[possible]
                    score[possible] = np.expm1(np.minimum(change, 1)) / step
                    break
            yield 1

        # A stationary solve is too short to repay a thread.
        threads = None if self.evolves else 1
        run_jobs(map(fill, scores, axes), self._progress or Progress("fit"), threads)
        self._count(point, len(axes))
        return scores

    def information(self, point: Point, scores: np.ndarray) -> np.ndarray:
        """The Fisher information, with all counts above the largest as one more outcome."""
        laws, cells = np.exp(point.logs), self.experiment.cells
        weighted = (scores * np.sqrt(cells[:, None] * laws)).reshape(len(scores), laws.size)
        beyond = np.maximum(1 - laws.sum(axis=1), _MIN_TAIL)
        tails = (scores * laws).sum(axis=2) * np.sqrt(cells / beyond)
        return weighted @ weighted.T + tails @ tails.T

    def derivatives(self, point: Point, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the cost, and the Fisher information, along the rows of `axes`."""
        scores = self.scores(point, axes)
        gradient = -scores[:, self.seen] @ self.experiment.histograms[self.seen]
        return gradient, self.information(point, scores)

    def _count(self, point: Point, solves: int) -> None:
        self.solves += solves
        self.work += solves * point.solution.work if point.solution else 0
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
            return Point(at, math.inf, np.empty(0), refusal=error.with_traceback(None))
        cost = -float(experiment.histograms[self.seen] @ logs[self.seen])
        return Point(at, cost, logs, solution=solution, borrowed=like is not None)
