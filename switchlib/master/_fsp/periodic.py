"""The long-run law under rates that repeat, by Newton–Krylov shooting.

Let Φ carry a law through one period. The law at the start of a period solves pΦ = p, and the answer
is its average over the next one. Waiting for that would take as many periods as the slowest
eigenmode lasts. So it is solved by GMRES, with the rates averaged over a period as the
preconditioner: they get the slow modes nearly right, and one period damps the fast ones. The
preconditioned residual estimates the error itself. GMRES takes some ten periods, but only to find a
correction, for which a sixth as many steps will do (an inexact Newton method). Two or three
accurate periods then find what is still wrong. In the last period the average is one more unknown
of the integrator, so its own error limits the steps.

References
----------
Saad and Schultz (1986), SIAM Journal on Scientific and Statistical Computing 7, 856.
Dembo, Eisenstat and Steihaug (1982), SIAM Journal on Numerical Analysis 19, 400.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from switchlib._numerics.constants import TINY
from switchlib._numerics.progress import Progress
from switchlib.distribution import Distribution
from switchlib.distribution._initial import InitialLaw
from switchlib.master._fsp.projection import FSPProblem
from switchlib.master._fsp.steady_state import SteadyStateSolver
from switchlib.master._fsp.transient import TransientSolver
from switchlib.master._integrators.integrator import STEP_ERROR, Accuracy, Step
from switchlib.master._linalg.system import LinearSystem
from switchlib.master._state_space import OUTSIDE, StateSpace, label_classes
from switchlib.model._formulas import Formulas
from switchlib.model._process import Process
from switchlib.model._time import time_slices

#: Steps for the residual of Newton's method, and for the average.
_PERIODIC_ACCURACY = Accuracy(max_loss=1e-13, error=STEP_ERROR / 2, faintest=1e-22)
#: Steps for the first round of Newton's method, and for its Jacobian.
_ROUGH_ACCURACY = Accuracy(max_loss=1e-9, error=5e-5, faintest=1e-16)
#: Rough steps are given up if a correction is above this share of the one before.
_MAX_CONTRACTION = 0.1
#: GMRES reduces a residual to this multiple of the error of the steps that it repeats.
_GMRES_SHARE = 20
#: Gauss nodes in each slice, for averages that only have to be a good guess.
_NODES_PER_SLICE = 3
#: The most values of the rates to evaluate at once.
_VALUES_AT_ONCE = 1e6
#: The preconditioner treats no mode as lasting more periods than this, lest it amplify rounding.
_MAX_MODE_PERIODS = 1e9
#: If one may last more than this many, the answer is checked from a second start.
_SUSPECT_MODE = 1e6
#: Newton's method has converged after a correction this small, since the next would be its square.
_LAST_CORRECTION = 1e-5
#: The error that GMRES may leave in the law.
_GMRES_ERROR = 1e-8
#: The most periods that GMRES may take for one correction.
_MAX_PERIODS = 60
#: The most corrections before a refusal.
_MAX_NEWTON_ROUNDS = 12
#: With several closed classes, paths are followed until no more than this share are in none.
_UNDECIDED = 1e-9
#: The most steps that this may take before a refusal.
_MAX_ABSORPTION_STEPS = 100_000


class _AveragedProcess(Process):
    """A process whose rates are the averages of a time-dependent one's over a period."""

    def __init__(self, original: Process, period: float) -> None:
        super().__init__(original.model, original.bursts_as)
        self.time_dependent = False
        self._original = original
        edges = time_slices(original, period).edges
        nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_SLICE)
        half_widths = np.diff(edges)[:, None] / 2
        self._times = (edges[:-1, None] + half_widths * (1 + nodes)).ravel()
        self._weights = (half_widths * weights).ravel() / period

    def evaluate(
        self, formulas: Formulas, x: np.ndarray, environment: int, time: ArrayLike = 0.0
    ) -> np.ndarray:
        nodes = len(self._times)
        batches = min(nodes, int(x.size * nodes / _VALUES_AT_ONCE) + 1)
        average = np.zeros(())
        for batch in np.array_split(np.arange(nodes), batches):
            values = self._original.evaluate(
                formulas, x[..., None], environment, self._times[batch]
            )
            average = average + values @ self._weights[batch]
        return average


