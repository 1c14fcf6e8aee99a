"""Markov chains: the classes and stationary law of a finite one, and the burn-in of simulated ones.

A finite chain is given by its rates by (source, target), as a dense or a sparse array. Its classes
follow from which rates are positive, and not from their sizes, so no rate is too slow to count. Its
stationary law comes from GTH elimination, which never subtracts, so each probability keeps its
relative accuracy whatever the rates. That costs n³/3 operations for n states.

Simulated chains burn in by stages, each twice as long as the last. The convergence diagnostic is
that the means of the half-chains hardly differ, in any coordinate (split R-hat) or in any linear
combination of them (multivariate R-hat). Chains also agree when something slow has not yet happened
in any of them. No test on their states can see that, so the caller adds diagnostics from the rates.

References
----------
Grassmann, Taksar and Heyman (1985), Operations Research 33, 1107.
Gelman and Rubin (1992), Statistical Science 7, 457.
Brooks and Gelman (1998), Journal of Computational and Graphical Statistics 7, 434.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from switchlib._common import HUGE, RANK_TOLERANCE
from switchlib._common.computing import entry_point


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
    links = (rates > 0) | np.eye(len(rates), dtype=bool)
    if links.all():  # as in the paper's models, which then need not wait for SciPy to load
        return [tuple(range(len(rates)))]
    labels = communicating_classes(links)[1]
    leaves = (links & (labels[:, None] != labels)).any(axis=1)
    closed = set(labels) - set(labels[leaves])
    return sorted(tuple(np.flatnonzero(labels == label).tolist()) for label in closed)


def generator_matrix(rates: np.ndarray) -> np.ndarray:
    """Q, which has the `rates` by (source, target), and minus their sums on its diagonal."""
    return rates - np.diag(rates.sum(axis=1))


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
    laws = np.zeros(stack.shape[:2])
    _gth(stack, laws, np.empty(size))
    return laws.reshape(rates.shape[:-1])


@entry_point
def _gth(stack: np.ndarray, laws: np.ndarray, leaving: np.ndarray) -> None:
    size = stack.shape[1]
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


# Burn-in ------------------------------------------------------------------------------------------


#: States that each chain reports, evenly spaced, during one stage.
SNAPSHOTS = 64
#: The share of the variance that may lie between half-chains. A fifth is an R-hat of about 1.12,
#: at which each half has lasted about ten correlation times.
_MAX_BETWEEN = 0.2


class Stage(NamedTuple):
    """What the chains did in one stage of a burn-in.

    Attributes
    ----------
    snapshots, environments
        The states by (chain, snapshot, coordinate), and the environments by (chain, snapshot).
    work
        What the stage cost, in the units of the budget.
    resolution
        For each coordinate, a difference too small to count, such as an integrator's error.
    objection
        What the caller's own diagnostics found, in words. Empty if the stage passed them.
    """

    snapshots: np.ndarray
    environments: np.ndarray
    work: float
    resolution: np.ndarray | float = 0.0
    objection: str = ""


class NotMixedError(ValueError):
    """The budget ran out before the chains had mixed. `stage` is the last one run."""

    def __init__(self, message: str, stage: Stage | None = None) -> None:
        super().__init__(message)
        self.stage = stage


def burn_in(
    advance: Callable[[float], Stage], length: float, budget: float, advice: str = ""
) -> tuple[float, Stage]:
    """Call ``advance(length)`` with doubling lengths, and return the first to pass and its stage.

    Raises `NotMixedError`, with the cause and then `advice`, if the stages' work reaches `budget`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> def advance(length):  # eight chains whose starts fade as exp(-length)
    ...     states = np.exp(-length) * 100 * np.arange(8)[:, None] + rng.normal(size=(8, SNAPSHOTS))
    ...     return Stage(states[..., None], np.zeros((8, SNAPSHOTS), int), work=length)
    >>> burn_in(advance, 1, budget=100)[0]
    8
    """
    spent = 0.0
    while True:
        stage = advance(length)
        if not stage.objection and passes_split_r_hat(
            stage.snapshots, stage.environments, stage.resolution
        ):
            return length, stage
        spent += stage.work
        length *= 2
        if spent >= budget or length > HUGE:
            cause = stage.objection or "they still differ, so each remembers where it started"
            raise NotMixedError(f"The chains have not mixed: {cause}. {advice}".strip(), stage)


def passes_split_r_hat(
    snapshots: np.ndarray, environments: np.ndarray, resolution: np.ndarray | float = 0.0
) -> bool:
    """The diagnostic, on arrays as in a `Stage`. Each environment counts as a coordinate."""
    flags = environments[..., None] == np.unique(environments)
    states = np.concatenate([snapshots, flags], axis=2, dtype=float)
    if not np.isfinite(states).all():
        return False
    slack = np.append(np.broadcast_to(resolution, snapshots.shape[2]), np.zeros(flags.shape[2]))
    moving = np.ptp(states, axis=(0, 1)) > 0
    if not moving.any():
        return True
    halves = states[..., moving].reshape(2 * len(states), SNAPSHOTS // 2, -1)
    halves -= halves.mean(axis=(0, 1))
    unit = abs(halves).max(axis=(0, 1))  # so that no square overflows or vanishes
    halves /= unit
    with np.errstate(over="ignore"):
        floor = np.minimum((slack[moving] / unit) ** 2 / _MAX_BETWEEN, 1 / RANK_TOLERANCE)
    if (halves.mean(axis=1).var(axis=0) > _MAX_BETWEEN * (halves.var(axis=(0, 1)) + floor)).any():
        return False
    return _slowest_share(halves, floor) <= _allowed_share(*halves.shape)


def _slowest_share(halves: np.ndarray, floor: np.ndarray) -> float:
    """The largest share of variance between half-chains, over all linear combinations.

    This finds a slow total whose parts all fluctuate fast. `halves` has mean zero.
    """
    points, means = halves.reshape(-1, halves.shape[2]), halves.mean(axis=1)
    whole = points.T @ points / len(points)
    whole += np.diag(floor + RANK_TOLERANCE * np.diag(whole))
    whitened = np.linalg.solve(np.linalg.cholesky(whole), means.T)
    return float(np.linalg.norm(whitened, 2) ** 2 / len(means))


def _allowed_share(halves: int, snapshots: int, coordinates: int) -> float:
    """`_MAX_BETWEEN`, plus what the worst of many combinations gains by chance alone.

    That is the largest squared canonical correlation of two unrelated sets of variables.
    """
    angles = np.arcsin(np.sqrt(np.minimum(np.array([halves, coordinates]) / halves / snapshots, 1)))
    return _MAX_BETWEEN + float(np.sin(min(angles.sum(), np.pi / 2)) ** 2)
