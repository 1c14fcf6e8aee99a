"""The limit Ω → ∞: a piecewise-deterministic Markov process."""

from ._flow import FixedPoint, fixed_points, modes
from ._paths import simulate
from ._stationary import Currents, currents, stationary

__all__ = ["Currents", "FixedPoint", "currents", "fixed_points", "modes", "simulate", "stationary"]
