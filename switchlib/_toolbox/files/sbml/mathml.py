"""SBML's formulas as SymPy expressions, made of the functions that a rate may use.

A truth value is 1 or 0, so a comparison is a `step`, and ``piecewise`` is a sum of products with
steps. A product with a step of 0 is 0 even if the rest is undefined, as a branch not taken may be.
"""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import libsbml
import sympy

from switchlib._numerics.constants import HUGE, LAST_DIGITS
from switchlib._toolbox.files.sbml.document import operands
from switchlib._toolbox.files.sbml.outline import MAX_PARTS
from switchlib.model._functions import (
    absolute,
    add,
    distinct_parts,
    exp,
    floor,
    log,
    minimum,
    multiply,
    number,
    power,
    reciprocal,
    sqrt,
    step,
)
from switchlib.model._parsing import FUNCTIONS, tame

#: The time. As a dummy, it differs from any id of the file that is called t.
CLOCK = sympy.Dummy("t")
_INFINITIES = sympy.oo, -sympy.oo
_NO_NUMBERS = sympy.nan, sympy.zoo, *_INFINITIES


def _greater(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    """The truth of a > b.

    Amounts pass through concentrations here, so sums that are equal in the file may differ by
    rounding. With a − b = Σ terms, the test is therefore a − b > `LAST_DIGITS` · Σ |term|. Plain
    names and numbers, and whatever holds the time, are compared as they are.
    """
    if a in _INFINITIES or b in _INFINITIES:
        return sympy.Integer(a != b and (a == sympy.oo or b == -sympy.oo))
    if (a.is_Atom and b.is_Atom) or (a - b).has(CLOCK):
        return step(a - b)
    sizes = sympy.Add(*map(absolute, sympy.Add.make_args(a - b)))
    if _may_not_be_finite(sizes):
        sizes = minimum(sizes, HUGE)
    return step(a - b - LAST_DIGITS * sizes)


def _at_least(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    """The truth of a ≥ b. That is "not b > a", unless one is NaN, which makes both false."""
    not_less = _not(_greater(b, a))
    if _may_not_be_finite(a - b):
        is_defined = step(1 + absolute(a - b))
        return _all(not_less, is_defined)
    return not_less


def _equal(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    return _all(_at_least(a, b), _at_least(b, a))


def _may_not_be_finite(value: sympy.Expr) -> bool:
    return value.has(log, sqrt, power) or any(part.exp < 0 for part in value.atoms(sympy.Pow))


def _chained(compare: Callable[..., sympy.Expr]) -> Callable[..., sympy.Expr]:
    """In SBML a comparison may have many arguments, as a < b < c has."""
    return lambda *values: _all(*(compare(a, b) for a, b in pairwise(values)))


def _as_truth(value: sympy.Expr) -> sympy.Expr:
    """Any number but zero is true."""
    factors = sympy.Mul.make_args(value)
    if all(type(factor) in (step, add) or factor == 1 for factor in factors):  # already 0 or 1
        return value
    return step(absolute(value))


def _not(truth: sympy.Expr) -> sympy.Expr:
    """A sum that SymPy does not multiply out, so its minus sign cannot pass for a net rate's."""
    return add(1, -_as_truth(truth))


def _all(*truths: sympy.Expr) -> sympy.Expr:
    """Each factor comes once, since the square of a step would guard nothing."""
    factors = set()
    for truth in truths:
        factors.update(sympy.Mul.make_args(_as_truth(truth)))
    return sympy.Mul(*factors)


def _any(*truths: sympy.Expr) -> sympy.Expr:
    return _not(_all(*map(_not, truths)))


def _just_one(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    return _all(_any(a, b), _not(_all(a, b)))


def _piecewise(*parts: sympy.Expr) -> sympy.Expr:
    """Values with their conditions, and perhaps a last one for when none holds."""
    values = parts[::2]
    conditions = [*parts[1::2], sympy.S.One]
    total = sympy.S.Zero
    untaken = sympy.S.One  # the truth that no earlier condition holds
    for value, condition in zip(values, conditions, strict=False):
        total += _all(untaken, condition) * value
        untaken = _all(untaken, _not(condition))
    return total


def _divided(a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    """a/b as it is written, which SymPy cannot rearrange."""
    if a.is_Number and b.is_Number:
        return a / b
    return multiply(a, reciprocal(b))


def _truncated(x: sympy.Expr) -> sympy.Expr:
    """x, rounded towards zero."""
    return step(x) * floor(x) - step(-x) * floor(-x)


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if exponent == 1:
        return base
    return power(base, exponent)


def _root(degree: sympy.Expr, x: sympy.Expr) -> sympy.Expr:
    if degree == 2:
        return sqrt(x)
    return power(x, 1 / degree)


#: The functions that MathML and a rate call by the same name.
_SHARED = "exp", "ln", "sin", "cos", "tanh", "abs", "floor", "min", "max"
#: Each of MathML's operations and constants that is supported, by libSBML's name for it.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: FUNCTIONS[name] for name in _SHARED},
    "plus": sympy.Add,
    "times": sympy.Mul,
    "minus": lambda a, b=None: -a if b is None else a - b,
    "divide": lambda a, b: a / b,
    "power": _power,
    "root": _root,
    "log": lambda base, x: log(x) / log(base),
    "ceiling": lambda x: -floor(-x),
    "quotient": lambda a, b: _truncated(_divided(a, b)),
    "rem": lambda a, b: a - b * _truncated(_divided(a, b)),
    "tan": lambda x: FUNCTIONS["sin"](x) / FUNCTIONS["cos"](x),
    "sinh": lambda x: (exp(x) - exp(-x)) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "sech": lambda x: 2 / (exp(x) + exp(-x)),
    "piecewise": _piecewise,
    "gt": _chained(_greater),
    "lt": _chained(lambda a, b: _greater(b, a)),
    "geq": _chained(_at_least),
    "leq": _chained(lambda a, b: _at_least(b, a)),
    "eq": _chained(_equal),
    "neq": lambda a, b: _not(_equal(a, b)),
    "and": _all,
    "or": _any,
    "xor": lambda *truths: reduce(_just_one, truths, sympy.S.Zero),
    "not": _not,
    "implies": lambda a, b: _any(_not(a), b),
    "true": lambda: 1,
    "false": lambda: 0,
    "pi": lambda: math.pi,
    "exponentiale": lambda: math.e,
}
#: SymPy turns n/49 into n × (1/49), which at n = 49 is just below 1. So what is rounded to a whole
#: number is computed as it was written.
_ROUNDED = "floor", "ceiling", "quotient", "rem"
#: Arithmetic in a form that SymPy leaves alone, for the arguments of those operations.
_AS_WRITTEN: dict[str, Callable[..., Any]] = {
    "plus": add,
    "times": multiply,
    "minus": lambda a, b=None: -a if b is None else add(a, -b),
    "divide": _divided,
}
#: These are told by their type, since what a file calls them is up to its author.
_UNSUPPORTED = {libsbml.AST_FUNCTION_DELAY: "a delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}


class MathReader:
    """Translates the formulas of one model. `meaning` gives the expression for an id.

    A rate cannot hold the number NaN, so a branch that is NaN becomes the formula `undefined`.
    """

    def __init__(
        self, model: Any, meaning: Callable[[str], sympy.Expr], undefined: Callable[[], sympy.Expr]
    ) -> None:
        self._functions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._meaning = meaning
        self._undefined = undefined
        self._parts = 0  # how many have been translated, of the formula at hand
        self._written: dict[sympy.Expr, sympy.Expr] = {}  # the file's own form of each result

    def read(self, element: Any, local: Mapping[str, sympy.Expr]) -> sympy.Expr:
        """The formula of a rule, an assignment or a kinetic law, with its `local` names."""
        if element is None or not element.isSetMath():
            raise ValueError("it has no formula.")
        # An id in one formula may lead to another, whose parts are counted on their own.
        outer_parts = self._parts
        self._parts = 0
        result = _bounded(self._translate(element.getMath(), local))
        self._parts = outer_parts
        return result

    def _translate(self, node: Any, local: Mapping[str, sympy.Expr]) -> sympy.Expr:
        self._parts += 1
        _require_few(self._parts)
        kind = node.getType()
        name = node.getOperatorName() or node.getName()
        if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
            return number(node.getValue())
        if kind == libsbml.AST_NAME_TIME:
            return CLOCK
        if kind == libsbml.AST_NAME:
            if name in local:
                return local[name]
            return self._meaning(name)
        is_call = kind == libsbml.AST_FUNCTION  # of a function that the file defines
        if kind in _UNSUPPORTED or not (is_call or name in _OPERATIONS):
            raise ValueError(f"it uses {_UNSUPPORTED.get(kind, name)}, which is not supported.")
        arguments = [self._translate(operand, local) for operand in operands(node)]
        if is_call:
            return self._call(name, arguments)
        if not node.hasCorrectNumberArguments():
            raise ValueError(f"{name} has the wrong number of arguments.")
        return self._operate(name, arguments)

    def _operate(self, name: str, arguments: list[sympy.Expr]) -> sympy.Expr:
        if name == "piecewise":
            for index, argument in enumerate(arguments):
                if argument.has(*_NO_NUMBERS):
                    arguments[index] = self._undefined()
        written = [self._written.get(argument, argument) for argument in arguments]
        if name in _ROUNDED:
            arguments = written
        result = sympy.S(_OPERATIONS[name](*arguments))
        if name in _AS_WRITTEN and not (result.is_Atom or result in arguments):
            self._written[result] = _AS_WRITTEN[name](*written)
        return result

    def _call(self, name: str, arguments: list[sympy.Expr]) -> sympy.Expr:
        function = self._functions.get(name)
        if function is None or not function.isSetBody():
            raise ValueError(f"the function {name!r:.80} is not defined.")
        if function.getNumArguments() != len(arguments):
            raise ValueError(f"the function {name!r:.80} has the wrong number of arguments.")
        local = {function.getArgument(i).getName(): value for i, value in enumerate(arguments)}
        return _bounded(self._translate(function.getBody(), local))


def _bounded(expression: sympy.Expr) -> sympy.Expr:
    """Refuse a formula that is too large once it is written out.

    If each of n functions or rules uses the one before it twice, the last has 2ⁿ parts.
    """
    sizes: dict[sympy.Expr, int] = {}
    for node in distinct_parts([expression]):
        sizes[node] = 1 + sum(sizes[argument] for argument in node.args)
    _require_few(sizes[expression])
    return tame(expression)


def _require_few(parts: int) -> None:
    if parts > MAX_PARTS:
        raise ValueError(f"written out, its formula is past the limit of {MAX_PARTS} parts.")
