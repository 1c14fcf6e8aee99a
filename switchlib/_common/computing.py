"""Long computations: compiled kernels, and the threads, progress bar and Ctrl-C around them.

A kernel releases the GIL, and returns several times a second. A *job* is a generator that calls
one, and then yields how much work that did.
"""

import inspect
import os
import sys
import threading
import time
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

from switchlib._common.checks import whole_number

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
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return _compile(function, cache=True, **options)
    except RuntimeError:  # no folder is writable, so every process compiles afresh
        return _compile(function, **options)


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
entry_point = partial(kernel, _nrt=False, no_cfunc_wrapper=True)
#: One that only other kernels call, which halves the time to compile it.
subroutine = partial(entry_point, no_cpython_wrapper=True)
#: One that is copied into its callers.
inline = partial(subroutine, forceinline=True)
#: A long one with one caller. It is copied in before compiling, so that it is compiled only once.
inline_early = partial(subroutine, inline="always")


def fields(**kinds: str) -> np.dtype:
    """A record type, from the names of the fields of each kind."""
    return np.dtype([(name, kind) for kind in kinds for name in kinds[kind].split()], align=True)


# Threads and progress -----------------------------------------------------------------------------


#: Work that ends sooner than this shows no bar, and nor does work that is by then this far along.
_QUIET_SECONDS, _NEARLY_DONE = 2.0, 0.95
#: Waiting in short spells lets Ctrl-C through on every platform.
WAIT_SECONDS = 0.1

Result = TypeVar("Result")


def thread_count(threads: int | None = None) -> int:
    """`threads`, else SWITCHLIB_THREADS, else NUMBA_NUM_THREADS, else every core on offer."""
    if threads is not None:
        return whole_number("threads", threads)
    for variable in ("SWITCHLIB_THREADS", "NUMBA_NUM_THREADS"):
        if setting := os.environ.get(variable, "").strip():
            if not setting.isdecimal() or int(setting) < 1:
                raise ValueError(f"{variable} must be a positive whole number, not {setting!r}.")
            return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Progress:
    """A progress bar that appears only once the work has proved slow. Threads may share it.

    tqdm's own ``delay`` hides a bar but still makes it, which costs every short call an import, a
    lock between processes and a thread that stays. Without a `total`, only the time is shown.
    """

    def __init__(self, label: str, total: float | None = None) -> None:
        self._label, self._total, self._done = label, total, 0.0
        self._started = time.monotonic()
        self._bar: Any = None
        self._note = ""
        self._lock = threading.Lock()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if self._bar is not None:
            self._bar.close()
        # numba wraps a Ctrl-C that comes while a kernel is returning an array.
        if isinstance(error, SystemError) and isinstance(error.__cause__, KeyboardInterrupt):
            raise error.__cause__ from None

    def advance(self, amount: float) -> None:
        """Add to the work done, in the units of the total."""
        with self._lock:
            self._done = min(self._done + amount, self._total or 0.0)
            if self._bar is None and self._is_worth_showing():
                self._bar = self._new_bar()
            if self._bar is not None:
                self._bar.set_postfix_str(self._note, refresh=False)
                self._bar.update(self._done - self._bar.n)

    def show(self, text: str) -> None:
        """Put a short text after the time, from the next `advance` on."""
        self._note = text

    def _is_worth_showing(self) -> bool:
        ending = self._total is not None and self._done > _NEARLY_DONE * self._total
        slow = time.monotonic() - self._started > _QUIET_SECONDS
        return slow and not ending and os.environ.get("SWITCHLIB_PROGRESS") != "0"

    def _new_bar(self) -> Any:
        from tqdm import tqdm

        layout = "{l_bar}{bar}| {elapsed}<{remaining}" if self._total else "{desc} {elapsed}"
        return tqdm(
            desc=self._label,
            total=self._total,
            initial=self._done,
            bar_format=layout + "{postfix}",
            postfix=self._note,
            leave=False,
            miniters=0,
        )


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
