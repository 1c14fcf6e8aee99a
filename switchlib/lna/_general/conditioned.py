"""The theory corrected for feedback: follow the law of x given the history of the environment.

Where a switching rate λ depends on x, a switch tells us that λ(x) was probably high, and a wait
that it was low. The conditional law is the filter for a point process. For one
species, with ⟨·⟩ for averages over it and δ = x − m, its mean, variance and third moment obey

    m′ = ⟨v⟩ − ⟨δ λ⟩,
    V′ = 2⟨δ v⟩ + ⟨w⟩/Ω − ⟨(δ² − V) λ⟩,
    μ′ = 3⟨(δ² − V) v⟩ + 3⟨δ w⟩/Ω + Σ S³⟨r⟩/Ω² − ⟨(δ³ − 3Vδ − μ) λ⟩.

A switch comes at the rate ⟨λ⟩, and reweights the law by λ(x). All this is exact. A moment
closure then finds the averages from these three moments alone. So (m, V, μ, σ) is a PDMP, and the
stationary law is the time average of the conditional laws. The cost grows with the number of
switches. See the chapter "Fast feedback".

The closure is our own, and is close to the sigma points of an unscented filter. Each species that a
rate uses gets five points: the mean, and two pairs about it. Together they have the law's variance
and skewness, and without skewness they are the Gauss–Hermite rule. The other species follow by
linear regression. No rate is taken below zero and no weight is negative, so an average rate is
never negative, however few the molecules.

References
----------
Snyder (1972), IEEE Transactions on Information Theory 18, 91.
Duso and Zechner (2018), Journal of Chemical Physics 148, doi:10.1063/1.5021242.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy

from switchlib._numerics.constants import TINY
from switchlib.distribution import Distribution
from switchlib.distribution._joint import Cloud
from switchlib.distribution._marginals import Components
from switchlib.lna._general.along_paths import (
    Matrix,
    cloud_of,
    law_of,
    require_few_species,
    unknown_covariance,
    upper_triangle,
)
from switchlib.model._arguments import Request
from switchlib.model._functions import IfPositive, maximum, minimum, sqrt
from switchlib.model._network import OMEGA, PER_OMEGA, Channel, Network
from switchlib.model._parsing import symbol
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


class Moments(NamedTuple):
    """The means, covariances and third central moments of the concentrations."""

    mean: list[sympy.Expr]
    covariance: Matrix
    third: list[sympy.Expr]

    def skew_length(self, species: int) -> sympy.Expr:
        """The third moment over the variance, which is one molecule in a Poisson law."""
        variance = _positive(self.covariance[species, species])
        most = _MAX_SKEW * (sqrt(variance) + variance / _room(self.mean[species], variance))
        return maximum(minimum(self.third[species] / variance, most), -most)


class Averages(NamedTuple):
    """What a rate r has to do with the law, where δ = x − m and μ is the third moment."""

    rate: sympy.Expr  # ⟨r⟩
    first: list[sympy.Expr]  # ⟨δ r⟩
    second: Matrix  # ⟨(δδᵀ − V) r⟩
    third: list[sympy.Expr]  # ⟨(δ³ − 3Vδ − μ) r⟩, for each species


def conditioned_law(request: Request, mode: Mode | None) -> tuple[Distribution, Cloud]:
    """The average of the conditional laws. Its marginals are skewed; its joint density is not."""
    process, size = request.process, len(request.process.species)
    require_few_species(process)
    samples = sample_paths(request, starts_for(request, mode), _conditioned_equations, _EFFORT)
    # The mean m carries some of the noise, so it may leave the mode for a while.
    require_inside(request, samples.states[..., :size].mean(axis=1))
    cloud = cloud_of(process, samples._replace(states=samples.states[..., :-size]))
    assert cloud.covariances is not None
    thirds = samples.states[..., -size:].reshape(-1, size) / process.omega**2
    moments = np.array([cloud.points, cloud.covariances.diagonal(axis1=1, axis2=2), thirds])
    return law_of(process, cloud, samples, reshape=partial(_skewed, moments)), cloud


def _conditioned_equations(network: Network) -> Equations:
    """The state is m, the upper triangle of ΩV, and Ω²μ for each species."""
    size = len(network.species)
    sigma, third = unknown_covariance(size), [sympy.Dummy() for _ in range(size)]
    law = Moments(
        list(network.variables),
        {pair: entry * PER_OMEGA for pair, entry in sigma.items()},
        [entry * PER_OMEGA**2 for entry in third],
    )
    velocities, switches = [], []
    for channels in network.channels:
        zeros = [sympy.S.Zero] * size
        velocity = Moments(zeros.copy(), dict.fromkeys(sigma, sympy.S.Zero), zeros.copy())
        leaving = []
        for channel in channels:
            averages = _averages_of(channel, law)
            if channel.switches:
                _add_waiting(velocity, averages)
                after = _after_switch(channel, law, averages)
                leaving.append(Switch(averages.rate, channel.target, after))
            else:
                _add_reaction(velocity, channel, averages)
        velocities.append(_as_state(velocity))
        switches.append(leaving)
    state = [*law.mean, *(sigma[pair] for pair in upper_triangle(size)), *third]
    return Equations(state, velocities, switches)


def _as_state(moments: Moments) -> list[sympy.Expr]:
    """Scaled so that no coordinate shrinks as Ω grows."""
    covariances = [moments.covariance[pair] for pair in upper_triangle(len(moments.mean))]
    return [
        *moments.mean,
        *(OMEGA * v for v in covariances),
        *(OMEGA**2 * t for t in moments.third),
    ]


def _add_reaction(velocity: Moments, channel: Channel, averages: Averages) -> None:
    rate, first, second, _ = averages
    for i, change in channel.moves:
        step = change * PER_OMEGA
        velocity.mean[i] += change * rate
        velocity.third[i] += change * (3 * second[i, i] + 3 * step * first[i] + step**2 * rate)
        for j, other_change in enumerate(channel.change):
            velocity.covariance[i, j] += change * first[j] + other_change * step * rate
            velocity.covariance[j, i] += change * first[j]


def _add_waiting(velocity: Moments, averages: Averages) -> None:
    """That a switch has not happened yet is news too."""
    for i in range(len(velocity.mean)):
        velocity.mean[i] -= averages.first[i]
        velocity.third[i] -= averages.third[i]
    for pair in upper_triangle(len(velocity.mean)):
        velocity.covariance[pair] -= averages.second[pair]


def _after_switch(channel: Channel, law: Moments, averages: Averages) -> list[sympy.Expr] | None:
    """The state once the law is reweighted by the rate, and any molecules have been moved."""
    if not any(channel.change) and all(term == 0 for term in averages.first):
        return None
    species, per_rate = range(len(law.mean)), 1 / (averages.rate + TINY)
    shift = [term * per_rate for term in averages.first]
    widening = {pair: term * per_rate for pair, term in averages.second.items()}
    mean = [law.mean[i] + shift[i] + channel.change[i] * PER_OMEGA for i in species]
    covariance = {
        (i, j): law.covariance[i, j] + widening[i, j] - shift[i] * shift[j] for i, j in widening
    }
    third = [
        law.third[i] + averages.third[i] * per_rate - 3 * d * widening[i, i] + 2 * d**3
        for i, d in enumerate(shift)
    ]
    return _as_state(Moments(mean, covariance, third))


def _skewed(moments: np.ndarray, species: int, gaussians: Components) -> Components:
    """Give the Gaussians the skewness that the samples have at the same mean.

    `moments` is by (mean or variance or third moment, sample, species). Each Gaussian becomes
    x = m + sz + c(z² − 1) for a standard normal z, whose third moment is about 6cs². That is drawn
    as one Gaussian for each of some values of a part of z. The mean and variance are unchanged.
    """
    centres, widths, weights = gaussians
    in_order = moments[:, np.argsort(moments[0, :, species]), species]
    mean, variance, third = in_order.reshape(3, _SKEWNESS_GROUPS, -1).mean(axis=2)
    skew = np.interp(centres, mean, third / np.maximum(variance, TINY))
    known, rest = math.sqrt(_VARIANCE_BETWEEN) * _HERMITE_NODES[:, None], 1 - _VARIANCE_BETWEEN
    bend = skew / 6 / (1 - rest**2)  # the Gaussians drop the share rest² of the third moment
    bend = np.clip(bend, -_MAX_BEND * widths, _MAX_BEND * widths)
    slope = np.sqrt(widths**2 - 2 * bend**2)
    means = centres + slope * known + bend * (known**2 - _VARIANCE_BETWEEN)
    variances = rest * (slope + 2 * bend * known) ** 2 + 2 * (bend * rest) ** 2
    shares = np.kron(_HERMITE_WEIGHTS[:, None] / _HERMITE_WEIGHTS.sum(), weights)
    return means.ravel(), np.sqrt(variances).ravel(), shares


# The moment closure -------------------------------------------------------------------------------


#: Stands in for a variance of none, in molecules squared, so that no weight is 0/0.
_MIN_VARIANCE = 1e-9
#: Near zero, the moments can stray to values that no law of counts has. So the skew length is kept
#: below this many times the standard deviation plus V/m, which is 1.5 times a gamma law's at least.
_MAX_SKEW = 3
#: A law whose V/m exceeds its standard deviation by this many molecules is taken to have strayed.
_MAX_BURST = 30
#: For each pair of Gauss–Hermite points: its squared distance in variances, and its share of the
#: variance.
_PAIRS = ((5 - 10**0.5, 0.5 + 0.1**0.5), (5 + 10**0.5, 0.5 - 0.1**0.5))


def _averages_of(channel: Channel, law: Moments) -> Averages:
    """For a reaction, only `rate`, `first` and the diagonal of `second` are sure to be there."""
    rate, species = _finite_rate(channel), range(len(law.mean))
    used = [i for i in species if law.mean[i] in rate.free_symbols]
    first_order = channel.mass_action and channel.reactants.total() == 1
    if first_order and not channel.switches:
        found = _of_linear_rate(rate, law, *used)
    else:
        found = _by_quadrature(rate, law, used)
    if not channel.switches:
        # Regress the rate on the species that it makes. Bursts then give the negative binomial.
        for i in set(species) - set(used):
            found.second[i, i] = found.first[i] * law.skew_length(i)
    return found


def _of_linear_rate(rate: sympy.Expr, law: Moments, used: int) -> Averages:
    """These averages need no points."""
    slope, species = rate.diff(law.mean[used]), range(len(law.mean))
    first = [slope * law.covariance[i, used] for i in species]
    return Averages(rate, first, {(used, used): slope * law.third[used]}, [])


def _finite_rate(channel: Channel) -> sympy.Expr:
    """The rate in concentrations, with the n(n − 1) of mass action that large Ω would make n²."""
    if not channel.mass_action:
        return channel.law
    ways = [
        (symbol(name) - i * PER_OMEGA) / (i + 1)
        for name, taken in channel.reactants.items()
        for i in range(taken)
    ]
    return sympy.Mul(channel.law, *ways)


def _by_quadrature(rate: sympy.Expr, law: Moments, used: list[int]) -> Averages:
    """Add up what the rate does along one axis for each species in `used`.

    An axis is the regression of all the species on that one, once the earlier ones are known: a
    column of Cholesky's factor.
    """
    species, zero = range(len(law.mean)), sympy.S.Zero
    rate = IfPositive(rate, rate)  # a point may lie where the process never goes
    total, first, third = rate, [zero for _ in species], [zero for _ in species]
    second, unexplained = dict.fromkeys(upper_triangle(len(species)), zero), law.covariance
    for a in used:
        variance = _positive(unexplained[a, a])
        axis = [sympy.S.One if i == a else unexplained[i, a] / variance for i in species]
        points = _points(law.mean[a], variance, law.skew_length(a), len(used))
        places = (
            {law.mean[i]: maximum(law.mean[i] + axis[i] * offset, 0) for i in used}
            for offset, _ in points
        )
        rises = [rate.xreplace(place) - rate for place in places]
        excess, slope, curve, twist = _projections(points, rises, variance)
        total += excess
        first = [first[i] + axis[i] * slope for i in species]
        second = {(i, j): entry + axis[i] * axis[j] * curve for (i, j), entry in second.items()}
        third = [third[i] + axis[i] ** 3 * twist for i in species]
        unexplained = {(i, j): v - axis[i] * unexplained[a, j] for (i, j), v in unexplained.items()}
    return Averages(total, first, second, third)


def _points(
    mean: sympy.Expr, variance: sympy.Expr, skew: sympy.Expr, axes: int
) -> list[tuple[sympy.Expr, sympy.Expr]]:
    """Four offsets from the mean, with their weights. The rest of the weight lies at the mean."""
    points = []
    for reach, share in _PAIRS:
        tilt = skew * (reach / 3)  # which also gives the fifth moment that goes with the third
        below = minimum(sqrt(reach * variance + tilt**2 / 4) - tilt / 2, _room(mean, variance))
        above = maximum(below + tilt, axes * variance / below)  # or the weights would exceed 1
        spread = share * variance / (below + above)
        points += [(-below, spread / below), (above, spread / above)]
    return points


def _projections(
    points: list[tuple[sympy.Expr, sympy.Expr]], rises: list[sympy.Expr], variance: sympy.Expr
) -> tuple[sympy.Expr, ...]:
    """The four `Averages` along one axis, given the rate's rise from the mean to each point."""
    gains = [(d, weight * rise) for (d, weight), rise in zip(points, rises, strict=True)]
    excess, first, second, third = (sympy.Add(*(d**n * g for d, g in gains)) for n in range(4))
    skewness = sympy.Add(*(weight * d**3 for d, weight in points))
    return (
        excess,
        first,
        second - variance * excess,
        third - 3 * variance * first - skewness * excess,
    )


def _positive(variance: sympy.Expr) -> sympy.Expr:
    return maximum(variance, 0) + _MIN_VARIANCE * PER_OMEGA**2


def _room(mean: sympy.Expr, variance: sympy.Expr) -> sympy.Expr:
    """How far below the mean a point may lie: down to zero, unless the mean is impossibly low."""
    return maximum(mean, variance / (_MAX_BURST * PER_OMEGA + sqrt(variance)))
