"""The linear noise about a flow that ends at one fixed point.

About an isolated point the covariance solves the Lyapunov equation JΣ + ΣJᵀ + W = 0, with one such
equation for each environment, coupled by the switching. No path is needed, so stiffness costs
nothing. On a line of fixed points nothing damps a displacement along the line, and the noise that
was gathered on the way stays. There dΣ/dt = JΣ + ΣJᵀ + W is integrated from the start, by a stiff
method. Both work in the coordinates of `pdmp._steady.newton`, without conserved totals.
"""

import warnings

import numpy as np

from switchlib._analysis.drift import switching_generator
from switchlib._numerics.constants import ROUNDING
from switchlib.distribution._joint import Cloud
from switchlib.model._process import Process
from switchlib.pdmp._average.diagnostics import RELAXATIONS
from switchlib.pdmp._modes import WHAT_WORKS
from switchlib.pdmp._paths.ensemble import FLOW_TOLERANCE, same_reactions
from switchlib.pdmp._steady.flow import MAX_STIFF_STEPS, Flow
from switchlib.pdmp._steady.newton import (
    MAX_MOMENTS,
    Linearisation,
    gradients_at,
    lyapunov_operator,
)
from switchlib.pdmp._steady.steady_state import SteadyState

#: Σ has converged if doubling the time changes it by less than this share of its largest entry.
_CONVERGED_COVARIANCE = 1e-4


def steady_cloud(process: Process, steady: SteadyState) -> Cloud:
    """A Gaussian for each environment, whose covariance is that given the environment."""
    members = steady.environments
    sigma = _stationary(process, steady) if steady.isolated else _gathered(process, steady)
    size = len(steady.x)
    sigmas = np.broadcast_to(sigma, (len(members), size, size))
    covariances = (sigmas + sigmas.mT) / (2 * process.omega)  # symmetric in spite of rounding
    points = np.tile(steady.x, (len(members), 1))
    return Cloud(points, np.array(members), steady.occupancy[members], covariances)


def _stationary(process: Process, steady: SteadyState) -> np.ndarray:
    """Σ about an isolated point: one for all environments, or one for each if they differ."""
    members = steady.environments
    if same_reactions(process, members):
        members = members[:1]
    local = Linearisation(process, steady.x, members)
    if len(members) == 1 and local.jacobian.size > MAX_MOMENTS / 4:
        sigma = _large_lyapunov(local.jacobian[0], local.noise[0])
    else:  # all the entries are solved for together, which keeps each row at its own scale
        occupancy = steady.occupancy[members, None, None]
        generator = switching_generator(process, steady.x, members)
        sigma = local.second_moments(generator, occupancy * local.noise) / occupancy
    return local.to_x @ sigma @ local.to_x.T


def _large_lyapunov(jacobian: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The solution of JΣ + ΣJᵀ + W = 0, for many species."""
    from scipy.linalg import solve_continuous_lyapunov  # slow to import

    sigma = np.zeros_like(noise)
    for _ in range(3):  # each pass corrects the rounding of the last
        residual = jacobian @ sigma + sigma @ jacobian.T + noise
        sigma -= solve_continuous_lyapunov(jacobian, residual)
    return sigma


def _gathered(process: Process, steady: SteadyState) -> np.ndarray:
    """Σ at the end of the path from the start, where dΣ/dt = JΣ + ΣJᵀ + W and Σ(0) = 0.

    The state holds x, and then all the entries of Σ.
    """
    from scipy.integrate import odeint  # slow to import
    from scipy.linalg import block_diag

    flow = Flow(process, steady.start, steady.environments[0])
    local = flow.linearised(steady.x)
    size = len(steady.x)
    moves = local.moves[0]
    to_x = local.to_x
    no_noise = np.zeros_like(local.noise[0])

    def unpack(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return state[:size], state[size:].reshape(no_noise.shape)

    def jacobian_at(x: np.ndarray) -> np.ndarray:
        return moves @ gradients_at(process, x, flow.environment) @ to_x

    def velocity(state: np.ndarray, _time: float) -> np.ndarray:
        x, sigma = unpack(state)
        spreading = jacobian_at(x) @ sigma
        noise = moves * flow.rates(x) @ moves.T
        return np.append(flow.drift(x), spreading + spreading.T + noise)

    def stiff_part(state: np.ndarray, _time: float) -> np.ndarray:
        """The Jacobian of `velocity`, without the effect of x on Σ, which adds no stiffness."""
        x, _ = unpack(state)
        return block_diag(flow.jacobian(x), lyapunov_operator(jacobian_at(x)))

    slowest_rate = abs(local.spectrum.eigenvalues.real).min(initial=np.inf)
    end = steady.time + RELAXATIONS / slowest_rate
    if end == 0:  # the flow starts at rest and has no time scale, so any time will do
        end = 1.0
    smallest_amount = steady.start[steady.start > 0].min(initial=1)
    with warnings.catch_warnings(action="ignore"):  # the report tells of any failure
        (_, at_end, at_twice), report = odeint(
            velocity,
            np.append(steady.start, no_noise),
            [0, end, 2 * end],
            Dfun=stiff_part,
            rtol=FLOW_TOLERANCE,
            atol=ROUNDING * smallest_amount,
            mxstep=MAX_STIFF_STEPS,
            full_output=True,
        )
    if report["tcur"][-1] >= 2 * end:  # the integration arrived
        _, earlier = unpack(at_end)
        _, sigma = unpack(at_twice)
        allowed = _CONVERGED_COVARIANCE * abs(sigma).max(initial=0)
        if (abs(sigma - earlier) <= allowed).all():
            return to_x @ sigma @ to_x.T
    raise ValueError(
        "The theory does not apply: the flow has a line of fixed points, or another direction "
        f"in which it does not damp the linear noise. {WHAT_WORKS}"
    )
