"""From an SBML document to reaction lines.

A kinetic law is a whole rate in amounts, and a species here is its amount over the volume. So each
law is divided by the volume, and its reaction keeps only its net changes.
"""

import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import libsbml
import numpy as np
import sympy

from switchlib._checks import number, suggest, warn
from switchlib._limits import limits
from switchlib._numerics.constants import WHOLE
from switchlib._toolbox.files.sbml.check import Translated, require_same_rates, require_same_start
from switchlib._toolbox.files.sbml.directions import Directions
from switchlib._toolbox.files.sbml.document import describe, listed, open_document
from switchlib._toolbox.files.sbml.loaded import LoadedModel
from switchlib._toolbox.files.sbml.mathml import CLOCK
from switchlib._toolbox.files.sbml.printing import TextPrinter, unused_name
from switchlib._toolbox.files.sbml.symbols import Symbols, exactly, within
from switchlib._toolbox.files.sbml.trials import Trials
from switchlib._toolbox.files.sbml.writer import read_annotation
from switchlib._toolbox.files.text import naming
from switchlib.model import Model
from switchlib.model._functions import step
from switchlib.model._network import ALMOST_ZERO, TIME, TRACE, ReactionError, reactants_ignored
from switchlib.model._parsing import environment_names, symbol, tame

#: The concentration of one molecule is typed with few digits, as 1.66 nM is in a femtolitre.
_ONE_MOLECULE = 0.01
#: A law's sign is tried at a thousand states within each of these decades of the start.
_SIGN_DECADES = np.repeat([2, 6, 24], 1000)


def read(
    path: str | os.PathLike[str],
    omega: float | None,
    environments: Iterable[str],
    parameters: Mapping[str, float],
) -> LoadedModel:
    names = environment_names(environments)
    omega = None if omega is None else number("omega", omega, positive=True)
    with naming(path):
        try:
            document = open_document(path)
            original, marked = read_annotation(document)
            if original is not None and names in ((), original.model.environments):
                return _as_written(original, omega, parameters)
            sbml = document.getModel()
            is_stale = not (names or all(map(sbml.getSpecies, marked)))
            symbols = Symbols(sbml, () if is_stale else names or marked, parameters)
            translation = _Translation(symbols, omega)
            result = translation.result()
        except RecursionError:
            raise ValueError("its rules or functions are nested too deeply.") from None
    remarks = translation.remarks
    if is_stale:
        remarks.append(f"Give environments=, since some of these are gone: {listed(marked)}.")
    if remarks:
        warn(f"{path}: {' '.join(remarks)}")
    return result


def _as_written(
    original: LoadedModel, omega: float | None, parameters: Mapping[str, float]
) -> LoadedModel:
    """The model that `write_sbml` was given. Its start and sizes are plain numbers."""
    if "omega" in parameters:
        raise ValueError("it has no parameter 'omega'. For the system size, give omega=.")
    model = original.model.replace(omega=omega or original.volume, **parameters)
    return original._replace(model=model)


class _Jump(NamedTuple):
    """One direction of a reaction."""

    reaction: Any
    change: dict[str, int]
    rate: sympy.Expr
    #: The factor that turns the rate into its part of the file's law.
    to_law: float
    #: The species that it needs, each with the amount that it needs more than.
    needs: dict[str, float]


