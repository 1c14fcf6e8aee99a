"""The loop that carries one path forward, through steps of the flow and switches between them.

A step ends at every edge of a time slice, and is cut short where the environment switches. Steps
ignore the output times, which are filled by interpolation and therefore cannot alter the path.
"""

from typing import Any

import numpy as np

from switchlib._numerics.compiling import entry_point, inline
from switchlib._numerics.constants import HUGE
from switchlib.pdmp._paths.runge_kutta import (
    HOPELESS,
    REJECTED,
    Tableau,
    evaluate,
    interpolate,
    judge_step,
    make_dense_output,
    take_stages,
)
from switchlib.pdmp._paths.sliding import set_step_function
from switchlib.pdmp._paths.state import Outputs, PathState, Setup, clipped
from switchlib.pdmp._paths.switches import locate_switch, make_switch

# Why `advance` returned.
#: Every output is filled.
FINISHED = 0
#: It has taken its share of steps, and can be called again.
PAUSED = 1
#: The path cannot go on: it has exploded, or a rate is undefined, or no step is short enough.
STUCK = 2
#: A rate may be impossible. If Python finds that it is only rounding, it can be called again.
DOUBTFUL_RATE = 3


@entry_point
def advance(
    field: Any,
    tableau: Tableau,
    setup: Setup,
    path: PathState,
    outputs: Outputs,
    tolerance: float,
    rng: np.random.Generator,
) -> int:
    """Take at most as many steps as `path.switch_log` has rows, and return why it stopped."""
    cursor = path.cursor[0]
    cursor.steps = 0
    cursor.switches = 0
    last = len(path.y) - 1  # the index of H = ∫ λ dt − E; see `switches`
    is_stale = True  # whether `path.here` must be evaluated afresh
    while True:
        if is_stale or len(path.sliding):  # sliding may start or stop after any step
            evaluate(field, setup, path, cursor.environment, path.y, cursor.time, path.here, True)
        is_stale = False
        impossible = path.here[setup.layout.impossible]
        if not impossible >= 2 * cursor.impossible:  # twice as bad as Python last saw, or NaN
            cursor.impossible = impossible
            return DOUBTFUL_RATE if impossible < 0 else STUCK
        if cursor.output == len(outputs.times):
            return FINISHED
        if cursor.steps == len(path.switch_log):
            return PAUSED
        cursor.steps += 1

        # Try a step. At the present rate λ the switch would come after −H/λ. Whatever lies beyond
        # the switch is thrown away, so go no further than twice that.
        slice_end = setup.edges[cursor.slice + 1]
        left_in_slice = slice_end - cursor.time
        h = min(cursor.step, left_in_slice)
        total_rate = path.here[setup.layout.total_rate]
        if -2 * path.y[last] < h * total_rate:
            h = -2 * path.y[last] / total_rate
        take_stages(field, tableau, setup, path, h)
        verdict = judge_step(tableau, setup, path, h, tolerance)
        if verdict == HOPELESS:
            return STUCK
        if verdict == REJECTED:
            continue

        # Keep the step as far as the switch or the last output, if it holds either.
        does_switch = path.new[last] >= 0
        has_output = outputs.times[cursor.output] <= cursor.origin + cursor.time + h
        if does_switch or has_output:
            make_dense_output(tableau, path, h)
        fraction = 1.0
        if does_switch:
            fraction = locate_switch(path)
        fraction = _fill_outputs(setup, path, outputs, h, fraction)
        if fraction == 1:
            for i in range(len(path.crossed)):
                if path.crossed[i]:  # suppose that the path slides, until the next evaluation tells
                    set_step_function(setup.sides, path, i, 0.5)
        if not _move(setup, path, h, fraction):
            return STUCK
        if does_switch and cursor.output < len(outputs.times):
            make_switch(field, setup, path, rng)

        # After a plain, whole step, the last stage has already evaluated the field at the new y.
        is_stale = does_switch or fraction < 1 or cursor.forced > 0
        if (h == left_in_slice and fraction == 1) or cursor.time >= slice_end:
            _enter_next_slice(setup, path)
            is_stale = True


@inline
def _fill_outputs(
    setup: Setup, path: PathState, outputs: Outputs, h: float, fraction: float
) -> float:
    """Fill the outputs within this fraction of the step, and return it cut at the last output."""
    cursor = path.cursor[0]
    start = cursor.origin + cursor.time
    while outputs.times[cursor.output] <= start + fraction * h:
        reached = min((outputs.times[cursor.output] - start) / h, fraction)
        for i in range(outputs.states.shape[1]):
            value = interpolate(path, i, reached)
            outputs.states[cursor.output, i] = clipped(setup, i, value)
        outputs.environments[cursor.output] = cursor.environment
        cursor.output += 1
        if cursor.output == len(outputs.times):
            return reached
    return fraction


@inline
def _move(setup: Setup, path: PathState, h: float, fraction: float) -> bool:
    """Go this fraction of the step, and return whether the state is still of a finite size."""
    path.cursor[0].time += fraction * h
    is_finite = True
    for i in range(len(path.y)):
        value = path.new[i]
        if fraction != 1:
            value = clipped(setup, i, interpolate(path, i, fraction))
        path.y[i] = value
        path.peak[i] = max(path.peak[i], abs(value))
        is_finite &= path.peak[i] < HUGE
    for i in range(len(path.here)):
        path.here[i] = path.there[i]
    return is_finite


@inline
def _enter_next_slice(setup: Setup, path: PathState) -> None:
    cursor = path.cursor[0]
    cursor.slice += 1
    if cursor.slice == len(setup.edges) - 1:  # that was the last, so a new period begins
        cursor.origin += setup.edges[-1]
        cursor.slice = 0
    cursor.time = setup.edges[cursor.slice]
