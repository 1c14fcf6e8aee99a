"""The averages of a rate over a law of which only three moments are known, as formulas.

The closure is our own, and is close to the sigma points of an unscented filter. Each species that a
rate uses gets five points: the mean, and two pairs about it. Together they have the law's variance
and skewness, and without skewness they are the Gauss–Hermite rule. The other species follow by
linear regression. No rate is taken below zero and no weight is negative, so an average rate is
never negative, however few the molecules.

As in `conditioned`, m is the mean, V the covariance, μ the third moment, and δ = x − m.
"""

from typing import NamedTuple

import sympy

from switchlib.lna._general.along_paths import Matrix, upper_triangle
from switchlib.model._channel import PER_OMEGA, Channel
from switchlib.model._functions import IfPositive, maximum, minimum, sqrt
from switchlib.model._parsing import symbol

#: Stands in for a variance of none, in molecules squared, so that no weight is 0/0.
_MIN_VARIANCE = 1e-9
#: Near zero, the moments can stray to values that no law of counts has. So the skew length is kept
#: below this many times the standard deviation plus V/m, which is 1.5 times a gamma law's at least.
_MAX_SKEW = 3
#: A law whose V/m exceeds its standard deviation by this many molecules is taken to have strayed.
_MAX_BURST = 30
#: For each pair of Gauss–Hermite points: its squared distance in variances, and its share of the
#: variance.
_PAIRS = (
    (5 - 10**0.5, 0.5 + 0.1**0.5),
    (5 + 10**0.5, 0.5 - 0.1**0.5),
)


class Moments(NamedTuple):
    """The means, covariances and third central moments of the concentrations."""

    mean: list[sympy.Expr]
    covariance: Matrix
    third: list[sympy.Expr]

    def skew_length(self, species: int) -> sympy.Expr:
        """The third moment over the variance, which is one molecule in a Poisson law."""
        variance = _positive(self.covariance[species, species])
        room = _room(self.mean[species], variance)
        most = _MAX_SKEW * (sqrt(variance) + variance / room)
        return maximum(minimum(self.third[species] / variance, most), -most)


class Averages(NamedTuple):
    """The averages of a rate r that the equations for the moments need."""

    rate: sympy.Expr  # ⟨r⟩
    first: list[sympy.Expr]  # ⟨δ r⟩
    second: Matrix  # ⟨(δδᵀ − V) r⟩
    third: list[sympy.Expr]  # ⟨(δ³ − 3Vδ − μ) r⟩, for each species


class _Point(NamedTuple):
    """A point of the rule for one species."""

    offset: sympy.Expr  # δ
    weight: sympy.Expr


def averages_of(channel: Channel, law: Moments) -> Averages:
    """For a reaction, only `rate`, `first` and the diagonal of `second` are sure to be there."""
    rate = _finite_rate(channel)
    species = range(len(law.mean))
    used = [i for i in species if law.mean[i] in rate.free_symbols]
    if channel.switches:
        return _by_quadrature(rate, law, used)
    if channel.mass_action and channel.reactants.total() == 1:
        (reactant,) = used
        averages = _of_linear_rate(rate, law, reactant)
    else:
        averages = _by_quadrature(rate, law, used)
    # Regress the rate on each species that it does not use, such as one that it makes. Bursts then
    # give the negative binomial.
    for i in set(species) - set(used):
        averages.second[i, i] = averages.first[i] * law.skew_length(i)
    return averages


def _finite_rate(channel: Channel) -> sympy.Expr:
    """The rate in concentrations, with the n(n − 1) of mass action that large Ω would make n²."""
    if not channel.mass_action:
        return channel.law
    ways = []
    for name, taken in channel.reactants.items():
        ways += [(symbol(name) - i * PER_OMEGA) / (i + 1) for i in range(taken)]
    return sympy.Mul(channel.law, *ways)


def _of_linear_rate(rate: sympy.Expr, law: Moments, reactant: int) -> Averages:
    """A rate r = k x_a needs no points: ⟨δ_i r⟩ = k V_ia, and ⟨(δ_a² − V_aa) r⟩ = k μ_a."""
    slope = rate.diff(law.mean[reactant])
    first = [slope * law.covariance[i, reactant] for i in range(len(law.mean))]
    second = {(reactant, reactant): slope * law.third[reactant]}
    return Averages(rate, first, second, third=[])


