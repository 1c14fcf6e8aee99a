"""A model as every solver sees it: its `Network`, with the values of its parameters.

A `Process` evaluates the rates, and words the error for one that is negative or not finite.
"""

import copy
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from switchlib._limits import require
from switchlib._numerics.compiling import entry_point
from switchlib._numerics.constants import ALMOST_ZERO, ROUNDING, TRACE
from switchlib.model._bursts import BurstsAs, rounded_up, sizes_needed
from switchlib.model._errors import ModelError, NegativeRateError, reaction_error
from switchlib.model._formulas import Formulas
from switchlib.model._network import BUILT_IN, TIME, Network, network_for
from switchlib.model._parsing import symbol

if TYPE_CHECKING:
    from switchlib.model._model import Model

#: A rate is wrong by more than rounding if it is wrong after each of these pairs of factors has
#: been applied to the concentrations and to the time.
_NUDGES = ((1, 1), (1 - 1e-5, 1 + 1e-7), (1 + 1e-5, 1 + 1e-7))


class Process:
    """The jump process of a model, with its parameter values bound. It costs microseconds to make.

    A *channel* is a reaction as it acts in one environment. Arrays by (environment, channel) are
    padded with channels that never fire.

    Attributes
    ----------
    model, species, omega
        The model, and its attributes of those names.
    environments
        The names of its environments, or of the combinations of its groups of them.
    environment_count
        The number of environments, which is 1 where the model names none. Hidden ones count too.
    bursts_as, means
        How its bursts are written out, and the mean size of each, by line.
    shown
        The environment that a user is shown for each: itself, or that in which its burst ends.
    network
        The rates as symbolic expressions and compiled formulas, shared by all parameter values.
    values
        The vector of parameters that those formulas take.
    time_dependent
        Whether a rate depends on the time.
    time_slot
        Where the time goes in `values`, or else -1. A kernel sets it in a copy of its own.
    stoichiometry
        The change of each count, by (environment, channel, species). Only a mean is not whole.
    targets
        The environment after the jump, by (environment, channel).
    switches
        Whether that is another environment.
    """

    #: Whether it only serves for a guess, in which rare events need not keep their digits.
    is_rough = False

    def __init__(self, model: "Model", bursts_as: BurstsAs = BurstsAs.SIZES) -> None:
        self.model = model
        self.omega = model.omega
        self.species = model.species
        self._written = model.reactions, model.environments, tuple(model.definitions.items())
        self.network: Network = network_for(*self._written)
        self.environments = self.network.environments
        names = list(self.network.parameters)
        known = BUILT_IN | dict(model.parameters)
        parameters = [known[name] for name in names]
        self.values = np.array([*parameters, model.omega, 1 / model.omega])  # as in `network.slots`
        self.time_dependent = TIME in names and TIME not in model.parameters
        self.time_slot = names.index(TIME) if self.time_dependent else -1
        self.means = self._burst_means()
        self._set_channels(bursts_as)

    def with_mean_bursts(self) -> "Process":
        """The same process, in which every burst has its mean size."""
        process = copy.copy(self)
        process._set_channels(BurstsAs.MEANS)  # noqa: SLF001  (which is our own copy)
        return process

    def _burst_means(self) -> dict[str, float]:
        """Refuses a mean that is impossible, or has too many sizes to simulate."""
        bursts = self.network.bursts
        if not bursts:
            return {}
        values = self.network.burst_means(np.empty(0), environment=0, p=self.values)
        means = dict(zip(bursts, values.tolist(), strict=True))
        reactions = float(len(self.model.reactions))
        for line, mean in means.items():
            if self.time_dependent and bursts[line].mean.has(symbol(TIME)):
                raise reaction_error(line, "the mean of a burst cannot depend on the time t.")
            if not 0 <= mean < np.inf:
                problem = f"the mean of a burst must be finite and not negative, and is {mean:g}."
                raise reaction_error(line, problem, NegativeRateError if mean < 0 else ModelError)
            reactions += sizes_needed(mean)
            problem = f"With a reaction for each size of a burst of {mean:g}, there are too many"
            require("reactions", reactions, problem)
        return means

    def _set_channels(self, bursts_as: BurstsAs) -> None:
        self.bursts_as = bursts_as
        if self.means:
            self.network = self._network_with(bursts_as)
        self.environment_count = len(self.network.channels)
        self.shown = self.network.shown
        self.stoichiometry = self.network.stoichiometry
        self.targets = self.network.targets
        self.switches = self.network.switches
        if self.means and bursts_as is BurstsAs.MEANS:
            self.stoichiometry = self._mean_jumps()

    def _network_with(self, bursts_as: BurstsAs) -> Network:
        if bursts_as is BurstsAs.MEANS:
            return network_for(*self._written)
        if bursts_as is BurstsAs.STEPS:
            return network_for(*self._written, bursts_as)
        sizes = tuple((line, rounded_up(sizes_needed(b))) for line, b in self.means.items())
        return network_for(*self._written, bursts_as, sizes)

    def _mean_jumps(self) -> np.ndarray:
        """The stoichiometry of whole channels, with the mean size of each burst added."""
        stoichiometry = self.network.stoichiometry.astype(float)
        for environment, channels in enumerate(self.network.channels):
            for index, channel in enumerate(channels):
                if channel.burst:
                    jump = stoichiometry[environment, index]
                    jump[channel.burst.species] += self.means[channel.line]
        return stoichiometry

    def evaluate(
        self, formulas: Formulas, x: np.ndarray, environment: int, time: ArrayLike = 0.0
    ) -> np.ndarray:
        """Values by (formula, ...) at `x` by (species, ...). `time` broadcasts with the points."""
        if not self.time_dependent:
            return formulas(x, environment, self.values)
        values = list(self.values)
        values[self.time_slot] = np.maximum(time, ALMOST_ZERO)
        shape = np.broadcast(x[0], values[self.time_slot]).shape
        return formulas(x, environment, values, shape)

    def propensities(
        self, counts: np.ndarray, time: ArrayLike = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Firings in unit time at `counts` by (species, point), at one time or one for each point.

        Returns the rates by (point, environment, channel), and whether each (point, environment) is
        valid. A state with a negative or undefined rate is not, and its rates are set to zero.
        """
        formulas = self.network.propensities
        x = counts.astype(float)
        rates = np.empty((counts.shape[1], self.environment_count, formulas.width))
        valid = np.empty(rates.shape[:2], np.bool_)
        for environment in range(self.environment_count):
            values = self.evaluate(formulas, x, environment, time)
            screen_rates(values.T, rates[:, environment], valid[:, environment])
        return rates, valid

    def rates(self, x: np.ndarray, environment: int, time: ArrayLike = 0.0) -> np.ndarray:
        """The limit of large Ω by (channel, ...), at concentrations by (species, ...)."""
        return self.evaluate(self.network.rates, x, environment, time)

    def usable_rates(self, formulas: Formulas, x: np.ndarray, time: ArrayLike = 0.0) -> np.ndarray:
        """For estimates: rates by (environment, channel, ...), with 0 for an impossible one."""
        environments = range(self.environment_count)
        return usable(np.array([self.evaluate(formulas, x, e, time) for e in environments]))

    def coefficients(self, x: ArrayLike, environment: int) -> np.ndarray:
        """For one species, the rows v, v′, w and the rate of leaving the environment."""
        points = np.asarray(x, float)[None]
        return self.evaluate(self.network.coefficients, points, environment)

    def require_one_species(self, what: str) -> None:
        if len(self.species) > 1:
            raise ValueError(
                f"{what} needs a model with one species, and this has {', '.join(self.species)}. "
                "The stationary, simulate and evolve functions take any number."
            )

    def require_constant(self, what: str, instead: str = "") -> None:
        """Refuse time-dependent rates. `instead` is a sentence that names what would take it."""
        if self.time_dependent:
            line = self.network.parameters[TIME]
            advice = f"{instead} To freeze the rates at one time, use model.at(time).".lstrip()
            raise ValueError(
                f"{what} needs constant rates, and {line!r} depends on the time t. {advice}"
            )

    def bad_rate(
        self, x: np.ndarray, environment: int, rates: np.ndarray, time: float = 0.0
    ) -> ValueError:
        """The error for a process that reaches `x`, where one of `rates` is impossible."""
        # Blame the first rate that is not finite, or else the most negative one.
        channel = int(np.argmin(np.where(np.isfinite(rates), rates, -np.inf)))
        amounts = [f"{name} = {value:g}" for name, value in zip(self.species, x, strict=True)]
        place = ", ".join(amounts)
        if self.time_dependent:
            if time <= TRACE:  # it only stands in for zero
                time = 0.0
            place = f"t = {time:.6g}, {place}"
        if self.environments:
            place += f" in {self.environments[environment]}"
        fault = "not finite"
        kind = ModelError
        if rates[channel] < 0:
            fault = "negative"
            kind = NegativeRateError
        return reaction_error(
            self.network.channels[environment][channel].line,
            f"the rate is {fault} ({rates[channel]:.3g}) at {place}, where the process goes. "
            "Change its parameters or bound it, for example with max(0, ...).",
            kind,
        )

    def require_valid_rates(self, x: np.ndarray, environment: int, time: float = 0.0) -> None:
        """Refuse a rate that is impossible at `x`, by (species, point), and not by rounding."""
        self._require_reactants(x, environment, time)
        wrong: np.ndarray | bool = True
        for x_factor, time_factor in _NUDGES:
            rates = self.rates(x * x_factor, environment, time * time_factor)
            wrong = wrong & (~np.isfinite(rates) | (rates < 0))
            if not np.any(wrong):
                return
        first_wrong = np.argmax(np.any(wrong, axis=0))
        point = x[:, first_wrong]
        raise self.bad_rate(point, environment, self.rates(point, environment, time), time)

    def _require_reactants(self, x: np.ndarray, environment: int, time: float) -> None:
        """Refuse a flow that goes on without a reactant, and so makes something from nothing."""
        absent = x <= ALMOST_ZERO
        if not absent.any():
            return
        rates = self.rates(np.where(absent, 0, x), environment, time)
        for channel, rate in zip(self.network.channels[environment], rates, strict=False):
            for name in channel.reactants:
                if (absent[self.species.index(name)] & (rate > 0)).any():
                    raise reaction_error(
                        channel.line,
                        f"the flow runs out of {name}, and this rate goes on without it. "
                        f"Multiply the rate by step({name}).",
                    )

    def bad_propensity(self, counts: np.ndarray, environment: int, time: float = 0.0) -> ValueError:
        """The error of `bad_rate`, for a state of whole counts."""
        environment = self.shown[environment]
        rates = self.evaluate(self.network.propensities, counts.astype(float), environment, time)
        return self.bad_rate(counts / self.omega, environment, rates, time)

    def describe(self, counts: np.ndarray, environment: int) -> str:
        """A state in words, as in ``(3 M, 40 P in on)``."""
        amounts = [f"{n:g} {name}" for name, n in zip(self.species, counts, strict=True)]
        state = ", ".join(amounts)
        if self.environments:
            state += f" in {self.environments[self.shown[environment]]}"
        return f"({state})"


def usable(rates: np.ndarray) -> np.ndarray:
    """For estimates: the rates, with 0 for any that is negative or not finite."""
    return np.where((rates > 0) & (rates < np.inf), rates, 0)


def longest_jumps(stoichiometry: np.ndarray) -> np.ndarray:
    """The largest change of each count, and at least 1."""
    return abs(stoichiometry).max(axis=(0, 1), initial=1)


@entry_point
def screen_rates(rates: np.ndarray, screened: np.ndarray, valid: np.ndarray) -> None:
    """Mark as `valid` each state whose `rates`, by (state, channel), are finite and not negative.

    They are copied to `screened`, as zeros where not. Rounding can leave a rate that should vanish
    just below zero, which does not count.
    """
    states, channels = rates.shape
    for state in range(states):
        total = 0.0
        least = 0.0
        for channel in range(channels):
            total += abs(rates[state, channel])
            least = min(least, rates[state, channel])
        valid[state] = total < np.inf and least >= -ROUNDING * total
        for channel in range(channels):
            screened[state, channel] = max(rates[state, channel], 0.0) if valid[state] else 0.0
