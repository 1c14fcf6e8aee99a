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
from typing import NamedTuple

import numpy as np

from switchlib._numerics.compiling import entry_point
from switchlib._numerics.constants import ROUNDING
from switchlib.master._linalg.gauss_seidel import gauss_seidel
from switchlib.master._linalg.gth import BandedGTH, solve_banded
from switchlib.master._linalg.system import LinearSolver, LinearSystem
from switchlib.master._state_space import StateSpace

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
#: The stage whose rates go with each of those.
_RATE_ROWS = (1, 2, 3, 4, 5, 5)
#: The estimated error is proportional to this power of the step.
ERROR_ORDER = 4
#: An error counts as it will be after this many steps at most, since the rates do not last.
_STEPS_TO_DECAY = 8
#: Where no jump can happen more often than this in a stage, Gauss–Seidel is the quickest solver:
#: at constant rates, where the others' preparation serves many stages, and at changing ones.
_JUMPS_IF_CONSTANT, _JUMPS_IF_CHANGING = 5, 15
#: It may leave this share of the step's tolerance unfinished.
_RESIDUAL_SHARE = 2e-3

#: The times spent in each state, given the rates, a source and a guess.
_Solve = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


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
        self._exits = np.nonzero(space.targets < 0)
        #: The rates and the loss of the last solver, which serves again if they are the same.
        self._last: tuple[np.ndarray, float, LinearSolver] | None = None

    def step(
        self,
        rates: np.ndarray,
        law: np.ndarray,
        slope: np.ndarray | None,
        span: float,
        unseen: float,
        tolerance: float,
        *,
        relative: bool,
    ) -> Stages:
        """`rates` is by (stage, state, channel), or has one row if they are constant.

        `slope` is the last step's `final_slope`, which rounding spoils less than a fresh one. The
        law is not wanted until the time `unseen` after the step. The step's error is meant to be
        within `tolerance`, so an iteration need not go far beyond that.
        """
        shift = 1 / (_DIAGONAL * span)
        laws, slopes = np.empty((2, len(_TABLEAU), len(law)))
        laws[0], slopes[0] = law, 0.0 if slope is None else slope
        if slope is None:
            _add_slope(self._targets, rates[0], law, slopes[0])
        # A law that drains away changes far more slowly once its decay is divided out.
        left = law.sum() if relative else 0.0
        decay = min(max(-slopes[0].sum() / left, 0), shift / 2) if left > 0 else 0.0
        if decay > 0:
            slopes[0] += decay * law
        is_line = len(self._system.space.axes) == 1
        few_jumps = _JUMPS_IF_CHANGING if len(rates) > 1 else _JUMPS_IF_CONSTANT
        if is_line and len(rates) > 1:
            error = self._along_a_line(rates, laws, slopes, shift, decay, unseen)
        elif is_line or relative or rates.max() > few_jumps * shift:
            solve = self._linear_solver(shift - decay, relative)
            error = _stage_by_stage(solve, rates, laws, slopes, shift)
        else:
            solve = self._iteration(shift, _RESIDUAL_SHARE * tolerance * shift * abs(law).sum())
            error = _stage_by_stage(solve, rates, laws, slopes, shift)
        if decay > 0:
            slopes[-1] = (slopes[-1] - decay * laws[-1]) * np.exp(-decay * span)
            laws *= np.exp(-decay * span * STAGE_TIMES)[:, None]
        return Stages(laws, slopes[-1], float(abs(error).sum()))

    def _along_a_line(
        self,
        rates: np.ndarray,
        laws: np.ndarray,
        slopes: np.ndarray,
        shift: float,
        decay: float,
        unseen: float,
    ) -> np.ndarray:
        """As `_stage_by_stage`, but an error counts only as far as it outlasts the time `unseen`.

        Changing rates stir the fast modes all the time, and most errors in those are never seen.
        The matrices of all the stages, and of the error, are eliminated side by side.
        """
        plan, losses = self._system.plan, np.full(len(_MIXING), shift - decay)
        assert isinstance(plan, BandedGTH)
        losses[-1] = 1 / min(max(unseen, 1 / shift), _STEPS_TO_DECAY / (_DIAGONAL * shift))
        band = plan.eliminate(rates, self._losses(rates, _RATE_ROWS, losses), _RATE_ROWS)
        error = np.empty(len(band))
        _banded_stages(band, plan.lower, shift, laws, slopes, error)
        return error * (losses[-1] / shift)

    def _losses(self, rates: np.ndarray, rows: tuple[int, ...], shifts: np.ndarray) -> np.ndarray:
        """By (state, matrix): the matrix's shift, plus its rates of leaving the space."""
        losses = shifts[None].repeat(len(self._targets), axis=0)
        states, channels = self._exits
        np.add.at(losses, states, rates[:, states, channels].take(rows, axis=0).T)
        return losses

    def _iteration(self, loss: float, max_residual: float) -> _Solve:
        def solve(rates: np.ndarray, source: np.ndarray, guess: np.ndarray) -> np.ndarray:
            losses = self._losses(rates[None], (0,), np.array([loss]))[:, 0]
            return gauss_seidel(self._targets, rates, losses, source, guess, max_residual)

        return solve

    def _linear_solver(self, loss: float, relative: bool) -> _Solve:
        def solve(rates: np.ndarray, source: np.ndarray, _guess: np.ndarray) -> np.ndarray:
            last_rates, last_loss, solver = self._last or (rates, math.nan, None)
            is_same = math.isclose(loss, last_loss, rel_tol=ROUNDING)
            if solver is None or not (is_same and (rates == last_rates).all()):
                losses = self._losses(rates[None], (0,), np.array([loss]))[:, 0]
                solver = self._system.solver(losses, rates, relative=relative)
                self._last = rates, loss, solver
            return solver.time_spent(source)

        return solve


