"""One step in time on a state space: what is asked of it, and how it is taken."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from switchlib.master._integrators.esdirk import ERROR_WEIGHTS, ESDIRK, STAGE_TIMES, STAGE_WEIGHTS
from switchlib.master._integrators.rates_in_time import RatesAtTimes, TimeDependentRates
from switchlib.master._integrators.uniformisation import uniformise
from switchlib.master._state_space import TRUNCATED, StateSpace
from switchlib.model._time import inside

#: The error allowed in an implicit step. Its estimate is of third order, so it is really far less.
STEP_ERROR = 5e-8


class Accuracy(NamedTuple):
    """What one step may get wrong."""

    #: The probability that it may lose through the boundary.
    max_loss: float
    #: The estimated error of an implicit step, as a share of the probability left.
    error: float
    #: Probabilities below this may be neglected.
    faintest: float
    #: Whether faint probabilities must keep their digits, which rules out iteration.
    relative: bool = False
    #: Work below this goes to uniformisation, for its exact tails, even if it is the dearer method.
    affordable: float = 0.0
    #: If not 0, the survivors' law is being averaged over this time. The error of that average then
    #: counts too, and all steps are implicit, since only those estimate it.
    averaged_over: float = 0.0


class Step(NamedTuple):
    start: float
    stop: float
    #: Whether the rates are constant on it.
    steady: bool
    #: Whether it is implicit, or else uniformised.
    implicit: bool

    @property
    def span(self) -> float:
        return self.stop - self.start


class StepResult(NamedTuple):
    law: np.ndarray
    #: The time spent in each state.
    spent: np.ndarray
    #: The rate of each truncated jump, at the stage where it is highest.
    cut_rates: np.ndarray
    #: The estimated error, and the final rate of change, of an implicit step.
    error: float = 0.0
    slope: np.ndarray | None = None


class Integrator:
    """Takes given steps on one state space."""

    def __init__(self, space: StateSpace) -> None:
        self.space = space
        self._implicit = ESDIRK(space)
        self._rates_in_time = None
        if space.process.time_dependent:
            self._rates_in_time = TimeDependentRates(space)
        # A rate that is zero now may not be later, so all truncated jumps are watched.
        self.cut_states, self._cut_channels = np.nonzero(space.targets == TRUNCATED)

    def rates(self, times: np.ndarray) -> RatesAtTimes:
        """The rates at `times`. If none depends on the time, one row serves for them all."""
        if self._rates_in_time is None:
            return RatesAtTimes(self.space.rates[None])
        return self._rates_in_time.at(times)

    def take(
        self,
        step: Step,
        law: np.ndarray,
        accuracy: Accuracy,
        slope: np.ndarray | None = None,
        unseen: float = 0.0,
    ) -> StepResult:
        """Carry `law` through a step.

        `slope` is that of the last step's result. `unseen` is the time from the end of this step
        until the law is next wanted, in which some of its error will decay.
        """
        span = step.span
        fractions = STAGE_TIMES[:1] if step.steady else STAGE_TIMES
        times = inside(step.start + span * fractions, step.start, step.stop)
        rates, impossible = self.rates(times)
        cut_rates = rates[:, self.cut_states, self._cut_channels].max(axis=0)
        if step.implicit:
            laws, final_slope, error = self._implicit.step(
                rates, law, slope, span, unseen, accuracy.error, relative=accuracy.relative
            )
            after = laws[-1]
            if accuracy.averaged_over:
                # A law that keeps up with its rates is right at the end of even a long step, though
                # its integral over the step is not. So the error of the integral counts too. It is
                # the survivors' law that is averaged, so each stage is scaled to the same sum.
                laws = laws * (law.sum() / laws.sum(axis=1, keepdims=True))
                error += span / accuracy.averaged_over * abs(ERROR_WEIGHTS @ laws).sum()
            spent = span * STAGE_WEIGHTS @ laws
            result = StepResult(after, spent, cut_rates, error, final_slope)
        else:
            after, spent = uniformise(self.space, rates[0], law, span, accuracy.faintest)
            laws = spent[None] / span  # it has no stages, so the mean law stands for them
            result = StepResult(after, spent, cut_rates)
        # A step that is too inaccurate to keep is no evidence of where the process goes.
        if impossible is not None and result.error <= accuracy.error:
            assert self._rates_in_time is not None
            if step.steady:  # one time stands for all the stages
                laws = laws.max(axis=0, keepdims=True)
            self._rates_in_time.require_possible(times, impossible, laws)
        return result

    def repeat(self, steps: Iterable[Step], law: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """The law after steps that were chosen for another. This is a linear map."""
        for step in steps:
            law = self.take(step, law, accuracy).law
        return law
