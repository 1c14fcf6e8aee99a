"""Sliding along the threshold of a step function.

Where the flow points towards the threshold g = 0 of ``step(g)`` from both sides, the path cannot
leave it. The step function then takes the value s between 0 and 1 that keeps the path there, which
is Filippov's solution. If g changes at the rate `off` when s = 0, and `on` when s = 1, then

    dg/dt = (1 − s) off + s on,

and the path slides while off > 0 > on. Earlier errors may have left g a little off zero, so s is
chosen to give dg/dt = −g/h, which takes that back within a step of length h:

    s = (off + g/h) / (off − on).

References
----------
Filippov (1988), Differential Equations with Discontinuous Righthand Sides, Kluwer.
"""

from typing import Any

import numpy as np

from switchlib._numerics.compiling import inline, subroutine
from switchlib._numerics.constants import ROUNDING
from switchlib.pdmp._paths.state import Layout, PathState

#: Passes that fit the step functions to each other, where the path slides along several.
_MAX_SWEEPS = 20


@subroutine
def slide(
    field: Any,
    layout: Layout[int],
    sides: np.ndarray | None,
    path: PathState,
    y: np.ndarray,
    out: np.ndarray,
    between_steps: bool,
) -> None:
    """Give each step function on which the path slides its value s at `y`. `out` is overwritten.

    Sliding starts and stops only `between_steps`, so that the field is smooth within a step.
    Between steps, `out` is `path.here`.
    """
    if sides is None:
        return
    cursor = path.cursor[0]
    if between_steps:
        field(y.ctypes, cursor.environment, path.values.ctypes, out.ctypes)
    for _ in range(_MAX_SWEEPS):
        change = 0.0
        for i in range(len(sides)):
            before = path.sliding[i]
            g = path.here[layout.events + i]
            may_start = between_steps and g == 0
            if np.isnan(before) and not may_start:
                continue

            set_step_function(sides, path, i, 0.0)
            field(y.ctypes, cursor.environment, path.values.ctypes, out.ctypes)
            off = out[layout.trends + i]
            set_step_function(sides, path, i, 1.0)
            field(y.ctypes, cursor.environment, path.values.ctypes, out.ctypes)
            on = out[layout.trends + i]

            s = before
            if off > on:
                s = (off + g / cursor.step) / (off - on)
                s = min(max(s, 0), 1)
            change += abs(s - before)
            if between_steps and not off > 0 > on:  # the flow leaves the threshold
                s = np.nan
            set_step_function(sides, path, i, s)
        if not change > ROUNDING:
            return


@inline
def set_step_function(sides: np.ndarray | None, path: PathState, index: int, s: float) -> None:
    """Set a step function to `s`. Others on its threshold get s, or 1 − s if they face away.

    NaN leaves them all to their arguments.
    """
    if sides is None:
        return
    for i in range(len(sides)):
        if sides[index, i]:
            path.sliding[i] = 0.5 + sides[index, i] * (s - 0.5)
