"""The paper's theory: the linear-noise approximation (LNA) about the PDMP.

- `_closed_form` is the paper's formula, as drawn in its Fig. 7.
- `_variance` checks the closure in that formula, and `_limits` holds the two older approximations.
- `_general` does without the closure, for any number of species and environments.
- `_validity` checks every answer, by the estimate of its error in `_galerkin`.
"""

from functools import partial

from switchlib._renamed import find_moved
from switchlib.lna import _stationary
from switchlib.lna._accuracy.validity import AccuracyWarning
from switchlib.lna._limits import fast_switching, slow_switching
from switchlib.lna._stationary import stationary
from switchlib.lna._variance import MeasuredVariance, measure_variance, variance

__all__ = [
    "AccuracyWarning",
    "MeasuredVariance",
    "fast_switching",
    "measure_variance",
    "slow_switching",
    "stationary",
    "variance",
]

# Pickles of version 0.1.0 look for a class in that module.
vars(_stationary)["__getattr__"] = partial(find_moved, _stationary.__name__)
