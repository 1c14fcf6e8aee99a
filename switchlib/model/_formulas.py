"""The translation of symbolic rates into Python source, and from there into machine code.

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
    POWERS,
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
        if shape is None:
            shape = x.shape[1:]
        out = np.empty((self.width, *shape))
        with np.errstate(all="ignore"):  # callers judge NaN and infinity where they matter
            self._vectorised(x, environment, p, out)
        return out

    @cached_property
    def pointer(self) -> Any:
        """The same function in machine code, which cached kernels take as an argument."""
        function = self._define(_number_if_positive)
        # numba files machine code under a function's file and name. So the function borrows this
        # file, and takes a name that only the same source can have.
        checksum = hashlib.sha256(self._source.encode()).hexdigest()[:32]
        function.__code__ = function.__code__.replace(co_filename=__file__)
        function.__qualname__ += f"_{checksum}"
        return callback(function, (_ARRAY, numba.int64, _ARRAY, _ARRAY))

    @cached_property
    def _vectorised(self) -> Callable[..., None]:
        return self._define(_array_if_positive)

    @cached_property
    def _source(self) -> str:
        lines = ["def formulas(x, environment, p, out):"]
        for environment, expressions in enumerate(self._expressions):
            padding = [sympy.S.Zero] * (self.width - len(expressions))
            printer = _Printer(self._slots, prefix=f"part{environment}_")
            body = printer.statements([*expressions, *padding])
            lines.append(f"    if environment == {environment}:")
            lines += [f"        {statement}" for statement in [*body, "return"]]
        return "\n".join(lines)

    def _define(self, if_positive: Callable[..., Any]) -> Callable[..., None]:
        """The function that the source defines, with `if_positive` for arrays or for numbers."""
        namespace: dict[str, Any] = {
            "np": np,
            "inf": np.inf,
            "nan": np.nan,
            "if_positive": if_positive,
            "__name__": __name__,
        }
        exec(self._source, namespace)
        return namespace["formulas"]


def _array_if_positive(condition: Any, value: Any) -> Any:
    return np.where(condition > 0, value, 0.0)


@subroutine
def _number_if_positive(condition: float, value: float) -> float:
    """The source calls this and has no branch of its own, since numba recurses once for each."""
    return value if condition > 0 else 0.0


class _Printer:
    """Writes the statements for one environment. Intermediate values are named by `prefix`."""

    def __init__(self, slots: Mapping[sympy.Symbol, str], prefix: str) -> None:
        self._slots = slots
        self._prefix = prefix
        self._lines: list[str] = []
        self._sources: dict[sympy.Expr, str] = {}  # of the nodes that are done

    def statements(self, expressions: Sequence[sympy.Expr]) -> list[str]:
        expressions = [sympy.S(expression) for expression in expressions]
        nodes = distinct_parts(expressions)
        uses = Counter(expressions)
        uses.update(argument for node in nodes for argument in node.args)
        for node in nodes:
            source = self._source(node)
            for gate in gates(node):
                source = self._name(f"if_positive(abs({self._sources[gate]}), {source})")
            if node.args and (uses[node] > 1 or len(source) > _MAX_PART):
                source = self._name(source)
            self._sources[node] = source
        outputs = [f"out[{i}] = {self._sources[node]}" for i, node in enumerate(expressions)]
        return self._lines + outputs

    def _name(self, source: str) -> str:
        """Compute `source` on a line of its own, and return the name of the result."""
        name = f"{self._prefix}{len(self._lines)}"
        self._lines.append(f"{name} = {source}")
        return name

    def _source(self, node: sympy.Expr) -> str:
        """The source of a node whose arguments are done."""
        if node.is_Symbol:
            return self._slots[node]
        if node.is_Atom:
            return f"({float(node)!r})" if node.is_extended_real else "nan"
        if type(node) in SUMS + PRODUCTS:
            return self._sum_or_product(node)
        if type(node) in POWERS:
            return self._power(node)
        if type(node) is step:
            return self._step(node)
        arguments = ", ".join(self._sources[argument] for argument in node.args)
        if isinstance(node, IfPositive):
            return f"if_positive({arguments})"
        if not isinstance(node, Opaque):
            raise ValueError(f"A rate simplifies to {node}, which cannot be evaluated; rewrite it.")
        return f"np.{type(node).__name__}({arguments})"

    def _sum_or_product(self, node: sympy.Expr) -> str:
        first, *rest = node.args
        terms = [self._sources[first]]
        for term in rest:
            if type(node) in SUMS:
                terms.append(f" + {self._sources[term]}")
            elif type(node) is multiply and is_reciprocal(term):
                terms.append(f" / {self._sources[term.base]}")
            else:
                terms.append(f" * {self._sources[term]}")
        while len(terms) > _TERMS_PER_LINE:
            so_far = self._name("".join(terms[:_TERMS_PER_LINE]))
            terms[:_TERMS_PER_LINE] = [so_far]
        return f"({''.join(terms)})"

    def _power(self, node: sympy.Expr) -> str:
        base, exponent = (self._sources[argument] for argument in node.args)
        if type(node) is power:
            if node.args[1].is_Integer:  # `np.power` may round a whole power in its own way
                return f"np.float_power({base}, {exponent})"
            return f"np.power({base}, {exponent})"
        if is_reciprocal(node):
            return f"(1.0 / {base})"
        if node.exp in (2, 3, 4):  # written as an integer, it becomes a product, which is faster
            return f"({base} ** {int(node.exp)})"
        return f"({base} ** {exponent})"

    def _step(self, node: sympy.Expr) -> str:
        computed = f"if_positive({self._sources[node.args[0]]}, 1.0)"
        if node not in self._slots:
            return computed
        # This is the imposed value if that lies from 0 to 1, and the computed one if it is NaN.
        imposed = self._slots[node]
        return f"({computed} + if_positive({imposed} + 1.0, {imposed} - {computed}))"
