"""Which reactions can never fire, and so which states a path can never reach.

A reaction provably cannot fire in a box of counts if interval arithmetic bounds its rate there by
zero. A box is widened until no reaction that may fire in it leads out of it. It is then *closed*.
It can hold states that no path reaches, but it leaves out none that a path does.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import ArrayLike

from switchlib._numerics.compiling import Record, entry_point, fields, inline, subroutine
from switchlib._numerics.constants import CACHED_MODELS, HUGE
from switchlib.model._channel import Channel
from switchlib.model._intervals import ABSOLUTE, IF_POSITIVE, MULTIPLY, REGISTER, Program, enclose
from switchlib.model._network import Network
from switchlib.model._parsing import symbol
from switchlib.model._process import Process

#: The channel `index` of the environment `source`. The code from `start` to `stop` leaves the
#: register `result` positive wherever it can fire.
_FIRING_TEST = fields(i8="source target index start stop result moves_start moves_stop")
#: What a channel does to one count.
_MOVE = fields(i8="species change")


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
    program, tests, moves = _firing_tests(process.network, process.time_dependent)
    if not switching:
        tests = tests[tests["source"] == tests["target"]]
    low = np.array(low, float, ndmin=2, order="C")
    high = np.array(high, float, ndmin=2, order="C")
    entered = np.empty((len(low), process.environment_count), bool)
    entered[:] = environments
    can_fire = np.zeros((len(low), *process.targets.shape), bool)
    sets = ClosedSets(low, high, entered, can_fire)
    registers = program.fill_constants(np.zeros(program.size, REGISTER), process)
    clock = len(process.species)
    registers["high"][clock] = HUGE
    _widen_all(program.instructions, registers, tests, moves, sets, one_sided)
    return sets


def closed_set_from(
    process: Process, x: np.ndarray, environments: list[int] | None = None
) -> ClosedSets:
    """What the reactions can make of any amount of the species that are present at `x`.

    With `environments`, only their reactions count, and no switch.
    """
    lowest = 0 * x
    highest = np.where(x > 0, HUGE, 0.0)
    if environments is None:
        return find_closed_sets(process, lowest, highest, environments=True)
    chosen = np.bincount(environments, minlength=process.environment_count) > 0
    return find_closed_sets(process, lowest, highest, chosen, switching=False)


def can_be_present(
    process: Process, x: np.ndarray, environments: list[int] | None = None
) -> np.ndarray:
    """A mask of the species that are present at `x`, or that can be made from those."""
    return closed_set_from(process, x, environments).high[0] > 0


@lru_cache(maxsize=CACHED_MODELS)
def _firing_tests(network: Network, time_dependent: bool) -> tuple[Program, np.ndarray, np.ndarray]:
    """The code, the `_FIRING_TEST` of each channel, and the moves of them all."""
    program = Program(network, len(network.species), time_dependent)
    counts = set(network.variables)
    tests = []
    moves: list[tuple[int, int]] = []
    for source, channels in enumerate(network.channels):
        for index, channel in enumerate(channels):
            start = len(program.code)
            result = _compile_test(program, channel, counts)
            stop = len(program.code)
            moves_start = len(moves)
            moves += channel.moves
            moves_stop = len(moves)
            tests.append(
                (source, channel.target, index, start, stop, result, moves_start, moves_stop)
            )
    return program, np.array(tests, _FIRING_TEST), np.array(moves, _MOVE)


def _compile_test(program: Program, channel: Channel, counts: set[sympy.Symbol]) -> int:
    """Write code whose result is positive wherever a channel can fire, and return its register."""
    factors = [program.compile(factor, counts) for factor in sympy.Mul.make_args(channel.law)]
    # A factor of zero, or too few reactants, stops the channel even if the rest is undefined.
    conditions = [program.emit(ABSOLUTE, factor, factor) for factor in factors]
    for name, needed in channel.reactants.items():
        conditions.append(program.compile(symbol(name) - needed + 1))
    result = program.combine(MULTIPLY, factors)
    for condition in conditions:
        result = program.emit(IF_POSITIVE, condition, result)
    return result


@entry_point
def _widen_all(
    code: np.ndarray,
    registers: np.ndarray,
    tests: np.ndarray,
    moves: np.ndarray,
    sets: ClosedSets,
    one_sided: bool,
) -> None:
    """Widen each of the `sets` in place until it is closed. Its box is kept in the registers."""
    set_count, species_count = sets.low.shape
    for k in range(set_count):
        for i in range(species_count):
            registers[i].low = sets.low[k, i]
            registers[i].high = sets.high[k, i]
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
        for i in range(species_count):
            sets.low[k, i] = registers[i].low
            sets.high[k, i] = registers[i].high


@inline
def _widen(
    code: np.ndarray, registers: np.ndarray, test: Record, move: Record, one_sided: bool
) -> bool:
    """Remove the limits of a count that a reaction changes. Returns whether it had any to lose."""
    count = registers[move.species]
    low = count.low
    high = count.high
    if not one_sided:
        count.low = 0.0
        count.high = HUGE
    elif move.change > 0:
        # Only counts within one jump of a limit can cross it, so test the reaction on those alone.
        count.low = max(low, high - move.change + 1)
        if _can_fire(code, registers, test):
            count.high = HUGE
        count.low = low
    else:
        count.high = min(high, low - move.change - 1)
        if _can_fire(code, registers, test):
            count.low = 0.0
        count.high = high
    return count.low != low or count.high != high


@subroutine
def _can_fire(code: np.ndarray, registers: np.ndarray, test: Record) -> bool:
    enclose(code, test.start, test.stop, registers)
    return not registers[test.result].high <= 0  # a bound of NaN proves nothing
