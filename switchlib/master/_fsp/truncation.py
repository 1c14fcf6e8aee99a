"""Finite state projection (FSP): solve on finitely many states, bound the error, grow, and repeat.

A *projection* is a finite set of counts. The truncated master equation differs from the true one
only in the jumps that would cross its boundary. So a solver returns its answer with the *boundary
flux*: for each such jump, a bound on what leaving it out can do to the answer.
`solve_by_projection` accepts an answer only if their sum is within a tolerance, and that sum is
reported as `cutoff_mass`. The first projection is a guess, but a poor one costs only more rounds.

A projection is a mask on a grid, with one axis for each species that the conserved totals leave
free. The rule for its growth is our own. It gains a small box around each jump whose bound
matters, which is larger the further the probability still has to fall there. So a few rounds
suffice, and it takes the shape of the law.

- `state_space` is the process on the states of one projection, with its closed classes.
- `steady_state`, `periodic`, `transient` and `first_passage` each solve one kind of problem there,
  and say why their bound holds.
- `coarse_grid` guesses which states several species will need.

References
----------
Munsky and Khammash (2006), Journal of Chemical Physics 124, 044104.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from switchlib._analysis.drift import Survey
from switchlib._analysis.rate_equations import unbounded, uncountable
from switchlib._limits import TooLargeError, limits
from switchlib._numerics.constants import MAX_COUNT, TINY
from switchlib._numerics.markov import reachable
from switchlib.master._fsp.projection import BoundaryFlux, FSPProblem, Projection
from switchlib.master._state_space import TOO_LARGE, TRUNCATED, StateSpace

Answer = TypeVar("Answer")

#: One species with fewer states than this is cheap enough to follow far into its tails.
SMALL_LINE = 20_000
#: Rows of (states, error bound allowed below that many), for one axis, two, and more. A small space
#: follows the tails a long way, so that they keep their relative accuracy. On several axes the
#: bound is thousands of times the true error, and depth is dear.
_TOLERANCES = (
    ((SMALL_LINE, 1e-200), (np.inf, 1e-16)),
    ((8_000, 1e-40), (100_000, 1e-9), (np.inf, 1e-7)),
    ((3_000, 1e-40), (100_000, 1e-9), (np.inf, 1e-7)),
)
#: A bound above this says that the projection has not yet found where the probability goes.
_LOST = 0.03
#: On several axes, a bound that twice falls by less than this factor is falling as a power of the
#: size. Once the space has this share of the states allowed, that is not worth following.
_SLOW_FALL, _LARGE_SHARE = 5, 0.005
#: The same for a bound that has not begun to fall, which may be only a very poor first guess.
_LARGE_SHARE_IF_LOST = 0.025


class TruncatedSolution(NamedTuple, Generic[Answer]):
    """An answer on one state space."""

    answer: Answer
    fluxes: list[BoundaryFlux]
    #: What the error is compared with, where that is not 1: the size of a small answer, say.
    scale: float = 1.0
    #: An error that will do, even if it is above the usual tolerance.
    acceptable: float = 0.0

    @property
    def error_bound(self) -> float:
        return float(sum(flux.bounds.sum() for flux in self.fluxes))


class FSPResult(NamedTuple, Generic[Answer]):
    """An answer whose truncation error is within the tolerance, and the states that it needed."""

    answer: Answer
    error_bound: float
    projection: "Projection"
    space: StateSpace


def solve_by_projection(
    projection: "Projection", solve: Callable[[StateSpace, Any], TruncatedSolution[Answer]]
) -> FSPResult[Answer]:
    """Grow `projection` until the error bound of ``solve(space, start)`` is small enough.

    Where the problem has a start, the space holds only what can be reached from it, and `start`
    is its law. Otherwise that is None.
    """
    space, bounds = projection.space(), []
    while True:
        space, start = _from_the_start(projection.problem, space)
        solution = solve(space, start)
        tolerance = max(_usual_tolerance(space), solution.acceptable) * solution.scale + TINY
        if solution.error_bound <= tolerance:
            return FSPResult(solution.answer, solution.error_bound, projection, space)
        bounds.append(solution.error_bound / (solution.scale or 1))
        try:
            _require_falling(space, bounds)
            projection = projection.grown(solution.fluxes, tolerance)
            space = projection.space()
        except TooLargeError as error:
            raise TooLargeError(
                f"With {len(space):.3g} states the truncation still matters, by up to "
                f"{min(solution.error_bound, 1):.2g}: the law is wide, has a slow tail, or does "
                f"not exist. {error}"
            ) from None


def _usual_tolerance(space: StateSpace) -> float:
    rows = _TOLERANCES[min(len(space.axes), len(_TOLERANCES)) - 1]
    return next(tolerance for states, tolerance in rows if len(space) < states)


def _require_falling(space: StateSpace, bounds: list[float]) -> None:
    """Refuse a large space on which the error bound has all but stopped falling."""
    share = _LARGE_SHARE if bounds[-1] < _LOST else _LARGE_SHARE_IF_LOST
    is_large = len(space.axes) > 1 and len(space) > share * limits.states
    if is_large and len(bounds) > 2 and min(bounds[-1], 1) > min(bounds[-3], 1) / _SLOW_FALL**2:
        raise TooLargeError(
            f"Bound it with within= or a threshold. {TOO_LARGE} To go on regardless, raise "
            "sw.limits.states."
        )


def _from_the_start(problem: FSPProblem, space: StateSpace) -> tuple[StateSpace, np.ndarray | None]:
    """The states that the process can reach, and the law of its start if it has one."""
    process = problem.process
    if problem.initial is not None:
        start = space.place(problem.initial)
        reached = reachable(space.graph, np.flatnonzero(start))
        return space.keep(reached), start[reached]
    if not len(space):
        raise process.bad_propensity(problem.allowed[0], 0)
    if len(process.species) > 1 or len(space) == space.points.size * process.environment_count:
        return space, None
    # For one species, valid states beyond a stretch of impossible rates are not the process's.
    gaps = np.flatnonzero(np.diff(space.counts()[0]) > 1)
    return space.keep(reachable(space.graph, np.arange(gaps[0] + 1))) if gaps.size else space, None


def tail_bounds(space: StateSpace, law: np.ndarray) -> np.ndarray:
    """The probability beyond each truncated jump, if the tail went on as long again at its height.

    The height counts every environment, since the one that makes the jump may be a fleeting one.
    """
    environments, leaving = space.process.environment_count, space.exits(TRUNCATED).states
    first = space.states[leaving] // environments * environments
    low, high = np.searchsorted(space.states, [first, first + environments])
    alike = low[:, None] + np.arange(environments)
    height = (law[np.minimum(alike, len(law) - 1)] * (alike < high[:, None])).sum(axis=1)
    return height * (1 + space.counts(leaving).max(axis=0))


def refuse_escape(space: StateSpace, drift: Survey, *, from_anywhere: bool = False) -> None:
    """Refuse one species that drifts upward for ever, unless a vanishing rate bars the way."""
    if not drift.escapes.any():
        return
    process, leaving = space.process, space.exits(TRUNCATED).states
    if from_anywhere:
        counts = space.counts()[0]
        lowest = np.flatnonzero(counts <= counts[0] + process.network.max_reactants)
        leaving = leaving[reachable(space.graph, lowest)[leaving]]
    if drift.escapes[space.environment(leaving)].any():
        raise uncountable(process, np.array([MAX_COUNT]))


def refuse_runaway(problem: FSPProblem, solution: TruncatedSolution) -> None:
    """Refuse several species that flow off to infinity from where most probability is lost."""
    for flux in solution.fluxes:
        if flux.bounds.sum() < _LOST:
            continue
        # Besides the worst jump, try the worst at which each species is extinct.
        merits = flux.bounds * np.vstack([flux.bounds > 0, flux.counts == 0])
        for worst in set(np.argmax(merits, axis=1)[merits.any(axis=1)].tolist()):
            run = problem.rough_run(flux.counts[:, worst], flux.environments[worst])
            if np.isinf(run.final).any() and (run.counts >= problem.allowed[0]).all():
                raise unbounded(problem.process.species[int(np.argmax(run.final))])
