"""Histograms from chains that have burnt in: a time average, or an average over many runs.

`reachability` finds where the chains start, and `burn_in` runs them until they are stationary.

While a group's states fit an alias table, no waiting times are drawn: each visit counts for its
state's mean holding time, which has the same expectation and less noise (Rao–Blackwellisation).
Otherwise its paths are read at random times, some tens of events apart. Either way the record is
made in pieces, so memory does not grow with the events. A confined chain that leaves its range
restarts from a state of the last piece, which converges to the quasi-stationary law.

References
----------
Aldous, Flannery and Palacios (1988), Probability in the Engineering and Informational Sciences 2,
293, for the restarts.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from switchlib._limits import require
from switchlib._numerics.mixing import SNAPSHOTS
from switchlib._numerics.progress import Progress
from switchlib._numerics.threads import run_jobs
from switchlib.distribution import Distribution
from switchlib.distribution._distribution import record_sampling
from switchlib.distribution._joint import Cloud, Histogram
from switchlib.distribution._marginals import Counts
from switchlib.model._process import Process, longest_jumps
from switchlib.ssa._average.burn_in import GROUPS, Chains, ChainSetup, Group, sampled_states
from switchlib.ssa._kernels.alias import LANES
from switchlib.ssa._kernels.simulator import VISIT_VOLUMES, Simulator, SimulatorPool, new_streams

#: Events between two readings of a path: at least this, and one for each species.
_EVENTS_PER_READING = 64
#: A piece of the record takes some hundredths of a second with a table, and 10 MB without.
_EVENTS_PER_PIECE = 1 << 24
#: Numbers that each group keeps for the joint law of several species.
_JOINT_NUMBERS = 1 << 19
#: Rounds of short runs that are expected to share that room.
_EXPECTED_ROUNDS = 4
#: For confined chains: the states to restart from, how often they are renewed while recording, and
#: how often before that.
_RESTARTS, _RENEWALS, _EARLY_RENEWALS = 1 << 13, 32, 8
#: In an ensemble average: the fewest runs, the most snapshots of counts to hold at once, and what a
#: run costs besides its own events.
_MIN_RUNS, _MAX_SNAPSHOTS, _EVENTS_PER_RUN = 256, 1 << 21, 500
#: Runs that are made even if fewer events are asked for, where they take no more than a second.
_USUAL_RUNS = 4096


def time_average(chains: Chains, events: int) -> Distribution:
    """The share of their time that burnt-in chains spend in each state, over about `events`."""
    process = chains.setup.reactions.process
    tallies = [Tally(process) for _ in chains.groups]
    recorders = [Recorder(chains, *pair) for pair in zip(chains.groups, tallies, strict=True)]
    simulators = SimulatorPool(chains.setup.reactions, VISIT_VOLUMES)
    with Progress("simulating", max(events, chains.events)) as progress:
        jobs = (recorder.long_run(events / GROUPS, simulators) for recorder in recorders)
        run_jobs(jobs, progress, chains.setup.threads)
    duration = sum(times.sum() for tally in tallies for times in tally.times)
    if not duration < np.inf:
        raise ValueError(
            "A chain fell into an absorbing state that had seemed out of reach. Use within= for "
            "the law before that, or sw.master.stationary for where the process ends."
        )
    resolution = max(recorder.resolution for recorder in recorders)
    unseen, shifts = chains.unseen(duration)
    shifts = np.fmax(shifts, resolution * longest_jumps(process.stoichiometry))
    return _histogram(process, tallies, max(resolution, unseen), shifts)


def ensemble_average(
    setup: ChainSetup, start: np.ndarray, ends: np.ndarray, events: int
) -> Distribution:
    """Follow rounds of independent runs from `start` until the events are spent."""
    process = setup.reactions.process
    tallies = [Tally(process) for _ in range(GROUPS)]
    max_runs = max(_MIN_RUNS, _MAX_SNAPSHOTS / SNAPSHOTS / (len(start) + process.environment_count))
    runs, done, spent, length = _MIN_RUNS, 0, 0.0, None
    while runs >= _MIN_RUNS:
        chains = Chains(setup, np.tile(start, (runs, 1)), exploring=False)
        chains.burn_in(length)
        readings = SNAPSHOTS if chains.possible.any() else 1
        recorders = (Recorder(chains, *pair) for pair in zip(chains.groups, tallies, strict=True))
        with Progress("simulating") as progress:
            jobs = (recorder.short_runs(chains.length, readings) for recorder in recorders)
            run_jobs(jobs, progress, setup.threads)
        done, spent = done + runs, spent + chains.spent + runs * _EVENTS_PER_RUN
        length = max(chains.length / 4, setup.period or 0)
        cost, round_budget = spent / done, setup.budget / 4
        wanted = max(events, min(_USUAL_RUNS * cost, round_budget))
        affordable = min(wanted - spent, round_budget) / cost
        runs = int(min(affordable, max_runs)) // GROUPS * GROUPS
    # An end that the search found and no run did could be as likely as one run in all.
    return _histogram(process, tallies, 1 / done, np.ptp(ends[:, :-1], axis=0) / done)


def point_mass(process: Process, state: np.ndarray) -> Distribution:
    """The law of a process that always ends in this absorbing state."""
    tally = Tally(process)
    tally.add(state[None], np.ones(1), np.arange(1))
    return _histogram(process, [tally] * GROUPS, 0.0, np.zeros(len(process.species)))


class Tally:
    """One group's time in each state: in full for each species, and a sample for the joint law."""

    def __init__(self, process: Process) -> None:
        self._environments = process.environment_count
        #: For each species, its lowest count and the times by (count, environment).
        self.marginals: list[tuple[int, np.ndarray]] = []
        self.states: list[np.ndarray] = []
        self.times: list[np.ndarray] = []

    def add(self, states: np.ndarray, times: np.ndarray, kept: np.ndarray) -> None:
        """Add `times` spent in `states`. The rows `kept` stand for all of them in the joint law."""
        marginals = [self._marginal(column, states[:, -1], times) for column in states.T[:-1]]
        for index, earlier in enumerate(self.marginals):
            first, tables = _aligned([earlier, marginals[index]])
            marginals[index] = first, tables.sum(axis=0)
        self.marginals = marginals
        whole = len(kept) == len(times)
        self.states.append(states if whole else states[kept])
        self.times.append(times if whole else np.full(len(kept), times.sum() / len(kept)))

    def _marginal(
        self, counts: np.ndarray, environments: np.ndarray, times: np.ndarray
    ) -> tuple[int, np.ndarray]:
        first = int(counts.min())
        size = (int(counts.max()) - first + 1) * self._environments
        _require_room(size)
        table = np.bincount((counts - first) * self._environments + environments, times, size)
        return first, table.reshape(-1, self._environments)


