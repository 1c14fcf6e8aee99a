"""The drift of one species: its average over the environment, its signs, and its roots.

Everything here scans the signs of the drift on a logarithmic grid, which costs the same whatever
the stiffness. `roots` narrows each change of sign down to neighbouring floats.
`survey` scans whole counts, to tell the exact solvers where to look. It can miss a feature narrower
than its steps, so each solver checks its own result.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from switchlib._numerics.constants import LAST_DIGITS, MAX_COUNT, ROUNDING
from switchlib._numerics.markov import class_occupancy, generator_matrix, stationary_law
from switchlib.model._network import DRIFT, NOISE, SLOPE
from switchlib.model._process import Process

#: Concentrations over 36 decades, with a hundred points in each.
GRID = np.append(0, np.geomspace(1e-18, 1e18, 3600))
#: Counts in steps of 5%: a stretch of upward drift narrower than that holds no mode against noise.
_SURVEYED = np.unique(np.append(0, np.geomspace(1, MAX_COUNT, 700)).astype(np.int64))
#: Each pass of the search for a root narrows it 256-fold, in one NumPy call.
_FRACTIONS = np.linspace(0, 1, 257)
#: An oscillating drift has endless extrema; only the first are examined.
_MAX_EXTREMA = 200
#: Rounding can split a double root into two this far apart, relative to their size.
_DOUBLE_ROOT = 1e-4
#: Rates that are still valid at this count are taken to fail, further on, only by overflow.
_ENDLESS = 1e9
#: A drift above n to this power reaches infinity in a finite time. Any power above 1 would, and the
#: excess allows for a large constant.
_EXPLOSIVE_POWER = 1.3

#: The rows `DRIFT`, `SLOPE` and `NOISE` at some concentrations.
Coefficients = Callable[[ArrayLike], np.ndarray]


def switching_rates(process: Process, x: np.ndarray, time: ArrayLike = 0.0) -> np.ndarray:
    """Rates between environments by (point, source, target), at `x` by (species, point).

    A rate that is negative or undefined counts as zero.
    """
    return _between_environments(process, process.usable_rates(process.network.rates, x, time).mT)


def _between_environments(process: Process, rates: np.ndarray) -> np.ndarray:
    """Sum `rates` by (environment, point, channel) into those by (point, source, target)."""
    leads_to = np.eye(process.environment_count)[process.targets] * process.switches[..., None]
    return (rates @ leads_to).swapaxes(0, 1)


def switching_rates_at(process: Process, x: ArrayLike) -> np.ndarray:
    """Rates between environments by (source, target), at one point."""
    return switching_rates(process, np.reshape(x, (-1, 1)).astype(float))[0]


def switching_generator(process: Process, x: ArrayLike, members: list[int]) -> np.ndarray:
    """The generator of the switching within a closed class of environments, at one point."""
    return generator_matrix(switching_rates_at(process, x)[np.ix_(members, members)])


def averaged_coefficients(
    process: Process, members: tuple[int, ...], switching: np.ndarray, x: ArrayLike
) -> np.ndarray:
    """`Coefficients` averaged over a closed class of environments, at the `switching` rates."""
    occupancy = class_occupancy(switching, members)
    return sum(occupancy[..., e] * process.coefficients(x, e) for e in members)  # type: ignore[return-value]


def drift_signs(drift: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The sign, or 0 where the drift is lost beside the noise, which sums the same terms."""
    return np.where(abs(drift) > LAST_DIGITS * abs(noise), np.sign(drift), 0)


def signs_at(coefficients: Coefficients, x: ArrayLike) -> np.ndarray:
    return drift_signs(*coefficients(x)[[DRIFT, NOISE]])


def roots(coefficients: Coefficients, grid: np.ndarray = GRID) -> list[float]:
    """The zeros of a drift in ascending order, or none if it is zero everywhere.

    Two roots can hide between grid points, so the extrema that lie close to zero join the grid.
    Only a drift that turns twice between two points can then hide a root.
    """
    values = coefficients(grid)
    signs = drift_signs(values[DRIFT], values[NOISE])
    if not signs.any():
        return []
    first, second = values[DRIFT, :2]  # the drift x ln x is undefined at zero, but vanishes there
    found = [float(grid[0])] if first == 0 or (np.isnan(first) and abs(second) < ROUNDING) else []
    if extrema := _shallow_extrema(coefficients, grid, values):
        grid = np.union1d(grid, extrema)
        signs = signs_at(coefficients, grid)
    grid, signs = grid[signs != 0], signs[signs != 0]
    found += [
        _zero_of(coefficients, DRIFT, *grid[i : i + 2]) for i in np.flatnonzero(np.diff(signs))
    ]
    for x in extrema:
        is_new = not any(math.isclose(x, root, rel_tol=_DOUBLE_ROOT) for root in found)
        if is_new and signs_at(coefficients, x) == 0:
            found.append(x)
    return sorted(found)


