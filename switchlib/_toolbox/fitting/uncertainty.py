"""The intervals of a fit, and sentences on what they leave undetermined.

`assess` goes by the `Profiles`. Where those would take too long, `quick_ridge_notes` goes by the
curvature of ln L at the estimates.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from switchlib._toolbox.fitting.likelihood import Likelihood, Point
from switchlib._toolbox.fitting.profiles import Interval, Profiles
from switchlib._toolbox.fitting.roles import burst_powers, burst_values, channel_of
from switchlib._toolbox.fitting.search import RISE, TIE
from switchlib.model import Model

#: The variance of a logarithm at which two standard deviations make a factor of 100.
LOOSE = (math.log(100) / 2) ** 2
#: A logarithm that moves more slowly than this along a ridge may be bounded.
_SLOW_ON_RIDGE = 0.05


class Uncertainty(NamedTuple):
    """The 95% intervals of the parameters and of the bursts, and the notes."""

    intervals: dict[str, Interval]
    bursts: dict[str, Interval]
    notes: list[str]


def assess(
    likelihood: Likelihood, best: Point, rivals: list[Point], timed: list[str]
) -> Uncertainty:
    """Profile every parameter but those in `timed`, which depend on a free unit of time."""
    profiles = Profiles(likelihood, best)
    model = likelihood.model_at(best.at)
    axes = {name: axis for name, axis in _axes(likelihood).items() if name not in timed}
    # Powers need logarithms, which a parameter that may take either sign does not have.
    bursts = {}
    if not likelihood.signed.any():
        bursts = burst_powers(model, likelihood.names)
    free_bursts = [powers for powers in bursts.values() if powers.any()]
    profiles.explore([*axes.values(), *free_bursts])
    # These come before the intervals are read, since their own profiles may widen the others.
    ridge_notes = _ridge_notes(profiles, axes)
    intervals = {name: profiles.parameter_interval(name, axis) for name, axis in axes.items()}

    notes = _open_end_notes(intervals) + ridge_notes
    notes += _rival_notes(likelihood, best, rivals, intervals)
    if profiles.lowest.cost < best.cost - TIE:
        notes.append(
            "The search missed a better fit, which the intervals met "
            f"{_describe(likelihood, profiles.lowest)} Fit again, starting from those values."
        )

    estimates = burst_values(model)
    burst_intervals = {
        name: _burst_interval(profiles, powers, estimates[name]) for name, powers in bursts.items()
    }
    unbounded = dict.fromkeys(timed, (0.0, math.inf))
    return Uncertainty(unbounded | intervals, burst_intervals, notes)


def span(low: float, high: float) -> str:
    """An interval in words, with enough digits to tell its ends apart."""
    is_wide = high - low > 0.01 * abs(low) or math.isinf(low)
    digits = 4 if is_wide else 7
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _axes(likelihood: Likelihood) -> dict[str, np.ndarray]:
    """Each parameter by itself, as a product of powers of them all."""
    names = likelihood.names
    return dict(zip(names, np.eye(len(names)), strict=True))


def _burst_interval(profiles: Profiles, powers: np.ndarray, estimate: float) -> Interval:
    """The interval of a constant times a product of powers."""
    if not powers.any():
        return estimate, estimate
    low, high = profiles.product_interval(powers)
    constant = estimate / math.exp(powers @ profiles.best.at)
    return constant * low, constant * high


def _open_end_notes(intervals: dict[str, Interval]) -> list[str]:
    """A sentence on each parameter that lacks a limit."""
    notes = []
    for name, (low, high) in intervals.items():
        has_lower_limit = low not in (0, -math.inf)
        has_upper_limit = high < math.inf
        if has_lower_limit and has_upper_limit:
            continue
        if has_lower_limit:
            known = f"it is at least {low:.4g}, with no upper limit"
        elif not has_upper_limit:
            known = "the counts set no limit on it"
        elif low == 0:
            known = f"it is at most {high:.4g}, and may be 0"
        else:
            known = f"it is at most {high:.4g}, with no lower limit"
        notes.append(f"{name} is not determined: {known}.")
    return notes


def _rival_notes(
    likelihood: Likelihood, best: Point, rivals: list[Point], intervals: dict[str, Interval]
) -> list[str]:
    """A sentence on the best other optimum that fits about as well, outside the intervals."""
    # A point at the very edge of the region may be outside an interval only by the error of an end.
    max_cost = best.cost + RISE - 10 * TIE
    for rival in sorted(rivals, key=lambda point: point.cost):
        values = likelihood.values_at(rival.at)
        is_inside = all(low <= values[name] <= high for name, (low, high) in intervals.items())
        if rival.cost < max_cost and not is_inside:
            return [
                "A separate optimum, outside these intervals, fits about as well "
                + _describe(likelihood, rival)
            ]
    return []


def _describe(likelihood: Likelihood, point: Point) -> str:
    values = likelihood.values_at(point.at)
    listed = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
    return f"(log-likelihood {-point.cost:.3f}): {listed}."


# Ridges -------------------------------------------------------------------------------------------


def _ridge_notes(profiles: Profiles, axes: dict[str, np.ndarray]) -> list[str]:
    """Sentences on pairs that run off together, while their ratio or product stays bounded."""
    pairs = _pairs(profiles.likelihood.model, axes)
    steady = {words: powers for words, powers in pairs.items() if _is_steady(profiles, powers)}
    profiles.explore(steady.values())
    notes = []
    for words, powers in steady.items():
        low, high = profiles.product_interval(powers)
        if low > 0 and high < math.inf:
            value = math.exp(powers @ profiles.best.at)
            notes.append(f"{words}: {value:.4g} (95% interval {span(low, high)}).")
    return notes


def _is_steady(profiles: Profiles, powers: np.ndarray) -> bool:
    """Whether a product hardly changes along some ridge on which one of its factors runs off."""
    for direction, end in profiles.ends.items():
        shares_a_factor = powers @ direction != 0
        if end.ridge is not None and shares_a_factor and abs(powers @ end.ridge) < _SLOW_ON_RIDGE:
            return True
    return False


def quick_ridge_notes(likelihood: Likelihood, best: Point, covariance: np.ndarray) -> list[str]:
    """The sentences on ridges without intervals, from the `covariance` of the logarithms alone."""

    def variance(powers: np.ndarray) -> float:
        return float(powers @ covariance @ powers)

    loose = {name: axis for name, axis in _axes(likelihood).items() if variance(axis) > LOOSE}
    notes = []
    for words, powers in _pairs(likelihood.model, loose).items():
        if variance(powers) < 1:
            value = math.exp(powers @ best.at)
            notes.append(f"{words}: {value:.4g}.")
    return notes


def _pairs(model: Model, axes: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The powers of each ratio and product of two parameters, under the words for its ridge."""
    # One that may take either sign has no logarithm.
    names = [name for name in axes if model.parameters[name] >= 0]
    channels = {name: channel_of(model, name) for name in names}
    # The rates of switches go last, so that a ratio reads synthesis/off, as the burst size does.
    names.sort(key=lambda name: channels[name].switches)
    pairs = {}
    for top, bottom in combinations(names, 2):
        ratio = f"ratio {top}/{bottom}"
        makes_molecules = channels[top].change[0] > 0
        ends_that = channels[bottom].switches and channels[bottom].source == channels[top].source
        if makes_molecules and ends_that:
            ratio += ", which sets the burst size,"
        ridge = f"{top} and {bottom} lie on a ridge."
        pairs[f"{ridge} Their {ratio} is determined"] = axes[top] - axes[bottom]
        pairs[f"{ridge} Their product {top}*{bottom} is determined"] = axes[top] + axes[bottom]
    return pairs
