"""A first-passage question, posed as a race between a goal and a rival threshold.

States at or past a threshold are outside the range that the problem allows, so a jump to one ends
the path. So does a jump into an environment that is a target. Species that cannot affect the race
are held still, and so add no states.
"""

import math
from itertools import chain
from typing import NamedTuple

import numpy as np

from switchlib._numerics.constants import MAX_COUNT, RESOLUTION
from switchlib.distribution import Distribution
from switchlib.distribution._initial import InitialLaw, initial_law
from switchlib.master._fsp.projection import FSPProblem
from switchlib.model import Model
from switchlib.model import _arguments as arguments
from switchlib.model._arguments import Environment0, Start, Target
from switchlib.model._bursts import BurstsAs
from switchlib.model._environments import environment_mask
from switchlib.model._process import Process


class Thresholds(NamedTuple):
    """Thresholds on some species, or else some environments to be entered.

    None is reached while all counts lie from `low` to `high`, in the other environments.
    """

    low: np.ndarray
    high: np.ndarray
    #: A mask of the species that have one.
    named: np.ndarray
    #: A mask of those environments.
    environments: np.ndarray

    @classmethod
    def never(cls, process: Process) -> "Thresholds":
        low, high = arguments.count_bounds(process.model)
        return cls(low, high, np.zeros(len(low), bool), np.zeros(process.environment_count, bool))

    @classmethod
    def read(cls, process: Process, mean: np.ndarray, what: str, given: Target) -> "Thresholds":
        """A threshold above the `mean` start is reached from below, and any other from above."""
        low, high, named, environments = cls.never(process)
        if arguments.names_environments(process.model, what, given):
            environments = environment_mask(process.environments, given)[process.shown]
            return cls(low, high, named, environments)
        for name, level in arguments.thresholds(process.model, what, given).items():
            species = process.species.index(name)
            named[species] = True
            count = min(level * process.omega, MAX_COUNT)
            # A whole count reaches a threshold that it misses only by rounding.
            if count * (1 - RESOLUTION) > mean[species]:
                high[species] = math.ceil(count * (1 - RESOLUTION)) - 1
            else:
                low[species] = math.floor(count * (1 + RESOLUTION)) + 1
        return cls(low, high, named, environments)

    def reached(self, counts: np.ndarray, environments: np.ndarray) -> np.ndarray:
        """Whether any is reached at `counts`, by (species, ...), in these `environments`."""
        past = (self.low > counts.T) | (self.high < counts.T)
        return np.any(past, axis=-1) | self.environments[environments]

    def chance_to_miss(
        self, process: Process, counts: np.ndarray, environments: np.ndarray
    ) -> np.ndarray:
        """The chance that none is reached in those states, or by the rest of a burst from there.

        A burst goes on for k more molecules with the chance qᵏ, where q = b/(1 + b).
        """
        chances = 1.0 - self.reached(counts, environments)
        first_hidden = len(process.network.whole_channels)
        for hidden, channel in enumerate(process.network.hidden, first_hidden):
            species, _ = process.network.bursts[channel.line]
            b = process.means[channel.line]
            bursting = (environments == hidden) & (chances > 0)
            too_many = self.high[species] + 1 - counts[species, bursting]
            chances[bursting] = 1 - (b / (1 + b)) ** too_many
        return chances


class Race(NamedTuple):
    """A process that is followed until it reaches a goal, or else a rival threshold."""

    #: The problem of the paths that start short of both, or None if there are none.
    problem: FSPProblem | None
    goal: Thresholds
    rival: Thresholds
    #: The probability of those paths.
    waiting: float
    #: The probability of starting past the goal, and not past the rival.
    won: float


def set_up_race(
    model: Model,
    x0: Start | Distribution,
    environment0: Environment0,
    to: Target,
    before: Target | None = None,
) -> Race:
    """The race to `to`. Without `before`, it has a rival that is never reached."""
    process = Process(model, BurstsAs.STEPS)
    initial = initial_law(model, x0, environment0)
    mean = initial.counts @ initial.weights
    goal = Thresholds.read(process, mean, "to", to)
    if before is None:
        rival = Thresholds.never(process)
    else:
        rival = Thresholds.read(process, mean, "before", before)
    won = goal.reached(initial.counts, initial.environments)
    lost = rival.reached(initial.counts, initial.environments)
    if (won & lost).all():
        raise ValueError(f"Both to={to} and before={before} are reached at the start; move one.")
    waiting = ~won & ~lost
    problem = None
    if waiting.any():
        problem = _short_of_both(process, initial.given(waiting), goal, rival)
    return Race(
        problem,
        goal,
        rival,
        waiting=float(initial.weights[waiting].sum()),
        won=float(initial.weights[won & ~lost].sum()),
    )


def _short_of_both(
    process: Process, initial: InitialLaw, goal: Thresholds, rival: Thresholds
) -> FSPProblem:
    """The problem of following paths from `initial` until they reach either threshold."""
    allowed = np.array([np.maximum(goal.low, rival.low), np.minimum(goal.high, rival.high)])
    origin = initial.counts[:, np.argmax(initial.weights)]
    matters = _species_that_matter(process, watched=goal.named | rival.named)
    # A species that does not matter never changes here, so one count of it will do.
    initial = initial._replace(counts=np.where(matters[:, None], initial.counts, origin[:, None]))
    stoichiometry = np.where(matters, process.stoichiometry, 0)
    ends = goal.environments | rival.environments
    return FSPProblem(process, stoichiometry, allowed, origin, initial, ends)


def _species_that_matter(process: Process, watched: np.ndarray) -> np.ndarray:
    """Those `watched`, and any that sets the rate of a switch or of a jump in one that matters."""
    matters = watched.copy()
    while True:
        known = matters.sum()
        for channel in chain.from_iterable(process.network.whole_channels):
            if channel.switches or matters[channel.moved].any():
                read = {*channel.reactants, *map(str, channel.law.free_symbols)}
                matters |= [name in read for name in process.species]
        if matters.sum() == known:
            return matters
