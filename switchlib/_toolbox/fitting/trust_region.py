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

#: Ten times the steps that a descent takes, unless it crawls along a ridge.
_MAX_STEPS = 300
#: The longest step, which is a factor of 20 in a parameter.
_MAX_RADIUS = 3.0
#: The radius shrinks after a step that gains less than this share of what was promised.
_POOR = 0.25
#: It grows after one that gains more than this share.
_GOOD = 0.5
#: Above this share the curvature was overrated, as it is along a ridge, and the step is stretched.
_SURPRISING = 1.4
#: The progress of a descent is judged over this many steps.
_RECENT_STEPS = 8
#: It gives up if this many times its recent gain would not reach the goal.
_GAIN_MULTIPLE = 10
#: The dampings to try, as shares of the one that surely keeps a step within the radius.
_DAMPING_SHARES = np.geomspace(1e-17, 1, 200)[:, None]
#: Borrowed states change the cost by less than this, unless they miss a mode.
_SAME_COST = 1e-5

_Solve = Callable[[np.ndarray], Point]


class _Quadratic(NamedTuple):
    """The model of the cost along its principal directions, which are the rows of `directions`:

    cost(step) = cost(0) + Σᵢ (slopeᵢ stepᵢ + curvatureᵢ stepᵢ² / 2).
    """

    directions: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray

    @classmethod
    def around(cls, likelihood: Likelihood, point: Point, axes: np.ndarray) -> "_Quadratic":
        gradient, information = likelihood.derivatives(point, axes)
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        return cls(
            directions=eigenvectors.T @ axes,
            slopes=gradient @ eigenvectors,
            curvatures=np.maximum(eigenvalues, 0),  # only rounding can make one negative
        )

    def best_move(self, radius: float) -> tuple[np.ndarray, float]:
        """The least damped of Newton's steps that stays within `radius`, and its promised gain:

            stepᵢ = −slopeᵢ / (curvatureᵢ + damping).

        A damping of |slopes| / radius is always enough.
        """
        enough = np.linalg.norm(self.slopes) / radius + 1e-30  # not 0, even on a plateau
        dampings = enough * _DAMPING_SHARES
        steps = -self.slopes / (self.curvatures + dampings)  # by (damping, direction)
        is_within = np.linalg.norm(steps, axis=1) <= 1.001 * radius
        step = steps[np.argmax(is_within)]
        promised = -step @ (self.slopes + self.curvatures * step / 2)
        return step @ self.directions, promised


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
    if axes is None:
        axes = np.eye(len(point.at))
    end = _go_down(likelihood, point, tolerance, goal, axes, borrow=True)
    checked = likelihood.checked(end)
    if checked.cost <= end.cost + _SAME_COST:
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
    radius = 1.0
    costs = [point.cost]
    milestone = point
    while point.cost < math.inf and len(costs) <= _MAX_STEPS and not is_too_slow(costs, goal):
        quadratic = _Quadratic.around(likelihood, point, axes)
        solve = partial(likelihood, near=point if borrow else None)
        lower, radius = _step(solve, point, quadratic, radius, tolerance)
        if lower is point:
            break
        point = lower
        if len(costs) % _RECENT_STEPS == 0:
            # Steps may zigzag down a narrow valley. Their sum points along it, so that is tried.
            point = _stretch(solve, milestone, point)
            milestone = point
        costs.append(point.cost)
    return point


def is_too_slow(costs: list[float], goal: float) -> bool:
    """Whether a descent through these costs is too slow to reach the `goal`."""
    if len(costs) <= _RECENT_STEPS:
        return False
    recent_gain = costs[-_RECENT_STEPS - 1] - costs[-1]
    return costs[-1] - goal > _GAIN_MULTIPLE * recent_gain


def _step(
    solve: _Solve, point: Point, quadratic: _Quadratic, radius: float, tolerance: float
) -> tuple[Point, float]:
    """A lower point, or the same one if there is too little to gain, and the next radius."""
    # The tests with `not` also hold for NaN.
    while True:
        move, promised = quadratic.best_move(radius)
        if not promised > tolerance:
            return point, radius
        trial = solve(point.at + move)
        length = float(np.linalg.norm(move))
        gain_ratio = (point.cost - trial.cost) / promised
        if not gain_ratio > _POOR:
            radius = length / 3
        elif gain_ratio > _GOOD:
            radius = min(max(radius, 2 * length), _MAX_RADIUS)
        if gain_ratio > _SURPRISING:
            return _stretch(solve, point, trial), radius
        if gain_ratio > 0:
            return trial, radius


def _stretch(solve: _Solve, start: Point, end: Point) -> Point:
    """Double a step for as long as that helps."""
    while np.linalg.norm(end.at - start.at) < _MAX_RADIUS:
        further = solve(2 * end.at - start.at)
        if not further.cost < end.cost:
            break
        end = further
    return end
