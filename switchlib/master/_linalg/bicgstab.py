"""Preconditioned BiCGSTAB, for spaces on which elimination is too dear, with a proof of its error.

The preconditioner is an incomplete factorisation that changes only the diagonal (relaxed D-ILU).
With Eisenstat's trick it costs no more than a product with the matrix.

A small residual r proves nothing by itself, since a slow mode amplifies it. But the error of the
times spent is at most Σ|r|τ, where τ is the mean lifetime from each state, and any vector that
nearly solves the equation for τ gives a rigorous bound on it. A result that fails this check is
never returned. Errors are bounded in total, so a tail far below that bound has no digits.

References
----------
van der Vorst (1992), SIAM Journal on Scientific and Statistical Computing 13, 631.
Eisenstat (1981), SIAM Journal on Scientific and Statistical Computing 2, 1.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from switchlib._numerics.compiling import entry_point, inline, subroutine, uint64
from switchlib._numerics.constants import ROUNDING, TINY
from switchlib.master._state_space import StateSpace, sparse_rates

#: The error allowed in the times spent, as a share of their sum.
_ITERATION_ERROR = 1e-7
#: The residual allowed in each state's equation for the lifetime, which at most doubles the bound.
_LIFETIME_RESIDUAL = 1 / 3
#: That allowed for any other integral, as a share of the largest value.
_INTEGRAL_RESIDUAL = 1e-10
#: The iteration is given up after this many steps.
_MAX_ITERATIONS = 900
#: The same for checks of the true residual, which fail again and again once rounding sets it.
_MAX_CHECKS = 12
#: See `_pivots`. This share takes a third fewer iterations than none, and all of it takes more.
_RELAXATION = 0.8


class NotProvedError(ArithmeticError):
    """The iteration did not reach an answer whose error is provably small."""


class BiCGSTAB:
    """Solves x M = source and M g = values, as the factors of M = diag(loss) − Q would.

    It works with A = P⁻¹M, where the diagonal P holds the pivots. So the rates become chances.
    """

    def __init__(self, space: StateSpace, rates: np.ndarray, loss: np.ndarray) -> None:
        self._loss = loss
        targets = space.targets
        leaving, self._pivots = np.empty((2, len(loss)))
        _pivots(targets, rates, loss, leaving, self._pivots, np.zeros(len(loss)))
        chances = rates / self._pivots[:, None]
        states = np.arange(len(loss), dtype=np.int32)[:, None]
        down = sparse_rates(targets, chances, (targets >= 0) & (targets < states))
        up = sparse_rates(targets, chances, targets > states)
        diagonal = leaving / self._pivots
        # A acts on the lifetimes, and its transpose on the times spent.
        self._backward = _SplitMatrix(diagonal, down, up)
        self._forward = _SplitMatrix(diagonal, up.T.tocsr(), down.T.tocsr())
        # The equation of a hidden state is known only to the rounding of its huge rates. So it is
        # judged as if a visit there took as long as one to the quickest of the others.
        self._holding = 1 / np.minimum(self._pivots, space.fastest(self._pivots))

    def time_spent(self, source: np.ndarray) -> np.ndarray:
        """The times x, once their residual r = source − x M proves that they are right.

        Their error is r M⁻¹, and M⁻¹ has no negative entry. So Σ|error| ≤ |r| M⁻¹ 1 = |r| · τ.
        """

        def error(residual: np.ndarray) -> float:
            return (abs(residual) * self.lifetimes).sum()

        # The answer sums to source · lifetimes, so this error is a relative one.
        visits, _ = self._forward.solve(source, error, allowed=_ITERATION_ERROR * error(source) / 2)
        if source.min() >= 0:  # a negative time can then only be an error
            visits = np.maximum(visits, 0)
        return visits / self._pivots

    @cached_property
    def lifetimes(self) -> np.ndarray:
        """An upper bound on the mean time τ until a path from each state is lost.

        If a guess g has |1 − M g| ≤ ρ in every state, then M g ≥ 1 − ρ, and so τ ≤ g / (1 − ρ).
        A hidden state has more than 1 on the right, which can only raise g.
        """
        # If the loss is much the same everywhere, as in an implicit step, 1/loss is bound enough.
        if self._loss.min() * 2 > self._loss.mean():
            return np.full(len(self._loss), 1 / self._loss.min())
        guess, worst = self._backward.solve(self._holding, self._worst, _LIFETIME_RESIDUAL)
        return guess / (1 - worst)

    def integrals(self, values: np.ndarray) -> np.ndarray:
        """The integrals g, which are exact for values that differ little from those given."""
        allowed = _INTEGRAL_RESIDUAL * abs(values).max()
        integrals, _ = self._backward.solve(values / self._pivots, self._worst, allowed)
        return integrals

    def _worst(self, residual: np.ndarray) -> float:
        """The largest residual of M g = values, given that of A g = P⁻¹ values."""
        return abs(residual / self._holding).max()


class _Triangle(NamedTuple):
    """A sparse matrix by rows."""

    begin: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: Any) -> "_Triangle":
        return cls(matrix.indptr.view(np.uint32), matrix.indices.view(np.uint32), matrix.data)


class _Factors(NamedTuple):
    """The rough factors (I − L)(I − U) of A, and the excess E = A − (I − L) − (I − U)."""

    lower: _Triangle
    upper: _Triangle
    excess: np.ndarray


class _Vectors(NamedTuple):
    """Those of BiCGSTAB, by van der Vorst's names, for a matrix B."""

    #: The solution so far, its residual, and the first residual.
    x: np.ndarray
    r: np.ndarray
    r0: np.ndarray
    #: The direction of search, v = B p and t = B r, and room to work in.
    p: np.ndarray
    v: np.ndarray
    t: np.ndarray
    scratch: np.ndarray


