"""What the ids of an SBML model mean, once its rules and initial assignments are written out.

Each meaning is an expression in the time and in symbols for the changing species, the environments,
the parameters and the compartments. The symbol of a species is its amount over the volume.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import libsbml
import numpy as np
import sympy

from switchlib._common.checks import number
from switchlib.model._formulas import Formulas
from switchlib.model._parsing import symbol
from switchlib.model._sbml.document import describe
from switchlib.model._sbml.mathml import AVOGADRO, CLOCK, MathReader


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
    changes
        By reaction, the net change of each species that it changes.
    changing
        The ids of all those species, in the order of the file.
    volume
        The symbol of the compartment that holds most of them, or the first of several that do.
    """

    def __init__(self, model: Any, environments: tuple[str, ...]) -> None:
        self.model, self.environments = model, environments
        reactions = model.getListOfReactions()
        named = [each for r in reactions for _, each in references(r) if each.isSetId()]
        kinds = model.getListOfCompartments(), model.getListOfSpecies(), model.getListOfParameters()
        self.elements = _by_id([*(each for kind in kinds for each in kind), *reactions, *named])
        self._rules = _by_id(model.getListOfRules())
        self._assignments = _by_id(model.getListOfInitialAssignments())
        for name in {*self._rules, *self._assignments} - self.elements.keys():
            raise ValueError(f"a rule or an initial assignment sets the unknown id {name!r:.80}.")
        self._math = MathReader(model, lambda name: self.meaning(name))
        self._local_uses = Counter(
            each.getId() for reaction in reactions for each in _local_parameters(reaction)
        )
        self._local_values: dict[str, float] = {}
        self._pending: list[str] = []
        #: What the user is to be told, each with the ids that it is about, as keys.
        self.remarks: dict[str, dict[str, None]] = {}
        #: The ids of the expressions that rules and initial assignments give.
        self.titles: dict[sympy.Expr, str] = {}
        self.meaning, self.value = cache(self._meaning), cache(self._value)
        # Until the changes are known, any species that takes part in a reaction may have one.
        self.changing = dict.fromkeys(filter(self._may_change, self.elements))
        self.volume = sympy.Dummy("volume")
        self.changes = {reaction.getId(): self._net_change(reaction) for reaction in reactions}
        changed = {name for change in self.changes.values() for name in change}
        self.changing = dict.fromkeys(name for name in self.changing if name in changed)
        if not self.changing:
            raise ValueError("no reaction changes a species, so there is no process to solve.")
        homes = Counter(self.elements[name].getCompartment() for name in self.changing)
        self.volume = symbol(homes.most_common(1)[0][0])
        self.meaning.cache_clear()
        self.value.cache_clear()

    def remark(self, text: str, about: str) -> None:
        self.remarks.setdefault(text, {})[about] = None

    def is_compartment(self, name: sympy.Symbol) -> bool:
        return isinstance(self.elements.get(name.name), libsbml.Compartment)

    def _may_change(self, name: str) -> bool:
        species = self.elements[name]
        is_species = isinstance(species, libsbml.Species)
        return is_species and not (species.getBoundaryCondition() or species.getConstant())

    def _net_change(self, reaction: Any) -> dict[str, float]:
        change: dict[str, float] = {}
        with within("reaction", reaction):
            for sign, reference in references(reaction):
                name = reference.getSpecies()
                if not isinstance(species := self.elements.get(name), libsbml.Species):
                    raise ValueError(f"{name!r:.80} is not a species.")
                if not species.getBoundaryCondition():
                    change[name] = change.get(name, 0) + sign * self._stoichiometry(reference)
            for name in filter(change.get, change):
                if name in self._rules or self.elements[name].getConstant():
                    raise ValueError(f"it changes {name!r}, which is constant or has a rule.")
        return {name: amount for name, amount in change.items() if amount}

    def _stoichiometry(self, reference: Any) -> float:
        what = f"the stoichiometry of {reference.getSpecies()!r}"
        if reference.isSetStoichiometryMath():
            return self.constant(what, self._math.read(reference.getStoichiometryMath(), {}))
        if reference.isSetId():
            return self.constant(what, self.meaning(reference.getId()))
        return reference.getStoichiometry()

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
        local = {}
        for parameter in _local_parameters(reaction):
            name = parameter.getId()
            if name in self.elements or self._local_uses[name] > 1:
                name = f"{reaction.getId()}_{name}"
                while name in self.elements or name in self._local_uses:
                    name += "_"
                self._local_uses[name] += 1
            local[parameter.getId()] = symbol(name)
            self._local_values[name] = parameter.getValue() if parameter.isSetValue() else math.nan
        if not reaction.isSetKineticLaw():
            raise ValueError("it has no kinetic law.")
        return self._math.read(reaction.getKineticLaw(), local)

    def _meaning(self, name: str) -> sympy.Expr:
        if (element := self.elements.get(name)) is None:
            raise ValueError(f"{name!r:.80} is not defined.")
        if isinstance(element, libsbml.Reaction):
            with self._working_out("reaction", element):
                return self.law(element)
        if isinstance(element, libsbml.Compartment):
            return symbol(name)
        formula = self._formula(name)
        if name in self._rules or not (formula is None or self.varies(formula + symbol(name))):
            self.titles[formula] = name
            return formula
        if name in self.environments:  # 1 while it is present
            return symbol(name) * self.environment_amount() / self._size_for(element)
        if isinstance(element, libsbml.Species):
            return symbol(name) * self.volume / self._size_for(element)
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

    def _size_for(self, species: Any) -> sympy.Expr:
        """What its amount is divided by where a formula names it."""
        compartment = self.elements.get(species.getCompartment())
        if not isinstance(compartment, libsbml.Compartment):
            raise ValueError(f"the compartment of {species.getId()!r} is not defined.")
        is_amount = species.getHasOnlySubstanceUnits() or (
            compartment.getSpatialDimensionsAsDouble() == 0
        )
        return sympy.S.One if is_amount else symbol(compartment.getId())

    def _value(self, name: str) -> float:
        """The value of a symbol at the start."""
        if name in self._local_values:
            return self._local_values[name]
        if name in self.environments:
            return float(self.amount(name) > 0)
        if (element := self.elements.get(name)) is None:
            raise ValueError(f"{name!r:.80} is not defined.")
        if isinstance(element, libsbml.Species):
            return self.amount(name) / self.initial(self.volume)
        if (formula := self._formula(name)) is not None:
            with self._working_out("the value of", element):
                return (
                    self.constant("it", formula) if name in self._rules else self.initial(formula)
                )
        if isinstance(element, libsbml.Compartment):
            return element.getSize() if element.isSetSize() else 1.0
        if isinstance(element, libsbml.SpeciesReference):
            return element.getStoichiometry()
        return element.getValue() if element.isSetValue() else math.nan

    def amount(self, name: str) -> float:
        """The initial amount of a species."""
        species, formula = self.elements[name], self._formula(name)
        with self._working_out("species", species):
            if formula is not None:
                return self.initial(formula * self._size_for(species))
            if species.isSetInitialConcentration():
                return species.getInitialConcentration() * self.value(species.getCompartment())
            if not species.isSetInitialAmount():
                self.remark("These species have no initial amount, and start at 0", name)
                return 0.0
            return species.getInitialAmount()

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
            if base is None or unit.getExponentAsDouble() != 1:
                return None
            molecules *= base * unit.getMultiplier() * float(f"1e{unit.getScale()}")
        return molecules


_MOLECULES = {"item": 1.0, "dimensionless": 1.0, "mole": AVOGADRO, "avogadro": AVOGADRO}


def _by_id(elements: Any) -> dict[str, Any]:
    """A rule or an initial assignment goes by the id that it sets."""
    found = {}
    for element in elements:
        if element.getId() in found:
            raise ValueError(f"the id {element.getId()!r:.80} is defined twice.")
        found[element.getId()] = element
    return found


def _local_parameters(reaction: Any) -> Any:
    return reaction.getKineticLaw().getListOfParameters() if reaction.isSetKineticLaw() else []
