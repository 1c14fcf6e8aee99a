"""GTH elimination on a line of counts: Gaussian elimination that never subtracts.

States are removed from the last to the first, each passing its traffic on to those that remain.
Only positive numbers are added, so every result keeps its relative accuracy, however small. Jumps
are short, so the matrix is a band, and the cost is the number of states times the product of the
band's two widths. Several matrices of one shape can be eliminated side by side, which shares the
cost of the short loops among them.

References
----------
Grassmann, Taksar and Heyman (1985), Operations Research 33, 1107.
"""

import math
from functools import cached_property

import numpy as np

from switchlib._common import OPERATIONS_PER_CALL
from switchlib._common.checks import require
from switchlib._common.computing import kernel, uint64
from switchlib.master._fsp.state_space import TOO_LARGE, StateSpace

#: What removing a state costs apart from its products, in operations.
_OPERATIONS_PER_STATE = 50
#: Weights are rescaled by this factor, which leaves room for any ratio of rates on either side.
_RESCALE = 2.0**300
#: After this many rescalings, a weight is zero beside the largest.
_MAX_RESCALINGS = math.ceil(2 * math.log(math.ulp(0.0), 1 / _RESCALE))


class BandedGTH:
    """The shape of a state space's matrix: how far down and up its jumps go."""

    def __init__(self, space: StateSpace) -> None:
        self.targets = space.targets
        self.lower, self.upper = _widths(space.targets)
        size = 8.0 * len(space) * (self.lower + self.upper + 1)
        require("memory", size, "The master equation takes too many bytes", TOO_LARGE)
        self.operations = len(space) * (self.lower * self.upper + _OPERATIONS_PER_STATE)

    def factorise(self, rates: np.ndarray, loss: np.ndarray) -> "BandedFactors":
        return BandedFactors(self.eliminate(rates[None], loss[:, None].copy()), self.lower)

    def eliminate(self, rates: np.ndarray, loss: np.ndarray) -> np.ndarray:
        """The factors of several matrices, by (state, diagonal, matrix).

        `rates` is by (matrix, state, channel). `loss` is by (state, matrix), and is overwritten.
        """
        size, matrices = len(loss), tuple(range(len(rates)))
        band = _fill(self.targets, rates, self.lower, self.upper, matrices)
        rows = math.ceil(size * OPERATIONS_PER_CALL / self.operations)
        for stop in range(size, 0, -rows):
            _eliminate(band, self.lower, loss, max(0, stop - rows), stop, matrices)
        return band


def eliminate_line(space: StateSpace) -> "BandedFactors":
    """The factors of a space that has one axis, with no loss."""
    return BandedGTH(space).factorise(space.rates, np.zeros(len(space)))


class BandedFactors:
    """One matrix, eliminated.

    Row k holds, for the moment at which state k was removed: the chance of going to each lower
    state, the mean time spent before that, and the rates into each higher state.
    """

    def __init__(self, band: np.ndarray, lower: int) -> None:
        self.band, self.lower = band, lower

    def time_spent(self, source: np.ndarray) -> np.ndarray:
        return solve_banded(self.band, self.lower, 0, source.copy())

    @property
    def lifetimes(self) -> np.ndarray:
        return _lifetimes(self.band[..., 0], self.lower)

    @cached_property
    def _stationary_weights(self) -> tuple[np.ndarray, np.ndarray]:
        return _weights(self.band[..., 0], self.lower)

    @property
    def irreducible(self) -> bool:
        """Whether, with no loss, the first state can reach all the others and be reached from them.

        A state that cannot be reached gets no weight, and one that cannot go lower an infinite one.
        """
        values = self._stationary_weights[0]
        return bool(values.min() > 0 and values.max() < np.inf)

    def law(self, log: bool = False) -> np.ndarray:
        """The stationary law, or its logarithm, of one closed class with no loss."""
        values, powers = self._stationary_weights
        law, log_total = _normalise(values, powers)
        if not math.isfinite(log_total):
            raise ValueError("The rates span more orders of magnitude than a float can hold.")
        if not log:
            return law
        with np.errstate(divide="ignore"):
            return np.log(values) + powers * math.log(_RESCALE) - log_total


@kernel
def _widths(targets: np.ndarray) -> tuple[int, int]:
    lower = upper = 0
    for state in range(len(targets)):
        for channel in range(targets.shape[1]):
            target = targets[state, channel]
            if target >= 0:
                lower, upper = max(lower, state - target), max(upper, target - state)
    return lower, upper


