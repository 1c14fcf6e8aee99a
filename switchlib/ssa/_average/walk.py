"""One guided walk of the reachability search, as a kernel.

A walk takes only steps that the process can take, however rarely it would. It tries to shrink its
distance from a goal g, which at the counts n and with the weights w is

    distance = Σᵢ wᵢ |nᵢ − gᵢ|.

It picks a reaction at random, repeats it while that brings it closer, and sometimes takes a step
that leads away. Its result is the closest state that it has met.
"""

from typing import NamedTuple

import numpy as np

from switchlib._numerics.compiling import Record, entry_point, inline
from switchlib.ssa._kernels.random import load, uniform
from switchlib.ssa._kernels.system import (
    System,
    clock,
    fire,
    get_state,
    rate_of,
    rates_are_possible,
    set_state,
)

#: The most steps of one walk, some hundredths of a second. No count that needs many more could be
#: burnt in.
MAX_WALK_STEPS = 3_000_000
#: A walk gives up after it has tried each reaction about this often without getting closer.
TRIES_PER_REACTION = 40
#: How often a walk takes a step that leads away from its goal. It may need one to get any further.
_DETOUR = 0.25


class Walks(NamedTuple):
    """What some walks are to do, with a row for each."""

    states: np.ndarray  # where they start, and afterwards where they got closest
    goals: np.ndarray  # by (walk, species)
    weights: np.ndarray  # of each species in the distance from the goal
    streams: np.ndarray
    moments: np.ndarray  # times at which to try a time-dependent reaction, the same for all


@entry_point
def guided_walk(system: System, walks: Walks, index: int) -> None:
    """Make one of the `walks`. Each reaction that it fires has its `firings` raised."""
    closest = walks.states[index]
    goal = walks.goals[index]
    weights = walks.weights[index]
    stream = load(walks.streams[index])
    set_state(system, closest)
    reaction = system.reactions[0]
    advancing = False  # whether the last try was a step towards the goal
    shortfall = 0.0  # how much further from the goal the walk is than `closest`
    idle = 0  # tries since it last got closer than ever
    for _ in range(MAX_WALK_STEPS):
        if not advancing:
            share, stream = uniform(stream)
            reaction = system.reactions[int(share * len(system.reactions))]
            share, stream = uniform(stream)
            clock(system).value = walks.moments[int(share * len(walks.moments))]
        gain = _gain(system, reaction, goal, weights)
        share, stream = uniform(stream)
        willing = gain >= 0 or (share < _DETOUR and not advancing)
        advancing = False
        idle += 1
        if willing and _try_step(system, reaction):
            advancing = gain > 0
            shortfall -= gain
            if shortfall < 0:
                idle = 0
            if shortfall <= 0:
                shortfall = 0.0
                get_state(system, closest)
        if idle > TRIES_PER_REACTION * len(system.reactions):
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
    fire(system, reaction, 1.0)
    allowed = True
    doubtful = False
    for change in system.changes[reaction.changes_start : reaction.changes_stop]:
        register = system.registers[change.register]
        allowed &= register.floor <= register.value <= register.ceiling
        for reader in system.readers[register.readers_start : register.readers_stop]:
            rate = rate_of(system, system.reactions[reader.reaction])
            doubtful |= not 0 <= rate < np.inf
    if not allowed or (doubtful and not rates_are_possible(system)):
        fire(system, reaction, -1.0)
        return False
    reaction.firings += 1
    return True
