"""Independent chains, and the convergence diagnostics that they must pass to count as stationary.

The chains run in real time, through the doubling stages of `markov.burn_in`. A stage passes if

1. no chain entered a smaller closed set, and those that share one pass split R-hat;
2. the reachability search finds no step from them that is never undone; and
3. every reaction that can fire has fired often, unless it is too weak to change the law.

The last two are our own. The chains are in `GROUPS` that share nothing, so the spread between
groups measures the error, as in the method of independent replications.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from switchlib._numerics.constants import GOLDEN, TINY
from switchlib._numerics.mixing import SNAPSHOTS, NotMixedError, Stage, burn_in, passes_split_r_hat
from switchlib._numerics.progress import Progress
from switchlib._numerics.threads import run_jobs
from switchlib.ssa._average.reachability import FREE, IntegerSpan, ReachabilitySearch, is_absorbing
from switchlib.ssa._kernels.simulator import SimulatorPool, new_batch, new_streams
from switchlib.ssa._kernels.system import Batch, ReactionTable

#: Enough for their spread to give a standard error to within about a quarter.
GROUPS = 8
#: A reaction that fires less often than this in a stage, over all chains, is rare.
_OFTEN = 32
#: Rare jumps may be missed if they add this share to the noise, or fire this often in a stage.
_TOO_WEAK = 0.01
#: Walks that look for a way out of the chains' closed sets: in all, and at least for each.
_EXIT_WALKS, _EXIT_WALKS_PER_SET = 2 * GROUPS, 4
#: A stage with fewer events than this is over before threads could be started.
_WORTH_THREADS = 1e5
#: A mean that grows by this factor in each of the last stages is probably growing for ever.
_GROWING = 1.25
#: In this many last stages, a chain that is this many standard deviations out is in another mode.
#: Before them it may only have been on its way in from its start.
_RECENT_STAGES, _APART = 3, 3
_NOT_MIXED_ADVICE = "Raise events, pick a mode with within=, or use sw.master.stationary."
_GIVE_A_START = "so there is no unique stationary law. Give the amounts to start from, with x0=."


@dataclass(frozen=True)
class ChainSetup:
    """What all the chains of one call share."""

    reactions: ReactionTable
    simulators: SimulatorPool
    search: ReachabilitySearch
    period: float | None
    confined: bool
    budget: float  # events that a burn-in may take
    rng: np.random.Generator
    threads: int | None


class Group:
    """Some chains, with their own random numbers and states to restart from."""

    def __init__(self, setup: ChainSetup, states: np.ndarray, rng: np.random.Generator) -> None:
        self._simulators, self.rng = setup.simulators, rng
        self.firings = np.zeros(len(setup.reactions.channels))  # in the last batch followed
        self.steps = 0  # in that batch, up to its last pause
        self.states, self.streams = states.copy(), new_streams(rng, len(states))
        # A periodic chain would need a state from the same phase, so it has nowhere to restart.
        self.restarts = states.copy() if setup.confined and setup.period is None else None

    def batch(self, times: np.ndarray, start: float = 0.0) -> Batch:
        """The chains as runs from the time `start`, which leaves them at the last of `times`."""
        return new_batch(self.states, self.streams, times, start=start, restarts=self.restarts)

    def follow(self, batch: Batch) -> Iterator[float]:
        """Run a batch as a job, which yields no progress, and counts its `steps` at each pause."""
        with self._simulators.borrow() as simulator:
            self.steps = 0
            for _ in simulator.paths(batch):
                self.steps += simulator.steps_per_call
                yield 0.0
            self.firings = simulator.take_firings()


class Chains:
    """Chains from `starts`, which are dealt out to the groups in turn.

    If they are `exploring`, their purpose is to find where the process ends, and not how likely
    each end is. They then take any way out of their closed set that the search finds.

    Attributes
    ----------
    length, events
        The duration of the last stage of the burn-in, and its events over all chains.
    seen
        The counts in its snapshots, by (snapshot, species).
    spent
        The events of all its stages.
    possible
        Which reactions can still fire.
    exits
        How often a chain has left the allowed range.
    """

    def __init__(self, setup: ChainSetup, starts: np.ndarray, exploring: bool) -> None:
        self.setup, self._exploring = setup, exploring
        self._process = setup.reactions.process
        rngs = setup.rng.spawn(GROUPS)
        self.groups = [Group(setup, starts[i::GROUPS], rngs[i]) for i in range(GROUPS)]
        self.length = self.events = self.spent = 0.0
        self.possible = np.zeros(len(setup.reactions.channels), bool)
        self._all_firings = np.zeros(len(self.possible))
        self.exits = 0
        self._means: list[np.ndarray] = []  # of each stage, by (chain, species)
        self.seen = starts[:, :-1]

    @property
    def states(self) -> np.ndarray:
        return np.vstack([group.states for group in self.groups])

    def closed_sets(self) -> np.ndarray:
        """The distinct closed sets of the chains."""
        return np.unique(self.setup.search.closed_sets(self.states), axis=0)

    def burn_in(self, length: float | None = None) -> None:
        """Run until a stage passes, or raise `NotMixedError`. The first stage lasts `length`."""
        length = length or self.setup.period or self._shortest_wait() * SNAPSHOTS
        with Progress("burning in") as progress:
            burn_in(
                lambda t: self._stage(t, progress), length, self.setup.budget, _NOT_MIXED_ADVICE
            )

    def require_one_law(self) -> None:
        """Refuse, for want of x0, a process with several closed classes.

        Chains of different parity would seem to mix, so that is looked for in the reactions.
        """
        reactions, closed_sets = self.setup.reactions, self.closed_sets()
        process, size = self._process, len(self._process.species)
        if len(closed_sets) > 1:
            states = self.states
            _, firsts = np.unique(self.setup.search.closed_sets(states), axis=0, return_index=True)
            pair = states[firsts[:2]]
            first, second = (process.describe(state[:-1], state[-1]) for state in pair)
            raise ValueError(f"No path joins {first} and {second}, {_GIVE_A_START}")
        units = np.eye(closed_sets.shape[1], dtype=int)
        environments = size + np.flatnonzero(closed_sets[0, size:])
        steps = [
            *units[:size][closed_sets[0, :size] == FREE],
            *(units[environments] - units[environments[0]]),
        ]
        span = IntegerSpan(reactions.jumps()[self.possible])
        if not all(step in span for step in steps):
            raise ValueError(f"The reactions conserve a parity or a total, {_GIVE_A_START}")

    def unseen(self, duration: float) -> tuple[float, np.ndarray]:
        """What one missed excursion would change in a histogram of this `duration`.

        Chains may have lingered in a minor mode until just before they mixed, and never go back
        while they are recorded. Returns its share of the time, and the shift of each mean count.
        """
        share, shifts = 0.0, np.zeros(len(self._process.species))
        mean = self._means[-1].mean(axis=0)
        for age, means in enumerate(reversed(self._means[-_RECENT_STAGES:])):
            weight, distances = self.length / 2**age / duration, abs(means - mean).max(axis=0)
            shifts = np.fmax(shifts, weight * distances)
            apart = np.minimum(distances / (_APART * self.seen.std(axis=0) + 1), 1).max()
            share = max(share, weight * apart)
        return share, shifts

    def _shortest_wait(self) -> float:
        states = np.unique(self.states, axis=0)
        rates = self._process.propensities(states[:, :-1].T)[0]
        return 1 / (rates[np.arange(len(states)), states[:, -1]].sum(axis=1).max() or 1)

    def _stage(self, length: float, progress: Progress) -> Stage:
        before = self.setup.search.closed_sets(self.states)
        counts, environments, firings = self._run(length, progress)
        closed_sets = self.setup.search.closed_sets(self.states)
        labels = np.unique(closed_sets, axis=0, return_inverse=True)[1].ravel()
        stage = Stage(self._residuals(counts, environments, labels), 0 * environments, self.events)
        if (closed_sets != before).any():
            objection = "some are still being absorbed, or losing a species for good"
        elif not passes_split_r_hat(stage.snapshots, stage.environments):
            objection = self._disagreement(stage.snapshots, firings)
        else:
            spread = stage.snapshots.std(axis=(0, 1))
            objection = self._irreversible_step(closed_sets, labels, counts)
            objection = objection or self._rare_jump(firings, environments, spread)
        return stage._replace(objection=objection)

    def _run(self, length: float, progress: Progress) -> tuple[np.ndarray, ...]:
        """Snapshots of the counts and environments by chain, and each reaction's firings."""
        times = np.linspace(0, length, SNAPSHOTS + 1)[1:]
        batches = [group.batch(times) for group in self.groups]

        def job(group: Group, batch: Batch) -> Iterator[float]:
            for _ in group.follow(batch):
                if group.steps > self.setup.budget / 2:
                    raise NotMixedError(
                        "The chains have not mixed: some have far more events than before. The "
                        "population may be exploding, or growing without bound. "
                        + _NOT_MIXED_ADVICE
                    )
                yield 0.0

        threads = self.setup.threads if self.events > _WORTH_THREADS else 1
        run_jobs(map(job, self.groups, batches), progress, threads)
        for group, batch in zip(self.groups, batches, strict=True):
            self.exits += batch.exits.sum()
            if group.restarts is not None:
                group.restarts = sampled_states(batch)
        counts = np.vstack([batch.counts for batch in batches])
        firings = np.sum([group.firings for group in self.groups], axis=0)
        steps = sum(group.steps for group in self.groups)
        self.length, self.events = length, max(firings.sum().round(), steps)
        self.spent += self.events
        self._all_firings += firings
        self._means.append(counts.mean(axis=1))
        self.seen = counts.reshape(-1, counts.shape[2])
        return counts, np.vstack([batch.environments for batch in batches]), firings

    def _residuals(
        self, counts: np.ndarray, environments: np.ndarray, labels: np.ndarray
    ) -> np.ndarray:
        """The counts and the environments' flags, less their mean in each closed set."""
        flags = environments[..., None] == np.arange(self._process.environment_count)
        points = np.concatenate([counts, flags], axis=2, dtype=float)
        means = np.zeros((labels.max() + 1, points.shape[2]))
        np.add.at(means, labels, points.mean(axis=1))
        points -= (means / np.bincount(labels)[:, None])[labels, None]
        if self.setup.period is not None:  # a swing that all share would hide their differences
            points -= points.mean(axis=0)
        return points

    def _disagreement(self, residuals: np.ndarray, firings: np.ndarray) -> str:
        """Why the chains still differ, as far as can be told."""
        species = self._process.species
        means = np.array([mean.mean(axis=0) for mean in self._means[-4:]])
        growing = (means[1:] > _GROWING * means[:-1]).all(axis=0)
        if len(means) > 1 and growing.any():
            return f"{species[np.argmax(growing)]} keeps growing, perhaps without bound"
        between = residuals.mean(axis=1).var(axis=0) / (residuals.var(axis=(0, 1)) + TINY)
        slowest = int(np.argmax(between))
        name = species[slowest] if slowest < len(species) else "the environment"
        return (
            f"after {firings.sum():.2g} events they still differ in {name}, which changes slowly "
            "or has several modes"
        )

    def _irreversible_step(
        self, closed_sets: np.ndarray, labels: np.ndarray, counts: np.ndarray
    ) -> str:
        """Search from each closed set, and object if a walk reaches a smaller one."""
        search, states, size = self.setup.search, self.states, counts.shape[2]
        count, objection = max(_EXIT_WALKS // (labels.max() + 1), _EXIT_WALKS_PER_SET), ""
        search.take_fired()
        for label in np.unique(labels[~is_absorbing(closed_sets, size)]):
            members = np.flatnonzero(labels == label)
            goals = search.random_goals(counts[members].max(axis=(0, 1)), count)
            ends = search.send(states[np.resize(members, count)], goals)
            exits = ends[(search.closed_sets(ends) != closed_sets[members[0]]).any(axis=1)]
            if len(exits):
                place = self._process.describe(exits[0, :-1], exits[0, -1])
                objection = f"they can reach {place} and never return, but that is too rare to see"
                states[members] = exits[np.arange(len(members)) % len(exits)]
        self.possible = search.take_fired()
        if objection and self._exploring:
            for group, moved in zip(self.groups, np.split(states, GROUPS), strict=True):
                group.states[:] = moved
        return objection

    def _expected(self, environments: np.ndarray) -> np.ndarray:
        """The firings of each reaction in the last stage, by its rates at the snapshots."""
        process, firings = self._process, defaultdict[str, float](float)
        times = np.arange(len(self.seen)) * GOLDEN % 1 * self.length
        for environment, channels in enumerate(process.network.channels):
            there = environments.ravel() == environment
            counts, when = self.seen[there].T.astype(float), times[there]
            rates = process.evaluate(process.network.propensities, counts, environment, when)
            for channel, rate in zip(channels, rates.sum(axis=1), strict=False):
                firings[channel.line] += rate * self.length / SNAPSHOTS
        return np.array([firings[channel.line] for channel in self.setup.reactions.channels])

    def _rare_jump(self, firings: np.ndarray, environments: np.ndarray, spread: np.ndarray) -> str:
        """Object to a rare reaction that would change the law.

        A jump further than the chains spread does so through its share of the noise, Σ rate·jump².
        One in a direction of its own does so unless they have been seen to return from there, in
        far less time than it takes to fire. Where any step may decide the outcome, both count.
        """
        jumps, often = self.setup.reactions.jumps(), firings >= _OFTEN
        if not (rare := self.possible & ~often).any():
            return ""
        usual = np.fmax(spread, abs(jumps[often]).max(axis=0, initial=1))
        span, expected = IntegerSpan(jumps[often]), self._expected(environments)
        far = rare & (abs(jumps) > usual).any(axis=1)
        aside = rare & np.array([jump not in span for jump in jumps])
        if self._exploring:
            squares, undone = jumps**2.0, IntegerSpan(jumps[self._all_firings >= 1])
            if (expected[far] @ squares[far] <= _TOO_WEAK * (firings @ squares + 1)).all():
                far &= expected == 0  # their rate is unknown
            if not span.has_gaps and expected[aside].sum() < _TOO_WEAK:
                aside &= np.array([jump not in undone for jump in jumps])
        if not (far | aside).any():
            return ""
        index = np.argmax(np.where(far | aside, expected, -1))
        return (
            f"{self.setup.reactions.channels[index].line!r} is too rare to sample, with "
            f"{firings[index]:.2g} firings in {firings.sum():.2g} events"
        )


def sampled_states(batch: Batch, outputs: int | None = None) -> np.ndarray:
    """The first `outputs` of each run in a batch, or all of them, as one state in each row."""
    states = np.dstack([batch.counts[:, :outputs], batch.environments[:, :outputs]])
    return states.reshape(-1, states.shape[2])
