"""What the kernel works on: the vector field's output, and the state of a path.

The *field* is the compiled function ``field(y, row, values, out)``. For the `row` of an
environment, it writes all that the kernel must know about the point `y` into the one array `out`.

A *step* is one of the integrator. A ``step(...)`` in a rate is called a *step function*, and the
zero of its argument is its *threshold*, along which a path may be `sliding`. An *event function*
is one whose zeros no step may cross; see `equations`. A *time slice* is a stretch of time in which
no rate has a jump or a pulse; see `model._time`. The paper's models have none of these.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from switchlib._numerics.compiling import inline

Part = TypeVar("Part")


class Layout(NamedTuple, Generic[Part]):
    """The parts of the field's output, in the order in which they lie there.

    `compile_field` fills one of these with the formulas of each part, and joins them. The kernel
    gets one with the index at which each part begins, so that ``out[layout.rates + k]`` is the rate
    of switch k. The first two parts together are the derivative of `PathState.y`.
    """

    velocity: Part  # of each coordinate of the state
    total_rate: Part  # λ, the sum of the `rates`
    impossible: Part  # one number, which is below zero where some rate is not valid
    events: Part  # each event function, beginning with the arguments of the step functions
    trends: Part  # the rate of change of each event function along the flow
    rates: Part  # of each switch out of the environment


class Setup(NamedTuple):
    """What stays the same along a path. `VectorField` describes the first five."""

    layout: Layout[int]
    event_functions: int
    sides: np.ndarray | None  # None without step functions, so that numba compiles no sliding
    targets: np.ndarray
    jump_rows: np.ndarray
    species: int  # this many coordinates, at the start of the state, are concentrations
    slack: np.ndarray  # errors are relative, down to this fraction of each coordinate's peak
    time_slot: int  # the index of the time in `PathState.values`, or -1
    edges: np.ndarray  # of the time slices; after the last, time starts again from the first
    earliest: np.ndarray  # in each slice, rates are evaluated no earlier than this
    latest: np.ndarray  # and no later than this


#: Where a path has got to. The time since the start is `origin + time`.
CURSOR = np.dtype(
    [
        ("origin", float),  # the start of the present period
        ("time", float),
        ("step", float),  # the length of the next step
        ("slice", np.int64),  # the present time slice
        ("environment", np.int64),
        ("output", np.int64),  # the next output to fill
        ("impossible", float),  # the last value of `Layout.impossible` that Python was shown
        ("steps", np.int64),  # taken in the last call
        ("switches", np.int64),  # made in the last call
        ("halvings", float),  # of steps that met an event, less a little for each that did not
        ("forced", np.int64),  # steps in a row that were taken despite their error
    ]
)


class PathState(NamedTuple):
    """What changes along a path, and room to work in."""

    y: np.ndarray  # the state, and then the H of `switches`
    peak: np.ndarray  # the largest size of each coordinate so far
    values: np.ndarray  # the parameters with the time, and then `sliding`
    sliding: np.ndarray  # a view: each step function's value while the path slides on it, or NaN
    cursor: np.ndarray  # one CURSOR
    switch_log: np.ndarray  # (time, environment entered) of each switch in the last call
    new: np.ndarray  # y at a stage, and after the last stage y at the end of the step
    here: np.ndarray  # the field's output at `y`
    there: np.ndarray  # the field's output at `new`
    slopes: np.ndarray  # dy/dt by (stage, coordinate)
    crossed: np.ndarray  # for each step function, whether some stage was across its threshold
    terms: np.ndarray  # of the dense output, by (power - 1, coordinate)


class Outputs(NamedTuple):
    """The times at which a path is recorded, and room for its state at each."""

    times: np.ndarray
    states: np.ndarray
    environments: np.ndarray


# The kernel's cache notices a change to this file because `kernel` imports this function by name.
@inline
def clipped(setup: Setup, i: int, value: float) -> float:
    """A value for coordinate `i`. The integrator's error must not make a concentration negative."""
    if i < setup.species and value < 0:
        return 0.0
    return value
