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
from switchlib._numerics.constants import MAX_COUNT, RESOLUTION, TINY, UNDERFLOW_SIGMAS
from switchlib.distribution import Distribution
from switchlib.distribution._initial import initial_law
from switchlib.master._fsp.projection import BoundaryFlux, FSPProblem, Projection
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
from switchlib.model import Model
from switchlib.model import _arguments as arguments
from switchlib.model._arguments import Environment0, Start
from switchlib.model._closed_sets import find_closed_sets
from switchlib.model._process import Process


class Thresholds(NamedTuple):
    """The counts at which none of some thresholds has been reached, by (2, species)."""

    short_of: np.ndarray
    named: np.ndarray

    @classmethod
    def read(cls, process: Process, mean: np.ndarray, what: str, given: Start) -> "Thresholds":
        """A threshold above the `mean` start is reached from below, and any other from above."""
        short_of = arguments.count_bounds(process.model)
        named = np.zeros(len(mean), bool)
        for name, level in arguments.thresholds(process.model, what, given).items():
            species = process.species.index(name)
            named[species], count = True, min(level * process.omega, MAX_COUNT)
            if count * (1 - RESOLUTION) > mean[species]:
                short_of[1, species] = math.ceil(count * (1 - RESOLUTION)) - 1
            else:
                short_of[0, species] = math.floor(count * (1 + RESOLUTION)) + 1
        return cls(short_of, named)

    def reached(self, counts: np.ndarray) -> np.ndarray:
        """Whether any is reached at `counts`, by (species, ...)."""
        return ((self.short_of[0] > counts.T) | (self.short_of[1] < counts.T)).any(axis=-1)


class Race(NamedTuple):
    """A process that is followed until it reaches a goal, or else a rival threshold."""

    #: That of the paths which start short of both, or None if there are none.
    problem: FSPProblem | None
    goal: Thresholds
    rival: Thresholds
    #: The probabilities of those paths, and of starting past the goal alone.
    waiting: float
    won: float


def set_up_race(
    model: Model,
    x0: Start | Distribution,
    environment0: Environment0,
    to: Start,
    before: Start | None = None,
) -> Race:
    process, initial = Process(model), initial_law(model, x0, environment0)
    mean = initial.counts @ initial.weights
    goal = Thresholds.read(process, mean, "to", to)
    rival = Thresholds(arguments.count_bounds(model), np.zeros(len(mean), bool))
    if before is not None:
        rival = Thresholds.read(process, mean, "before", before)
    won, lost = goal.reached(initial.counts), rival.reached(initial.counts)
    if (won & lost).all():
        raise ValueError(f"Both to={to} and before={before} are reached at the start; move one.")
    shares = [float(initial.weights[mask].sum()) for mask in (~won & ~lost, won & ~lost)]
    if (won | lost).all():
        return Race(None, goal, rival, *shares)
    initial = initial.given(~won & ~lost)
    matters = _species_that_matter(process, goal.named | rival.named)
    origin = initial.counts[:, np.argmax(initial.weights)]
    # A species that does not matter never changes here, so one count of it will do.
    initial = initial._replace(counts=np.where(matters[:, None], initial.counts, origin[:, None]))
    stoichiometry = process.stoichiometry if matters.all() else process.stoichiometry * matters
    lows, highs = np.stack([goal.short_of, rival.short_of], axis=1)
    allowed = np.array([lows.max(axis=0), highs.min(axis=0)])
    return Race(FSPProblem(process, stoichiometry, allowed, origin, initial), goal, rival, *shares)


def _species_that_matter(process: Process, watched: np.ndarray) -> np.ndarray:
    """Those `watched`, and any that sets the rate of a switch or of a jump in one that matters."""
    reads = np.zeros(process.stoichiometry.shape, bool)
    for environment, channels in enumerate(process.network.channels):
        for index, channel in enumerate(channels):
            names = {*channel.reactants, *map(str, channel.law.free_symbols)}
            reads[environment, index] = [name in names for name in process.species]
    matters = watched
    while True:
        felt = process.switches | process.stoichiometry[..., matters].any(axis=2)
        more = matters | reads[felt].any(axis=0)
        if (more == matters).all():
            return matters
        matters = more


def mean_passage_time(problem: FSPProblem, goal: Thresholds) -> float:
    """It is infinite if the process may never get there."""
    projection, drift = _first_projection(problem, goal)
    try:
        return solve_by_projection(projection, partial(_mean_time, problem, goal, drift)).answer
    except UnboundedError:
        return math.inf


def chance_of_winning(race: Race, *, timed: bool = False) -> tuple[float, float]:
    """The chance of reaching the goal first, and if `timed` the mean time of the paths that do."""
    chance = time = 0.0
    if race.problem is not None:
        projection = _first_projection(race.problem, race.goal)[0]
        chance, time = solve_by_projection(projection, partial(_winners, race, timed)).answer
    later = race.waiting * chance
    return min(race.won + later, 1.0), time and time * (later / (race.won + later))


