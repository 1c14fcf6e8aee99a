"""How far feedback on the switching puts the paper's theory off, without solving anything larger.

The theory evaluates the switching rates at φ, so the noise cannot act on them. The true stationary
law p makes the mean of every function ψ stand still: ⟨Lψ⟩ = 0, where L generates the true jumps. So
we multiply the theory's law by a polynomial in each environment, chosen to meet that condition for
all polynomials of the same degree, and see how much the variance changes. This is Galerkin's
method, on a few hundred points drawn from the theory. It takes under a millisecond for one species.
"""

import warnings
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from switchlib._common import HUGE, RANK_TOLERANCE
from switchlib.distribution._joint import Cloud
from switchlib.distribution._marginals import Components
from switchlib.lna._general import MAX_SPECIES
from switchlib.model._process import Process

#: Between an error of 3%, which needs no warning, and one of 10%, which does.
_MAX_VARIANCE_ERROR = 0.055
#: A sampled variance can be off by about this many times the sampling error, with no feedback.
_SAMPLING = 2
#: Points drawn in each environment, for each polynomial and at least.
_POINTS_PER_TERM, _MIN_POINTS = 10, 500
#: With more molecules than this in a standard deviation, a single jump is lost in rounding.
_MAX_MOLECULES = 1e11
#: An environment that the theory never visits, though the noise may lead there, borrows the
#: points of the others, by giving them this weight.
_BORROWED_WEIGHT = HUGE**-2
#: An estimate that puts the variance more than this many times too high says only "far too high".
_GROSS = 100


def warn_of_feedback(process: Process, errors: np.ndarray, sampling_error: float = 0.0) -> None:
    """Warn the caller of `lna.stationary` if one of the relative `errors` is too large."""
    worst = int(np.argmax(abs(errors)))
    if abs(errors[worst]) > _MAX_VARIANCE_ERROR + _SAMPLING * sampling_error:
        warnings.warn(
            f"The paper's theory lets no noise act on the switching. Here that makes the variance "
            f"of {process.species[worst]} too {'large' if errors[worst] > 0 else 'small'}, by "
            f'roughly {abs(errors[worst]):.0%}. Use method="conditioned".',
            stacklevel=3,
        )


def as_cloud(gaussians: Components) -> Cloud:
    """The Gaussians of the closed form, as `variance_errors` takes them."""
    centres, widths, weights = gaussians
    nodes, environments = np.nonzero(weights.T)[::-1]
    variances = widths[nodes, None, None] ** 2
    return Cloud(centres[nodes, None], environments, weights[nodes, environments], variances)


def variance_errors(process: Process, cloud: Cloud) -> np.ndarray:
    """For each species, an estimate of the cloud's variance over the true one, less 1.

    The rates must be constant. It is 0 where no estimate can be made.
    """
    size, centre = len(process.species), cloud.weights @ cloud.points
    variances = np.diag(cloud.covariance())
    unit = np.sqrt(np.maximum(variances, 0))
    varies = unit * process.omega > 1 / _MAX_MOLECULES
    if size > MAX_SPECIES or not varies.any() or unit.max() * process.omega > _MAX_MOLECULES:
        return np.zeros(size)
    basis = _Polynomials(centre, np.where(varies, unit, 1 / process.omega))
    count = max(_MIN_POINTS, _POINTS_PER_TERM * len(basis.factors))
    drawn = [_draw(cloud, environment, count) for environment in range(process.environment_count)]
    x = np.array(drawn)  # by (environment, species, point)
    weights = _corrected_weights(process, basis, x)
    mean = np.einsum("ep,esp->s", weights, x)
    corrected = np.einsum("ep,esp->s", weights, (x - mean[:, None]) ** 2)
    corrected = np.maximum(corrected, variances / _GROSS)
    return np.divide(variances, corrected, out=np.ones(size), where=varies) - 1


def _draw(cloud: Cloud, environment: int, count: int) -> np.ndarray:
    """Points by (species, point) from the law given one environment, the same at every call."""
    assert cloud.covariances is not None
    weights = cloud.weights * np.where(cloud.environment == environment, 1, _BORROWED_WEIGHT)
    below = np.cumsum(weights)
    chosen = np.searchsorted(below, (np.arange(count) + 0.5) / count * below[-1])
    covariances, size = cloud.covariances[chosen], cloud.points.shape[1]
    if size == 1:
        offsets = np.sqrt(covariances[:, 0]) * _normals(count, 1)
    else:
        values, vectors = np.linalg.eigh(covariances)
        scaled = np.sqrt(np.maximum(values, 0)) * _normals(count, size)
        offsets = np.einsum("pij,pj->pi", vectors, scaled)
    return np.maximum(cloud.points[chosen] + offsets, 0).T


@cache
def _normals(count: int, size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((count, size))


class _Polynomials:
    """The monomials of the standardised concentrations, up to a degree that keeps them few."""

    def __init__(self, centre: np.ndarray, unit: np.ndarray) -> None:
        self.centre, self.unit = centre[:, None], unit[:, None]
        degree = 4 if len(centre) <= 2 else 2
        #: By (monomial, factor): the species, or one more than the last for a factor of 1.
        self.factors = np.array(list(combinations_with_replacement(range(len(centre) + 1), degree)))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Values by (monomial, point). The last monomial is the constant."""
        scores = np.vstack([(x - self.centre) / self.unit, np.ones(x.shape[1])])
        return scores[self.factors].prod(axis=1)


def _corrected_weights(process: Process, basis: _Polynomials, x: np.ndarray) -> np.ndarray:
    """Weights by (environment, point), polynomial in each environment, that make ⟨Lψ⟩ = 0."""
    environments, terms = len(x), len(basis.factors)
    values = [basis(points) for points in x]
    # By (environment of ψ, ψ, environment of the weight, monomial of the weight).
    generator = np.zeros((environments, terms, environments, terms))
    for source, points in enumerate(x):
        rates = process.usable_rates(process.network.propensities, points * process.omega)[source]
        change = np.zeros((environments, *values[source].shape))  # Lψ at the points
        for rate, jump, target in zip(
            rates, process.stoichiometry[source], process.targets[source], strict=True
        ):
            after = basis(points + jump[:, None] / process.omega) if jump.any() else values[source]
            if target == source:
                change[source] += rate * (after - values[source])
            else:
                change[target] += rate * after
                change[source] -= rate * values[source]
        generator[:, :, source] = change @ values[source].T
    places = np.eye(environments)
    whiten = np.vstack([np.kron(e, _orthonormal(v)) for e, v in zip(places, values, strict=True)])
    matrix = whiten @ generator.reshape(environments * terms, -1) @ whiten.T
    null = np.linalg.svd(matrix).Vh[-1] @ whiten
    weights = np.einsum("et,etp->ep", null.reshape(environments, terms), values)
    return weights / weights.sum()


def _orthonormal(values: np.ndarray) -> np.ndarray:
    """Rows that combine the monomials into functions that are orthonormal on the points."""
    sizes, combinations = np.linalg.eigh(values @ values.T)
    kept = sizes > RANK_TOLERANCE * sizes[-1]
    return (combinations[:, kept] / np.sqrt(sizes[kept])).T
