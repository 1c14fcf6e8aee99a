"""Explicit Runge–Kutta steps between random switches of the environment.

The switching rate is integrated as one more coordinate, the cumulative *hazard*. It starts at minus
an exponential variate, and the environment switches when it reaches zero, so a rate that changes
along the flow is followed as accurately as the flow is. Steps come from an embedded pair with dense
output, as in SciPy's `RK45`. They end at every edge of a time slice and every zero or turn of an
event function, and they ignore the output times, which therefore cannot alter the path.

Where the flow points towards a `step`'s threshold from both sides, it slides along it. The step
then takes the value between 0 and 1 that keeps the path there, which is Filippov's solution.

References
----------
Dormand and Prince (1980), Journal of Computational and Applied Mathematics 6, 19.
Bogacki and Shampine (1989), Applied Mathematics Letters 2, 321.
Filippov (1988), Differential Equations with Discontinuous Righthand Sides, Kluwer.
"""

from typing import Any, NamedTuple

import numpy as np

from switchlib._numerics.compiling import entry_point, inline, subroutine
from switchlib._numerics.constants import (
    HUGE,
    LAST_DIGITS,
    MAX_BISECTIONS,
    MAX_FACTOR,
    MIN_FACTOR,
    ROUNDING,
    SAFETY,
)

#: Why `advance` returned. After PAUSED and NEGATIVE it can be called again.
FINISHED, PAUSED, STUCK, NEGATIVE = range(4)
#: The verdict on a step.
_ACCEPTED, _REJECTED, _HOPELESS = range(3)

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
#: Passes that fit the values of the steps to each other, where the flow slides along several.
_MAX_SWEEPS = 20
#: Keeps scales and steps away from underflow, and steps from overflow.
_MIN_SCALE, _MAX_STEP = 1e-290, HUGE**2


#: Where a path has got to. The time since the start is `origin + time`.
PATH_CURSOR = np.dtype(
    [
        ("origin", float),  # the start of the present period
        ("time", float),
        ("step", float),  # the length of the next step
        ("slice", np.int64),
        ("environment", np.int64),
        ("output", np.int64),  # the next output to fill
        ("negative", float),  # the most negative sum of rates so far
        ("steps", np.int64),  # taken in the last call
        ("switches", np.int64),  # made in the last call
        ("halvings", float),  # of steps that met an event, less a little for each that did not
        ("forced", np.int64),  # steps in a row that were taken despite their error
    ]
)


class Tableau(NamedTuple):
    """An embedded Runge–Kutta pair whose last stage is the first of the next step."""

    weights: np.ndarray  # by (stage, earlier stage); the last row gives the new state
    nodes: np.ndarray  # the fraction of the step at which each stage lies
    error: np.ndarray  # weights of the stages in the error estimate
    dense: np.ndarray  # by (stage, power of the fraction - 1), for the four powers of the output
    exponent: float  # the step scales as this power of the squared error


class Setup(NamedTuple):
    """What stays the same along a path. `VectorField` has the layout of the formulas."""

    species: int
    event_functions: int
    sides: np.ndarray | None  # None without steps, for which numba then compiles nothing
    targets: np.ndarray
    jump_rows: np.ndarray
    slack: np.ndarray  # errors are relative, down to this fraction of each coordinate's peak
    time_slot: int  # in the values, or -1
    edges: np.ndarray  # of the time slices; after the last, time starts again from the first
    earliest: np.ndarray  # the times just inside each slice, between which rates are evaluated
    latest: np.ndarray


class PathState(NamedTuple):
    """What changes along a path, and room to work in."""

    y: np.ndarray  # the state, and then the hazard
    peak: np.ndarray  # the largest size of each so far
    values: np.ndarray  # the parameters with the time, and then the value of each sliding step
    cursor: np.ndarray  # one PATH_CURSOR
    switches: np.ndarray  # (time, environment entered) of each switch in the last call
    new: np.ndarray  # y at a stage, and in the end after the step
    here: np.ndarray  # the field's output at the start of the step
    there: np.ndarray  # and at `new`
    slopes: np.ndarray  # by (stage, coordinate)
    crossed: np.ndarray  # whether some stage was on the other side of each `step`'s threshold
    terms: np.ndarray  # of the dense output, by (power - 1, coordinate)


