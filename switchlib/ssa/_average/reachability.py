"""A reachability search: where a process can go at all, however long it would take.

Chains that start together agree until something slow happens, so agreement alone proves nothing. A
*walk* of the search takes only steps that the process can take, but steers for a goal and ignores
how rare they are. Wherever it ends is therefore reachable. Walks spread the chains' starts over
slow species, slow totals, environments and modes, and find absorbing states that no chain has met.
The search is our own. The nearest known method is stochastic hill climbing, and its purpose is that
of the overdispersed starts which R-hat assumes.

The *closed set* of a state holds all that the process can reach from it. It is known by the counts
that can never change again, and the environments still open. It comes from bounds on the rates, so
a step into a smaller one is provably never undone.

A walk costs about one evaluation of a rate for each molecule that it moves. Its goals are guesses,
so a mode or a closed class that lies far beyond all of them can be missed.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from switchlib._analysis.attractors import attractors
from switchlib._analysis.drift import survey
from switchlib._analysis.rate_equations import UnboundedError, uncountable
from switchlib._numerics.compiling import Record, entry_point, inline
from switchlib._numerics.constants import MAX_COUNT
from switchlib.model._closed_sets import find_closed_sets
from switchlib.model._process import Process
from switchlib.model._time import time_slices
from switchlib.ssa._kernels.random import load, uniform
from switchlib.ssa._kernels.simulator import new_streams
from switchlib.ssa._kernels.system import (
    ReactionTable,
    System,
    clock,
    fire,
    get_state,
    impossible_rate,
    rate_of,
    set_state,
)

#: In a closed set, this stands for a count that can still change.
FREE = -1
#: The most steps of one walk, some hundredths of a second. No count that needs many more could be
#: burnt in.
_MAX_WALK_STEPS = 3_000_000
#: This many walks look for the far end of the states, up to this many more molecules.
_FAR_WALKS, _FAR_COUNT = 4, 1e6
#: The most walks that look for other closed sets, if they are cheap.
_MAX_WALKS = 256
#: A random goal for a count is zero this often, and otherwise up to a few times its usual size.
_CHANCE_OF_ZERO, _MIN_GOAL, _MAX_GOAL, _GOAL_MARGIN = 0.35, 0.5, 4.0, 10
#: The rate equations take a run for each species, which past this many costs more than it tells.
_MAX_SPECIES_TO_GUESS = 10
#: Phases of the period at which the rates are frozen, to guess where it goes.
_FROZEN_PHASES = (0.13, 0.38, 0.63, 0.88)


class ReachabilitySearch:
    """Walks through the states between the two rows of `allowed`."""

    def __init__(
        self,
        reactions: ReactionTable,
        allowed: np.ndarray,
        period: float | None,
        rng: np.random.Generator,
    ) -> None:
        self._process, self._system = reactions.process, reactions.system()
        self._allowed, self._period, self._rng = allowed, period, rng
        edges = time_slices(self._process, period).edges if period else np.zeros(2)
        self._moments = (edges[:-1] + edges[1:]) / 2  # one inside every pulse

    def closed_sets(self, states: np.ndarray) -> np.ndarray:
        """By state: each count or else `FREE`, then a flag for each environment."""
        counts, present = states[:, :-1], np.eye(self._process.environment_count)[states[:, -1]]
        found = find_closed_sets(self._process, counts, counts, present)
        return np.hstack([np.where(found.low < found.high, FREE, counts), found.environments])

    def send(self, states: np.ndarray, goals: np.ndarray) -> np.ndarray:
        """The states at which walks from `states` come closest to their `goals`."""
        walks = Walks(
            states=states.copy(),
            goals=np.clip(goals, *self._allowed).astype(float).round(),
            # Unequal, so that a walk gains by turning one species into another.
            weights=2.0 ** self._rng.integers(0, 8, goals.shape),
            streams=new_streams(self._rng, len(states)),
            moments=self._moments,
        )
        for index in range(len(states) if len(self._system.reactions) else 0):
            _guided_walk(self._system, walks, index, _MAX_WALK_STEPS)
        return walks.states

    def take_fired(self) -> np.ndarray:
        """Which reactions some walk has been able to fire since the last call."""
        fired = self._system.reactions["firings"] > 0
        self._system.reactions["firings"] = 0
        return fired

    def random_goals(self, sizes: np.ndarray, count: int) -> np.ndarray:
        """Goals around `sizes`, by species or by (goal, species). The first is to lose all."""
        shape = (count, sizes.shape[-1])
        factors = _MIN_GOAL * (_MAX_GOAL / _MIN_GOAL) ** self._rng.random(shape)
        goals = sizes * factors + self._rng.uniform(1, _GOAL_MARGIN, shape)
        goals[self._rng.random(shape) < _CHANCE_OF_ZERO] = 0
        goals[0] = 0
        return goals

    def spread_starts(self, start: np.ndarray | None, count: int) -> np.ndarray:
        """`count` states far apart: reachable from `start`, or without one from anywhere."""
        process, allowed = self._process, self._allowed
        if start is None:
            few = np.minimum(allowed[0] + max(process.network.max_reactants, 1), allowed[1])
            modes = _guess_modes(process, few, allowed, self._period)
            seeds = _valid_states(process, np.vstack([allowed[0], few, modes]))
        else:
            modes, seeds = _guess_modes(process, start[:-1], allowed, self._period), start[None]
            if not process.propensities(start[:-1, None])[1][0, start[-1]]:
                raise process.bad_propensity(start[:-1], start[-1])
        if len(process.species) == 1 and self._period is None:
            self._require_no_escape(seeds)
        return self._spread(seeds, modes, count)

    def _spread(self, seeds: np.ndarray, modes: np.ndarray, count: int) -> np.ndarray:
        """`count` states far apart, and reachable from the `seeds`: some at the `modes`."""
        origins = seeds[np.arange(count) % len(seeds)]
        sizes = np.vstack([modes, seeds[:, :-1]]).max(axis=0)
        # Most go around a mode, and the rest where every count is at its largest.
        around = np.vstack([modes, modes, sizes])
        goals = self.random_goals(around[np.arange(count) % len(around)], count)
        modes = modes[: count // 2]
        goals[count - len(modes) :] = modes
        starts = self.send(origins, goals)
        starts[1] = origins[1]
        if len(np.unique(self.closed_sets(np.vstack([origins, starts])), axis=0)) > 1:
            others = self._other_closed_sets(seeds, sizes)[: count // 2 - 2]
            starts[2 : 2 + len(others)] = others
        return starts

    def _other_closed_sets(self, seeds: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Where there are two there may be more. A state in each closed set, smallest first."""
        effort = sizes.sum() + _TRIES_PER_REACTION * len(self._system.reactions)
        count = int(np.clip(_MAX_WALK_STEPS / effort, 2, _MAX_WALKS))
        goals = self.random_goals(sizes, count)
        goals[::2] = 0
        sources = seeds[~is_absorbing(self.closed_sets(seeds), len(sizes))]
        far_goals = self.random_goals(sizes + _FAR_COUNT, _FAR_WALKS + 1)[1:]
        far_goals[::2] = sizes + _FAR_COUNT
        sources = sources if len(sources) else seeds
        origins = sources[np.arange(count + _FAR_WALKS) % len(sources)]
        ends = self.send(origins, np.vstack([far_goals, goals]))
        ends = ends[(ends[:, :-1] < _MAX_GOAL * sizes + _FAR_COUNT / 10).all(axis=1)]
        closed_sets, first = np.unique(self.closed_sets(ends), axis=0, return_index=True)
        return ends[first[np.argsort((closed_sets == FREE).sum(axis=1), kind="stable")]]

    def _require_no_escape(self, seeds: np.ndarray) -> None:
        """Refuse one species whose drift is upward for ever, unless a zero rate bars the way."""
        drift = survey(self._process, self._allowed)
        if not drift.escapes.any():
            return
        goals = seeds[:, :1] + min(2 * drift.reach + _FAR_COUNT / 100, _FAR_COUNT)
        ends = self.send(seeds, goals)
        arrived = ends[:, 0] > 0.9 * goals[:, 0]
        if self.closed_sets(ends[arrived])[:, 1:][:, drift.escapes].any():
            raise uncountable(self._process, np.array([MAX_COUNT]))