@kernel
def _fill(
    targets: np.ndarray, rates: np.ndarray, lower: int, upper: int, matrices: tuple[int, ...]
) -> np.ndarray:
    """The rate from i to j in matrix m goes in ``band[i, lower + j - i, m]``.

    The length of the tuple `matrices` is part of its type, so the compiler unrolls loops over it.
    """
    band = np.zeros((len(targets), lower + upper + 1, len(matrices)))
    for state in range(len(targets)):
        for channel in range(targets.shape[1]):
            target = targets[state, channel]
            for m in range(len(matrices) if target >= 0 else 0):
                band[state, uint64(lower + target - state), m] += rates[m, state, channel]
    return band


@kernel(fastmath={"contract"})
def _eliminate(
    band: np.ndarray, lower: int, loss: np.ndarray, first: int, stop: int, matrices: tuple[int, ...]
) -> None:
    upper, below, count = band.shape[1] - lower - 1, uint64(lower), len(matrices)
    for state in range(stop - 1, first - 1, -1):
        k = uint64(state)
        for m in range(count):
            band[k, below, m] = loss[k, m]
        for j in range(below):
            for m in range(count):
                band[k, below, m] += band[k, j, m]
        for m in range(count):
            band[k, below, m] = 1 / band[k, below, m]
            loss[k, m] *= band[k, below, m]
        for j in range(below):
            for m in range(count):
                band[k, j, m] *= band[k, below, m]
        for step in range(uint64(1), uint64(min(upper, state) + 1)):
            into = k - step
            if count > 1 or band[into, below + step, 0] > 0:
                for m in range(count):
                    loss[into, m] += band[into, below + step, m] * loss[k, m]
                for j in range(below):
                    for m in range(count):
                        band[into, step + j, m] += band[into, below + step, m] * band[k, j, m]


@kernel(fastmath={"contract"})
def solve_banded(band: np.ndarray, lower: int, matrix: int, y: np.ndarray) -> np.ndarray:
    """Turn the source `y` into the times spent, with one of the eliminated matrices."""
    upper, below, one, m = band.shape[1] - lower - 1, uint64(lower), uint64(1), uint64(matrix)
    for state in range(len(y) - 1, 0, -1):  # pass on what starts in each removed state
        k, arriving = uint64(state), y[state]
        for step in range(one, uint64(min(lower, state) + 1)):
            y[k - step] += arriving * band[k, below - step, m]
    for state in range(len(y)):
        k = uint64(state)
        time = y[k] = y[k] * band[k, below, m]
        for step in range(one, uint64(min(upper, len(y) - 1 - state) + 1)):
            y[k + step] += time * band[k, below + step, m]
    return y


@kernel
def _lifetimes(band: np.ndarray, lower: int) -> np.ndarray:
    upper, y = band.shape[1] - lower - 1, np.ones(len(band))
    for k in range(len(y) - 1, -1, -1):  # the time that passes before going lower
        for step in range(1, min(upper, len(y) - 1 - k) + 1):
            y[k] += band[k, lower + step] * y[k + step]
        y[k] *= band[k, lower]
    for k in range(len(y)):
        for step in range(1, min(lower, k) + 1):
            y[k] += band[k, lower - step] * y[k - step]
    return y


@kernel
def _weights(band: np.ndarray, lower: int) -> tuple[np.ndarray, np.ndarray]:
    """Stationary weights ``values * _RESCALE ** powers``, whose range may far exceed a float's."""
    upper = band.shape[1] - lower - 1
    values, powers = np.zeros(len(band)), np.zeros(len(band), np.int32)
    values[0], power = 1.0, 0
    for k in range(1, len(band)):
        inflow = largest = 0.0
        for step in range(min(upper, k), 0, -1):
            earlier = uint64(k - step)
            inflow += values[earlier] * band[earlier, uint64(lower + step)]
            largest = max(largest, values[earlier])
        values[k], powers[k] = inflow * band[k, lower], power
        largest = max(largest, values[k])
        if largest > _RESCALE or 0 < largest < 1 / _RESCALE:
            power += 1 if largest > 1 else -1
            for recent in range(max(0, k - upper), k + 1):
                values[recent] *= 1 / _RESCALE if largest > 1 else _RESCALE
                powers[recent] = power
    return values, powers


@kernel
def _normalise(values: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, float]:
    """The law, and the logarithm of the total weight."""
    top = powers.max()
    law, total = np.zeros(len(values)), 0.0
    for k in range(len(law)):
        if top - powers[k] < _MAX_RESCALINGS:
            law[k] = values[k]
            for _ in range(top - powers[k]):
                law[k] *= 1 / _RESCALE
            total += law[k]
    for k in range(len(law)):
        law[k] *= 1 / total
    return law, math.log(total) + top * math.log(_RESCALE)
