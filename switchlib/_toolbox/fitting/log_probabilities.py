"""ln P(n) of one species, for likelihoods, from the solvers behind `switchlib.master`.

A fit solves the same model at many nearby values. So each result can lend its states, and its steps
in time, to the next. That saves the search for them, and makes finite differences smooth. A result
that borrowed nothing has passed the same checks as one from `master.stationary` or `master.evolve`.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, pairwise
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
from switchlib.model._arguments import Environment0, Start, count_bounds
from switchlib.model._bursts import BurstsAs
from switchlib.model._process import Process
from switchlib.model._time import breakpoints

#: Any step costs as much as this many states would, besides those that it has.
_STEP_OVERHEAD = 1000


def _lowest_count(space: StateSpace) -> int:
    return space.points[0, 0]


def _highest_count(space: StateSpace) -> int:
    return space.points[0, -1]


def _padded(logs: np.ndarray, space: StateSpace, largest: int) -> np.ndarray:
    """`logs`, which start at the space's lowest count, for the counts from 0 to `largest`."""
    padded = np.full(largest + 1, -np.inf)
    lowest = _lowest_count(space)
    overlap = padded[lowest : lowest + len(logs)]
    overlap[:] = logs[: len(overlap)]
    return padded


# The stationary law -------------------------------------------------------------------------------


#: States are used again while ln P of their last count is below this, which leaves ln L right to
#: about 10⁻⁶ with ten thousand cells.
_LOW_TAIL = math.log(1e-12)
#: Those states end where ln P is this far below its value at the largest count asked for.
_KEPT_DEPTH = 50.0


class StationaryLogs(NamedTuple):
    """ln P*(n) for n = 0, 1, ..., and the closed class on which it was solved."""

    logs: np.ndarray
    space: StateSpace

    @property
    def work(self) -> float:
        """As for a `Course`. The solve counts as one step."""
        return len(self.space) + _STEP_OVERHEAD


def stationary_logs(
    model: Model, largest: int, max_count: float, like: StationaryLogs | None
) -> StationaryLogs:
    """ln P*(n) up to n = `largest`, with no underflow however unlikely.

    A law that extends beyond `max_count` is refused before any work is done on it. `like` is a
    result at other parameters. Its states are used again if the tail is still low at their end,
    which is several times quicker, but would miss a new mode beyond them.
    """
    process = Process(model, BurstsAs.STEPS)
    if like is not None:
        space = like.space.with_rates_of(process)
        has_same_jumps = np.array_equal(space.rates > 0, like.space.rates > 0)
        if has_same_jumps:
            logs = _logs_by_count(space, eliminate_line(space))
            if logs[-1] < _LOW_TAIL:
                return StationaryLogs(_padded(logs, space, largest), space)

    allowed = count_bounds(model)
    lowest, _ = allowed
    problem = FSPProblem(
        process, process.stoichiometry, allowed, origin=lowest.copy(), initial=None
    )
    solver = SteadyStateSolver(problem, deep_tails=False, cover=largest, max_count=max_count)
    space = solver.solve().space
    factors = eliminate_line(space)
    if not factors.irreducible:
        # The solver has made sure that there is only one closed class, and its label is 0.
        labels, _ = label_classes(space)
        space = space.keep(labels == 0)
        factors = eliminate_line(space)
    logs = _logs_by_count(space, factors)
    return StationaryLogs(_padded(logs, space, largest), _trimmed(space, logs, largest))


def _logs_by_count(space: StateSpace, factors: BandedFactors) -> np.ndarray:
    """ln P*(n) = ln Σ_σ P*(n, σ), for each count n of the space."""
    table = space.tabulate(factors.law(log=True), absent=-np.inf)
    by_environment = table.T.copy()  # so that the sum takes a few long rows, not many short ones
    return np.logaddexp.reduce(by_environment)


