"""Convergence diagnostics from the rates: what a stage of the burn-in is too short to have seen.

Chains pass R-hat when they have forgotten their start, but also when something slow has not yet
moved in any of them. The states cannot tell the two apart; the rates can. A stage must outlast the
slowest relaxation time (the inverse spectral gap) of the flow's Jacobian and of the environment's
chain, both averaged along the paths. These tests are our own.

Each diagnostic says in words what a stage has missed, or returns "" if it has missed nothing. It
takes the `Visits` of the stage, or its concentrations `x` by (chain, snapshot, species).
"""

from typing import NamedTuple

import numpy as np

from switchlib._analysis.drift import between_environments, switching_rates
from switchlib._numerics.constants import RESOLUTION
from switchlib._numerics.markov import closed_classes, generator_matrix, reachable
from switchlib.model._process import Process
from switchlib.pdmp._steady.flow import Flow
from switchlib.pdmp._steady.newton import (
    DAMPED,
    Coordinates,
    Spectrum,
    gradients_at,
    stoichiometry_in,
)

#: A stage must last this many relaxation times, which leaves 1e-7 of a transient.
RELAXATIONS = 16
#: Each chain must switch this often in a stage, on average.
_MIN_SWITCHES = 4
#: A chain that can expect fewer switches than this in a stage is taken never to switch.
_NEVER = 1e-12
#: A drift is steady if it keeps this share of its pace from each quarter of a stage to the next.
_STEADY_PACE = 0.7
#: A growth rate is positive if it is this share of the terms that it sums.
_CLEARLY = 1e-6


class Visits(NamedTuple):
    """The snapshots of all the chains, in one row."""

    points: np.ndarray  # by (species, snapshot)
    environments: np.ndarray
    times: np.ndarray


def slow_relaxation(process: Process, visits: Visits, length: float, switches: float) -> str:
    """Objects if the environment or a reaction needs more than a stage of this `length`.

    `switches` is the mean number that a chain has made in it.
    """
    visited = np.unique(visits.environments)
    switching = _mean_switching_rates(process, visits)
    may_switch = switching[visited].max() * length > _NEVER
    if may_switch and switches < _MIN_SWITCHES:
        return "the environment has hardly switched"
    too_slow = "{} relaxes at the rate {:.2g}, far slower than the fastest process"
    rate = _slowest_switching(switching, visited)
    if rate * length < RELAXATIONS:
        return too_slow.format("the environment", rate)
    rate = _slowest_reaction(process, visits)
    if rate * length < RELAXATIONS:
        return too_slow.format("a slow variable", rate)
    return ""


def slow_drift(process: Process, x: np.ndarray, resolution: np.ndarray) -> str:
    """Objects if a species drifts steadily, by less than the `resolution` that R-hat can see."""
    chains, _, species = x.shape
    quarters = x.reshape(chains, 4, -1, species).mean(axis=(0, 2))
    direction = np.sign(quarters[-1] - quarters[0])
    pace = np.diff(quarters, axis=0) * direction
    moves = pace[0] > RESOLUTION * quarters[0]
    keeps_pace = (pace[1:] > _STEADY_PACE * pace[:-1]).all(axis=0)
    creeps = moves & keeps_pace & (pace.sum(axis=0) < resolution)
    if creeps.any():
        return f"{process.species[np.argmax(creeps)]} is still drifting"
    return ""


def invasion(process: Process, visits: Visits, faint: np.ndarray) -> str:
    """Objects if the `faint` species grow on average, as an epidemic does in its trough."""
    if not faint.any() or growth_rate(process, visits, faint) <= 0:
        return ""
    return f"{process.species[np.argmax(faint)]} has all but died out, and would grow again"


def growth_rate(process: Process, visits: Visits, faint: np.ndarray) -> float:
    """The mean rate at which a trace of the `faint` species would grow. It may be negative.

    It is the largest real part of an eigenvalue of their block of the mean Jacobian.
    """
    stoichiometry, gradients = _mean_jacobian_factors(process, visits)
    jacobian = stoichiometry[faint] @ gradients[:, faint]
    gross = abs(stoichiometry[faint]) @ abs(gradients[:, faint])
    rate = np.linalg.eigvals(jacobian).real.max()
    return rate if abs(rate) > _CLEARLY * gross.max() else 0.0


def slow_spiral(process: Process, x: np.ndarray, environment: int, length: float) -> str:
    """Objects if a flow without switching turns fast about a point, and nears it slowly."""
    centre = x.mean(axis=(0, 1))
    flow = Flow(process, centre, environment)
    root = flow.root_near(centre)
    if root is None:
        return ""
    eigenvalues = flow.linearised(root).spectrum.eigenvalues
    damping = abs(eigenvalues.real)
    rate = damping[damping > DAMPED * abs(eigenvalues)].min(initial=np.inf)
    if rate * length < RELAXATIONS:
        return f"the size of the oscillation changes at the rate {rate:.2g}, too slowly to follow"
    return ""


def _mean_switching_rates(process: Process, visits: Visits) -> np.ndarray:
    """The rates out of each environment, averaged over its visits, or over all if it has none."""
    switching = switching_rates(process, visits.points, visits.times)
    weights = visits.environments[:, None] == np.arange(process.environment_count)
    weights |= ~weights.any(axis=0)
    means = (switching * weights[..., None]).sum(axis=0) / weights.sum(axis=0)[:, None]
    return between_environments(process, means)


def _slowest_switching(switching: np.ndarray, visited: np.ndarray) -> float:
    """The slowest relaxation among the environments that can be reached from those `visited`."""
    is_possible = switching > _NEVER * _NEVER * switching.max()
    switching = np.where(is_possible, switching, 0)
    reached = reachable(switching, visited)
    switching = switching[np.ix_(reached, reached)]
    rates = np.sort(abs(np.linalg.eigvals(generator_matrix(switching))))
    zeros = len(closed_classes(switching))  # each class gives one eigenvalue of zero
    return rates[zeros:].min(initial=np.inf)


def _slowest_reaction(process: Process, visits: Visits) -> float:
    """The smallest eigenvalue of the mean Jacobian, in size, that is not zero."""
    stoichiometry, gradients = _mean_jacobian_factors(process, visits)
    coordinates = Coordinates(stoichiometry, speeds=abs(gradients).max(axis=1))
    spectrum = Spectrum(coordinates.moves(stoichiometry), gradients, coordinates.to_x)
    return abs(spectrum.eigenvalues).min(initial=np.inf)


def _mean_jacobian_factors(process: Process, visits: Visits) -> tuple[np.ndarray, np.ndarray]:
    """S by (species, channel) and ∂r/∂x by (channel, species), whose product is the mean Jacobian.

    The channels of all the visited environments lie side by side, each weighted by its visits.
    """
    stoichiometries = []
    gradients = []
    for environment in np.unique(visits.environments):
        is_in = visits.environments == environment
        stoichiometries.append(stoichiometry_in(process, environment))
        gradients.append(
            gradients_at(process, visits.points[:, is_in], environment, visits.times[is_in])
        )
    return np.hstack(stoichiometries), np.vstack(gradients) / len(visits.times)
