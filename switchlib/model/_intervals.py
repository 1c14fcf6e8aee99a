"""Interval arithmetic on rates: bounds over ranges of their arguments, and what can never fire.

A `Program` turns expressions into a list of instructions on *registers*, each of which holds a
number and a range. `enclose` maps the ranges of an instruction's arguments to one that holds all
its values. So the result holds every value of the rate, however narrow a pulse in it may be. It can
be too wide where a name occurs twice, by an amount that shrinks with the ranges. Ends are not
rounded outwards, so a bound holds to within rounding. NaN means that the rate may be undefined.

A reaction whose upper bound is zero provably cannot fire, which is how `find_closed_sets` works.
Programs are data, so no model needs compiling. `ssa` runs them on single values too.

References
----------
Moore (1966), Interval Analysis, Prentice-Hall.
"""

import math
from collections.abc import Container, Iterable
from functools import cached_property, lru_cache, partial, reduce

import numpy as np
import sympy
from numpy.typing import ArrayLike

from switchlib._numerics.compiling import entry_point, fields, inline, subroutine
from switchlib._numerics.constants import CACHED_MODELS
from switchlib.model import _functions
from switchlib.model._formulas import Formulas
from switchlib.model._functions import distinct_parts
from switchlib.model._network import OMEGA, TIME, Network
from switchlib.model._parsing import symbol
from switchlib.model._process import Process

REGISTER = fields(f8="value low high")
#: ``result = operation(left, right)`` on registers. A function of one argument has it twice.
_INSTRUCTION = fields(u4="operation left right result")
ADD, MULTIPLY, DIVIDE, SQUARE, POWER, IF_POSITIVE, SIN, COS, ABSOLUTE = range(9)
NET, EXP, LOG, LOG2, LOG10, SQRT, TANH, FLOOR, MINIMUM, MAXIMUM = range(9, 19)
#: `NET` adds, but takes a sum this much smaller than its terms for zero, as in 1 - 0.9 - 0.1. Left
#: as it is, that would be a negative rate. What decides a step is computed to the last bit instead.
_CANCELLED_SUM = 2 * math.ulp(1.0)


