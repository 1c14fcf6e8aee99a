"""Symbolic rates: the functions that they may call, and their translation into Python source.

SymPy's own functions reason about complex arguments, which can take exponential time on a nested
rate. These know only their value at numbers, their derivatives and how they look. Each has the
name that NumPy gives it.

`Formulas` turns expressions into a function ``f(x, environment, p, out)``, for NumPy or for numba.
The source is printed from whitelisted nodes with every name replaced by an index, so none of a
user's text is executed. Parameters are data in `p`: changing one compiles nothing. A part that
occurs twice is computed once, and a long sum is split over several lines, so the source grows
linearly with the expressions and never nests deeply enough to exhaust Python's stack.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numba
import numpy as np
import sympy

from switchlib._common.computing import kernel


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
            return sympy.Float(float(cls.numeric(*map(float, arguments))))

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


def breakpoint_test(node: sympy.Expr) -> sympy.Expr | None:
    """What changes sign where `node` jumps or has a kink, or None if it is smooth."""
    if type(node) in (step, sign, absolute):
        return node.args[0]
    if type(node) in (minimum, maximum):
        return node.args[0] - node.args[1]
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
    lists are padded with zeros to the common `width`.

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
        signature = numba.void(_ARRAY, numba.int64, _ARRAY, _ARRAY)
        compiled = numba.cfunc(signature, error_model="numpy")(self._define(_number_if_positive))
        pointer: Any = compiled.ctypes
        pointer.owner = compiled  # keeps the machine code alive
        return pointer

    @cached_property
    def _vectorised(self) -> Callable[..., None]:
        return self._define(_array_if_positive)

    def _define(self, if_positive: Callable[..., Any]) -> Callable[..., None]:
        lines = ["def formulas(x, environment, p, out):"]
        for environment, expressions in enumerate(self._expressions):
            padded = [*expressions, *[sympy.S.Zero] * (self.width - len(expressions))]
            body = _Printer(self._slots, f"part{environment}_").statements(padded)
            lines.append(f"    if environment == {environment}:")
            lines += [f"        {statement}" for statement in [*body, "return"]]
        namespace: dict[str, Any] = {"np": np, "inf": np.inf, "nan": np.nan}
        namespace["if_positive"] = if_positive
        exec("\n".join(lines), namespace)
        return namespace["formulas"]


def _array_if_positive(condition: Any, value: Any) -> Any:
    return np.where(condition > 0, value, 0.0)


@kernel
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
            source = self._source(node, [sources[argument] for argument in node.args])
            own_line = node.args and (uses[node] > 1 or len(source) > _MAX_PART)
            sources[node] = self._name(source) if own_line else source
        return self._lines + [f"out[{i}] = {sources[node]}" for i, node in enumerate(expressions)]

    def _name(self, source: str) -> str:
        name = f"{self._prefix}{len(self._lines)}"
        self._lines.append(f"{name} = {source}")
        return name

    def _source(self, node: sympy.Expr, parts: list[str]) -> str:
        """The source of `node`, given that of its arguments."""
        if node.is_Symbol:
            return self._slots[node]
        if node.is_Atom:
            return f"({float(node)!r})" if node.is_extended_real else "nan"
        if node.is_Add or node.is_Mul:
            operator = " + " if node.is_Add else " * "
            while len(parts) > _TERMS_PER_LINE:
                parts[:_TERMS_PER_LINE] = [self._name(operator.join(parts[:_TERMS_PER_LINE]))]
            return f"({operator.join(parts)})"
        if node.is_Pow and node.exp == -1:
            return f"(1.0 / {parts[0]})"
        if node.is_Pow:  # a small whole exponent becomes a product, which is faster
            return f"({parts[0]} ** {int(node.exp) if node.exp in (2, 3, 4) else parts[1]})"
        if isinstance(node, IfPositive):
            return f"if_positive({parts[0]}, {parts[1]})"
        if type(node) is step:
            return f"if_positive({parts[0]}, 1.0)"
        if not isinstance(node, Opaque):
            raise ValueError(f"A rate simplifies to {node}, which cannot be evaluated; rewrite it.")
        return f"np.{type(node).__name__}({', '.join(parts)})"
