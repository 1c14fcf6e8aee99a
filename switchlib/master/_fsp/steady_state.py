"""The law at long times on a finite state space, and the bound on its truncation error.

A path wanders among transient states, enters a closed class, and then follows that class's
stationary law. Each stage has its own bound.

- On the way, a path that meets the boundary is given up for lost. The chance of that is the bound,
  as in the original FSP.
- In a class, a truncated jump is ignored. Wherever it would really have come back, the process
  would forget it by its next visit to one fixed state, the *regeneration state*. So the bound is
  the flux of those jumps times the longest mean hitting time of that state. A narrow pass between
  two modes makes that time long, and so the projection widens until the pass is right too. This is
  our own form of the perturbation bound for Markov chains.
- A line has no passes to miss, and there the bound is the height of the tail times its length.

Both take the states that were left out to be like those kept, so neither sees a further mode beyond
a deep valley. The seed states of the first projection are there to find such modes.

The *quasi-stationary* law is that of the paths which have long stayed within a range. It is the
slowest-decaying left eigenvector of the generator, and inverse iteration finds it.

References
----------
Cho and Meyer (2000), Linear Algebra and its Applications 316, 21.
Darroch and Seneta (1967), Journal of Applied Probability 4, 192.
"""

import numpy as np

from switchlib._analysis.drift import require_a_mode, survey
from switchlib._limits import TooLargeError
from switchlib._numerics.constants import HUGE, UNDERFLOW_SIGMAS
from switchlib._numerics.progress import Progress
from switchlib.distribution._distribution import NEGLIGIBLE
from switchlib.master._fsp.closed_classes import checked_solution, class_laws, with_tail_bound
from switchlib.master._fsp.coarse_grid import first_guess
from switchlib.master._fsp.projection import BoundaryFlux, FSPProblem, Projection
from switchlib.master._fsp.truncation import (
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
#: A class whose error bound is below this is closed by its own drift, and not just by truncation.
_CREDIBLE = 1e-9
#: With no drift, the chance of reaching a count n falls only as 1/n. One species that ends in one
#: class, and cannot escape, is followed for this many states, and the chance left is reported.
_MAX_WANDERING, _REPORTABLE = 500_000, 1e-3


class SteadyStateSolver:
    """Solves a problem about the long run. If `confined`, the law is the quasi-stationary one.

    For one species, the states must reach the count `cover`, and must not pass `max_count`.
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
        self._problem, self._confined, self._max_count = problem, confined, max_count
        self._acceptable, self._rounds = 0.0 if deep_tails else SHALLOW, 0
        process, self._drift = problem.process, None
        if confined:
            require_a_mode(process, problem.allowed)
        if len(process.species) == 1:
            self._drift = survey(process, problem.allowed)
            seeds = np.array([[max(problem.origin[0], self._drift.reach, cover)]])
            require_short(seeds.max(), max_count)
            sigmas = UNDERFLOW_SIGMAS if deep_tails else None
            self._first = Projection.around(problem, seeds, from_zero=True, sigmas=sigmas)
        else:
            self._first, seeds = first_guess(problem)
        self._likeliest = seeds[0]
        # Without a start, the answer must be the same from anywhere up to these counts.
        jump = longest_jumps(problem.stoichiometry) + process.network.max_reactants
        self._starts_below = seeds.max(axis=0) + jump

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
            # With the exits closed, modes that outlast `MAX_TIME` still get their right weights.
            solution = _quasi_stationary(space, self._law(space.without_exits(), start).answer)
        else:
            solution = self._law(space, start)
        self._rounds += 1
        if self._drift is None and self._rounds > 1:
            refuse_runaway(self._problem, solution)
        return solution._replace(acceptable=max(solution.acceptable, self._acceptable))

    def _law(self, space: StateSpace, start: np.ndarray | None) -> TruncatedSolution[np.ndarray]:
        """The law at long times, from `start` or from anywhere."""
        if len(space.axes) == 1 and len(space) > 1:
            # Elimination shows whether a line is irreducible, which spares a search for classes.
            factors = eliminate_line(space)
            if factors.irreducible:
                return with_tail_bound(space, factors.law())
        labels, count = label_classes(space)
        source = (
            1.0 * (self._starts_below >= space.counts().T).all(axis=1) if start is None else start
        )
        chances, on_the_way = _absorption(space, labels, count, source / source.sum())
        if count == 0:
            return TruncatedSolution(np.zeros(len(space)), on_the_way)
        # Without a start every class must be credible, however unlikely, since two are an error.
        in_classes = class_laws(
            space, labels, np.ones(count) if start is None else chances, self._likeliest
        )
        self._likeliest = in_classes.fluxes[0].peak
        if start is None and count > 1 and in_classes.error_bound < _CREDIBLE:
            raise _not_unique(space, labels)
        wanders = self._drift is not None and self._drift.endless and len(space) > _MAX_WANDERING
        acceptable = _REPORTABLE if wanders and count == 1 and not in_classes.error_bound else 0.0
        return in_classes._replace(fluxes=in_classes.fluxes + on_the_way, acceptable=acceptable)


def require_short(count: float, max_count: float) -> None:
    if count > max_count:
        raise TooLargeError(f"The law extends beyond {max_count:g} molecules.")


def _not_unique(space: StateSpace, labels: np.ndarray) -> ValueError:
    first = np.argmax(labels >= 0)
    second = np.argmax((labels >= 0) & (labels != labels[first]))
    return ValueError(
        f"There is no unique stationary law: no path joins {space.describe(int(first))} and "
        f"{space.describe(int(second))}. Say where the process starts, with x0= and environment0=, "
        "or follow it in time with sw.master.evolve."
    )


# On the way to a closed class ---------------------------------------------------------------------


def transient_times(
    space: StateSpace, transient: np.ndarray, source: np.ndarray, *, relative: bool = False
) -> TruncatedSolution[np.ndarray]:
    """The mean time in each state, until paths from `source` leave the `transient` ones."""
    part = space.keep(transient, OUTSIDE)
    solver = LinearSystem(part).solver(part.exit_rates(OUTSIDE, TRUNCATED), relative=relative)
    spent = solver.time_spent(source[transient])
    part.require_valid(spent)
    cut, times = part.exits(TRUNCATED), np.zeros(len(space))
    times[transient] = spent
    return TruncatedSolution(
        times, [BoundaryFlux.through(part, cut, spent[cut.states] * cut.rates, spent)]
    )


def _absorption(
    space: StateSpace, labels: np.ndarray, count: int, source: np.ndarray
) -> tuple[np.ndarray, list[BoundaryFlux]]:
    """The chance of ending in each class, for paths that end in one, and the flux on the way."""
    transient, arrivals = labels < 0, source
    fluxes: list[BoundaryFlux] = []
    if source[transient].any():
        times, fluxes, *_ = transient_times(space, transient, source)
        if count > 1 and times.sum() > TOO_LONG:
            raise ValueError(
                "The process takes longer to settle than a float can hold; "
                "use within= for the law of the long-lived states."
            )
        arrivals = source + times @ space.graph
    chances = np.bincount(labels[~transient], arrivals[~transient], count)
    if count == 1 or not chances.any():  # all that is known is where paths can end
        return np.ones(count) / max(count, 1), fluxes
    return chances / chances.sum(), fluxes


# The quasi-stationary law -------------------------------------------------------------------------

#: The change in each probability, relative to its size, at which inverse iteration stops.
_CONVERGED_LAW = 1e-11
#: States that are dying out never converge in relative terms. Changes below 1/`HUGE` do not count,
#: and after this many iterations nor do `NEGLIGIBLE` ones.
_STRICT_ITERATIONS = 500
#: Iterations times states before a refusal, which is some ten seconds on one axis and on several.
_LINE_BUDGET, _GRID_BUDGET = 4e8, 3e7
#: However few or many the states, the iterations allowed lie between these.
_ITERATION_RANGE = 200, 50_000


def _quasi_stationary(space: StateSpace, law: np.ndarray) -> TruncatedSolution[np.ndarray]:
    """Restart every path that leaves from the `law` so far, and see where it spends its time.

    That takes one elimination, and converges as the ratio of the two slowest rates of decay.
    """
    solver = LinearSystem(space).solver(space.exit_rates(OUTSIDE, TRUNCATED), relative=True)
    law = law + HUGE**-2  # the longest-lived states may have underflowed, or be transient
    budget = _LINE_BUDGET if len(space.axes) == 1 else _GRID_BUDGET
    iterations = int(np.clip(budget / len(law), *_ITERATION_RANGE))
    with Progress("quasi-stationary law") as progress:
        for iteration in range(iterations):
            previous, law = law, solver.time_spent(law)
            law /= law.sum()
            faint = 1 / HUGE if iteration < min(_STRICT_ITERATIONS, iterations / 4) else NEGLIGIBLE
            if iteration and (abs(law - previous) <= _CONVERGED_LAW * law + faint).all():
                # Paths are lost at the boundary, which lowers the tail there by at most its length.
                return checked_solution(
                    space, law, tail_bounds(space, law) * (1 + space.points.max())
                )
            progress.advance(1)
    raise ValueError(
        "The quasi-stationary law does not settle, since paths leave `within` about as fast as "
        "they mix. Choose a range that holds a mode."
    )
