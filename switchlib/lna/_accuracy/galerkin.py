"""How far a law is from the true stationary one, without solving the master equation.

In the true law the mean of every function ψ(n, σ) stands still:

    ⟨Lψ⟩ = 0,    where Lψ = Σ rate(n, σ) [ψ(after the jump) − ψ(n, σ)]

sums over the reactions and switches, with their true propensities. The theory's law p leaves a
residual in these equations. We look for the correction that removes it, in the form

    true law ≈ p + m Σ_k c_k f_k.

The f_k are a constant and a few dozen `sigmoids` in each environment, and m is p with a little
added where p has next to nothing. The same f_k serve as the test functions ψ. This is Galerkin's
method, and its cost does not depend on Ω. `corrections` takes these steps:

1. It replaces p by weighted points, from `points`, and places the sigmoids among them.
2. `_generator` gives Lψ at the points.
3. `_shifts_of_means` solves for the correction, and says how it moves the mean of each sigmoid.
4. `_smallest_change` turns those shifts into a change of each species' own law. Half the sum of its
   absolute values is the distance in total variation. The first correction would not do for this:
   with several species it is known only at scattered points, which give no marginal law.
"""

from typing import NamedTuple

import numpy as np

from switchlib._numerics.constants import HUGE, RESOLUTION, WHOLE
from switchlib.distribution import Distribution
from switchlib.distribution._joint import Cloud
from switchlib.lna._accuracy.points import DEFENSIVE_SHARE, Rule, drawn_rules, line_of, pooled
from switchlib.lna._accuracy.sigmoids import (
    Sigmoids,
    sigmoid_count,
    sigmoids_across,
    sigmoids_at,
    stacked,
)
from switchlib.model._arguments import Request
from switchlib.model._process import usable

#: A larger distance gets a warning. This lies halfway, by ratio, from 0.01, which needs none, to
#: 0.04, which does.
MAX_DISTANCE = 0.02
#: A combination of sigmoids with less than this share of their squared norm is not resolved.
_UNRESOLVED = 1e-5
#: The relative error of a cell's weight, in units of the size expected of the correction.
_WEIGHT_ERROR_ON_GRID = 0.1
#: The same for a point that is drawn.
_WEIGHT_ERROR_IN_DRAWS = 10
#: The rate at which probability leaves a range is free, up to this multiple of the theory's own.
_DECAY_RATE_ERROR = 10
#: A jump of this many widths can cross a sigmoid from where it has rounded to ±1.
_LONG_JUMP = 8

#: Everything is solved twice, side by side. The first time is for the true residual. The second is
#: for the difference between the odd and the even points, which shows what their errors alone give.
#: That matters only where the points are drawn, and not for one species.
_ESTIMATE = 0  # the index of the first


class Correction(NamedTuple):
    """One species' law on some counts, before and after it is corrected, and their distance."""

    counts: np.ndarray
    before: np.ndarray
    after: np.ndarray
    distance: float


def corrections(request: Request, law: Distribution, cloud: Cloud | None) -> list[Correction]:
    """The corrected law of each species, and its distance from the theory's `law`.

    That law is made of Gaussians, which the `cloud` joins if there are several species or a period.
    """
    process = request.process
    size = len(law.species)
    on_a_line = size == 1 and request.period is None
    count = sigmoid_count(process, on_a_line=on_a_line)
    lines = [line_of(law.marginal(name), count) for name in law.species]
    if on_a_line:
        rules = lines[0].rules
        weight_error = _WEIGHT_ERROR_ON_GRID
        across = []
    else:
        assert cloud is not None
        rules = drawn_rules(request, cloud)
        weight_error = _WEIGHT_ERROR_IN_DRAWS
        across = sigmoids_across(process, pooled(rules), count)
    axes = np.eye(size, len(rules[0].points))
    along = [sigmoids_at(axis, line.knots) for axis, line in zip(axes, lines, strict=True)]

    # A sigmoid along one species has a mean that is known well, from that species' own cells.
    cells = [pooled(line.rules) for line in lines]
    values = []
    known_means = []
    for species, (a, b) in enumerate(along):
        values.append(np.tanh(a[:, species, None] * cells[species].points + b))
        known_means.append(values[species] @ cells[species].weights)

    sigmoids = stacked(along + across)
    shifts = _shifts_of_means(request, sigmoids, rules, np.hstack(known_means), weight_error)
    first_rows = np.cumsum([len(line.knots) for line in lines[:-1]], dtype=int)
    changes = list(map(_smallest_change, cells, values, np.split(shifts, first_rows)))

    estimated, by_chance = np.transpose([abs(change).sum(axis=1) / 2 for change in changes])
    squares = estimated**2
    if not on_a_line:  # the noise of drawn points adds to the square of a distance
        squares -= by_chance.max() ** 2
    distances = np.clip(squares, 0, 1) ** 0.5
    return [
        Correction(rule.points[0], rule.weights, rule.weights + change[_ESTIMATE], distance)
        for rule, change, distance in zip(cells, changes, distances, strict=True)
    ]


