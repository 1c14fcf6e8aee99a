"""The paper's theory: the linear-noise approximation (LNA) about the PDMP.

The concentration is x = φ + ξ/√Ω, where φ follows the PDMP and the noise ξ is Gaussian. So every
law here is a weighted sum of Gaussians, and costs the same for any Ω.
"""

# For the theory of the paper's Fig. 7, read these in order:
#
# 1. `_stationary` chooses the formula or the method that suits a model.
# 2. `_closed_form` is the paper's formula, for one species in two environments.
# 3. `_accuracy` estimates how far each answer is from the true law, and warns or refuses.
#
# The rest can be read in any order:
#
# - `_general` takes any number of species and environments.
# - `_variance` gives the variance s² in the paper's formula, and two ways to test it.
# - `_fast_and_slow` has the two older approximations, for fast and for slow switching.

from functools import partial

from switchlib._renamed import find_moved
from switchlib.lna import _stationary
from switchlib.lna._accuracy.validity import AccuracyWarning
from switchlib.lna._fast_and_slow import fast_switching, slow_switching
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