class Outputs(NamedTuple):
    """The times at which a path is recorded, and room for its state at each."""

    times: np.ndarray
    states: np.ndarray
    environments: np.ndarray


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
    """Take at most as many steps as `path.switches` has rows, and return why it stopped."""
    at, hazard = path.cursor[0], len(path.y) - 1
    at.steps = at.switches = 0
    stale = True  # whether `here` must be evaluated afresh
    while True:
        if stale or len(path.crossed):
            _evaluate(field, setup, path, at.environment, path.y, at.time, path.here, True)
        negative, stale = path.here[hazard + 1], False
        if not negative >= 2 * at.negative:  # let Python judge each new record
            at.negative = negative
            return NEGATIVE if negative < 0 else STUCK
        if at.output == len(outputs.times):
            return FINISHED
        if at.steps == len(path.switches):
            return PAUSED
        at.steps += 1

        room = setup.edges[at.slice + 1] - at.time
        h = min(at.step, room)
        if -2 * path.y[hazard] < h * path.here[hazard]:  # no need to go far past the next switch
            h = -2 * path.y[hazard] / path.here[hazard]
        _take_stages(field, tableau, setup, path, h)
        verdict = _judge(tableau, setup, path, h, tolerance)
        if verdict == _HOPELESS:
            return STUCK
        if verdict == _REJECTED:
            continue

        switching = path.new[hazard] >= 0
        if switching or outputs.times[at.output] <= at.origin + at.time + h:
            _make_dense(tableau, path, h)
        fraction = _hazard_zero(path) if switching else 1.0  # of the step, that is kept
        fraction = _fill_outputs(setup, path, outputs, h, fraction)
        for i in range(len(path.crossed) if fraction == 1 else 0):
            if path.crossed[i]:
                _set_step(setup.sides, path, i, 0.5)  # the next evaluation sees whether it slides
        if not _move(setup, path, h, fraction):
            return STUCK
        if switching and at.output < len(outputs.times):
            _switch(field, setup, path, rng)
        stale = switching or fraction < 1 or at.forced > 0
        if (h == room and fraction == 1) or at.time >= setup.edges[at.slice + 1]:
            _enter_next_slice(setup, path)
            stale = True


@inline
def _evaluate(
    field: Any,
    setup: Setup,
    path: PathState,
    row: int,
    y: np.ndarray,
    time: float,
    out: np.ndarray,
    between_steps: bool,
) -> None:
    if setup.time_slot >= 0:
        piece = path.cursor[0].slice
        path.values[setup.time_slot] = min(max(time, setup.earliest[piece]), setup.latest[piece])
    _slide(field, setup, setup.sides, path, y, out, between_steps)
    field(y.ctypes, row, path.values.ctypes, out.ctypes)


@subroutine
def _slide(
    field: Any,
    setup: Setup,
    sides: np.ndarray | None,
    path: PathState,
    y: np.ndarray,
    out: np.ndarray,
    between_steps: bool,
) -> None:
    """Give each sliding step the value that holds its argument at zero.

    Sliding starts and stops only `between_steps` of the integrator, so that those are smooth.
    """
    if sides is None:
        return
    at, first = path.cursor[0], len(y) + 1
    if between_steps:
        field(y.ctypes, at.environment, path.values.ctypes, out.ctypes)
    for _ in range(_MAX_SWEEPS):
        change = 0.0
        for i in range(len(sides)):
            before, argument = path.values[i - len(sides)], path.here[first + i]
            if np.isnan(before) and not (between_steps and argument == 0):
                continue
            trend = first + setup.event_functions + i
            _set_step(sides, path, i, 0.0)
            field(y.ctypes, at.environment, path.values.ctypes, out.ctypes)
            off = out[trend]
            _set_step(sides, path, i, 1.0)
            field(y.ctypes, at.environment, path.values.ctypes, out.ctypes)
            on = out[trend]
            # It also takes back what earlier errors have moved the path off the threshold.
            value = min(max((off + argument / at.step) / (off - on), 0), 1) if off > on else before
            _set_step(sides, path, i, np.nan if between_steps and not off > 0 > on else value)
            change += abs(value - before)
        if not change > ROUNDING:
            return


