"""Long computations on several threads, which Ctrl-C can stop.

A *job* is a generator that calls a kernel, yields how much work that did, and repeats.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from queue import Empty, SimpleQueue
from typing import TypeVar

from switchlib._checks import whole_number
from switchlib._numerics.progress import Progress

#: Waiting in short spells lets Ctrl-C through on every platform.
WAIT_SECONDS = 0.1

Result = TypeVar("Result")


def thread_count(threads: int | None = None) -> int:
    """`threads`, else SWITCHLIB_THREADS, else NUMBA_NUM_THREADS, else every core on offer."""
    if threads is not None:
        return whole_number("threads", threads)
    for variable in ("SWITCHLIB_THREADS", "NUMBA_NUM_THREADS"):
        setting = os.environ.get(variable, "").strip()
        if not setting:
            continue
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"{variable} must be a positive whole number, not {setting!r}.")
        return int(setting)
    import joblib  # slow to load, and the exact solvers have no use for it

    return joblib.cpu_count()


def run_jobs(
    jobs: Iterable[Iterator[float]], progress: Progress, threads: int | None = None
) -> None:
    """Finish every job. An error in one, or Ctrl-C, stops the others at their next yield."""
    stop = threading.Event()

    def finish(job: Iterator[float]) -> None:
        for work in job:
            progress.advance(work)
            if stop.is_set():
                return

    calls = [partial(finish, job) for job in jobs]
    workers = min(thread_count(threads), len(calls))
    if workers <= 1:
        for call in calls:
            call()
        return
    with side_by_side(calls, workers, stop) as results:
        list(results)


@contextmanager
def side_by_side(
    calls: Iterable[Callable[[], Result]], workers: int, stop: threading.Event
) -> Iterator[Iterator[tuple[int, Result]]]:
    """Start the `calls` on threads, and give each one's position and result as it finishes.

    Leaving the block early, as by an error or Ctrl-C, drops the calls that have not begun. It also
    sets `stop`, which those that have begun must watch.
    """
    pool = ThreadPoolExecutor(workers)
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
        for position, call in enumerate(calls):
            future = pool.submit(call)
            positions[future] = position
            future.add_done_callback(finished.put)
        yield results()
    finally:
        if positions:
            stop.set()
        pool.shutdown(cancel_futures=True)
