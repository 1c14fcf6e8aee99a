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
from switchlib.distribution._sampling import Replicates
from switchlib.model._arguments import Request
from switchlib.model._closed_sets import can_be_present, find_closed_sets
from switchlib.model._process import Process
from switchlib.pdmp._modes import Mode
from switchlib.pdmp._paths.equations import Theory
from switchlib.pdmp._paths.integrator import PathIntegrator
from switchlib.pdmp._paths.state import Outputs

#: Enough paths for their spread to give a sampling error to within a fifth.
CHAINS = 16
#: The search for starts begins this far from empty, off the faces on which a species is extinct.
_OFF_FACE = 1e-3
#: Starts lie up to this share below the guessed attractors, so that no two are alike.
_START_SCATTER = 0.05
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
#: The chains have wandered enough once each has switched this often, on average.
_ENOUGH_SWITCHES = 256


# The starts ---------------------------------------------------------------------------------------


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
        high = mode.high
        if high == math.inf:
            high = 2 * mode.low + 1
        x = np.linspace(mode.low, high, CHAINS + 2)[1:-1, None]  # without the two ends
        environment = np.resize(mode.environments, CHAINS)
    elif request.x0 is not None:
        x = np.tile(request.x0, (CHAINS, 1))
        environment = np.full(CHAINS, request.environment0)
    else:
        x = _guessed_starts(request)
        environment = np.arange(CHAINS) % process.environment_count

    size = len(process.species)
    entered = np.bincount(environment, minlength=process.environment_count)
    closed = find_closed_sets(process, np.zeros(size), np.full(size, HUGE), entered)
    reachable = np.flatnonzero(closed.environments[0]).tolist()
    return Starts(x, environment, reachable, is_guessed=mode is None and request.x0 is None)


def _guessed_starts(request: Request) -> np.ndarray:
    """Points by (chain, species), shared evenly among the ends of some rough runs of the flow."""
    process = request.process
    size = len(process.species)
    require_no_conservation(process)
    lowest, _ = request.allowed
    origin = lowest + _OFF_FACE * np.linspace(1, 2, size)  # off any line of symmetry
    omega = process.omega  # `attractors` works in counts
    try:
        guesses = attractors(
            process, origin * omega, request.allowed * omega, spread=True, large=True
        )
    except UnboundedError:
        if can_be_present(process, np.zeros(size)).all():
            raise
        # Predators may starve to nothing while a trace of prey grows, and never come back.
        raise ValueError(
            "Some species are made only from themselves, and from a trace of each the flow does "
            "not settle. The law may depend on the start, so give one, with x0={...}."
        ) from None
    ends = np.array(guesses) / omega

    # A species that has all but died out gets a trace back, so that it can invade if it would.
    is_present = ends > _OFF_FACE**3 * ends.max()
    trace = origin * min(ends.max() or 1, 1)
    ends = np.where(is_present, ends, trace)
    end_of_chain = np.arange(CHAINS) * len(ends) // CHAINS
    # These lie between 0 and 1 with no pattern, and use up no random numbers.
    scatter = np.arange(CHAINS * size).reshape(CHAINS, size) ** 2 * GOLDEN % 1
    return ends[end_of_chain] * (1 - _START_SCATTER * scatter)


def same_reactions(process: Process, environments: list[int]) -> bool:
    """Whether these environments differ in nothing but their switches."""
    distinct = set()
    for environment in environments:
        channels = process.network.channels[environment]
        distinct.add(tuple((c.change, c.rate) for c in channels if not c.switches))
    return len(distinct) == 1


def representatives(x: np.ndarray) -> list[np.ndarray]:
    """The first two starts, if they differ, and each other one that is unlike those before it."""
    kept = [x[0]]
    likeness = 0.0
    for point in x[1:]:
        if not any((abs(point - other) <= likeness * other).all() for other in kept):
            kept.append(point)
            likeness = 2 * _START_SCATTER
    return kept


# The paths ----------------------------------------------------------------------------------------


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
        chains = np.arange(len(phi))[:, None]
        weights = np.zeros((len(phi), bins.max() + 1, len(law.occupancy)))
        np.add.at(weights, (chains, bins, self.environments), 1)
        sums = np.zeros((len(phi), len(law.occupancy)))
        np.add.at(sums, (chains, self.environments), phi)
        record_sampling(law, Replicates(weights, sums))


