"""Where the exact solvers start: one state, or a law on several."""

from typing import NamedTuple

import numpy as np

from switchlib.distribution._distribution import Distribution
from switchlib.distribution._marginals import Counts
from switchlib.model import Model
from switchlib.model._arguments import Environment0, Start, start_counts, start_environment


class InitialLaw(NamedTuple):
    """A law, as the counts by (species, state), the environments and the probabilities."""

    counts: np.ndarray
    environments: np.ndarray
    weights: np.ndarray

    @classmethod
    def certain(cls, counts: np.ndarray, environment: int) -> "InitialLaw":
        return cls(counts[:, None], np.array([environment]), np.ones(1))

    def given(self, kept: np.ndarray) -> "InitialLaw":
        """The law conditional on a mask of its states."""
        weights = self.weights[kept]
        return InitialLaw(self.counts[:, kept], self.environments[kept], weights / weights.sum())


def initial_law(model: Model, x0: Start | Distribution, environment0: Environment0) -> InitialLaw:
    """The arguments `x0` and `environment0`, checked. A law keeps all its tails."""
    if not isinstance(x0, Distribution):
        return InitialLaw.certain(start_counts(model, x0), start_environment(model, environment0))
    if not x0.discrete:
        raise ValueError(
            f"x0 is a density from {x0.method}, but an exact solver starts from a law on "
            "whole counts, such as sw.master.stationary gives."
        )
    if set(x0.species) != set(model.species) or x0.omega != model.omega:
        raise ValueError(
            f"x0 is a law of {', '.join(x0.species)} at omega = {x0.omega:g}, but the model has "
            f"{', '.join(model.species)} at omega = {model.omega:g}."
        )
    points = x0.all_counts() if isinstance(x0, Counts) else x0.likely_counts()
    # Environments are matched by name. A law that has none starts in `environment0`.
    names = x0.environments or (None,)
    entered = np.array([start_environment(model, name or environment0) for name in names])
    weights = np.array([x0.pmf(points, name) for name in names])  # by (environment, point)
    environment, point = np.nonzero(weights > 0)
    order = [x0.species.index(name) for name in model.species]
    counts = points.reshape(len(points), -1)[point]  # by (state, species of x0)
    return InitialLaw(
        counts=counts[:, order].T.astype(np.int64),
        environments=entered[environment],
        weights=weights[environment, point] / weights.sum(),
    )
