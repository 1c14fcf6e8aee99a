"""A population whose reaction rates are set by a randomly switching environment."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations, islice
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike

from switchlib._common.checks import environment_index, number, suggest
from switchlib.model._parsing import NAME, names_in, parse_rate, split_reaction, symbol, tidied
from switchlib.model._process import (
    BUILT_IN,
    DRIFT,
    NOISE,
    OMEGA,
    TIME,
    Channel,
    Network,
    Process,
    ReactionError,
    network_for,
)

#: What people write for the built-in names, in lower case.
_SPELLINGS = {"t": TIME, "time": TIME, "pi": "pi", "π": "pi"}


class Model:
    """Reactions, environments, parameter values and a system size. Immutable and picklable.

    A model defines the master equation of the chapter "From reactions to drift and noise". In a
    notebook it shows its equations. "Writing a model" gives the whole grammar.

    Parameters
    ----------
    reactions
        Lines such as ``"G1 -> G1 + A; b1"``. A rate that names no species is a mass-action
        constant k, with propensity Ω k ∏ C(n, s) / Ω^s. A rate that names one is the whole rate
        f(x), with propensity Ω f(n/Ω). A switch of environment has no leading Ω. A rate may use
        ``pi``, the time ``t`` since the start, and ``step(u)``, which is 1 for u > 0 and else 0.
        A model that declares its own ``t`` or ``pi`` keeps that meaning.
    environments
        Names of the environments, exactly one of which is present at a time. By default the
        environment is constant.
    parameters
        A finite, non-negative value for every other name in the rates.
    omega
        The system size Ω. Concentrations are x = n/Ω.

    Attributes
    ----------
    species
        Names of the species, in order of first appearance.

    Raises
    ------
    ValueError
        For a line that cannot be read, a name with no value, or a parameter that no rate uses.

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
    environments: tuple[str, ...]
    parameters: Mapping[str, float]
    omega: float
    species: tuple[str, ...]

    def __init__(
        self,
        reactions: Iterable[str],
        environments: Iterable[str] | None = None,
        parameters: Mapping[str, float] | None = None,
        omega: float = 1,
    ) -> None:
        lines, names = _strings("reactions", reactions), _environment_names(environments)
        values = _by_name(parameters)
        network = network_for(lines, names)
        _require_values(network, values)
        _require_uses(network, values)
        vars(self).update(reactions=lines, environments=names, species=network.species)
        vars(self).update(_checked_values(values, omega))

    def replace(self, /, **changes: float) -> "Model":
        """A copy with other values of `omega` or of parameters. Nothing is compiled again.

        Returns
        -------
        Model

        Raises
        ------
        ValueError
            For an unknown name, or a value that is negative or not finite.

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
                raise ValueError(f"The model has no parameter {name!r}. {advice}")
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **_checked_values({**self.parameters, **changes}, omega))
        return copy

    def at(self, time: float) -> "Model":
        """A copy whose rates are frozen at `time`, for whatever needs constant rates.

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
        return Model(self.reactions, self.environments, frozen, self.omega)

    def drift(self, x: ArrayLike, environment: str | int = 0) -> np.ndarray:
        r"""The drift of a one-species model: the mean change of x in unit time, at large Ω.

        .. math:: v_\sigma(x) = \sum_m S_m\, r_{m,\sigma}(x)

        Reaction m changes the count by Sₘ, and has the propensity Ω r. See the chapter "From
        reactions to drift and noise".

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
        index = environment_index(self.environments, environment)
        return self._constant_process("drift").coefficients(x, index)[DRIFT]

    def noise(self, x: ArrayLike, environment: str | int = 0) -> np.ndarray:
        r"""The noise strength of a one-species model: x gains the variance w/Ω in unit time.

        .. math:: w_\sigma(x) = \sum_m S_m^2\, r_{m,\sigma}(x)

        It takes, returns and raises as `drift` does.

        Examples
        --------
        >>> import switchlib as sw
        >>> sw.paper.linear(b1=2).noise([0, 1, 2], "G1")
        array([2., 3., 4.])
        """
        index = environment_index(self.environments, environment)
        return self._constant_process("noise").coefficients(x, index)[NOISE]

    def switching_rate(self, x: ArrayLike, source: str | int, target: str | int) -> np.ndarray:
        """The rate λ(x) from one environment to another, in a one-species model.

        The paper's λ₊ leads from 0 to 1, and λ₋ back. See the chapter "Feedback on the
        environment". It returns and raises as `drift` does.

        Examples
        --------
        >>> import switchlib as sw
        >>> sw.paper.feedback(alpha_plus=1, beta_plus=2).switching_rate([0, 1], "G0", "G1")
        array([1., 3.])
        """
        process = self._constant_process("switching_rate")
        start, end = (environment_index(self.environments, name) for name in (source, target))
        rates = process.rates(np.asarray(x, float)[None], start)
        return rates[(process.targets[start] == end) & (start != end)].sum(axis=0)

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
        return Model, (self.reactions, self.environments, dict(self.parameters), self.omega)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.__reduce__() == other.__reduce__()

    def __hash__(self) -> int:
        return hash((self.reactions, frozenset(self.parameters.items()), self.omega))

    def __repr__(self) -> str:
        return (
            f"Model(reactions={list(self.reactions)}, environments={list(self.environments)}, "
            f"parameters={dict(self.parameters)}, omega={self.omega!r})"
        )

    def _repr_latex_(self) -> str:
        return _as_latex(Process(self))


def _strings(what: str, items: Iterable[str]) -> tuple[str, ...]:
    if isinstance(items, Iterable) and not isinstance(items, str | set | frozenset):
        listed = tuple(items)
        if all(isinstance(item, str) for item in listed):
            return tuple(map(str, listed))
    raise ValueError(f"{what} must be a list of strings, not {items!r:.80}.")


def _environment_names(environments: Iterable[str] | None) -> tuple[str, ...]:
    names = _strings("environments", () if environments is None else environments)
    for name in names:
        if not re.fullmatch(NAME, name) or names.count(name) > 1:
            raise ValueError(f"Environment {name!r} must be a name such as G0, listed once.")
    return names


def _by_name(parameters: Mapping[str, float] | None) -> dict[str, float]:
    if parameters is None:
        return {}
    if not hasattr(parameters, "items"):  # a pandas Series has them, but is no Mapping
        raise ValueError("parameters must map names to values, as in {'d': 1}.")
    return dict(parameters.items())


def _require_values(network: Network, given: Mapping[str, float]) -> None:
    """Refuse a name in a rate that has no value."""
    for name, line in network.parameters.items():
        if name == "omega":
            problem = "'omega' is the system size, which rates in concentrations do not need."
            raise ReactionError(line, problem)
        if name in given or name in BUILT_IN:
            continue
        error = network.explain_unknown(name, [str(known) for known in given])
        if built_in := _SPELLINGS.get(name.casefold()):
            meaning = "the time" if built_in == TIME else "3.14159…"
            error = ReactionError(line, f"{error.args[1]} For {meaning}, write {built_in}.")
        raise error


def _require_uses(network: Network, given: Mapping[str, float]) -> None:
    """Refuse a value that would have no effect, which is most often a misspelling."""
    for name in given:
        if name in network.species or name in network.environments:
            raise ValueError(f"Parameter {name!r} is also a species or environment; rename it.")
        if name not in network.parameters:
            choices = suggest(name, network.parameters)
            raise ValueError(f"Parameter {name!r} appears in no rate. {choices}")


def _checked_values(parameters: Mapping[str, float], omega: float) -> dict[str, Any]:
    """The attributes `parameters` and `omega`."""
    values = {name: number(f"Parameter {name!r}", value) for name, value in parameters.items()}
    return {"parameters": MappingProxyType(values), "omega": number("omega", omega, positive=True)}


# A model as mathematics, for notebooks ------------------------------------------------------------


#: Rows in one table: more than any model of the book has, and few enough to typeset at once.
_MAX_ROWS = 30
#: Parameter values on one row, which then fits a phone.
_VALUES_IN_A_ROW = 3
#: The last character there is. SymPy sorts a product by name, and so puts such symbols at its end.
_LAST = "\uffff"


def _as_latex(process: Process) -> str:
    """Its reactions, its drift and noise, and its values, for MathJax or KaTeX.

    Each of the three tables stops after a page of rows and says how many it left out, so a network
    of a thousand reactions is shown as quickly as a small one.
    """
    tables = [_reactions(process), _moments(process), _values(process)]
    return r"$$\begin{array}{l}" + r" \\ \\ ".join(tables) + r"\end{array}$$"


def _table(columns: str, rows: list[str], left_out: str = "") -> str:
    body = rf"\begin{{array}}{{{columns}}}" + r" \\[2pt] ".join(rows) + r"\end{array}"
    return body + (rf" \\ \quad \text{{… and {left_out}}}" if left_out else "")


def _reactions(process: Process) -> str:
    lines = process.model.reactions
    rows = [
        r"\text{reaction} & \text{propensity" + (" at time } t" if process.time_dependent else "}")
    ]
    for line in lines[:_MAX_ROWS]:
        left, right, _ = split_reaction(line)
        propensity = _formula(process, _propensity(process, line), "n")
        rows.append(rf"{_side(left)} \to {_side(right)} & \displaystyle {propensity}")
    more = len(lines) - _MAX_ROWS
    return _table("ll", rows, f"{more} more in model.reactions" if more > 0 else "")


def _propensity(process: Process, line: str) -> sympy.Expr:
    """The propensity of a whole line, in which environments are still symbols."""
    left, right, rate = split_reaction(line)
    switches = any(left[name] != right[name] for name in process.environments)
    reactants = Counter({name: left[name] for name in process.species if left[name]})
    mass_action = not set(names_in(rate)) & set(process.species)
    channel = Channel(line, reactants, (), 0, int(switches), parse_rate(rate), mass_action)
    return channel.propensity(process.species, for_display=True)


def _moments(process: Process) -> str:
    if len(process.model.reactions) > _MAX_ROWS:  # one drift could have a term for each
        return r"\text{The drift and noise are too long to show.}"
    rows = list(islice(_moment_rows(process), _MAX_ROWS + 1))
    return _table("ll", rows[:_MAX_ROWS], "further terms" if len(rows) > _MAX_ROWS else "")


def _moment_rows(process: Process) -> Iterator[str]:
    """The drift v of each species, then the noise w of each and of each pair that has any."""
    indices = range(len(process.species))
    pairs = sorted([*((i, i) for i in indices), *combinations(indices, 2)])
    environments = range(process.environment_count)
    tables = [
        process.network.jump_moments(e, 1) | process.network.jump_moments(e, 2)
        for e in environments
    ]
    for species in [*((i,) for i in indices), *pairs]:
        moments = [table[species] for table in tables]
        if len(set(species)) > 1 and all(moment == 0 for moment in moments):
            continue
        letter = "v" if len(species) == 1 else "w"
        upper = ",".join(_name(process.species[i]) for i in species) if len(indices) > 1 else ""
        labels = [""] if len(set(moments)) == 1 else map(_name, process.environments)
        for label, moment in zip(labels, moments, strict=False):
            formula = _formula(process, moment, "x")
            yield rf"{letter}^{{{upper}}}_{{{label}}} & \displaystyle = {formula}"


def _values(process: Process) -> str:
    parameters = process.model.parameters
    shown = list(islice(parameters.items(), _MAX_ROWS))
    values = [f"{_name(name)} = {_number(f'{value:.4g}')}" for name, value in shown]
    values.append(rf"\Omega = {_number(f'{process.omega:g}')}")
    starts = range(0, len(values), _VALUES_IN_A_ROW)
    rows = [r",\; ".join(values[start : start + _VALUES_IN_A_ROW]) for start in starts]
    more = len(parameters) - len(shown)
    return _table("l", rows, f"{more} more in model.parameters" if more else "")


def _formula(process: Process, expression: sympy.Expr, letter: str) -> str:
    """An expression, with `letter` for the amount of a species and with constants first."""
    names = {used: _name(used.name) for used in expression.free_symbols} | {OMEGA: r"\Omega"}
    amounts = {}
    for index, name in enumerate(process.species):
        if symbol(name) in names:
            amount = amounts[symbol(name)] = sympy.Symbol(f"{_LAST}{index}")
            names[amount] = f"{letter}_{{{_name(name)}}}" if len(process.species) > 1 else letter
    shown = tidied(expression, thresholds_too=True).xreplace(amounts)
    return sympy.latex(shown, symbol_names=names, full_prec=False, mul_symbol=r"\,")


def _side(amounts: Counter[str]) -> str:
    terms = [(f"{count}" if count > 1 else "") + _name(name) for name, count in amounts.items()]
    return " + ".join(terms) or r"\varnothing"


def _number(text: str) -> str:
    return re.sub(r"e\+?(-?)0*(\d+)$", r" \\times 10^{\1\2}", text)


def _name(name: str) -> str:
    """A name as a symbol: ``lambda_plus`` is λ₊, ``b0`` is b₀, and a word stays upright."""
    indexed = re.sub(r"(?<=[^\W\d_])(\d+)(?=_|$)", r"_\1", name, count=1)
    base, _, index = indexed.partition("_")
    if not base or (index and "" in index.split("_")):  # stray underscores are shown as typed
        return r"\mathrm{" + name.replace("_", r"\_") + "}"
    head = sympy.latex(sympy.Symbol(base))
    if not re.fullmatch(rf"\\{base}|.", head):  # neither a Greek letter nor a single one
        head = rf"\mathrm{{{base}}}"
    signs = {"plus": "+", "minus": "-"}
    tail = ",".join(signs.get(part, part) for part in index.split("_"))
    return rf"{head}_{{\mathrm{{{tail}}}}}" if index else head