def is_absorbing(closed_sets: np.ndarray, species: int) -> np.ndarray:
    """Whether each closed set is a single state, in which nothing can happen."""
    counts, environments = closed_sets[:, :species], closed_sets[:, species:]
    return (counts != FREE).all(axis=1) & (environments.sum(axis=1) == 1)


def _valid_states(process: Process, counts: np.ndarray) -> np.ndarray:
    """The `counts` in each environment where their rates are possible, interleaved."""
    points, environments = np.nonzero(process.propensities(counts.T)[1])
    if not len(points):
        raise process.bad_propensity(counts[0], 0)
    order = np.argsort((points - environments) % len(counts), kind="stable")
    return np.column_stack([counts[points], environments])[order]


def _guess_modes(
    process: Process, origin: np.ndarray, allowed: np.ndarray, period: float | None
) -> np.ndarray:
    """Counts near which the process may linger, by (guess, species)."""
    if period is not None:
        guesses = [origin[None]]
        for phase in _FROZEN_PHASES:
            with suppress(UnboundedError):  # it may grow for part of the period only
                frozen = Process(process.model.at(phase * period))
                guesses.append(_guess_modes(frozen, origin, allowed, None))
        modes = np.vstack(guesses)
    elif len(origin) == 1:
        modes = survey(process, allowed).modes[:, None]
    elif len(origin) <= _MAX_SPECIES_TO_GUESS:
        modes = np.array(attractors(process, origin, allowed, spread=not process.network.is_linear))
    else:
        modes = origin[None]
    return np.unique(np.clip(modes, *allowed).round().astype(np.int64), axis=0)


