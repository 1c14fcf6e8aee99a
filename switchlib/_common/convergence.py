"""Burn-in of independent chains, with split R-hat as the convergence diagnostic.

The chains run in stages, each twice as long as the last, so the burn-in costs at most twice its
last stage. A stage passes if the means of its half-chains hardly differ, in any coordinate (split
R-hat) or in any linear combination of them (multivariate R-hat). Chains also agree when something
slow has not yet happened in any of them. No test on their states can see that, so the caller, who
knows the rates, adds diagnostics of its own.

References
----------
Gelman and Rubin (1992), Statistical Science 7, 457.
Brooks and Gelman (1998), Journal of Computational and Graphical Statistics 7, 434.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from switchlib._common import HUGE, RANK_TOLERANCE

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
