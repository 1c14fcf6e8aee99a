"""A law that moves forward in time, on a projection that grows ahead of it.

A step that would lose too much probability through the boundary is thrown away, the projection
grows where the flux was, and the step is taken again. What is lost all the same is added up, and
bounds the truncation error: that is the FSP theorem. No step crosses an edge of the model's time
slices, so none can miss a pulse.

References
----------
Munsky and Khammash (2007), Journal of Computational Physics 226, 818.
"""

from collections.abc import Callable, Iterator

import numpy as np

from switchlib._analysis.drift import survey
from switchlib._analysis.rate_equations import RoughRun
from switchlib._numerics.constants import ALMOST_ZERO, MAX_COUNT, RESOLUTION, ROUNDING
from switchlib._numerics.progress import Progress
from switchlib.distribution import Distribution
from switchlib.distribution._initial import InitialLaw, initial_law
from switchlib.master._fsp.projection import BoundaryErrors, FSPProblem, Projection
from switchlib.master._integrators.integrator import Accuracy, Integrator, Step, StepResult
from switchlib.master._integrators.step_size import StepSizeController
from switchlib.master._state_space import StateSpace
from switchlib.model._arguments import Environment0, Start
from switchlib.model._process import Process
from switchlib.model._time import moves_with_counts, time_slices

#: The projection grows for a loss this much smaller than the one allowed, so that it seldom has to.
_GROWTH_HEADROOM = 1e-4
#: A species whose drift explodes is refused at this multiple of the count at which it takes off.
_EXPLOSION_FACTOR = 10
#: The space is this large before the rate equations, or the drift, are searched for an explosion.
_LOOK_AHEAD_STATES = 5000
#: Implicit steps spread a law's tail further than it really goes, so fainter losses are no sign.
_IMPLICIT_LOSS = 1e-13
#: A start's states below this probability are left out, since they would only widen the projection.
#: Rates that change take implicit steps, which do not keep the tails, and leave out all `ROUNDING`.
_MIN_INITIAL_PROBABILITY = 1e-20


def initial_bulk(
    process: Process, x0: Start | Distribution, environment0: Environment0
) -> InitialLaw:
    """The `initial_law` without its far tails."""
    initial = initial_law(process.model, x0, environment0)
    least = ROUNDING if process.time_dependent else _MIN_INITIAL_PROBABILITY
    return initial.given(initial.weights > least)


def first_projection(problem: FSPProblem, horizon: float, cover: int = 0) -> Projection:
    """States for the start, and at constant rates for where the rate equations go from there."""
    initial = problem.initial
    assert initial is not None
    seeds = [initial.counts.min(axis=1), np.maximum(initial.counts.max(axis=1), cover)]
    sigmas = None
    if not problem.process.time_dependent:  # otherwise a rough run can cost more than the answer
        run = _look_ahead(problem, initial, horizon)
        seeds.append(run.counts.min(axis=0))
        seeds.append(np.minimum(run.counts.max(axis=0), problem.allowed[1]))
    elif len(initial.weights) > 1:
        sigmas = 1.0  # a law brings its own tails, which need no second margin
    return Projection.around(problem, np.array(seeds), sigmas=sigmas)


def _look_ahead(problem: FSPProblem, initial: InitialLaw, horizon: float) -> RoughRun:
    """Follow the rate equations from the likeliest start, and refuse them if they explode."""
    likeliest = np.argmax(initial.weights)
    run = problem.rough_run(initial.counts[:, likeliest], initial.environments[likeliest], horizon)
    greatest = run.counts.max(axis=0)
    if greatest.max() > MAX_COUNT:
        raise _explosion(problem.process.species[int(np.argmax(greatest))], horizon)
    return run


def _explosion(species: str, time: float) -> ValueError:
    return ValueError(
        f"{species} can explode, or pass {MAX_COUNT:g} molecules, before t = {time:g}. "
        "Add a reaction that limits it, lower omega, or stop earlier."
    )


