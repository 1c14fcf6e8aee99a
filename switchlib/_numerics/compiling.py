"""The decorators that compile a function with numba, as a *kernel*.

A kernel that Python calls releases the GIL, and returns several times a second. That gives threads,
progress bars and Ctrl-C together; see `threads`.

numba's cache does not notice a change in another file. So these decorators add a checksum of the
shared constants, and of each file from which a kernel is imported by name. A kernel may read
constants only from those files or its own.

Prefer `entry_point`, with arrays that Python allocates, to `kernel`, which compiles more slowly.
Only `kernel` counts references, so an `entry_point` must never return an array to one.
"""

import inspect
import sys
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.ccallback import CFunc

from switchlib._numerics import constants
from switchlib._numerics.kernel_cache import KernelCache

#: Indices are unsigned where speed matters, which spares them numba's check for negative ones.
uint64: Any = np.uint64
#: One entry of an array with named fields. Assigning to a field changes the array.
Record = Any
_njit: Any = numba.njit


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile a function that releases the GIL, and divides by zero as NumPy does.

    The machine code is kept on disk. `options` go to `numba.njit`.
    """
    if function is None:  # as in @kernel(fastmath=True)
        return partial(kernel, **options)
    # numba's cache notices changes to a kernel's own file only, but names its files after this.
    function.__qualname__ += f"_{_imported_code(function.__module__):08x}"
    compiled = _njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    is_subroutine = options.get("no_cpython_wrapper")
    if not is_subroutine:  # which is kept as part of its callers
        compiled._cache = KernelCache(function)  # noqa: SLF001 (as cache=True does)
    return compiled


@cache
def _imported_code(module: str) -> int:
    """A checksum of the shared constants, and of each file whose kernels a module can call."""
    homes = set()
    for value in vars(sys.modules[module]).values():
        is_compiled = type(value).__module__.startswith("numba")
        if is_compiled and value.__module__.startswith("switchlib"):
            homes.add(value.__module__)
    checksum = zlib.crc32(_source_of(constants.__name__))
    for home in sorted(homes - {module}):
        checksum = zlib.crc32(_source_of(home), checksum + _imported_code(home))
    return checksum


def _source_of(module: str) -> bytes:
    return Path(inspect.getfile(sys.modules[module])).read_bytes()


#: A kernel that allocates nothing, and so counts no references, which would cost more than a step.
entry_point = partial(kernel, _nrt=False)
#: One that only other kernels call.
subroutine = partial(entry_point, no_cpython_wrapper=True)
#: One that is copied into its callers.
inline = partial(subroutine, forceinline=True)
#: A long one with one caller. It is copied in before compiling, so that it is compiled only once.
inline_early = partial(subroutine, inline="always")


def callback(function: Callable[..., None], arguments: tuple[Any, ...]) -> Any:
    """Compile a function that kernels take as an argument, and keep the machine code on disk."""
    signature = arguments, numba.void
    compiled: Any = CFunc(function, signature, locals={}, options={"error_model": "numpy"})
    compiled._cache = KernelCache(function, is_slow=False)  # noqa: SLF001 (as cache=True does)
    compiled.compile()
    pointer = compiled.ctypes
    pointer.owner = compiled  # keeps the machine code alive
    return pointer


def fields(**names_by_kind: str) -> np.dtype:
    """A record type. ``fields(f8="time rate", i8="events")`` has two floats and an integer."""
    layout = []
    for kind, names in names_by_kind.items():
        layout += [(name, kind) for name in names.split()]
    return np.dtype(layout, align=True)
