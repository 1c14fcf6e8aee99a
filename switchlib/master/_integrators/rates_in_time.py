"""The rates of a state space at given times, where some of them depend on the time.

A rate that is impossible at one time may be valid at another, so no state is left out of such a
space. An impossible rate is refused only if the law reaches its state while it lasts.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from switchlib._numerics.constants import CACHED_MODELS, ROUNDING
from switchlib.master._state_space import StateSpace
from switchlib.model._formulas import Formulas
from switchlib.model._network import TIME, Network
from switchlib.model._parsing import symbol
from switchlib.model._process import screen_rates

#: Times tried, at the start of a step, in search of the first at which a rate is impossible.
_TIMES_SEARCHED = 1000


class RatesAtTimes(NamedTuple):
    #: By (time, state, channel). A state with an impossible rate has all its rates set to zero.
    rates: np.ndarray
    #: A mask of those states by (time, state), or None if there can be none.
    impossible: np.ndarray | None = None


class TimeDependentRates:
    """The rates of a space that holds every environment at each of its points.

    Only the channels that mention the time are evaluated again.
    """

    def __init__(self, space: StateSpace) -> None:
        process = space.process
        counts = space.points.astype(float)
        self.space = space
        self._counts = counts[:, None]  # by (species, time, point)
        self._channels, self._formulas = _time_dependent_channels(process.network)
        self._is_jump = space.stoichiometry.any(axis=2) | process.switches
        environments = range(process.environment_count)
        formulas = process.network.propensities
        fixed = np.array([process.evaluate(formulas, counts, e) for e in environments])
        for environment, channels in self._channels.items():
            fixed[environment, channels] = 0
        # The constant rates by (point, environment, channel). The product drops those of channels
        # that change nothing, unless they are not finite, which still makes a state impossible.
        self._fixed = np.ascontiguousarray(fixed.transpose(2, 0, 1)) * self._is_jump

    def at(self, times: np.ndarray) -> RatesAtTimes:
        process = self.space.process
        rates = np.repeat(self._fixed[None], len(times), axis=0)
        for environment, channels in self._channels.items():
            values = process.evaluate(self._formulas, self._counts, environment, times[:, None])
            for channel, value in zip(channels, values, strict=False):  # the values are padded
                if self._is_jump[environment, channel]:
                    rates[:, :, environment, channel] = value
        rates = rates.reshape(len(times), len(self.space), -1)
        if 0 <= rates.min() <= rates.max() < np.inf:
            return RatesAtTimes(rates)
        # A negative rate may yet be only rounding.
        by_state = rates.reshape(-1, rates.shape[2])
        valid = np.empty(rates.shape[:2], bool)
        screen_rates(by_state, by_state, valid.ravel())
        return RatesAtTimes(rates, impossible=~valid)

    def require_possible(self, times: np.ndarray, impossible: np.ndarray, laws: np.ndarray) -> None:
        """Refuse `laws`, one for each of `times`, that have reached an impossible rate."""
        mass = laws * impossible
        if mass.max() <= ROUNDING:
            return
        moment, state = np.unravel_index(np.argmax(mass), mass.shape)
        process = self.space.process
        counts = self.space.counts(int(state))
        environment = int(self.space.environment(int(state)))
        # The message names the time at which the rate turns impossible, rather than a stage's.
        earlier = np.linspace(times[0], times[moment], _TIMES_SEARCHED)
        _, valid = process.propensities(np.tile(counts[:, None], _TIMES_SEARCHED), earlier)
        when_impossible = earlier[~valid[:, environment]]
        time = when_impossible[0] if len(when_impossible) else earlier[-1]
        raise process.bad_propensity(counts, environment, time)


@lru_cache(maxsize=CACHED_MODELS)
def _time_dependent_channels(network: Network) -> tuple[dict[int, list[int]], Formulas]:
    """The channels that mention the time, for each environment with any, and their propensities."""
    indices = {}
    propensities = []
    for environment, channels in enumerate(network.channels):
        chosen = [index for index, channel in enumerate(channels) if channel.law.has(symbol(TIME))]
        if chosen:
            indices[environment] = chosen
        propensities.append([channels[index].propensity(network.species) for index in chosen])
    return indices, network.formulas(propensities)