def _first_projection(problem: FSPProblem, goal: Thresholds) -> tuple[Projection, Survey | None]:
    """States that hold the way to all the thresholds, and for one species its drift."""
    assert problem.initial is not None
    seed = np.where(
        goal.short_of[1] < MAX_COUNT - 1, goal.short_of[1], problem.initial.counts.max(axis=1)
    )
    drift = sigmas = None
    if len(seed) == 1:
        drift, sigmas = survey(problem.process, problem.allowed), UNDERFLOW_SIGMAS
        seed = np.maximum(seed, drift.reach * drift.endless)
    return Projection.around(problem, seed[None], from_zero=True, sigmas=sigmas), drift


def _cannot_reach(space: StateSpace, goal: Thresholds) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the states that cannot reach `goal` in this space, and that provably never do."""
    labels = label_classes(space)[0]
    truncated = np.unique(labels[space.exits(TRUNCATED).states])
    never = (labels >= 0) & ~np.isin(labels, truncated)
    suspects = [np.flatnonzero(labels == label) for label in truncated[truncated >= 0]]
    # A dead end is most likely to be a real one where a species has died out.
    if len(dead_ends := np.flatnonzero(labels == DEAD_END)):
        suspects += list(dead_ends[np.argmin(space.counts(dead_ends), axis=1), None])
    for members in suspects:
        if not never[members].all():
            box, environments = _closed_set(space, members)
            if not goal.reached(box.T).any():
                counts = space.counts().T
                inside = ((box[0] <= counts) & (counts <= box[1])).all(axis=1)
                never |= inside & environments[space.environment()]
    return labels != TRANSIENT, never


def _closed_set(space: StateSpace, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A box by (2, species), and a mask of environments, that paths from `members` never leave."""
    process, counts = space.process, space.counts(members)
    entered = np.bincount(space.environment(members), minlength=process.environment_count)
    found = find_closed_sets(
        process, counts.min(axis=1), counts.max(axis=1), entered, one_sided=True
    )
    ceilings = conservation.ceilings(conservation.basis(space.stoichiometry).laws, counts[:, 0])
    box = np.array([found.low[0], np.minimum(found.high[0], ceilings)])
    return np.minimum(box, MAX_COUNT), found.environments[0]


def _mean_time(
    problem: FSPProblem,
    goal: Thresholds,
    drift: Survey | None,
    space: StateSpace,
    start: np.ndarray,
) -> TruncatedSolution[float]:
    if drift is not None:
        refuse_escape(space, drift)
    stuck, never = _cannot_reach(space, goal)
    if never.any():
        # A class may be closed only because its way out leads to an impossible rate.
        space.require_valid(1.0 * never)
        return TruncatedSolution(math.inf, [])
    # A path that is turned back at the boundary goes on gathering time, as it would beyond it.
    # Where it would be stuck, it is lost instead, and counts in the bound just the same.
    loss = space.exit_rates(OUTSIDE) + stuck * space.exit_rates(TRUNCATED)
    times = LinearSystem(space).solver(loss).time_spent(start)
    space.require_valid(times)
    total, cut = float(times.sum()), space.exits(TRUNCATED)
    if not total < TOO_LONG:
        raise ValueError(
            f"The mean passage time exceeds {TOO_LONG:.0e}, which is too long to compute, and may "
            "be infinite. Lower omega, or choose a nearer threshold."
        )
    bounds = times[cut.states] * cut.rates + tail_bounds(space, times / total)
    solution = TruncatedSolution(total, [BoundaryFlux.through(space, cut, bounds, times)])
    if drift is None:
        refuse_runaway(problem, solution)
    return solution


def _winners(
    race: Race, timed: bool, space: StateSpace, start: np.ndarray
) -> TruncatedSolution[tuple[float, float]]:
    exits = space.exits(OUTSIDE)
    wins = ~race.rival.reached(space.landings(exits)[0])
    # A path that can no longer win has lost, however long it takes to reach the rival.
    rates = space.rates.copy()
    rates[exits.states, exits.channels] *= wins
    never = _cannot_reach(replace(space, rates=rates), race.goal)[1]
    if not start[~never].any():
        return TruncatedSolution((0.0, 0.0), [])
    times, fluxes, *_ = transient_times(space, ~never, start, relative=True)
    if not times.sum() < TOO_LONG:
        raise ValueError(
            f"Reaching either threshold takes more than {TOO_LONG:.0e}, which is too long to "
            "compute. Lower omega, or choose nearer thresholds."
        )
    chance = min(float(times[exits.states] @ (exits.rates * wins)), 1.0)
    if not (timed and chance):
        return TruncatedSolution((chance, 0.0), fluxes, scale=chance)
    # Every moment that a path spends in a state counts if the path goes on from there to win.
    onward, later, *_ = transient_times(space, ~never, times / times.sum(), relative=True)
    share = float(onward[exits.states] @ (exits.rates * wins))
    if min(chance, share) < TINY:
        raise ValueError("The paths that win are too rare for a float. Choose nearer thresholds.")
    fluxes += [flux._replace(bounds=flux.bounds * (chance / share)) for flux in later]
    return TruncatedSolution((chance, float(times.sum()) * (share / chance)), fluxes, scale=chance)
