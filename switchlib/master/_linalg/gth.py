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
from switchlib._numerics.rows import VECTOR, add_scaled
from switchlib._numerics.simd import put, vector_of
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
        band = self.eliminate(rates[None], loss[:, None].copy(), rows=(0,))
        return BandedFactors(band, self.lower)

    def eliminate(self, rates: np.ndarray, loss: np.ndarray, rows: tuple[int, ...]) -> np.ndarray:
        """The factors of several matrices, by (state, diagonal, matrix).

        The matrices have these `rows` of `rates`, which is by (row, state, channel). `loss` is by
        (state, matrix), and is overwritten.
        """
        size = len(loss)
        band = np.zeros((size, self.lower + self.upper + 1, len(rows)))
        _fill(self.targets, rates, rows, band, self.lower)
        vector = _vector_type(len(rows))
        band_vectors = band.view(vector)[..., 0]
        loss_vectors = loss.view(vector)[:, 0]
        is_wide = len(rows) == 1 and self.lower >= VECTOR
        states_per_call = math.ceil(size * OPERATIONS_PER_CALL / self.operations)
        for stop in range(size, 0, -states_per_call):
            first = max(0, stop - states_per_call)
            _eliminate(band_vectors, loss_vectors, self.lower, first, stop, is_wide or None)
        return band


@cache
def _vector_type(matrices: int) -> np.dtype:
    """A record with one number for each matrix, from which the compiler knows how many they are."""
    return np.dtype([("each", float, (matrices,))])


def eliminate_line(space: StateSpace) -> "BandedFactors":
    """The factors of a space that has one axis, with no loss."""
    return BandedGTH(space).factorise(space.rates, np.zeros(len(space)))


class BandedFactors:
    """One matrix, eliminated.

    Row k of the band holds, in this order:

    - P_kj, the chance that the first state below k which a path from k visits is j;
    - h_k, in the column `lower`: the mean time that it spends in k until it goes lower or is lost;
    - q_kj, the rate from k into each higher state j, as it was when j was removed.
    """

    def __init__(self, band: np.ndarray, lower: int) -> None:
        self.band = band
        self.lower = lower

    def time_spent(self, source: np.ndarray) -> np.ndarray:
        times = source.copy()
        solve_banded(self.band, self.lower, matrix=0, y=times)
        return times

    def integrals(self, values: np.ndarray) -> np.ndarray:
        integrals = values.copy()
        _integrate(self.band[..., 0], self.lower, integrals)
        return integrals

    @property
    def lifetimes(self) -> np.ndarray:
        return self.integrals(np.ones(len(self.band)))

    @cached_property
    def _stationary_weights(self) -> tuple[np.ndarray, np.ndarray]:
        values = np.zeros(len(self.band))
        powers = np.zeros(len(self.band), np.int32)
        _weights(self.band[..., 0], self.lower, values, powers)
        return values, powers

    @property
    def irreducible(self) -> bool:
        """Whether, with no loss, the first state can reach all the others and be reached from them.

        A state that cannot be reached gets no weight, and one that cannot go lower an infinite one.
        """
        values, _ = self._stationary_weights
        return bool(values.min() > 0 and values.max() < np.inf)

    def law(self, log: bool = False) -> np.ndarray:
        """The stationary law, or its logarithm, of one closed class with no loss."""
        values, powers = self._stationary_weights
        powers = powers - powers.max()
        law = np.ldexp(values, _RESCALE_BITS * np.maximum(powers, -_MAX_RESCALINGS))
        total = law.sum()
        if not 0 < total < np.inf:
            raise ValueError("The rates span more orders of magnitude than a float can hold.")
        if not log:
            return law * (1 / total)
        with np.errstate(divide="ignore"):
            return np.log(values) + powers * math.log(_RESCALE) - math.log(total)


@entry_point
def _widths(targets: np.ndarray) -> tuple[int, int]:
    """The most states by which any jump goes down, and up."""
    lower = upper = 0
    for state in range(len(targets)):
        for channel in range(targets.shape[1]):
            target = targets[state, channel]
            if target >= 0:
                lower = max(lower, state - target)
                upper = max(upper, target - state)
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
            if target >= 0:
                column = uint64(lower + target - state)
                for m in range(len(rows)):
                    band[state, column, m] += rates[rows[m], state, channel]


