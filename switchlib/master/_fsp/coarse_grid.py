"""The first projection for the steady state of several species, from a coarse-grid estimate.

Its seed states are the attractors of the rate equations. Then every jump is made c times longer and
c times rarer. The drift stays the same, and the chance of any large deviation is raised to about
the power 1/c. So that process, on c² or c³ times fewer states, shows which states the real one
needs, and the real one is usually solved only once. The idea is that of nested iteration in
multigrid methods, and this form of it is our own. It is a guess like any other: the real solution
still has to meet its error bound.
"""

import numpy as np
from numpy.typing import ArrayLike

from switchlib._analysis.attractors import attractors
from switchlib._numerics.constants import MAX_COUNT
from switchlib.distribution._initial import InitialLaw
from switchlib.master._fsp.closed_classes import class_laws
from switchlib.master._fsp.projection import FSPProblem, Projection, require_room
from switchlib.master._fsp.truncation import TruncatedSolution, solve_by_projection
from switchlib.master._state_space import TRUNCATED, StateSpace, label_classes
from switchlib.model._closed_sets import find_closed_sets
from switchlib.model._formulas import Formulas
from switchlib.model._process import Process

#: The factor c. A larger one is cheaper, but blurs the shape.
_COARSENESS = 4
#: The real projection leaves out a probability of about exp(−this), for which its check passes.
_COARSE_DEPTH = 30.0
#: Two species that are made in bursts have long edges with much flux, and need more.
_DEPTH_WITH_SWITCHING = 38.0
#: A first projection with fewer cells than this is as quick to grow as to estimate.
_WORTHWHILE = 4000


class _NoGuideError(Exception):
    """The coarse process does not have one closed class, so it is no guide."""


class _CoarseProcess(Process):
    def __init__(self, fine: Process) -> None:
        super().__init__(fine.model)
        self.time_dependent, self._fine = False, fine
        #: The real process needs about this many points for each of these. Further steps count for
        #: less, since a law is narrower beside its mean in a finer process.
        cell = _COARSENESS ** len(fine.species)
        self.points: float = fine.points * cell**0.5 if isinstance(fine, _CoarseProcess) else cell

    def evaluate(
        self, formulas: Formulas, x: np.ndarray, environment: int, time: ArrayLike = 0.0
    ) -> np.ndarray:
        values = self._fine.evaluate(formulas, x * _COARSENESS, environment) / _COARSENESS
        return np.where(values > 0, values, 0)  # only the real process may refuse a rate


def first_guess(problem: FSPProblem) -> tuple[Projection, np.ndarray]:
    """A first projection, and its seed states by (seed, species), of which the first is a mode."""
    process, _, allowed, origin, initial = problem
    seeds = np.round(attractors(process, origin, allowed, spread=True))
    seeds = seeds if initial is None else np.vstack([seeds, origin])
    # A species or an environment that never returns from zero ends every path there, in the end.
    empty = np.zeros((process.environment_count, len(origin)))
    from_empty = find_closed_sets(process, empty, empty, np.eye(len(empty)))
    can_die_out = not (from_empty.high.all() and from_empty.environments.all())
    projection = Projection.around(problem, seeds, from_zero=can_die_out)
    if not can_die_out and (allowed == [[0], [MAX_COUNT]]).all():
        # Seeds further apart than the noise are a start, or separate modes.
        apart = (np.ptp(seeds, axis=0) > 1 + np.sqrt(seeds[0])).any()
        projection = _refined(projection, seeds, keep=bool(apart))
    return projection, seeds


def _refined(projection: Projection, seeds: np.ndarray, keep: bool) -> Projection:
    """The states that the stationary law needs, and with `keep` those of `projection` too."""
    problem = projection.problem
    if projection.mask.size < _WORTHWHILE or projection.mask.ndim < len(problem.origin):
        return projection
    try:
        space, law = _coarse_law(problem, seeds, keep)
    except _NoGuideError:
        return projection
    point = space.states // problem.process.environment_count
    by_point = np.bincount(point, law, space.points.shape[1])
    rarest_first = np.argsort(by_point)
    needed = np.zeros(len(by_point), bool)
    needed[rarest_first] = np.cumsum(by_point[rarest_first]) > _left_out(problem.process)
    keep = keep or label_classes(space.keep(needed[point], TRUNCATED))[1] != 1  # a pass was cut
    centres = _COARSENESS * space.points[projection.basis.free][:, needed]
    low, high = np.maximum(centres - _COARSENESS // 2, 0), centres + _COARSENESS // 2
    return projection.with_boxes(low, high, keep=keep)


def _left_out(process: Process) -> float:
    """The probability that the coarse process may lose."""
    bursty = process.environment_count > 1 and len(process.species) == 2
    return float(np.exp(-(_DEPTH_WITH_SWITCHING if bursty else _COARSE_DEPTH) / _COARSENESS))


def _coarse_law(
    problem: FSPProblem, seeds: np.ndarray, keep: bool
) -> tuple[StateSpace, np.ndarray]:
    """It starts where the real process does, or without a start at the first seed."""
    seeds = np.round(seeds / _COARSENESS)
    start = seeds[-1 if problem.initial else 0].astype(np.int64)
    initial = InitialLaw.certain(start, problem.initial.environments[0] if problem.initial else 0)
    process = _CoarseProcess(problem.process)
    coarse = problem._replace(process=process, origin=start, initial=initial)
    projection = _refined(Projection.around(coarse, seeds), seeds, keep)

    def solve(space: StateSpace, _: np.ndarray | None) -> TruncatedSolution[np.ndarray]:
        require_room(process, space.points.shape[1] * process.points)
        space = space.without_exits()  # a longer jump may overshoot zero
        labels, count = label_classes(space)
        if count != 1:
            raise _NoGuideError
        # The error bound is some ten times the probability that is left out.
        solution = class_laws(space, labels, np.ones(1), seeds[0])
        return solution._replace(acceptable=10 * _left_out(process))

    solved = solve_by_projection(projection, solve)
    return solved.space, solved.answer
