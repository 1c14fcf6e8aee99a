"""Exact answers from the master equation, by linear algebra."""

from ._evolve import evolve
from ._stationary import passage_time, stationary

__all__ = ["evolve", "passage_time", "stationary"]
