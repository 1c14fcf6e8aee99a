"""A step in time by an implicit Runge–Kutta method, for stiff rates and for rates that change.

The method is ESDIRK4(3)6L[2]SA: of fourth order, stable at any stiffness, and with a third-order
estimate of its error. Let dp/dt = pQ(t), where a jump out of the space is a loss. Let h be the
length of the step, and a the tableau, whose diagonal is γ = 1/4. Stage i has the law Y_i and the
slope K_i = Y_i Q_i, where Y_0 = p and

    Y_i = p + h Σ_{j<i} a_ij K_j + hγ K_i.

With the *shift* s = 1/(hγ), that is

    Y_i (s − Q_i) = source_i = s p + Σ_{j<i} (a_ij / γ) K_j,        K_i = s Y_i − source_i.

So each of the five implicit stages asks where paths spend their time if they are lost at the rate
s, which is the problem of `_linalg`. The last stage is the new law. The error is bounded in total,
so a tail far below the tolerance has no guaranteed digits.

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
from switchlib.master._linalg.gauss_seidel import gauss_seidel, subtract_product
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
#: The share of the step at which each stage takes its rates.
STAGE_TIMES = _TABLEAU.sum(axis=1)
#: The weight of each stage in an integral over the step.
STAGE_WEIGHTS = _TABLEAU[-1]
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
#: Where no jump can happen more often than this in a stage, Gauss–Seidel is the quickest solver.
_JUMPS_IF_CHANGING = 15
#: The same at constant rates, where the other solvers prepare once for many stages.
_JUMPS_IF_CONSTANT = 5
#: Gauss–Seidel may leave this share of the step's tolerance unfinished.
_RESIDUAL_SHARE = 2e-3

#: The times spent in each state, given the rates, a source and a guess.
_Solve = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Stages(NamedTuple):
    """The law at each stage, of which the last ends the step, and its rate of change there."""

    laws: np.ndarray
    final_slope: np.ndarray
    #: An estimate of the error in the last law, summed over the states.
    error: float


class _Prepared(NamedTuple):
    """A solver, with the rates and the shift for which it was made."""

    rates: np.ndarray
    shift: float
    solver: LinearSolver

    def serves(self, rates: np.ndarray, shift: float) -> bool:
        return math.isclose(shift, self.shift, rel_tol=ROUNDING) and (rates == self.rates).all()


class ESDIRK:
    """Takes implicit steps on one state space."""

    def __init__(self, space: StateSpace) -> None:
        self._space = space
        self._system = LinearSystem(space)
        self._exit_states, self._exit_channels = np.nonzero(space.targets < 0)
        self._last: _Prepared | None = None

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
        """One step from `law`. `rates` is by (stage, state, channel), or has one constant row.

        `slope` is the last step's `final_slope`, which rounding spoils less than a fresh one. The
        law is not wanted until the time `unseen` after the step. The step's error is meant to be
        within `tolerance`, so an iteration need not go far beyond that.

        With `relative`, a law that drains away at the rate d is written as p = u exp(−d t), since u
        changes far more slowly. It obeys du/dt = u (Q + d), so its stages have the shift s − d.
        """
        shift = 1 / (_DIAGONAL * span)
        laws, slopes = np.empty((2, len(_TABLEAU), len(law)))
        laws[0] = law
        slopes[0] = self._slope(rates[0], law) if slope is None else slope
        decay = 0.0
        if relative and law.sum() > 0:
            draining = -slopes[0].sum() / law.sum()
            decay = min(max(draining, 0), shift / 2)  # the shift has to stay positive
        if decay > 0:
            slopes[0] += decay * law
        is_changing = len(rates) > 1
        few_jumps = _JUMPS_IF_CHANGING if is_changing else _JUMPS_IF_CONSTANT
        if self._space.is_narrow and is_changing:
            error = self._along_a_line(rates, laws, slopes, shift, decay, unseen)
        elif self._space.is_narrow or relative or self._space.fastest(rates) > few_jumps * shift:
            solve = self._linear_solver(shift - decay, relative)
            error = _stage_by_stage(solve, rates, laws, slopes, shift)
        else:
            max_residual = _RESIDUAL_SHARE * tolerance * shift * abs(law).sum()
            solve = self._iteration(shift, max_residual)
            error = _stage_by_stage(solve, rates, laws, slopes, shift)
        if decay > 0:  # from u back to p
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

        Changing rates stir the fast modes all the time, and most errors in those are never seen. So
        the estimate is damped by (1 − TQ)⁻¹, where T is that time, but no less than the usual hγ
        and no more than a few steps. The matrices of all the stages, and of the error, are
        eliminated side by side.
        """
        plan = self._system.plan
        assert isinstance(plan, BandedGTH)
        damping_time = min(max(unseen, 1 / shift), _STEPS_TO_DECAY / (_DIAGONAL * shift))
        error_shift = 1 / damping_time
        # By (state, matrix): the matrix's shift, plus the state's rates of leaving the space.
        losses = np.full((len(self._space.targets), len(_MIXING)), shift - decay)
        losses[:, -1] = error_shift
        exit_rates = rates[:, self._exit_states, self._exit_channels]
        np.add.at(losses, self._exit_states, exit_rates.take(_RATE_ROWS, axis=0).T)
        band = plan.eliminate(rates, losses, _RATE_ROWS)
        error = np.empty(len(band))
        _banded_stages(band, plan.lower, shift, laws, slopes, error)
        return error * (error_shift / shift)

    def _loss(self, rates: np.ndarray, shift: float) -> np.ndarray:
        """For each state, the shift plus its rates of leaving the space."""
        loss = np.full(len(rates), shift)
        np.add.at(loss, self._exit_states, rates[self._exit_states, self._exit_channels])
        return loss

    def _slope(self, rates: np.ndarray, law: np.ndarray) -> np.ndarray:
        """pQ, which is −pM for the matrix M of `_linalg` with no shift."""
        slope, holding = np.zeros((2, len(law)))
        loss = self._loss(rates, shift=0.0)
        subtract_product(self._space.targets, rates, loss, law, slope, holding)
        return slope

    def _iteration(self, shift: float, max_residual: float) -> _Solve:
        def solve(rates: np.ndarray, source: np.ndarray, guess: np.ndarray) -> np.ndarray:
            loss = self._loss(rates, shift)
            return gauss_seidel(self._space, rates, loss, source, guess, max_residual)

        return solve

    def _linear_solver(self, shift: float, relative: bool) -> _Solve:
        def solve(rates: np.ndarray, source: np.ndarray, _guess: np.ndarray) -> np.ndarray:
            if self._last is None or not self._last.serves(rates, shift):
                solver = self._system.solver(self._loss(rates, shift), rates, relative=relative)
                self._last = _Prepared(rates, shift, solver)
            return self._last.solver.time_spent(source)

        return solve


