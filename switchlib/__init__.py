"""Finite populations in switching environments, after Hufton, Lin, Galla and McKane (2016).

One `Model` is solved at four levels: `master` and `ssa` exactly, `pdmp` for an infinite
population, and `lna` with the paper's linear noise. To read the theory of the paper's Fig. 7, start
at ``lna/__init__.py``. Every folder's ``__init__.py`` says how its files fit together.

- `paper` has the paper's four models, and `model` turns reaction lines into rates.
- `master`, `ssa`, `pdmp` and `lna` are the solvers. They share `_analysis` of the rates, and the
  tools in `_numerics`.
- `distribution` and `trajectory` are their answers, which `plot` draws.
- `runs` checks a notebook's parameters, and records its results.

That is all that the figures need. Files, fitting, sweeps and the command are in `_toolbox`, and
`_sphinx` builds the book's site.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from switchlib import paper
from switchlib._limits import limits
from switchlib.distribution import Distribution, kl_divergence, total_variation
from switchlib.model import Model
from switchlib.trajectory import Trajectory

if TYPE_CHECKING:
    from switchlib import lna, master, pdmp, ssa
    from switchlib._toolbox.files.counts.names import NameOrPosition
    from switchlib._toolbox.files.counts.read import read_counts
    from switchlib._toolbox.files.model_file import load_model
    from switchlib._toolbox.files.sbml.verbs import read_sbml, write_sbml
    from switchlib._toolbox.fitting.fit import Fit, fit

__version__ = "0.4.0"
__all__ = [
    "Distribution",
    "Fit",
    "Model",
    "NameOrPosition",
    "Trajectory",
    "fit",
    "kl_divergence",
    "limits",
    "lna",
    "load_model",
    "master",
    "paper",
    "pdmp",
    "read_counts",
    "read_sbml",
    "ssa",
    "total_variation",
    "write_sbml",
]

# Imported on first use, so that a new process pays only for what it calls.
_MODULES = ("lna", "master", "pdmp", "plot", "runs", "ssa")
_TOOLBOX = {
    "Fit": "fitting.fit",
    "fit": "fitting.fit",
    "load_model": "files.model_file",
    "read_counts": "files.counts.read",
    "NameOrPosition": "files.counts.names",
    "read_sbml": "files.sbml.verbs",
    "write_sbml": "files.sbml.verbs",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in _TOOLBOX:
        return getattr(import_module(f"._toolbox.{_TOOLBOX[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES, *_TOOLBOX})
