"""Steps in time on one state space, and the choice of their method and length.

Rates that change need the implicit steps of `esdirk`. At constant rates `uniformisation` is exact,
but its cost grows with the fastest rate, whereas implicit steps lengthen once the law has become
smooth in time. So those are tried at ever longer intervals, and kept while they are the cheaper
method. That rule is our own, and the control of an implicit step's length is the usual one.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from switchlib._numerics.constants import (
    CACHED_MODELS,
    MAX_FACTOR,
    MIN_FACTOR,
    OPERATIONS_PER_CALL,
    ROUNDING,
    SAFETY,
)
from switchlib.master._fsp.projection import Projection
from switchlib.master._integrators.esdirk import (
    ERROR_ORDER,
    ERROR_WEIGHTS,
    ESDIRK,
    STAGE_TIMES,
    STAGE_WEIGHTS,
)
from switchlib.master._integrators.uniformisation import uniformise
from switchlib.master._state_space import TRUNCATED, Exits, StateSpace
from switchlib.model._formulas import Formulas
from switchlib.model._network import TIME, Network
from switchlib.model._parsing import symbol
from switchlib.model._process import screen_rates
from switchlib.model._time import inside

#: The error allowed in an implicit step. Its estimate is of third order, so it is really far less.
STEP_ERROR = 5e-8
#: The work of an implicit step for each state, on one axis and on several, in jumps attempted.
_LINE_STEP_WORK, _GRID_STEP_WORK = 200, 1000
#: A uniformised step aims at one call of a kernel, within these numbers of attempts. Shorter steps
#: waste their Poisson tail, and longer ones waste more when the projection has to grow.
_ATTEMPTS = 300, 5000
#: At constant rates, steps of one length share an elimination. So the length stays, with some slack
#: for rounding, unless it could grow by this factor.
_WORTH_CHANGING, _STEP_SLACK = 1.6, 1e-9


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
    #: Whether the rates are constant on it, and whether it is implicit or uniformised.
    steady: bool
    implicit: bool


class StepResult(NamedTuple):
    law: np.ndarray
    #: The time spent in each state, and the rate of each truncated jump.
    spent: np.ndarray
    cut_rates: np.ndarray
    #: The estimated error, and the final rate of change, of an implicit step.
    error: float = 0.0
    slope: np.ndarray | None = None


class Integrator:
    """Takes given steps on the states of a projection."""

    def __init__(self, projection: Projection) -> None:
        time_dependent = projection.problem.process.time_dependent
        self.space: StateSpace = projection.space(valid_only=not time_dependent)
        self._implicit = ESDIRK(self.space)
        self._rates_in_time = TimeDependentRates(self.space) if time_dependent else None
        # A rate that is zero now may not be later, so all truncated jumps are watched.
        states, channels = np.nonzero(self.space.targets == TRUNCATED)
        self.cut = Exits(states, channels, self.space.rates[states, channels])

    def rates(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Rates by (time, state, channel), and which states have impossible ones, if any can."""
        return (
            (self.space.rates[None], None)
            if self._rates_in_time is None
            else self._rates_in_time.at(times)
        )

    def take(
        self,
        step: Step,
        law: np.ndarray,
        accuracy: Accuracy,
        slope: np.ndarray | None = None,
        unseen: float = 0.0,
    ) -> StepResult:
        """`slope` comes from the last step. Nobody looks at the law for the time `unseen`."""
        span = step.stop - step.start
        fractions = STAGE_TIMES[:1] if step.steady else STAGE_TIMES
        times = inside(step.start + span * fractions, step.start, step.stop)
        rates, impossible = self.rates(times)
        cut_rates = rates[:, self.cut.states, self.cut.channels].max(axis=0)
        if step.implicit:
            stages = self._implicit.step(
                rates, law, slope, span, unseen, accuracy.error, relative=accuracy.relative
            )
            seen, error = stages.laws, stages.error
            if accuracy.averaged_over:  # a law that keeps up with its rates hides this error
                seen = seen * (law.sum() / seen.sum(axis=1, keepdims=True))
                error += span / accuracy.averaged_over * abs(ERROR_WEIGHTS @ seen).sum()
            spent = span * STAGE_WEIGHTS @ seen
            result = StepResult(stages.laws[-1], spent, cut_rates, error, stages.final_slope)
        else:
            after, spent = uniformise(self.space.targets, rates[0], law, span, accuracy.faintest)
            result, seen = StepResult(after, spent, cut_rates), spent[None] / span
        if (
            self._rates_in_time is not None
            and impossible is not None
            and result.error <= accuracy.error
        ):
            seen = seen.max(axis=0, keepdims=True) if step.steady else seen
            self._rates_in_time.require_possible(times, impossible, seen)
        return result

    def repeat(self, steps: Iterable[Step], law: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """The law after steps that were chosen for another. This is a linear map."""
        for step in steps:
            law = self.take(step, law, accuracy).law
        return law


class StepSizeController:
    """Chooses the method and the length of each step."""

    def __init__(self) -> None:
        #: The length to try for the next implicit step, or 0 if there is none to go by.
        self._length = 0.0
        #: Work to leave to uniformisation before trying one, and the next such allowance.
        self._wait = self._patience = 0.0

    def propose(
        self,
        integrator: Integrator,
        law: np.ndarray,
        rest: Step,
        accuracy: Accuracy,
        horizon: float,
    ) -> Step:
        """The next step into `rest`, which is what remains of a stretch of smooth rates."""
        length, implicit = self._length or rest.stop - rest.start, True
        if rest.steady and not accuracy.averaged_over:
            length, implicit = self._at_constant_rates(integrator, law, rest, accuracy, horizon)
        # Equal steps to the end of the stretch, rather than a stub after full ones.
        pieces = np.ceil((rest.stop - rest.start) / length)
        stop = rest.stop if pieces <= 1 else rest.start + (rest.stop - rest.start) / pieces
        return Step(rest.start, stop, rest.steady, implicit)

    def _at_constant_rates(
        self,
        integrator: Integrator,
        law: np.ndarray,
        rest: Step,
        accuracy: Accuracy,
        horizon: float,
    ) -> tuple[float, bool]:
        rates = integrator.rates(np.array([(rest.start + rest.stop) / 2]))[0][0]
        fastest, remaining = (rates @ np.ones(rates.shape[1])).max(), rest.stop - rest.start
        if fastest == 0:
            return remaining, False
        attempt_work = (np.count_nonzero(law > accuracy.faintest) + 10.0) * rates.shape[1]
        step_work = len(law) * (
            _LINE_STEP_WORK if len(integrator.space.axes) == 1 else _GRID_STEP_WORK
        )
        break_even = step_work / (attempt_work * fastest)
        if attempt_work * fastest * horizon > accuracy.affordable and break_even < remaining:
            if self._length < break_even and self._wait <= 0:
                self._patience = max(2 * self._patience, 4 * step_work)
                self._length, self._wait = 2 * break_even, self._patience
            if self._length >= break_even:
                return self._length, True
        attempts = np.clip(OPERATIONS_PER_CALL / attempt_work, *_ATTEMPTS)
        if self._wait > 0:
            attempts = np.clip(self._wait / attempt_work, _ATTEMPTS[0], attempts)
        self._wait -= attempt_work * min(attempts, fastest * remaining)
        return attempts / fastest, False

    def accepts(self, step: Step, error: float) -> bool:
        """Learn from a step whose `error` is given as a multiple of what is allowed."""
        if step.implicit:
            factor = SAFETY * max(error, ROUNDING) ** (-1 / ERROR_ORDER) if error < np.inf else 0
            span = step.stop - step.start
            if step.steady and 1 <= factor < _WORTH_CHANGING:
                factor = 1 + _STEP_SLACK
            # A step that was cut short, and was easy, says nothing against the longer one.
            kept = self._length if factor > MAX_FACTOR else 0.0
            self._length = max(span * min(max(factor, MIN_FACTOR), MAX_FACTOR), kept)
        return error <= 1


# Rates that depend on the time --------------------------------------------------------------------


#: Times tried, at the start of a step, in search of the first at which a rate is impossible.
_TIMES_SEARCHED = 1000


class TimeDependentRates:
    """The rates of a space that holds every environment at each of its points.

    Only the channels that mention the time are evaluated again.
    """

    def __init__(self, space: StateSpace) -> None:
        self.space, process = space, space.process
        self._x = space.points[:, None].astype(float)
        self._channels, self._formulas = _time_dependent_channels(process.network)
        self._is_jump = space.stoichiometry.any(axis=2) | process.switches
        everywhere = range(process.environment_count)
        formulas = process.network.propensities
        fixed = np.array([process.evaluate(formulas, self._x[:, 0], e) for e in everywhere])
        for environment, channels in self._channels.items():
            fixed[environment, channels] = 0
        self._fixed = np.ascontiguousarray(fixed.transpose(2, 0, 1)) * self._is_jump
        self._always_suspect = _is_suspect(self._fixed)

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Rates by (time, state, channel), and the states in which one may be impossible.

        Such a state has all its rates set to zero.
        """
        process, suspect = self.space.process, self._always_suspect
        rates = np.repeat(self._fixed[None], len(times), axis=0)
        for environment, channels in self._channels.items():
            values = process.evaluate(self._formulas, self._x, environment, times[:, None])
            suspect = suspect or _is_suspect(values)
            for channel, value in zip(channels, values, strict=False):
                if self._is_jump[environment, channel]:
                    rates[:, :, environment, channel] = value
        rates = rates.reshape(len(times), len(self.space), -1)
        if not suspect:
            return rates, None
        by_state, valid = rates.reshape(-1, rates.shape[2]), np.empty(rates.shape[:2], bool)
        screen_rates(by_state, by_state, valid.ravel())
        return rates, ~valid

    def require_possible(self, times: np.ndarray, impossible: np.ndarray, laws: np.ndarray) -> None:
        """Refuse `laws`, one for each of `times`, that have reached an impossible rate."""
        if not impossible.any() or (mass := laws * impossible).max() <= ROUNDING:
            return
        moment, state = np.unravel_index(np.argmax(mass), mass.shape)
        process, counts = self.space.process, self.space.counts(int(state))
        environment = int(self.space.environment(int(state)))
        earlier = np.linspace(times[0], times[moment], _TIMES_SEARCHED)
        repeated = np.tile(counts[:, None], _TIMES_SEARCHED)
        valid = process.propensities(repeated, earlier)[1][:, environment]
        first = _TIMES_SEARCHED - 1 if valid.all() else np.argmin(valid)
        raise process.bad_propensity(counts, environment, earlier[first])


def _is_suspect(rates: np.ndarray) -> bool:
    return not 0 <= rates.min() <= rates.max() < np.inf


@lru_cache(maxsize=CACHED_MODELS)
def _time_dependent_channels(network: Network) -> tuple[dict[int, list[int]], Formulas]:
    """The channels that mention the time, for each environment with any, and their propensities."""
    indices = [
        [index for index, channel in enumerate(row) if channel.law.has(symbol(TIME))]
        for row in network.channels
    ]
    rows = [
        [row[index].propensity(network.species) for index in chosen]
        for row, chosen in zip(network.channels, indices, strict=True)
    ]
    return {e: chosen for e, chosen in enumerate(indices) if chosen}, network.formulas(rows)