def _shifts_of_means(
    request: Request,
    sigmoids: Sigmoids,
    rules: list[Rule],
    known_means: np.ndarray,
    weight_error: float,
) -> np.ndarray:
    """How the correction moves the `known_means`, which are those of the first sigmoids.

    The result is by (sigmoid, estimate or chance).

    Galerkin's equations are ⟨Lψ⟩ = 0 for each ψ, and ⟨1⟩ = 1. But the averages are sums over a few
    points, which miss the true sums over all counts. Solved as they stand, the equations would take
    that error for one of the theory. So it gets unknowns e of its own. To measure it, the points
    also sum the first sigmoids, whose means are known from each species' own law.

    Let R be the column of all those functions: each Lψ, then 1, then the first sigmoids. Then

        `residual`    r = Σ R p − (0, 1, known means),
        `response`    B = Σ R m fᵀ,        which is how r moves with the coefficients c,
        `sum_errors`  N = Σ R Rᵀ (ε m)²,   the covariance of e if each weight is off by about ε m.

    The correction enters only Galerkin's own rows, so r + EBc + e = 0, where E sets the others to
    zero. Of all solutions we take the least: that which minimises cᵀGc + eᵀN⁻¹e, with G from
    `_gram`. With the `coupling` K = B G⁻¹ Bᵀ, Lagrange's multipliers μ give

        (N + EKE) μ = r,    Bc = −KEμ.

    The last rows of Bc are the shifts. With `within`, paths also leave the range, which adds the
    terms `decay` and `lost`. Without it both vanish, as in the paper's Fig. 7.
    """
    size = len(request.process.species)
    known_rows = len(known_means)
    psi_rows = len(rules) * (len(sigmoids.a) + 1)
    galerkin_rows = psi_rows + 1  # the last is that of ⟨1⟩ = 1
    all_rows = galerkin_rows + known_rows
    residual = np.zeros((all_rows, 2))  # r
    sum_errors = np.zeros((all_rows, all_rows))  # N
    coupling = np.zeros((all_rows, galerkin_rows))  # K E
    means = []  # of each f, by environment
    lost = np.zeros(known_rows)  # the part of each known mean that lies outside the range
    for environment, rule in enumerate(rules):
        f, l_psi, tested = _generator(request, sigmoids, environment, rule)
        # Only these rows of R are not zero here, which are few if there are many environments.
        own = np.append(np.add.outer(tested * len(f), range(len(f))), range(psi_rows, all_rows))
        own_galerkin = own[: len(l_psi) + 1]
        first_sigmoids = f[1 : 1 + known_rows]
        inside = _inside(request, rule.points[:size])
        measure = rule.measure * inside
        rows = np.concatenate([l_psi * inside, [inside], first_sigmoids])

        alternating = rule.weights.copy()
        alternating[1::2] *= -1
        residual[own] += rows @ np.transpose([rule.weights, alternating])
        row_errors = rows * (weight_error * measure)
        sum_errors[np.ix_(own, own)] += row_errors @ row_errors.T
        response = rows @ (f * measure).T
        coefficients = np.linalg.solve(_gram(f, measure), response[: len(own_galerkin)].T)
        coupling[np.ix_(own, own_galerkin)] += response @ coefficients
        means.append(f @ rule.weights)
        lost += first_sigmoids @ (rule.weights * ~inside)
    residual[psi_rows:, _ESTIMATE] -= np.append(1, known_means)

    # Where probability leaves the range, all the means decay at one rate, which is unknown too. The
    # theory's value for it is the first residual, since the first ψ is 1.
    decay_rate = residual[0, _ESTIMATE]
    test_means = np.hstack([sum(means), *means[1:], 0])  # in the order of `_generator`
    decay = _DECAY_RATE_ERROR * decay_rate * test_means
    matrix = sum_errors.copy()  # N + EKE
    matrix[:galerkin_rows, :galerkin_rows] += coupling[:galerkin_rows] + np.outer(decay, decay)

    multipliers = _solve_scaled(matrix, residual)
    shifts = -coupling[galerkin_rows:] @ multipliers[:galerkin_rows]
    shifts[:, _ESTIMATE] -= lost
    return shifts


