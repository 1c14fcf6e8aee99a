"""The direct method for sixteen chains at once, which gives a histogram but no path.

Each vector holds one number from every chain, so all make their next jump with the same
instructions, and none waits for a guess or a branch. That suits a mass-action model with constant
rates and too many states for a table.

No waiting times are drawn: a visit lasts 1/a, the mean for its total rate a. That leaves each state
the share of the time that it has in a true path. Each chain is read at even steps of that time.
"""

from typing import Any, NamedTuple

import numpy as np

from switchlib._numerics.compiling import entry_point, inline, uint64
from switchlib._numerics.simd import aligned_zeros, count_up_to, is_between, put, vector_of
from switchlib.ssa._kernels.random import WORDS, draw_words, new_generators, unit
from switchlib.ssa._kernels.system import System

#: With fewer chains, each jump would wait for the last.
CHAINS = 16
#: There is room for this many times the readings that the usual rate of events would give.
_SPARE_ROOM = 4
_VECTOR = np.dtype([("each", float, CHAINS)])


class _Chains(NamedTuple):
    """Arrays of vectors, with an entry for each chain."""

    #: As those of a `System`.
    registers: np.ndarray
    #: The sums of the rates before each reaction, and then their total.
    sums: np.ndarray
    #: The uniform numbers of the next few jumps.
    shares: np.ndarray
    #: One vector: the time from the end of the present visit to the next reading.
    until_reading: np.ndarray


class Readings(NamedTuple):
    """States, and the time for which each stands."""

    states: np.ndarray
    times: np.ndarray


def read_chains(
    system: System,
    states: np.ndarray,
    events: int,
    rate: float,
    events_per_reading: int,
    rng: np.random.Generator,
) -> Readings:
    """Move the chains' `states` on by `events` in all. Each has about this `rate` of them."""
    spacing = events_per_reading / rate
    chains = _Chains(
        registers=aligned_zeros(len(system.registers), _VECTOR),
        sums=aligned_zeros(len(system.reactions) + 1, _VECTOR),
        shares=aligned_zeros(WORDS // CHAINS, _VECTOR),
        until_reading=aligned_zeros(1, _VECTOR),
    )
    flags = np.eye(system.environments)[states[:, -1]]
    variables = np.hstack([states, flags]).T
    registers = chains.registers["each"]
    registers[:] = system.registers["value"][:, None]
    registers[: len(variables)] = variables
    chains.until_reading["each"] = spacing * rng.random(CHAINS)

    most = _SPARE_ROOM * events // events_per_reading + WORDS
    room = Readings(np.empty((most, states.shape[1]), np.int64), np.empty(most))
    words = np.empty(WORDS, np.uint64)
    count = _advance(system, chains, new_generators(rng), words, events, spacing, room)
    states[:] = registers[: states.shape[1]].T
    return Readings(room.states[:count], room.times[:count])


@entry_point(fastmath={"contract"})
def _advance(
    system: System,
    chains: _Chains,
    generators: np.ndarray,
    words: np.ndarray,
    events: int,
    spacing: float,
    readings: Readings,
) -> int:
    """Make the `events` and at least one reading, while there is room. Counts the readings."""
    until_reading = chains.until_reading[0].each
    count = 0
    while (events > 0 or count == 0) and count + WORDS <= len(readings.times):
        events -= WORDS
        draw_words(generators, words)
        for jump in range(WORDS // CHAINS):
            for chain in range(CHAINS):
                chains.shares[jump].each[chain] = unit(words[jump * CHAINS + chain])
        for jump in range(WORDS // CHAINS):
            total = _sum_rates(system, chains)
            left = vector_of(until_reading) - 1.0 / total
            put(until_reading, left)
            if count_up_to(left, 0.0):
                count = _read(chains, spacing, readings, count)
            _fire(system, chains, level=vector_of(chains.shares[jump].each) * total)
    return count


@inline(fastmath={"contract"})
def _sum_rates(system: System, chains: _Chains) -> Any:
    """Fill in the `sums`, and return the total rate."""
    total = vector_of(chains.sums[0].each)
    for index, reaction in enumerate(system.reactions):
        ways = vector_of(chains.registers[reaction.first].each)
        if reaction.second < system.species:  # it is a count, and not the constant 1
            second = vector_of(chains.registers[reaction.second].each)
            ways = ways * (second - reaction.offset)
        total = total + reaction.scale * ways
        put(chains.sums[uint64(index + 1)].each, total)
    return total


@inline(fastmath={"contract"})
def _fire(system: System, chains: _Chains, level: Any) -> None:
    """In each chain, fire the reaction within whose rate the sums pass its `level`."""
    before = vector_of(chains.sums[0].each)
    for index, reaction in enumerate(system.reactions):
        after = vector_of(chains.sums[uint64(index + 1)].each)
        firings = is_between(before, level, after)
        before = after
        for i in range(reaction.changes_start, reaction.changes_stop):
            change = system.changes[i]
            if change.amount == 0:  # the rest is padding
                break
            register = chains.registers[change.register].each
            put(register, vector_of(register) + change.amount * firings)


@inline
def _read(chains: _Chains, spacing: float, readings: Readings, count: int) -> int:
    """Record each chain whose visit holds any readings, from the row `count`. Returns the next."""
    until_reading = chains.until_reading[0].each
    for chain in range(CHAINS):
        if until_reading[chain] <= 0:
            time = spacing * (1 + np.floor(-until_reading[chain] / spacing))
            until_reading[chain] += time
            readings.times[count] = time
            for i in range(readings.states.shape[1]):
                readings.states[count, i] = chains.registers[i].each[chain]
            count += 1
    return count
