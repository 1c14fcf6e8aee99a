"""The time that each group has spent in each state, and the law that the groups give together."""

from typing import NamedTuple

import numpy as np

from switchlib._limits import require
from switchlib.distribution import Distribution
from switchlib.distribution._distribution import record_sampling
from switchlib.distribution._joint import Cloud, Histogram
from switchlib.distribution._marginals import Counts
from switchlib.distribution._sampling import Replicates
from switchlib.model._process import Process
from switchlib.ssa._average.groups import GROUPS


class _Marginal(NamedTuple):
    """The time spent at each count of one species."""

    first: int  # the lowest count
    times: np.ndarray  # by (count − first, environment)


class Tally:
    """One group's time in each state: in full for each species, and a sample for the joint law."""

    def __init__(self, process: Process) -> None:
        self._environments = process.environment_count
        self.marginals: list[_Marginal] = []  # by species
        # The sample, in pieces.
        self.states: list[np.ndarray] = []
        self.times: list[np.ndarray] = []

    def add(self, states: np.ndarray, times: np.ndarray, kept: np.ndarray | None = None) -> None:
        """Add `times` spent in `states`.

        If some rows are given as `kept`, they stand for all in the joint law, in equal shares.
        """
        environments = states[:, -1]
        marginals = [self._marginal(counts, environments, times) for counts in states[:, :-1].T]
        for index, earlier in enumerate(self.marginals):
            first, both = _aligned([earlier, marginals[index]])
            marginals[index] = _Marginal(first, both.sum(axis=0))
        self.marginals = marginals
        if kept is not None:
            states = states[kept]
            times = np.full(len(kept), times.sum() / len(kept))
        self.states.append(states)
        self.times.append(times)

    def _marginal(
        self, counts: np.ndarray, environments: np.ndarray, times: np.ndarray
    ) -> _Marginal:
        first = int(counts.min())
        size = (int(counts.max()) - first + 1) * self._environments
        _require_room(size)
        cells = (counts - first) * self._environments + environments
        table = np.bincount(cells, weights=times, minlength=size)
        return _Marginal(first, table.reshape(-1, self._environments))


def law_of(
    process: Process, tallies: list[Tally], min_error: float, min_shifts: np.ndarray
) -> Distribution:
    """The law from the groups' tallies, with errors from their spread.

    No spread shows what every group missed. So the error is at least `min_error` in total
    variation, and `min_shifts` molecules in the means.
    """
    marginals: list[Distribution] = []
    for index, name in enumerate(process.species):
        # The times are by (group, count, environment).
        first, times = _aligned([tally.marginals[index] for tally in tallies])
        law = Counts(process.model, "ssa", first, times.sum(axis=0) / times.sum(), name)
        # Only the spread of the means matters, so they may be measured from the first count.
        sums = np.arange(times.shape[1]) @ times / process.omega
        min_shift = min_shifts[index] / process.omega
        record_sampling(law, Replicates(times, sums, min_error, min_shift))
        marginals.append(law)
    if len(marginals) == 1:
        return marginals[0]
    return Histogram(marginals, _cloud(process, tallies))


def _cloud(process: Process, tallies: list[Tally]) -> Cloud:
    """The samples in two halves of equal length, from different groups, as `Histogram` needs."""
    halves = tallies[: GROUPS // 2], tallies[GROUPS // 2 :]
    lengths = [sum(len(piece) for tally in half for piece in tally.times) for half in halves]
    states: list[np.ndarray] = []
    times: list[np.ndarray] = []
    for half, length in zip(halves, lengths, strict=True):
        for tally in half:
            states += tally.states
            times += tally.times
        # The shorter half is filled up with copies of the first state, which have no weight.
        padding = max(lengths) - length
        states.append(np.repeat(states[0][:1], padding, axis=0))
        times.append(np.zeros(padding))
    rows = np.vstack(states)
    weights = np.concatenate(times)
    concentrations = rows[:, :-1] / process.omega
    environments = rows[:, -1]
    return Cloud(concentrations, environments, weights / weights.sum())


def _aligned(marginals: list[_Marginal]) -> tuple[int, np.ndarray]:
    """The lowest count of all, and the times by (marginal, count − lowest, environment)."""
    lowest = min(marginal.first for marginal in marginals)
    stop = max(marginal.first + len(marginal.times) for marginal in marginals)
    environments = marginals[0].times.shape[1]
    _require_room((stop - lowest) * environments)
    stacked = np.zeros((len(marginals), stop - lowest, environments))
    for layer, (first, times) in zip(stacked, marginals, strict=True):
        start = first - lowest
        layer[start : start + len(times)] = times
    return lowest, stacked


def _require_room(size: int) -> None:
    require(
        "states", GROUPS * size, "The histograms have too many states", "Use sw.lna.stationary."
    )
