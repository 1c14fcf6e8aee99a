"""Preconditioned BiCGSTAB, for spaces on which elimination is too dear, with a proof of its error.

The preconditioner is an incomplete factorisation that changes only the diagonal (D-ILU). With
Eisenstat's trick it costs no more than a product with the matrix.

A small residual r proves nothing by itself, since a slow mode amplifies it. But the error of the
times spent is at most Σ|r|τ, where τ is the mean lifetime from each state, and any vector that
nearly solves the equation for τ gives a rigorous bound on it. A result that fails this check is
never returned. Errors are bounded in total, so a tail far below that bound has no digits.

References
----------
van der Vorst (1992), SIAM Journal on Scientific and Statistical Computing 13, 631.
Eisenstat (1981), SIAM Journal on Scientific and Statistical Computing 2, 1.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from switchlib._numerics.compiling import kernel
from switchlib._numerics.constants import ROUNDING
from switchlib.master._state_space import sparse_rates

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The error allowed in the times spent, as a share of their sum.
_ITERATION_ERROR = 1e-7
#: The residual allowed in each state's equation for the lifetime, which at most doubles the bound.
_LIFETIME_RESIDUAL = 1 / 3
#: That allowed for any other integral, as a share of the largest value.
_INTEGRAL_RESIDUAL = 1e-10
#: The most iterations in one run, after which the true residual is checked.
_ITERATIONS_PER_CHECK = 150
#: The most such checks before the iteration is given up.
_MAX_CHECKS = 6
#: A run for the times spent aims at this share of the residual that would do, since it watches
#: another norm and a second run is dear.
_RESIDUAL_MARGIN = 0.007
#: The same for the lifetimes, or other integrals.
_BACKWARD_MARGIN = 0.06


class NotProvedError(ArithmeticError):
    """The iteration did not reach an answer whose error is provably small."""


class BiCGSTAB:
    """Solves x M = source and M g = values, as the factors of M = diag(loss) − Q would."""

    def __init__(self, targets: np.ndarray, rates: np.ndarray, loss: np.ndarray) -> None:
        self._loss = loss
        states = np.arange(len(loss), dtype=np.int32)[:, None]
        down = sparse_rates(targets, rates, (targets >= 0) & (targets < states))
        up = sparse_rates(targets, rates, targets > states)
        leaving, pivots = _pivots(targets, rates, loss)
        # M acts on the lifetimes, and its transpose on the times spent.
        self._backward = _SplitMatrix(down, up, leaving, pivots)
        self._forward = _SplitMatrix(up.T.tocsr(), down.T.tocsr(), leaving, pivots)

    def time_spent(self, source: np.ndarray) -> np.ndarray:
        """The times x, once their residual r = source − x M proves that they are right.

        Their error is r M⁻¹, and M⁻¹ has no negative entry. So Σ|error| ≤ |r| M⁻¹ 1 = |r| · τ.
        """
        times = np.zeros(len(source))
        residual = source
        # The answer sums to source · lifetimes, so this error is a relative one.
        allowed = _ITERATION_ERROR * abs(source) @ self.lifetimes / 2
        for _ in range(_MAX_CHECKS):
            error = abs(residual) @ self.lifetimes
            if error <= allowed:
                if source.min() >= 0:  # a negative time can then only be an error
                    return np.maximum(times, 0)
                return times
            times += self._forward.solve(residual, _RESIDUAL_MARGIN * allowed / error)
            residual = source - self._forward.multiply(times)
        raise NotProvedError

    @cached_property
    def lifetimes(self) -> np.ndarray:
        """An upper bound on the mean time τ until a path from each state is lost.

        If a guess g has |1 − M g| ≤ ρ in every state, then M g ≥ 1 − ρ, and so τ ≤ g / (1 − ρ).
        """
        size = len(self._loss)
        # If the loss is much the same everywhere, as in an implicit step, 1/loss is bound enough.
        if self._loss.min() * 2 > self._loss.mean():
            return np.full(size, 1 / self._loss.min())
        guess, worst = self._solve_backward(np.ones(size), _LIFETIME_RESIDUAL)
        return guess / (1 - worst)

    def integrals(self, values: np.ndarray) -> np.ndarray:
        """The integrals g, which are exact for values that differ little from those given."""
        integrals, _ = self._solve_backward(values, _INTEGRAL_RESIDUAL * abs(values).max())
        return integrals

    def _solve_backward(self, values: np.ndarray, allowed: float) -> tuple[np.ndarray, float]:
        """A solution g of M g = `values`, and its largest residual, which is within `allowed`."""
        guess = np.zeros(len(values))
        residual = values
        for _ in range(_MAX_CHECKS):
            worst = abs(residual).max()
            if worst <= allowed:
                return guess, worst
            guess += self._backward.solve(residual, _BACKWARD_MARGIN * allowed / worst)
            residual = values - self._backward.multiply(guess)
        raise NotProvedError


class _SplitMatrix:
    """A matrix A = D − L − U, and its rough factors (P − L) P⁻¹ (P − U).

    The diagonal D holds the rates of `leaving`, and P the `pivots`. L and U are the triangles.
    """

    def __init__(
        self, lower: "csr_array", upper: "csr_array", leaving: np.ndarray, pivots: np.ndarray
    ) -> None:
        self._lower = lower
        self._upper = upper
        self._leaving = leaving
        self._pivots = pivots
        self._holding = 1 / pivots
        self._excess = leaving - 2 * pivots

    def multiply(self, x: np.ndarray) -> np.ndarray:
        return self._leaving * x - self._lower @ x - self._upper @ x

    def _through(self, triangle: "csr_array", y: np.ndarray) -> np.ndarray:
        """(P − triangle)⁻¹ y"""
        ascending = triangle is self._lower
        return _substitute(
            triangle.indptr, triangle.indices, triangle.data, self._holding, y, ascending
        )

    def _preconditioned(self, v: np.ndarray) -> np.ndarray:
        """P (P − L)⁻¹ A (P − U)⁻¹ v, with no product by A itself.

        A = (P − L) + (P − U) + E, where E = D − 2P is the excess. So with x = (P − U)⁻¹ v, the
        result is P (x + (P − L)⁻¹ (v + E x)). That is Eisenstat's trick.
        """
        x = self._through(self._upper, v)
        lower = self._lower
        return _second_half(
            lower.indptr, lower.indices, lower.data, self._holding, self._pivots, self._excess, v, x
        )

    def solve(self, wanted: np.ndarray, reduction: float) -> np.ndarray:
        """A solution of A x = `wanted`, whose residual is about `reduction` times `wanted`."""
        from scipy.sparse.linalg import LinearOperator, bicgstab  # slow to import

        operator = LinearOperator(self._lower.shape, self._preconditioned, dtype=float)
        target = self._pivots * self._through(self._lower, wanted)
        size = np.linalg.norm(target)  # SciPy's test for a breakdown assumes a size near 1
        with np.errstate(all="ignore"):
            # Whether it converged does not matter, since the caller checks the true residual.
            found, _ = bicgstab(
                operator, target / size, rtol=reduction, maxiter=_ITERATIONS_PER_CHECK
            )
        if not np.isfinite(found).all():
            raise NotProvedError
        return self._through(self._upper, size * found)


@kernel
def _pivots(
    targets: np.ndarray, rates: np.ndarray, loss: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The total rate D_i of leaving each state, and its pivot P_i = D_i − Σ_{j<i} q_ij q_ji / P_j.

    The sum is the rate at which paths go to an earlier neighbour and come straight back.
    """
    leaving = loss.copy()
    pivots = np.empty(len(loss))
    states, channels = targets.shape
    for state in range(states):
        returning = 0.0
        for channel in range(channels):
            target = targets[state, channel]
            rate = rates[state, channel]
            if target >= 0 and target != state:
                leaving[state] += rate
            if 0 <= target < state:
                for back in range(channels):
                    if targets[target, back] == state:
                        returning += rate * rates[target, back] / pivots[target]
        pivots[state] = max(leaving[state] - returning, ROUNDING * leaving[state])
    return leaving, pivots


