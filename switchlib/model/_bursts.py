"""Bursts of a geometric size, as in ``-> geometric(b) A; a``.

A burst has k = 0, 1, … molecules with the probability bᵏ/(1 + b)ᵏ⁺¹. The exact solvers see a
channel for each size, as far as the sizes matter at the present b. The equations of the theories
need only the moments of k, and so have one term for the whole burst.
"""

import math
from typing import NamedTuple

import sympy

from switchlib.model._functions import multiply, power

#: Sizes are left out once they have less than this probability, all together. They then hold under
#: 10⁻¹¹ of the noise. For events so rare that they could still matter, `master` keeps more.
NEGLECTED = 1e-14
#: The number of sizes is rounded up to a power of this, so that nearby means share their formulas.
_ROUNDING_FACTOR = 2 ** (1 / 4)
#: It is at least this, which costs little and serves all the means below a half.
_MIN_SIZES = 32


class Burst(NamedTuple):
    """The index of the species that a burst makes, and its mean size b."""

    species: int
    mean: sympy.Expr

    def chances(self, sizes: int) -> list[sympy.Expr]:
        """The probabilities (1 − q) qᵏ of the first `sizes`, where q = b/(1 + b)."""
        none = 1 / (1 + self.mean)
        ratio = self.mean * none
        return [multiply(none, power(ratio, size)) for size in range(sizes)]

    def moment(self, order: int, offset: sympy.Expr | int) -> sympy.Expr:
        """The mean of (k + `offset`) to a power of up to 3, by the binomial theorem."""
        b = self.mean
        of_k = [1, b, b * (1 + 2 * b), b * (1 + 6 * b + 6 * b**2)]
        terms = [math.comb(order, r) * offset ** (order - r) * of_k[r] for r in range(order + 1)]
        return sympy.Add(*terms)


def sizes_needed(mean: float, neglected: float) -> float:
    """The size m from which on the probability qᵐ is below `neglected`."""
    if mean == 0:
        return 1
    return -math.log(neglected) / math.log1p(1 / mean)


def rounded_up(sizes: float) -> int:
    """The number of sizes to keep, if these are needed."""
    steps = math.ceil(math.log(max(sizes / _MIN_SIZES, 1), _ROUNDING_FACTOR))
    return round(_MIN_SIZES * _ROUNDING_FACTOR**steps)
