"""Open an SBML file, and refuse whatever in it a jump process cannot hold."""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager
from typing import Any

import libsbml

from switchlib._toolbox.files.sbml.outline import Outline
from switchlib._toolbox.files.text import checked_file, decode, naming

#: What stands for the function delay in a formula.
_DELAY = "http://www.sbml.org/sbml/symbols/delay"
#: The most ids that one message lists.
_MAX_IDS = 12
#: libSBML's numbers for the faults that leave a doubt, whatever it keeps: those in a formula, and a
#: level or a version that is given in two ways.
_DOUBTFUL = *range(10201, 10300), *range(99219, 99226), 20102, 20103


def open_document(path: str | os.PathLike[str]) -> Any:
    """A libSBML document whose model has nothing but reactions, and formulas to write out."""
    text = _xml_of(path)
    outline = Outline(text)
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    _require_nothing_lost(document, outline)
    model = document.getModel()
    if document.getLevel() < 2 or model is None:
        raise ValueError("it holds no model of SBML Level 2 or 3.")
    if found := list(_unsupported(model)):
        raise ValueError(
            f"it has {listed(found)}. Here an amount changes only when a reaction fires, at a "
            "rate that the present amounts and the time decide. Rewrite each in those terms."
        )
    for number, reaction in enumerate(model.getListOfReactions(), 1):
        if not reaction.isSetId():
            reaction.setId(f"_reaction{number}")
    _remove_empty(model.getListOfRules())
    _remove_empty(model.getListOfInitialAssignments())
    return document


def _xml_of(path: str | os.PathLike[str]) -> str:
    """A file's text, without the XML declaration, whose encoding does not hold once decoded."""
    data = checked_file(path, "file").read_bytes()
    # Ids and numbers are ASCII, so a wrong guess at the encoding can spoil only names and notes.
    text = decode(data).lstrip()
    return re.sub(r"\A<\?xml.*?\?>", "", text, flags=re.DOTALL)


def _remove_empty(assignments: Any) -> None:
    """A rule or an initial assignment with no formula leaves the value as it is stated."""
    for index in reversed(range(len(assignments))):
        formula = assignments.get(index).getMath()
        if formula is None or formula.isUnknown():
            assignments.remove(index)


def _require_nothing_lost(document: Any, outline: Outline) -> None:
    """Refuse an invalid file only if libSBML could not read some of it.

    An attribute that is missing, or a fault in a note, leaves no doubt about the model. Whatever
    libSBML could not read is absent when it writes the file again.
    """
    faults = [document.getError(index) for index in range(document.getNumErrors())]
    faults = [fault for fault in faults if fault.getSeverity() >= libsbml.LIBSBML_SEV_ERROR]
    for fault in faults:
        if fault.getErrorId() in _DOUBTFUL:
            last_line = fault.getMessage().strip().split("\n")[-1]
            problem = f"{fault.getShortMessage()}. {last_line.strip():.300}"
            raise ValueError(f"line {fault.getLine()} is not valid SBML. {problem}")
    if not faults:
        return
    kept = Outline(document.toSBML()).lines
    faulty_lines = [fault.getLine() for fault in faults]
    for part, lines in outline.lines.items():
        if len(lines) > len(kept[part]):
            suspect = next((line for line in faulty_lines if line in lines), lines[0])
            raise ValueError(
                f"line {suspect} is not valid SBML: {part:.100} is misspelt or "
                "misplaced, or has a value that cannot be read."
            )


def describe(kind: str, element: Any) -> str:
    """An element by its id and its name, as in ``reaction 'r1' ('decay')``."""
    label = element.getId() or element.getMetaId()
    text = f"{kind} {label!r:.80}"
    if not label:
        text = f"{kind} on line {element.getLine()}"
    if element.getName() not in ("", label):
        text += f" ({element.getName()!r:.60})"
    return text


def within(kind: str, element: Any) -> AbstractContextManager[None]:
    """Say in which element a fault lies."""
    return naming(describe(kind, element))


def listed(items: Collection[str]) -> str:
    text = ", ".join(list(items)[:_MAX_IDS])
    if len(items) > _MAX_IDS:
        text += f" and {len(items) - _MAX_IDS} more"
    return text


def operands(node: Any) -> list[Any]:
    """A node's arguments. libSBML keeps a long sum or product as nested pairs; this undoes that."""
    is_chain = node.getType() in (libsbml.AST_PLUS, libsbml.AST_TIMES)
    found = []
    pending = [node]
    while pending:
        part = pending.pop()
        if part is node or (is_chain and part.getType() == node.getType()):
            pending += map(part.getChild, reversed(range(part.getNumChildren())))
        else:
            found.append(part)
    return found


def _unsupported(model: Any) -> Iterator[str]:
    """In words, each part of the model that a jump process cannot hold."""
    for event in model.getListOfEvents():
        yield describe("the event", event)
    for rule in model.getListOfRules():
        if rule.isRate():
            yield describe("a rate rule for", model.getElementBySId(rule.getVariable()) or rule)
        elif rule.isAlgebraic():
            equation = f"0 = {libsbml.formulaToL3String(rule.getMath())!s:.80}"
            if label := rule.getIdAttribute() or rule.getMetaId():
                equation = f"{label!r}, {equation}"
            yield f"the algebraic rule {equation}"
    with_formulas = {
        "the reaction": model.getListOfReactions(),
        "the rule for": model.getListOfRules(),
        "the function": model.getListOfFunctionDefinitions(),
        "the initial assignment to": model.getListOfInitialAssignments(),
    }
    for kind, elements in with_formulas.items():
        for element in elements:
            if _DELAY in element.toSBML():
                yield describe(f"a delay in {kind}", element)
    for reaction in model.getListOfReactions():
        if reaction.getFast():
            yield describe("the fast reaction", reaction)
