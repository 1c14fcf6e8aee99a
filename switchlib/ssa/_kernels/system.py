"""A model and its runs as the arrays of records that the kernels read.

A rate is split into a constant scale, at most two counts, and a *factor* that holds whatever is
left. For mass action with up to two reactants nothing is left. Anything else becomes a stretch of a
`Program`. Run on the values in the registers, that gives the factor; run on their ranges, it bounds
the factor by interval arithmetic. The layout is kept with the network, and takes time linear in its
size. New parameter values only refill the constants.
"""

import math
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from switchlib._numerics.compiling import Record, entry_point, fields, inline, subroutine, uint64
from switchlib._numerics.constants import CACHED_MODELS, MAX_COUNT, MAX_SAFE, ROUNDING
from switchlib.model._intervals import (
    ADD,
    IF_POSITIVE,
    MAXIMUM,
    MULTIPLY,
    Program,
    enclose,
    hull,
    operate,
)
from switchlib.model._network import OMEGA, Channel, Network
from switchlib.model._parsing import symbol
from switchlib.model._process import Process
from switchlib.ssa._kernels.random import (
    Stream,
    uniform,
)

#: A number, and a range about it. A count must stay from `floor` to `ceiling`. `moved` marks a
#: range that has changed since its readers were last bounded.
COUNT_REGISTER = fields(f8="value low high floor ceiling", u4="readers_start readers_stop moved")
#: A rate is ``scale * factor * first * (second - offset)``, where `factor`, `first` and `second`
#: name registers. The bounds on ``scale * factor`` are kept until they go `stale`.
REACTION = fields(
    f8="scale offset factor_low factor_high firings",
    u4="first second factor time_dependent stale code_start code_stop changes_start "
    "changes_stop inputs_start inputs_stop",
)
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
    return system.registers[uint64(system.species + 1 + environment)]


@inline
def clock(system: System) -> Record:
    return flag_of(system, system.environments)


@subroutine
def set_state(system: System, state: np.ndarray) -> None:
    for i in range(len(state)):
        system.registers[i].value = state[i]
    for environment in range(system.environments):
        flag_of(system, environment).value = environment == state[system.species]


@inline
def get_state(system: System, state: np.ndarray) -> None:
    for i in range(len(state)):
        state[i] = system.registers[i].value


@inline
def fire(system: System, reaction: Record, times: int) -> None:
    for i in range(reaction.changes_start, reaction.changes_stop):
        change = system.changes[i]
        system.registers[change.register].value += times * change.amount


@subroutine
def is_allowed(system: System) -> bool:
    for i in range(system.species):
        count = system.registers[i]
        if not count.floor <= count.value <= count.ceiling:
            return False
    return True


@inline
def ways_of(system: System, reaction: Record) -> float:
    first, second = system.registers[reaction.first], system.registers[reaction.second]
    return first.value * (second.value - reaction.offset)


@subroutine
def factor_of(registers: np.ndarray, code: np.ndarray, reaction: Record) -> float:
    for i in range(reaction.code_start, reaction.code_stop):
        step = code[i]
        x, y = registers[step.left].value, registers[step.right].value
        registers[step.result].value = operate(step.operation, x, y)
    return reaction.scale * registers[reaction.factor].value


@inline
def rate_of(system: System, reaction: Record) -> float:
    """The rate at the registers' values."""
    ways = ways_of(system, reaction)
    if ways <= 0 or reaction.scale == 0:
        return 0.0
    return factor_of(system.registers, system.code, reaction) * ways


@subroutine
def bound_factor(registers: np.ndarray, code: np.ndarray, reaction: Record) -> None:
    enclose(code, reaction.code_start, reaction.code_stop, registers)
    factor = registers[reaction.factor]
    low, high = reaction.scale * factor.low, reaction.scale * factor.high
    bounds = hull(low, high, low, high) if reaction.scale else (0.0, 0.0)
    reaction.factor_low, reaction.factor_high = bounds
    reaction.stale = False


@inline
def max_combinations(system: System, reaction: Record) -> float:
    first, second = system.registers[reaction.first], system.registers[reaction.second]
    return first.high * (second.high - reaction.offset)


@inline
def ceiling_of(system: System, reaction: Record) -> float:
    """The greatest rate over the registers' ranges. If it lacks a reactant, it may stay stale."""
    ways = max_combinations(system, reaction)
    if reaction.stale:
        if ways <= 0:
            return 0.0
        bound_factor(system.registers, system.code, reaction)
    return reaction.factor_high * ways


