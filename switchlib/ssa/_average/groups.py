"""Chains in groups that share nothing, neither random numbers nor states to restart from.

The spread between the groups therefore measures the error, as in the method of independent
replications. A group is also the piece of work that a thread takes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from switchlib.ssa._average.reachability import ReachabilitySearch
from switchlib.ssa._kernels.batch import Batch, new_batch
from switchlib.ssa._kernels.random import new_streams
from switchlib.ssa._kernels.reaction_table import ReactionTable
from switchlib.ssa._kernels.simulator import SimulatorPool

#: Enough for their spread to give a standard error to within about a quarter.
GROUPS = 8


@dataclass(frozen=True)
class ChainSetup:
    """What all the chains of one call share."""

    reactions: ReactionTable
    simulators: SimulatorPool
    search: ReachabilitySearch
    period: float | None
    confined: bool  # whether they must stay within a range
    budget: float  # events that a burn-in may take
    rng: np.random.Generator
    threads: int | None


class Group:
    """Some chains, with their own random numbers and states to restart from."""

    def __init__(self, setup: ChainSetup, states: np.ndarray, rng: np.random.Generator) -> None:
        self._simulators = setup.simulators
        self.rng = rng
        self.states = states.copy()
        self.streams = new_streams(rng, len(states))
        self.firings = np.zeros(len(setup.reactions.channels))  # in the last batch followed
        self.steps = 0  # in that batch, up to its last pause
        self.restarts = None
        # A periodic chain would need a state from the same phase, so it has nowhere to restart.
        if setup.confined and setup.period is None:
            self.restarts = states.copy()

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


def sampled_states(batch: Batch, outputs: int | None = None) -> np.ndarray:
    """The first `outputs` of each run in a batch, or all of them, as one state in each row."""
    states = np.dstack([batch.counts[:, :outputs], batch.environments[:, :outputs]])
    return states.reshape(-1, states.shape[2])
