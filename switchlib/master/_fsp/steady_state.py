"""The law at long times on a finite state space, and the bound on its truncation error.

A path wanders among transient states, enters a closed class C with some chance w_C, and then
follows the stationary law π_C of that class. So the law is Σ_C w_C π_C, and its error bound is the
sum of one for each stage:

- On the way, a path that meets the boundary is given up for lost. The chance of that is the bound,
  as in the original FSP. See `transient_times`.
- In a class, a truncated jump is ignored, and `closed_classes` bounds what that does to π_C.

The *quasi-stationary* law is that of the paths which have long stayed within a range. It is the
slowest-decaying left eigenvector of the generator. `_quasi_stationary` finds it, and its bound.

References
----------
Darroch and Seneta (1967), Journal of Applied Probability 4, 192.
"""

from functools import partial

import numpy as np

from switchlib._analysis.drift import Survey, require_a_mode, survey
from switchlib._limits import TooLargeError
from switchlib._numerics.constants import HUGE, ROUNDING, UNDERFLOW_SIGMAS
from switchlib._numerics.progress import Progress
from switchlib.distribution._distribution import NEGLIGIBLE
from switchlib.master._fsp.closed_classes import checked_solution, class_laws
from switchlib.master._fsp.coarse_grid import first_guess
from switchlib.master._fsp.projection import BoundaryErrors, FSPProblem, Projection
from switchlib.master._fsp.truncation import (
    SMALL_LINE,
    FSPResult,
    TruncatedSolution,
    refuse_escape,
    refuse_runaway,
    solve_by_projection,
    tail_bounds,
)
from switchlib.master._linalg.gth import eliminate_line
from switchlib.master._linalg.system import TOO_LONG, LinearSystem
from switchlib.master._state_space import OUTSIDE, TRUNCATED, StateSpace, label_classes
from switchlib.model._process import longest_jumps

#: The error bound allowed where the tails are not wanted.
SHALLOW = 1e-16
#: A count costs the cube of the environments to eliminate, which is nothing for up to this many.
_FEW_ENVIRONMENTS = 8
#: This many standard deviations out, a Gaussian has fallen to the tolerance of a small line.
_DEEP_SIGMAS = 30
#: A class whose error bound is below this is closed by its own drift, and not just by truncation.
_CREDIBLE = 1e-9
#: With no drift, the chance of reaching a count n falls only as 1/n, so the usual tolerance is out
#: of reach. One species that ends in one class, and cannot escape, is followed to this many states.
_MAX_WANDERING = 500_000
#: The chance that is then left at the boundary is accepted, and reported, if it is below this.
_REPORTABLE = 1e-3