def _trimmed(space: StateSpace, logs: np.ndarray, largest: int) -> StateSpace:
    """Without the counts that are too unlikely to affect those up to `largest`."""
    lowest = _lowest_count(space)
    at_largest = logs[np.clip(largest - lowest, 0, len(logs) - 1)]
    last_kept = np.flatnonzero(logs >= at_largest - _KEPT_DEPTH)[-1]
    size = last_kept + 1
    [counts] = space.counts()
    shorter = space.keep(counts < lowest + size, TRUNCATED)
    if size == len(logs) or not eliminate_line(shorter).irreducible:
        return space
    return replace(shorter, points=space.points[:, :size])


# A time course ------------------------------------------------------------------------------------


#: Enough for ln L to about 10⁻³ with ten thousand cells. Cheap stretches at constant rates go to
#: uniformisation, which keeps the digits of the tails. A product of two of its faintest numbers
#: does not underflow, which would be slow.
_ACCURACY = Accuracy(max_loss=1e-12, error=1e-6, faintest=1e-140, affordable=2e6)
#: A probability below this may be wrong.
FAINTEST = _ACCURACY.faintest / _ACCURACY.max_loss
#: After an implicit step, so may a probability below this.
FAINTEST_AFTER_IMPLICIT = 1e-12
#: This many uniformised jumps cost as much as taking one state through an implicit step.
_JUMPS_PER_STATE = 150


class Course(NamedTuple):
    """ln P(n, t) by (time, count), and how it was solved."""

    logs: np.ndarray
    projection: Projection
    #: For each time, the leg that leads to it: the steps from the time before.
    legs: list[list[Step]]
    #: The times at which a rate jumps or has a kink.
    breakpoints: np.ndarray
    #: The law at time 0, if that was the stationary one.
    start: StationaryLogs | None
    #: The cost, in states taken through an implicit step. A core does some five million a second.
    work: float

    @property
    def is_implicit(self) -> bool:
        return any(step.implicit for step in chain.from_iterable(self.legs))


def course(
    model: Model,
    times: np.ndarray,
    x0: Start | Distribution | None,
    environment0: Environment0,
    largest: int,
    max_count: float,
    like: Course | None,
    pieces: int,
) -> Course:
    """ln P(n, t) at increasing `times`, up to n = `largest`.

    With no `x0`, it begins in the stationary law of the rates at time 0. A law that spreads beyond
    the count `max_count` is refused. `like` is a result at nearly the same parameters, whose states
    and steps are then used without a check. Each implicit step is cut into `pieces`, which gives
    its digits to a far tail.
    """
    process = Process(model, BurstsAs.STEPS)
    if x0 is None:
        start = _stationary_start(model, largest, max_count, like.start if like else None)
        initial = _as_initial_law(start.space, largest)
    else:
        start = None
        initial = initial_bulk(process, x0, environment0)
    problem = FSPProblem.starting(process, initial)
    horizon = times[-1]
    knots = breakpoints(process, horizon)

    if like is not None and _in_same_legs(like.breakpoints, knots, times):
        projection = replace(like.projection, problem=problem)
        legs = _stretched_legs(like, knots, times)
        logs = _repeated(projection, initial, legs, largest, pieces)
        return Course(logs, projection, legs, knots, start, like.work)

    projection = first_projection(problem, horizon, cover=largest)
    [lowest] = projection.corner
    require_short(lowest + len(projection.mask), max_count)
    solver = TransientSolver(projection, horizon, lambda _space: _ACCURACY)
    legs = []
    rows = []
    for time in times:
        steps_before = len(solver.steps)
        for _ in solver.advance_to(time):
            require_short(_highest_count(solver.space) + 1, max_count)
        legs.append(solver.steps[steps_before:])
        rows.append(_marginal_logs(solver.space, solver.law, largest))
    logs = np.array(rows)
    if pieces > 1:
        logs = _repeated(solver.projection, initial, legs, largest, pieces)
    return Course(logs, solver.projection, legs, knots, start, pieces * _work(solver))


