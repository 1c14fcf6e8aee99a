"""Exact answers by the stochastic simulation algorithm (SSA).

It draws every event of the process in turn, so its only error is that of a finite sample.
"""

# There are two public functions, and a folder behind each. Read them in this order.
#
# 1. `_simulate` gives sample paths. It shares the runs between threads, and `_kernels` draws their
#    events.
# 2. `_stationary` gives the stationary law. `_average` runs chains with the same kernels until they
#    have forgotten their starts, and then records where they spend their time.

from switchlib.ssa._simulate import simulate
from switchlib.ssa._stationary import stationary

__all__ = ["simulate", "stationary"]
