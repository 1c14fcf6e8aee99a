"""Drawing, in one colour-blind-safe style. Importing this module changes no Matplotlib setting."""

# Read `_style` first. It has the colours, the look of each method and the labels of the axes,
# which the three kinds of picture share.
#
# - `_laws` draws a distribution, and tabulates it. It leaves two species to `_regions`.
# - `_paths` draws a trajectory.
# - `_flow` draws the deterministic flow in each environment.
#
# `_saving` then writes a finished figure and its tables to files.

from switchlib.plot._flow import flow
from switchlib.plot._laws import densities, distribution
from switchlib.plot._paths import trajectory
from switchlib.plot._saving import save
from switchlib.plot._style import STYLE

__all__ = ["STYLE", "densities", "distribution", "flow", "save", "trajectory"]
