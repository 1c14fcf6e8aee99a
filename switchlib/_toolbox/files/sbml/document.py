"""Open an SBML file, and refuse whatever in it a jump process cannot hold."""

import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import libsbml

from switchlib._limits import require
from switchlib._toolbox.files.sbml.outline import Outline
from switchlib._toolbox.files.text import decode

_DELAY = "http://www.sbml.org/sbml/symbols/delay"
_MAX_IDS = 12  # ids in one message
#: libSBML's numbers for the faults that leave a doubt, whatever it keeps: those in a formula, and a
#: level or a version that is given in two ways.
_DOUBTFUL = *range(10201, 10300), *range(99219, 99226), 20102, 20103


def open_document(path: str | os.PathLike[str]) -> Any:
    """A libSBML document whose model has nothing but reactions, and formulas to write out."""
    try:
        file = Path(path).expanduser()
        require("file", file.stat().st_size, "it has too many bytes")
        data = file.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read it: {error.strerror}. Check the file's name.") from None
    # Ids and numbers are ASCII, so a wrong guess at the encoding can spoil only names and notes.
    text = decode(data).lstrip()
    text = re.sub(r"\A<\?xml.*?\?>", "", text, flags=re.DOTALL)
    outline = Outline(text)
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    _require_nothing_lost(document, outline)
    model = document.getModel()
    if document.getLevel() < 2 or model is None:
        raise ValueError("it holds no model of SBML Level 2 or 3.")
    require("reactions", model.getNumReactions(), "it has too many reactions")
    if found := list(_unsupported(model, text)):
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


def _remove_empty(assignments: Any) -> None:
    """One with no formula leaves the value as it is stated."""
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
            detail = fault.getMessage().strip().rpartition("\n")[2].strip()
            problem = f"{fault.getShortMessage()}. {detail:.300}"
            raise ValueError(f"line {fault.getLine()} is not valid SBML. {problem}")
    if faults:
        kept = Outline(document.toSBML()).lines
        for part, lines in outline.lines.items():
            if len(lines) > len(kept[part]):
                suspects = [fault.getLine() for fault in faults if fault.getLine() in lines]
                raise ValueError(
                    f"line {(suspects or lines)[0]} is not valid SBML: {part:.100} is misspelt or "
                    "misplaced, or has a value that cannot be read."
                )


def describe(kind: str, element: Any) -> str:
    """An element by its id and its name, as in ``reaction 'r1' (decay)``."""
    label = element.getId() or element.getMetaId()
    name = f" ({element.getName()!r:.60})" if element.getName() not in ("", label) else ""
    return f"{kind} {label!r:.80}{name}" if label else f"{kind} on line {element.getLine()}{name}"


def listed(items: Collection[str]) -> str:
    more = f" and {len(items) - _MAX_IDS} more" if len(items) > _MAX_IDS else ""
    return ", ".join(list(items)[:_MAX_IDS]) + more


def operands(node: Any) -> list[Any]:
    """libSBML makes a chain of pairs of a long sum or product. This undoes that."""
    pending, found = [node], []
    joins = node.getType() in (libsbml.AST_PLUS, libsbml.AST_TIMES)
    while pending:
        part = pending.pop()
        if part is node or (joins and part.getType() == node.getType()):
            pending += map(part.getChild, reversed(range(part.getNumChildren())))
        else:
            found.append(part)
    return found


def _unsupported(model: Any, text: str) -> Iterator[str]:
    yield from (describe("the event", event) for event in model.getListOfEvents())
    for rule in model.getListOfRules():
        if rule.isRate():
            yield describe("a rate rule for", model.getElementBySId(rule.getVariable()) or rule)
        elif rule.isAlgebraic():
            label = rule.getIdAttribute() or rule.getMetaId()
            formula = f"0 = {libsbml.formulaToL3String(rule.getMath())!s:.80}"
            yield f"the algebraic rule {f'{label!r}, ' if label else ''}{formula}"
    holders = {"the reaction": model.getListOfReactions(), "the rule for": model.getListOfRules()}
    holders["the function"] = model.getListOfFunctionDefinitions()
    holders["the initial assignment to"] = model.getListOfInitialAssignments()
    for kind, elements in holders.items() if _DELAY in text else ():
        yield from (describe(f"a delay in {kind}", e) for e in elements if _DELAY in e.toSBML())
    fast = (reaction for reaction in model.getListOfReactions() if reaction.getFast())
    yield from (describe("the fast reaction", reaction) for reaction in fast)
