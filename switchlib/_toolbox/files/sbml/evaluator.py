"""What a file's formulas come to at some states, by libSBML's evaluator.

This shares nothing with the translation, and so can check it. Each value is an array, with an entry
for each state. We look up the ids, and libSBML does the arithmetic, one operation at a time.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import libsbml
import numpy as np

from switchlib._toolbox.files.sbml.document import operands

#: By id, an array with an entry for each state.
_Values = Mapping[str, np.ndarray]


def _piecewise(*parts: np.ndarray) -> np.ndarray:
    """Values with their conditions, and perhaps a last one for when none holds."""
    if len(parts) == 1:
        return parts[0]
    values = parts[:-1:2]
    conditions = [condition != 0 for condition in parts[1::2]]
    otherwise = parts[-1] if len(parts) % 2 else np.nan
    return np.select(conditions, values, otherwise)


#: libSBML 5.22 departs from the standard here: where two conditions hold, at negative numbers, and
#: with more than two arguments.
_CORRECTED: dict[int, Callable[..., Any]] = {
    libsbml.AST_FUNCTION_PIECEWISE: _piecewise,
    libsbml.AST_FUNCTION_QUOTIENT: lambda a, b: np.trunc(a / b),
    libsbml.AST_FUNCTION_REM: lambda a, b: a - b * np.trunc(a / b),
    libsbml.AST_LOGICAL_XOR: lambda *truths: sum(truth != 0 for truth in truths) % 2,
}


class Evaluator:
    """A model at some `times`, with these `amounts` of the species that change.

    Without `amounts`, it is the model at its start.
    """

    def __init__(self, model: Any, times: np.ndarray, amounts: _Values | None = None) -> None:
        self._model = model
        self._times = times
        self._amounts = amounts or {}
        # Whatever has no rule and no amount keeps the value that it has at the start.
        self._start = self
        if amounts:
            self._start = Evaluator(model, np.zeros(1))
        self.value = cache(self._look_up)

    @np.errstate(all="ignore")
    def law(self, reaction: Any) -> np.ndarray:
        law = reaction.getKineticLaw()
        local = {each.getId(): self._filled(each.getValue()) for each in law.getListOfParameters()}
        return self._evaluate(law.getMath(), local)

    @np.errstate(all="ignore")
    def amount(self, name: str) -> np.ndarray:
        species = self._model.getSpecies(name)
        if species.getHasOnlySubstanceUnits():
            return self.value(name)
        return self.value(name) * self.value(species.getCompartment())

    def _look_up(self, name: str) -> np.ndarray:
        """What an id stands for in a formula."""
        model = self._model
        if reaction := model.getReaction(name):
            return self.law(reaction)
        rule = model.getAssignmentRuleByVariable(name)
        if rule is not None:
            return self._evaluate(rule.getMath(), {})
        if name in self._amounts:
            return self._from_amount(model.getSpecies(name), self._amounts[name])
        if self is not self._start:
            return self._filled(self._start.value(name))
        assignment = model.getInitialAssignmentBySymbol(name)
        if assignment is not None:
            return self._evaluate(assignment.getMath(), {})
        return self._filled(self._stated(name))

    def _stated(self, name: str) -> Any:
        """The value that an element has as an attribute."""
        model = self._model
        if parameter := model.getParameter(name):
            return parameter.getValue()
        if compartment := model.getCompartment(name):
            return compartment.getSize() if compartment.isSetSize() else 1
        species = model.getSpecies(name)
        if not species:
            return np.nan_to_num(model.getSpeciesReference(name).getStoichiometry(), nan=1)
        amount = np.nan
        if species.isSetInitialConcentration():
            amount = species.getInitialConcentration() * self.value(species.getCompartment())
        elif species.isSetInitialAmount():
            amount = species.getInitialAmount()
        return self._from_amount(species, amount)

    def _from_amount(self, species: Any, amount: Any) -> Any:
        if species.getHasOnlySubstanceUnits():
            return amount
        return amount / self.value(species.getCompartment())

    def _filled(self, value: Any) -> np.ndarray:
        return np.full(len(self._times), value, float)

    def _evaluate(self, node: Any, local: _Values) -> np.ndarray:
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            name = node.getName()
            if name in local:
                return local[name]
            return self.value(name)
        if kind == libsbml.AST_NAME_TIME:
            return self._times
        arguments = [self._evaluate(operand, local) for operand in operands(node)]
        if kind == libsbml.AST_FUNCTION:
            function = self._model.getFunctionDefinition(node.getName())
            names = [function.getArgument(i).getName() for i in range(len(arguments))]
            return self._evaluate(function.getBody(), dict(zip(names, arguments, strict=True)))
        if not arguments:
            return self._filled(libsbml.SBMLTransforms.evaluateASTNode(node))
        if kind in _CORRECTED:
            return self._filled(_CORRECTED[kind](*arguments))
        return _operate(kind, arguments)


def _operate(kind: int, arguments: list[np.ndarray]) -> np.ndarray:
    """libSBML computes only with plain numbers, so it is given one state after another."""
    operation = libsbml.ASTNode(kind)
    numbers = [libsbml.ASTNode(libsbml.AST_REAL) for _ in arguments]
    for number in numbers:
        operation.addChild(number)
    results = []
    for values in np.transpose(arguments).tolist():
        for number, value in zip(numbers, values, strict=True):
            number.setValue(value)
        results.append(libsbml.SBMLTransforms.evaluateASTNode(operation))
    return np.array(results)
