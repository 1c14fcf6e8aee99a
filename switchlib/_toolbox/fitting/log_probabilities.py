"""ln P(n) of one species, for likelihoods.

A fit solves the same model at many nearby values. So each result can lend its states, and its steps
in time, to the next. That saves the search for them, and makes finite differences smooth. A result
that borrowed nothing has passed the same checks as one from `stationary` or `evolve`.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from switchlib._limits import TooLargeError
from switchlib.distribution import Distribution
from switchlib.distribution._initial import InitialLaw
from switchlib.master._fsp.projection import FSPProblem, Projection
from switchlib.master._fsp.steady_state import SHALLOW, SteadyStateSolver, require_short
from switchlib.master._fsp.transient import TransientSolver, first_projection, initial_bulk
from switchlib.master._integrators.integrator import Accuracy, Integrator, Step
from switchlib.master._linalg.gth import BandedFactors, eliminate_line
from switchlib.master._state_space import TRUNCATED, StateSpace, label_classes
from switchlib.model import Model
from switchlib.model import _arguments as arguments
from switchlib.model._arguments import Environment0, Start
from switchlib.model._process import Process
from switchlib.model._time import breakpoints

#: Enough for ln L to about 10⁻³ with ten thousand cells. Cheap stretches at constant rates go to
#: uniformisation, which keeps the digits of the tails. A product of two of its faintest numbers
#: does not underflow, which would be slow.
_FIT_ACCURACY = Accuracy(max_loss=1e-12, error=1e-6, faintest=1e-140, affordable=2e6)
#: A probability below the first may be wrong, and below the second too after an implicit step.
FAINTEST = _FIT_ACCURACY.faintest / _FIT_ACCURACY.max_loss
FAINTEST_AFTER_IMPLICIT = 1e-12
#: States are used again while ln P of their last count is below this, which leaves ln L right to
#: about 10⁻⁶ with ten thousand cells.
_LOW_TAIL = math.log(1e-12)
#: Those states end where ln P is this far below its value at the largest count asked for.
_KEPT_DEPTH = 50.0
#: The overhead of any step, in states, and the uniformised jumps that cost as much as one state.
_STEP_OVERHEAD, _JUMPS_PER_STATE = 1000, 150


class StationaryLogs(NamedTuple):
    """ln P*(n) for n = 0, 1, ..., and the closed class on which it was solved."""

    logs: np.ndarray
    space: StateSpace

    @property
    def work(self) -> float:
        """As for a `Course`."""
        return len(self.space) + _STEP_OVERHEAD


class Course(NamedTuple):
    """ln P(n, t) by (time, count), and how it was solved."""

    logs: np.ndarray
    projection: Projection
    #: The steps up to each time, and the times at which a rate jumps or has a kink.
    steps: list[list[Step]]
    breakpoints: np.ndarray
    #: The law at time 0, if that was the stationary one.
    start: StationaryLogs | None
    #: The cost, in states taken through an implicit step. A core does some five million a second.
    work: float

    @property
    def is_implicit(self) -> bool:
        return any(step.implicit for some in self.steps for step in some)


def stationary_logs(
    model: Model, largest: int, max_count: float = math.inf, like: StationaryLogs | None = None
) -> StationaryLogs:
    """ln P*(n) up to n = `largest`, with no underflow however unlikely.

    A law that extends beyond `max_count` is refused before any work is done on it. `like` is a
    result at other parameters. Its states are used again if the tail is still low at their end,
    which is several times quicker, but would miss a new mode beyond them.
    """
    process = Process(model)
    process.require_constant("A stationary law")
    if like is not None:
        space = like.space.with_rates_of(process)
        if np.array_equal(space.rates > 0, like.space.rates > 0):  # the same jumps are possible
            logs = _line_logs(space, eliminate_line(space))
            if logs[-1] < _LOW_TAIL:
                return StationaryLogs(_padded(logs, space, largest), space)
    allowed = arguments.count_bounds(model)
    problem = FSPProblem(process, process.stoichiometry, allowed, allowed[0].copy(), None)
    solver = SteadyStateSolver(problem, deep_tails=False, cover=largest, max_count=max_count)
    space = solver.solve().space
    if not (factors := eliminate_line(space)).irreducible:
        space = space.keep(label_classes(space)[0] == 0)
        factors = eliminate_line(space)
    logs = _line_logs(space, factors)
    return StationaryLogs(_padded(logs, space, largest), _trimmed(space, logs, largest))


def _trimmed(space: StateSpace, logs: np.ndarray, largest: int) -> StateSpace:
    """Without the counts that are too unlikely to affect those up to `largest`."""
    lowest = space.points[0, 0]
    level = logs[np.clip(largest - lowest, 0, len(logs) - 1)] - _KEPT_DEPTH
    size = np.flatnonzero(logs >= level)[-1] + 1
    shorter = space.keep(space.counts()[0] < lowest + size, TRUNCATED)
    if size == len(logs) or not eliminate_line(shorter).irreducible:
        return space
    return replace(shorter, points=space.points[:, :size])


def _line_logs(space: StateSpace, factors: BandedFactors) -> np.ndarray:
    """ln P*(n) for each count of the space."""
    return np.logaddexp.reduce(space.tabulate(factors.law(log=True), -np.inf).T.copy())


def course(
    model: Model,
    times: np.ndarray,
    start: Start | Distribution | None,
    largest: int,
    max_count: float = math.inf,
    like: Course | None = None,
    environment0: Environment0 = None,
    pieces: int = 1,
) -> Course:
    """ln P(n, t) at increasing `times`, up to n = `largest`.

    With no `start`, it begins in the stationary law of the rates at time 0. A law that spreads
    beyond the count `max_count` is refused. `like` is a result at nearly the same parameters, whose
    states and steps are then used without a check. Each implicit step is cut into `pieces`, which
    gives its digits to a far tail.
    """
    process, stationary = Process(model), None
    if start is None:
        stationary = _stationary_start(model, largest, max_count, like.start if like else None)
        initial = _as_initial_law(stationary.space, largest)
    else:
        initial = initial_bulk(process, start, environment0)
    problem, knots = FSPProblem.starting(process, initial), breakpoints(process, times[-1])
    if like is not None and (steps := _moved(like, knots, times)) is not None:
        projection = replace(like.projection, problem=problem)
        logs = _repeated(projection, initial, steps, largest, pieces)
        return Course(logs, projection, steps, knots, stationary, like.work)
    projection = first_projection(problem, times[-1], cover=largest)
    require_short(projection.corner[0] + len(projection.mask), max_count)
    run = TransientSolver(projection, times[-1], lambda _: _FIT_ACCURACY)
    steps, rows = [], []
    for time in times:
        before = len(run.steps)
        for _ in run.advance_to(time):
            require_short(run.space.points[0, -1] + 1, max_count)
        steps.append(run.steps[before:])
        rows.append(_marginal_logs(run.space, run.law, largest))
    logs = np.array(rows)
    if pieces > 1:
        logs = _repeated(run.projection, initial, steps, largest, pieces)
    return Course(logs, run.projection, steps, knots, stationary, pieces * _work(run))


def _work(run: TransientSolver) -> float:
    states = len(run.space)
    work = float(len(run.steps) * (states + _STEP_OVERHEAD))
    for step in run.steps:
        if not step.implicit:
            rates = run.integrator.rates(np.array([(step.start + step.stop) / 2]))[0][0]
            attempts = rates.sum(axis=1).max() * (step.stop - step.start)
            work += attempts * rates.size / _JUMPS_PER_STATE
    return work


def _stationary_start(
    model: Model, largest: int, max_count: float, like: StationaryLogs | None
) -> StationaryLogs:
    try:
        return stationary_logs(model.at(0), largest, max_count, like)
    except TooLargeError:
        raise
    except ValueError as error:
        raise ValueError(
            "The cells cannot start in the stationary law of the rates at time 0, so give x0. "
            + str(error)
        ) from None


def _as_initial_law(space: StateSpace, largest: int) -> InitialLaw:
    """A stationary law as the start, with its whole tail as far as `largest`."""
    law = eliminate_line(space).law()
    law[(space.counts()[0] > largest) & (law < SHALLOW)] = 0
    return space.held(law)


def _repeated(
    projection: Projection, initial: InitialLaw, steps: list[list[Step]], largest: int, pieces: int
) -> np.ndarray:
    """ln P by (time, count), after steps that were chosen for other parameters."""
    integrator = Integrator(projection)
    space, counts, rows = integrator.space, initial.counts[0], []
    inside = (space.points[0, 0] <= counts) & (counts <= space.points[0, -1])
    law = space.place(InitialLaw(*(part[..., inside] for part in initial)))
    for some in steps:
        law = integrator.repeat(_cut(some, pieces), law, _FIT_ACCURACY)
        rows.append(_marginal_logs(space, law, largest))
    return np.array(rows)


def _cut(steps: list[Step], pieces: int) -> Iterator[Step]:
    for step in steps:
        ends = np.linspace(step.start, step.stop, 1 + (pieces if step.implicit else 1))
        for start, stop in pairwise(ends.tolist()):
            yield step._replace(start=start, stop=stop)


def _moved(like: Course, breakpoints: np.ndarray, times: np.ndarray) -> list[list[Step]] | None:
    """The steps of `like`, stretched to the new `breakpoints`, or None if those are not alike."""
    if not np.array_equal(
        np.searchsorted(times, like.breakpoints), np.searchsorted(times, breakpoints)
    ):
        return None
    old, new = (
        np.sort(np.concatenate([[0], times, knots])) for knots in (like.breakpoints, breakpoints)
    )
    moved = []
    for some in like.steps:
        ends = np.interp([step[:2] for step in some], old, new).tolist()
        moved.append([s._replace(start=a, stop=b) for (a, b), s in zip(ends, some, strict=True)])
    return moved


def _marginal_logs(space: StateSpace, law: np.ndarray, largest: int) -> np.ndarray:
    """A far tail can be negative after an implicit step. Its size is a better guess than zero."""
    with np.errstate(divide="ignore"):
        return _padded(np.log(abs(space.tabulate(law).sum(axis=1))), space, largest)


def _padded(logs: np.ndarray, space: StateSpace, largest: int) -> np.ndarray:
    """`logs`, which start at the space's lowest count, for the counts from 0 to `largest`."""
    padded = np.full(largest + 1, -np.inf)
    there = padded[space.points[0, 0] :][: len(logs)]
    there[:] = logs[: len(there)]
    return padded
