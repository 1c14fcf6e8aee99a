"""How far a law is from the true stationary one, without solving the master equation.

The true law makes the mean of every function ψ stand still: ⟨Lψ⟩ = 0, where L generates the true
jumps. For ψ we take a few dozen smooth steps in each environment. Unlike powers, they feel a peak
or a threshold wherever it lies. We multiply the theory's law by the combination of them that meets
these equations, and see how far that moves each marginal. This is Galerkin's method, and its cost
does not depend on Ω.

The averages are sums over a grid for one species, and otherwise over points drawn from the theory's
Gaussians. The phase of a period is two more coordinates, its cosine and its sine. The sizes below
were chosen on the models of `tests/benchmarks/accuracy.py`.
"""

import math
from typing import NamedTuple

import numpy as np
import sympy

from switchlib._analysis.conservation import basis
from switchlib._common import LAST_DIGITS, RESOLUTION, TINY
from switchlib.distribution import Distribution
from switchlib.distribution._joint import Cloud
from switchlib.distribution._marginals import Components, masses_between, merge
from switchlib.model._arguments import Request
from switchlib.model._process import Process
from switchlib.pdmp._steady.newton import Coordinates

#: The cells of a species' grid, and the fewest points drawn in each environment.
_CELLS, _DRAWS = 160, 4096
#: The steps for one species alone, for each of several, and in any other direction.
_STEPS_ALONE, _STEPS_EACH, _STEPS_ACROSS = 24, 16, 6
#: A large model has fewer, down to four, to keep near this many unknowns.
_UNKNOWNS = 400
#: A combination of steps with less than this share of their squared norm is not resolved.
_UNRESOLVED_ON_GRID, _UNRESOLVED_IN_DRAWS = 1e-11, 1e-8
#: Where the theory has no probability the truth may have some, so this much is lent to it.
_FLOOR = 1e-9
#: For the same reason, points are drawn this much wider, and with this variance in counts at least.
_WIDER, _MIN_VARIANCE = 1.4, 0.1
#: A grid spans the quantiles of these standard scores, which leave out two in a million.
_SCORES = np.linspace(-4.75, 4.75, 39)
_LEVELS = np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in _SCORES])


class Correction(NamedTuple):
    """One species' law on a grid of counts, before and after it is corrected."""

    counts: np.ndarray
    before: np.ndarray
    after: np.ndarray

    @property
    def distance(self) -> float:
        return min(abs(self.after - self.before).sum() / 2, 1)


class _Grid(NamedTuple):
    """The middles of cells of whole counts, their masses by (environment, cell), and some knots."""

    counts: np.ndarray
    masses: np.ndarray
    knots: np.ndarray


class _Sample(NamedTuple):
    """Weighted points in one environment, by (coordinate, point), and their times."""

    points: np.ndarray
    weights: np.ndarray
    times: np.ndarray | float = 0.0


