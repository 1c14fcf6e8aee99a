"""The steady state: the one stable fixed point at which all the paths end, if there is one.

A `Flow` finds the root that one environment reaches from one start. That is the stationary law if
every start and every environment lead to the same root, and switching cannot shake the path loose
from it. Several roots are an error. Anything else is left to `_average`.
"""

from typing import NamedTuple

import numpy as np

from switchlib._analysis.drift import switching_generator, switching_rates_at
from switchlib._numerics.constants import ALMOST_ZERO
from switchlib._numerics.markov import class_occupancy, closed_classes
from switchlib.model._arguments import Request
from switchlib.model._process import Process
from switchlib.pdmp._modes import CHOOSE, WHAT_WORKS
from switchlib.pdmp._paths.ensemble import (
    Effort,
    PathEnsemble,
    Starts,
    representatives,
    same_reactions,
)
from switchlib.pdmp._paths.equations import flow_equations
from switchlib.pdmp._paths.integrator import describe_points
from switchlib.pdmp._steady.flow import Flow, same_point
from switchlib.pdmp._steady.newton import MAX_MOMENTS, Linearisation, active_channels

#: Steps in which switching may carry the paths away from a point that seems to hold them.
_TRIAL_STEPS = 3e5


class SteadyState(NamedTuple):
    """A point that is a root of the drift in every environment that the path visits."""

    x: np.ndarray
    occupancy: np.ndarray  # by environment, of the whole model
    start: np.ndarray
    time: float  # at which the flow from there had arrived
    isolated: bool  # if not, the point lies on a line of others

    @property
    def environments(self) -> list[int]:
        return np.flatnonzero(self.occupancy).tolist()


def find_steady_state(request: Request, starts: Starts) -> SteadyState | None:
    """The one stable point at which all the paths end, or None if they may keep moving."""
    process = request.process
    if process.time_dependent:
        return None
    steady = _common_steady_state(request, starts.x, starts.reachable)
    if steady is None or same_reactions(process, starts.reachable):
        return steady
    # Each environment alone leads there. See that some switching does not lead elsewhere.
    trial = PathEnsemble(request, starts, flow_equations, Effort())
    trial.wander(_TRIAL_STEPS)
    later = _common_steady_state(request, trial.states, starts.reachable)
    if later is None or not same_point(steady.x, later.x):
        return None
    return steady


def _common_steady_state(
    request: Request, x: np.ndarray, environments: list[int]
) -> SteadyState | None:
    """The point that all these starts lead to. It is an error if they lead to several."""
    found: list[SteadyState] = []
    for start in representatives(x):
        steady = _steady_state_from(request.process, start, environments)
        if steady is None:
            return None
        if not any(same_point(steady.x, other.x) for other in found):
            found.append(steady)
    inside = [steady for steady in found if request.allows(steady.x)]
    if len(inside) == 1:
        return inside[0]
    ends = describe_points(request.process, [steady.x for steady in inside or found])
    if not inside:
        raise ValueError(f"within={request.within} holds no whole mode. The flow rests at {ends}.")
    if not all(steady.isolated for steady in inside):
        raise ValueError(
            "There is no unique stationary law: the flow has a line of fixed points, so where it "
            "ends depends on where it starts. Give the amounts to start from, with x0={...}."
        )
    raise ValueError(
        f"There is no unique stationary law: the flow has several modes, at {ends}. {CHOOSE} "
        f"{WHAT_WORKS}"
    )


def _steady_state_from(
    process: Process, start: np.ndarray, environments: list[int]
) -> SteadyState | None:
    """The stable point to which each of these environments would carry `start`, if they agree.

    Where the environments differ, switching could shake the path loose from a point that each of
    them holds. So the second moments of small displacements must decay as well.
    """
    if same_reactions(process, environments):
        return _steady_state_of_first(process, start, environments)
    try:
        steady = _steady_state_of_first(process, start, environments)
        if steady is None or not steady.isolated:
            return None
        for environment in environments[1:]:
            if not Flow(process, start, environment).leads_to(steady.x):
                return None
    except ValueError:  # one environment alone runs into trouble, which switching may avert
        return None
    return steady if _holds_under_switching(process, steady) else None


def _steady_state_of_first(
    process: Process, start: np.ndarray, environments: list[int]
) -> SteadyState | None:
    """Where the first environment carries `start`, with the occupancy that the rates give there."""
    arrival = Flow(process, start, environments[0]).steady_state()
    if arrival is None:
        return None
    switching = switching_rates_at(process, arrival.x)
    classes = [members for members in closed_classes(switching) if members[0] in environments]
    if len(classes) > 1:  # switching stops, in an environment that depends on the path
        return None
    [members] = classes
    x = np.maximum(arrival.x, ALMOST_ZERO)[:, None]
    for environment in members:
        process.require_valid_rates(x, environment)
    occupancy = class_occupancy(switching, members)
    return SteadyState(arrival.x, occupancy, start, arrival.time, arrival.isolated)


def _holds_under_switching(process: Process, steady: SteadyState) -> bool:
    """Whether the second moments of a small displacement decay.

    They do if steady kicks in every direction give them a stationary value that is positive
    definite, which is what Cholesky's factorisation tests.
    """
    members = steady.environments
    active = active_channels(process, steady.start, members)
    local = Linearisation(process, steady.x, members, active)
    if local.jacobian.size > MAX_MOMENTS:
        return False
    generator = switching_generator(process, steady.x, members)
    kicks = np.broadcast_to(np.eye(local.to_x.shape[1]), local.jacobian.shape)
    try:
        np.linalg.cholesky(local.second_moments(generator, kicks))
    except np.linalg.LinAlgError:
        return False
    return True
