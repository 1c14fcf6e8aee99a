"""When a path next switches its environment, and to which.

The environment is left at the total rate λ(φ, t), which changes along the flow. So the chance of
still being there is exp(−∫ λ dt), and the switch comes when ∫ λ dt reaches an exponential variate E
of mean 1. The path carries the difference H = ∫ λ dt − E as its last coordinate:

    dH/dt = λ(φ, t),    H = −E on entering an environment,    and the switch comes at H = 0.

H is integrated by the same steps as φ, and as accurately. When a step ends with H ≥ 0, the kernel
calls `locate_switch` for the zero of H within it, moves the path there, and calls `make_switch`.
"""

from typing import Any

import numpy as np

from switchlib._numerics.compiling import inline
from switchlib._numerics.constants import MAX_BISECTIONS, ROUNDING
from switchlib.pdmp._paths.runge_kutta import evaluate, interpolate
from switchlib.pdmp._paths.state import PathState, Setup, clipped


@inline
def locate_switch(path: PathState) -> float:
    """The fraction θ of the step at which H is zero.

    Within the step, the dense output gives H(θ) = H(0) + c₁θ + c₂θ² + c₃θ³ + c₄θ⁴. Its zero is
    found by Newton's method, which falls back on bisection if it leaves the bracket.
    """
    last = len(path.y) - 1  # the index of H
    c1 = path.terms[0, last]
    c2 = path.terms[1, last]
    c3 = path.terms[2, last]
    c4 = path.terms[3, last]
    low = 0.0
    high = 1.0
    theta = path.y[last] / (path.y[last] - path.new[last])  # exact if λ is constant
    for _ in range(MAX_BISECTIONS):
        excess = interpolate(path, last, theta)
        if abs(excess) < ROUNDING:
            break
        if excess > 0:
            high = theta
        else:
            low = theta
        slope = c1 + theta * (2 * c2 + theta * (3 * c3 + theta * 4 * c4))
        theta -= excess / slope
        if not low < theta < high:
            theta = (low + high) / 2
    return theta


@inline
def make_switch(field: Any, setup: Setup, path: PathState, rng: np.random.Generator) -> None:
    """Choose switch k with the probability λₖ/λ, enter its environment, and draw a new E."""
    cursor = path.cursor[0]
    last = len(path.y) - 1  # the index of H

    # Lay the rates end to end, and choose the one in which a uniform point falls.
    level = rng.random()
    chosen = 0
    choices = setup.targets.shape[1]
    if choices > 1:
        evaluate(field, setup, path, cursor.environment, path.y, cursor.time, path.there, False)
        level *= path.there[setup.layout.total_rate]
        for k in range(choices):
            rate = path.there[setup.layout.rates + k]
            if rate > 0 and level >= 0:
                chosen = k
                level -= rate

    # In the PDMP the state is continuous, but another theory may make it jump.
    jump_row = setup.jump_rows[cursor.environment, chosen]
    if jump_row >= 0:
        evaluate(field, setup, path, jump_row, path.y, cursor.time, path.there, False)
        for i in range(last):
            path.y[i] = clipped(setup, i, path.there[i])

    cursor.environment = setup.targets[cursor.environment, chosen]
    path.switch_log[cursor.switches, 0] = cursor.origin + cursor.time
    path.switch_log[cursor.switches, 1] = cursor.environment
    cursor.switches += 1
    path.y[last] = -rng.standard_exponential()
