"""Convergence diagnostics from the rates: what a stage of the burn-in is too short to have seen.

Chains pass R-hat when they have forgotten their start, but also when something slow has not yet
moved in any of them. The states cannot tell the two apart; the rates can. A stage must outlast the
slowest relaxation time (the inverse spectral gap) of the flow's Jacobian and of the environment's
chain, both averaged along the paths. These tests are our own.
"""

import numpy as np

from switchlib._analysis.drift import switching_rates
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
#: Each chain must switch this often on average, unless it can expect fewer than `_NEVER` switches.
_MIN_SWITCHES, _NEVER = 4, 1e-12
#: A drift is steady if it keeps this share of its pace from each quarter of a stage to the next.
_STEADY_PACE = 0.7
#: A growth rate is positive if it is this share of the terms that it sums.
_CLEARLY = 1e-6


def slow_relaxation(
    process: Process,
    x: np.ndarray,
    environments: np.ndarray,
    times: np.ndarray,
    length: float,
    switches: int,
) -> str:
    """In words, what a stage of this `length` has missed, or "" if nothing.

    `x` is by (chain, snapshot, species), and the `environments` and `times` by (chain, snapshot).
    """
    points, where, when = x.reshape(-1, x.shape[2]).T, environments.ravel(), times.ravel()
    switching = _mean_switching_rates(process, points, where, when)
    may_switch = switching[np.unique(where)].max() * length > _NEVER
    if may_switch and switches < _MIN_SWITCHES * len(x):
        return "the environment has hardly switched"
    if (rate := _slowest_switching(switching, where)) * length < RELAXATIONS:
        return (
            f"the environment relaxes at the rate {rate:.2g}, far slower than the fastest process"
        )
    if (rate := _slowest_reaction(process, points, where, when)) * length < RELAXATIONS:
        return (
            f"a slow variable relaxes at the rate {rate:.2g}, far slower than the fastest process"
        )
    return ""


def slow_drift(process: Process, x: np.ndarray, resolution: np.ndarray) -> str:
    """The same, for a species that drifts steadily by less than the `resolution`."""
    quarters = x.reshape(len(x), 4, -1, x.shape[2]).mean(axis=(0, 2))
    pace = np.diff(quarters, axis=0) * np.sign(quarters[-1] - quarters[0])
    moves = pace[0] > RESOLUTION * quarters[0]
    steady = moves & (pace[1:] > _STEADY_PACE * pace[:-1]).all(axis=0)
    creeps = steady & (pace.sum(axis=0) < resolution)
    return f"{process.species[int(np.argmax(creeps))]} is still drifting" if creeps.any() else ""


def invasion(
    process: Process, x: np.ndarray, environments: np.ndarray, times: np.ndarray, faint: np.ndarray
) -> str:
    """The same, for `faint` species that grow on average, as an epidemic does in its trough."""
    if not faint.any() or growth_rate(process, x, environments, times, faint) <= 0:
        return ""
    return f"{process.species[int(np.argmax(faint))]} has all but died out, and would grow again"


def growth_rate(
    process: Process, x: np.ndarray, environments: np.ndarray, times: np.ndarray, faint: np.ndarray
) -> float:
    """The mean rate at which a trace of the `faint` species would grow. It may be negative."""
    points = x.reshape(-1, x.shape[-1]).T
    stoichiometry, gradients = _mean_gradients(process, points, environments.ravel(), times.ravel())
    growth = stoichiometry[faint] @ gradients[:, faint]
    gross = abs(stoichiometry[faint]) @ abs(gradients[:, faint])
    rate = np.linalg.eigvals(growth).real.max()
    return rate if abs(rate) > _CLEARLY * gross.max() else 0.0


def slow_spiral(process: Process, x: np.ndarray, environment: int, length: float) -> str:
    """The same, for a flow without switching that turns fast about a point and nears it slowly."""
    centre = x.mean(axis=(0, 1))
    flow = Flow(process, centre, environment)
    if (root := flow.root_near(centre)) is None:
        return ""
    eigenvalues = flow.linearised(root).eigenvalues
    damping = abs(eigenvalues.real)
    rate = damping[damping > DAMPED * abs(eigenvalues)].min(initial=np.inf)
    if rate * length < RELAXATIONS:
        return f"the size of the oscillation changes at the rate {rate:.2g}, too slowly to follow"
    return ""


def _mean_switching_rates(
    process: Process, points: np.ndarray, where: np.ndarray, when: np.ndarray
) -> np.ndarray:
    """The rates out of each environment, averaged over its visits, or over all if it has none."""
    switching = switching_rates(process, points, when)
    visits = where[:, None] == np.arange(process.environment_count)
    visits |= ~visits.any(axis=0)
    return (switching * visits[..., None]).sum(axis=0) / visits.sum(axis=0)[:, None]


def _slowest_switching(switching: np.ndarray, where: np.ndarray) -> float:
    """The slowest relaxation among the environments that can be reached."""
    switching = np.where(switching > _NEVER * _NEVER * switching.max(), switching, 0)
    reached = reachable(switching, np.unique(where))
    switching = switching[np.ix_(reached, reached)]
    rates = np.sort(abs(np.linalg.eigvals(generator_matrix(switching))))
    return rates[len(closed_classes(switching)) :].min(initial=np.inf)  # each class gives a zero


def _slowest_reaction(
    process: Process, points: np.ndarray, where: np.ndarray, when: np.ndarray
) -> float:
    """The smallest eigenvalue of the mean Jacobian, in size, that is not zero."""
    stoichiometry, gradients = _mean_gradients(process, points, where, when)
    coordinates = Coordinates(stoichiometry, abs(gradients).max(axis=1))
    moves, to_x = coordinates.moves(stoichiometry), coordinates.to_x
    spectrum = Spectrum(moves @ gradients @ to_x, abs(moves) @ abs(gradients) @ abs(to_x))
    return abs(spectrum.eigenvalues).min(initial=np.inf)


def _mean_gradients(
    process: Process, points: np.ndarray, where: np.ndarray, when: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The two factors of the mean Jacobian, by (species, channel) and by (channel, species)."""
    visited = np.unique(where)
    sums = [gradients_at(process, points[:, where == e], e, when[where == e]) for e in visited]
    return np.hstack([stoichiometry_in(process, e) for e in visited]), np.vstack(sums) / len(where)