@inline
def _set_step(sides: np.ndarray | None, path: PathState, index: int, value: float) -> None:
    """Set a step and those on the same threshold. NaN leaves them to their arguments."""
    if sides is None:
        return
    for i in range(len(sides)):
        if sides[index, i]:
            path.values[i - len(sides)] = 0.5 + sides[index, i] * (value - 0.5)


@inline
def _clipped(setup: Setup, i: int, value: float) -> float:
    """An error must not make a concentration negative."""
    return 0.0 if i < setup.species and value < 0 else value


@inline
def _take_stages(field: Any, tableau: Tableau, setup: Setup, path: PathState, h: float) -> None:
    """Fill `slopes`, `new`, `there` and `crossed` for a step of length `h`."""
    at, size = path.cursor[0], len(path.y)
    for i in range(size):
        path.slopes[0, i] = path.here[i]
    for stage in range(1, len(path.slopes)):
        for i in range(size):
            change = 0.0
            for earlier in range(stage):
                change += tableau.weights[stage, earlier] * path.slopes[earlier, i]
            path.new[i] = _clipped(setup, i, path.y[i] + h * change)
        time = at.time + tableau.nodes[stage] * h
        _evaluate(field, setup, path, at.environment, path.new, time, path.there, False)
        for i in range(size):
            path.slopes[stage, i] = path.there[i]
        for i in range(len(path.crossed)):
            other_side = (path.here[size + 1 + i] > 0) != (path.there[size + 1 + i] > 0)
            path.crossed[i] = other_side or (stage > 1 and path.crossed[i])


@inline
def _judge(tableau: Tableau, setup: Setup, path: PathState, h: float, tolerance: float) -> int:
    """Give the verdict on a step, and choose the length of the next."""
    at, error = path.cursor[0], 0.0
    is_located = h <= ROUNDING * at.time or at.halvings > 2 * MAX_BISECTIONS
    if not is_located and _crosses_event(setup, path, h):
        at.step, at.halvings = h / 2, at.halvings + 1
        return _REJECTED
    at.halvings = max(at.halvings - _FORGIVEN, 0)
    for i in range(len(path.y)):
        estimate = 0.0
        for stage in range(len(path.slopes)):
            estimate += tableau.error[stage] * path.slopes[stage, i]
        size = max(abs(path.y[i]), abs(path.new[i])) + setup.slack[i] * path.peak[i] + _MIN_SCALE
        error += (h * estimate / (tolerance * size)) ** 2
    if not error <= 1 or h == at.step:  # a step that was cut short says little about the next
        factor = SAFETY * error**tableau.exponent if error < np.inf else 0.0
        greatest = _MAX_FACTOR_WITH_EVENTS if setup.event_functions else MAX_FACTOR
        at.step = min(h * min(greatest, max(MIN_FACTOR, factor)), _MAX_STEP)
    if error <= 1:
        at.forced = 0
        return _ACCEPTED
    if h > LAST_DIGITS * at.time + 1 / _MAX_STEP:  # a shorter one barely advances the time
        return _REJECTED
    at.step, at.forced = h, at.forced + 1
    for i in range(setup.species):  # no relative error can follow one that ends in a finite time
        if path.y[i] < -_STEPS_TO_RUN_OUT * h * path.here[i]:
            path.new[i] = 0.0
    return _ACCEPTED if at.forced <= _MAX_FORCED and error < np.inf else _HOPELESS


@inline
def _crosses_event(setup: Setup, path: PathState, h: float) -> bool:
    """Whether an event function changes sign or turns round within the step."""
    first, steps = len(path.y) + 1, len(path.crossed)
    for i in range(first, first + setup.event_functions):
        if i < first + steps and not np.isnan(path.values[i - first - steps]):
            continue  # the path slides along it
        before, after = path.here[i], path.there[i]
        trend = i + setup.event_functions
        trend_before, trend_after = path.here[trend], path.there[trend]
        reach = h * max(abs(trend_before), abs(trend_after))
        turns = trend_before * trend_after < 0 and reach > _TURN * min(abs(before), abs(after))
        if turns or before * after < 0 or (i < first + steps and path.crossed[i - first]):
            return True
    return False


