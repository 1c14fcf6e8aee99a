"""Execute notebooks through papermill, several at a time."""

import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed, wait
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from nbclient.exceptions import DeadKernelError
from nbclient.util import run_sync
from nbformat import NotebookNode
from papermill.engines import NBClientEngine
from papermill.parameterize import parameterize_notebook

from switchlib.runs._kernel import Kernel
from switchlib.runs._notebook import find_problems, read_notebook


@dataclass(frozen=True)
class Job:
    """A notebook, the parameters to give it, and the working folder to run it in."""

    source: Path
    parameters: Mapping[str, object]
    folder: Path


@dataclass(frozen=True)
class Outcome:
    """A job's notebook, executed as far as it got. No problems means that it succeeded."""

    job: Job
    notebook: NotebookNode
    problems: list[str]


@contextmanager
def executing(jobs: Sequence[Job], cores: int | None = None) -> Iterator[Iterator[Outcome]]:
    """Start the jobs, and give their outcomes as they finish.

    A failed job does not stop the others. Leaving the block, by Ctrl-C too, ends every kernel.
    """
    # On a new machine Matplotlib announces its font cache on stderr, which would fail a cell.
    import_module("matplotlib.font_manager")
    cores = cores or _available_cores()
    workers = max(1, min(cores, len(jobs)))
    # Threads suffice, as the work is in the kernels, and those exit if this process is killed.
    with TemporaryDirectory() as scratch, ThreadPoolExecutor(workers) as pool:
        running = {}
        try:
            for number, job in enumerate(jobs):
                kernel = Kernel(Path(scratch, str(number)), threads=cores // workers)
                running[pool.submit(_execute, job, kernel)] = kernel
            yield (future.result() for future in as_completed(running))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            # Repeated, because a kernel may be only about to start.
            while unfinished := [future for future in running if not future.done()]:
                for future in unfinished:
                    running[future].kill()
                wait(unfinished, timeout=0.1)


def _execute(job: Job, kernel: Kernel) -> Outcome:
    # papermill.execute_notebook changes the process's directory, so threads use its two halves.
    notebook = read_notebook(job.source)
    if job.parameters:
        notebook = parameterize_notebook(
            notebook, dict(job.parameters), kernel_name="python3", language="python"
        )
    crash = ""
    try:
        NBClientEngine.execute_notebook(
            notebook,
            "python3",
            km=kernel,
            progress_bar=False,
            resources={"metadata": {"path": str(job.folder)}},
        )
    except DeadKernelError:
        crash = "the kernel died. If memory ran out, use fewer --jobs."
    except RuntimeError as error:
        crash = str(error) or repr(error)
    finally:
        run_sync(kernel.close)()
    return Outcome(job, notebook, find_problems(notebook, crash))


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):  # respects a cluster's allocation
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