class Recorder:
    """Fills a tally from one group of burnt-in chains."""

    def __init__(self, chains: Chains, group: Group, tally: Tally) -> None:
        self._group, self._tally, self._period = group, tally, chains.setup.period
        self._size = len(chains.setup.reactions.process.species)
        self._gap, self._outgrown = max(_EVENTS_PER_READING, self._size), False
        self._seen = chains.seen
        self._stage_events = chains.events / GROUPS
        self._rate = chains.events / chains.length / len(chains.states)  # of one chain
        #: The longest time that any one reading or visit stands for, as a share of the whole.
        self.resolution = 0.0

    def long_run(self, events: float, simulators: SimulatorPool) -> Iterator[float]:
        """Record about `events`, but no fewer than a stage of the burn-in took. Yields events."""
        group, confined = self._group, self._group.restarts is not None
        group.states = group.states[np.arange(LANES) % len(group.states)]
        group.streams = new_streams(group.rng, LANES)
        with simulators.borrow() as simulator:
            self._outgrown = not simulator.has_room_for(self._seen)
            # Copies of a chain must part. And a visit to the first state would count in full,
            # though the chain is there in proportion to its holding time.
            for _ in range(_EARLY_RENEWALS if confined else 1):
                yield from self._record(simulator, self._stage_events, 1, None)
            events = max(events, self._stage_events)
            renewals = min(_RENEWALS, int(events / self._stage_events)) if confined else 1
            yield from self._record(simulator, events, renewals, self._tally)
        self.resolution = (self._gap if self._outgrown else LANES) / events

    def short_runs(self, duration: float, readings: int) -> Iterator[float]:
        """Give every chain the same weight, 1, whatever its rate of events."""
        batch = self._group.batch(self._random_times(0, duration, readings))
        yield from self._group.follow(batch)
        states = sampled_states(batch)
        self._keep(states, np.full(len(states), 1 / readings), self._tally, _EXPECTED_ROUNDS)

    def _record(
        self, simulator: Simulator, events: float, min_pieces: int, tally: Tally | None
    ) -> Iterator[float]:
        group, pieces = self._group, max(min_pieces, math.ceil(events / _EVENTS_PER_PIECE))
        jumps = LANES * math.ceil(events / pieces / LANES)
        duration = events / LANES / self._rate
        if self._period is not None:
            duration = math.ceil(duration / self._period) * self._period
        for start, stop in pairwise(np.linspace(0, duration, pieces + 1)):
            if not self._outgrown:
                visits = simulator.count_visits(group.batch(np.empty(0)), jumps, group.rng)
                self._keep(visits.states, visits.times, tally, pieces)
                self._outgrown = visits.outgrown
            if self._outgrown:  # perhaps only just now
                readings = math.ceil(jumps / LANES / self._gap)
                times = np.append(self._random_times(start, stop, readings), stop)
                batch = group.batch(times, start)
                yield from group.follow(batch)
                states = sampled_states(batch, readings)
                self._keep(states, np.full(len(states), (stop - start) / readings), tally, pieces)
            yield 0.0 if tally is None else events / pieces

    def _keep(
        self, states: np.ndarray, times: np.ndarray, tally: Tally | None, pieces: int
    ) -> None:
        if not len(times):
            return
        if self._group.restarts is not None:
            self._group.restarts = states[self._resample(times, _RESTARTS)]
        if tally is not None:
            room = math.ceil(_JOINT_NUMBERS / self._size / pieces) if self._size > 1 else 1
            kept = np.arange(len(times)) if len(times) <= room else self._resample(times, room)
            tally.add(states, times, kept)

    def _random_times(self, start: float, stop: float, count: int) -> np.ndarray:
        """One time in each of `count` equal stretches, so that none keeps step with a period."""
        return start + (np.arange(count) + self._group.rng.random(count)) * ((stop - start) / count)

    def _resample(self, weights: np.ndarray, count: int) -> np.ndarray:
        """Indices in proportion to `weights`."""
        cumulative = np.cumsum(weights)
        levels = self._random_times(0, cumulative[-1], count)
        return np.minimum(np.searchsorted(cumulative, levels, side="right"), len(weights) - 1)


