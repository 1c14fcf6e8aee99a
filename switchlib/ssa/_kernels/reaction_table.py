"""Lays a model out as the `System` that the kernels read.

`_Layout` does the part that depends on the network alone. That takes time linear in the network's
size, and is kept for the next call. `ReactionTable` then fills in the values of the parameters.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from switchlib._numerics.constants import CACHED_MODELS, MAX_COUNT, MAX_SAFE
from switchlib._numerics.simd import aligned_zeros
from switchlib.model._channel import OMEGA, Channel
from switchlib.model._intervals import ADD, IF_POSITIVE, MAXIMUM, MULTIPLY, Program
from switchlib.model._network import Network
from switchlib.model._parsing import symbol
from switchlib.model._process import Process
from switchlib.ssa._kernels.direct import jump_record
from switchlib.ssa._kernels.system import (
    BRANCHES,
    CHANGE,
    COUNT_REGISTER,
    NODE,
    REACTION,
    READER,
    System,
    impossible_rate,
)

#: Whole powers up to this become products, which are several times faster.
_MAX_PRODUCT = 16
#: Lists of changes are padded with zeros to a common length, up to this, so that the processor can
#: predict where the loop over them ends.
_PADDED_CHANGES = 3
#: With more reactions or species than this, the direct method's vectors would be too long.
_WIDEST_VECTOR = 64
#: A jump in `lockstep` goes through every reaction, which with more than this is too slow.
_MOST_IN_LOCKSTEP = 32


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
        layout = _cached_layout(process.network, process.time_dependent, switching)
        self.process = process
        self.channels = layout.channels
        self.switching = switching
        self.work = layout.work

        registers = layout.system.registers.copy()
        layout.program.fill_constants(registers, process)
        confined = False
        if allowed is not None:
            least, greatest = allowed
            counts = registers[: len(process.species)]
            counts["floor"] = least
            counts["ceiling"] = greatest
            confined = (least != 0).any() or (greatest != MAX_COUNT).any()
        reactions = layout.system.reactions.copy()
        reactions["scale"] = registers["value"][layout.scale_registers]
        self._system = layout.system._replace(registers=registers, reactions=reactions)

        # The direct method checks neither a range nor a constant rate, and takes no imposed switch.
        scales = reactions["scale"][reactions["time_dependent"] == 0]
        possible = ((scales >= 0) & (scales < MAX_SAFE)).all()
        self._direct_jumps = None
        if possible and switching and not confined:
            self._direct_jumps = layout.direct_jumps

    def system(self) -> System:
        """A fresh copy for one thread to work in."""
        return self._system._replace(
            registers=self._system.registers.copy(),
            reactions=self._system.reactions.copy(),
            tree=self._system.tree.copy(),
        )

    def direct_jumps(self) -> np.ndarray | None:
        """A fresh table for `direct_paths`, or None if that cannot run this model."""
        if self._direct_jumps is None:
            return None
        jumps = aligned_zeros(len(self._direct_jumps), self._direct_jumps.dtype)
        jumps[:] = self._direct_jumps
        return jumps

    @property
    def suits_lockstep(self) -> bool:
        """Whether `lockstep` can run this model, and is the quickest way without a table."""
        is_small = len(self.channels) <= _MOST_IN_LOCKSTEP
        return is_small and self._direct_jumps is not None and not self.process.time_dependent

    def jumps(self) -> np.ndarray:
        """By reaction, the change of each count and then of each environment's flag."""
        species = len(self.process.species)
        jumps = np.zeros((len(self.channels), species + self.process.environment_count), np.int64)
        for jump, channel in zip(jumps, self.channels, strict=True):
            jump[:species] = channel.change
            jump[species + channel.source] -= 1
            jump[species + channel.target] += 1
        return jumps

    def bad_rate(self, system: System) -> ValueError:
        """The error for a kernel that stopped at an impossible rate."""
        index, rate = impossible_rate(system)
        values = system.registers["value"]
        x = values[: system.species] / self.process.omega
        environment = int(values[system.species])
        time = values[system.species + 1 + system.environments]
        # The process numbers its channels by environment, so the reaction is found by its line.
        lines = [channel.line for channel in self.process.network.channels[environment]]
        rates = np.where(np.array(lines) == self.channels[index].line, rate, 0.0)
        return self.process.bad_rate(x, environment, rates, time)


