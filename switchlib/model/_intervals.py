"""Interval arithmetic on rates: bounds on them over ranges of their arguments.

A `Program` turns expressions into a list of instructions on *registers*, each of which holds a
number and a range. `enclose` maps the ranges of an instruction's arguments to one that holds all
its values. So the result holds every value of the rate, however narrow a pulse in it may be. It can
be too wide where a name occurs twice, by an amount that shrinks with the ranges. Ends are not
rounded outwards, so a bound holds to within rounding. NaN means that the rate may be undefined.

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
from switchlib.model._channel import OMEGA
from switchlib.model._formulas import Formulas
from switchlib.model._functions import distinct_parts
from switchlib.model._network import TIME, Network
from switchlib.model._parsing import symbol
from switchlib.model._process import Process

#: A number, and a range of numbers.
REGISTER = fields(f8="value low high")
#: ``result = operation(left, right)`` on registers. A function of one argument has it twice.
_INSTRUCTION = fields(u4="operation left right result")

# The operations on x and y. Most are what their names say.
ADD = 0
MULTIPLY = 1
DIVIDE = 2
SQUARE = 3  # x·x, whose bounds know that it is not negative
POWER = 4
IF_POSITIVE = 5  # y where x > 0, and otherwise 0
SIN = 6
COS = 7
ABSOLUTE = 8
NET = 9  # x + y, or 0 where they cancel to within rounding
EXP = 10
LOG = 11
LOG2 = 12
LOG10 = 13
SQRT = 14
TANH = 15
FLOOR = 16
MINIMUM = 17
MAXIMUM = 18

#: The functions that are one instruction each.
_OPERATIONS = {
    sympy.Pow: POWER,
    _functions.power: POWER,
    _functions.sin: SIN,
    _functions.cos: COS,
    _functions.absolute: ABSOLUTE,
    _functions.exp: EXP,
    _functions.log: LOG,
    _functions.log2: LOG2,
    _functions.log10: LOG10,
    _functions.sqrt: SQRT,
    _functions.tanh: TANH,
    _functions.floor: FLOOR,
    _functions.minimum: MINIMUM,
    _functions.maximum: MAXIMUM,
}
#: `NET` takes a sum for zero if it is less than this share of its terms, as 1 - 0.9 - 0.1 is. Left
#: as it is, that would be a negative rate. The argument of a step uses `ADD`, to keep its last bit.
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
        if time_dependent:
            self.inputs[symbol(TIME)] = clock
        self.code: list[tuple[int, ...]] = []
        self.size = clock + 1
        self._network = network
        self._max_product = max_product
        self._constants: dict[sympy.Expr, int] = {}

    def fill_constants(self, registers: np.ndarray, process: Process) -> np.ndarray:
        """Give the finished program's constants their values in `process`. Returns `registers`."""
        constants = self._constant_values(x=np.empty(0), environment=0, p=process.values)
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
        # What decides a jump is computed just as written, since its last bit can matter.
        jumps = expression.atoms(_functions.step, _functions.floor)
        exact = set(distinct_parts(list(jumps)))
        done: dict[sympy.Expr, int] = {}  # the register of each part that is not constant
        for node in distinct_parts([expression]):
            if node in counts:
                done[node] = self.emit(DIVIDE, self.inputs[node], self.constant(OMEGA))
            elif node in self.inputs:
                done[node] = self.inputs[node]
            elif any(argument in done for argument in node.args):
                done[node] = self._operation(node, done, exact=node in exact)
                for gate in _functions.gates(node):
                    value = self._register(done, gate)
                    size = self.emit(ABSOLUTE, value, value)
                    done[node] = self.emit(IF_POSITIVE, size, done[node])
        return self._register(done, expression)

    def emit(self, operation: int, left: int, right: int) -> int:
        """Add an instruction, and return the register of its result."""
        result = self.size
        self.size += 1
        self.code.append((operation, left, right, result))
        return result

    def combine(self, operation: int, registers: Iterable[int]) -> int:
        """The sum or the product of several registers."""
        return reduce(partial(self.emit, operation), registers)

    def constant(self, expression: sympy.Expr | int) -> int:
        """The register of an expression in the parameters alone."""
        if expression not in self._constants:
            self._constants[expression] = self.size
            self.size += 1
        return self._constants[expression]

    def _register(self, done: dict[sympy.Expr, int], part: sympy.Expr) -> int:
        if part in done:
            return done[part]
        return self.constant(part)

    def _operation(self, node: sympy.Expr, done: dict[sympy.Expr, int], exact: bool) -> int:
        """Write the code for a node whose arguments are `done` or constant."""
        register = partial(self._register, done)
        arguments = node.args
        if node.is_Add or node.is_Mul:  # SymPy's own have no set order, so join their constants
            arguments = [argument for argument in node.args if argument in done]
            if constants := [argument for argument in node.args if argument not in done]:
                arguments.append(node.func(*constants))
        if type(node) in _functions.SUMS:
            return self.combine(ADD if exact else NET, map(register, arguments))
        if type(node) in _functions.PRODUCTS:
            result = register(arguments[0])
            for factor in arguments[1:]:
                if not node.is_Mul and _functions.is_reciprocal(factor):
                    result = self.emit(DIVIDE, result, register(factor.base))
                else:
                    result = self.emit(MULTIPLY, result, register(factor))
            return result
        if type(node) in _functions.POWERS and not exact:
            base, exponent = arguments
            if exponent.is_Integer and 0 < abs(exponent) <= self._max_product:
                return self._whole_power(done[base], int(exponent))
        left = register(arguments[0])
        right = register(arguments[-1])
        if type(node) is _functions.step:
            return self.emit(IF_POSITIVE, left, self.constant(1))
        return self.emit(_OPERATIONS[type(node)], left, right)

    def _whole_power(self, base: int, exponent: int) -> int:
        """Write the code for a power of the register `base`, by repeated squaring."""
        if exponent < 0:
            return self.emit(DIVIDE, self.constant(1), self._whole_power(base, -exponent))
        if exponent == 1:
            return base
        root = self._whole_power(base, exponent // 2)
        square = self.emit(SQUARE, root, root)
        if exponent % 2:
            return self.emit(MULTIPLY, square, base)
        return square


# The rules ----------------------------------------------------------------------------------------


@inline
def _net(x: float, y: float) -> float:
    if abs(x + y) < _CANCELLED_SUM * abs(x):
        return 0.0
    return x + y


@subroutine
def operate(operation: int, x: float, y: float) -> float:
    """The value of an operation at single numbers."""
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
    if operation == MINIMUM:
        return np.minimum(x, y)
    return np.maximum(x, y)


@inline
def hull(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """The least range that holds four numbers, which is undefined if any of them is."""
    if math.isnan(a) or math.isnan(b) or math.isnan(c) or math.isnan(d):
        return np.nan, np.nan
    return min(a, b, c, d), max(a, b, c, d)


@inline
def enclose(code: np.ndarray, start: int, stop: int, registers: np.ndarray) -> None:
    """Run a stretch of code on the ranges in the registers."""
    for i in range(start, stop):
        step = code[i]
        x = registers[step.left]
        y = registers[step.right]
        result = registers[step.result]
        result.low, result.high = _enclose(step.operation, x.low, x.high, y.low, y.high)


@subroutine
def _enclose(operation: int, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Bounds on an operation over a ≤ x ≤ b and c ≤ y ≤ d.

    Where it is monotonic in each argument, its extremes lie at corners of that rectangle:

        [a, b] + [c, d] = [a + c, b + d],    [a, b] × [c, d] = hull(ac, ad, bc, bd).

    The other cases add the poles and the turning points that lie inside.
    """
    # Adding zero turns −0 into +0. A lower end of −0 would give a reciprocal the wrong sign.
    a += 0.0
    c += 0.0
    if a == b and c == d:
        value = operate(operation, a, c)
        return value, value
    if operation == NET:
        return _net(a, c), _net(b, d)
    if operation == MULTIPLY:
        return hull(a * c, a * d, b * c, b * d)
    if operation == DIVIDE:
        if c < 0 <= d:
            return -np.inf, np.inf
        return hull(a / c, a / d, b / c, b / d)
    if operation == IF_POSITIVE:
        if b <= 0:
            return 0.0, 0.0
        if a > 0:
            return c, d
        return hull(c, d, 0.0, 0.0)
    if operation == POWER:  # monotonic in each argument, on either side of a base of zero
        if a < 0 and c < d:  # a negative base has no powers but whole ones
            return np.nan, np.nan
        if a < 0 <= b and c < 0:
            return -np.inf, np.inf
        low, high = hull(a**c, a**d, b**c, b**d)
        if a < 0 < b:
            return hull(low, high, 0.0, 0.0)
        return low, high
    first = operate(operation, a, c)
    last = operate(operation, b, d)
    low, high = hull(first, last, first, last)
    if operation == SIN or operation == COS:  # noqa: SIM109
        # Measure the angle in turns from a peak. Then peaks lie at the whole numbers, and troughs
        # halfway between them.
        peak = 0.25 if operation == SIN else 0.0
        start = a * (0.5 / np.pi) - peak
        stop = b * (0.5 / np.pi) - peak
        if np.floor(stop) >= start:
            high = 1.0
        if np.floor(stop - 0.5) >= start - 0.5:
            low = -1.0
    elif (operation == SQUARE or operation == ABSOLUTE) and a < 0 < b:  # noqa: SIM109
        low = 0.0
    return low, high


# Bounds on expressions ----------------------------------------------------------------------------


def rate_bounds(
    process: Process, expressions: Iterable[sympy.Expr], times: ArrayLike, boxes: np.ndarray
) -> np.ndarray:
    """The least and greatest values of some parts of the rates, by (2, expression, box, range).

    `times` holds ranges of time by (2, range), and `boxes` concentrations by (2, species, box).
    Along each axis of length 2, the lower end comes first.
    """
    program, results = _compiled(process.network, process.time_dependent, tuple(expressions))
    times = np.array(times, float, order="C")
    boxes = boxes.astype(float, order="C")
    found = np.empty((2, len(results), boxes.shape[2], times.shape[1]))
    registers = program.fill_constants(np.zeros(program.size, REGISTER), process)
    _bound_all(program.instructions, registers, results, times, boxes, found)
    return found


@lru_cache(maxsize=CACHED_MODELS)
def _compiled(
    network: Network, time_dependent: bool, expressions: tuple[sympy.Expr, ...]
) -> tuple[Program, np.ndarray]:
    """A program for the expressions, and the register of each."""
    program = Program(network, len(network.species), time_dependent)
    results = [program.compile(expression) for expression in expressions]
    return program, np.array(results, int)


@entry_point
def _bound_all(
    code: np.ndarray,
    registers: np.ndarray,
    results: np.ndarray,
    times: np.ndarray,
    boxes: np.ndarray,
    found: np.ndarray,
) -> None:
    _, species_count, box_count = boxes.shape
    clock = registers[species_count]
    for box in range(box_count):
        for i in range(species_count):
            registers[i].low = boxes[0, i, box]
            registers[i].high = boxes[1, i, box]
        for k in range(times.shape[1]):
            clock.low = times[0, k]
            clock.high = times[1, k]
            enclose(code, 0, len(code), registers)
            for i in range(len(results)):
                result = registers[results[i]]
                found[0, i, box, k] = result.low
                found[1, i, box, k] = result.high
