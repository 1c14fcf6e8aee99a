"""From a model to an SBML document, in molecules, with whole propensities.

A propensity does not say what its limit of large Ω is, nor which species are environments. So the
document also carries the model's own text, in an annotation. That is believed only if writing it
again gives the very same document, so a file that was edited is read like any other.
"""

import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import libsbml
import sympy

from switchlib._saving import write_whole
from switchlib._toolbox.files.sbml.loaded import LoadedModel
from switchlib._toolbox.files.sbml.printing import TextPrinter, unused_name
from switchlib.model import Model
from switchlib.model._arguments import Environment0, Start, start_counts, start_environment
from switchlib.model._channel import OMEGA, PER_OMEGA, Channel
from switchlib.model._environments import combinations
from switchlib.model._functions import IfPositive, gates
from switchlib.model._network import TIME
from switchlib.model._parsing import symbol
from switchlib.model._process import Process

#: That of our annotation.
_NAMESPACE = "urn:switchlib:model:1"
#: How libSBML's formulas spell the functions that they call otherwise, or do not have.
_FORMULA_CALLS = {
    "log": "ln({})",
    "log2": "log(2, {})",
    "step": "piecewise(1, {} > 0, 0)",
    "IfPositive": "piecewise({1}, {0} > 0, 0)",
}
#: Words that libSBML's formulas take for constants, in any case.
_KEYWORDS = re.compile("time|pi|true|false|avogadro|exponentiale|inf(inity)?|nan|notanumber", re.I)


def write(
    model: Model, path: str | os.PathLike[str], x0: Start, environment0: Environment0
) -> None:
    first = start_environment(model, environment0)
    document = _document(model, start_counts(model, x0).tolist(), first)
    try:
        write_whole(Path(path).expanduser(), libsbml.writeSBMLToString(document).encode())
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror}.") from None


def read_annotation(document: Any) -> tuple[LoadedModel | None, tuple[str, ...]]:
    """The model that `write` was given, if the file is as it left it, and the environments' ids."""
    annotation = document.getModel().getAnnotation()
    if annotation is None:
        return None, ()
    node = annotation.getChild("model")
    if node.getURI() != _NAMESPACE:
        return None, ()
    try:
        stored = json.loads(node.getChild(0).getCharacters())
        model = Model(**stored["model"])
        counts = stored["counts"]
        first = stored["environment0"]
        environments = combinations(model.environments)
        environment0 = (environments or (0,))[first]
        ids = _ids(model)
        marked = tuple(ids[name] for name in environments)
        # Reading regroups a nested product, so the fresh document is read too.
        fresh = libsbml.readSBMLFromString(_document(model, counts, first).toSBML())
        if fresh.toSBML() != document.toSBML():
            return None, marked
    except (ValueError, TypeError, LookupError) as error:
        raise ValueError(f"its annotation {_NAMESPACE} is damaged; delete it. ({error})") from None
    x0 = {name: count / model.omega for name, count in zip(model.species, counts, strict=True)}
    return LoadedModel(model, x0, environment0, volume=model.omega), marked


def _document(model: Model, counts: list[int], environment0: int) -> Any:
    document = libsbml.SBMLDocument(3, 2)  # the level and the version
    channels = Process(model).network.merged_channels
    environments = combinations(model.environments)
    ids = _ids(model)
    sbml = document.createModel()
    cell = unused_name("cell", ids.values())
    _set(sbml, Id=unused_name("model", ids.values()), VolumeUnits="dimensionless")
    _set(sbml, SubstanceUnits="item", ExtentUnits="item")
    _set(sbml.createCompartment(), Id=cell, Size=model.omega, SpatialDimensions=3, Constant=True)

    presence = [int(index == environment0) for index in range(len(environments))]
    for name, count in zip(model.species + environments, counts + presence, strict=True):
        species = sbml.createSpecies()
        _set(species, Id=ids[name], Name=name, Compartment=cell, InitialAmount=float(count))
        _set(species, HasOnlySubstanceUnits=True, BoundaryCondition=False, Constant=False)
    for name, value in model.parameters.items():
        _set(sbml.createParameter(), Id=ids[name], Name=name, Value=value, Constant=True)

    printer = _formula_printer(ids, cell)
    for number, (channel, everywhere) in enumerate(channels, 1):
        reactants, products, law = _reaction(model, channel, everywhere)
        reaction = sbml.createReaction()
        _set(reaction, Id=unused_name(f"reaction{number}", ids.values()), Reversible=False)
        _add_side(reaction.createReactant, reactants, ids)
        _add_side(reaction.createProduct, products, ids)
        for name in model.species:
            if law.has(symbol(name)) and not (reactants.get(name) or products.get(name)):
                _set(reaction.createModifier(), Species=ids[name])
        _set(reaction.createKineticLaw(), Math=libsbml.parseL3Formula(printer(law)))

    _set(sbml, Annotation=_annotation(model, counts, environment0))
    return document


