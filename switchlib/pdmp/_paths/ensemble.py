"""An ensemble of sixteen paths that run side by side, and their overdispersed starts.

Without `x0` they start apart, so that a law which depends on the start is found out: across the
mode for one species, and otherwise near the ends of some rough runs of the flow. A mode that none
of them reaches is not found.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from switchlib._analysis.attractors import attractors
from switchlib._analysis.conservation import require_no_conservation
from switchlib._analysis.drift import switching_rates
from switchlib._analysis.rate_equations import FOREVER, UnboundedError
from switchlib._numerics.constants import GOLDEN, HUGE
from switchlib._numerics.mixing import NotMixedError
from switchlib._numerics.progress import Progress
from switchlib._numerics.threads import run_jobs
from switchlib.distribution import Distribution
from switchlib.distribution._distribution import record_sampling
from switchlib.distribution._joint import Cloud
from switchlib.model._arguments import Request
from switchlib.model._closed_sets import closed_set_from, find_closed_sets
from switchlib.model._process import Process
from switchlib.pdmp._modes import Mode
from switchlib.pdmp._paths.equations import Theory
from switchlib.pdmp._paths.integrator import PathIntegrator
from switchlib.pdmp._paths.runge_kutta import Outputs

#: Enough paths for their spread to give a sampling error to within a fifth.
CHAINS = 16
#: The search for starts begins this far from empty, off the faces on which a species is extinct.
OFF_FACE = 1e-3
#: Starts lie up to this share below the guessed attractors, so that no two are alike.
_START_SCATTER = 0.05


class Starts(NamedTuple):
    """Where each chain begins, and the environments that switching can reach from there."""

    x: np.ndarray
    environment: np.ndarray
    reachable: list[int]
    is_guessed: bool  # from rough runs, since there was neither a start nor a mode


def starts_for(request: Request, mode: Mode | None) -> Starts:
    """The chains' starts: across the mode, at `x0`, or near where rough runs of the flow end."""
    process = request.process
    if mode is not None:
        high = mode.high if mode.high < math.inf else 2 * mode.low + 1
        x = np.linspace(mode.low, high, CHAINS + 2)[1:-1, None]
        environment = np.resize(mode.environments, CHAINS)
    elif request.x0 is not None:
        x, environment = np.tile(request.x0, (CHAINS, 1)), np.full(CHAINS, request.environment0)
    else:
        x, environment = _guessed_starts(request), np.arange(CHAINS) % process.environment_count
    anywhere = np.zeros(x.shape[1]), np.full(x.shape[1], HUGE)
    entered = np.bincount(environment, minlength=process.environment_count)
    reached = find_closed_sets(process, *anywhere, entered).environments[0]
    return Starts(
        x, environment, np.flatnonzero(reached).tolist(), mode is None and request.x0 is None
    )


