"""Finite populations in switching environments, after Hufton, Lin, Galla and McKane (2016).

One `Model` is solved at four levels: `master` and `ssa` exactly, `pdmp` for an infinite
population, and `lna` with the paper's linear noise.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from switchlib._common import collector_paused as _collector_paused

with _collector_paused():  # while SymPy and numba load
    from switchlib import paper
    from switchlib._common.checks import limits
    from switchlib.distribution import Distribution, kl_divergence, total_variation
    from switchlib.model import Model
    from switchlib.trajectory import Trajectory

if TYPE_CHECKING:
    from switchlib import lna, master, pdmp, ssa
    from switchlib.counts import NameOrPosition, read_counts
    from switchlib.inference import Fit, fit
    from switchlib.model._file import load_model
    from switchlib.model._sbml import read_sbml, write_sbml

__version__ = "0.3.0"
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
_HOMES = {
    "Fit": "inference",
    "fit": "inference",
    "load_model": "model._file",
    "read_counts": "counts",
    "NameOrPosition": "counts",
    "read_sbml": "model._sbml",
    "write_sbml": "model._sbml",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES, *_HOMES})
