"""The paper's theory: the linear-noise approximation about the PDMP."""

from ._stationary import stationary
from ._time_scales import fast_switching, slow_switching
from ._variance import MeasuredVariance, measure_variance, variance

__all__ = [
    "MeasuredVariance",
    "fast_switching",
    "measure_variance",
    "slow_switching",
    "stationary",
    "variance",
]
