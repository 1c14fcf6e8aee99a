"""Read reaction lines. Rates go through a whitelist grammar, so they cannot run code.

::

    line    = side "->" side ";" sum
    side    = nothing, or terms such as "A" and "2 A" joined by "+"
    burst   = "geometric" "(" sum ")" name, which may be one of the terms on the right
    sum     = product {("+" | "-") product}
    product = power {("*" | "/") power}
    power   = ("+" | "-") power | atom [("^" | "**") power]
    atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"

A rate means what Python would compute from its text. SymPy may tidy it, but not where the last bit
decides between zero and more: inside a difference, a step or a logarithm.

The limits on a line's length and nesting keep both this reader and SymPy quick.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import sympy

from switchlib._checks import suggest
from switchlib._limits import require
from switchlib.model import _functions
from switchlib.model._functions import MAX_EXACT, add, multiply

NAME = r"[^\W\d]\w*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
TOKEN = re.compile(rf"{_NUMBER}|{NAME}|\*\*|\S")
#: A term on one side of a reaction: "A", "2 A" or "2*A".
_TERM = re.compile(rf"(?:(?P<count>[0-9]{{1,6}})\s*\*?\s*)?(?P<name>{NAME})")
#: A whole term "geometric(b) A", whose mean holds no second burst.
_BURST = re.compile(
    rf"(?:^|(?<=\+))\s*geometric\s*\((?P<mean>(?:(?!geometric\s*\().)*)\)"
    rf"\s*\*?\s*(?P<name>{NAME})\s*(?=\+|$)"
)
_ARROW = re.compile(r"--?>|→|⟶")
#: The signs in a formula that was copied from a paper, and their plain forms.
_TYPOGRAPHY = str.maketrans("−×·", "-**")
#: Ways to write a side that holds no molecules.
_NOTHING = ("", "0", "∅", "Ø", "⌀")
#: The functions that a rate may call, by the names that it calls them.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": _functions.exp,
    "sqrt": _functions.sqrt,
    "sin": _functions.sin,
    "cos": _functions.cos,
    "tanh": _functions.tanh,
    "log": _functions.log,
    "log2": _functions.log2,
    "log10": _functions.log10,
    "floor": _functions.floor,
    "ln": _functions.log,
    "abs": _functions.absolute,
    "step": _functions.step,
    "min": lambda *xs: reduce(_functions.minimum, xs),
    "max": lambda *xs: reduce(_functions.maximum, xs),
}


class ParsedLine(NamedTuple):
    """The amounts on each side of a reaction, environments included, and the text of its rate.

    If it has a burst, that comes on top of `right`. It makes the species `bursting`, and `mean` is
    the text of its mean size.
    """

    left: Counter[str]
    right: Counter[str]
    rate: str
    bursting: str = ""
    mean: str = ""


def symbol(name: str) -> sympy.Symbol:
    """What a name becomes in a parsed rate."""
    return sympy.Symbol(name)


def names_in(rate: str) -> list[str]:
    """The names that a rate mentions, without its functions."""
    tokens = [*TOKEN.findall(rate), ""]
    return [name for name, after in pairwise(tokens) if re.fullmatch(NAME, name) and after != "("]


def strings(what: str, items: Iterable[str]) -> tuple[str, ...]:
    """The argument called `what`, checked. Its order matters, so it may not be a set."""
    if isinstance(items, Iterable) and not isinstance(items, str | set | frozenset):
        listed = tuple(items)
        if all(isinstance(item, str) for item in listed):
            return tuple(map(str, listed))
    raise ValueError(f"{what} must be a list of strings, not {items!r:.80}.")


def split_reaction(line: str) -> ParsedLine:
    """Take a reaction apart.

    Examples
    --------
    >>> split_reaction("2 A -> B; k")[:3]
    (Counter({'A': 2}), Counter({'B': 1}), 'k')
    """
    require("expression", len(line), "too many characters")
    scheme, _, rate = line.partition(";")
    if ";" in rate or not rate.strip():
        raise ValueError("write one ';' and then the rate, as in 'A -> B; k'.")
    sides = _ARROW.split(scheme)
    if len(sides) != 2 or "<" in scheme:
        raise ValueError("write one arrow '->'; a reversible reaction takes two lines.")
    before, after = sides
    left = _read_side(before)
    burst = _BURST.search(after)
    if not burst:
        return ParsedLine(left, _read_side(after), rate.strip())
    # One molecule holds the burst's place, so that the species keep their order.
    right = _read_side(_BURST.sub(r"\g<name>", after, count=1))
    right[burst["name"]] -= 1
    return ParsedLine(left, right, rate.strip(), burst["name"], burst["mean"])


def _read_side(side: str) -> Counter[str]:
    amounts: Counter[str] = Counter()
    if side.strip() in _NOTHING:
        return amounts
    for term in side.split("+"):
        match = _TERM.fullmatch(term.strip())
        if not match or int(match["count"] or 1) == 0:
            raise ValueError(
                f"cannot read the term {term.strip()!r}; write 'A' or '2 A'. The right side may "
                "also have one burst, as in 'geometric(b) A'."
            )
        amounts[match["name"]] += int(match["count"] or 1)
    return amounts


def parse_rate(text: str, values: Mapping[str, float] | None = None) -> sympy.Expr:
    """Turn arithmetic into a SymPy expression, with the names in `values` filled in.

    Examples
    --------
    >>> parse_rate("2*off + b*on*A^2", {"off": 0, "on": 1})
    A**2*b
    """
    reader = _RateReader(text, values or {})
    written = reader.sum()
    reader.expect("")
    simplest = tidied(written, thresholds_too=True)  # this also checks every number in it
    if simplest.is_Number:
        return simplest
    return tidied(written)


def tidied(rate: sympy.Expr, *, thresholds_too: bool = False) -> sympy.Expr:
    """A rate with SymPy's own sums, products and whole powers, which it simplifies.

    A part in which rounding can move a threshold stays as written, unless `thresholds_too`.
    """
    done: dict[sympy.Expr, sympy.Expr] = {}
    for node in _functions.distinct_parts([rate]):
        parts = [done[argument] for argument in node.args]
        if not parts or (_is_threshold(node) and not thresholds_too):
            tidy = node
        elif type(node) is add:
            tidy = sympy.Add(*parts)
        elif type(node) is multiply:
            tidy = sympy.Mul(*parts)
        elif type(node) is _functions.power and parts[1].is_Integer:
            tidy = sympy.Pow(*parts)  # SymPy would reason at length about any other power
        else:
            tidy = node.func(*parts)
        done[node] = tame(tidy)
    return done[rate]


def _is_threshold(node: sympy.Expr) -> bool:
    """Whether the last bit of an argument can decide between zero and more, as in a difference."""
    if type(node) is add:
        return any(map(_has_minus, node.args))
    logarithms = _functions.log, _functions.log2, _functions.log10
    return type(node) in (_functions.step, _functions.floor, *logarithms)


def _has_minus(term: sympy.Expr) -> bool:
    if type(term) is multiply:
        return any(map(_has_minus, term.args))
    return bool(term.is_negative)


def parse_number(text: str) -> float:
    """The value of arithmetic with no names but π, such as ``1/3``, ``1e3`` or ``2*pi``."""
    require("expression", len(text), "too many characters")
    constants = {"pi": math.pi, "π": math.pi}
    if set(names_in(text)) - constants.keys():
        raise ValueError(f"{text!r} is not a number.")
    return float(parse_rate(text, constants))


def tame(expression: sympy.Expr) -> sympy.Expr:
    """Keep every number within a float, so that no exact power such as 9**9**9 is attempted."""
    if expression.has(sympy.zoo, sympy.nan):
        raise ValueError("the rate divides by zero, or is not a real number.")
    floats = {}
    for number in expression.atoms(sympy.Number):
        size = abs(float(number))
        if math.isinf(size) or (size == 0 and not number.is_zero):
            raise ValueError("the rate holds a number too large or too small for a float.")
        if number.is_Rational and max(abs(number.p), number.q) > MAX_EXACT:
            floats[number] = sympy.Float(float(number))
    return expression.xreplace(floats)


class _RateReader:
    """Recursive descent, with a method for each rule of the grammar."""

    def __init__(self, text: str, values: Mapping[str, float]) -> None:
        # The next token is the last of the list, and an empty one marks the end of the text.
        self.tokens = ["", *reversed(TOKEN.findall(text.translate(_TYPOGRAPHY)))]
        self.values = values
        self.depth = 0

    def accept(self, *choices: str) -> str:
        """Take the next token if it is one of `choices`, and otherwise return an empty string."""
        if self.tokens[-1] in choices:
            return self.tokens.pop()
        return ""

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
            term = self.product()
            if operator == "-":
                term = multiply(-1, term)
            terms.append(term)
        nonzero = [term for term in terms if term != 0]
        if len(nonzero) > 1:
            return add(*nonzero)
        return nonzero[0] if nonzero else sympy.S.Zero

    def product(self) -> sympy.Expr:
        factors = [self.power()]
        while operator := self.accept("*", "/"):
            factor = self.power()
            if operator == "/":
                factor = _functions.reciprocal(factor)
            factors.append(factor)
        # A factor of zero, such as an absent environment, settles the product. A division by zero
        # is kept, so that it is refused later.
        if 0 in factors and _functions.reciprocal(0) not in factors:
            return sympy.S.Zero
        if len(factors) > 1:
            return multiply(*factors)
        return factors[0]

    def power(self) -> sympy.Expr:
        self.depth += 1
        require("nesting", self.depth, "the rate is nested too deeply")
        if self.accept("+"):
            result = self.power()
        elif self.accept("-"):
            result = multiply(-1, self.power())
        else:
            result = self.atom()
            if self.accept("**", "^"):
                result = _functions.power(result, self.power())
        self.depth -= 1
        return result

    def atom(self) -> sympy.Expr:
        if self.accept("("):
            inside = self.sum()
            self.expect(")")
            return inside
        if re.fullmatch(_NUMBER, self.tokens[-1]):
            return _functions.number(float(self.tokens.pop()))
        if not re.fullmatch(NAME, self.tokens[-1]):
            raise self.unexpected()
        name = self.tokens.pop()
        if self.accept("("):
            return self.call(name)
        if name in self.values:
            return sympy.S(self.values[name])
        return symbol(name)

    def call(self, name: str) -> sympy.Expr:
        if name not in FUNCTIONS:
            raise ValueError(
                f"{name!r} is not a function; a product needs '*'. {suggest(name, FUNCTIONS)}"
            )
        arguments = [self.sum()]
        while self.accept(","):
            arguments.append(self.sum())
        self.expect(")")
        require("nesting", len(arguments), f"{name} has too many arguments")
        takes_several = name in ("min", "max")
        if (len(arguments) > 1) != takes_several:
            raise ValueError(f"{name} has the wrong number of arguments.")
        return FUNCTIONS[name](*arguments)
