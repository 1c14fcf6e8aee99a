"""The long-run law under rates that repeat, by Newton–Krylov shooting.

Let Φ carry a law through one period. The law at the start of a period solves pΦ = p, and the answer
is its average over the next one. Waiting for that would take as many periods as the slowest mode
lasts. So it is solved by GMRES, with the rates averaged over a period as the preconditioner: they
get the slow modes nearly right, and one period damps the fast ones. The preconditioned residual
estimates the error itself. GMRES takes some ten periods, but only to find a correction, for which
a sixth as many steps will do (an inexact Newton method). Two or three accurate periods then find
what is still wrong. In the last period the average is one more unknown of the integrator, so its
own error limits the steps.

References
----------
Saad and Schultz (1986), SIAM Journal on Scientific and Statistical Computing 7, 856.
Dembo, Eisenstat and Steihaug (1982), SIAM Journal on Numerical Analysis 19, 400.
"""

from dataclasses import replace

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
#: The error left by GMRES, the periods that it may take, and the most rounds of Newton's method.
_GMRES_ERROR, _MAX_PERIODS, _MAX_NEWTON_ROUNDS = 1e-8, 60, 12
#: With several closed classes, paths are followed until fewer than this are in none, or for
#: this many steps.
_UNDECIDED, _MAX_ABSORPTION_STEPS = 1e-9, 100_000


class _AveragedProcess(Process):
    """A process whose rates are the averages of a time-dependent one's over a period."""

    def __init__(self, original: Process, period: float) -> None:
        super().__init__(original.model)
        self.time_dependent, self._original = False, original
        edges = time_slices(original, period).edges
        nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_SLICE)
        half = np.diff(edges)[:, None] / 2
        self._times = (edges[:-1, None] + half * (1 + nodes)).ravel()
        self._weights = (half * weights).ravel() / period

    def evaluate(
        self, formulas: Formulas, x: np.ndarray, environment: int, time: ArrayLike = 0.0
    ) -> np.ndarray:
        batches = min(len(self._times), int(x.size * len(self._times) / _VALUES_AT_ONCE) + 1)
        return sum(
            self._original.evaluate(formulas, x[..., None], environment, self._times[some])
            @ self._weights[some]
            for some in np.array_split(np.arange(len(self._times)), batches)
        )  # type: ignore[return-value]


def periodic_law(problem: FSPProblem, period: float, *, confined: bool) -> Distribution:
    """The law averaged over a period. If `confined`, that of the paths which stay in the range."""
    averaged = _AveragedProcess(problem.process, period)
    frozen = problem._replace(process=averaged)
    guess = SteadyStateSolver(frozen, confined=confined, deep_tails=False).solve()
    from_guess = problem._replace(initial=guess.space.held(guess.answer))
    run = TransientSolver(
        replace(guess.projection, problem=from_guess), period, lambda _: _PERIODIC_ACCURACY
    )
    with Progress("periodic law") as progress:
        period_map = _PeriodMap(run, averaged, period, progress)
        if problem.initial is not None and label_classes(guess.space)[1] > 1:
            period_map.run_until_absorbed(problem.initial)
        period_map.find_fixed_point()
        period_map.check_from_a_second_start()
        average = period_map.one_period(_PERIODIC_ACCURACY._replace(averaged_over=period))[1]
        law = np.maximum(average, 0)
        return run.space.distribution(law / law.sum(), guess.error_bound + run.lost)