@kernel(fastmath={"contract"})
def _substitute(
    begin: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    holding: np.ndarray,
    y: np.ndarray,
    ascending: bool,
) -> np.ndarray:
    """(P − T)⁻¹ y, for a triangle T in compressed rows, where `holding` is 1/P."""
    x = np.empty(len(y))
    for index in range(len(y)):
        state = np.uint32(index if ascending else len(y) - 1 - index)
        total = y[state]
        for entry in range(np.uint32(begin[state]), np.uint32(begin[state + 1])):
            total += values[entry] * x[np.uint32(columns[entry])]
        x[state] = total * holding[state]
    return x


@kernel(fastmath={"contract"})
def _second_half(
    begin: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    holding: np.ndarray,
    pivots: np.ndarray,
    excess: np.ndarray,
    v: np.ndarray,
    x: np.ndarray,
) -> np.ndarray:
    """P (x + z), where z = (P − L)⁻¹ (v + E x), in one pass that overwrites `x` with z."""
    result = np.empty(len(v))
    for state in range(np.uint32(len(v))):
        total = v[state] + excess[state] * x[state]
        for entry in range(np.uint32(begin[state]), np.uint32(begin[state + 1])):
            total += values[entry] * x[np.uint32(columns[entry])]
        result[state] = total + pivots[state] * x[state]
        x[state] = total * holding[state]
    return result
