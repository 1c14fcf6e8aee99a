"""Whether the best fit still misses the data: Pearson's χ² test on bins of counts.

Over the bins of every time,

    statistic = Σ (observed − expected)² / expected,
    freedom = Σ (bins − 1) − trace(information⁻¹ binned_information),
    binned_informationᵢⱼ = Σ slopeᵢ slopeⱼ / expected,    slopeᵢ = ∂ expected/∂θᵢ.

Fitting uses up less than one degree of freedom for each parameter θᵢ, since it saw the counts and
not the bins, and none for a parameter that the counts leave open. The trace is the share used. The
statistic is compared with the χ² law of the degrees that remain, which has the right mean for many
cells and errs towards a large p. It takes a solve for each parameter.
"""

from typing import NamedTuple

import numpy as np

from switchlib._toolbox.fitting.likelihood import Likelihood, Point, covariance_from

#: A bin must expect this many cells, for their number to be about normal.
_MIN_EXPECTED = 5
#: The information in a logarithm below which a direction counts as open: a factor of e then changes
#: ln L by less than 0.005.
_NO_INFORMATION = 0.01


class Goodness(NamedTuple):
    """The chance of so large a misfit under the fitted model, and the test's degrees of freedom."""

    p_value: float
    freedom: float
    #: The covariance of the parameters' logarithms, by the information. No variance is above 100.
    covariance: np.ndarray


def goodness_of_fit(likelihood: Likelihood, best: Point) -> Goodness:
    from scipy.special import chdtrc  # slow to load

    experiment = likelihood.experiment
    size = len(best.at)
    scores = likelihood.scores(best, np.eye(size))
    statistic = 0.0
    freedom = 0.0
    binned_information = np.zeros((size, size))
    for row, cells in enumerate(experiment.cells):
        expected_by_count = cells * np.exp(best.logs[row])
        starts = _bin_starts(expected_by_count, cells)
        expected = _in_bins(expected_by_count, starts, total=cells)
        observed = _in_bins(experiment.histograms[row], starts, total=cells)
        # The number of cells does not depend on the parameters, so the slopes add up to zero.
        slopes = _in_bins(scores[:, row] * expected_by_count, starts, total=0)
        statistic += np.sum((observed - expected) ** 2 / expected)
        binned_information += (slopes / expected) @ slopes.T
        freedom += len(expected) - 1

    covariance = covariance_from(likelihood.information(best, scores), added=_NO_INFORMATION)
    freedom -= np.trace(covariance @ binned_information)
    # With less than one degree left, the χ² law would make much of a trifling misfit.
    p_value = chdtrc(max(freedom, 1), statistic)
    return Goodness(float(p_value), float(freedom), covariance)


def _bin_starts(expected_by_count: np.ndarray, cells: int) -> list[int]:
    """The first count of each bin. The last bin has no end, and may start past the largest count.

    The bins are about equally likely, and their number grows as the 2/5 power of the cells. In the
    tails, where models differ most, each holds half as many cells as its neighbour.
    """
    bins = 2 * cells**0.4
    usual = cells / bins
    starts = [0]
    # The cells expected below the bin that is being filled, inside it, and above it.
    below = 0.0
    inside = 0.0
    for count, expected in enumerate(expected_by_count.tolist()):
        inside += expected
        above = cells - below - inside
        if above < _MIN_EXPECTED:
            break
        enough = max(_MIN_EXPECTED, min(usual, below, above))
        if inside >= enough:
            starts.append(count + 1)
            below += inside
            inside = 0.0
    return starts


def _in_bins(values: np.ndarray, starts: list[int], total: float) -> np.ndarray:
    """Sums by (..., bin), of which the last is what the others leave of `total`."""
    last_counts = np.array(starts[1:], int) - 1
    cumulative = np.cumsum(values, axis=-1)[..., last_counts]
    return np.diff(cumulative, prepend=0, append=total, axis=-1)
