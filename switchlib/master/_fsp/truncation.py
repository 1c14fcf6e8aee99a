"""The loop of finite state projection: solve, bound the error of the truncation, and grow.

A solver is given a finite state space. It returns its answer there, and for each jump j that the
truncation cuts, a bound b_j on what leaving that jump out can do to the answer. Then

    error bound    ε = Σ_j b_j
    tolerance      max(the usual tolerance, what the solver finds acceptable) × scale

The scale is 1, except for a small chance that is to keep its relative accuracy. While ε is above
the tolerance, the projection grows around the jumps with a large b_j, and is solved again.

Where no answer exists, ε never falls. The loop then ends in a refusal: from the limits on size,
from `_require_falling`, or from `refuse_escape` and `refuse_runaway`, which solvers call.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from switchlib._analysis.drift import Survey
from switchlib._analysis.rate_equations import unbounded, uncountable
from switchlib._limits import TooLargeError, limits
from switchlib._numerics.constants import MAX_COUNT, TINY
from switchlib._numerics.markov import reachable
from switchlib.master._fsp.projection import BoundaryErrors, FSPProblem, Projection
from switchlib.master._state_space import TOO_LARGE, TRUNCATED, StateSpace

Answer = TypeVar("Answer")

#: One species with fewer states than this is cheap enough to follow far into its tails.
SMALL_LINE = 20_000
#: Pairs of a number of states, and the error bound that is allowed on fewer than that. A small
#: space follows the tails a long way, so that they keep their relative accuracy. On several axes
#: the bound is thousands of times the true error, and a lower one takes many more states.
_TOLERANCES = (
    ((SMALL_LINE, 1e-200), (np.inf, 1e-16)),  # one axis
    ((8_000, 1e-40), (100_000, 1e-9), (np.inf, 1e-7)),  # two
    ((3_000, 1e-40), (100_000, 1e-9), (np.inf, 1e-7)),  # more
)
#: A bound above this says that the projection has not yet found where the probability goes.
_LOST = 0.03
#: On several axes, a bound that falls by less than this factor a round, over two rounds, is falling
#: only as a power of the number of states.
_SLOW_FALL = 5
#: Such a bound is given up once the space has this share of the states that the limits allow.
_LARGE_SHARE = 0.005
#: The same for a bound above `_LOST`, which may come only from a very poor first guess.
_LARGE_SHARE_IF_LOST = 0.025


class TruncatedSolution(NamedTuple, Generic[Answer]):
    """An answer on one state space."""

    answer: Answer
    #: The bounds b_j, in one group for each way in which the truncation can change the answer.
    boundaries: list[BoundaryErrors]
    #: What the error is compared with, where that is not 1: the size of a small answer, say.
    scale: float = 1.0
    #: An error that will do, even if it is above the usual tolerance.
    acceptable: float = 0.0

    @property
    def error_bound(self) -> float:
        """ε = Σ_j b_j"""
        return float(sum(boundary.bounds.sum() for boundary in self.boundaries))


class FSPResult(NamedTuple, Generic[Answer]):
    """An answer whose truncation error is within the tolerance, and the states that it needed."""

    answer: Answer
    error_bound: float
    projection: Projection
    space: StateSpace


def solve_by_projection(
    projection: Projection, solve: Callable[[StateSpace, Any], TruncatedSolution[Answer]]
) -> FSPResult[Answer]:
    """Grow `projection` until the error bound of ``solve(space, start)`` is small enough.

    Where the problem has a start, the space holds only what can be reached from it, and `start`
    is its law. Otherwise that is None.
    """
    space = projection.space()
    history = []
    while True:
        space, start = _from_the_start(projection.problem, space)
        solution = solve(space, start)
        tolerance = max(_usual_tolerance(space), solution.acceptable) * solution.scale + TINY
        if solution.error_bound <= tolerance:
            return FSPResult(solution.answer, solution.error_bound, projection, space)
        history.append(solution.error_bound / (solution.scale or 1))  # a chance may underflow to 0
        try:
            _require_falling(space, history)
            projection = projection.grown(solution.boundaries, tolerance)
            space = projection.space()
        except TooLargeError as error:
            raise TooLargeError(
                f"With {len(space):.3g} states the truncation still matters, by up to "
                f"{min(solution.error_bound, 1):.2g}: the law is wide, has a slow tail, or does "
                f"not exist. {error}"
            ) from None


def _usual_tolerance(space: StateSpace) -> float:
    axes = min(len(space.axes), len(_TOLERANCES))
    return next(tolerance for states, tolerance in _TOLERANCES[axes - 1] if len(space) < states)


def _from_the_start(problem: FSPProblem, space: StateSpace) -> tuple[StateSpace, np.ndarray | None]:
    """The states that the process can reach, and the law of its start if it has one."""
    process = problem.process
    if problem.initial is not None:
        start = space.place(problem.initial)
        reached = reachable(space.graph, np.flatnonzero(start))
        return space.keep(reached), start[reached]
    if not len(space):  # every state has an impossible rate
        raise process.bad_propensity(problem.allowed[0], environment=0)
    if len(process.species) == 1 and len(space) < space.points.size * process.environment_count:
        # Some states have impossible rates. Where they leave a gap in the counts, the valid states
        # above it belong to the process only if it can jump the gap.
        before_gaps = np.flatnonzero(np.diff(space.counts()[0]) > 1)
        if before_gaps.size:
            first_stretch = np.arange(before_gaps[0] + 1)
            space = space.keep(reachable(space.graph, first_stretch))
    return space, None


def tail_bounds(space: StateSpace, law: np.ndarray) -> np.ndarray:
    """The probability beyond each truncated jump, if the tail went on as long again at its height.

    For a jump j from the counts n, with P the `law`,

        b_j = height × length = Σ_σ P(n, σ) × (1 + the largest count in n).

    The height sums over every environment σ, since the one that makes the jump may be so fleeting
    that it holds almost no probability.
    """
    leaving = space.exits(TRUNCATED).states
    point = space.states // space.process.environment_count
    height = np.bincount(point, law)[point[leaving]]
    length = 1 + space.counts(leaving).max(axis=0)
    return height * length


# Refusals in place of endless growth --------------------------------------------------------------


def _require_falling(space: StateSpace, history: list[float]) -> None:
    """Refuse a large space if the error bounds of the last rounds have all but stopped falling."""
    if len(space.axes) == 1 or len(history) < 3:
        return
    latest = min(history[-1], 1)
    two_rounds_ago = min(history[-3], 1)
    share = _LARGE_SHARE if latest < _LOST else _LARGE_SHARE_IF_LOST
    if len(space) > share * limits.states and latest > two_rounds_ago / _SLOW_FALL**2:
        raise TooLargeError(
            f"Bound it with within= or a threshold. {TOO_LARGE} To go on regardless, raise "
            "sw.limits.states."
        )


def refuse_escape(space: StateSpace, drift: Survey, *, from_anywhere: bool = False) -> None:
    """Refuse one species that drifts upward for ever, unless a vanishing rate bars the way.

    A space with a start holds only what can be reached from it. With `from_anywhere` there is no
    start, and the question is whether the lowest counts can reach the boundary.
    """
    if not drift.escapes.any():
        return
    leaving = space.exits(TRUNCATED).states
    if from_anywhere:
        (counts,) = space.counts()
        lowest = np.flatnonzero(counts <= counts[0] + space.process.network.max_reactants)
        reached = reachable(space.graph, lowest)
        leaving = leaving[reached[leaving]]
    if drift.escapes[space.environment(leaving)].any():
        raise uncountable(space.process, np.array([MAX_COUNT]))


def refuse_runaway(problem: FSPProblem, solution: TruncatedSolution) -> None:
    """Refuse several species that flow off to infinity from where most probability is lost."""
    for boundary in solution.boundaries:
        if boundary.bounds.sum() < _LOST:
            continue
        # Try the worst jump of all, and for each species the worst at which it is extinct, since
        # prey may run away only once their predators are gone.
        groups = np.vstack([boundary.bounds > 0, boundary.counts == 0])
        bounds = np.where(groups, boundary.bounds, 0.0)
        worst_jumps = np.argmax(bounds, axis=1)[bounds.any(axis=1)]
        for jump in set(worst_jumps.tolist()):
            run = problem.rough_run(boundary.counts[:, jump], boundary.environments[jump])
            stays_allowed = (run.counts >= problem.allowed[0]).all()
            if np.isinf(run.final).any() and stays_allowed:
                raise unbounded(problem.process.species[int(np.argmax(run.final))])