@entry_point
def impossible_rate(system: System) -> tuple[int, float]:
    """A reaction whose rate is impossible at the registers' values, or else -1, and that rate."""
    worst, least, total = -1, 0.0, 0.0
    for index in range(len(system.reactions)):
        rate = rate_of(system, system.reactions[index])
        if not math.isfinite(rate):
            return index, rate
        if rate < least:
            worst, least = index, rate
        total += abs(rate)
    return (worst if least < -ROUNDING * total else -1), least


# Runs ---------------------------------------------------------------------------------------------


class Status(IntEnum):
    """Why a kernel returned."""

    FINE = 0
    PAUSED = 1  # its budget is spent
    INVALID = 2  # a rate is negative or not finite
    LEFT = 3  # a count left its allowed range, and there is nowhere to restart
    FULL = 4  # the table has no free rows
    OUTGROWN = 5  # the state is too large for a table


#: A run's `time`, the `wait` that it has already drawn (or 0), and the index of its next `output`.
RUN = fields(f8="time wait", i8="output")
#: Where a kernel is. `run` is the current one, which has had `events`. The direct method keeps its
#: total `rate` here, and a table's lanes have drawn `words` random ones.
#: The rest is for bounds on the rates: whether that run has `begun`, its next imposed `switch`, the
#: `width` and `horizon` of its window of time, and the `credit` that wasted candidates use up.
CURSOR = fields(f8="rate width horizon credit", i8="run events words begun switch")


class Batch(NamedTuple):
    """Independent runs on their way through the same output times."""

    runs: np.ndarray
    streams: np.ndarray
    states: np.ndarray  # by (run, register), as they were when a kernel last left the run
    times: np.ndarray
    counts: np.ndarray  # the output, by (run, time, species)
    environments: np.ndarray  # the output, by (run, time)
    restarts: np.ndarray  # a run that leaves the allowed range goes on from one of these states
    exits: np.ndarray  # how often each run has done so
    switch_times: np.ndarray  # when the environment is imposed, ending with infinity
    switch_targets: np.ndarray


@inline
def next_run(cursor: Record) -> None:
    cursor.run += 1
    cursor.events = cursor.begun = cursor.switch = 0


@inline
def record_until(batch: Batch, index: int, state: np.ndarray, t: float) -> None:
    """Give `state` as a run's output at all its times before `t`."""
    run, species = batch.runs[index], batch.counts.shape[2]
    while run.output < len(batch.times) and batch.times[run.output] < t:
        for i in range(species):
            batch.counts[index, run.output, i] = state[i]
        batch.environments[index, run.output] = state[species]
        run.output += 1


@inline
def restart(batch: Batch, run: int, stream: Stream) -> Stream:
    """Move a run that has left the allowed range to a random one of the `restarts`."""
    share, stream = uniform(stream)
    for i in range(batch.states.shape[1]):
        batch.states[run, i] = batch.restarts[int(share * len(batch.restarts)), i]
    batch.exits[run] += 1
    return stream


# Laying a model out -------------------------------------------------------------------------------


#: Whole powers up to this become products, which are several times faster.
_MAX_PRODUCT = 16
#: Lists of changes are padded with zeros to a common length, up to this, so that the processor can
#: predict where the loop over them ends.
_PADDED_CHANGES = 3
#: With more reactions or species than this, the direct method's vectors would be too long.
_WIDEST_VECTOR = 64


