"""One step of an embedded, explicit Runge–Kutta pair with dense output, as in SciPy's `RK45`.

For dy/dt = f(t, y) and a step of length h, the slopes at the stages are

    kₛ = f(t + cₛh, y + h Σᵣ aₛᵣ kᵣ),    summed over the earlier stages r.

The last stage lies at the end of the step, and is also the first of the next. The same slopes give
the estimate h Σₛ eₛ kₛ of the error, and the dense output at any fraction θ of the step,

    y(t + θh) = y + Σₚ θᵖ h Σₛ dₛₚ kₛ,    for p from 1 to 4.

A step that holds a zero or a turn of an event function is halved until it has located it.

References
----------
Dormand and Prince (1980), Journal of Computational and Applied Mathematics 6, 19.
Bogacki and Shampine (1989), Applied Mathematics Letters 2, 321.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from switchlib._numerics.compiling import inline
from switchlib._numerics.constants import (
    HUGE,
    LAST_DIGITS,
    MAX_BISECTIONS,
    MAX_FACTOR,
    MIN_FACTOR,
    ROUNDING,
    SAFETY,
)
from switchlib.pdmp._paths.sliding import slide
from switchlib.pdmp._paths.state import PathState, Setup, clipped

# The verdict on a step.
#: The path may take it.
ACCEPTED = 0
#: A shorter one must be tried.
REJECTED = 1
#: Its error is too large, and it cannot be made shorter.
HOPELESS = 2

#: With event functions the step grows more slowly, so that it cannot jump a whole turn of a sine.
_MAX_FACTOR_WITH_EVENTS = 1.5
#: Across a jump in a rate no step may be short enough, so a few in a row are taken regardless.
_MAX_FORCED = 3
#: An event function that turns round matters only if it may change by this fraction in the step.
_TURN = 0.1
#: Rounding can keep a path just short of an event for ever, so halvings are counted. Each other
#: step takes this much off the count, which is less than it takes to grow back.
_FORGIVEN = 0.25
#: A species that would run out within this many of the shortest steps has run out.
_STEPS_TO_RUN_OUT = 1e3
#: Keeps the scale of an error away from underflow.
_MIN_SCALE = 1e-290
#: Keeps a step away from overflow. Its reciprocal keeps one away from underflow.
_MAX_STEP = HUGE**2


class Tableau(NamedTuple):
    """The coefficients of a pair."""

    weights: np.ndarray  # a, by (stage, earlier stage); the last row gives the new state
    nodes: np.ndarray  # c, the fraction of the step at which each stage lies
    error: np.ndarray  # e, by stage
    dense: np.ndarray  # d, by (stage, power - 1)
    exponent: float  # the step scales as this power of the squared error


@cache
def tableau_of(order: int) -> Tableau:
    """The pair of Dormand and Prince for order 5, or that of Bogacki and Shampine for order 3."""
    from scipy.integrate import RK23, RK45  # which is slow to import

    pair = {3: RK23, 5: RK45}[order]
    stages = len(pair.E)
    # SciPy keeps the last stage apart, as B, and RK23's dense output has only three powers.
    weights = np.zeros((stages, stages))
    weights[:-1, : pair.A.shape[1]] = pair.A
    weights[-1, :-1] = pair.B
    dense = np.zeros((stages, 4))
    dense[:, : pair.P.shape[1]] = pair.P
    nodes = np.append(pair.C, 1.0)
    return Tableau(weights, nodes, error=pair.E, dense=dense, exponent=-0.5 / order)


@inline
def evaluate(
    field: Any,
    setup: Setup,
    path: PathState,
    row: int,
    y: np.ndarray,
    time: float,
    out: np.ndarray,
    between_steps: bool,
) -> None:
    """Write a row of the field at `y` into `out`. Sliding may start or stop `between_steps`."""
    if setup.time_slot >= 0:
        # A rate may jump at the edge of a time slice, so stay on this side of it.
        piece = path.cursor[0].slice
        time = max(time, setup.earliest[piece])
        path.values[setup.time_slot] = min(time, setup.latest[piece])
    slide(field, setup.layout, setup.sides, path, y, out, between_steps)
    field(y.ctypes, row, path.values.ctypes, out.ctypes)


@inline
def take_stages(field: Any, tableau: Tableau, setup: Setup, path: PathState, h: float) -> None:
    """Fill `slopes`, `new`, `there` and `crossed` for a step of length `h`."""
    cursor = path.cursor[0]
    size = len(path.y)
    for i in range(size):
        path.slopes[0, i] = path.here[i]
    for stage in range(1, len(path.slopes)):
        for i in range(size):
            slope = 0.0
            for earlier in range(stage):
                slope += tableau.weights[stage, earlier] * path.slopes[earlier, i]
            path.new[i] = clipped(setup, i, path.y[i] + h * slope)
        time = cursor.time + tableau.nodes[stage] * h
        evaluate(field, setup, path, cursor.environment, path.new, time, path.there, False)
        for i in range(size):
            path.slopes[stage, i] = path.there[i]
        for i in range(len(path.crossed)):
            argument = setup.layout.events + i
            is_across = (path.here[argument] > 0) != (path.there[argument] > 0)
            was_across = stage > 1 and path.crossed[i]
            path.crossed[i] = is_across or was_across


@inline
def judge_step(tableau: Tableau, setup: Setup, path: PathState, h: float, tolerance: float) -> int:
    """Give the verdict on a step, and choose the length of the next."""
    cursor = path.cursor[0]
    is_located = h <= ROUNDING * cursor.time or cursor.halvings > 2 * MAX_BISECTIONS
    if not is_located and _holds_event(setup, path, h):
        cursor.step = h / 2
        cursor.halvings += 1
        return REJECTED
    cursor.halvings = max(cursor.halvings - _FORGIVEN, 0)

    # The sum of the squared errors, each in units of what its coordinate is allowed.
    error = 0.0
    for i in range(len(path.y)):
        estimate = 0.0
        for stage in range(len(path.slopes)):
            estimate += tableau.error[stage] * path.slopes[stage, i]
        size = max(abs(path.y[i]), abs(path.new[i]))
        scale = size + setup.slack[i] * path.peak[i] + _MIN_SCALE
        error += (h * estimate / (tolerance * scale)) ** 2
    is_accurate = error <= 1

    # An accurate step that was cut short, by a slice or a switch, says little about the next.
    if not is_accurate or h == cursor.step:
        factor = MIN_FACTOR
        if error < np.inf:
            factor = max(MIN_FACTOR, SAFETY * error**tableau.exponent)
        greatest = _MAX_FACTOR_WITH_EVENTS if setup.event_functions else MAX_FACTOR
        cursor.step = min(h * min(greatest, factor), _MAX_STEP)
    if is_accurate:
        cursor.forced = 0
        return ACCEPTED
    if h > LAST_DIGITS * cursor.time + 1 / _MAX_STEP:
        return REJECTED

    # A shorter step would barely advance the time, so this one is forced through. One cause is a
    # species that runs out in a finite time, which no relative error can follow to its end.
    cursor.step = h
    cursor.forced += 1
    for i in range(setup.species):
        if path.y[i] < -_STEPS_TO_RUN_OUT * h * path.here[i]:
            path.new[i] = 0.0
    if cursor.forced <= _MAX_FORCED and error < np.inf:
        return ACCEPTED
    return HOPELESS


@inline
def _holds_event(setup: Setup, path: PathState, h: float) -> bool:
    """Whether an event function changes sign or turns round within the step."""
    for i in range(setup.event_functions):
        if i < len(path.sliding):  # it is the argument of a step function
            if not np.isnan(path.sliding[i]):
                continue  # the path slides along its zero
            if path.crossed[i]:
                return True
        before = path.here[setup.layout.events + i]
        after = path.there[setup.layout.events + i]
        trend_before = path.here[setup.layout.trends + i]
        trend_after = path.there[setup.layout.trends + i]
        reach = h * max(abs(trend_before), abs(trend_after))
        is_near_zero = reach > _TURN * min(abs(before), abs(after))
        if before * after < 0 or (trend_before * trend_after < 0 and is_near_zero):
            return True
    return False


@inline
def make_dense_output(tableau: Tableau, path: PathState, h: float) -> None:
    """Fill `terms` with the coefficient h Σₛ dₛₚ kₛ of each power of θ."""
    for power in range(len(path.terms)):
        for i in range(len(path.y)):
            total = 0.0
            for stage in range(len(path.slopes)):
                total += tableau.dense[stage, power] * path.slopes[stage, i]
            path.terms[power, i] = h * total


@inline
def interpolate(path: PathState, i: int, theta: float) -> float:
    """Coordinate `i` at the fraction θ of the step, after `make_dense_output`."""
    c1 = path.terms[0, i]
    c2 = path.terms[1, i]
    c3 = path.terms[2, i]
    c4 = path.terms[3, i]
    return path.y[i] + theta * (c1 + theta * (c2 + theta * (c3 + theta * c4)))