class _PeriodMap:
    """Brings a transient solver, at time 0, to the law that one period leaves unchanged."""

    def __init__(
        self, run: TransientSolver, averaged: Process, period: float, progress: Progress
    ) -> None:
        self.run, self.averaged, self.period, self.progress = run, averaged, period, progress

    def one_period(self, accuracy: Accuracy = _PERIODIC_ACCURACY) -> tuple[np.ndarray, np.ndarray]:
        """The law before a period, and its average, on the states that the period ends with."""
        run = self.run
        space, before, average = run.space, run.space.held(run.law), 0 * run.law
        run.demand(accuracy)
        run.restart(run.law)
        for span in run.advance_to(self.period):
            self.progress.advance(1)
            if run.space is not space:
                space, average = run.space, run.space.place(space.held(average))
            assert run.last is not None
            average = average + run.last.spent * (span / run.last.spent.sum())
        return space.place(before), average / self.period

    def run_until_absorbed(self, start: InitialLaw) -> None:
        """Follow a start until it has entered a closed class, which averaged rates get wrong."""
        run, steps = self.run, 0
        run.law = run.space.place(start)
        while run.law[self._not_yet_absorbed()].sum() > _UNDECIDED:
            self.one_period()
            steps += len(run.steps)
            if steps > _MAX_ABSORPTION_STEPS:
                raise ValueError(
                    "The process takes too many periods to enter a closed class of states; follow "
                    "it with sw.master.evolve, or use within= for the law of the long-lived states."
                )

    def _not_yet_absorbed(self) -> np.ndarray:
        return label_classes(self.run.space.with_rates_of(self.averaged))[0] < 0

    def find_fixed_point(self) -> None:
        """Newton's method for p = pΦ, with the probability of each closed class held fixed.

        The first round takes rough steps. Later ones find the residual with accurate steps, but
        keep the rough ones for the Jacobian, for as long as the corrections shrink quickly.
        """
        run, sizes = self.run, []
        law, rough_steps = self.one_period(_ROUGH_ACCURACY)[0], run.steps
        for _ in range(_MAX_NEWTON_ROUNDS):
            jacobian = (rough_steps, _ROUGH_ACCURACY) if rough_steps else (run.steps, run.accuracy)
            correction, failed = self._correction(law, *jacobian)
            run.law = np.maximum(law + correction, 0)
            run.law /= run.law.sum()
            sizes.append(abs(correction).sum() + TINY)
            if len(sizes) > 1:
                # A rough Jacobian leaves the same share of the error as it did in the last round.
                contraction = sizes[-1] / sizes[-2] if rough_steps else 0.0
                is_small = sizes[-1] < _LAST_CORRECTION and contraction * sizes[-1] < _GMRES_ERROR
                if is_small and not failed:
                    return
                if failed or contraction > _MAX_CONTRACTION:
                    rough_steps = []
            law = self.one_period()[0]
        raise _no_convergence()

    def _correction(
        self, law: np.ndarray, steps: list[Step], accuracy: Accuracy
    ) -> tuple[np.ndarray, bool]:
        """Newton's step from the `law` before the last period, and whether GMRES fell short."""
        from scipy.sparse.linalg import LinearOperator, gmres

        run = self.run
        preconditioner = _Preconditioner(run.space.with_rates_of(self.averaged), law, self.period)
        kept = run.law.sum() / law.sum()

        def change(p: np.ndarray) -> np.ndarray:
            self.progress.advance(1)
            return preconditioner.error_behind(p - run.integrator.repeat(steps, p, accuracy) / kept)

        residual = preconditioner.error_behind(run.law / kept - law)
        operator = LinearOperator((len(law), len(law)), change, dtype=float)
        # GMRES measures a Euclidean norm, and the error is a sum over the likely states.
        target = _GMRES_ERROR / np.sqrt(np.count_nonzero(law > _GMRES_ERROR))
        share = _GMRES_SHARE * accuracy.error
        correction, failed = gmres(
            operator, residual, rtol=share, atol=target, restart=_MAX_PERIODS, maxiter=1
        )
        return correction, bool(failed)

    def check_from_a_second_start(self) -> None:
        """A mode that is too slow to see would keep its first weight, so give it another."""
        run = self.run
        settled = run.space.held(run.law)
        preconditioner = _Preconditioner(
            run.space.with_rates_of(self.averaged), run.law, self.period
        )
        slow = preconditioner.error_behind(preconditioner.held / preconditioner.held.sum())
        if abs(slow).sum() > _SUSPECT_MODE:
            run.law = np.maximum(run.law + slow / abs(slow).sum(), 0)
            run.law /= run.law.sum()
            self.find_fixed_point()
            if abs(run.law - run.space.place(settled)).sum() > _LAST_CORRECTION:
                raise _no_convergence()


class _Preconditioner:
    """What the averaged rates say about small departures from a `law`."""

    def __init__(self, space: StateSpace, law: np.ndarray, period: float) -> None:
        labels = label_classes(space)[0]
        if law[labels >= 0].sum() < 0.5:  # confined paths live on states that they can leave
            labels = np.zeros(len(law), int)
        self._labels, self._period = np.maximum(labels, 0), period
        masses = np.bincount(self._labels, law * (labels >= 0))[self._labels]
        #: The states of the classes that hold any probability.
        self.held = (labels >= 0) & (masses > 0)
        self._shapes = np.divide(law, masses, np.zeros(len(law)), where=self.held)
        # Truncated jumps are ignored, since their loss would pass for a mode that never decays.
        loss = space.exit_rates(OUTSIDE) + 1 / (_MAX_MODE_PERIODS * period)
        self._solver = LinearSystem(space).solver(loss)

    def _balanced(self, v: np.ndarray) -> np.ndarray:
        """`v`, less the multiple of each class's law that makes it sum to zero there."""
        v = v * self.held
        return v - self._shapes * np.bincount(self._labels, v)[self._labels]

    def error_behind(self, residual: np.ndarray) -> np.ndarray:
        """The departure from the periodic law that would change by `residual` in one period."""
        residual = self._balanced(residual)
        return self._balanced(residual + self._solver.time_spent(residual) / self._period)


def _no_convergence() -> ValueError:
    return ValueError(
        "The periodic law does not settle: the process takes too many periods to cross between "
        "its modes. Choose one with within=, or follow it in time with sw.master.evolve."
    )
