"""The burn-in: paths run in doubling stages, until they pass split R-hat and the `diagnostics`.

That work is bounded: a model whose slowest process is about 1e5 times slower than its fastest is
refused within seconds.
"""

import math
from functools import partial

import numpy as np

from switchlib._numerics.constants import ROUNDING
from switchlib._numerics.mixing import SNAPSHOTS, NotMixedError, Stage, burn_in
from switchlib._numerics.progress import Progress
from switchlib.model._arguments import Request
from switchlib.model._closed_sets import can_be_present
from switchlib.pdmp._average.diagnostics import (
    Visits,
    invasion,
    slow_drift,
    slow_relaxation,
    slow_spiral,
)
from switchlib.pdmp._modes import CHOOSE, WHAT_WORKS
from switchlib.pdmp._paths.ensemble import CHAINS, Effort, PathEnsemble, Starts
from switchlib.pdmp._paths.equations import Theory
from switchlib.pdmp._paths.integrator import describe_points

#: Differences are the integrator's if below this share of a coordinate.
_RESOLUTION = 3e-6
#: To see whether an orbit attracts, chains are moved up to this share of the way to its centre.
_PULL = 0.9


class MixingEnsemble(PathEnsemble):
    """Paths that can run until they pass the convergence diagnostics."""

    def __init__(self, request: Request, starts: Starts, theory: Theory, effort: Effort) -> None:
        super().__init__(request, starts, theory, effort)
        self._peak = starts.x.max()
        self._is_guessed = starts.is_guessed
        self._can_be_present = can_be_present(self.process, starts.x.max(axis=0), starts.reachable)

    def burn_in(self) -> tuple[float, float]:
        """Run until the chains have mixed, and give the last stage's length and steps."""
        length, stage = self._mix(self.first_length())
        if self._is_guessed:
            # Guessed starts may all lie on one of many closed orbits. An attractor takes them back.
            x = self.states[:, : self.species]
            centre = stage.snapshots.mean(axis=(0, 1))[: self.species]
            x += np.linspace(0, _PULL, CHAINS)[:, None] * (centre - x)
            length, stage = self._mix(length)
        return length, stage.work

    def _mix(self, length: float) -> tuple[float, Stage]:
        with Progress("burning in") as progress:
            try:
                return burn_in(partial(self._stage, progress=progress), length, self.budget)
            except NotMixedError as error:
                raise NotMixedError(f"{error} {self._advice(error.stage)}") from None

    def _advice(self, stage: Stage | None) -> str:
        if stage is None or stage.objection:  # the chains are too slow, rather than apart
            start = "Give a start with x0=, allow" if self._is_guessed else "Allow"
            return f"{start} more work with duration=, or bring the rates closer. {WHAT_WORKS}"
        ends = describe_points(self.process, self.states[:, : self.species])
        start = CHOOSE if self.request.x0 is None else "For the outcomes, use sw.pdmp.simulate."
        return (
            "There are several modes, an orbit for each start, or unbounded growth. The paths "
            f"ended near {ends}. {start} To allow more work, give duration=. {WHAT_WORKS}"
        )

    def _stage(self, length: float, progress: Progress) -> Stage:
        """Run one stage, and add what the diagnostics have against it."""
        # A stage no longer than the run that was asked for is free of the budget. Any other needs a
        # limit of its own, since with a period even the first is long.
        is_free = length <= (self.request.duration or 0) / CHAINS
        max_steps = math.inf if is_free else 2 * self.budget
        times = self.times(length, SNAPSHOTS)
        steps_before = self.integrator.steps
        switches_before = self.integrator.switches
        states, environments, _ = self.run(times, self.strict_tolerance, progress, max_steps)
        work = 0 if is_free else self.integrator.steps - steps_before
        switches = (self.integrator.switches - switches_before) / CHAINS
        length = times.max()  # a period may have made it longer

        x = states[..., : self.species]
        self._peak = max(self._peak, x.max())
        resolution = _RESOLUTION * abs(states).max(axis=(0, 1)) + ROUNDING * self._peak
        resolution_of_x = resolution[: self.species]
        faint = self._can_be_present & (x.max(axis=(0, 1)) <= resolution_of_x)
        visits = Visits(x.reshape(-1, self.species).T, environments.ravel(), times.ravel())
        objection = (
            invasion(self.process, visits, faint)
            or slow_relaxation(self.process, visits, length, switches)
            or slow_drift(self.process, x, resolution_of_x)
        )
        is_driven = self.is_random or self.process.time_dependent
        if not objection and not is_driven:
            objection = slow_spiral(self.process, x, self.environment[0], length)
        return Stage(states, environments, work, resolution, objection)
