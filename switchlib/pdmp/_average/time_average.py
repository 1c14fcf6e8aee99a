"""The long run of any model, as a time average along sixteen independent paths.

The paths burn in until they pass split R-hat and the `diagnostics` on the rates. That work is
bounded: a model whose slowest process is about 1e5 times slower than its fastest is refused within
seconds. Then they run for a few seconds' work, and their spread gives the sampling error. A last
test, by batch means, refuses paths that keep apart or keep changing. Each path has its own random
stream, so the number of threads changes nothing.
"""

import math
from collections.abc import Callable

import numpy as np

from switchlib._numerics.constants import ROUNDING
from switchlib._numerics.mixing import SNAPSHOTS, NotMixedError, Stage, burn_in
from switchlib._numerics.progress import Progress
from switchlib.model._arguments import Request
from switchlib.model._closed_sets import closed_set_from
from switchlib.model._network import TRACE
from switchlib.pdmp._average.diagnostics import invasion, slow_drift, slow_relaxation, slow_spiral
from switchlib.pdmp._modes import CHOOSE, WHAT_WORKS, Mode
from switchlib.pdmp._paths.ensemble import (
    CHAINS,
    Effort,
    PathEnsemble,
    Samples,
    Starts,
)
from switchlib.pdmp._paths.equations import Theory
from switchlib.pdmp._paths.integrator import describe_points

#: Samples from each chain, and the most numbers that one chain may record.
_SAMPLES_PER_CHAIN, _MAX_NUMBERS = 1 << 14, 1 << 18
#: Where the switching limits the accuracy, samples closer than this tell nothing new.
_SAMPLES_PER_STAGE = 512
#: The default run lasts at most this many of the burn-in's last stage, which is some tens of
#: correlation times. A flow without randomness needs fewer.
_MAX_STAGES, _STAGES_WITHOUT_NOISE = 250, 50
#: A forced flow may repeat only after several periods. The common numbers all divide this one.
_SUBHARMONICS = 12
#: In the long run, differences below this share of a concentration may be the integrator's.
_LONG_RUN_RESOLUTION = 1e-4
#: Each chain is cut into this many batches. Chains disagree if they differ this many times more,
#: in variance, than their batches explain, and by more than this share of the spread.
_BATCHES, _VARIANCE_RATIO, _NOTICEABLE = 8, 30, 0.01
#: They are still drifting if their halves differ by this many standard errors, and this share.
_TREND_ERRORS, _NOTICEABLE_TREND = 8, 0.05
#: A push by this share of each concentration shows an instability if it grows by this factor.
_PUSH, _AMPLIFIED = 1e-5, 1e3


