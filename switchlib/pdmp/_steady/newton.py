"""The flow linearised about a point: Newton's step, its stability, and its second moments.

Where rates span ten decades, a slow drift is the small difference of fast fluxes, and rounding
drowns it. So the reactions are sorted by flux, and Gaussian elimination on the stoichiometry gives
coordinates y that no faster reaction moves: with fast binding P ⇌ C, one of them is P + C. These
are the slow variables of a quasi-equilibrium approximation, used here with no approximation. The
fast fluxes then never enter the slow rows. Conserved totals are the rows that nothing moves, and
they drop out. The cost is cubic in the number of species.
"""

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from switchlib._numerics.constants import CACHED_MODELS, LAST_DIGITS, RANK_TOLERANCE
from switchlib.model._closed_sets import closed_set_from
from switchlib.model._formulas import Formulas
from switchlib.model._network import ALMOST_ZERO, TRACE, Network
from switchlib.model._process import Process

#: An entry of the elimination this small is what rounding has left of a zero.
_ZERO_CHANGE = 1e-9
#: An eigenvalue damps if its real part is below minus this share of its size.
DAMPED = 1e-10
#: Newton's step must explain the drift to this share of itself, apart from rounding.
_UNEXPLAINED = 1e-6
#: The most unknowns in the equations for second moments, which then take about a second.
MAX_MOMENTS = 3600


def stoichiometry_in(process: Process, environment: int) -> np.ndarray:
    """By (species, channel). A switch moves too few molecules to move the flow, and counts as 0."""
    return (process.stoichiometry[environment] * ~process.switches[environment, :, None]).T.astype(
        float
    )


def gradients_at(
    process: Process, x: np.ndarray, environment: int, time: ArrayLike = 0.0
) -> np.ndarray:
    """∂r/∂x by (channel, species), at `x` by (species, ...) and summed over any further axis."""
    formulas, places = _gradient_formulas(process.network)
    values = process.evaluate(formulas, np.maximum(x, ALMOST_ZERO), environment, time)
    channels, species = places[environment]
    gradients = np.zeros(process.stoichiometry.shape[1:])
    values = np.where(np.isfinite(values), values, 0).reshape(len(values), -1)
    gradients[channels, species] = values[: len(channels)].sum(axis=1)
    return gradients


@lru_cache(maxsize=CACHED_MODELS)
def _gradient_formulas(network: Network) -> tuple[Formulas, list[np.ndarray]]:
    """The derivatives that are not zero, and for each environment their channels and species."""
    index = {variable: species for species, variable in enumerate(network.variables)}
    rows, places = [], []
    for channels in network.channels:
        rates = [channel.rate for channel in channels]
        pairs = [(c, x) for c, rate in enumerate(rates) for x in rate.free_symbols if x in index]
        rows.append([rates[c].diff(x) for c, x in pairs])
        places.append(np.array([(c, index[x]) for c, x in pairs], int).reshape(-1, 2).T)
    return network.formulas(rows), places


def active_channels(process: Process, x: np.ndarray, environments: list[int]) -> np.ndarray:
    """Which reactions can ever fire from `x`, by (environment of the list, channel)."""
    return closed_set_from(process, x, environments).can_fire[0, environments]


class Coordinates:
    """Coordinates y in which each change moves only those that faster changes have not claimed.

    Attributes
    ----------
    to_y, to_x
        The matrices that take a change of x to one of y, and back.
    """

    def __init__(self, stoichiometry: np.ndarray, speeds: np.ndarray) -> None:
        """`stoichiometry` is by (species, channel), and `speeds` by channel."""
        size = len(stoichiometry)
        work = np.hstack([stoichiometry[:, np.argsort(-speeds, kind="stable")], np.eye(size)])
        rank = 0
        for column in range(stoichiometry.shape[1]):
            rows = rank + np.flatnonzero(abs(work[rank:, column]) > _ZERO_CHANGE)
            if len(rows):
                pivot, others = rows[0], rows[1:]
                work[others] -= np.outer(work[others, column] / work[pivot, column], work[pivot])
                work[[rank, pivot]] = work[[pivot, rank]]
                rank += 1
        self.to_y, self.to_x = work[:rank, -size:], np.linalg.inv(work[:, -size:])[:, :rank]

    def moves(self, stoichiometry: np.ndarray) -> np.ndarray:
        """The stoichiometry of y by (coordinate, channel), with exact zeros."""
        moves = self.to_y @ stoichiometry
        return np.where(abs(moves) > _ZERO_CHANGE, moves, 0)


