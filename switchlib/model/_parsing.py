"""Read reaction lines. Rates go through a whitelist grammar, so they cannot run code.

::

    line    = side "->" side ";" sum
    side    = nothing, or terms such as "A" and "2 A" joined by "+"
    sum     = product {("+" | "-") product}
    product = power {("*" | "/") power}
    power   = ("+" | "-") power | atom [("^" | "**") power]
    atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"

The limits on a line's length and nesting keep both this reader and SymPy quick.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import sympy

from switchlib._common.checks import require, suggest
from switchlib.model import _formulas

NAME = r"[^\W\d]\w*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{NAME}|\*\*|\S")
_TERM = re.compile(rf"(?:([0-9]{{1,6}})\s*\*?\s*)?({NAME})")
_ARROW = re.compile(r"--?>|→|⟶")
_TYPOGRAPHY = str.maketrans("−×·", "-**")
#: Ways to write a side that holds no molecules.
_NOTHING = ("", "0", "∅", "Ø", "⌀")
#: Fractions stay exact, as they were typed, while both their terms are at most this.
_MAX_EXACT = 100
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(_formulas, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "ln": _formulas.log,
    "log2": lambda x: _formulas.log(x) / math.log(2),
    "log10": lambda x: _formulas.log(x) / math.log(10),
    "abs": _formulas.absolute,
    "step": _formulas.step,
    "min": lambda *xs: reduce(_formulas.minimum, xs),
    "max": lambda *xs: reduce(_formulas.maximum, xs),
}


class ParsedLine(NamedTuple):
    """The amounts on each side of a reaction, environments included, and the text of its rate."""

    left: Counter[str]
    right: Counter[str]
    rate: str


def symbol(name: str) -> sympy.Symbol:
    """What a name becomes in a parsed rate."""
    return sympy.Symbol(name)


def names_in(rate: str) -> list[str]:
    """The names that a rate mentions, without its functions."""
    tokens = [*_TOKEN.findall(rate), ""]
    return [name for name, after in pairwise(tokens) if re.fullmatch(NAME, name) and after != "("]


def split_reaction(line: str) -> ParsedLine:
    """Take a reaction apart.

    Examples
    --------
    >>> split_reaction("2 A -> B; k")
    ParsedLine(left=Counter({'A': 2}), right=Counter({'B': 1}), rate='k')
    """
    require("expression", len(line), "too many characters")
    if line.count(";") != 1 or not line.partition(";")[2].strip():
        raise ValueError("write one ';' and then the rate, as in 'A -> B; k'.")
    scheme, rate = line.split(";")
    sides = _ARROW.split(scheme)
    if len(sides) != 2 or "<" in scheme:
        raise ValueError("write one arrow '->'; a reversible reaction takes two lines.")
    return ParsedLine(_read_side(sides[0]), _read_side(sides[1]), rate.strip())


def _read_side(side: str) -> Counter[str]:
    amounts: Counter[str] = Counter()
    if side.strip() in _NOTHING:
        return amounts
    for term in side.split("+"):
        match = _TERM.fullmatch(term.strip())
        if not match or int(match[1] or 1) == 0:
            raise ValueError(f"cannot read the term {term.strip()!r}; write 'A' or '2 A'.")
        amounts[match[2]] += int(match[1] or 1)
    return amounts


def parse_rate(text: str, values: Mapping[str, float] | None = None) -> sympy.Expr:
    """Turn arithmetic into a SymPy expression, with the names in `values` filled in.

    Examples
    --------
    >>> parse_rate("2*off + b*on*A^2", {"off": 0, "on": 1})
    A**2*b
    """
    require("expression", len(text), "too many characters")
    reader = _RateReader(text, values or {})
    expression = reader.sum()
    reader.expect("")
    return expression


def parse_number(text: str) -> float:
    """The value of arithmetic with no names but π, such as ``1/3``, ``1e3`` or ``2*pi``."""
    constants = {"pi": math.pi, "π": math.pi}
    if set(names_in(text)) - constants.keys():
        raise ValueError(f"{text!r} is not a number.")
    return float(parse_rate(text, constants))


def _tame(expression: sympy.Expr) -> sympy.Expr:
    """Keep every number within a float, so that no exact power such as 9**9**9 is attempted."""
    if expression.has(sympy.zoo, sympy.nan):
        raise ValueError("the rate divides by zero, or is not a real number.")
    floats = {}
    for number in expression.atoms(sympy.Number):
        size = abs(float(number))
        if math.isinf(size) or (size == 0 and not number.is_zero):
            raise ValueError("the rate holds a number too large or too small for a float.")
        if number.is_Rational and max(abs(number.p), number.q) > _MAX_EXACT:
            floats[number] = sympy.Float(float(number))
    return expression.xreplace(floats) if floats else expression


class _RateReader:
    """Recursive descent, with a method for each rule of the grammar."""

    def __init__(self, text: str, values: Mapping[str, float]) -> None:
        # The next token is the last of the list, and an empty one marks the end of the text.
        self.tokens = ["", *reversed(_TOKEN.findall(text.translate(_TYPOGRAPHY)))]
        self.values = values
        self.depth = 0

    def accept(self, *choices: str) -> str:
        """Take the next token if it is one of `choices`, and otherwise return an empty string."""
        return self.tokens.pop() if self.tokens[-1] in choices else ""

    def expect(self, token: str) -> None:
        if self.tokens[-1] != token:
            raise self.unexpected()
        self.tokens.pop()

    def unexpected(self) -> ValueError:
        if not self.tokens[-1]:
            return ValueError("the rate ends too soon; check its brackets and operators.")
        return ValueError(
            f"unexpected {self.tokens[-1]!r} in the rate. Use numbers (with a decimal point), "
            "names, brackets and + - * / ^, and write every product with '*'."
        )

    def sum(self) -> sympy.Expr:
        terms = [self.product()]
        while operator := self.accept("+", "-"):
            terms.append(self.product() if operator == "+" else -self.product())
        return _tame(sympy.Add(*terms)) if len(terms) > 1 else terms[0]

    def product(self) -> sympy.Expr:
        factors = [self.power()]
        while operator := self.accept("*", "/"):
            factors.append(self.power() if operator == "*" else self.power() ** -1)
        return _tame(sympy.Mul(*factors)) if len(factors) > 1 else factors[0]

    def power(self) -> sympy.Expr:
        self.depth += 1
        require("nesting", self.depth, "the rate is nested too deeply")
        if sign := self.accept("+", "-"):
            result = self.power() if sign == "+" else -self.power()
        else:
            result = self.atom()
            if self.accept("**", "^"):
                exponent = self.power()
                whole = exponent.is_Integer  # SymPy would reason at length about any other power
                result = _tame(result**exponent if whole else _formulas.power(result, exponent))
        self.depth -= 1
        return result

    def atom(self) -> sympy.Expr:
        if self.accept("("):
            inside = self.sum()
            self.expect(")")
            return inside
        if re.fullmatch(_NUMBER, self.tokens[-1]):
            value = float(self.tokens.pop())
            return _tame(sympy.Integer(int(value)) if value.is_integer() else sympy.Float(value))
        if not re.fullmatch(NAME, self.tokens[-1]):
            raise self.unexpected()
        name = self.tokens.pop()
        if self.accept("("):
            return self.call(name)
        return sympy.S(self.values[name]) if name in self.values else symbol(name)

    def call(self, name: str) -> sympy.Expr:
        if name not in _FUNCTIONS:
            raise ValueError(
                f"{name!r} is not a function; a product needs '*'. {suggest(name, _FUNCTIONS)}"
            )
        arguments = [self.sum()]
        while self.accept(","):
            arguments.append(self.sum())
        self.expect(")")
        require("nesting", len(arguments), f"{name} has too many arguments")
        if (len(arguments) > 1) != (name in ("min", "max")):
            raise ValueError(f"{name} has the wrong number of arguments.")
        return _tame(_FUNCTIONS[name](*arguments))