def sample_paths(
    request: Request,
    starts: Starts,
    theory: Theory,
    effort: Effort,
    check: Callable[[PathEnsemble, Samples, float, float], None] | None = None,
) -> Samples:
    """States of a theory, spread evenly in time along paths that have forgotten their start.

    `check` is then given the paths, the samples, and the lengths of the last stage and of the run.
    """
    paths = _BurningIn(request, starts, theory, effort)
    stage, steps = paths.burn_in()
    if request.duration is not None:
        length = request.duration / CHAINS
    else:
        most = _MAX_STAGES if paths.is_random else _STAGES_WITHOUT_NOISE
        length = stage * min(max(paths.budget / steps, 1), most)
    count = min(_SAMPLES_PER_CHAIN, _MAX_NUMBERS // paths.integrator.size)
    if paths.is_random:
        count = min(count, int(_SAMPLES_PER_STAGE * max(length / stage, 1)))
    else:
        paths.separate(stage)
    count = 1 << count.bit_length() - 1  # a power of two, so that it splits into batches
    times = paths.times(length, count, 1 if paths.is_random else _SUBHARMONICS)
    with Progress("sampling paths", CHAINS) as progress:
        samples = paths.run(times, paths.tolerance, progress)
    if check:
        check(paths, samples, stage, length)
    if length >= stage:
        _require_one_law(samples.states[..., : len(request.process.species)])
    return samples


def confine(request: Request, mode: Mode | None, samples: Samples) -> None:
    """Clip φ to the mode, which integration error may overshoot, or refuse paths out of range."""
    phi = samples.states[..., : len(request.process.species)]
    if mode is not None:
        np.clip(phi, mode.low, mode.high, out=phi)
    else:
        require_inside(request, phi)


def require_inside(request: Request, x: np.ndarray) -> None:
    if not request.allows(x):
        raise ValueError(f"within={request.within} holds no whole mode: the paths leave it.")


def require_stable(paths: PathEnsemble, samples: Samples, stage: float, _: float) -> None:
    """Refuse paths that balance on a saddle or a ridge, as they do from a symmetric start.

    Such paths never move in some direction. So push them a little, and see if that has grown.
    """
    x = samples.states.reshape(-1, paths.species)
    centre = x.mean(axis=0)
    unit = np.where(centre > TRACE, centre, np.inf)
    scores = (x - centre) / unit
    spreads, directions = np.linalg.eigh(scores.T @ scores / len(x))
    unmoved = directions[:, spreads < _PUSH**2]
    if not unmoved.size:
        return
    paths.states *= 1 + _PUSH * paths.rngs[0].standard_normal(paths.states.shape)
    with Progress("checking the stability") as progress:
        paths.run(paths.times(stage, SNAPSHOTS), paths.strict_tolerance, progress)
    if abs((paths.states - centre) / unit @ unmoved).max() > _AMPLIFIED * _PUSH:
        raise ValueError(
            f"There is no stationary law near {describe_points(paths.process, centre)}: the flow "
            "balances there on an unstable point or ridge, which any noise would leave. Start to "
            f"one side of it. {WHAT_WORKS}"
        )


def _require_one_law(x: np.ndarray) -> None:
    """Refuse long chains that keep apart or keep changing, in their mean or their spread.

    Closed orbits about one centre pass the burn-in, since they all have much the same mean.
    """
    resolution = _LONG_RUN_RESOLUTION * x.max(axis=(0, 1)) + ROUNDING * x.max()
    unit = np.maximum(x.std(axis=(0, 1)), resolution / _NOTICEABLE)
    scores = (x - x.mean(axis=(0, 1))) / np.where(unit > ROUNDING, unit, np.inf)
    for values in (scores, scores**2):
        batches = values.reshape(CHAINS, _BATCHES, -1, x.shape[2]).mean(axis=2)
        between = batches.mean(axis=1).var(axis=0, ddof=1)
        explained = batches.var(axis=1, ddof=1).mean(axis=0) / _BATCHES
        if (between > _VARIANCE_RATIO * explained + _NOTICEABLE**2).any():
            raise ValueError(
                "There is no unique stationary law: each path keeps to an orbit or a mode of its "
                f"own. {CHOOSE} {WHAT_WORKS}"
            )
        early, late = (half.mean(axis=1) for half in np.split(batches, 2, axis=1))
        error = (late - early).std(axis=0, ddof=1) / CHAINS**0.5
        if (abs((late - early).mean(axis=0)) > _TREND_ERRORS * error + _NOTICEABLE_TREND).any():
            raise ValueError(
                "The paths do not settle on one stationary law: they are still changing slowly. "
                f"Follow them with sw.pdmp.simulate. {WHAT_WORKS}"
            )


# The burn-in --------------------------------------------------------------------------------------


#: Differences are the integrator's if below this share of a coordinate.
_BURN_IN_RESOLUTION = 3e-6
#: To see whether an orbit attracts, chains are moved up to this share of the way to its centre.
_PULL = 0.9


class _BurningIn(PathEnsemble):
    """Paths that run in doubling stages until they pass the convergence diagnostics."""

    def __init__(self, request: Request, starts: Starts, theory: Theory, effort: Effort) -> None:
        super().__init__(request, starts, theory, effort)
        self._peak, self._is_guessed = starts.x.max(), starts.is_guessed
        self._present = (
            closed_set_from(self.process, starts.x.max(axis=0), starts.reachable).high[0] > 0
        )

    def burn_in(self) -> tuple[float, float]:
        """Run until the chains have mixed, and give the last stage's length and steps."""
        length, stage = self._mix(self.first_length())
        if self._is_guessed:
            # Guessed starts may all lie on one of many closed orbits. An attractor takes them back.
            x, centre = self.states[:, : self.species], stage.snapshots.mean(axis=(0, 1))
            x += np.linspace(0, _PULL, CHAINS)[:, None] * (centre[: self.species] - x)
            length, stage = self._mix(length)
        return length, stage.work

    def _mix(self, length: float) -> tuple[float, Stage]:
        with Progress("burning in") as progress:
            try:
                return burn_in(lambda length: self._stage(length, progress), length, self.budget)
            except NotMixedError as error:
                raise NotMixedError(f"{error} {self._advice(error.stage)}") from None

    def _advice(self, stage: Stage | None) -> str:
        if stage is None or stage.objection:
            start = "Give a start with x0=, allow" if self._is_guessed else "Allow"
            return f"{start} more work with duration=, or bring the rates closer. {WHAT_WORKS}"
        ends = describe_points(self.process, self.states[:, : self.species])
        start = CHOOSE if self.request.x0 is None else "For the outcomes, use sw.pdmp.simulate."
        return (
            "There are several modes, an orbit for each start, or unbounded growth. The paths "
            f"ended near {ends}. {start} To allow more work, give duration=. {WHAT_WORKS}"
        )

    def _stage(self, length: float, progress: Progress) -> Stage:
        integrator, times = self.integrator, self.times(length, SNAPSHOTS)
        steps, switches = integrator.steps, integrator.switches
        # A stage no longer than the run that was asked for is free of the budget.
        free = length <= (self.request.duration or 0) / CHAINS
        max_steps = math.inf if free else 2 * self.budget  # with a period, even the first is long
        states, environments, _ = self.run(times, self.strict_tolerance, progress, max_steps)
        steps, switches = integrator.steps - steps, integrator.switches - switches
        x, length = states[..., : self.species], times.max()
        self._peak = max(self._peak, x.max())
        resolution = _BURN_IN_RESOLUTION * abs(states).max(axis=(0, 1)) + ROUNDING * self._peak
        faint = self._present & (x.max(axis=(0, 1)) <= resolution[: self.species])
        missed = (
            invasion(self.process, x, environments, times, faint)
            or slow_relaxation(self.process, x, environments, times, length, switches)
            or slow_drift(self.process, x, resolution[: self.species])
        )
        if not (missed or self.is_random or self.process.time_dependent):
            missed = slow_spiral(self.process, x, self.environment[0], length)
        return Stage(states, environments, 0 if free else steps, resolution, missed)
