"""Exact answers by the stochastic simulation algorithm (SSA).

`_kernels` draws the events of a path, and `_average` turns paths into a stationary law.
"""

from switchlib.ssa._simulate import simulate
from switchlib.ssa._stationary import stationary

__all__ = ["simulate", "stationary"]
