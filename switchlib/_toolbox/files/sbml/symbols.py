"""What the ids of an SBML model mean, once its rules and initial assignments are written out.

Each meaning is an expression in the time and in symbols for the changing species, the environments,
the parameters and the compartments. The symbol of a species is its amount over the volume.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import libsbml
import numpy as np
import sympy

from switchlib._checks import number, suggest
from switchlib._toolbox.files.sbml.document import describe
from switchlib._toolbox.files.sbml.mathml import AVOGADRO, CLOCK, MathReader
from switchlib._toolbox.files.sbml.printing import unused_name
from switchlib.model._formulas import Formulas
from switchlib.model._functions import sqrt
from switchlib.model._parsing import NAME, symbol

_MOLECULES = {"item": 1.0, "dimensionless": 1.0, "mole": AVOGADRO, "avogadro": AVOGADRO}


@contextmanager
def within(kind: str, element: Any) -> Iterator[None]:
    """Say in which element a fault lies."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{describe(kind, element)}: {error}") from None


def exactly(value: float) -> sympy.Expr:
    """A number as the fraction that its digits show, so that equal sizes cancel."""
    return sympy.Rational(repr(number("a size or an amount", float(value))))


def references(reaction: Any) -> list[tuple[int, Any]]:
    """Its reactants, each with −1, and its products, each with 1."""
    sides = {-1: reaction.getListOfReactants(), 1: reaction.getListOfProducts()}
    return [(sign, reference) for sign, side in sides.items() for reference in side]


