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
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numba
import numpy as np
import sympy

from switchlib._numerics.compiling import callback, subroutine
from switchlib.model._functions import (
    PRODUCTS,
    SUMS,
    IfPositive,
    Opaque,
    distinct_parts,
    gates,
    is_reciprocal,
    multiply,
    power,
    step,
)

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
