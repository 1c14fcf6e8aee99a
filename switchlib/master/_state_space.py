"""The jump process on a finite set of states (counts, environment), and its closed classes.

A closed class is a set of states in which the process can end: a communicating class that no jump
leaves. Truncated jumps are ignored, so a class may be closed only by the truncation.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from switchlib._numerics.constants import ROUNDING
from switchlib._numerics.markov import communicating_classes, reachable
from switchlib.distribution import Distribution
from switchlib.distribution._initial import InitialLaw
from switchlib.distribution._joint import Joint
from switchlib.distribution._marginals import Counts
from switchlib.model._process import Process

TOO_LARGE = "Lower omega, or use sw.lna.stationary or sw.ssa.simulate, which need no states."

# A jump that leaves the state space has one of these in place of its target's index.
INVALID = -1  # into a state with an impossible rate
OUTSIDE = -2  # out of the range that the caller asked for
TRUNCATED = -3  # to a state that the truncation left out


class Exits(NamedTuple):
    """Jumps that leave a state space: the state that each leaves, its channel and its rate."""

    states: np.ndarray
    channels: np.ndarray
    rates: np.ndarray


@dataclass(frozen=True)
class StateSpace:
    """States in order of their counts, with the rate and the target of every jump."""

    process: Process
    #: The jumps by (environment, channel, species). Species that play no part never change.
    stoichiometry: np.ndarray
    #: The species whose counts fix all the others.
    axes: np.ndarray
    #: Counts by (species, point).
    points: np.ndarray
    #: Each state, as point × number of environments + environment.
    states: np.ndarray
    #: By (state, channel).
    rates: np.ndarray
    #: By (state, channel): the index of a state, or `INVALID`, `OUTSIDE` or `TRUNCATED`.
    targets: np.ndarray

    def __len__(self) -> int:
        return len(self.states)

    def counts(self, chosen: np.ndarray | slice | int = slice(None)) -> np.ndarray:
        """The counts by (species, state), of all states or of the `chosen`."""
        return self.points[:, self.states[chosen] // self.process.environment_count]

    def environment(self, chosen: np.ndarray | slice | int = slice(None)) -> np.ndarray:
        return self.states[chosen] % self.process.environment_count

    def describe(self, state: int) -> str:
        return self.process.describe(self.counts(state), int(self.environment(state)))

    def find(self, counts: np.ndarray, environments: np.ndarray) -> np.ndarray:
        """The indices of some states. Refuses one that was left out for its invalid rates."""
        own, wanted = self.points[self.axes], counts[self.axes]
        low = own.min(axis=1, keepdims=True)
        shape = own.max(axis=1) - low[:, 0] + 1
        cells = [np.ravel_multi_index(tuple(both - low), shape) for both in (own, wanted)]
        states = np.searchsorted(cells[0], cells[1]) * self.process.environment_count + environments
        found = np.searchsorted(self.states, states)
        if (absent := np.append(self.states, -1)[found] != states).any():
            first = np.argmax(absent)
            raise self.process.bad_propensity(counts[:, first], environments[first])
        return found

    def held(self, law: np.ndarray) -> InitialLaw:
        """Probabilities of these states, in a form that another space can `place`."""
        return InitialLaw(self.counts(law != 0), self.environment(law != 0), law[law != 0])

    def place(self, law: InitialLaw) -> np.ndarray:
        return np.bincount(self.find(law.counts, law.environments), law.weights, len(self))

    @property
    def graph(self) -> Any:
        """The rates between the states, as a sparse array by (source, target)."""
        return sparse_rates(self.targets, self.rates, self.targets >= 0)

    def with_rates_of(self, process: Process) -> "StateSpace":
        """The same states with other parameter values. An invalid state's rates are zero."""
        rates = process.propensities(self.points)[0]
        return replace(self, process=process, rates=rates.reshape(-1, rates.shape[2])[self.states])

    def tabulate(self, values: np.ndarray, absent: float = 0.0) -> np.ndarray:
        """For one species, `values` by (count less the lowest, environment)."""
        lowest, highest = self.points[0, [0, -1]]
        shape = (highest - lowest + 1, self.process.environment_count)
        if len(values) == shape[0] * shape[1]:
            return values.reshape(shape)
        table = np.full(shape, absent)
        table[self.counts()[0] - lowest, self.environment()] = values
        return table

    def distribution(self, law: np.ndarray, error_bound: float) -> Distribution:
        """Probabilities of these states, as the public answer."""
        model, kept = self.process.model, law > 0
        result: Distribution
        if len(model.species) > 1:
            counts, environment = self.counts(kept).T, self.environment(kept)
            result = Joint.on_counts(model, "master", counts, environment, law[kept])
        else:
            result = Counts(model, "master", self.points[0, 0], self.tabulate(law))
        for part in (result, *map(result.marginal, result.species)):
            part.cutoff_mass = min(error_bound, 1.0)
        return result

    def keep(self, kept: np.ndarray, others: int = INVALID) -> "StateSpace":
        """Only the states in a mask. A jump to one of the rest gets the code `others`."""
        if kept.all():
            return self
        renumbered = np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, others)
        # The codes are negative, so they index three more entries at the end, and stay as they are.
        renumbered = np.append(renumbered, [TRUNCATED, OUTSIDE, INVALID]).astype(np.int32)
        targets = renumbered[self.targets[kept]]
        return replace(self, states=self.states[kept], rates=self.rates[kept], targets=targets)

    def without_exits(self) -> "StateSpace":
        """The same states, with no jump out of the allowed range."""
        return replace(self, rates=np.where(self.targets == OUTSIDE, 0.0, self.rates))

    @cached_property
    def _exits(self) -> dict[int, Exits]:
        leaving = np.divmod(np.flatnonzero(self.targets.ravel() < 0), self.targets.shape[1])
        every = Exits(*leaving, self.rates[leaving])
        codes = self.targets[leaving] * (every.rates > 0)
        masks = {code: codes == code for code in (INVALID, OUTSIDE, TRUNCATED)}
        return {code: Exits(*(part[mask] for part in every)) for code, mask in masks.items()}

    def exits(self, code: int) -> Exits:
        """The jumps with that code whose rate is positive."""
        return self._exits[code]

    def exit_rates(self, *codes: int) -> np.ndarray:
        """For each state, the total rate of its jumps with those codes."""
        total = np.zeros(len(self))
        for exits in map(self.exits, codes):
            np.add.at(total, exits.states, exits.rates)
        return total

    def landings(self, exits: Exits) -> tuple[np.ndarray, np.ndarray]:
        """The counts by (species, exit), and the environments, in which those jumps end."""
        jumps = self.environment(exits.states), exits.channels
        return self.counts(exits.states) + self.stoichiometry[jumps].T, self.process.targets[jumps]

    def require_valid(self, weights: np.ndarray, allowed_flux: float = ROUNDING) -> None:
        """Refuse `weights` that carry more than that flux into states with impossible rates."""
        exits = self.exits(INVALID)
        flux = weights[exits.states] * exits.rates
        if flux.sum() > allowed_flux:
            counts, environments = self.landings(exits)
            worst = np.argmax(flux)
            raise self.process.bad_propensity(counts[:, worst], environments[worst])


