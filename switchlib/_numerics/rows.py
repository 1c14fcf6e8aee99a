"""The short rows and small matrices of an elimination, on which numba's own code is slow.

Its loops do 32 floats at a time and the rest one by one, which is all of a short row. And its
`reshape` takes as long as the work on a small matrix. So these operations are written in LLVM's
instructions, as in `simd`. Each docstring gives the same thing in NumPy. All arrays are contiguous
and hold floats, or records of one float. No bound is checked.
"""

from typing import Any

import numba
from numba.core import cgutils

from switchlib._numerics.simd import copies, intrinsic

#: A row is worked through in vectors of this many floats, and its rest in shorter ones.
VECTOR = 8
_FLOAT_BYTES = 8


def _scaling(y: Any, factor: Any, x: Any, *, adds: bool) -> Any:
    """The signature and the instructions of `add_scaled`, or else of `set_scaled`.

    A mask could shorten the last vector, but some processors are very slow to store with one.
    """

    def write(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        target = context.make_array(y)(context, builder, arguments[0])
        source = context.make_array(x)(context, builder, arguments[2])
        integer = source.nitems.type
        start = integer(0)
        for size in (VECTOR, 4, 2, 1):
            stop = builder.and_(source.nitems, integer(-size))  # rounded down to whole vectors
            factors = copies(builder, arguments[1], size)
            pointer = factors.type.as_pointer()
            with cgutils.for_range_slice(builder, start, stop, integer(size)) as (i, _):
                in_y = builder.bitcast(builder.gep(target.data, [i]), pointer)
                in_x = builder.bitcast(builder.gep(source.data, [i]), pointer)
                value = builder.fmul(factors, builder.load(in_x, align=_FLOAT_BYTES))
                if adds:
                    value = builder.fadd(builder.load(in_y, align=_FLOAT_BYTES), value)
                builder.store(value, in_y, align=_FLOAT_BYTES)
            start = stop

    return numba.void(y, factor, x), write


@intrinsic
def add_scaled(_: Any, y: Any, factor: Any, x: Any) -> Any:
    """``y[: len(x)] += factor * x``"""
    return _scaling(y, factor, x, adds=True)


@intrinsic
def set_scaled(_: Any, y: Any, factor: Any, x: Any) -> Any:
    """``y[: len(x)] = factor * x``"""
    return _scaling(y, factor, x, adds=False)


@intrinsic
def matrix_at(_: Any, flat: Any, start: Any, shape: Any) -> Any:
    """``flat[start : start + rows * columns].reshape(shape)``, where `shape` is (rows, columns)."""
    kind = flat.copy(ndim=2)

    def write(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        source = context.make_array(flat)(context, builder, arguments[0])
        first = builder.gep(source.data, [arguments[1]])
        rows, columns = cgutils.unpack_tuple(builder, arguments[2])
        strides = builder.mul(columns, source.itemsize), source.itemsize
        matrix = context.make_array(kind)(context, builder)
        context.populate_array(
            matrix,
            data=first,
            shape=(rows, columns),
            strides=strides,
            itemsize=source.itemsize,
            meminfo=None,
        )
        return matrix._getvalue()  # noqa: SLF001 (as numba's guide to extending it does)

    return kind(flat, start, shape), write