class _Count(NamedTuple):
    """A term (count − offset) in a rate. The register may also hold a flag, or the constant 1."""

    register: int
    offset: int = 0


class _Layout:
    """Numbers the registers, and writes the records of a `System`, one reaction after another."""

    def __init__(self, network: Network, time_dependent: bool, switching: bool) -> None:
        # The registers, in the order that `System` describes.
        self._species = {variable: i for i, variable in enumerate(network.variables)}
        self._environment = len(network.species)
        self._first_flag = self._environment + 1
        self._time = self._first_flag + len(network.channels)
        self.program = Program(network, self._time, time_dependent, _MAX_PRODUCT)
        self._one = self.program.constant(1)
        self._zero = self.program.constant(0)

        self._changes: list[tuple[int, int]] = []
        self._inputs: list[int] = []
        self._readers: list[list[tuple[int, bool]]] = [[] for _ in range(self._time)]
        # `rssa` applies the first two changes of a reaction without asking how many it has.
        max_changes = np.count_nonzero(network.stoichiometry, axis=2).max()
        self._min_changes = min(max(max_changes, 2), _PADDED_CHANGES)

        merged = [
            (channel, everywhere)
            for channel, everywhere in network.merged_channels
            if switching or not channel.switches
        ]
        self._reactions = np.zeros(len(merged), REACTION)
        self.channels: list[Channel] = []
        self.scale_registers: list[int] = []
        for index, (channel, everywhere) in enumerate(merged):
            self._add_reaction(index, channel, everywhere)
        self.system = self._assemble()
        self.direct_jumps = self._tabulate_direct_jumps()
        self.work = self._most_work()

    def _add_reaction(self, index: int, channel: Channel, everywhere: bool) -> None:
        """Fill in a reaction's record. Unless it acts `everywhere`, its first count is a flag."""
        scale, counts, rest = self._split(channel)
        if not everywhere:
            counts.insert(0, _Count(self._first_flag + channel.source))
        one = _Count(self._one)
        first, second = [*counts, one, one][:2]

        record = self._reactions[index]
        record["first"] = first.register
        record["second"] = second.register
        record["offset"] = second.offset

        code_start = len(self.program.code)
        factor = self._compile_factor(channel, counts, rest)
        record["factor"] = factor
        record["code_start"] = code_start
        record["code_stop"] = len(self.program.code)

        record["changes_start"] = len(self._changes)
        self._add_changes(channel)
        record["changes_stop"] = len(self._changes)

        in_factor = {factor}
        for _operation, left, right, _result in self.program.code[code_start:]:
            in_factor.update((left, right))
        record["time_dependent"] = self._time in in_factor
        record["inputs_start"] = len(self._inputs)
        for register in in_factor | {first.register, second.register}:
            if register < self._time:  # a count or a flag
                self._inputs.append(register)
                self._readers[register].append((index, register in in_factor))
        record["inputs_stop"] = len(self._inputs)

        self.channels.append(channel)
        self.scale_registers.append(self.program.constant(scale))

    def _split(self, channel: Channel) -> tuple[sympy.Expr, list[_Count], sympy.Expr]:
        """A propensity as a constant, terms (count − offset), and the rest in concentrations.

        Under mass action, k molecules of one reactant give the terms n (n − 1) … (n − k + 1) / k!.
        Each term is a count in place of a concentration, so the constant gains a factor 1/Ω for
        each. It also gains a factor Ω, unless the reaction is a switch.
        """
        constants = []
        counts = []
        rest: list[sympy.Expr] = []
        if channel.mass_action:
            for name, needed in channel.reactants.items():
                register = self._species[symbol(name)]
                counts += [_Count(register, offset) for offset in range(needed)]
                constants.append(sympy.Rational(1, math.factorial(needed)))
        for factor in sympy.Mul.make_args(channel.law):
            if factor in self._species:
                counts.append(_Count(self._species[factor]))
            elif factor.free_symbols & self.program.inputs.keys():
                rest.append(factor)
            else:
                constants.append(factor)
        power = -len(counts)
        if not channel.switches:
            power += 1
        return sympy.Mul(*constants, OMEGA**power), counts, sympy.Mul(*rest)

    def _compile_factor(self, channel: Channel, counts: list[_Count], rest: sympy.Expr) -> int:
        """Write the code for all but the scale and the first two counts. Returns its register."""
        terms = [self._shifted(count) for count in counts[2:]]
        if rest != 1:
            terms.append(self.program.compile(rest, self._species))
        factor = self.program.combine(MULTIPLY, terms or [self._one])

        # Too few reactants make any rate zero. That needs an instruction of its own, unless the
        # term that vanishes is one of the first two, or comes from mass action.
        for name, needed in channel.reactants.items():
            vanishing = _Count(self._species[symbol(name)], offset=needed - 1)
            if vanishing in counts[:2] or (channel.mass_action and vanishing in counts):
                continue
            factor = self.program.emit(IF_POSITIVE, self._shifted(vanishing), factor)
        return factor

    def _shifted(self, count: _Count) -> int:
        """The register of max(count − offset, 0)."""
        if not count.offset:
            return count.register
        shifted = self.program.emit(ADD, count.register, self.program.constant(-count.offset))
        return self.program.emit(MAXIMUM, shifted, self._zero)

    def _add_changes(self, channel: Channel) -> None:
        changes = [(amount, register) for register, amount in channel.moves]
        if channel.switches:
            changes += [
                (channel.target - channel.source, self._environment),
                (-1, self._first_flag + channel.source),
                (1, self._first_flag + channel.target),
            ]
        padding = [(0, self._zero)] * (self._min_changes - len(changes))
        self._changes += changes + padding

    def _assemble(self) -> System:
        registers = np.zeros(self.program.size, COUNT_REGISTER)
        registers["ceiling"] = 2 * MAX_COUNT  # out of reach of any start
        registers["ceiling"][self._first_flag : self._time] = 1
        readers: list[tuple[int, bool]] = []
        for register, its_readers in enumerate(self._readers):
            registers["readers_start"][register] = len(readers)
            readers += its_readers
            registers["readers_stop"][register] = len(readers)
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
            readers=np.array(readers, READER),
            inputs=np.array(self._inputs, np.uint32),
            time_dependent=np.flatnonzero(self._reactions["time_dependent"]).astype(np.uint64),
            tree=np.zeros(2 * leaves // BRANCHES, NODE),
        )

    def _tabulate_direct_jumps(self) -> np.ndarray | None:
        """The table for `direct_paths`. None if it is too wide, or a factor reads the state."""
        reactions = self._reactions
        state_size = self._environment + 1
        too_wide = max(len(reactions), state_size) > _WIDEST_VECTOR
        if too_wide or self.system.readers["in_factor"].any():
            return None
        # The last row is for the direct method to work in.
        jumps = np.zeros(len(reactions) + 1, jump_record(len(reactions), state_size))
        rows, width = jumps["earlier"].shape
        jumps["earlier"] = np.tri(rows, width, k=-1)
        for jump, reaction in zip(jumps[:-1], reactions, strict=True):
            changes = self.system.changes[reaction["changes_start"] : reaction["changes_stop"]]
            amounts = np.zeros(self.program.size)  # by register
            amounts[changes["register"]] = changes["amount"]
            jump["state"][:state_size] = amounts[:state_size]
            jump["first"][: len(reactions)] = amounts[reactions["first"]]
            jump["second"][: len(reactions)] = amounts[reactions["second"]]
        return jumps

    def _most_work(self) -> int:
        """The most rates and instructions that read one count, or the time."""
        costs = 1 + self._reactions["code_stop"] - self._reactions["code_start"]
        work = costs[self.system.time_dependent].sum()
        for readers in self._readers:
            indices = [index for index, _ in readers]
            work = max(work, costs[indices].sum())
        return int(work)


_cached_layout = lru_cache(maxsize=CACHED_MODELS)(_Layout)