def _by_quadrature(rate: sympy.Expr, law: Moments, used: list[int]) -> Averages:
    """Add up what the rate does along one axis for each species in `used`.

    An axis is the regression of all the species on that one, once the earlier ones are known: a
    column of Cholesky's factor.
    """
    size = len(law.mean)
    rate = IfPositive(rate, rate)  # a point may lie where the process never goes
    mean_rate = rate
    first = [sympy.S.Zero] * size
    second = dict.fromkeys(upper_triangle(size), sympy.S.Zero)
    third = [sympy.S.Zero] * size
    unexplained = law.covariance  # by the axes so far
    for a in used:
        variance = _positive(unexplained[a, a])
        axis = [unexplained[i, a] / variance for i in range(size)]
        axis[a] = sympy.S.One
        points = _points(law.mean[a], variance, law.skew_length(a), axes=len(used))
        rises = []
        for point in points:
            place = {law.mean[i]: maximum(law.mean[i] + axis[i] * point.offset, 0) for i in used}
            rises.append(rate.xreplace(place) - rate)

        excess, slope, curve, twist = _projections(points, rises, variance)
        mean_rate += excess
        for i in range(size):
            first[i] += axis[i] * slope
            third[i] += axis[i] ** 3 * twist
        for i, j in second:
            second[i, j] += axis[i] * axis[j] * curve
        unexplained = {(i, j): v - axis[i] * unexplained[a, j] for (i, j), v in unexplained.items()}
    return Averages(mean_rate, first, second, third)


def _points(mean: sympy.Expr, variance: sympy.Expr, skew: sympy.Expr, axes: int) -> list[_Point]:
    """Two pairs of points about the mean. The rest of the weight lies at the mean itself.

    A pair lies at −b and a, with the weights u/b and u/a. It then adds nothing to the mean,
    u (a + b) to the variance, and a − b times as much to the third moment. So u gives the pair its
    share of the variance, and the tilt a − b gives the skewness. Where there is room above zero,
    ab is the squared distance of the Gauss–Hermite pair.
    """
    points = []
    for reach, share in _PAIRS:
        tilt = skew * (reach / 3)  # which also gives the fifth moment that goes with the third
        below = sqrt(reach * variance + tilt**2 / 4) - tilt / 2
        below = minimum(below, _room(mean, variance))
        # Any nearer, and the weights on all the axes together would exceed 1.
        above = maximum(below + tilt, axes * variance / below)
        u = share * variance / (below + above)
        points += [_Point(-below, u / below), _Point(above, u / above)]
    return points


def _projections(
    points: list[_Point], rises: list[sympy.Expr], variance: sympy.Expr
) -> tuple[sympy.Expr, ...]:
    """⟨Δ⟩, ⟨δ Δ⟩, ⟨(δ² − V) Δ⟩ and ⟨(δ³ − 3Vδ − μ) Δ⟩ along one axis.

    Δ is the rise of the rate from the mean to each point.
    """
    gains = [(d, weight * rise) for (d, weight), rise in zip(points, rises, strict=True)]

    def moment(power: int) -> sympy.Expr:
        return sympy.Add(*(d**power * gain for d, gain in gains))

    excess = moment(0)
    slope = moment(1)
    mu = sympy.Add(*(weight * d**3 for d, weight in points))
    curve = moment(2) - variance * excess
    twist = moment(3) - 3 * variance * slope - mu * excess
    return excess, slope, curve, twist


def _positive(variance: sympy.Expr) -> sympy.Expr:
    return maximum(variance, 0) + _MIN_VARIANCE * PER_OMEGA**2


def _room(mean: sympy.Expr, variance: sympy.Expr) -> sympy.Expr:
    """How far below the mean a point may lie: down to zero, unless the mean is impossibly low."""
    return maximum(mean, variance / (_MAX_BURST * PER_OMEGA + sqrt(variance)))
