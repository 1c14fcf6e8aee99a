"""The `Simulator`, which calls the kernels on one thread, and acts on why they return."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from switchlib._numerics.compiling import Record
from switchlib.ssa._kernels import alias, direct, rssa
from switchlib.ssa._kernels.batch import Batch, Status, new_cursor
from switchlib.ssa._kernels.random import WORDS, new_generators
from switchlib.ssa._kernels.reaction_table import ReactionTable

#: Events in one call of a kernel, which then takes a tenth of a second or so.
EVENTS_PER_CALL = 1 << 22
#: A call has fewer if one event can have more than this many rates and instructions worked out.
_USUAL_WORK = 16
#: The largest volume of a tabled state in `count_visits`, for one, two and more species.
VISIT_VOLUMES = (8e5, 8e5, 8e4)
#: The same for a path. It waits for each look-up, so it needs a table that fits a nearer cache.
_PATH_VOLUMES = (4e5, 2e4, 5e3)
#: A row takes time in the square of its columns to fill, so wider models do without a table.
_MAX_ALIAS_COLUMNS = 64
#: With more reactions than this, RSSA beats the direct method in a crowded state.
_MANY_REACTIONS = 32
#: A state is crowded if its mean count is above this.
_CROWDED = 10
#: A table starts with this many columns in all its rows.
_FIRST_TABLE = 1 << 13
#: When it is full, it is replaced by an empty one that is this many times larger.
_TABLE_GROWTH = 8
#: The largest takes about 100 MB.
_MAX_TABLE = 1 << 22

#: A kernel that has been given its model, and still takes a batch, a cursor and a budget of steps.
_Kernel = Callable[[Batch, Record, int], Status]


class LeftRangeError(ValueError):
    """A run left the allowed range, and had nowhere to restart."""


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

    def __init__(
        self, reactions: ReactionTable, volumes: tuple[float, ...] = _PATH_VOLUMES
    ) -> None:
        self._reactions = reactions
        self._system = reactions.system()
        self._jumps = reactions.direct_jumps()
        self.steps_per_call = EVENTS_PER_CALL * _USUAL_WORK // max(reactions.work, _USUAL_WORK)

        process = reactions.process
        species = len(process.species)
        channels = process.targets.shape[1]  # the most in any one environment
        depth = max(1, (channels - 1).bit_length())
        volume = volumes[min(species, len(volumes)) - 1]
        self._can_table = (
            reactions.switching
            and not process.time_dependent
            and 2**depth <= _MAX_ALIAS_COLUMNS
            and alias.SPREAD**species <= volume
        )
        self._new_table = partial(alias.new_table, species, depth, volume)
        self._table = self._new_table(columns=_FIRST_TABLE)

    def paths(self, batch: Batch, mean_count: float | None = None) -> Iterator[Record]:
        """Fill in a batch's output. Yields the kernel's cursor at each pause.

        The choice of kernel depends on the `mean_count` at the start. If the batch is one thread's
        share of the runs, give that of all the runs, so that the threads cannot change the choice.
        """
        if mean_count is None:
            mean_count = batch.states[:, :-1].mean()
        for kernel in self._kernels(mean_count):
            if (batch.runs["output"] == len(batch.times)).all():
                return
            cursor = new_cursor()
            while cursor["run"] < len(batch.runs):
                status = kernel(batch, cursor, self.steps_per_call)
                self._handle(status)
                if status == Status.PAUSED:
                    yield cursor

    def _kernels(self, mean_count: float) -> Iterator[_Kernel]:
        """The kernels that suit this model, the fastest first."""
        system = self._system
        if self._can_table:
            yield self._alias_paths
        rssa_is_faster = len(system.reactions) > _MANY_REACTIONS and mean_count > _CROWDED
        if self._jumps is not None and not rssa_is_faster:
            time_dependent = system.time_dependent if len(system.time_dependent) else None
            yield partial(direct.direct_paths, system, self._jumps, time_dependent)
        yield partial(rssa.rssa_paths, system)

    def _alias_paths(self, batch: Batch, cursor: Record, budget: int) -> Status:
        # The table is looked up at each call, since a full one is replaced.
        return alias.alias_paths(self._system, self._table, batch, cursor, budget)

    def has_room_for(self, counts: np.ndarray) -> bool:
        """Whether a table would hold the states around these `counts`, with a margin."""
        if not self._can_table:
            return False
        volumes = (counts + float(alias.SPREAD)).prod(axis=1)
        return 2 * volumes.max() <= self._table.largest

    def count_visits(self, batch: Batch, jumps: int, rng: np.random.Generator) -> Visits:
        """Make `jumps` with a batch of `LANES` runs, or fewer if they outgrow the table."""
        lanes = alias.Lanes(
            places=np.zeros(alias.LANES, np.uint64),
            words=np.empty(WORDS, np.uint64),
            generators=new_generators(rng),
        )
        cursor = new_cursor()
        found = []  # a part from each table, since one may fill up on the way
        while True:
            table = self._table
            status = alias.alias_visits(self._system, table, batch, lanes, cursor, jumps)
            rows = np.flatnonzero(table.visits[: table.size[0]] > 0)
            found.append((table.states[rows], table.visits[rows], table.holding[rows]))
            table.visits[rows] = 0
            self._handle(status)
            if status != Status.FULL:
                break
        states, visits, holding = map(np.concatenate, zip(*found, strict=True))

        # The order of the rows depends on what else this object has done, and must not affect the
        # result. So the states are sorted, which also joins the parts.
        shape = states.max(axis=0, initial=0) + 1
        keys = np.ravel_multi_index(tuple(states.T), shape)
        _, distinct, labels = np.unique(keys, return_index=True, return_inverse=True)
        times = np.bincount(labels, weights=visits) * holding[distinct]
        return Visits(states[distinct], times, outgrown=status == Status.OUTGROWN)

    def take_firings(self) -> np.ndarray:
        """How often each reaction has fired since the last call."""
        if self._can_table:
            alias.count_firings(self._system, self._table)
        # These are sums over the table's rows, whose order would show in the last digits.
        firings = self._system.reactions["firings"].round(3)
        self._system.reactions["firings"] = 0
        return firings

    def _handle(self, status: Status) -> None:
        """Raise the error for which a kernel stopped, or give it a larger table."""
        if status == Status.INVALID:
            raise self._reactions.bad_rate(self._system)
        if status == Status.LEFT:
            raise LeftRangeError("A path has left the range that it was confined to.")
        if status == Status.FULL:
            alias.count_firings(self._system, self._table)
            columns = min(_TABLE_GROWTH * len(self._table.columns), _MAX_TABLE)
            self._table = self._new_table(columns=columns)


class SimulatorPool:
    """Lends simulators to jobs, so that each thread fills one table, however many jobs it does."""

    def __init__(
        self, reactions: ReactionTable, volumes: tuple[float, ...] = _PATH_VOLUMES
    ) -> None:
        self._new_simulator = partial(Simulator, reactions, volumes)
        self._idle: list[Simulator] = []

    @contextmanager
    def borrow(self) -> Iterator[Simulator]:
        try:  # another thread could take the last one between a test and the pop
            simulator = self._idle.pop()
        except IndexError:
            simulator = self._new_simulator()
        yield simulator
        self._idle.append(simulator)