def _stage_by_stage(
    solve: _Solve, rates: np.ndarray, laws: np.ndarray, slopes: np.ndarray, shift: float
) -> np.ndarray:
    """Fill the later rows of `laws` and `slopes`, and return the estimate of the error."""
    for stage in range(1, len(_TABLEAU)):
        known = shift * laws[0] + _MIXING[stage - 1, :stage] @ slopes[:stage]
        # The guess continues the slope in a straight line from the first stage through the last.
        reach = STAGE_TIMES[stage] / (STAGE_TIMES[stage - 1] or 1)
        guess = (known + slopes[0] + reach * (slopes[stage - 1] - slopes[0])) / shift
        laws[stage] = solve(rates[stage % len(rates)], known, guess)
        slopes[stage] = shift * laws[stage] - known
    # One more solve damps the estimate's fast modes, as the method itself does (Shampine).
    return solve(rates[-1], _MIXING[-1] @ slopes, 0 * guess)


@entry_point(fastmath={"contract"})
def _banded_stages(
    band: np.ndarray, lower: int, shift: float, laws: np.ndarray, slopes: np.ndarray, y: np.ndarray
) -> None:
    """`_stage_by_stage` in one kernel, for a fit's many small steps. `y` gets the error."""
    for m in range(len(_MIXING)):
        is_stage = m + 1 < len(_MIXING)
        for state in range(len(y)):
            y[state] = laws[0, state] * (shift * is_stage)
        for earlier in range(m + 1):
            for state in range(len(y)):
                y[state] += _MIXING[m, earlier] * slopes[earlier, state]
        for state in range(len(y) if is_stage else 0):
            slopes[m + 1, state] = -y[state]
        solve_banded(band, lower, m, y)
        for state in range(len(y) if is_stage else 0):
            laws[m + 1, state] = y[state]
            slopes[m + 1, state] += shift * y[state]


@entry_point
def _add_slope(targets: np.ndarray, rates: np.ndarray, law: np.ndarray, slope: np.ndarray) -> None:
    """Add the right side of the master equation."""
    for state in range(len(law)):
        for channel in range(targets.shape[1]):
            flux = law[state] * rates[state, channel]
            slope[state] -= flux
            if targets[state, channel] >= 0:
                slope[targets[state, channel]] += flux
