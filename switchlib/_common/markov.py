"""Finite Markov chains: which states communicate, and the stationary law of a small chain.

A chain is given by its rates by (source, target), as a dense or a sparse array. Its classes follow
from which rates are positive, and not from their sizes, so no rate is too slow to count.

The stationary law comes from GTH elimination. It never subtracts, so each probability keeps its
relative accuracy whatever the rates. It costs n³/3 operations for n states.

References
----------
Grassmann, Taksar and Heyman (1985), Operations Research 33, 1107.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from switchlib._common.computing import kernel


def reachable(rates: Any, sources: ArrayLike) -> np.ndarray:
    """A mask of the states that paths from any of the `sources`, given as indices, can visit."""
    from scipy.sparse import csgraph, csr_array

    # SciPy searches from one state, so add one that leads to all the sources.
    graph, size = csr_array(rates), rates.shape[0]
    targets = np.append(graph.indices, sources).astype(np.int32)
    starts = np.append(graph.indptr, len(targets)).astype(np.int32)
    graph = csr_array((np.ones(len(targets)), targets, starts), (size + 1, size + 1))
    visited = csgraph.breadth_first_order(graph, size, return_predecessors=False)
    return np.bincount(visited[1:], minlength=size) > 0


def communicating_classes(rates: Any) -> tuple[int, np.ndarray]:
    """The number of classes of states that can all reach each other, and each state's class."""
    from scipy.sparse import csgraph, csr_array

    return csgraph.connected_components(csr_array(rates), connection="strong")


def closed_classes(rates: np.ndarray) -> list[tuple[int, ...]]:
    """The states of each communicating class that the chain never leaves."""
    labels = communicating_classes(rates)[1]
    leaves = ((rates > 0) & (labels[:, None] != labels)).any(axis=1)
    closed = set(labels) - set(labels[leaves])
    return sorted(tuple(np.flatnonzero(labels == label).tolist()) for label in closed)


def class_occupancy(rates: np.ndarray, members: tuple[int, ...]) -> np.ndarray:
    """The stationary law on one closed class, by (..., state), which is zero outside it."""
    chosen, occupancy = list(members), np.zeros(rates.shape[:-1])
    occupancy[..., chosen] = stationary_law(rates[..., chosen, :][..., chosen])
    return occupancy


def stationary_law(rates: np.ndarray) -> np.ndarray:
    """The law by (..., state) of each chain whose rates are given by (..., source, target).

    The diagonal is ignored. A chain with several closed classes has no one law, and gives NaN.
    """
    size = rates.shape[-1]
    stack = np.array(rates, float, order="C").reshape(-1, size, size)
    return _gth(stack).reshape(rates.shape[:-1])


@kernel
def _gth(stack: np.ndarray) -> np.ndarray:
    size = stack.shape[1]
    laws, leaving = np.zeros((len(stack), size)), np.empty(size)
    for chain in range(len(stack)):
        rates, law = stack[chain], laws[chain]
        root = roots = 0  # a root is the first state of a closed class, and is never removed
        for k in range(size - 1, -1, -1):
            leaving[k] = rates[k, root] if roots else 0.0
            for j in range(k):
                leaving[k] += rates[k, j]
            if not leaving[k] > 0:
                root, roots = k, roots + 1
                continue
            for i in range(k):  # what went from i to k now goes where k would have sent it
                for j in range(k):
                    rates[i, j] += rates[i, k] * (rates[k, j] / leaving[k])
                if roots:
                    rates[i, root] += rates[i, k] * (rates[k, root] / leaving[k])
        law[root] = total = 1.0
        for k in range(root + 1, size):
            for i in range(root, k):
                law[k] += law[i] * rates[i, k] / leaving[k]
            total += law[k]
        for k in range(size):
            law[k] = law[k] / total if roots == 1 else np.nan
    return laws
