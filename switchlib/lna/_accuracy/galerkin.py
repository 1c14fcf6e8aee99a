"""How far a law is from the true stationary one, without solving the master equation.

The true law makes the mean of every function ψ stand still: ⟨Lψ⟩ = 0, where L generates the true
jumps. For the test functions ψ we take a few dozen sigmoids in each environment. Unlike powers,
they feel a peak or a threshold wherever it lies. We multiply the theory's law by the combination of
them that meets these equations, and see how far that moves each marginal. This is Galerkin's
method, and its cost does not depend on Ω.

The averages are sums over the points of `_quadrature`, and have errors of their own. So the
equations are solved by generalised least squares, in which those errors explain what they can.
"""

from typing import NamedTuple

import numpy as np

from switchlib._analysis.conservation import basis
from switchlib._numerics.constants import HUGE, RESOLUTION, WHOLE
from switchlib.distribution import Distribution
from switchlib.distribution._joint import Cloud
from switchlib.lna._accuracy.quadrature import DEFENSIVE_SHARE, Rule, drawn_rules, line_rules
from switchlib.model._arguments import Request
from switchlib.model._process import Process, usable
from switchlib.pdmp._steady.newton import Coordinates

#: Halfway, by ratio, from a distance of 0.01, which needs no warning, to one of 0.04, which does.
MAX_DISTANCE = 0.02
#: The sigmoids for one species alone, for each of several, and in any other direction.
_SIGMOIDS_ALONE, _SIGMOIDS_EACH, _SIGMOIDS_ACROSS = 24, 16, 6
#: A large model has fewer, to keep near this many unknowns, and only a few other directions.
_UNKNOWNS, _MIN_SIGMOIDS, _PRINCIPAL_AXES = 400, 4, 4
#: A combination of sigmoids with less than this share of their squared norm is not resolved.
_UNRESOLVED = 1e-5
#: The relative error of one point's weight, in units of the size expected of the correction.
_WEIGHT_ERROR_ON_GRID, _WEIGHT_ERROR_IN_DRAWS = 0.1, 10
#: The rate at which probability leaves a range is free, up to this multiple of the theory's own.
_DECAY_RATE_ERROR = 10
#: A jump of this many widths can cross a sigmoid from where it has rounded to ±1.
_LONG_JUMP = 8


class Correction(NamedTuple):
    """One species' law on some counts, before and after it is corrected, and their distance."""

    counts: np.ndarray
    before: np.ndarray
    after: np.ndarray
    distance: float


