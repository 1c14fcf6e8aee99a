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

    A species' value is its amount divided by `volume`, so with one compartment it is the file's
    concentration. Ids stay the names of species and parameters. A species that no reaction changes
    becomes a parameter. "Models in SBML" says how each part of a file is translated.

    Parameters
    ----------
    path
        The file. Nothing in it is executed.
    omega
        Molecules for each unit of value. By default it follows from the file's units and `volume`,
        so a file in items keeps its counts, and one in moles counts real molecules.
    environments
        The ids of species of which exactly one is present, such as the states of a promoter.
    parameters
        Other values for some of the file's parameters. Unlike `Model.replace`, this also moves any
        start, size or stoichiometry that the file computes from them.

    Returns
    -------
    tuple
        With the fields ``model``, ``x0`` and ``environment0``, which are the file's start, and
        ``volume``, the size of the compartment that holds the most reacting species. In ``x0``, a
        species with no initial amount is NaN, which every solver refuses.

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

    Parameters
    ----------
    model, path
        The model, and the file, which is replaced if it exists.
    x0, environment0
        The start, which is rounded to whole counts.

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
