"""`Model`: a population whose reaction rates are set by a randomly switching environment."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from switchlib._checks import by_name, number, suggest
from switchlib.model._bursts import BurstsAs
from switchlib.model._environments import (
    Environment,
    Groups,
    checked_environments,
    environment_index,
)
from switchlib.model._errors import ModelError, NegativeRateError, reaction_error
from switchlib.model._latex import as_latex
from switchlib.model._network import BUILT_IN, DRIFT, NOISE, TIME, Network, network_for
from switchlib.model._parsing import names_in, strings
from switchlib.model._process import Process

#: What people write for the built-in names, in lower case, and the hint that they get.
_SPELLING_HINTS = {
    "t": " For the time, write t.",
    "time": " For the time, write t.",
    "pi": " For 3.14159…, write pi.",
    "π": " For 3.14159…, write pi.",
}


class Model:
    """Reactions, environments, parameter values and a system size. Immutable and picklable.

    A model defines the master equation of the chapter "From reactions to drift and noise". In a
    notebook it shows its equations. "Writing a model" gives the whole grammar.

    Parameters
    ----------
    reactions
        Lines such as ``"G1 -> G1 + A; b1"``. A rate that names no species is a mass-action
        constant k, with propensity Ω k ∏ C(n, s) / Ω^s. The product is over the reactants, and C(n,
        s) is the number of ways to choose the s molecules that are used from the n present. A rate
        that names one is the whole rate f(x), with propensity Ω f(n/Ω). A switch of environment has
        no leading Ω. A rate may use ``pi``, the time ``t`` since the start, and ``step(u)``, which
        is 1 for u > 0 and else 0. Rates are rounded as Python rounds them, so a ``step`` changes at
        exactly the same count. A model that declares its own ``t`` or ``pi`` keeps that meaning.
        The term ``geometric(b) A`` on the right makes a burst of A, whose size is geometric with
        the mean b.
    environments
        Names of the environments, exactly one of which is present at a time. Or groups of them,
        such as ``[["a0", "a1"], ["b0", "b1"]]``, with one of each group present. By default the
        environment is constant.
    parameters
        A mapping that gives a finite value to each name in the rates that is not a species, an
        environment or a definition. A value may be negative, but a rate may not.
    omega
        The system size Ω. Concentrations are x = n/Ω.
    definitions
        Named expressions, such as ``{"free": "1/(1 + A/K)"}``. They may use whatever a rate may,
        and each other in any order. A rate means what it would with them written out.

    Attributes
    ----------
    species
        Names of the species, in order of first appearance.

    Raises
    ------
    ValueError
        For a line that cannot be read, a name with no value, a parameter or definition that no rate
        uses, a definition that uses itself, or bursts or groups that pass `switchlib.limits`.

    Examples
    --------
    >>> import switchlib as sw
    >>> gene = sw.Model(
    ...     ["off -> on; k", "on -> off; k", "on -> on + M; 20", "M -> ; 1"],
    ...     environments=["off", "on"],
    ...     parameters={"k": 0.5},
    ... )
    >>> sw.master.stationary(gene)
    <Distribution by master. M: mean 10, variance 60>
    """

    reactions: tuple[str, ...]
    environments: tuple[str, ...] | Groups
    parameters: Mapping[str, float]
    omega: float
    definitions: Mapping[str, str]
    species: tuple[str, ...]

    def __init__(
        self,
        reactions: Iterable[str],
        environments: Iterable[str] | Iterable[Iterable[str]] | None = None,
        parameters: Mapping[str, float] | None = None,
        omega: float = 1,
        definitions: Mapping[str, str] | None = None,
    ) -> None:
        lines = strings("reactions", reactions)
        names = checked_environments(environments)
        values = by_name("parameters", parameters, "{'d': 1}")
        defined = by_name("definitions", definitions, "{'free': '1/(1 + A/K)'}")
        texts = {str(name): str(text) for name, text in defined.items()}
        network = network_for(lines, names, tuple(texts.items()))
        vars(self).update(  # since `__setattr__` refuses every assignment
            reactions=lines,
            environments=names,
            species=network.species,
            definitions=MappingProxyType(texts),
        )
        _require_values(self, network, values)
        _require_uses(self, network, values)
        _set_values(self, values, omega)

    def replace(self, /, **changes: float) -> "Model":
        """A copy with other values of Ω or of parameters.

        Nothing is compiled again, unless a simulation needs more sizes of a burst, or fewer.

        Parameters
        ----------
        **changes
            New values, by the name of a parameter or as ``omega``.

        Returns
        -------
        Model

        Raises
        ------
        ValueError
            For an unknown name, a value that is not finite, or one that makes a rate negative or a
            burst too large.

        Examples
        --------
        >>> import switchlib as sw
        >>> smaller = sw.paper.linear().replace(d=2, omega=20)
        >>> smaller.parameters["d"], smaller.omega
        (2.0, 20.0)
        """
        omega = changes.pop("omega", self.omega)
        for name in changes:
            if name not in self.parameters:
                advice = suggest(name, [*self.parameters, "omega"])
                if name == TIME and Process(self).time_dependent:
                    advice = "To freeze the rates at one time, use model.at(time)."
                if name in self.definitions:
                    advice = f"It is defined as {self.definitions[name]}, and follows from that."
                raise ValueError(f"The model has no parameter {name!r}. {advice}")
        # A fit makes thousands of copies, so they skip the checks of the lines in `__init__`.
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        _set_values(copy, {**self.parameters, **changes}, omega)
        return copy

    def at(self, time: float) -> "Model":
        """A copy whose rates are frozen at `time`, for whatever needs constant rates.

        Parameters
        ----------
        time
            The time at which to evaluate the rates.

        Returns
        -------
        Model
            With `time` as its parameter ``t``. A model with constant rates is returned as it is.

        Raises
        ------
        ValueError
            If `time` is negative or not finite.

        Examples
        --------
        >>> import switchlib as sw
        >>> induced = sw.Model(["-> A; 2 + 18*step(t - 5)", "A -> ; 1"])
        >>> [round(sw.master.stationary(induced.at(time)).mean()) for time in (0, 6)]
        [2, 20]
        """
        frozen = {**self.parameters, TIME: number("time", time)}
        if not Process(self).time_dependent:
            return self
        return Model(self.reactions, self.environments, frozen, self.omega, self.definitions)

    def drift(self, x: ArrayLike, environment: Environment = 0) -> np.ndarray:
        r"""The drift of a one-species model: the mean change of x in unit time, at large Ω.

        .. math:: v_\sigma(x) = \sum_m S_m\, r_{m,\sigma}(x)

        Reaction m changes the count by Sₘ, and has the propensity Ω r. See the chapter "From
        reactions to drift and noise".

        Parameters
        ----------
        x
            The concentration, or an array of them.
        environment
            An environment, by name or index.

        Returns
        -------
        numpy.ndarray
            In the shape of `x`.

        Raises
        ------
        ValueError
            For an unknown environment, several species, or rates that depend on the time.

        Examples
        --------
        >>> import switchlib as sw
        >>> sw.paper.linear(b1=2).drift([0, 1, 2], "G1")
        array([2., 1., 0.])
        """
        process = self._constant_process("drift")
        index = environment_index(process.environments, environment)
        return process.coefficients(x, index)[DRIFT]

    def noise(self, x: ArrayLike, environment: Environment = 0) -> np.ndarray:
        r"""The noise strength of a one-species model: x gains the variance w/Ω in unit time.

        .. math:: w_\sigma(x) = \sum_m S_m^2\, r_{m,\sigma}(x)

        It takes, returns and raises as `drift` does.

        Parameters
        ----------
        x
            The concentration, or an array of them.
        environment
            An environment, by name or index.

        Examples
        --------
        >>> import switchlib as sw
        >>> sw.paper.linear(b1=2).noise([0, 1, 2], "G1")
        array([2., 3., 4.])
        """
        process = self._constant_process("noise")
        index = environment_index(process.environments, environment)
        return process.coefficients(x, index)[NOISE]

    def switching_rate(self, x: ArrayLike, source: Environment, target: Environment) -> np.ndarray:
        """The rate λ(x) from one environment to another, in a one-species model.

        The paper's λ₊ leads from 0 to 1, and λ₋ back. See the chapter "Feedback on the
        environment". It returns and raises as `drift` does.

        Parameters
        ----------
        x
            The concentration, or an array of them.
        source
            The environment that is left, by name or index.
        target
            The environment that is entered, by name or index.

        Examples
        --------
        >>> import switchlib as sw
        >>> sw.paper.feedback(alpha_plus=1, beta_plus=2).switching_rate([0, 1], "G0", "G1")
        array([1., 3.])
        """
        process = self._constant_process("switching_rate")
        start = environment_index(process.environments, source)
        end = environment_index(process.environments, target)
        rates = process.rates(np.asarray(x, float)[None], start)
        leads_there = process.switches[start] & (process.targets[start] == end)
        return rates[leads_there].sum(axis=0)

    def _constant_process(self, what: str) -> Process:
        process = Process(self)
        process.require_one_species(what)
        process.require_constant(what)
        return process

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Model is immutable; use model.replace(...).")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        parameters = dict(self.parameters)
        definitions = dict(self.definitions)
        return Model, (self.reactions, self.environments, parameters, self.omega, definitions)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.__reduce__() == other.__reduce__()

    def __hash__(self) -> int:
        return hash((self.reactions, frozenset(self.parameters.items()), self.omega))

    def __repr__(self) -> str:
        # Stored fingerprints are made from this text, so it must not change.
        definitions = f", definitions={dict(self.definitions)}" if self.definitions else ""
        environments = [each if isinstance(each, str) else list(each) for each in self.environments]
        return (
            f"Model(reactions={list(self.reactions)}, environments={environments}, "
            f"parameters={dict(self.parameters)}, omega={self.omega!r}{definitions})"
        )

    def _repr_latex_(self) -> str:
        return as_latex(Process(self))


def _require_values(model: Model, network: Network, given: Mapping[str, float]) -> None:
    """Refuse a name in a rate that has no value."""
    for name, line in network.parameters.items():
        if name == "omega":
            problem = "'omega' is the system size, which rates in concentrations do not need."
        elif name in given or name in BUILT_IN:
            continue
        else:
            known = [*map(str, given), *model.definitions, *model.species]
            known += network.environment_names
            problem = f"{name!r} is not a parameter, species or environment. {suggest(name, known)}"
            problem += _SPELLING_HINTS.get(name.casefold(), "")
        # If the name came into the line through a definition, the fault is in that.
        for defined, text in model.definitions.items():
            if name in names_in(text):
                raise ModelError(f"Definition {defined!r}: {problem}", defined)
        raise reaction_error(line, problem)


def _require_uses(model: Model, network: Network, given: Mapping[str, float]) -> None:
    """Refuse a value or a definition that would have no effect: most often it is misspelt."""
    taken = {*model.species, *network.environment_names}
    if model.definitions:
        all_text = " , ".join([*model.reactions, *model.definitions.values()])
        used = set(names_in(all_text))
        for name in model.definitions:
            if name in taken or name in given:
                problem = "is also a parameter, species or environment; rename it."
                raise ModelError(f"Definition {name!r} {problem}", name)
            if name not in used:
                problem = "appears in no rate; use it or delete it."
                raise ModelError(f"Definition {name!r} {problem}", name)
    for name in given:
        if name in taken:
            problem = "is also a species or environment; rename it."
            raise ModelError(f"Parameter {name!r} {problem}", name)
        if name not in network.parameters:
            choices = suggest(name, network.parameters)
            raise ModelError(f"Parameter {name!r} appears in no rate. {choices}", name)


def _set_values(model: Model, parameters: Mapping[str, float], omega: float) -> None:
    """Give a new model its `parameters` and `omega`."""
    values = {}
    for name, value in parameters.items():
        try:
            values[name] = number(f"Parameter {name!r}", value, signed=True)
        except ValueError as error:
            raise ModelError(str(error), name) from None
    size = number("omega", omega, positive=True)
    vars(model).update(parameters=MappingProxyType(values), omega=size)
    process = Process(model, BurstsAs.MEANS)  # which refuses a burst whose mean is impossible
    if negative := [name for name, value in values.items() if value < 0]:
        _require_positive_constants(process, negative)


def _require_positive_constants(process: Process, negative: list[str]) -> None:
    """Refuse a mass-action constant that one of the `negative` parameters turns negative.

    Any other rate may change its sign on the way, and so is judged where the process goes.
    """
    for environment, channels in enumerate(process.network.channels):
        rates = process.rates(np.ones(len(process.species)), environment)
        for channel, rate in zip(channels, rates, strict=False):
            if not (rate < 0 and channel.mass_action):
                continue
            names = set(map(str, channel.law.free_symbols))
            if process.time_dependent and TIME in names:
                continue
            if culprits := names.intersection(negative):
                name = min(culprits)
                raise NegativeRateError(
                    f"Parameter {name!r} is {process.model.parameters[name]:g}, which makes the "
                    f"rate of {channel.line!r} negative.",
                    name,
                )
