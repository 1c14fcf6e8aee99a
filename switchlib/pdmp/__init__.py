"""The limit Ω → ∞: a piecewise-deterministic Markov process (PDMP).

Between random switches of the environment σ, the concentrations follow the flow dφ/dt = v_σ(φ).
"""

# The public functions are in `_stationary`, `_simulate` and `_modes`. For the paper's stationary
# law, of one species in two environments, read two files:
#
# - `_modes` finds the fixed points of each flow, and between them the intervals that trap the PDMP.
# - `_density` gives the stationary density on such an interval, in closed form. `switchlib.lna`
#   blurs that density into the theory of Fig. 7.
#
# Each subfolder builds on those before it. The figures need only the first, for their sample paths:
#
# - `_paths` follows the flow from one switch to the next. It is all that `simulate` does.
# - `_steady` solves for the fixed point at which every path ends, if there is one.
# - `_average` finds any other stationary law, as a time average along paths.

from switchlib.pdmp._modes import FixedPoint, fixed_points, modes
from switchlib.pdmp._simulate import simulate
from switchlib.pdmp._stationary import Currents, currents, stationary

__all__ = ["Currents", "FixedPoint", "currents", "fixed_points", "modes", "simulate", "stationary"]