class Linearisation:
    """The drift, its Jacobian and the noise at the point `x`, in some environments.

    Only the `active` channels count; by default, those that can ever fire from `x`.

    Attributes
    ----------
    coordinates
        In which the rest are given, each with a leading axis over the `environments`.
    moves
        The stoichiometry, by (coordinate, channel).
    drift, jacobian, noise
        v, J and W.
    """

    def __init__(
        self,
        process: Process,
        x: np.ndarray,
        environments: list[int],
        active: np.ndarray | None = None,
    ) -> None:
        if active is None:
            active = active_channels(process, x, environments)
        stoichiometry = (
            np.array([stoichiometry_in(process, e) for e in environments]) * active[:, None]
        )
        rates = np.array([process.rates(np.maximum(x, ALMOST_ZERO), e) for e in environments])
        rates = np.where(active & np.isfinite(rates), rates, 0)[..., None]
        gradients = np.array([gradients_at(process, x, e) for e in environments])
        self.coordinates = Coordinates(np.hstack(list(stoichiometry)), rates.ravel())
        self.moves = moves = self.coordinates.moves(stoichiometry)
        self.drift = (moves @ rates)[..., 0]
        self.jacobian = moves @ gradients @ self.coordinates.to_x
        self.noise = moves @ (rates * moves.mT)
        self._gross_flux = (abs(moves) @ abs(rates))[..., 0]
        self._gross_jacobian = abs(moves) @ abs(gradients) @ abs(self.coordinates.to_x)

    @cached_property
    def _first(self) -> "Spectrum":
        return Spectrum(self.jacobian[0], self._gross_jacobian[0])

    @property
    def eigenvalues(self) -> np.ndarray:
        """Those of the first environment's Jacobian, but for its neutral directions."""
        return self._first.eigenvalues

    @property
    def is_stable(self) -> bool:
        """Whether all those eigenvalues damp."""
        return bool((self.eigenvalues.real < -DAMPED * abs(self.eigenvalues)).all())

    @property
    def is_isolated(self) -> bool:
        """Whether the first environment has no neutral direction, as a line of fixed points has."""
        return self._first.rank == self.drift.shape[1]

    def newton_step(self) -> np.ndarray | None:
        """The change of x that would stop the first environment's flow, or None if none would."""
        drift = self.drift[0]
        step = self._first.solve(-drift)
        allowed = _UNEXPLAINED * (abs(drift) + abs(self.jacobian[0]) @ abs(step))
        left = abs(drift + self.jacobian[0] @ step) - allowed - LAST_DIGITS * self._gross_flux[0]
        return self.coordinates.to_x @ step if (left <= TRACE).all() else None

    def second_moments(self, generator: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """The stationary M_σ, by (environment, coordinate, coordinate), of

            M_σ′ = J_σ M_σ + M_σ J_σᵀ + sources_σ + Σ_τ (λ_τσ M_τ − λ_στ M_σ).

        `generator` is that of the switching, at the rates λ, between the environments.
        """
        from scipy.linalg import block_diag

        count, size = self.drift.shape
        unit = np.eye(size)
        operator = block_diag(*(np.kron(j, unit) + np.kron(unit, j) for j in self.jacobian))
        within = operator.copy()
        operator += np.kron(generator.T, np.eye(size**2))
        # Fast switching would drown a slow flow too. It cancels in the sum of the equations.
        operator[: size**2] = within.reshape(count, size**2, count * size**2).sum(axis=0)
        right = np.concatenate([sources.sum(axis=0, keepdims=True), sources[1:]]).ravel()
        scale = np.maximum(abs(operator).max(axis=1, initial=0), ALMOST_ZERO)
        return np.linalg.solve(operator / scale[:, None], -right / scale).reshape(sources.shape)


class Spectrum:
    """A Jacobian whose rows may differ hugely in size. `gross` sums its terms without signs."""

    def __init__(self, jacobian: np.ndarray, gross: np.ndarray) -> None:
        # Where a species has died out, what remains of its reactions is no restoring force.
        gross = np.where(gross > TRACE, gross, 0)
        self._jacobian = jacobian * (gross > 0)
        self._rows = _positive(gross.max(axis=1, initial=0))
        self._columns = _positive((gross / self._rows[:, None]).max(axis=0, initial=0))
        self._svd = np.linalg.svd(self._jacobian / np.outer(self._rows, self._columns))
        self.rank = int((self._svd.S > RANK_TOLERANCE).sum())

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Those that are not zero, from the largest in size to the smallest."""
        values = np.linalg.eigvals(self._jacobian)
        return values[np.argsort(-abs(values))][: self.rank]

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The least-squares solution that has no part along a neutral direction."""
        left, sizes, across = self._svd
        rank = self.rank

        def once(vector: np.ndarray) -> np.ndarray:
            parts = (vector / self._rows) @ left[:, :rank] / sizes[:rank]
            return parts @ across[:rank] / self._columns

        first = once(right)
        return first + once(right - self._jacobian @ first)  # which restores the small entries


def _positive(scales: np.ndarray) -> np.ndarray:
    return np.where(scales > 0, scales, 1.0)
