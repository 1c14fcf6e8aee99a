"""First-passage problems: the mean time to a threshold, and the chance of reaching it first.

States at or past a threshold are left out of the space, so that a jump to one is a loss. One
elimination then gives the mean time that a path spends in each state before it is lost. Their sum
is the mean passage time, and their flux across a threshold is the chance of ending there. Both come
without subtraction, so a time of 10¹⁰⁰ or a chance of 10⁻¹⁰⁰ keeps its digits. The truncation error
is bounded by the chance of meeting the boundary first. Solving once more, with those times as the
source, gives the mean time of just the paths that end at one threshold.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from switchlib._analysis import conservation
from switchlib._analysis.drift import Survey, survey
from switchlib._analysis.rate_equations import UnboundedError
from switchlib._numerics.constants import MAX_COUNT, TINY, UNDERFLOW_SIGMAS
from switchlib.master._fsp.projection import BoundaryErrors, FSPProblem, Projection
from switchlib.master._fsp.race import Race, Thresholds
from switchlib.master._fsp.steady_state import transient_times
from switchlib.master._fsp.truncation import (
    TruncatedSolution,
    refuse_escape,
    refuse_runaway,
    solve_by_projection,
    tail_bounds,
)
from switchlib.master._linalg.system import TOO_LONG, LinearSystem
from switchlib.master._state_space import (
    DEAD_END,
    OUTSIDE,
    TRANSIENT,
    TRUNCATED,
    StateSpace,
    label_classes,
)
from switchlib.model._bursts import INSTANT
from switchlib.model._closed_sets import find_closed_sets


class Winners(NamedTuple):
    """The paths that reach the goal first."""

    chance: float
    #: Their mean time, or 0 if that was not asked for or there are none.
    time: float = 0.0


def mean_passage_time(problem: FSPProblem, goal: Thresholds) -> float:
    """The mean time to the `goal`, which is infinite if the process may never get there."""
    projection, drift = _first_projection(problem, goal)
    try:
        return solve_by_projection(projection, partial(_mean_time, problem, goal, drift)).answer
    except UnboundedError:
        return math.inf


def chance_of_winning(race: Race, *, timed: bool = False) -> Winners:
    """The chance of reaching the goal first, and if `timed` the mean time of the paths that do."""
    chance = time = 0.0
    if race.problem is not None:
        projection, _ = _first_projection(race.problem, race.goal)
        chance, time = solve_by_projection(projection, partial(_winners, race, timed)).answer
    wins_later = race.waiting * chance
    wins = race.won + wins_later
    if time != 0:  # the paths that start past the goal take no time
        time *= wins_later / wins
    return Winners(min(wins, 1.0), time)


def _first_projection(problem: FSPProblem, goal: Thresholds) -> tuple[Projection, Survey | None]:
    """States that hold the way to all the thresholds, and for one species its drift."""
    assert problem.initial is not None
    has_goal_above = goal.high < MAX_COUNT - 1
    seed = np.where(has_goal_above, goal.high, problem.initial.counts.max(axis=1))
    drift = sigmas = None
    if len(seed) == 1:
        drift = survey(problem.process, problem.allowed)
        sigmas = UNDERFLOW_SIGMAS
        if drift.endless:
            seed = np.maximum(seed, drift.reach)
    return Projection.around(problem, seed[None], from_zero=True, sigmas=sigmas), drift


def _mean_time(
    problem: FSPProblem,
    goal: Thresholds,
    drift: Survey | None,
    space: StateSpace,
    start: np.ndarray,
) -> TruncatedSolution[float]:
    """The mean passage time T = Σ_i x(i), where x(i) is the time spent in the state i.

    If the truncated jump j leaves i at the rate q_j, a path tries it x(i) q_j times on average.
    That bounds the chance of meeting it. Add the share of T that may be spent beyond it:

        b_j = x(i) q_j + the `tail_bounds` of x / T.
    """
    # Counts that grow for ever may miss a threshold, but the environment can still switch.
    may_escape = not goal.environments.any()
    if may_escape and drift is not None:
        refuse_escape(space, drift)
    labels = label_classes(space).labels
    hopeless = _never_reach(space, labels, goal)
    if hopeless.any():
        # A class may be closed only because its way out leads to an impossible rate.
        space.require_valid(hopeless.astype(float))
        return TruncatedSolution(math.inf, boundaries=[])
    # A path that is turned back at the boundary goes on gathering time, as it would beyond it. But
    # where the space has no way on to the goal, that would last for ever. There the path is lost
    # instead, and counts in the bound just the same.
    stuck = labels != TRANSIENT
    loss = space.exit_rates(OUTSIDE) + np.where(stuck, space.exit_rates(TRUNCATED), 0.0)
    times = LinearSystem(space).solver(loss).time_spent(start)
    space.require_valid(times)
    total = float(times.sum())
    if not total < TOO_LONG:
        raise ValueError(
            f"The mean passage time exceeds {TOO_LONG:.0e}, which is too long to compute, and may "
            "be infinite. Lower omega, or choose a nearer threshold."
        )
    cut = space.exits(TRUNCATED)
    bounds = cut.flux(times) + tail_bounds(space, times / total)
    boundary = BoundaryErrors.through(space, cut.states, bounds, times)
    solution = TruncatedSolution(total, [boundary])
    if may_escape and drift is None:
        refuse_runaway(problem, solution)
    return solution


def _winners(
    race: Race, timed: bool, space: StateSpace, start: np.ndarray
) -> TruncatedSolution[Winners]:
    """The chance h of winning, and if `timed` the mean time of the paths that win.

    Let x(i) be the time spent in the state i, T = Σ_i x(i), and g(i) the rate of winning from i.
    Then h = x · g. A moment spent in a state belongs to a winner if the path goes on from there to
    win. So start paths again from x / T, and let them spend the times y. Their chance s = y · g is
    the winners' share of T, and the winners' mean time is T s / h.

    The bounds are those of `transient_times`. They are compared with h for the first solution, and
    with s for the second.
    """
    exits = space.exits(OUTSIDE)
    winning_rates = exits.rates * race.rival.chance_to_miss(space.process, *space.landings(exits))
    # A path that can no longer win has lost, however long it takes to reach the rival. Such paths
    # are found by closing the exits to the rival.
    rates = space.rates.copy()
    rates[exits.states, exits.channels] = winning_rates
    goal_only = replace(space, rates=rates)
    may_win = ~_never_reach(goal_only, label_classes(goal_only).labels, race.goal)
    if not start[may_win].any():
        return TruncatedSolution(Winners(chance=0.0), boundaries=[])
    # The times in the middle of a burst are so short that they would underflow long before h does.
    # So this many paths are started, which multiplies all the times and the bounds.
    paths = INSTANT if space.hidden.any() else 1.0
    times, boundary = transient_times(space, may_win, paths * start, relative=True)
    total = float(times.sum()) / paths
    if not total < TOO_LONG:
        raise ValueError(
            f"Reaching either threshold takes more than {TOO_LONG:.0e}, which is too long to "
            "compute. Lower omega, or choose nearer thresholds."
        )
    wins = float(times[exits.states] @ winning_rates)
    chance = min(wins / paths, 1.0)
    if not timed or chance == 0:
        return TruncatedSolution(Winners(chance), [boundary], scale=wins)
    onward_times, onward_boundary = transient_times(space, may_win, times / total, relative=True)
    share = float(onward_times[exits.states] @ winning_rates) / paths
    if min(chance, share) < TINY:
        raise ValueError("The paths that win are too rare for a float. Choose nearer thresholds.")
    onward_boundary = onward_boundary._replace(bounds=onward_boundary.bounds * (chance / share))
    winners = Winners(chance, time=total * (share / chance))
    return TruncatedSolution(winners, [boundary, onward_boundary], scale=wins)


def _never_reach(space: StateSpace, labels: np.ndarray, goal: Thresholds) -> np.ndarray:
    """A mask of the states that provably never reach `goal`, however large the projection.

    A closed class that no truncated jump leaves is really closed. Any other may be closed only by
    the truncation, and counts only if it lies in a closed set of the model, short of the goal.
    """
    truncated = np.unique(labels[space.exits(TRUNCATED).states])
    never = (labels >= 0) & ~np.isin(labels, truncated)
    suspects = [np.flatnonzero(labels == label) for label in truncated[truncated >= 0]]
    dead_ends = np.flatnonzero(labels == DEAD_END)
    if len(dead_ends):
        # A dead end is most likely to be a real one where a species has died out. So for each
        # species, try the one with the fewest of it.
        emptiest = dead_ends[np.argmin(space.counts(dead_ends), axis=1)]
        suspects += list(emptiest[:, None])
    for members in suspects:
        if never[members].all():
            continue
        box, environments = _closed_set(space, members)
        if not goal.reached(box.T, np.flatnonzero(environments)[:, None]).any():
            low, high = box
            counts = space.counts().T
            in_box = ((low <= counts) & (counts <= high)).all(axis=1)
            never |= in_box & environments[space.environment()]
    return never


def _closed_set(space: StateSpace, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A box by (2, species), and a mask of environments, that paths from `members` never leave."""
    process = space.process
    counts = space.counts(members)
    entered = np.bincount(space.environment(members), minlength=process.environment_count)
    found = find_closed_sets(
        process, counts.min(axis=1), counts.max(axis=1), entered, one_sided=True
    )
    totals = conservation.basis(space.stoichiometry).laws
    ceilings = conservation.ceilings(totals, counts[:, 0])
    box = np.array([found.low[0], np.minimum(found.high[0], ceilings)])
    return np.minimum(box, MAX_COUNT), found.environments[0]
