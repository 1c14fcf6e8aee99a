"""Exact answers from the master equation, by linear algebra.

The master equation dP/dt = PQ has one unknown for each state (counts, environment), and usually
infinitely many. So it is solved on a finite set of states, which grows until the error of leaving
out the rest is negligible. Here P is a row, and the entry (i, j) of Q is the rate of the jump from
state i to state j, with minus the rate of leaving on the diagonal.
"""

# Read the folder in this order:
#
# - `_stationary`, `_evolve`, `_passage` and `_correlation` hold the public functions, which check
#   their arguments and pose a problem.
# - `_state_space` is the process on a finite set of states, on which everything below works. A
#   burst goes through *hidden* states there, one molecule at a time; see `BurstsAs.STEPS`.
# - `_fsp` chooses those states, solves each problem on them, and bounds the error of the
#   truncation.
# - `_linalg` solves the linear equations, and `_integrators` takes steps in time.
#
# The paper's figures have one species, and take no steps in time. Of `_linalg` they need only
# `gth`.

from switchlib.master._correlation import autocovariance, spectrum
from switchlib.master._evolve import evolve, survival
from switchlib.master._passage import passage_probability, passage_time
from switchlib.master._stationary import stationary

__all__ = [
    "autocovariance",
    "evolve",
    "passage_probability",
    "passage_time",
    "spectrum",
    "stationary",
    "survival",
]
