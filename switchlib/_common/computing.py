"""Long computations: compiled kernels, and the threads and Ctrl-C around them.

A kernel releases the GIL, and returns several times a second. A *job* is a generator that calls
one, and then yields how much work that did.
"""

import inspect
import sys
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.ccallback import CFunc

from switchlib._common.kernel_cache import KernelCache
from switchlib._common.kernel_compiler import COMPILER
from switchlib._common.machine import thread_count
from switchlib._common.progress import Progress

#: Indices are unsigned where speed matters, which spares them numba's check for negative ones.
uint64: Any = np.uint64
#: One entry of an array with named fields. Assigning to a field changes the array.
Record = Any
_compile: Any = numba.njit


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile a function that releases the GIL, and divides by zero as NumPy does.

    The machine code is kept on disk. `options` go to `numba.njit`.
    """
    if function is None:
        return partial(kernel, **options)
    # numba's cache notices changes to a kernel's own file only, but names its files after this.
    function.__qualname__ += f"_{_imported_code(function.__module__):08x}"
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = _compile(function, pipeline_class=COMPILER, **options)
    # numba would compile it again for each constant that a caller passes.
    template, unliteral = compiled.get_call_template, numba.types.unliteral
    compiled.get_call_template = lambda types, named: template([*map(unliteral, types)], named)
    if not options.get("no_cpython_wrapper"):  # a subroutine is kept as part of its callers
        compiled._cache = KernelCache(function)  # noqa: SLF001 (as cache=True does)
    return compiled


@cache
def _imported_code(module: str) -> int:
    """A checksum of the shared constants, and of each file whose kernels a module can call."""
    imported = vars(sys.modules[module]).values()
    homes = {value.__module__ for value in imported if type(value).__module__.startswith("numba")}
    checksum = zlib.crc32(Path(__file__).with_name("__init__.py").read_bytes())
    for home in sorted(home for home in homes - {module} if home.startswith("switchlib")):
        source = Path(inspect.getfile(sys.modules[home])).read_bytes()
        checksum = zlib.crc32(source, checksum + _imported_code(home))
    return checksum


#: A kernel that allocates nothing, and so counts no references, which would cost more than a step.
entry_point = partial(kernel, _nrt=False)
#: One that only other kernels call, and that is optimised as part of them.
subroutine = partial(entry_point, no_cpython_wrapper=True)
#: The same, for one that allocates or returns arrays.
array_subroutine = partial(kernel, no_cpython_wrapper=True)
#: One that is copied into its callers.
inline = partial(subroutine, forceinline=True)
#: A long one with one caller. It is copied in before compiling, so that it is compiled only once.
inline_early = partial(subroutine, inline="always")


def callback(function: Callable[..., None], arguments: tuple[Any, ...]) -> Any:
    """Compile a function that kernels take as an argument, and keep the machine code on disk."""
    compiled: Any = CFunc(function, (arguments, numba.void), {}, {"error_model": "numpy"})
    compiled._cache = KernelCache(function, is_slow=False)  # noqa: SLF001 (as cache=True does)
    compiled.compile()
    pointer = compiled.ctypes
    pointer.owner = compiled  # keeps the machine code alive
    return pointer


def fields(**kinds: str) -> np.dtype:
    """A record type, from the names of the fields of each kind."""
    return np.dtype([(name, kind) for kind in kinds for name in kinds[kind].split()], align=True)


# Threads ------------------------------------------------------------------------------------------


#: Waiting in short spells lets Ctrl-C through on every platform.
WAIT_SECONDS = 0.1

Result = TypeVar("Result")


@contextmanager
def side_by_side(
    pool: Executor, calls: Iterable[Callable[[], Result]], abort: Callable[[], object]
) -> Iterator[Iterator[tuple[int, Result]]]:
    """Start the `calls` in a pool, and give each one's position and result as it finishes.

    Leaving the block early, as by an error or Ctrl-C, drops the calls that have not begun, and has
    `abort` end those that have.
    """
    finished: SimpleQueue[Future[Result]] = SimpleQueue()
    positions: dict[Future[Result], int] = {}

    def results() -> Iterator[tuple[int, Result]]:
        while positions:
            try:
                future = finished.get(timeout=WAIT_SECONDS)
            except Empty:
                continue
            yield positions.pop(future), future.result()

    try:
        for position, future in enumerate(map(pool.submit, calls)):
            positions[future] = position
            future.add_done_callback(finished.put)
        yield results()
    finally:
        if positions:
            abort()
        pool.shutdown(cancel_futures=True)


def run_jobs(
    jobs: Iterable[Iterator[float]], progress: Progress, threads: int | None = None
) -> None:
    """Finish every job. An error in one, or Ctrl-C, stops the others at their next yield."""
    stop = threading.Event()

    def finish(job: Iterator[float]) -> None:
        while not stop.is_set() and (amount := next(job, None)) is not None:
            progress.advance(amount)

    calls = [partial(finish, job) for job in jobs]
    workers = min(thread_count(threads), len(calls))
    if workers <= 1:
        for call in calls:
            call()
        return
    with side_by_side(ThreadPoolExecutor(workers), calls, stop.set) as results:
        list(results)