def _stage_by_stage(
    solve: _Solve, rates: np.ndarray, laws: np.ndarray, slopes: np.ndarray, shift: float
) -> np.ndarray:
    """Fill the later rows of `laws` and `slopes`, and return the estimate e of the error.

    With w the `ERROR_WEIGHTS`, the two orders differ by h Σ_j w_j K_j. One more solve damps the
    fast modes of that, as the method itself does (Shampine): e (s − Q) = Σ_j (w_j / γ) K_j.
    """
    for stage in range(1, len(_TABLEAU)):
        source = shift * laws[0] + _MIXING[stage - 1, :stage] @ slopes[:stage]
        # Y = (source + K) / s. The guess at K continues the straight line from the first slope
        # through the latest one.
        guess = source + slopes[0]
        if stage > 1:
            reach = STAGE_TIMES[stage] / STAGE_TIMES[stage - 1]
            guess += reach * (slopes[stage - 1] - slopes[0])
        stage_rates = rates[stage] if len(rates) > 1 else rates[0]
        laws[stage] = solve(stage_rates, source, guess / shift)
        slopes[stage] = shift * laws[stage] - source
    return solve(rates[-1], _MIXING[-1] @ slopes, np.zeros_like(guess))


@entry_point(fastmath={"contract"})
def _banded_stages(
    band: np.ndarray, lower: int, shift: float, laws: np.ndarray, slopes: np.ndarray, y: np.ndarray
) -> None:
    """`_stage_by_stage` in one kernel, for a fit's many small steps.

    `y` holds each source and then its solution. The last matrix is that of the error, so `y` ends
    as the estimate.
    """
    for matrix in range(len(_MIXING)):
        stage = matrix + 1
        is_stage = stage < len(laws)
        weight_of_law = shift if is_stage else 0.0
        for state in range(len(y)):
            y[state] = laws[0, state] * weight_of_law
        for earlier in range(stage):
            for state in range(len(y)):
                y[state] += _MIXING[matrix, earlier] * slopes[earlier, state]
        if is_stage:
            for state in range(len(y)):
                slopes[stage, state] = -y[state]
        solve_banded(band, lower, matrix, y)
        if is_stage:
            for state in range(len(y)):
                laws[stage, state] = y[state]
                slopes[stage, state] += shift * y[state]
