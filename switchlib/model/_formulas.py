"""Symbolic rates: the functions that they may call, and their translation into Python source.

SymPy's own functions reason about complex arguments, which can take exponential time on a nested
rate. These know only their value at numbers, their derivatives and how they look. Each has the
name that NumPy gives it. SymPy also rearranges sums and products, and a/b becomes a × (1/b), which
rounds differently. Where that could move a threshold, `add` and `multiply` keep them as written.

`Formulas` turns expressions into a function ``f(x, environment, p, out)``, for NumPy or for numba.
The source is printed from whitelisted nodes with every name replaced by an index, so none of a
user's text is executed. Parameters are data in `p`: changing one compiles nothing. A part that
occurs twice is computed once, and a long sum is split over several lines, so the source grows
linearly with the expressions and never nests deeply enough to exhaust Python's stack.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numba
import numpy as np
import sympy

from switchlib._common.computing import callback, subroutine

#: Whole numbers and fractions stay exact, as they were typed, while their terms are at most this.
MAX_EXACT = 100


def number(value: float) -> sympy.Expr:
    is_exact = value.is_integer() and abs(value) <= MAX_EXACT
    return sympy.Integer(int(value)) if is_exact else sympy.Float(value)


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
        return rf"\left({text}\right)^{{{exp}}}" if exp else text


def _define(
    name: str,
    slopes: Callable[..., list[sympy.Expr]],
    template: str = "",
    numeric: Callable[..., Any] | None = None,
) -> Any:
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
SUMS, PRODUCTS = (sympy.Add, add), (sympy.Mul, multiply)


def reciprocal(divisor: sympy.Expr) -> sympy.Expr:
    return sympy.Pow(divisor, -1, evaluate=False)


def is_reciprocal(node: sympy.Expr) -> bool:
    return node.is_Pow and node.exp == -1


def nonlinear_parts(rate: sympy.Expr) -> set[sympy.Expr]:
    """The functions and powers in a rate."""
    nodes = rate.atoms(sympy.Function, sympy.Pow)
    return {node for node in nodes if type(node) not in (add, multiply)}


def gates(node: sympy.Expr) -> list[sympy.Expr]:
    """A product's factors that are made of steps. Where one is zero, the rest does not count."""
    factors = node.args if type(node) in PRODUCTS else ()
    own = [factor for factor in factors if _is_made_of_steps(factor) and not factor.is_Number]
    return own + [gate for factor in factors for gate in gates(factor)]


def _is_made_of_steps(node: sympy.Expr) -> bool:
    if type(node) in SUMS + PRODUCTS:
        return all(map(_is_made_of_steps, node.args))
    if (node.is_Pow or type(node) is power) and node.args[1].is_Number and node.args[1] > 0:
        return _is_made_of_steps(node.args[0])
    return node.is_Number or type(node) is step


def breakpoint_test(node: sympy.Expr) -> sympy.Expr | None:
    """What changes sign where `node` jumps or has a kink, or None if it is smooth."""
    if type(node) in (step, sign, absolute):
        return node.args[0]
    if type(node) in (minimum, maximum):
        return node.args[0] - node.args[1]
    if type(node) is floor:
        return sin(math.pi * node.args[0])
    return None


class IfPositive(sympy.Function):
    """The second argument where the first is positive, else zero, even if that is undefined."""


# Generated source ---------------------------------------------------------------------------------


_ARRAY = numba.types.CPointer(numba.float64)
#: Terms or factors on one line of source. Python's compiler recurses once for each.
_TERMS_PER_LINE = 16
#: A part whose source has more characters than this gets a line of its own, which bounds nesting.
_MAX_PART = 200


class Formulas:
    """One list of expressions for each environment, evaluated into ``out[0]``, ``out[1]``, ...

    `variables` and `parameters` are the symbols that the entries of `x` and `p` stand for. Shorter
    lists are padded with zeros to the common `width`. A step may be among the `parameters`: it then
    takes the value in `p`, unless that is NaN.

    Examples
    --------
    >>> a, k = sympy.symbols("a k")
    >>> formulas = Formulas([[k * a, a**2]], [a], [k])
    >>> formulas(np.array([[1.0, 3.0]]), 0, [10.0]).tolist()
    [[10.0, 30.0], [1.0, 9.0]]
    """

    def __init__(
        self,
        expressions: Sequence[Sequence[sympy.Expr]],
        variables: Sequence[sympy.Symbol],
        parameters: Sequence[sympy.Symbol],
    ) -> None:
        self._expressions = expressions
        self._slots = {name: f"x[{i}]" for i, name in enumerate(variables)}
        self._slots |= {name: f"p[{i}]" for i, name in enumerate(parameters)}
        self.width = max(1, *map(len, expressions))

    def __call__(
        self, x: np.ndarray, environment: int, p: Any, shape: tuple[int, ...] | None = None
    ) -> np.ndarray:
        """Values by (formula, ...) at points `x` by (variable, ...).

        If `p` holds arrays, `shape` is that of their broadcast with the points.
        """
        out = np.empty((self.width, *(x.shape[1:] if shape is None else shape)))
        with np.errstate(all="ignore"):  # callers judge NaN and infinity where they matter
            self._vectorised(x, environment, p, out)
        return out

    @cached_property
    def pointer(self) -> Any:
        """The same function in machine code, which cached kernels take as an argument."""
        function = self._define(_number_if_positive)
        # numba keeps it with this file's kernels, under a name that only the same source has.
        function.__code__ = function.__code__.replace(co_filename=__file__)
        function.__qualname__ += f"_{hashlib.sha256(self._source.encode()).hexdigest()[:32]}"
        return callback(function, (_ARRAY, numba.int64, _ARRAY, _ARRAY))

    @cached_property
    def _vectorised(self) -> Callable[..., None]:
        return self._define(_array_if_positive)

    @cached_property
    def _source(self) -> str:
        lines = ["def formulas(x, environment, p, out):"]
        for environment, expressions in enumerate(self._expressions):
            padded = [*expressions, *[sympy.S.Zero] * (self.width - len(expressions))]
            body = _Printer(self._slots, f"part{environment}_").statements(padded)
            lines.append(f"    if environment == {environment}:")
            lines += [f"        {statement}" for statement in [*body, "return"]]
        return "\n".join(lines)

    def _define(self, if_positive: Callable[..., Any]) -> Callable[..., None]:
        namespace: dict[str, Any] = {"np": np, "inf": np.inf, "nan": np.nan}
        namespace |= {"if_positive": if_positive, "__name__": __name__}
        exec(self._source, namespace)
        return namespace["formulas"]


