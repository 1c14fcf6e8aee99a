"""The theory corrected for feedback: follow the law of x given the history of the environment.

Where a switching rate λ depends on x, a switch tells us that λ(x) was probably high, and a wait
that it was low. The conditional law is the filter for a point process. For one species, with ⟨·⟩
for averages over it and δ = x − m, its mean, variance and third moment obey

    dm/dt = ⟨v⟩ − ⟨δ λ⟩,
    dV/dt = 2⟨δ v⟩ + ⟨w⟩/Ω − ⟨(δ² − V) λ⟩,
    dμ/dt = 3⟨(δ² − V) v⟩ + 3⟨δ w⟩/Ω + Σ S³⟨r⟩/Ω² − ⟨(δ³ − 3Vδ − μ) λ⟩.

A switch comes at the rate ⟨λ⟩, and reweights the law by λ(x). All this is exact. The
`moment_closure` then finds the averages from these three moments alone. So (m, V, μ, σ) is a PDMP,
and the stationary law is the time average of the conditional laws. The cost grows with the number
of switches. See the chapter "Fast feedback".

References
----------
Snyder (1972), IEEE Transactions on Information Theory 18, 91.
Duso and Zechner (2018), Journal of Chemical Physics 148, doi:10.1063/1.5021242.
"""

import math
from functools import partial

import numpy as np
import sympy

from switchlib._numerics.constants import TINY
from switchlib.distribution import Distribution
from switchlib.distribution._joint import Cloud
from switchlib.distribution._marginals import Components
from switchlib.lna._general.along_paths import (
    cloud_of,
    law_of,
    require_few_species,
    unknown_covariance,
    upper_triangle,
)
from switchlib.lna._general.moment_closure import Averages, Moments, averages_of
from switchlib.model._arguments import Request
from switchlib.model._channel import OMEGA, PER_OMEGA, Channel
from switchlib.model._network import Network
from switchlib.pdmp._average.time_average import require_inside, sample_paths
from switchlib.pdmp._modes import Mode
from switchlib.pdmp._paths.ensemble import Effort, starts_for
from switchlib.pdmp._paths.equations import Equations, Switch

#: Fast switching cuts every step short, so cheap steps of low order serve best.
_EFFORT = Effort(order=3, steps=1.2e7, tolerance=2e-4)
#: A skewed law is drawn as seven Gaussians.
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
#: This share of its variance lies between them. With more they would show as ripples.
_VARIANCE_BETWEEN = 0.6
#: The bend that skews them is at most this share of the width. It binds below about one molecule.
_MAX_BEND = 0.25
#: The skewness is averaged over this many groups of samples, in order of their means.
_SKEWNESS_GROUPS = 128


def conditioned_law(request: Request, mode: Mode | None) -> tuple[Distribution, Cloud]:
    """The average of the conditional laws. Its marginals are skewed; its joint density is not."""
    process = request.process
    size = len(process.species)
    require_few_species(process)
    samples = sample_paths(request, starts_for(request, mode), _conditioned_equations, _EFFORT)
    means = samples.states[..., :size]
    means_and_covariances = samples.states[..., :-size]
    thirds = samples.states[..., -size:].reshape(-1, size) / process.omega**2
    # The mean m carries some of the noise, so it may leave the mode for a while. Only its average
    # over each path must lie inside.
    require_inside(request, means.mean(axis=1))
    cloud = cloud_of(process, samples._replace(states=means_and_covariances))
    assert cloud.covariances is not None
    variances = cloud.covariances.diagonal(axis1=1, axis2=2)
    moments = np.array([cloud.points, variances, thirds])
    return law_of(process, cloud, samples, reshape=partial(_skewed, moments)), cloud


def _conditioned_equations(network: Network) -> Equations:
    """The PDMP whose state is m, the upper triangle of ΩV, and Ω²μ for each species."""
    size = len(network.species)
    sigma = unknown_covariance(size)
    third = [sympy.Dummy() for _ in range(size)]
    law = Moments(
        mean=list(network.variables),
        covariance={pair: entry * PER_OMEGA for pair, entry in sigma.items()},
        third=[entry * PER_OMEGA**2 for entry in third],
    )
    zero = sympy.S.Zero
    velocities = []
    switches = []
    for channels in network.whole_channels:
        velocity = Moments([zero] * size, dict.fromkeys(sigma, zero), [zero] * size)
        leaving = []
        for channel in channels:
            averages = averages_of(channel, law)
            if channel.switches:
                _add_waiting(velocity, averages)
                after = _after_switch(channel, law, averages)
                leaving.append(Switch(averages.rate, channel.target, after))
            else:
                _add_reaction(velocity, channel, averages)
        velocities.append(_as_state(velocity))
        switches.append(leaving)
    state = law.mean + [sigma[pair] for pair in upper_triangle(size)] + third
    return Equations(state, velocities, switches)


def _as_state(moments: Moments) -> list[sympy.Expr]:
    """The moments in the order of the state, and scaled so that none shrinks as Ω grows."""
    pairs = upper_triangle(len(moments.mean))
    covariances = [OMEGA * moments.covariance[pair] for pair in pairs]
    thirds = [OMEGA**2 * third for third in moments.third]
    return moments.mean + covariances + thirds