def _stationary_start(
    model: Model, largest: int, max_count: float, like: StationaryLogs | None
) -> StationaryLogs:
    try:
        return stationary_logs(model.at(0), largest, max_count, like)
    except TooLargeError:
        raise
    except ValueError as error:
        advice = "The cells cannot start in the stationary law of the rates at time 0, so give x0."
        error.args = (f"{advice} {error}",)
        raise


def _as_initial_law(space: StateSpace, largest: int) -> InitialLaw:
    """A stationary law as the start, with its whole tail as far as `largest`."""
    law = eliminate_line(space).law()
    [counts] = space.counts()
    law[(counts > largest) & (law < SHALLOW)] = 0
    return space.held(law)


def _marginal_logs(space: StateSpace, law: np.ndarray, largest: int) -> np.ndarray:
    """ln P(n) = ln Σ_σ P(n, σ), for the counts from 0 to `largest`."""
    marginal = space.tabulate(law).sum(axis=1)
    # A far tail can be negative after an implicit step. Its size is a better guess than zero.
    with np.errstate(divide="ignore"):
        logs = np.log(abs(marginal))
    return _padded(logs, space, largest)


def _work(solver: TransientSolver) -> float:
    """The `Course.work` of the steps that a solver has taken."""
    work = float(len(solver.steps) * (len(solver.space) + _STEP_OVERHEAD))
    for step in solver.steps:
        if not step.implicit:
            # Uniformisation tries every jump of every state, at the highest rate of leaving any.
            middle = (step.start + step.stop) / 2
            [rates], _ = solver.integrator.rates(np.array([middle]))
            attempts = solver.space.fastest(rates.sum(axis=1)) * step.span
            work += attempts * rates.size / _JUMPS_PER_STATE
    return work


# The same steps at other parameters ---------------------------------------------------------------


def _in_same_legs(old_knots: np.ndarray, new_knots: np.ndarray, times: np.ndarray) -> bool:
    """Whether there are as many breakpoints as before, each between the same two `times`."""
    return np.array_equal(np.searchsorted(times, old_knots), np.searchsorted(times, new_knots))


def _stretched_legs(like: Course, knots: np.ndarray, times: np.ndarray) -> list[list[Step]]:
    """The steps of `like`, stretched so that those which ended at its breakpoints end at `knots`.

    A parameter such as a delay moves a breakpoint, and no step may straddle one.
    """
    old = np.sort(np.concatenate([[0], times, like.breakpoints]))
    new = np.sort(np.concatenate([[0], times, knots]))
    legs = []
    for old_leg in like.legs:
        old_ends = [(step.start, step.stop) for step in old_leg]
        new_ends = np.interp(old_ends, old, new).tolist()
        leg = []
        for step, (start, stop) in zip(old_leg, new_ends, strict=True):
            leg.append(step._replace(start=start, stop=stop))
        legs.append(leg)
    return legs


def _repeated(
    projection: Projection, initial: InitialLaw, legs: list[list[Step]], largest: int, pieces: int
) -> np.ndarray:
    """ln P by (time, count), after steps that have been chosen already."""
    integrator = Integrator(projection.space())
    space = integrator.space
    # The start may reach further than the states, if they were chosen at other parameters.
    [counts] = initial.counts
    inside = (_lowest_count(space) <= counts) & (counts <= _highest_count(space))
    clipped = InitialLaw(
        initial.counts[:, inside], initial.environments[inside], initial.weights[inside]
    )
    law = space.place(clipped)
    rows = []
    for leg in legs:
        law = integrator.repeat(_cut(leg, pieces), law, _ACCURACY)
        rows.append(_marginal_logs(space, law, largest))
    return np.array(rows)


def _cut(leg: list[Step], pieces: int) -> Iterator[Step]:
    """The same steps, with each implicit one in equal `pieces`. The others keep their digits."""
    for step in leg:
        if step.implicit:
            ends = np.linspace(step.start, step.stop, pieces + 1)
            for start, stop in pairwise(ends.tolist()):
                yield step._replace(start=start, stop=stop)
        else:
            yield step
