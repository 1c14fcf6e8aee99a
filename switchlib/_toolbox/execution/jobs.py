"""Execute notebooks through papermill, each in a Jupyter kernel and a folder of its own.

No run touches the user's folders. `originals` reads them, `mirror` lays out a copy and tells what
the run did with it, and `launch` starts the kernel and keeps its log of files. A run that lacked a
file is started again with it. `cluster` does the same on a Dask cluster.
"""

import asyncio
import copy
import logging
import os
import sys
import threading
import time
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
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

from switchlib._numerics.progress import COMPILING_VARIABLE, explain_compiling
from switchlib._numerics.threads import WAIT_SECONDS, side_by_side, thread_count
from switchlib._toolbox.execution.fingerprints import differences
from switchlib._toolbox.execution.mirror import Mirror
from switchlib._toolbox.execution.notebook import Problem, find_problems, with_parameters
from switchlib._toolbox.execution.originals import Inputs, Originals, Parcel
from switchlib._toolbox.execution.workers import worker_count
from switchlib.runs._provenance import versions

_MAX_RESTARTS = 10


@dataclass(frozen=True)
class Job:
    """A run that is still to do."""

    notebook: NotebookNode
    parameters: Mapping[str, object]
    folder: Path  # the notebook's own, where Jupyter would run it; absolute, and without links
    needs: tuple[Path, ...] = ()  # other files and folders, as far as they are known
    timeout: float | None = None
    versions: Mapping[str, str] = field(default_factory=dict)  # if given, switchlib must match
    restarts: int = 0


@dataclass(frozen=True)
class Outcome:
    """A notebook, executed as far as it got, and the files that it made or changed."""

    notebook: NotebookNode
    problems: list[Problem]
    files: dict[str, bytes] = field(default_factory=dict)
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)
    inputs: Inputs = field(default_factory=dict)
    lacking: Sequence[Path] = ()  # files of the user's that it reached for, and was not given

    @classmethod
    def failure(cls, job: Job, reason: str) -> Self:
        """The outcome of a job that gave nothing back."""
        return cls(job.notebook, [Problem("failed", reason)])


Outcomes = Iterator[tuple[int, Outcome]]  # with each job's position, in order of finishing


def executing(
    jobs: Sequence[Job], originals: Originals, cores: int | None = None
) -> AbstractContextManager[Outcomes]:
    """Start the jobs on this machine.

    A failed job does not stop the others. Leaving the block, by Ctrl-C too, ends every kernel.
    """
    workers, stop = worker_count(cores, len(jobs)), threading.Event()
    threads = thread_count(cores) // workers

    def finish(job: Job) -> Outcome:
        try:
            while True:
                parcels = list(map(originals.parcel, originals.orders(job.folder, job.needs)))
                outcome = execute(job, parcels, threads, stop.is_set)
                if stop.is_set() or not (again := with_what_it_lacked(job, outcome, originals)):
                    return outcome
                job = again
        except Exception as error:  # whatever befell one run must not stop the others
            return Outcome.failure(job, f"{type(error).__name__}: {error}")

    # Threads suffice, as the work is in the kernels.
    calls = (partial(finish, job) for job in jobs)
    return side_by_side(ThreadPoolExecutor(workers), calls, stop.set)


def with_what_it_lacked(job: Job, outcome: Outcome, originals: Originals) -> Job | None:
    """The job to start in place of one that lacked files, or None if its outcome stands."""
    lacking = outcome.lacking
    if not lacking:
        if job.restarts and not originals.usually_needed:
            originals.usually_needed = job.needs
        return None
    if job.restarts == _MAX_RESTARTS:
        raise ValueError(
            f"The run was started {_MAX_RESTARTS} times with more files, and still lacked "
            f"{lacking[0]}. Have it open so many files by absolute paths, which are read in place."
        )
    # A run that reads one file of a folder is likely to read the next, and so is one that has
    # already come back twice.
    folders = [path.parent for path in lacking if path.is_file() or job.restarts >= 2]
    return replace(job, needs=(*job.needs, *lacking, *folders), restarts=job.restarts + 1)


def execute(
    job: Job, parcels: Sequence[Parcel], threads: int, cancelled: Callable[[], bool]
) -> Outcome:
    """Run a job among the files in `parcels`, unless it is cancelled or runs out of time."""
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
        root = Path(scratch, "files").resolve()
        mirror = Mirror(root, job.folder, dict(ChainMap(*parcels)))
        kernel = JupyterKernel(Path(scratch, "k"), root, threads)
        with kernel.watched(kill_if=lambda: cancelled() or overdue()):
            crash = _run_cells(notebook, kernel, mirror.working_folder)
            late = bool(crash) and overdue()
            run_sync(kernel.close)()
        used = mirror.observe()
    # What is still lacking once it was asked for cannot be read, in Jupyter either.
    lacking = [path for path in used.lacking if path not in job.needs]
    for path in used.created:
        if lacking and path.is_file():  # it would be in the way of the next start
            path.unlink()
    problems = find_problems(notebook, f"timed out after {job.timeout:g} s." if late else crash)
    if late:
        problems[-1] = problems[-1]._replace(kind="timeout")
    for path in used.protected:  # even if the notebook caught the error
        reason = f"It would have changed {path}. Use a relative path, which is kept with the run."
        problems.append(Problem("failed", reason))
    software = versions()
    problems += _another_library(software, job.versions)
    seconds = time.monotonic() - started
    return Outcome(notebook, problems, used.outputs, seconds, software, used.inputs, lacking)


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
    """A kernel limited to `threads` and to the folder `mirror`. `scratch` is an unused path."""

    def __init__(self, scratch: Path, mirror: Path, threads: int) -> None:
        scratch.mkdir()
        super().__init__(kernel_name="python3", connection_file=f"{scratch}.json")
        if os.name == "posix" and len(os.fsencode(scratch)) <= _MAX_SOCKET_PATH:
            # Kernels that start together can race for a TCP port, but not for a socket file.
            self.transport, self.ip = "ipc", str(scratch)
        self._client: AsyncKernelClient | None = None
        self._compiling = scratch / "compiling"
        self._spec = KernelSpec(
            argv=[sys.executable, str(_LAUNCHER), str(mirror), "-f", "{connection_file}"],
            language="python",
            env={
                **dict.fromkeys(_THREAD_SETTINGS, str(threads)),
                "SWITCHLIB_PROGRESS": "0",
                COMPILING_VARIABLE: str(self._compiling),
                "TMPDIR": str(scratch),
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
