"""Open an SBML file, and refuse whatever in it a jump process cannot hold."""

import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

from switchlib._common.checks import require
from switchlib._common.text import decode

#: libSBML recurses once for each level of the XML and each term of a sum, and crashes at 10,000
#: levels or 200,000 terms. The curated files of BioModels have at most 57 levels and 970 parts.
MAX_DEPTH, MAX_PARTS = 300, 10_000
_DELAY = "http://www.sbml.org/sbml/symbols/delay"
_MAX_IDS = 12  # ids in one message
#: libSBML reports faults in a file's diagrams, which have no bearing on its model.
_DIAGRAMS = re.compile(r"[Pp]ackage '?(layout|render)")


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
    _XMLCheck().check(text)
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    for fault in map(document.getError, range(document.getNumErrors())):
        if fault.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            detail = fault.getMessage().strip().rpartition("\n")[2].strip()
            if not _DIAGRAMS.search(detail):
                problem = f"{fault.getShortMessage()}. {detail:.300}"
                raise ValueError(f"line {fault.getLine()} is not valid SBML. {problem}")
    if document.getLevel() < 2 or document.getModel() is None:
        raise ValueError("it holds no model of SBML Level 2 or 3.")
    require("reactions", document.getModel().getNumReactions(), "it has too many reactions")
    if found := list(_unsupported(document.getModel(), text)):
        raise ValueError(
            f"it has {listed(found)}. Here an amount changes only when a reaction fires, at a "
            "rate that the present amounts and the time decide. Rewrite each in those terms."
        )
    return document


def describe(kind: str, element: Any) -> str:
    """An element by its id and its name, as in ``reaction 'r1' (decay)``."""
    label = element.getId() or element.getMetaId()
    name = f" ({element.getName()!r:.60})" if element.getName() not in ("", label) else ""
    return f"{kind} {label!r:.80}{name}" if label else f"{kind} on line {element.getLine()}{name}"


def listed(items: Collection[str]) -> str:
    more = f" and {len(items) - _MAX_IDS} more" if len(items) > _MAX_IDS else ""
    return ", ".join(list(items)[:_MAX_IDS]) + more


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


class _XMLCheck:
    """One pass over the XML, which does not recurse, before libSBML sees it."""

    def __init__(self) -> None:
        self._depth = 0
        self._parts: list[int] = []  # so far, in each formula that is open

    def check(self, text: str) -> None:
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._enter, self._leave
        parser.EntityDeclHandler = self._refuse_entity
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            raise ValueError(
                f"it is not SBML, or is cut short: as XML it has the fault '{error}'. "
                "If it is an archive, such as .omex or .gz, unpack it first."
            ) from None

    def _enter(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if self._depth == 0:
            self._check_root(tag, attributes)
        self._depth += 1
        self._parts = [count + 1 for count in self._parts] + [0] * (tag == "math")
        if self._depth > MAX_DEPTH:
            raise ValueError(f"its XML is nested too deeply, past the limit of {MAX_DEPTH} levels.")
        if self._parts and self._parts[0] > MAX_PARTS:
            raise ValueError(f"one of its formulas is past the limit of {MAX_PARTS} parts.")

    def _leave(self, tag: str) -> None:
        self._depth -= 1
        if tag.rpartition(":")[2] == "math":
            self._parts.pop()

    def _check_root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            raise ValueError(f"it is XML, but not SBML: it begins with <{tag:.60}>, not <sbml>.")
        for name, value in attributes.items():
            prefix, _, word = name.partition(":")
            if word == "required" and value.strip() in ("true", "1"):
                raise ValueError(
                    f"it requires the SBML package {prefix!r:.60} "
                    f"({attributes.get(f'xmlns:{prefix}', ''):.100}), which is not supported. "
                    "Export it as core SBML; libSBML can flatten a model that uses comp."
                )

    def _refuse_entity(self, name: str, *_: object) -> None:
        raise ValueError(f"it declares the XML entity {name!r:.60}, which SBML has no use for.")
