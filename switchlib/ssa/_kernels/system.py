"""A model as arrays of records, and the small kernels that read its rates from them.

Every rate has the form

    rate = scale × factor × ways,    ways = first × (second − offset).

The *scale* is a constant. `first` and `second` are counts, flags of environments or 1, and *ways*
is the number of ways to pick the reactants from them. The *factor* holds whatever is left, which
for mass action with up to two reactants is nothing. Any other factor is a stretch of a `Program`,
which works on numbered *registers*. Run on their values, it gives the factor. Run on their ranges,
it bounds the factor by interval arithmetic.
"""

import math
from typing import NamedTuple

import numpy as np

from switchlib._numerics.compiling import Record, entry_point, fields, inline, subroutine, uint64
from switchlib._numerics.constants import ROUNDING
from switchlib.model._intervals import enclose, hull, operate

# A pair of fields such as `code_start` and `code_stop` marks a stretch of the `System`'s array of
# that name.

#: A `value`, and a range about it from `low` to `high`. A count must stay from `floor` to
#: `ceiling`. `moved` marks a range that has changed since its readers were last bounded.
COUNT_REGISTER = fields(f8="value low high floor ceiling", u4="readers_start readers_stop moved")
#: The parts of a rate, of which `first`, `second` and `factor` name registers. `factor_low` and
#: `factor_high` bound scale × factor, and are kept until they go `stale`. `firings` is a tally.
REACTION = fields(
    f8="scale offset factor_low factor_high firings",
    u4="first second factor time_dependent stale code_start code_stop changes_start "
    "changes_stop inputs_start inputs_stop",
)
#: What one firing adds to one register.
CHANGE = fields(f8="amount", u4="register")
#: A reaction whose rate uses a register, and whether it does so in its factor.
READER = fields(u4="reaction in_factor")

#: As many sums as the widest vector instructions take at once.
BRANCHES = 8
#: A node in a tree of sums. Node 1 is the root, and branch b of node i leads to node
#: ``BRANCHES * i + b``. Those in the second half of the tree have reactions for branches. `sums`
#: are the running sums of `bounds`.
NODE = np.dtype([("bounds", "f8", BRANCHES), ("sums", "f8", BRANCHES)])


class System(NamedTuple):
    """A model as arrays of the records above, with room to work in. Each thread needs its own.

    A *state* is the counts and then the environment's index. The registers hold a state, a flag for
    each environment, the time, and then constants and intermediate values.
    """

    species: int
    environments: int
    registers: np.ndarray
    code: np.ndarray
    reactions: np.ndarray
    changes: np.ndarray
    readers: np.ndarray
    inputs: np.ndarray  # the counts and flags that each rate uses
    time_dependent: np.ndarray  # indices of the reactions whose rates depend on the time
    tree: np.ndarray  # upper bounds on the rates, and their sums: see `NODE`


@inline
def flag_of(system: System, environment: int) -> Record:
    """The register that holds 1 in this environment, and 0 in the others."""
    return system.registers[uint64(system.species + 1 + environment)]


@inline
def clock(system: System) -> Record:
    """The register of the time, which follows the last flag."""
    return flag_of(system, system.environments)


@subroutine
def set_state(system: System, state: np.ndarray) -> None:
    for i in range(len(state)):
        system.registers[i].value = state[i]
    present = state[system.species]
    for environment in range(system.environments):
        flag_of(system, environment).value = environment == present


@inline
def get_state(system: System, state: np.ndarray) -> None:
    for i in range(len(state)):
        state[i] = system.registers[i].value


@inline
def fire(system: System, reaction: Record, times: float) -> None:
    """Apply a reaction's changes, or with -1.0 undo them.

    `times` is a float, since numba would compile this again for each integer that is written out.
    """
    for i in range(reaction.changes_start, reaction.changes_stop):
        change = system.changes[i]
        system.registers[change.register].value += times * change.amount


# Rates at the registers' values -------------------------------------------------------------------


@inline
def ways_of(system: System, reaction: Record) -> float:
    first = system.registers[reaction.first]
    second = system.registers[reaction.second]
    return first.value * (second.value - reaction.offset)


@subroutine
def factor_of(registers: np.ndarray, code: np.ndarray, reaction: Record) -> float:
    """The product scale × factor. This takes two arrays, since a whole `System` is slow to pass."""
    for i in range(reaction.code_start, reaction.code_stop):
        step = code[i]
        left = registers[step.left].value
        right = registers[step.right].value
        registers[step.result].value = operate(step.operation, left, right)
    return reaction.scale * registers[reaction.factor].value


@inline
def rate_of(system: System, reaction: Record) -> float:
    """The rate. Without reactants or a scale it is zero, even if the factor is undefined."""
    ways = ways_of(system, reaction)
    if ways <= 0 or reaction.scale == 0:
        return 0.0
    return factor_of(system.registers, system.code, reaction) * ways


@entry_point
def impossible_rate(system: System) -> tuple[int, float]:
    """A reaction whose rate is impossible, or else -1, and that rate.

    A rate is impossible if it is not finite, or is below zero by more than rounding could explain.
    """
    worst = -1
    least = 0.0
    total = 0.0
    for index in range(len(system.reactions)):
        rate = rate_of(system, system.reactions[index])
        if not math.isfinite(rate):
            return index, rate
        if rate < least:
            worst = index
            least = rate
        total += abs(rate)
    if least < -ROUNDING * total:
        return worst, least
    return -1, least


@inline
def rates_are_possible(system: System) -> bool:
    index, _ = impossible_rate(system)
    return index < 0


# Bounds over the registers' ranges ----------------------------------------------------------------


@inline
def max_ways(system: System, reaction: Record) -> float:
    first = system.registers[reaction.first]
    second = system.registers[reaction.second]
    return first.high * (second.high - reaction.offset)


@subroutine
def bound_factor(registers: np.ndarray, code: np.ndarray, reaction: Record) -> None:
    """Renew a reaction's bounds on scale × factor."""
    enclose(code, reaction.code_start, reaction.code_stop, registers)
    if reaction.scale == 0:
        reaction.factor_low = 0.0
        reaction.factor_high = 0.0
    else:
        factor = registers[reaction.factor]
        low = reaction.scale * factor.low
        high = reaction.scale * factor.high
        # A negative scale turns the two round, and `hull` puts them back in order.
        reaction.factor_low, reaction.factor_high = hull(low, high, low, high)
    reaction.stale = False


@inline
def max_rate(system: System, reaction: Record) -> float:
    """An upper bound on the rate. A reaction that lacks a reactant needs none, and stays stale."""
    ways = max_ways(system, reaction)
    if reaction.stale:
        if ways <= 0:
            return 0.0
        bound_factor(system.registers, system.code, reaction)
    return reaction.factor_high * ways