def _guessed_starts(request: Request) -> np.ndarray:
    process, size = request.process, len(request.process.species)
    require_no_conservation(process)
    origin = request.allowed[0] + OFF_FACE * np.linspace(1, 2, size)  # off any line of symmetry
    in_counts = origin * process.omega, request.allowed * process.omega
    try:
        guesses = attractors(process, *in_counts, spread=True, large=True)
    except UnboundedError:
        if (closed_set_from(process, np.zeros(size)).high > 0).all():
            raise
        # Predators may starve to nothing while a trace of prey grows, and never come back.
        raise ValueError(
            "Some species are made only from themselves, and from a trace of each the flow does "
            "not settle. The law may depend on the start, so give one, with x0={...}."
        ) from None
    ends = np.array(guesses) / process.omega
    ends = np.where(ends > OFF_FACE**3 * ends.max(), ends, origin * min(ends.max() or 1, 1))
    scatter = np.arange(CHAINS * size).reshape(CHAINS, size) ** 2 * GOLDEN % 1
    return ends[np.arange(CHAINS) * len(ends) // CHAINS] * (1 - _START_SCATTER * scatter)


def same_reactions(process: Process, environments: list[int]) -> bool:
    """Whether these environments differ in nothing but their switches."""
    rows = (process.network.channels[environment] for environment in environments)
    return len({tuple((c.change, c.rate) for c in row if not c.switches) for row in rows}) == 1


def representatives(x: np.ndarray) -> list[np.ndarray]:
    """The first two starts, if they differ, and each other one that is unlike those before it."""
    kept = [x[0]]
    for point in x[1:]:
        likeness = 2 * _START_SCATTER if len(kept) > 1 else 0
        if not any((abs(point - other) <= likeness * other).all() for other in kept):
            kept.append(point)
    return kept


# The paths ----------------------------------------------------------------------------------------

#: A step costs about the same up to this many coordinates, and in proportion beyond.
_SMALL_STATE = 10
#: The burn-in must resolve small differences, so its steps are this many times more accurate.
_STRICTER = 10
#: Without randomness nothing else limits the accuracy, and errors add up along a closed orbit.
FLOW_TOLERANCE = 1e-9
#: Where the flow of the chains is the same, they are parted by this share, which chaos amplifies.
_PARTING = 1e-9
#: The rate assumed where nothing moves at the start. The stages then double to what is needed.
_SLOWEST_GUESS = 1e-3
#: The most bins on which the sampling error is estimated.
_MAX_BINS = 200


class Effort(NamedTuple):
    """How to integrate a theory, and for how many steps: in the burn-in, and again in the run."""

    order: int = 5
    steps: float = 1e7  # a few seconds on one core
    tolerance: float = 1e-5  # of one step, which is far below the sampling error


class Samples(NamedTuple):
    """The states by (chain, sample, coordinate), and the environments by (chain, sample)."""

    states: np.ndarray
    environments: np.ndarray
    phases: np.ndarray | None  # of all the samples in one row, where the rates repeat

    def cloud(self, species: int) -> Cloud:
        """The first `species` coordinates of all the samples, with equal weights."""
        points = self.states[..., :species].reshape(-1, species).copy()
        weights = np.full(len(points), 1 / len(points))
        return Cloud(points, self.environments.ravel(), weights, phases=self.phases)

    def record_error(self, law: Distribution, species: int, blur: float) -> None:
        """Give a marginal its errors. Detail finer than `blur` is smoothed away, and holds none."""
        phi = self.states[..., species]
        width = max(2 * blur, np.ptp(phi) / _MAX_BINS) or 1
        bins = ((phi - phi.min()) // width).astype(int)
        histograms = np.array([np.bincount(row, minlength=bins.max() + 1) for row in bins])
        record_sampling(law, histograms / phi.shape[1], phi.mean(axis=1))


class PathEnsemble:
    """Sixteen paths, each with its own random stream, that go on from where they last stopped."""

    def __init__(self, request: Request, starts: Starts, theory: Theory, effort: Effort) -> None:
        self.request, self.process = request, request.process
        self.species = len(self.process.species)
        self.integrator = PathIntegrator(self.process, theory, request.period or 0.0, effort.order)
        self.budget = effort.steps * min(1, _SMALL_STATE / self.integrator.size)
        self.states = np.pad(starts.x, ((0, 0), (0, self.integrator.size - self.species)))
        self.environment, self.rngs = starts.environment, request.rng.spawn(CHAINS)
        self.is_random = not same_reactions(self.process, starts.reachable)
        self.tolerance = effort.tolerance if self.is_random else FLOW_TOLERANCE
        self.strict_tolerance = self.tolerance / (_STRICTER if self.is_random else 1)

    def times(self, length: float, count: int, multiple: int = 1) -> np.ndarray:
        """When to sample, by (chain, sample).

        With a period, the times cover its phases evenly, over some `multiple` of it.
        """
        period, index = self.request.period, np.arange(count)
        if period is None:
            return np.tile((index + 1) * (length / count), (CHAINS, 1))
        cycles = multiple * math.ceil(length / period / multiple)
        shuffled = index * (int(GOLDEN * count) | 1) % count
        phases = (shuffled + (np.arange(CHAINS)[:, None] + 0.5) / CHAINS) / count
        return period * np.sort(np.floor(index * (cycles / count)) + phases, axis=1)

    def run(
        self, times: np.ndarray, tolerance: float, progress: Progress, max_steps: float = math.inf
    ) -> Samples:
        """Record the states at `times`, and stop at the last, or at the end of its period."""
        period, ends = self.request.period, times[:, -1:]
        stops = np.hstack([times, ends if period is None else np.ceil(ends / period) * period])
        states = np.empty((*stops.shape, self.integrator.size))
        environments = np.empty(stops.shape, np.int64)
        jobs = (
            self.integrator.run(state, environment, Outputs(*outputs), rng, tolerance)
            for state, environment, rng, *outputs in zip(
                self.states, self.environment, self.rngs, stops, states, environments, strict=True
            )
        )
        last_step = self.integrator.steps + max_steps
        run_jobs((self._until(last_step, job) for job in jobs), progress)
        self.states, self.environment = states[:, -1].copy(), environments[:, -1].copy()
        phases = None if period is None else times.ravel() / period % 1
        return Samples(states[:, :-1], environments[:, :-1], phases)

    def _until(self, last_step: float, job: Iterator[float]) -> Iterator[float]:
        for covered in job:
            if self.integrator.steps > last_step:
                raise NotMixedError(
                    "The chains have not mixed: the fastest process needs too many steps for the "
                    "time that they must cover."
                )
            yield covered

    def separate(self, length: float) -> None:
        """Make chains that may be identical independent: in phase on a cycle, and under chaos."""
        chances = np.array([rng.random(1) for rng in self.rngs])
        self.states *= 1 + _PARTING * chances
        with Progress("burning in") as progress:
            self.run(length * (1 + chances), self.tolerance, progress)

    def wander(self, steps: float) -> None:
        """Run for about this many steps, or until each chain has switched hundreds of times."""
        length, integrator = self.first_length(), self.integrator
        with Progress("burning in") as progress:
            while (
                integrator.steps < steps and integrator.switches < CHAINS**3 and length <= FOREVER
            ):
                self.run(self.times(length, 1), self.strict_tolerance, progress)
                length *= 2

    def first_length(self) -> float:
        """A time in which little happens, so that the first stage is cheap."""
        if self.request.period is not None:
            return self.request.period
        x = self.states[:, : self.species]
        speeds = [switching_rates(self.process, x.T).max()]
        for environment, stoichiometry in enumerate(self.process.stoichiometry):
            flux = np.nan_to_num(self.process.rates(x.T, environment)).T @ abs(stoichiometry)
            speeds.append((flux / np.maximum(x, OFF_FACE * x.max() or 1)).max())
        # A rate may vanish at the start, so the parameters count as possible rates too.
        return 1 / max(*speeds, *self.process.model.parameters.values(), _SLOWEST_GUESS)
