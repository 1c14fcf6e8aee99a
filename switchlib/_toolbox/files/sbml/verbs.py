"""`read_sbml` and `write_sbml`.

libSBML is optional, and this module is imported without it, if only to tell a file by its name. So
each verb first asks for libSBML, and only then imports the module that needs it.
"""

import os
from collections.abc import Iterable, Mapping

from switchlib._checks import by_name, require_extra
from switchlib._toolbox.files.sbml.loaded import LoadedModel
from switchlib.model import Model
from switchlib.model._arguments import Environment0, Start


def is_sbml(path: str | os.PathLike[str]) -> bool:
    return str(path).lower().endswith((".xml", ".sbml"))


def read_sbml(
    path: str | os.PathLike[str],
    *,
    omega: float | None = None,
    environments: Iterable[str] = (),
    parameters: Mapping[str, float] | None = None,
) -> LoadedModel:
    """Read a model from SBML of Level 2 or 3. This needs the package python-libsbml.

    A species' value is its amount divided by ``volume``, so with one compartment it is the file's
    concentration. Ids stay the names of species and parameters. A species that no reaction changes
    becomes a parameter, and a rule that no rate uses is left out. "Models in SBML" says
    how each part of a file is translated.

    Parameters
    ----------
    path
        The file to read. Nothing in it is executed.
    omega
        The system size Ω: the number of molecules in one unit of a species' value. It sets the size
        of the noise, and does not change the rate equations. The default is ``volume`` times the
        molecules in the file's unit of amount, which is 1 for items or no unit, and Avogadro's
        number for moles. Level 2 assumes moles.
    environments
        The ids of the species that are to become environments, such as the states of a promoter.
        Exactly one molecule of them must be present, at the start and after each reaction.
    parameters
        Other values for some of the file's parameters. Unlike `Model.replace`, this also moves any
        start, size or stoichiometry that the file computes from them. Notebooks and sweeps pass
        their values in this way.

    Returns
    -------
    tuple
        With the fields ``model``, ``x0`` and ``environment0``, which are the file's start, and
        ``volume``, the size of the compartment that holds the most reacting species, or of the
        first such. An unset size is 1. In ``x0``, a species with no initial amount is NaN, which
        every solver refuses.

    Raises
    ------
    ValueError
        For a file that is not SBML or passes `switchlib.limits`; for events, rate rules, algebraic
        rules, delays, required packages and whatever else a `Model` cannot hold; and if a
        reaction's rate in the model is not the one that libSBML finds in the file.

    Examples
    --------
    >>> import switchlib as sw
    >>> gene = sw.read_sbml("gene.xml", environments=["G_off", "G_on"])  # doctest: +SKIP
    >>> sw.master.evolve(gene.model, [10], x0=gene.x0, environment0="G_on")  # doctest: +SKIP
    """
    _require_libsbml()
    from switchlib._toolbox.files.sbml.reader import read  # which needs libSBML

    return read(path, omega, environments, by_name("parameters", parameters, "{'N': 10}"))


def write_sbml(
    model: Model, path: str | os.PathLike[str], *, x0: Start, environment0: Environment0 = None
) -> None:
    """Write a model as SBML of Level 3, so that another simulator runs the same process.

    Amounts are in molecules, each kinetic law is a whole propensity, and the one compartment has
    the size Ω. An environment is a species with one molecule or none. `read_sbml` gives back the
    same model. This needs the package python-libsbml.

    A name outside ASCII, or one such as ``time``, gets another id. libSBML finds no error in the
    file, and warns only that the parameters and the time have no units.

    Parameters
    ----------
    model
        The `Model` to write.
    path
        The file to write, which is replaced if it exists.
    x0
        The concentrations at time 0: a single number that all species share, or a mapping from each
        species to its own. They are rounded to whole counts.
    environment0
        The environment at time 0, by name or index. The default is the first, if switches lead from
        it to all the others.

    Raises
    ------
    ValueError
        If the start does not suit the model, or the file cannot be written.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import switchlib as sw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "dimer.xml")
    ...     sw.write_sbml(sw.paper.dimer(), file, x0=1)
    ...     sw.read_sbml(file).model == sw.paper.dimer()
    True
    """
    _require_libsbml()
    from switchlib._toolbox.files.sbml.writer import write  # which needs libSBML

    write(model, path, x0, environment0)


def _require_libsbml() -> None:
    require_extra("SBML", "sbml", "libsbml", "python-libsbml")