class _SplitMatrix:
    """A matrix A = D − L − U, where D is the `diagonal`, and L and U are sparse triangles."""

    def __init__(self, diagonal: np.ndarray, lower: Any, upper: Any) -> None:
        self._diagonal = diagonal
        self._lower = lower
        self._upper = upper
        self._factors = _Factors(_Triangle.of(lower), _Triangle.of(upper), excess=diagonal - 2)

    def solve(
        self, wanted: np.ndarray, error_of: Callable[[np.ndarray], float], allowed: float
    ) -> tuple[np.ndarray, float]:
        """A solution of A x = `wanted`, and the `error_of` its residual, which is within `allowed`.

        The iteration solves B (I − U) x = (I − L)⁻¹ wanted, where B = (I − L)⁻¹ A (I − U)⁻¹. It
        watches another norm than the error, so it aims to lower that by the factor which the error
        still lacks. Then it checks, and goes on from the true residual.
        """
        vectors = _Vectors(*np.zeros((len(_Vectors._fields), len(wanted))))
        unit = abs(wanted).max() + TINY  # in which no square underflows
        found = np.zeros(len(wanted))
        residual = wanted
        iterations = 0
        for _ in range(_MAX_CHECKS):
            error = error_of(residual)
            if error <= allowed:
                return found, error
            _forward_sweep(self._factors.lower, residual / unit, vectors.r)
            if iterations == 0:
                vectors.r0[:] = vectors.p[:] = vectors.r
            rho = (vectors.r0 * vectors.r).sum()
            square = (vectors.r * vectors.r).sum()
            aim = square * (allowed / error / 2) ** 2
            while square > aim and iterations < _MAX_ITERATIONS:
                rho, square = _iterate(self._factors, vectors, rho)
                iterations += 1
            if not square <= aim:
                break
            _backward_sweep(self._factors.upper, unit * vectors.x, found)
            residual = wanted - self._diagonal * found + self._lower @ found + self._upper @ found
        raise NotProvedError


