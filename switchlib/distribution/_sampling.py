"""The errors of a sampled law of one species, from the spread between independent replicates."""

from typing import NamedTuple

import numpy as np


class Replicates(NamedTuple):
    """What each replicate saw. It is kept by environment, for the errors of a conditional law."""

    #: The time, or the number of samples, by (replicate, bin, environment).
    weights: np.ndarray
    #: The sum of weight × concentration, from any origin, by (replicate, environment).
    sums: np.ndarray
    #: No spread shows what every replicate missed. So the errors are at least these.
    min_error: float = 0.0
    min_shift: float = 0.0

    def errors(self, scale: np.ndarray, width: float) -> tuple[float, float]:
        """The sampling error and the standard error, with each environment weighted by its `scale`.

        The total variation is half the sum of the bins' absolute errors, and the mean absolute
        value of a Gaussian is √(2/π) times its standard deviation. Coarse bins would miss a shift
        of the whole law. A shift by δ moves a Gaussian of the `width` s by δ/(s√(2π)), which gives
        a lower limit. With the standard errors eᵢ of the bins and e of the mean,

            by_bins = Σ eᵢ/√(2π),    by_shift = e/(πs).
        """
        by_bin = self.weights @ scale
        totals = by_bin.sum(axis=1)
        require_sampled(totals)
        histograms = by_bin / totals[:, None]
        means = self.sums @ scale / totals
        root = np.sqrt(len(means))
        standard_error = means.std(ddof=1) / root
        by_bins = histograms.std(axis=0, ddof=1).sum() / root / np.sqrt(2 * np.pi)
        by_shift = standard_error / np.pi / (width or 1)
        sampling_error = max(by_bins, by_shift, self.min_error * scale.max())
        return sampling_error, max(standard_error, self.min_shift * scale.max())


def require_sampled(totals: np.ndarray) -> None:
    """Refuse a condition that some replicates never met, since its errors are then unknown."""
    if not totals.all():
        raise ValueError(
            "That environment is too rare in the sample to have a law of its own. Raise events or "
            "duration, or use sw.master.stationary."
        )