def _shallow_extrema(
    coefficients: Coefficients, grid: np.ndarray, values: np.ndarray
) -> list[float]:
    """Where the drift heads for zero and turns back between two grid points."""
    heading = values[DRIFT] * np.sign(values[SLOPE])  # negative on the way towards zero
    turns = np.sign(values[SLOPE, :-1]) * np.sign(values[SLOPE, 1:]) < 0
    shallow = abs(values[DRIFT]) < abs(values[NOISE]) / 2
    cells = np.flatnonzero(turns & shallow[1:] & (heading[:-1] < 0) & (heading[1:] > 0))
    return [_zero_of(coefficients, SLOPE, *grid[i : i + 2]) for i in cells[:_MAX_EXTREMA]]


def _zero_of(coefficients: Coefficients, row: int, low: float, high: float) -> float:
    """Where a coefficient changes sign, in less time than scipy.optimize takes to import."""
    while True:
        x = low + (high - low) * _FRACTIONS
        x[-1] = high
        values = coefficients(x)[row]
        beyond = max(1, int(np.argmax(np.sign(values) != np.sign(values[0]))))
        no_narrower = (x[beyond - 1], x[beyond]) == (low, high) or x[beyond] == low
        if values[beyond] == 0 or no_narrower:
            return float(x[np.nanargmin(abs(values))])
        low, high = x[beyond - 1], x[beyond]


class Survey(NamedTuple):
    """What the signs of the drift say about a range of counts."""

    #: The last count that the drift pushes towards.
    reach: int
    #: The counts at which the drift, averaged over the environment, is stable.
    modes: np.ndarray
    #: For each environment, whether counts above `reach` run off to infinity.
    escapes: np.ndarray
    #: Whether they can do so in a finite time.
    explodes: bool
    #: Whether the range and the valid rates go on for ever.
    endless: bool


def survey(process: Process, allowed: np.ndarray, time: float = 0.0) -> Survey:
    """Survey the counts between the two rows of `allowed`, with the rates as they are at `time`."""
    counts, rates, drifts, valid = _sampled(process, allowed, time)
    # Only the first stretch of counts with valid rates is the process's.
    usable = valid.max(axis=0)
    first = int(usable.argmax())
    stop = first + max(int(np.append(usable[first:], False).argmin()), 1)
    beyond = counts[min(stop, len(counts) - 1)]
    counts, rates, drifts = counts[first:stop], rates[:, first:stop], drifts[:, first:stop]
    mean = np.einsum("pe,ep->p", stationary_law(_between_environments(process, rates)), drifts)
    # Where the environments do not all connect there is no mean, so fear the worst.
    upward = np.vstack([drifts, np.where(np.isfinite(mean), mean, drifts.max(axis=0))]) > 0
    # The count at which each drift last changes sign. The mean comes after the environments.
    turns = (counts[1:] * (upward[:, 1:] != upward[:, :-1])).max(axis=1, initial=allowed[0, 0])
    rising, modes = upward[:, -1], counts[np.append(True, upward[-1, :-1]) & ~upward[-1]]
    # Probability flux grows with the count only where the averaged drift is upward. Far beyond its
    # last turn, one environment's fixed point is left to the check on the tail.
    reach = min(turns.max(), 4 * turns[-1] + 1000)
    endless = bool(allowed[1, 0] == MAX_COUNT and counts[-1] >= _ENDLESS)
    if rising[-1] and not endless:  # probability piles up at the end
        reach, modes = beyond, np.append(modes, counts[-1])
    return Survey(
        reach=int(reach),
        modes=modes if len(modes) else counts[:1],
        escapes=rising[:-1] & (endless and rising[-1]),
        explodes=endless and bool(drifts[:, -1].max() > counts[-1] ** _EXPLOSIVE_POWER),
        endless=endless,
    )


def require_a_mode(process: Process, allowed: np.ndarray) -> None:
    """Refuse a range that one species is swept straight out of, unless that is by dying out."""
    if len(process.species) > 1:
        return
    _, _, drifts, valid = _sampled(process, allowed)
    signs = set(np.sign(drifts[valid]))
    if signs == {1} or (signs == {-1} and allowed[0, 0] > process.network.max_reactants):
        raise ValueError(
            f"within holds no mode: the drift is {'upward' if 1 in signs else 'downward'} all "
            "through it. It is a range of concentrations; sw.pdmp.modes lists the modes."
        )


def _sampled(process: Process, allowed: np.ndarray, time: float = 0.0) -> tuple[np.ndarray, ...]:
    """Counts across a range; and by (environment, count) the rates, the drift and their validity.

    A drift that is lost in rounding is 0.
    """
    low, high = allowed[:, 0]
    counts = np.append(low + _SURVEYED[: _SURVEYED.searchsorted(high - low)], high)
    rates, valid = (both.swapaxes(0, 1) for both in process.propensities(counts[None], time))
    net, gross = rates @ process.stoichiometry, rates @ abs(process.stoichiometry)
    return counts, rates, (net * (abs(net) > ROUNDING * gross))[..., 0], valid.copy()
