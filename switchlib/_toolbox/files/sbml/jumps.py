"""From a file's reactions to jumps, each with its change in whole molecules and its rate.

A kinetic law is a whole rate in amounts, and a species here is its amount over the volume. So each
law is divided by the volume, and its reaction keeps only its net changes.
"""

from collections import defaultdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy

from switchlib._numerics.constants import ALMOST_ZERO, TRACE, WHOLE
from switchlib._toolbox.files.sbml.directions import Directions
from switchlib._toolbox.files.sbml.document import describe, listed, within
from switchlib._toolbox.files.sbml.symbols import Symbols, exactly
from switchlib._toolbox.files.sbml.trials import Trials
from switchlib._toolbox.files.sbml.units import molecules_in
from switchlib.model._functions import step
from switchlib.model._network import reactants_ignored
from switchlib.model._parsing import symbol, tame

#: A law's sign is tried at a thousand states within each of these decades of the start.
_SIGN_DECADES = np.repeat([2, 6, 24], 1000)


class Jump(NamedTuple):
    """One direction of a reaction."""

    reaction: Any
    change: dict[str, int]
    rate: sympy.Expr
    #: The factor that turns the rate into its part of the file's law.
    to_law: float
    #: The species that its reaction needs, each with the amount that it needs more than.
    needs: dict[str, float]


class _Firing(NamedTuple):
    """What happens each time that a reaction fires."""

    #: In molecules, by species.
    change: dict[str, int]
    #: The factor of the file's changes that is left over for the law.
    scale: sympy.Expr


