"""SIMD vectors: a few floats that the processor works on with one instruction.

numba has no such type, so each operation is written in LLVM's instructions, which serve every
processor. Its docstring gives the same thing in NumPy. Those that add up the entries of a
vector need its length to be a power of two. The operators +, −, * and / work as on arrays.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.extending import lower_builtin, models, register_model, type_callable

#: A function that gives its result's type, and writes its instructions.
intrinsic: Any = extending.intrinsic
#: The processor loads and stores memory in lines of this many bytes.
_CACHE_LINE = 64


def aligned_zeros(count: int, dtype: np.dtype) -> np.ndarray:
    """Records that start where a line does, since a vector that straddles two is slow."""
    room = np.zeros(count * dtype.itemsize + _CACHE_LINE, np.uint8)
    return np.frombuffer(room, dtype, count, offset=-room.ctypes.data % _CACHE_LINE)


class _VectorType(numba.types.Type):
    def __init__(self, size: int) -> None:
        self.size = size
        super().__init__(f"Vector({size})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.size))


def _writes(write: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt ``write(builder, *arguments)``, which writes LLVM instructions, to numba."""
    return lambda _context, builder, _signature, arguments: write(builder, *arguments)


def _address(context: Any, builder: Any, field: Any, value: Any, kind: Any) -> Any:
    data = context.make_array(field)(context, builder, value).data
    return builder.bitcast(data, context.get_value_type(kind).as_pointer())


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    """``vector[picks]``, where an index past the end gives zero."""
    indices = ir.VectorType(ir.IntType(32), len(picks))(picks)
    return builder.shuffle_vector(vector, vector.type(None), indices)


def copies(builder: Any, number: Any, size: int) -> Any:
    """``np.full(size, number)``"""
    zeros = ir.VectorType(number.type, size)(None)
    first = builder.insert_element(zeros, number, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * size)


def _vector_among(x: Any, y: Any) -> _VectorType | None:
    """The type of an operator's result. None leaves the operator to numba."""
    vectors = (kind for kind in (x, y) if isinstance(kind, _VectorType))
    return next(vectors, None)


def _define(operation: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    """Let an operator take two vectors, or a vector and a float."""

    @type_callable(operation)
    def typer(_context: Any) -> Callable[..., Any]:
        return _vector_among

    @lower_builtin(operation, _VectorType, _VectorType)
    @lower_builtin(operation, _VectorType, numba.float64)
    @lower_builtin(operation, numba.float64, _VectorType)
    def write(_context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = signature.return_type.size
        x, y = (
            copies(builder, value, size) if value.type == ir.DoubleType() else value
            for value in arguments
        )
        return instruction(builder, x, y)


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)


@intrinsic
def vector_of(_: Any, field: Any) -> Any:
    """``field.copy()``, for a field of a record. One entry gives a plain number."""
    kind = field.dtype
    if field.nitems > 1:
        kind = _VectorType(field.nitems)

    def write(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (source,) = arguments
        address = _address(context, builder, field, source, kind)
        return builder.load(address, align=8)

    return kind(field), write


@intrinsic
def put(_: Any, field: Any, vector: Any) -> Any:
    """``field[:] = vector``"""

    def write(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        target, values = arguments
        address = _address(context, builder, field, target, vector)
        builder.store(values, address, align=8)

    return numba.void(field, vector), write


@intrinsic
def is_between(_: Any, low: Any, vector: Any, high: Any) -> Any:
    """``1.0 * ((low <= vector) & (vector < high))``"""

    def write(builder: Any, below: Any, x: Any, above: Any) -> Any:
        tests = builder.fcmp_ordered("<=", below, x), builder.fcmp_ordered("<", x, above)
        return builder.select(builder.and_(*tests), x.type(1.0), x.type(0.0))

    return vector(low, vector, high), _writes(write)


@intrinsic
def entry_of(_: Any, vector: Any, index: Any) -> Any:
    """``vector[index]``"""
    return numba.float64(vector, index), _writes(ir.IRBuilder.extract_element)


@intrinsic
def last_of(_: Any, vector: Any) -> Any:
    """``vector[-1]``"""
    index = ir.IntType(32)(vector.size - 1)
    return numba.float64(vector), _writes(lambda builder, x: builder.extract_element(x, index))


@intrinsic
def sum_of(_: Any, vector: Any) -> Any:
    """``np.sum(vector)``: the second half is added to the first, until one entry is left."""

    def write(builder: Any, x: Any) -> Any:
        while half := x.type.count // 2:
            first = _shuffle(builder, x, list(range(half)))
            second = _shuffle(builder, x, list(range(half, 2 * half)))
            x = builder.fadd(first, second)
        return builder.extract_element(x, ir.IntType(32)(0))

    return numba.float64(vector), _writes(write)


@intrinsic
def with_entry(_: Any, vector: Any, index: Any, value: Any) -> Any:
    """A copy with `value` at `index`."""

    def write(builder: Any, x: Any, i: Any, number: Any) -> Any:
        indices = ir.VectorType(i.type, vector.size)(list(range(vector.size)))
        chosen = builder.icmp_unsigned("==", indices, copies(builder, i, vector.size))
        return builder.select(chosen, copies(builder, number, vector.size), x)

    return vector(vector, index, value), _writes(write)


@intrinsic
def running_sums(_: Any, vector: Any) -> Any:
    """``np.cumsum(vector)``: blocks of 1, 2, 4, ... each add their sum to all of the next block."""

    def write(builder: Any, x: Any) -> Any:
        block = 1
        while block < vector.size:
            # An entry of an odd block gains the last one of the block before. The others gain zero.
            picks = [vector.size + i for i in range(vector.size)]
            for i in range(vector.size):
                if i & block:
                    picks[i] = i - i % block - 1
            x = builder.fadd(x, _shuffle(builder, x, picks))
            block *= 2
        return x

    return vector(vector), _writes(write)


@intrinsic
def count_up_to(_: Any, vector: Any, level: Any) -> Any:
    """``np.sum(vector <= level)``"""

    def write(builder: Any, x: Any, number: Any) -> Any:
        below = builder.fcmp_ordered("<=", x, copies(builder, number, vector.size))
        bits = builder.bitcast(below, ir.IntType(vector.size))
        return builder.ctpop(builder.zext(bits, ir.IntType(64)))

    return numba.uint64(vector, numba.float64), _writes(write)


@intrinsic
def usually(_: Any, condition: Any) -> Any:
    """``condition``. The compiler keeps its registers for the branch in which that is true."""

    def write(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(x.type, [x.type, x.type])
        expect = builder.module.declare_intrinsic("llvm.expect", [x.type], kind)
        return builder.call(expect, [x, x.type(1)])

    return condition(condition), _writes(write)
