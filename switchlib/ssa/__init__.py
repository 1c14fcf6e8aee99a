"""Exact answers by stochastic simulation."""

from ._simulate import simulate
from ._stationary import stationary

__all__ = ["simulate", "stationary"]
