"""How long a fluctuation lasts in the stationary state: its autocovariance, and its spectrum.

Let π be the stationary law, and f = x − ⟨x⟩ the deviation of a concentration in each state. Weight
each state by its deviation, u = π f, and let the master equation carry that forward like a law:

    C(τ) = u exp(Qτ) · f,        S(ω) = 2 Re [u (iω − Q)⁻¹ · f].

The first is the work of `_fsp.transient`, and the second that of `_linalg.resolvent`.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from switchlib._checks import species_index
from switchlib._numerics.constants import HUGE
from switchlib.master._fsp.steady_state import SteadyStateSolver
from switchlib.master._fsp.transient import TransientSolver
from switchlib.master._fsp.truncation import FSPResult
from switchlib.master._integrators.integrator import STEP_ERROR, Accuracy
from switchlib.master._linalg.resolvent import StationaryState
from switchlib.master._state_space import TRUNCATED, label_classes
from switchlib.master._stationary import stationary_problem
from switchlib.model import Model
from switchlib.model._arguments import Environment0, Start
from switchlib.model._bursts import BurstsAs
from switchlib.model._process import Process

#: What is asked of a step in time, where the weights u start with a total size of 1.
_ACCURACY = Accuracy(max_loss=1e-9, error=STEP_ERROR, faintest=1e-20)
#: Once their size has fallen to this, they are followed no further.
_FORGOTTEN = 1e-12
#: Means that differ by less than this share are the same but for the truncation.
_SAME_MEAN = 1e-6


def autocovariance(
    model: Model,
    lags: ArrayLike,
    species: str | None = None,
    *,
    x0: Start | None = None,
    environment0: Environment0 = None,
) -> np.ndarray:
    """The exact autocovariance C(τ) = ⟨x(t) x(t + τ)⟩ − ⟨x⟩² in the stationary state.

    C(0) is the variance of the concentration x, and the error is about 1e-7 of that. See the
    chapter "Noise in time".

    Parameters
    ----------
    model
        A `Model` with constant rates, whose law `stationary` can find.
    lags
        The lags τ, in any order. C(−τ) is C(τ).
    species
        The species whose concentration is x. It is needed if there are several.
    x0
        The concentrations to start from. They are needed only if the long-run law depends on the
        start, as it does when a total is conserved. If paths can then end in several ways, C levels
        off at the variance between those ends.
    environment0
        The environment in which `x0` starts, by name or index. The default is the first, if
        switches lead from it to all the others.

    Returns
    -------
    numpy.ndarray
        A value for each lag.

    Raises
    ------
    ValueError
        As `stationary` does, and for a lag that is not finite or a species that is not named.

    Examples
    --------
    Each molecule outlasts the lag with probability exp(−τ):

    >>> import switchlib as sw
    >>> poisson = sw.Model(["-> A; 10", "A -> ; 1"])
    >>> sw.master.autocovariance(poisson, [0, 1]).round(4)
    array([10.    ,  3.6788])
    """
    distinct, positions = _distinct_sizes("lags", lags)
    result, index = _stationary("An autocovariance", model, species, x0, environment0)
    law = result.answer
    counts = result.space.counts()[index]
    mean = law @ counts
    weights = law * (counts - mean)
    size = abs(weights).sum()
    if size == 0:  # the count never changes
        return np.zeros(positions.shape)

    problem = result.projection.problem._replace(initial=result.space.held(weights / size))
    projection = replace(result.projection, problem=problem)
    run = TransientSolver(projection, horizon=distinct[-1], accuracy=lambda _: _ACCURACY)
    values = np.zeros(len(distinct))
    for lag, later in enumerate(run.visit(distinct)):
        if abs(later).sum() < _FORGOTTEN:
            break
        values[lag] = later @ (run.space.counts()[index] - mean)
    return size / model.omega**2 * values[positions]


def spectrum(
    model: Model,
    frequencies: ArrayLike,
    species: str | None = None,
    *,
    x0: Start | None = None,
    environment0: Environment0 = None,
) -> np.ndarray:
    """The exact power spectrum S(ω) = ∫ C(τ) exp(−iωτ) dτ, over all lags τ.

    C is the `autocovariance`. The integral of S over all ω is 2π times the variance, and each value
    has about six digits. See the chapter "Noise in time".

    Parameters
    ----------
    model
        A `Model` with constant rates, whose law `stationary` can find.
    frequencies
        The angular frequencies ω, which are 2π times the cycles in unit time. S(−ω) is S(ω).
    species
        The species whose concentration fluctuates. It is needed if there are several.
    x0
        The concentrations to start from. They are needed only if the long-run law depends on the
        start, as it does when a total is conserved. If paths can then end in several ways, with
        different means, S(0) is infinite.
    environment0
        The environment in which `x0` starts, by name or index. The default is the first, if
        switches lead from it to all the others.

    Returns
    -------
    numpy.ndarray
        A value for each frequency.

    Raises
    ------
    ValueError
        As `autocovariance` does, and for a resonance too sharp to resolve.

    Examples
    --------
    The Poisson population of `autocovariance` has S = 20/(1 + ω²):

    >>> import switchlib as sw
    >>> poisson = sw.Model(["-> A; 10", "A -> ; 1"])
    >>> sw.master.spectrum(poisson, [0, 1, 3]).round(4)
    array([20., 10.,  2.])
    """
    distinct, positions = _distinct_sizes("frequencies", frequencies)
    result, index = _stationary("A spectrum", model, species, x0, environment0)
    labels = label_classes(result.space).labels
    visited = np.isin(labels, labels[result.answer > 0])
    space = result.space.keep(visited, TRUNCATED)
    law = result.answer[visited]
    _, labels = np.unique(labels[visited], return_inverse=True)

    state = StationaryState(space, law, labels)
    x = space.counts()[index] / model.omega
    values = state.spectrum(x, distinct)
    means = state.means(x)
    if np.ptp(means) > _SAME_MEAN * means.max():  # the spread between the classes never decays
        values[distinct == 0] = np.inf
    return values[positions]


def _distinct_sizes(what: str, given: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The distinct absolute values in increasing order, and the place of each given one there."""
    try:
        sizes = abs(np.array(given, ndmin=1).astype(float, casting="same_kind"))
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be a list or array of real numbers.") from None
    if not sizes.size or not (sizes < HUGE).all():
        raise ValueError(f"{what} must be one or more finite numbers.")
    return np.unique(sizes, return_inverse=True)


def _stationary(
    what: str, model: Model, species: str | None, x0: Start | None, environment0: Environment0
) -> tuple[FSPResult[np.ndarray], int]:
    """The stationary law on its states, and the index of the `species`."""
    process = Process(model, BurstsAs.STEPS)
    process.require_constant(what)
    if species is None and len(model.species) > 1:
        raise ValueError(f"{what} is that of one species. Name one of: {', '.join(model.species)}.")
    index = species_index(model.species, species or 0)
    problem = stationary_problem(process, None, x0, environment0)
    return SteadyStateSolver(problem, deep_tails=False).solve(), index
