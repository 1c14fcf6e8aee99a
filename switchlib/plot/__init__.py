"""Drawing, in one colour-blind-safe style. Importing this module changes no Matplotlib setting."""

from switchlib.plot._drawing import STYLE, densities, distribution, flow, save, trajectory

__all__ = ["STYLE", "densities", "distribution", "flow", "save", "trajectory"]