class TransientSolver:
    """The law from time 0 to `horizon`. `accuracy` says what to ask of a step on a given space.

    Attributes
    ----------
    law, time
        The present probabilities, on the states of `space`. Paths that leave the allowed range
        are gone from it.
    lost
        The probability lost through the boundary.
    steps, last
        The steps taken so far, and the result of the last one.
    """

    def __init__(
        self,
        projection: Projection,
        horizon: float,
        accuracy: Callable[[StateSpace], Accuracy],
    ) -> None:
        initial = projection.problem.initial
        assert initial is not None
        self._problem = projection.problem
        self._initial = initial
        self._horizon = horizon
        self._accuracy_on = accuracy
        # At constant rates, `first_projection` has already followed the rate equations.
        self._looked_ahead = not projection.problem.process.time_dependent
        self._move_to(projection, initial)
        self._slice_time()
        self.restart()

    @property
    def space(self) -> StateSpace:
        return self.integrator.space

    def restart(self) -> None:
        """Go back to time 0, with the present law."""
        self.time = 0.0
        self.lost = 0.0
        self._controller = StepSizeController()
        self.steps: list[Step] = []
        self.last: StepResult | None = None

    def demand(self, accuracy: Accuracy) -> None:
        """Ask this of every step from now on."""
        self.accuracy = accuracy
        self._accuracy_on = lambda _: accuracy

    def _move_to(self, projection: Projection, law: InitialLaw) -> None:
        self.projection = projection
        self.integrator = Integrator(projection.space())
        self.law = self.space.place(law)
        self.accuracy = self._accuracy_on(self.space)

    def _slice_time(self) -> None:
        process = self._problem.process
        self._slices = time_slices(process, self._horizon, self.space.points / process.omega)

    def visit(self, times: np.ndarray) -> Iterator[np.ndarray]:
        """The law at each of the `times` in turn, with a progress bar."""
        with Progress("master equation", times[-1]) as progress:
            for time in times:
                for elapsed in self.advance_to(time):
                    progress.advance(elapsed)
                yield self.law

    def advance_to(self, time: float) -> Iterator[float]:
        """Take steps until `time`, yielding the length of each."""
        slope = None
        while self.time < time:
            edges, steady = self._slices
            index = edges.searchsorted(self.time, "right") - 1
            slice_end = edges[index + 1]
            rest = Step(self.time, min(time, slice_end), steady=bool(steady[index]), implicit=True)
            step = self._controller.propose(
                self.integrator, self.law, rest, self.accuracy, self._horizon
            )
            unseen = time - step.stop
            result = self.integrator.take(step, self.law, self.accuracy, slope, unseen)
            allowed = self.accuracy.error * max(abs(self.law).sum(), self.accuracy.faintest)
            if not self._controller.accepts(step, result.error / allowed):
                self._require_progress(step)
            elif self._grows(step, result):
                slope = None  # it was that of the smaller space
            else:
                self.law = result.law
                self.time = step.stop
                self.last = result
                self.steps.append(step)
                # A rate may jump at the end of a slice, and the slope with it.
                slope = None if step.stop == slice_end else result.slope
                yield step.span

    def _require_progress(self, step: Step) -> None:
        if step.span <= RESOLUTION * max(step.stop, ALMOST_ZERO):
            raise ValueError(
                f"The law changes too abruptly to follow at t = {step.start:.6g}, as it does where "
                "a rate becomes infinite. Bound the rate, or stop earlier."
            )

    def _grows(self, step: Step, result: StepResult) -> bool:
        """Grow the projection if the step loses too much; otherwise add up what it lost.

        Let x(i) be the time spent in the state i during the step, and q_j the highest rate that its
        stages give to the truncated jump j from there. The probability lost by that jump is

            b_j = x(i) q_j.
        """
        space = self.space
        leaving = self.integrator.cut_states
        spent = abs(result.spent)
        space.require_valid(spent)
        losses = spent[leaving] * result.cut_rates
        allowed = self.accuracy.max_loss
        if step.implicit and not self.accuracy.relative:
            allowed = max(allowed, _IMPLICIT_LOSS)
        if losses.sum() <= allowed:
            self.lost += losses.sum()
            return False
        self._refuse_explosion()
        boundary = BoundaryErrors.through(space, leaving, losses, spent)
        projection = self.projection.grown([boundary], tolerance=allowed * _GROWTH_HEADROOM)
        self._move_to(projection, space.held(self.law))
        if moves_with_counts(space.process):
            self._slice_time()
        return True

    def _refuse_explosion(self) -> None:
        if len(self.space) <= _LOOK_AHEAD_STATES:
            return
        if not self._looked_ahead:
            self._looked_ahead = True
            _look_ahead(self._problem, self._initial, self._horizon)
        process = self._problem.process
        if len(process.species) == 1:
            drift = survey(process, self._problem.allowed, self.time)
            take_off = drift.reach + self._initial.counts.max() + process.omega
            if drift.explodes and self.space.points.max() > _EXPLOSION_FACTOR * take_off:
                raise _explosion(process.species[0], self._horizon)
