"""The functions that a symbolic rate may call, and ways to look inside such a rate.

SymPy's own functions reason about complex arguments, which can take exponential time on a nested
rate. These know only their value at numbers, their derivatives and how they look. Each has the
name that NumPy gives it.

SymPy also rearranges sums and products, and a/b becomes a × (1/b), which rounds differently. Where
that could move a threshold, `add` and `multiply` keep them as written.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy

#: Whole numbers and fractions stay exact, as they were typed, while their terms are at most this.
MAX_EXACT = 100


def number(value: float) -> sympy.Expr:
    if value.is_integer() and abs(value) <= MAX_EXACT:
        return sympy.Integer(int(value))
    return sympy.Float(value)


class Opaque(sympy.Function):
    """A function that SymPy can evaluate, differentiate and print, but not rewrite.

    `slopes` gives its derivative by each argument, `numeric` its value, and `template` its LaTeX.
    """

    slopes: Callable[..., list[sympy.Expr]]
    numeric: Callable[..., Any]
    template: str

    @classmethod
    def eval(cls, *arguments: sympy.Expr) -> sympy.Expr | None:
        if not all(argument.is_Number for argument in arguments):
            return None
        with np.errstate(all="ignore"):
            return number(float(cls.numeric(*map(float, arguments))))

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return type(self).slopes(*self.args)[argindex - 1]

    def _latex(self, printer: Any, exp: str = "") -> str:
        parts = [printer.doprint(argument) for argument in self.args]
        if type(self) is power and not self.args[0].is_Atom:
            parts[0] = rf"\left({parts[0]}\right)"
        text = self.template.format(*parts)
        if exp:  # SymPy passes the exponent when it prints a power of this function
            return rf"\left({text}\right)^{{{exp}}}"
        return text


def _define(
    name: str,
    slopes: Callable[..., list[sympy.Expr]],
    template: str = "",
    numeric: Callable[..., Any] | None = None,
) -> Any:
    """A subclass of `Opaque`. By default it has LaTeX's command and NumPy's function of `name`."""
    template = template or rf"\{name}\left({{0}}\right)"
    members = {"slopes": slopes, "template": template, "numeric": numeric or getattr(np, name)}
    return type(name, (Opaque,), members)


exp: Any = _define("exp", lambda x: [exp(x)])
log: Any = _define("log", lambda x: [1 / x], r"\ln\left({0}\right)")
log2: Any = _define("log2", lambda x: [1 / (math.log(2) * x)], r"\log_2\left({0}\right)")
log10: Any = _define("log10", lambda x: [1 / (math.log(10) * x)], r"\log_{{10}}\left({0}\right)")
sqrt: Any = _define("sqrt", lambda x: [1 / (2 * sqrt(x))], r"\sqrt{{{0}}}")
sin: Any = _define("sin", lambda x: [cos(x)])
cos: Any = _define("cos", lambda x: [-sin(x)])
tanh: Any = _define("tanh", lambda x: [1 - tanh(x) ** 2])
sign: Any = _define("sign", lambda x: [sympy.S.Zero], r"\operatorname{{sgn}}\left({0}\right)")
step: Any = _define(
    "step",
    lambda x: [sympy.S.Zero],
    r"\operatorname{{step}}\left({0}\right)",  # not θ, which is often a parameter
    lambda x: np.heaviside(x, 0.0),
)
floor: Any = _define("floor", lambda x: [sympy.S.Zero], r"\left\lfloor {0}\right\rfloor")
absolute: Any = _define("absolute", lambda x: [sign(x)], r"\left|{0}\right|")
power: Any = _define(
    "power", lambda x, y: [y * power(x, y - 1), log(x) * power(x, y)], "{{{0}}}^{{{1}}}"
)
maximum: Any = _define(
    "maximum",
    lambda x, y: [(1 + sign(x - y)) / 2, (1 - sign(x - y)) / 2],
    r"\max\left({0}, {1}\right)",
)
minimum: Any = _define(
    "minimum",
    lambda x, y: [(1 - sign(x - y)) / 2, (1 + sign(x - y)) / 2],
    r"\min\left({0}, {1}\right)",
)
#: These work from left to right, and `multiply` divides by y where a factor is 1/y.
add: Any = _define(
    "add", lambda *xs: [sympy.S.One] * len(xs), numeric=lambda *xs: np.cumsum(xs)[-1]
)
multiply: Any = _define(
    "multiply",
    lambda *xs: [sympy.Mul(*xs[:i], *xs[i + 1 :]) for i in range(len(xs))],
    numeric=lambda *xs: math.prod(xs),
)
#: The two kinds of sum: SymPy's own, and the one that stays as written.
SUMS = (sympy.Add, add)
#: The two kinds of product.
PRODUCTS = (sympy.Mul, multiply)
#: The two kinds of power. In a parsed rate, SymPy's own has a whole exponent.
POWERS = (sympy.Pow, power)


class IfPositive(sympy.Function):
    """The second argument where the first is positive, else zero, even if that is undefined."""


def reciprocal(divisor: sympy.Expr) -> sympy.Expr:
    return sympy.Pow(divisor, -1, evaluate=False)


def is_reciprocal(node: sympy.Expr) -> bool:
    return node.is_Pow and node.exp == -1


def nonlinear_parts(rate: sympy.Expr) -> set[sympy.Expr]:
    """The functions and powers in a rate."""
    nodes = rate.atoms(sympy.Function, sympy.Pow)
    return {node for node in nodes if type(node) not in (add, multiply)}


def gates(node: sympy.Expr) -> list[sympy.Expr]:
    """A product's factors that are made of steps, including those of the products within it.

    Where a gate is zero the product is zero, even if the rest is undefined, as in
    ``step(A - 1)*log(A - 1)``.
    """
    if type(node) not in PRODUCTS:
        return []
    found = [factor for factor in node.args if _is_made_of_steps(factor) and not factor.is_Number]
    for factor in node.args:
        found += gates(factor)
    return found


def _is_made_of_steps(node: sympy.Expr) -> bool:
    if type(node) in SUMS + PRODUCTS:
        return all(map(_is_made_of_steps, node.args))
    if type(node) in POWERS:
        base, exponent = node.args
        if exponent.is_Number and exponent > 0:
            return _is_made_of_steps(base)
    return node.is_Number or type(node) is step


def breakpoint_test(node: sympy.Expr) -> sympy.Expr | None:
    """What changes sign where `node` jumps or has a kink, or None if it is smooth."""
    if type(node) in (step, sign, absolute):
        return node.args[0]
    if type(node) in (minimum, maximum):
        left, right = node.args
        return left - right
    if type(node) is floor:  # it jumps at the whole numbers, which are the zeros of sin(πu)
        return sin(math.pi * node.args[0])
    return None


def distinct_parts(expressions: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """Every node of the expressions, once, and after its arguments."""
    ordered: dict[sympy.Expr, None] = {}
    # A stack takes the place of recursion, which a deep expression would exhaust. A node is met
    # twice: first to put its arguments on the stack, and again when they are done.
    pending = [(expression, False) for expression in reversed(expressions)]
    while pending:
        node, arguments_done = pending.pop()
        if arguments_done:
            ordered[node] = None
        elif node not in ordered:
            pending.append((node, True))
            pending += [(argument, False) for argument in reversed(node.args)]
    return list(ordered)
