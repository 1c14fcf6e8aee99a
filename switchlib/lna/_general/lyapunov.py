"""The linear noise about a flow that ends at one fixed point.

About an isolated point the covariance solves the Lyapunov equation JΣ + ΣJᵀ + W = 0, with one such
equation for each environment, coupled by the switching. No path is needed, so stiffness costs
nothing. On a line of fixed points nothing damps a displacement along the line, and the noise that
was gathered on the way stays. There Σ′ = JΣ + ΣJᵀ + W is integrated from the start, by a stiff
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
from switchlib.pdmp._steady.newton import MAX_MOMENTS, Linearisation, gradients_at
from switchlib.pdmp._steady.steady_state import SteadyState

#: Σ has converged if it changes by less than this share of its largest entry in as long again.
_CONVERGED_COVARIANCE = 1e-4


def steady_cloud(process: Process, steady: SteadyState) -> Cloud:
    """A Gaussian for each environment, whose covariance is that given the environment."""
    members = steady.environments
    sigma = _stationary(process, steady) if steady.isolated else _gathered(process, steady)
    covariances = np.broadcast_to(sigma, (len(members), *sigma.shape[-2:]))
    covariances = (covariances + covariances.mT) / (2 * process.omega)
    points = np.tile(steady.x, (len(members), 1))
    return Cloud(points, np.array(members), steady.occupancy[members], covariances)


def _stationary(process: Process, steady: SteadyState) -> np.ndarray:
    """Σ about an isolated point: one for all environments, or one for each if they differ."""
    members = steady.environments
    if same_reactions(process, members):
        local = Linearisation(process, steady.x, members[:1])
        sigma = _lyapunov(local)
    else:
        local = Linearisation(process, steady.x, members)
        occupancy = steady.occupancy[members, None, None]
        generator = switching_generator(process, steady.x, members)
        sigma = local.second_moments(generator, occupancy * local.noise) / occupancy
    return local.coordinates.to_x @ sigma @ local.coordinates.to_x.T


def _lyapunov(local: Linearisation) -> np.ndarray:
    from scipy.linalg import solve_continuous_lyapunov

    jacobian, noise = local.jacobian[0], local.noise[0]
    if jacobian.size <= MAX_MOMENTS / 4:  # small enough to solve with each row at its own scale
        return local.second_moments(np.zeros((1, 1)), local.noise)
    sigma = np.zeros_like(noise)
    for _ in range(3):  # each pass corrects the rounding of the last
        sigma -= solve_continuous_lyapunov(jacobian, jacobian @ sigma + sigma @ jacobian.T + noise)
    return sigma


def _gathered(process: Process, steady: SteadyState) -> np.ndarray:
    """Σ at the end of the path from the start."""
    from scipy.integrate import odeint
    from scipy.linalg import block_diag

    flow = Flow(process, steady.start, steady.environments[0])
    local, species = flow.linearised(steady.x), len(steady.x)
    moves, to_x = local.moves[0], local.coordinates.to_x
    unit = np.eye(len(moves))

    def jacobian_at(x: np.ndarray) -> np.ndarray:
        return moves @ gradients_at(process, x, flow.environment) @ to_x

    def velocity(state: np.ndarray, _: float) -> np.ndarray:
        x, sigma = state[:species], state[species:].reshape(unit.shape)
        spreading = jacobian_at(x) @ sigma
        noise = moves * flow.rates(x) @ moves.T
        return np.append(flow.drift(x), spreading + spreading.T + noise)

    def stiff_part(state: np.ndarray, _: float) -> np.ndarray:
        jacobian = jacobian_at(state[:species])
        on_sigma = np.kron(jacobian, unit) + np.kron(unit, jacobian)
        return block_diag(flow.jacobian(state[:species]), on_sigma)

    slowest = abs(local.eigenvalues.real).min(initial=np.inf)
    end = (steady.time + RELAXATIONS / slowest) or 1.0
    smallest = steady.start[steady.start > 0].min(initial=1)
    with warnings.catch_warnings(action="ignore"):  # the report tells of any failure
        states, report = odeint(
            velocity,
            np.append(steady.start, 0 * unit),
            [0, end, 2 * end],
            Dfun=stiff_part,
            rtol=FLOW_TOLERANCE,
            atol=ROUNDING * smallest,
            mxstep=MAX_STIFF_STEPS,
            full_output=True,
        )
    first, second = states[1:, species:].reshape(2, *unit.shape)
    arrived = report["tcur"][-1] >= 2 * end
    if not (
        arrived
        and (abs(second - first) <= _CONVERGED_COVARIANCE * abs(second).max(initial=0)).all()
    ):
        raise ValueError(
            "The theory does not apply: the flow has a line of fixed points, or another direction "
            f"in which it does not damp the linear noise. {WHAT_WORKS}"
        )
    return to_x @ second @ to_x.T