def periodic_law(problem: FSPProblem, period: float, *, confined: bool) -> Distribution:
    """The law averaged over a period. If `confined`, that of the paths which stay in the range.

    The first guess is the stationary law of the averaged rates. The bound on the truncation error
    is that of this guess, plus the probability lost through the boundary in the last period.
    """
    averaged = _AveragedProcess(problem.process, period)
    frozen = problem._replace(process=averaged)
    guess = SteadyStateSolver(frozen, confined=confined, deep_tails=False).solve()
    from_guess = problem._replace(initial=guess.space.held(guess.answer))
    projection = replace(guess.projection, problem=from_guess)
    run = TransientSolver(projection, horizon=period, accuracy=lambda _: _PERIODIC_ACCURACY)
    with Progress("periodic law") as progress:
        period_map = _PeriodMap(run, guess.space.process, period, progress)
        if problem.initial is not None and label_classes(guess.space).closed_count > 1:
            period_map.run_until_absorbed(problem.initial)
        period_map.find_fixed_point()
        period_map.check_from_a_second_start()
        last = period_map.one_period(_PERIODIC_ACCURACY._replace(averaged_over=period))
        law = np.maximum(last.average, 0)
        return run.space.distribution(law / law.sum(), guess.error_bound + run.lost)


class _Period(NamedTuple):
    """The law at the start of a period, and its average, on the states that the period ends on."""

    start: np.ndarray
    average: np.ndarray


class _PeriodMap:
    """Brings a transient solver, at time 0, to the law that one period leaves unchanged."""

    def __init__(
        self, run: TransientSolver, averaged: Process, period: float, progress: Progress
    ) -> None:
        self.run = run
        self.averaged = averaged
        self.period = period
        self.progress = progress

    def _averaged_space(self) -> StateSpace:
        return self.run.space.with_rates_of(self.averaged)

    def one_period(self, accuracy: Accuracy = _PERIODIC_ACCURACY) -> _Period:
        """Carry the solver's law p to pΦ. The space may grow on the way."""
        run = self.run
        space = run.space
        start = space.held(run.law)
        integral = np.zeros(len(space))
        run.demand(accuracy)
        run.restart()
        for span in run.advance_to(self.period):
            self.progress.advance(1)
            if run.space is not space:
                integral = run.space.place(space.held(integral))
                space = run.space
            assert run.last is not None
            # Each step counts by its length, even if some paths have left the range by then.
            integral = integral + run.last.spent * (span / run.last.spent.sum())
        return _Period(space.place(start), integral / self.period)

    def run_until_absorbed(self, start: InitialLaw) -> None:
        """Follow a start into the closed classes, whose chances the averaged rates get wrong."""
        run = self.run
        run.law = run.space.place(start)
        steps = 0
        while self._undecided() > _UNDECIDED:
            self.one_period()
            steps += len(run.steps)
            if steps > _MAX_ABSORPTION_STEPS:
                raise ValueError(
                    "The process takes too many periods to enter a closed class of states; follow "
                    "it with sw.master.evolve, or use within= for the law of the long-lived states."
                )

    def _undecided(self) -> float:
        """The probability that is in no closed class yet."""
        labels = label_classes(self._averaged_space()).labels
        return self.run.law[labels < 0].sum()

    def find_fixed_point(self) -> None:
        """Newton's method for p = pΦ, with the probability of each closed class held fixed.

        The first round takes rough steps. Later ones find the residual with accurate steps, but
        keep the rough ones for the Jacobian, for as long as the corrections shrink quickly.
        """
        run = self.run
        law = self.one_period(_ROUGH_ACCURACY).start
        rough_steps = run.steps
        last_size = None
        for _ in range(_MAX_NEWTON_ROUNDS):
            if rough_steps:
                correction, failed = self._correction(law, rough_steps, _ROUGH_ACCURACY)
            else:
                correction, failed = self._correction(law, run.steps, run.accuracy)
            run.law = np.maximum(law + correction, 0)
            run.law /= run.law.sum()
            size = abs(correction).sum() + TINY
            if last_size is not None:
                # A rough Jacobian leaves the same share of the error as it did in the last round.
                contraction = size / last_size if rough_steps else 0.0
                is_small = size < _LAST_CORRECTION and contraction * size < _GMRES_ERROR
                if is_small and not failed:
                    return
                if failed or contraction > _MAX_CONTRACTION:
                    rough_steps = []
            last_size = size
            law = self.one_period().start
        raise _no_convergence()

    def _correction(
        self, law: np.ndarray, steps: list[Step], accuracy: Accuracy
    ) -> tuple[np.ndarray, bool]:
        """Newton's step δ from the `law` p before the last period, and whether GMRES fell short.

        With κ the share of the paths that outlast a period, δ solves

            δ − δΦ/κ = pΦ/κ − p.

        The solver already holds pΦ, and δΦ comes from repeating the given `steps`.
        """
        from scipy.sparse.linalg import LinearOperator, gmres  # slow to import

        run = self.run
        preconditioner = _Preconditioner(self._averaged_space(), law, self.period)
        kept = run.law.sum() / law.sum()

        def left_side(delta: np.ndarray) -> np.ndarray:
            self.progress.advance(1)
            after = run.integrator.repeat(steps, delta, accuracy)
            return preconditioner.error_behind(delta - after / kept)

        right_side = preconditioner.error_behind(run.law / kept - law)
        operator = LinearOperator((len(law), len(law)), left_side, dtype=float)
        # GMRES measures a Euclidean norm, and the error is a sum over the likely states.
        target = _GMRES_ERROR / np.sqrt(np.count_nonzero(law > _GMRES_ERROR))
        share = _GMRES_SHARE * accuracy.error
        correction, failed = gmres(
            operator, right_side, rtol=share, atol=target, restart=_MAX_PERIODS, maxiter=1
        )
        return correction, bool(failed)

    def check_from_a_second_start(self) -> None:
        """Refuse a fixed point that depends on the first guess.

        A mode can be so slow that a period changes it by less than the error of the steps. It then
        keeps whatever weight it started with. If there may be one, start again with another weight.
        """
        run = self.run
        settled = run.space.held(run.law)
        preconditioner = _Preconditioner(self._averaged_space(), run.law, self.period)
        # The preconditioner multiplies each mode of a residual by the periods that the mode lasts.
        everywhere = preconditioner.held & ~run.space.hidden
        slow_modes = preconditioner.error_behind(everywhere / everywhere.sum())
        periods = abs(slow_modes).sum()
        if periods > _SUSPECT_MODE:
            run.law = np.maximum(run.law + slow_modes / periods, 0)
            run.law /= run.law.sum()
            self.find_fixed_point()
            if abs(run.law - run.space.place(settled)).sum() > _LAST_CORRECTION:
                raise _no_convergence()