class ReactionTable:
    """The reactions of a process as the kernels number them.

    A line is one reaction if it acts alike in all environments, and otherwise one for each.

    Attributes
    ----------
    process
        The process.
    channels
        A channel for each reaction.
    switching
        Whether the model's own switches fire.
    work
        The most rates and instructions that read one count, or the time.
    """

    def __init__(
        self, process: Process, allowed: np.ndarray | None = None, switching: bool = True
    ) -> None:
        """`allowed` holds the least and greatest counts. Without `switching`, no switch fires."""
        layout = _layout(process.network, process.time_dependent, switching)
        self.process, self.channels, self.switching = process, layout.channels, switching
        self._system, size, self.work = layout.system, len(process.species), layout.work
        self._registers = layout.system.registers.copy()
        layout.program.fill_constants(self._registers, process)
        if allowed is not None:
            self._registers["floor"][:size], self._registers["ceiling"][:size] = allowed
        self._reactions = layout.system.reactions.copy()
        self._reactions["scale"] = self._registers["value"][layout.scale_registers]
        # The direct method checks neither a range nor a constant rate, and takes no imposed switch.
        scales = self._reactions["scale"][self._reactions["time_dependent"] == 0]
        possible = ((scales >= 0) & (scales < MAX_SAFE)).all()
        confined = allowed is not None and (allowed != [[0], [MAX_COUNT]]).any()
        self._direct_jumps = (
            layout.direct_jumps if possible and switching and not confined else None
        )

    def system(self) -> System:
        """A fresh copy for one thread to work in."""
        return self._system._replace(
            registers=self._registers.copy(),
            reactions=self._reactions.copy(),
            tree=self._system.tree.copy(),
        )

    def direct_jumps(self) -> np.ndarray | None:
        """A fresh table for `direct_paths`, or None if that cannot run this model."""
        return None if self._direct_jumps is None else self._direct_jumps.copy()

    def jumps(self) -> np.ndarray:
        """By reaction, the change of each count and then of each environment's flag."""
        flags = np.eye(self.process.environment_count, dtype=np.int64)
        rows = [(*c.change, *(flags[c.target] - flags[c.source])) for c in self.channels]
        return np.array(rows, np.int64).reshape(-1, len(self.process.species) + len(flags))

    def bad_rate(self, system: System) -> ValueError:
        """The error for a kernel that stopped at an impossible rate."""
        index, rate = impossible_rate(system)
        values, size = system.registers["value"], system.species
        environment, time = int(values[size]), values[size + 1 + system.environments]
        lines = [channel.line for channel in self.process.network.channels[environment]]
        shown = np.where(np.array(lines) == self.channels[index].line, rate, 0.0)
        return self.process.bad_rate(values[:size] / self.process.omega, environment, shown, time)