def _formula_printer(ids: dict[str, str], cell: str) -> TextPrinter:
    """Prints a propensity as one of libSBML's formulas. Ω is the size of the compartment `cell`."""
    spellings = {TIME: "time"} | ids

    def respell(node: sympy.Expr, text: str) -> str | None:
        if node == OMEGA:
            return cell
        if node.is_Symbol:
            return spellings.get(text, text)
        # Other simulators would compute what a step guards, though it may be undefined.
        if guards := " && ".join(f"{printer(gate)} != 0" for gate in gates(node)):
            return f"piecewise({text}, {guards}, 0)"
        return None

    printer = TextPrinter(_FORMULA_CALLS, respell)
    return printer


def _reaction(
    model: Model, channel: Channel, everywhere: bool
) -> tuple[dict[str, int], dict[str, int], sympy.Expr]:
    """The reactants, the products and the propensity.

    Unless the channel is the same `everywhere`, its environment takes part as a species.
    """
    reactants = dict(channel.reactants)
    products = {}
    for name, change in zip(model.species, channel.change, strict=True):
        products[name] = reactants.get(name, 0) + change
    law = channel.propensity(model.species).xreplace({PER_OMEGA: 1 / OMEGA})
    if everywhere:
        return reactants, products, law
    environments = combinations(model.environments)
    source = environments[channel.source]
    target = environments[channel.target]
    reactants[source] = 1
    products[target] = 1
    if channel.mass_action:
        return reactants, products, symbol(source) * law
    # In another environment this law may be undefined, and then 0 times it would not be 0.
    return reactants, products, IfPositive(symbol(source), law)


def _add_side(create: Callable[[], Any], side: dict[str, int], ids: dict[str, str]) -> None:
    for name, count in side.items():
        if count:
            _set(create(), Species=ids[name], Stoichiometry=float(count), Constant=True)


def _annotation(model: Model, counts: list[int], environment0: int) -> str:
    """The model's arguments and its start, as JSON within XML."""
    arguments = {
        "reactions": model.reactions,
        "environments": model.environments,
        "parameters": dict(model.parameters),
        "omega": model.omega,
        "definitions": dict(model.definitions),
    }
    text = json.dumps({"model": arguments, "counts": counts, "environment0": environment0})
    return f'<model xmlns="{_NAMESPACE}">{escape(text)}</model>'


def _ids(model: Model) -> dict[str, str]:
    """SBML's ids are ASCII. Every name that is a legal one stays as it is, and a0+b1 is a0_b1."""
    names = [*model.species, *combinations(model.environments), *model.parameters]
    legal = [name for name in names if name.isascii() and name.isidentifier()]
    ids = {name: name for name in legal if not _KEYWORDS.fullmatch(name)}
    for name in names:
        if name not in ids:
            plain = re.sub(r"[^\x00-\x7f]", lambda letter: f"u{ord(letter[0]):04x}", name)
            plain = plain.replace("+", "_")
            ids[name] = unused_name(plain, [*names, *ids.values()])
    return ids


def _set(element: Any, **attributes: object) -> None:
    """Call ``setId`` for ``Id=``, and so on. libSBML reports a fault only in what that returns."""
    for name, value in attributes.items():
        if getattr(element, f"set{name}")(value) != libsbml.LIBSBML_OPERATION_SUCCESS:
            raise ValueError(f"libSBML refuses {value!r:.80} as the {name} of an element.")
