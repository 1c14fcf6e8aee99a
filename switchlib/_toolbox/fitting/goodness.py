"""Whether the best fit still misses the data: Pearson's χ² test on bins of counts.

The statistic is X² = Σ (observed − expected)²/expected, over the bins of every time. Fitting uses
up less than one degree of freedom for each parameter, since it saw the counts and not the bins, and
none for a parameter that the counts leave open. The share used is the trace of the binned Fisher
information over the whole one. X² is compared with the χ² law of the degrees that remain, which
has the right mean for many cells and errs towards a large p. It takes a solve for each parameter.
"""

from typing import NamedTuple

import numpy as np

from switchlib._numerics.constants import ROUNDING
from switchlib._toolbox.fitting.likelihood import Likelihood, Point

_MIN_EXPECTED = 5  # cells in a bin, for its number to be about normal
# The information in a logarithm below which a direction counts as open: a factor of e then changes
# ln L by less than 0.005.
_NO_INFORMATION = 0.01


class Goodness(NamedTuple):
    """The chance of so large a misfit under the fitted model, and the test's degrees of freedom."""

    p_value: float
    freedom: float
    #: That of the parameters' logarithms, by the information. No variance is above 100.
    covariance: np.ndarray


def goodness_of_fit(likelihood: Likelihood, best: Point) -> Goodness:
    from scipy.special import chdtrc

    experiment, size = likelihood.experiment, len(best.at)
    scores = likelihood.scores(best, np.eye(size))
    statistic, freedom, binned = 0.0, 0.0, np.zeros((size, size))
    for row, (histogram, cells) in enumerate(
        zip(experiment.histograms, experiment.cells, strict=True)
    ):
        each = cells * np.exp(best.logs[row])
        starts = _bin_starts(each, cells)
        expected = _in_bins(each, starts, cells)
        statistic += np.sum((_in_bins(histogram, starts, cells) - expected) ** 2 / expected)
        slopes = _in_bins(scores[:, row] * each, starts, 0)
        binned += (slopes / expected) @ slopes.T
        freedom += len(expected) - 1
    whole = likelihood.information(best, scores)
    # Rounding must not swallow what keeps the matrix invertible.
    whole += np.diag(_NO_INFORMATION + ROUNDING * whole.diagonal())
    covariance = np.linalg.inv(whole)
    freedom -= np.trace(covariance @ binned)
    # With less than one degree left, the χ² law would make much of a trifling misfit.
    return Goodness(float(chdtrc(max(freedom, 1), statistic)), float(freedom), covariance)


def _bin_starts(expected: np.ndarray, cells: int) -> list[int]:
    """The first count of each bin. The last bin has no end, and may start past the largest count.

    The bins are about equally likely, and their number grows as the 2/5 power of the cells. In the
    tails, where models differ most, each holds half as many cells as its neighbour.
    """
    usual = cells / (2 * cells**0.4)
    starts, below, inside = [0], 0.0, 0.0
    for count, number in enumerate(expected.tolist()):
        inside += number
        above = cells - below - inside
        if above < _MIN_EXPECTED:
            break
        if inside >= max(_MIN_EXPECTED, min(usual, below, above)):
            starts.append(count + 1)
            below, inside = below + inside, 0.0
    return starts


def _in_bins(values: np.ndarray, starts: list[int], total: float) -> np.ndarray:
    """Sums by (..., bin), of which the last is what the others leave of `total`."""
    before = np.cumsum(values, axis=-1)[..., np.array(starts[1:], int) - 1]
    return np.diff(before, prepend=0, append=total, axis=-1)
