"""The variance of the linear noise ξ at a given φ: the paper's closure, exact, and measured.

The closure, in `_closed_form`, assumes that the variance is the same in both environments. The
exact variances solve two linear differential equations, by Chebyshev collocation on more and more
points until six digits agree. The measurement simulates, as the paper does for its Fig. 6.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from switchlib import _checks as checks
from switchlib import pdmp
from switchlib._checks import Seed
from switchlib.lna._closed_form import closure, no_variance, variances_at_point
from switchlib.model import Model
from switchlib.model._arguments import END_SLACK, Within
from switchlib.model._process import Process
from switchlib.pdmp._density import Axis
from switchlib.pdmp._modes import Mode, closed_form_mode

#: The numbers of collocation points to try, and the agreement sought on `_TEST_POINTS`.
_COLLOCATION_SIZES, _COLLOCATION_ERROR = (24, 48, 96, 192, 384, 768), 1e-6
_TEST_POINTS = np.cos(np.linspace(0, np.pi, 101))
#: A measurement discards this share of its duration first, and then records ξ this many times.
_BURN_IN, _RECORDS = 0.1, 50_000


class MeasuredVariance(NamedTuple):
    """The mean φ, the variance of ξ and its standard error, by (environment, bin)."""

    phi: np.ndarray
    variance: np.ndarray
    error: np.ndarray


def variance(
    model: Model,
    phi: ArrayLike,
    *,
    environment: str | int | None = None,
    within: Within | None = None,
) -> Any:
    """The stationary variance of ξ = √Ω (x − φ), for one species in two environments.

    Without `environment` this is the paper's closure, from the chapter "Noise about the PDMP":

        s²(φ) = (w₀v₁ − w₁v₀) / 2(v₀v₁′ − v₁v₀′).

    With one, it is the exact conditional variance s²_σ(φ), from the second moments of the
    linear-noise equations.

    Returns
    -------
    float or ndarray
        The variance at each `phi`.

    Raises
    ------
    ValueError
        If `phi` lies outside the mode (the only one, or that inside `within`), if the variance is
        not positive, or if the rates depend on the time.

    Examples
    --------
    >>> import switchlib as sw
    >>> dimer = sw.paper.dimer()
    >>> [round(float(sw.lna.variance(dimer, 1, environment=e)), 4) for e in (None, "G0", "G1")]
    [0.75, 0.7149, 0.7901]
    """
    x, mode = np.asarray(phi, float), closed_form_mode(model, within, "variance")
    index = None
    if environment is not None:
        index = checks.environment_index(model.environments, environment)
        if index not in mode.environments:
            raise ValueError(f"Environment {environment!r} is never visited in the long run.")
    slack = END_SLACK * mode.high
    if not ((mode.low - slack <= x) & (x <= mode.high + slack)).all():
        raise ValueError(f"phi must lie in the mode {mode}, since the PDMP goes nowhere else.")
    x = np.clip(x, mode.low, mode.high)
    if mode.is_point:
        found = variances_at_point(Process(model), mode, exact=index is not None)
        return np.full(x.shape, found[0 if index is None else mode.environments.index(index)])[()]
    axis = Axis(model, mode)
    if index is None:
        axis.require_valid_rates()
        return closure(axis, axis.local(axis.logit(x.ravel()))).reshape(x.shape)[()]
    return _conditional(axis)[mode.environments.index(index)](x)[()]


def _conditional(axis: Axis) -> list[chebyshev.Chebyshev]:
    """Both s²_σ, as series on the mode."""
    mode, previous = axis.mode, np.zeros((2, len(_TEST_POINTS)))
    for size in _COLLOCATION_SIZES:
        series = _collocate(axis, size)
        current = chebyshev.chebval(_TEST_POINTS, series.T)
        if abs(current - previous).max() < _COLLOCATION_ERROR * abs(current).max():
            if current.min() < -_COLLOCATION_ERROR * current.max():
                lowest = _TEST_POINTS[current.min(axis=0).argmin()]
                raise no_variance(mode.low + axis.width * (1 + lowest) / 2)
            return [chebyshev.Chebyshev(row, (mode.low, mode.high)) for row in series]
        previous = current
    raise ValueError(
        f"The conditional variance on {mode} does not converge: it is unbounded, or a rate has a "
        "kink. sw.lna.measure_variance estimates it by simulation."
    )


def _collocate(axis: Axis, size: int) -> np.ndarray:
    """Chebyshev coefficients of u₀ and u₁ that satisfy, at `size` points,

        v₀u₀′ = 2v₀′u₀ + w₀ − λ₋(v₀/v₁)(u₁ − u₀)

    and its mirror image. Polynomials are bounded, which is the boundary condition.
    """
    nodes, half = chebyshev.chebpts1(size), axis.width / 2
    values = chebyshev.chebvander(nodes, size - 1)
    slopes = values[:, :-1] @ chebyshev.chebder(np.eye(size)) / half
    coefficients = axis.coefficients(axis.mode.low + half * (1 + nodes))[..., None]
    (v0, v1), (dv0, dv1), (w0, w1), (leave0, leave1) = coefficients
    mix0, mix1 = leave1 * v0 / v1 * values, leave0 * v1 / v0 * values
    matrix = np.block(
        [
            [v0 * slopes - 2 * dv0 * values - mix0, mix0],
            [mix1, v1 * slopes - 2 * dv1 * values - mix1],
        ]
    )
    scale = abs(matrix).max(axis=1, keepdims=True)
    return np.linalg.solve(matrix / scale, np.vstack([w0, w1]) / scale).reshape(2, size)


def measure_variance(
    model: Model,
    *,
    duration: float,
    bins: int = 20,
    runs: int = 16,
    within: Within | None = None,
    rng: Seed = None,
) -> MeasuredVariance:
    """Measure s²_σ(φ) as the paper does, for one species in two environments.

    Each run draws a path of the PDMP, then a finite population in that same path of the
    environment, and records ξ = √Ω (x − φ) for a time `duration` after a burn-in. See the chapter
    "Noise about the PDMP".

    Returns
    -------
    MeasuredVariance
        For each of `bins` equal parts of the mode. A bin that fewer than two runs visit gives NaN.

    Raises
    ------
    ValueError
        If there are fewer than two runs, the mode is a point, or the rates depend on the time.

    Examples
    --------
    >>> import switchlib as sw
    >>> found = sw.lna.measure_variance(sw.paper.linear(), duration=200, bins=2, runs=8, rng=1)
    >>> bool((abs(found.variance - found.phi) < 5 * found.error).all())  # here s² = φ
    True
    """
    mode = closed_form_mode(model, within, "measure_variance")
    bins, runs = checks.whole_number("bins", bins), checks.whole_number("runs", runs)
    if mode.is_point or runs < 2:
        raise ValueError("measure_variance needs two or more runs, and a mode wider than a point.")
    length, generator = checks.number("duration", duration, positive=True), checks.generator(rng)
    times = np.linspace(_BURN_IN * length, (1 + _BURN_IN) * length, _RECORDS)
    firsts = np.resize(mode.environments, runs)
    by_run = [_binned_sums(model, mode, times, first, bins, generator) for first in firsts]
    visits, phi_sums, xi_sums, square_sums = np.stack(by_run, axis=1)  # each by (run, cell)
    total = np.where((visits > 0).sum(axis=0) > 1, visits.sum(axis=0), np.nan)
    phi, mean, square = (sums.sum(axis=0) / total for sums in (phi_sums, xi_sums, square_sums))
    # Each run's share in the error of the variance, to first order.
    residuals = square_sums - square * visits - 2 * mean * (xi_sums - mean * visits)
    error = np.sqrt(runs) * residuals.std(axis=0, ddof=1) / total
    return MeasuredVariance(*(row.reshape(-1, bins) for row in (phi, square - mean**2, error)))


def _binned_sums(
    model: Model, mode: Mode, times: np.ndarray, first: int, bins: int, rng: np.random.Generator
) -> np.ndarray:
    """The sums of 1, φ, ξ and ξ² along one run, for each environment and bin."""
    from switchlib import ssa  # late, since no other part of the theory needs it

    middle, name = (mode.low + mode.high) / 2, model.species[0]
    path = pdmp.simulate(model, times, x0=middle, environment0=first, rng=rng)
    phi, x = path[name], ssa.simulate(model, times, x0=middle, along=path, rng=rng)[name]
    xi = (x - phi) * model.omega**0.5
    place = np.clip((phi - mode.low) / (mode.high - mode.low) * bins, 0, bins - 1)
    cell, cells = path.environment * bins + place.astype(int), len(model.environments) * bins
    return np.array([np.bincount(cell, weights, cells) for weights in (None, phi, xi, xi**2)])
