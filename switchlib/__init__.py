"""Finite populations in switching environments, after Hufton, Lin, Galla and McKane (2016).

One `Model` is solved at four levels: `master` and `ssa` exactly, `pdmp` for an infinite
population, and `lna` with the paper's linear noise.
"""

import importlib
from types import ModuleType

from . import lna, master, paper, pdmp, ssa
from ._limits import limits
from ._model_file import load_model
from .counts import read_counts
from .distribution import Distribution, kl_divergence, total_variation
from .inference import Fit, fit
from .model import Model
from .trajectory import Trajectory

__version__ = "0.1.0"
__all__ = [
    "Distribution",
    "Fit",
    "Model",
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
    "ssa",
    "total_variation",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # on first use, since Matplotlib is slow to import
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
