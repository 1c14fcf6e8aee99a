"""From a model to an SBML document, in molecules, with whole propensities.

A propensity does not say what its limit of large Ω is, nor which species are environments. So the
document also carries the model's own text, in an annotation. That is believed only if writing it
again gives the very same document, so a file that was edited is read like any other.
"""

import json
import os
import re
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
from switchlib.model._functions import IfPositive, gates
from switchlib.model._network import OMEGA, PER_OMEGA, TIME, Channel
from switchlib.model._parsing import symbol
from switchlib.model._process import Process

_NAMESPACE = "urn:switchlib:model:1"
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
    if annotation is None or (node := annotation.getChild("model")).getURI() != _NAMESPACE:
        return None, ()
    try:
        stored = json.loads(node.getChild(0).getCharacters())
        model, counts, first = Model(**stored["model"]), stored["counts"], stored["environment0"]
        marked = tuple(_ids(model)[name] for name in model.environments)
        if _document(model, counts, first).toSBML() != document.toSBML():
            return None, marked
    except (ValueError, TypeError, LookupError) as error:
        raise ValueError(f"its annotation {_NAMESPACE} is damaged; delete it. ({error})") from None
    x0 = {name: count / model.omega for name, count in zip(model.species, counts, strict=True)}
    return LoadedModel(model, x0, (model.environments or [0])[first], model.omega), marked


def _document(model: Model, counts: list[int], environment0: int) -> Any:
    document, process, ids = libsbml.SBMLDocument(3, 2), Process(model), _ids(model)
    sbml, cell = document.createModel(), unused_name("cell", ids.values())
    _set(sbml, Id=unused_name("model", ids.values()), VolumeUnits="dimensionless")
    _set(sbml, SubstanceUnits="item", ExtentUnits="item")
    _set(sbml.createCompartment(), Id=cell, Size=model.omega, SpatialDimensions=3, Constant=True)
    flags = [int(index == environment0) for index in range(len(model.environments))]
    for name, count in zip(model.species + model.environments, counts + flags, strict=True):
        species = sbml.createSpecies()
        _set(species, Id=ids[name], Name=name, Compartment=cell, InitialAmount=float(count))
        _set(species, HasOnlySubstanceUnits=True, BoundaryCondition=False, Constant=False)
    for name, value in model.parameters.items():
        _set(sbml.createParameter(), Id=ids[name], Name=name, Value=value, Constant=True)

    def respell(node: sympy.Expr, text: str) -> str | None:
        if node.is_Symbol:
            return cell if node == OMEGA else ids.get(text, "time" if text == TIME else text)
        # Other simulators would compute what a step guards, though it may be undefined.
        guards = " && ".join(f"{printer(gate)} != 0" for gate in gates(node))
        return f"piecewise({text}, {guards}, 0)" if guards else None

    printer = TextPrinter(_FORMULA_CALLS, respell)
    for index, (channel, everywhere) in enumerate(process.network.merged_channels(), 1):
        left, right, law = _reaction(model, channel, everywhere)
        reaction = sbml.createReaction()
        _set(reaction, Id=unused_name(f"reaction{index}", ids.values()), Reversible=False)
        for side, create in (left, reaction.createReactant), (right, reaction.createProduct):
            for name in filter(side.get, side):
                _set(create(), Species=ids[name], Stoichiometry=float(side[name]), Constant=True)
        for name in model.species:
            if law.has(symbol(name)) and not (left.get(name) or right.get(name)):
                _set(reaction.createModifier(), Species=ids[name])
        _set(reaction.createKineticLaw(), Math=libsbml.parseL3Formula(printer(law)))
    arguments = ("reactions", "environments", "parameters", "omega", "definitions")
    stored = dict(zip(arguments, model.__reduce__()[1], strict=True))
    text = json.dumps({"model": stored, "counts": counts, "environment0": environment0})
    _set(sbml, Annotation=f'<model xmlns="{_NAMESPACE}">{escape(text)}</model>')
    return document


def _reaction(
    model: Model, channel: Channel, everywhere: bool
) -> tuple[dict[str, int], dict[str, int], sympy.Expr]:
    """The reactants, the products and the propensity, with the environment as a species."""
    left = dict(channel.reactants)
    right = {n: left.get(n, 0) + s for n, s in zip(model.species, channel.change, strict=True)}
    law = channel.propensity(model.species).xreplace({PER_OMEGA: 1 / OMEGA})
    if not everywhere:
        source = model.environments[channel.source]
        left[source] = right[model.environments[channel.target]] = 1
        law = symbol(source) * law if channel.mass_action else IfPositive(symbol(source), law)
    return left, right, law


def _ids(model: Model) -> dict[str, str]:
    """SBML's ids are ASCII. Every name that is a legal one stays as it is."""
    names = [*model.species, *model.environments, *model.parameters]
    ids = {name: name for name in names if name.isascii() and not _KEYWORDS.fullmatch(name)}
    for name in (name for name in names if name not in ids):
        plain = re.sub(r"[^\x00-\x7f]", lambda letter: f"u{ord(letter[0]):04x}", name)
        ids[name] = unused_name(plain, [*names, *ids.values()])
    return ids


def _set(element: Any, **attributes: object) -> None:
    """libSBML reports a fault only in the number that it returns."""
    for name, value in attributes.items():
        if getattr(element, f"set{name}")(value) != libsbml.LIBSBML_OPERATION_SUCCESS:
            raise ValueError(f"libSBML refuses {value!r:.80} as the {name} of an element.")
