"""The paper's theory: the linear-noise approximation about the PDMP."""

from ._stationary import stationary
from ._variance import MeasuredVariance, measure_variance, variance

__all__ = ["MeasuredVariance", "measure_variance", "stationary", "variance"]