class _Translation:
    """The reaction lines of one model. `remarks` are sentences that the user must act on."""

    def __init__(self, symbols: Symbols, omega: float | None) -> None:
        self.symbols, self.environments = symbols, symbols.environments
        self.species = [name for name in symbols.changing if name not in self.environments]
        self.volume = number("the volume", symbols.initial(symbols.volume), positive=True)
        self._omega_given, self.remarks = omega is not None, list[str]()
        self.molecules = self._molecules_in_an_amount()
        self.omega = omega or self.molecules * self.volume
        self.environment0 = self._present_environment() if self.environments else ""
        self._trials = Trials(symbols, _SIGN_DECADES)
        self.jumps: list[_Jump] = []
        self._unguarded: dict[str, _Jump] = {}  # species, with a jump whose law ignores them
        for reaction in symbols.model.getListOfReactions():
            if symbols.changes[reaction.getId()]:
                with within("reaction", reaction):
                    self._add(reaction)
        self._judge_sources()

    def _molecules_in_an_amount(self) -> float:
        """By the units that most species have."""
        symbols = self.symbols
        species = [symbols.elements[name] for name in self.species]
        units = Counter(each.getSubstanceUnits() for each in species)
        sizes = [symbols.molecules_in(name) for name, _ in units.most_common()] or [1.0]
        named = listed([name or "the model's own" for name in units])
        if len(set(sizes)) > 1:
            if any(each.isSetConversionFactor() for each in [symbols.model, *species]):
                raise ValueError(
                    f"it converts between species in different units of amount ({named}), and "
                    "here one omega counts them all. Give every species the same unit."
                )
            self.remarks.append(
                f"One omega counts all species, so give them the same unit of amount: {named}."
            )
        elif None in sizes and not self._omega_given:
            self.remarks.append(f"Give omega=, since this unit counts no molecules: {named}.")
        return sizes[0] or 1.0

    def _present_environment(self) -> str:
        for name in self.environments:
            if not isinstance(self.symbols.elements.get(name), libsbml.Species):
                choices = suggest(name, self.symbols.changing)
                raise ValueError(f"the environment {name!r} is not a species. {choices}")
        amounts = {name: self.symbols.amount(name) for name in self.environments}
        first, *others = [name for name, amount in amounts.items() if amount] or self.environments
        molecules = amounts[first] / self.volume * self.omega
        if others or not (amounts[first] == 1 or abs(molecules - 1) < _ONE_MOLECULE):
            raise ValueError(
                "exactly one molecule of one environment must be present at the start, but their "
                f"amounts are {amounts}."
            )
        return first

    def _add(self, reaction: Any) -> None:
        change, scale = self._whole_change(self.symbols.changes[reaction.getId()])
        switch = sorted(change[name] for name in self.environments if name in change)
        if switch not in ([], [-1, 1]):
            raise ValueError("it must leave exactly one of the environments present.")
        size = self.symbols.environment_amount() if switch else self.symbols.volume
        law = self.symbols.law(reaction) * scale
        taken: dict[str, float] = defaultdict(float)
        for part in reaction.getListOfReactants():
            if part.getSpecies() in self.species:
                taken[part.getSpecies()] += self.symbols.stoichiometry(part)
        in_items = self.molecules == 1
        directions = Directions(change, taken, self.symbols, self._trials, in_items)
        forward, backward = directions.of(
            law, reversible=reaction.getReversible(), possible=lambda: self._possible
        )
        to_law = self.symbols.initial(size / scale)
        used_up = [name for name in change if change[name] < 0 or backward != 0]
        needs = {name: 0.0 for name in used_up if name not in self.environments}
        if in_items:  # a pair is not there until there is more than one
            needs |= {name: count - 1 for name, count in taken.items() if count > 1}
        if forward != 0 or backward == 0:
            self._add_jump(_Jump(reaction, change, forward / size, to_law, needs))
        if backward != 0:
            reverse = {name: -n for name, n in change.items()}
            self._add_jump(_Jump(reaction, reverse, backward / size, -to_law, needs))

    @cached_property
    def _possible(self) -> Trials:
        changes = filter(None, self.symbols.changes.values())
        return self._trials.within_totals([self._whole_change(change)[0] for change in changes])

    def _whole_change(self, change: dict[str, float]) -> tuple[dict[str, int], sympy.Expr]:
        """The molecules that one firing moves, and the factor that is left over for the law.

        A conversion factor may only convert between the units of extent and of amount, or else it
        says how many molecules move.
        """
        symbols, model = self.symbols, self.symbols.model
        factors = np.ones(len(change))
        for index, name in enumerate(change):
            factor = symbols.elements[name].getConversionFactor() or model.getConversionFactor()
            if factor:
                factors[index] = symbols.constant(f"the factor {factor!r}", symbols.meaning(factor))
        extent = symbols.molecules_in(model.getExtentUnits()) if (factors != 1).any() else None
        for scale in ((extent or self.molecules) / self.molecules, abs(factors).min() or 1.0):
            moved = np.array(list(change.values())) * factors / scale
            whole = np.isclose(moved, moved.round(), rtol=WHOLE, atol=0) & np.isfinite(moved)
            if whole.all():
                return dict(zip(change, map(round, moved), strict=True)), exactly(scale)
        name, amount = list(change)[whole.argmin()], abs(moved[whole.argmin()])
        raise ValueError(
            f"it has the fractional stoichiometry {amount:g} for {name!r}, and a reaction here "
            "moves whole molecules."
        )

    def _add_jump(self, jump: _Jump) -> None:
        """Put in the sizes of compartments, and make the rate stop when a reactant runs out."""
        symbols, rate = self.symbols, jump.rate
        reactants = [name for name, change in jump.change.items() if change < 0]
        constants = {name for name in rate.free_symbols if not symbols.varies(name)}
        values = {name: sympy.Float(symbols.value(name.name)) for name in constants}
        known = {
            name: exactly(values[name]) for name in constants if symbols.is_compartment(name.name)
        }
        ignored = reactants_ignored(rate, reactants, symbols.changing)
        for name in reactants_ignored(rate.xreplace(values), ignored, symbols.changing):
            self._unguarded[name] = jump
        if set(reactants) & set(self.environments):  # a switch, which knows where it starts
            known |= {symbol(name): sympy.Integer(name in reactants) for name in self.environments}
        rate = tame(rate.xreplace(known))
        needed = [name for name in reactants if name not in self.environments]
        guarded = set(reactants_ignored(rate, needed, self.species))
        guarded.update(name for name in needed if self._trials.goes_on_without(rate, name))
        guards = [step(symbol(name)) for name in guarded]
        self.jumps.append(jump._replace(rate=sympy.Mul(rate, *guards)))

    def _judge_sources(self) -> None:
        """Files use a species as a source without end, and let it go below zero. Here it stops."""
        used_up = []
        for name, drain in self._unguarded.items():
            reaction = drain.reaction
            jumps = [jump for jump in self.jumps if name in jump.change]
            net = sympy.Add(*(jump.change[name] * jump.rate for jump in jumps))
            at_zero = net.subs(step(symbol(name)), 1).xreplace(self._drained(drain, name))
            falls = self.symbols.initial(at_zero) < -TRACE
            is_made = any(jump.change[name] > 0 for jump in jumps)
            # In items that may be an empty queue, which has to wait for its first arrival.
            if not self.symbols.amount(name) and ((falls and self.molecules != 1) or not is_made):
                raise ValueError(
                    f"{describe('reaction', reaction)} takes {name!r} below zero. If that is a "
                    "source, mark it as a boundary species."
                )
            if falls or not is_made:
                used_up.append(f"{name} (in {reaction.getId()})")
        if used_up:
            self.remarks.append(
                "These species stop at zero, though their laws would take them below it: "
                f"{listed(used_up)}. If one is a source, mark it as a boundary species."
            )

    def _drained(self, jump: _Jump, name: str) -> dict[sympy.Symbol, sympy.Expr]:
        """The values of its species once a jump alone has used up the one called `name`."""
        firings = self.symbols.value(name) / -jump.change[name]
        values = {n: self.symbols.value(n) + firings * change for n, change in jump.change.items()}
        return {symbol(n): sympy.Float(max(value, ALMOST_ZERO)) for n, value in values.items()}

    def result(self) -> LoadedModel:
        used = {name for jump in self.jumps for name in jump.rate.free_symbols}
        taken = {"omega", TIME, *self.symbols.elements}
        # Only these ids cannot be names: the system size, and the time in a model that uses it.
        names = {name: name for name in taken} | {"omega": unused_name("omega", taken)}
        names[TIME] = unused_name(TIME, taken) if CLOCK in used else TIME
        definitions: dict[str, str] = {}

        def respell(node: sympy.Expr, text: str) -> str | None:
            if node.is_Atom:
                return None if node.is_Dummy else names.get(text)
            if name := names.get(self.symbols.titles.get(node, "")):
                definitions[name] = text
            return name

        def side(jump: _Jump, sign: int) -> str:
            terms = [f"{sign * n} {names[name]}" for name, n in jump.change.items() if sign * n > 0]
            return " + ".join(term.removeprefix("1 ") for term in terms)

        printer, lines = TextPrinter({}, respell), []
        for number_of_line, jump in enumerate(self.jumps, 1):
            scheme, rate = f"{side(jump, -1)} -> {side(jump, 1)}; ".lstrip(), printer(jump.rate)
            if len(scheme + rate) > limits.expression:  # a definition may be longer
                name = unused_name(f"rate{number_of_line}", taken)
                definitions[name], rate = rate, name
            lines.append(scheme + rate)
        constants = {name.name for name in used - {CLOCK}} - {*self.species, *self.environments}
        values = {names[name]: self.symbols.value(name) for name in sorted(constants)}
        for name in sorted(constants):
            if math.isnan(values[names[name]]):
                raise ValueError(f"it gives no value for {name!r}, which a rate needs.")
        environments = [names[name] for name in self.environments]
        try:
            model = Model(lines, environments, values, self.omega, definitions)
        except ReactionError as error:
            with within("reaction", self.jumps[lines.index(error.line)].reaction):
                raise
        self._check(model, lines, names)
        x0 = {names[name]: self._start_of(name) for name in self.species}
        if not self._omega_given and 0 < np.max(list(x0.values())) * self.omega < 1 / 2:
            self.remarks.append(
                f"Give omega=, since the start is less than one molecule at {self.omega:g}."
            )
        return LoadedModel(model, x0, names.get(self.environment0, 0), self.volume)

    def _start_of(self, name: str) -> float:
        """An unknown start is refused only by a solver that needs it."""
        value = self.symbols.value(name)
        return value if math.isnan(value) else number(f"the start of {name!r}", value)

    def _check(self, model: Model, lines: list[str], names: dict[str, str]) -> None:
        reactions: dict[str, Translated] = {}
        for jump, line in zip(self.jumps, lines, strict=True):
            name = jump.reaction.getId()
            if name not in reactions:
                reactions[name] = Translated(jump.reaction, [], jump.needs)
            reactions[name].parts.append((line, jump.rate, jump.to_law))
        require_same_start(self.symbols)
        require_same_rates(self.symbols, model, names, list(reactions.values()))
