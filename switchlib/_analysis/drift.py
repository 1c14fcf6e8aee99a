"""The drift of one species: its average over the environment, its signs, and its roots.

Everything here scans the signs of the drift on a logarithmic grid, which costs the same whatever
the stiffness. `roots` narrows each change of sign down by Brent's method. `survey` scans whole
counts, to tell the exact solvers where to look. It can miss a feature narrower than its steps, so
each solver checks its own result.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from switchlib._numerics.constants import LAST_DIGITS, MAX_COUNT, ROUNDING, TINY
from switchlib._numerics.markov import generator_matrix, stationary_laws
from switchlib.model._network import DRIFT, NOISE, SLOPE
from switchlib.model._process import Process

#: Concentrations over 36 decades, with a hundred points in each.
GRID = np.append(0, np.geomspace(1e-18, 1e18, 3600))
#: Counts in steps of 5%: a stretch of upward drift narrower than that holds no mode against noise.
_SURVEYED = np.unique(np.append(0, np.geomspace(1, MAX_COUNT, 700)).astype(np.int64))
#: At a multiple root, Brent's method needs more iterations than SciPy allows by default.
_MAX_ITERATIONS = 5000
#: A survey reaches at most this many times the count at which the averaged drift last turns.
_REACH_FACTOR = 4
#: It may always reach this many counts further.
_REACH_MARGIN = 1000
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
    """The rates of the switches by (point, environment, channel), at `x` by (species, point).

    Any other channel has the rate zero, as does one whose rate is negative or undefined.
    """
    rates = process.usable_rates(process.network.rates, x, time)
    return rates.transpose(2, 0, 1) * process.switches


def between_environments(process: Process, rates: np.ndarray) -> np.ndarray:
    """Sum the `rates` of switches by (environment, channel) into those by (source, target)."""
    size = process.environment_count
    sums = np.zeros((size, size))
    np.add.at(sums, (np.arange(size)[:, None], process.targets), rates)
    return sums


def switching_rates_at(process: Process, x: ArrayLike) -> np.ndarray:
    """Rates between environments by (source, target), at one point."""
    (rates,) = switching_rates(process, np.reshape(x, (-1, 1)))
    return between_environments(process, rates)


def switching_generator(process: Process, x: ArrayLike, members: list[int]) -> np.ndarray:
    """The generator of the switching within a closed class of environments, at one point."""
    rates = switching_rates_at(process, x)
    return generator_matrix(rates[np.ix_(members, members)])


def coefficients_in(process: Process, members: Sequence[int], x: ArrayLike) -> np.ndarray:
    """The coefficients in some environments, by (coefficient, member, ...)."""
    return np.stack([process.coefficients(x, e) for e in members], axis=1)


def averaged_coefficients(
    process: Process, members: tuple[int, ...], occupancy: np.ndarray, x: ArrayLike
) -> np.ndarray:
    """`Coefficients` averaged over a closed class of environments, which have this `occupancy`."""
    return sum(occupancy[..., e] * process.coefficients(x, e) for e in members)  # type: ignore[return-value]


def _drift_signs(values: np.ndarray) -> np.ndarray:
    """The sign of the drift, from the `values` of the coefficients, or 0 if it is lost in rounding.

    The noise sums the same terms as the drift but without their signs, so it sets the scale.
    """
    drift = values[DRIFT]
    is_resolved = abs(drift) > LAST_DIGITS * abs(values[NOISE])
    return np.where(is_resolved, np.sign(drift), 0)


def signs_at(coefficients: Coefficients, x: ArrayLike) -> np.ndarray:
    """The sign of the drift at `x`, or 0 where it is lost in rounding."""
    return _drift_signs(coefficients(x))


def roots(coefficients: Coefficients, grid: np.ndarray = GRID) -> list[float]:
    """The zeros of a drift in ascending order, or none if it is zero everywhere.

    Two roots can hide between grid points, so the extrema that lie close to zero join the grid.
    Only a drift that turns twice between two points can then hide a root.
    """
    values = coefficients(grid)
    signs = _drift_signs(values)
    if not signs.any():
        return []
    found = []
    # A drift such as x ln x is undefined at zero but vanishes there, as the next point shows.
    first, second = values[DRIFT, :2]
    if first == 0 or (np.isnan(first) and abs(second) < ROUNDING):
        found.append(float(grid[0]))

    extrema = _shallow_extrema(coefficients, grid, values)
    if extrema:
        grid = np.union1d(grid, extrema)
        signs = signs_at(coefficients, grid)
    has_sign = signs != 0
    grid = grid[has_sign]
    for i in np.flatnonzero(np.diff(signs[has_sign])):
        found.append(_zero_of(coefficients, DRIFT, grid[i], grid[i + 1]))

    # At a double root the drift touches zero, and does not change sign.
    for x in extrema:
        is_new = not any(math.isclose(x, root, rel_tol=_DOUBLE_ROOT) for root in found)
        if is_new and signs_at(coefficients, x) == 0:
            found.append(x)
    return sorted(found)


def _shallow_extrema(
    coefficients: Coefficients, grid: np.ndarray, values: np.ndarray
) -> list[float]:
    """Where the drift heads for zero and turns back between two grid points."""
    slope_signs = np.sign(values[SLOPE])
    turns = slope_signs[:-1] * slope_signs[1:] < 0
    heading = values[DRIFT] * slope_signs  # negative on the way towards zero
    turns_back = turns & (heading[:-1] < 0) & (heading[1:] > 0)
    shallow = abs(values[DRIFT]) < abs(values[NOISE]) / 2
    cells = np.flatnonzero(turns_back & shallow[1:])[:_MAX_EXTREMA]
    return [_zero_of(coefficients, SLOPE, grid[i], grid[i + 1]) for i in cells]


def _zero_of(coefficients: Coefficients, row: int, low: float, high: float) -> float:
    """Where a coefficient changes sign between `low` and `high`, to its last digit or two."""
    from scipy.optimize import brentq  # slow to import

    def value(x: float) -> float:
        # Where a rate is undefined between the two signs, that place stands for the root.
        return np.nan_to_num(coefficients([x])[row].item())

    # A root may be far smaller than SciPy's absolute tolerance, so only the relative one may count.
    return brentq(value, low, high, xtol=TINY, maxiter=_MAX_ITERATIONS)


class Survey(NamedTuple):
    """What the signs of the drift say about a range of counts."""

    #: The last count that the drift pushes towards.
    reach: int
    #: The counts at which the drift, averaged over the environment, is stable.
    stable_counts: np.ndarray
    #: For each environment, whether counts above `reach` run off to infinity.
    escapes: np.ndarray
    #: Whether they can do so in a finite time.
    explodes: bool
    #: Whether the range and the valid rates go on for ever.
    endless: bool


class _Scan(NamedTuple):
    """The process of one species at counts across a range."""

    counts: np.ndarray
    rates: np.ndarray  # by (environment, count, channel)
    drifts: np.ndarray  # by (environment, count), and 0 where lost in rounding
    valid: np.ndarray  # the same: whether no rate is negative or undefined


def survey(process: Process, allowed: np.ndarray, time: float = 0.0) -> Survey:
    """Survey the counts between the two rows of `allowed`, with the rates as they are at `time`."""
    (low,), (high,) = allowed
    bursting = [channel.source for channel in process.network.hidden]
    process = process.with_mean_bursts()
    scan = _scan(process, allowed, time)
    # The process cannot pass a count at which no rate is valid, so it keeps to the first stretch.
    stretch = _first_stretch(scan.valid.max(axis=0))
    counts = scan.counts[stretch]
    drifts = scan.drifts[:, stretch]
    occupancy = stationary_laws(scan.rates[:, stretch].swapaxes(0, 1), process.targets)
    mean = np.einsum("pe,ep->p", occupancy, drifts)
    # Where the environments do not all connect there is no mean, so take the highest drift.
    mean = np.where(np.isfinite(mean), mean, drifts.max(axis=0))

    upward = drifts > 0
    mean_upward = mean > 0
    upward_just_below = np.append(True, mean_upward[:-1])
    stable = counts[upward_just_below & ~mean_upward]
    # Probability flux grows with the count only where the averaged drift is upward. Far beyond its
    # last turn, one environment's fixed point is left to the check on the tail.
    mean_turn = _last_turn(counts, mean_upward, low)
    last_turn = max(mean_turn, _last_turn(counts, upward, low))
    reach = min(last_turn, _REACH_FACTOR * mean_turn + _REACH_MARGIN)

    endless = bool(high == MAX_COUNT and counts[-1] >= _ENDLESS)
    still_rising = mean_upward[-1]
    if still_rising and not endless:  # probability piles up at the end
        reach = scan.counts[min(stretch.stop, len(scan.counts) - 1)]
        stable = np.append(stable, counts[-1])
    if len(stable) == 0:
        stable = counts[:1]
    escapes = upward[:, -1] & still_rising & endless
    return Survey(
        reach=int(reach),
        stable_counts=stable,
        escapes=np.append(escapes, escapes[bursting]),
        explodes=endless and bool(drifts[:, -1].max() > counts[-1] ** _EXPLOSIVE_POWER),
        endless=endless,
    )


def _first_stretch(mask: np.ndarray) -> slice:
    """The first run of true entries, or the first entry if none is true."""
    first = int(mask.argmax())
    length = int(np.append(mask[first:], False).argmin())
    return slice(first, first + max(length, 1))


def _last_turn(counts: np.ndarray, upward: np.ndarray, low: float) -> float:
    """The highest count at which `upward`, by (..., count), changes, or else `low`."""
    turns = upward[..., 1:] != upward[..., :-1]
    return np.where(turns, counts[1:], 0).max(initial=low)


def require_a_mode(process: Process, allowed: np.ndarray) -> None:
    """Refuse a range that one species is swept straight out of, unless that is by dying out."""
    if len(process.species) > 1:
        return
    (low,), _ = allowed
    scan = _scan(process.with_mean_bursts(), allowed)
    signs = set(np.sign(scan.drifts[scan.valid]))
    if signs == {1}:
        direction = "upward"
    elif signs == {-1} and low > process.network.max_reactants:
        direction = "downward"
    else:
        return
    raise ValueError(
        f"within holds no mode: the drift is {direction} all through it. It is a range of "
        "concentrations; sw.pdmp.modes lists the modes."
    )


def _scan(process: Process, allowed: np.ndarray, time: float = 0.0) -> _Scan:
    (low,), (high,) = allowed
    offsets = _SURVEYED[: _SURVEYED.searchsorted(high - low)]
    counts = np.append(low + offsets, high)
    rates, valid = process.propensities(counts[None], time)
    rates = rates.swapaxes(0, 1)
    net = rates @ process.stoichiometry
    gross = rates @ abs(process.stoichiometry)
    drifts = np.where(abs(net) > ROUNDING * gross, net, 0)
    # The copy is in row order, in which NumPy combines the environments far faster.
    return _Scan(counts, rates, drifts[..., 0], valid.T.copy())
