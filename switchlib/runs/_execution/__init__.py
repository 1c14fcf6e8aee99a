"""Execute notebooks through papermill, each in a Jupyter kernel and a folder of its own.

`cluster` does the same on a Dask cluster.
"""

import asyncio
import copy
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

from jupyter_client.asynchronous.client import AsyncKernelClient
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import ensure_event_loop
from nbclient.exceptions import DeadKernelError
from nbclient.util import run_sync
from nbformat import NotebookNode
from papermill.engines import NBClientEngine

from switchlib._common.computing import WAIT_SECONDS, side_by_side
from switchlib._common.machine import thread_count, worker_count
from switchlib._common.progress import COMPILING_VARIABLE, explain_compiling
from switchlib.runs._files import differences, read_tree, versions, write_tree
from switchlib.runs._notebook import Problem, find_problems, with_parameters

_LONG_AGO = 10**9  # the time stamp of the files that a run was given and has not written


@dataclass(frozen=True)
class Job:
    """All that a run needs, so that it can be sent to another machine."""

    notebook: NotebookNode
    parameters: Mapping[str, object]
    files: Mapping[str, bytes] = field(default_factory=dict)  # by relative path
    folder: str = "."  # the working folder among those files
    timeout: float | None = None
    versions: Mapping[str, str] = field(default_factory=dict)  # if given, switchlib must match


@dataclass(frozen=True)
class Outcome:
    """A notebook, executed as far as it got, and the files that it made or changed."""

    notebook: NotebookNode
    problems: list[Problem]
    files: dict[str, bytes] = field(default_factory=dict)
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)

    @classmethod
    def failure(cls, job: Job, reason: str) -> Self:
        """The outcome of a job that gave nothing back."""
        return cls(job.notebook, [Problem("failed", reason)])


Outcomes = Iterator[tuple[int, Outcome]]  # with each job's position, in order of finishing


def executing(jobs: Sequence[Job], cores: int | None = None) -> AbstractContextManager[Outcomes]:
    """Start the jobs on this machine.

    A failed job does not stop the others. Leaving the block, by Ctrl-C too, ends every kernel.
    """
    workers, stop = worker_count(cores, len(jobs)), threading.Event()
    threads = thread_count(cores) // workers
    calls = (partial(_execute_or_explain, job, threads, stop.is_set) for job in jobs)
    # Threads suffice, as the work is in the kernels.
    return side_by_side(ThreadPoolExecutor(workers), calls, stop.set)


def _execute_or_explain(job: Job, threads: int, cancelled: Callable[[], bool]) -> Outcome:
    try:
        return execute(job, threads, cancelled)
    except Exception as error:  # whatever befell one run must not stop the others
        return Outcome.failure(job, f"{type(error).__name__}: {error}")


def execute(job: Job, threads: int, cancelled: Callable[[], bool]) -> Outcome:
    """Run a job, unless it is cancelled or runs out of time."""
    # On a new machine Matplotlib announces its font cache on stderr, which would fail a cell.
    import_module("matplotlib.font_manager")
    logging.getLogger("papermill").setLevel(logging.CRITICAL)  # we report its failures
    notebook = with_parameters(copy.deepcopy(job.notebook), job.parameters)
    started = time.monotonic()

    def overdue() -> bool:
        return job.timeout is not None and time.monotonic() - started > job.timeout

    with (
        # Windows's default loop cannot watch ZeroMQ.
        closing(ensure_event_loop(prefer_selector_loop=True)),
        # A short name, since the kernel's sockets are in this folder.
        TemporaryDirectory(prefix="sw", ignore_cleanup_errors=True) as scratch,
    ):
        root = Path(scratch, "files")
        _lay_out(job, root)
        kernel = JupyterKernel(Path(scratch, "k"), threads)
        with kernel.watched(kill_if=lambda: cancelled() or overdue()):
            crash = _run_cells(notebook, kernel, root / job.folder)
            late = bool(crash) and overdue()
            run_sync(kernel.close)()
        made = read_tree(root, skip=_is_untouched)
    problems = find_problems(notebook, f"timed out after {job.timeout:g} s." if late else crash)
    if late:
        problems[-1] = problems[-1]._replace(kind="timeout")
    software = versions()
    problems += _another_library(software, job.versions)
    return Outcome(notebook, problems, made, time.monotonic() - started, software)


