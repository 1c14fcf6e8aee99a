"""The names that released versions wrote into pickles, and where those classes are now.

A pickle names each class by its module. An old module, whether it still has a file or gets a
stand-in here, has `find_moved` as its ``__getattr__``. A class whose attributes have changed since
a release converts them in its ``__setstate__``.
"""

import pkgutil
import sys
from functools import partial
from types import ModuleType
from typing import Any

#: Old and new names, both below ``switchlib``. Entries are never removed.
_RENAMED = {
    # Version 0.1.0
    "_joint:Cloud": "distribution._joint:Cloud",
    "_joint:Histogram": "distribution._joint:Histogram",
    "_joint:Joint": "distribution._joint:Joint",
    "_mixture:Mixture": "distribution._marginals:Mixture",
    "_mixture:Points": "distribution._marginals:Points",
    "distribution:_Counts": "distribution._marginals:Counts",
    "lna._stationary:_Quadrature": "lna._closed_form:_Blur",
    "pdmp._flow:Mode": "pdmp._modes:Mode",
    # Both versions
    "pdmp._flow:FixedPoint": "pdmp._modes:FixedPoint",
    "pdmp._flow:_ByEnvironment": "pdmp._modes:_ByEnvironment",
    # Version 0.2.0
    "distribution._counts:Counts": "distribution._marginals:Counts",
    "distribution._mixture:Mixture": "distribution._marginals:Mixture",
    "distribution._mixture:Points": "distribution._marginals:Points",
    "inference._fit:Fit": "_toolbox.fitting.fit:Fit",
    # Version 0.3.0
    "inference:Fit": "_toolbox.fitting.fit:Fit",
    "inference._experiment:Experiment": "_toolbox.fitting.experiment:Experiment",
    "inference._likelihood:Likelihood": "_toolbox.fitting.likelihood:Likelihood",
    "inference._likelihood:Point": "_toolbox.fitting.likelihood:Point",
    "inference._uncertainty:Uncertainty": "_toolbox.fitting.uncertainty:Uncertainty",
    "model._sbml:LoadedModel": "_toolbox.files.sbml.loaded:LoadedModel",
}


def find_moved(module: str, name: str) -> Any:
    """A class that has left a module."""
    if new := _RENAMED.get(f"{module.removeprefix('switchlib.')}:{name}"):
        return pkgutil.resolve_name(f"switchlib.{new}")
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


# The old modules that have no file any more.
for _name in (
    "_joint",
    "_mixture",
    "distribution._counts",
    "distribution._mixture",
    "inference",
    "inference._experiment",
    "inference._fit",
    "inference._likelihood",
    "inference._uncertainty",
    "model._sbml",
    "pdmp._flow",
):
    _module = sys.modules[f"switchlib.{_name}"] = ModuleType(f"switchlib.{_name}")
    vars(_module).update(__file__=__file__, __getattr__=partial(find_moved, _module.__name__))
