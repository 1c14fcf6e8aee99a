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

from switchlib._numerics.constants import (
    ALMOST_ZERO,
    CACHED_MODELS,
    LAST_DIGITS,
    RANK_TOLERANCE,
    TRACE,
)
from switchlib.model._closed_sets import closed_set_from
from switchlib.model._formulas import Formulas
from switchlib.model._network import Network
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
    is_switch = process.switches[environment, :, None]
    return np.where(is_switch, 0, process.stoichiometry[environment]).T.astype(float)


def gradients_at(
    process: Process, x: np.ndarray, environment: int, time: ArrayLike = 0.0
) -> np.ndarray:
    """∂r/∂x by (channel, species), at `x` by (species, ...) and summed over any further axis."""
    formulas, places = _gradient_formulas(process.network)
    values = process.evaluate(formulas, np.maximum(x, ALMOST_ZERO), environment, time)
    values = np.where(np.isfinite(values), values, 0).reshape(len(values), -1)
    channels, species = places[environment]
    gradients = np.zeros(process.stoichiometry.shape[1:])
    gradients[channels, species] = values[: len(channels)].sum(axis=1)  # the rest are padding
    return gradients


@lru_cache(maxsize=CACHED_MODELS)
def _gradient_formulas(network: Network) -> tuple[Formulas, list[np.ndarray]]:
    """The derivatives that are not zero, and for each environment their channels and species."""
    index = {variable: species for species, variable in enumerate(network.variables)}
    rows = []
    places = []
    for channels in network.channels:
        derivatives = []
        pairs = []
        for number, channel in enumerate(channels):
            for variable in channel.rate.free_symbols & index.keys():
                derivatives.append(channel.rate.diff(variable))
                pairs.append((number, index[variable]))
        rows.append(derivatives)
        places.append(np.array(pairs, int).reshape(-1, 2).T)
    return network.formulas(rows), places


def active_channels(process: Process, x: np.ndarray, environments: list[int]) -> np.ndarray:
    """Which reactions can ever fire from `x`, by (environment of the list, channel)."""
    return closed_set_from(process, x, environments).can_fire[0, environments]


class Coordinates:
    """Coordinates y that part the slow from the fast.

    The fastest channel moves only the first of them, the next only the first two, and so on.

    Attributes
    ----------
    to_y, to_x
        The matrices that take a change of x to one of y, and back.
    """

    def __init__(self, stoichiometry: np.ndarray, speeds: np.ndarray) -> None:
        """`stoichiometry` is by (species, channel), and `speeds` by channel."""
        species, channels = stoichiometry.shape
        fastest_first = np.argsort(-speeds, kind="stable")
        # The identity on the right records the row operations that bring S to echelon form.
        work = np.hstack([stoichiometry[:, fastest_first], np.eye(species)])
        rank = 0
        for column in range(channels):
            rows = rank + np.flatnonzero(abs(work[rank:, column]) > _ZERO_CHANGE)
            if len(rows):
                pivot = rows[0]
                others = rows[1:]
                multiples = work[others, column] / work[pivot, column]
                work[others] -= np.outer(multiples, work[pivot])
                work[[rank, pivot]] = work[[pivot, rank]]
                rank += 1
        operations = work[:, channels:]  # its rows beyond the rank are the conserved totals
        self.to_y = operations[:rank]
        self.to_x = np.linalg.inv(operations)[:, :rank]

    def moves(self, stoichiometry: np.ndarray) -> np.ndarray:
        """The stoichiometry of y by (coordinate, channel), with exact zeros."""
        moves = self.to_y @ stoichiometry
        return np.where(abs(moves) > _ZERO_CHANGE, moves, 0)


