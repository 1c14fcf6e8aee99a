"""The jump process on a finite set of states (counts, environment), and its closed classes.

A closed class is a set of states in which the process can end: a communicating class that no jump
leaves. Truncated jumps are ignored, so a class may be closed only by the truncation.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from switchlib._numerics.compiling import kernel, uint64
from switchlib._numerics.constants import ROUNDING
from switchlib._numerics.markov import communicating_classes, reachable
from switchlib.distribution import Distribution
from switchlib.distribution._initial import InitialLaw
from switchlib.distribution._joint import Joint
from switchlib.distribution._marginals import Counts
from switchlib.model._process import Process

TOO_LARGE = "Lower omega, or use sw.lna.stationary or sw.ssa.simulate, which need no states."

#: Environments are another axis of the states, beside the counts, if they are more than this many,
#: and lie as many switches apart as in a ring of that size. Closer ones are not worth cutting.
_MANY_ENVIRONMENTS = 32

# A jump that leaves the state space has one of these in place of its target's index.
INVALID = -1  # into a state with an impossible rate
OUTSIDE = -2  # out of the range that the caller asked for
TRUNCATED = -3  # to a state that the truncation left out


class Exits(NamedTuple):
    """Jumps that leave a state space: the state that each leaves, its channel and its rate."""

    states: np.ndarray
    channels: np.ndarray
    rates: np.ndarray

    def flux(self, weights: np.ndarray) -> np.ndarray:
        """Each one's rate, times the probability of its state or the time spent there."""
        return weights[self.states] * self.rates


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
    #: Each state, as point × number of environments + environment. Some may have been left out.
    states: np.ndarray
    #: By (state, channel).
    rates: np.ndarray
    #: By (state, channel): the index of a state, or `INVALID`, `OUTSIDE` or `TRUNCATED`.
    targets: np.ndarray

    def __len__(self) -> int:
        return len(self.states)

    @property
    def has_axis_of_environments(self) -> bool:
        if self.process.environment_count <= _MANY_ENVIRONMENTS:
            return False
        return bool(self.process.network.from_landmarks.max() >= _MANY_ENVIRONMENTS // 2)

    @property
    def is_narrow(self) -> bool:
        """Whether it has one axis in all, so that its matrix is best treated as a band."""
        return len(self.axes) == 1 and not self.has_axis_of_environments

    def counts(self, chosen: np.ndarray | slice | int = slice(None)) -> np.ndarray:
        """The counts by (species, state), of all states or of the `chosen`."""
        return self.points.take(self.states[chosen] // self.process.environment_count, axis=1)

    def environment(self, chosen: np.ndarray | slice | int = slice(None)) -> np.ndarray:
        return self.states[chosen] % self.process.environment_count

    @cached_property
    def hidden(self) -> np.ndarray:
        """A mask of the states in the middle of a burst, where no path spends any time."""
        if not self.process.network.hidden:
            return np.zeros(len(self), bool)
        return self.environment() >= len(self.process.network.whole_channels)

    def fastest(self, rates: np.ndarray) -> float:
        """The highest of `rates`, by state or by (..., state, channel), outside hidden states."""
        if self.process.network.hidden:
            rates = np.compress(~self.hidden, rates, axis=max(rates.ndim - 2, 0))
        return float(rates.max(initial=0))

    def describe(self, state: int) -> str:
        return self.process.describe(self.counts(state), int(self.environment(state)))

    def find(self, counts: np.ndarray, environments: np.ndarray) -> np.ndarray:
        """The indices of some states. Refuses one that was left out for its invalid rates."""
        own = self.points[self.axes]
        low = own.min(axis=1, keepdims=True)
        shape = own.max(axis=1) - low[:, 0] + 1
        # Numbering the cells of a box around the points puts them in order, for a binary search.
        own_cells = np.ravel_multi_index(tuple(own - low), shape)
        wanted_cells = np.ravel_multi_index(tuple(counts[self.axes] - low), shape)
        points = np.searchsorted(own_cells, wanted_cells)
        states = points * self.process.environment_count + environments
        found = np.searchsorted(self.states, states)
        absent = np.append(self.states, -1)[found] != states  # a search may end past the last one
        if absent.any():
            first = np.argmax(absent)
            raise self.process.bad_propensity(counts[:, first], environments[first])
        return found

    def held(self, law: np.ndarray) -> InitialLaw:
        """Probabilities of these states, in a form that another space can `place`."""
        occupied = law != 0
        return InitialLaw(self.counts(occupied), self.environment(occupied), law[occupied])

    def place(self, law: InitialLaw) -> np.ndarray:
        """The probability of each of these states under `law`."""
        states = self.find(law.counts, law.environments)
        return np.bincount(states, law.weights, minlength=len(self))

    @property
    def graph(self) -> Any:
        """The rates between the states, as a sparse array by (source, target)."""
        return sparse_rates(self.targets, self.rates, self.targets >= 0)

    def with_rates_of(self, process: Process) -> "StateSpace":
        """The same states with other parameter values. An invalid state's rates are zero."""
        by_point, _ = process.propensities(self.points)
        by_state = by_point.reshape(-1, by_point.shape[2])
        return replace(self, process=process, rates=by_state[self.states])

    def tabulate(self, values: np.ndarray, absent: float = 0.0) -> np.ndarray:
        """For one species, `values` by (count less the lowest, environment that is not hidden)."""
        lowest, highest = self.points[0, [0, -1]]
        shape = (highest - lowest + 1, self.process.environment_count)
        if len(values) == math.prod(shape):  # no state was left out
            table = values.reshape(shape)
        else:
            table = np.full(shape, absent)
            table[self.counts()[0] - lowest, self.environment()] = values
        return table[:, : len(self.process.network.whole_channels)]

    def distribution(self, law: np.ndarray, error_bound: float) -> Distribution:
        """Probabilities of these states, as the public answer."""
        model = self.process.model
        result: Distribution
        if len(model.species) > 1:
            kept = (law > 0) & ~self.hidden
            counts = self.counts(kept).T
            environment = self.environment(kept)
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
        leaving = np.flatnonzero(self.targets.ravel() < 0)
        states, channels = np.divmod(leaving, self.targets.shape[1])
        rates = self.rates[states, channels]
        codes = self.targets[states, channels]
        exits = {}
        for code in (INVALID, OUTSIDE, TRUNCATED):
            chosen = (codes == code) & (rates > 0)
            exits[code] = Exits(states[chosen], channels[chosen], rates[chosen])
        return exits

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
        environments = self.environment(exits.states)
        counts = self.counts(exits.states) + self.stoichiometry[environments, exits.channels].T
        return counts, self.process.targets[environments, exits.channels]

    def require_valid(self, weights: np.ndarray, allowed_flux: float = ROUNDING) -> None:
        """Refuse `weights` that carry more than that flux into states with impossible rates."""
        exits = self.exits(INVALID)
        flux = exits.flux(weights)
        if flux.sum() > allowed_flux:
            counts, environments = self.landings(exits)
            worst = np.argmax(flux)
            raise self.process.bad_propensity(counts[:, worst], environments[worst])


def sparse_rates(targets: np.ndarray, rates: np.ndarray, chosen: np.ndarray) -> Any:
    """The positive rates of the `chosen` jumps, as a sparse array by (source, target).

    All three arguments are by (state, channel).
    """
    from scipy.sparse import csr_array  # slow to import, and a line seldom needs it

    size = len(rates)
    return csr_array(_compress(targets, rates, chosen), shape=(size, size))


@kernel
def _compress(
    targets: np.ndarray, rates: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their values, their columns and the start of each row, as SciPy takes them."""
    values = np.empty(rates.size)
    columns = np.empty(rates.size, np.int32)
    row_starts = np.zeros(len(rates) + 1, np.int32)
    count = uint64(0)
    for state in range(len(rates)):
        for channel in range(rates.shape[1]):
            values[count] = rates[state, channel]
            columns[count] = targets[state, channel]
            count += uint64(chosen[state, channel] & (rates[state, channel] > 0))
        row_starts[state + 1] = count
    return values[:count], columns[:count], row_starts


# Communicating classes ----------------------------------------------------------------------------


#: The label of a state from which paths go on to a closed class, or out of the allowed range.
TRANSIENT = -1
#: That of a state in the ragged edge of the space, from which they can only be truncated. Every
#: state of its communicating class touches the boundary, so that is no closed class.
DEAD_END = -2


class Classes(NamedTuple):
    """The closed classes of a state space."""

    #: For each state, the number of its closed class, from 0, or else `TRANSIENT` or `DEAD_END`.
    labels: np.ndarray
    closed_count: int


def best_in_each(labels: np.ndarray, merit: np.ndarray) -> np.ndarray:
    """For each of the closed classes that fill a space, its first state of highest `merit`."""
    highest = np.full(labels.max() + 1, -np.inf)
    np.maximum.at(highest, labels, merit)
    best = np.flatnonzero(merit == highest[labels])
    _, first_in_class = np.unique(labels[best], return_index=True)
    return best[first_in_class]


def label_classes(space: StateSpace) -> Classes:
    graph = space.graph
    graph.sum_duplicates()  # SciPy's search for classes assumes that there are none
    count, class_of = communicating_classes(graph)
    leaving = space.exits(OUTSIDE).states
    truncated = space.exits(TRUNCATED).states
    if count == 1 and len(truncated) < len(space):  # irreducible, as it usually is
        if len(leaving):
            return Classes(np.full_like(class_of, TRANSIENT), closed_count=0)
        return Classes(class_of, closed_count=1)
    sources, targets = graph.tocoo().coords
    between_classes = class_of[sources] != class_of[targets]
    sources = sources[between_classes]
    targets = targets[between_classes]
    # A state is interior if all its jumps stay in its class. A dead end leads neither to such a
    # state, nor out of the allowed range, and all other states are alive.
    interior = np.ones(len(space), bool)
    interior[sources] = False
    interior[truncated] = False
    alive = reachable(graph.T, np.append(np.flatnonzero(interior), leaving))
    # A class that is alive is closed, unless paths go out of the range or on to another such class.
    moving_on = np.append(leaving, sources[alive[targets]])
    labels = np.full(count, DEAD_END)
    labels[class_of[alive]] = 0
    labels[class_of[moving_on]] = TRANSIENT
    closed = np.flatnonzero(labels == 0)
    labels[closed] = np.arange(len(closed))
    return Classes(labels[class_of], len(closed))
