"""A finite Markov chain: its classes, and its stationary law.

A chain is given by its rates by (source, target), as a dense or a sparse array. Its classes follow
from which rates are positive, and not from their sizes, so no rate is too slow to count. Its
stationary law comes from GTH elimination, which never subtracts, so each probability keeps its
relative accuracy whatever the rates. That costs n³/3 operations for n states.

References
----------
Grassmann, Taksar and Heyman (1985), Operations Research 33, 1107.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from switchlib._numerics.compiling import entry_point


def reachable(rates: Any, sources: ArrayLike) -> np.ndarray:
    """A mask of the states that paths from any of the `sources`, given as indices, can visit."""
    from scipy.sparse import csgraph, csr_array

    # SciPy searches from one state, so add one that leads to all the sources.
    size = rates.shape[0]
    graph = csr_array(rates)
    targets = np.append(graph.indices, sources).astype(np.int32)
    starts = np.append(graph.indptr, len(targets)).astype(np.int32)
    links = np.ones(len(targets))
    extended = csr_array((links, targets, starts), shape=(size + 1, size + 1))
    visited = csgraph.breadth_first_order(extended, size, return_predecessors=False)
    return np.bincount(visited[1:], minlength=size) > 0


def communicating_classes(rates: Any) -> tuple[int, np.ndarray]:
    """The number of classes of states that can all reach each other, and each state's class."""
    from scipy.sparse import csgraph, csr_array

    return csgraph.connected_components(csr_array(rates), connection="strong")


def closed_classes(rates: np.ndarray) -> list[tuple[int, ...]]:
    """The states of each communicating class that the chain never leaves."""
    links = (rates > 0) | np.eye(len(rates), dtype=bool)
    if links.all():  # as in the paper's models, which then need not wait for SciPy to load
        return [tuple(range(len(rates)))]
    _, labels = communicating_classes(links)
    to_another_class = links & (labels[:, None] != labels)
    open_labels = labels[to_another_class.any(axis=1)]
    classes = []
    for label in set(labels) - set(open_labels):
        members = np.flatnonzero(labels == label)
        classes.append(tuple(members.tolist()))
    return sorted(classes)


def generator_matrix(rates: np.ndarray) -> np.ndarray:
    """Q, which has the `rates` by (source, target), and minus their sums on its diagonal."""
    return rates - np.diag(rates.sum(axis=1))


def class_occupancy(rates: np.ndarray, members: tuple[int, ...]) -> np.ndarray:
    """The stationary law on one closed class, by (..., state), which is zero outside it."""
    chosen = list(members)
    rates_within = rates[..., chosen, :][..., chosen]
    occupancy = np.zeros(rates.shape[:-1])
    occupancy[..., chosen] = stationary_law(rates_within)
    return occupancy


def stationary_law(rates: np.ndarray) -> np.ndarray:
    """The law by (..., state) of each chain whose rates are given by (..., source, target).

    The diagonal is ignored. A chain with several closed classes has no one law, and gives NaN.
    """
    size = rates.shape[-1]
    stack = np.array(rates, float, order="C").reshape(-1, size, size)
    laws = np.zeros(stack.shape[:2])
    _gth(stack, laws, np.empty(size))
    return laws.reshape(rates.shape[:-1])


@entry_point
def _gth(stack: np.ndarray, laws: np.ndarray, leaving: np.ndarray) -> None:
    """Remove the states from the last to the first, and then find their weights in order.

    State k is left at the rate s_k = Σ_{j<k} q_kj. Removing it adds q_ik q_kj / s_k to each q_ij.
    The flows into it and out of it balance, so p_k = Σ_{i<k} p_i q_ik / s_k. A state with s_k = 0
    is a *root*: the first of a closed class, which is never removed.
    """
    size = stack.shape[1]
    for chain in range(len(stack)):
        rates = stack[chain]
        law = laws[chain]
        root = 0
        roots = 0
        for k in range(size - 1, -1, -1):
            leaving[k] = 0.0
            if roots:
                leaving[k] = rates[k, root]
            for j in range(k):
                leaving[k] += rates[k, j]
            if not leaving[k] > 0:
                root = k
                roots += 1
                continue
            for i in range(k):
                for j in range(k):
                    rates[i, j] += rates[i, k] * (rates[k, j] / leaving[k])
                if roots:
                    rates[i, root] += rates[i, k] * (rates[k, root] / leaving[k])
        law[root] = 1.0
        total = 1.0
        for k in range(root + 1, size):
            for i in range(root, k):
                law[k] += law[i] * rates[i, k] / leaving[k]
            total += law[k]
        if roots > 1:
            total = np.nan
        for k in range(size):
            law[k] /= total
