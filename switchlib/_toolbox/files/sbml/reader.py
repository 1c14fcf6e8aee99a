"""From an SBML file to a model and its start."""

import math
import os
from collections.abc import Iterable, Mapping

import libsbml
import numpy as np

from switchlib._checks import number, suggest, warn
from switchlib._limits import require
from switchlib._toolbox.files.sbml.check import require_same_rates, require_same_start
from switchlib._toolbox.files.sbml.document import listed, open_document
from switchlib._toolbox.files.sbml.jumps import Translation
from switchlib._toolbox.files.sbml.lines import Lines
from switchlib._toolbox.files.sbml.loaded import LoadedModel
from switchlib._toolbox.files.sbml.symbols import Symbols
from switchlib._toolbox.files.sbml.units import molecules_in_an_amount
from switchlib._toolbox.files.sbml.writer import read_annotation
from switchlib._toolbox.files.text import naming
from switchlib.model._environments import checked_environments, combinations, groups_of

#: An amount this close to one molecule is one. Its concentration is typed with few digits, such as
#: 1.66 nM in a femtolitre.
_ONE_MOLECULE = 0.01


def read(
    path: str | os.PathLike[str],
    omega: float | None,
    environments: Iterable[str],
    parameters: Mapping[str, float],
) -> LoadedModel:
    given = checked_environments(environments)
    if omega is not None:
        omega = number("omega", omega, positive=True)
    with naming(path):
        try:
            document = open_document(path)
            original, marked = read_annotation(document)
            if original is not None and given in ((), original.model.environments):
                return _as_written(original, omega, parameters)
            if len(groups_of(given)) > 1:
                raise ValueError("environments= takes one group. Any others can stay species.")
            names = combinations(given)
            sbml = document.getModel()
            require("reactions", sbml.getNumReactions(), "it has too many reactions")
            # A file of ours that was edited keeps its environments, if they are all still there.
            if not names and all(map(sbml.getSpecies, marked)):
                names = marked
            loaded, remarks = _translate(Symbols(sbml, names, parameters), omega)
        except RecursionError:
            raise ValueError("its rules or functions are nested too deeply.") from None
    if marked and not names:
        remarks.append(f"Give environments=, since some of these are gone: {listed(marked)}.")
    if remarks:
        warn(f"{path}: {' '.join(remarks)}")
    return loaded


def _as_written(
    original: LoadedModel, omega: float | None, parameters: Mapping[str, float]
) -> LoadedModel:
    """The model that `write_sbml` was given. Its start and sizes are plain numbers."""
    if "omega" in parameters:
        raise ValueError("it has no parameter 'omega'. For the system size, give omega=.")
    model = original.model.replace(omega=omega or original.volume, **parameters)
    return original._replace(model=model)


def _translate(symbols: Symbols, given_omega: float | None) -> tuple[LoadedModel, list[str]]:
    """The model with its start, and remarks, which are sentences that the user must act on."""
    volume = number("the volume", symbols.initial(symbols.volume), positive=True)
    species = [symbols.elements[name] for name in symbols.species]
    omega_given = given_omega is not None
    molecules, remarks = molecules_in_an_amount(symbols.model, species, omega_given=omega_given)
    omega = given_omega or molecules * volume
    present = None
    if symbols.environments:
        present = _present_environment(symbols, volume, omega)

    translation = Translation(symbols, molecules)
    remarks += translation.judge_sources()
    lines = Lines(symbols, translation.jumps)
    model = lines.model(omega)
    require_same_start(symbols)
    require_same_rates(symbols, lines, model)

    x0 = {lines.names[name]: _start_of(symbols, name) for name in symbols.species}
    if not omega_given:
        largest_count = np.max(list(x0.values())) * omega
        if 0 < largest_count < 1 / 2:
            remarks.append(f"Give omega=, since the start is less than one molecule at {omega:g}.")
    environment0 = 0 if present is None else lines.names[present]
    return LoadedModel(model, x0, environment0, volume), remarks


def _present_environment(symbols: Symbols, volume: float, omega: float) -> str:
    """The id of the environment at the start."""
    for name in symbols.environments:
        if not isinstance(symbols.elements.get(name), libsbml.Species):
            choices = suggest(name, symbols.changing)
            raise ValueError(f"the environment {name!r} is not a species. {choices}")
    amounts = {name: symbols.amount(name) for name in symbols.environments}
    present = [name for name, amount in amounts.items() if amount]
    if len(present) == 1:
        [name] = present
        molecules = amounts[name] / volume * omega
        if amounts[name] == 1 or abs(molecules - 1) < _ONE_MOLECULE:
            return name
    raise ValueError(
        "exactly one molecule of one environment must be present at the start, but their "
        f"amounts are {amounts}."
    )


def _start_of(symbols: Symbols, name: str) -> float:
    value = symbols.value(name)
    if math.isnan(value):  # an unknown start is refused only by a solver that needs it
        return value
    return number(f"the start of {name!r}", value)
