"""Descent to the nearest optimum, by Fisher scoring in a trust region.

The gradient and the Fisher information make a quadratic model of the cost. Each step goes to that
model's lowest point within a radius, which grows while the model proves right and shrinks when it
does not. The cost never rises, and parameters at which the solver refuses are stepped back from.
A step takes one solve for each parameter, and one or two more.

For speed, each stationary solve borrows the states of the last. So the end is solved afresh, and if
that is worse the descent is repeated without borrowing. No truncated likelihood is ever returned.

SciPy's ``trust-exact`` finds the same optima in up to a third more time, and its quasi-Newton
methods take up to six times as long: see `tests/benchmarks/optimisers.py`. The trust region follows
the usual scheme of Levenberg and Marquardt.

References
----------
Osborne (1992), International Statistical Review 60, 99.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from switchlib._toolbox.fitting.likelihood import Likelihood, Point

_MAX_DESCENT_STEPS = 300  # ten times what a descent takes, unless it crawls along a ridge
_MAX_RADIUS = 3.0  # a factor of 20 in a parameter
# Shares of the promised gain. Below the first the radius shrinks, and above the second it grows.
# Above the third the curvature was overrated, as it is along a ridge, and the step is repeated.
_POOR, _GOOD, _SURPRISING = 0.25, 0.5, 1.4
# Give up if the gain of this many last steps, taken this many times, would not reach the goal.
_RECENT_STEPS, _GAIN_MULTIPLE = 8, 10
# Shifts of the curvature, as shares of the one that surely keeps a step within the radius.
_DAMPINGS = np.geomspace(1e-17, 1, 200)[:, None]
_SAME_COST = 1e-5  # more than borrowed states can change the cost by, unless they miss a mode

Solve = Callable[[np.ndarray], Point]


class _Quadratic(NamedTuple):
    """The model of the cost along its principal directions, which are the rows of `directions`."""

    directions: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray

    @classmethod
    def around(cls, likelihood: Likelihood, point: Point, axes: np.ndarray) -> "_Quadratic":
        gradient, information = likelihood.derivatives(point, axes)
        curvatures, vectors = np.linalg.eigh(information)
        return cls(vectors.T @ axes, gradient @ vectors, np.maximum(curvatures, 0))

    def best_move(self, radius: float) -> tuple[np.ndarray, float]:
        """The least damped of Newton's steps that stays within `radius`, and its promised gain."""
        enough = np.linalg.norm(self.slopes) / radius + 1e-30  # not 0, even on a plateau
        steps = -self.slopes / (self.curvatures + enough * _DAMPINGS)
        step = steps[np.argmax(np.linalg.norm(steps, axis=1) <= 1.001 * radius)]
        return step @ self.directions, -step @ (self.slopes + self.curvatures * step / 2)


def descend(
    likelihood: Likelihood,
    point: Point,
    tolerance: float,
    goal: float = math.inf,
    axes: np.ndarray | None = None,
) -> Point:
    """Go down along the orthonormal rows of `axes`, until a step promises less than `tolerance`.

    It gives up once it is too slow to bring the cost below `goal`.
    """
    axes = np.eye(len(point.at)) if axes is None else axes
    if not len(axes):
        return likelihood.checked(point)
    end = _go_down(likelihood, point, tolerance, goal, axes, borrow=True)
    if (checked := likelihood.checked(end)).cost <= end.cost + _SAME_COST:
        return checked
    return _go_down(likelihood, likelihood.checked(point), tolerance, goal, axes, borrow=False)


def _go_down(
    likelihood: Likelihood,
    point: Point,
    tolerance: float,
    goal: float,
    axes: np.ndarray,
    borrow: bool,
) -> Point:
    radius, costs, earlier = 1.0, [point.cost], point
    while (
        point.cost < math.inf and len(costs) <= _MAX_DESCENT_STEPS and not is_too_slow(costs, goal)
    ):
        quadratic = _Quadratic.around(likelihood, point, axes)
        solve = partial(likelihood, near=point if borrow else None)
        lower, radius = _step(solve, point, quadratic, radius, tolerance)
        if lower is point:
            break
        point = lower
        if len(costs) % _RECENT_STEPS == 0:  # steps that zigzag down a valley add up to its line
            earlier = point = _stretch(solve, earlier, point)
        costs.append(point.cost)
    return point


def is_too_slow(costs: list[float], goal: float) -> bool:
    """Whether a descent through these costs is too slow to reach the `goal`."""
    if len(costs) <= _RECENT_STEPS:
        return False
    return costs[-1] - goal > _GAIN_MULTIPLE * (costs[-_RECENT_STEPS - 1] - costs[-1])


def _step(
    solve: Solve, point: Point, quadratic: _Quadratic, radius: float, tolerance: float
) -> tuple[Point, float]:
    """A lower point, or the same one if there is too little to gain, and the next radius."""
    while True:
        move, promised = quadratic.best_move(radius)
        if not promised > tolerance:
            return point, radius
        trial, length = solve(point.at + move), float(np.linalg.norm(move))
        gain_ratio = (point.cost - trial.cost) / promised
        if not gain_ratio > _POOR:
            radius = length / 3
        elif gain_ratio > _GOOD:
            radius = min(max(radius, 2 * length), _MAX_RADIUS)
        if gain_ratio > 0:
            return (_stretch(solve, point, trial) if gain_ratio > _SURPRISING else trial), radius


def _stretch(solve: Solve, start: Point, end: Point) -> Point:
    """Double a step for as long as that helps."""
    while np.linalg.norm(end.at - start.at) < _MAX_RADIUS:
        further = solve(2 * end.at - start.at)
        if not further.cost < end.cost:
            break
        end = further
    return end
