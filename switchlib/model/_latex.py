"""A model as mathematics, for notebooks."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import combinations_with_replacement, islice

import sympy

from switchlib.model._channel import OMEGA, Channel
from switchlib.model._parsing import names_in, parse_rate, symbol, tidied
from switchlib.model._process import Process

#: Rows in one table: more than any model of the book has, and few enough to typeset at once.
_MAX_ROWS = 30
#: Parameter values on one row, which then fits a phone.
_VALUES_IN_A_ROW = 3
#: The last character there is. SymPy sorts a product by name, and so puts such symbols at its end.
_LAST = "\uffff"


def as_latex(process: Process) -> str:
    """Its reactions, its drift and noise, and its values, for MathJax or KaTeX.

    Each of the three tables stops after a page of rows and says how many it left out, so a network
    of a thousand reactions is shown as quickly as a small one.
    """
    tables = [_reactions(process), _moments(process), _values(process)]
    return r"$$\begin{array}{l}" + r" \\ \\ ".join(tables) + r"\end{array}$$"


def _table(columns: str, rows: list[str]) -> str:
    return rf"\begin{{array}}{{{columns}}}" + r" \\[2pt] ".join(rows) + r"\end{array}"


def _left_out(what: str) -> str:
    """The line below a table that was cut short."""
    return rf" \\ \quad \text{{… and {what}}}"


def _reactions(process: Process) -> str:
    lines = process.model.reactions
    if process.time_dependent:
        rows = [r"\text{reaction} & \text{propensity at time } t"]
    else:
        rows = [r"\text{reaction} & \text{propensity}"]
    for line in lines[:_MAX_ROWS]:
        parts = process.network.parsed[line]
        left = _terms(parts.left)
        right = _terms(parts.right)
        if parts.bursting:
            mean = _formula(process, process.network.bursts[line].mean, "n")
            right.append(rf"\operatorname{{geometric}}\left({mean}\right) {_name(parts.bursting)}")
        propensity = _formula(process, _propensity(process, line), "n")
        rows.append(rf"{_side(left)} \to {_side(right)} & \displaystyle {propensity}")
    table = _table("ll", rows)
    if len(lines) > _MAX_ROWS:
        table += _left_out(f"{len(lines) - _MAX_ROWS} more in model.reactions")
    return table


def _propensity(process: Process, line: str) -> sympy.Expr:
    """The propensity of a whole line, in which environments are still symbols."""
    left, right, rate, *_ = process.network.parsed[line]
    switches = any(left[name] != right[name] for name in process.network.environment_names)
    reactants = Counter({name: left[name] for name in process.species if left[name]})
    mass_action = not set(names_in(rate)) & set(process.species)
    # Of its jump, the propensity needs to know only whether the environment changes.
    channel = Channel(
        line,
        reactants,
        change=(),
        source=0,
        target=int(switches),
        law=parse_rate(rate),
        mass_action=mass_action,
    )
    return channel.propensity(process.species, for_display=True)


def _moments(process: Process) -> str:
    if len(process.model.reactions) > _MAX_ROWS:  # one drift could have a term for each
        return r"\text{The drift and noise are too long to show.}"
    rows = list(islice(_moment_rows(process), _MAX_ROWS + 1))
    table = _table("ll", rows[:_MAX_ROWS])
    if len(rows) > _MAX_ROWS:
        table += _left_out("further terms")
    return table


def _moment_rows(process: Process) -> Iterator[str]:
    """The drift v of each species, then the noise w of each and of each pair that has any."""
    network = process.network
    tables = [
        network.jump_moments(environment, order=1) | network.jump_moments(environment, order=2)
        for environment in range(process.environment_count)
    ]
    for order, letter in enumerate("vw", start=1):
        for species in combinations_with_replacement(range(len(process.species)), order):
            moments = [table[species] for table in tables]
            if len(set(species)) > 1 and all(moment == 0 for moment in moments):
                continue
            upper = ""
            if len(process.species) > 1:
                upper = ",".join(_name(process.species[i]) for i in species)
            labels = [""]  # one row serves all the environments, if they are alike
            if len(set(moments)) > 1:
                labels = [",".join(map(_name, each.split("+"))) for each in process.environments]
            for label, moment in zip(labels, moments, strict=False):
                formula = _formula(process, moment, "x")
                yield rf"{letter}^{{{upper}}}_{{{label}}} & \displaystyle = {formula}"


def _values(process: Process) -> str:
    parameters = process.model.parameters
    shown = islice(parameters.items(), _MAX_ROWS)
    values = [f"{_name(name)} = {_number(f'{value:.4g}')}" for name, value in shown]
    values.append(rf"\Omega = {_number(f'{process.omega:g}')}")
    starts = range(0, len(values), _VALUES_IN_A_ROW)
    rows = [r",\; ".join(values[start : start + _VALUES_IN_A_ROW]) for start in starts]
    table = _table("l", rows)
    if len(parameters) > _MAX_ROWS:
        table += _left_out(f"{len(parameters) - _MAX_ROWS} more in model.parameters")
    return table


def _formula(process: Process, expression: sympy.Expr, letter: str) -> str:
    """An expression, with `letter` for the amount of a species and with constants first."""
    names = {used: _name(used.name) for used in expression.free_symbols}
    names[OMEGA] = r"\Omega"
    amounts = {}
    for index, name in enumerate(process.species):
        if symbol(name) in names:
            amount = sympy.Symbol(f"{_LAST}{index}")
            amounts[symbol(name)] = amount
            names[amount] = letter
            if len(process.species) > 1:
                names[amount] += f"_{{{_name(name)}}}"
    shown = tidied(expression, thresholds_too=True).xreplace(amounts)
    return sympy.latex(shown, symbol_names=names, full_prec=False, mul_symbol=r"\,")


def _terms(amounts: Counter[str]) -> list[str]:
    terms = []
    for name, count in (+amounts).items():  # the plus drops a species that only a burst makes
        terms.append(f"{count}{_name(name)}" if count > 1 else _name(name))
    return terms


def _side(terms: list[str]) -> str:
    return " + ".join(terms) or r"\varnothing"


def _number(text: str) -> str:
    """A printed number, with an exponent such as ``e-05`` as a power of ten."""
    return re.sub(r"e\+?(-?)0*(\d+)$", r" \\times 10^{\1\2}", text)


def _name(name: str) -> str:
    """A name as a symbol: ``lambda_plus`` is λ₊, ``b0`` is b₀, and a word stays upright."""
    # The first digits that follow a letter and end a word are an index, as if b0 were b_0.
    indexed = re.sub(r"(?<=[^\W\d_])(\d+)(?=_|$)", r"_\1", name, count=1)
    base, _, index = indexed.partition("_")
    if not base or (index and "" in index.split("_")):  # stray underscores are shown as typed
        return r"\mathrm{" + name.replace("_", r"\_") + "}"
    head = sympy.latex(sympy.Symbol(base))
    if not re.fullmatch(rf"\\{base}|.", head):  # neither a Greek letter nor a single one
        head = rf"\mathrm{{{base}}}"
    if not index:
        return head
    signs = {"plus": "+", "minus": "-"}
    tail = ",".join(signs.get(part, part) for part in index.split("_"))
    return rf"{head}_{{\mathrm{{{tail}}}}}"