class Translation:
    """The `jumps` of a file in which one unit of amount is so many `molecules`."""

    def __init__(self, symbols: Symbols, molecules: float) -> None:
        self._symbols = symbols
        self._molecules = molecules
        self._in_items = molecules == 1
        self._trials = Trials(symbols, _SIGN_DECADES)
        self._drains: dict[str, Jump] = {}  # by species, a jump whose law goes on without it
        self.jumps: list[Jump] = []
        for reaction in symbols.model.getListOfReactions():
            if symbols.changes[reaction.getId()]:
                with within("reaction", reaction):
                    self._add_reaction(reaction)

    def _add_reaction(self, reaction: Any) -> None:
        symbols = self._symbols
        change, scale = self._firing(symbols.changes[reaction.getId()])
        switch = sorted(change[name] for name in symbols.environments if name in change)
        if switch not in ([], [-1, 1]):
            raise ValueError("it must leave exactly one of the environments present.")
        # The law is divided by this. A switch has its rate for each environment, not each volume.
        size = symbols.volume
        if switch:
            size = symbols.environment_amount()
        law = symbols.law(reaction) * scale

        taken: dict[str, float] = defaultdict(float)
        for reactant in reaction.getListOfReactants():
            if reactant.getSpecies() in symbols.species:
                taken[reactant.getSpecies()] += symbols.stoichiometry(reactant)
        directions = Directions(change, taken, symbols, self._trials, in_items=self._in_items)
        forward, backward = directions.of(
            law, reversible=reaction.getReversible(), possible=lambda: self._possible
        )

        to_law = symbols.initial(size / scale)
        used_up = [name for name in change if change[name] < 0 or backward != 0]
        needs = {name: 0.0 for name in used_up if name not in symbols.environments}
        if self._in_items:  # a pair is not there until there is more than one
            needs |= {name: count - 1 for name, count in taken.items() if count > 1}
        if forward != 0 or backward == 0:  # a law of zero keeps its line
            self._add_jump(Jump(reaction, change, forward / size, to_law, needs))
        if backward != 0:
            reverse = {name: -count for name, count in change.items()}
            self._add_jump(Jump(reaction, reverse, backward / size, -to_law, needs))

    @cached_property
    def _possible(self) -> Trials:
        """The trials, kept within the totals that the reactions conserve."""
        firings = [self._firing(change) for change in self._symbols.changes.values() if change]
        return self._trials.within_totals([firing.change for firing in firings])

    def _firing(self, change: dict[str, float]) -> _Firing:
        """The file's net change in whole molecules: moved = change × conversion factor / scale.

        A conversion factor may only convert between the units of extent and of amount, and the
        scale is then their ratio. If that gives no whole numbers, the scale is the least factor,
        so that the others say how many molecules move.
        """
        model = self._symbols.model
        names = list(change)
        factors = np.array([self._conversion_factor(name) for name in names])
        extent = self._molecules
        if (factors != 1).any():
            extent = molecules_in(model, model.getExtentUnits()) or self._molecules
        least_factor = abs(factors).min() or 1.0
        converted = np.array(list(change.values())) * factors
        for scale in (extent / self._molecules, least_factor):
            moved = converted / scale
            is_whole = np.isclose(moved, moved.round(), rtol=WHOLE, atol=0) & np.isfinite(moved)
            if is_whole.all():
                return _Firing(dict(zip(names, map(round, moved), strict=True)), exactly(scale))
        culprit = is_whole.argmin()
        raise ValueError(
            f"it has the fractional stoichiometry {abs(moved[culprit]):g} for {names[culprit]!r}, "
            "and a reaction here moves whole molecules."
        )

    def _conversion_factor(self, species: str) -> float:
        symbols = self._symbols
        name = symbols.elements[species].getConversionFactor()
        name = name or symbols.model.getConversionFactor()
        if not name:
            return 1.0
        return symbols.constant(f"the factor {name!r}", symbols.meaning(name))

    def _add_jump(self, jump: Jump) -> None:
        """Put in the sizes of compartments, and make the rate stop when a reactant runs out."""
        symbols = self._symbols
        reactants = [name for name, count in jump.change.items() if count < 0]
        constants = {each for each in jump.rate.free_symbols if not symbols.varies(each)}
        values = {each: sympy.Float(symbols.value(each.name)) for each in constants}
        compartments = [each for each in constants if symbols.is_compartment(each.name)]
        known = {each: exactly(values[each]) for each in compartments}

        # A jump drains a reactant only if it also does so at the file's values of the parameters.
        ignored = reactants_ignored(jump.rate, reactants, symbols.changing)
        for name in reactants_ignored(jump.rate.xreplace(values), ignored, symbols.changing):
            self._drains[name] = jump

        needed = [name for name in reactants if name not in symbols.environments]
        if needed != reactants:  # this is a switch, so the environment is known: the one it leaves
            for name in symbols.environments:
                known[symbol(name)] = sympy.Integer(name in reactants)
        rate = tame(jump.rate.xreplace(known))
        guarded = set(reactants_ignored(rate, needed, symbols.species))
        guarded.update(name for name in needed if self._trials.goes_on_without(rate, name))
        guards = [step(symbol(name)) for name in guarded]
        self.jumps.append(jump._replace(rate=sympy.Mul(rate, *guards)))

    def judge_sources(self) -> list[str]:
        """Remarks on the species that stop at zero here, though the file lets them go below it.

        Some files use such a species as a source without end. That is refused if it starts empty.
        """
        used_up = []
        for name, drain in self._drains.items():
            jumps = [jump for jump in self.jumps if name in jump.change]
            net_rate = sympy.Add(*(jump.change[name] * jump.rate for jump in jumps))
            unguarded = net_rate.subs(step(symbol(name)), 1)
            at_zero = unguarded.xreplace(self._drained(drain, name))
            falls = self._symbols.initial(at_zero) < -TRACE
            is_made = any(jump.change[name] > 0 for jump in jumps)
            if is_made and not falls:
                continue
            # In items it may be an empty queue, which has to wait for its first arrival.
            may_be_queue = is_made and self._in_items
            if self._symbols.amount(name) == 0 and not may_be_queue:
                raise ValueError(
                    f"{describe('reaction', drain.reaction)} takes {name!r} below zero. If that is "
                    "a source, mark it as a boundary species."
                )
            used_up.append(f"{name} (in {drain.reaction.getId()})")
        if not used_up:
            return []
        return [
            "These species stop at zero, though their laws would take them below it: "
            f"{listed(used_up)}. If one is a source, mark it as a boundary species."
        ]

    def _drained(self, jump: Jump, species: str) -> dict[sympy.Symbol, sympy.Expr]:
        """The values of what a jump changes, once that jump alone has used up this `species`."""
        firings = self._symbols.value(species) / -jump.change[species]
        values = {}
        for name, count in jump.change.items():
            value = self._symbols.value(name) + firings * count
            values[symbol(name)] = sympy.Float(max(value, ALMOST_ZERO))
        return values
