"""The inner loops of the simulation, and the `Simulator` that calls them on one thread.

There are three exact ways to draw the events of a run. Each does what it can, and leaves the run to
the next.

1. `alias` looks up the jumps of states that a path meets again and again, at constant rates.
2. `direct` works out all the rates of a small mass-action model at once.
3. `rssa` takes any model, by rejection. Read it to see how a time-dependent rate is handled.

No model needs compiling, since `system` lays its rates out as data.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from switchlib._numerics.compiling import Record
from switchlib.ssa._kernels import alias, direct, rssa
from switchlib.ssa._kernels.system import CURSOR, RUN, Batch, ReactionTable, Status

#: Events in one call of a kernel, which then takes a tenth of a second or so. There are fewer if
#: one of them can have more than so many rates and instructions worked out again.
EVENTS_PER_CALL, _USUAL_WORK = 1 << 22, 16
#: The largest volume of a tabled state, for one, two and more species. A path waits for each
#: look-up, so it needs a table that fits a nearer cache than `count_visits` does.
PATH_VOLUMES, VISIT_VOLUMES = (4e5, 2e4, 5e3), (8e5, 8e5, 8e4)
#: A row takes time in the square of its columns to fill, so wider models do without a table.
_MAX_ALIAS_COLUMNS = 64
#: With more reactions than this, RSSA beats the direct method if the mean count is above that.
_MANY_REACTIONS, _CROWDED = 32, 10
#: A table starts with this many columns in all its rows, and is replaced by a larger one when full.
#: The largest takes about 100 MB.
_FIRST_TABLE, _TABLE_GROWTH, _MAX_TABLE = 1 << 13, 8, 1 << 22


class LeftRangeError(ValueError):
    """A run left the allowed range, and had nowhere to restart."""


def new_streams(rng: np.random.Generator, count: int) -> np.ndarray:
    """Independent SFC64 states. The counter gives each a period of at least 2**64."""
    states = np.ones((count, 4), np.uint64)
    states[:, :3] = rng.integers(0, 2**64, (count, 3), np.uint64)
    return states


def new_batch(
    states: np.ndarray,
    streams: np.ndarray,
    times: np.ndarray,
    *,
    start: float = 0.0,
    restarts: np.ndarray | None = None,
    output: tuple[np.ndarray, np.ndarray] | None = None,
    switches: tuple[np.ndarray, np.ndarray] | None = None,
) -> Batch:
    """Runs from `states` at the time `start`. The kernels update `states` and `streams` in place.

    `output` is where the counts and environments go, and `switches` are the times and targets of an
    imposed environment.
    """
    runs, shape = np.zeros(len(states), RUN), (len(states), len(times))
    runs["time"] = start
    counts, environments = output or (
        np.empty((*shape, states.shape[1] - 1), np.int64),
        np.empty(shape, np.int64),
    )
    switch_times, switch_targets = switches or (np.empty(0), np.empty(0, np.int64))
    return Batch(
        runs=runs,
        streams=streams,
        states=states,
        times=times,
        counts=counts,
        environments=environments,
        restarts=states[:0] if restarts is None else restarts,
        exits=np.zeros(len(states), np.int64),
        switch_times=np.append(switch_times, np.inf),
        switch_targets=np.append(switch_targets, 0),
    )


class Visits(NamedTuple):
    """The result of `Simulator.count_visits`."""

    states: np.ndarray  # in sorted order
    times: np.ndarray  # the mean time that all the visits to each would take
    outgrown: bool  # whether the runs stopped early, at a state too large for the table


class Simulator:
    """Takes batches of runs through their times, each by the fastest kernel that can.

    Which kernel a run uses depends on its batch's starts and its own states, and never on what
    else the simulator has done. So paths do not depend on how runs are shared between threads.
    """

    def __init__(self, reactions: ReactionTable, volumes: tuple[float, ...] = PATH_VOLUMES) -> None:
        self._reactions, self._system = reactions, reactions.system()
        self._jumps, process = reactions.direct_jumps(), reactions.process
        self._depth = max(1, (process.targets.shape[1] - 1).bit_length())
        self._volume = volumes[min(len(process.species), len(volumes)) - 1]
        self._can_table = (
            reactions.switching
            and not process.time_dependent
            and 1 << self._depth <= _MAX_ALIAS_COLUMNS
            and alias.SPREAD ** len(process.species) <= self._volume
        )
        self._table = self._new_table(_FIRST_TABLE)
        self.steps_per_call = EVENTS_PER_CALL * _USUAL_WORK // max(reactions.work, _USUAL_WORK)

    def paths(self, batch: Batch, mean_count: float = 0.0) -> Iterator[Record]:
        """Fill in a batch's output. Yields the kernel's cursor at each pause.

        Where the threads decide the batches, give the `mean_count` at the start of them all.
        """
        for kernel in self._kernels(mean_count or batch.states[:, :-1].mean()):
            if (batch.runs["output"] == len(batch.times)).all():
                return
            cursor = np.zeros(1, CURSOR)[0]
            while cursor["run"] < len(batch.runs):
                if self._handle(kernel(batch, cursor, self.steps_per_call)) == Status.PAUSED:
                    yield cursor

    def _kernels(self, mean_count: float) -> Iterator[Callable[..., Status]]:
        system = self._system
        if self._can_table:
            yield lambda *rest: alias.alias_paths(system, self._table, *rest)
        crowded = len(system.reactions) > _MANY_REACTIONS and mean_count > _CROWDED
        if self._jumps is not None and not crowded:
            time_dependent = system.time_dependent if len(system.time_dependent) else None
            yield lambda *rest: direct.direct_paths(system, self._jumps, time_dependent, *rest)
        yield lambda *rest: rssa.rssa_paths(system, *rest)

    def has_room_for(self, counts: np.ndarray) -> bool:
        """Whether a table would hold the states around these `counts`, with a margin."""
        return (
            self._can_table
            and 2 * (counts + float(alias.SPREAD)).prod(axis=1).max() <= self._volume
        )

    def count_visits(self, batch: Batch, jumps: int, rng: np.random.Generator) -> Visits:
        """Make `jumps` with a batch of `LANES` runs, or fewer if they outgrow the table."""
        lanes = alias.Lanes(
            places=np.zeros(alias.LANES, np.uint64),
            words=np.empty(alias.WORDS, np.uint64),
            generators=new_streams(rng, alias.GENERATORS).T.ravel(),
        )
        cursor, status, found = np.zeros(1, CURSOR)[0], Status.FULL, []
        while status == Status.FULL:
            table = self._table
            status = alias.alias_visits(self._system, table, batch, lanes, cursor, jumps)
            rows = np.flatnonzero(table.visits[: table.size[0]] > 0)
            found.append((table.states[rows], table.visits[rows], table.holding[rows]))
            table.visits[rows] = 0
            self._handle(status)
        states, visits, holding = map(np.concatenate, zip(*found, strict=True))
        # The order of the rows depends on what else this object has done, so it must not show.
        keys = np.ravel_multi_index(tuple(states.T), states.max(axis=0, initial=0) + 1)
        _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
        times = np.bincount(labels, visits) * holding[first]
        return Visits(states[first], times, status == Status.OUTGROWN)

    def take_firings(self) -> np.ndarray:
        """How often each reaction has fired since the last call."""
        if self._can_table:
            alias.count_firings(self._system, self._table)
        firings = self._system.reactions["firings"].round(3)  # nor may the order of a sum show
        self._system.reactions["firings"] = 0
        return firings

    def _handle(self, status: Status) -> Status:
        if status == Status.INVALID:
            raise self._reactions.bad_rate(self._system)
        if status == Status.LEFT:
            raise LeftRangeError("A path has left the range that it was confined to.")
        if status == Status.FULL:
            alias.count_firings(self._system, self._table)
            self._table = self._new_table(min(_TABLE_GROWTH * len(self._table.columns), _MAX_TABLE))
        return status

    def _new_table(self, columns: int) -> alias.AliasTable:
        rows = columns >> self._depth
        return alias.AliasTable(
            depth=self._depth,
            largest=self._volume,
            size=np.ones(1, np.int64),
            buckets=np.zeros(2 * rows, np.int32),
            states=np.empty((rows, self._system.species + 1), np.int64),
            holding=np.empty(rows),
            visits=np.full(rows, -1),
            columns=np.empty(columns, alias.COLUMN),
            weights=np.empty(1 << self._depth),
            targets=np.empty(1 << self._depth, np.uint32),
        )


class SimulatorPool:
    """Lends simulators to jobs, so that each thread fills one table, however many jobs it does."""

    def __init__(self, reactions: ReactionTable, volumes: tuple[float, ...] = PATH_VOLUMES) -> None:
        self._reactions, self._volumes = reactions, volumes
        self._idle: list[Simulator] = []

    @contextmanager
    def borrow(self) -> Iterator[Simulator]:
        try:
            simulator = self._idle.pop()
        except IndexError:
            simulator = Simulator(self._reactions, self._volumes)
        yield simulator
        self._idle.append(simulator)