def corrections(request: Request, law: Distribution, cloud: Cloud | None) -> list[Correction]:
    """For each species of a `law` made of Gaussians, which the `cloud` joins if it has several."""
    process, size, count = request.process, len(law.species), request.process.environment_count
    alone = size == 1 and request.period is None
    knots = max(min(_STEPS_ALONE if alone else _STEPS_EACH, _UNKNOWNS // size // count), 4)
    grids = [_grid(process, law.marginal(name)._components, knots) for name in law.species]
    if alone:
        samples = [_Sample(grids[0].counts[None], masses) for masses in grids[0].masses]
        across, unresolved = [], _UNRESOLVED_ON_GRID
    else:
        draws = max(_DRAWS, 16 * knots * size)
        samples = [_drawn(request, cloud, environment, draws) for environment in range(count)]
        across = _steps_across(process, samples, min(_STEPS_ACROSS, knots // 2))
        unresolved = _UNRESOLVED_IN_DRAWS
    axes = np.eye(size, len(samples[0].points))
    along = [_steps_at(axis, grid.knots) for axis, grid in zip(axes, grids, strict=True)]
    means = _corrected_means(request, np.vstack(along + across), samples, unresolved)
    found = []
    for species, (steps, (counts, masses, _)) in enumerate(zip(along, grids, strict=True)):
        before, own, means = masses.sum(axis=0), means[: len(steps)], means[len(steps) :]
        values = _with_constant(np.tanh(steps[:, species, None] * counts + steps[:, -1:]))
        gram, gaps = _gram(values, before, unresolved), np.append(1, own) - values @ before
        found.append(Correction(counts, before, before * (1 + np.linalg.solve(gram, gaps) @ values)))
    return found


def _corrected_means(
    request: Request, steps: np.ndarray, samples: list[_Sample], unresolved: float
) -> np.ndarray:
    """The mean of each step, once the samples are reweighted as little as makes ⟨Lψ⟩ = 0."""
    process, size = request.process, len(request.process.species)
    count, terms = len(samples), len(steps) + 1
    # By (environment of ψ, ψ, environment of the weight, its term). The last row is their sum.
    generator, means = np.zeros((2, count + 1, terms, count, terms))
    start = np.zeros((count, terms))
    for source, (points, weights, times) in enumerate(samples):
        n, arguments = points[:size], steps[:, :-1] @ points + steps[:, -1:]
        values, weights = _with_constant(np.tanh(arguments)), weights * _inside(request, n)
        whiten = np.linalg.inv(np.linalg.cholesky(_gram(values, weights, unresolved)))
        trial = (whiten @ values * weights).T
        rates = process.evaluate(process.network.propensities, n, source, times)
        rates = np.where((rates > 0) & (rates < np.inf), rates, 0)
        jumps, change = process.stoichiometry[source], np.zeros(values.shape)  # Lψ at the points
        if request.within is not None:
            leaving = rates * ~_inside(request, n + jumps[..., None])
            rates, change = rates - leaving, -leaving.sum(axis=0) * values
        if request.period:
            turning = steps[:, size:-1] @ [-points[-1], points[-2]] * (2 * np.pi / request.period)
            change[1:] += (1 - values[1:] ** 2) * turning
        shifts = jumps @ steps[:, :size].T
        for rate, shift, target in zip(rates, shifts, process.targets[source], strict=True):
            moved = np.flatnonzero(shift)
            gain = rate * (np.tanh(arguments[moved] + shift[moved, None]) - values[1 + moved])
            change[1 + moved] += gain
            if target != source:
                flux = rate * values @ trial
                flux[1 + moved] += gain @ trial
                generator[target, :, source] += flux
                generator[source, :, source] -= flux
        generator[source, :, source] += (total := change @ trial)
        generator[-1, :, source], start[source] = total, trial.sum(axis=0)
        means[source, :, source] = means[-1, :, source] = values @ trial
    # Fast switching cancels in the sum, which therefore takes the first environment's place.
    generator, means = (rows[1:].reshape(count * terms, -1) for rows in (generator, means))
    start = start.ravel() / (means[-terms] @ start.ravel())
    generator -= np.outer(means @ start, generator[-terms])  # what leaves the range starts afresh
    residual, generator[-terms] = generator @ start, means[-terms]
    norms = np.linalg.norm(generator, axis=1) + TINY
    generator /= norms[:, None]
    normal = generator.T @ generator + RESOLUTION * np.eye(len(start))
    found = means[-terms:] @ (start - np.linalg.solve(normal, residual / norms @ generator))
    return found[1:] / found[0]


def _inside(request: Request, counts: np.ndarray) -> np.ndarray:
    """Whether points by (..., species, point) are in the range. Zero is no limit."""
    low, high = request.allowed[..., None] * request.process.omega
    return (((low <= counts) | (low == 0)) & (counts <= high)).all(axis=-2)


def _with_constant(values: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones((1, values.shape[1])), values])


def _gram(values: np.ndarray, weights: np.ndarray, unresolved: float) -> np.ndarray:
    gram = values * weights @ values.T
    return gram + (unresolved * gram.trace() + TINY) * np.eye(len(gram))


def _steps_at(direction: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """A row (a, b) for each step tanh(a·n + b), which is as wide as the knots are apart."""
    widths = np.gradient(knots) if len(knots) > 1 else np.ones(1)
    return np.column_stack([np.outer(1 / widths, direction), -knots / widths])


def _steps_across(process: Process, samples: list[_Sample], count: int) -> list[np.ndarray]:
    """Steps along the principal axes, the totals that fast reactions keep, and the phase."""
    points, weights = (np.hstack([sample[part] for sample in samples]) for part in (0, 1))
    size, unit = len(process.species), np.eye(len(points))
    mean, covariance = np.average(points, 1, weights), np.cov(points, aweights=weights, ddof=0)
    free = unit[[*basis(process.stoichiometry).free, *range(size, len(unit))]]
    scaled = free / np.sqrt(free @ covariance.diagonal() + _MIN_VARIANCE)[:, None]
    principal = np.linalg.eigh(scaled @ covariance @ scaled.T)[1].T @ scaled
    speeds = process.usable_rates(process.network.propensities, mean[:size] + 1).ravel()
    slow = Coordinates(process.stoichiometry.reshape(-1, size).T * 1.0, speeds).to_y
    slow = slow[np.count_nonzero(slow, axis=1) > 1] @ unit[:size]
    return [
        _steps_at(d, d @ mean + np.sqrt(d @ covariance @ d) * np.linspace(-3, 3, count))
        for d in (*principal, *slow, *unit[size:])
        if d @ covariance @ d > _FLOOR
    ]


def _grid(process: Process, gaussians: Components, knots: int) -> _Grid:
    """Half the cells and knots lie evenly, and half evenly in the standard score."""
    centres, widths, weights = gaussians
    if len(centres) > _STEPS_ALONE:
        held = weights.sum(axis=1) > LAST_DIGITS
        centres, widths, weights = merge(centres[held], widths[held] ** 2, weights[held])
    x = (centres[:, None] + widths[:, None] * _SCORES).ravel() * process.omega
    order = np.argsort(x)
    mass = np.outer(weights.sum(axis=1), np.exp(-(_SCORES**2) / 2)).ravel()[order]
    quantiles = np.interp(_LEVELS * mass.sum(), np.cumsum(mass) - mass / 2, x[order])
    evenly = np.arange(len(_SCORES)) / (len(_SCORES) - 1)
    quantiles = np.maximum(quantiles, 0) + 6 * evenly - 2  # with a few more counts at each end
    places = (evenly + (quantiles - quantiles[0]) / (quantiles[-1] - quantiles[0])) / 2

    def edges(shares: np.ndarray, least: int) -> np.ndarray:
        return np.unique(np.maximum(np.interp(shares, places, quantiles).round(), least)) - 0.5

    ends = edges(np.arange(_CELLS + 1) / _CELLS, 0)
    masses = masses_between(ends[1:-1] / process.omega, (centres, widths, weights))
    masses += _FLOOR * (masses.sum(axis=0) + 1 / _CELLS)
    return _Grid((ends[1:] + ends[:-1]) / 2, masses, edges((np.arange(knots) + 0.5) / knots, 1))


def _drawn(request: Request, cloud: Cloud | None, environment: int, count: int) -> _Sample:
    """Whole counts from the law in one environment, by a Kronecker sequence."""
    from scipy.special import ndtri

    assert cloud is not None and cloud.covariances is not None
    omega, (free, slopes) = request.process.omega, basis(request.process.stoichiometry)
    times = np.zeros(len(cloud.points)) if cloud.times is None else cloud.times
    order = np.argsort(times % request.period if request.period else cloud.points[:, 0])
    below = np.cumsum((cloud.weights * np.where(cloud.environment == environment, 1, _FLOOR))[order])
    index = np.arange(count) + 0.5
    chosen = order[np.searchsorted(below, index / count * below[-1])]
    distinct, again = np.unique(chosen, return_inverse=True)
    sizes, axes = np.linalg.eigh(cloud.covariances[np.ix_(distinct, free, free)] * omega**2)
    roots = axes * np.sqrt(np.maximum(sizes, _MIN_VARIANCE))[:, None] @ axes.mT
    z = ndtri(np.outer(index, np.sqrt([sympy.prime(i + 1) for i in range(len(free))])) % 1)
    offsets = np.einsum("pij,pj->pi", roots[again], z) if len(distinct) > 1 else z @ roots[0]
    wider, centres = _WIDER ** min(2 / len(free), 1), cloud.points[chosen] * omega
    counts = np.maximum(centres[:, free] + wider * offsets, 0).round()
    counts = (centres + (counts - centres[:, free]) @ slopes.T).T.round()  # which keeps the totals
    weights = np.exp((1 - wider**2) / 2 * (z**2).sum(axis=1)) * (counts >= 0).all(axis=0)
    if request.period:
        phases = 2 * np.pi / request.period * times[chosen]
        counts = np.vstack([counts, np.cos(phases), np.sin(phases)])
    return _Sample(counts, weights * (below[-1] / weights.sum()), times[chosen])
