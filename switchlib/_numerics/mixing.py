"""The burn-in of simulated Markov chains, and the test that they have mixed.

The chains run in stages, each twice as long as the last. The convergence diagnostic is that the
means of the half-chains hardly differ, in any coordinate (split R-hat) or in any linear combination
of them (multivariate R-hat). Chains also agree when something slow has not yet happened in any of
them. No test on their states can see that, so the caller adds diagnostics from the rates.

References
----------
Gelman and Rubin (1992), Statistical Science 7, 457.
Brooks and Gelman (1998), Journal of Computational and Graphical Statistics 7, 434.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from switchlib._numerics.constants import HUGE, RANK_TOLERANCE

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
    is_in = environments[..., None] == np.unique(environments)
    states = np.concatenate([snapshots, is_in], axis=2, dtype=float)
    if not np.isfinite(states).all():
        return False
    slack = np.zeros(states.shape[2])
    slack[: snapshots.shape[2]] = resolution
    moving = np.ptp(states, axis=(0, 1)) > 0
    if not moving.any():
        return True

    # By (half-chain, snapshot, coordinate), and scaled so that no square overflows or vanishes.
    halves = states[..., moving].reshape(2 * len(states), SNAPSHOTS // 2, -1)
    halves -= halves.mean(axis=(0, 1))
    unit = abs(halves).max(axis=(0, 1))
    halves /= unit
    # With this added to a variance, means that differ by the resolution pass.
    with np.errstate(over="ignore"):
        floor = (slack[moving] / unit) ** 2 / _MAX_BETWEEN
    floor = np.minimum(floor, 1 / RANK_TOLERANCE)

    between = halves.mean(axis=1).var(axis=0)
    whole = halves.var(axis=(0, 1)) + floor
    if (between > _MAX_BETWEEN * whole).any():
        return False
    return _slowest_share(halves, floor) <= _allowed_share(*halves.shape)


def _slowest_share(halves: np.ndarray, floor: np.ndarray) -> float:
    """The largest share of variance between half-chains, over all linear combinations.

    This finds a slow total whose parts all fluctuate fast. With B the covariance of the means and
    T = LLᵀ that of all the points, it is the largest eigenvalue of L⁻¹BL⁻ᵀ. `halves` has mean zero.
    """
    points = halves.reshape(-1, halves.shape[2])
    means = halves.mean(axis=1)
    whole = points.T @ points / len(points)
    whole += np.diag(floor + RANK_TOLERANCE * np.diag(whole))
    whitened = np.linalg.solve(np.linalg.cholesky(whole), means.T)
    return float(np.linalg.norm(whitened, 2) ** 2 / len(means))


def _allowed_share(halves: int, snapshots: int, coordinates: int) -> float:
    """`_MAX_BETWEEN`, plus what the worst of many combinations gains by chance alone.

    That is the largest squared canonical correlation of two unrelated sets of p and q variables at
    n points, which is about sin²(arcsin √(p/n) + arcsin √(q/n)).
    """
    shares = np.array([halves, coordinates]) / halves / snapshots
    angles = np.arcsin(np.sqrt(np.minimum(shares, 1)))
    angle = min(angles.sum(), np.pi / 2)
    return _MAX_BETWEEN + float(np.sin(angle) ** 2)