def _add_reaction(velocity: Moments, channel: Channel, averages: Averages) -> None:
    """Add the terms of a reaction with the rate r and the jump S, whose step in x is h = S/Ω:

    dm_i/dt  += S_i ⟨r⟩,
    dV_ij/dt += S_i ⟨δ_j r⟩ + S_j ⟨δ_i r⟩ + S_j h_i ⟨r⟩,
    dμ_i/dt  += S_i (3⟨(δ_i² − V_ii) r⟩ + 3h_i ⟨δ_i r⟩ + h_i² ⟨r⟩).

    For a burst, each product of jumps is averaged over its size.
    """
    rate, first, second, _ = averages
    for i in channel.moved:
        change = channel.moment(i)
        by_steps = 3 * channel.moment(i, i) * first[i] + channel.moment(i, i, i) * PER_OMEGA * rate
        velocity.mean[i] += change * rate
        velocity.third[i] += 3 * change * second[i, i] + by_steps * PER_OMEGA
        for j in range(len(first)):
            velocity.covariance[i, j] += change * first[j] + channel.moment(i, j) * PER_OMEGA * rate
            velocity.covariance[j, i] += change * first[j]


def _add_waiting(velocity: Moments, averages: Averages) -> None:
    """Add the terms in λ: while a switch fails to come, the law moves to where its rate is low."""
    size = len(velocity.mean)
    for i in range(size):
        velocity.mean[i] -= averages.first[i]
        velocity.third[i] -= averages.third[i]
    for pair in upper_triangle(size):
        velocity.covariance[pair] -= averages.second[pair]


def _after_switch(channel: Channel, law: Moments, averages: Averages) -> list[sympy.Expr] | None:
    """The state just after a switch, or None if the switch leaves it as it was.

    The law is reweighted by the rate λ, and then moved by any jump S that goes with the switch:

        m ← m + d + S/Ω,                            with the shift d = ⟨δ λ⟩/⟨λ⟩,
        V ← V + U − d dᵀ,                           with the widening U = ⟨(δδᵀ − V) λ⟩/⟨λ⟩,
        μ ← μ + ⟨(δ³ − 3Vδ − μ) λ⟩/⟨λ⟩ − 3dU + 2d³.

    A burst also adds the variance and the third central moment of its own size.
    """
    if not channel.moved and all(term == 0 for term in averages.first):
        return None
    per_rate = 1 / (averages.rate + TINY)
    shift = [term * per_rate for term in averages.first]
    widening = {pair: term * per_rate for pair, term in averages.second.items()}
    after = Moments(mean=[], covariance={}, third=[])
    for i, d in enumerate(shift):
        after.mean.append(law.mean[i] + d + channel.moment(i) * PER_OMEGA)
        reweighted = law.third[i] + averages.third[i] * per_rate
        after.third.append(reweighted - 3 * d * widening[i, i] + 2 * d**3)
    for i, j in widening:
        after.covariance[i, j] = law.covariance[i, j] + widening[i, j] - shift[i] * shift[j]
    if burst := channel.burst:
        i = burst.species
        after.covariance[i, i] += burst.moment(2, offset=-burst.mean) * PER_OMEGA**2
        after.third[i] += burst.moment(3, offset=-burst.mean) * PER_OMEGA**3
    return _as_state(after)


def _skewed(moments: np.ndarray, species: int, gaussians: Components) -> Components:
    """Give the Gaussians the skewness that the samples have at the same mean.

    `moments` is by (mean or variance or third moment, sample, species). Each Gaussian becomes

        x = m + s z + c (z² − 1),

    for a standard normal z. The bend c gives it a third moment of about 6cs², and the slope s keeps
    its variance, s² + 2c², as it was. To draw that with Gaussians, we split z into a known part k,
    which takes the Gauss–Hermite values, and a rest with the variance ρ. Given k, x has

        the mean m + s k + c (k² − (1 − ρ)),    the variance ρ (s + 2ck)² + 2c²ρ².
    """
    centres, widths, weights = gaussians
    sample_means = moments[0, :, species]
    in_order = moments[:, np.argsort(sample_means), species]
    mean, variance, third = in_order.reshape(3, _SKEWNESS_GROUPS, -1).mean(axis=2)
    skew_length = np.interp(centres, mean, third / np.maximum(variance, TINY))

    known = math.sqrt(_VARIANCE_BETWEEN) * _HERMITE_NODES[:, None]
    rest = 1 - _VARIANCE_BETWEEN
    bend = skew_length / 6 / (1 - rest**2)  # the Gaussians drop the share ρ² of the third moment
    bend = np.clip(bend, -_MAX_BEND * widths, _MAX_BEND * widths)
    slope = np.sqrt(widths**2 - 2 * bend**2)
    means = centres + slope * known + bend * (known**2 - _VARIANCE_BETWEEN)
    variances = rest * (slope + 2 * bend * known) ** 2 + 2 * (bend * rest) ** 2
    shares = _HERMITE_WEIGHTS[:, None] / _HERMITE_WEIGHTS.sum()
    return means.ravel(), np.sqrt(variances).ravel(), np.kron(shares, weights)