def _solve_scaled(covariance: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve with a covariance that may be singular, and whose rows differ hugely in size."""
    scale = np.sqrt(covariance.diagonal())[:, None] + 1 / HUGE
    correlation = covariance / scale / scale.T + RESOLUTION * np.eye(len(scale))
    return np.linalg.solve(correlation, right / scale) / scale


def _smallest_change(cells: Rule, values: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The least change of one species' law that `shifts` the means of sigmoids with these `values`.

    It is m fᵀ G⁻¹ (0, shifts), by (estimate or chance, cell). The 0 keeps the total at 1.
    """
    f = _with_constant(values)
    wanted = np.vstack([[0, 0], shifts])
    coefficients = np.linalg.solve(_gram(f, cells.measure), wanted)
    return coefficients.T @ f * cells.measure


def _generator(
    request: Request, sigmoids: Sigmoids, source: int, rule: Rule
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The f_k by (k, point) and Lψ by (test function, point), in the environment `source`.

    There is a test function for each environment τ and each k, which is f_k in τ and 0 elsewhere.
    In place of those of the first environment we take f_k in all environments. Fast switching
    cancels in these, and so cannot drown the reactions in rounding. Only the τ that are returned
    last are listed, since for any other Lψ is zero here.
    """
    process = request.process
    size = len(process.species)
    counts = rule.points[:size]
    jumps = process.stoichiometry[source]
    rates = usable(process.evaluate(process.network.propensities, counts, source, rule.times))
    arguments = sigmoids.a @ rule.points + sigmoids.b
    tanh = np.tanh(arguments)
    slopes = 1 - tanh**2
    f = _with_constant(tanh)  # so the sigmoids are its rows from 1 on

    tested = np.union1d([0, source], process.targets[source])
    l_psi = {tau: np.zeros(f.shape) for tau in tested.tolist()}  # each by (k, point)
    l_f = np.zeros(f.shape)
    if request.within is not None:  # a jump out of the range takes every ψ to zero
        leaving = rates * ~_inside(request, counts + jumps[..., None])
        rates = rates - leaving
        l_f = -leaving.sum(axis=0) * f
    if request.period:  # the phase turns, which adds ∂f/∂t
        cosine, sine = rule.points[size:]
        turning = 2 * np.pi / request.period * np.array([-sine, cosine])
        l_f[1:] += slopes * (sigmoids.a[:, size:] @ turning)

    steps = jumps @ sigmoids.a[:, :size].T  # of each argument, by (channel, sigmoid)
    for rate, step, target in zip(rates, steps[..., None], process.targets[source], strict=True):
        if target != source:
            flux = rate * f
            l_psi[target] += flux
            l_psi[source] -= flux
        if not step.any():
            continue
        # Only the sigmoids that the jump moves are worked on.
        moved = np.flatnonzero(step)
        if abs(step).max() < _LONG_JUMP:
            # In this form of tanh(u + h) − tanh u, nothing cancels however small h is.
            tanh_step = np.tanh(step[moved])
            gain = rate * slopes[moved] * tanh_step / (1 + tanh_step * tanh[moved])
        else:
            gain = rate * (np.tanh(arguments[moved] + step[moved]) - tanh[moved])
        l_f[1:][moved] += gain
        if target != source:  # what a switch gains belongs to the environment that it enters
            l_psi[target][1:][moved] += gain
            l_psi[source][1:][moved] -= gain
    l_psi[source] += l_f
    l_psi[0] = l_f
    return f, np.vstack(list(l_psi.values())), tested


def _inside(request: Request, counts: np.ndarray) -> np.ndarray:
    """Whether points by (..., species, point) are in the range that was asked for."""
    low, high = request.allowed[..., None] * request.process.omega
    low = np.where(low > 0, low, WHOLE - 1)  # a jump from a cell's centroid may just pass zero
    return ((low <= counts) & (counts <= high)).all(axis=-2)


def _with_constant(values: np.ndarray) -> np.ndarray:
    """The f_k by (k, point): a row of ones, and then the `values` of the sigmoids."""
    ones = np.ones((1, values.shape[1]))
    return np.concatenate([ones, values])


def _gram(f: np.ndarray, measure: np.ndarray) -> np.ndarray:
    """G = Σ m f fᵀ, so that cᵀGc is the χ² of a correction.

    Neighbouring sigmoids are much alike, so a little is added to the diagonal to keep G regular.
    """
    unresolved = _UNRESOLVED * len(f) * (measure.sum() + DEFENSIVE_SHARE)
    return f * measure @ f.T + unresolved * np.eye(len(f))