def _lay_out(job: Job, root: Path) -> None:
    (root / job.folder).mkdir(parents=True)
    write_tree(root, job.files)
    for name in job.files:
        os.utime(root / name, (_LONG_AGO, _LONG_AGO))


def _is_untouched(path: Path) -> bool:
    return path.is_file() and path.stat().st_mtime == _LONG_AGO


def _another_library(found: Mapping[str, str], planned: Mapping[str, str]) -> list[Problem]:
    if not planned or found["switchlib_source"] == planned["switchlib_source"]:
        return []
    reason = (
        "switchlib was changed meanwhile, or is another version on the worker. "
        f"The run had {differences(found, planned, 'where the sweep began')}."
    )
    return [Problem("failed", reason)]


def _run_cells(notebook: NotebookNode, kernel: "JupyterKernel", folder: Path) -> str:
    """Fill in the outputs, and return what befell the kernel, if anything."""
    try:
        # papermill.execute_notebook changes the process's directory, which threads cannot do.
        NBClientEngine.execute_notebook(
            notebook,
            "python3",
            km=kernel,
            progress_bar=False,
            resources={"metadata": {"path": str(folder)}},
        )
    except DeadKernelError:
        return "the kernel died. If memory ran out, use fewer --jobs."
    except Exception as error:  # such as nbclient's, when a cell's output does not arrive
        return f"{type(error).__name__}: {error}"
    return ""


# Kernels that run in this Python, whichever the user has installed --------------------------------


_THREAD_SETTINGS = (
    "SWITCHLIB_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_LAUNCHER = Path(__file__).with_name("launch.py")
_MAX_SOCKET_PATH = 95  # bytes; Unix allows about 104, and Jupyter adds a suffix


class JupyterKernel(AsyncKernelManager):
    """A kernel limited to `threads`, with its connection files at the unused path `scratch`."""

    def __init__(self, scratch: Path, threads: int) -> None:
        super().__init__(kernel_name="python3", connection_file=f"{scratch}.json")
        if os.name == "posix" and len(os.fsencode(scratch)) <= _MAX_SOCKET_PATH:
            # Kernels that start together can race for a TCP port, but not for a socket file.
            self.transport, self.ip = "ipc", str(scratch)
        self._client: AsyncKernelClient | None = None
        self._compiling = scratch.with_suffix(".compiling")
        self._spec = KernelSpec(
            argv=[sys.executable, str(_LAUNCHER), "-f", "{connection_file}"],
            language="python",
            env={
                **dict.fromkeys(_THREAD_SETTINGS, str(threads)),
                "SWITCHLIB_PROGRESS": "0",
                COMPILING_VARIABLE: str(self._compiling),
                # Personal settings must not change the results or drop the figures.
                "IPYTHONDIR": str(scratch),
                "MPLBACKEND": "module://matplotlib_inline.backend_inline",
            },
        )

    @property
    def kernel_spec(self) -> KernelSpec:
        return self._spec

    def client(self, **kwargs: Any) -> AsyncKernelClient:  # type: ignore[override]
        self._client = super().client(**kwargs)
        return self._client

    async def close(self) -> None:
        """Shut down and release the sockets, which nbclient leaves to a kernel's owner."""
        if await self.is_alive():
            # shutdown_kernel would first send Ctrl-C, of which a kernel that is not idle complains.
            await self.request_shutdown()
            await self.finish_shutdown(pollinterval=0.02)
        if self.has_kernel:
            await self.shutdown_kernel(now=True)
        await self.cleanup_resources()
        if self._client is not None:
            self._client.stop_channels()

    @contextmanager
    def watched(self, kill_if: Callable[[], bool]) -> Iterator[None]:
        """Within the block, say when the process compiles, and end it once `kill_if` holds."""
        finished = threading.Event()

        def watch() -> None:
            while not finished.wait(WAIT_SECONDS):
                if self._compiling.exists():
                    explain_compiling()
                if kill_if() and self.provisioner is not None:
                    with suppress(OSError):  # it ended in the meantime
                        asyncio.run(self.provisioner.kill())

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            finished.set()
