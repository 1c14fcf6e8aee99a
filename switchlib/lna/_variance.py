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
from switchlib.model._environments import Environment, environment_index
from switchlib.model._process import Process
from switchlib.pdmp._density import Axis
from switchlib.pdmp._modes import Mode, closed_form_mode

#: The numbers of collocation points to try, in turn.
_COLLOCATION_SIZES = (24, 48, 96, 192, 384, 768)
#: Two solutions in a row must agree to this share of their largest value.
_COLLOCATION_ERROR = 1e-6
#: They are compared at these points, where −1 and 1 stand for the ends of the mode.
_TEST_POINTS = np.cos(np.linspace(0, np.pi, 101))
#: A measurement first runs for this share of its duration, and discards that.
_BURN_IN = 0.1
#: It then records ξ this many times.
_RECORDS = 50_000


class MeasuredVariance(NamedTuple):
    """The mean φ, the variance of ξ and its standard error, by (environment, bin)."""

    phi: np.ndarray
    variance: np.ndarray
    error: np.ndarray


def variance(
    model: Model,
    phi: ArrayLike,
    *,
    environment: Environment | None = None,
    within: Within | None = None,
) -> Any:
    """The stationary variance of ξ = √Ω (x − φ), for one species in two environments.

    Without `environment` this is the paper's closure, from the chapter "Noise about the PDMP":

        s²(φ) = (w₀v₁ − w₁v₀) / 2(v₀v₁′ − v₁v₀′).

    With one, it is the exact conditional variance s²_σ(φ), from the second moments of the
    linear-noise equations.

    Parameters
    ----------
    model
        A `Model` of one species in two environments, with constant rates.
    phi
        The concentration φ, or an array of them, inside the mode.
    environment
        An environment, by name or index, for the exact variance in it. The default is the paper's
        closure.
    within
        A range of concentrations ``(low, high)`` that holds exactly one mode, which is then the one
        described. It is needed only if there are several.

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
    x = np.asarray(phi, float)
    mode = closed_form_mode(model, within, "variance")
    exact = environment is not None
    row = 0  # the closure is the same in every environment
    if environment is not None:
        index = environment_index(Process(model).environments, environment)
        if index not in mode.environments:
            raise ValueError(f"Environment {environment!r} is never visited in the long run.")
        row = mode.environments.index(index)
    slack = END_SLACK * mode.high
    is_inside = (mode.low - slack <= x) & (x <= mode.high + slack)
    if not is_inside.all():
        raise ValueError(f"phi must lie in the mode {mode}, since the PDMP goes nowhere else.")
    x = np.clip(x, mode.low, mode.high)

    if mode.is_point:
        by_environment = variances_at_point(Process(model), mode, exact=exact)
        found = np.full(x.shape, by_environment[row])
    elif exact:
        series = _conditional_variances(Axis(model, mode))[row]
        found = chebyshev.Chebyshev(series, domain=(mode.low, mode.high))(x)
    else:
        axis = Axis(model, mode)
        axis.require_valid_rates()
        local = axis.local(axis.logit(x.ravel()))
        found = closure(axis, local).reshape(x.shape)
    return found[()]  # which is a number if `phi` is one


def _conditional_variances(axis: Axis) -> np.ndarray:
    """Both s²_σ, as the coefficients of Chebyshev series on the mode, by (environment, term)."""
    previous = np.zeros((2, len(_TEST_POINTS)))
    for size in _COLLOCATION_SIZES:
        series = _collocate(axis, size)
        current = chebyshev.chebval(_TEST_POINTS, series.T)
        if abs(current - previous).max() < _COLLOCATION_ERROR * abs(current).max():
            break
        previous = current
    else:
        raise ValueError(
            f"The conditional variance on {axis.mode} does not converge: it is unbounded, or a "
            "rate has a kink. sw.lna.measure_variance estimates it by simulation."
        )
    if current.min() < -_COLLOCATION_ERROR * current.max():
        lowest = _TEST_POINTS[current.min(axis=0).argmin()]
        raise no_variance(axis.mode.low + axis.width * (1 + lowest) / 2)
    return series


def _collocate(axis: Axis, size: int) -> np.ndarray:
    """Chebyshev coefficients of the variances u₀(φ) and u₁(φ) that satisfy, at `size` points,

        v₀u₀′ = 2v₀′u₀ + w₀ − λ₋(v₀/v₁)(u₁ − u₀),
        v₁u₁′ = 2v₁′u₁ + w₁ − λ₊(v₁/v₀)(u₀ − u₁).

    The only boundary condition is that both are bounded, as any polynomial is.
    """
    nodes = chebyshev.chebpts1(size)
    half_width = axis.width / 2
    phi = axis.mode.low + half_width * (1 + nodes)
    # These two matrices take the coefficients of u to u and to u′ at the nodes.
    values = chebyshev.chebvander(nodes, size - 1)
    slopes = values[:, :-1] @ chebyshev.chebder(np.eye(size)) / half_width

    coefficients = axis.coefficients(phi)[..., None]
    (v0, v1), (dv0, dv1), (w0, w1), (lambda_plus, lambda_minus) = coefficients
    mix0 = lambda_minus * v0 / v1 * values
    mix1 = lambda_plus * v1 / v0 * values
    matrix = np.block(
        [
            [v0 * slopes - 2 * dv0 * values - mix0, mix0],
            [mix1, v1 * slopes - 2 * dv1 * values - mix1],
        ]
    )
    noise = np.vstack([w0, w1])
    scale = abs(matrix).max(axis=1, keepdims=True)
    return np.linalg.solve(matrix / scale, noise / scale).reshape(2, size)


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

    Parameters
    ----------
    model
        A `Model` of one species in two environments, with constant rates.
    duration
        The time for which each run is recorded.
    bins
        The number of equal parts into which the mode is divided.
    runs
        The number of independent runs, whose spread gives the errors.
    within
        A range of concentrations ``(low, high)`` that holds exactly one mode, which is then the one
        described. It is needed only if there are several.
    rng
        A seed, or a NumPy Generator, for the random numbers.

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
    bins = checks.whole_number("bins", bins)
    runs = checks.whole_number("runs", runs)
    if mode.is_point or runs < 2:
        raise ValueError("measure_variance needs two or more runs, and a mode wider than a point.")
    length = checks.number("duration", duration, positive=True)
    generator = checks.generator(rng)

    times = np.linspace(_BURN_IN * length, (1 + _BURN_IN) * length, _RECORDS)
    starts = np.resize(mode.environments, runs)
    by_run = [_binned_sums(model, mode, times, start, bins, generator) for start in starts]
    visits, phi_sums, xi_sums, square_sums = np.stack(by_run, axis=1)  # each by (run, cell)

    visitors = np.count_nonzero(visits, axis=0)
    total = np.where(visitors > 1, visits.sum(axis=0), np.nan)
    phi = phi_sums.sum(axis=0) / total
    mean = xi_sums.sum(axis=0) / total
    square = square_sums.sum(axis=0) / total
    # The runs are independent. To first order, each adds this over `total` to the variance's error.
    residuals = square_sums - square * visits - 2 * mean * (xi_sums - mean * visits)
    error = np.sqrt(runs) * residuals.std(axis=0, ddof=1) / total
    return MeasuredVariance(
        phi=phi.reshape(-1, bins),
        variance=(square - mean**2).reshape(-1, bins),
        error=error.reshape(-1, bins),
    )


def _binned_sums(
    model: Model,
    mode: Mode,
    times: np.ndarray,
    environment0: int,
    bins: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The sums of 1, φ, ξ and ξ² along one run, in each *cell*: one bin of one environment."""
    from switchlib import ssa  # slow to import, and no other part of the theory needs it

    (name,) = model.species
    middle = (mode.low + mode.high) / 2
    path = pdmp.simulate(model, times, x0=middle, environment0=environment0, rng=rng)
    population = ssa.simulate(model, times, x0=middle, along=path, rng=rng)
    phi = path[name]
    xi = (population[name] - phi) * model.omega**0.5

    share = (phi - mode.low) / (mode.high - mode.low)
    bin_index = np.clip(share * bins, 0, bins - 1).astype(int)
    cell = path.environment * bins + bin_index
    cell_count = Process(model).environment_count * bins
    return np.array([np.bincount(cell, terms, cell_count) for terms in (None, phi, xi, xi**2)])