class SteadyStateSolver:
    """Solves a problem about the long run. If `confined`, the law is the quasi-stationary one.

    Without `deep_tails`, an error bound of `SHALLOW` will do. For one species, the states must
    reach the count `cover`, and must not pass `max_count`.
    """

    def __init__(
        self,
        problem: FSPProblem,
        *,
        confined: bool = False,
        deep_tails: bool = True,
        cover: int = 0,
        max_count: float = np.inf,
    ) -> None:
        process = problem.process
        self._problem = problem
        self._confined = confined
        self._max_count = max_count
        self._acceptable = 0.0 if deep_tails else SHALLOW
        self._rounds = 0
        #: What the signs of the drift say, which is known only for one species.
        self._drift: Survey | None = None
        if confined:
            require_a_mode(process, problem.allowed)
        if len(process.species) == 1:
            # The line runs from zero past the last count that the drift pushes towards, so that
            # it holds every mode.
            self._drift = survey(process, problem.allowed)
            furthest = max(problem.origin[0], self._drift.reach, cover)
            require_short(furthest, max_count)
            self._first = self._first_line(furthest)
            seeds = np.append(self._drift.stable_counts, furthest)[:, None]
        else:
            self._first, seeds = first_guess(problem)
        #: A guess at the likeliest counts, which each round improves.
        self._likeliest = seeds[0]
        margin = longest_jumps(problem.stoichiometry) + process.network.max_reactants
        #: Without a start, the answer must be the same from anywhere up to these counts.
        self._starts_below = seeds.max(axis=0) + margin

    def _first_line(self, furthest: int) -> Projection:
        """The counts from zero to past `furthest`, with deep tails if those are wanted."""
        around = partial(Projection.around, self._problem, np.array([[furthest]]), from_zero=True)
        environments = self._problem.process.environment_count
        if self._acceptable == SHALLOW:
            return around()
        if environments <= _FEW_ENVIRONMENTS:
            return around(sigmas=UNDERFLOW_SIGMAS)
        # Here the tails are most of the work, so they are followed only on a small space.
        deep = around(sigmas=_DEEP_SIGMAS)
        if environments * len(deep.mask) <= SMALL_LINE:
            return deep
        self._acceptable = SHALLOW
        return around()

    def solve(self) -> FSPResult[np.ndarray]:
        return solve_by_projection(self._first, self._solve_or_refuse)

    def _solve_or_refuse(
        self, space: StateSpace, start: np.ndarray | None
    ) -> TruncatedSolution[np.ndarray]:
        """One round, with a refusal in place of endless growth."""
        if self._drift is not None:
            require_short(space.points[0, -1], self._max_count)
            refuse_escape(space, self._drift, from_anywhere=start is None)
        if self._confined and len(space.exits(OUTSIDE).states):
            # The iteration cannot tell apart peaks that outlast any float, and leaves them the
            # weights of its first guess. The law with the exits closed has the right weights.
            guess = self._law(space.without_exits(), start)
            solution = _quasi_stationary(space, guess.answer)
        else:
            solution = self._law(space, start)
        self._rounds += 1
        if self._drift is None and self._rounds > 1:
            refuse_runaway(self._problem, solution)
        return solution._replace(acceptable=max(solution.acceptable, self._acceptable))

    def _law(self, space: StateSpace, start: np.ndarray | None) -> TruncatedSolution[np.ndarray]:
        """The law Σ_C w_C π_C, from `start` or from anywhere, with the bounds of both stages."""
        if space.is_narrow and len(space) > 1:
            # Elimination shows whether a line is irreducible, which spares a search for classes.
            factors = eliminate_line(space)
            if factors.irreducible:
                law = factors.law()
                return checked_solution(space, law, tail_bounds(space, law))
        labels, classes = label_classes(space)
        source = start
        if source is None:
            source = (self._starts_below >= space.counts().T).all(axis=1).astype(float)
        weights, on_the_way = _absorption(space, labels, classes, source / source.sum())
        if classes == 0:
            return TruncatedSolution(np.zeros(len(space)), on_the_way)
        if start is None:
            # Two classes are then an error, however unlikely one of them is. So each gets the full
            # weight, and the projection grows until each is credible or has joined another.
            weights = np.ones(classes)
        in_classes = class_laws(space, labels, weights, near=self._likeliest)
        (within,) = in_classes.boundaries
        self._likeliest = within.peak
        if start is None and classes > 1 and in_classes.error_bound < _CREDIBLE:
            raise _not_unique(space, labels)
        solution = TruncatedSolution(in_classes.answer, [within, *on_the_way])
        wanders = self._drift is not None and self._drift.endless and len(space) > _MAX_WANDERING
        if wanders and classes == 1 and in_classes.error_bound == 0:
            return solution._replace(acceptable=_REPORTABLE)
        return solution


def require_short(count: float, max_count: float) -> None:
    if count > max_count:
        raise TooLargeError(f"The law extends beyond {max_count:g} molecules.")


def _not_unique(space: StateSpace, labels: np.ndarray) -> ValueError:
    closed = labels >= 0
    first = int(np.argmax(closed))
    second = int(np.argmax(closed & (labels != labels[first])))
    return ValueError(
        f"There is no unique stationary law: no path joins {space.describe(first)} and "
        f"{space.describe(second)}. Say where the process starts, with x0= and environment0=, "
        "or follow it in time with sw.master.evolve."
    )


# On the way to a closed class ---------------------------------------------------------------------