class IntegerSpan:
    """The integer lattice that some jumps span, kept in echelon form by Euclid's algorithm.

    Examples
    --------
    >>> pairs = IntegerSpan(np.array([[2, 0], [-2, 1]]))
    >>> np.array([4, 3]) in pairs, np.array([1, 0]) in pairs
    (True, False)
    """

    def __init__(self, jumps: np.ndarray) -> None:
        self._rows: dict[int, dict[int, int]] = {}  # by their first entry that is not zero
        for jump in jumps:
            rest = self._reduce(_sparse(jump))
            while rest:
                first = min(rest)
                displaced = self._rows.get(first, {})
                self._rows[first] = rest
                rest = self._reduce(displaced)

    @property
    def has_gaps(self) -> bool:
        """Whether the jumps may skip whole points between those that they reach, as pairs do."""
        return any(abs(row[first]) > 1 for first, row in self._rows.items())

    def __contains__(self, jump: np.ndarray) -> bool:
        return not self._reduce(_sparse(jump))

    def _reduce(self, jump: dict[int, int]) -> dict[int, int]:
        """Subtract rows until nothing is left, or the first entry cannot be removed."""
        while jump and (first := min(jump)) in self._rows:
            row = self._rows[first]
            times = jump[first] // row[first]
            entries = ((i, jump.get(i, 0) - times * row.get(i, 0)) for i in jump.keys() | row)
            jump = {i: value for i, value in entries if value}
            if first in jump:
                break
        return jump


def _sparse(jump: np.ndarray) -> dict[int, int]:
    return {int(i): int(jump[i]) for i in np.flatnonzero(jump)}


# One walk -----------------------------------------------------------------------------------------


#: How often a walk takes a step that leads away from its goal. It may need one to get any further.
_DETOUR = 0.25
#: A walk gives up after it has tried each reaction about this often without getting closer.
_TRIES_PER_REACTION = 40


class Walks(NamedTuple):
    """What some walks are to do, with a row for each."""

    states: np.ndarray  # where they start, and afterwards where they got closest
    goals: np.ndarray  # by (walk, species)
    weights: np.ndarray  # of each species in the distance from the goal
    streams: np.ndarray
    moments: np.ndarray  # times at which to try a time-dependent reaction, the same for all


@entry_point
def _guided_walk(system: System, walks: Walks, index: int, budget: int) -> None:
    """Steer towards a goal by steps that the process can take, however rarely it would.

    Each reaction that the walk finds it can fire has its `firings` raised.
    """
    set_state(system, walks.states[index])
    stream, reaction = load(walks.streams[index]), system.reactions[0]
    shortfall, idle, advancing = 0.0, 0, False
    for _ in range(budget):
        if not advancing:
            share, stream = uniform(stream)
            reaction = system.reactions[int(share * len(system.reactions))]
            share, stream = uniform(stream)
            clock(system).value = walks.moments[int(share * len(walks.moments))]
        gain = _gain(system, reaction, walks.goals[index], walks.weights[index])
        share, stream = uniform(stream)
        willing = gain >= 0 or (share < _DETOUR and not advancing)
        stepped = willing and _try_step(system, reaction)
        shortfall -= gain * stepped
        advancing = stepped and gain > 0
        idle = 0 if shortfall < 0 else idle + 1
        if stepped and shortfall <= 0:
            shortfall = 0.0
            get_state(system, walks.states[index])
        if idle > _TRIES_PER_REACTION * len(system.reactions):
            break


@inline
def _gain(system: System, reaction: Record, goal: np.ndarray, weights: np.ndarray) -> float:
    """How much closer a reaction would bring the counts to `goal`."""
    gain = 0.0
    for change in system.changes[reaction.changes_start : reaction.changes_stop]:
        if change.register < system.species:
            offset = system.registers[change.register].value - goal[change.register]
            gain += weights[change.register] * (abs(offset) - abs(offset + change.amount))
    return gain


@inline
def _try_step(system: System, reaction: Record) -> bool:
    """Fire a reaction if it can fire, and leads to an allowed state with possible rates."""
    if not rate_of(system, reaction) > 0:
        return False
    fire(system, reaction, 1)
    allowed, doubtful = True, False
    for change in system.changes[reaction.changes_start : reaction.changes_stop]:
        register = system.registers[change.register]
        allowed &= register.floor <= register.value <= register.ceiling
        for reader in system.readers[register.readers_start : register.readers_stop]:
            doubtful |= not 0 <= rate_of(system, system.reactions[reader.reaction]) < np.inf
    if not allowed or (doubtful and impossible_rate(system)[0] >= 0):
        fire(system, reaction, -1)
        return False
    reaction.firings += 1
    return True