def sparse_rates(targets: np.ndarray, rates: np.ndarray, chosen: np.ndarray) -> Any:
    """The positive rates of the `chosen` jumps, all by (state, channel), by (source, target)."""
    from scipy.sparse import csr_array

    jumps = np.flatnonzero(chosen & (rates > 0))
    starts = np.searchsorted(jumps, np.arange(len(rates) + 1) * rates.shape[1]).astype(np.int32)
    return csr_array((rates.ravel()[jumps], targets.ravel()[jumps], starts), (len(rates),) * 2)


# Communicating classes ----------------------------------------------------------------------------


#: The label of a state from which paths go on to a closed class, or out of the allowed range.
TRANSIENT = -1
#: That of a state in the ragged edge of the space, from which they can only be truncated. Every
#: state of its communicating class touches the boundary, so that is no closed class.
DEAD_END = -2


def label_classes(space: StateSpace) -> tuple[np.ndarray, int]:
    """Each state's closed class, or else `TRANSIENT` or `DEAD_END`, and the number of classes."""
    graph = space.graph
    graph.sum_duplicates()  # SciPy's search for classes assumes that there are none
    count, classes = communicating_classes(graph)
    leaving, truncated = space.exits(OUTSIDE).states, space.exits(TRUNCATED).states
    if count == 1 and len(truncated) < len(space):  # irreducible, as it usually is
        return (classes + TRANSIENT, 0) if len(leaving) else (classes, 1)
    sources, targets = graph.tocoo().coords
    crossing = classes[sources] != classes[targets]
    sources, targets = sources[crossing], targets[crossing]
    # A dead end leads neither to a state inside a class, nor out of the allowed range.
    goals = np.ones(len(space), bool)
    goals[sources] = goals[truncated] = False
    alive = reachable(graph.T, np.append(np.flatnonzero(goals), leaving))
    labels = np.full(count, DEAD_END)
    labels[classes[alive]] = 0
    labels[classes[np.append(leaving, sources[alive[targets]])]] = TRANSIENT
    closed = np.flatnonzero(labels == 0)
    labels[closed] = np.arange(len(closed))
    return labels[classes], len(closed)