def _array_if_positive(condition: Any, value: Any) -> Any:
    return np.where(condition > 0, value, 0.0)


@subroutine
def _number_if_positive(condition: float, value: float) -> float:
    """A call, since numba's analysis recurses once for each branch of a function."""
    return value if condition > 0 else 0.0


def distinct_parts(expressions: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """Every node of the expressions, once, and after its arguments."""
    ordered: dict[sympy.Expr, None] = {}
    pending = [(expression, False) for expression in reversed(expressions)]
    while pending:
        node, arguments_done = pending.pop()
        if arguments_done:
            ordered[node] = None
        elif node not in ordered:
            pending += [(node, True), *((argument, False) for argument in reversed(node.args))]
    return list(ordered)


class _Printer:
    """Writes the statements for one environment. Intermediate values are named by `prefix`."""

    def __init__(self, slots: Mapping[sympy.Symbol, str], prefix: str) -> None:
        self._slots, self._prefix = slots, prefix
        self._lines: list[str] = []

    def statements(self, expressions: Sequence[sympy.Expr]) -> list[str]:
        expressions = [sympy.S(expression) for expression in expressions]
        nodes = distinct_parts(expressions)
        uses = Counter([*expressions, *(argument for node in nodes for argument in node.args)])
        sources: dict[sympy.Expr, str] = {}
        for node in nodes:
            source = self._source(node, sources)
            for gate in gates(node):
                source = self._name(f"if_positive(abs({sources[gate]}), {source})")
            own_line = node.args and (uses[node] > 1 or len(source) > _MAX_PART)
            sources[node] = self._name(source) if own_line else source
        return self._lines + [f"out[{i}] = {sources[node]}" for i, node in enumerate(expressions)]

    def _name(self, source: str) -> str:
        name = f"{self._prefix}{len(self._lines)}"
        self._lines.append(f"{name} = {source}")
        return name

    def _source(self, node: sympy.Expr, sources: dict[sympy.Expr, str]) -> str:
        """The source of `node`, given that of its parts."""
        parts = [sources[argument] for argument in node.args]
        if node.is_Symbol:
            return self._slots[node]
        if node.is_Atom:
            return f"({float(node)!r})" if node.is_extended_real else "nan"
        if type(node) in SUMS + PRODUCTS:
            sign = "+" if type(node) in SUMS else "*"
            parts[1:] = (
                f" / {sources[term.base]}"
                if type(node) is multiply and is_reciprocal(term)
                else f" {sign} {sources[term]}"
                for term in node.args[1:]
            )
            while len(parts) > _TERMS_PER_LINE:
                parts[:_TERMS_PER_LINE] = [self._name("".join(parts[:_TERMS_PER_LINE]))]
            return f"({''.join(parts)})"
        if is_reciprocal(node):
            return f"(1.0 / {parts[0]})"
        if type(node) is power and node.args[1].is_Integer:  # `np.power` may round its own way
            return f"np.float_power({parts[0]}, {parts[1]})"
        if node.is_Pow:  # a small whole exponent becomes a product, which is faster
            return f"({parts[0]} ** {int(node.exp) if node.exp in (2, 3, 4) else parts[1]})"
        if isinstance(node, IfPositive):
            return f"if_positive({parts[0]}, {parts[1]})"
        if type(node) is step:
            own, given = f"if_positive({parts[0]}, 1.0)", self._slots.get(node)
            return f"({own} + if_positive({given} + 1.0, {given} - {own}))" if given else own
        if not isinstance(node, Opaque):
            raise ValueError(f"A rate simplifies to {node}, which cannot be evaluated; rewrite it.")
        return f"np.{type(node).__name__}({', '.join(parts)})"