class _Preconditioner:
    """What the averaged rates Q̄ say about small departures from a `law`.

    A mode that decays at the rate λ changes by the share 1 − exp(−λT) in a period T. The inverse of
    that is close to 1 + 1/(λT), both for slow modes and for fast ones. So

        (I − Φ)⁻¹ ≈ I + (−Q̄)⁻¹ / T,

    for departures that leave the probability of each closed class as it is.
    """

    def __init__(self, space: StateSpace, law: np.ndarray, period: float) -> None:
        labels = label_classes(space).labels
        if law[labels >= 0].sum() < 0.5:
            # Confined paths live on states that they can leave, so treat all those as one class.
            labels = np.zeros(len(law), int)
        in_a_class = labels >= 0
        self._labels = np.maximum(labels, 0)
        self._period = period
        masses = self._class_sums(np.where(in_a_class, law, 0.0))
        #: The states of the classes that hold any probability.
        self.held = in_a_class & (masses > 0)
        self._class_laws = np.divide(law, masses, out=np.zeros(len(law)), where=self.held)
        # Truncated jumps are ignored, since their loss would pass for a mode that never decays.
        loss = space.exit_rates(OUTSIDE) + 1 / (_MAX_MODE_PERIODS * period)
        self._solver = LinearSystem(space).solver(loss)

    def _class_sums(self, v: np.ndarray) -> np.ndarray:
        """For each state, the sum of `v` over its class."""
        return np.bincount(self._labels, v)[self._labels]

    def _balanced(self, v: np.ndarray) -> np.ndarray:
        """`v`, less the multiple of each class's law that makes it sum to zero there."""
        v = np.where(self.held, v, 0.0)
        return v - self._class_laws * self._class_sums(v)

    def error_behind(self, residual: np.ndarray) -> np.ndarray:
        """The departure from the periodic law that would change by `residual` in one period."""
        residual = self._balanced(residual)
        return self._balanced(residual + self._solver.time_spent(residual) / self._period)


def _no_convergence() -> ValueError:
    return ValueError(
        "The periodic law does not settle: the process takes too many periods to cross between "
        "its modes. Choose one with within=, or follow it in time with sw.master.evolve."
    )
