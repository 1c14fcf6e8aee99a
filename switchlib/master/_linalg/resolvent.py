"""The spectrum S(ω) = 2 Re ⟨f, (iω − Q)⁻¹ f⟩ at many frequencies, by shift-and-invert Arnoldi.

Here f is a function of the state with the mean zero, and ⟨f, g⟩ is the stationary mean of fg. The
solvers of this folder apply Z = s (s − Q)⁻¹ for a real *shift* s, which is a rate of loss. In terms
of that,

    (iω − Q)⁻¹ = Z [s + (iω − s) Z]⁻¹.

Arnoldi's method writes Z as a small matrix H, in an orthonormal basis of f, Zf, Z²f, …. With H in
place of Z, a frequency then costs almost nothing. A few dozen vectors serve all the frequencies
near s, however stiff the rates are, so there is one shift for each power of ten.

References
----------
Grimme (1997), Krylov projection methods for model reduction, PhD thesis, University of Illinois.
"""

import numpy as np

from switchlib._limits import require
from switchlib._numerics.constants import ROUNDING
from switchlib._numerics.progress import Progress
from switchlib.master._linalg.system import TOO_LONG, LinearSystem
from switchlib.master._state_space import TOO_LARGE, StateSpace, best_in_each

#: The spectrum is found afresh each time that the basis has gained this many vectors.
_VECTORS_PER_ROUND = 6
#: It has converged once a round changes no value by more than this share.
_CONVERGED = 1e-8
#: Each round resolves a few more cycles of an oscillation. After this many, it is refused.
_MAX_ROUNDS = 60


class StationaryState:
    """A stationary `law` on a space that its closed classes fill, and the class of each state."""

    def __init__(self, space: StateSpace, law: np.ndarray, labels: np.ndarray) -> None:
        self._system = LinearSystem(space)
        self._fastest = space.fastest(space.rates.sum(axis=1))
        self._law = law
        self._labels = labels

    def means(self, values: np.ndarray) -> np.ndarray:
        """For each state, the mean of the `values` in its class, which a path never leaves."""
        sums = np.bincount(self._labels, self._law * values)
        weights = np.bincount(self._labels, self._law)
        return (sums / weights)[self._labels]

    def spectrum(self, x: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """The spectrum of `x` about those means, at `frequencies` of 0 or more."""
        deviations = x - self.means(x)
        spread = self._norm(deviations)
        if spread <= ROUNDING * self._norm(x):  # it never changes
            return np.zeros(len(frequencies))
        f = deviations / spread
        integrals = self._integrals(f)
        values = np.full(len(frequencies), 2 * self._law @ (f * integrals))  # which is S(0)
        # A shift outside the range of the rates of decay would only magnify the rounding.
        slowest = 1 / self._norm(integrals)
        shifts = 10 ** np.log10(np.clip(frequencies, slowest, self._fastest)).round()
        with Progress("spectrum", len(frequencies)) as progress:
            for shift in np.unique(shifts[frequencies > 0]):
                near = (shifts == shift) & (frequencies > 0)
                values[near] = self._by_arnoldi(f, shift, frequencies[near])
                progress.advance(near.sum())
        return spread**2 * values

    def _norm(self, values: np.ndarray) -> float:
        return float(np.hypot.reduce(np.sqrt(self._law) * values))  # which cannot overflow

    def _integrals(self, f: np.ndarray) -> np.ndarray:
        """The mean integral g of f along an endless path from each state, which solves −Qg = f.

        Let paths be lost from the likeliest state of each class. Since f has the mean zero, the
        integral from there is zero, and the loss changes g only by a constant.
        """
        loss = np.zeros(len(f))
        loss[best_in_each(self._labels, self._law)] = self._fastest
        integrals = self._system.solver(loss).integrals(f)
        if not abs(integrals).max() < TOO_LONG:
            raise ValueError("The fluctuations last longer than a float can hold. Lower omega.")
        return integrals - self.means(integrals)

    def _by_arnoldi(self, f: np.ndarray, shift: float, frequencies: np.ndarray) -> np.ndarray:
        """S at `frequencies` near the `shift`, for an f whose norm is 1."""
        solver = self._system.solver(np.full(len(f), shift))
        basis = f[None]
        most = _MAX_ROUNDS * _VECTORS_PER_ROUND
        small = np.zeros((most + 1, most))  # H, whose column k is Z times vector k, in the basis
        values = np.zeros(len(frequencies))
        for size in range(1, most + 1):
            vector = shift * solver.integrals(basis[-1])
            for _ in range(2):  # the second pass removes what rounding left in the first
                overlaps = basis @ (self._law * vector)
                vector -= overlaps @ basis
                small[:size, size - 1] += overlaps
            rest = self._norm(vector)
            small[size, size - 1] = rest
            is_complete = rest < ROUNDING * abs(small).max()  # Z leads to nothing new
            if is_complete or size % _VECTORS_PER_ROUND == 0:
                before = values
                values = _reduced_spectrum(small[:size, :size], shift, frequencies)
                if is_complete or np.allclose(values, before, rtol=_CONVERGED, atol=0):
                    return values
            require("memory", basis.nbytes, "The spectrum takes too many bytes", TOO_LARGE)
            basis = np.vstack([basis, vector / rest])
        raise ValueError(
            f"The spectrum near the frequency {shift:g} does not converge, as where a resonance is "
            "very sharp. Lower omega, or estimate it from a path of sw.ssa.simulate."
        )


def _reduced_spectrum(small: np.ndarray, shift: float, frequencies: np.ndarray) -> np.ndarray:
    """Twice the real part of the first entry of [s + (iω − s) H]⁻¹ H, where H is `small`."""
    identity = np.eye(len(small))
    values = []
    for frequency in frequencies:
        matrix = shift * identity + (1j * frequency - shift) * small
        values.append(2 * np.linalg.solve(matrix, small[:, 0])[0].real)
    return np.array(values)
