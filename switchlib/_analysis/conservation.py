"""Conservation laws: the left null space of the stoichiometry, found in exact arithmetic."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from sympy import QQ, ZZ
from sympy.polys.matrices import DomainMatrix

from switchlib._numerics.constants import CACHED_MODELS, WHOLE
from switchlib.model._process import Process


class Basis(NamedTuple):
    """Species whose counts fix those of all the others, through the conserved totals."""

    #: Indices of those species.
    free: np.ndarray
    #: The change of every count for a unit change of each free one, by (species, free species).
    slopes: np.ndarray

    @property
    def laws(self) -> np.ndarray:
        """The weights of each conserved total, by (total, species).

        Each species i that is not free has one, which is n_i − Σ_f slopes_if n_f.
        """
        residual = np.eye(len(self.slopes))
        residual[:, self.free] -= self.slopes
        return np.delete(residual, self.free, axis=0)


ONE_SPECIES = Basis(np.zeros(1, int), np.ones((1, 1)))


def basis(stoichiometry: np.ndarray, preference: np.ndarray | None = None) -> Basis:
    """The free species of jumps by (..., species). They are taken in order of `preference`."""
    size = stoichiometry.shape[-1]
    if size == 1:
        return ONE_SPECIES
    if preference is None:
        preference = np.arange(size)
    jumps = stoichiometry.reshape(-1, size)[:, preference]
    reduced, pivots = _echelon(jumps.astype(np.int64).tobytes(), size)
    in_model_order = reduced[:, np.argsort(preference)]
    return Basis(free=preference[list(pivots)], slopes=in_model_order.T)


@lru_cache(maxsize=CACHED_MODELS)
def _echelon(jumps: bytes, size: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """The rows of the jumps' reduced echelon form that are not zero, and the columns of its pivots.

    The jumps come as bytes, since an array cannot be the key of a cache.
    """
    rows = np.unique(np.frombuffer(jumps, np.int64).reshape(-1, size), axis=0)
    matrix = DomainMatrix.from_list(rows.tolist(), ZZ).to_sparse().convert_to(QQ)
    reduced, pivots = matrix.rref()
    dense = np.zeros((len(pivots), size))
    for place, value in reduced.to_dok().items():
        dense[place] = float(value)
    return dense, pivots


def ceilings(laws: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The most of each species that the totals of `counts` allow, which may be infinite.

    Each is a linear programme: the largest n_i for which n ≥ 0 and laws·n = laws·counts.
    """
    most = np.full(len(counts), np.inf)
    for species in np.flatnonzero(laws.any(axis=0)):
        from scipy.optimize import linprog  # slow to import, and most models conserve nothing

        cost = -np.eye(len(counts))[species]
        best = linprog(cost, A_eq=laws, b_eq=laws @ counts)
        if best.success:
            most[species] = np.floor(WHOLE - best.fun)
    return most


def require_no_conservation(process: Process) -> None:
    """Refuse, for want of x0, a model whose reactions conserve a total."""
    laws = basis(process.stoichiometry).laws
    if len(laws):
        names = [name for name, weight in zip(process.species, laws[0], strict=True) if weight]
        raise ValueError(
            f"The reactions conserve a total of {', '.join(names)}, so there is no unique "
            "stationary law. Give the amounts to start from, with x0={...}."
        )