class Symbols:
    """The meanings and initial values of a model's ids. Each is worked out when first asked for.

    Attributes
    ----------
    elements
        Each compartment, species, parameter, reaction and species reference, by its id.
    volume
        The compartment that holds the most reacting species, or the first of several that do.
    changes
        By reaction, the net change of each species that it changes.
    changing
        The ids of all those species, as keys in the order of the file.
    titles
        The id of each expression that a rule or an initial assignment gives.
    """

    def __init__(
        self, model: Any, environments: tuple[str, ...], parameters: Mapping[str, float]
    ) -> None:
        self.model, self.environments = model, environments
        self.titles: dict[sympy.Expr, str] = {}
        self._pending: list[str] = []
        self.meaning, self.value = cache(self._meaning), cache(self._value)
        self._math = MathReader(model, self.meaning, self._undefined)

        reactions, species = model.getListOfReactions(), model.getListOfSpecies()
        parts = [reference for reaction in reactions for _, reference in references(reaction)]
        others = [*model.getListOfCompartments(), *model.getListOfParameters(), *reactions]
        self.elements = _by_id([*species, *others, *(part for part in parts if part.isSetId())])
        self._rules = _by_id(model.getListOfRules())
        self._assignments = _by_id(model.getListOfInitialAssignments())
        if unknown := {*self._rules, *self._assignments} - self.elements.keys():
            raise ValueError(f"a rule or an assignment sets the unknown id {min(unknown)!r:.80}.")
        self._name_local_parameters()
        for name, element in self.elements.items():
            if not (isinstance(element, libsbml.Reaction) or re.fullmatch(NAME, name)):
                raise ValueError(f"it is not valid SBML: the id {name!r:.80} is no name.")

        given = dict(self._id_and_value(*pair) for pair in parameters.items())
        # Whatever is given is no longer computed, but a species needs the volume first.
        for name, value in given.items():
            self._assignments.pop(name, None)
            model.removeInitialAssignment(name)
            _set_value(self.elements[name], value)

        named = {part.getSpecies() for part in parts}
        reacting = [s for s in species if s.getId() in named and not s.getBoundaryCondition()]
        self.changing = dict.fromkeys(each.getId() for each in reacting)
        homes = Counter(map(self._compartment_of, reacting))
        self.volume = self.meaning(homes.most_common(1)[0][0]) if homes else sympy.S.One
        for name, value in given.items():
            if isinstance(element := self.elements[name], libsbml.Species):
                element.setInitialAmount(value * self.initial(self.volume))
        self.changes = {reaction.getId(): self._net_change(reaction) for reaction in reactions}
        changed = {name for change in self.changes.values() for name in change}
        self.changing = dict.fromkeys(name for name in self.changing if name in changed)
        if not changed:
            raise ValueError("no reaction changes a species, so there is no process to solve.")

    def _id_and_value(self, name: str, value: float) -> tuple[str, float]:
        """Of an entry in `parameters`, which may have the name that the model gives it."""
        own = name if name in self.elements else str(name).rstrip("_")
        element = self.elements.get(own)
        if element is None or isinstance(element, libsbml.Reaction):
            raise ValueError(f"it has no parameter {name!r}. {suggest(name, self.elements)}")
        if own in self._rules:
            raise ValueError(f"{name!r} has an assignment rule, and follows from that.")
        return own, number(f"Parameter {name!r}", value, signed=True)

    def _undefined(self) -> sympy.Expr:
        name = max(self.changing, key=lambda name: name not in self.environments)
        return sqrt(-1 - symbol(name))

    def is_compartment(self, name: str) -> bool:
        return isinstance(self.elements.get(name), libsbml.Compartment)

    def _name_local_parameters(self) -> None:
        """One keeps its id if nothing else has that. Otherwise its reaction's goes in front."""
        laws = [r for r in self.model.getListOfReactions() if r.isSetKineticLaw()]
        found = [(r.getId(), p) for r in laws for p in r.getKineticLaw().getListOfParameters()]
        uses = Counter([*self.elements, *(parameter.getId() for _, parameter in found)])
        self._locals: dict[str, dict[str, sympy.Expr]] = defaultdict(dict)
        for reaction, parameter in found:
            own = parameter.getId()
            name = own if uses[own] == 1 else unused_name(f"{reaction}_{own}", uses)
            self.elements[name], uses[name] = parameter, 1
            self._locals[reaction][own] = symbol(name)

    def _net_change(self, reaction: Any) -> dict[str, float]:
        change: dict[str, float] = {}
        with within("reaction", reaction):
            for sign, reference in references(reaction):
                name = reference.getSpecies()
                if not isinstance(species := self.elements.get(name), libsbml.Species):
                    raise ValueError(f"{name!r:.80} is not a species.")
                if not species.getBoundaryCondition():
                    change[name] = change.get(name, 0) + sign * self.stoichiometry(reference)
            for name in filter(change.get, change):
                if name in self._rules or self.elements[name].getConstant():
                    raise ValueError(f"it changes {name!r}, which is constant or has a rule.")
        return {name: amount for name, amount in change.items() if amount}

    def stoichiometry(self, reference: Any) -> float:
        what = f"the stoichiometry of {reference.getSpecies()!r}"
        if reference.isSetStoichiometryMath():
            return self.constant(what, self._math.read(reference.getStoichiometryMath(), {}))
        if reference.isSetId():
            return self.constant(what, self.meaning(reference.getId()))
        return self._stated_stoichiometry(reference)

    def _stated_stoichiometry(self, reference: Any) -> float:
        if math.isnan(reference.getStoichiometry()):  # Level 3 has no default, and others take 1
            return 1.0
        return reference.getStoichiometry() / reference.getDenominator()

    def constant(self, what: str, expression: sympy.Expr) -> float:
        """The value of something that must not change."""
        if self.varies(expression):
            raise ValueError(f"{what} changes with the time or a species, which is not supported.")
        return self.initial(expression)

    def varies(self, expression: sympy.Expr) -> bool:
        names = expression.free_symbols
        return CLOCK in names or any(
            n.name in self.changing or n.name in self.environments for n in names
        )

    def initial(self, expression: sympy.Expr) -> float:
        """The value of an expression at the start."""
        if expression.is_Number:
            return float(expression)
        names = list(expression.free_symbols)
        values = np.array([0.0 if name.is_Dummy else self.value(name.name) for name in names])
        if expression.is_Symbol:
            return float(values[0])
        return float(Formulas([[expression]], [], names)(np.empty(0), 0, values)[0])

    def law(self, reaction: Any) -> sympy.Expr:
        """A reaction's rate, in amount for each unit of time."""
        if not reaction.isSetKineticLaw():
            raise ValueError("it has no kinetic law.")
        return self._math.read(reaction.getKineticLaw(), self._locals[reaction.getId()])

    def _meaning(self, name: str) -> sympy.Expr:
        if (element := self.elements.get(name)) is None:
            raise ValueError(f"{name!r:.80} is not defined.")
        if isinstance(element, libsbml.Reaction):
            with self._working_out("reaction", element):
                return self.law(element)
        if isinstance(element, libsbml.Compartment):  # a symbol, so that it cancels exactly
            return sympy.S.One if self.value(name) == 1 else symbol(name)
        formula = self._formula(name)
        if name in self._rules or not (formula is None or self.varies(formula + symbol(name))):
            self.titles[formula] = name
            return formula
        if name in self.environments:  # 1 while it is present
            return symbol(name) * self.environment_amount() / self._size_for(element)
        if isinstance(element, libsbml.Species):
            return symbol(name) * self.volume / self._size_for(element)
        if formula is None and math.isinf(self.value(name)):  # as for a time that never comes
            return sympy.S(self.value(name))
        return symbol(name)

    def _formula(self, name: str) -> sympy.Expr | None:
        """That of its assignment rule or its initial assignment, if it has one."""
        kind = "the assignment rule for" if name in self._rules else "the initial assignment to"
        if (setter := self._rules.get(name, self._assignments.get(name))) is None:
            return None
        with self._working_out(kind, setter):
            return self._math.read(setter, {})

    @contextmanager
    def _working_out(self, kind: str, element: Any) -> Iterator[None]:
        with within(kind, element):
            if (task := f"{kind} {element.getId()}") in self._pending:
                raise ValueError("it depends on itself.")
            self._pending.append(task)
            yield
            self._pending.pop()

    def _compartment_of(self, species: Any) -> str:
        if not self.is_compartment(species.getCompartment()):
            raise ValueError(f"the compartment of {species.getId()!r:.80} is not defined.")
        return species.getCompartment()

    def _size_for(self, species: Any) -> sympy.Expr:
        """What its amount is divided by where a formula names it."""
        home = self._compartment_of(species)
        return sympy.S.One if species.getHasOnlySubstanceUnits() else self.meaning(home)

    def _value(self, name: str) -> float:
        """The value of a symbol at the start."""
        element = self.elements[name]
        if name in self.environments:
            return float(self.amount(name) > 0)
        if isinstance(element, libsbml.Species):
            return self.amount(name) / self.initial(self.volume)
        if (formula := self._formula(name)) is not None:
            with self._working_out("the value of", element):
                if name in self._rules:  # a compartment's, since other rules are written out
                    return self.constant("its size", formula)
                return self.initial(formula)
        if isinstance(element, libsbml.Compartment):
            size = element.getSize() if element.isSetSize() else 1
            return number(f"the size of {name!r}", size, positive=True)
        if isinstance(element, libsbml.SpeciesReference):
            return self._stated_stoichiometry(element)
        return element.getValue() if element.isSetValue() else math.nan

    def amount(self, name: str) -> float:
        """The initial amount of a species, which is NaN if the file gives none."""
        species, formula = self.elements[name], self._formula(name)
        with self._working_out("species", species):
            if formula is not None:
                return self.initial(formula * self._size_for(species))
            if species.isSetInitialConcentration() and species.isSetInitialAmount():
                raise ValueError("it has both an initial amount and a concentration. Keep one.")
            if species.isSetInitialConcentration():
                return species.getInitialConcentration() * self.value(self._compartment_of(species))
            return species.getInitialAmount() if species.isSetInitialAmount() else math.nan

    def environment_amount(self) -> sympy.Expr:
        """The amount that stands for the one environment that is present."""
        return exactly(max(map(self.amount, self.environments)))

    def molecules_in(self, units: str) -> float | None:
        """The molecules in one of these units, or None if they measure something else."""
        units = units or self.model.getSubstanceUnits() or "substance"
        if (definition := self.model.getUnitDefinition(units)) is None:
            built_in = AVOGADRO if self.model.getLevel() == 2 else 1.0
            return (_MOLECULES | {"substance": built_in}).get(units)
        molecules = 1.0
        for unit in definition.getListOfUnits():
            base = _MOLECULES.get(libsbml.UnitKind_toString(unit.getKind()))
            if base is None or (unit.isSetExponent() and unit.getExponentAsDouble() != 1):
                return None
            multiplier = unit.getMultiplier() if unit.isSetMultiplier() else 1
            scale = unit.getScale() if unit.isSetScale() else 0
            molecules *= base * multiplier * float(f"1e{scale}")
        return molecules


def _set_value(element: Any, value: float) -> None:
    if isinstance(element, libsbml.Compartment):
        element.setSize(value)
    elif isinstance(element, libsbml.SpeciesReference):
        element.setStoichiometry(value)
    elif isinstance(element, libsbml.Parameter):
        element.setValue(value)


def _by_id(elements: Any) -> dict[str, Any]:
    """A rule or an initial assignment goes by the id that it sets."""
    found = {}
    for element in elements:
        if element.getId() in found:
            raise ValueError(f"the id {element.getId()!r:.80} is defined twice.")
        found[element.getId()] = element
    return found