class Linearisation:
    """The drift, its Jacobian and the noise at the point `x`, in some environments:

        v = S r,    J = S ∂r/∂y,    W = S diag(r) Sᵀ,

    with r the rates of the channels, and S their stoichiometry in the coordinates y. Only the
    `active` channels count; by default, those that can ever fire from `x`.

    Attributes
    ----------
    to_x
        The matrix that takes a change of y to one of x.
    moves, jacobian, noise
        S by (coordinate, channel), J and W, each with a leading axis over the `environments`.
    spectrum
        That of the first environment's Jacobian.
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
        stoichiometry = np.array([stoichiometry_in(process, e) for e in environments])
        stoichiometry = np.where(active[:, None], stoichiometry, 0)
        rates = np.array([process.rates(np.maximum(x, ALMOST_ZERO), e) for e in environments])
        rates = np.where(active & np.isfinite(rates), rates, 0)[..., None]  # as columns
        gradients = np.array([gradients_at(process, x, e) for e in environments])
        coordinates = Coordinates(np.hstack(list(stoichiometry)), speeds=rates.ravel())
        moves = coordinates.moves(stoichiometry)
        self.to_x = coordinates.to_x
        self.moves = moves
        self.jacobian = moves @ gradients @ self.to_x
        self.noise = moves @ (rates * moves.mT)
        self.spectrum = Spectrum(moves[0], gradients[0], self.to_x)
        self._rates = rates[0, :, 0]

    def newton_step(self) -> np.ndarray | None:
        """The change of x that would stop the first environment's flow, or None if none would.

        It solves J δy = −v. A drift along a neutral direction leaves that without a solution.
        """
        moves = self.moves[0]
        jacobian = self.jacobian[0]
        drift = moves @ self._rates
        step = self.spectrum.solve(-drift)
        residual = abs(drift + jacobian @ step)
        allowed = _UNEXPLAINED * (abs(drift) + abs(jacobian) @ abs(step))
        rounding = LAST_DIGITS * (abs(moves) @ abs(self._rates))
        if (residual - allowed - rounding <= TRACE).all():
            return self.to_x @ step
        return None

    def second_moments(self, generator: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """The stationary M_σ, by (environment, coordinate, coordinate), of

            M_σ′ = J_σ M_σ + M_σ J_σᵀ + sources_σ + Σ_τ (λ_τσ M_τ − λ_στ M_σ).

        `generator` is that of the switching, at the rates λ, between the environments.
        """
        from scipy.linalg import block_diag  # which is slow to import

        # The unknowns are the entries of each M_σ in turn.
        count, size, _ = self.jacobian.shape
        entries = size**2
        flow = block_diag(*map(lyapunov_operator, self.jacobian))
        operator = flow + np.kron(generator.T, np.eye(entries))
        # Fast switching would drown a slow flow too. It cancels in the sum over the environments,
        # so that sum replaces the equations of the first.
        operator[:entries] = flow.reshape(count, entries, count * entries).sum(axis=0)
        right = np.concatenate([sources.sum(axis=0, keepdims=True), sources[1:]]).ravel()
        scale = np.maximum(abs(operator).max(axis=1, initial=0), ALMOST_ZERO)
        moments = np.linalg.solve(operator / scale[:, None], -right / scale)
        return moments.reshape(sources.shape)


def lyapunov_operator(jacobian: np.ndarray) -> np.ndarray:
    """J ⊗ 1 + 1 ⊗ J, which takes the entries of M to those of J M + M Jᵀ."""
    identity = np.eye(len(jacobian))
    return np.kron(jacobian, identity) + np.kron(identity, jacobian)


class Spectrum:
    """The Jacobian S (∂r/∂x) (∂x/∂y), given as those factors. Its rows may differ hugely in size.

    The *gross* Jacobian sums the same terms without their signs. The rows and then the columns are
    scaled by their largest gross entries. Only then does a small singular value mean a neutral
    direction, rather than a slow one.
    """

    def __init__(self, moves: np.ndarray, gradients: np.ndarray, to_x: np.ndarray) -> None:
        gross = abs(moves) @ abs(gradients) @ abs(to_x)
        # Where a species has died out, what remains of its reactions is no restoring force.
        gross = np.where(gross > TRACE, gross, 0)
        self._jacobian = (moves @ gradients @ to_x) * (gross > 0)
        self._row_scales = _positive(gross.max(axis=1, initial=0))
        gross = gross / self._row_scales[:, None]
        self._column_scales = _positive(gross.max(axis=0, initial=0))
        scaled = self._jacobian / np.outer(self._row_scales, self._column_scales)
        self._svd = np.linalg.svd(scaled)
        self.rank = int((self._svd.S > RANK_TOLERANCE).sum())
        #: Whether there is no neutral direction, as a line of fixed points has.
        self.is_isolated = self.rank == len(moves)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Those that are not zero, from the largest in size to the smallest."""
        values = np.linalg.eigvals(self._jacobian)
        return values[np.argsort(-abs(values))][: self.rank]

    @property
    def is_stable(self) -> bool:
        """Whether all those eigenvalues damp."""
        return bool((self.eigenvalues.real < -DAMPED * abs(self.eigenvalues)).all())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The least-squares solution that has no part along a neutral direction."""
        first = self._pseudo_inverse(right)
        # Solving again for what is left over restores the digits of the small entries.
        return first + self._pseudo_inverse(right - self._jacobian @ first)

    def _pseudo_inverse(self, vector: np.ndarray) -> np.ndarray:
        u, singular_values, vt = self._svd
        parts = (vector / self._row_scales) @ u[:, : self.rank] / singular_values[: self.rank]
        return parts @ vt[: self.rank] / self._column_scales


def _positive(scales: np.ndarray) -> np.ndarray:
    return np.where(scales > 0, scales, 1.0)