class PathEnsemble:
    """Sixteen paths, each with its own random stream, that go on from where they last stopped.

    Attributes
    ----------
    states, environment
        Where the chains are, by (chain, coordinate) and by chain.
    budget
        The steps that they may take together, in the burn-in and again in the run.
    is_random
        Whether the switching changes the flow at all.
    tolerance, strict_tolerance
        The error allowed in one step of the run, and in one of the burn-in.
    """

    def __init__(self, request: Request, starts: Starts, theory: Theory, effort: Effort) -> None:
        self.request = request
        self.process = request.process
        self.species = len(self.process.species)
        self.integrator = PathIntegrator(self.process, theory, request.period or 0.0, effort.order)
        self.budget = effort.steps * min(1, _SMALL_STATE / self.integrator.size)
        self.states = np.zeros((CHAINS, self.integrator.size))
        self.states[:, : self.species] = starts.x
        self.environment = starts.environment
        self.rngs = request.rng.spawn(CHAINS)
        self.is_random = not same_reactions(self.process, starts.reachable)
        if self.is_random:
            self.tolerance = effort.tolerance
            self.strict_tolerance = effort.tolerance / _STRICTER
        else:
            self.tolerance = self.strict_tolerance = FLOW_TOLERANCE

    def times(self, length: float, count: int, multiple: int = 1) -> np.ndarray:
        """When to take `count` samples in a run of about this `length`, by (chain, sample).

        With a period, the times cover its phases evenly, over some `multiple` of it.
        """
        period = self.request.period
        index = np.arange(count)
        if period is None:
            return np.tile((index + 1) * (length / count), (CHAINS, 1))
        cycles = multiple * math.ceil(length / period / multiple)
        cycle = np.floor(index * (cycles / count))
        # The period is cut into `count` slots. That is a power of two, so an odd stride visits each
        # slot once, and the golden ratio spreads them. Each chain has its own place in a slot.
        stride = int(GOLDEN * count) | 1
        slot = index * stride % count
        place = (np.arange(CHAINS)[:, None] + 0.5) / CHAINS
        phase = (slot + place) / count
        return period * np.sort(cycle + phase, axis=1)

    def run(
        self, times: np.ndarray, tolerance: float, progress: Progress, max_steps: float = math.inf
    ) -> Samples:
        """Record the states at `times`, and stop at the last, or at the end of its period."""
        period = self.request.period
        ends = times[:, -1:]
        phases = None
        if period is not None:
            ends = np.ceil(ends / period) * period
            phases = times.ravel() / period % 1
        stops = np.hstack([times, ends])
        states = np.empty((*stops.shape, self.integrator.size))
        environments = np.empty(stops.shape, np.int64)
        last_step = self.integrator.steps + max_steps

        def job(chain: int) -> Iterator[float]:
            outputs = Outputs(stops[chain], states[chain], environments[chain])
            for covered in self.integrator.run(
                self.states[chain], self.environment[chain], outputs, self.rngs[chain], tolerance
            ):
                if self.integrator.steps > last_step:
                    raise NotMixedError(
                        "The chains have not mixed: the fastest process needs too many steps for "
                        "the time that they must cover."
                    )
                yield covered

        run_jobs(map(job, range(CHAINS)), progress)
        self.states = states[:, -1].copy()
        self.environment = environments[:, -1].copy()
        return Samples(states[:, :-1], environments[:, :-1], phases)

    def separate(self, length: float) -> None:
        """Make chains that may be identical independent: in phase on a cycle, and under chaos."""
        chances = np.array([rng.random(1) for rng in self.rngs])
        self.states *= 1 + _PARTING * chances
        with Progress("burning in") as progress:
            self.run(length * (1 + chances), self.tolerance, progress)

    def wander(self, steps: float) -> None:
        """Run for about this many steps, or until each chain has switched hundreds of times."""
        length = self.first_length()
        with Progress("burning in") as progress:
            while (
                self.integrator.steps < steps
                and self.integrator.switches < CHAINS * _ENOUGH_SWITCHES
                and length <= FOREVER
            ):
                self.run(self.times(length, count=1), self.strict_tolerance, progress)
                length *= 2

    def first_length(self) -> float:
        """A time in which little happens, so that the first stage is cheap."""
        if self.request.period is not None:
            return self.request.period
        x = self.states[:, : self.species]
        amounts = np.maximum(x, _OFF_FACE * x.max() or 1)
        speeds = [switching_rates(self.process, x.T).max()]
        for environment, stoichiometry in enumerate(self.process.stoichiometry):
            rates = np.nan_to_num(self.process.rates(x.T, environment))
            turnover = rates.T @ abs(stoichiometry)
            speeds.append((turnover / amounts).max())
        # A rate may vanish at the start, so the parameters count as possible rates too.
        speeds += self.process.model.parameters.values()
        return 1 / max(*speeds, _SLOWEST_GUESS)
