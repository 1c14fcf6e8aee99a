"""The linear noise on the way from `x0` to the stationary state, which the final law does not show.

The path is a rough run of the rate equations, averaged over the environment and over any period.
Across each of its steps, of length h, the covariance of the counts follows dΣ/dt = JΣ + ΣJᵀ + W by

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
#: A finite difference moves the counts by this many of their standard deviations.
_PROBE = 0.01
#: Above this count, rounding would show in that difference, so its step grows.
_HIGH_COUNT = 1e12


def phases_of(request: Request) -> np.ndarray:
    """Times that cover the period, or one time if the rates are constant."""
    if not request.period:
        return np.zeros(1)
    return np.linspace(0, request.period, _PHASES, endpoint=False)


def rough_run(request: Request, counts: np.ndarray, goals: Sequence[np.ndarray] = ()) -> RoughRun:
    """Follow the averaged rate equations from `counts` until they rest."""
    process = request.process
    phases = phases_of(request)
    return follow(
        process, process.stoichiometry, counts, request.environment0, phases=phases, goals=goals
    )


def stopped_at(process: Process, counts: np.ndarray) -> np.ndarray:
    """A mask of the species that no reaction changes there."""
    rates = process.usable_rates(process.network.propensities, np.round(counts))
    possible_jumps = process.stoichiometry[rates > 0]
    return np.count_nonzero(possible_jumps, axis=0) == 0


class Noise(NamedTuple):
    """The linear noise at the middle of each step. All are by (step, species, species)."""

    half_maps: np.ndarray  # F
    gains: np.ndarray  # W h
    covariances: np.ndarray  # Σ


class _Derivatives(NamedTuple):
    """The propensities a, and their derivatives in a direction y. All are by (step, channel)."""

    rates: np.ndarray  # a
    slopes: np.ndarray  # ∇a·y
    curvatures: np.ndarray  # y·∇²a·y


class Approach:
    """The way from the start.

    Attributes
    ----------
    start, run
        The counts at the start, and the rough run from there.
    lengths, counts, occupancy
        For each step: its length in time, and the counts and the occupancy at its middle.
    """

    def __init__(self, request: Request) -> None:
        assert request.x0 is not None
        self.request = request
        self.process = request.process
        self.start = request.x0 * self.process.omega
        self.run = rough_run(request, self.start)
        entries = len(self.run.times) * len(self.start) ** 2
        stride = math.ceil(entries / _MAX_ENTRIES)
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
        from scipy.linalg import expm  # slow to import

        size = len(self.start)
        half_maps = np.zeros((len(self.lengths), size, size))
        gains = np.zeros_like(half_maps)
        for step, length in enumerate(self.lengths):
            jacobian, strength = self._linearised(step)
            half_maps[step] = expm(jacobian * length / 2)
            gains[step] = strength * length
        return Noise(half_maps, gains, _gathered(half_maps, gains))

    def _linearised(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """J and W at one step, averaged over the environments and the phases."""
        process = self.process
        phases = phases_of(self.request)
        x = np.outer(self.counts[step] / process.omega, np.ones(len(phases)))
        by_phase = process.usable_rates(process.network.rates, x, phases)
        rates = process.omega * by_phase.sum(axis=-1)
        # The rates and their gradients are sums over the phases, so the shares divide by that many.
        shares = self.occupancy[step] / len(phases)
        jacobian = np.zeros((len(x), len(x)))
        strength = np.zeros_like(jacobian)
        for environment, share in enumerate(shares):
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
        pull = self._sensitivities(species)
        variance_so_far = np.cumsum(np.einsum("ti,tij,tj->t", pull, gains, pull))
        final_variance = variance_so_far[-1]
        pull /= np.sqrt(final_variance)  # which makes it λ
        # The noise of a few founders only shifts the whole path in time. Its huge terms cancel in
        # the integrals, but not to the precision of these steps, so it is left out.
        matters = variance_so_far > _EARLY_SHARE * final_variance
        covariances = _gathered(half_maps, gains * matters[:, None, None])
        m = pull @ stoichiometry_in(self.process, self.request.environment0)
        y = np.einsum("tij,tj->ti", covariances, pull)

        rates, slopes, curvatures = self._along(y)
        skewing = m**3 * rates + 3 * m**2 * slopes + 3 * m * curvatures
        # ∇²a:Σ is the sum of the curvatures along the axes of Σ, each one standard deviation long.
        variances, axes = np.linalg.eigh(covariances)
        scaled_axes = axes * np.sqrt(variances.clip(0))[:, None]
        bending = sum(self._along(axis).curvatures for axis in np.moveaxis(scaled_axes, 2, 0))
        shifting = m * bending / 2
        return self.lengths @ shifting.sum(axis=1), self.lengths @ skewing.sum(axis=1)

    def _sensitivities(self, species: int) -> np.ndarray:
        """The derivative of one final count with respect to the counts, by (step, species)."""
        half_maps = self.noise.half_maps
        at_middles = np.empty_like(self.counts)
        at_edge = np.eye(len(self.start))[species]
        for step in reversed(range(len(at_middles))):
            at_middles[step] = at_edge @ half_maps[step]
            at_edge = at_middles[step] @ half_maps[step]
        return at_middles

    def _along(self, direction: np.ndarray) -> _Derivatives:
        """Central differences of the propensities, in a direction by (step, species)."""
        process = self.process
        h = _PROBE * max(self.counts.max() / _HIGH_COUNT, 1) ** 0.5
        points = self.counts + np.multiply.outer([-h, 0, h], direction)
        rates = process.rates(points.T / process.omega, self.request.environment0)
        below, here, above = process.omega * np.nan_to_num(rates).T
        return _Derivatives(
            rates=here,
            slopes=(above - below) / (2 * h),
            curvatures=(above - 2 * here + below) / h**2,
        )


def _gathered(half_maps: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Σ at the middle of each step, by Σ ← F (F Σ Fᵀ + W h) Fᵀ from Σ = 0."""
    sigmas = [np.zeros(gains.shape[1:])]
    for half_map, gain in zip(half_maps, gains, strict=True):
        halfway = half_map @ sigmas[-1] @ half_map.T + gain
        sigmas.append(half_map @ halfway @ half_map.T)
    return _middles(np.array(sigmas))


def _middles(rows: np.ndarray) -> np.ndarray:
    return (rows[1:] + rows[:-1]) / 2