@entry_point(fastmath={"contract"})
def _eliminate(
    band: np.ndarray, loss: np.ndarray, lower: int, first: int, stop: int, is_wide: bool | None
) -> None:
    """Remove the states from `stop` − 1 down to `first`, in all the matrices at once.

    The rate of leaving k is a sum, and not a diagonal entry from which returns are subtracted:

        h_k = 1 / (loss_k + Σ_{j<k} q_kj),        P_kj = q_kj h_k.

    Each earlier state i then sends on directly what it sent to k:

        q_ij += q_ik P_kj,        loss_i += q_ik loss_k h_k.

    One matrix that `is_wide` fills the vectors along its rows instead. For any other that is None,
    and numba then compiles no code for it.
    """
    upper = band.shape[1] - lower - 1
    diagonal = uint64(lower)
    for state in range(stop - 1, first - 1, -1):
        k = uint64(state)
        row = band[k]
        leaving = vector_of(loss[k].each)
        for j in range(diagonal):
            leaving = leaving + vector_of(row[j].each)
        holding = 1.0 / leaving
        put(row[diagonal].each, holding)
        lost = vector_of(loss[k].each) * holding
        for j in range(diagonal):
            put(row[j].each, vector_of(row[j].each) * holding)
        for step in range(uint64(1), uint64(min(upper, state) + 1)):
            # This is the row of i = k − step, in which each state lies `step` columns further on.
            earlier = band[k - step]
            into_k = earlier[diagonal + step].each
            if len(into_k) > 1 or into_k[0] > 0:  # a single matrix skips its zeros
                rate = vector_of(into_k)
                entry = loss[k - step].each
                put(entry, vector_of(entry) + rate * lost)
                if is_wide is not None:
                    add_scaled(earlier[step:], into_k[0], row[:lower])
                    continue
                for j in range(diagonal):
                    entry = earlier[step + j].each
                    put(entry, vector_of(entry) + rate * vector_of(row[j].each))


@entry_point(fastmath={"contract"})
def solve_banded(band: np.ndarray, lower: int, matrix: int, y: np.ndarray) -> None:
    """Turn the source `y` into the times spent x, with one of the eliminated matrices.

    Going down, each state passes on what starts in it: y_j += y_k P_kj. Going up, its time follows
    from that and from what the lower states send to it: x_k = h_k (y_k + Σ_{i<k} x_i q_ik).
    """
    upper = band.shape[1] - lower - 1
    last = len(y) - 1
    diagonal = uint64(lower)
    m = uint64(matrix)
    for state in range(last, 0, -1):
        k = uint64(state)
        arriving = y[state]
        for step in range(uint64(1), uint64(min(lower, state) + 1)):
            y[k - step] += arriving * band[k, diagonal - step, m]
    for state in range(len(y)):
        k = uint64(state)
        time = y[k] * band[k, diagonal, m]
        y[k] = time
        for step in range(uint64(1), uint64(min(upper, last - state) + 1)):
            y[k + step] += time * band[k, diagonal + step, m]


@entry_point
def _integrate(band: np.ndarray, lower: int, y: np.ndarray) -> None:
    """Turn the values in `y` into their mean integrals g along a path, until it is lost.

    Going down, u_k = h_k (y_k + Σ_{j>k} q_kj u_j) is the integral until a path from k goes lower or
    is lost. Going up, g_k = u_k + Σ_{j<k} P_kj g_j.
    """
    upper = band.shape[1] - lower - 1
    last = len(y) - 1
    for k in range(last, -1, -1):
        for step in range(1, min(upper, last - k) + 1):
            y[k] += band[k, lower + step] * y[k + step]
        y[k] *= band[k, lower]
    for k in range(len(y)):
        for step in range(1, min(lower, k) + 1):
            y[k] += band[k, lower - step] * y[k - step]


@entry_point
def _weights(band: np.ndarray, lower: int, values: np.ndarray, powers: np.ndarray) -> None:
    """The stationary weights: w_0 = 1, and w_k = h_k Σ_{i<k} w_i q_ik.

    Their range may far exceed a float's, so they are kept as ``values * _RESCALE ** powers``. The
    recent ones, which later sums will use, always share one power.
    """
    upper = band.shape[1] - lower - 1
    values[0] = 1.0
    power = 0
    for k in range(1, len(band)):
        inflow = largest = 0.0
        for step in range(min(upper, k), 0, -1):
            earlier = uint64(k - step)
            inflow += values[earlier] * band[earlier, uint64(lower + step)]
            largest = max(largest, values[earlier])
        values[k] = inflow * band[k, lower]
        powers[k] = power
        largest = max(largest, values[k])
        if largest > _RESCALE:
            power += 1
            factor = 1 / _RESCALE
        elif 0 < largest < 1 / _RESCALE:
            power -= 1
            factor = _RESCALE
        else:
            continue
        for recent in range(max(0, k - upper), k + 1):
            values[recent] *= factor
            powers[recent] = power
