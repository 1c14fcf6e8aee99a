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
from switchlib._toolbox.files.sbml.document import within
from switchlib._toolbox.files.sbml.mathml import CLOCK, MathReader
from switchlib._toolbox.files.sbml.printing import unused_name
from switchlib.model._formulas import Formulas
from switchlib.model._functions import sqrt
from switchlib.model._parsing import NAME, symbol


def exactly(value: float) -> sympy.Expr:
    """A number as the fraction that its digits show, so that equal sizes cancel."""
    return sympy.Rational(repr(number("a size or an amount", float(value))))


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
    species
        Those of them that are no environments.
    titles
        The id of each expression that a rule or an initial assignment gives.
    """

    def __init__(
        self, model: Any, environments: tuple[str, ...], parameters: Mapping[str, float]
    ) -> None:
        self.model = model
        self.environments = environments
        self.titles: dict[sympy.Expr, str] = {}
        self.meaning = cache(self._meaning)
        self.value = cache(self._value)
        self._pending: list[str] = []  # what is being worked out, from the outside in
        self._math = MathReader(model, self.meaning, self._undefined)

        reactions = model.getListOfReactions()
        references = []
        for reaction in reactions:
            references += [*reaction.getListOfReactants(), *reaction.getListOfProducts()]
        self._collect_ids(references)

        # Whatever is given is not computed. A species is given as its amount over the volume, so
        # it has to wait until that is known.
        given = dict(self._id_and_value(name, value) for name, value in parameters.items())
        for name, value in given.items():
            self._assignments.pop(name, None)
            model.removeInitialAssignment(name)
            _set_value(self.elements[name], value)
        reacting = _reacting_species(model, references)
        self.changing = dict.fromkeys(species.getId() for species in reacting)
        self.volume = self._volume_of(reacting)
        for name, value in given.items():
            if isinstance(self.elements[name], libsbml.Species):
                self.elements[name].setInitialAmount(value * self.initial(self.volume))

        # Only the net changes show which of the reacting species are mere catalysts.
        self.changes = {reaction.getId(): self._net_change(reaction) for reaction in reactions}
        changed = set().union(*self.changes.values())
        self.changing = dict.fromkeys(name for name in self.changing if name in changed)
        self.species = [name for name in self.changing if name not in environments]
        if not changed:
            raise ValueError("no reaction changes a species, so there is no process to solve.")

    def _collect_ids(self, references: list[Any]) -> None:
        """Find the element that each id names, and the rule or the assignment that sets it."""
        model = self.model
        self.elements = _by_id(
            [
                *model.getListOfSpecies(),
                *model.getListOfCompartments(),
                *model.getListOfParameters(),
                *model.getListOfReactions(),
                *(reference for reference in references if reference.isSetId()),
            ]
        )
        self._rules = _by_id(model.getListOfRules())
        self._assignments = _by_id(model.getListOfInitialAssignments())
        if unknown := {*self._rules, *self._assignments} - self.elements.keys():
            raise ValueError(f"a rule or an assignment sets the unknown id {min(unknown)!r:.80}.")
        self._name_local_parameters()
        for name, element in self.elements.items():
            if not (isinstance(element, libsbml.Reaction) or re.fullmatch(NAME, name)):
                raise ValueError(f"it is not valid SBML: the id {name!r:.80} is no name.")

    def _name_local_parameters(self) -> None:
        """One keeps its id if nothing else has that. Otherwise its reaction's goes in front."""
        found = []
        for reaction in self.model.getListOfReactions():
            if reaction.isSetKineticLaw():
                for parameter in reaction.getKineticLaw().getListOfParameters():
                    found.append((reaction.getId(), parameter))
        uses = Counter([*self.elements, *(parameter.getId() for _, parameter in found)])
        self._locals: dict[str, dict[str, sympy.Expr]] = defaultdict(dict)
        for reaction, parameter in found:
            name = own = parameter.getId()
            if uses[own] > 1:
                name = unused_name(f"{reaction}_{own}", uses)
                uses[name] = 1
            self.elements[name] = parameter
            self._locals[reaction][own] = symbol(name)

    def _id_and_value(self, name: str, value: float) -> tuple[str, float]:
        """Check an entry in `parameters`. It may be named as in the model, where t becomes t_."""
        own = name
        if name not in self.elements:
            own = str(name).rstrip("_")
        element = self.elements.get(own)
        if element is None or isinstance(element, libsbml.Reaction):
            raise ValueError(f"it has no parameter {name!r}. {suggest(name, self.elements)}")
        if own in self._rules:
            raise ValueError(f"{name!r} has an assignment rule, and follows from that.")
        return own, number(f"Parameter {name!r}", value, signed=True)

    def _volume_of(self, reacting: list[Any]) -> sympy.Expr:
        homes = Counter(map(self._compartment_of, reacting))
        if not homes:
            return sympy.S.One
        return self.meaning(max(homes, key=lambda home: homes[home]))

    def _undefined(self) -> sympy.Expr:
        """√(−1 − x), which is NaN at every state. x is a species, or else an environment."""
        name = max(self.changing, key=lambda name: name not in self.environments)
        return sqrt(-1 - symbol(name))

    def is_compartment(self, name: str) -> bool:
        return isinstance(self.elements.get(name), libsbml.Compartment)

    def _net_change(self, reaction: Any) -> dict[str, float]:
        change: dict[str, float] = defaultdict(int)
        sides = {-1: reaction.getListOfReactants(), 1: reaction.getListOfProducts()}
        with within("reaction", reaction):
            for sign, references in sides.items():
                for reference in references:
                    name = reference.getSpecies()
                    species = self.elements.get(name)
                    if not isinstance(species, libsbml.Species):
                        raise ValueError(f"{name!r:.80} is not a species.")
                    if not species.getBoundaryCondition():
                        change[name] += sign * self.stoichiometry(reference)
            change = {name: amount for name, amount in change.items() if amount}
            for name in change:
                if name in self._rules or self.elements[name].getConstant():
                    raise ValueError(f"it changes {name!r}, which is constant or has a rule.")
        return change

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
        """Whether it depends on the time, a changing species or the environment."""
        free = expression.free_symbols
        if CLOCK in free:
            return True
        return any(each.name in self.changing or each.name in self.environments for each in free)

    def initial(self, expression: sympy.Expr) -> float:
        """The value of an expression at the start."""
        if expression.is_Number:
            return float(expression)
        free = list(expression.free_symbols)
        values = np.array([0.0 if each == CLOCK else self.value(each.name) for each in free])
        formula = Formulas([[expression]], variables=[], parameters=free)
        return formula(np.empty(0), 0, values).item()

    def law(self, reaction: Any) -> sympy.Expr:
        """A reaction's rate, in amount for each unit of time."""
        if not reaction.isSetKineticLaw():
            raise ValueError("it has no kinetic law.")
        return self._math.read(reaction.getKineticLaw(), self._locals[reaction.getId()])

    def _meaning(self, name: str) -> sympy.Expr:
        """What an id stands for in a formula."""
        element = self.elements.get(name)
        if element is None:
            raise ValueError(f"{name!r:.80} is not defined.")
        if isinstance(element, libsbml.Reaction):
            with self._working_out("reaction", element):
                return self.law(element)
        if isinstance(element, libsbml.Compartment):
            if self.value(name) == 1:
                return sympy.S.One
            return symbol(name)  # unlike a float, this cancels exactly
        formula = self._formula(name)
        # A rule holds at all times. An initial assignment does too, if neither side of it varies.
        if formula is not None and (name in self._rules or not self.varies(formula + symbol(name))):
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
        if name in self._rules:
            kind = "the assignment rule for"
            setter = self._rules[name]
        elif name in self._assignments:
            kind = "the initial assignment to"
            setter = self._assignments[name]
        else:
            return None
        with self._working_out(kind, setter):
            return self._math.read(setter, {})

    @contextmanager
    def _working_out(self, kind: str, element: Any) -> Iterator[None]:
        """As `within`, and refuse an element that is needed in order to work out itself."""
        task = f"{kind} {element.getId()}"
        with within(kind, element):
            if task in self._pending:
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
        if species.getHasOnlySubstanceUnits():
            return sympy.S.One
        return self.meaning(home)

    def _value(self, name: str) -> float:
        """The value of a symbol at the start."""
        element = self.elements[name]
        if name in self.environments:
            return float(self.amount(name) > 0)
        if isinstance(element, libsbml.Species):
            return self.amount(name) / self.initial(self.volume)
        formula = self._formula(name)
        if formula is not None:
            with self._working_out("the value of", element):
                if name in self._rules:  # a compartment's, since other rules are written out
                    return self.constant("its size", formula)
                return self.initial(formula)
        if isinstance(element, libsbml.Compartment):
            size = element.getSize() if element.isSetSize() else 1
            return number(f"the size of {name!r}", size, positive=True)
        if isinstance(element, libsbml.SpeciesReference):
            return self._stated_stoichiometry(element)
        if element.isSetValue():
            return element.getValue()
        return math.nan

    def amount(self, name: str) -> float:
        """The initial amount of a species, which is NaN if the file gives none."""
        species = self.elements[name]
        formula = self._formula(name)
        with self._working_out("species", species):
            if formula is not None:
                return self.initial(formula * self._size_for(species))
            if species.isSetInitialConcentration() and species.isSetInitialAmount():
                raise ValueError("it has both an initial amount and a concentration. Keep one.")
            if species.isSetInitialConcentration():
                return species.getInitialConcentration() * self.value(self._compartment_of(species))
            if species.isSetInitialAmount():
                return species.getInitialAmount()
            return math.nan

    def environment_amount(self) -> sympy.Expr:
        """The amount that stands for the one environment that is present."""
        return exactly(max(map(self.amount, self.environments)))


def _reacting_species(model: Any, references: list[Any]) -> list[Any]:
    """The reactants and products, in the order of the file, apart from boundary species."""
    named = {reference.getSpecies() for reference in references}
    free = [species for species in model.getListOfSpecies() if not species.getBoundaryCondition()]
    return [species for species in free if species.getId() in named]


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