def _histogram(
    process: Process, tallies: list[Tally], min_error: float, min_shifts: np.ndarray
) -> Distribution:
    """The law from the groups' tallies, with errors from their spread.

    No spread shows what every group missed. So the error is at least `min_error` in total
    variation, and `min_shifts` molecules in the means.
    """
    marginals: list[Distribution] = []
    for index, name in enumerate(process.species):
        first, times = _aligned([tally.marginals[index] for tally in tallies])
        law = Counts(process.model, "ssa", first, times.sum(axis=0) / times.sum(), name)
        laws = times.sum(axis=2) / times.sum(axis=(1, 2))[:, None]
        record_sampling(law, laws, laws @ np.arange(laws.shape[1]) / process.omega)
        shift = min_shifts[index] / process.omega
        law.set_errors(max(law.sampling_error, min_error), max(law.standard_error(), shift))
        marginals.append(law)
    if len(marginals) == 1:
        return marginals[0]
    return Histogram(marginals, _cloud(process, tallies))


def _cloud(process: Process, tallies: list[Tally]) -> Cloud:
    """The samples in two halves of equal length, from different groups, as `Histogram` needs."""
    halves = tallies[: GROUPS // 2], tallies[GROUPS // 2 :]
    lengths = [sum(len(part) for tally in half for part in tally.times) for half in halves]
    states, times = [], []
    for half, length in zip(halves, lengths, strict=True):
        padding = max(lengths) - length  # copies of one state, with no weight
        states += [part for tally in half for part in tally.states]
        states.append(np.repeat(states[0][:1], padding, axis=0))
        times += [*(part for tally in half for part in tally.times), np.zeros(padding)]
    rows, weights = np.vstack(states), np.concatenate(times)
    return Cloud(rows[:, :-1] / process.omega, rows[:, -1], weights / weights.sum())


def _aligned(tables: list[tuple[int, np.ndarray]]) -> tuple[int, np.ndarray]:
    """Tables that start at different counts, stacked on one range of counts, and its start."""
    low = min(first for first, _ in tables)
    shape = max(first + len(table) for first, table in tables) - low, tables[0][1].shape[1]
    _require_room(math.prod(shape))
    stacked = np.zeros((len(tables), *shape))
    for layer, (first, table) in zip(stacked, tables, strict=True):
        layer[first - low :][: len(table)] = table
    return low, stacked


def _require_room(size: int) -> None:
    require(
        "states", GROUPS * size, "The histograms have too many states", "Use sw.lna.stationary."
    )
