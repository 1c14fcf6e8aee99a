"""Exact answers from the master equation, by linear algebra.

Each verb poses its problem to `_fsp`, which truncates the states and bounds the error of doing so.
`_linalg` solves the linear equations on those states, and `_integrators` takes steps in time.
"""

from switchlib.master._evolve import evolve, survival
from switchlib.master._passage import passage_probability, passage_time
from switchlib.master._stationary import stationary

__all__ = ["evolve", "passage_probability", "passage_time", "stationary", "survival"]
