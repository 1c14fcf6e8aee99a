"""A step in time by an implicit Runge–Kutta method, for stiff rates and for rates that change.

The method is ESDIRK4(3)6L[2]SA: of fourth order, stable at any stiffness, and with a third-order
estimate of its error. Each of its five implicit stages asks where paths spend their time if they
are lost at the rate 4/step, which is the problem of `_linalg`. The error is bounded in total, so a
tail far below the tolerance has no guaranteed digits.

References
----------
Kennedy and Carpenter (2003), Applied Numerical Mathematics 44, 139.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from switchlib._common import ROUNDING
from switchlib._common.computing import kernel
from switchlib.master._fsp.state_space import StateSpace
from switchlib.master._linalg import LinearSystem
from switchlib.master._linalg.gauss_seidel import gauss_seidel
from switchlib.master._linalg.gth import BandedGTH, solve_banded

_DIAGONAL = 1 / 4
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 4, _DIAGONAL, 0, 0, 0, 0],
        [8611 / 62500, -1743 / 31250, _DIAGONAL, 0, 0, 0],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, _DIAGONAL, 0, 0],
        [
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
            _DIAGONAL,
            0,
        ],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, _DIAGONAL],
    ]
)
_THIRD_ORDER = np.array(
    [
        4586570599 / 29645900160,
        0,
        178811875 / 945068544,
        814220225 / 1159782912,
        -3700637 / 11593932,
        61727 / 225920,
    ]
)
#: The share of the step at which each stage takes its rates, and its weight in an integral.
STAGE_TIMES, STAGE_WEIGHTS = _TABLEAU.sum(axis=1), _TABLEAU[-1]
#: The weights that give the error of that integral.
ERROR_WEIGHTS = STAGE_WEIGHTS - _THIRD_ORDER
#: The weights of the slopes in the source of each implicit stage, and then in that of the error.
_MIXING = np.vstack([_TABLEAU[1:], ERROR_WEIGHTS]) / _DIAGONAL
#: The estimated error is proportional to this power of the step.
ERROR_ORDER = 4
#: An error counts as it will be after this many steps at most, since the rates do not last.
_STEPS_TO_DECAY = 8
#: Where no jump can happen more often than this in a stage, Gauss–Seidel beats elimination.
_JUMPS_FOR_GAUSS_SEIDEL = 5

#: The times spent in each state, for a source.
_Solve = Callable[[np.ndarray], np.ndarray]


class Stages(NamedTuple):
    """The law at each stage, of which the last ends the step, and its rate of change there."""

    laws: np.ndarray
    final_slope: np.ndarray
    #: An estimate of the error in the last law, summed over the states.
    error: float


class ESDIRK:
    """Takes implicit steps on one state space."""

    def __init__(self, space: StateSpace) -> None:
        self._targets, self._system = space.targets, LinearSystem(space)
        #: The rates and the loss of the last solver, which serves again if they are the same.
        self._last: tuple[np.ndarray, float, _Solve] | None = None

    def step(
        self,
        rates: np.ndarray,
        law: np.ndarray,
        slope: np.ndarray | None,
        span: float,
        unseen: float,
        *,
        relative: bool,
    ) -> Stages:
        """`rates` is by (stage, state, channel), or has one row if they are constant.

        `slope` is the last step's `final_slope`, which rounding spoils less than a fresh one. The
        law is not wanted until the time `unseen` after the step.
        """
        shift = 1 / (_DIAGONAL * span)
        laws, slopes = np.empty((2, len(_TABLEAU), len(law)))
        laws[0], slopes[0] = law, _slope(self._targets, rates[0], law) if slope is None else slope
        # A law that drains away changes far more slowly once its decay is divided out.
        left = law.sum() if relative else 0.0
        decay = min(max(-slopes[0].sum() / left, 0), shift / 2) if left > 0 else 0.0
        if decay > 0:
            slopes[0] += decay * law
        if len(rates) > 1 and len(self._system.space.axes) == 1:
            error = self._along_a_line(rates, laws, slopes, shift, decay, unseen)
        else:
            error = self._stage_by_stage(rates, laws, slopes, shift, decay, relative)
        if decay > 0:
            slopes[-1] = (slopes[-1] - decay * laws[-1]) * np.exp(-decay * span)
            laws *= np.exp(-decay * span * STAGE_TIMES)[:, None]
        return Stages(laws, slopes[-1], float(abs(error).sum()))

    def _stage_by_stage(
        self,
        rates: np.ndarray,
        laws: np.ndarray,
        slopes: np.ndarray,
        shift: float,
        decay: float,
        relative: bool,
    ) -> np.ndarray:
        """Fill the later rows of `laws` and `slopes`, and return the estimate of the error."""
        for stage in range(1, len(_TABLEAU)):
            if stage == 1 or len(rates) > 1:
                solve = self._solver(rates[stage % len(rates)], shift - decay, relative)
            known = shift * laws[0] + _MIXING[stage - 1, :stage] @ slopes[:stage]
            laws[stage] = solve(known)
            slopes[stage] = shift * laws[stage] - known
        # One more solve damps the estimate's fast modes, as the method itself does (Shampine).
        return solve(_MIXING[-1] @ slopes)

    def _along_a_line(
        self,
        rates: np.ndarray,
        laws: np.ndarray,
        slopes: np.ndarray,
        shift: float,
        decay: float,
        unseen: float,
    ) -> np.ndarray:
        """The same, but an error counts only as far as it outlasts the time `unseen`.

        Changing rates stir the fast modes all the time, and most errors in those are never seen.
        The matrices of all the stages, and of the error, are eliminated side by side.
        """
        plan, losses = self._system.plan, np.full(len(_MIXING), shift - decay)
        assert isinstance(plan, BandedGTH)
        losses[-1] = 1 / min(max(unseen, 1 / shift), _STEPS_TO_DECAY / (_DIAGONAL * shift))
        rates = np.concatenate([rates[1:], rates[-1:]])
        band = plan.eliminate(rates, _losses(self._targets, rates, losses))
        return _banded_stages(band, plan.lower, shift, laws, slopes) * (losses[-1] / shift)

    def _solver(self, rates: np.ndarray, loss: float, relative: bool) -> _Solve:
        if self._last is not None:
            last_rates, last_loss, solve = self._last
            if math.isclose(loss, last_loss, rel_tol=ROUNDING) and (rates == last_rates).all():
                return solve
        losses = _losses(self._targets, rates[None], np.array([loss]))[:, 0]
        axes = len(self._system.space.axes)
        if axes > 1 and not relative and rates.max() < _JUMPS_FOR_GAUSS_SEIDEL * loss:
            return partial(gauss_seidel, self._targets, rates, losses)
        solve = self._system.solver(losses, rates, relative=relative).time_spent
        self._last = rates, loss, solve
        return solve


@kernel
def _losses(targets: np.ndarray, rates: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """By (state, matrix): the matrix's shift, plus its rates of leaving the space."""
    losses = np.empty((len(targets), len(shifts)))
    for state in range(len(targets)):
        for m in range(len(shifts)):
            losses[state, m] = shifts[m]
        for channel in range(targets.shape[1]):
            for m in range(len(shifts) if targets[state, channel] < 0 else 0):
                losses[state, m] += rates[m, state, channel]
    return losses


@kernel(fastmath={"contract"})
def _banded_stages(
    band: np.ndarray, lower: int, shift: float, laws: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """`ESDIRK._stage_by_stage` in one kernel, which makes a fit's many small steps affordable."""
    for m in range(len(_MIXING)):
        is_stage = m + 1 < len(_MIXING)
        known = laws[0] * (shift * is_stage)
        for earlier in range(m + 1):
            for state in range(len(known)):
                known[state] += _MIXING[m, earlier] * slopes[earlier, state]
        solved = solve_banded(band, lower, m, known.copy())
        for state in range(len(known) if is_stage else 0):
            laws[m + 1, state] = solved[state]
            slopes[m + 1, state] = shift * solved[state] - known[state]
    return solved


@kernel
def _slope(targets: np.ndarray, rates: np.ndarray, law: np.ndarray) -> np.ndarray:
    """The right side of the master equation."""
    slope = np.zeros(len(law))
    for state in range(len(law)):
        for channel in range(targets.shape[1]):
            flux = law[state] * rates[state, channel]
            slope[state] -= flux
            if targets[state, channel] >= 0:
                slope[targets[state, channel]] += flux
    return slope
