"""The runs that a kernel is given, its place among them, and its reasons for returning.

A kernel returns to Python several times a second, and may hand a run on to another kernel. So all
that is needed to continue a run is kept here, in arrays that the kernels update in place.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from switchlib._numerics.compiling import Record, fields, inline
from switchlib.ssa._kernels.random import load, store, uniform


class Status(IntEnum):
    """Why a kernel returned."""

    FINE = 0
    PAUSED = 1  # its budget is spent
    INVALID = 2  # a rate is negative or not finite
    LEFT = 3  # a count left its allowed range, and there is nowhere to restart
    FULL = 4  # the alias table has no free rows
    OUTGROWN = 5  # the state is too large for an alias table


#: How far one run has got.
#:
#: - `time` is that of its last event, or of the end of its last window.
#: - `wait` is the time from then to its next event, in units of the mean wait. It is 0 if that has
#:   not been drawn yet.
#: - `output` is the index of the next time to report.
RUN = fields(f8="time wait", i8="output")
#: Where a kernel is in a batch.
#:
#: - `run` is the index of the current run, and `events` counts its steps so far.
#: - `begun` says whether the kernel has set itself up for that run's state.
#: - `switch` is the index of the run's next imposed switch.
#: - `width` and `horizon` are the length and the end of the *window*, which is the stretch of time
#:   over which the bounds on the rates hold.
#: - `credit` is used up by wasted candidates. When it runs out, the bounds are made closer.
#: - `rate` is the total rate in `direct`, and `words` counts the random ones drawn in `alias`.
CURSOR = fields(f8="rate width horizon credit", i8="run events words begun switch")
#: An imposed environment: the times at which it switches, and the indices to which it does.
Switches = tuple[np.ndarray, np.ndarray]
NO_SWITCHES: Switches = np.empty(0), np.empty(0, np.int64)


class Batch(NamedTuple):
    """Independent runs on their way through the same output times."""

    runs: np.ndarray  # records of the type `RUN`
    streams: np.ndarray  # each run's random numbers
    states: np.ndarray  # by (run, register), as they were when a kernel last left the run
    times: np.ndarray
    counts: np.ndarray  # the output, by (run, time, species)
    environments: np.ndarray  # the output, by (run, time)
    restarts: np.ndarray  # a run that leaves the allowed range goes on from one of these states
    exits: np.ndarray  # how often each run has done so
    switch_times: np.ndarray  # when the environment is imposed, ending with infinity
    switch_targets: np.ndarray


def new_batch(
    states: np.ndarray,
    streams: np.ndarray,
    times: np.ndarray,
    *,
    start: float = 0.0,
    restarts: np.ndarray | None = None,
    output: tuple[np.ndarray, np.ndarray] | None = None,
    switches: Switches = NO_SWITCHES,
) -> Batch:
    """Runs from `states` at the time `start`. The kernels update `states` and `streams` in place.

    `output` is where the counts and the environments go, if not into new arrays.
    """
    runs = np.zeros(len(states), RUN)
    runs["time"] = start
    if output is None:
        species = states.shape[1] - 1
        counts = np.empty((len(runs), len(times), species), np.int64)
        environments = np.empty((len(runs), len(times)), np.int64)
    else:
        counts, environments = output
    if restarts is None:
        restarts = states[:0]
    switch_times, switch_targets = switches
    return Batch(
        runs=runs,
        streams=streams,
        states=states,
        times=times,
        counts=counts,
        environments=environments,
        restarts=restarts,
        exits=np.zeros(len(runs), np.int64),
        switch_times=np.append(switch_times, np.inf),
        switch_targets=np.append(switch_targets, 0),
    )


def new_cursor() -> Record:
    return np.zeros(1, CURSOR)[0]


@inline
def next_run(cursor: Record) -> None:
    cursor.run += 1
    cursor.events = 0
    cursor.begun = False
    cursor.switch = 0


@inline
def record_until(batch: Batch, index: int, state: np.ndarray, t: float) -> None:
    """Give `state` as a run's output at all its times before `t`."""
    run = batch.runs[index]
    species = batch.counts.shape[2]
    while run.output < len(batch.times) and batch.times[run.output] < t:
        for i in range(species):
            batch.counts[index, run.output, i] = state[i]
        batch.environments[index, run.output] = state[species]
        run.output += 1


@inline
def restart(batch: Batch, index: int) -> None:
    """Move a run that has left the allowed range to a random one of the `restarts`."""
    share, stream = uniform(load(batch.streams[index]))
    store(batch.streams[index], stream)
    chosen = int(share * len(batch.restarts))
    for i in range(batch.states.shape[1]):
        batch.states[index, i] = batch.restarts[chosen, i]
    batch.exits[index] += 1
