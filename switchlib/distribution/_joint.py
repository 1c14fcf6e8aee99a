"""The law of several species: a marginal for each, tied together by a cloud of weighted points.

Means, variances and anything about one species come from the marginals. The cloud answers joint
questions, each in one pass over its points. For an exact law it holds every state; for a
simulation or a PDMP, a sample; and for the theory, a sample with a Gaussian about each point.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from switchlib._checks import species_index
from switchlib._numerics.constants import RANK_TOLERANCE, RESOLUTION, ROUNDING
from switchlib.distribution._distribution import Distribution
from switchlib.distribution._marginals import Counts, row_labels
from switchlib.distribution._sampling import require_sampled
from switchlib.model import Model
from switchlib.model._environments import Environment
from switchlib.model._process import Process


@dataclass
class Cloud:
    """Weighted points in concentration, each with a Gaussian about it if it has a covariance."""

    points: np.ndarray  # by (point, species)
    environment: np.ndarray  # the index of each point's environment
    weights: np.ndarray  # they sum to 1
    covariances: np.ndarray | None = None  # by (point, species, species)
    phases: np.ndarray | None = None  # as shares of the period, where the rates repeat

    def weights_by_environment(self, model: Model) -> np.ndarray:
        """The weights by (point, environment)."""
        return np.eye(Process(model).environment_count)[self.environment] * self.weights[:, None]

    def covariance(self) -> np.ndarray:
        """The covariance between the points, plus the mean of that about each of them."""
        offsets = self.points.T.astype(float, order="C")  # NumPy is slow along short rows
        offsets -= (offsets @ self.weights)[:, None]
        between = (offsets * self.weights) @ offsets.T
        if self.covariances is None:
            return between
        return between + np.tensordot(self.weights, self.covariances, 1)


class Joint(Distribution):
    """Marginals in the order of the model's species, and their `cloud`."""

    def __init__(self, marginals: list[Distribution], cloud: Cloud) -> None:
        self._marginals = marginals
        self.cloud = cloud
        first = marginals[0]
        means = np.array([law.mean() for law in marginals])
        variances = np.array([law.var() for law in marginals])
        covariance = _with_variances(cloud.covariance(), variances)
        super().__init__(first.model, first.method, first.occupancy, means, covariance)
        self.discrete = first.discrete
        self._mean_error = np.array([law.standard_error() for law in marginals])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "cloud" not in state:  # version 0.1.0 had another name for it
            self.cloud = state["_cloud"]

    @classmethod
    def on_counts(
        cls, model: Model, method: str, counts: np.ndarray, environment: np.ndarray, law: np.ndarray
    ) -> "Joint":
        """From the probability `law` of states, with their `counts` by (state, species)."""
        environments = Process(model).environment_count
        marginals: list[Distribution] = []
        for name, column in zip(model.species, counts.T, strict=True):
            first = int(column.min())
            rows = int(column.max()) - first + 1
            # Each state adds to one cell of a flattened table by (count, environment).
            cells = (column - first).astype(np.int64) * environments + environment
            table = np.bincount(cells, weights=law, minlength=rows * environments)
            marginals.append(Counts(model, method, first, table.reshape(-1, environments), name))
        return cls(marginals, Cloud(counts / model.omega, environment, law))

    @cached_property
    def sampling_error(self) -> float:  # type: ignore[override]
        return max(law.sampling_error for law in self._marginals)

    def marginal(self, species: str) -> Distribution:
        return self._marginals[species_index(self.species, species)]

    def given(self, environment: Environment) -> Distribution:
        marginals = [law.given(environment) for law in self._marginals]
        weights = self._weights(self._chosen(environment))
        law = type(self)(marginals, replace(self.cloud, weights=weights / weights.sum()))
        law.cutoff_mass = marginals[0].cutoff_mass
        return law

    def likely_counts(self) -> np.ndarray:
        counts = self._counts()
        _, distinct = np.unique(row_labels(counts), return_index=True)
        return counts[distinct].astype(np.int64)

    def _weights(self, chosen: np.ndarray) -> np.ndarray:
        return self.cloud.weights * chosen[self.cloud.environment]

    def _counts(self) -> np.ndarray:
        """The whole counts nearest to each point of the cloud."""
        if self.cloud.covariances is not None:
            raise ValueError(
                "The theory gives pmf, cdf and distances for one species at a time: call "
                f".marginal({self.species[0]!r}) first. Its pdf and cov cover them all."
            )
        return np.floor(self.cloud.points * self.omega + 0.5)

    def _pmf(self, n: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        own = self._counts()
        labels = row_labels(np.vstack([own, n]))
        held, asked = np.split(labels, [len(own)])
        by_label = np.bincount(held, weights=self._weights(chosen), minlength=len(labels))
        return by_label[asked]

    def _cdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        points = self.cloud.points
        if self.method != "pdmp":  # this also refuses the theory, whose points are only centres
            points = self._counts() / self.omega
        weights = self._weights(chosen)
        corners = x * (1 + RESOLUTION)  # so that rounding does not leave out a point at x itself
        return np.array([weights @ (points <= corner).all(axis=1) for corner in corners])

    def _pdf(self, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        if self.cloud.covariances is None:
            nearest = np.floor(x * self.omega + 0.5)
            return self.omega ** len(self.species) * self._pmf(nearest, chosen)
        if np.linalg.matrix_rank(self._covariance, rtol=RANK_TOLERANCE) < len(self.species):
            raise ValueError("A conserved total leaves no joint density; use .marginal(name).")
        # A species may vanish along the path, so no Gaussian is left without width.
        covariances = self.cloud.covariances + np.diag(ROUNDING * np.diag(self._covariance))
        return _gaussian_density(x, self.cloud.points, covariances, self._weights(chosen))

    def _extent(self) -> tuple[float, float]:
        raise ValueError("Several species have no single range; use .marginal(name).")


def joined(marginals: list[Distribution], cloud: Cloud) -> Distribution:
    """The law of all the species, which for one is its marginal."""
    if len(marginals) == 1:
        return marginals[0]
    return Joint(marginals, cloud)


class Histogram(Joint):
    """A simulated joint law. The two halves of its cloud come from independent chains."""

    @cached_property
    def sampling_error(self) -> float:  # type: ignore[override]
        first, second = np.array_split(self.cloud.weights, 2)
        signed = np.append(first / first.sum(), -second / second.sum())
        difference = np.bincount(row_labels(self._counts()), weights=signed)
        between_halves = abs(difference).sum() / 2  # their total variation
        # The halves differ from each other by twice what their mean differs from the truth.
        # One difference can be small by chance, but no marginal is further off than the whole.
        return max(float(between_halves / 2), *(law.sampling_error for law in self._marginals))

    def given(self, environment: Environment) -> Distribution:
        halves = np.array_split(self._weights(self._chosen(environment)), 2)
        require_sampled(np.sum(halves, axis=1))
        return super().given(environment)


def _with_variances(covariance: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The same correlations on another scale.

    A simulation's marginals count every event and its cloud only some, so they set the scale.
    """
    spread = np.sqrt(np.diag(covariance))
    scale = np.sqrt(variances) / np.where(spread > 0, spread, 1)
    scaled = covariance * np.outer(scale, scale)
    np.fill_diagonal(scaled, variances)
    return scaled


def _gaussian_density(
    x: np.ndarray, centres: np.ndarray, covariances: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The density of a weighted sum of Gaussians, at each row of `x`.

    Gaussian k has the weight wₖ, the centre cₖ and the covariance Lₖ Lₖᵀ, with Lₖ triangular:

        Σₖ wₖ exp(−|zₖ|²/2) / ∏ᵢ (√(2π) Lₖᵢᵢ),    zₖ = Lₖ⁻¹ (x − cₖ).
    """
    factors = np.linalg.cholesky(covariances)
    diagonals = np.diagonal(factors, axis1=1, axis2=2)
    heights = weights / np.prod(np.sqrt(2 * np.pi) * diagonals, axis=1)
    whiten = np.linalg.inv(factors)
    density = np.empty(len(x))
    for index, point in enumerate(x):
        z = np.einsum("kij,kj->ki", whiten, point - centres)
        density[index] = heights @ np.exp(-np.einsum("ki,ki->k", z, z) / 2)
    return density