def transient_times(
    space: StateSpace, transient: np.ndarray, source: np.ndarray, *, relative: bool = False
) -> tuple[np.ndarray, BoundaryErrors]:
    """The mean time x in each state, until paths from `source` leave the `transient` ones.

    A path also ends when it takes a truncated jump. If the jump j leaves the state i at the rate
    q_j, the chance of ending by it is

        b_j = x(i) q_j.

    All other paths are followed exactly, so no chance of an outcome is wrong by more than Σ_j b_j.
    With `relative`, the times in rare states keep their digits.
    """
    part = space.keep(transient, OUTSIDE)
    loss = part.exit_rates(OUTSIDE, TRUNCATED)
    spent = LinearSystem(part).solver(loss, relative=relative).time_spent(source[transient])
    part.require_valid(spent, allowed_flux=ROUNDING * source.sum())
    cut = part.exits(TRUNCATED)
    times = np.zeros(len(space))
    times[transient] = spent
    return times, BoundaryErrors.through(part, cut.states, cut.flux(spent), spent)


def _absorption(
    space: StateSpace, labels: np.ndarray, classes: int, source: np.ndarray
) -> tuple[np.ndarray, list[BoundaryErrors]]:
    """The chance w_C of ending in each class, for paths that end in one, and the b_j on the way.

    A path starts in C, or jumps into it from a transient state i, in which it spends the time x(i):

        w_C ∝ Σ_{k in C} (source(k) + Σ_i x(i) q_ik).
    """
    transient = labels < 0
    arrivals = source
    boundaries = []
    if source[transient].any():
        times, boundary = transient_times(space, transient, source)
        if classes > 1 and times.sum() > TOO_LONG:
            raise ValueError(
                "The process takes longer to settle than a float can hold; "
                "use within= for the law of the long-lived states."
            )
        arrivals = source + times @ space.graph
        boundaries.append(boundary)
    chances = np.bincount(labels[~transient], arrivals[~transient], minlength=classes)
    # One class takes every path that ends. If no path has arrived, no class is preferred.
    if classes == 1 or not chances.any():
        return np.ones(classes) / classes, boundaries
    return chances / chances.sum(), boundaries


# The quasi-stationary law -------------------------------------------------------------------------

#: The change in each probability, relative to its size, at which inverse iteration stops.
_CONVERGED_LAW = 1e-11
#: States that are dying out never converge in relative terms. Changes below 1/`HUGE` do not count,
#: and after this many iterations nor do `NEGLIGIBLE` ones.
_STRICT_ITERATIONS = 500
#: Iterations times states before a refusal, on one axis. That is some ten seconds.
_LINE_BUDGET = 4e8
#: The same on several axes.
_GRID_BUDGET = 3e7
#: The iterations allowed, however many the states.
_MIN_ITERATIONS = 200
#: The most that are allowed, however few the states.
_MAX_ITERATIONS = 50_000


def _quasi_stationary(space: StateSpace, guess: np.ndarray) -> TruncatedSolution[np.ndarray]:
    """The quasi-stationary law P, by inverse iteration from a `guess`.

    Start paths from the law so far, and take as the next law where they spend their time until they
    leave: P ← P (diag(loss) − Q)⁻¹, normalised. That takes one elimination, and converges as the
    ratio of the two slowest rates of decay.

    Truncated jumps count as losses too. That lowers the tail at the boundary, by at most a factor
    of its length. So with N the largest count in the space,

        b_j = (1 + N) × the `tail_bounds` of P.
    """
    solver = LinearSystem(space).solver(space.exit_rates(OUTSIDE, TRUNCATED), relative=True)
    # The guess may be zero on the longest-lived states, if they underflowed or are transient.
    law = guess + HUGE**-2
    budget = _LINE_BUDGET if space.is_narrow else _GRID_BUDGET
    iterations = int(np.clip(budget / len(law), _MIN_ITERATIONS, _MAX_ITERATIONS))
    strict_iterations = min(_STRICT_ITERATIONS, iterations / 4)
    with Progress("quasi-stationary law") as progress:
        for iteration in range(iterations):
            previous = law
            law = solver.time_spent(previous)
            law /= law.sum()
            faint = 1 / HUGE if iteration < strict_iterations else NEGLIGIBLE
            if iteration > 0 and (abs(law - previous) <= _CONVERGED_LAW * law + faint).all():
                bounds = tail_bounds(space, law) * (1 + space.points.max())
                return checked_solution(space, law, bounds)
            progress.advance(1)
    raise ValueError(
        "The quasi-stationary law does not settle, since paths leave `within` about as fast as "
        "they mix. Choose a range that holds a mode."
    )
