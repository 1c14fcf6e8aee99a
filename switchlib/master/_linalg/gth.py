"""GTH elimination on a line of counts: Gaussian elimination that never subtracts.

States are removed from the last to the first, each passing its traffic on to those that remain.
Only positive numbers are added, so every result keeps its relative accuracy, however small. Jumps
are short, so the matrix is a band, and the cost is the number of states times the product of the
band's two widths. Several matrices of one shape can be eliminated side by side, each in one entry
of a SIMD vector.

References
----------
Grassmann, Taksar and Heyman (1985), Operations Research 33, 1107.
"""

import math
from functools import cache, cached_property

import numpy as np

from switchlib._limits import require
from switchlib._numerics.compiling import entry_point, uint64
from switchlib._numerics.constants import OPERATIONS_PER_CALL
from switchlib._numerics.simd import plus, product, put, reciprocals, vector_of
from switchlib.master._state_space import TOO_LARGE, StateSpace

#: What removing a state costs apart from its products, in operations.
_OPERATIONS_PER_STATE = 50
#: Weights are rescaled by this factor, which leaves room for any ratio of rates on either side.
_RESCALE_BITS = 300
_RESCALE = 2.0**_RESCALE_BITS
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
        return BandedFactors(self.eliminate(rates[None], loss[:, None].copy(), (0,)), self.lower)

    def eliminate(self, rates: np.ndarray, loss: np.ndarray, rows: tuple[int, ...]) -> np.ndarray:
        """The factors of several matrices, by (state, diagonal, matrix).

        The matrices have these `rows` of `rates`, which is by (row, state, channel). `loss` is by
        (state, matrix), and is overwritten.
        """
        size, side_by_side = len(loss), _vectors(len(rows))
        band = np.zeros((size, self.lower + self.upper + 1, len(rows)))
        _fill(self.targets, rates, rows, band, self.lower)
        vectors = band.view(side_by_side)[..., 0], loss.view(side_by_side)[:, 0]
        states = math.ceil(size * OPERATIONS_PER_CALL / self.operations)
        for stop in range(size, 0, -states):
            _eliminate(*vectors, self.lower, max(0, stop - states), stop)
        return band


@cache
def _vectors(matrices: int) -> np.dtype:
    return np.dtype([("each", float, (matrices,))])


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
        times = source.copy()
        solve_banded(self.band, self.lower, 0, times)
        return times

    @property
    def lifetimes(self) -> np.ndarray:
        lifetimes = np.ones(len(self.band))
        _lifetimes(self.band[..., 0], self.lower, lifetimes)
        return lifetimes

    @cached_property
    def _stationary_weights(self) -> tuple[np.ndarray, np.ndarray]:
        values, powers = np.zeros(len(self.band)), np.zeros(len(self.band), np.int32)
        _weights(self.band[..., 0], self.lower, values, powers)
        return values, powers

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
        powers = powers - powers.max()
        law = np.ldexp(values, _RESCALE_BITS * np.maximum(powers, -_MAX_RESCALINGS))
        if not 0 < (total := law.sum()) < np.inf:
            raise ValueError("The rates span more orders of magnitude than a float can hold.")
        if not log:
            return law * (1 / total)
        with np.errstate(divide="ignore"):
            return np.log(values) + powers * math.log(_RESCALE) - math.log(total)


@entry_point
def _widths(targets: np.ndarray) -> tuple[int, int]:
    lower = upper = 0
    for state in range(len(targets)):
        for channel in range(targets.shape[1]):
            target = targets[state, channel]
            if target >= 0:
                lower, upper = max(lower, state - target), max(upper, target - state)
    return lower, upper


@entry_point
def _fill(
    targets: np.ndarray, rates: np.ndarray, rows: tuple[int, ...], band: np.ndarray, lower: int
) -> None:
    """The rate from i to j in matrix m goes in ``band[i, lower + j - i, m]``.

    The length of the tuple `rows` is part of its type, so the compiler unrolls the loop over it.
    """
    for state in range(len(targets)):
        for channel in range(targets.shape[1]):
            target = targets[state, channel]
            for m in range(len(rows) if target >= 0 else 0):
                band[state, uint64(lower + target - state), m] += rates[rows[m], state, channel]


@entry_point(fastmath={"contract"})
def _eliminate(band: np.ndarray, loss: np.ndarray, lower: int, first: int, stop: int) -> None:
    upper, below = band.shape[1] - lower - 1, uint64(lower)
    for state in range(stop - 1, first - 1, -1):
        k = uint64(state)
        row, leaving = band[k], vector_of(loss[k].each)
        for j in range(below):
            leaving = plus(leaving, vector_of(row[j].each))
        holding = reciprocals(leaving)
        put(row[below].each, holding)
        lost = product(vector_of(loss[k].each), holding)
        for j in range(below):
            put(row[j].each, product(vector_of(row[j].each), holding))
        for step in range(uint64(1), uint64(min(upper, state) + 1)):
            earlier = band[k - step]
            into = earlier[below + step].each
            if len(into) > 1 or into[0] > 0:
                rate, own = vector_of(into), loss[k - step].each
                put(own, plus(vector_of(own), product(rate, lost)))
                for j in range(below):
                    own = earlier[step + j].each
                    put(own, plus(vector_of(own), product(rate, vector_of(row[j].each))))


@entry_point(fastmath={"contract"})
def solve_banded(band: np.ndarray, lower: int, matrix: int, y: np.ndarray) -> None:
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


@entry_point
def _lifetimes(band: np.ndarray, lower: int, y: np.ndarray) -> None:
    upper = band.shape[1] - lower - 1
    for k in range(len(y) - 1, -1, -1):  # the time that passes before going lower
        for step in range(1, min(upper, len(y) - 1 - k) + 1):
            y[k] += band[k, lower + step] * y[k + step]
        y[k] *= band[k, lower]
    for k in range(len(y)):
        for step in range(1, min(lower, k) + 1):
            y[k] += band[k, lower - step] * y[k - step]


@entry_point
def _weights(band: np.ndarray, lower: int, values: np.ndarray, powers: np.ndarray) -> None:
    """Stationary weights ``values * _RESCALE ** powers``, whose range may far exceed a float's."""
    upper = band.shape[1] - lower - 1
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
