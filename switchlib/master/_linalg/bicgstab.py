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
#: The most iterations between checks of the true residual, and the most such checks.
_ITERATIONS_PER_CHECK, _MAX_CHECKS = 150, 6
#: Each run aims this far beyond the reduction that is needed, since it watches another norm and
#: a second run is dear. The second number is for the lifetimes.
_RESIDUAL_MARGIN, _LIFETIME_MARGIN = 0.007, 0.06


class NotProvedError(ArithmeticError):
    """The iteration did not reach an answer whose error is provably small."""


class BiCGSTAB:
    """Solves with a state space's matrix, as its factors would."""

    def __init__(self, targets: np.ndarray, rates: np.ndarray, loss: np.ndarray) -> None:
        self._loss, states = loss, np.arange(len(loss), dtype=np.int32)[:, None]
        down = sparse_rates(targets, rates, (targets >= 0) & (targets < states))
        up = sparse_rates(targets, rates, targets > states)
        leaving, pivots = _pivots(targets, rates, loss)
        self._backward = _SplitMatrix(down, up, leaving, pivots)
        self._forward = _SplitMatrix(up.T.tocsr(), down.T.tocsr(), leaving, pivots)

    def time_spent(self, source: np.ndarray) -> np.ndarray:
        times, residual = np.zeros(len(source)), source
        # The answer sums to source · lifetimes, so this error is a relative one.
        allowed = _ITERATION_ERROR * abs(source) @ self.lifetimes / 2
        for _ in range(_MAX_CHECKS):
            error = abs(residual) @ self.lifetimes
            if error <= allowed:
                return np.maximum(times, 0) if source.min() >= 0 else times
            times += self._forward.solve(residual, _RESIDUAL_MARGIN * allowed / error)
            residual = source - self._forward.multiply(times)
        raise NotProvedError

    @cached_property
    def lifetimes(self) -> np.ndarray:
        """An upper bound on the mean time until a path from each state is lost."""
        size = len(self._loss)
        if self._loss.min() * 2 > self._loss.mean():  # as in an implicit step
            return np.full(size, 1 / self._loss.min())
        guess, residual = np.zeros(size), np.ones(size)
        for _ in range(_MAX_CHECKS):
            worst = abs(residual).max()
            if worst <= _LIFETIME_RESIDUAL:
                return guess / (1 - worst)
            guess += self._backward.solve(residual, _LIFETIME_MARGIN * _LIFETIME_RESIDUAL / worst)
            residual = 1 - self._backward.multiply(guess)
        raise NotProvedError


class _SplitMatrix:
    """The matrix diag(leaving) − L − U, and its rough factors (P − L) P⁻¹ (P − U)."""

    def __init__(
        self, lower: "csr_array", upper: "csr_array", leaving: np.ndarray, pivots: np.ndarray
    ) -> None:
        self._lower, self._upper, self._leaving, self._pivots = lower, upper, leaving, pivots
        self._holding, self._excess = 1 / pivots, leaving - 2 * pivots

    def multiply(self, x: np.ndarray) -> np.ndarray:
        return self._leaving * x - self._lower @ x - self._upper @ x

    def _through(self, triangle: "csr_array", y: np.ndarray) -> np.ndarray:
        """Solve with P less a triangle."""
        parts = triangle.indptr, triangle.indices, triangle.data
        return _substitute(*parts, self._holding, y, triangle is self._lower)

    def _preconditioned(self, v: np.ndarray) -> np.ndarray:
        """P (P − L)⁻¹ × the matrix × (P − U)⁻¹ v, with no product by the matrix itself."""
        x = self._through(self._upper, v)
        parts = self._lower.indptr, self._lower.indices, self._lower.data
        return _second_half(*parts, self._holding, self._pivots, self._excess, v, x)

    def solve(self, wanted: np.ndarray, reduction: float) -> np.ndarray:
        """A solution whose residual is about `reduction` times `wanted`."""
        from scipy.sparse.linalg import LinearOperator, bicgstab

        operator = LinearOperator(self._lower.shape, self._preconditioned, dtype=float)
        target = self._pivots * self._through(self._lower, wanted)
        size = np.linalg.norm(target)  # SciPy's test for a breakdown assumes a size near 1
        with np.errstate(all="ignore"):
            found = bicgstab(
                operator, target / size, rtol=reduction, maxiter=_ITERATIONS_PER_CHECK
            )[0]
        if not np.isfinite(found).all():
            raise NotProvedError
        return self._through(self._upper, size * found)


@kernel
def _pivots(
    targets: np.ndarray, rates: np.ndarray, loss: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The total rate of leaving each state, and that less its returns from earlier neighbours."""
    leaving, pivots = loss.copy(), np.empty(len(loss))
    for state in range(len(targets)):
        returning = 0.0
        for channel in range(targets.shape[1]):
            target, rate = targets[state, channel], rates[state, channel]
            leaving[state] += rate if target >= 0 and target != state else 0.0
            for back in range(targets.shape[1] if 0 <= target < state else 0):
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
    """P (x + (P − L)⁻¹ (v + excess × x)), in one pass that overwrites `x` with the solve."""
    result = np.empty(len(v))
    for state in range(np.uint32(len(v))):
        total = v[state] + excess[state] * x[state]
        for entry in range(np.uint32(begin[state]), np.uint32(begin[state + 1])):
            total += values[entry] * x[np.uint32(columns[entry])]
        result[state] = total + pivots[state] * x[state]
        x[state] = total * holding[state]
    return result