@entry_point
def _pivots(
    targets: np.ndarray,
    rates: np.ndarray,
    loss: np.ndarray,
    leaving: np.ndarray,
    pivots: np.ndarray,
    upward: np.ndarray,
) -> None:
    """Fill in the total rate D_i of `leaving` each state, that u_i to later ones, and its pivot

        P_i = D_i − Σ_{j<i} q_ij ((1 − ω) q_ji + ω u_j) / P_j.

    With ω = 0, the sum is the rate at which paths go to an earlier neighbour and come straight
    back. The rough factors lose the paths that go on from there to a third state. So a share ω of
    those, the `_RELAXATION`, is taken to come back too.
    """
    states, channels = targets.shape
    for state in range(states):
        leaving[state] = loss[state]
        returning = 0.0
        for channel in range(channels):
            target = targets[state, channel]
            rate = rates[state, channel]
            if target >= 0 and target != state:
                leaving[state] += rate
            if target > state:
                upward[state] += rate
            if 0 <= target < state:
                back = _RELAXATION * upward[target]
                for other in range(channels):
                    if targets[target, other] == state:
                        back += (1 - _RELAXATION) * rates[target, other]
                returning += rate * back / pivots[target]
        pivots[state] = max(leaving[state] - returning, ROUNDING * leaving[state])


@entry_point(fastmath={"contract", "reassoc"})
def _iterate(factors: _Factors, vectors: _Vectors, rho: float) -> tuple[float, float]:
    """One step of BiCGSTAB, where ρ = r0 · r. Returns the new ρ, and the new r · r."""
    x, r, r0, p, v, t, scratch = vectors
    v_r0, _, _ = _preconditioned(factors, p, v, r0, scratch)
    alpha = rho / v_r0
    for i in range(len(r)):
        r[i] -= alpha * v[i]
    t_r0, t_r, t_t = _preconditioned(factors, r, t, r0, scratch)
    omega = t_r / (t_t + TINY)
    beta = -t_r0 / v_r0  # the usual (new ρ / ρ)(α / ω), since the new ρ is −ω t · r0
    rho = square = 0.0
    for i in range(len(r)):
        x[i] += alpha * p[i] + omega * r[i]
        r[i] -= omega * t[i]
        p[i] = r[i] + beta * (p[i] - omega * v[i])
        rho += r0[i] * r[i]
        square += r[i] * r[i]
    return rho, square


@subroutine(fastmath={"contract"})
def _preconditioned(
    factors: _Factors, y: np.ndarray, result: np.ndarray, r0: np.ndarray, z: np.ndarray
) -> tuple[float, float, float]:
    """Fill in the `result` B y, with no product by A itself. `z` is room to work in.

    With z = (I − U)⁻¹ y, the result is z + (I − L)⁻¹ (y + E z). That is Eisenstat's trick. Returns
    its products with `r0`, with y and with itself, which would otherwise take passes of their own
    through memory.
    """
    _backward_sweep(factors.upper, y, z)
    with_r0 = with_y = with_itself = 0.0
    for state in range(uint64(len(y))):
        total = _add_row(y[state] + factors.excess[state] * z[state], factors.lower, state, z)
        value = result[state] = z[state] + total
        z[state] = total
        with_r0 += value * r0[state]
        with_y += value * y[state]
        with_itself += value * value
    return with_r0, with_y, with_itself


@entry_point(fastmath={"contract"})
def _forward_sweep(lower: _Triangle, y: np.ndarray, x: np.ndarray) -> None:
    """x = (I − L)⁻¹ y"""
    for state in range(uint64(len(y))):
        x[state] = _add_row(y[state], lower, state, x)


@entry_point(fastmath={"contract"})
def _backward_sweep(upper: _Triangle, y: np.ndarray, x: np.ndarray) -> None:
    """x = (I − U)⁻¹ y"""
    for state in range(len(y) - 1, -1, -1):
        row = uint64(state)
        x[row] = _add_row(y[row], upper, row, x)


@inline(fastmath={"contract"})
def _add_row(total: float, triangle: _Triangle, row: Any, x: np.ndarray) -> float:
    for entry in range(triangle.begin[row], triangle.begin[row + uint64(1)]):
        total += triangle.values[entry] * x[triangle.columns[entry]]
    return total
