"""Closed sets."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import ArrayLike

from switchlib._numerics.compiling import Record, entry_point, fields, inline, subroutine
from switchlib._numerics.constants import CACHED_MODELS, HUGE
from switchlib.model._intervals import ABSOLUTE, IF_POSITIVE, MULTIPLY, REGISTER, Program, enclose
from switchlib.model._network import Network
from switchlib.model._parsing import symbol
from switchlib.model._process import Process

#: A channel, with the stretch of code whose `result` is positive wherever it can fire.
_FIRING_TEST = fields(i8="source target index start stop result moves_start moves_stop")


class ClosedSets(NamedTuple):
    """Sets of states that paths provably never leave: each a box of counts in some environments."""

    low: np.ndarray  # by (set, species)
    high: np.ndarray  # the same, and `HUGE` where there is no limit
    environments: np.ndarray  # a mask by (set, environment)
    can_fire: np.ndarray  # a mask by (set, environment, channel)


def find_closed_sets(
    process: Process,
    low: ArrayLike,
    high: ArrayLike,
    environments: ArrayLike,
    *,
    switching: bool = True,
    one_sided: bool = False,
) -> ClosedSets:
    """For each box from `low` to `high` in some `environments`, a closed set that holds it.

    Whatever a reaction with a positive bound would change, at any time, loses its limits. That is
    repeated until nothing more does. With `one_sided`, a count keeps each limit that no reaction
    can cross. Without `switching`, no switch fires.
    """
    program, tests, moves = _firing_tests(process.network, process.time_slot >= 0)
    low, high = (np.array(end, float, ndmin=2, order="C") for end in (low, high))
    entered = np.empty((len(low), process.environment_count), bool)
    entered[:] = environments
    sets = ClosedSets(low, high, entered, np.zeros((len(low), *process.targets.shape), bool))
    registers = program.fill_constants(np.zeros(program.size, REGISTER), process)
    registers["high"][len(process.species)] = HUGE  # the time
    tests = tests if switching else tests[tests["source"] == tests["target"]]
    _widen_all(program.instructions, registers, tests, moves, sets, one_sided)
    return sets


def closed_set_from(
    process: Process, x: np.ndarray, environments: list[int] | None = None
) -> ClosedSets:
    """What the reactions can make of any amount of the species that are present at `x`.

    With `environments`, only their reactions count, and no switch.
    """
    highest = HUGE * (x > 0)
    if environments is None:
        return find_closed_sets(process, 0 * x, highest, True)
    chosen = np.bincount(environments, minlength=process.environment_count)
    return find_closed_sets(process, 0 * x, highest, chosen, switching=False)


@lru_cache(maxsize=CACHED_MODELS)
def _firing_tests(network: Network, time_dependent: bool) -> tuple[Program, np.ndarray, np.ndarray]:
    """The code, the `_FIRING_TEST` of each channel, and all their moves as (species, change)."""
    program = Program(network, len(network.species), time_dependent)
    tests, counts = [], set(network.variables)
    moves: list[tuple[int, int]] = []
    for channels in network.channels:
        for index, channel in enumerate(channels):
            start = len(program.code)
            factors = [program.compile(f, counts) for f in sympy.Mul.make_args(channel.law)]
            # A factor of zero, or too few reactants, settles it even if the rest is undefined.
            needed = [program.emit(ABSOLUTE, factor, factor) for factor in factors]
            needed += [
                program.compile(symbol(name) - s + 1) for name, s in channel.reactants.items()
            ]
            result = program.combine(MULTIPLY, factors)
            for condition in needed:
                result = program.emit(IF_POSITIVE, condition, result)
            code = start, len(program.code), result
            own_moves = len(moves), len(moves) + len(channel.moves)
            tests.append((channel.source, channel.target, index, *code, *own_moves))
            moves += channel.moves
    return program, np.array(tests, _FIRING_TEST), np.array(moves, int).reshape(-1, 2)


@entry_point
def _widen_all(
    code: np.ndarray,
    registers: np.ndarray,
    tests: np.ndarray,
    moves: np.ndarray,
    sets: ClosedSets,
    one_sided: bool,
) -> None:
    for k in range(len(sets.low)):
        for i in range(sets.low.shape[1]):
            registers[i].low, registers[i].high = sets.low[k, i], sets.high[k, i]
        widened = True
        while widened:
            widened = False
            for test in tests:
                if sets.environments[k, test.source] and _can_fire(code, registers, test):
                    widened |= not sets.environments[k, test.target]
                    sets.environments[k, test.target] = True
                    sets.can_fire[k, test.source, test.index] = True
                    for i in range(test.moves_start, test.moves_stop):
                        widened |= _widen(code, registers, test, moves[i], one_sided)
        for i in range(sets.low.shape[1]):
            sets.low[k, i], sets.high[k, i] = registers[i].low, registers[i].high


@inline
def _widen(
    code: np.ndarray, registers: np.ndarray, test: Record, move: np.ndarray, one_sided: bool
) -> bool:
    """Remove the limits of a count that a reaction changes. Returns whether it had any to lose."""
    count, change = registers[move[0]], move[1]
    low, high, down, up = count.low, count.high, True, True
    if one_sided:  # only counts within one jump of a limit can cross it
        if change > 0:
            count.low = max(low, high - change + 1)
        else:
            count.high = min(high, low - change - 1)
        crosses = _can_fire(code, registers, test)
        down, up = crosses and change < 0, crosses and change > 0
    count.low, count.high = 0.0 if down else low, HUGE if up else high
    return count.low != low or count.high != high


@subroutine
def _can_fire(code: np.ndarray, registers: np.ndarray, test: Record) -> bool:
    enclose(code, test.start, test.stop, registers)
    return not registers[test.result].high <= 0