@inline
def _make_dense(tableau: Tableau, path: PathState, h: float) -> None:
    for power in range(len(path.terms)):
        for i in range(len(path.y)):
            total = 0.0
            for stage in range(len(path.slopes)):
                total += tableau.dense[stage, power] * path.slopes[stage, i]
            path.terms[power, i] = h * total


@inline
def _interpolate(path: PathState, i: int, fraction: float) -> float:
    """Coordinate `i` at this fraction of the step."""
    terms = path.terms
    return path.y[i] + fraction * (
        terms[0, i] + fraction * (terms[1, i] + fraction * (terms[2, i] + fraction * terms[3, i]))
    )


@inline
def _hazard_zero(path: PathState) -> float:
    """The fraction of the step at which the hazard is zero, by Newton's method in a bracket."""
    i, terms = len(path.y) - 1, path.terms
    low, high, fraction = 0.0, 1.0, path.y[i] / (path.y[i] - path.new[i])
    for _ in range(MAX_BISECTIONS):
        excess = _interpolate(path, i, fraction)
        if abs(excess) < ROUNDING:
            break
        low, high = (low, fraction) if excess > 0 else (fraction, high)
        higher = 2 * terms[1, i] + fraction * (3 * terms[2, i] + fraction * 4 * terms[3, i])
        fraction -= excess / (terms[0, i] + fraction * higher)
        if not low < fraction < high:
            fraction = (low + high) / 2
    return fraction


@inline
def _fill_outputs(
    setup: Setup, path: PathState, outputs: Outputs, h: float, fraction: float
) -> float:
    """Fill the outputs within this fraction of the step, and return it cut at the last output."""
    at = path.cursor[0]
    start = at.origin + at.time
    while outputs.times[at.output] <= start + fraction * h:
        reached = min((outputs.times[at.output] - start) / h, fraction)
        for i in range(outputs.states.shape[1]):
            outputs.states[at.output, i] = _clipped(setup, i, _interpolate(path, i, reached))
        outputs.environments[at.output] = at.environment
        at.output += 1
        if at.output == len(outputs.times):
            return reached
    return fraction


@inline
def _move(setup: Setup, path: PathState, h: float, fraction: float) -> bool:
    """Go this fraction of the step, and return whether the state is still of a finite size."""
    path.cursor[0].time += fraction * h
    finite = True
    for i in range(len(path.y)):
        value = (
            path.new[i] if fraction == 1 else _clipped(setup, i, _interpolate(path, i, fraction))
        )
        path.y[i], path.peak[i] = value, max(path.peak[i], abs(value))
        finite &= path.peak[i] < HUGE
    for i in range(len(path.here)):
        path.here[i] = path.there[i]
    return finite


@inline
def _switch(field: Any, setup: Setup, path: PathState, rng: np.random.Generator) -> None:
    """Choose a switch by its rate, make its jump if it has one, and start a new hazard."""
    at, hazard, choices = path.cursor[0], len(path.y) - 1, setup.targets.shape[1]
    level, chosen = rng.random(), 0
    if choices > 1:
        _evaluate(field, setup, path, at.environment, path.y, at.time, path.there, False)
        level *= path.there[hazard]
        for index in range(choices):
            rate = path.there[hazard + 2 + 2 * setup.event_functions + index]
            if rate > 0 and level >= 0:
                chosen, level = index, level - rate
    row = setup.jump_rows[at.environment, chosen]
    if row >= 0:
        _evaluate(field, setup, path, row, path.y, at.time, path.there, False)
        for i in range(hazard):
            path.y[i] = _clipped(setup, i, path.there[i])
    at.environment = setup.targets[at.environment, chosen]
    path.switches[at.switches, 0] = at.origin + at.time
    path.switches[at.switches, 1] = at.environment
    at.switches += 1
    path.y[hazard] = -rng.standard_exponential()


@inline
def _enter_next_slice(setup: Setup, path: PathState) -> None:
    at = path.cursor[0]
    if at.slice + 2 < len(setup.edges):
        at.slice += 1
    else:
        at.origin, at.slice = at.origin + setup.edges[-1], 0
    at.time = setup.edges[at.slice]
