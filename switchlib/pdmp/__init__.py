"""The limit Ω → ∞: a piecewise-deterministic Markov process (PDMP).

Between random switches of the environment σ, the concentrations follow the flow φ′ = v_σ(φ).

- `_density` is the paper's closed form of the stationary law, on one of the `_modes`.
- `_paths` integrates the flow between switches, for any model.
- `_steady` solves a flow that ends at one fixed point, and `_average` averages any other in time.
"""

from switchlib.pdmp._modes import FixedPoint, fixed_points, modes
from switchlib.pdmp._simulate import simulate
from switchlib.pdmp._stationary import Currents, currents, stationary

__all__ = ["Currents", "FixedPoint", "currents", "fixed_points", "modes", "simulate", "stationary"]