def corrections(request: Request, law: Distribution, cloud: Cloud | None) -> list[Correction]:
    """For each species of a `law` made of Gaussians, which the `cloud` joins if it has several."""
    process, size = request.process, len(law.species)
    alone = size == 1 and request.period is None
    room = _UNKNOWNS // size // process.environment_count
    count = max(min(_SIGMOIDS_ALONE if alone else _SIGMOIDS_EACH, room), _MIN_SIGMOIDS)
    lines, knots = zip(*(line_rules(law.marginal(n), count) for n in law.species), strict=True)
    if alone:
        rules, across, weight_error = lines[0], [], _WEIGHT_ERROR_ON_GRID
    else:
        assert cloud is not None
        rules, weight_error = drawn_rules(request, cloud), _WEIGHT_ERROR_IN_DRAWS
        across = _sigmoids_across(process, rules, min(_SIGMOIDS_ACROSS, count // 2))
    along = list(map(_sigmoids_at, np.eye(size, len(rules[0].points)), knots))
    marginals = [Rule(*map(np.hstack, zip(*line, strict=True))) for line in lines]
    values = [
        _with_constant(np.tanh(sigmoids[:, species, None] * rule.points + sigmoids[:, -1:]))
        for species, (sigmoids, rule) in enumerate(zip(along, marginals, strict=True))
    ]
    known = [value[1:] @ rule.weights for value, rule in zip(values, marginals, strict=True)]
    errors = _errors_of_means(
        request, np.vstack(along + across), rules, np.hstack(known), weight_error
    )
    changes = []
    for value, rule in zip(values, marginals, strict=True):
        own, errors = np.vstack([[0, 0], errors[: len(value) - 1]]), errors[len(value) - 1 :]
        changes.append(np.linalg.solve(_gram(value, rule.measure), own).T @ value * rule.measure)
    seen, by_chance = np.transpose([abs(change).sum(axis=1) / 2 for change in changes])
    distances = np.clip(seen**2 - (0 if alone else by_chance.max() ** 2), 0, 1) ** 0.5
    return [
        Correction(rule.points[0], rule.weights, rule.weights + change[0], distance)
        for rule, change, distance in zip(marginals, changes, distances, strict=True)
    ]


def _errors_of_means(
    request: Request,
    sigmoids: np.ndarray,
    rules: list[Rule],
    known: np.ndarray,
    weight_error: float,
) -> np.ndarray:
    """How the correction moves the means of the first sigmoids, which are `known` for the theory.

    A second column gives the same for the difference between odd and even points, which is noise.
    """
    size, count = len(request.process.species), len(rules)
    equations = count * (len(sigmoids) + 1) + 1
    residual, lost = np.zeros((equations + len(known), 2)), np.zeros(len(known))
    covariance = np.zeros((len(residual), len(residual)))
    coupling, means = np.zeros((len(residual), equations)), []
    for source, rule in enumerate(rules):
        values, change = _generator(request, sigmoids, source, rule)
        inside, marginal = _inside(request, rule.points[:size]), values[1 : 1 + len(known)]
        measure = rule.measure * inside
        # The equations ⟨Lψ⟩ = 0 and ⟨1⟩ = 1, and then what shows the errors of the points alone.
        rows = np.concatenate([change * inside, [inside], marginal])
        signs = 1 - 2 * (np.arange(len(inside)) % 2)
        residual += rows @ np.transpose([rule.weights, rule.weights * signs])
        noise = rows * (weight_error * measure)
        covariance += noise @ noise.T
        # What each sigmoid of the correction does to each row. Its size is its norm, as in χ².
        response = rows @ (values * measure).T
        coupling += response @ np.linalg.solve(_gram(values, measure), response[:equations].T)
        means.append(values @ rule.weights)
        lost += marginal @ (rule.weights * ~inside)
    residual[equations - 1 :, 0] -= np.append(1, known)
    # Where probability leaves the range, the means all decay at one rate, which is unknown too.
    decay = _DECAY_RATE_ERROR * residual[0, 0] * np.hstack([sum(means), *means[1:], 0])
    covariance[:equations, :equations] += coupling[:equations] + np.outer(decay, decay)
    scale = np.sqrt(covariance.diagonal())[:, None] + 1 / HUGE
    scaled = covariance / scale / scale.T + RESOLUTION * np.eye(len(scale))
    solved = np.linalg.solve(scaled, residual / scale) / scale
    return -coupling[equations:] @ solved[:equations] - np.outer(lost, [1, 0])


def _generator(
    request: Request, sigmoids: np.ndarray, source: int, rule: Rule
) -> tuple[np.ndarray, np.ndarray]:
    """At the points of one environment: the sigmoids, and Lψ for each sigmoid in each environment.

    Fast switching cancels in the sum over environments, which takes the place of the first.
    """
    process, size, points = request.process, len(request.process.species), rule.points
    n, arguments = points[:size], sigmoids[:, :-1] @ points + sigmoids[:, -1:]
    values, jumps = _with_constant(np.tanh(arguments)), process.stoichiometry[source]
    rates = usable(process.evaluate(process.network.propensities, n, source, rule.times))
    change = np.zeros((process.environment_count, *values.shape))
    total, slopes = np.zeros(values.shape), 1 - values[1:] ** 2
    if request.within is not None:
        leaving = rates * ~_inside(request, n + jumps[..., None])
        rates, total = rates - leaving, -leaving.sum(axis=0) * values
    if request.period:
        turning = 2 * np.pi / request.period * np.array([-points[-1], points[-2]])
        total[1:] += slopes * (sigmoids[:, size:-1] @ turning)
    shifts = jumps @ sigmoids[:, :size].T
    for rate, shift, target in zip(rates, shifts[..., None], process.targets[source], strict=True):
        if target != source:
            flux = rate * values
            change[target] += flux
            change[source] -= flux
        if not (longest := abs(shift).max()):
            continue
        moved = slice(None) if shift.all() else np.flatnonzero(shift)
        shift, before = shift[moved], values[1:][moved]
        if longest < _LONG_JUMP:  # the addition theorem, in which nothing cancels
            gain = rate * slopes[moved] * np.tanh(shift) / (1 + np.tanh(shift) * before)
        else:
            gain = rate * (np.tanh(arguments[moved] + shift) - before)
        total[1:][moved] += gain
        if target != source:
            change[target, 1:][moved] += gain
            change[source, 1:][moved] -= gain
    change[source] += total
    change[0] = total
    return values, change.reshape(-1, len(rule.weights))


def _inside(request: Request, counts: np.ndarray) -> np.ndarray:
    """Whether points by (..., species, point) are in the range."""
    low, high = request.allowed[..., None] * request.process.omega
    low = np.where(low > 0, low, WHOLE - 1)  # a jump from a cell's centroid may just pass zero
    return ((low <= counts) & (counts <= high)).all(axis=-2)


def _with_constant(values: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones((1, values.shape[1])), values])


def _gram(values: np.ndarray, measure: np.ndarray) -> np.ndarray:
    unresolved = _UNRESOLVED * len(values) * (measure.sum() + DEFENSIVE_SHARE)
    return values * measure @ values.T + unresolved * np.eye(len(values))


def _sigmoids_at(direction: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """A row (a, b) for each sigmoid tanh(a·n + b), which is as wide as the knots are apart."""
    widths = np.gradient(knots)
    return np.column_stack([np.outer(1 / widths, direction), -knots / widths])


def _sigmoids_across(process: Process, rules: list[Rule], count: int) -> list[np.ndarray]:
    """Sigmoids along the thinnest principal axes, the slowest totals, and the phase."""
    points, _, measure, _ = map(np.hstack, zip(*rules, strict=True))
    size, unit = len(process.species), np.eye(len(points))
    mean, covariance = np.average(points, 1, measure), np.cov(points, aweights=measure, ddof=0)
    free = unit[[*basis(process.stoichiometry).free, *range(size, len(unit))]]
    scaled = free / np.sqrt(free @ covariance.diagonal() + RESOLUTION)[:, None]
    principal = np.linalg.eigh(scaled @ covariance @ scaled.T)[1].T[:_PRINCIPAL_AXES] @ scaled
    speeds = process.usable_rates(process.network.propensities, mean[:size] + 1).ravel()
    slow = Coordinates(process.stoichiometry.reshape(-1, size).T * 1.0, speeds).to_y
    slow = slow[np.count_nonzero(slow, axis=1) > 1][-_PRINCIPAL_AXES:] @ unit[:size]
    return [
        _sigmoids_at(
            d, d @ mean + np.sqrt(d @ covariance @ d + RESOLUTION) * np.linspace(-3, 3, count)
        )
        for d in (*principal, *slow, *unit[size:])
    ]
