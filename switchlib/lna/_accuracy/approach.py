"""The linear noise on the way from `x0` to the stationary state, which the final law does not show.

The path is a rough run of the rate equations, averaged over the environment and over any period.
Across each of its steps, of length h, the covariance of the counts follows Σ′ = JΣ + ΣJᵀ + W by

    Σ ← F (F Σ Fᵀ + W h) Fᵀ,    F = exp(J h/2),

which is stable however stiff the flow is. It serves only the checks, and is good to a few percent.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from switchlib._analysis.rate_equations import RoughRun, follow
from switchlib.model._arguments import Request
from switchlib.model._process import Process
from switchlib.pdmp._steady.newton import gradients_at, stoichiometry_in

#: The phases of a period at which the rates are taken.
_PHASES = 30
#: The entries of all the covariances together. A large model keeps fewer of its steps.
_MAX_ENTRIES = 2e7
#: The first steps, which give this share of a final variance, have no say in the next order.
_EARLY_SHARE = 0.02
#: A finite difference moves the counts by this many of their standard deviations, and by more
#: above the count at which rounding would show.
_PROBE, _HIGH_COUNT = 0.01, 1e12


def phases_of(request: Request) -> np.ndarray:
    """Times that cover the period, or one time if the rates are constant."""
    return np.linspace(0, request.period or 0, _PHASES if request.period else 1, endpoint=False)


def rough_run(request: Request, counts: np.ndarray, goals: Sequence[np.ndarray] = ()) -> RoughRun:
    """Follow the averaged rate equations from `counts` until they rest."""
    process = request.process
    environment, phases = request.environment0, phases_of(request)
    return follow(process, process.stoichiometry, counts, environment, phases=phases, goals=goals)


def stopped_at(process: Process, counts: np.ndarray) -> np.ndarray:
    """A mask of the species that no reaction changes there."""
    rates = process.usable_rates(process.network.propensities, np.round(counts))
    return np.count_nonzero(process.stoichiometry[rates > 0], axis=0) == 0


class Noise(NamedTuple):
    """At the middle of each step: F, W h and Σ, all by (step, species, species)."""

    half_maps: np.ndarray
    gains: np.ndarray
    covariances: np.ndarray


class Approach:
    """The way from the start. `counts`, `occupancy` and `lengths` have a row for each step."""

    def __init__(self, request: Request) -> None:
        assert request.x0 is not None
        self.request, self.process = request, request.process
        self.start = request.x0 * self.process.omega
        self.run = rough_run(request, self.start)
        stride = math.ceil(len(self.run.times) * len(self.start) ** 2 / _MAX_ENTRIES)
        self.lengths = np.diff(self.run.times[::stride])
        self.counts = _middles(self.run.counts[::stride])
        self.occupancy = _middles(self.run.occupancy[::stride])

    @cached_property
    def stopped(self) -> np.ndarray:
        """A mask of the species that no reaction changes in the end."""
        return stopped_at(self.process, self.run.final)

    @cached_property
    @np.errstate(all="ignore")  # in a deep trough, the noise outgrows the floats
    def noise(self) -> Noise:
        from scipy.linalg import expm

        half_maps, gains = np.zeros((2, len(self.lengths), len(self.start), len(self.start)))
        for step, length in enumerate(self.lengths):
            jacobian, strength = self._linearised(step)
            half_maps[step] = expm(jacobian * length / 2)
            gains[step] = strength * length
        return Noise(half_maps, gains, _gathered(half_maps, gains))

    def _linearised(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The averages of J and W."""
        process, phases = self.process, phases_of(self.request)
        x = np.outer(self.counts[step] / process.omega, np.ones(len(phases)))
        rates = process.omega * process.usable_rates(process.network.rates, x, phases).sum(axis=-1)
        jacobian, strength = np.zeros((2, len(x), len(x)))
        for environment, share in enumerate(self.occupancy[step] / len(phases)):
            jumps = stoichiometry_in(process, environment)
            jacobian += share * jumps @ gradients_at(process, x, environment, phases)
            strength += share * jumps * rates[environment] @ jumps.T
        return jacobian, strength

    def next_order(self, species: int) -> tuple[float, float]:
        """What the theory leaves out of a final count: the shift of its mean, and its skewness.

        This is the next order of the expansion in Ω, for a flow that no switch changes. A jump S
        at the time t moves the final count by m = λ(t)·S standard deviations, and the counts at t
        have the covariance y = Σλ with it. With the propensities a, summed over the reactions,

            shift = ∫ m ½ ∇²a:Σ dt,    skewness = ∫ (m³ a + 3 m² ∇a·y + 3 m y·∇²a·y) dt.
        """
        half_maps, gains, _ = self.noise
        pull = np.empty_like(self.counts)  # λ
        later = np.eye(len(self.start))[species]
        for step in reversed(range(len(pull))):
            pull[step] = later @ half_maps[step]
            later = pull[step] @ half_maps[step]
        variances = np.cumsum(np.einsum("ti,tij,tj->t", pull, gains, pull))
        pull /= np.sqrt(variances[-1])
        # The noise of a few founders only shifts the whole path in time. Its huge terms cancel in
        # the integrals, but not to the precision of these steps, so it is left out.
        matters = variances > _EARLY_SHARE * variances[-1]
        covariances = _gathered(half_maps, gains * matters[:, None, None])
        moves = pull @ stoichiometry_in(self.process, self.request.environment0)

        rates, slopes, curvatures = self._along(np.einsum("tij,tj->ti", covariances, pull))
        skewness = moves**3 * rates + 3 * moves**2 * slopes + 3 * moves * curvatures
        spreads, axes = np.linalg.eigh(covariances)
        deviations = axes * np.sqrt(spreads.clip(0))[:, None]
        bending = sum(self._along(deviation)[2] for deviation in np.moveaxis(deviations, 2, 0))
        return self.lengths @ (moves * bending / 2).sum(axis=1), self.lengths @ skewness.sum(axis=1)

    def _along(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The propensities and their two derivatives in a direction, by (step, channel)."""
        process, step = self.process, _PROBE * max(self.counts.max() / _HIGH_COUNT, 1) ** 0.5
        points = self.counts + np.multiply.outer([-step, 0, step], direction)
        rates = process.rates(points.T / process.omega, self.request.environment0)
        below, here, above = process.omega * np.nan_to_num(rates).T
        return here, (above - below) / (2 * step), (above - 2 * here + below) / step**2


def _gathered(half_maps: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Σ at the middle of each step."""
    sigmas = [np.zeros(gains.shape[1:])]
    for half_map, gain in zip(half_maps, gains, strict=True):
        sigmas.append(half_map @ (half_map @ sigmas[-1] @ half_map.T + gain) @ half_map.T)
    return _middles(np.array(sigmas))


def _middles(rows: np.ndarray) -> np.ndarray:
    return (rows[1:] + rows[:-1]) / 2