class _SystemBuilder:
    """Numbers the registers, and writes the records of a `System`, one reaction after another."""

    def __init__(self, network: Network, time_dependent: bool, switching: bool) -> None:
        self._species = {variable: i for i, variable in enumerate(network.variables)}
        self._environment = len(network.species)
        self._first_flag = self._environment + 1
        self._time = self._first_flag + len(network.channels)
        self.program = Program(network, self._time, time_dependent, _MAX_PRODUCT)
        self._one, self._zero = self.program.constant(1), self.program.constant(0)
        self._changes: list[tuple[int, int]] = []
        self._inputs: list[int] = []
        self._readers: list[list[tuple[int, bool]]] = [[] for _ in range(self._time)]
        chosen = [pair for pair in network.merged_channels() if switching or not pair[0].switches]
        self.channels = [channel for channel, _ in chosen]
        max_changes = np.count_nonzero(network.stoichiometry, axis=2).max()
        self._min_changes = min(max(max_changes, 2), _PADDED_CHANGES)
        self._reactions = np.zeros(len(chosen), REACTION)
        self.scale_registers = [self._add_reaction(i, *pair) for i, pair in enumerate(chosen)]
        self.system = self._assemble()
        self.direct_jumps = self._tabulate_direct_jumps()
        lengths = 1 + self._reactions["code_stop"] - self._reactions["code_start"]
        readers = [[index for index, _ in row] for row in self._readers]
        self.work = max(int(lengths[row].sum()) for row in [*readers, self.system.time_dependent])

    def _add_reaction(self, index: int, channel: Channel, everywhere: bool) -> int:
        """Fill in a reaction's record, and return the register of its scale."""
        record = self._reactions[index]
        record["code_start"], record["changes_start"] = len(self.program.code), len(self._changes)
        scale, counts, rest = self._split(channel)
        if not everywhere:
            counts.insert(0, (self._first_flag + channel.source, 0))
        pair = [*counts, (self._one, 0), (self._one, 0)][:2]
        (record["first"], _), (record["second"], record["offset"]) = pair
        factors = [self._shifted(*count) for count in counts[2:]]
        factors += [] if rest == 1 else [self.program.compile(rest, self._species)]
        factor = self.program.combine(MULTIPLY, factors or [self._one])
        for name, needed in channel.reactants.items():  # too few reactants make any rate zero
            if (last := (self._species[symbol(name)], needed - 1)) not in counts or (
                last not in pair and not channel.mass_action
            ):
                factor = self.program.emit(IF_POSITIVE, self._shifted(*last), factor)
        self._add_changes(channel)
        record["factor"] = factor
        record["code_stop"], record["changes_stop"] = len(self.program.code), len(self._changes)
        operands = [step[1:3] for step in self.program.code[record["code_start"] :]]
        in_factor = {factor, *(register for both in operands for register in both)}
        record["time_dependent"] = self._time in in_factor
        record["inputs_start"] = len(self._inputs)
        for register in in_factor | {register for register, _ in pair}:
            if register < self._time:
                self._inputs.append(register)
                self._readers[register].append((index, register in in_factor))
        record["inputs_stop"] = len(self._inputs)
        return self.program.constant(scale)

    def _split(self, channel: Channel) -> tuple[sympy.Expr, list[tuple[int, int]], sympy.Expr]:
        """A propensity as a constant, factors (count - offset), and the rest in concentrations."""
        constants, counts = [], []
        rest: list[sympy.Expr] = []
        for name, needed in channel.reactants.items() if channel.mass_action else ():
            counts += [(self._species[symbol(name)], offset) for offset in range(needed)]
            constants.append(sympy.Rational(1, math.factorial(needed)))
        for factor in sympy.Mul.make_args(channel.law):
            if factor in self._species:
                counts.append((self._species[factor], 0))
            elif factor.free_symbols & self.program.inputs.keys():
                rest.append(factor)
            else:
                constants.append(factor)
        constants.append(OMEGA ** (int(not channel.switches) - len(counts)))
        return sympy.Mul(*constants), counts, sympy.Mul(*rest)

    def _add_changes(self, channel: Channel) -> None:
        changes = [(amount, i) for i, amount in enumerate(channel.change) if amount]
        if channel.switches:
            changes += [
                (channel.target - channel.source, self._environment),
                (-1, self._first_flag + channel.source),
                (1, self._first_flag + channel.target),
            ]
        self._changes += changes + [(0, self._zero)] * (self._min_changes - len(changes))

    def _shifted(self, count: int, offset: int) -> int:
        """The register of max(count - offset, 0)."""
        if not offset:
            return count
        shifted = self.program.emit(ADD, count, self.program.constant(-offset))
        return self.program.emit(MAXIMUM, shifted, self._zero)

    def _assemble(self) -> System:
        registers = np.zeros(self.program.size, COUNT_REGISTER)
        registers["ceiling"] = 2 * MAX_COUNT  # out of reach of any start
        registers["ceiling"][self._first_flag : self._time] = 1
        ends = np.cumsum([0, *map(len, self._readers)])
        registers["readers_start"][: self._time] = ends[:-1]
        registers["readers_stop"][: self._time] = ends[1:]
        leaves = BRANCHES
        while leaves < len(self._reactions):
            leaves *= BRANCHES
        return System(
            species=len(self._species),
            environments=self._time - self._first_flag,
            registers=registers,
            code=self.program.instructions,
            reactions=self._reactions,
            changes=np.array(self._changes, CHANGE),
            readers=np.array([reader for row in self._readers for reader in row], READER),
            inputs=np.array(self._inputs, np.uint32),
            time_dependent=np.flatnonzero(self._reactions["time_dependent"]).astype(np.uint64),
            tree=np.zeros(2 * leaves // BRANCHES, NODE),
        )

    def _tabulate_direct_jumps(self) -> np.ndarray | None:
        reactions, size = self._reactions, self._environment + 1
        width, state_width = (max(4, 1 << (n - 1).bit_length()) for n in (len(reactions), size))
        if max(width, state_width) > _WIDEST_VECTOR or self.system.readers["in_factor"].any():
            return None
        # A record of vectors: a state, and by reaction the parts of its rate. `dip` is the lower
        # bound on a scale minus the upper one, and `earlier` flags the reactions before this one.
        vectors = [(name, "f8", width) for name in ("first", "second", "scale", "dip", "earlier")]
        vectors += [("state", "f8", state_width), ("guide", "i4", width)]
        jumps = np.zeros(len(reactions) + 1, vectors)
        jumps["earlier"] = np.tri(len(jumps), width, -1)
        for jump, reaction in zip(jumps, reactions, strict=False):
            amounts = np.zeros(self.program.size)
            changes = self.system.changes[reaction["changes_start"] : reaction["changes_stop"]]
            amounts[changes["register"]] = changes["amount"]
            jump["state"][:size] = amounts[:size]
            for name in ("first", "second"):
                jump[name][: len(reactions)] = amounts[reactions[name]]
        return jumps


_layout = lru_cache(maxsize=CACHED_MODELS)(_SystemBuilder)