class Program:
    """Instructions that compute expressions from the species and the time.

    Species i is in register i, the time is in register `clock`, and those after it are for
    constants and results. Whole powers up to `max_product` become products, which are faster.
    """

    def __init__(
        self, network: Network, clock: int, time_dependent: bool, max_product: int = 0
    ) -> None:
        self.inputs = {variable: i for i, variable in enumerate(network.variables)}
        self.inputs |= {symbol(TIME): clock} if time_dependent else {}
        self.code: list[tuple[int, ...]] = []
        self.size = clock + 1
        self._network, self._max_product = network, max_product
        self._constants: dict[sympy.Expr, int] = {}

    def fill_constants(self, registers: np.ndarray, process: Process) -> np.ndarray:
        """Give the finished program's constants their values in `process`. Returns `registers`."""
        constants = self._constant_values(np.empty(0), 0, process.values)
        for field in ("value", "low", "high"):
            registers[field][list(self._constants.values())] = constants
        return registers

    @cached_property
    def instructions(self) -> np.ndarray:
        """The finished program, as kernels read it."""
        return np.array(self.code, _INSTRUCTION)

    @cached_property
    def _constant_values(self) -> Formulas:
        return self._network.formulas([list(self._constants)])

    def compile(self, expression: sympy.Expr, counts: Container[sympy.Expr] = ()) -> int:
        """Write the code for an expression in concentrations, and return its register.

        The species in `counts` have counts in their registers, and are divided by Ω first.
        """
        done: dict[sympy.Expr, int] = {}
        exact = set(distinct_parts(list(expression.atoms(_functions.step, _functions.floor))))
        for node in distinct_parts([expression]):
            if node in counts:
                done[node] = self.emit(DIVIDE, self.inputs[node], self.constant(OMEGA))
            elif node in self.inputs:
                done[node] = self.inputs[node]
            elif any(argument in done for argument in node.args):
                done[node] = self._operation(node, done, node in exact)
                for gate in _functions.gates(node):
                    value = done[gate] if gate in done else self.constant(gate)
                    size = self.emit(ABSOLUTE, value, value)
                    done[node] = self.emit(IF_POSITIVE, size, done[node])
        return done[expression] if expression in done else self.constant(expression)

    def emit(self, operation: int, left: int, right: int) -> int:
        """Add an instruction, and return the register of its result."""
        self.code.append((operation, left, right, self.size))
        self.size += 1
        return self.size - 1

    def combine(self, operation: int, registers: Iterable[int]) -> int:
        """The sum or the product of several registers."""
        return reduce(partial(self.emit, operation), registers)

    def constant(self, expression: sympy.Expr | int) -> int:
        """The register of an expression in the parameters alone."""
        if expression not in self._constants:
            self._constants[expression] = self.size
            self.size += 1
        return self._constants[expression]

    def _operation(self, node: sympy.Expr, done: dict[sympy.Expr, int], exact: bool) -> int:
        def register(part: sympy.Expr) -> int:
            return done[part] if part in done else self.constant(part)

        first, *rest = node.args
        if node.is_Add or node.is_Mul:  # the order is free, so join the constants
            first, *rest = (argument for argument in node.args if argument in done)
            if constants := [argument for argument in node.args if argument not in done]:
                rest.append(node.func(*constants))
        if type(node) in _functions.SUMS:
            return self.combine(ADD if exact else NET, map(register, [first, *rest]))
        if type(node) in _functions.PRODUCTS:
            result = register(first)
            for factor in rest:
                if not node.is_Mul and _functions.is_reciprocal(factor):
                    result = self.emit(DIVIDE, result, register(factor.base))
                else:
                    result = self.emit(MULTIPLY, result, register(factor))
            return result
        is_whole_power = type(node) in (sympy.Pow, _functions.power) and rest[0].is_Integer
        if is_whole_power and 0 < abs(rest[0]) <= self._max_product and not exact:
            return self._whole_power(done[first], int(rest[0]))
        parts = list(map(register, node.args))
        if type(node) is _functions.step:
            return self.emit(IF_POSITIVE, parts[0], self.constant(1))
        operation = POWER if node.is_Pow else globals()[type(node).__name__.upper()]
        return self.emit(operation, parts[0], parts[-1])

    def _whole_power(self, base: int, exponent: int) -> int:
        if exponent < 0:
            return self.emit(DIVIDE, self.constant(1), self._whole_power(base, -exponent))
        if exponent == 1:
            return base
        root = self._whole_power(base, exponent // 2)
        square = self.emit(SQUARE, root, root)
        return self.emit(MULTIPLY, square, base) if exponent % 2 else square


# The rules ----------------------------------------------------------------------------------------


@inline
def _net(x: float, y: float) -> float:
    return 0.0 if abs(x + y) < _CANCELLED_SUM * abs(x) else x + y


@subroutine
def operate(operation: int, x: float, y: float) -> float:
    if operation == ADD:
        return x + y
    if operation == NET:
        return _net(x, y)
    if operation == MULTIPLY or operation == SQUARE:  # noqa: SIM109  (a tuple is slower here)
        return x * y
    if operation == DIVIDE:
        return x / y
    if operation == POWER:
        return x**y
    if operation == IF_POSITIVE:
        return y if x > 0 else 0.0
    if operation == SIN:
        return np.sin(x)
    if operation == COS:
        return np.cos(x)
    if operation == ABSOLUTE:
        return abs(x)
    if operation == EXP:
        return np.exp(x)
    if operation == LOG:
        return np.log(x)
    if operation == LOG2:
        return np.log2(x)
    if operation == LOG10:
        return np.log10(x)
    if operation == SQRT:
        return np.sqrt(x)
    if operation == TANH:
        return np.tanh(x)
    if operation == FLOOR:
        return np.floor(x)
    return np.minimum(x, y) if operation == MINIMUM else np.maximum(x, y)


@inline
def hull(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    if math.isnan(a) or math.isnan(b) or math.isnan(c) or math.isnan(d):
        return np.nan, np.nan
    return min(a, b, c, d), max(a, b, c, d)


@inline
def enclose(code: np.ndarray, start: int, stop: int, registers: np.ndarray) -> None:
    """Run a stretch of code on the ranges in the registers."""
    for i in range(start, stop):
        step, result = code[i], registers[code[i].result]
        x, y = registers[step.left], registers[step.right]
        result.low, result.high = _enclose(step.operation, x.low, x.high, y.low, y.high)


@subroutine
def _enclose(operation: int, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Bounds on an operation whose arguments range from a to b, and from c to d."""
    a, c = a + 0.0, c + 0.0  # a lower end of −0 would give a reciprocal the wrong sign
    if a == b and c == d:
        value = operate(operation, a, c)
        return value, value
    if operation == NET:
        return _net(a, c), _net(b, d)
    if operation == MULTIPLY:
        return hull(a * c, a * d, b * c, b * d)
    if operation == DIVIDE:
        return (-np.inf, np.inf) if c < 0 <= d else hull(a / c, a / d, b / c, b / d)
    if operation == IF_POSITIVE:
        if b <= 0:
            return 0.0, 0.0
        return (c, d) if a > 0 else hull(c, d, 0.0, 0.0)
    if operation == POWER:  # monotonic in each argument, on either side of a base of zero
        if a < 0 and c < d:
            return np.nan, np.nan
        if a < 0 <= b and c < 0:
            return -np.inf, np.inf
        low, high = hull(a**c, a**d, b**c, b**d)
        return hull(low, high, 0.0, 0.0) if a < 0 < b else (low, high)
    first, last = operate(operation, a, c), operate(operation, b, d)
    low, high = hull(first, last, first, last)
    if operation == SIN or operation == COS:  # noqa: SIM109
        shift = 0.25 if operation == SIN else 0.0  # in turns, so that peaks are at whole numbers
        start, stop = a * (0.5 / np.pi) - shift, b * (0.5 / np.pi) - shift
        has_peak, has_trough = np.floor(stop) >= start, np.floor(stop - 0.5) >= start - 0.5
        return -1.0 if has_trough else low, 1.0 if has_peak else high
    if (operation == SQUARE or operation == ABSOLUTE) and a < 0 < b:  # noqa: SIM109
        return 0.0, high
    return low, high


# Bounds on expressions ----------------------------------------------------------------------------


def rate_bounds(
    process: Process, expressions: Iterable[sympy.Expr], times: ArrayLike, boxes: np.ndarray
) -> np.ndarray:
    """The least and greatest values of some parts of the rates, by (2, expression, box, range).

    `times` holds ranges of time by (2, range), and `boxes` concentrations by (2, species, box).
    """
    program, results = _compiled(process.network, process.time_dependent, tuple(expressions))
    times = np.array(times, float, order="C")
    found = np.empty((2, len(results), boxes.shape[2], times.shape[1]))
    registers = program.fill_constants(np.zeros(program.size, REGISTER), process)
    _bound_all(program.instructions, registers, results, times, boxes.astype(float, "C"), found)
    return found


@lru_cache(maxsize=CACHED_MODELS)
def _compiled(
    network: Network, time_dependent: bool, expressions: tuple[sympy.Expr, ...]
) -> tuple[Program, np.ndarray]:
    program = Program(network, len(network.species), time_dependent)
    return program, np.array([program.compile(expression) for expression in expressions], int)


@entry_point
def _bound_all(
    code: np.ndarray,
    registers: np.ndarray,
    results: np.ndarray,
    times: np.ndarray,
    boxes: np.ndarray,
    found: np.ndarray,
) -> None:
    clock = registers[boxes.shape[1]]
    for box in range(boxes.shape[2]):
        for i in range(boxes.shape[1]):
            registers[i].low, registers[i].high = boxes[0, i, box], boxes[1, i, box]
        for k in range(times.shape[1]):
            clock.low, clock.high = times[0, k], times[1, k]
            enclose(code, 0, len(code), registers)
            for i in range(len(results)):
                result = registers[results[i]]
                found[0, i, box, k], found[1, i, box, k] = result.low, result.high
