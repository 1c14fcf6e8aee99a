"""The stationary law within each closed class of a finite space, and the bound on its error.

Here a truncated jump is ignored: the process stays where it is. The true process would leave the
projection, and come back somewhere else. There are two bounds on what that changes.

- For one species in one class, as in the paper's models, it is the height of the tail at the
  boundary times its length: the `tail_bounds`. Only a tail can have been cut off there.
- With several species, the boundary may also cut off a rare route between two peaks of the law. So
  fix one state of the class, its *regeneration state*. Wherever the true process comes back, it has
  forgotten that by its next visit there. So the share of all time in which the two processes differ
  is at most the flux of truncated jumps, times the longest mean time to reach that state. A rare
  route makes that time long, and so the projection widens until the route is right too. This is
  our own form of the perturbation bound for Markov chains, and also serves several classes.

Both take the states that were left out to be like those kept, so neither sees a further peak beyond
a deep valley. The seed states of the first projection are there to find such peaks.

References
----------
Cho and Meyer (2000), Linear Algebra and its Applications 316, 21.
"""

from contextlib import suppress

import numpy as np

from switchlib._numerics.constants import RESOLUTION
from switchlib.master._fsp.projection import BoundaryErrors
from switchlib.master._fsp.truncation import TruncatedSolution, tail_bounds
from switchlib.master._linalg.gth import eliminate_line
from switchlib.master._linalg.system import TOO_LONG, LinearSystem
from switchlib.master._state_space import INVALID, TRUNCATED, StateSpace, best_in_each


class _DeepValleyError(ValueError):
    """Some state takes longer than `TOO_LONG` to reach the regeneration state."""


def class_laws(
    space: StateSpace, labels: np.ndarray, weights: np.ndarray, near: np.ndarray
) -> TruncatedSolution[np.ndarray]:
    """The stationary law of each closed class, times its weight.

    `near` is a guess at the likeliest counts. With P the weighted law, a truncated jump j that
    leaves the state i at the rate q_j has the bound

        b_j = flux × hitting time = P(i) q_j × max_k τ(k).

    Here k runs over the class of i, and τ(k) bounds the mean time from k to its regeneration state.
    One class on a line has the `tail_bounds` instead.
    """
    closed = labels >= 0
    part = space.keep(closed, TRUNCATED)
    labels = labels[closed]
    if len(weights) == 1 and len(part.axes) == 1:
        law = _law_on_one_axis(part, near)
        bounds = tail_bounds(part, law)
    else:
        law, hitting_times = _regenerative_laws(part, labels, near)
        law *= weights[labels]
        cut = part.exits(TRUNCATED)
        bounds = cut.flux(law) * hitting_times[labels[cut.states]]
    whole_law = np.zeros(len(space))
    whole_law[closed] = law
    return checked_solution(part, law, bounds)._replace(answer=whole_law)


def _law_on_one_axis(space: StateSpace, near: np.ndarray) -> np.ndarray:
    """The law of one class. A band is slow in many environments, but takes any depth of valley."""
    if space.has_axis_of_environments:
        with suppress(_DeepValleyError):
            law, _ = _regenerative_laws(space, np.zeros(len(space), int), near)
            return law
    return eliminate_line(space).law()


def checked_solution(
    space: StateSpace, law: np.ndarray, bounds: np.ndarray
) -> TruncatedSolution[np.ndarray]:
    """A `law` with the `bounds` of its truncated jumps.

    It is refused if it runs into an impossible rate more often than rounding can explain.
    """
    if len(space.exits(INVALID).states):
        total_flux = float(law @ space.rates.sum(axis=1))
        space.require_valid(law, allowed_flux=RESOLUTION * total_flux)
    boundary = BoundaryErrors.through(space, space.exits(TRUNCATED).states, bounds, law)
    return TruncatedSolution(law, [boundary])


def _regenerative_laws(
    space: StateSpace, labels: np.ndarray, near: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The laws of the closed classes that fill `space`, and the largest τ in each.

    Let paths start at the regeneration state r of their class, and be lost only there. With
    M = diag(loss) − Q, the stationary law π has πM = π(r) loss(r) at r, and 0 elsewhere. So the
    times x that those paths spend in the states, which solve xM = source, are a multiple of π.
    Their lifetimes τ solve Mτ = 1, and are at least the mean times to reach r.
    """
    system = LinearSystem(space)
    leaving = np.einsum("sc->s", space.rates)  # `sum` is slow along short rows
    # A likely state is soon reached, and so gives a low bound. Take one that is nearest to the
    # guessed counts, and break ties by how long it lasts, with a term that is less than one count.
    merit = -abs(space.counts() - near[:, None]).sum(axis=0)
    if leaving.any():
        merit = merit - leaving / (2 * leaving.max())
    # If the first choice lies in a shallow well, it may take too long to reach from a deep one.
    # The times spent then show the likeliest state, which is the second choice.
    for _ in range(2):
        regeneration = best_in_each(labels, merit)
        loss = np.zeros(len(space))
        loss[regeneration] = np.where(leaving[regeneration] > 0, leaving[regeneration], 1.0)
        solver = system.solver(loss)
        lifetimes = solver.lifetimes()
        times = solver.time_spent(source=loss / loss.max())
        if lifetimes.max() < TOO_LONG:
            laws = times / np.bincount(labels, times)[labels]
            return laws, lifetimes[best_in_each(labels, lifetimes)]
        merit = times
    raise _DeepValleyError(
        "The process takes longer to cross between its modes than a float can hold; "
        "choose one with within=."
    )
